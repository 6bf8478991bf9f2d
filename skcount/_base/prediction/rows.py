"""Rows to predict, each with its past, from which their distributions are built on demand.

`RowsWithPast` holds them. `PooledPeriods` joins the rows of a split period, where they share a
random effect. `PredictedRows` keeps them together with the input that they came from.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np

from skcount._base.model.model import Model
from skcount._data.design.schema import Schema
from skcount._data.history.keys import Keys
from skcount._data.history.lags import Lags
from skcount._data.history.periods import Periods
from skcount._data.history.timeline import Timeline, timeline_from_lags
from skcount._data.reader import Data
from skcount._likelihood.base import (
    ConditionalCountDistribution,
    ConditionalDistribution,
    Covariates,
    Parameters,
    Past,
    PeriodTotals,
    Rows,
)
from skcount._numerics.jet import Jet
from skcount._numerics.pmf import ragged_multinomial
from skcount._utils.arrays import Array, Selection, expand, select
from skcount.distributions import JointDistribution
from skcount.distributions._source import ChunkedRows


def _no_rows() -> Array:
    return np.zeros(0, dtype=np.intp)


def _take(values: Array | None, rows: Selection) -> Array | None:
    return None if values is None else select(values, rows)


@dataclass(frozen=True)
class RowsWithPast(ChunkedRows[ConditionalDistribution]):
    """Rows whose past is given as ``lags``, or looked up in a ``timeline``, or not needed."""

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
    timeline: Timeline | None = None
    #: With a timeline: each row's subject, its time, and where its past ends in the timeline.
    subject: Array = field(default_factory=_no_rows)
    time: Array = field(default_factory=_no_rows)
    past_end: Array = field(default_factory=_no_rows)
    #: Sorts the rows by subject and time; None if they are sorted.
    order: Array | None = None
    #: Set if the rows of a split period share a random effect: a number for each subject's period.
    period: Array | None = None
    #: Set if rows are priced as shares of split periods: for each row, its period's pooled linear
    #: predictors and total exposure.
    period_eta: Array | None = None
    period_exposure: Array | None = None
    #: For a full history in ``lags`` under a trend: each past period's linear predictors less the
    #: row's own, ``(lags, predictors, n)``.
    past_trend: Array | None = None

    @property
    def n_rows(self) -> int:
        return int(self.eta.shape[1])

    @property
    def chunk_order(self) -> Array | None:
        """By subject for a full-history model, which repeats a history's work in each chunk."""
        return self.order if self.model.memory.kind == "history" else None

    def means(self) -> Array:
        """Each row's mean given its past, ``(n, m)``."""
        return self.map_chunks(lambda distribution, _: distribution.mean())

    def placed_in(self, timeline: Timeline, keys: Keys) -> RowsWithPast:
        """The rows with these ``keys``, each with the periods of ``timeline`` before its own."""
        assert keys.time is not None
        past_end = timeline.locate(keys.code, keys.time, keys.order)
        return replace(
            self,
            timeline=timeline,
            subject=keys.code,
            time=keys.time,
            past_end=past_end,
            order=keys.order,
        )

    def take(self, rows: Array) -> RowsWithPast:
        placed = rows if self.timeline else _no_rows()
        return replace(
            self,
            period_eta=_take(self.period_eta, rows),
            period_exposure=_take(self.period_exposure, rows),
            past_trend=_take(self.past_trend, rows),
            eta=select(self.eta, rows),
            exposure=select(self.exposure, rows),
            lags=self.lags and self.lags.take(rows),
            subject=self.subject[placed],
            time=self.time[placed],
            past_end=self.past_end[placed],
            order=None,
            period=_take(self.period, rows),
        )

    def as_new(self) -> RowsWithPast:
        """The same rows for new customers, whose whole past is unknown."""
        memory = self.model.memory
        unknown = Lags.none_known(max(memory.order, 1), self.n_targets, self.n_rows)
        lags = unknown if memory.is_needed else None
        return replace(self, lags=lags, timeline=None, period=None, past_trend=None)

    def as_whole_periods(self) -> RowsWithPast:
        """Each row in place of its whole period, if rows are priced as shares of that."""
        if self.period_eta is None or self.period_exposure is None:
            return self
        whole = replace(self, eta=self.period_eta, exposure=self.period_exposure)
        return replace(whole, period_eta=None, period_exposure=None)

    @property
    def exposure_of_period(self) -> Array:
        """The exposure with which each row's past is compared."""
        return self.exposure if self.period_exposure is None else self.period_exposure

    def removed_from_timeline(self) -> RowsWithPast:
        """Take these rows out of the timeline that they were placed in."""
        assert self.timeline is not None
        timeline = self.timeline.without(self.past_end)
        past_end = timeline.locate(self.subject, self.time, self.order)
        return replace(self, timeline=timeline, past_end=past_end)

    def recent(self, rows: Selection) -> Lags | None:
        """The rows' lags: those given or, unless the model reads the full history, looked up."""
        if self.timeline and self.model.memory.kind != "history":
            where = (self.subject[rows], self.time[rows], self.past_end[rows])
            exposure = select(self.exposure_of_period, rows)
            return self.timeline.lags(*where, self.model.memory.order, exposure)
        return None if self.lags is None else self.lags.take(rows)

    def distribution(self, rows: Selection) -> ConditionalDistribution:
        return self.model.distribution(self.parameters, self.for_model(rows))

    def for_model(self, rows: Selection) -> Rows:
        """Some of the rows, in the form that `Model.distribution` takes."""
        eta = select(self.eta, rows)
        exposure = np.broadcast_to(select(self.exposure, rows), (self.n_targets, eta.shape[1]))
        lags, memory, totals = self.recent(rows), self.model.memory, None
        period_exposure = np.broadcast_to(select(self.exposure_of_period, rows), exposure.shape)
        if lags is not None and memory.kind == "regressors":
            eta = eta + self.lag_coef @ lags.regressors(period_exposure, memory.typical_exposure)
            return Rows(_constants(eta), exposure, lags)
        period_eta = eta
        if self.period_eta is not None:
            period_eta = select(self.period_eta, rows)
            rates = Covariates(_constants(period_eta), period_exposure).rates
            totals = PeriodTotals(rates, period_exposure)
        if memory.kind != "history":
            return Rows(_constants(eta), exposure, lags, totals=totals)
        if lags is None:
            past = self._recorded_past(rows)
        else:
            past = _declared_past(lags, period_eta, _take(self.past_trend, rows))
        return Rows(_constants(eta), exposure, past=past, totals=totals)

    def _recorded_past(self, rows: Selection) -> Past:
        assert self.timeline is not None
        code = self.subject[rows]
        if (code[1:] >= code[:-1]).all():
            new = np.append(True, code[1:] != code[:-1])
            subjects, local = code[new], np.cumsum(new) - 1
        else:
            subjects, local = np.unique(code, return_inverse=True)
        n_earlier = self.past_end[rows] - self.timeline.bounds[code]
        return as_past(self.timeline.subjects(subjects), local, n_earlier, self.time[rows])


