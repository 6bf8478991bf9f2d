"""The interface between a model and the other layers.

A model is given `Parameters` and some `Rows`, which come with their lags or with their whole
`Past`. It returns a `ConditionalDistribution`: the distribution of each row's vector of counts,
given that past. Most of these are built from one `Margin` for each target.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.interpolate import make_interp_spline

from skcount._data.history.lags import Lags
from skcount._data.history.periods import Periods
from skcount._numerics.jet import ZERO, Jet
from skcount._numerics.mixture import LogMean, Mixture
from skcount._numerics.pmf import Tabulate, quantiles
from skcount._numerics.recursion import CarriedSum, PeriodScan, Scan, SplitScan
from skcount._utils.arrays import Array, Selection, Value, expand, offsets, select, slices

#: Shared parameters by name, then by index in their array. Only the free entries are present.
Parameters = Mapping[str, dict[tuple[int, ...], Jet]]

#: Rates stay within 1e-100 and 1e100, so that their cubes are finite. Derivatives take their
#: fourth power, so in a fit they stay below 1e60.
_ETA_LIMIT, _FITTING_ETA_LIMIT = 230.0, 138.0
#: `IntegratedMargin` integrates for so many counts, and interpolates the larger ones.
_EXACT_COUNTS = 33
#: The number of rows that share one lattice of nodes.
_LATTICE_ROWS = 1024


@dataclass(frozen=True)
class Covariates:
    """Linear predictors (one per target, then any others) and exposures ``(m, n)``."""

    eta: tuple[Jet, ...]
    exposure: Array

    @cached_property
    def rates(self) -> tuple[Jet, ...]:
        """``exposure * exp(eta)`` for each target."""
        rates = []
        for eta, exposure in zip(self.eta, self.exposure, strict=False):
            # A clipped rate keeps its derivative, so that the solver cannot take it for an optimum.
            clipped = Jet(eta.value).clip(
                -_ETA_LIMIT, _FITTING_ETA_LIMIT if eta.first else _ETA_LIMIT
            )
            rate = exposure * np.exp(clipped.value)
            rates.append(eta.apply(rate, rate.view, rate.view))
        return tuple(rates)


@dataclass(frozen=True)
class PeriodTotals:
    """For each row, the a priori rates and the exposures ``(m, n)`` of its whole period."""

    rates: tuple[Jet, ...]
    exposure: Array


@dataclass(frozen=True)
class Past(Covariates):
    """Observed periods, sorted by subject and time, and which of them precede each row.

    In a fit the periods are the rows themselves, and each row's past is those before it. Only there
    can several entries share a subject and a time: see `periods`.
    """

    y: Array  #: ``(m, periods)``
    time: Array  #: ``(periods,)``
    place: Array  #: ``(periods,)``: how many periods of the same subject come before
    last: Array  #: ``(n,)``: each row's latest earlier period, or -1
    now: Array  #: ``(n,)``: each row's own time
    #: The variables made by `discounted_sums` and `period_totals`, for the fitting layer to
    #: differentiate through.
    carried: list[CarriedSum] = field(default_factory=list)

    @classmethod
    def of_fit(
        cls, eta: tuple[Jet, ...], exposure: Array, y: Array, time: Array, place: Array
    ) -> Past:
        """The past in a fit, where the rows to describe are the observed periods themselves."""
        periods = Periods.of(np.cumsum(place == 0), time)
        first = periods.first[periods.of_row] if periods.is_split else np.arange(len(time))
        return cls(eta, exposure, y, time, place, np.where(place[first] > 0, first - 1, -1), time)

    @cached_property
    def periods(self) -> Periods:
        """The entries grouped by subject and time; a split period has several."""
        return Periods.of(np.cumsum(self.place == 0), self.time)

    @property
    def eta_values(self) -> Array:
        return np.array([predictor.value for predictor in self.eta])

    @cached_property
    def _pool(self) -> tuple[Array, Array]:
        return self.periods.pool(self.eta_values, self.exposure)

    def shares(self) -> Array:
        """Each entry's share of its period's expected count, ``(predictors, entries)``."""
        return self._pool[1]

    def pooled(self) -> Past:
        """The same past with one entry for each period, without derivatives."""
        periods = self.periods
        if not periods.is_split:
            return self
        return Past(
            tuple(map(Jet, self._pool[0])),
            periods.sum(self.exposure),
            periods.sum(self.y),
            self.time[periods.first],
            place=expand(np.diff(np.searchsorted(periods.bounds, self.bounds)))[1],
            last=np.where(self.last >= 0, periods.of_row[self.last], -1),
            now=self.now,
        )

    def period_totals(self) -> PeriodTotals:
        """In a fit: each entry's rates and exposures, summed over its period."""
        scan, rates = PeriodScan(self.periods), []
        for rate in self.rates:
            if rate.first:
                self.carried.append(CarriedSum(len(self.carried), scan, rate, Jet(1.0), ZERO))
            rates.append(self.carried[-1].variable if rate.first else Jet(scan.forward(rate.value)))
        return PeriodTotals(tuple(rates), scan.forward(self.exposure))

    def at_last(self, values: Array) -> Array:
        """Each row's entry of ``values`` ``(..., periods)``; 0 for a row without a past."""
        if not values.shape[-1]:
            return np.zeros((*values.shape[:-1], len(self.last)), dtype=values.dtype)
        return np.asarray(values.take(self.last, axis=-1) * (self.last >= 0))

    @property
    def bounds(self) -> Array:
        """Where each subject's periods start, followed by where the last one's end."""
        return np.append(np.flatnonzero(self.place == 0), len(self.place))

    @property
    def extent(self) -> tuple[Array, Array]:
        """Where each row's earlier periods start, and how many there are."""
        length = self.at_last(self.place + 1)
        return self.last + 1 - length, length

    @cached_property
    def _place_since_covered(self) -> Array:
        """`place`, counted from the subject's first period with any cover; negative before."""
        covered = np.asarray(self.exposure.any(axis=0))
        if covered.all():
            return self.place
        first = np.arange(len(covered)) - self.place
        n_covered = offsets(covered)
        n_started = offsets(n_covered[1:] > n_covered[first])
        return np.asarray(n_started[1:] - n_started[first] - 1)

    @cached_property
    def _period_age(self) -> Array:
        """The time from the subject's first period with any cover to each entry."""
        first = np.arange(len(self.time)) - np.maximum(self._place_since_covered, 0)
        return np.asarray(self.time - self.time[first], float)

    @cached_property
    def gap(self) -> Array:
        """The number of periods from each row's latest earlier one to the row itself."""
        return np.asarray((self.now - self.at_last(self.time)) * (self.last >= 0), float)

    @cached_property
    def age(self) -> Array:
        """Periods from the subject's first one with any cover to each row."""
        started = self.at_last(self._place_since_covered >= 0)
        return np.asarray(self.at_last(self._period_age) + self.gap * started)

    def discounted_sums(self, terms: list[Jet], discount: Jet, bases: list[Jet]) -> list[Jet]:
        """``base + sum_{s < now} discount^(now - s) term_s`` over each row's past, by term."""
        scan, sums = Scan(self._period_age, self.place, float(discount.value)), []
        for term, base in zip(terms, bases, strict=True):
            if term.first or discount.first:
                row_scan = SplitScan(scan, self.periods) if self.periods.is_split else scan
                self.carried.append(CarriedSum(len(self.carried), row_scan, term, discount, base))
                sums.append(self.carried[-1].variable)
            else:
                decay = np.exp(self.gap * np.log(discount.value))
                sums.append(base + decay * self.at_last(term.value + scan.forward(term.value)))
        return sums


