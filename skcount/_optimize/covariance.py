"""The parts of the estimates' covariance: the inverse information and the scores' products.

The sandwich measures the scores' covariance by their products over clusters. That fails where few
clusters have claims: the fit leaves a level's only cluster no residual, and so gives the level no
error. In such directions the products are raised to a working covariance, which pools all the
clusters.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from skcount._numerics.linalg import Cholesky, Matrix, add_to_corner, dense, rescale, submatrix
from skcount._optimize.objective import Objective, Point
from skcount._optimize.sample import Shard
from skcount._utils.arrays import Array, slices

#: The effective number of clusters with claims from which the sandwich is taken as it stands.
_ENOUGH_CLUSTERS = 10
#: A shortfall up to this share of a penalty hardly changes a variance, and is left. Raising every
#: shrunk level that falls short by chance would rob the factor's test of its power.
_PENALTY_CREDIT = 0.2
#: The step of the finite difference in the intercepts.
_INTERCEPT_STEP = 1e-6


def invert_information(hessian: Matrix, free: Array, normals: Array) -> Array:
    """The inverse over the ``free`` parameters that the data identify; 0 for all the others.

    At a constrained optimum the information need only be positive definite along the boundary,
    whose ``normals`` are given. If it is not so in every direction, it is inverted along the
    boundary alone.
    """
    free = free & (np.abs(hessian.diagonal()) > 1e-14)
    if not free.any():
        return np.zeros(hessian.shape)
    scale = np.abs(hessian.diagonal()[free]) ** -0.5
    scaled = rescale(submatrix(hessian, np.flatnonzero(free)), scale)
    if (factor := Cholesky.of(scaled)) and factor.least_pivot > 1e-7:
        inverse = factor.inverse()
    else:
        tangents = (
            linalg.null_space(normals[:, free] * scale) if len(normals) else np.eye(len(scale))
        )
        eigenvalues, eigenvectors = np.linalg.eigh(tangents.T @ (scaled @ tangents))
        eigenvectors, is_positive = tangents @ eigenvectors, eigenvalues > 1e-14
        inverse = (eigenvectors[:, is_positive] / eigenvalues[is_positive]) @ eigenvectors[
            :, is_positive
        ].T
        is_identified = (eigenvectors[:, ~is_positive] ** 2).sum(axis=1) < 1e-4
        inverse *= is_identified * is_identified[:, None]
    if free.all():
        return np.asarray(rescale(inverse, scale))
    out = np.zeros(hessian.shape)
    out[np.ix_(free, free)] = rescale(inverse, scale)
    return out


def score_products(equations: Sequence[tuple[Objective, Array]]) -> Array:
    """The middle of the sandwich: the covariance of each objective's scores at its point.

    It is the sum of the units' products, and more where too few units have claims to measure it.
    """
    products, size = _observed_products(equations), len(equations[0][1])
    for (objective, x), block in zip(equations, slices(len(products), size), strict=True):
        products[block, block] += _shortfall(objective, x, products[block, block])
    return products


def _observed_products(equations: Sequence[tuple[Objective, Array]]) -> Array:
    """``sum_units s s'``, where ``s`` joins the scores of each objective at its point."""
    scorers = [objective.scores(x) for objective, x in equations]

    def work(shard: Shard, _: int) -> Array:
        parts = [scores(shard) for scores in scorers]
        joined = sparse.hstack(parts, format="csr") if shard.block.is_sparse else np.hstack(parts)
        return dense(joined.T @ joined)

    return equations[0][0].over_shards(work, 2)


def _shortfall(objective: Objective, x: Array, products: Array) -> Array:
    """What ``products`` lacks of the working covariance, in the directions with few clusters."""
    working = _working_covariance(objective, x)
    penalty = objective.sample.total_weight * objective.penalty_matrix
    precision = add_to_corner(working.copy(), penalty)
    is_used = objective.is_free & ~objective.layout.has_no_standard_error(x)
    used = np.flatnonzero(is_used & (precision.diagonal() > 0))
    scale = precision.diagonal()[used] ** -0.5
    eigenvalues, axes = np.linalg.eigh(rescale(submatrix(precision, used), scale))
    is_kept = eigenvalues > 1e-12
    whitened = np.zeros((len(x), is_kept.sum()))
    whitened[used] = scale[:, None] * axes[:, is_kept] / np.sqrt(eigenvalues[is_kept])
    thin = _thin_directions(objective, x, whitened)
    gap = add_to_corner(working - products, -_PENALTY_CREDIT * penalty)
    gaps, axes = np.linalg.eigh(thin.T @ gap @ thin)
    missing = precision @ (thin @ axes[:, gaps > 0]) * np.sqrt(gaps[gaps > 0])
    return np.asarray(missing @ missing.T)