def _constants(eta: Array) -> tuple[Jet, ...]:
    return tuple(map(Jet, eta))


def as_past(timeline: Timeline, code: Array, n_earlier: Array, now: Array) -> Past:
    """The past of rows at times ``now``: the first ``n_earlier`` periods of subjects ``code``."""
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


def declared_timeline(lags: Lags, eta: Array, past_trend: Array | None) -> Timeline:
    """Declared histories, whose periods have their row's own linear predictors but for a trend."""
    row, timeline = timeline_from_lags(lags)
    past_eta = select(eta, row)
    if past_trend is not None:
        past_eta = past_eta + past_trend[-1 - timeline.time, :, row].T
    return replace(timeline, columns={**timeline.columns, "eta": past_eta})


def _declared_past(lags: Lags, eta: Array, past_trend: Array | None) -> Past:
    timeline, n_rows = declared_timeline(lags, eta, past_trend), eta.shape[1]
    return as_past(
        timeline, np.arange(n_rows), np.diff(timeline.bounds), np.zeros(n_rows, np.int64)
    )


@dataclass(frozen=True)
class PooledPeriods:
    """The rows of a full-history model, pooled by subject and period.

    A period's total has the distribution of one row with all of the period's exposure.
    """

    #: A row for each period.
    totals: RowsWithPast
    periods: Periods
    #: Sorts the rows by period.
    order: Array
    #: The sorted rows' means and a priori rates, ``(m, n)``.
    means: Array
    rates: Array

    @classmethod
    def of(cls, rows: RowsWithPast) -> PooledPeriods:
        assert rows.period is not None
        order = np.argsort(rows.period, kind="stable")
        periods, rows = Periods.of(rows.period[order], rows.period[order]), rows.take(order)
        if rows.lags and not rows.lags.equals(rows.lags.take(periods.first[periods.of_row])).all():
            raise ValueError(
                "Rows of one id and period share their random effects, and so need one past, but "
                "their y_lag differ. Give them the same, or store the past with update(X, y) and "
                "leave it out."
            )
        totals = replace(
            rows.take(periods.first),
            eta=periods.pool(rows.eta, rows.exposure)[0],
            exposure=periods.sum(rows.exposure),
            period_eta=None,
            period_exposure=None,
        )
        means, rates = rows.means().T, rows.exposure * np.exp(rows.eta[: rows.n_targets])
        return cls(_with_means(totals, periods.sum(means)), periods, order, means, rates)

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw each period's totals, and share them out among its rows, ``(m, n)``."""
        totals = self.totals.map_chunks(
            lambda distribution, _: distribution.draw(rng), serial=True
        ).T
        weights = self.totals.model.sharing_weights(self.means, self.rates, self.periods, rng)
        out = np.empty(self.means.shape)
        for j, total in enumerate(totals):
            out[j, self.order] = ragged_multinomial(total, weights[j], self.periods.bounds, rng)
        return out


