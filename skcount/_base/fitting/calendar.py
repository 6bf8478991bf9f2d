"""What a fit learns from its rows' periods: a trend's periods, and a full period's exposure.

A trend is carried into every later price, so one that the data cannot support is refused here.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from skcount._data.design.schema import Schema
from skcount._data.design.trend import Trend, required_time
from skcount._data.reader import Data
from skcount._optimize.sample import AnySample, Sample
from skcount._utils.arrays import Array
from skcount._utils.messages import warn
from skcount._utils.parallel import Partitions, weighted_quantile
from skcount.exceptions import CollinearityWarning, ExposureWarning

#: A typical full period has this quantile of the periods' exposures.
_FULL_PERIOD_QUANTILE = 0.9
#: A period is stray, or thin, with less than this share of a usual period's exposure.
_STRAY_PERIOD, _THIN_PERIOD = 0.02, 0.25
#: The most that stray periods may weigh in the estimate of a trend.
_LARGEST_INFLUENCE = 0.05
#: Too few new customers after the first period, as a share of those in it.
_FEW_ENTRANTS = 0.1


def with_trend(schema: Schema, data: Partitions[Data], option: str | float | None) -> Schema:
    """The schema with the trend that ``option`` asks for, over the periods that have exposure."""
    if option is None:
        return schema
    unit = data.first(lambda partition: required_time(partition.keys)[1])
    exposure = data.reduce(_exposure_by_period, lambda a, b: a.add(b, fill_value=0.0))
    exposure = exposure[exposure.any(axis=1)].sort_index()
    if exposure.empty:
        raise ValueError("A trend needs rows with exposure, and there are none.")
    trend = Trend(option, exposure.index.tolist(), unit)
    for _, of_cover in exposure.items() if trend.is_estimated else ():
        if len(of_cover := of_cover[of_cover > 0]) > 1:
            _check_no_stray_period(trend, of_cover, data)
    return replace(schema, trend=trend)


def _exposure_by_period(data: Data) -> pd.DataFrame:
    """The weighted exposure, with a row for each period and a column for each exposure."""
    exposure = data.exposure if data.weights is None else data.exposure * data.weights
    return pd.DataFrame(exposure.T).groupby(required_time(data.keys)[0]).sum()


def _check_no_stray_period(trend: Trend, exposure: pd.Series, data: Partitions[Data]) -> None:
    """Refuse a trend that a few rows would decide, such as spells that run into the next year."""
    size = exposure / np.average(exposure, weights=exposure)
    if trend.has_levels:
        influence = pd.Series(1.0 * (size.index == size.index[-1]), size.index)
    else:
        time = size.index.to_series() - trend.periods[-1]
        influence = size * (time - np.average(time, weights=size)) ** 2
    influence = influence[size < _STRAY_PERIOD] / influence.sum()
    if influence.sum() > _LARGEST_INFLUENCE:
        period = influence.idxmax()

        def refuse(partition: Data) -> int:
            assert partition.keys is not None and partition.keys.time_column is not None
            partition.keys.time_column.refuse(
                partition.keys.time == period,
                f"has a period with only {100 * size[period]:.2g}% of a usual one's exposure, "
                "which would decide the trend",
                "Correct those times or leave those rows out; or state the trend as a rate.",
            )
            return 0

        data.reduce(refuse)
    if trend.has_levels and size.iloc[-1] < _THIN_PERIOD:
        warn(
            f"The last period has only {size.iloc[-1]:.0%} of a usual one's exposure, and under "
            'trend="last" it alone sets the level of all later prices. If it is incomplete, leave '
            "it out of the fit.",
            ExposureWarning,
        )


def check_trend_beside_lags(trend: Trend | None, rows: AnySample) -> None:
    """Where all subjects start together, the regressor for an unknown past marks that period."""
    if trend is None or not trend.is_estimated or rows.design.lag_regressors is None:
        return
    if len(trend.periods) < 2 or not len(rows.design.lag_regressors):
        return

    def unknown_exposure(partition: Sample) -> Array:
        """In the first period, and in the later ones."""
        design, exposure = partition.design, partition.data.exposure.max(axis=0)
        assert design.lag_regressors is not None and design.time is not None
        unknown = partition.in_use(design.lag_regressors[partition.n_targets] * exposure)
        is_later = partition.in_use(design.time) > trend.periods[0]
        return np.bincount(is_later, unknown * partition.weights_in_use(), 2)

    first, later = rows.reduce(unknown_exposure)
    if not later < _FEW_ENTRANTS * first:
        return
    cause = (
        "Nearly all the rows with an unknown past are in the first period, so with lags as "
        "regressors the trend can hardly be told from the price of a new customer. "
    )
    remedy = "State the trend as a rate, or use a model such as CredibilityGLM."
    if len(trend.periods) == 2 and not trend.has_levels:
        raise ValueError(cause + remedy)
    warn(cause + "That price is unreliable. " + remedy, CollinearityWarning)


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
    weights = data.row_weights
    exposure = exposure * (weights > 0)
    weighted = exposure * weights
    if data.keys is not None and data.are_periods_pooled:
        exposure, weighted = (
            data.keys.periods.sum(data.keys.in_order(v)) for v in (exposure, weighted)
        )
    is_covered = exposure > 0
    return exposure[is_covered], weighted[is_covered] / exposure[is_covered]
