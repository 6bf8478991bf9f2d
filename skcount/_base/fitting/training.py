"""From validated data to the samples that a fit works on.

`prepare_training` gives each row its past, and groups the rows into the units of the likelihood and
the clusters of a robust covariance. It also merges equal units and sorts the rows, which speeds up
the solver and changes no sum. The last functions here find what only all the training rows together
can show: the empty cells of interactions, and a target left among the features.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter, itemgetter

import numpy as np
import pandas as pd
from scipy import sparse

from skcount._base.fitting.coding import Coding
from skcount._base.model.model import HOW_TO_PASS_THE_PAST, Memory
from skcount._data.design.matrix import Design
from skcount._data.design.schema import Schema
from skcount._data.history.keys import Keys, check_spacing
from skcount._data.history.lags import Lags
from skcount._data.history.timeline import Timeline
from skcount._data.reader import Data
from skcount._data.validation.table import Column, column_label
from skcount._optimize.sample import AnySample, Sample, as_one_sample
from skcount._utils.arrays import Array, check_table_size, offsets, select, slices
from skcount._utils.messages import phrase, warn
from skcount._utils.parallel import Partitions
from skcount.exceptions import ExposureWarning, InputError

#: The rows of the subsample that shows whether merging equal rows may pay.
_DUPLICATE_PROBE_ROWS = 4096
#: The longest histories that are merged. Longer ones are hardly ever equal.
_MAX_MERGED_HISTORY = 40

#: The rows of the subsample on which the columns are centred.
_CENTRING_ROWS = 512


@dataclass(frozen=True)
class TrainingSamples:
    """The rows of a fit, in three arrangements."""

    #: The rows that are fitted, each with its past.
    rows: AnySample
    #: The same, merged and sorted for the solver's speed.
    sample: AnySample
    #: The same, in the units that a robust covariance takes as independent; None if the covariance
    #: is not robust.
    clusters: AnySample | None
    #: Whether rows that share a period are each scored given the earlier periods alone.
    is_composite: bool


def prepare_training(
    data: Partitions[Data],
    coding: Coding,
    memory: Memory,
    estimator: str,
    fit_intercept: bool,
    cov_type: str | None,
) -> TrainingSamples:
    has_trend = coding.schema.trend is not None
    is_split, has_ids, is_pooled = _check_keys(data, memory, estimator, has_trend)
    # The rows of one period are not independent, so the Hessian would understate the errors.
    is_robust = cov_type == "robust" or (is_split and cov_type is not None)

    def arrangements(partition: Data) -> tuple[Sample, Sample, Sample]:
        """One partition's ``rows``, ``sample`` and ``clusters``, as in `TrainingSamples`."""
        design = coding.design(partition.design, partition.keys.time if partition.keys else None)
        rows = _with_past(replace(partition, design=design), memory, is_pooled)
        if not rows.n_rows:
            return rows, rows, rows
        return (
            rows,
            _merged_and_sorted(rows),
            _clusters(rows, partition.keys) if is_robust else rows,
        )

    def make_design(values: Sequence[Array], n_rows: int) -> Design:
        return coding.design(Design.of_values(values, pd.RangeIndex(n_rows)))

    by_partition = data.map(arrangements).persist()
    if not by_partition.reduce(lambda samples: samples[0].n_rows):
        raise ValueError(
            'initial="condition" fits only rows with a fully known past, and there are none. Use '
            'initial="stationary", or add earlier periods.'
        )
    rows, sample, clusters = (
        as_one_sample(by_partition.map(itemgetter(i)), make_design) for i in range(3)
    )
    if is_robust:
        _check_several_clusters(clusters.n_units, is_split, has_ids)
    needs_last_hessian = cov_type is not None and _is_repetitive(rows)
    sample = replace(sample, needs_last_hessian=needs_last_hessian, unmerged=rows)
    sample = sample.with_design(_centred_design(rows)) if fit_intercept else sample
    return TrainingSamples(
        rows, sample, clusters if is_robust else None, is_split and memory.is_needed
    )


