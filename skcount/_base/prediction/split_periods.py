"""The totals of a Dask frame's split periods, whose rows may lie in any partitions.

A result lines up with the user's frame only if each partition of it is computed in place. So the
rows are shuffled just to add up their periods, and every partition then looks up those totals.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skcount._base.prediction.rows import RowsWithPast
from skcount._data.history.keys import Keys
from skcount._data.history.timeline import History, Timeline
from skcount._data.reader import Data
from skcount._utils.arrays import Array, offsets


@dataclass(frozen=True)
class PeriodsOfPartition:
    """The periods of several rows, in a partition that has all the rows of its subjects."""

    #: With the pooled linear predictors ``eta`` and the summed ``exposure``.
    totals: History
    #: Whether the rows of some period declare different pasts.
    has_pasts_by_row: bool

    @classmethod
    def of(cls, data: Data, eta: Array) -> PeriodsOfPartition:
        keys = data.keys
        assert keys is not None
        timeline = Timeline.of(keys, {"exposure": data.exposure, "eta": eta})
        timeline = timeline.without(np.flatnonzero(np.diff(keys.periods.bounds) == 1))
        labels = keys.labels
        if labels is not None:
            subjects = np.flatnonzero(np.diff(timeline.bounds))
            labels, timeline = labels[subjects], timeline.subjects(subjects)
        totals = History(labels, keys.time_unit, timeline)
        return cls(totals, data.row_with_another_past is not None)


def join_totals(partitions: list[PeriodsOfPartition]) -> History | None:
    """The totals of all partitions; None if, as in memory, no period is to be pooled."""
    parts = [part.totals for part in partitions if len(part.totals.timeline.time)]
    if not parts or any(part.has_pasts_by_row for part in partitions):
        return None
    timelines, first = [part.timeline for part in parts], parts[0]
    timeline = Timeline(
        offsets(np.concatenate([np.diff(part.bounds) for part in timelines])),
        np.concatenate([part.time for part in timelines]),
        {k: np.hstack([part.columns[k] for part in timelines]) for k in first.timeline.columns},
    )
    labels = None if first.labels is None else pd.Index(np.concatenate([p.labels for p in parts]))
    return History(labels, first.time_unit, timeline)


def as_shares_of(rows: RowsWithPast, keys: Keys, totals: History) -> RowsWithPast:
    """Give each row the ``totals`` of its period. A row that has none is a period of its own."""
    assert keys.time is not None
    timeline = totals.of_subjects(keys)
    period = timeline.find(keys.code, keys.time, keys.order)
    eta, exposure, is_split = rows.eta.copy(), rows.exposure.copy(), period >= 0
    eta[:, is_split] = timeline.columns["eta"][:, period[is_split]]
    exposure[:, is_split] = timeline.columns["exposure"][:, period[is_split]]
    lags = rows.lags and rows.lags.for_periods(exposure)
    return replace(rows, period_eta=eta, period_exposure=exposure, lags=lags)
