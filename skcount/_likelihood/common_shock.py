"""A Poisson shock added to every target: ``P(y) = sum_z Pr(Z = z) prod_j P_j(y_j - z)``."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import special

from skcount._arrays import Array
from skcount._likelihood.law import CountLaw
from skcount._likelihood.margins import draw_poisson
from skcount._likelihood.sarmanov import Sarmanov
from skcount._numerics.jet import ONE, Jet
from skcount._numerics.ragged import Scaled, off_zero, ragged_sum
from skcount._numerics.special import log_factorial
from skcount._numerics.tables import convolve, on_own_axes, with_tail


@dataclass(frozen=True)
class CommonShock(CountLaw):
    """``independent + Z`` with ``Z ~ Poisson(rate * exposure)``."""

    independent: Sarmanov
    rate: Jet
    exposure: Array

    @property
    def _shock_mean(self) -> Array:
        return np.asarray(self.rate.value * self.exposure)

    def _shock(self, z: Array) -> Scaled:
        rate, exposure = off_zero(self.rate).value, self.exposure
        log = special.xlogy(z, rate * exposure) - rate * exposure - log_factorial(z)
        unit = self.rate.apply(
            ONE,
            lambda: z / rate - exposure,
            lambda: z / rate * ((z - 1) / rate - 2 * exposure) + exposure * exposure,
        )
        return Scaled(log, unit)

    def _shock_table(self, size: int) -> Array:
        return np.asarray(np.exp(self._shock(np.arange(size)[:, None]).log))

    def log_pmf(self, y: Array) -> Jet:
        def term(row: Array, z: Array) -> tuple[Scaled, None]:
            law = self.take(row)
            return law._shock(z) * Scaled.from_log(law.independent.log_pmf(y[:, row] - z)), None

        return ragged_sum(y.min(axis=0) + 1, term)[0].to_log()

    def mean(self) -> Array:
        return np.asarray(self.independent.mean() + self._shock_mean)

    def cov(self) -> Array:
        return np.asarray(self.independent.cov() + self._shock_mean)

    def margin_log_pmf(self, target: int, y: Array) -> Array:
        alone = Sarmanov((self.independent.margins[target],), {})
        return np.asarray(CommonShock(alone, self.rate, self.exposure).log_pmf(y[None]).value)

    def margin_table(self, target: int, size: int) -> Array:
        return convolve(self._shock_table(size), self.independent.margin_table(target, size))

    def total_table(self, size: int) -> Array:
        own = self.independent.total_table(size)
        shared = np.zeros(own.shape)
        multiples = shared[:: len(self.independent.margins)]
        multiples[:] = self._shock_table(len(multiples))
        return convolve(shared, own)

    def grid(self, sizes: Sequence[int]) -> Array:
        tables = [self.independent.margin_table(j, size) for j, size in enumerate(sizes)]
        out = np.zeros((*sizes, len(self.exposure)))
        # From the largest top level on, a shock puts every target in its tail cell.
        for z, probability in enumerate(with_tail(self._shock_table(max(sizes)))):
            if probability.any():
                shifted = [with_tail(np.pad(p, ((z, 0), (0, 0)))[: len(p)]) for p in tables]
                out += reduce(np.multiply, on_own_axes(shifted), probability)
        return out

    def draw(self, rng: np.random.Generator) -> Array:
        return np.asarray(self.independent.draw(rng) + draw_poisson(rng, self._shock_mean))
