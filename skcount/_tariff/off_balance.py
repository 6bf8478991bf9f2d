"""The off-balance factor, which gives back to the book what limits on experience take from it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from skcount._base.prediction.predictor import Predictor
from skcount._data.history.lags import Lags
from skcount._data.reader import Data
from skcount._utils.arrays import Array

#: A period with less than this share of a usual one's rows is a stray, and not the book's last.
_STRAY_PERIOD = 0.02


def off_balance(
    frequency: Predictor, data: Data, costs: Array, limits: tuple[float, float]
) -> Array:
    """By target, the renewals' premiums without the limits over those with them.

    The renewals are the rows of the last period as they stand, one period later. ``costs`` are the
    mean costs of a claim in ``data``, ``(n, m)``.
    """
    if not frequency.fitted.model.memory.is_needed:
        return np.ones(costs.shape[1])
    weights = np.ones(data.n_rows) if data.weights is None else data.weights
    last = _rows_of_last_period(data, weights)
    if data.lags is None:
        frequency = frequency.updated(data)
    rows = frequency.with_past(_one_period_later(data)).take(last)
    expected, new = frequency.means(rows), frequency.means(rows.as_new())
    limited = expected.clip(limits[0] * new, np.where(new > 0, limits[1], 0.0) * new)
    unlimited_total, limited_total = (
        weights[last] @ (v * costs[last]) for v in (expected, limited)
    )
    return np.asarray(
        np.divide(
            unlimited_total, limited_total, out=np.ones(costs.shape[1]), where=limited_total > 0
        )
    )


def _rows_of_last_period(data: Data, weights: Array) -> Array:
    """Without times, all the rows are taken to be of one period."""
    counted = weights * data.exposure.any(axis=0)
    if data.keys is None or data.keys.time is None:
        return np.flatnonzero(counted)
    sizes = pd.Series(counted).groupby(data.keys.time).sum()
    last = sizes.index[sizes >= _STRAY_PERIOD * np.average(sizes, weights=sizes)][-1]
    return np.flatnonzero(counted * (data.keys.time == last))


def _one_period_later(data: Data) -> Data:
    """The same rows in the next period, where their own counts have become the latest lags."""
    keys, lags, y, exposure = data.keys, data.lags, data.y, data.exposure
    assert y is not None
    if lags is not None:
        if keys is not None and data.are_periods_pooled:
            y, exposure = keys.period_totals(y), keys.period_totals(exposure)
        exposure = np.broadcast_to(exposure, y.shape)
        counts = np.concatenate([np.where(exposure > 0, y, np.nan)[None], lags.counts[:-1]])
        if lags.is_exposure_assumed:
            lags = replace(lags, counts=counts)
        else:
            lags = Lags.of(counts, np.concatenate([exposure[None], lags.known_exposure()[:-1]]))
    if keys is not None and keys.time is not None:
        keys = replace(keys, time=keys.time + 1)
    return replace(data, y=None, lags=lags, keys=keys)
