"""Find the design columns that are collinear with earlier ones, exactly or nearly.

The first kind is left out, and the second is orthogonalised. The Gram matrix cannot tell the two
apart: the cube of a calendar year differs from a quadratic by one part in a million. So such a
column is replaced by its residual from the earlier ones, and judged by that.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from skcount._data.design.matrix import Design
from skcount._optimize.sample import AnySample, Shard
from skcount._optimize.strategy import pilot_sample
from skcount._utils.arrays import Array

#: The shares of a column's sum of squares left unexplained by earlier columns, below which it
#: counts as collinear, and below which it is too ill-conditioned for the solver.
_COLLINEAR, _NEARLY_COLLINEAR = 1e-11, 1e-8
#: A residual's size relative to the numbers that cancelled in it: from the first it can be fitted,
#: and up to the second it is only rounding error.
_USABLE, _ROUNDING = 1e-11, 3e-15
_MAX_PASSES = 5


def independent_columns(
    sample: AnySample,
    requested: Array,
    is_unpenalised: Array,
    is_bounded: Array,
    n_jobs: int | None,
) -> tuple[Design, Array, Array, Array]:
    """Choose the coefficients to estimate, among the ``requested`` ones.

    Only the unpenalised columns are tested, each on the rows that observe its target. The results
    are:

    - the design, with its nearly collinear columns orthogonalised;
    - a mask ``(predictors, columns)`` of the coefficients to estimate;
    - each column's largest absolute value;
    - a mask of the columns that are not exactly collinear, but too nearly so to be fitted.
    """
    pilot, tested = pilot_sample(sample, requested.size), requested & is_unpenalised
    grams, scale = _gram_matrices(pilot, n_jobs)
    active = _independent_by_predictor(grams, tested, _NEARLY_COLLINEAR)
    too_collinear = np.zeros(len(scale), dtype=bool)
    if pilot is not sample and ((active != tested).any() or not scale.all()):
        grams, scale = _gram_matrices(sample, n_jobs)
        active = _independent_by_predictor(grams, tested, _NEARLY_COLLINEAR)
    if (active != tested).any():
        sample, grams, scale, tested, too_collinear = _orthogonalise(
            sample, grams, scale, tested, is_bounded, n_jobs
        )
        active = _independent_by_predictor(grams, tested, _COLLINEAR)
    scale = np.where(scale > 0, scale, 1.0)
    return sample.design, active | (requested & ~is_unpenalised), scale, too_collinear


def _gram_matrices(sample: AnySample, n_jobs: int | None) -> tuple[Array, Array]:
    """The Gram matrices, one per target if their rows differ; and each column's largest size."""

    def on_shard(shard: Shard, _: int) -> tuple[Array, Array]:
        by_target = len(shard.exposure) > 1 or shard.y.dtype.kind == "f"
        observed = (shard.exposure > 0) & ~np.isnan(shard.y if by_target else shard.y[:1])
        observed = observed if by_target else observed.max(axis=0, keepdims=True)
        return np.array([shard.block.gram(1.0 * rows) for rows in observed]), shard.block.max_abs()

    def combine(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return np.add(a[0], b[0], out=a[0]), np.maximum(a[1], b[1])

    size = 1 << 17 if sample.design.is_sparse else max(2**18 // sample.design.n_columns, 512)
    return sample.reduce(
        lambda partition: partition.over_shards(on_shard, size, combine, n_jobs), combine
    )


def _orthogonalise(
    sample: AnySample,
    grams: Array,
    scale: Array,
    tested: Array,
    is_bounded: Array,
    n_jobs: int | None,
) -> tuple[AnySample, Array, Array, Array, Array]:
    """Replace nearly collinear columns by their residuals; drop those with too small a residual."""
    design, too_collinear = sample.design, np.zeros(len(scale), dtype=bool)
    plain_size = scale if design.centre is None else scale + np.abs(design.centre)
    usable, rounding = (_USABLE, _ROUNDING) if design.is_double_precision else (1e-5, 1e-5)
    gram = grams.sum(axis=0)
    # The sums of indicators are exact, and leave no doubt.
    is_indicator = (scale == 1) & (np.diag(gram) == np.abs(gram[0]))
    may_mix = ~design.is_sparse_column & ~is_bounded & (np.diag(gram) > 0)
    for _ in range(_MAX_PASSES):
        regressions = _residual_regressions(grams.sum(axis=0), tested & may_mix, ~is_indicator)
        if not regressions:
            break
        design = replace(design, orthogonalisation=(*design.orthogonalisation, *regressions))
        sample = sample.with_design(design)
        grams, scale = _gram_matrices(sample, n_jobs)
        share = scale / np.maximum(abs(design.transform) @ plain_size, 1e-300)
        for column, _ in regressions:
            if share[column] < usable:
                tested = tested & (np.arange(len(scale)) != column)
                too_collinear[column] = share[column] > rounding and _exceeds_rounding(
                    grams.sum(axis=0), tested, column
                )
    return sample, grams, scale, tested, too_collinear


def _exceeds_rounding(gram: Array, tested: Array, column: int) -> bool:
    """Whether a residual is more than the error in the regression that made it."""
    columns = tested.any(axis=0) & (np.arange(len(gram)) < column)
    columns[column] = True
    return bool(_independent(gram, columns, 0.01)[column])


def _residual_regressions(gram: Array, tested: Array, may_change: Array) -> list[tuple[int, Array]]:
    """Each nearly collinear column, regressed on the earlier ones that all its predictors have."""
    regressions, well_conditioned = [], _independent(gram, tested.max(axis=0), _NEARLY_COLLINEAR)
    for column in np.flatnonzero(tested.any(axis=0) & ~well_conditioned & may_change):
        earlier = (
            well_conditioned
            & tested[tested[:, column]].all(axis=0)
            & (np.arange(len(gram)) < column)
        )
        norms, weights = np.sqrt(np.diag(gram)[earlier]), np.zeros(len(gram))
        products = gram[np.ix_(earlier, earlier)] / norms / norms[:, None]
        weights[earlier] = np.linalg.solve(products, gram[earlier, column] / norms) / norms
        if weights @ gram[column] > 0.5 * gram[column, column]:
            regressions.append((int(column), weights))
    return regressions


def _independent_by_predictor(grams: Array, requested: Array, min_pivot: float) -> Array:
    """`_independent` for each predictor, computed once for those with the same columns and rows."""
    cache: dict[tuple[int, bytes], Array] = {}
    active = np.zeros_like(requested)
    for k, columns in enumerate(requested):
        key = (k % len(grams), columns.tobytes())
        if key not in cache:
            cache[key] = _independent(grams[key[0]], columns, min_pivot)
        active[k] = cache[key]
    return active


def _independent(gram: Array, requested: Array, min_pivot: float) -> Array:
    """Cholesky elimination in column order, skipping those with a pivot below ``min_pivot``."""
    keep = requested & (np.diag(gram) > 0)
    columns = np.flatnonzero(keep)
    norms = np.sqrt(np.diag(gram)[columns])
    residual = gram[np.ix_(columns, columns)] / norms / norms[:, None]
    while len(columns):
        factor, failed = linalg.lapack.dpotrf(residual, lower=True)
        pivots = np.diag(factor)[: failed - 1 if failed else None] ** 2
        n_accepted = int(np.argmax(np.append(pivots, 0.0) < min_pivot))
        if n_accepted:
            solved = linalg.solve_triangular(
                factor[:n_accepted, :n_accepted], residual[:n_accepted, n_accepted:], lower=True
            )
            residual, columns = (
                residual[n_accepted:, n_accepted:] - solved.T @ solved,
                columns[n_accepted:],
            )
        remaining = np.diag(residual) >= min_pivot
        remaining[:1] = False
        keep[columns[~remaining]] = False
        residual, columns = residual[np.ix_(remaining, remaining)], columns[remaining]
    return np.asarray(keep)
