"""`Reader.read_training` for Dask frames: one pass learns the features, and the next codes them.

What the features' columns hold, counted in each partition and added up.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skcount._data.dask_frames.frames import Frames, Partition, as_frame, as_partitions
from skcount._data.dask_frames.shuffle import by_subject
from skcount._data.dask_frames.tasks import OnCluster, on_worker
from skcount._data.design.factors import declared_order, factorize
from skcount._data.design.matrix import finite_numbers
from skcount._data.design.schema import Learner, Schema, TermOptions, check_features
from skcount._data.design.splines import Distinct, tally
from skcount._data.design.terms import Feature
from skcount._data.reader import Data, Reader, read_some_weights, training_schema
from skcount._data.validation.roles import Roles
from skcount._data.validation.table import Column, Table
from skcount._data.validation.values import check_total_weight
from skcount._utils.arrays import Array, offsets
from skcount.exceptions import UnseenLevelWarning

#: No fit can hold more, and an id left among the features would flood the client.
_MOST_LEVELS = 50_000


@dataclass(frozen=True)
class Span:
    """The range of a number, among the rows that have a weight."""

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
    label: str
    #: By level: its weight, and the name of its first row.
    weights: dict[Any, float]
    rows: dict[Any, tuple[Any, ...]]
    order: list[Any] | None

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
        )

    def __add__(self, other: LevelCounts) -> LevelCounts:
        weights = dict(self.weights)
        for level, weight in other.weights.items():
            weights[level] = weights.get(level, 0) + weight
        short, order = sorted((self.order or [], other.order or []), key=len)
        known = set(short)
        if [level for level in order if level in known] != short:
            raise ValueError(
                f"{self.label} orders its levels as {short[:10]} in one partition, and as "
                f"{order[:10]} in another. Give it one pandas.CategoricalDtype with astype."
            )
        return LevelCounts(self.label, weights, other.rows | self.rows, order or None)

    def as_column(self, like: Column) -> tuple[Column, Array]:
        """A row for each level, of the same kind as the column ``like``; and their weights."""
        values = pd.Series(list(self.weights), dtype=object)
        if isinstance(like.values.dtype, pd.CategoricalDtype):
            categories = self.order or values.dropna()
            values = values.astype(pd.CategoricalDtype(categories, self.order is not None))
        rows = [self.rows[level] for level in self.weights]
        index = pd.MultiIndex.from_tuples(rows, names=like.index.names)
        return Column(values, self.label, index), np.array(list(self.weights.values()))


def _check_few_levels(label: str, n_levels: int) -> None:
    if n_levels > _MOST_LEVELS:
        raise ValueError(
            f"{label} has over {_MOST_LEVELS:,} levels, so it looks like an id left among the "
            "features. Name it as id_col, or drop it. If it is a factor, group its levels."
        )


def distinct_values(values: OnCluster[tuple[Array, Array | None]]) -> Distinct:
    """Of a column's values and weights. They may be as many as the rows, so Dask sorts them."""

    def as_rows(own: tuple[Array, Array | None]) -> pd.DataFrame:
        return pd.DataFrame(dict(zip(("value", "weight"), tally(*own), strict=True)), dtype=float)

    def totals(own: tuple[Array, Array]) -> tuple[int, float, bool]:
        return len(own[0]), own[1].sum(), bool((own[0] == own[0].round()).all())

    frame = as_frame(values.map(as_rows), as_rows((np.ones(1), None))).persist()
    runs = as_partitions(frame.sort_values("value"))
    tallies = runs.map(
        lambda own: tally(own["value"].to_numpy(), own["weight"].to_numpy())
    ).stored()
    sizes, weights, are_whole = map(np.array, zip(*tallies.each(totals), strict=True))

    def at(ranks: Array) -> Array:
        def found(own: tuple[Array, Array], start: int) -> Array:
            return np.asarray(
                own[0][ranks[(ranks >= start) & (ranks < start + len(own[0]))] - start]
            )

        return _joined(tallies, found, offsets(sizes)[:-1])

    def from_half(own: tuple[Array, Array], before: float) -> Array:
        return np.asarray(own[0][before + own[1].cumsum() >= weights.sum() / 2][:1])

    median = _joined(tallies, from_half, weights.cumsum() - weights)[0]
    return Distinct(int(sizes.sum()), at, median, bool(are_whole.all()))


