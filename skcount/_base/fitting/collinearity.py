"""Find the design columns that are collinear with earlier ones, exactly or nearly.

The first kind is left out, and the second is orthogonalised. The Gram matrix cannot tell the two
apart: the cube of a calendar year differs from a quadratic by one part in a million. So such a
column is replaced by its residual from the earlier ones, and judged by that.

Shares that add to 1 also leave a small residual, once they are rounded. Fitting that would turn
noise into prices, so a column is left out too if the numbers' decimals account for its residual.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, spatial

from skcount._base.fitting.coding import Coding, observed
from skcount._data.design.matrix import Design
from skcount._optimize.sample import AnySample, Sample, Shard
from skcount._optimize.strategy import pilot_sample
from skcount._utils.arrays import Array
from skcount._utils.messages import warn
from skcount._utils.parallel import Combine, Result
from skcount.exceptions import CollinearityWarning

#: The shares of a column's sum of squares left unexplained by earlier columns, below which it
#: counts as collinear, and below which it is too ill-conditioned for the solver.
_COLLINEAR, _NEARLY_COLLINEAR = 1e-11, 1e-8
#: A residual's size relative to the numbers that cancelled in it: from the first it can be fitted,
#: and up to the second it is only rounding error.
_USABLE, _ROUNDING = 1e-11, 3e-15
_MAX_PASSES = 5
#: The share of a column's sum of squares up to which its residual may come from rounded numbers.
_MAYBE_ROUNDED = 0.02
#: An erratic residual is reported if it never exceeds this share of its column's size.
_SLIGHT = 0.01
#: With fewer rows to spare than the first number, a residual can be small by chance. The second is
#: the subsample on which it is judged erratic or smooth.
_FEWEST_ROWS, _PROBE_ROWS = 30, 2000
#: More indicators than this are left out of the search for rounded numbers, which they would slow.
_MAX_INDICATORS = 64


def independent_columns(
    sample: AnySample,
    requested: Array,
    is_unpenalised: Array,
    coding: Coding,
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
    tested = tested & ~_collinear_but_for_rounding(sample, coding, grams, scale, tested, n_jobs)
    active = _independent_by_predictor(grams, tested, _NEARLY_COLLINEAR)
    too_collinear = np.zeros(len(scale), dtype=bool)
    if pilot is not sample and ((active != tested).any() or not scale.all()):
        grams, scale = _gram_matrices(sample, n_jobs)
        active = _independent_by_predictor(grams, tested, _NEARLY_COLLINEAR)
    if (active != tested).any():
        sample, grams, scale, tested, too_collinear = _orthogonalise(
            sample, grams, scale, tested, coding.directions != 0, n_jobs
        )
        active = _independent_by_predictor(grams, tested, _COLLINEAR)
    scale = np.where(scale > 0, scale, 1.0)
    return sample.design, active | (requested & ~is_unpenalised), scale, too_collinear


def _gram_matrices(sample: AnySample, n_jobs: int | None) -> tuple[Array, Array]:
    """The Gram matrices, one per target if their rows differ; and each column's largest size."""

    def on_shard(shard: Shard, _: int) -> tuple[Array, Array]:
        grams = [shard.block.gram(1.0 * rows) for rows in _observed_rows(shard)]
        return np.array(grams), shard.block.max_abs()

    def combine(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return np.add(a[0], b[0], out=a[0]), np.maximum(a[1], b[1])

    return _over_shards(sample, on_shard, combine, n_jobs)


def _observed_rows(shard: Shard) -> Array:
    """The rows that observe each target, or just the first if all targets have the same."""
    by_target = len(shard.exposure) > 1 or shard.y.dtype.kind == "f"
    return observed(shard.y if by_target else shard.y[:1], shard.exposure)


def _over_shards(
    sample: AnySample,
    on_shard: Callable[[Shard, int], Result],
    combine: Combine[Result],
    n_jobs: int | None,
) -> Result:
    size = 1 << 17 if sample.design.is_sparse else max(2**19 // sample.design.n_dense_columns, 512)
    return sample.reduce(
        lambda partition: partition.over_shards(on_shard, size, combine, n_jobs), combine
    )


def _is_indicator(gram: Array, scale: Array) -> Array:
    return np.asarray((scale == 1) & (np.diag(gram) == np.abs(gram[0])))


def _collinear_but_for_rounding(
    sample: AnySample, coding: Coding, grams: Array, scale: Array, tested: Array, n_jobs: int | None
) -> Array:
    """A mask like ``tested`` of the columns whose residuals are the numbers' rounding errors.

    It warns of them, and of those whose residuals look like rounding errors but may be real.
    """
    is_indicator = _is_indicator(grams.sum(axis=0), scale)
    is_searched = ~sample.design.is_sparse_column
    if (is_indicator & is_searched).sum() > _MAX_INDICATORS:
        is_searched[1:] &= ~is_indicator[1:]
    out, messages = np.zeros_like(tested), {}
    first_alike: dict[tuple[int, bytes], int] = {}
    for k, columns in enumerate(tested & is_searched):
        gram = grams[k % len(grams)]
        first = first_alike.setdefault((k % len(grams), columns.tobytes()), k)
        out[k] = out[first]
        is_testable = gram[0, 0] >= columns.sum() + _FEWEST_ROWS
        if first < k or not is_testable or (columns & ~is_indicator).sum() < 2:
            continue
        sizes = np.sqrt(np.diag(gram) / gram[0, 0])
        for column, weights in _residual_regressions(gram, columns[None], columns, _MAYBE_ROUNDED):
            weights[column] = -1.0
            relation = _Relation(sample, coding, k, column, weights, sizes, n_jobs)
            if (relation.involved & ~is_indicator).sum() >= 2 and coding.term_name(column):
                out[k, column] = relation.is_rounding
                if message := relation.message():
                    messages[coding.term_name(column)] = message
    if messages:
        warn("\n".join([*messages.values()][:5]), CollinearityWarning)
    return out


@dataclass(frozen=True)
class _Relation:
    """A combination of columns that is nearly 0 in the rows that observe a predictor's target."""

    sample: AnySample
    coding: Coding
    predictor: int
    #: The last column in it, whose weight is -1.
    column: int
    weights: Array
    #: Each column's root mean square.
    sizes: Array
    n_jobs: int | None

    @property
    def involved(self) -> Array:
        return np.asarray(np.abs(self.weights) * self.sizes > _SLIGHT * self.sizes[self.column])

    def _combine(self, shard: Shard, weights: Array) -> Array:
        rows = _observed_rows(shard)
        return shard.block.predictors(weights)[:, rows[self.predictor % len(rows)]]

    @cached_property
    def largest_residual(self) -> float:
        def on_shard(shard: Shard, _: int) -> float:
            return float(np.abs(self._combine(shard, self.weights[None])).max(initial=0.0))

        return _over_shards(self.sample, on_shard, max, self.n_jobs)

    @cached_property
    def is_rounding(self) -> bool:
        """Whether the residual is of the size that two or more like rounding errors give.

        A number's exact square has far more decimals than the number, and so does not pass.
        """
        errors = np.abs(self.weights) * _rounding_errors(self.sample, self.coding)
        second, first = np.sort(errors)[-2:]
        return bool(
            0 < first / 2 <= self.largest_residual <= 1.25 * errors.sum() and second >= first / 5
        )

    def is_erratic(self) -> bool:
        """Whether neighbouring rows have unrelated residuals, which a polynomial's have not."""
        shard, others = self.sample.subsample(_PROBE_ROWS).whole, self.involved
        others[self.column] = False
        parts = self._combine(shard, np.vstack([self.weights, np.diag(self.weights)[others]]))
        points, first = np.unique(parts[1:].T, axis=0, return_index=True)
        if len(points) < _FEWEST_ROWS:
            return False
        residuals, nearest = parts[0, first], spatial.KDTree(points).query(points, [2])[1][:, 0]
        return bool(np.mean((residuals - residuals[nearest]) ** 2) > residuals.var())

    def message(self) -> str:
        """The warning, if the residual is rounding or looks like it; else ""."""
        name = self.coding.term_name(self.column)
        names = dict.fromkeys(map(self.coding.term_name, np.flatnonzero(self.involved).tolist()))
        others = ", ".join(repr(other) for other in names if other not in (name, None))
        others = others or "its other columns"
        if self.is_rounding:
            return (
                f"{name!r} is left out: but for rounding, it follows from {others}, as the last of "
                "some shares does. The prices hold for rows that keep this relation. Drop one of "
                "these columns."
            )
        share = self.largest_residual / self.sizes[self.column]
        if 10 * _precision_limits(self.sample.design)[0] < share < _SLIGHT and self.is_erratic():
            return (
                f"{name!r} follows from {others} to within {share:.1g} of its size. If the rest is "
                "rounding, their coefficients are noise, and a row that breaks the relation gets a "
                "wild price: drop one of them. If it is real, pass it in the place of one."
            )
        return ""


def _precision_limits(design: Design) -> tuple[float, float]:
    return (_USABLE, _ROUNDING) if design.is_double_precision else (1e-5, 1e-5)


def _rounding_errors(sample: AnySample, coding: Coding) -> Array:
    """Each column's largest error from its number's last decimal. Whole numbers count as exact."""
    numbers = [i for i, feature in enumerate(coding.schema.features) if feature.levels is None]

    def decimals(partition: Sample) -> Array:
        return np.array(
            [_decimals(partition.in_use(partition.design.feature_values(i))) for i in numbers]
        )

    pairs = zip(numbers, sample.reduce(decimals, lambda a, b: np.maximum(a, b)), strict=True)
    return coding.column_steps({i: 0.5 * 10.0**-n for i, n in pairs if n})


def _decimals(values: Array) -> float:
    """How many decimals the values have; infinitely many if they use all their precision."""
    precision = np.finfo(values.dtype if values.dtype.kind == "f" else float)
    tolerance = 4 * precision.eps * np.abs(values := values.astype(float))
    for n in range(precision.precision):
        if all(
            (np.abs(values[rows] - values[rows].round(n)) <= tolerance[rows]).all()
            for rows in (slice(100), slice(None))
        ):
            return n
    return np.inf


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
    usable, rounding = _precision_limits(design)
    gram = grams.sum(axis=0)
    is_indicator = _is_indicator(gram, scale)  # their sums are exact, and leave no doubt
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


def _residual_regressions(
    gram: Array, tested: Array, may_change: Array, min_pivot: float = _NEARLY_COLLINEAR
) -> list[tuple[int, Array]]:
    """Each nearly collinear column, regressed on the earlier ones that all its predictors have."""
    regressions, well_conditioned = [], _independent(gram, tested.max(axis=0), min_pivot)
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