def _check_keys(
    data: Partitions[Data], memory: Memory, estimator: str, has_trend: bool
) -> tuple[bool, bool, bool]:
    """Whether periods are split, whether there are ids, and whether a period's rows are pooled."""

    def inspect(partition: Data) -> Array:
        keys, has_lags = partition.keys, partition.lags is not None
        looks_up_past = (memory.is_needed or memory.condition) and not has_lags
        # Rows without ids may have their times for the trend alone.
        is_for_trend = keys and has_trend and keys.are_unrelated and not looks_up_past
        if keys and not (is_for_trend or memory.takes_repeats):
            keys.check_repeats()
        if memory.is_needed and memory.kind != "history":
            partition.warn_of_pasts_by_row()
            _warn_of_weights_within_periods(partition)
        has_pasts_by_row = partition.row_with_another_past is not None
        flags = partition.has_split_periods, has_pasts_by_row, partition.is_timed
        return np.array([*flags, bool(keys and keys.labels is not None), has_lags])

    flags = np.any(data.collect(inspect), axis=0).tolist()
    is_split, has_pasts_by_row, is_timed, has_ids, has_lags = flags
    if memory.is_needed and not (has_lags or is_timed):
        raise ValueError(f"{estimator} needs each row's past. {HOW_TO_PASS_THE_PAST}")
    if is_timed and not has_lags and (memory.is_needed or memory.condition):
        check_spacing(data.map(attrgetter("keys")))
    return is_split, has_ids, is_split and not has_pasts_by_row


def _warn_of_weights_within_periods(data: Data) -> None:
    """Such weights look like numbers of vehicles, but do not make their period any larger."""
    if data.weights is None or data.keys is None or not data.are_periods_pooled:
        return
    if (differs := data.weights != data.weights[data.keys.first_of_period()]).any():
        assert data.keys.time_column is not None
        warn(
            "sample_weight varies within a period, first in "
            + data.keys.time_column.row_name(int(differs.argmax()))
            + ". A weight repeats the row's term of the likelihood, but the row counts once in its "
            "period's exposure and claims. To let a row stand for several vehicles, give it their "
            "total exposure and claims instead.",
            ExposureWarning,
        )


def _with_past(data: Data, memory: Memory, is_pooled: bool) -> Sample:
    """The rows to fit, with their past. If ``is_pooled``, a period's rows meet that together."""
    assert data.y is not None
    sample = Sample(replace(data, lags=None, keys=None))
    used = None if data.weights is None or data.weights.all() else data.weights > 0
    keys, has_past = data.keys, data.lags is not None or data.is_timed
    if has_past and (memory.is_needed or memory.condition):
        exposure = keys.period_totals(data.exposure) if keys and is_pooled else data.exposure
        if data.lags is not None:
            lags = memory.given_lags(data.lags)
            lags = lags.for_periods(exposure) if is_pooled else lags
        else:
            assert keys is not None
            if memory.kind == "history":
                _check_constant_weights(data, keys)
                return _by_subject(replace(sample, time=keys.time), keys, used)
            lags = _look_up_lags(keys, data.y, data.exposure, memory.order)
        if memory.condition:
            full = _is_fully_known(lags, exposure)
            used = full if used is None else used & full
        if memory.kind == "regressors":
            regressors = lags.regressors(exposure, memory.typical_exposure)
            sample = sample.with_design(replace(data.design, lag_regressors=regressors))
        sample = Sample(replace(sample.data, lags=lags), declared=memory.kind == "history")
        if keys and is_pooled and memory.kind == "lags":  # a row's share depends on the others
            return _by_subject(replace(sample, time=keys.time), keys, used)
    return sample if used is None else replace(sample, rows=np.flatnonzero(used))


