"""A sample whose rows stay in their partitions. Only sums and a few chosen units come to it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from skcount._arrays import Array, offsets, select
from skcount._fitting.sample import Sample, Shard
from skcount._inputs.design import Design
from skcount._inputs.lags import Lags
from skcount._partitions import Combine, InMemory, Partitions, Result, add

#: From each feature's values, and the number of rows, to the fit's columns.
DesignMaker = Callable[[Sequence[Array], int], Design]
#: Some whole units, as arrays by name. The last axis runs over rows, or for "lengths" over units.
Excerpt = dict[str, Array]


@dataclass(frozen=True, eq=False)
class PartitionedSample:
    """What a fit asks of a `Sample`. The units are numbered through all partitions."""

    partitions: Partitions[Sample]
    make_design: DesignMaker
    #: The first unit. It shows what the rows have in common, such as the design's columns.
    first: Sample
    n_rows: int
    n_units: int
    total_weight: float
    least_lot: float
    needs_last_hessian: bool = False
    #: The units that `shard` has fetched.
    _known: dict[int, Excerpt] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        """Work that mentions an objective travels without its sample."""
        return {}

    @property
    def design(self) -> Design:
        return self.first.design

    @property
    def n_targets(self) -> int:
        return self.first.n_targets

    @property
    def has_long_memory(self) -> bool:
        return self.first.has_long_memory

    def reduce(self, work: Callable[[Sample], Result], combine: Combine[Result] = add) -> Result:
        columns = {"centre": self.design.centre, "explained": self.design.explained}

        def on_partition(own: Sample) -> Result:
            return work(own.with_design(replace(own.design, **columns)))  # type: ignore[arg-type]

        return self.partitions.reduce(on_partition, combine)

    def with_design(self, design: Design) -> PartitionedSample:
        """With the columns centred and sharpened as those of ``design`` are."""
        own = replace(self.design, centre=design.centre, explained=design.explained)
        return replace(self, first=self.first.with_design(own))

    @cached_property
    def weights_repeat_units(self) -> bool:
        return all(self.partitions.each(lambda own: own.weights_repeat_units))

    @cached_property
    def has_split_periods(self) -> bool:
        return any(self.partitions.each(lambda own: own.has_split_periods))

    def draw(self, n_rows: int) -> Sample:
        """As `Sample.draw`; the units come into memory."""
        share = max(n_rows / self.n_rows, self.least_lot)
        drawn = self.reduce(lambda own: [_excerpt(own, np.flatnonzero(own.lots <= share))])
        return self._joined(drawn)

    def shard(self, units: Array) -> Shard:
        """The solver asks for the same few units many times, so they are kept."""
        if len(new := np.setdiff1d(units, list(self._known))):
            found = self.reduce(lambda own: [_excerpt(own, u) for u in _among(own, new)[:, None]])
            self._known.update(zip(new.tolist(), found, strict=True))
        return self._joined([self._known[unit] for unit in units.tolist()]).whole

    def _joined(self, excerpts: Sequence[Excerpt]) -> Sample:
        sample = _as_sample(excerpts, self.make_design, self.first.declared)
        own = replace(sample.design, centre=self.design.centre, explained=self.design.explained)
        return sample.with_design(own)


AnySample: TypeAlias = Sample | PartitionedSample


def as_one_sample(partitions: Partitions[Sample], make_design: DesignMaker) -> AnySample:
    if isinstance(partitions, InMemory):
        assert isinstance(partitions.item, Sample)
        return partitions.item

    def outline(own: Sample) -> tuple[Any, ...]:
        sizes = own.n_rows, own.n_units, own.total_weight, float(own.lots.min())
        return *sizes, own.declared, _excerpt(own, np.arange(1))

    partitions = partitions.where(lambda own: own.n_rows)
    n_rows, n_units, weights, lots, declared, firsts = zip(*partitions.each(outline), strict=True)
    starts = offsets(np.array(n_units))[:-1].tolist()
    return PartitionedSample(
        partitions.map(lambda own, start: replace(own, first_unit=start), starts),
        make_design,
        _as_sample(firsts[:1], make_design, declared[0]),
        sum(n_rows),
        sum(n_units),
        sum(weights),
        min(lots),
    )


def _among(sample: Sample, units: Array) -> Array:
    """Those of ``units`` that this partition has, by its own numbers."""
    own = units - sample.first_unit
    return np.asarray(own[(own >= 0) & (own < sample.n_units)])


def _excerpt(sample: Sample, units: Array) -> Excerpt:
    rows, bounds = sample.locate(units)
    design, lags = sample.design, sample.lags
    arrays = {f"feature {i}": values for i, values in enumerate(design.values or ())}
    given = {
        "y": sample.y,
        "exposure": sample.exposure,
        "weights": sample.weights,
        "time": sample.time,
        "row numbers": sample.row_numbers,
        "lag counts": None if lags is None else lags.counts,
        "lag exposure": None if lags is None else lags.exposure,
        "lag regressors": design.lag_regressors,
    }
    arrays |= {name: values for name, values in given.items() if values is not None}
    found = {name: select(values, rows) for name, values in arrays.items()}
    found.setdefault("weights", np.ones(bounds[-1]))  # another partition may have merged rows
    return found if sample.bounds is None else found | {"lengths": np.diff(bounds)}


def _as_sample(excerpts: Sequence[Excerpt], make_design: DesignMaker, declared: bool) -> Sample:
    own = {name: np.concatenate([e[name] for e in excerpts], axis=-1) for name in excerpts[0]}
    values = [own[name] for name in own if name.startswith("feature")]
    design = make_design(values, len(own["weights"]))
    return Sample(
        replace(design, lag_regressors=own.get("lag regressors")),
        own["y"],
        own["exposure"],
        None if (own["weights"] == 1).all() else own["weights"],
        Lags(own["lag counts"], own["lag exposure"]) if "lag counts" in own else None,
        own.get("time"),
        declared,
        bounds=offsets(own["lengths"]) if "lengths" in own else None,
        row_numbers=own["row numbers"],
    )
