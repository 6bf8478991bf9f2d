"""Sarmanov kernels: functions ``r(y)`` with mean zero under a negative binomial margin."""

from abc import ABC, abstractmethod
from typing import TypeAlias

import numpy as np

from skcount._arrays import Array, Value
from skcount._likelihood.law import Extremes
from skcount._numerics.jet import Jet
from skcount._numerics.special import log_laplace

C = 1.0 - np.exp(-1.0)


class Kernel(ABC):
    """A kernel for ``NB(1 / dispersion, mean)``, a Poisson mixed over a gamma factor.

    ``factor`` is that factor's mean: 1 a priori, and the experience factor after a history.
    """

    floor: Jet

    def __init__(self, mean: Jet, dispersion: Jet, factor: Jet) -> None:
        self.mean, self.dispersion, self.factor = mean, dispersion, factor

    @abstractmethod
    def at(self, y: Value) -> Jet:
        """``r(y)``."""

    def extremes(self, at: Array | None = None) -> Extremes:
        """By default ``r`` falls from ``r(0)`` to the limit ``floor``."""
        return Extremes(self.floor, self.at(0))

    @abstractmethod
    def moment(self) -> Array:
        """``E[Y r(Y)]``."""

    def _weighted_mean(self, gap: Value) -> Value:
        """``E[Y z^Y]`` at ``z = 1 - gap``."""
        mu, d = self.mean.value, self.dispersion.value
        generating = np.exp(log_laplace(Jet(gap * mu), Jet(d)).value)
        return (1.0 - gap) * mu * generating / (1.0 + gap * d * mu)


class Counts(Kernel):
    """``r(y) = e^-y - L``, with ``L = E[e^-Y]``."""

    def __init__(self, mean: Jet, dispersion: Jet, factor: Jet) -> None:
        super().__init__(mean, dispersion, factor)
        self.floor = -log_laplace(mean, dispersion, C).exp()

    def at(self, y: Value) -> Jet:
        return self.floor + Jet(np.exp(-1.0 * y))

    def moment(self) -> Array:
        return np.asarray(self._weighted_mean(C) + self.floor.value * self.mean.value)


class _Posterior(Kernel):
    """Kernels built on ``E[exp(-s factor) | y]``, which is geometric in ``y``."""

    def _prepare(self, scaled_mean: Jet) -> None:
        """``scaled_mean`` is the prior mean of ``s factor``."""
        self._after_zero = scaled_mean / (self.mean * self.dispersion + 1.0)
        self._log_at_zero = log_laplace(self._after_zero, self.dispersion)

    def _transform(self, y: Value) -> Jet:
        if not np.ndim(y) and y == 0:
            return self._log_at_zero.exp()
        return (self._log_at_zero * (self.dispersion * Jet(1.0 * y) + 1.0)).exp()


class Frailty(_Posterior):
    """``r(y) = E[e^-factor | y] - E[e^-factor]``: the gamma factors are what is coupled."""

    def __init__(self, mean: Jet, dispersion: Jet, factor: Jet) -> None:
        super().__init__(mean, dispersion, factor)
        self._prepare(factor)
        self.floor = -log_laplace(factor, dispersion).exp()

    def at(self, y: Value) -> Jet:
        return self._transform(y) + self.floor

    def moment(self) -> Array:
        odds = self.dispersion.value * self.factor.value
        return np.asarray(self.floor.value * self.mean.value * odds / (1.0 + odds))

    def square_moment(self) -> Array:
        """``E[Y^2 r(Y)]``. Weighting by ``e^-factor`` leaves a gamma law with a smaller mean."""
        mu, d = self.mean.value, self.dispersion.value
        smaller = mu / (1.0 + d * self.factor.value)
        return np.asarray(self.moment() * (1.0 + (1.0 + d) * (mu + smaller)))


class PoissonMixture(_Posterior):
    """``r(y) = e^-y - q^(a + y)``: Poisson counts are coupled, then mixed independently."""

    def __init__(self, mean: Jet, dispersion: Jet, factor: Jet) -> None:
        super().__init__(mean, dispersion, factor)
        self._prepare(mean * C)

    def at(self, y: Value) -> Jet:
        return Jet(np.exp(-1.0 * y)) - self._transform(y)

    def extremes(self, at: Array | None = None) -> Extremes:
        if at is None:  # the minimum is at one of the two integers around the turning point
            log_at_zero = self._log_at_zero.value
            slope = log_at_zero * self.dispersion.value
            decay = np.maximum(-slope, 1e-17)
            below = np.floor(np.maximum(-(np.log(decay) + log_at_zero) / (1.0 - decay), 0.0))
            rise = -np.exp(log_at_zero + slope * below) * np.expm1(slope) - C * np.exp(-below)
            at = below + (rise < 0)
        return Extremes(self.at(at), self.at(0), at)

    def moment(self) -> Array:
        odds = self._after_zero.value * self.dispersion.value
        geometric = np.exp(self._log_at_zero.value) * self._weighted_mean(odds / (1.0 + odds))
        return np.asarray(self._weighted_mean(C) - geometric)


KernelType: TypeAlias = type[Kernel]
KERNELS: dict[str, KernelType] = {
    "counts": Counts,
    "frailty": Frailty,
    "poisson_mixture": PoissonMixture,
}
