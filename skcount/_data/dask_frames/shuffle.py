"""Bring each subject's rows into one partition.

For a fit or a score they travel as checked and coded numbers, and for a priced book as they are.
"""

from __future__ import annotations

import pickle
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skcount._data.dask_frames.frames import as_frame, as_partitions, row_names
from skcount._data.dask_frames.tasks import OnCluster, task
from skcount._data.design.matrix import Design
from skcount._data.design.schema import Schema
from skcount._data.history.keys import Keys, period_labels, read_ids
from skcount._data.history.lags import Lags
from skcount._data.reader import Data
from skcount._data.validation.table import Column
from skcount._utils.arrays import Array
from skcount.exceptions import InputError

#: The columns with a row's subject, and with its partition and row in the user's frame.
ID, ORIGIN = "skcount: id", ("skcount: from partition", "skcount: from row")


def by_subject(data: OnCluster[Data], first: Data, schema: Schema) -> OnCluster[Data]:
    """Shuffle the data so that no subject is in two partitions.

    ``first`` has a few of the rows, and shows the arrays' shapes.
    """
    if first.keys is None:
        return data
    packing = Packing.of(schema, first)
    frame = as_frame(data.map(packing.pack), packing.pack(first))
    frame = frame.shuffle(ID) if ID in frame.columns else frame.repartition(npartitions=1)
    return as_partitions(frame).map(packing.unpack)


def shuffle_as_pickles(partitions: OnCluster[pd.DataFrame], n_partitions: int) -> list[Any]:
    """A task for each partition of the rows by id, which is None if it is empty.

    Equal ids of two frames end in partitions of the same number, and without ids all rows go to the
    first. The rows travel as pickled pieces: a cluster would convert them to Arrow, which refuses
    some types of column and changes others.
    """

    def as_pieces(rows: pd.DataFrame) -> pd.DataFrame:
        ids = rows[ID] if ID in rows else pd.Series(np.zeros(len(rows)))
        hashes = pd.util.hash_pandas_object(ids, index=False).to_numpy()
        groups = rows.groupby((hashes % np.uint64(n_partitions)).astype(np.int64))
        pieces = [(number, pickle.dumps(piece)) for number, piece in groups]
        return pd.DataFrame(pieces, columns=["destination", "piece"])

    def joined(pieces: pd.DataFrame) -> pd.DataFrame | None:
        return _concatenated([*map(pickle.loads, pieces["piece"])]) if len(pieces) else None

    frame = as_frame(partitions.map(as_pieces), pd.DataFrame({"destination": [0], "piece": [b""]}))
    frame = frame.set_index("destination", divisions=list(range(n_partitions + 1)))
    return [task(joined, pieces) for pieces in frame.to_delayed()]


def _concatenated(pieces: list[pd.DataFrame]) -> pd.DataFrame:
    """`pandas.concat`, but flags beside numbers become numbers, and not Python objects."""
    rows = pd.concat(pieces)
    for name, dtype in rows.dtypes.items():
        if dtype.kind == "O" and all(piece[name].dtype.kind in "biuf" for piece in pieces):
            rows[name] = rows[name].to_numpy(float, na_value=np.nan)
    return rows


def in_order(rows: pd.DataFrame) -> pd.DataFrame:
    """Restore the user's row order, since a shuffle's order may differ from run to run."""
    return rows.take(np.lexsort([rows[name].to_numpy() for name in reversed(ORIGIN)]))


def plain_ids(column: Column, is_text: bool) -> Any:
    """The ids as whole numbers or text, whose hashes do not depend on the column's type."""
    code, labels = read_ids(column)
    if is_text and labels.inferred_type == "string":
        return pd.array(labels, dtype="string[pyarrow]").take(code)
    if is_text or labels.dtype != np.int64:
        is_whole = [isinstance(v, int | float) and v == int(v) and abs(v) < 2**63 for v in labels]
        is_valid = [isinstance(label, str) for label in labels] if is_text else is_whole
        column.refuse(
            ~np.array(is_valid)[code],
            "has an id that cannot be shuffled",
            "In Dask frames, the ids must all be whole numbers or all be text: use astype(str).",
        )
    return labels.to_numpy(dtype=np.int64)[code]


