"""What the features' columns hold, counted in each partition and added up."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skcount._arrays import Array, offsets
from skcount._cluster.frames import as_frame, as_partitions
from skcount._cluster.tasks import OnCluster
from skcount._inputs.design import finite_numbers
from skcount._inputs.levels import declared_order, factorize
from skcount._inputs.splines import Distinct, tally
from skcount._inputs.table import Column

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

    def outline(own: tuple[Array, Array]) -> tuple[int, float, bool]:
        return len(own[0]), own[1].sum(), bool((own[0] == own[0].round()).all())

    frame = as_frame(values.map(as_rows), as_rows((np.ones(1), None))).persist()
    runs = as_partitions(frame.sort_values("value"))
    tallies = runs.map(
        lambda own: tally(own["value"].to_numpy(), own["weight"].to_numpy())
    ).stored()
    sizes, weights, are_whole = map(np.array, zip(*tallies.each(outline), strict=True))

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
