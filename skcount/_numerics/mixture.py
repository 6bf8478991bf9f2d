"""Negative binomial counts whose means are mixed over one lattice that all rows share.

From the densities of some rows' log means to a `Mixture`, by the trapezoid rule.

On nodes that all rows share, a whole table of probabilities is one matrix product.

The pmf of a Poisson count whose mean is given by a weighted sample.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, sparse, special

from skcount._numerics.jet import Jet
from skcount._numerics.special import log_negative_binomial
from skcount._utils.arrays import Array, Selection, expand, offsets, slices

#: The probability, for each row, of the tail that a sum leaves out.
TAIL = 1e-11
_LONGEST_SUM = 1 << 21
#: What a Fourier transform wraps around is damped by this factor, and its rounding grows as much.
_DAMPING = 1e-4


@dataclass(frozen=True)
class Mixture:
    """Row ``i`` has the mean ``means[q]`` with the probability ``masses[q, i]``."""

    means: Array
    masses: Array
    dispersion: float

    def sum_of_rows(self) -> Array | None:
        """The pmf of the sum over rows, from its generating function; None if it is too long.

        The function of a sum of many rows vanishes beyond the first few frequencies, so this
        costs far less than a table for each row.
        """
        if (reach := self._reach()) > _LONGEST_SUM:
            return None
        size = fft.next_fast_len(int(reach), real=True)
        spectrum, decay = np.zeros(size // 2 + 1, dtype=complex), np.log(_DAMPING) / size
        by_row = np.ascontiguousarray((self.masses / self.masses.sum(axis=0)).T)
        for part in slices(len(spectrum), max(2**18 // max(self.masses.shape), 32)):
            log_z = decay - 2j * np.pi * np.arange(part.start, part.stop) / size
            spectrum[part] = (by_row @ self._generating(log_z).view(float)).view(complex).prod(0)
            if np.abs(spectrum[part]).max() < 1e-16 * abs(spectrum[0]):
                break
        damped = fft.irfft(spectrum, size)
        noise = max(-4.0 * damped.min(), 1e-15 * damped.max())
        pmf = np.where(damped > noise, damped, 0.0) * np.exp(-decay * np.arange(size))
        wrapped = 10.0 * _DAMPING * TAIL * len(by_row)
        return np.where(np.cumsum(pmf) > wrapped, pmf, 0.0)

    def _generating(self, log_z: Array) -> Array:
        """``E[z^Y] = (1 + d mean (1 - z))^(-1 / d)``, as ``(lattice, points)``."""
        d, gap = max(self.dispersion, 1e-30), -np.expm1(log_z)
        a, b = np.outer(d * self.means, gap.real), np.outer(d * self.means, gap.imag)
        # NumPy's log1p loses the digits of a small complex number.
        log = 0.5 * np.log1p(a * (2.0 + a) + b * b) + 1j * np.arctan2(b, 1.0 + a)
        return np.asarray(np.exp(log * (-1.0 / d)))

    def _reach(self) -> float:
        """A count that the sum exceeds only through the rows' last `TAIL`."""
        pooled, d = self.masses.sum(axis=1), max(self.dispersion, 1e-8)
        row_means, odds = self.means @ self.masses, d * self.means
        variance = pooled @ (self.means * (1.0 + (1.0 + d) * self.means)) - row_means @ row_means
        largest = 16.0
        while largest <= _LONGEST_SUM:
            beyond = pooled @ special.betainc(largest, 1.0 / d, odds / (1.0 + odds))
            if beyond < TAIL * len(row_means):
                break
            largest *= 1.25
        return float(row_means.sum() + 10.0 * np.sqrt(max(variance, 0.0)) + largest)


#: The step, in deviations of the integrand. The rule's error is then about 1e-12.
_STEP = 0.75
#: A zero count cuts an edge of about this width into any density.
_WIDEST = 0.45
_MOST_LOG_MEAN_NODES = 2000


