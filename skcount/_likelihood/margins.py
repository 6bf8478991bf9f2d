"""The negative binomial margin, with the Poisson as its limit, and zero inflation."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcount._likelihood.base import Extremes, Margin
from skcount._likelihood.sarmanov import Kernel, KernelType
from skcount._numerics.jet import ONE, ZERO, Jet
from skcount._numerics.pmf import ScaledProbability, away_from_zero
from skcount._numerics.special import log_negative_binomial
from skcount._utils.arrays import Array, Value

_UNIT = Jet(ONE)


def draw_gamma(rng: np.random.Generator, dispersion: Value, n_rows: int) -> Array:
    """Gamma random effects with mean 1 and variance ``dispersion``."""
    d = np.maximum(dispersion, 1e-100)
    return np.asarray(rng.gamma(1.0 / d, d, n_rows))


def draw_poisson(rng: np.random.Generator, mean: Array) -> Array:
    if mean.max() > 1e15:
        raise ValueError(
            f"Cannot draw counts with a mean of {mean.max():.3g}. Check the features and "
            "exposures, which may lie far outside the training data."
        )
    return np.asarray(rng.poisson(mean))


@dataclass(frozen=True)
class _DirectlyDrawn(Margin):
    """A margin with a direct sampler, so that large counts need no long tables."""

    @abstractmethod
    def draw_untilted(self, rng: np.random.Generator) -> Array:
        """Draw from ``P(y)`` itself."""

    def draw(self, rng: np.random.Generator, tilt: Array) -> tuple[Array, Value]:
        """By rejection where the counts are large and the tilt is mild; otherwise from tables."""
        max_ratio = np.ones(len(tilt))
        if tilt.any():
            low, high, _ = self.extremes()
            max_ratio += np.maximum(tilt * low.value, tilt * high.value)
        is_direct = (self.var() > 1000) & (max_ratio < 50)
        if not is_direct.any():
            return super().draw(rng, tilt)
        y, rows = np.zeros(len(tilt), dtype=np.int64), np.flatnonzero(~is_direct)
        if len(rows):
            y[rows] = self.take(rows).draw(rng, tilt[rows])[0]
        rows = np.flatnonzero(is_direct)
        while len(rows):
            pending = self.take(rows)
            y[rows] = pending.draw_untilted(rng)
            density_ratio = 1.0 + tilt[rows] * pending._kernel_at(y[rows])
            rows = rows[rng.random(len(rows)) * max_ratio[rows] > density_ratio]
        return y, self._kernel_at(y)

    def _kernel_at(self, y: Array) -> Value:
        kernel = self.evaluate(y)[1]
        return 0.0 if kernel is None else kernel.value


@dataclass(frozen=True)
class NegativeBinomial(_DirectlyDrawn):
    """Mean ``rate`` and variance ``rate + dispersion rate^2``. A rate of 0 is a certain zero."""

    rate: Jet
    dispersion: Jet = ZERO
    kernel_type: KernelType | None = None
    #: The mean of the gamma random effect, which is already included in ``rate``.
    effect_mean: Jet = _UNIT

    @cached_property
    def kernel(self) -> Kernel:
        assert self.kernel_type is not None
        return self.kernel_type(self.rate, self.dispersion, self.effect_mean)

    def evaluate(self, y: Array) -> tuple[Jet, Jet | None]:
        return self.log_pmf(y), self.kernel.at(y) if self.kernel_type else None

    def log_pmf(self, y: Array) -> Jet:
        return log_negative_binomial(y, self.rate, self.dispersion)

    def mean(self) -> Array:
        return np.asarray(self.rate.value)

    def var(self) -> Array:
        return np.asarray(self.rate.value * (1.0 + self.dispersion.value * self.rate.value))

    def extremes(self, at: Array | None = None) -> Extremes:
        extremes = self.kernel.extremes(at)
        if self.rate.value.min() > 0:
            return extremes
        covered = (self.rate.value > 0).astype(float)
        return Extremes(extremes.low * covered, extremes.high * covered, extremes.at)

    def kernel_moment(self) -> Array:
        return self.kernel.moment()

    def draw(self, rng: np.random.Generator, tilt: Array) -> tuple[Array, Value]:
        if tilt.any():
            return super().draw(rng, tilt)
        y = self.draw_untilted(rng)
        return y, self.kernel.at(y).value if self.kernel_type else 0.0

    def draw_untilted(self, rng: np.random.Generator) -> Array:
        rate = self.rate.value
        return draw_poisson(rng, rate * draw_gamma(rng, self.dispersion.value, len(rate)))


@dataclass(frozen=True)
class ZeroInflated(_DirectlyDrawn):
    """``zero [y = 0] + (1 - zero) P(y)``, with the kernel of ``P`` centred again."""

    counts: NegativeBinomial
    zero: Jet

    @cached_property
    def _kernel_shift(self) -> Jet:
        return self.counts.kernel.at(0) * -self.zero

    def evaluate(self, y: Array) -> tuple[Jet, Jet | None]:
        if self.counts.kernel_type is None:
            return self.log_pmf(y), None
        return self.log_pmf(y), self.counts.kernel.at(y) + self._kernel_shift

    def log_pmf(self, y: Array) -> Jet:
        from_counts = ScaledProbability.from_log(self.counts.log_pmf(y) + (-self.zero).log1p())
        zero = away_from_zero(self.zero)
        unit = Jet(ONE, zero.first, zero.second) / zero.value
        extra_zero = ScaledProbability(np.where(y == 0, np.log(zero.value), -np.inf), unit)
        return (from_counts + extra_zero).to_log()

    def mean(self) -> Array:
        return np.asarray((1.0 - self.zero.value) * self.counts.mean())

    def var(self) -> Array:
        zero = self.zero.value
        return np.asarray((1.0 - zero) * (self.counts.var() + zero * self.counts.mean() ** 2))

    def extremes(self, at: Array | None = None) -> Extremes:
        return self.counts.extremes(at).shifted(self._kernel_shift)

    def kernel_moment(self) -> Array:
        unshifted = (1.0 - self.zero.value) * self.counts.kernel_moment()
        return np.asarray(unshifted + self._kernel_shift.value * self.mean())

    def draw_untilted(self, rng: np.random.Generator) -> Array:
        y = self.counts.draw_untilted(rng)
        return np.asarray(y * (rng.random(len(y)) >= self.zero.value))


def count_margin(rate: Jet, dispersion: Jet, zero: Jet, kernel: KernelType | None) -> Margin:
    """The Poisson or negative binomial margin, zero-inflated unless ``zero`` is the constant 0."""
    counts = NegativeBinomial(rate, dispersion, kernel)
    return counts if zero.is_zero else ZeroInflated(counts, zero)
