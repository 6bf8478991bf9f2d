"""Find the design columns that add nothing to those before them."""

import numpy as np
from scipy import linalg

from skcount._arrays import Array
from skcount._fitting.sample import Sample
from skcount._parallel import ordered_map

#: A column is redundant when earlier ones explain all but this share of its sum of squares.
_UNEXPLAINED = 1e-11


def independent_columns(
    sample: Sample, requested: Array, n_jobs: int | None
) -> tuple[Array, Array]:
    """Of the ``requested`` coefficients, those with independent columns; and each column's size.

    A target's columns are judged on the rows in which that target is observed.
    """
    m = len(sample.y)
    by_target = len(sample.exposure) > 1 or sample.y.dtype.kind == "f"

    def measure(units: slice) -> tuple[Array, Array]:
        shard = sample.shard(units)
        observed = (shard.exposure > 0) & ~np.isnan(shard.y if by_target else shard.y[:1])
        observed = observed if by_target else observed.max(axis=0, keepdims=True)
        return np.array([shard.block.gram(1.0 * rows) for rows in observed]), shard.block.largest()

    size = 1 << 17 if sample.design.is_sparse else max(2**18 // sample.design.n_columns, 512)
    parts = ordered_map(measure, sample.chunks(size), n_jobs)
    grams, scale = next(parts)
    for gram, largest in parts:
        grams += gram
        scale = np.maximum(scale, largest)
    found: dict[tuple[int, bytes], Array] = {}
    active = np.zeros_like(requested)
    for k, columns in enumerate(requested):
        key = (k % m if by_target else 0, columns.tobytes())
        if key not in found:
            found[key] = _independent(grams[key[0]], columns)
        active[k] = found[key]
    return active, np.where(scale > 0, scale, 1.0)


def _independent(gram: Array, requested: Array) -> Array:
    """Cholesky's elimination in the columns' own order, skipping those with no pivot left."""
    keep = requested & (np.diag(gram) > 0)
    columns = np.flatnonzero(keep)
    size = np.sqrt(np.diag(gram)[columns])
    rest = gram[np.ix_(columns, columns)] / size / size[:, None]
    while len(columns):
        factor, failed = linalg.lapack.dpotrf(rest, lower=True)
        pivots = np.diag(factor)[: failed - 1 if failed else None] ** 2
        good = int(np.argmax(np.append(pivots, 0.0) < _UNEXPLAINED))
        if good:
            solved = linalg.solve_triangular(factor[:good, :good], rest[:good, good:], lower=True)
            rest, columns = rest[good:, good:] - solved.T @ solved, columns[good:]
        left = np.diag(rest) >= _UNEXPLAINED
        left[:1] = False
        keep[columns[~left]] = False
        rest, columns = rest[np.ix_(left, left)], columns[left]
    return np.asarray(keep)
