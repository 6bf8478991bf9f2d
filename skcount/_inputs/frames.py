"""The data frames of other libraries, such as polars and Arrow, as those of pandas."""

from __future__ import annotations

import sys
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd


def is_dask(data: Any) -> bool:
    frames = sys.modules.get("dask.dataframe")
    return frames is not None and isinstance(data, frames.DataFrame | frames.Series)


def _wrapped(data: Any) -> Any:
    """A narwhals view of another library's frame or series; None for anything else."""
    if isinstance(data, np.ndarray | pd.DataFrame | pd.Series | list | tuple | int | float | None):
        return None
    view = nw.from_native(data, pass_through=True, allow_series=True)
    return view if isinstance(view, nw.DataFrame | nw.LazyFrame | nw.Series) else None


def collected(data: Any) -> Any:
    """A lazy frame's result, in its own library; anything else as it is."""
    if is_dask(data):
        return data.compute()
    view = _wrapped(data)
    return view.collect().to_native() if isinstance(view, nw.LazyFrame) else data


def as_pandas(data: Any) -> Any:
    """Another library's frame or series as a pandas one; anything else as it is."""
    data = collected(data)
    if type(data).__module__.partition(".")[0] == "pyarrow":
        return data.to_pandas()  # it knows ordered dictionaries and plain arrays too
    view = _wrapped(data)
    if isinstance(view, nw.DataFrame):
        return pd.DataFrame({c.name: _as_series(c) for c in view.iter_columns()}, copy=False)
    return data if view is None else _as_series(view)


def _as_series(column: Any) -> pd.Series:
    """Through NumPy, so that pyarrow is not needed; then with what NumPy cannot carry."""
    dtype, values = column.dtype, column.to_numpy()
    if isinstance(dtype, nw.Enum):
        values = pd.Categorical(values, categories=list(dtype.categories), ordered=True)
    elif isinstance(dtype, nw.Categorical):
        values = pd.Categorical(values)
    series = pd.Series(values, name=column.name or None, copy=False)
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        return series.dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    return series


def with_plain_type(values: pd.Series) -> pd.Series:
    """A sparse column as a dense one, and Arrow's categories and timestamps as those of pandas."""
    dtype = values.dtype
    if isinstance(dtype, pd.SparseDtype):
        return values.sparse.to_dense()
    if isinstance(dtype, pd.ArrowDtype) and dtype.name.startswith(("dictionary", "timestamp")):
        plain = values.array.__arrow_array__().to_pandas()
        return plain.set_axis(values.index).rename(values.name)
    return values