def _is_fully_known(lags: Lags, exposure: Array) -> Array:
    """Whether each row has a past, with known counts for every cover that is in force in it."""
    missing = np.isnan(lags.counts)
    return np.asarray(~(missing & (exposure > 0)).any(axis=(0, 1)) & ~missing.all(axis=(0, 1)))


def _look_up_lags(keys: Keys, y: Array, exposure: Array, depth: int) -> Lags:
    assert keys.time is not None
    timeline = Timeline.of(keys, {"y": y, "exposure": exposure})
    lags = Lags(np.empty((depth, *y.shape), dtype=np.float32), np.empty((depth, *exposure.shape)))
    for part in slices(y.shape[1], 1 << 16):
        rows = part if keys.order is None else keys.order[part]
        stop = keys.periods.of_row[part] if keys.is_split else np.arange(part.start, part.stop)
        part_lags = timeline.lags(
            keys.code[rows], keys.time[rows], stop, depth, select(exposure, rows)
        )
        lags.counts[..., rows], lags.exposure[..., rows] = part_lags.counts, part_lags.exposure
    return lags


def _check_constant_weights(data: Data, keys: Keys) -> None:
    if data.weights is None:
        return
    first = np.empty(keys.n_subjects)
    first[keys.code[::-1]] = data.weights[::-1]
    Column(data.weights, "sample_weight", data.design.table.index).refuse(
        data.weights != first[keys.code],
        "varies within an id",
        "In a model conditional on the full history, a weight repeats a whole subject: give its "
        "rows one weight.",
    )


def _by_subject(sample: Sample, keys: Keys, used: Array | None) -> Sample:
    """Group the ``used`` rows into one unit per subject."""
    code, rows = keys.code, keys.order
    if used is not None:
        rows = np.flatnonzero(used) if rows is None else rows[used[rows]]
        code = code[rows]
    lengths = np.bincount(code)
    return replace(sample, rows=rows, bounds=offsets(lengths[lengths > 0]))


def _clusters(sample: Sample, keys: Keys | None) -> Sample:
    """The sample with the units that a robust covariance treats as independent."""
    if sample.bounds is None and keys is not None and keys.labels is not None:
        used = None
        if sample.rows is not None:
            used = np.zeros(len(keys.code), dtype=bool)
            used[sample.rows] = True
        sample = _by_subject(sample, keys, used)
    return sample


def _check_several_clusters(n_clusters: int, is_split: bool, has_ids: bool) -> None:
    if is_split and (not has_ids or n_clusters < 2):
        raise InputError(
            "With split periods, standard errors",
            "come from comparing subjects, and there is only one.",
            "Add up each period's rows"
            + phrase("no_standard_errors", ", or set cov_type=None")
            + ".",
        )
    if n_clusters < 2:
        raise ValueError(
            'cov_type="robust" needs several independent subjects, and there is one. '
            'Use cov_type="hessian".'
        )


def _centred_design(rows: AnySample) -> Design:
    """The design, with its columns centred on a subsample."""
    subsample = rows.subsample(_CENTRING_ROWS)  # one long series may be far more
    probe = subsample.in_use(np.arange(subsample.y.shape[1]))[
        :: 1 + subsample.n_rows // (8 * _CENTRING_ROWS)
    ]
    return subsample.design.centred(probe)


def _merged_and_sorted(sample: Sample) -> Sample:
    sample = _sorted_by_levels(merge_equal_units(sample))
    return _sorted_by_past(sample) if sample.n_rows > 100_000 else sample


def _is_repetitive(sample: AnySample) -> bool:
    """Whether a subsample has so many equal rows that merging may pay."""
    design = sample.design
    if sample.n_rows < 2 * _DUPLICATE_PROBE_ROWS or (design.parts is None and design.is_sparse):
        return False
    return _equal_rows(sample.subsample(_DUPLICATE_PROBE_ROWS), 0.7) is not None


