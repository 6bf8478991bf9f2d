"""The Sarmanov coupling: ``P(y) = prod_j P_j(y_j) F`` with ``F`` multilinear in the kernels.

A `Kernel` is a function ``r(y)`` with mean zero under a negative binomial margin. `Sarmanov` joins
margins through their kernels. No probability is negative as long as ``F`` is non-negative at every
corner of the box that the kernels' ranges span: that is the non-negativity constraint, which the
functions at the top evaluate.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations
from typing import TypeAlias

import numpy as np
from scipy import fft

from skcount._likelihood.base import (
    ConditionalCountDistribution,
    Corners,
    Extremes,
    Margin,
    diagonal,
)
from skcount._numerics.jet import Jet, as_one_operation, total
from skcount._numerics.mixture import Mixture
from skcount._numerics.pmf import BLOCK_CELLS, convolve, on_separate_axes, with_tail
from skcount._numerics.special import log_laplace
from skcount._utils.arrays import Array, Value, slices

#: The least value of ``F`` at any corner. Above 0, so that no possible vector scores -inf.
MIN_CORNER_FACTOR = 1e-6
#: The constant for which a Poisson count has ``E[e^-Y] = exp(-C mean)``.
C = 1.0 - np.exp(-1.0)

#: Coefficients by increasing tuple of targets; the empty tuple is the constant.
Terms = Mapping[tuple[int, ...], Value]


def multilinear(terms: Terms, kernels: Sequence[Value]) -> Value:
    """``sum_S terms[S] prod_{j in S} kernels[j]``, for arrays or Jets, by Horner's rule."""
    result = terms.get(())
    for last in sorted({targets[-1] for targets in terms if targets}):
        inner = {targets[:-1]: c for targets, c in terms.items() if targets[-1:] == (last,)}
        part = multilinear(inner, kernels) * kernels[last]
        result = part if result is None else result + part
    return 0.0 if result is None else result


def kernel_ranges(corners: Corners) -> list[Array]:
    """Each target's lowest and highest kernel value, ``(2, n)``."""
    return [
        np.stack(np.broadcast_arrays(np.atleast_1d(low.value), high.value))
        for low, high, _ in corners.extremes
    ]


def corner_factors(
    omega: Mapping[tuple[int, ...], Jet], bounds: Sequence[Array], constant: float = 1.0
) -> Array:
    """``F`` at every corner, ``(2^m, n)``; a corner's bits say which kernels are at their top."""
    terms = {(): constant, **{targets: c.value for targets, c in omega.items()}}
    factors = multilinear(terms, on_separate_axes(bounds))
    n_rows = max(bound.shape[-1] for bound in bounds)
    return np.broadcast_to(factors, (2,) * len(bounds) + (n_rows,)).reshape(-1, n_rows)


def envelope(bounds: Sequence[Array]) -> list[Array]:
    """One box that contains every row's: if ``F`` is non-negative on it, it is so in all rows."""
    return [np.array([[bound[0].min()], [bound[1].max()]]) for bound in bounds]


def non_negative_scale(lowest: Value) -> Value:
    """The largest factor on omega, up to 1, that lifts a row's lowest ``F`` to the floor."""
    return (1.0 - MIN_CORNER_FACTOR) / np.maximum(1.0 - lowest, 1.0 - MIN_CORNER_FACTOR)


