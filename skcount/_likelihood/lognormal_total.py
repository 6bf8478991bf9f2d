"""The total of negative binomial counts with jointly normal log means.

The total is Poisson given the sum of the targets' intensities ``X_j = exp(u_j) G_j``, with gamma
variables ``G_j``. That one sum is sampled on fixed Sobol points, and the Poisson is mixed over it.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import product

import numpy as np
from scipy import special

from skcount._arrays import Array, slices
from skcount._numerics.mixed_poisson import lattice_steps, mixed_poisson_table, sampled_mixture
from skcount._numerics.mixture import TAIL, Mixture
from skcount._numerics.quadrature import sobol_uniforms

_N_POINTS, _BLOCK_ROWS = 2048, 32
_POWERS = (1, 2, 6)
#: In a sum over rows, those with less than this share of the variance each take one of so many
#: parts of the points. Their errors then average out to that of all the points.
_MINOR_SHARE, _N_PARTS = 1 / 256, 8


@lru_cache(maxsize=16)
def _points(dispersion: tuple[float, ...]) -> tuple[Array, Array]:
    """Normal points ``(m, Q)``, and gamma points ``(7, m, Q)`` under the tilts 1, G, ..., G^6."""
    uniform = sobol_uniforms(2 * len(dispersion), _N_POINTS)
    d, power = np.maximum(dispersion, 1e-14)[:, None], np.arange(_POWERS[-1] + 1.0)[:, None, None]
    return special.ndtri(uniform[::2]), d * special.gammaincinv(1.0 / d + power, uniform[1::2])


def _sample(
    centre: Array, root: Array, dispersion: Array, part: slice = slice(None)
) -> tuple[Array, Array]:
    """Sums of intensities and their weights, both ``(n, points)``.

    The points come from the law itself and from its tilts by some powers of each ``X_j``, and
    are weighted as one mixture. They so reach the far tail that carries the moments.
    """
    z, gamma = (points[..., part] for points in _points(tuple(dispersion.tolist())))
    m = len(dispersion)
    cov = root @ root.swapaxes(1, 2)
    variance = np.diagonal(cov, axis1=1, axis2=2)[..., None]
    mean, relative = np.exp(centre + variance[..., 0] / 2), np.exp(root @ z - variance / 2)
    # E[x^k] for x = X / E[X]
    moments = {
        k: np.exp(k * (k - 1) / 2 * variance)
        * (1 + np.outer(dispersion, range(k))).prod(1)[:, None]
        for k in _POWERS
    }
    sums, weights = [], []
    for j, power in [(0, 0), *product(range(m), _POWERS)]:
        luck = np.where(np.arange(m)[:, None] == j, gamma[power], gamma[0])
        x = np.minimum(relative * np.exp(power * cov[:, :, j, None]) * luck, 1e50)
        square = x * x
        tilts = x + square / moments[2] + square * square * square / moments[6]
        sums.append((mean[:, None] @ x)[:, 0])
        weights.append(1.0 / (1.0 + tilts.sum(axis=1)))
    values, weight = np.hstack(sums), np.hstack(weights)
    weight /= weight.sum(axis=1, keepdims=True)
    return values * (mean.sum(axis=1) / (values * weight).sum(axis=1))[:, None], weight


def total_table(centre: Array, root: Array, dispersion: Array, size: int) -> Array:
    """The pmf ``(size, n)``, for log means ``centre + root @ z``, ``(n, m)`` and ``(n, m, m)``."""
    out = np.empty((size, len(centre)))
    for at in slices(len(centre), _BLOCK_ROWS):
        out[:, at] = mixed_poisson_table(*_sample(centre[at], root[at], dispersion), size)
    return out


def total_mixture(
    centre: Array, root: Array, dispersion: Array, mean: Array, variance: Array
) -> Mixture | None:
    """For a sum or a mean over many rows, whose totals have this ``mean`` and ``variance``."""
    is_minor = variance < _MINOR_SHARE * variance.sum()
    if not is_minor.any() or not np.isfinite(variance).all():
        return None
    # Rows of a like size take turns, so that every part of the points has the same weight.
    minor, length = np.argsort(variance)[: is_minor.sum()], _N_POINTS // _N_PARTS
    groups = [(np.flatnonzero(~is_minor), slice(0, _N_POINTS))]
    groups += [(minor[k::_N_PARTS], slice(k * length, (k + 1) * length)) for k in range(_N_PARTS)]

    def samples() -> Iterator[tuple[Array, Array, Array]]:
        for rows, part in groups:
            for at in slices(len(rows), 4 * _N_POINTS // (part.stop - part.start)):
                yield rows[at], *_sample(centre[rows[at]], root[rows[at]], dispersion, part)

    deviation = np.linalg.norm(root, axis=2)
    farthest = np.exp(centre - special.ndtri(TAIL) * deviation) * (2.0 + 20.0 * dispersion)
    step = lattice_steps(variance / np.maximum(mean, 1e-100) ** 2)[mean > 0].min()
    return sampled_mixture(samples(), len(centre), step, farthest.sum(axis=1).max())