def _with_means(totals: RowsWithPast, means: Array) -> RowsWithPast:
    """Scale the exposures until the totals' means are the sums of their rows' ``means``.

    They are so already, unless the effect of the past depends on a row's features.
    """
    for _ in range(100):
        current_means = totals.means().T
        factor = np.divide(means, current_means, out=np.ones(means.shape), where=current_means > 0)
        if np.abs(factor - 1.0).max() < 1e-6:
            return totals
        totals = replace(totals, exposure=totals.exposure * np.clip(factor, 1e-3, 1e3))
    raise ValueError(
        "No distribution of a split period's total has the mean of its rows. Add up the period's "
        "rows, or use a model with random effects, such as RandomEffectsGLM."
    )


def joint_distribution(rows: RowsWithPast, schema: Schema) -> JointDistribution:
    counts = cast(ChunkedRows[ConditionalCountDistribution], rows)
    return JointDistribution(counts, schema.target_names, schema.targets_named)


@dataclass(frozen=True)
class PredictedRows:
    """Rows with their past, and the input that they were read from."""

    data: Data
    rows: RowsWithPast
    schema: Schema

    @cached_property
    def joint(self) -> JointDistribution:
        return joint_distribution(self.rows, self.schema)

    @property
    def exposure(self) -> Array:
        """``(n, m)``."""
        return np.broadcast_to(self.data.exposure.T, (self.rows.n_rows, self.rows.n_targets))

    @property
    def period_of_row(self) -> Array:
        """A number that the rows of one id and period share."""
        keys = self.data.keys
        return np.arange(self.rows.n_rows) if keys is None else keys.period_numbers()

    @property
    def shares_random_effect(self) -> bool:
        """Whether some of the rows are dependent under the model, as parts of one period."""
        return self.rows.period is not None

    def independent_parts(self) -> tuple[JointDistribution, Array]:
        """The distribution of each independent group of rows' total, and each row's group."""
        if not self.shares_random_effect:
            return self.joint, np.arange(self.rows.n_rows)
        return joint_distribution(
            PooledPeriods.of(self.rows).totals, self.schema
        ), self.period_of_row
