"""The distribution of a row's total over correlated targets.

The total is Poisson given the sum of the targets' intensities ``X_j = exp(u_j) G_j``, with normal
log means ``u`` and gamma variables ``G``. `Intensities` samples that one sum on fixed Sobol points,
and mixes the Poisson over it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product

import numpy as np
from scipy import special

from skcount._numerics.mixture import (
    TAIL,
    Mixture,
    lattice_steps,
    mixed_poisson_table,
    sampled_mixture,
)
from skcount._numerics.quadrature import sobol_uniforms
from skcount._utils.arrays import Array, Selection, slices

_N_POINTS, _BLOCK_ROWS = 2048, 32
#: The powers of an intensity by which `Intensities._sample` tilts its points.
_POWERS = (1, 2, 6)
#: In a sum over rows, a row with less than `_MINOR_SHARE` of the variance takes only one of
#: `_N_PARTS` parts of the points. These rows' errors then average out to that of all the points.
_MINOR_SHARE, _N_PARTS = 1 / 256, 8
#: Where the rows' dispersions differ, gamma quantiles are interpolated between dispersions that
#: are this far apart in log.
_DISPERSION_STEP = 0.125


@dataclass(frozen=True)
class Intensities:
    """Intensities with the log means ``prior_mean + root @ z``, for a standard normal ``z``."""

    prior_mean: Array  #: ``(n, m)``
    root: Array  #: ``(n, m, m)``
    dispersion: Array  #: ``(n, m)``
    #: Whether the model gives all rows the same dispersions.
    is_shared: bool

    def total_table(self, size: int) -> Array:
        """The total's pmf ``(size, n)``."""
        out = np.empty((size, len(self.root)))
        for at in slices(len(self.root), _BLOCK_ROWS):
            out[:, at] = mixed_poisson_table(*self._sample(at, slice(None)), size)
        return out

    def total_mixture(self, mean: Array, variance: Array) -> Mixture | None:
        """The totals as a `Mixture`, for a sum or a mean over many rows; None if that does not pay.

        ``mean`` and ``variance`` are those of each row's total.
        """
        is_minor = variance < _MINOR_SHARE * variance.sum()
        if not is_minor.any() or not np.isfinite(variance).all():
            return None
        # Rows of a like size take turns, so that every part of the points has the same weight.
        minor, length = np.argsort(variance)[: is_minor.sum()], _N_POINTS // _N_PARTS
        groups = [(np.flatnonzero(~is_minor), slice(0, _N_POINTS))]
        groups += [
            (minor[k::_N_PARTS], slice(k * length, (k + 1) * length)) for k in range(_N_PARTS)
        ]

        def samples() -> Iterator[tuple[Array, Array, Array]]:
            for rows, part in groups:
                for at in slices(len(rows), 4 * _N_POINTS // (part.stop - part.start)):
                    yield rows[at], *self._sample(rows[at], part)

        max_log_mean = self.prior_mean - special.ndtri(TAIL) * np.linalg.norm(self.root, axis=2)
        max_intensity = np.exp(max_log_mean) * (2.0 + 20.0 * self.dispersion)
        step = lattice_steps(variance / np.maximum(mean, 1e-100) ** 2)[mean > 0].min()
        return sampled_mixture(samples(), len(mean), step, max_intensity.sum(axis=1).max())

    def _sample(self, rows: Selection, part: slice) -> tuple[Array, Array]:
        """Sums of intensities and their weights, both ``(rows, points)``, by importance sampling.

        The points come from the distribution itself and from its tilts by some powers of each
        ``X_j``, and are weighted as one mixture. They so reach the tail that holds the moments.
        """
        root, dispersion, m = self.root[rows], self.dispersion[rows], self.root.shape[1]
        z, gamma = self._normal_points[:, part], self._gamma_points(dispersion, part)
        cov = root @ root.swapaxes(1, 2)
        variance = np.diagonal(cov, axis1=1, axis2=2)[..., None]
        mean = np.exp(self.prior_mean[rows] + variance[..., 0] / 2)
        relative = np.exp(root @ z - variance / 2)
        # E[x^k] for x = X / E[X]
        moments = {
            k: np.exp(k * (k - 1) / 2 * variance)
            * (1 + dispersion[..., None] * np.arange(k)).prod(axis=2, keepdims=True)
            for k in _POWERS
        }
        sums, weights = [], []
        for j, power in [(0, 0), *product(range(m), _POWERS)]:
            gamma_noise = np.where(np.arange(m)[:, None] == j, gamma[power], gamma[0])
            x = np.minimum(relative * np.exp(power * cov[:, :, j, None]) * gamma_noise, 1e50)
            square = x * x
            tilts = x + square / moments[2] + square * square * square / moments[6]
            sums.append((mean[:, None] @ x)[:, 0])
            weights.append(1.0 / (1.0 + tilts.sum(axis=1)))
        values, weight = np.hstack(sums), np.hstack(weights)
        weight /= weight.sum(axis=1, keepdims=True)
        return values * (mean.sum(axis=1) / (values * weight).sum(axis=1))[:, None], weight

    @cached_property
    def _normal_points(self) -> Array:
        return np.asarray(special.ndtri(sobol_uniforms(2 * self.root.shape[1], _N_POINTS)[::2]))

    def _gamma_points(self, dispersion: Array, part: slice) -> dict[int, Array]:
        """The gamma variables ``(rows or 1, m, points)``, by the power that tilts them."""
        d = np.maximum(dispersion[:1] if self.is_shared else dispersion, 1e-14)
        uniform = sobol_uniforms(2 * d.shape[1], _N_POINTS)[1::2, part]
        ranks = (uniform * _N_POINTS).astype(np.intp)

        def at(dispersions: Array) -> Array:
            return np.array(
                [
                    [
                        _gamma_quantiles(x).take(rank, axis=1)
                        for x, rank in zip(row, ranks, strict=True)
                    ]
                    for row in dispersions.tolist()
                ]
            )

        if self.is_shared:
            points = at(d)
        else:
            index = np.floor(np.log(d) / _DISPERSION_STEP)
            below, above = np.exp(_DISPERSION_STEP * index), np.exp(_DISPERSION_STEP * (index + 1))
            share = (np.sqrt(d) - np.sqrt(below)) / (np.sqrt(above) - np.sqrt(below))
            points = at(below)
            points += share[..., None, None] * (at(above) - points)
        return dict(zip((0, *_POWERS), np.moveaxis(points, 2, 0), strict=True))


@lru_cache(maxsize=512)
def _gamma_quantiles(dispersion: float) -> Array:
    """Evenly spaced quantiles of a gamma variable of mean 1, and of its tilts by `_POWERS`."""
    shapes = 1.0 / dispersion + np.array([0, *_POWERS])[:, None]
    levels = (np.arange(_N_POINTS) + 0.5) / _N_POINTS
    return np.asarray(dispersion * special.gammaincinv(shapes, levels))
