"""The multivariate negative binomial: Poisson counts that share one gamma factor per row."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skcount._arrays import Array
from skcount._likelihood.law import CountLaw, diagonal
from skcount._likelihood.margins import NegativeBinomial, draw_gamma, draw_poisson
from skcount._numerics.jet import Jet, total
from skcount._numerics.special import count_times_log, log_factorial, log_laplace, log_rising
from skcount._numerics.tables import on_own_axes


@dataclass(frozen=True)
class SharedGamma(CountLaw):
    """``P(y) = Gamma(a + N) / (Gamma(a) prod y_j!) (a / (a + M))^a prod (mu_j / (a + M))^y_j``."""

    rates: tuple[Jet, ...]
    dispersion: Jet

    def _log_pmf(self, counts: Sequence[Array], rates: Sequence[Jet]) -> Jet:
        n, d = np.asarray(sum(counts)), self.dispersion
        own = total(
            count_times_log(y, rate) - log_factorial(y)
            for y, rate in zip(counts, rates, strict=True)
        )
        return own + log_rising(n, d) + log_laplace(total(rates), d) * (d * n + 1.0)

    def log_pmf(self, y: Array) -> Jet:
        return self._log_pmf(list(y), self.rates)

    def mean(self) -> Array:
        return np.stack([rate.value for rate in self.rates])

    def cov(self) -> Array:
        mean = self.mean()
        return np.asarray(diagonal(list(mean)) + self.dispersion.value * mean[:, None] * mean)

    def margin_log_pmf(self, target: int, y: Array) -> Array:
        return np.asarray(self._log_pmf([y], [self.rates[target]]).value)

    def margin_table(self, target: int, size: int) -> Array:
        return NegativeBinomial(self.rates[target], self.dispersion).table(size)[0]

    def total_table(self, size: int) -> Array:
        return NegativeBinomial(total(self.rates), self.dispersion).table(size)[0]

    def grid(self, sizes: Sequence[int]) -> Array:
        # First let each last level mean "any count", which is the law without that target.
        below = [(np.arange(size) < size - 1)[:, None] for size in sizes]
        counts = on_own_axes([np.arange(len(keep))[:, None] * keep for keep in below])
        rates = on_own_axes([r.value * keep for r, keep in zip(self.rates, below, strict=True)])
        cells = np.exp(self._log_pmf(counts, [Jet(rate) for rate in rates]).value)
        for axis in range(len(sizes)):
            levels = np.moveaxis(cells, axis, 0)
            levels[-1] -= levels[:-1].sum(axis=0)
        return np.asarray(np.maximum(cells, 0.0))

    def draw(self, rng: np.random.Generator) -> Array:
        mean = self.mean()
        return draw_poisson(rng, mean * draw_gamma(rng, self.dispersion.value, mean.shape[1]))
