"""Observed and expected claims, summed over groups of rows, with the variance of the observed."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from skcount._arrays import Array
from skcount._evaluation import Evaluation, margin_of


def by_row(evaluation: Evaluation, target: Any) -> pd.DataFrame:
    """``observed``, ``expected`` and ``exposure``, weighted, of the rows that have any exposure."""
    law, counts = evaluation.margin(target)
    columns = {"observed": counts, "expected": law.mean(), "exposure": evaluation.exposure(target)}
    rows = pd.DataFrame(columns).mul(evaluation.weights, axis=0)
    return rows[rows["exposure"] > 0]


def by_group(
    evaluation: Evaluation, target: Any, rows: pd.DataFrame, groups: pd.Series
) -> pd.DataFrame:
    """The sums of `by_row`'s ``rows``, with ``variance`` and ``n_rows``."""
    law, weights = evaluation.margin(target)[0], evaluation.weights[rows.index]
    variance = law.var()
    rows = rows.assign(variance=variance[rows.index] * weights, n_rows=1)
    if evaluation.predicted.shares_risk:
        part, coupling = _coupling(evaluation, target, law.mean(), variance)
        means = rows["expected"] / weights
        others = means.groupby([groups, part[rows.index]], observed=True).transform("sum") - means
        rows["variance"] += coupling[rows.index] * rows["expected"] * others
    return rows.groupby(groups, observed=True).sum()


def _coupling(
    evaluation: Evaluation, target: Any, means: Array, variance: Array
) -> tuple[Array, Array]:
    """Each row's independent part, and the covariance within that per product of two means."""
    joint, part = evaluation.predicted.independent_parts()
    whole = margin_of(joint, target).var()
    excess = whole - np.where(np.isinf(whole), 0.0, np.bincount(part, variance))
    pairs = np.bincount(part, means) ** 2 - np.bincount(part, means**2)
    is_shared = (np.bincount(part, means > 0) > 1) & (pairs > 0) & np.isfinite(whole)
    return part, np.divide(excess, pairs, out=np.zeros(len(pairs)), where=is_shared)[part]


def ranks(values: pd.Series) -> pd.Series:
    """0, 1, ... from the lowest; values that differ only by rounding share a rank."""
    ordered = values.sort_values(kind="stable")
    return (ordered - ordered.shift() > 1e-10 * ordered.abs()).cumsum()


def equal_bins(values: pd.Series, exposure: pd.Series, n_bins: int) -> pd.Series:
    """Bins 1 to ``n_bins`` of equal exposure, in which equal values stay together."""
    if not isinstance(n_bins, int | np.integer) or n_bins < 1:
        raise ValueError(f"n_bins must be a whole number from 1, not {n_bins!r}.")
    level = ranks(values)
    ties = exposure.groupby(level).agg(["sum", "mean"])
    middle = ties["sum"].cumsum() - (ties["sum"] - ties["mean"]) / 2
    number = np.ceil(n_bins * middle / exposure.sum() - 1e-9).clip(1, n_bins).astype(int)
    return level.map(number).reindex(values.index).rename("bin")