@dataclass(frozen=True)
class Packing:
    """How a `Data` is laid out as the columns of a frame."""

    schema: Schema
    #: By name: each array's shape before its last axis, and its type.
    arrays: Mapping[str, tuple[tuple[int, ...], Any]]
    has_text_ids: bool
    id_label: str | None
    time_label: str | None
    time_unit: str | None
    may_split: bool
    #: As in `Lags`.
    is_lag_exposure_assumed: bool

    @classmethod
    def of(cls, schema: Schema, data: Data) -> Packing:
        arrays = {name: (array.shape[:-1], array.dtype) for name, array in _arrays(data).items()}
        for i, feature in enumerate(schema.features):
            if feature.levels is None:  # other partitions may hold it in a wider type
                arrays[f"feature {i}"] = ((), np.dtype(float))
        keys = data.keys
        assert keys is not None
        is_text = keys.labels is not None and keys.labels.inferred_type == "string"
        labels = (column and column.label for column in (keys.id_column, keys.time_column))
        flags = keys.may_split, data.lags is not None and data.lags.is_exposure_assumed
        return cls(schema, arrays, is_text, *labels, keys.time_unit, *flags)  # type: ignore[arg-type,call-arg]

    def pack(self, data: Data) -> pd.DataFrame:
        keys, index = data.keys, data.design.table.index
        assert keys is not None and index is not None
        if keys.time_unit != self.time_unit:
            raise InputError(
                str(self.time_label),
                f"counts time in {self.time_unit!r} units in one partition, and in "
                f"{keys.time_unit!r} units in another.",
                "Give the column one type.",
            )
        columns = {name: index.codes[i].astype(np.int32) for i, name in enumerate(ORIGIN)}
        if keys.id_column is not None:
            columns[ID] = plain_ids(keys.id_column, self.has_text_ids)
        for name, values in _arrays(data).items():
            lines = values.astype(self.arrays[name][1], casting="same_kind").reshape(
                -1, data.n_rows
            )
            columns |= {f"{name}, {k}": line for k, line in enumerate(lines)}
        return pd.DataFrame(columns)

    def unpack(self, rows: pd.DataFrame) -> Data:
        rows, arrays = in_order(rows), {}
        for name, (shape, _) in self.arrays.items():
            lines = [rows[f"{name}, {k}"] for k in range(int(np.prod(shape)))]
            arrays[name] = np.array(lines).reshape(*shape, len(rows))
        index = row_names(*(rows[name].to_numpy() for name in ORIGIN), rows.get(ID))  # type: ignore[call-arg]
        values = [arrays[f"feature {i}"] for i in range(len(self.schema.features))]
        lags = None
        if "lag counts" in arrays:
            lags = Lags(arrays["lag counts"], arrays["lag exposure"], self.is_lag_exposure_assumed)
        return Data(
            self.schema.with_parts(Design.of_values(values, index), values),
            arrays.get("y"),
            arrays["exposure"],
            lags,
            self._keys(rows.get(ID), arrays.get("time"), index),
            arrays.get("weights"),
        )

    def _keys(self, ids: pd.Series | None, time: Array | None, index: pd.MultiIndex) -> Keys:
        id_column = time_column = None
        code, labels = np.zeros(len(index), dtype=np.intp), None
        if ids is not None:
            id_column = Column(ids.copy(), str(self.id_label), index)
            code, labels = read_ids(id_column)
        if time is not None:
            time_column = Column(
                period_labels(time, str(self.time_unit)), str(self.time_label), index
            )
        return Keys(code, labels, time, self.time_unit, id_column, time_column, self.may_split)


def _arrays(data: Data) -> dict[str, Array]:
    """The arrays of ``data`` that travel through a shuffle, by name."""
    given = {
        "y": data.y,
        "exposure": data.exposure,
        "weights": data.weights,
        "time": None if data.keys is None else data.keys.time,
        "lag counts": None if data.lags is None else data.lags.counts,
        "lag exposure": None if data.lags is None else data.lags.exposure,
    }
    features = {f"feature {i}": array for i, array in enumerate(data.design.values or ())}
    return features | {name: array for name, array in given.items() if array is not None}
