"""Rows to predict, each with its past, from which their laws are built on demand."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from skcount._arrays import Array, Selection, expand, select
from skcount._base.model import Model
from skcount._inputs.history import Timeline, declared_periods
from skcount._inputs.lags import Lags
from skcount._likelihood.law import Law
from skcount._likelihood.rows import Parameters, Past, Rows
from skcount._numerics.jet import Jet
from skcount.distributions._source import LawSource


@dataclass(frozen=True)
class LookUp:
    """Where each row stands in a timeline: its subject, its time, and the end of its past."""

    timeline: Timeline
    code: Array
    time: Array
    stop: Array


@dataclass(frozen=True)
class RowsWithPast:
    """The past is either ``lags``, or found by ``look_up``, or not needed."""

    model: Model
    parameters: Parameters
    eta: Array
    exposure: Array
    n_targets: int
    #: The coefficients of the lag regressors, ``(m, lag columns)``.
    lag_coef: Array
    chunk_rows: int
    n_jobs: int | None
    lags: Lags | None = None
    look_up: LookUp | None = None
    order: Array | None = None
    #: Set if some rows share the risk of a long memory: a number for each subject's period.
    period: Array | None = None

    @property
    def n_rows(self) -> int:
        return int(self.eta.shape[1])

    def source(self) -> LawSource[Law]:
        order = self.order if self.model.memory.kind == "history" else None
        return LawSource(self.law, self.n_rows, self.chunk_rows, order, self.n_jobs)

    def means(self) -> Array:
        """``(n, m)``."""
        return self.source().gather(lambda law, _: law.mean())

    def take(self, rows: Array) -> RowsWithPast:
        found = self.look_up
        return replace(
            self,
            eta=select(self.eta, rows),
            exposure=select(self.exposure, rows),
            lags=self.lags and self.lags.take(rows),
            look_up=found
            and LookUp(found.timeline, found.code[rows], found.time[rows], found.stop[rows]),
            order=None,
            period=None if self.period is None else self.period[rows],
        )

    def as_new(self) -> RowsWithPast:
        """The same rows for new customers, whose whole past is unknown."""
        memory = self.model.memory
        nothing = Lags.none_known(max(memory.order, 1), self.n_targets, self.n_rows)
        return replace(self, lags=nothing if memory.is_needed else None, look_up=None, period=None)

    def without_own_rows(self) -> RowsWithPast:
        """Take the rows out of the timeline that they were placed in."""
        found = self.look_up
        assert found is not None
        timeline = found.timeline.without(found.stop)
        stop = timeline.locate(found.code, found.time, self.order)
        return replace(self, look_up=replace(found, timeline=timeline, stop=stop))

    def recent(self, rows: Selection) -> Lags | None:
        """The rows' lags: those given, or for a short memory those looked up."""
        if (found := self.look_up) and self.model.memory.kind != "history":
            where = (found.code[rows], found.time[rows], found.stop[rows])
            return found.timeline.lags(*where, self.model.memory.order, select(self.exposure, rows))
        return None if self.lags is None else self.lags.take(rows)

    def law(self, rows: Selection) -> Law:
        return self.model.law(self.parameters, self.for_model(rows))

    def for_model(self, rows: Selection) -> Rows:
        eta = select(self.eta, rows)
        exposure = np.broadcast_to(select(self.exposure, rows), (self.n_targets, eta.shape[1]))
        lags = self.recent(rows)
        if self.model.memory.kind == "history":
            past = self._recorded_past(rows) if lags is None else _declared_past(lags, eta)
            return Rows(_constants(eta), exposure, past=past)
        if lags is not None and self.model.memory.kind == "regressors":
            eta = eta + self.lag_coef @ lags.regressors(exposure)
        return Rows(_constants(eta), exposure, lags)

    def _recorded_past(self, rows: Selection) -> Past:
        found = self.look_up
        assert found is not None
        code = found.code[rows]
        if (code[1:] >= code[:-1]).all():
            new = np.append(True, code[1:] != code[:-1])
            subjects, local = code[new], np.cumsum(new) - 1
        else:
            subjects, local = np.unique(code, return_inverse=True)
        n_earlier = found.stop[rows] - found.timeline.bounds[code]
        return as_past(found.timeline.subjects(subjects), local, n_earlier, found.time[rows])


def _constants(eta: Array) -> tuple[Jet, ...]:
    return tuple(map(Jet, eta))


def as_past(timeline: Timeline, code: Array, n_earlier: Array, now: Array) -> Past:
    columns = timeline.columns
    return Past(
        _constants(columns["eta"]),
        np.broadcast_to(columns["exposure"], columns["y"].shape),
        columns["y"],
        timeline.time,
        place=expand(np.diff(timeline.bounds))[1],
        last=np.where(n_earlier > 0, timeline.bounds[code] + n_earlier - 1, -1),
        now=now,
    )


def declared_timeline(lags: Lags, eta: Array) -> Timeline:
    """Declared histories, whose periods have their row's own linear predictors."""
    row, timeline = declared_periods(lags)
    return replace(timeline, columns={**timeline.columns, "eta": select(eta, row)})


def _declared_past(lags: Lags, eta: Array) -> Past:
    timeline, n_rows = declared_timeline(lags, eta), eta.shape[1]
    return as_past(
        timeline, np.arange(n_rows), np.diff(timeline.bounds), np.zeros(n_rows, np.int64)
    )
