"""A call's Dask frames, taken partition by partition.

`Frames` pairs the partitions of ``X``, ``y`` and ``sample_weight``, each set as one `Partition`.
`Frames.map_rows` gives a result for each row, in a frame that lines up with ``X``. For a shuffle,
`as_frame` and `as_partitions` convert between Dask frames and `OnCluster` items, and
`without_categories` and `with_categories` carry the categorical columns, whose categories may
differ between partitions.

A column's type may differ between partitions, whatever the frame declares: one in which it is all
missing may hold floats, and the next one text. So no type is taken from the first partition alone.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skcount._data.dask_frames.tasks import OnCluster, constant, on_worker, task
from skcount._data.validation.table import PARTITION, Table, find_column, is_dask
from skcount._utils.messages import warn
from skcount.exceptions import CollectedFrameWarning

#: How many rows come to the client, to show the columns.
_FIRST_ROWS = 10_000
#: No fit can hold more levels, and an id left among the features would flood the client.
MAX_LEVELS = 50_000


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
    #: The first few rows. They show the columns.
    first: Partition
    X: Any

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
                return cls(partitions, first, given["X"])
        raise ValueError("X has 0 sample(s) in all its partitions, while 1 is required.")

    @property
    def empty(self) -> pd.DataFrame:
        """``X`` without rows, in the types that it declares."""
        import dask.dataframe as dd

        return dd.utils.make_meta(self.X)

    def map_rows(self, work: Callable[..., Any], like: Any, *shared: Any) -> Any:
        """``work(partition, *shared)`` as a lazy frame, where ``shared`` may be tasks.

        ``like`` turns rows of ``X`` that are empty into an empty result. Dask pairs this frame's
        rows with those of ``X`` by position. It would pair a frame that is built from tasks by the
        index, which often starts again in each partition.
        """
        job = constant((work, like, self.first.inputs, list(self.X.columns)))
        return self.X.map_partitions(
            _map_partition, job, *shared, meta=like(self.empty), enforce_metadata=False
        )


def _map_partition(X: pd.DataFrame, job: Any, *shared: Any, partition_info: Any = None) -> Any:
    work, like, inputs, columns = job
    X = _in_order(X, columns)
    with on_worker():
        return work(Partition(partition_info["number"], inputs, X), *shared) if len(X) else like(X)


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
    names, columns = list(frames), list(getattr(given["X"], "columns", ()))

    def paired(number: int, parts: tuple[Any, ...]) -> Partition | None:
        by_name = dict(zip(names, parts, strict=True))
        table = Table(parts[0], f"partition {number} of X")
        by_name["X"] = _in_order(parts[0], columns)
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


def _in_order(rows: pd.DataFrame, columns: list[Any]) -> pd.DataFrame:
    """The columns in the order that their Dask frame declares, which a partition need not have."""
    return rows[columns] if [*rows] != columns and {*rows} == {*columns} else rows


def _as_tuple(*parts: Any) -> tuple[Any, ...]:
    return parts


def as_frame(partitions: OnCluster[Any], like: pd.DataFrame) -> Any:
    """A Dask frame of the items, which have the columns of ``like`` and keep their own types."""
    import dask
    import dask.dataframe as dd

    empty = like.iloc[:0]

    def or_empty(rows: Any) -> Any:
        return empty if rows is None else rows

    tasks = [task(or_empty, result) for result in partitions.results()]
    # By default Dask makes text of all Python objects, such as dates and decimals.
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(tasks, meta=empty, verify_meta=False)


def as_partitions(frame: Any) -> OnCluster[pd.DataFrame]:
    """The partitions of a Dask frame that have any rows."""
    partitions: OnCluster[pd.DataFrame] = OnCluster(frame.to_delayed())
    return partitions.where(len)


def _categorical_types(rows: pd.DataFrame) -> dict[Any, pd.CategoricalDtype]:
    return {k: v for k, v in rows.dtypes.items() if isinstance(v, pd.CategoricalDtype)}


def categories_of(frames: Frames) -> Any:
    """A task for the type of each column of ``X`` that is categorical in any partition."""

    def joined(types: dict[Any, Any], more: dict[Any, Any]) -> dict[Any, Any]:
        for name, dtype in more.items():
            if len(types.setdefault(name, dtype).categories) <= MAX_LEVELS:
                types[name] = _extended(types[name], dtype.categories, dtype.ordered)
        return types

    return frames.partitions.reduction(lambda rows: _categorical_types(rows.X), joined)


def _extended(dtype: pd.CategoricalDtype, values: pd.Index, ordered: bool) -> pd.CategoricalDtype:
    """``dtype`` with any further ``values`` as its last categories."""
    known = dtype.categories
    if not len(new := values[~values.isin(known)]):
        return dtype
    if not len(known):  # as in a partition where the column is all missing
        return pd.CategoricalDtype(new, ordered)
    return pd.CategoricalDtype(known.append(new), dtype.ordered)


def without_categories(rows: pd.DataFrame) -> pd.DataFrame:
    """The categorical columns as Python objects, which hold any value exactly."""
    return rows.astype(dict.fromkeys(_categorical_types(rows), object))


def with_categories(rows: pd.DataFrame, types: Mapping[Any, pd.CategoricalDtype]) -> pd.DataFrame:
    """The inverse of `without_categories`, with the ``types`` from `categories_of`."""
    rows = rows.copy(deep=False)
    for name, dtype in types.items():
        codes, values = pd.factorize(rows[name])
        values = values.infer_objects()
        with suppress(TypeError, ValueError):
            if ((converted := values.astype(dtype.categories.dtype)) == values).all():
                values = converted
        dtype = _extended(dtype, values, dtype.ordered)
        places = np.append(dtype.categories.get_indexer(values), -1)
        rows[name] = pd.Categorical.from_codes(places[codes], dtype=dtype)
    return rows
