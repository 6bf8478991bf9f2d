"""Array types, and the index arithmetic that every layer needs."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: A number, or an array whose last axis runs over rows.
Value: TypeAlias = Any
Selection: TypeAlias = slice | Array

TABLE_LIMIT = 4 * 2**30


def check_table_size(n_cells: float, what: str, remedy: str) -> None:
    if 8 * n_cells > TABLE_LIMIT:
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
    """For each element of consecutive runs: its run, and its place in that run."""
    owner = np.repeat(np.arange(len(lengths)), lengths)
    return owner, np.arange(len(owner)) - offsets(lengths)[owner]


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
