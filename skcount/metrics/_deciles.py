"""Observed against predicted frequencies, in bins of the predicted frequency."""

from typing import Any

import numpy as np
import pandas as pd

from skcount._arrays import Array
from skcount._evaluation import Evaluation, margin_of


def decile_table(evaluation: Evaluation, target: Any, n_bins: int) -> pd.DataFrame:
    """A row per bin. Rows without exposure have no frequency, and are in none."""
    law, counts = evaluation.margin(target)
    rows = pd.DataFrame(
        {
            "predicted": law.mean(),
            "observed": counts,
            "exposure": evaluation.exposure(target),
            "variance": law.var(),
        }
    )
    rows["part"], rows["coupling"] = _coupling(evaluation, target, rows)
    rows = rows[rows["exposure"] > 0]
    rows = rows.assign(bin=_bins(rows["predicted"] / rows["exposure"], rows["exposure"], n_bins))
    others = rows.groupby(["bin", "part"])["predicted"].transform("sum") - rows["predicted"]
    bins = rows.assign(
        variance=rows["variance"] + rows["coupling"] * rows["predicted"] * others
    ).groupby("bin")
    sums = bins[["predicted", "observed", "exposure", "variance"]].sum()
    table = sums[["predicted", "observed"]].div(sums["exposure"], axis=0)
    error = np.sqrt(sums["variance"]) / sums["exposure"]
    return table.assign(n_rows=bins.size(), std_error=error, exposure=sums["exposure"])


def _bins(frequency: pd.Series, exposure: pd.Series, n_bins: int) -> pd.Series:
    """Bins of equal exposure; frequencies that differ only by rounding stay together."""
    ordered = frequency.sort_values(kind="stable")
    level = (ordered > ordered.shift() * (1 + 1e-10)).cumsum()
    ties = exposure.groupby(level).agg(["sum", "mean"])
    middle = ties["sum"].cumsum() - (ties["sum"] - ties["mean"]) / 2
    number = np.ceil(n_bins * middle / exposure.sum() - 1e-9).clip(1, n_bins).astype(int)
    return level.map(number)


def _coupling(evaluation: Evaluation, target: Any, rows: pd.DataFrame) -> tuple[Array, Array]:
    """Each row's independent part, and the covariance within that per product of two means."""
    joint, part = evaluation.predicted.independent_parts()
    if not evaluation.predicted.shares_risk:
        return part, np.zeros(len(part))
    means = rows["predicted"].to_numpy()
    excess = margin_of(joint, target).var() - np.bincount(part, rows["variance"])
    pairs = np.bincount(part, means) ** 2 - np.bincount(part, means**2)
    is_shared = (np.bincount(part, means > 0) > 1) & (pairs > 0)
    return part, np.divide(excess, pairs, out=np.zeros(len(pairs)), where=is_shared)[part]