@dataclass(frozen=True)
class Rows(Covariates):
    """The rows to describe.

    A model that uses the last few periods gets ``lags``. One that conditions on the full history
    gets ``past``.
    """

    lags: Lags | None = None
    past: Past | None = None
    #: Set where some rows are parts of one period, for a model that `Memory.reads_period`.
    totals: PeriodTotals | None = None

    @property
    def period(self) -> PeriodTotals:
        """The totals of each row's period, which are the row's own if no period is split."""
        return self.totals or PeriodTotals(self.rates, self.exposure)

    @cached_property
    def shares(self) -> tuple[Jet, ...] | None:
        """By target, each row's share of its period's a priori rate; None if all are whole."""
        if self.totals is None:
            return None
        by_target = zip(self.rates, self.totals.rates, self.totals.exposure, strict=True)
        shares = (rate / (total + 1.0 * (exposure == 0)) for rate, total, exposure in by_target)
        return tuple(Jet(np.minimum(s.value, 1.0), s.first, s.second) for s in shares)

    def with_pooled_past(self) -> Rows:
        """A fit's rows as a prediction has them, with one entry for each past period."""
        if self.past is None or not self.past.periods.is_split:
            return self
        return replace(self, past=self.past.pooled(), totals=self.past.period_totals())


@dataclass(frozen=True)
class PerRow:
    """A record whose arrays and Jets all run over the same rows on their last axis."""

    def take(self, rows: Selection) -> Self:
        """The same record for some of the rows, which may repeat."""
        return replace(self, **{f.name: _take(getattr(self, f.name), rows) for f in fields(self)})