def _joined(tallies: OnCluster[Any], work: Callable[..., Array], arguments: Array) -> Array:
    return tallies.map(work, arguments.tolist()).reduce(np.asarray, np.append)


def read_training(reader: Reader, frames: Frames) -> tuple[Schema, OnCluster[Data]]:
    first = frames.first.located(reader.specs["ids"])
    partitions = frames.partitions.map(lambda own: own.located(reader.specs["ids"]))
    roles, targets = reader.find_columns(first.X, first.y, first.inputs)
    names, terms = reader.find_terms(roles)
    features, starts = _learn_features(roles, names, terms, partitions)
    schema = training_schema(roles, targets, features, terms)

    def read(own: Partition) -> Data:
        with on_worker(ignored=UnseenLevelWarning):  # those of rows without a weight
            return read_partition(reader, schema, own, with_keys=True, keys_beside_lags=True)

    def numbered(own: Data) -> Data:
        partition, row, *_ = own.design.table.index.codes  # type: ignore[union-attr]
        return replace(own, row_numbers=starts[partition] + row)

    first_data = read(first)
    reader.check_pairing(schema, roles, first_data)
    return schema, by_subject(partitions.map(read), first_data, schema).map(numbered).stored()


def read_partition(reader: Reader, schema: Schema, rows: Partition, **needs: bool) -> Data:
    """With every check that a single row can fail, while the row is where the user knows it."""
    data = reader.read(schema, rows.X, rows.y, None, rows.inputs, **needs)
    data.design.check_finite()
    return replace(data, weights=_weights(rows))


def _weights(rows: Partition) -> Array | None:
    return read_some_weights(Table(rows.X, "X"), rows.sample_weight)


def _learn_features(
    roles: Roles, names: list[str], terms: TermOptions, partitions: OnCluster[Partition]
) -> tuple[list[Feature], Array]:
    """The features, and the number of the first row of each partition."""
    positions = roles.feature_positions
    columns = roles.table.columns(positions)
    learners = [Learner(name, i, terms) for i, name in enumerate(names)]
    pairs = zip(learners, columns, strict=True)
    kinds: list[Any] = [LevelCounts if own.is_factor(column) else Span for own, column in pairs]

    def count(rows: Partition) -> tuple[Any, ...]:
        weights, own = _weights(rows), Table(rows.X, "X").columns(positions)
        tallies = (kind.of(column, weights) for kind, column in zip(kinds, own, strict=True))
        sizes = np.bincount([rows.number], [len(rows.X)], n_partitions).astype(np.int64)
        return sizes, len(rows.X) if weights is None else weights.sum(), *tallies

    n_partitions = len(partitions.tasks)
    sizes, weight, *tallies = partitions.reduce(count)
    check_total_weight(weight)
    features = []
    for learner, column, counted in zip(learners, columns, tallies, strict=True):
        if isinstance(counted, LevelCounts):
            features.append(learner.factor(*counted.as_column(column), int(sizes.sum()))[0])
            continue
        values = partitions.map(partial(_values_and_weights, positions[learner.place]))
        distinct = distinct_values(values) if learner.place in terms.smooth else None
        span = [float(counted.lowest), float(counted.highest)]
        features.append(learner.number(column.label, span, distinct))
    check_features(features, terms)
    return features, offsets(sizes)


def _values_and_weights(position: int, rows: Partition) -> tuple[Array, Array | None]:
    return Table(rows.X, "X").column(position).numbers(), _weights(rows)
