"""One view of arrays, sparse matrices and data frames, and errors that point into them.

A `Table` wraps any two-dimensional input and hands out each `Column` with a label for messages. The
data frames of other libraries, such as polars and Arrow, are first converted to pandas.

A model's input may give a column by name or by number (`find_column`), and an error names the first
bad row (`Column.refuse`). In tables of records, such as spells and claims, columns go by their
exact name (`named_column`), and an error lists the rows to repair (`refuse_rows`).
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from skcount._utils.arrays import Array
from skcount._utils.messages import join, phrase
from skcount.exceptions import InputError

#: The results of `pandas.api.types.infer_dtype` that count as numbers.
_NUMERIC_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
#: Names the first level of an index that locates a Dask frame's rows by partition, row and any id.
PARTITION = "skcount: partition"

#: How many bad rows an error lists.
MAX_LISTED = 10


@dataclass(frozen=True)
class Column:
    """One column's values (a Series or a 1-D array), and how to refer to it in a message."""

    values: Any
    label: str
    index: Any = None

    def refuse(self, bad: Array, problem: str, remedy: str) -> None:
        """Raise if any row is ``bad``, naming the column, the first such row and the remedy."""
        if not bad.any():
            return
        row, n_more = int(np.argmax(bad)), int(bad.sum()) - 1
        value = self.values.iloc[row] if isinstance(self.values, pd.Series) else self.values[row]
        if isinstance(value, str):
            value = repr(str(value))
        elif pd.isna(value) is True:
            value = "NaN"
        more = f" and {n_more:,} more" if n_more else ""
        where = f": {value} in " + self.row_name(row) + f"{more}."
        raise InputError(self.label, problem + where, remedy)

    def row_name(self, row: int) -> str:
        """How a message refers to the row at this position."""
        if isinstance(self.index, pd.MultiIndex) and self.index.names[0] == PARTITION:
            partition, row_in_partition, *subject = self.index[row]
            id_text = "".join(f" (id {i})" for i in subject)
            return f"row {row_in_partition} of partition {partition}{id_text}"
        if self.index is None:
            return f"row {row}"
        index = self.index[row]
        text = f"row {row}" if str(index) == str(row) else f"row {row} (index {index})"
        return phrase("row", text, index=index)

    @property
    def is_numeric(self) -> bool:
        """Whether the column holds numbers, as opposed to text, categories or dates."""
        dtype = self.values.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            return False
        if dtype.kind != "O":
            return dtype.kind in "biufc"
        return pd.api.types.infer_dtype(self.values, skipna=True) in _NUMERIC_KINDS

    def numbers(self) -> Array:
        """The values as a NumPy array of numbers, NaN where missing; a view where possible."""
        dtype = self.values.dtype
        if dtype.kind == "c":
            raise ValueError(f"Complex data not supported: {self.label} is complex.")
        if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
            return np.asarray(self.values)
        series = pd.Series(self.values, copy=False)
        if isinstance(dtype, pd.CategoricalDtype):
            return Column(np.asarray(series), self.label, self.index).numbers()
        if not self.is_numeric:
            present = series.notna().to_numpy()
            remedy = phrase(
                "convert_column",
                "Convert the column to numbers, for example with pandas.to_numeric.",
            )
            unreadable = pd.to_numeric(series.astype(str), errors="coerce").isna().to_numpy()
            self.refuse(present & unreadable, "must hold numbers", remedy)
            self.refuse(present, "holds numbers stored as text", remedy)
        elif dtype.kind in "iu" and not series.hasnans:
            return np.asarray(series.to_numpy(dtype=dtype.numpy_dtype))
        return np.asarray(series.to_numpy(dtype=float, na_value=np.nan))