def _take(field_value: Any, rows: Selection) -> Any:
    """Select ``rows`` in one field of a `PerRow`; whatever has no rows is returned as it is."""
    if isinstance(field_value, Jet):
        return field_value[rows]
    if isinstance(field_value, PerRow):
        return field_value.take(rows)
    if isinstance(field_value, np.ndarray) and field_value.ndim:
        return select(field_value, rows)
    if isinstance(field_value, tuple):
        return tuple(_take(part, rows) for part in field_value)
    if isinstance(field_value, dict):
        return {key: _take(part, rows) for key, part in field_value.items()}
    return field_value


class Extremes(NamedTuple):
    """A kernel's lowest and highest value in each row."""

    low: Jet
    high: Jet
    #: The count at which the lowest is reached, for a kernel where that moves with the parameters.
    #: Asking for the extremes ``at`` a fixed count gives a smooth function of the parameters.
    at: Value = 0.0

    def shifted(self, by: Jet) -> Extremes:
        return Extremes(self.low + by, self.high + by, self.at)


class Corners(NamedTuple):
    """What the Sarmanov non-negativity constraint needs to know of some rows."""

    #: The coefficient of each product of kernels, by tuple of targets.
    omega: Mapping[tuple[int, ...], Jet]
    extremes: Sequence[Extremes]


