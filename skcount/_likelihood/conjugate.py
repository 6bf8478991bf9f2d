"""Counts with conjugate random effects, whose distributions have closed forms.

`filtered_margin` updates a gamma random effect by each subject's history, and `PosteriorSarmanov`
does so for effects that are joined by a Sarmanov density. An effect's state ``(A, B)`` is kept
multiplied by the dispersion ``1 / shape``, so that an infinite shape, under which experience counts
for nothing, is an ordinary value.

`SharedGamma` is the multivariate negative binomial: Poisson counts that share one gamma effect per
row.

`BetaNegativeBinomial` is the negative binomial whose probability is beta distributed. Near the
Poisson-gamma limit its parameters reach 1e15, where differences of log-gammas have no digits left.
So Stirling's leading terms are cancelled analytically, and only the remainders are subtracted.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import special

from skcount._likelihood.base import (
    ConditionalCountDistribution,
    Corners,
    Extremes,
    Margin,
    Rows,
    diagonal,
)
from skcount._likelihood.margins import NegativeBinomial, draw_gamma, draw_poisson
from skcount._likelihood.sarmanov import FrailtyKernel, KernelType, Sarmanov, Terms, multilinear
from skcount._numerics.jet import ONE, Jet, total
from skcount._numerics.pmf import on_separate_axes
from skcount._numerics.special import count_times_log, log_factorial, log_laplace, log_rising
from skcount._utils.arrays import Array, Value

NO_DISCOUNT = Jet(ONE)

#: Stirling's series and its derivatives in ``x``, as polynomials in ``1 / x``.
_STIRLING_SERIES = np.polynomial.Polynomial(
    [0, 1 / 12, 0, -1 / 360, 0, 1 / 1260, 0, -1 / 1680, 0, 1 / 1188]
)
_STIRLING_FIRST_DERIVATIVE = -_STIRLING_SERIES.deriv() * np.polynomial.Polynomial([0, 0, 1])
_STIRLING_SECOND_DERIVATIVE = -_STIRLING_FIRST_DERIVATIVE.deriv() * np.polynomial.Polynomial(
    [0, 0, 1]
)


def filtered_margin(
    rows: Rows,
    target: int,
    dispersion: Jet,
    kernel: KernelType | None = None,
    discount: Jet = NO_DISCOUNT,
    borrowing: Mapping[int, Jet] | None = None,
    mean_reversion: bool = False,
) -> NegativeBinomial:
    """``NB(A, rate A / B)``, where ``A`` gathers the past counts and ``B`` the past rates.

    Each period discounts the state and then adds its own count and rate, and those of the other
    targets ``k`` with the weight ``discount * borrowing[k]``.
    """
    past = rows.past
    assert past is not None
    weights = {k: dispersion * discount * weight for k, weight in (borrowing or {}).items()}
    weights[target] = dispersion
    claims = total(weight * past.y[k].astype(float) for k, weight in weights.items())
    expected = total(weight * past.rates[k] for k, weight in weights.items())
    prior = NO_DISCOUNT
    if not mean_reversion and discount is not NO_DISCOUNT:
        prior = (discount.log() * (past.age + 1.0)).exp()
    # Long claim-free runs take the state to 0. Derivatives divide by its fourth power.
    floor = 1e-60 if expected.first else 1e-250
    a, b = (z.clip(floor) for z in past.discounted_sums([claims, expected], discount, [prior] * 2))
    effect_mean = a / b
    return NegativeBinomial(rows.rates[target] * effect_mean, dispersion / a, kernel, effect_mean)


@dataclass(frozen=True)
class PosteriorSarmanov(Sarmanov):
    """The exact predictive distribution for gamma effects drawn once from a Sarmanov density.

    It is the ratio of two history likelihoods, ``prod_j P_j(y_j) F(c + r(y)) / F(c)``, where ``c``
    holds the kernels of the history so far and ``r`` those of the updated margins.
    """

    margins: tuple[NegativeBinomial, ...]
    #: The prior dispersion of each target.
    dispersions: tuple[Jet, ...]

    @cached_property
    def _prior_floor(self) -> list[Jet]:
        return [-log_laplace(NO_DISCOUNT, d).exp() for d in self.dispersions]

    @cached_property
    def _history_kernels(self) -> list[Jet]:
        pairs = zip(self._prior_floor, self.margins, strict=True)
        return [floor - margin.kernel.floor for floor, margin in pairs]

    def corners(self, at: Array | None = None) -> Corners:
        """The density of the random effects must be non-negative, whatever the rows."""
        return Corners(self.omega, [Extremes(floor, floor + 1.0) for floor in self._prior_floor])

    def _extremes(self) -> list[Extremes]:
        pairs = zip(super()._extremes(), self._history_kernels, strict=True)
        return [extremes.shifted(history_kernel) for extremes, history_kernel in pairs]

    def _log_factor(self, kernels: Sequence[Jet]) -> Jet:
        shifted = [kernel + c for kernel, c in zip(kernels, self._history_kernels, strict=True)]
        return super()._log_factor(shifted) - super()._log_factor(self._history_kernels)

    @cached_property
    def _terms(self) -> Terms:
        terms: dict[tuple[int, ...], Value] = {(): 1.0}
        for targets, omega in self._non_negative_omega.items():
            for size in range(len(targets) + 1):
                for kept in combinations(targets, size):
                    rest = tuple(j for j in targets if j not in kept)
                    share = multilinear(
                        {rest: omega.value}, [c.value for c in self._history_kernels]
                    )
                    terms[kept] = terms.get(kept, 0.0) + share
        return {targets: c / terms[()] for targets, c in terms.items()}

    def _mean_shifts(self) -> Array:
        """What the other targets' histories add to each mean."""
        return np.stack([self._terms[j,] * m.kernel_moment() for j, m in enumerate(self.margins)])

    def mean(self) -> Array:
        return np.asarray(super().mean() + self._mean_shifts())

    def cov(self) -> Array:
        shifts = self._mean_shifts()
        cov = super().cov() - shifts[:, None] * shifts
        for j, margin in enumerate(self.margins):
            assert isinstance(margin.kernel, FrailtyKernel)
            cov[j, j] += self._terms[j,] * margin.kernel.square_moment()
            cov[j, j] -= 2.0 * margin.mean() * shifts[j]
        return np.asarray(cov)

    def margin_log_pmf(self, target: int, y: Array) -> Array:
        tilt = self._terms[target,] * self.margins[target].kernel.at(y).value
        return np.asarray(super().margin_log_pmf(target, y) + np.log1p(tilt))

    def margin_table(self, target: int, size: int) -> Array:
        p, kernel = self.margins[target].table(size)
        return np.asarray(p * (1.0 + self._terms[target,] * kernel))


