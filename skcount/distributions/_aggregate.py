"""The exact distribution of a count summed over many independent rows.

The amount of one target's claims over a portfolio, where each claim's cost is gamma.

The sum of a few variables with known laws and covariances, under a Gaussian copula.

Period risk: a factor with mean 1 that moves a whole portfolio at once.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import fft, optimize, signal, special, stats

from skcount._likelihood.base import ConditionalCountDistribution
from skcount._numerics.pmf import Tabulate, exhausted, growing_tables
from skcount._numerics.quadrature import sobol_uniforms
from skcount._numerics.special import log_normal_density
from skcount._utils.arrays import Array, Selection, slices
from skcount.distributions._source import ChunkedRows

#: About how many numbers a mixture holds for each row, which bounds the rows of a chunk.
MIXTURE_CELLS = 256
_MANY_ROWS = 32


class Atoms(NamedTuple):
    """A discrete distribution: increasing values, and their probabilities."""

    values: Array
    probabilities: Array

    def mean(self) -> float:
        return float(self.values @ self.probabilities)

    def var(self) -> float:
        return float((self.values - self.mean()) ** 2 @ self.probabilities)

    def ppf(self, q: Array | float) -> Array:
        return np.asarray(self.values[np.searchsorted(np.cumsum(self.probabilities)[:-1], q)])


def convolved(parts: Iterable[tuple[int, Array]]) -> Atoms:
    """The sum of independent counts, each given by its first count and its pmf from there."""
    start, pmf = 0, np.ones(1)
    for shift, part in parts:
        offset, pmf = _trimmed(signal.convolve(pmf, part))
        start += shift + offset
    return Atoms(start + np.arange(len(pmf)), pmf / pmf.sum())


def rough_tables(distribution: ConditionalCountDistribution, target: int | None) -> Tabulate:
    """Of one target or the total, for a sum or a mean over the rows."""
    if target is None:
        return distribution.rough_totals()
    return lambda rows, size: distribution.take(rows).margin_table(target, size)


def sums_by_group(
    source: ChunkedRows[ConditionalCountDistribution], target: int | None, group: Array
) -> dict[int, Atoms]:
    """For each ``group`` of rows, the sum of one target's counts, or of the totals."""
    parts: dict[int, list[tuple[int, Array]]] = {}

    def work(distribution: ConditionalCountDistribution, chunk: Selection) -> Array:
        own = group[chunk]
        pending = np.ones(len(own), dtype=bool)
        for number in np.unique(own).tolist():
            if found := _by_generating_function(
                distribution, target, np.flatnonzero(own == number)
            ):
                parts.setdefault(number, []).extend(found)
                pending[own == number] = False
        tables = rough_tables(distribution, target) if pending.any() else None
        for rows, pmf in growing_tables(tables, pending) if tables else ():
            done = exhausted(pmf, 1e-10)
            pending[rows] = ~done
            for number in np.unique(own[rows[done]]).tolist():
                columns = pmf[:, done & (own[rows] == number)]
                parts.setdefault(number, []).append(_sum_of_columns(columns))
        return pending

    source.gather(work, MIXTURE_CELLS, serial=True)
    return {number: convolved(own) for number, own in parts.items()}


def _by_generating_function(
    distribution: ConditionalCountDistribution, target: int | None, rows: Array
) -> list[tuple[int, Array]] | None:
    """The parts of the sum of many ``rows``, if they are mixtures."""
    if len(rows) < _MANY_ROWS or (mixtures := distribution.take(rows).mixtures(target)) is None:
        return None
    sums = [mixture.sum_of_rows() for mixture in mixtures]
    found = [_trimmed(pmf) for pmf in sums if pmf is not None]
    return found if len(found) == len(sums) else None


def _trimmed(pmf: Array) -> tuple[int, Array]:
    """Drop the ends that hold only the rounding noise of a Fourier transform."""
    heights = pmf.reshape(len(pmf), -1).max(axis=1)
    used = np.flatnonzero(heights > 1e-15 * heights.max())
    return int(used[0]), np.maximum(pmf[used[0] : used[-1] + 1], 0.0)


