"""The claims of a whole portfolio."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from skcount._composite import predict_distribution, unwrap
from skcount._evaluation import choose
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
        As in ``predict``, with one row per policy.
    target : str or int, default="total"
        One coverage, or all together.

    Returns
    -------
    skcount.distributions.PortfolioDistribution
    """
    estimator, X = unwrap(model, X)
    joint = predict_distribution(estimator, X, **row_inputs)
    specs = {role: getattr(estimator, option) for role, option in OPTIONS.items()}
    fitted_columns = getattr(estimator, "feature_names_in_", None)
    columns = None if fitted_columns is None else list(fitted_columns)
    ids = Roles.find(Table(X, "X"), specs, row_inputs, columns, fitting=False).single("ids")
    if ids and (repeated := pd.Series(list(ids.values)).duplicated().to_numpy()).any():
        raise ValueError(
            f"The id of row {np.argmax(repeated)} occurs twice, and one policy's periods are not "
            "independent. Pass one period, or add up the paths that simulate draws."
        )
    label = choose(target, joint.target_names)
    return (joint.marginal(label) if label in joint.target_names else joint.total()).sum()