@dataclass(frozen=True)
class SharedGamma(ConditionalCountDistribution):
    """``P(y) = Gamma(a + N) / (Gamma(a) prod y_j!) (a / (a + M))^a prod (mu_j / (a + M))^y_j``."""

    rates: tuple[Jet, ...]
    dispersion: Jet

    def _log_pmf(self, counts: Sequence[Array], rates: Sequence[Jet]) -> Jet:
        n, d = np.asarray(sum(counts)), self.dispersion
        poisson_part = total(
            count_times_log(y, rate) - log_factorial(y)
            for y, rate in zip(counts, rates, strict=True)
        )
        return poisson_part + log_rising(n, d) + log_laplace(total(rates), d) * (d * n + 1.0)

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
        # First let each last level mean "any count", which marginalises that target out.
        below = [(np.arange(size) < size - 1)[:, None] for size in sizes]
        counts = on_separate_axes([np.arange(len(keep))[:, None] * keep for keep in below])
        rates = on_separate_axes(
            [r.value * keep for r, keep in zip(self.rates, below, strict=True)]
        )
        cells = np.exp(self._log_pmf(counts, [Jet(rate) for rate in rates]).value)
        for axis in range(len(sizes)):
            levels = np.moveaxis(cells, axis, 0)
            levels[-1] -= levels[:-1].sum(axis=0)
        return np.asarray(np.maximum(cells, 0.0))

    def draw(self, rng: np.random.Generator) -> Array:
        mean = self.mean()
        return draw_poisson(rng, mean * draw_gamma(rng, self.dispersion.value, mean.shape[1]))


