"""Merge and sort a sample's rows for the solver's speed, which changes no sum."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from skcount._arrays import Array
from skcount._fitting.partitioned import AnySample
from skcount._fitting.sample import Sample

_DUPLICATE_PROBE_ROWS = 4096
#: Longer histories are hardly ever equal.
_LONGEST = 40


def arranged(sample: Sample) -> Sample:
    sample = sorted_by_levels(merged(sample))
    return sorted_by_work(sample) if sample.n_rows > 100_000 else sample


def is_repetitive(sample: AnySample) -> bool:
    """Whether a probe has so many equal rows that merging may pay."""
    design = sample.design
    if sample.n_rows < 2 * _DUPLICATE_PROBE_ROWS or (design.parts is None and design.is_sparse):
        return False
    return _groups(sample.draw(_DUPLICATE_PROBE_ROWS), 0.7) is not None


def merged(sample: Sample) -> Sample:
    """Equal units as one with their summed weight, if that pays."""
    if not is_repetitive(sample) or (groups := _groups(sample, 0.6)) is None:
        return sample
    starts, own = np.arange(sample.n_units), sample.in_use(np.arange(sample.y.shape[1]))
    if sample.bounds is not None:
        if sample.longest_history() > _LONGEST:
            return sample
        starts, groups = sample.bounds[:-1], _equal_histories(groups, sample.bounds)
    units = np.empty(groups.max() + 1, dtype=np.intp)
    units[groups] = np.arange(sample.n_units)
    if len(units) > 0.8 * sample.n_units:
        return sample
    totals = np.bincount(groups, None if sample.weights is None else sample.weights[own[starts]])
    rows, bounds = sample.locate(units := np.sort(units))
    weights = np.zeros(sample.y.shape[1])
    weights[rows] = np.repeat(totals[groups[units]], np.diff(bounds))
    kept = None if sample.bounds is None else bounds
    return replace(sample, rows=np.asarray(rows), bounds=kept, weights=weights)


def _equal_histories(groups: Array, bounds: Array) -> Array:
    """Number the subjects, alike where their rows' ``groups`` are, one by one."""
    lengths, numbers = np.diff(bounds), np.zeros(len(bounds) - 1, dtype=np.int64)
    for place in range(lengths.max()):
        own = np.where(place < lengths, 1 + groups.take(bounds[:-1] + place, mode="clip"), 0)
        numbers = pd.factorize(numbers * (len(groups) + 1) + own)[0]
    return numbers


def sorted_by_work(sample: Sample) -> Sample:
    """Put together the rows with an unknown or uneven past, and those with claims after claims.

    Both need extra work, which the shards of the other rows, the great majority, then skip.
    """
    if sample.lags is None or sample.declared or sample.design.lag_regressors is not None:
        return sample
    kind = (sample.lags.exposure != sample.exposure).any(axis=(0, 1)).astype(np.uint8)
    for lags in sample.lags.counts:
        for lag, y in zip(lags, sample.y, strict=True):
            kind |= np.isnan(lag) + 2 * ((lag > 0) & (y > 0)).view(np.uint8)
    order = np.argsort(sample.in_use(kind), kind="stable")
    return replace(sample, rows=order if sample.rows is None else sample.rows[order])


def sorted_by_levels(sample: Sample) -> Sample:
    """Under a long memory, put together the units that share their large factors' levels."""
    design = sample.design
    if not (sample.has_long_memory and design.is_thin.any()):
        return sample
    first = sample.in_use(np.arange(sample.y.shape[1]))
    first = first if sample.bounds is None else first[sample.bounds[:-1]]
    factors = [values[first] for values in design.values or () if values.dtype == np.int32]
    rows, bounds = sample.locate(np.lexsort(sorted(factors, key=np.max)))
    return replace(sample, rows=np.asarray(rows), bounds=None if sample.bounds is None else bounds)


def _groups(sample: Sample, share: float) -> Array | None:
    """Number the distinct rows; None as soon as they exceed this share of all rows."""
    design = sample.design
    features = [design.feature_values(i) for i in range(len(design.positions))]
    past = () if sample.lags is None else (*sample.lags.counts, *sample.lags.exposure)
    lags = [column for lag in past for column in lag]
    time = [] if sample.time is None else [sample.time]
    groups, n_groups = np.zeros(sample.n_rows, dtype=np.int64), 1
    for column in [*features, *sample.exposure, *sample.y, *lags, *time]:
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
    with np.errstate(invalid="ignore", over="ignore"):
        small = values.astype(np.uint8)
    if (small == values).all():  # counts and indicators need no hashing
        return small, int(small.max()) + 1
    codes, distinct = pd.factorize(values)
    return codes + 1, len(distinct) + 1