@dataclass(frozen=True)
class LogMean:
    """The log mean ``u`` of each row's negative binomial count, which is 0 unless ``held``."""

    #: From ``u`` ``(Q, 1)`` to the log-densities ``(Q, n)``, up to a constant for each row.
    log_density: Callable[[Array], Array]
    mode: Array
    #: The standard deviations of the normal fitted at the mode, and of one with heavier tails.
    width: Array
    spread: Array
    held: Array
    dispersion: float

    def log_pmf(self, counts: Array) -> Array:
        """``(counts, n)``; NaN where the nodes cannot give it to full relative accuracy."""
        largest = 2.0 * counts.max() + 100.0
        beyond_reach = np.log(largest) + 40.0 * self.dispersion
        high = min(beyond_reach, self._end(37.0), max(self._end(10.0), np.log(largest) + 3.0))
        if (mixture := self._mixture(high, largest)) is None:
            return np.full((len(counts), len(self.mode)), np.nan)
        means, masses = Jet(mixture.means), mixture.masses
        kernel = np.exp(log_negative_binomial(counts[:, None], means, Jet(self.dispersion)).value)
        pmf, at_ends = kernel @ masses, kernel[:, [1, -1]] @ masses[[1, -1]]
        is_sure = (pmf > 1e-280) & (at_ends < 1e-12 * pmf)
        return np.where(is_sure | ~self.held, np.log(pmf), np.nan)

    def mixture(self) -> Mixture | None:
        """All but the rows' last `TAIL`; None if that takes too many nodes."""
        if self._coarse is None:
            return None
        nodes, masses, _ = self._coarse
        beyond = np.cumsum((masses @ self.held)[::-1])[::-1]
        high = nodes[min((beyond > TAIL * self.held.sum()).sum(), len(nodes) - 1)]
        return self._mixture(high, np.exp(min(high, 50.0)))

    def _end(self, n_deviations: float) -> float:
        ends = (self.mode + n_deviations * self.spread)[self.held]
        return float((ends.max if n_deviations > 0 else ends.min)()) if len(ends) else np.nan

    @cached_property
    def _step(self) -> float:
        return _STEP * float(self.width.min(initial=_WIDEST, where=self.held))

    @cached_property
    def _coarse(self) -> tuple[Array, Array, Array] | None:
        """Even nodes that cover every density, the masses there, and the densities' constants."""
        low, high = self._end(-10.0), self._end(10.0)
        if not high - low < _MOST_LOG_MEAN_NODES * self._step:
            return None
        nodes = np.arange(low, high + self._step, self._step)
        log_density = np.where(self.held, self.log_density(nodes[:, None]), 0.0)
        peak = log_density.max(axis=0)
        masses = np.exp(log_density - peak)
        total = masses.sum(axis=0)
        return nodes, masses / total, peak + np.log(total * self._step)

    def _mixture(self, high: float, largest: float) -> Mixture | None:
        """Up to the log mean ``high``, for counts up to ``largest``. The first mean is 0."""
        if self._coarse is None:
            return None
        sharpness = max(self.dispersion, 1.0 / largest)
        if (rule := _log_mean_nodes(self._end(-10.0), high, self._step, sharpness)) is None:
            return None
        nodes, weights = rule
        masses = np.exp(self.log_density(nodes[:, None]) - self._coarse[2]) * weights[:, None]
        masses = np.vstack([~self.held, np.where(self.held, masses, 0.0)])
        return Mixture(np.append(0.0, np.exp(nodes)), masses, self.dispersion)


def _log_mean_nodes(low: float, high: float, step: float, d: float) -> tuple[Array, Array] | None:
    """Nodes and weights: ``step`` apart among small means, and closer where a count is sharper.

    A count with the dispersion ``d`` tells its log mean within ``sqrt(d + 1 / mean)``.
    """

    def number(u: Array) -> Array:
        return np.asarray(u / step + 2.0 * np.arcsinh(np.sqrt(d * np.exp(u))) / np.sqrt(d) / _STEP)

    def weight(u: Array) -> Array:
        return np.asarray(1.0 / (1.0 / step + 1.0 / np.sqrt(d + np.exp(-u)) / _STEP))

    guide = np.linspace(low, high, 256)
    known = number(guide)
    if not 2 < known[-1] - known[0] < _MOST_LOG_MEAN_NODES:
        return None
    wanted = np.arange(known[0], known[-1] + 1.0)
    nodes = np.interp(wanted, known, guide)
    for _ in range(4):
        nodes -= (number(nodes) - wanted) * weight(nodes)
    return nodes, weight(nodes)


_WIDEST_STEP = 2.0**-6
#: The lattice is even below this mean, and geometric above.
_KNEE = 1e-6
_MOST_LATTICE_POINTS = 4000


def mixed_poisson_table(means: Array, weights: Array, size: int) -> Array:
    """From samples ``(n, points)`` to the pmf ``(size, n)``.

    Each sample is moved to a lattice in the log of the mean, keeping its mean, and blurred by one
    step so that large counts show no comb. The step adds at most 0.1% to the variance.
    """
    mean = np.maximum((means * weights).sum(axis=1), 1e-100)
    steps = lattice_steps(((means / mean[:, None] - 1.0) ** 2 * weights).sum(axis=1) + 1.0 / mean)
    out = np.empty((size, len(means)))
    for step in np.unique(steps):
        rows = steps == step
        capped = np.minimum(means[rows], _reaching(size))
        first, masses = _on_lattice(capped, weights[rows], step)
        used = np.flatnonzero(masses.any(axis=1))
        mixture = Mixture(_lattice(first + used, step), masses[used], step**2)
        out[:, rows] = blurred_table(mixture, size)
    return out