@dataclass(frozen=True)
class BetaNegativeBinomial(Margin):
    """``Gamma(y + size) / (Gamma(size) y!) * B(a + size, b + y) / B(a, b)``."""

    size: Jet
    a: Jet
    b: Jet

    def evaluate(self, y: Array) -> tuple[Jet, None]:
        size, a, b = self.size.clip(1e-100), self.a, self.b
        log_p = _log_rising(size, y) + _log_rising(b, y) - _log_rising(a + size + b, y)
        log_p += _log_zero_probability(size, a, b) - log_factorial(y)
        return log_p + np.where((self.size.value == 0) & (y > 0), -np.inf, 0.0), None

    def mean(self) -> Array:
        return np.asarray(self.size.value * self.b.value / (self.a.value - 1.0))

    def var(self) -> Array:
        size, a, b = self.size.value, self.a.value, self.b.value
        numerator = self.mean() * (size + a - 1.0) * (a + b - 1.0) / (a - 1.0)
        return np.where(numerator > 0, numerator / np.maximum(a - 2.0, 0.0), 0.0)

    def draw(self, rng: np.random.Generator, tilt: Array) -> tuple[Array, Value]:
        size, a, b = (rng.gamma(part.value, size=len(tilt)) for part in (self.size, self.a, self.b))
        return draw_poisson(rng, size * b / a), 0.0


def _log_zero_probability(size: Jet, a: Jet, b: Jet) -> Jet:
    """``log(Gamma(a + size) Gamma(a + b) / (Gamma(a + size + b) Gamma(a)))``."""
    with_size, with_b, with_both = a + size, a + b, a + size + b
    leading = (a - 0.5) * (size / with_both * (b / a)).log1p()
    leading -= size * (b / with_size).log1p() + b * (size / with_b).log1p()
    return (
        leading
        + _stirling_remainder_jet(with_size)
        + _stirling_remainder_jet(with_b)
        - _stirling_remainder_jet(with_both)
        - _stirling_remainder_jet(a)
    )


def _log_rising(x: Jet, y: Array) -> Jet:
    """``log(Gamma(x + y) / Gamma(x))``."""
    start, end = x.value, x.value + y
    reciprocal_gap, log_ratio = y / start / end, np.log1p(y / start)

    def remainder(order: int) -> Array:
        return np.asarray(_stirling_remainder(end, order) - _stirling_remainder(start, order))

    return x.apply(
        (start - 0.5) * log_ratio + y * (np.log(end) - 1.0) + remainder(0),
        lambda: log_ratio + 0.5 * reciprocal_gap + remainder(1),
        lambda: -reciprocal_gap * (1.0 + 0.5 / start + 0.5 / end) + remainder(2),
    )


def _stirling_remainder_jet(x: Jet) -> Jet:
    return x.apply(
        _stirling_remainder(x.value, 0),
        lambda: _stirling_remainder(x.value, 1),
        lambda: _stirling_remainder(x.value, 2),
    )


def _stirling_remainder(x: Array, order: int) -> Array:
    """``log Gamma(x)`` minus Stirling's formula, or the derivative of that of this ``order``."""
    series = (_STIRLING_SERIES, _STIRLING_FIRST_DERIVATIVE, _STIRLING_SECOND_DERIVATIVE)[order]
    out = series(1.0 / np.maximum(x, 15.0))
    small = x[x < 15.0]
    if order == 0:
        exact = (
            special.gammaln(small) - (small - 0.5) * np.log(small) + small - np.log(2 * np.pi) / 2
        )
    elif order == 1:
        exact = special.digamma(small) - np.log(small) + 0.5 / small
    else:
        exact = special.zeta(2, small) - (1.0 + 0.5 / small) / small
    out[x < 15.0] = exact
    return np.asarray(out)
