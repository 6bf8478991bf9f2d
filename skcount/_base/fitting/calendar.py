"""What a fit learns from its rows' periods: a trend's periods, and a full period's exposure."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skcount._data.design.schema import Schema
from skcount._data.design.trend import Trend, required_time
from skcount._data.reader import Data
from skcount._utils.arrays import Array
from skcount._utils.parallel import Partitions, weighted_quantile

#: A typical full period has this quantile of the periods' exposures.
_FULL_PERIOD_QUANTILE = 0.9


def with_trend(schema: Schema, data: Partitions[Data], option: str | float | None) -> Schema:
    """The schema with the trend that ``option`` asks for, over the periods that have exposure."""
    if option is None:
        return schema

    def periods(partition: Data) -> Array:
        is_used = partition.exposure.any(axis=0)
        if partition.weights is not None:
            is_used = is_used & (partition.weights > 0)
        time = required_time(partition.keys)[0]
        return np.unique(time[is_used])

    unit = data.first(lambda partition: required_time(partition.keys)[1])
    if not len(used := data.reduce(periods, np.union1d)):
        raise ValueError("A trend needs rows with exposure, and there are none.")
    return replace(schema, trend=Trend(option, used.tolist(), unit))


def typical_exposure(data: Partitions[Data], n_targets: int) -> list[float]:
    """By target, the exposure of a typical full period; 0 if the target has no exposure."""

    def of_target(j: int) -> float:
        by_period = data.map(lambda partition: _covered_periods(partition, j)).persist()
        return weighted_quantile(by_period, _FULL_PERIOD_QUANTILE)

    n_columns = data.first(lambda partition: len(partition.exposure))
    return [of_target(j) for j in range(n_columns)] * (n_targets // n_columns)


def _covered_periods(data: Data, target: int) -> tuple[Array, Array]:
    """The exposure and the weight of each period in which ``target`` is covered."""
    exposure = data.exposure[target]
    weights = np.ones(data.n_rows) if data.weights is None else data.weights
    exposure = exposure * (weights > 0)
    weighted = exposure * weights
    if data.keys is not None and data.are_periods_pooled:
        exposure, weighted = (
            data.keys.periods.sum(data.keys.in_order(v)) for v in (exposure, weighted)
        )
    is_covered = exposure > 0
    return exposure[is_covered], weighted[is_covered] / exposure[is_covered]
