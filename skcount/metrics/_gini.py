"""How well a model ranks risks: the ordered Lorenz curve and its Gini index."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from skcount._evaluation import Evaluation
from skcount.metrics._groups import by_row, ranks


def lorenz_curve(evaluation: Evaluation, target: Any) -> pd.DataFrame:
    """The running shares of ``exposure`` and ``claims``, from the lowest predicted frequency."""
    rows = by_row(evaluation, target).rename(columns={"observed": "claims"})
    ties = rows.groupby(ranks(rows["expected"] / rows["exposure"]))[["exposure", "claims"]].sum()
    shares = ties.cumsum() / ties.sum()
    return pd.DataFrame(np.vstack([[0.0, 0.0], shares]), columns=shares.columns)


def area_index(curve: pd.DataFrame) -> float:
    """Twice the area between the diagonal and the curve."""
    if len(curve) < 2:
        return np.nan
    return float(1.0 - 2.0 * np.trapezoid(curve["claims"], curve["exposure"]))


def gini_of(evaluation: Evaluation, target: Any) -> float:
    return area_index(lorenz_curve(evaluation, target))


def gini(model: Any, X: Any, y: Any, *, sample_weight: Any = None, **row_inputs: Any) -> pd.Series:
    """Each target's Gini index: 0 for a flat rate, and higher the better it ranks the risks.

    Rows are sorted by their predicted claims per unit of exposure, and equal ones are pooled. The
    index is twice the area between the diagonal and the share of the claims, plotted against the
    share of the exposure. It ignores the level of the rates, so judge that by the log-likelihood.

    Parameters
    ----------
    model : fitted count estimator, Pipeline or search
    X, y, sample_weight, **row_inputs
        As in the estimator's ``score``.

    Returns
    -------
    Series
        By target; NaN for one without any claim.

    Examples
    --------
    >>> from skcount import SarmanovGLM
    >>> from skcount.metrics import gini
    >>> model = SarmanovGLM(margins="poisson").set_fitted_params(intercept=0.0, coef=[1.0])
    >>> gini(model, [[0], [1]], [1, 3]).tolist()
    [0.25]
    """
    evaluation = Evaluation(model, X, y, row_inputs, sample_weight)
    return pd.Series({name: gini_of(evaluation, name) for name in evaluation.targets}, name="gini")
