"""Array types, and the index arithmetic that every layer needs."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: A number, or an array whose last axis runs over rows.
Value: TypeAlias = Any
#: Some rows: a slice, or an array of row numbers.
Selection: TypeAlias = slice | Array

_MAX_TABLE_BYTES = 4 * 2**30


def check_table_size(n_cells: float, what: str, remedy: str) -> None:
    """Refuse to allocate a float64 table of ``n_cells`` that would exceed the memory limit."""
    if 8 * n_cells > _MAX_TABLE_BYTES:
        raise ValueError(
            f"{what} would take {8 * n_cells / 2**30:,.1f} GiB, above the limit of 4 GiB. {remedy}"
        )


def slices(n: int, size: int) -> Iterator[slice]:
    """Cut ``range(n)`` into consecutive slices of at most ``size``."""
    size = max(size, 1)
    return (slice(start, min(start + size, n)) for start in range(0, n, size))


def offsets(lengths: Array) -> Array:
    """Where each of some consecutive runs starts, followed by where the last one ends."""
    bounds = np.zeros(len(lengths) + 1, dtype=np.intp)
    np.cumsum(lengths, out=bounds[1:])
    return bounds


def expand(lengths: Array) -> tuple[Array, Array]:
    """For each element of consecutive runs of these lengths: its run, and its index in it."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) - offsets(lengths)[run]


def group_runs(bounds: Array, size: int) -> Iterator[slice]:
    """Group whole runs into slices of about ``size`` elements; a longer run stands alone."""
    start, n_runs = 0, len(bounds) - 1
    while start < n_runs:
        stop = max(int(np.searchsorted(bounds, bounds[start] + size, side="right")) - 1, start + 1)
        yield slice(start, stop)
        start = stop


def select(values: Array, rows: Selection) -> Array:
    """Index the last axis, keeping it contiguous (``values[..., rows]`` would not)."""
    if isinstance(rows, slice):
        return values[..., rows]
    if values.flags.c_contiguous:  # otherwise take would first copy the whole array
        return values.take(rows, axis=-1)
    return np.ascontiguousarray(values[..., rows])
