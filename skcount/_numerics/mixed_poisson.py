"""The pmf of a Poisson count whose mean is given by a weighted sample."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from skcount._arrays import Array, Selection, expand, offsets
from skcount._numerics.jet import Jet
from skcount._numerics.mixture import Mixture
from skcount._numerics.special import log_negative_binomial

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
