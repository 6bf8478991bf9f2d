"""From validated data to what the fitting layer takes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from skcount._arrays import Array, offsets, select, slices
from skcount._base.memory import WAYS_TO_PASS_A_PAST, Memory
from skcount._fitting.sample import Sample
from skcount._inputs.data import Data
from skcount._inputs.history import Timeline
from skcount._inputs.keys import Keys
from skcount._inputs.lags import Lags
from skcount._inputs.table import Column


@dataclass(frozen=True)
class Training:
    """The rows of a fit."""

    #: The rows that are fitted, each with its past.
    rows: Sample
    #: The same, merged and sorted for the solver's speed.
    sample: Sample
    #: The same, in the units that a robust covariance takes as independent; None for no such.
    clusters: Sample | None
    #: Whether rows that share a period are each scored given the earlier periods alone.
    is_composite: bool


def prepare_training(
    data: Data, memory: Memory, estimator: str, fit_intercept: bool, cov_type: str | None
) -> Training:
    if data.keys:
        data.keys.check_repeats()
    is_split = data.keys is not None and data.keys.is_split
    rows = _with_past(data, memory, estimator)
    if fit_intercept:
        probe = rows.in_use(np.arange(data.n_rows))[:: max(rows.n_rows // 512, 1)]
        rows = replace(rows, design=rows.design.centred(probe))
    # The rows of one period are not independent, so the Hessian would understate the errors.
    is_robust = cov_type == "robust" or (is_split and cov_type is not None)
    clusters = _clusters(rows, data.keys) if is_robust else None
    sample = rows.merged().sorted_by_levels()
    sample = sample.sorted_by_work() if sample.n_rows > 100_000 else sample
    return Training(rows, sample, clusters, is_split and memory.is_needed)


def _with_past(data: Data, memory: Memory, estimator: str) -> Sample:
    """The rows to fit, with their past."""
    assert data.y is not None
    sample = Sample(data.design, data.y, data.exposure, data.weights)
    used = None if data.weights is None or data.weights.all() else data.weights > 0
    keys, has_past = data.keys, data.lags is not None or data.is_timed
    if memory.is_needed and not has_past:
        raise ValueError(f"{estimator} needs each row's past. {WAYS_TO_PASS_A_PAST}")
    if has_past and (memory.is_needed or memory.condition):
        if data.lags is not None:
            lags = memory.given_lags(data.lags)
        else:
            assert keys is not None and keys.time is not None
            keys.check_spacing()
            if memory.kind == "history":
                _check_constant_weights(data, keys)
                return _by_subject(replace(sample, time=keys.time), keys, used)
            lags = _look_up_lags(keys, data.y, data.exposure, memory.order)
        if memory.condition:
            full = _is_fully_known(lags, data.exposure)
            used = full if used is None else used & full
            if not used.any():
                raise ValueError(
                    'initial="condition" fits only rows with a fully known past, and there are '
                    'none. Use initial="stationary", or add earlier periods.'
                )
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
    if keys is not None and keys.is_split and (keys.labels is None or sample.n_units < 2):
        raise ValueError(
            "With split periods, standard errors come from comparing subjects, and there is only "
            "one. Add up each period's rows, or set cov_type=None."
        )
    if sample.n_units < 2:
        raise ValueError(
            'cov_type="robust" needs several independent subjects, and there is one. '
            'Use cov_type="hessian".'
        )
    return sample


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
