"""`Reader.read_training` for Dask frames: the features are learned, and then coded.

A first pass finds which columns are factors. In the second, each partition summarises each feature
as a `Span` or as `LevelCounts`, and the summaries are added up. A smooth term's knots also need its
`distinct_values`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skcount._data.dask_frames.frames import MAX_LEVELS, Frames, Partition, as_frame, as_partitions
from skcount._data.dask_frames.shuffle import by_subject
from skcount._data.dask_frames.tasks import OnCluster, on_worker
from skcount._data.design.factors import declared_order, factorize
from skcount._data.design.matrix import finite_numbers
from skcount._data.design.schema import (
    Schema,
    TermOptions,
    check_features,
    is_factor,
    learn_factor,
    learn_number,
)
from skcount._data.design.splines import DistinctValues, tally
from skcount._data.design.terms import Feature
from skcount._data.reader import Data, Reader, read_partial_weights, training_schema
from skcount._data.validation.roles import Roles
from skcount._data.validation.table import Column, Table
from skcount._data.validation.values import check_total_weight
from skcount._utils.arrays import Array, offsets
from skcount.exceptions import InputError, UnseenLevelWarning

_ONE_TYPE = "Give it one pandas.CategoricalDtype with astype."


def read_training(reader: Reader, frames: Frames) -> tuple[Schema, OnCluster[Data]]:
    """Learn the schema, and store the coded rows on the workers, partitioned by subject."""
    first = frames.first.with_row_names(reader.specs["ids"])
    partitions = frames.partitions.map(lambda rows: rows.with_row_names(reader.specs["ids"]))
    roles, targets = reader.find_columns(first.X, first.y, first.inputs)
    names, terms = reader.find_terms(roles)
    features, starts = _learn_features(roles, names, terms, partitions)
    schema = training_schema(roles, targets, features, terms)

    def read(rows: Partition) -> Data:
        with on_worker(ignored=UnseenLevelWarning):  # only rows of zero weight have such levels
            return read_partition(reader, schema, rows, with_keys=True, keys_beside_lags=True)

    def numbered(data: Data) -> Data:
        partition, row, *_ = data.design.table.index.codes  # type: ignore[union-attr]
        return replace(data, row_numbers=starts[partition] + row)

    first_data = read(first)
    reader.check_pairing(schema, roles, first_data)
    return schema, by_subject(partitions.map(read), first_data, schema).map(numbered).persist()


def read_partition(reader: Reader, schema: Schema, rows: Partition, **needs: bool) -> Data:
    """Read one partition, with every check that a single row can fail.

    The checks come before any shuffle, while the row is still where the user knows it.
    """
    data = reader.read(schema, rows.X, rows.y, None, rows.inputs, **needs)
    data.design.check_finite()
    return replace(data, weights=_weights(rows))


def _weights(rows: Partition) -> Array | None:
    return read_partial_weights(Table(rows.X, "X"), rows.sample_weight)


def _learn_features(
    roles: Roles, names: list[str], terms: TermOptions, partitions: OnCluster[Partition]
) -> tuple[list[Feature], Array]:
    """The features, and the number of the first row of each partition."""
    positions = roles.feature_positions
    columns = roles.table.columns(positions)
    factors = _find_factors(positions, terms, partitions)
    kinds: list[Any] = [LevelCounts if has_levels else Span for has_levels in factors]

    def count(rows: Partition) -> tuple[Any, ...]:
        weights, partition_columns = _weights(rows), Table(rows.X, "X").columns(positions)
        summaries = (
            kind.of(column, weights) for kind, column in zip(kinds, partition_columns, strict=True)
        )
        sizes = np.bincount([rows.number], [len(rows.X)], n_partitions).astype(np.int64)
        return sizes, len(rows.X) if weights is None else weights.sum(), *summaries

    n_partitions = len(partitions.tasks)
    sizes, weight, *summaries = partitions.reduce(count)
    check_total_weight(weight)
    features = []
    for i, (name, column, summary) in enumerate(zip(names, columns, summaries, strict=True)):
        if isinstance(summary, LevelCounts):
            levels, weights = summary.as_column(column.index.names)
            features.append(learn_factor(name, i, terms, levels, weights, int(sizes.sum()))[0])
            continue
        values = partitions.map(partial(_values_and_weights, positions[i]))
        distinct = distinct_values(values) if i in terms.smooth else None
        span = [float(summary.lowest), float(summary.highest)]
        features.append(learn_number(name, i, terms, column.label, span, distinct))
    check_features(features, terms)
    return features, offsets(sizes)


def _find_factors(
    positions: list[int], terms: TermOptions, partitions: OnCluster[Partition]
) -> Array:
    """Which features would be factors if the partitions were one table.

    Text or categories in any partition make one. The type of a column that is all missing in a
    partition counts only if no other partition has numbers there.
    """

    def kinds(rows: Partition) -> Array:
        found = np.zeros((2, len(positions)), dtype=bool)
        for i, column in enumerate(Table(rows.X, "X").columns(positions)):
            if not is_factor(column, i, terms):
                found[1, i] = True
            elif _is_categorical(column) or column.values.notna().any():
                found[0, i] = True
        return found

    has_levels, has_numbers = partitions.reduce(kinds)  # the sum of flags is their union
    return np.asarray(has_levels | ~has_numbers)


def _is_categorical(column: Column) -> bool:
    return isinstance(column.values.dtype, pd.CategoricalDtype)


def _values_and_weights(position: int, rows: Partition) -> tuple[Array, Array | None]:
    return Table(rows.X, "X").column(position).numbers(), _weights(rows)


@dataclass(frozen=True)
class Span:
    """The range of a numeric feature, among the rows with a positive weight."""

    lowest: float
    highest: float

    @classmethod
    def of(cls, column: Column, weights: Array | None) -> Span:
        values = finite_numbers(column).astype(float)
        used = True if weights is None else weights > 0
        return cls(values.min(initial=np.inf, where=used), values.max(initial=-np.inf, where=used))

    def __add__(self, other: Span) -> Span:
        return Span(min(self.lowest, other.lowest), max(self.highest, other.highest))


@dataclass(frozen=True)
class LevelCounts:
    """A factor's levels in some partitions."""

    label: str
    #: By level: its weight, and the name of its first row.
    weights: dict[Any, float]
    rows: dict[Any, tuple[Any, ...]]
    #: An ordered categorical's levels, from the lowest.
    order: list[Any] | None
    is_categorical: bool

    def __post_init__(self) -> None:
        _check_few_levels(self.label, len(self.weights))

    @classmethod
    def of(cls, column: Column, weights: Array | None) -> LevelCounts:
        codes, levels = factorize(column)
        _check_few_levels(column.label, len(levels))
        first = np.empty(len(levels), dtype=np.intp)
        first[codes[::-1]] = np.arange(len(codes))[::-1]
        return cls(
            column.label,
            dict(zip(levels, np.bincount(codes, weights).tolist(), strict=True)),
            dict(zip(levels, column.index[first], strict=True)),
            declared_order(column),
            _is_categorical(column),
        )

    def __add__(self, other: LevelCounts) -> LevelCounts:
        weights = dict(self.weights)
        for level, weight in other.weights.items():
            weights[level] = weights.get(level, 0) + weight
        shorter_order, order = sorted((self.order or [], other.order or []), key=len)
        known = set(shorter_order)
        if [level for level in order if level in known] != shorter_order:
            raise InputError(
                self.label,
                f"orders its levels as {shorter_order[:10]} in one partition, and as {order[:10]} "
                "in another.",
                _ONE_TYPE,
            )
        rows, is_categorical = other.rows | self.rows, self.is_categorical or other.is_categorical
        return LevelCounts(self.label, weights, rows, order or None, is_categorical)

    def as_column(self, index_names: Sequence[str]) -> tuple[Column, Array]:
        """A row for each level, of the same kind as the whole column; and their weights."""
        values = pd.Series(list(self.weights), dtype=object)
        rows = [self.rows[level] for level in self.weights]
        index = pd.MultiIndex.from_tuples(rows, names=index_names)
        if self.order:
            Column(values, self.label, index).refuse(
                (values.notna() & ~values.isin(self.order)).to_numpy(),
                "has a level that the ordered categories of another partition lack",
                _ONE_TYPE,
            )
        if self.is_categorical:
            categories = self.order or values.dropna()
            values = values.astype(pd.CategoricalDtype(categories, bool(self.order)))
        return Column(values, self.label, index), np.array(list(self.weights.values()))


