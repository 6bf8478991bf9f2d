"""A Poisson shock added to every cover held: ``P(y) = sum_z Pr(Z = z) prod_j P_j(y_j - z)``."""

from __future__ import annotations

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


def shock_exposure(exposure: Array) -> Array:
    """The smallest exposure among each row's covers that are held; 0 if none is."""
    return np.asarray(np.where(exposure > 0, exposure, exposure.max(axis=0)).min(axis=0))


@dataclass(frozen=True)
class CommonShock(CountLaw):
    """``independent + held * Z`` with ``Z ~ Poisson(rate * exposure)``."""

    independent: Sarmanov
    rate: Jet
    exposure: Array
    held: Array  #: ``(m, n)``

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
            own = law.independent.log_pmf(y[:, row] - z * law.held)
            return law._shock(z) * Scaled.from_log(own), None

        largest = np.where(self.held, y, y.max(axis=0)).min(axis=0) * self.held.any(axis=0)
        return ragged_sum(largest + 1, term)[0].to_log()

    def mean(self) -> Array:
        return np.asarray(self.independent.mean() + self._shock_mean * self.held)

    def cov(self) -> Array:
        return np.asarray(
            self.independent.cov() + self._shock_mean * self.held[:, None] * self.held
        )

    def _alone(self, target: int) -> CommonShock:
        margin, held = Sarmanov((self.independent.margins[target],), {}), self.held[[target]]
        return CommonShock(margin, self.rate, self.exposure * held[0], held)

    def margin_log_pmf(self, target: int, y: Array) -> Array:
        return np.asarray(self._alone(target).log_pmf(y[None]).value)

    def margin_table(self, target: int, size: int) -> Array:
        shock = self._alone(target)._shock_table(size)
        return convolve(shock, self.independent.margin_table(target, size))

    def total_table(self, size: int) -> Array:
        own, shock = self.independent.total_table(size), self._shock_table(size)
        shared, n_held = np.zeros(own.shape), np.maximum(self.held.sum(axis=0), 1)
        for step in np.unique(n_held):
            shared[::step, n_held == step] = shock[: len(shared[::step]), n_held == step]
        return convolve(shared, own)

    def grid(self, sizes: Sequence[int]) -> Array:
        tables = [self.independent.margin_table(j, size) for j, size in enumerate(sizes)]
        out = np.zeros((*sizes, len(self.exposure)))
        # From the largest top level on, a shock puts every target in its tail cell.
        for z, probability in enumerate(with_tail(self._shock_table(max(sizes)))):
            if probability.any():
                shifted = [
                    with_tail(np.where(held, np.pad(p, ((z, 0), (0, 0)))[: len(p)], p))
                    for p, held in zip(tables, self.held, strict=True)
                ]
                out += reduce(np.multiply, on_own_axes(shifted), probability)
        return out

    def draw(self, rng: np.random.Generator) -> Array:
        own = self.independent.draw(rng)
        return np.asarray(own + draw_poisson(rng, self._shock_mean) * self.held)
