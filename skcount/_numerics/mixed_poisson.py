"""The pmf of a Poisson count whose mean is given by a weighted sample."""

import numpy as np
from scipy import sparse

from skcount._arrays import Array, expand, offsets
from skcount._numerics.jet import Jet
from skcount._numerics.special import log_negative_binomial

_WIDEST_STEP = 2.0**-6
#: The lattice is even below this mean, and geometric above.
_KNEE = 1e-6


def mixed_poisson_table(means: Array, weights: Array, size: int) -> Array:
    """From samples ``(n, points)`` to the pmf ``(size, n)``.

    Each sample is moved to a lattice in the log of the mean, keeping its mean, and blurred by one
    step so that large counts show no comb. The step adds at most 0.1% to the variance.
    """
    mean = np.maximum((means * weights).sum(axis=1), 1e-100)
    spread = np.sqrt(((means / mean[:, None] - 1.0) ** 2 * weights).sum(axis=1) + 1.0 / mean)
    steps = np.minimum(2.0 ** np.floor(np.log2(spread / 35.0)), _WIDEST_STEP).clip(2.0**-17)
    out, counts = np.empty((size, len(means))), np.arange(float(size))
    for step in np.unique(steps):
        rows = steps == step
        # No mean beyond this reaches into the table.
        capped = np.minimum(means[rows], 2.0 * size + 1000.0)
        lattice, masses = _on_lattice(capped, weights[rows], step)
        knots, kernels = _blurred_poisson(lattice, step)
        for row, at_knots in zip(np.flatnonzero(rows), (kernels @ masses).T, strict=True):
            out[:, row] = np.interp(counts, knots, at_knots, left=0.0, right=0.0)
    return out


def _on_lattice(means: Array, weights: Array, step: float) -> tuple[Array, Array]:
    """The lattice points in use, and each row's masses on them, ``(points, n)``."""
    below = np.floor(np.log1p(means / _KNEE) / step).astype(np.intp)
    first, n_rows = below.min(), len(means)
    lattice = _KNEE * np.expm1(step * np.arange(first, below.max() + 2))
    below -= first
    upper = weights * ((means - lattice[below]) / np.diff(lattice)[below]).clip(0.0, 1.0)
    cell, n_cells = (below * n_rows + np.arange(n_rows)[:, None]).ravel(), len(lattice) * n_rows
    masses = np.bincount(cell, (weights - upper).ravel(), n_cells)
    masses += np.bincount(cell + n_rows, upper.ravel(), n_cells)
    by_row = masses.reshape(-1, n_rows)
    used = by_row.any(axis=1)
    return lattice[used], by_row[used]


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
