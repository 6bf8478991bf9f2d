"""The grid of count vectors that a probability table covers, and arguments given by target.

A grid has the levels 0 to a top count for each target, and that top level means "or more". The tops
come from the training counts or from ``max_count``. That argument, like every other that has a
value for each target, is read by `read_per_target`.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from skcount._data.validation.roles import find_target
from skcount._utils.arrays import Array, check_table_size

#: The share of each target's counts that lies below its default top level.
_COVERAGE = 0.999
_MAX_CELLS = 1000


def read_per_target(
    values: Any, targets: Sequence[str], name: str, error: str
) -> list[Any] | Array:
    """The argument ``name`` as one entry for each target, in the targets' order.

    ``values`` is one scalar for all targets, a sequence in their order, or a mapping or Series
    whose keys are their names or positions. With any other number of entries, ``error`` is the
    message. The entries themselves are for the caller to check.
    """
    entries: list[Any] | Array
    if hasattr(values, "keys"):
        by_position = {find_target(key, targets, name): value for key, value in values.items()}
        entries = [by_position[j] for j in sorted(by_position)]
    elif isinstance(values, list | tuple):  # its entries may be too unlike to form an array
        entries = list(values)
    else:
        array = np.asarray(values)
        entries = array if array.ndim else [values] * len(targets)
    if len(entries) != len(targets):
        raise ValueError(error)
    return entries


def limit_grid_size(tops: Sequence[int], n_cells: int = _MAX_CELLS) -> list[int]:
    """Lower the highest top levels until the grid has at most ``n_cells``."""
    tops = [min(int(top), n_cells) for top in tops]
    while math.prod(top + 1 for top in tops) > n_cells:
        tops[int(np.argmax(tops))] -= 1
    return tops


def default_max_counts(frequencies: Iterable[Array]) -> list[int]:
    """Top levels, meaning "or more", above 99.9% of each target's ``frequencies`` by count."""
    cumulative = map(np.cumsum, frequencies)
    return limit_grid_size([int(np.searchsorted(c, _COVERAGE * c[-1])) + 1 for c in cumulative])


def grid_vectors(tops: Array) -> Array:
    """The grid's vectors in C order, ``(cells, m)``."""
    sizes = np.asarray(tops) + 1
    strides = np.append(np.cumprod(sizes[:0:-1])[::-1], 1)
    return np.asarray(np.arange(sizes.prod())[:, None] // strides % sizes)


def grid_sizes(max_count: Any, targets: Sequence[str]) -> list[int]:
    """The number of levels per target, from a top count for all, for each, or by name."""
    error = (
        f"max_count must be a whole number from 0, or one for each of the {len(targets)} "
        f"targets, not {max_count!r}."
    )
    tops = np.asarray(read_per_target(max_count, targets, "max_count", error))
    if tops.dtype.kind not in "iu" or tops.ndim != 1 or (tops < 0).any():
        raise ValueError(error)
    sizes = [int(top) + 1 for top in tops]
    n_cells = math.prod(sizes)
    check_table_size(
        n_cells * len(sizes), f"A grid of {n_cells:,} count vectors", "Lower max_count."
    )
    return sizes


def read_max_counts(max_count: Any, targets: Sequence[str]) -> Array:
    """Each target's top level, from what `grid_sizes` takes."""
    return np.array([size - 1 for size in grid_sizes(max_count, targets)])
