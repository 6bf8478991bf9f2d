"""From validated data to what the fitting layer takes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter, itemgetter

import numpy as np
import pandas as pd

from skcount._arrays import Array, offsets, select, slices
from skcount._base.memory import WAYS_TO_PASS_A_PAST, Memory
from skcount._fitting.arranging import arranged, is_repetitive
from skcount._fitting.partitioned import AnySample, as_one_sample
from skcount._fitting.sample import Sample
from skcount._inputs.coding import Coding
from skcount._inputs.data import Data
from skcount._inputs.design import Design
from skcount._inputs.history import Timeline
from skcount._inputs.keys import Keys, check_spacing
from skcount._inputs.lags import Lags
from skcount._inputs.table import Column
from skcount._partitions import Partitions

_PROBE_ROWS = 512


@dataclass(frozen=True)
class Training:
    """The rows of a fit."""

    #: The rows that are fitted, each with its past.
    rows: AnySample
    #: The same, merged and sorted for the solver's speed.
    sample: AnySample
    #: The same, in the units that a robust covariance takes as independent; None for no such.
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
) -> Training:
    is_split, has_ids = _check_keys(data, memory, estimator)
    # The rows of one period are not independent, so the Hessian would understate the errors.
    is_robust = cov_type == "robust" or (is_split and cov_type is not None)

    def three_ways(own: Data) -> tuple[Sample, Sample, Sample]:
        rows = _with_past(replace(own, design=coding.design(own.design)), memory)
        if not rows.n_rows:
            return rows, rows, rows
        return rows, arranged(rows), _clusters(rows, own.keys) if is_robust else rows

    def make_design(values: Sequence[Array], n_rows: int) -> Design:
        return coding.design(Design.of_values(values, pd.RangeIndex(n_rows)))

    ways = data.map(three_ways).stored()
    if not ways.reduce(lambda own: own[0].n_rows):
        raise ValueError(
            'initial="condition" fits only rows with a fully known past, and there are none. Use '
            'initial="stationary", or add earlier periods.'
        )
    rows, sample, clusters = (as_one_sample(ways.map(itemgetter(i)), make_design) for i in range(3))
    if is_robust:
        _check_several_clusters(clusters.n_units, is_split, has_ids)
    sample = replace(sample, needs_last_hessian=cov_type is not None and is_repetitive(rows))
    sample = sample.with_design(_centred(rows)) if fit_intercept else sample
    return Training(rows, sample, clusters if is_robust else None, is_split and memory.is_needed)


def _check_keys(data: Partitions[Data], memory: Memory, estimator: str) -> tuple[bool, bool]:
    """Whether some rows share an id and a time, and whether there are ids."""

    def look(own: Data) -> Array:
        if keys := own.keys:
            keys.check_repeats()
        found = [keys and keys.is_split, keys and keys.labels is not None, own.is_timed]
        return np.array([*map(bool, found), own.lags is not None])

    is_split, has_ids, is_timed, has_lags = np.any(data.each(look), axis=0).tolist()
    if memory.is_needed and not (has_lags or is_timed):
        raise ValueError(f"{estimator} needs each row's past. {WAYS_TO_PASS_A_PAST}")
    if is_timed and not has_lags and (memory.is_needed or memory.condition):
        check_spacing(data.map(attrgetter("keys")))
    return is_split, has_ids


def _centred(rows: AnySample) -> Design:
    own = rows.draw(_PROBE_ROWS)  # one long series may be far more
    probe = own.in_use(np.arange(own.y.shape[1]))[:: 1 + own.n_rows // (8 * _PROBE_ROWS)]
    return own.design.centred(probe)


def _with_past(data: Data, memory: Memory) -> Sample:
    """The rows to fit, with their past."""
    assert data.y is not None
    sample = Sample(data.design, data.y, data.exposure, data.weights, row_numbers=data.row_numbers)
    used = None if data.weights is None or data.weights.all() else data.weights > 0
    keys, has_past = data.keys, data.lags is not None or data.is_timed
    if has_past and (memory.is_needed or memory.condition):
        if data.lags is not None:
            lags = memory.given_lags(data.lags)
        else:
            assert keys is not None
            if memory.kind == "history":
                _check_constant_weights(data, keys)
                return _by_subject(replace(sample, time=keys.time), keys, used)
            lags = _look_up_lags(keys, data.y, data.exposure, memory.order)
        if memory.condition:
            full = _is_fully_known(lags, data.exposure)
            used = full if used is None else used & full
        if memory.kind == "regressors":
            design = replace(data.design, lag_regressors=lags.regressors(data.exposure))
            sample = replace(sample, design=design)
        sample = replace(sample, lags=lags, declared=memory.kind == "history")
    return sample if used is None else replace(sample, rows=np.flatnonzero(used))


def _is_fully_known(lags: Lags, exposure: Array) -> Array:
    """Whether each row has a past, in which no cover that it holds is unknown."""
    missing = np.isnan(lags.counts)
    return np.asarray(~(missing & (exposure > 0)).any(axis=(0, 1)) & ~missing.all(axis=(0, 1)))


def _look_up_lags(keys: Keys, y: Array, exposure: Array, depth: int) -> Lags:
    assert keys.time is not None
    timeline = Timeline.of(keys, {"y": y, "exposure": exposure})
    lags = Lags(np.empty((depth, *y.shape), dtype=np.float32), np.empty((depth, *exposure.shape)))
    for part in slices(y.shape[1], 1 << 16):
        rows = part if keys.order is None else keys.order[part]
        stop = keys.periods.of_row[part] if keys.is_split else np.arange(part.start, part.stop)
        found = timeline.lags(keys.code[rows], keys.time[rows], stop, depth, select(exposure, rows))
        lags.counts[..., rows], lags.exposure[..., rows] = found.counts, found.exposure
    return lags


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
        raise ValueError(
            "With split periods, standard errors come from comparing subjects, and there is only "
            "one. Add up each period's rows, or set cov_type=None."
        )
    if n_clusters < 2:
        raise ValueError(
            'cov_type="robust" needs several independent subjects, and there is one. '
            'Use cov_type="hessian".'
        )


def _check_constant_weights(data: Data, keys: Keys) -> None:
    if data.weights is None:
        return
    first = np.empty(keys.n_subjects)
    first[keys.code[::-1]] = data.weights[::-1]
    Column(data.weights, "sample_weight", data.design.table.index).refuse(
        data.weights != first[keys.code],
        "varies within an id",
        "With a long memory a weight repeats a whole subject: give its rows one weight.",
    )
