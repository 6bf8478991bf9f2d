"""The estimates' covariance: from the observed information, or robust to the model."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from skcount._numerics.linalg import Cholesky, Matrix, dense, part, rescale
from skcount._optimize.objective import Objective, Point
from skcount._optimize.sample import Shard
from skcount._utils.arrays import Array


def invert_information(hessian: Matrix, free: Array, normals: Array) -> Array:
    """The inverse over the ``free`` parameters that the data identify; 0 for all the others.

    At a constrained optimum the information need only be positive along the boundary, whose
    ``normals`` are given. If it is not so elsewhere, the parameters are kept on the boundary.
    """
    free = free & (np.abs(hessian.diagonal()) > 1e-14)
    if not free.any():
        return np.zeros(hessian.shape)
    scale = np.abs(hessian.diagonal()[free]) ** -0.5
    scaled = rescale(part(hessian, np.flatnonzero(free)), scale)
    if (factor := Cholesky.of(scaled)) and factor.least_pivot > 1e-7:
        inverse = factor.inverse()
    else:
        along = linalg.null_space(normals[:, free] * scale) if len(normals) else np.eye(len(scale))
        values, vectors = np.linalg.eigh(along.T @ (scaled @ along))
        vectors, curved = along @ vectors, values > 1e-14
        inverse = (vectors[:, curved] / values[curved]) @ vectors[:, curved].T
        known = (vectors[:, ~curved] ** 2).sum(axis=1) < 1e-4
        inverse *= known * known[:, None]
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


def across_targets(objective: Objective, point: Point) -> Array:
    """The covariances of the scores of different targets, which were fitted as if independent.

    The Hessian has none. They are the observed correlations, on the scale of its own blocks.
    """
    assert point.hessian is not None
    layout, n = objective.layout, objective.layout.n_coefficients
    target, information = layout.target_of(objective.sample.n_targets), dense(point.hessian).copy()
    information[:n, :n] -= objective.ridge.toarray()
    products, mapping = score_products([(objective, point.x)]), np.zeros(information.shape)
    used = objective.moving & ~layout.without_error(point.x) & (np.diag(products) > 0)
    for j in np.unique(target[used]):
        own = np.ix_(*[used & (target == j)] * 2)
        size = np.sqrt(np.diag(products[own]))
        wanted, seen = (m[own] / size / size[:, None] for m in (information, products))
        mapping[own] = size[:, None] * (_power(wanted, 0.5) @ _power(seen, -0.5)) / size
    scaled = objective.sample.total_weight * mapping @ products @ mapping.T
    return np.asarray(scaled * (target != target[:, None]))


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-12 * values.max()
    return np.asarray((vectors[:, kept] * values[kept] ** exponent) @ vectors[:, kept].T)