def _check_few_levels(label: str, n_levels: int) -> None:
    if n_levels > MAX_LEVELS:
        raise InputError(
            label,
            f"has over {MAX_LEVELS:,} levels, so it looks like an id left among the features.",
            "Name it as id_col, or drop it. If it is a factor, group its levels.",
        )


def distinct_values(values: OnCluster[tuple[Array, Array | None]]) -> DistinctValues:
    """Summarise a column, given as each partition's values and weights.

    The distinct values may be as many as the rows, so Dask sorts them and they stay on the workers.
    Each partition of the result is a run: consecutive distinct values, and their weights.
    """

    def as_rows(partition: tuple[Array, Array | None]) -> pd.DataFrame:
        return pd.DataFrame(
            dict(zip(("value", "weight"), tally(*partition), strict=True)), dtype=float
        )

    def totals(run: tuple[Array, Array]) -> tuple[int, float, bool]:
        distinct, frequency = run
        return len(distinct), frequency.sum(), bool((distinct == distinct.round()).all())

    frame = as_frame(values.map(as_rows), as_rows((np.ones(1), None))).persist()
    sorted_rows = as_partitions(frame.sort_values("value"))
    runs = sorted_rows.map(
        lambda rows: tally(rows["value"].to_numpy(), rows["weight"].to_numpy())
    ).persist()
    sizes, weights, are_whole = map(np.array, zip(*runs.collect(totals), strict=True))

    def at_ranks(ranks: Array) -> Array:
        def in_run(run: tuple[Array, Array], start: int) -> Array:
            distinct, _ = run
            is_inside = (ranks >= start) & (ranks < start + len(distinct))
            return np.asarray(distinct[ranks[is_inside] - start])

        return _concatenated(runs, in_run, offsets(sizes)[:-1])

    def first_past_half(run: tuple[Array, Array], weight_before: float) -> Array:
        distinct, frequency = run
        return np.asarray(distinct[weight_before + frequency.cumsum() >= weights.sum() / 2][:1])

    median = _concatenated(runs, first_past_half, weights.cumsum() - weights)[0]
    ends = np.concatenate(runs.collect(lambda run: np.append(run[1][:1], run[1][-1:])))[[0, -1]]
    is_whole = bool(are_whole.all())
    return DistinctValues(int(sizes.sum()), at_ranks, median, is_whole, ends / weights.sum())


def _concatenated(runs: OnCluster[Any], work: Callable[..., Array], arguments: Array) -> Array:
    """``work(run, argument)`` for each run, joined into one array."""
    return runs.map(work, arguments.tolist()).reduce(np.asarray, np.append)
