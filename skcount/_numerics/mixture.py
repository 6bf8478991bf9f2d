"""Negative binomial counts whose means are mixed over one lattice that all rows share.

On shared nodes a whole table of probabilities is one matrix product, and the sum over rows has a
cheap generating function. A `Mixture` holds the lattice and each row's masses on it.

There are two ways to build one. `LogMean` starts from the density of each row's log mean, and uses
the trapezoid rule. `mixed_poisson_table` and `sampled_mixture` start from a Poisson count whose
mean is given by a weighted sample.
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
_MAX_SUM_LENGTH = 1 << 21
#: The tail that a discrete Fourier transform wraps around is damped by this factor. Rounding errors
#: grow by its inverse.
_DAMPING = 1e-4

#: The trapezoid rule's step, in standard deviations of the integrand. Its error is about 1e-12.
_RELATIVE_STEP = 0.75
#: A zero count gives any density an edge of about this width, which the steps must resolve.
_MAX_WIDTH = 0.45
_MAX_LOG_MEAN_NODES = 2000

_MAX_LATTICE_STEP = 2.0**-6
#: The lattice is even below this mean, and geometric above.
_KNEE = 1e-6
_MAX_LATTICE_POINTS = 4000


@dataclass(frozen=True)
class Mixture:
    """Row ``i`` has the mean ``means[q]`` with the probability ``masses[q, i]``."""

    means: Array
    masses: Array
    dispersion: float

    def sum_of_rows(self) -> Array | None:
        """The pmf of the sum over rows, from its generating function; None if it is too long.

        The generating function of a sum of many rows vanishes beyond the first few frequencies, so
        this costs far less than a table for each row.
        """
        if (upper_bound := self._upper_bound()) > _MAX_SUM_LENGTH:
            return None
        size = fft.next_fast_len(int(upper_bound), real=True)
        spectrum, decay = np.zeros(size // 2 + 1, dtype=complex), np.log(_DAMPING) / size
        by_row = np.ascontiguousarray((self.masses / self.masses.sum(axis=0)).T)
        for part in slices(len(spectrum), max(2**18 // max(self.masses.shape), 32)):
            log_z = decay - 2j * np.pi * np.arange(part.start, part.stop) / size
            spectrum[part] = (
                (by_row @ self._generating_function(log_z).view(float)).view(complex).prod(0)
            )
            if np.abs(spectrum[part]).max() < 1e-16 * abs(spectrum[0]):
                break
        damped = fft.irfft(spectrum, size)
        noise = max(-4.0 * damped.min(), 1e-15 * damped.max())
        pmf = np.where(damped > noise, damped, 0.0) * np.exp(-decay * np.arange(size))
        wrapped = 10.0 * _DAMPING * TAIL * len(by_row)
        return np.where(np.cumsum(pmf) > wrapped, pmf, 0.0)

    def _generating_function(self, log_z: Array) -> Array:
        """``E[z^Y] = (1 + d mean (1 - z))^(-1 / d)``, as ``(lattice, points)``."""
        d, gap = max(self.dispersion, 1e-30), -np.expm1(log_z)
        a, b = np.outer(d * self.means, gap.real), np.outer(d * self.means, gap.imag)
        # NumPy's log1p loses the digits of a small complex number.
        log = 0.5 * np.log1p(a * (2.0 + a) + b * b) + 1j * np.arctan2(b, 1.0 + a)
        return np.asarray(np.exp(log * (-1.0 / d)))

    def _upper_bound(self) -> float:
        """A count that the sum exceeds only if a row is in its upper tail of mass `TAIL`."""
        pooled, d = self.masses.sum(axis=1), max(self.dispersion, 1e-8)
        row_means, odds = self.means @ self.masses, d * self.means
        variance = pooled @ (self.means * (1.0 + (1.0 + d) * self.means)) - row_means @ row_means
        largest = 16.0
        while largest <= _MAX_SUM_LENGTH:
            beyond = pooled @ special.betainc(largest, 1.0 / d, odds / (1.0 + odds))
            if beyond < TAIL * len(row_means):
                break
            largest *= 1.25
        return float(row_means.sum() + 10.0 * np.sqrt(max(variance, 0.0)) + largest)


@dataclass(frozen=True)
class LogMean:
    """The distribution of the log mean ``u`` of each row's negative binomial count.

    The count is 0 in a row that is not ``covered``.
    """

    #: From ``u`` ``(Q, 1)`` to the log-densities ``(Q, n)``, up to a constant for each row.
    log_density: Callable[[Array], Array]
    mode: Array
    #: The standard deviation of the normal approximation at the mode.
    mode_sd: Array
    #: The standard deviation of a normal whose tails are no lighter than the density's.
    tail_sd: Array
    covered: Array
    dispersion: float

    def log_pmf(self, counts: Array) -> Array:
        """``(counts, n)``; NaN where the nodes cannot give it to full relative accuracy."""
        largest = 2.0 * counts.max() + 100.0
        highest_relevant = np.log(largest) + 40.0 * self.dispersion
        high = min(
            highest_relevant,
            self._outermost(37.0),
            max(self._outermost(10.0), np.log(largest) + 3.0),
        )
        if (mixture := self._mixture(high, largest)) is None:
            return np.full((len(counts), len(self.mode)), np.nan)
        means, masses = Jet(mixture.means), mixture.masses
        kernel = np.exp(log_negative_binomial(counts[:, None], means, Jet(self.dispersion)).value)
        pmf, at_ends = kernel @ masses, kernel[:, [1, -1]] @ masses[[1, -1]]
        is_accurate = (pmf > 1e-280) & (at_ends < 1e-12 * pmf)
        return np.where(is_accurate | ~self.covered, np.log(pmf), np.nan)

    def mixture(self) -> Mixture | None:
        """The mixture without the upper tail of mass `TAIL`; None if it needs too many nodes."""
        if self._coarse is None:
            return None
        nodes, masses, _ = self._coarse
        beyond = np.cumsum((masses @ self.covered)[::-1])[::-1]
        high = nodes[min((beyond > TAIL * self.covered.sum()).sum(), len(nodes) - 1)]
        return self._mixture(high, np.exp(min(high, 50.0)))

    def _outermost(self, n_deviations: float) -> float:
        """The furthest ``mode + n_deviations * tail_sd`` of any covered row; NaN without one."""
        ends = (self.mode + n_deviations * self.tail_sd)[self.covered]
        return float((ends.max if n_deviations > 0 else ends.min)()) if len(ends) else np.nan

    @cached_property
    def _step(self) -> float:
        return _RELATIVE_STEP * float(self.mode_sd.min(initial=_MAX_WIDTH, where=self.covered))

    @cached_property
    def _coarse(self) -> tuple[Array, Array, Array] | None:
        """Even nodes that span every density, the masses there, and the log normalisers."""
        low, high = self._outermost(-10.0), self._outermost(10.0)
        if not high - low < _MAX_LOG_MEAN_NODES * self._step:
            return None
        nodes = np.arange(low, high + self._step, self._step)
        log_density = np.where(self.covered, self.log_density(nodes[:, None]), 0.0)
        peak = log_density.max(axis=0)
        masses = np.exp(log_density - peak)
        total = masses.sum(axis=0)
        return nodes, masses / total, peak + np.log(total * self._step)

    def _mixture(self, high: float, largest: float) -> Mixture | None:
        """The mixture up to the log mean ``high``, for counts up to ``largest``.

        Its first mean is 0, and takes the rows that are not covered.
        """
        if self._coarse is None:
            return None
        dispersion = max(self.dispersion, 1.0 / largest)
        if (rule := _log_mean_nodes(self._outermost(-10.0), high, self._step, dispersion)) is None:
            return None
        nodes, weights = rule
        masses = np.exp(self.log_density(nodes[:, None]) - self._coarse[2]) * weights[:, None]
        masses = np.vstack([~self.covered, np.where(self.covered, masses, 0.0)])
        return Mixture(np.append(0.0, np.exp(nodes)), masses, self.dispersion)


def _log_mean_nodes(low: float, high: float, step: float, d: float) -> tuple[Array, Array] | None:
    """Nodes and weights: ``step`` apart among small means, and closer among large ones.

    A count with the dispersion ``d`` determines its log mean to within ``sqrt(d + 1 / mean)``, and
    the nodes must resolve that. Returns None if there would be too few or too many.
    """

    def node_index(u: Array) -> Array:
        return np.asarray(
            u / step + 2.0 * np.arcsinh(np.sqrt(d * np.exp(u))) / np.sqrt(d) / _RELATIVE_STEP
        )

    def weight(u: Array) -> Array:
        return np.asarray(1.0 / (1.0 / step + 1.0 / np.sqrt(d + np.exp(-u)) / _RELATIVE_STEP))

    grid = np.linspace(low, high, 256)
    grid_indices = node_index(grid)
    if not 2 < grid_indices[-1] - grid_indices[0] < _MAX_LOG_MEAN_NODES:
        return None
    indices = np.arange(grid_indices[0], grid_indices[-1] + 1.0)
    nodes = np.interp(indices, grid_indices, grid)
    for _ in range(4):
        nodes -= (node_index(nodes) - indices) * weight(nodes)
    return nodes, weight(nodes)


def mixed_poisson_table(means: Array, weights: Array, size: int) -> Array:
    """The pmf ``(size, n)`` of Poisson counts, from samples ``(n, points)`` of their means.

    Each sample is moved to a lattice in the log of the mean, keeping its mean, and blurred by one
    step so that the pmf of large counts has no peak at each lattice point. The step adds at most
    0.1% to the variance.
    """
    mean = np.maximum((means * weights).sum(axis=1), 1e-100)
    steps = lattice_steps(((means / mean[:, None] - 1.0) ** 2 * weights).sum(axis=1) + 1.0 / mean)
    out = np.empty((size, len(means)))
    for step in np.unique(steps):
        rows = steps == step
        capped = np.minimum(means[rows], _largest_relevant_mean(size))
        first, masses = _on_lattice(capped, weights[rows], step)
        used = np.flatnonzero(masses.any(axis=1))
        mixture = Mixture(_lattice(first + used, step), masses[used], step**2)
        out[:, rows] = blurred_table(mixture, size)
    return out


def lattice_steps(relative_variance: Array) -> Array:
    """The lattice's step for counts with these variances over their squared means."""
    steps = 2.0 ** np.floor(np.log2(np.sqrt(relative_variance) / 35.0))
    return np.asarray(steps.clip(2.0**-17, _MAX_LATTICE_STEP))


