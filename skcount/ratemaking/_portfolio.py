"""The claims of a whole portfolio."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from skcount._arrays import Array
from skcount._composite import count_estimator, predict_rows
from skcount._evaluation import margin_of
from skcount._inputs.roles import OPTIONS, Roles
from skcount._inputs.table import Table
from skcount.distributions import PortfolioDistribution


def portfolio_distribution(
    model: Any, X: Any, *, target: str | int = "total", **row_inputs: Any
) -> PortfolioDistribution:
    """The exact distribution of the claim count summed over all the policies of one period.

    Policies are independent, and the parameters are taken as known. Neither a shock common to
    the portfolio nor the error of estimation is included, so the real spread is wider.

    Parameters
    ----------
    model : fitted count estimator, Pipeline or search
    X, **row_inputs
        As in ``predict``, for one period. With ``split_periods``, the rows of a policy share
        the risk factors of a model with a long memory, and their total has the law of one row.
    target : str or int, default="total"
        One coverage, or all together.

    Returns
    -------
    skcount.distributions.PortfolioDistribution
    """
    estimator, X = count_estimator(model, X)
    predicted = predict_rows(estimator, X, None, row_inputs)
    keys = predicted.data.keys
    is_split = keys is not None and keys.may_split and keys.labels is not None and keys.is_split
    _check_one_period(estimator, X, row_inputs, keys.time if keys and is_split else None)
    return margin_of(predicted.independent_parts()[0], target).sum()


def _check_one_period(estimator: Any, X: Any, row_inputs: Any, split_time: Array | None) -> None:
    """Refuse an id that occurs twice, unless its rows are parts of one period."""
    specs = {role: getattr(estimator, option) for role, option in OPTIONS.items()}
    fitted_columns = getattr(estimator, "feature_names_in_", None)
    columns = None if fitted_columns is None else list(fitted_columns)
    ids = Roles.find(Table(X, "X"), specs, row_inputs, columns, fitting=False).single("ids")
    if ids is None:
        return
    rows = pd.DataFrame({"id": pd.Series(list(ids.values)), "time": split_time})
    repeated = rows["id"].duplicated() & ~(rows.duplicated() & (split_time is not None))
    if repeated.any():
        raise ValueError(
            f"The id of row {np.argmax(repeated)} occurs twice, and one policy's periods are not "
            "independent. Pass one period, or add up the paths that simulate draws. For parts of "
            "one period, set split_periods=True and give their time."
        )
