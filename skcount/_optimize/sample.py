"""The training rows, in memory or in partitions, cut into shards that never split a subject.

A unit is the rows that contribute one independent term to the log-likelihood: a single row, or a
subject's history. A `Shard` is some whole units, with the arrays that a model reads. A `Sample`
holds rows in memory and hands them out as shards. A `PartitionedSample` offers the same for rows
that lie in several partitions, and copies a few units into memory when the solver needs them.

A history is "declared" if the user gave it as ``y_lag``, and not as earlier rows with the same id.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from math import ceil
from typing import Any, TypeAlias

import numpy as np

from skcount._data.design.blocks import Block
from skcount._data.design.matrix import Design
from skcount._data.history.lags import Lags
from skcount._data.history.timeline import timeline_from_lags
from skcount._data.reader import Data
from skcount._likelihood.base import Past, Rows
from skcount._numerics.jet import Jet
from skcount._utils.arrays import Array, Selection, expand, group_runs, offsets, select, slices
from skcount._utils.parallel import Combine, InMemory, Partitions, Result, add, ordered_map

#: Builds the fit's design from each feature's values and the number of rows.
DesignMaker = Callable[[Sequence[Array], int], Design]
#: Some whole units, as arrays by name. The last axis runs over rows, or for "lengths" over units.
Excerpt = dict[str, Array]


@dataclass(frozen=True)
class Shard:
    """Some whole units of a sample. Unit ``i`` has the rows ``bounds[i]:bounds[i + 1]``."""

    block: Block
    y: Array
    exposure: Array
    weights: Array | None
    bounds: Array
    lags: Lags | None = None
    #: If the units are histories: each row's period, and its position in its subject's history.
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
        past = Past.of_fit(eta, exposure, self.y, self.time, self.place)
        return Rows(
            eta, exposure, self.lags, past, None if self.lags is None else past.period_totals()
        )


@dataclass(frozen=True)
class Sample:
    """Rows grouped into units (single rows, or subjects), over which the likelihood is a sum."""

    #: All the rows, in use or not, with the lags that the model reads.
    data: Data
    #: Set if the model conditions on the full history, looked up by id and time, or if it reads
    #: lags and periods are split. The units are then the subjects.
    time: Array | None = None
    #: Whether the model conditions on the full history, and ``data.lags`` holds that history.
    declared: bool = False
    #: The rows in use, in order; None for all.
    rows: Array | None = None
    #: Where each unit starts within ``rows``; None if each row is a unit.
    bounds: Array | None = None
    #: For one partition of a larger sample: the index of its first unit in that sample.
    first_unit: int = 0
    #: Where equal units are merged, the solver's path depends on the partitions. That would show in
    #: the standard errors, unless the Hessian is taken again after the last, short step.
    needs_last_hessian: bool = False
    #: The sample before its equal units were merged, if this is the one that a fit maximises over.
    unmerged: AnySample | None = None

    def reduce(self, work: Callable[[Sample], Result], combine: Combine[Result] = add) -> Result:
        """Combine the results of ``work`` on each partition. A sample in memory has just one."""
        return work(self)

    def over_shards(
        self,
        work: Callable[[Shard, int], Result],
        size: int,
        combine: Combine[Result] = add,
        n_jobs: int | None = None,
    ) -> Result:
        """Combine the results of ``work`` on shards of about ``size`` rows.

        ``work`` gets the shard and the index of its first unit.
        """
        chunks = self.chunks(size)

        def on_chunk(units: slice) -> Result:
            shard = self.whole if len(chunks) == 1 else self.shard(units)
            return work(shard, self.first_unit + units.start)

        return reduce(combine, ordered_map(on_chunk, chunks, n_jobs))

    @property
    def in_table_order(self) -> Sample:
        """The same rows, unsorted if that is faster to read. The units get other numbers."""
        is_permuted = self.rows is not None and len(self.rows) == self.y.shape[1]
        return replace(self, rows=None) if is_permuted and self.bounds is None else self

    @cached_property
    def whole(self) -> Shard:
        return self.shard(slice(0, self.n_units))

    def with_design(self, design: Design) -> Sample:
        return replace(self, data=replace(self.data, design=design))

    @property
    def design(self) -> Design:
        return self.data.design

    @property
    def y(self) -> Array:
        assert self.data.y is not None
        return self.data.y

    @property
    def n_targets(self) -> int:
        return len(self.y)

    @property
    def n_rows(self) -> int:
        return self.y.shape[1] if self.rows is None else len(self.rows)

    @property
    def n_units(self) -> int:
        return self.n_rows if self.bounds is None else len(self.bounds) - 1

    @cached_property
    def total_weight(self) -> float:
        return float(self.n_rows if self.data.weights is None else self.weights_in_use().sum())

    def squared_weights(self) -> float:
        return float((self.weights_in_use() ** 2).sum())

    @cached_property
    def weights_repeat_units(self) -> bool:
        """Whether each unit has one weight. If not, weights repeat rows within their units."""
        if self.data.weights is None or self.bounds is None:
            return True
        weights = self.weights_in_use()
        return bool((weights == np.repeat(weights[self.bounds[:-1]], np.diff(self.bounds))).all())

    @property
    def uses_full_history(self) -> bool:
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
        """The part of a per-row array that belongs to the rows in use, in their order."""
        return values if self.rows is None else select(values, self.rows)

    def weights_in_use(self) -> Array:
        """The weight of each row in use, which is 1 if none were given."""
        return np.ones(self.n_rows) if self.data.weights is None else self.in_use(self.data.weights)

    def has_past(self) -> bool:
        """Whether any row has a known past."""
        if self.data.lags is not None:
            known = (~np.isnan(self.in_use(lag)) for lags in self.data.lags.counts for lag in lags)
            return any(rows.any() for rows in known)
        if self.time is None or self.bounds is None:
            return False
        covered, time = self.in_use(self.data.exposure).any(axis=0), self.in_use(self.time)
        subject, time = expand(np.diff(self.bounds))[0][covered], time[covered]
        return bool(((subject[1:] == subject[:-1]) & (time[1:] > time[:-1])).any())

    def longest_span(self) -> int:
        """The most periods that one subject's history covers."""
        if self.time is None or self.bounds is None:
            return 1 + (0 if self.data.lags is None else len(self.data.lags))
        time = self.in_use(self.time)
        return int((time[self.bounds[1:] - 1] - time[self.bounds[:-1]]).max()) + 1

    def longest_history(self) -> int:
        """The most rows that one subject's history has."""
        if self.time is None or self.bounds is None:
            return self.longest_span()
        return int(np.diff(self.bounds).max())

    def count_scale(self) -> float:
        """A factor for some parameters' limits: 1 for counts up to 10, and growing beyond."""
        return max(1.0, float(self.in_use(self.y).max()) / 10)

    def chunks(self, size: int) -> list[slice]:
        """Slices of units, of about ``size`` rows each, or fewer."""
        if self.declared and self.data.lags is not None:
            size //= len(self.data.lags) + 1
        if self.bounds is not None:
            return list(group_runs(self.bounds, size))
        n_chunks = max(ceil(self.n_rows / max(size, 1)), 1)
        return list(slices(self.n_rows, ceil(self.n_rows / n_chunks)))

    def locate(self, units: Selection) -> tuple[Selection, Array]:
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
            unit_of_row, position = expand(lengths)
            rows, bounds = self.bounds[units][unit_of_row] + position, offsets(lengths)
        return rows if self.rows is None else self.rows[rows], bounds

    def shard(self, units: Selection) -> Shard:
        rows, bounds = self.locate(units)
        y = select(self.y, rows)
        shard = Shard(
            self.design.block(rows),
            y.astype(np.intp) if y.dtype.kind == "i" else y,
            select(self.data.exposure, rows),
            None if self.data.weights is None else self.data.weights[rows],
            bounds,
            None if self.data.lags is None else self.data.lags.take(rows),
        )
        if self.time is not None:
            return replace(shard, time=self.time[rows], place=expand(np.diff(bounds))[1])
        return _with_declared_past(shard, self.design, rows) if self.declared else shard

    @cached_property
    def uniforms(self) -> Array:
        """A pseudo-random number in [0, 1) for each unit, by Fibonacci hashing.

        It depends on the position of the unit's first row in the user's table, and not on
        partitions.
        """
        uniforms = np.empty(self.n_units, dtype=np.float32)
        for units in slices(self.n_units, 1 << 16):
            first_rows = (
                np.arange(units.start, units.stop) if self.bounds is None else self.bounds[units]
            )
            first_rows = first_rows if self.rows is None else self.rows[first_rows]
            first_rows = (
                first_rows if self.data.row_numbers is None else self.data.row_numbers[first_rows]
            )
            hashes = (first_rows + 1).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
            uniforms[units] = (hashes >> np.uint64(40)) / 2**24
        return uniforms

    def subsample(self, n_rows: int) -> Sample:
        """A reproducible pseudo-random subsample of whole units, with about ``n_rows`` rows."""
        if n_rows >= self.n_rows:
            return self
        is_drawn = self.uniforms <= max(n_rows / self.n_rows, float(self.uniforms.min()))
        rows, bounds = self.locate(np.flatnonzero(is_drawn))
        return replace(self, rows=np.asarray(rows), bounds=None if self.bounds is None else bounds)