def sampled_mixture(
    samples: Iterable[tuple[Array, Array, Array]], n_rows: int, step: float, largest: float
) -> Mixture | None:
    """A mixture from blocks of ``(rows, means, weights)``; None if the lattice would be too long.

    A mean beyond ``largest`` is left out.
    """
    n_nodes = int(np.log1p(largest / _KNEE) / step) + 2
    if n_nodes > _MAX_LATTICE_POINTS:
        return None
    masses = np.zeros((n_nodes, n_rows))
    for rows, means, weights in samples:
        first, block_masses = _on_lattice(
            np.minimum(means, largest), weights * (means < largest), step
        )
        masses[first : first + len(block_masses), rows] = block_masses
    used = np.flatnonzero(masses.any(axis=1))
    return Mixture(_lattice(used, step), masses[used], step**2)


def blurred_table(mixture: Mixture, size: int, rows: Selection = slice(None)) -> Array:
    """The pmf ``(size, rows)`` of a sampled mixture, whose dispersion is only its blur."""
    near = slice(np.searchsorted(mixture.means, _largest_relevant_mean(size)) + 1)
    knots, kernels = _blurred_poisson(mixture.means[near], np.sqrt(mixture.dispersion))
    at_knots = kernels[: np.searchsorted(knots, size) + 1] @ mixture.masses[near, rows]
    counts, knots = np.arange(float(size)), knots[: len(at_knots)]
    if len(knots) >= size and knots[size - 1] == size - 1:
        return np.asarray(at_knots[:size])
    return np.array([np.interp(counts, knots, row_pmf, right=0.0) for row_pmf in at_knots.T]).T