@dataclass(frozen=True)
class Margin(PerRow, ABC):
    """One target's pmf ``P(y)`` and, under a Sarmanov coupling, its kernel ``r(y)``."""

    @abstractmethod
    def evaluate(self, y: Array) -> tuple[Jet, Jet | None]:
        """``log P(y)`` and ``r(y)``, for integers ``y`` of shape ``(n,)``."""

    def log_pmf(self, y: Array) -> Jet:
        """``log P(y)`` alone."""
        return self.evaluate(y)[0]

    @abstractmethod
    def mean(self) -> Array: ...

    @abstractmethod
    def var(self) -> Array: ...

    def table(self, size: int) -> tuple[Array, Value]:
        """``P(y)`` and ``r(y)`` (0 without a kernel) on ``0..size-1``, as ``(size, n)``.

        This default needs an `evaluate` that broadcasts ``y`` of shape ``(size, 1)``.
        """
        log_p, kernel = self.evaluate(np.arange(size)[:, None])
        return np.exp(log_p.value), 0.0 if kernel is None else kernel.value

    def mixture(self) -> Mixture | None:
        """The margin as a mixture on a lattice, if that makes a sum over rows faster."""
        return None

    def extremes(self, at: Array | None = None) -> Extremes:
        """The range of the kernel in each row; ``at`` is as in `Extremes`."""
        raise NotImplementedError

    def kernel_moment(self) -> Array:
        """``E[Y r(Y)]``."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, tilt: Array) -> tuple[Array, Value]:
        """Draw from ``P(y) (1 + tilt r(y))``; return the counts and their kernel values."""

        def tilted(rows: Array, size: int) -> Array:
            p, kernel = self.take(rows).table(size)
            return np.asarray(p * np.maximum(1.0 + tilt[rows] * kernel, 0.0))

        y = quantiles(tilted, rng.random((1, len(tilt))))[0]
        kernel = self.evaluate(y)[1]
        return y, 0.0 if kernel is None else kernel.value


@dataclass(frozen=True)
class IntegratedMargin(Margin):
    """A margin whose every probability is an integral, and so too costly to tabulate in full."""

    @property
    @abstractmethod
    def n_rows(self) -> int: ...

    def log_mean(self) -> LogMean | None:
        """The distribution of the log mean, if the count is negative binomial given that."""
        return None

    def mixture(self) -> Mixture | None:
        log_mean = self.log_mean()
        return None if log_mean is None else log_mean.mixture()

    def _log_pmf(self, counts: Array) -> Array:
        """The log pmf ``(counts, n)``: on shared nodes, or else by one integral for each row."""
        out = np.full((len(counts), self.n_rows), np.nan)
        for rows in slices(self.n_rows, _LATTICE_ROWS):
            if log_mean := self.take(rows).log_mean():
                out[:, rows] = log_mean.log_pmf(counts)
        for log_p, count in zip(out, counts, strict=True):
            if len(missing := np.flatnonzero(np.isnan(log_p))):
                margin = self if len(missing) == self.n_rows else self.take(missing)
                log_p[missing] = margin.evaluate(np.full(len(missing), count))[0].value
        return out

    def table(self, size: int) -> tuple[Array, Value]:
        """Exact up to 32; then a quintic spline of ``log P`` in ``log y``, 12 knots an octave."""
        knots = np.arange(min(size, _EXACT_COUNTS))
        if size > _EXACT_COUNTS:
            n_knots = int(12 * np.log2((size - 1) / _EXACT_COUNTS)) + 2
            knots = np.union1d(knots, np.geomspace(_EXACT_COUNTS, size - 1, n_knots).round())
        log_p = self._log_pmf(knots.astype(np.intp))
        if size > _EXACT_COUNTS:
            # Any nearer floor would be a kink beside a narrow mode, and make the spline ring.
            spline = make_interp_spline(np.log(knots[16:]), np.maximum(log_p[16:], -1e200), k=5)
            beyond = spline(np.log(np.arange(_EXACT_COUNTS, size)))
            log_p = np.vstack([log_p[:_EXACT_COUNTS], beyond])
        return np.exp(log_p), 0.0


@dataclass(frozen=True)
class ConditionalDistribution(PerRow, ABC):
    """The joint distribution of ``m`` targets, for each of ``n`` rows given its past."""

    @abstractmethod
    def log_pmf(self, y: Array) -> Jet:
        """The log-probability, or log-density, of each row's vector; ``y`` is ``(m, n)``."""

    @abstractmethod
    def mean(self) -> Array:
        """``(m, n)``."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Array:
        """One vector per row, ``(m, n)``."""

    def corners(self, at: Array | None = None) -> Corners | None:
        """The constraints that a fit must respect, if any; ``at`` is `Extremes.at` by target."""
        return None


@dataclass(frozen=True)
class ConditionalAmountDistribution(ConditionalDistribution):
    """The conditional distribution of a vector of positive amounts."""

    @abstractmethod
    def cdf(self, y: Array) -> Array:
        """Each target's own cdf at ``y``, ``(m, n)``."""

    @abstractmethod
    def quantiles(self, levels: Array) -> Array:
        """Each target's own quantiles, ``(levels, m, n)``."""


@dataclass(frozen=True)
class ConditionalCountDistribution(ConditionalDistribution):
    """The conditional distribution of a vector of counts."""

    @abstractmethod
    def cov(self) -> Array:
        """``(m, m, n)``."""

    @abstractmethod
    def margin_log_pmf(self, target: int, y: Array) -> Array:
        """The log-probability of one target's counts ``y``, ``(n,)``."""

    @abstractmethod
    def margin_table(self, target: int, size: int) -> Array:
        """One target's pmf on ``0..size-1``, ``(size, n)``."""

    @abstractmethod
    def total_table(self, size: int) -> Array:
        """The pmf of the sum over targets on ``0..size-1``, ``(size, n)``."""

    def rough_total_table(self, size: int) -> Array:
        """`total_table`, which may give up relative accuracy below 1e-16 for speed."""
        return self.total_table(size)

    def mixtures(self, target: int | None) -> list[Mixture] | None:
        """A target, or the total, as a sum of independent mixtures; None if it is no such sum.

        They are meant for a sum or a mean over the rows: a single row's error may be larger.
        """
        return None

    def rough_totals(self) -> Tabulate:
        """Tables of the total for a sum or a mean over the rows, as in `mixtures`."""
        return lambda rows, size: self.take(rows).rough_total_table(size)

    @abstractmethod
    def grid(self, sizes: Sequence[int]) -> Array:
        """The joint pmf, ``(*sizes, n)``; each target's last level means "or more"."""


def diagonal(variances: Sequence[Array]) -> Array:
    """Covariance matrices ``(m, m, n)`` of independent targets."""
    m = len(variances)
    cov = np.zeros((m, m, len(variances[0])))
    cov[range(m), range(m)] = variances
    return cov