def _sum_of_columns(pmf: Array) -> tuple[int, Array]:
    """Convolve the columns in pairs until one is left; return its first count, and its pmf."""
    start, pmf = _trimmed(pmf)
    start *= pmf.shape[1]
    while pmf.shape[1] > 1:
        if pmf.shape[1] % 2:
            pmf = np.column_stack([pmf, np.arange(len(pmf)) == 0])
        offset, pmf = _trimmed(signal.fftconvolve(pmf[:, ::2], pmf[:, 1::2], axes=0))
        start += offset * pmf.shape[1]
    return start, pmf[:, 0]


_MOST_CLASSES, _TAIL = 64, 1e-10


def cost_classes(cost: Array, variance: Array) -> Array:
    """Number the rows whose claims cost the same or, if there are many costs, about the same."""
    distinct, number = np.unique(cost + 1j * variance, return_inverse=True)
    if len(distinct) <= _MOST_CLASSES:
        return number
    logs = np.log(np.where(cost > 0, cost, cost.max()))
    n_spreads = 4 if np.ptp(logs) > 0.5 else 16
    spread = np.log1p(np.sqrt(variance) / np.exp(logs))
    if np.ptp(spread) < 1e-9:
        n_spreads = 1
    classes = _bins(logs, _MOST_CLASSES // n_spreads) * n_spreads + _bins(spread, n_spreads)
    return np.where(cost > 0, classes, _MOST_CLASSES)


def _bins(values: Array, n_bins: int) -> Array:
    place = (values - values.min()) / (np.ptp(values) or 1.0)
    return np.asarray(np.minimum(place * n_bins, n_bins - 1).astype(np.intp))


@dataclass(frozen=True)
class Claims:
    """A number of claims, whose costs are independent with this mean and variance."""

    counts: Atoms
    cost: float
    variance: float

    def mean(self) -> float:
        return self.counts.mean() * self.cost

    def var(self) -> float:
        return self.counts.var() * self.cost**2 + self.counts.mean() * self.variance

    def largest(self) -> float:
        """An amount that is hardly ever exceeded."""
        most, scale = max(int(self.counts.ppf(1 - _TAIL)), 1), self.variance / self.cost
        if not scale:
            return most * self.cost
        return float(stats.gamma.isf(_TAIL, most * self.cost / scale, scale=scale))

    def transform(self, t: Array) -> Array:
        """``E[exp(-i t amount)]``: a polynomial in one claim's, summed by a matrix product."""
        scale, (counts, pmf) = self.variance / self.cost, self.counts
        log = -1j * t * self.cost
        if scale:
            u = t * scale
            log = -self.cost / scale * (0.5 * np.log1p(u * u) + 1j * np.arctan(u))
        width = math.isqrt(len(pmf)) + 1
        rows = np.pad(pmf, (0, -len(pmf) % width)).reshape(-1, width)
        within = rows @ np.exp(np.arange(width)[:, None] * log)
        return np.asarray((within * np.exp(counts[::width, None] * log)).sum(axis=0))


def amount(classes: Sequence[Claims]) -> Atoms:
    """The total of independent classes, by inverting its characteristic function on a grid."""
    classes = [own for own in classes if own.mean() > 0]
    if not classes:
        return Atoms(np.zeros(1), np.ones(1))
    if len(classes) == 1 and not classes[0].variance:
        return Atoms(classes[0].counts.values * classes[0].cost, classes[0].counts.probabilities)
    grid = _grid(classes)
    none = math.prod(c.counts.probabilities[0] * (c.counts.values[0] == 0) for c in classes)
    pmf = fft.irfft(_spectrum(classes, grid, none), len(grid)).clip(min=0.0)
    values = np.append(0.0, np.maximum(grid, (grid[1] - grid[0]) / 4))
    values, place = np.unique(values, return_inverse=True)
    pmf = np.bincount(place, np.append(none, pmf * (1.0 - none) / pmf.sum()))
    return Atoms(values[pmf > 1e-15], pmf[pmf > 1e-15])


def _grid(classes: Sequence[Claims]) -> Array:
    mean, deviation = sum(c.mean() for c in classes), math.sqrt(sum(c.var() for c in classes))
    low = max(mean - 10 * deviation, 0.0)
    high = mean + 10 * deviation + max(c.largest() - c.mean() for c in classes)
    size = 2 ** int(np.clip(np.log2(1000 * (high - low) / deviation) + 1, 13, 18))
    return np.asarray(low + (high - low) / size * (np.arange(size) - 16))


def _spectrum(classes: Sequence[Claims], grid: Array, none: float) -> Array:
    """Without the probability of no claim; blurred by 1.5 steps, which keeps it from ringing."""
    step, out = (grid[-1] - grid[0]) / (len(grid) - 1), np.zeros(len(grid) // 2 + 1, dtype=complex)
    for part in slices(len(out), 512):
        t = 2 * np.pi * np.arange(part.start, part.stop) / (len(grid) * step)
        transform = math.prod((own.transform(t) for own in classes), start=np.ones(len(t)))
        out[part] = (transform - none) * np.exp(1j * t * grid[0] - 0.5 * (1.5 * step * t) ** 2)
        if np.abs(out[part]).max() < 1e-12 * (1.0 - none):
            break
    return out


_POINTS, _TERMS = 1 << 18, 100


def coupled_sum(margins: Sequence[Atoms], cov: Array) -> Atoms:
    """On fixed Sobol points. The copula's correlations are those that give ``cov``."""
    varying = [j for j, margin in enumerate(margins) if margin.values.any()]
    if len(varying) < 2:
        return margins[varying[0] if varying else 0]
    margins = [margins[j] for j in varying]
    values, vectors = np.linalg.eigh(_correlations(margins, cov[np.ix_(varying, varying)]))
    root = (vectors * np.sqrt(values.clip(min=0.0)))[:, ::-1]
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    levels = special.ndtr(root @ special.ndtri(sobol_uniforms(len(margins), _POINTS)))
    sums = np.sort(sum(margin.ppf(own) for margin, own in zip(margins, levels, strict=True)))
    first = np.flatnonzero(np.append(True, np.diff(sums) > 1e-13 * sums[1:]))
    return Atoms(sums[first], np.diff(first, append=_POINTS) / _POINTS)


def _correlations(margins: Sequence[Atoms], cov: Array) -> Array:
    """By Mehler's formula, a covariance is a power series in the copula's correlation."""
    series, out = [*map(_hermite_series, margins)], np.eye(len(margins))
    for j, k in combinations(range(len(margins)), 2):
        excess = np.polynomial.Polynomial(np.append(-cov[j, k], series[j] * series[k]))
        end = np.sign(cov[j, k])
        is_reached = excess(end) * end > 0
        out[j, k] = out[k, j] = optimize.brentq(excess, 0.0, end) if is_reached else end
    return out


def _hermite_series(margin: Atoms) -> Array:
    """Its quantile function of a standard normal, in orthonormal Hermite polynomials 1, 2, ..."""
    z = special.ndtri(np.cumsum(margin.probabilities)[:-1].clip(1e-16, 1 - 1e-16))
    weights = np.diff(margin.values) * np.exp(log_normal_density(z))
    before, polynomial, out = np.zeros(len(z)), np.ones(len(z)), np.empty(_TERMS)
    for k in range(_TERMS):
        out[k] = weights @ polynomial / np.sqrt(k + 1)
        before, polynomial = polynomial, (z * polynomial - np.sqrt(k) * before) / np.sqrt(k + 1)
    return out


#: The scale of the half-normal prior on the standard deviation of a period's log shock.
_PRIOR_SCALE = 0.1
_MOST_POINTS = 1 << 22


@dataclass(frozen=True)
class CommonFactor:
    """A mixture of lognormals with mean 1, whose logs have these standard ``deviations``."""

    deviations: Array
    weights: Array

    @classmethod
    def learned(cls, log_ratios: Array, variances: Array) -> CommonFactor:
        """From past periods' log of observed over expected claims, and its process variances.

        Each is ``Normal(0, tau^2 + variance)``. The factor averages over the posterior of ``tau``,
        and adds the error of a level that was estimated from those periods.
        """
        top = 6 * _PRIOR_SCALE + 3 * np.abs(log_ratios).max()
        tau = top * ((np.arange(200) + 0.5) / 200) ** 2  # dense near 0, with the spacing sqrt(tau)
        spread = tau[:, None] ** 2 + variances
        log_weight = -0.5 * (np.log(spread) + log_ratios**2 / spread).sum(axis=1)
        weights = special.softmax(log_weight - 0.5 * (tau / _PRIOR_SCALE) ** 2 + 0.5 * np.log(tau))
        deviations, kept = np.sqrt(tau**2 + 1.0 / (1.0 / spread).sum(axis=1)), weights > 1e-12
        return cls(deviations[kept], weights[kept] / weights[kept].sum())

    @property
    def log_deviation(self) -> float:
        return float(np.sqrt(self.weights @ self.deviations**2))

    def var(self) -> float:
        return float(self.weights @ np.expm1(self.deviations**2))

    def times(self, atoms: Atoms, whole: bool) -> Atoms:
        """The product with an independent variable, by convolving logs; rounded if ``whole``."""
        positive = atoms.values > 0
        if self.log_deviation < 1e-9 or not positive.any():
            return atoms
        logs, none = np.log(atoms.values[positive]), atoms.probabilities[~positive].sum()
        reach = float(np.max(self.deviations * (7.0 + self.deviations / 2)))
        step = max(self.log_deviation / 200, (np.ptp(logs) + 2 * reach) / 2**18)
        kernel = self._log_pmf(step, int(reach / step) + 1)
        binned = _binned((logs - logs[0]) / step, atoms.probabilities[positive])
        pmf = signal.fftconvolve(binned, kernel).clip(min=0.0)
        values = np.exp(logs[0] + step * (np.arange(len(pmf)) - len(kernel) // 2))
        used = np.flatnonzero(pmf > 1e-13 * pmf.max())
        values, pmf = values[used[0] : used[-1] + 1], pmf[used[0] : used[-1] + 1]
        if whole:
            values, pmf = _rounded(values, pmf, step)
        values, place = np.unique(np.append(0, values), return_inverse=True)
        pmf = np.bincount(place, np.append(none, pmf))
        return Atoms(values[pmf > 0], pmf[pmf > 0] / pmf.sum())

    def _log_pmf(self, step: float, n_steps: int) -> Array:
        """Of the factor's log, on ``-n_steps`` to ``n_steps`` steps."""
        edges = step * (np.arange(-n_steps, n_steps + 2) - 0.5)
        pairs = zip(self.deviations, self.weights, strict=True)
        return np.diff(sum(weight * special.ndtr(edges / s + s / 2) for s, weight in pairs))


def _binned(places: Array, masses: Array) -> Array:
    """Share each mass between the two whole numbers around its place."""
    below = places.astype(np.intp)
    upper, size = masses * (places - below), below[-1] + 2
    return np.asarray(np.bincount(below, masses - upper, size) + np.bincount(below + 1, upper))


def _rounded(values: Array, pmf: Array, step: float) -> tuple[Array, Array]:
    """From cells that are ``step`` wide in logs to whole numbers."""
    edges = np.append(values * np.exp(-step / 2), values[-1] * np.exp(step / 2))
    if edges[-1] - edges[0] > _MOST_POINTS:
        return values.round().astype(np.int64), pmf
    counts = np.arange(int(edges[0]), int(edges[-1]) + 2)
    return counts, np.diff(np.interp(counts + 0.5, edges, np.append(0, pmf.cumsum())), prepend=0)