def _working_covariance(objective: Objective, x: Array) -> Array:
    """The scores' covariance under the model, if each cluster also had a random intercept.

    The intercepts' variance is a moment estimate from all the clusters, for each target.
    """
    layout, sample = objective.layout, objective.sample
    unpenalised = replace(objective, penalty_matrix=0.0 * objective.penalty_matrix)
    covariance = sample.total_weight * dense(unpenalised.evaluate(x, curvature=True).hessian)
    is_intercept = (layout.column_of == 0) & (layout.predictor_of < sample.n_targets)
    intercepts, lowered = np.flatnonzero(is_intercept), x.copy()
    lowered[intercepts] -= _INTERCEPT_STEP
    scorers = objective.scores(x), objective.scores(lowered)
    columns = [np.flatnonzero(layout.predictor_of == k) for k in layout.predictor_of[intercepts]]

    def work(shard: Shard, _: int) -> tuple[Array, ...]:
        scores, copies = scorers[0](shard), _copies(objective, shard)
        slopes = (scorers[1](shard) - scores) / _INTERCEPT_STEP
        score, information = (
            dense(part[:, intercepts]).T / np.sqrt(copies) for part in (scores, slopes)
        )
        # With the variance v, a cluster's score has the mean square information + v information^2.
        weights = copies / (1.0 + np.abs(information)) ** 2
        excess, unit = (weights * [score**2 - information, information**2]).sum(axis=-1)
        return excess, unit, *(dense(slopes[:, own].T @ slopes[:, own]) for own in columns)

    excess, unit, *blocks = objective.over_shards(work, 2)
    for j in np.flatnonzero((excess > 0) & (unit > 0)):
        covariance[np.ix_(columns[j], columns[j])] += excess[j] / unit[j] * blocks[j]
    return np.asarray(covariance)


def _thin_directions(objective: Objective, x: Array, basis: Array) -> Array:
    """The directions in which few clusters with claims have scores, orthonormal in the ``basis``.

    Along each direction, the mean leverage of those scores is the reciprocal of their effective
    number.
    """
    layout, scores = objective.layout, objective.scores(x)
    target = layout.predictor_of % objective.sample.n_targets

    def scores_with_claims(shard: Shard) -> tuple[Matrix, Array]:
        has_claims = np.logical_or.reduceat(shard.y > 0, shard.bounds[:-1], axis=1).T
        units = np.flatnonzero(has_claims.any(axis=1))
        part, is_kept = scores(shard)[units], np.ones((len(units), len(x)), dtype=bool)
        is_kept[:, : len(target)] = has_claims[units][:, target]
        kept = sparse.csr_array(part * is_kept) if sparse.issparse(part) else part * is_kept
        return kept, _copies(objective, shard)[units]

    def products(shard: Shard, _: int) -> Array:
        part = scores_with_claims(shard)[0]
        return dense(part.T @ part)

    sizes, axes = np.linalg.eigh(basis.T @ objective.over_shards(products, 2) @ basis)
    is_seen = sizes > 1e-8
    whitening = axes[:, is_seen] / np.sqrt(sizes[is_seen])
    whitened = basis @ whitening

    def products_by_leverage(shard: Shard, _: int) -> Array:
        part, copies = scores_with_claims(shard)
        leverage = np.zeros(len(copies))
        for units in slices(len(copies), 1024):
            leverage[units] = ((part[units] @ whitened) ** 2).sum(axis=1) / copies[units]
        return dense(part.T @ (part * leverage[:, None]))

    leverages, directions = np.linalg.eigh(
        whitened.T @ objective.over_shards(products_by_leverage, 2) @ whitened
    )
    is_thin = leverages * _ENOUGH_CLUSTERS > 1 + 1e-6
    thin = np.hstack([axes[:, ~is_seen], np.linalg.qr(whitening @ directions[:, is_thin])[0]])
    return np.asarray(basis @ thin)


def _copies(objective: Objective, shard: Shard) -> Array:
    """How many clusters each of the shard's units stands for."""
    if shard.weights is None or not objective.sample.weights_repeat_units:
        return np.ones(len(shard.bounds) - 1)
    return np.asarray(shard.weights[shard.bounds[:-1]])


def cross_target_covariance(objective: Objective, point: Point) -> Array:
    """The covariances of the scores of different targets, which were fitted as if independent.

    The Hessian is 0 between targets. These are the scores' observed correlations, rescaled to the
    Hessian's blocks within targets.
    """
    assert point.hessian is not None
    layout, n = objective.layout, objective.layout.n_coefficients
    target, information = layout.target_of(objective.sample.n_targets), dense(point.hessian).copy()
    information[:n, :n] -= objective.penalty_matrix.toarray()
    products, mapping = _observed_products([(objective, point.x)]), np.zeros(information.shape)
    used = objective.is_free & ~layout.has_no_standard_error(point.x) & (np.diag(products) > 0)
    for j in np.unique(target[used]):
        block = np.ix_(*[used & (target == j)] * 2)
        norms = np.sqrt(np.diag(products[block]))
        model_based, empirical = (
            m[block] / norms / norms[:, None] for m in (information, products)
        )
        mapping[block] = (
            norms[:, None]
            * (_matrix_power(model_based, 0.5) @ _matrix_power(empirical, -0.5))
            / norms
        )
    scaled = objective.sample.total_weight * mapping @ products @ mapping.T
    return np.asarray(scaled * (target != target[:, None]))


def _matrix_power(matrix: Array, exponent: float) -> Array:
    """A power of a symmetric matrix, within the span of its positive eigenvalues."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    kept = eigenvalues > 1e-12 * eigenvalues.max()
    return np.asarray(
        (eigenvectors[:, kept] * eigenvalues[kept] ** exponent) @ eigenvectors[:, kept].T
    )
