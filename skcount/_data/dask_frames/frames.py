"""A call's Dask frames, taken partition by partition.

`Frames` pairs the partitions of ``X``, ``y`` and ``sample_weight``, each set as one `Partition`.
`as_frame` and `as_partitions` convert between Dask frames and `OnCluster` items. `Categories`
carries a user's categorical columns through a shuffle, which cannot always join them itself.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skcount._data.dask_frames.tasks import OnCluster, task
from skcount._data.validation.table import PARTITION, Table, column_label, find_column, is_dask
from skcount._utils.messages import warn
from skcount.exceptions import CollectedFrameWarning, InputError

#: How many rows come to the client, to show the columns and their types.
_FIRST_ROWS = 10_000


@dataclass(frozen=True)
class Partition:
    """The pandas frames of one partition, with the row inputs that are the same for all rows."""

    number: int
    inputs: Mapping[str, Any]
    X: Any
    y: Any = None
    sample_weight: Any = None

    def _map_frames(self, change: Any) -> Partition:
        frames = {name: getattr(self, name) for name in ("X", "y", "sample_weight")}
        return replace(self, **{k: change(v) for k, v in frames.items() if hasattr(v, "iloc")})

    def head(self) -> Partition:
        return self._map_frames(lambda rows: rows.iloc[:_FIRST_ROWS].copy())

    def with_row_names(self, id_col: Any) -> Partition:
        """The same rows, with an index from which an error names a row's partition, row and id."""
        index = row_names(
            np.full(len(self.X), self.number), np.arange(len(self.X)), self.ids(id_col)
        )
        return self._map_frames(lambda rows: rows.set_axis(index))

    def ids(self, id_col: Any) -> pd.Series | None:
        table = Table(self.X, "X")
        position = None if id_col is None else find_column(id_col, table.names, table.n_columns)
        return None if position is None else table.column(position).values


def row_names(partition: Any, row: Any, ids: Any) -> pd.MultiIndex:
    """The index that `Column.row_name` reads: each row's partition, row there, and any id."""
    codes = [partition, row]
    levels = [pd.RangeIndex(level_codes.max(initial=0) + 1) for level_codes in codes]
    if ids is not None:
        code, labels = pd.factorize(ids)
        codes, levels = [*codes, code], [*levels, labels]
    names = [PARTITION, "row", "id"][: len(codes)]
    return pd.MultiIndex(levels, codes, names=names, verify_integrity=False)


@dataclass(frozen=True)
class Frames:
    """The Dask frames of one call, with their partitions paired."""

    partitions: OnCluster[Partition]
    #: The first few rows. They show the columns and their types.
    first: Partition
    divisions: tuple[Any, ...]

    @classmethod
    def of(cls, inputs: Mapping[str, Any], **given: Any) -> Frames | None:
        """From ``X``, ``y`` and ``sample_weight``; None unless all can stay where they are."""
        if not is_dask(given["X"]) or ("y" in given and given["y"] is None):
            return None
        by_row = [k for k, v in inputs.items() if not _is_for_all_rows(v)]
        by_row += [k for k, v in given.items() if not (is_dask(v) or _is_for_all_rows(v))]
        if by_row:
            warn(
                f"X is a Dask frame, but is collected into this process because of {by_row}. To "
                "leave the rows where they are, pass y and sample_weight as Dask frames, and the "
                "row inputs as columns of X.",
                CollectedFrameWarning,
            )
            return None
        partitions: OnCluster[Partition] = OnCluster(_pair_partitions(given, inputs))
        for head in partitions.map(Partition.head).results():
            if (first := head.compute()) is not None:
                return cls(partitions, first, given["X"].divisions)
        raise ValueError("X has 0 sample(s) in all its partitions, while 1 is required.")


def _is_for_all_rows(values: Any) -> bool:
    return values is None or np.isscalar(values)


