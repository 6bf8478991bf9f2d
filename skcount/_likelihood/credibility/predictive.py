"""The predictive distribution: negative binomial counts, given jointly normal log means.

The counts are independent given the log means ``u``. `lognormal_distribution` builds their
distribution, which is a `LognormalMixture` unless the targets are uncorrelated.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from skcount._likelihood.base import ConditionalCountDistribution, Rows, diagonal
from skcount._likelihood.credibility.parameters import FilterParameters, log_rates
from skcount._likelihood.credibility.total import Intensities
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
    Mixture,
    blurred_table,
)
from skcount._numerics.pmf import Tabulate, on_separate_axes
from skcount._numerics.quadrature import (
    even_rule,
    joint_rule,
    layered_rule,
    sobol_normals,
)
from skcount._numerics.special import log_laplace, log_negative_binomial
from skcount._utils.arrays import Array, slices

_BLOCK_POINTS = 1 << 16
#: Up to this many targets, integrals run on a full grid of nodes; beyond, on Sobol points.
_MAX_GRID_AXES = 3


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
    params: FilterParameters, rows: Rows, mean: Array, cov_change: Array
) -> ConditionalCountDistribution:
    """The counts of ``rows``, whose effects have this state of the filter."""
    eta = np.array([predictor.value for predictor in rows.eta])
    if rows.totals is not None:
        exposure, rates = rows.totals.exposure, np.array([x.value for x in rows.totals.rates])
        eta = np.log(rates / np.where(exposure > 0, exposure, 1.0), out=eta, where=rates > 0)
    models = params.count_models(log_rates(rows), eta, mean, cov_change)
    loading = np.array([np.broadcast_to(model.loading.value, eta.shape[1]) for model in models])
    prior_cov = (cov_change + params.stationary_cov[..., None]) * (loading[:, None] * loading)
    margins = tuple(
        LognormalMargin(
            model.offset.value + loading[j] * mean[j],
            np.maximum(prior_cov[j, j], 0.0),
            rows.exposure[j] > 0,
            model.dispersion,
            4 * params.n_nodes[j] + 1,
        )
        for j, model in enumerate(models)
    )
    if not np.triu(params.stationary_cov, 1).any():
        return Sarmanov(margins, {})
    return LognormalMixture(margins, prior_cov, loading, params)


@dataclass(frozen=True)
class LognormalMixture(ConditionalCountDistribution):
    """The joint distribution of counts whose log means are correlated.

    Joint integrals take the targets in ``params.order``, so the columns' order has no effect.
    """

    margins: tuple[LognormalMargin, ...]
    prior_cov: Array  #: of the log means, ``(m, m, n)``
    loading: Array  #: of the log means on the effects, ``(m, n)``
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
    def _stationary_root(self) -> Array:
        ordered = self.params.stationary_cov[self._order][:, self._order]
        return semidefinite_cholesky(ordered, JITTER)

    @cached_property
    def _dispersion(self) -> Array:
        """``(n, m)``, in `_order`."""
        by_target = [self.margins[j].dispersion.value for j in self._order]
        return np.column_stack([np.broadcast_to(d, len(self._prior_mean)) for d in by_target])

    @cached_property
    def _intensities(self) -> Intensities:
        is_shared = not any(margin.dispersion.value.ndim for margin in self.margins)
        return Intensities(self._prior_mean, self._root, self._dispersion, is_shared)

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
        return self._intensities.total_table(size)

    def mixtures(self, target: int | None) -> list[Mixture] | None:
        if target is None:
            moments = self.mean().sum(axis=0), self.cov().sum(axis=(0, 1))
            mixture = self._intensities.total_mixture(*moments)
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
        for k, j in enumerate(self._order):
            dispersion = self.margins[j].dispersion
            log_p += log_negative_binomial(counts[:, k], Jet(mean[:, k]), dispersion).value
        posterior_root = self._root @ semidefinite_cholesky(np.linalg.inv(precision), 0.0)
        shrunk_mean = mean / (1.0 + d * mean)
        correction = _log_mean_on_grid if len(y) <= _MAX_GRID_AXES else _log_mean_on_points
        weight, p = shrunk_mean * (1.0 + d * counts), shrunk_mean * d
        log_p += correction(weight, p, posterior_root, self._nodes_by_axis())
        return Jet(np.where(((y > 0) & ~covered).any(axis=0), -np.inf, log_p))

    def _nodes_by_axis(self) -> list[int]:
        """Each axis has its own target's nodes, or a wider target's as far as it moves that."""
        root, own = np.abs(self._stationary_root), np.array(self.params.n_nodes)[self._order]
        share = root / np.maximum(np.linalg.norm(root, axis=1, keepdims=True), JITTER)
        for_others = 2 * np.ceil((own[:, None] - 1) * share / 2 - 1e-9).max(axis=0) + 1
        return [*map(int, np.maximum(own, for_others))]

    def _mode(self, y: Array) -> tuple[Array, Array]:
        """The standardised effects' posterior mode ``(n, m)``, and the precision there."""
        root = np.moveaxis(self._root, 0, -1).copy()  # rows last, as in all that follows
        y, prior_mean, d = (x.T.copy() for x in (y, self._prior_mean, self._dispersion))
        shift, z = mode_shift(y, prior_mean, (root * root).sum(axis=1), d), np.zeros(y.shape)
        for n_steps in range(500):
            # Newton's step, with the log pmfs expanded at first around each target's own mode.
            score, information = score_and_information(y, prior_mean + shift, d)
            if not n_steps:
                score += information * shift
            precision = np.einsum("jan,jbn->abn", root, root * information[:, None])
            precision += np.eye(len(y))[..., None]
            step = _solve(precision, np.einsum("jan,jn->an", root, score) - z)
            size = np.abs(np.einsum("jan,an->jn", root, step)).max(axis=0) + 1e-300
            z += step * (np.log1p(size) / size) if n_steps else step  # as in `mode_shift`
            shift = np.einsum("jan,an->jn", root, z)
            if n_steps and not size.max() > 1e-10:
                break
        return z.T, np.moveaxis(precision, -1, 0)

    def grid(self, sizes: Sequence[int]) -> Array:
        """All cells of a row on the same nodes, so that they add up to 1."""
        ordered = [sizes[j] for j in self._order]
        out = np.empty((len(self._prior_mean), *ordered))
        for rows, rule in self._even_rules(ordered):
            n_points = math.prod(len(nodes) for nodes, _ in rule) if rule else 4096
            for part in slices(len(rows), _BLOCK_POINTS // n_points):
                at = rows[part]
                cells = self._on_axes(at, ordered, rule) if rule else self._on_points(at, ordered)
                out[at] = cells.reshape(-1, *ordered)
        return out.transpose(*(1 + np.argsort(self._order)), 0)

    def _even_rules(
        self, sizes: Sequence[int]
    ) -> Iterator[tuple[Array, list[tuple[Array, Array]]]]:
        """Groups of rows, each with a rule for every axis; with none if there are too many axes.

        The steps resolve the narrowest probability of any count in the grid.
        """
        if len(sizes) > _MAX_GRID_AXES:
            yield np.arange(len(self._prior_mean)), []
            return
        sharpness = 2.0 + np.array(sizes) / (1.0 + self._dispersion * (np.array(sizes) - 1))
        precision = 1.0 + (sharpness * self.loading[self._order].T ** 2) @ self._stationary_root**2
        n_steps, group = np.unique(np.ceil(5.0 * np.sqrt(precision)), axis=0, return_inverse=True)
        for k, by_axis in enumerate(n_steps):
            yield np.flatnonzero(group == k), [even_rule(int(n)) for n in by_axis]

    def _cells(self, at: Array, j: int, z: Sequence[Array], size: int) -> Array:
        """Target ``j``'s cells, the last meaning "or more", as ``(size, rows, *nodes)``."""
        add_node_axes = (slice(None), *[None] * z[0].ndim)
        log_mean = self._prior_mean[at, j][add_node_axes] + sum(
            self._root[at, j, k][add_node_axes] * z[k] for k in range(j + 1)
        )
        d = Jet(self._dispersion[at, j][add_node_axes])
        mean = Jet(np.exp(np.minimum(log_mean, 300.0)))
        log_odds, out = log_mean - np.log1p(d.value * mean.value), np.empty((size, *log_mean.shape))
        log_p_zero, constant = log_laplace(mean, d).value, 0.0
        for k in range(size - 1):
            np.exp(log_p_zero + (k * log_odds + constant), out=out[k])
            constant = constant + np.log((1.0 + k * d.value) / (k + 1))
        out[-1] = np.maximum(1.0 - out[:-1].sum(axis=0), 0.0)
        return out

    def _on_axes(
        self, at: Array, sizes: Sequence[int], rule: Sequence[tuple[Array, Array]]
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

    def _on_points(self, at: Array, sizes: Sequence[int]) -> Array:
        """The joint cells on Sobol points, as a matrix product of two halves of the targets."""
        points, weights = sobol_normals(len(sizes), 4096, widening=1.1)
        tables = [self._cells(at, j, list(points), size) for j, size in enumerate(sizes)]
        left, right = (
            reduce(np.multiply, on_separate_axes(half)).reshape(-1, *half[0].shape[1:])
            for half in (tables[: len(sizes) // 2], tables[len(sizes) // 2 :])
        )
        return np.asarray((left * weights).transpose(1, 0, 2) @ right.transpose(1, 2, 0))


def _solve(matrix: Array, vector: Array) -> Array:
    """Solve positive definite systems ``(m, m, n)``, by elimination on all of them at once."""
    system = np.concatenate([matrix, vector[:, None]], axis=1)
    for k, row in enumerate(system):
        pivot_row = row[k:] / row[k]
        system[:, k:] -= system[:, k, None] * pivot_row
        row[k:] = pivot_row
    return system[:, -1]


def _log_mean_on_grid(weight: Array, p: Array, root: Array, n_nodes: list[int]) -> Array:
    """The log of the mean of ``exp(remainder)``, where the log means are ``root @ z`` off the mode.

    ``weight`` and ``p`` are ``(n, m)``, as in `TaylorRemainder`. ``root`` is lower triangular, so
    the last axis of the grid moves the last target alone. Its remainder is built up from a part for
    that axis and a part for the others, which leaves one logarithm and one exponential a point.
    """
    plane, layers = layered_rule(*n_nodes)
    out = np.zeros(len(weight))
    for at in slices(len(out), _BLOCK_POINTS // 4 // len(plane)):
        *deltas, delta = plane @ root[at, :, :-1].transpose(1, 2, 0)
        *weights, w = weight[at].T.copy()
        *ps, q = np.minimum(p[at].T.copy(), 1.0 - 1e-12)
        others = sum(TaylorRemainder(*x).value for x in zip(weights, ps, deltas, strict=True))
        information, is_poisson, q = w * (1.0 - q), not q.any(), np.maximum(q, 1e-100)
        slope = w + information * delta
        polynomial, growth = others + 0.5 * (w + slope) * delta, np.expm1(delta)
        for node, node_weights in layers:
            step, kept = node * root[at, -1, -1], slice(len(node_weights))
            factor = -w if is_poisson else q
            exponent = growth[kept] * (factor * np.exp(step))
            exponent += factor * np.expm1(step)
            if not is_poisson:
                np.log1p(exponent, out=exponent)
                exponent *= -w / q
            exponent += polynomial[kept]
            exponent += slope[kept] * step
            in_layer = node_weights @ np.exp(exponent, out=exponent)
            out[at] += in_layer * np.exp(0.5 * information * step * step)
    return np.log(out)


def _log_mean_on_points(weight: Array, p: Array, root: Array, n_nodes: list[int]) -> Array:
    """`_log_mean_on_grid` on Sobol points, for many targets."""
    n_rows, m = weight.shape
    points, weights = sobol_normals(m, 1024, 1.1)
    nodes, node_weights = joint_rule(2 * max(n_nodes) + 1)
    out = np.empty(n_rows)
    for at in slices(n_rows, _BLOCK_POINTS // len(weights) // 4):
        by_target = [(weight[at, j, None], p[at, j, None], root[at, j]) for j in range(m)]
        remainders = [TaylorRemainder(w, q, row @ points).value for w, q, row in by_target]
        out[at] = np.log(np.exp(sum(remainders)) @ weights)
        # Most of the Sobol points' error lies in single targets, where it can be measured.
        for (w, q, row), remainder in zip(by_target, remainders, strict=True):
            alone = TaylorRemainder(w, q, np.linalg.norm(row, axis=1)[:, None] * nodes).value
            out[at] += np.log((np.exp(alone) @ node_weights) / (np.exp(remainder) @ weights))
    return out