def lattice_steps(relative_variance: Array) -> Array:
    """For counts with these variances over their squared means."""
    steps = 2.0 ** np.floor(np.log2(np.sqrt(relative_variance) / 35.0))
    return np.asarray(steps.clip(2.0**-17, _WIDEST_STEP))


def sampled_mixture(
    samples: Iterable[tuple[Array, Array, Array]], n_rows: int, step: float, largest: float
) -> Mixture | None:
    """From blocks of ``(rows, means, weights)``; None if the lattice would be too long.

    A mean beyond ``largest`` is left out.
    """
    n_nodes = int(np.log1p(largest / _KNEE) / step) + 2
    if n_nodes > _MOST_LATTICE_POINTS:
        return None
    masses = np.zeros((n_nodes, n_rows))
    for rows, means, weights in samples:
        first, own = _on_lattice(np.minimum(means, largest), weights * (means < largest), step)
        masses[first : first + len(own), rows] = own
    used = np.flatnonzero(masses.any(axis=1))
    return Mixture(_lattice(used, step), masses[used], step**2)


def blurred_table(mixture: Mixture, size: int, rows: Selection = slice(None)) -> Array:
    """The pmf ``(size, rows)`` of a mixture from this module, whose dispersion is only its blur."""
    near = slice(np.searchsorted(mixture.means, _reaching(size)) + 1)
    knots, kernels = _blurred_poisson(mixture.means[near], np.sqrt(mixture.dispersion))
    at_knots = kernels[: np.searchsorted(knots, size) + 1] @ mixture.masses[near, rows]
    counts, knots = np.arange(float(size)), knots[: len(at_knots)]
    if len(knots) >= size and knots[size - 1] == size - 1:
        return np.asarray(at_knots[:size])
    return np.array([np.interp(counts, knots, own, right=0.0) for own in at_knots.T]).T


def _reaching(size: int) -> float:
    """No mean beyond this reaches into a table of this size."""
    return 2.0 * size + 1000.0


def _lattice(places: Array, step: float) -> Array:
    return np.asarray(_KNEE * np.expm1(step * places))


def _on_lattice(means: Array, weights: Array, step: float) -> tuple[int, Array]:
    """The first lattice point in use, and each row's masses from there on, ``(points, n)``."""
    below = (np.log1p(means / _KNEE) / step).astype(np.intp)
    first, n_rows = int(below.min()), len(means)
    lattice = _lattice(np.arange(first, below.max() + 2), step)
    below -= first
    upper = weights * ((means - lattice[below]) / np.diff(lattice)[below]).clip(0.0, 1.0)
    cell, n_cells = (below * n_rows + np.arange(n_rows)[:, None]).ravel(), len(lattice) * n_rows
    masses = np.bincount(cell, (weights - upper).ravel(), n_cells)
    masses += np.bincount(cell + n_rows, upper.ravel(), n_cells)
    return first, masses.reshape(-1, n_rows)


def _blurred_poisson(means: Array, blur: float) -> tuple[Array, sparse.csc_array]:
    """Some counts, and there the negative binomial pmfs with the dispersion ``blur^2``.

    The counts are all the small ones, and then four to a pmf's width. Each banded column is scaled
    so that its straight lines between them add up to 1.
    """
    reach = 8.0 * np.sqrt(means * (1.0 + blur**2 * means)) + 16.0
    dense, top = 4.0 / blur, means[-1] + reach[-1] + 1.0
    n_sparse = int(dense * np.log(max(top / dense, 1.0))) + 2
    knots = np.union1d(
        np.arange(min(dense, top)), np.geomspace(min(dense, top), top, n_sparse).round()
    )
    first, end = np.searchsorted(knots, [means - reach, means + reach])
    column, place = expand(end - first)
    at = first[column] + place
    log_pmf = log_negative_binomial(knots[at].astype(np.intp), Jet(means[column]), Jet(blur**2))
    pmf = np.exp(log_pmf.value)
    pmf /= np.bincount(column, pmf * np.gradient(knots)[at])[column]
    return knots, sparse.csc_array((pmf, at, offsets(end - first)), shape=(len(knots), len(means)))