def _with_declared_past(shard: Shard, design: Design, rows: Selection) -> Shard:
    """Insert each row's declared periods before it, as extra rows with the same features.

    The shard holds these ``rows`` of the ``design``.
    """
    assert shard.lags is not None
    past = timeline_from_lags(shard.lags)[1]
    lengths = np.diff(past.bounds) + 1
    source_row, position = expand(lengths)
    counted = position == lengths[source_row] - 1

    def interleaved(current: Array, declared: Array) -> Array:
        out = np.empty((*declared.shape[:-1], len(source_row)), dtype=current.dtype)
        out[..., counted], out[..., ~counted] = current, declared
        return out

    time = interleaved(np.zeros(1, dtype=np.int64), past.time)
    if design.trend is None:
        block = shard.block.take(source_row)
    else:  # each past period is at its own level
        numbers = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
        block = design.block(numbers[source_row], time)
    return Shard(
        block,
        interleaved(shard.y, past.columns["y"]),
        interleaved(shard.exposure, past.columns["exposure"]),
        None if shard.weights is None else shard.weights[source_row],
        offsets(lengths)[shard.bounds],
        time=time,
        place=position,
        counted=counted,
    )


@dataclass(frozen=True, eq=False)
class PartitionedSample:
    """A `Sample` whose rows lie in partitions. Units are numbered across all of them."""

    partitions: Partitions[Sample]
    make_design: DesignMaker
    #: The first unit. It shows what the rows have in common, such as the design's columns.
    first: Sample
    n_rows: int
    n_units: int
    total_weight: float
    #: The smallest of the units' `Sample.uniforms`, so that a subsample is never empty.
    smallest_uniform: float
    needs_last_hessian: bool = False
    unmerged: AnySample | None = None
    #: The units that `shard` has fetched.
    _cached_units: dict[int, Excerpt] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle as empty, so that a task that refers to an objective does not carry its rows."""
        return {}

    @property
    def design(self) -> Design:
        return self.first.design

    @property
    def n_targets(self) -> int:
        return self.first.n_targets

    @property
    def uses_full_history(self) -> bool:
        return self.first.uses_full_history

    def reduce(self, work: Callable[[Sample], Result], combine: Combine[Result] = add) -> Result:
        transformation = {
            "centre": self.design.centre,
            "orthogonalisation": self.design.orthogonalisation,
        }

        def on_partition(partition: Sample) -> Result:
            return work(partition.with_design(replace(partition.design, **transformation)))  # type: ignore[arg-type]

        return self.partitions.reduce(on_partition, combine)

    def with_design(self, design: Design) -> PartitionedSample:
        """The sample with its columns centred and orthogonalised as those of ``design`` are."""
        transformed = replace(
            self.design, centre=design.centre, orthogonalisation=design.orthogonalisation
        )
        return replace(self, first=self.first.with_design(transformed))

    @cached_property
    def weights_repeat_units(self) -> bool:
        return all(self.partitions.collect(lambda partition: partition.weights_repeat_units))

    @cached_property
    def has_split_periods(self) -> bool:
        return any(self.partitions.collect(lambda partition: partition.has_split_periods))

    def subsample(self, n_rows: int) -> Sample:
        """As `Sample.subsample`; the units come into memory."""
        share = max(n_rows / self.n_rows, self.smallest_uniform)
        drawn = self.reduce(
            lambda partition: [_excerpt(partition, np.flatnonzero(partition.uniforms <= share))]
        )
        return self._concatenate(drawn)

    def shard(self, units: Array) -> Shard:
        """Fetch these units. The solver asks for the same few many times, so they are cached."""
        if len(missing := np.setdiff1d(units, list(self._cached_units))):
            fetched = self.reduce(
                lambda partition: [
                    _excerpt(partition, u) for u in _local_units(partition, missing)[:, None]
                ]
            )
            self._cached_units.update(zip(missing.tolist(), fetched, strict=True))
        return self._concatenate([self._cached_units[unit] for unit in units.tolist()]).whole

    def _concatenate(self, excerpts: Sequence[Excerpt]) -> Sample:
        sample = _as_sample(excerpts, self.make_design, self.first.declared)
        transformed = replace(
            sample.design,
            centre=self.design.centre,
            orthogonalisation=self.design.orthogonalisation,
        )
        return sample.with_design(transformed)


AnySample: TypeAlias = Sample | PartitionedSample


def as_one_sample(partitions: Partitions[Sample], make_design: DesignMaker) -> AnySample:
    """Present the partitions' samples as one, leaving out those without rows."""
    if isinstance(partitions, InMemory):
        assert isinstance(partitions.item, Sample)
        return partitions.item

    def summarise(partition: Sample) -> tuple[Any, ...]:
        sizes = (
            partition.n_rows,
            partition.n_units,
            partition.total_weight,
            float(partition.uniforms.min()),
        )
        return *sizes, partition.declared, _excerpt(partition, np.arange(1))

    partitions = partitions.where(lambda partition: partition.n_rows)
    n_rows, n_units, weights, smallest_uniforms, declared, first_units = zip(
        *partitions.collect(summarise), strict=True
    )
    starts = offsets(np.array(n_units))[:-1].tolist()
    return PartitionedSample(
        partitions.map(lambda partition, start: replace(partition, first_unit=start), starts),
        make_design,
        _as_sample(first_units[:1], make_design, declared[0]),
        sum(n_rows),
        sum(n_units),
        sum(weights),
        min(smallest_uniforms),
    )


