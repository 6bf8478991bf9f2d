"""The predictive distribution: negative binomial counts, given jointly normal log means.

The counts are independent given the log means ``u``. `lognormal_distribution` builds their
distribution, which is a `LognormalMixture` unless the targets are uncorrelated.

The total over targets is Poisson given the sum of their intensities ``X_j = exp(u_j) G_j``, with
gamma variables ``G_j``. `total_table` and `total_mixture` sample that one sum on fixed Sobol
points, and mix the Poisson over it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from itertools import product

import numpy as np
from scipy import special

from skcount._likelihood.base import ConditionalCountDistribution, diagonal
from skcount._likelihood.credibility.filter import FilterParameters
from skcount._likelihood.credibility.update import (
    JITTER,
    LognormalMargin,
    TaylorRemainder,
    mode_shift,
    score_and_information,
)
from skcount._likelihood.sarmanov import Sarmanov
from skcount._numerics.correlation import semidefinite_cholesky
from skcount._numerics.jet import Jet
from skcount._numerics.mixture import (
    TAIL,
    Mixture,
    blurred_table,
    lattice_steps,
    mixed_poisson_table,
    sampled_mixture,
)
from skcount._numerics.pmf import Tabulate, on_separate_axes
from skcount._numerics.quadrature import even_rule, joint_rule, sobol_normals, sobol_uniforms
from skcount._numerics.special import log_factorial, log_laplace, log_negative_binomial, log_rising
from skcount._utils.arrays import Array, slices

_BLOCK_POINTS = 1 << 16
#: Up to this many targets, integrals run on a full grid of nodes; beyond, on Sobol points.
_MAX_GRID_AXES = 3

_N_POINTS, _BLOCK_ROWS = 2048, 32
#: The powers of an intensity by which `_sample_intensities` tilts its points.
_POWERS = (1, 2, 6)
#: In a sum over rows, a row with less than `_MINOR_SHARE` of the variance takes only one of
#: `_N_PARTS` parts of the points. These rows' errors then average out to that of all the points.
_MINOR_SHARE, _N_PARTS = 1 / 256, 8


def nodes_for(sigma: float) -> int:
    """Enough Gauss-Hermite nodes for a random effect with this standard deviation.

    A wide effect needs more, since a zero count gives its posterior a sharp edge.
    """
    return next(
        n
        for max_sigma, n in ((1.0, 9), (1.5, 11), (2.2, 17), (3.0, 25), (np.inf, 41))
        if sigma <= max_sigma
    )


def lognormal_distribution(
    params: FilterParameters, prior_mean: Array, prior_cov: Array, covered: Array
) -> ConditionalCountDistribution:
    """Counts with log means ``Normal(prior_mean, prior_cov)``, ``(m, n)`` and ``(m, m, n)``."""
    margins = tuple(
        LognormalMargin(
            prior_mean[j],
            np.maximum(prior_cov[j, j], 0.0),
            covered[j],
            d,
            4 * params.n_nodes[j] + 1,
        )
        for j, d in enumerate(params.dispersion)
    )
    if not np.triu(params.stationary_cov, 1).any():
        return Sarmanov(margins, {})
    return LognormalMixture(margins, prior_cov, params)


@dataclass(frozen=True)
class LognormalMixture(ConditionalCountDistribution):
    """The joint distribution of counts whose log means are correlated.

    Joint integrals take the targets in ``params.order``, so the columns' order has no effect.
    """

    margins: tuple[LognormalMargin, ...]
    prior_cov: Array  #: of the log means, ``(m, m, n)``
    params: FilterParameters

    @cached_property
    def _order(self) -> list[int]:
        return list(self.params.order)

    @cached_property
    def _prior_mean(self) -> Array:
        """``(n, m)``, in `_order`."""
        return np.column_stack([self.margins[j].prior_mean for j in self._order])

    @cached_property
    def _root(self) -> Array:
        """The Cholesky factors ``(n, m, m)``, in `_order`."""
        ordered = self.prior_cov[self._order][:, self._order]
        return semidefinite_cholesky(np.moveaxis(ordered, -1, 0), JITTER)

    @cached_property
    def _dispersion(self) -> Array:
        return np.array([self.params.dispersion[j].value for j in self._order])

    def mean(self) -> Array:
        return np.stack([margin.mean() for margin in self.margins])

    def cov(self) -> Array:
        mean, off_diagonal = self.mean(), 1.0 - np.eye(len(self.margins))[..., None]
        cross_cov = mean[:, None] * mean * np.expm1(self.prior_cov) * off_diagonal
        return np.asarray(diagonal([margin.var() for margin in self.margins]) + cross_cov)

    def margin_log_pmf(self, target: int, y: Array) -> Array:
        return np.asarray(self.margins[target].evaluate(y)[0].value)

    def margin_table(self, target: int, size: int) -> Array:
        return self.margins[target].table(size)[0]

    def total_table(self, size: int) -> Array:
        return total_table(self._prior_mean, self._root, self._dispersion, size)

    def mixtures(self, target: int | None) -> list[Mixture] | None:
        if target is None:
            moments = self.mean().sum(axis=0), self.cov().sum(axis=(0, 1))
            mixture = total_mixture(self._prior_mean, self._root, self._dispersion, *moments)
        else:
            mixture = self.margins[target].mixture()
        return None if mixture is None else [mixture]

    def rough_totals(self) -> Tabulate:
        if (mixtures := self.mixtures(None)) is None:
            return super().rough_totals()
        return lambda rows, size: blurred_table(mixtures[0], size, rows)

    def draw(self, rng: np.random.Generator) -> Array:
        deviation = np.einsum("njk,nk->jn", self._root, rng.standard_normal(self._prior_mean.shape))
        out, no_tilt = np.empty(deviation.shape, dtype=np.int64), np.zeros(deviation.shape[1])
        for j, target_deviation in zip(self._order, deviation, strict=True):
            out[j] = self.margins[j].given(target_deviation).draw(rng, no_tilt)[0]
        return out

    def log_pmf(self, y: Array) -> Jet:
        """Laplace's approximation, times the mean of ``exp(remainder)`` under its normal."""
        covered = np.array([margin.covered for margin in self.margins])
        counts, d = (y * covered)[self._order].T, self._dispersion
        z, precision = self._mode(counts)
        mean = np.exp(self._prior_mean + np.einsum("njk,nk->nj", self._root, z))
        log_p = -0.5 * ((z * z).sum(axis=1) + np.linalg.slogdet(precision)[1])
        for j, dispersion in enumerate(d):
            log_p += log_negative_binomial(counts[:, j], Jet(mean[:, j]), Jet(dispersion)).value
        posterior_root = self._root @ semidefinite_cholesky(np.linalg.inv(precision), 0.0)
        shrunk_mean = mean / (1.0 + d * mean)
        log_p += self._log_correction(
            shrunk_mean * (1.0 + d * counts), shrunk_mean * d, posterior_root
        )
        return Jet(np.where(((y > 0) & ~covered).any(axis=0), -np.inf, log_p))

    def _mode(self, y: Array) -> tuple[Array, Array]:
        """The standardised effects' posterior mode ``(n, m)``, and the precision there."""
        root, prior_mean, d = self._root, self._prior_mean, self._dispersion
        root_t, identity = root.swapaxes(1, 2), np.eye(y.shape[1])

        def newton(z: Array, shift: Array) -> tuple[Array, Array]:
            """The step from ``z``, with the log pmfs expanded at ``prior_mean + shift``."""
            score, information = score_and_information(y, prior_mean + shift, d)
            score += information * (shift - np.einsum("njk,nk->nj", root, z))
            precision = root_t @ (information[..., None] * root) + identity
            gradient = root_t @ score[..., None]
            return np.linalg.solve(precision, gradient - z[..., None])[..., 0], precision

        z = newton(np.zeros(y.shape), mode_shift(y, prior_mean, (root * root).sum(axis=2), d))[0]
        for _ in range(500):
            step, precision = newton(z, np.einsum("njk,nk->nj", root, z))
            size = np.abs(np.einsum("njk,nk->nj", root, step)).max(axis=1, keepdims=True) + 1e-300
            z += step * (np.log1p(size) / size)  # as in `mode_shift`
            if not size.max() > 1e-10:
                break
        return z, precision

    def _log_correction(self, weight: Array, p: Array, posterior_root: Array) -> Array:
        """The log of the mean of ``exp(remainder)`` under the Laplace approximation."""
        n_rows, m = weight.shape
        on_grid, n_nodes = m <= _MAX_GRID_AXES, max(self.params.n_nodes)
        points, weights = joint_rule(n_nodes, m) if on_grid else sobol_normals(m, 1024, 1.1)
        out = np.empty(n_rows)
        for at in slices(n_rows, _BLOCK_POINTS // len(weights) // 4):
            by_target = [
                (weight[at, j, None], p[at, j, None], posterior_root[at, j]) for j in range(m)
            ]
            remainders = [TaylorRemainder(w, q, root @ points).value for w, q, root in by_target]
            out[at] = np.log(np.exp(sum(remainders)) @ weights)
            # Most of the Sobol points' error lies in single targets, where it can be measured.
            for (w, q, root), remainder in (
                zip(by_target, remainders, strict=True) if not on_grid else ()
            ):
                nodes, node_weights = joint_rule(2 * n_nodes + 1, 1)
                alone = TaylorRemainder(w, q, np.linalg.norm(root, axis=1)[:, None] * nodes).value
                out[at] += np.log((np.exp(alone) @ node_weights) / (np.exp(remainder) @ weights))
        return out

    def grid(self, sizes: Sequence[int]) -> Array:
        """All cells on the same nodes, so that they add up to 1."""
        ordered, m = [sizes[j] for j in self._order], len(sizes)
        rule = self._even_rules(ordered) if m <= _MAX_GRID_AXES else []
        n_points = math.prod(len(nodes) for nodes, _ in rule) if rule else 4096
        out = np.empty((len(self._prior_mean), *ordered))
        for at in slices(len(out), _BLOCK_POINTS // n_points):
            cells = self._on_axes(at, ordered, rule) if rule else self._on_points(at, ordered)
            out[at] = cells.reshape(-1, *ordered)
        return out.transpose(*(1 + np.argsort(self._order)), 0)

    def _even_rules(self, sizes: Sequence[int]) -> list[tuple[Array, Array]]:
        """For each axis, steps that resolve the narrowest probability of any count in the grid."""
        root = semidefinite_cholesky(
            self.params.stationary_cov[self._order][:, self._order], JITTER
        )
        sharpness = 2.0 + np.array(sizes) / (1.0 + self._dispersion * (np.array(sizes) - 1))
        return [even_rule(1.2 / np.sqrt(1.0 + sharpness @ column**2)) for column in root.T]

    def _cells(self, at: slice, j: int, z: Sequence[Array], size: int) -> Array:
        """Target ``j``'s cells, the last meaning "or more", as ``(size, rows, *nodes)``."""
        add_node_axes = (slice(None), *[None] * z[0].ndim)
        log_mean = self._prior_mean[at, j][add_node_axes] + sum(
            self._root[at, j, k][add_node_axes] * z[k] for k in range(j + 1)
        )
        d, counts = Jet(self._dispersion[j]), np.arange(size)
        mean = Jet(np.exp(np.minimum(log_mean, 300.0)))
        log_odds, out = log_mean - np.log1p(d.value * mean.value), np.empty((size, *log_mean.shape))
        log_p_zero = log_laplace(mean, d).value
        for k, constant in enumerate((log_rising(counts, d).value - log_factorial(counts))[:-1]):
            np.exp(log_p_zero + (k * log_odds + constant), out=out[k])
        out[-1] = np.maximum(1.0 - out[:-1].sum(axis=0), 0.0)
        return out

    def _on_axes(
        self, at: slice, sizes: Sequence[int], rule: Sequence[tuple[Array, Array]]
    ) -> Array:
        """The joint cells on a product rule.

        Target ``j`` depends on the first ``j + 1`` axes alone, so they are summed out from the
        last.
        """
        later = None
        for j in reversed(range(len(sizes))):
            z = on_separate_axes([nodes for nodes, _ in rule[: j + 1]])
            cells = np.moveaxis(self._cells(at, j, z, sizes[j]), 0, -2)
            weights = rule[j][1][:, None]
            later = cells @ (weights if later is None else weights * later)
            later = later.reshape(*later.shape[:-2], -1)
        assert later is not None
        return np.asarray(later)

    def _on_points(self, at: slice, sizes: Sequence[int]) -> Array:
        """The joint cells on Sobol points, as a matrix product of two halves of the targets."""
        points, weights = sobol_normals(len(sizes), 4096, widening=1.1)
        tables = [self._cells(at, j, list(points), size) for j, size in enumerate(sizes)]
        left, right = (
            reduce(np.multiply, on_separate_axes(half)).reshape(-1, *half[0].shape[1:])
            for half in (tables[: len(sizes) // 2], tables[len(sizes) // 2 :])
        )
        return np.asarray((left * weights).transpose(1, 0, 2) @ right.transpose(1, 2, 0))


def total_table(prior_mean: Array, root: Array, dispersion: Array, size: int) -> Array:
    """The total's pmf ``(size, n)``, for log means ``prior_mean + root @ z``.

    ``prior_mean`` is ``(n, m)``, ``root`` is ``(n, m, m)``, and ``z`` is standard normal.
    """
    out = np.empty((size, len(prior_mean)))
    for at in slices(len(prior_mean), _BLOCK_ROWS):
        out[:, at] = mixed_poisson_table(
            *_sample_intensities(prior_mean[at], root[at], dispersion), size
        )
    return out


def total_mixture(
    prior_mean: Array, root: Array, dispersion: Array, mean: Array, variance: Array
) -> Mixture | None:
    """The totals as a `Mixture`, for a sum or a mean over many rows; None if that does not pay.

    ``mean`` and ``variance`` are those of each row's total.
    """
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
                yield (
                    rows[at],
                    *_sample_intensities(prior_mean[rows[at]], root[rows[at]], dispersion, part),
                )

    prior_sd = np.linalg.norm(root, axis=2)
    max_intensity = np.exp(prior_mean - special.ndtri(TAIL) * prior_sd) * (2.0 + 20.0 * dispersion)
    step = lattice_steps(variance / np.maximum(mean, 1e-100) ** 2)[mean > 0].min()
    return sampled_mixture(samples(), len(prior_mean), step, max_intensity.sum(axis=1).max())


def _sample_intensities(
    prior_mean: Array, root: Array, dispersion: Array, part: slice = slice(None)
) -> tuple[Array, Array]:
    """Sums of intensities and their weights, both ``(n, points)``, by importance sampling.

    The points come from the distribution itself and from its tilts by some powers of each ``X_j``,
    and are weighted as one mixture. They so reach the far tail that carries the moments.
    """
    z, gamma = (points[..., part] for points in _sobol_points(tuple(dispersion.tolist())))
    m = len(dispersion)
    cov = root @ root.swapaxes(1, 2)
    variance = np.diagonal(cov, axis1=1, axis2=2)[..., None]
    mean, relative = np.exp(prior_mean + variance[..., 0] / 2), np.exp(root @ z - variance / 2)
    # E[x^k] for x = X / E[X]
    moments = {
        k: np.exp(k * (k - 1) / 2 * variance)
        * (1 + np.outer(dispersion, range(k))).prod(1)[:, None]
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


@lru_cache(maxsize=16)
def _sobol_points(dispersion: tuple[float, ...]) -> tuple[Array, Array]:
    """Normal points ``(m, Q)``, and gamma points ``(7, m, Q)`` under the tilts 1, G, ..., G^6."""
    uniform = sobol_uniforms(2 * len(dispersion), _N_POINTS)
    d, power = np.maximum(dispersion, 1e-14)[:, None], np.arange(_POWERS[-1] + 1.0)[:, None, None]
    return special.ndtri(uniform[::2]), d * special.gammaincinv(1.0 / d + power, uniform[1::2])