class Table:
    """A two-dimensional input, read column by column and never copied whole or changed.

    With ``vector=True``, a one-dimensional input is a table of one column.
    """

    def __init__(self, data: Any, name: str, vector: bool = False) -> None:
        self.name = name
        # Only pandas has an index. The one that other containers gain here means nothing.
        has_index, data = isinstance(data, pd.Series | pd.DataFrame), as_pandas(data)
        if isinstance(data, pd.Index | pd.api.extensions.ExtensionArray):
            data = pd.Series(data)
        if not (isinstance(data, pd.Series | pd.DataFrame) or sparse.issparse(data)):
            data = _as_array(data)
        self.ndim: int = data.ndim
        if data.ndim == 1 and vector:
            data = data.to_frame() if isinstance(data, pd.Series) else data.reshape(-1, 1)
        if data.ndim != 2:
            raise ValueError(
                f"{name} must be a table with a row per observation, but it has the shape "
                f"{data.shape}. Reshape your data: array.reshape(-1, 1) makes a single column."
            )
        self.index = data.index if has_index else None
        self.names: list[str] | None = None
        self.data = data.tocsr() if sparse.issparse(data) else data
        self.n_rows: int = data.shape[0]
        self.n_columns: int = data.shape[1]
        if isinstance(data, pd.DataFrame) and (labels := list(data.columns)) != list(
            range(self.n_columns)
        ):
            self.names = [str(label) for label in labels]
            if len(set(self.names)) < self.n_columns:
                duplicate = next(label for label in self.names if self.names.count(label) > 1)
                raise ValueError(f"{name} has two columns named {duplicate!r}. Rename or drop one.")

    def column(self, position: int) -> Column:
        if isinstance(self.data, pd.DataFrame):
            values = with_plain_type(self.data.iloc[:, position])
        elif sparse.issparse(self.data):
            values = self.data[:, [position]].toarray().ravel()
        else:
            values = self.data[:, position]
        if self.names:
            label = column_label(self.names[position], self.name)
        else:
            label = column_label(position, self.name) if self.ndim == 2 else self.name
        return Column(values, label, self.index)

    def columns(self, positions: Sequence[int] | None = None) -> list[Column]:
        return [self.column(i) for i in (range(self.n_columns) if positions is None else positions)]

    def read_aligned(self, data: Any, name: str) -> Table:
        """Read another input that must have this table's rows, in this order."""
        other = Table(data, name, vector=True)
        if other.n_rows != self.n_rows:
            raise ValueError(
                f"{name} has {other.n_rows:,} rows but {self.name} has {self.n_rows:,}: "
                f"inconsistent numbers of samples. Pass one row of {name} for each row of "
                f"{self.name}."
            )
        index, other_index = self.index, other.index
        if index is not None and other_index is not None and not index.equals(other_index):
            index, other_index = index.to_flat_index(), other_index.to_flat_index()
            if index.isin(other_index).all() and other_index.isin(index).all():
                row = int(np.argmax(index.to_numpy() != other_index.to_numpy()))
                raise ValueError(
                    f"The index of {name} is a reordering of the index of {self.name} (row {row} "
                    f"is {other_index[row]} against {index[row]}). Align them with "
                    f"{name}.loc[{self.name}.index], or pass {name}.to_numpy() to pair the rows "
                    "by position."
                )
        return other


def column_label(key: str | int, table: str) -> str:
    """How a message refers to the column with this name or number."""
    return phrase("column", f"Column {key!r} of {table}", key=key, table=table)


def find_column(key: Any, names: Sequence[str] | None, n_columns: int) -> int | None:
    """The position of a column given by number, by name, or by a unique ``__name`` ending."""
    if isinstance(key, int | np.integer):
        return int(key) % n_columns if -n_columns <= key < n_columns else None
    if names is None:
        return None
    if key in names:
        return names.index(key)
    endings = [i for i, name in enumerate(names) if name.endswith(f"__{key}")]
    if len(endings) > 1:
        candidates = [names[i] for i in endings]
        raise ValueError(f"{key!r} could be any of the columns {candidates}. Give the full name.")
    return endings[0] if endings else None


def require_column(key: Any, names: Sequence[str] | None, n_columns: int, option: str) -> int:
    """`find_column`, with an error that names the ``option`` asking for the column."""
    position = find_column(key, names, n_columns)
    if position is not None:
        return position
    if names is None and isinstance(key, str):
        raise ValueError(
            f"{option} names the column {key!r}, but X has no column names. Pass a data frame "
            '(in a Pipeline, call set_output(transform="pandas")), or give the column\'s number.'
        )
    raise _no_such_column(option, key, "X", names, n_columns)


def _no_such_column(
    option: str, key: Any, table: str, names: Sequence[str] | None, n_columns: int
) -> InputError:
    available = f"{n_columns} columns" if names is None else f"the columns {list(names)[:30]}"
    return InputError(
        option,
        f"asks for the column {key!r}, but {table} has {available}.",
        "Name one of them, or rename the column.",
    )


def read_records(data: Any, name: str) -> Table:
    """A pandas, polars or Arrow table."""
    data = collected(data)
    if not (hasattr(data, "shape") and hasattr(data, "columns")):
        raise TypeError(
            f"{name} must be a pandas or polars data frame, not a {type(data).__name__}. "
            "Convert it with pandas.DataFrame."
        )
    return Table(data, name)


def named_column(table: Table, name: str, option: str) -> Column:
    """The column of exactly this ``name``, where `require_column` would also take an ending."""
    names = table.names or []
    if name not in names:
        raise _no_such_column(option, name, table.name, names, table.n_columns)
    return table.column(names.index(name))