def merge_equal_units(sample: Sample) -> Sample:
    """Replace equal units by one with their summed weight, if that pays."""
    if not _is_repetitive(sample) or (groups := _equal_rows(sample, 0.6)) is None:
        return sample
    starts = np.arange(sample.n_units)
    if sample.bounds is not None:
        if sample.longest_history() > _MAX_MERGED_HISTORY or not sample.weights_repeat_units:
            return sample
        starts, groups = sample.bounds[:-1], _equal_histories(groups, sample.bounds)
    units = np.empty(groups.max() + 1, dtype=np.intp)
    units[groups] = np.arange(sample.n_units)
    if len(units) > 0.8 * sample.n_units:
        return sample
    totals = np.bincount(groups, sample.weights_in_use()[starts])
    rows, bounds = sample.locate(units := np.sort(units))
    weights = np.zeros(sample.y.shape[1])
    weights[rows] = np.repeat(totals[groups[units]], np.diff(bounds))
    kept_bounds = None if sample.bounds is None else bounds
    data = replace(sample.data, weights=weights)
    return replace(sample, data=data, rows=np.asarray(rows), bounds=kept_bounds)


def _equal_rows(sample: Sample, share: float) -> Array | None:
    """Number the distinct rows; None as soon as they exceed this share of all rows."""
    design = sample.design
    features = [design.feature_values(i) for i in range(len(design.positions))]
    past = (
        () if sample.data.lags is None else (*sample.data.lags.counts, *sample.data.lags.exposure)
    )
    lags = [column for lag in past for column in lag]
    time = [times for times in (sample.time, design.time) if times is not None]
    groups, n_groups = np.zeros(sample.n_rows, dtype=np.int64), 1
    for column in [*features, *sample.data.exposure, *sample.y, *lags, *time]:
        codes, n_values = _value_codes(column if sample.rows is None else column[sample.rows])
        if n_values > share * sample.n_rows:
            return None
        if n_groups * n_values >= 2**62:
            groups, n_groups = _value_codes(groups)
        groups *= n_values
        groups += codes
        n_groups *= n_values
    groups, distinct = pd.factorize(groups)
    return groups if len(distinct) <= share * sample.n_rows else None


def _value_codes(values: Array) -> tuple[Array, int]:
    """Equal codes for equal values, and a bound on the codes."""
    values = np.ascontiguousarray(values)
    with np.errstate(invalid="ignore", over="ignore"):
        small = values.astype(np.uint8)
    # Counts and indicators need no hashing, even if some are unknown.
    if (is_small := small == values).all():
        return small, int(small.max()) + 1
    if (is_small | np.isnan(values)).all():
        return (small.astype(np.int16) + 1) * is_small, int(small.max()) + 2
    codes, distinct = pd.factorize(values)
    return codes + 1, len(distinct) + 1


def _equal_histories(groups: Array, bounds: Array) -> Array:
    """Number the subjects, so that two share a number if their rows' ``groups`` all agree."""
    lengths, numbers = np.diff(bounds), np.zeros(len(bounds) - 1, dtype=np.int64)
    for position in range(lengths.max()):
        group_at_position = np.where(
            position < lengths, 1 + groups.take(bounds[:-1] + position, mode="clip"), 0
        )
        numbers = pd.factorize(numbers * (len(groups) + 1) + group_at_position)[0]
    return numbers


def _sorted_by_levels(sample: Sample) -> Sample:
    """For a full-history model, put together the units that share their large factors' levels."""
    design = sample.design
    if not (sample.uses_full_history and design.is_sparse_column.any()):
        return sample
    first = sample.in_use(np.arange(sample.y.shape[1]))
    first = first if sample.bounds is None else first[sample.bounds[:-1]]
    factors = [values[first] for values in design.values or () if values.dtype == np.int32]
    rows, bounds = sample.locate(np.lexsort(sorted(factors, key=np.max)))
    return replace(sample, rows=np.asarray(rows), bounds=None if sample.bounds is None else bounds)


