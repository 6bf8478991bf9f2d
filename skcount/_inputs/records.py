"""Tables of records, whose columns go by name and whose errors list the rows to repair."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from skcount._arrays import Array
from skcount._inputs.frames import collected
from skcount._inputs.table import Column, Table

MAX_LISTED = 10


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
    """The column ``name``, with an error that says which table lacks it."""
    names = table.names or []
    if name not in names:
        raise ValueError(
            f"{option} asks for the column {name!r}, but {table.name} has the columns "
            f"{names[:30]}. Give the name of one of them, or rename the column."
        )
    return table.column(names.index(name))


def refuse_rows(columns: Sequence[Column], bad: Array, problem: str, remedy: str) -> None:
    """Raise if any row is ``bad``, listing the first few with their values in ``columns``."""
    rows = np.flatnonzero(bad)
    if not len(rows):
        return
    lines = [f"{problem}, in {len(rows):,} row{'s' if len(rows) > 1 else ''}:"]
    for row in rows[:MAX_LISTED].tolist():
        values = ", ".join(_show(column.values.iloc[row]) for column in columns)
        lines.append(f"  {columns[0].row_name(row)}: {values}")
    if len(rows) > MAX_LISTED:
        lines.append(f"  and {len(rows) - MAX_LISTED:,} more")
    raise ValueError("\n".join([*lines, remedy]))


def refuse_missing(column: Column, remedy: str) -> None:
    missing = column.values.isna().to_numpy()
    refuse_rows([column], missing, f"{column.label} has a missing value", remedy)


def _show(value: Any) -> str:
    return repr(str(value)) if isinstance(value, str) else str(value).removesuffix(" 00:00:00")
