"""The amount of one target's claims over a portfolio, where each claim's cost is gamma."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, stats

from skcount._arrays import Array, slices
from skcount.distributions._sums import Atoms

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
