"""A fitted model's predictions, set beside the observed counts.

Observed and expected claims, summed over groups of rows, with the variance of the observed.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skcount._base.meta_estimators import predict_rows
from skcount._data.reader import read_sample_weight, target_columns
from skcount._data.validation.roles import find_target
from skcount._data.validation.table import Table, collected
from skcount._utils.arrays import Array
from skcount.distributions import CountDistribution, JointDistribution


def with_total(targets: Sequence[str]) -> list[str]:
    """The targets' names, and a label for their sum that is none of them."""
    return [*targets, "total" if "total" not in targets else "total of all"]


def choose(target: Any, targets: Sequence[str]) -> str:
    """The label, among `with_total`, that a ``target`` argument stands for."""
    labels = with_total(targets)
    return labels[-1] if target == labels[-1] else labels[find_target(target, targets, "target")]


def index_of(X: Any) -> Any:
    return X.index if isinstance(X, pd.DataFrame | pd.Series) else None


def margin_of(joint: JointDistribution, target: Any) -> CountDistribution:
    """The distribution of one target, or of the ``"total"``."""
    label = choose(target, joint.target_names)
    return joint.marginal(label) if label in joint.target_names else joint.total()


class Evaluation:
    """As in ``score``, a row's past includes the earlier rows of the same call."""

    def __init__(
        self,
        model: Any,
        X: Any,
        y: Any,
        row_inputs: Mapping[str, Any],
        sample_weight: Any = None,
        with_keys: bool = False,
    ) -> None:
        y = collected(y)
        table = Table(y, "y", vector=True)
        if isinstance(X, pd.DataFrame):  # a Pipeline may lose the index before the estimator looks
            Table(X, "X").beside(y, "y")
        self.predicted = predict_rows(model, X, y, row_inputs, with_keys)
        self.joint = self.predicted.joint
        self.targets, self.index = self.joint.target_names, index_of(X)
        by_name = self.predicted.schema.targets_named or set(table.names or ()) == {*self.targets}
        columns = target_columns(table, self.targets, by_name)
        #: ``(n, m)``
        self.y = np.column_stack([column.numbers() for column in columns]).astype(np.int64)
        weights = read_sample_weight(table, sample_weight)
        self.weights = np.ones(len(self.y)) if weights is None else weights

    def margin(self, target: Any) -> tuple[CountDistribution, Array]:
        """One target, or ``"total"``: its distribution and its observed counts."""
        label = choose(target, self.targets)
        counts = (
            self.y[:, self.targets.index(label)] if label in self.targets else self.y.sum(axis=1)
        )
        return margin_of(self.joint, label), counts

    def exposure(self, target: Any) -> Array:
        """Each row's exposure for one target, or for the ``"total"``.

        For the total it is the covers' mean, weighted by their expected frequencies in these
        rows. A flat tariff then has one frequency, whichever covers a row holds.
        """
        label, exposure = choose(target, self.targets), self.predicted.exposure
        if label in self.targets:
            return exposure[:, self.targets.index(label)]
        if (exposure == exposure[:, :1]).all():
            return exposure[:, 0]
        frequency = self.joint.mean().sum(axis=0) / np.maximum(exposure.sum(axis=0), 1e-300)
        return np.asarray(exposure @ frequency / frequency.sum())

    def average(self, values: Array) -> float:
        used = self.weights > 0
        return float(np.average(values[used], weights=self.weights[used]))


def by_row(evaluation: Evaluation, target: Any) -> pd.DataFrame:
    """``observed``, ``expected`` and ``exposure``, weighted, of the rows that have any exposure."""
    distribution, counts = evaluation.margin(target)
    columns = {
        "observed": counts,
        "expected": distribution.mean(),
        "exposure": evaluation.exposure(target),
    }
    rows = pd.DataFrame(columns).mul(evaluation.weights, axis=0)
    return rows[rows["exposure"] > 0]


def by_group(
    evaluation: Evaluation, target: Any, rows: pd.DataFrame, groups: pd.Series
) -> pd.DataFrame:
    """The sums of `by_row`'s ``rows``, with ``variance`` and ``n_rows``."""
    distribution, weights = evaluation.margin(target)[0], evaluation.weights[rows.index]
    variance = distribution.var()
    rows = rows.assign(variance=variance[rows.index] * weights, n_rows=1)
    if evaluation.predicted.shares_random_effect:
        part, coupling = _coupling(evaluation, target, distribution.mean(), variance)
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
