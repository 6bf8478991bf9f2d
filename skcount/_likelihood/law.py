"""What a model hands to the other layers: the law of each row's vector of counts."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.interpolate import make_interp_spline

from skcount._arrays import Array, Selection, Value, select, slices
from skcount._numerics.jet import Jet
from skcount._numerics.log_mean import LogMean
from skcount._numerics.mixture import Mixture
from skcount._numerics.tables import Tabulate, quantiles

_EXACT_COUNTS, _LATTICE_ROWS = 33, 1024


def _take(item: Any, rows: Selection) -> Any:
    if isinstance(item, Jet):
        return item[rows]
    if isinstance(item, PerRow):
        return item.take(rows)
    if isinstance(item, np.ndarray) and item.ndim:
        return select(item, rows)
    if isinstance(item, tuple):
        return tuple(_take(part, rows) for part in item)
    if isinstance(item, dict):
        return {key: _take(part, rows) for key, part in item.items()}
    return item


@dataclass(frozen=True)
class PerRow:
    """A record whose arrays and Jets all run over the same rows on their last axis."""

    def take(self, rows: Selection) -> Self:
        """The same record for some of the rows, which may repeat."""
        return replace(self, **{f.name: _take(getattr(self, f.name), rows) for f in fields(self)})


class Extremes(NamedTuple):
    """A kernel's lowest and highest value in each row."""

    low: Jet
    high: Jet
    #: The count at which the lowest is reached, for a kernel where that moves with the parameters.
    #: Asking for the extremes ``at`` a fixed count gives a smooth function of the parameters.
    at: Value = 0.0

    def shifted(self, by: Jet) -> "Extremes":
        return Extremes(self.low + by, self.high + by, self.at)


class Corners(NamedTuple):
    """What the Sarmanov validity rule needs to know of some rows."""

    #: The coefficient of each product of kernels, by tuple of targets.
    omega: Mapping[tuple[int, ...], Jet]
    extremes: Sequence[Extremes]


@dataclass(frozen=True)
class Margin(PerRow, ABC):
    """One target's pmf ``P(y)`` and, under a Sarmanov coupling, its kernel ``r(y)``."""

    @abstractmethod
    def evaluate(self, y: Array) -> tuple[Jet, Jet | None]:
        """``log P(y)`` and ``r(y)``, for integers ``y`` of shape ``(n,)``."""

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
    """A margin whose every probability is an integral, and so too dear to tabulate in full."""

    @property
    @abstractmethod
    def n_rows(self) -> int: ...

    def log_mean(self) -> LogMean | None:
        """The law of the log mean, if the count is negative binomial given that."""
        return None

    def mixture(self) -> Mixture | None:
        log_mean = self.log_mean()
        return None if log_mean is None else log_mean.mixture()

    def _log_pmf(self, counts: Array) -> Array:
        """``(counts, n)``: on nodes that the rows share, or else by an integral for each."""
        out = np.full((len(counts), self.n_rows), np.nan)
        for rows in slices(self.n_rows, _LATTICE_ROWS):
            if log_mean := self.take(rows).log_mean():
                out[:, rows] = log_mean.log_pmf(counts)
        for own, count in zip(out, counts, strict=True):
            if len(left := np.flatnonzero(np.isnan(own))):
                margin = self if len(left) == self.n_rows else self.take(left)
                own[left] = margin.evaluate(np.full(len(left), count))[0].value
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
class Law(PerRow, ABC):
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
class CountLaw(Law):
    """The law of a vector of counts."""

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

        They are for a sum or a mean over the rows, in which a single row's error may be larger.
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