def _local_units(sample: Sample, units: Array) -> Array:
    """Those of ``units`` that lie in this partition, as indices within it."""
    local = units - sample.first_unit
    return np.asarray(local[(local >= 0) & (local < sample.n_units)])


def _excerpt(sample: Sample, units: Array) -> Excerpt:
    """Copy some units into plain arrays, which can be sent from a worker."""
    rows, bounds = sample.locate(units)
    design, lags = sample.design, sample.data.lags
    arrays = {f"feature {i}": values for i, values in enumerate(design.values or ())}
    optional = {
        "y": sample.y,
        "exposure": sample.data.exposure,
        "weights": sample.data.weights,
        "time": sample.time,
        "row numbers": sample.data.row_numbers,
        "lag counts": None if lags is None else lags.counts,
        "lag exposure": None if lags is None else lags.exposure,
        "trend time": design.time,
        "lag regressors": design.lag_regressors,
    }
    arrays |= {name: values for name, values in optional.items() if values is not None}
    excerpt = {name: select(values, rows) for name, values in arrays.items()}
    excerpt.setdefault("weights", np.ones(bounds[-1]))  # another partition may have merged rows
    return excerpt if sample.bounds is None else excerpt | {"lengths": np.diff(bounds)}


def _as_sample(excerpts: Sequence[Excerpt], make_design: DesignMaker, declared: bool) -> Sample:
    """Concatenate excerpts into a sample in memory."""
    arrays = {name: np.concatenate([e[name] for e in excerpts], axis=-1) for name in excerpts[0]}
    values = [arrays[name] for name in arrays if name.startswith("feature")]
    design = make_design(values, len(arrays["weights"]))
    data = Data(
        replace(design, time=arrays.get("trend time"), lag_regressors=arrays.get("lag regressors")),
        arrays["y"],
        arrays["exposure"],
        lags=Lags(arrays["lag counts"], arrays["lag exposure"]) if "lag counts" in arrays else None,
        keys=None,
        weights=None if (arrays["weights"] == 1).all() else arrays["weights"],
        row_numbers=arrays["row numbers"],
    )
    bounds = offsets(arrays["lengths"]) if "lengths" in arrays else None
    return Sample(data, arrays.get("time"), declared, bounds=bounds)