def _largest_relevant_mean(size: int) -> float:
    """A mean beyond which a count has no mass in a table of this size."""
    return 2.0 * size + 1000.0


def _lattice(places: Array, step: float) -> Array:
    """The means at these places of the lattice."""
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
    """Some counts as knots, and the negative binomial pmfs there with the dispersion ``blur^2``.

    The knots are all the small counts, and then four to a pmf's width. Each banded column is scaled
    so that its linear interpolation between them adds up to 1.
    """
    half_width = 8.0 * np.sqrt(means * (1.0 + blur**2 * means)) + 16.0
    dense_limit, top = 4.0 / blur, means[-1] + half_width[-1] + 1.0
    n_sparse = int(dense_limit * np.log(max(top / dense_limit, 1.0))) + 2
    knots = np.union1d(
        np.arange(min(dense_limit, top)), np.geomspace(min(dense_limit, top), top, n_sparse).round()
    )
    first, end = np.searchsorted(knots, [means - half_width, means + half_width])
    column, place = expand(end - first)
    at = first[column] + place
    log_pmf = log_negative_binomial(knots[at].astype(np.intp), Jet(means[column]), Jet(blur**2))
    pmf = np.exp(log_pmf.value)
    pmf /= np.bincount(column, pmf * np.gradient(knots)[at])[column]
    return knots, sparse.csc_array((pmf, at, offsets(end - first)), shape=(len(knots), len(means)))
