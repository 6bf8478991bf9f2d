"""What a model is given: parameters, and some rows with their past."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from skcount._arrays import Array, expand, offsets
from skcount._inputs.lags import Lags
from skcount._inputs.periods import Periods
from skcount._numerics.jet import Jet
from skcount._numerics.recursion import CarriedSum, Scan, SplitScan

#: Shared parameters by name, then by index in their array. Only the free entries are present.
Parameters = Mapping[str, dict[tuple[int, ...], Jet]]

#: Rates stay within 1e-100 and 1e100, so that their cubes are finite. Derivatives take their
#: fourth power, so in a fit they stay below 1e60.
_ETA_LIMIT, _FITTING_ETA_LIMIT = 230.0, 138.0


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
            # A limited rate keeps its slope, so that the solver cannot take it for an optimum.
            limited = Jet(eta.value).clip(
                -_ETA_LIMIT, _FITTING_ETA_LIMIT if eta.first else _ETA_LIMIT
            )
            rate = exposure * np.exp(limited.value)
            rates.append(eta.apply(rate, rate.view, rate.view))
        return tuple(rates)


@dataclass(frozen=True)
class Past(Covariates):
    """Observed periods, sorted by subject and time, and how far each row may look into them.

    In a fit these are the rows themselves, and each looks at those before it. Only there can
    several entries share a subject and a time: see `periods`.
    """

    y: Array  #: ``(m, periods)``
    time: Array  #: ``(periods,)``
    place: Array  #: ``(periods,)``: how many periods of the same subject come before
    last: Array  #: ``(n,)``: each row's latest earlier period, or -1
    now: Array  #: ``(n,)``: each row's own time
    #: The variables made by `discounted_sums`, for the fitting layer to differentiate through.
    carried: list[CarriedSum] = field(default_factory=list)

    @classmethod
    def of_fit(
        cls, eta: tuple[Jet, ...], exposure: Array, y: Array, time: Array, place: Array
    ) -> Past:
        periods = Periods.of(np.cumsum(place == 0), time)
        first = periods.first[periods.of_row] if periods.is_split else np.arange(len(time))
        return cls(eta, exposure, y, time, place, np.where(place[first] > 0, first - 1, -1), time)

    @cached_property
    def periods(self) -> Periods:
        return Periods.of(np.cumsum(self.place == 0), self.time)

    @property
    def eta_values(self) -> Array:
        return np.array([each.value for each in self.eta])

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
    def _place_under_cover(self) -> Array:
        """`place`, counted from the subject's first period with any cover; negative before."""
        covered = np.asarray(self.exposure.any(axis=0))
        if covered.all():
            return self.place
        first = np.arange(len(covered)) - self.place
        seen = offsets(covered)
        started = offsets(seen[1:] > seen[first])
        return np.asarray(started[1:] - started[first] - 1)

    @cached_property
    def _period_age(self) -> Array:
        first = np.arange(len(self.time)) - np.maximum(self._place_under_cover, 0)
        return np.asarray(self.time - self.time[first], float)

    @cached_property
    def wait(self) -> Array:
        """Periods from each row's latest earlier one to itself."""
        return np.asarray((self.now - self.at_last(self.time)) * (self.last >= 0), float)

    @cached_property
    def age(self) -> Array:
        """Periods from the subject's first one with any cover to each row."""
        started = self.at_last(self._place_under_cover >= 0)
        return np.asarray(self.at_last(self._period_age) + self.wait * started)

    def discounted_sums(self, terms: list[Jet], discount: Jet, bases: list[Jet]) -> list[Jet]:
        """``base + sum_{s < now} discount^(now - s) term_s`` over each row's past, by term."""
        scan, sums = Scan(self._period_age, self.place, float(discount.value)), []
        for term, base in zip(terms, bases, strict=True):
            if term.first or discount.first:
                strict = SplitScan(scan, self.periods) if self.periods.is_split else scan
                self.carried.append(CarriedSum(len(self.carried), strict, term, discount, base))
                sums.append(self.carried[-1].variable)
            else:
                fade = np.exp(self.wait * np.log(discount.value))
                sums.append(base + fade * self.at_last(term.value + scan.forward(term.value)))
        return sums


@dataclass(frozen=True)
class Rows(Covariates):
    """The rows to describe. A model with a short memory gets ``lags``; a long one, ``past``."""

    lags: Lags | None = None
    past: Past | None = None
