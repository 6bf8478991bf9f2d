"""Find the design columns that add nothing to those before them, and sharpen those that add little.

Sums of squares cannot tell the two apart: the cube of a calendar year differs from a quadratic by
one part in a million. Such a column is replaced by what the earlier ones leave unexplained.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from skcount._data.design.matrix import Design
from skcount._optimize.sample import AnySample, Shard
from skcount._optimize.strategy import pilot_sample
from skcount._utils.arrays import Array

#: Shares of a column's sum of squares that earlier ones leave: too little to be measured, and too
#: little for the solver's comfort.
_UNEXPLAINED, _WEAK = 1e-11, 1e-8
#: A remainder's size against the numbers that cancelled in it: enough to fit, and mere rounding.
_USABLE, _ROUNDING = 1e-11, 3e-15
_MOST_PASSES = 5


@dataclass(frozen=True)
class Columns:
    design: Design
    #: ``(predictors, columns)``: the coefficients to estimate.
    active: Array
    #: Each column's size.
    scale: Array
    #: The columns that add something, but too little to fit.
    lost: Array


def independent_columns(
    sample: AnySample, requested: Array, is_free: Array, is_bounded: Array, n_jobs: int | None
) -> Columns:
    """A column that ``is_free`` of a penalty is judged, on the rows that observe its target."""
    pilot, judged = pilot_sample(sample, requested.size), requested & is_free
    grams, scale = _measure(pilot, n_jobs)
    active = _independent_by_predictor(grams, judged, _WEAK)
    lost = np.zeros(len(scale), dtype=bool)
    if pilot is not sample and ((active != judged).any() or not scale.all()):
        grams, scale = _measure(sample, n_jobs)
        active = _independent_by_predictor(grams, judged, _WEAK)
    if (active != judged).any():
        sample, grams, scale, judged, lost = _sharpen(
            sample, grams, scale, judged, is_bounded, n_jobs
        )
        active = _independent_by_predictor(grams, judged, _UNEXPLAINED)
    scale = np.where(scale > 0, scale, 1.0)
    return Columns(sample.design, active | (requested & ~is_free), scale, lost)


def _measure(sample: AnySample, n_jobs: int | None) -> tuple[Array, Array]:
    """The columns' products, by target if the targets have rows of their own; and their sizes."""

    def measure(shard: Shard, _: int) -> tuple[Array, Array]:
        by_target = len(shard.exposure) > 1 or shard.y.dtype.kind == "f"
        observed = (shard.exposure > 0) & ~np.isnan(shard.y if by_target else shard.y[:1])
        observed = observed if by_target else observed.max(axis=0, keepdims=True)
        return np.array([shard.block.gram(1.0 * rows) for rows in observed]), shard.block.largest()

    def combine(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return np.add(a[0], b[0], out=a[0]), np.maximum(a[1], b[1])

    size = 1 << 17 if sample.design.is_sparse else max(2**18 // sample.design.n_columns, 512)
    return sample.reduce(lambda own: own.over_shards(measure, size, combine, n_jobs), combine)


def _sharpen(
    sample: AnySample,
    grams: Array,
    scale: Array,
    judged: Array,
    is_bounded: Array,
    n_jobs: int | None,
) -> tuple[AnySample, Array, Array, Array, Array]:
    """Replace weak columns by their remainders; drop those whose remainder is rounding."""
    design, lost = sample.design, np.zeros(len(scale), dtype=bool)
    plain_size = scale if design.centre is None else scale + np.abs(design.centre)
    usable, rounding = (_USABLE, _ROUNDING) if design.is_double else (1e-5, 1e-5)
    gram = grams.sum(axis=0)
    # The sums of indicators are exact, and leave no doubt.
    is_indicator = (scale == 1) & (np.diag(gram) == np.abs(gram[0]))
    may_mix = ~design.is_thin & ~is_bounded & (np.diag(gram) > 0)
    for _ in range(_MOST_PASSES):
        remainders = _remainders(grams.sum(axis=0), judged & may_mix, ~is_indicator)
        if not remainders:
            break
        design = replace(design, explained=(*design.explained, *remainders))
        sample = sample.with_design(design)
        grams, scale = _measure(sample, n_jobs)
        share = scale / np.maximum(abs(design.transform) @ plain_size, 1e-300)
        for column, _weights in remainders:
            if share[column] < usable:
                judged = judged & (np.arange(len(scale)) != column)
                lost[column] = share[column] > rounding and _is_new(
                    grams.sum(axis=0), judged, column
                )
    return sample, grams, scale, judged, lost


def _is_new(gram: Array, judged: Array, column: int) -> bool:
    """Whether a remainder is more than the error in the weights that made it."""
    columns = judged.any(axis=0) & (np.arange(len(gram)) < column)
    columns[column] = True
    return bool(_independent(gram, columns, 0.01)[column])


def _remainders(gram: Array, judged: Array, may_change: Array) -> list[tuple[int, Array]]:
    """Each weak column, with its regression on the earlier ones that all its predictors have."""
    found, strong = [], _independent(gram, judged.max(axis=0), _WEAK)
    for column in np.flatnonzero(judged.any(axis=0) & ~strong & may_change):
        earlier = strong & judged[judged[:, column]].all(axis=0) & (np.arange(len(gram)) < column)
        size, weights = np.sqrt(np.diag(gram)[earlier]), np.zeros(len(gram))
        products = gram[np.ix_(earlier, earlier)] / size / size[:, None]
        weights[earlier] = np.linalg.solve(products, gram[earlier, column] / size) / size
        if weights @ gram[column] > 0.5 * gram[column, column]:
            found.append((int(column), weights))
    return found


def _independent_by_predictor(grams: Array, requested: Array, least: float) -> Array:
    found: dict[tuple[int, bytes], Array] = {}
    active = np.zeros_like(requested)
    for k, columns in enumerate(requested):
        key = (k % len(grams), columns.tobytes())
        if key not in found:
            found[key] = _independent(grams[key[0]], columns, least)
        active[k] = found[key]
    return active


def _independent(gram: Array, requested: Array, least: float) -> Array:
    """Cholesky's elimination in the columns' own order, skipping those with no pivot left."""
    keep = requested & (np.diag(gram) > 0)
    columns = np.flatnonzero(keep)
    size = np.sqrt(np.diag(gram)[columns])
    rest = gram[np.ix_(columns, columns)] / size / size[:, None]
    while len(columns):
        factor, failed = linalg.lapack.dpotrf(rest, lower=True)
        pivots = np.diag(factor)[: failed - 1 if failed else None] ** 2
        good = int(np.argmax(np.append(pivots, 0.0) < least))
        if good:
            solved = linalg.solve_triangular(factor[:good, :good], rest[:good, good:], lower=True)
            rest, columns = rest[good:, good:] - solved.T @ solved, columns[good:]
        left = np.diag(rest) >= least
        left[:1] = False
        keep[columns[~left]] = False
        rest, columns = rest[np.ix_(left, left)], columns[left]
    return np.asarray(keep)
