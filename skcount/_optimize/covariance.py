"""The parts of the estimates' covariance: the inverse information and the scores' products."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from skcount._numerics.linalg import Cholesky, Matrix, dense, rescale, submatrix
from skcount._optimize.objective import Objective, Point
from skcount._optimize.sample import Shard
from skcount._utils.arrays import Array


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
    """``sum_units s s'``, where ``s`` joins the scores of each objective at its point."""
    scorers = [objective.scores(x) for objective, x in equations]

    def work(shard: Shard, _: int) -> Array:
        parts = [scores(shard) for scores in scorers]
        if shard.block.is_sparse:
            joined = sparse.hstack(parts, format="csr")
            return np.asarray((joined.T @ joined).toarray())
        joined = np.hstack(parts)
        return np.asarray(joined.T @ joined)

    return equations[0][0].over_shards(work, 2)


def cross_target_covariance(objective: Objective, point: Point) -> Array:
    """The covariances of the scores of different targets, which were fitted as if independent.

    The Hessian is 0 between targets. These are the scores' observed correlations, rescaled to the
    Hessian's blocks within targets.
    """
    assert point.hessian is not None
    layout, n = objective.layout, objective.layout.n_coefficients
    target, information = layout.target_of(objective.sample.n_targets), dense(point.hessian).copy()
    information[:n, :n] -= objective.penalty_matrix.toarray()
    products, mapping = score_products([(objective, point.x)]), np.zeros(information.shape)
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
