"""A fitted model's predictions beside the observed counts, from which every metric starts.

`Evaluation` holds both, for each target and for their total. `claims_by_row` tabulates the observed
and the expected claims, and `claims_by_group` sums them over groups of rows, with the variance of
the observed. `equal_exposure_bins` makes such groups from a column of numbers.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skcount._base.meta_estimators import predict_rows
from skcount._data.reader import read_sample_weight, target_columns
from skcount._data.validation.roles import find_target, with_total
from skcount._data.validation.table import Table, collected
from skcount._utils.arrays import Array
from skcount.distributions import CountDistribution, JointDistribution


def target_label(target: Any, targets: Sequence[str]) -> str:
    """The label, among `with_total`, that a ``target`` argument stands for."""
    labels = with_total(targets)
    return labels[-1] if target == labels[-1] else labels[find_target(target, targets, "target")]


def index_of(X: Any) -> Any:
    """The index of a pandas ``X``; otherwise None."""
    return X.index if isinstance(X, pd.DataFrame | pd.Series) else None


def margin_of(joint: JointDistribution, target: Any) -> CountDistribution:
    """The distribution of one target, or of the ``"total"``."""
    label = target_label(target, joint.target_names)
    return joint.marginal(label) if label in joint.target_names else joint.total()


class Evaluation:
    """A model's predictive distribution of some rows, with their observed counts and weights.

    As in ``score``, a row's past includes the earlier rows of the same call.
    """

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
            Table(X, "X").read_aligned(y, "y")
        self.predicted = predict_rows(model, X, y, row_inputs, with_keys)
        self.joint = self.predicted.joint
        self.targets, self.index = self.joint.target_names, index_of(X)
        by_name = self.predicted.schema.targets_named or set(table.names or ()) == {*self.targets}
        columns = target_columns(table, self.targets, by_name)
        #: The observed counts in the order of the targets, ``(n, m)``.
        self.y = np.column_stack([column.numbers() for column in columns]).astype(np.int64)
        weights = read_sample_weight(table, sample_weight)
        self.weights = np.ones(len(self.y)) if weights is None else weights

    def margin(self, target: Any) -> tuple[CountDistribution, Array]:
        """One target, or ``"total"``: its distribution and its observed counts."""
        label = target_label(target, self.targets)
        counts = (
            self.y[:, self.targets.index(label)] if label in self.targets else self.y.sum(axis=1)
        )
        return margin_of(self.joint, label), counts

    def exposure(self, target: Any) -> Array:
        """Each row's exposure for one target, or for the ``"total"``.

        For the total it is the covers' mean, weighted by their expected frequencies in these
        rows. A flat tariff then has one frequency, whichever covers are in force.
        """
        label, exposure = target_label(target, self.targets), self.predicted.exposure
        if label in self.targets:
            return exposure[:, self.targets.index(label)]
        if (exposure == exposure[:, :1]).all():
            return exposure[:, 0]
        used = self.weights > 0
        claims, at_risk = (self.weights[used] @ v[used] for v in (self.joint.mean(), exposure))
        frequency = claims / np.maximum(at_risk, 1e-300)
        return np.asarray(exposure @ frequency / frequency.sum())

    def average(self, values: Array) -> float:
        """The weighted mean over the rows. One of weight 0 is ignored even if it is not finite."""
        used = self.weights > 0
        return float(np.average(values[used], weights=self.weights[used]))


def claims_by_row(evaluation: Evaluation, target: Any) -> pd.DataFrame:
    """The rows with any exposure: ``observed``, ``expected``, ``exposure`` and ``n_rows``.

    Each is multiplied by the row's weight.
    """
    distribution, counts = evaluation.margin(target)
    columns = {
        "observed": counts,
        "expected": distribution.mean(),
        "exposure": evaluation.exposure(target),
        "n_rows": 1,
    }
    rows = pd.DataFrame(columns).mul(evaluation.weights, axis=0)
    return rows[rows["exposure"] > 0]


def claims_by_group(
    evaluation: Evaluation, target: Any, rows: pd.DataFrame, groups: pd.Series
) -> pd.DataFrame:
    """The sums of `claims_by_row`'s ``rows`` over each group, with their ``variance``.

    The variance includes the covariances of a group's rows that share a random effect.
    """
    distribution, weights = evaluation.margin(target)[0], evaluation.weights[rows.index]
    variance = distribution.var()
    rows = rows.assign(variance=variance[rows.index] * weights)
    if evaluation.predicted.shares_random_effect:
        part, relative_cov = _relative_covariances(
            evaluation, target, distribution.mean(), variance
        )
        means = rows["expected"] / weights
        sibling_means = (
            means.groupby([groups, part[rows.index]], observed=True).transform("sum") - means
        )
        rows["variance"] += relative_cov[rows.index] * rows["expected"] * sibling_means
    return rows.groupby(groups, observed=True).sum()


def _relative_covariances(
    evaluation: Evaluation, target: Any, means: Array, variance: Array
) -> tuple[Array, Array]:
    """Each row's independent part, and the covariance of two rows within that part.

    The covariance is relative: it is divided by the product of the two rows' means.
    """
    joint, part = evaluation.predicted.independent_parts()
    part_variance = margin_of(joint, target).var()
    excess = part_variance - np.where(np.isinf(part_variance), 0.0, np.bincount(part, variance))
    mean_products = np.bincount(part, means) ** 2 - np.bincount(part, means**2)
    is_shared = (
        (np.bincount(part, means > 0) > 1) & (mean_products > 0) & np.isfinite(part_variance)
    )
    return part, np.divide(
        excess, mean_products, out=np.zeros(len(mean_products)), where=is_shared
    )[part]


def dense_ranks(values: pd.Series) -> pd.Series:
    """Dense ranks 0, 1, ... from the lowest; values that differ only by rounding share a rank."""
    ordered = values.sort_values(kind="stable")
    return (ordered - ordered.shift() > 1e-10 * ordered.abs()).cumsum()


def equal_exposure_bins(values: pd.Series, rows: pd.DataFrame, n_bins: int) -> pd.Series:
    """Bins 1 to ``n_bins`` of equal exposure, in which equal values stay together.

    ``rows`` has the weighted ``exposure`` and ``n_rows``, as from `claims_by_row`.
    """
    if not isinstance(n_bins, int | np.integer) or n_bins < 1:
        raise ValueError(f"n_bins must be a whole number from 1, not {n_bins!r}.")
    rank = dense_ranks(values)
    ties = rows[["exposure", "n_rows"]].groupby(rank).sum()
    exposure = ties["exposure"]
    # Equal values go where the middle one of their rows ends.
    middle = exposure.cumsum() - exposure * (1 - 1 / ties["n_rows"].clip(lower=1)) / 2
    bin_of_rank = np.ceil(n_bins * middle / exposure.sum() - 1e-9).clip(1, n_bins).astype(int)
    return rank.map(bin_of_rank).reindex(values.index).rename("bin")