@dataclass(frozen=True)
class Sarmanov(ConditionalCountDistribution):
    """Margins joined by ``F = 1 + sum_S omega[S] prod_{j in S} r_j``; independent if no omega."""

    margins: tuple[Margin, ...]
    omega: dict[tuple[int, ...], Jet]

    def corners(self, at: Array | None = None) -> Corners | None:
        if not self.omega:
            return None
        extremes = [m.extremes(None if at is None else at[j]) for j, m in enumerate(self.margins)]
        return Corners(self.omega, extremes)

    def _extremes(self) -> list[Extremes]:
        """The values that the arguments of ``F`` can take in these rows."""
        return [margin.extremes() for margin in self.margins]

    @cached_property
    def _non_negative_omega(self) -> dict[tuple[int, ...], Jet]:
        """Omega, scaled down in the rows where it would break the non-negativity constraint."""
        if not self.omega or any(c.first for c in self.omega.values()):
            return self.omega  # the solver enforces the constraint in every training row
        bounds = kernel_ranges(Corners(self.omega, self._extremes()))
        if corner_factors(self.omega, envelope(bounds)).min() >= MIN_CORNER_FACTOR:
            return self.omega
        lowest = [
            corner_factors(self.omega, [bound[:, rows] for bound in bounds]).min(axis=0)
            for rows in slices(bounds[0].shape[1], BLOCK_CELLS >> len(bounds))
        ]
        scale = non_negative_scale(np.concatenate(lowest))
        return {targets: c * scale for targets, c in self.omega.items()}

    @cached_property
    def _terms(self) -> Terms:
        """``F`` as a polynomial in the margins' own kernels."""
        return {(): 1.0, **{targets: c.value for targets, c in self._non_negative_omega.items()}}

    def _log_factor(self, kernels: Sequence[Jet]) -> Jet:
        omega, m = self._non_negative_omega, len(kernels)

        def log_factor(inputs: Sequence[Jet]) -> Jet:
            excess: Jet = multilinear(dict(zip(omega, inputs[m:], strict=True)), inputs[:m])
            return excess.log1p()

        return as_one_operation(log_factor, [*kernels, *omega.values()])

    def log_pmf(self, y: Array) -> Jet:
        parts = [margin.evaluate(counts) for margin, counts in zip(self.margins, y, strict=True)]
        log_p = total(log_p for log_p, _ in parts)
        if not self.omega:
            return log_p
        joint: Jet = log_p + self._log_factor([k for _, k in parts if k is not None])
        if log_p.value.min() > -np.inf:
            return joint
        # F may be negative at a vector that cannot occur, such as a claim without cover.
        return Jet(
            np.where(log_p.value == -np.inf, -np.inf, joint.value), joint.first, joint.second
        )

    def mean(self) -> Array:
        return np.stack([margin.mean() for margin in self.margins])

    def cov(self) -> Array:
        cov = diagonal([margin.var() for margin in self.margins])
        if self.omega:
            u = [margin.kernel_moment() for margin in self.margins]
            for j, k in combinations(range(len(u)), 2):
                cov[j, k] = cov[k, j] = self._terms.get((j, k), 0.0) * u[j] * u[k]
        return cov

    def margin_log_pmf(self, target: int, y: Array) -> Array:
        return np.asarray(self.margins[target].log_pmf(y).value)

    def margin_table(self, target: int, size: int) -> Array:
        return self.margins[target].table(size)[0]

    def _tables(self, size: int) -> list[tuple[Array, Array]]:
        """Each margin's ``P`` and ``P r``."""
        return [(p, p * kernel) for p, kernel in (margin.table(size) for margin in self.margins)]

    def total_table(self, size: int) -> Array:
        return np.maximum(_sum_over_terms(self._terms, self._tables(size), convolve), 0.0)

    def mixtures(self, target: int | None) -> list[Mixture] | None:
        if target is None and self.omega:
            return None
        mixtures = [
            m.mixture() for m in (self.margins if target is None else [self.margins[target]])
        ]
        return [mixture for mixture in mixtures if mixture] if all(mixtures) else None

    def rough_total_table(self, size: int) -> Array:
        if size <= 32:
            return self.total_table(size)
        tables = self._tables(size)
        largest_total = sum(np.flatnonzero(p.max(axis=1) > 1e-20).max(initial=0) for p, _ in tables)
        length = fft.next_fast_len(max(int(largest_total) + 1, size), real=True)
        spectra = [
            (fft.rfft(p, length, axis=0), fft.rfft(tilted, length, axis=0) if self.omega else p)
            for p, tilted in tables
        ]
        pmf = fft.irfft(_sum_over_terms(self._terms, spectra, np.multiply), length, axis=0)[:size]
        return np.where(pmf > 1e-16, pmf, 0.0)

    def grid(self, sizes: Sequence[int]) -> Array:
        tables = [margin.table(size) for margin, size in zip(self.margins, sizes, strict=True)]
        cells = [with_tail(p) for p, _ in tables]
        product = reduce(np.multiply, on_separate_axes(cells))
        if not self.omega:
            return np.asarray(product)
        bounds = kernel_ranges(Corners(self.omega, [margin.extremes() for margin in self.margins]))
        kernels = []
        for (p, kernel), cell, (low, high) in zip(tables, cells, bounds, strict=True):
            # The tail's mean kernel is a ratio of two rounding errors when the tail is empty.
            tail = -(p * kernel)[:-1].sum(axis=0) / np.maximum(cell[-1], 1e-300)
            kernels.append(np.vstack([kernel[:-1], np.clip(tail, low, high)]))
        return np.asarray(
            product * np.maximum(multilinear(self._terms, on_separate_axes(kernels)), 0)
        )

    def draw(self, rng: np.random.Generator) -> Array:
        n_rows = len(self.margins[0].mean())
        counts: list[Array] = []
        kernels: list[Value] = []
        for j, margin in enumerate(self.margins):
            # Summing out the later targets removes every term with one of their kernels.
            without_kernel = {t: c for t, c in self._terms.items() if not t or t[-1] < j}
            with_kernel = {t[:-1]: c for t, c in self._terms.items() if t[-1:] == (j,)}
            tilt = multilinear(with_kernel, kernels) / multilinear(without_kernel, kernels)
            y, kernel = margin.draw(rng, np.broadcast_to(tilt, n_rows))
            counts.append(y)
            kernels.append(kernel)
        return np.stack(counts)


