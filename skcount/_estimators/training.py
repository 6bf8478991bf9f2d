"""From validated data to what the fitting layer takes, and to the history that is kept."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from skcount._arrays import Array, offsets, slices
from skcount._fitting.sample import Sample
from skcount._inputs.data import Data
from skcount._inputs.history import Timeline
from skcount._inputs.keys import Keys
from skcount._inputs.table import Column

WAYS_TO_PASS_A_PAST = (
    "Pass y_lag= (NaN for a new customer) or set lag_cols; or have it looked up, with id_col and "
    "time_col (or ids= and time=). In a search or cross-validation, only the columns reach the "
    "scorer, unless metadata routing is enabled."
)


@dataclass(frozen=True)
class Memory:
    """How a model uses a row's past: not at all, its last few periods, or the whole of it."""

    kind: Literal["none", "lags", "regressors", "history"] = "none"
    order: int = 0
    #: Whether only the rows with all of those periods known are fitted.
    condition: bool = False

    @property
    def is_needed(self) -> bool:
        return self.kind == "history" or (self.kind != "none" and self.order > 0)

    def given_lags(self, lags: Array) -> Array:
        """The part of ``y_lag`` that the model reads."""
        if self.kind == "history":
            return lags
        if len(lags) < self.order:
            raise ValueError(
                f"The model needs {self.order} past periods, but y_lag (or lag_cols) has "
                f"{len(lags)}. Add the older ones, with NaN where they are unknown."
            )
        return lags[: self.order]


def is_timed(keys: Keys | None) -> bool:
    return keys is not None and keys.time is not None


def training_sample(data: Data, memory: Memory, order: Array | None, estimator: str) -> Sample:
    """The rows to fit, with their past. ``order`` sorts the rows by subject and time."""
    assert data.y is not None
    sample = Sample(data.design, data.y, data.exposure, data.weights)
    used = None if data.weights is None or data.weights.all() else data.weights > 0
    keys, has_past = data.keys, data.lags is not None or is_timed(data.keys)
    if memory.is_needed and not has_past:
        raise ValueError(f"{estimator} needs each row's past. {WAYS_TO_PASS_A_PAST}")
    if has_past and (memory.is_needed or memory.condition):
        if data.lags is not None:
            lags = memory.given_lags(data.lags)
        else:
            assert keys is not None and keys.time is not None
            keys.check_spacing(order)
            if memory.kind == "history":
                _check_constant_weights(data, keys)
                return by_subject(replace(sample, time=keys.time), keys, order, used)
            lags = _look_up_lags(keys, order, data.y, memory.order)
        if memory.condition:
            full: Array = ~np.isnan(lags.sum(axis=(0, 1)))
            used = full if used is None else used & full
            if not used.any():
                raise ValueError(
                    'initial="condition" fits only rows with a fully known past, and there are '
                    'none. Use initial="stationary", or add earlier periods.'
                )
        if memory.kind == "regressors":
            sample = replace(sample, design=replace(data.design, lags=lags))
        sample = replace(sample, lags=lags, declared=memory.kind == "history")
    return sample if used is None else replace(sample, rows=np.flatnonzero(used))


def _look_up_lags(keys: Keys, order: Array | None, y: Array, depth: int) -> Array:
    assert keys.time is not None
    timeline = Timeline.of(keys, order, {"y": y})
    lags = np.empty((depth, *y.shape), dtype=np.float32)
    for part in slices(y.shape[1], 1 << 16):
        rows = part if order is None else order[part]
        own = np.arange(part.start, part.stop)
        lags[..., rows] = timeline.lags(keys.code[rows], keys.time[rows], own, depth)
    return lags


def by_subject(sample: Sample, keys: Keys, order: Array | None, used: Array | None) -> Sample:
    """Group the ``used`` rows into one unit per subject."""
    code, rows = keys.code, order
    if used is not None:
        rows = np.flatnonzero(used) if order is None else order[used[order]]
        code = code[rows]
    lengths = np.bincount(code)
    return replace(sample, rows=rows, bounds=offsets(lengths[lengths > 0]))


def clusters(sample: Sample, keys: Keys | None, order: Array | None) -> Sample:
    """The sample with the units that a robust covariance treats as independent."""
    if sample.bounds is None and keys is not None and keys.labels is not None:
        used = None
        if sample.rows is not None:
            used = np.zeros(len(keys.code), dtype=bool)
            used[sample.rows] = True
        sample = by_subject(sample, keys, order, used)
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
