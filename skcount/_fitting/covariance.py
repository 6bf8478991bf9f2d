"""The estimates' covariance: from the observed information, or robust to the model."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from skcount._arrays import Array
from skcount._fitting.objective import Objective
from skcount._fitting.sample import Shard


def invert_information(hessian: Array, free: Array, normals: Array) -> Array:
    """The inverse over the ``free`` parameters that the data identify; 0 for all the others.

    At a constrained optimum the information need only be positive along the boundary, whose
    ``normals`` are given. If it is not so elsewhere, the parameters are kept on the boundary.
    """
    out = np.zeros(hessian.shape)
    free = free & (np.abs(np.diag(hessian)) > 1e-14)
    if not free.any():
        return out
    scale = np.abs(np.diag(hessian)[free]) ** -0.5
    scaled = hessian[np.ix_(free, free)] * scale * scale[:, None]
    factor, failed = linalg.lapack.dpotrf(scaled, lower=True)
    if not failed and np.diag(factor).min() > 1e-7:
        inverse = np.tril(linalg.lapack.dpotri(factor, lower=True)[0])
        inverse += np.tril(inverse, -1).T
    else:
        along = linalg.null_space(normals[:, free] * scale) if len(normals) else np.eye(len(scale))
        values, vectors = np.linalg.eigh(along.T @ scaled @ along)
        vectors, curved = along @ vectors, values > 1e-14
        inverse = (vectors[:, curved] / values[curved]) @ vectors[:, curved].T
        known = (vectors[:, ~curved] ** 2).sum(axis=1) < 1e-4
        inverse *= known * known[:, None]
    out[np.ix_(free, free)] = inverse * scale * scale[:, None]
    return out


def score_products(equations: Sequence[tuple[Objective, Array]]) -> Array:
    """``sum_units s s'``, where ``s`` joins the scores of each objective at its point."""
    scorers = [objective.scores(x) for objective, x in equations]

    def work(shard: Shard, _: slice) -> Array:
        parts = [scores(shard) for scores in scorers]
        if shard.block.is_sparse:
            joined = sparse.hstack(parts, format="csr")
            return np.asarray((joined.T @ joined).toarray())
        joined = np.hstack(parts)
        return np.asarray(joined.T @ joined)

    return np.asarray(sum(equations[0][0].over_shards(work, 2)))