def _pair_partitions(given: Mapping[str, Any], inputs: Mapping[str, Any]) -> list[Any]:
    """A task for each `Partition`."""
    import dask
    import dask.dataframe as dd

    frames = {name: value for name, value in given.items() if is_dask(value)}
    scalars = {name: value for name, value in given.items() if name not in frames}
    for name, frame in frames.items():
        if frame.npartitions != given["X"].npartitions:
            raise ValueError(
                f"{name} has {frame.npartitions} partitions, and X has {given['X'].npartitions}. "
                "Take both from one Dask frame, so that their rows stay paired."
            )
    names = list(frames)

    def paired(number: int, parts: tuple[Any, ...]) -> Partition | None:
        by_name = dict(zip(names, parts, strict=True))
        table = Table(parts[0], f"partition {number} of X")
        for name in names[1:]:
            table.read_aligned(by_name[name], name)
        return Partition(number, inputs, **by_name, **scalars) if table.n_rows else None

    # One expression reads the files once. Tuning it would merge partitions, and renumber them.
    with dask.config.set({"optimization.tune.active": False}):
        meta = dd.utils.make_meta(given["X"])
        together = dd.map_partitions(_as_tuple, *frames.values(), meta=meta, enforce_metadata=False)
        try:
            parts = together.to_delayed()
        except ValueError:  # Dask's optimiser fails on two selections from a categorized frame
            parts = together.to_delayed(optimize_graph=False)
    return [task(paired, number, part) for number, part in enumerate(parts)]


def _as_tuple(*parts: Any) -> tuple[Any, ...]:
    return parts


def as_frame(partitions: OnCluster[Any], like: Any, divisions: Any = None) -> Any:
    """A Dask frame of the items, which have the columns of the pandas frame ``like``."""
    import dask.dataframe as dd

    empty = like.iloc[:0]

    def or_empty(rows: Any) -> Any:
        return empty if rows is None else rows

    tasks = [task(or_empty, result) for result in partitions.results()]
    known_divisions = divisions if divisions and divisions[0] is not None else None
    meta = dd.utils.clear_known_categories(empty)  # other partitions may have others
    return dd.from_delayed(tasks, meta=meta, divisions=known_divisions, verify_meta=False)


def as_partitions(frame: Any) -> OnCluster[pd.DataFrame]:
    """The partitions of a Dask frame that have any rows."""
    partitions: OnCluster[pd.DataFrame] = OnCluster(frame.to_delayed())
    return partitions.where(len)


@dataclass(frozen=True)
class Categories:
    """A frame's categorical columns, which are made plain for a shuffle and restored after it."""

    #: By column, the type in the first partition.
    types: Mapping[Any, pd.CategoricalDtype]
    #: The columns whose categories are the same in all partitions.
    shared: frozenset[Any]

    @classmethod
    def of(cls, frame: Any, first: pd.DataFrame) -> Categories:
        """From a Dask ``frame``, and some of its rows in pandas."""
        types = {k: v for k, v in first.dtypes.items() if isinstance(v, pd.CategoricalDtype)}
        declared = frame.dtypes
        return cls(types, frozenset(name for name in types if declared[name] == types[name]))

    def plain(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Replace each categorical by its codes if its categories are shared, else its values."""
        rows = rows.copy(deep=False)
        for name, dtype in self.types.items():
            if name not in self.shared:
                nullable = pd.array(dtype.categories[:1].tolist()).dtype
                rows[name] = rows[name].astype(object).astype(nullable)
            elif rows[name].dtype == dtype:
                rows[name] = rows[name].cat.set_categories(dtype.categories).cat.codes
            else:
                raise InputError(
                    column_label(name, "X"),
                    "has other categories in one partition than its Dask frame declares.",
                    "Call categorize on the frame.",
                )
        return rows

    def restored(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The inverse of `plain`. Values outside the first partition's categories come last."""
        rows = rows.copy(deep=False)
        for name, dtype in self.types.items():
            if name in self.shared:
                rows[name] = pd.Categorical.from_codes(rows[name], dtype=dtype)
                continue
            codes, values = pd.factorize(rows[name])
            known, values = dtype.categories, values.astype(dtype.categories.dtype)
            column = pd.Categorical.from_codes(codes, values, ordered=dtype.ordered)
            rows[name] = column.set_categories(known.append(values.difference(known)))
        return rows
