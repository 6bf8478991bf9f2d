"""The training rows, cut into shards that never split a subject."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from skcount._arrays import Array, Selection, expand, group_runs, offsets, select, slices
from skcount._inputs.blocks import Block
from skcount._inputs.design import Design
from skcount._inputs.history import declared_periods
from skcount._inputs.lags import Lags
from skcount._likelihood.rows import Past, Rows
from skcount._numerics.jet import Jet

_PROBE_ROWS = 4096


@dataclass(frozen=True)
class Shard:
    """Some whole units of a sample. Unit ``i`` has the rows ``bounds[i]:bounds[i + 1]``."""

    block: Block
    y: Array
    exposure: Array
    weights: Array | None
    bounds: Array
    lags: Lags | None = None
    #: For a long memory: each row's period, and its place in its subject's history.
    time: Array | None = None
    place: Array | None = None
    #: With declared histories: which rows are observations, as opposed to their declared past.
    counted: Array | None = None

    def rows(self, coef: Array, order: int) -> Rows:
        """The rows for a model, with predictor ``k`` as variable ``k``."""
        eta = tuple(Jet.variable(v, k, order) for k, v in enumerate(self.block.predictors(coef)))
        exposure = np.broadcast_to(self.exposure, self.y.shape)
        if self.time is None or self.place is None:
            return Rows(eta, exposure, self.lags)
        return Rows(eta, exposure, past=Past.of_fit(eta, exposure, self.y, self.time, self.place))


@dataclass(frozen=True)
class Sample:
    """Rows grouped into units (single rows, or subjects), over which the likelihood is a sum."""

    design: Design
    y: Array
    exposure: Array
    weights: Array | None
    lags: Lags | None = None
    #: Set for a long memory looked up by id and time; the units are then the subjects.
    time: Array | None = None
    #: Whether ``lags`` is a declared history for a long memory.
    declared: bool = False
    #: The rows in use, in order; None for all.
    rows: Array | None = None
    #: Where each unit starts within ``rows``; None if each row is a unit.
    bounds: Array | None = None

    @property
    def n_rows(self) -> int:
        return self.y.shape[1] if self.rows is None else len(self.rows)

    @property
    def n_units(self) -> int:
        return self.n_rows if self.bounds is None else len(self.bounds) - 1

    @cached_property
    def total_weight(self) -> float:
        return float(self.n_rows if self.weights is None else self.in_use(self.weights).sum())

    @cached_property
    def weights_repeat_units(self) -> bool:
        """Whether each unit has one weight. If not, weights repeat rows within their units."""
        if self.weights is None or self.bounds is None:
            return True
        weights = self.in_use(self.weights)
        return bool((weights == np.repeat(weights[self.bounds[:-1]], np.diff(self.bounds))).all())

    @property
    def has_long_memory(self) -> bool:
        return self.time is not None or self.declared

    @cached_property
    def has_split_periods(self) -> bool:
        """Whether some rows of a subject's history share their time."""
        if self.time is None or self.bounds is None:
            return False
        is_repeat = np.diff(self.in_use(self.time)) == 0
        is_repeat[self.bounds[1:-1] - 1] = False
        return bool(is_repeat.any())

    def in_use(self, values: Array) -> Array:
        return values if self.rows is None else select(values, self.rows)

    def has_past(self) -> bool:
        """Whether any row has a known past."""
        if self.lags is not None:
            known = (~np.isnan(self.in_use(lag)) for lags in self.lags.counts for lag in lags)
            return any(rows.any() for rows in known)
        if self.time is None or self.bounds is None:
            return False
        covered, time = self.in_use(self.exposure).any(axis=0), self.in_use(self.time)
        subject, time = expand(np.diff(self.bounds))[0][covered], time[covered]
        return bool(((subject[1:] == subject[:-1]) & (time[1:] > time[:-1])).any())

    def longest_span(self) -> int:
        """The most periods that one subject's history covers."""
        if self.time is None or self.bounds is None:
            return 1 + (0 if self.lags is None else len(self.lags))
        time = self.in_use(self.time)
        return int((time[self.bounds[1:] - 1] - time[self.bounds[:-1]]).max()) + 1

    def longest_history(self) -> int:
        """The most rows that one subject's history has."""
        if self.time is None or self.bounds is None:
            return self.longest_span()
        return int(np.diff(self.bounds).max())

    def count_scale(self) -> float:
        """1 for counts up to 10, and growing with larger ones: the unit of some limits."""
        return max(1.0, float(self.in_use(self.y).max()) / 10)

    def chunks(self, size: int) -> list[slice]:
        """Slices of units, of about ``size`` rows each."""
        if self.declared and self.lags is not None:
            size //= len(self.lags) + 1
        return list(
            slices(self.n_rows, size) if self.bounds is None else group_runs(self.bounds, size)
        )

    def _locate(self, units: Selection) -> tuple[Selection, Array]:
        """The rows of some units, and where each unit starts among them."""
        rows: Selection
        if self.bounds is None:
            n_units = units.stop - units.start if isinstance(units, slice) else len(units)
            rows, bounds = units, np.arange(n_units + 1)
        elif isinstance(units, slice):
            rows = slice(self.bounds[units.start], self.bounds[units.stop])
            bounds = self.bounds[units.start : units.stop + 1] - rows.start
        else:
            lengths = self.bounds[units + 1] - self.bounds[units]
            owner, place = expand(lengths)
            rows, bounds = self.bounds[units][owner] + place, offsets(lengths)
        return rows if self.rows is None else self.rows[rows], bounds

    def shard(self, units: Selection) -> Shard:
        rows, bounds = self._locate(units)
        y = select(self.y, rows)
        shard = Shard(
            self.design.block(rows),
            y.astype(np.intp) if y.dtype.kind == "i" else y,
            select(self.exposure, rows),
            None if self.weights is None else self.weights[rows],
            bounds,
            None if self.lags is None else self.lags.take(rows),
        )
        if self.time is not None:
            return replace(shard, time=self.time[rows], place=expand(np.diff(bounds))[1])
        return _with_declared_past(shard) if self.declared else shard

    def draw(self, n_rows: int) -> Sample:
        """Whole units with about ``n_rows`` rows, at random but the same every time."""
        if n_rows >= self.n_rows:
            return self
        size = max(1, self.n_units * n_rows // self.n_rows)
        units = np.sort(np.random.default_rng(0).choice(self.n_units, size, replace=False))
        rows, bounds = self._locate(units)
        return replace(self, rows=np.asarray(rows), bounds=None if self.bounds is None else bounds)

    def merged(self) -> Sample:
        """Equal rows as one row with their summed weight, if a probe shows that this pays."""
        design = self.design
        if self.bounds is not None or self.n_rows < 2 * _PROBE_ROWS:
            return self
        if design.parts is None and design.is_sparse:
            return self
        if self.draw(_PROBE_ROWS)._groups(0.7) is None or (groups := self._groups(0.6)) is None:
            return self
        first = np.empty(groups.max() + 1, dtype=np.intp)
        first[groups] = np.arange(self.n_rows) if self.rows is None else self.rows
        weights = np.zeros(self.y.shape[1])
        given = None if self.weights is None else self.in_use(self.weights)
        weights[first] = np.bincount(groups, given)
        return replace(self, rows=np.sort(first), weights=weights)

    def sorted_by_work(self) -> Sample:
        """Put together the rows with an unknown or uneven past, and those with claims after claims.

        Both need extra work, which the shards of the other rows, the great majority, then skip.
        """
        if self.lags is None or self.declared or self.design.lag_regressors is not None:
            return self
        kind = (self.lags.exposure != self.exposure).any(axis=(0, 1)).astype(np.uint8)
        for lags in self.lags.counts:
            for lag, y in zip(lags, self.y, strict=True):
                kind |= np.isnan(lag) + 2 * ((lag > 0) & (y > 0)).view(np.uint8)
        order = np.argsort(self.in_use(kind), kind="stable")
        return replace(self, rows=order if self.rows is None else self.rows[order])

    def sorted_by_levels(self) -> Sample:
        """Under a long memory, put together the units that share their large factors' levels."""
        design = self.design
        if not (self.has_long_memory and design.is_thin.any()):
            return self
        first = self.in_use(np.arange(self.y.shape[1]))
        first = first if self.bounds is None else first[self.bounds[:-1]]
        factors = [values[first] for values in design.values or () if values.dtype == np.int32]
        rows, bounds = self._locate(np.lexsort(sorted(factors, key=np.max)))
        return replace(self, rows=np.asarray(rows), bounds=None if self.bounds is None else bounds)

    def _groups(self, share: float) -> Array | None:
        """Number the distinct rows; None as soon as they exceed this share of all rows."""
        design = self.design
        features = [design.feature_values(i) for i in range(len(design.positions))]
        past = () if self.lags is None else (*self.lags.counts, *self.lags.exposure)
        lags = [column for lag in past for column in lag]
        groups, n_groups = np.zeros(self.n_rows, dtype=np.int64), 1
        for column in [*features, *self.exposure, *self.y, *lags]:
            codes, n_values = _value_codes(column if self.rows is None else column[self.rows])
            if n_values > share * self.n_rows:
                return None
            if n_groups * n_values >= 2**62:
                groups, n_groups = _value_codes(groups)
            groups *= n_values
            groups += codes
            n_groups *= n_values
        groups, distinct = pd.factorize(groups)
        return groups if len(distinct) <= share * self.n_rows else None


def _value_codes(values: Array) -> tuple[Array, int]:
    """Equal codes for equal values, and a bound on the codes."""
    with np.errstate(invalid="ignore", over="ignore"):
        small = values.astype(np.uint8)
    if (small == values).all():  # counts and indicators need no hashing
        return small, int(small.max()) + 1
    codes, distinct = pd.factorize(values)
    return codes + 1, len(distinct) + 1


def _with_declared_past(shard: Shard) -> Shard:
    """Put each row's declared periods before it, as rows with its own covariates."""
    assert shard.lags is not None
    past = declared_periods(shard.lags)[1]
    lengths = np.diff(past.bounds) + 1
    owner, place = expand(lengths)
    counted = place == lengths[owner] - 1

    def interleaved(own: Array, declared: Array) -> Array:
        out = np.empty((*declared.shape[:-1], len(owner)), dtype=own.dtype)
        out[..., counted], out[..., ~counted] = own, declared
        return out

    return Shard(
        shard.block.take(owner),
        interleaved(shard.y, past.columns["y"]),
        interleaved(shard.exposure, past.columns["exposure"]),
        None if shard.weights is None else shard.weights[owner],
        offsets(lengths)[shard.bounds],
        time=interleaved(np.zeros(1, dtype=np.int64), past.time),
        place=place,
        counted=counted,
    )