def refuse_rows(
    columns: Sequence[Column], bad: Array, subject: str, problem: str, remedy: str
) -> None:
    """Raise if any row is ``bad``, listing the first few with their values in ``columns``."""
    rows = np.flatnonzero(bad)
    if not len(rows):
        return
    lines = [problem + f", in {len(rows):,} row{'s' if len(rows) > 1 else ''}:"]
    for row in rows[:MAX_LISTED].tolist():
        values = ", ".join(_show(column.values.iloc[row]) for column in columns)
        lines.append("  " + columns[0].row_name(row) + f": {values}")
    if len(rows) > MAX_LISTED:
        lines.append(f"  and {len(rows) - MAX_LISTED:,} more")
    raise InputError(subject, join("\n", lines), remedy)


def refuse_missing(column: Column, remedy: str) -> None:
    missing = column.values.isna().to_numpy()
    refuse_rows([column], missing, column.label, "has a missing value", remedy)


def _show(value: Any) -> str:
    return repr(str(value)) if isinstance(value, str) else str(value).removesuffix(" 00:00:00")


def with_new_columns(X: Any, columns: dict[str, Array]) -> pd.DataFrame:
    """``X`` as a data frame, followed by ``columns``, of which it must have none yet."""
    table = Table(X, "X")
    if taken := columns.keys() & set(table.names or ()):
        raise ValueError(f"X has the columns {sorted(taken)} already. Rename or drop them.")
    is_sparse = sparse.issparse(table.data)
    frame = pd.DataFrame(table.data.toarray() if is_sparse else table.data)
    return frame.assign(**columns)


def is_dask(data: Any) -> bool:
    frames = sys.modules.get("dask.dataframe")
    # On a new worker, another thread may be halfway through importing that module.
    return any(isinstance(data, getattr(frames, name, ())) for name in ("DataFrame", "Series"))


def collected(data: Any) -> Any:
    """A lazy frame's result, in its own library; anything else as it is."""
    if is_dask(data):
        return data.compute()
    view = _narwhals_view(data)
    return view.collect().to_native() if isinstance(view, nw.LazyFrame) else data


def as_pandas(data: Any) -> Any:
    """Another library's frame or series as a pandas one; anything else as it is."""
    data = collected(data)
    if type(data).__module__.partition(".")[0] == "pyarrow":
        return _from_arrow(data)
    view = _narwhals_view(data)
    if isinstance(view, nw.DataFrame):
        return pd.DataFrame({c.name: _as_series(c) for c in view.iter_columns()}, copy=False)
    return data if view is None else _as_series(view)


def with_plain_type(values: pd.Series) -> pd.Series:
    """A sparse column as a dense one, and Arrow's categories and timestamps as those of pandas."""
    dtype = values.dtype
    if isinstance(dtype, pd.SparseDtype):
        return values.sparse.to_dense()
    if isinstance(dtype, pd.ArrowDtype) and dtype.name.startswith(("dictionary", "timestamp")):
        plain = values.array.__arrow_array__().to_pandas()
        return plain.set_axis(values.index).rename(values.name)
    return values


def _narwhals_view(data: Any) -> Any:
    """A narwhals view of another library's frame or series; None for anything else."""
    if isinstance(data, np.ndarray | pd.DataFrame | pd.Series | list | tuple | int | float | None):
        return None
    view = nw.from_native(data, pass_through=True, allow_series=True)
    return view if isinstance(view, nw.DataFrame | nw.LazyFrame | nw.Series) else None


def _from_arrow(data: Any) -> Any:
    """By Arrow's own conversion, which knows ordered dictionaries and plain arrays too."""
    converted = data.to_pandas()
    if any(_may_be_rounded(column) for _, column in pd.DataFrame(converted).items()):
        return data.to_pandas(integer_object_nulls=True)
    return converted


def _may_be_rounded(values: Any) -> bool:
    """Whether these are floats too large to hold every integer, as which they may have come."""
    return bool(values.dtype == float and (np.abs(values) >= 2.0**53).any())


def _as_series(column: Any) -> pd.Series:
    """A narwhals series as a pandas one.

    The values go through NumPy, so that pyarrow is not needed. Categories and time zones, which
    NumPy cannot carry, are then restored.
    """
    dtype, values = column.dtype, column.to_numpy()
    if isinstance(dtype, nw.Enum):
        values = pd.Categorical(values, categories=list(dtype.categories), ordered=True)
    elif isinstance(dtype, nw.Categorical):
        values = pd.Categorical(values)
    elif dtype.is_integer() and _may_be_rounded(values):  # missing values have made them floats
        values = np.array(column.to_list(), dtype=object)
    series = pd.Series(values, name=column.name or None, copy=False)
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        return series.dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    return series


def _as_array(data: Any) -> Any:
    """As a NumPy array, with NaN for masked values and with a list's values unchanged."""
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data.astype(float), np.nan)
    array = np.asarray(data)
    # NumPy would turn numbers beside text into text, and round large integers beside floats.
    if isinstance(data, list | tuple) and (array.dtype.kind in "US" or _may_be_rounded(array)):
        return np.array(data, dtype=object)
    return array