def _sorted_by_past(sample: Sample) -> Sample:
    """Put together the rows with an unknown or uneven past, and those with claims after claims.

    Both need extra work, which the shards of the other rows, the great majority, then skip.
    """
    has_regressors = sample.design.lag_regressors is not None
    if sample.data.lags is None or sample.uses_full_history or has_regressors:
        return sample
    kind = (sample.data.lags.exposure != sample.data.exposure).any(axis=(0, 1)).astype(np.uint8)
    for lags in sample.data.lags.counts:
        for lag, y in zip(lags, sample.y, strict=True):
            kind |= np.isnan(lag) + 2 * ((lag > 0) & (y > 0)).view(np.uint8)
    order = np.argsort(sample.in_use(kind), kind="stable")
    return replace(sample, rows=order if sample.rows is None else sample.rows[order])


def with_empty_cells(schema: Schema, data: Partitions[Data]) -> Schema:
    return replace(schema, empty_cells=[_empty_cells(schema, data, p) for p in schema.interactions])


def _empty_cells(schema: Schema, data: Partitions[Data], pair: Sequence[int]) -> list[int]:
    """The combinations of two plain factors' levels that no training row has."""
    left, right = (schema.features[i] for i in pair)
    if left.levels is None or right.levels is None or left.shrunk or right.shrunk:
        return []
    width, size = len(right.levels), len(left.levels) * len(right.levels)
    check_table_size(size**2, f"The Hessian of {size:,} combinations", "Use fewer levels.")

    def frequencies(partition: Data) -> Array:
        rows, columns = map(partition.design.feature_values, pair)
        return np.bincount(rows.astype(np.intp) * width + columns, partition.weights, size)

    return [*map(int, np.flatnonzero(data.reduce(frequencies) == 0))]


def check_no_target_among(schema: Schema, data: Partitions[Data]) -> None:
    """Refuse a feature that has a target's name, or the very same values."""
    remedy = "A target left among the features would predict itself. " + phrase(
        "drop_from_X", "Drop it from X."
    )
    for feature in schema.features if schema.features_named and schema.targets_named else ():
        if feature.name.rpartition("__")[2] in schema.target_names:
            raise InputError(column_label(feature.name, "X"), "is also a target.", remedy)
    numbers = [i for i, feature in enumerate(schema.features) if feature.levels is None]
    differs = data.reduce(lambda partition: _differs(partition, numbers))
    for j, k in np.argwhere(~differs):
        if _is_distinctive(data, j):
            name = schema.features[numbers[k]].name
            column = name if schema.features_named else int(name.removeprefix("x"))
            target = repr(schema.target_names[j]) if schema.targets_named else j
            raise InputError(column_label(column, "X"), f"equals target {target}.", remedy)


def _differs(data: Data, features: Sequence[int]) -> Array:
    """``(targets, features)``: whether the feature differs from the target in some row."""
    assert data.y is not None
    out = np.ones((len(data.y), len(features)), dtype=bool)
    for j, counts in enumerate(() if sparse.issparse(data.design.table.data) else data.y):
        probe = np.append(np.flatnonzero(counts[:100_000] > 0)[:50], 0)
        for k, values in enumerate(map(data.design.feature_values, features)):
            out[j, k] = (values[probe] != counts[probe]).any() or (values != counts).any()
    return out


def _is_distinctive(data: Partitions[Data], target: int) -> bool:
    """Whether this target varies enough that no feature could equal it by chance."""

    def sums(partition: Data) -> Array:
        assert partition.y is not None
        counts = partition.y[target].astype(float)
        return np.array([len(counts), (counts > 0).sum(), counts.min(), counts.max()])

    n_rows, n_positive, lowest, highest = np.transpose(data.collect(sums))
    return bool(n_rows.sum() >= 30 and n_positive.sum() >= 5 and lowest.min() < highest.max())