def _sum_over_terms(
    terms: Terms, tables: Sequence[tuple[Array, Array]], join: Callable[[Array, Array], Array]
) -> Array:
    """The sum over ``terms`` of each coefficient times the ``join`` of the targets' tables.

    A target enters with ``P r`` if the term has its kernel, and otherwise with ``P``.
    """
    (p, tilted), last = tables[-1], len(tables) - 1
    without = {targets: c for targets, c in terms.items() if last not in targets}
    with_kernel = {targets[:-1]: c for targets, c in terms.items() if last in targets}
    parts = [
        join(_sum_over_terms(polynomial, tables[:-1], join), table)
        if last
        else table * polynomial[()]
        for polynomial, table in ((without, p), (with_kernel, tilted))
        if polynomial
    ]
    return np.asarray(sum(parts))


class Kernel(ABC):
    """A kernel for ``NB(1 / dispersion, mean)``, a Poisson mixed over a gamma random effect.

    ``effect_mean`` is that effect's mean: 1 a priori, and the experience factor after a history.
    """

    floor: Jet

    def __init__(self, mean: Jet, dispersion: Jet, effect_mean: Jet) -> None:
        self.mean, self.dispersion, self.effect_mean = mean, dispersion, effect_mean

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


class CountsKernel(Kernel):
    """``r(y) = e^-y - L``, with ``L = E[e^-Y]``."""

    def __init__(self, mean: Jet, dispersion: Jet, effect_mean: Jet) -> None:
        super().__init__(mean, dispersion, effect_mean)
        log_transform = log_laplace(mean, dispersion, C)
        floor = -np.exp(log_transform.value)
        self.floor = log_transform.apply(floor, lambda: floor, lambda: floor)

    def at(self, y: Value) -> Jet:
        return self.floor + Jet(np.exp(-1.0 * y))

    def moment(self) -> Array:
        return np.asarray(self._weighted_mean(C) + self.floor.value * self.mean.value)


class _PosteriorKernel(Kernel):
    """Kernels built on ``E[exp(-s G) | y]`` for the gamma effect ``G``, geometric in ``y``."""

    def _prepare(self, scaled_mean: Jet) -> None:
        """Set up `_transform`; ``scaled_mean`` is the prior mean of ``s G``."""
        self._mean_after_zero = scaled_mean / (self.mean * self.dispersion + 1.0)
        self._log_at_zero = log_laplace(self._mean_after_zero, self.dispersion)

    def _transform(self, y: Value) -> Jet:
        """The posterior Laplace transform ``E[exp(-s G) | y]``."""
        if not np.ndim(y) and y == 0:
            return self._log_at_zero.exp()
        return (self._log_at_zero * (self.dispersion * Jet(1.0 * y) + 1.0)).exp()


class FrailtyKernel(_PosteriorKernel):
    """``r(y) = E[e^-G | y] - E[e^-G]``: the gamma random effects ``G`` are what is coupled."""

    def __init__(self, mean: Jet, dispersion: Jet, effect_mean: Jet) -> None:
        super().__init__(mean, dispersion, effect_mean)
        self._prepare(effect_mean)
        self.floor = -log_laplace(effect_mean, dispersion).exp()

    def at(self, y: Value) -> Jet:
        return self._transform(y) + self.floor

    def moment(self) -> Array:
        odds = self.dispersion.value * self.effect_mean.value
        return np.asarray(self.floor.value * self.mean.value * odds / (1.0 + odds))

    def square_moment(self) -> Array:
        """``E[Y^2 r(Y)]``. Weighting by ``e^-G`` leaves ``G`` gamma, with a smaller mean."""
        mu, d = self.mean.value, self.dispersion.value
        tilted_mean = mu / (1.0 + d * self.effect_mean.value)
        return np.asarray(self.moment() * (1.0 + (1.0 + d) * (mu + tilted_mean)))


class PoissonMixtureKernel(_PosteriorKernel):
    """``r(y) = e^-y - q^(a + y)``: Poisson counts are coupled, then mixed independently."""

    def __init__(self, mean: Jet, dispersion: Jet, effect_mean: Jet) -> None:
        super().__init__(mean, dispersion, effect_mean)
        self._prepare(mean * C)

    def at(self, y: Value) -> Jet:
        return Jet(np.exp(-1.0 * y)) - self._transform(y)

    def extremes(self, at: Array | None = None) -> Extremes:
        if at is None:  # the minimum is at one of the two integers around the turning point
            log_at_zero = self._log_at_zero.value
            log_q = log_at_zero * self.dispersion.value
            decay = np.maximum(-log_q, 1e-17)
            below = np.floor(np.maximum(-(np.log(decay) + log_at_zero) / (1.0 - decay), 0.0))
            rise = -np.exp(log_at_zero + log_q * below) * np.expm1(log_q) - C * np.exp(-below)
            at = below + (rise < 0)
        return Extremes(self.at(at), self.at(0), at)

    def moment(self) -> Array:
        odds = self._mean_after_zero.value * self.dispersion.value
        geometric = np.exp(self._log_at_zero.value) * self._weighted_mean(odds / (1.0 + odds))
        return np.asarray(self._weighted_mean(C) - geometric)


KernelType: TypeAlias = type[Kernel]
KERNELS: dict[str, KernelType] = {
    "counts": CountsKernel,
    "frailty": FrailtyKernel,
    "poisson_mixture": PoissonMixtureKernel,
}
