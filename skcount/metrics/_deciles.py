"""Observed against predicted frequencies, in bins of one prediction or of the ratio of two."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from skcount._evaluation import Evaluation
from skcount.metrics._groups import by_group, by_row, equal_bins


def decile_table(evaluation: Evaluation, target: Any, n_bins: int) -> pd.DataFrame:
    """A row per bin. Rows without exposure have no frequency, and are in none."""
    rows = by_row(evaluation, target)
    bins = equal_bins(rows["expected"] / rows["exposure"], rows["exposure"], n_bins)
    sums = by_group(evaluation, target, rows, bins).rename(columns={"expected": "predicted"})
    table = sums[["predicted", "observed"]].div(sums["exposure"], axis=0)
    error = np.sqrt(sums["variance"]) / sums["exposure"]
    return table.assign(n_rows=sums["n_rows"], std_error=error, exposure=sums["exposure"])


def double_lift_table(
    first: Evaluation, second: Evaluation, target: Any, n_bins: int
) -> pd.DataFrame:
    """A row per bin of the first model's prediction over the second's."""
    rows = by_row(first, target)
    other = (second.margin(target)[0].mean() * second.weights)[rows.index]
    if not other.all():
        raise ValueError(
            f"The second model gives row {rows.index[np.argmin(other)]} no exposure, and the first "
            "does. Give both the same exposure."
        )
    bins = equal_bins(rows["expected"] / other, rows["exposure"], n_bins)
    sums = by_group(first, target, rows.assign(second=other), bins)
    sums = sums.rename(columns={"expected": "first"})
    table = sums[["observed", "first", "second"]].div(sums["exposure"], axis=0)
    error = np.sqrt(sums["variance"]) / sums["exposure"]
    ratio = sums["first"] / sums["second"]
    return table.assign(ratio=ratio, std_error=error, exposure=sums["exposure"])
