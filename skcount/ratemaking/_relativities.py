"""The rating factors' effects."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from skcount._composite import unwrap


def relativities(model: Any, *, level: float = 0.95) -> pd.DataFrame:
    """The exponentiated coefficients, with their intervals.

    Each multiplies the a priori rate (in an INAR model, that of new claims) per unit of the
    feature, or against a factor's base level.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search
    level : float, default=0.95

    Returns
    -------
    DataFrame
        ``relativity``, ``ci_lower``, ``ci_upper`` and ``note`` for each (target, feature).
    """
    estimator = unwrap(model)
    summary = estimator.summary(level)
    pairs = {
        label: (target, feature)
        for target in estimator.target_names_
        for feature in estimator.coef_names_
        if (label := f"coef[{target}, {feature}]") in summary.index
    }
    rows = summary.loc[list(pairs)]
    with np.errstate(over="ignore"):
        table = np.exp(rows[["estimate", "ci_lower", "ci_upper"]]).assign(note=rows["note"])
    table.index = pd.MultiIndex.from_tuples(list(pairs.values()), names=["target", "feature"])
    return table.rename(columns={"estimate": "relativity"})
