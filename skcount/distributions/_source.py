"""Where a distribution gets its rows' laws from, a bounded number of rows at a time.

SciPy's conventions for arguments: broadcasting against the rows, and impossible counts.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from skcount._data.validation.values import generator
from skcount._likelihood.base import ConditionalDistribution
from skcount._utils.arrays import Array, Selection, check_table_size, slices
from skcount._utils.parallel import ordered_map

AnyDistribution = TypeVar("AnyDistribution", bound=ConditionalDistribution, covariant=True)


class ChunkedRows(ABC, Generic[AnyDistribution]):
    """Rows whose laws are built on demand, ``chunk_rows`` at a time, to bound the memory."""

    chunk_rows: int
    n_jobs: int | None

    @property
    @abstractmethod
    def n_rows(self) -> int: ...

    @property
    @abstractmethod
    def chunk_order(self) -> Array | None:
        """The order in which to cut the rows into chunks; None for the order that they have."""

    @abstractmethod
    def distribution(self, rows: Selection) -> AnyDistribution:
        """The law of some of the rows."""

    def gather(
        self,
        work: Callable[[AnyDistribution, Selection], Array],
        cells: int = 1,
        serial: bool = False,
    ) -> Array:
        """Join ``work(law, rows)``, which has ``cells`` values per row and the rows last.

        The result has the rows first.
        """
        size, order = min(self.chunk_rows, 2**20 // cells), self.chunk_order
        chunks = [s if order is None else order[s] for s in slices(self.n_rows, size)]
        parts = ordered_map(
            lambda rows: work(self.distribution(rows), rows),
            chunks,
            None if serial else self.n_jobs,
        )
        out = np.empty(0)
        for rows, part in zip(chunks, parts, strict=True):
            if rows is chunks[0]:
                out = np.empty((self.n_rows, *part.shape[:-1]), dtype=part.dtype)
            out[rows] = np.moveaxis(part, -1, 0)
        return out

    def repeat(
        self,
        work: Callable[[AnyDistribution, slice, Selection], Array],
        n_times: int,
        serial: bool = False,
    ) -> Array:
        """Evaluate every row ``n_times``, into ``(n_times, n_rows, ...)``.

        ``work(law, times, rows)`` gets the law of ``rows``, tiled once for each of ``times``.
        """

        def tiled(distribution: Any, rows: Selection) -> Array:
            n, parts = rows.stop - rows.start if isinstance(rows, slice) else len(rows), []
            for times in slices(n_times, self.chunk_rows // n):
                copies = times.stop - times.start
                part = work(
                    distribution if copies == 1 else distribution.take(np.tile(range(n), copies)),
                    times,
                    rows,
                )
                parts.append(part.reshape(*part.shape[:-1], copies, n))
            return np.moveaxis(np.concatenate(parts, axis=-2), -2, 0)

        return np.swapaxes(self.gather(tiled, max(n_times // 8, 1), serial), 0, 1)


def draw(
    source: ChunkedRows[ConditionalDistribution],
    m: int,
    size: int | tuple[int, ...] | None,
    random_state: Any,
) -> Array:
    """Independent draws of every row's ``m`` counts, ``(*size, n, m)``."""
    rng = generator(random_state)
    shape = () if size is None else tuple(np.atleast_1d(size).tolist())
    result = (*shape, source.n_rows, m)
    check_table_size(math.prod(result), "The sample", "Draw fewer at a time.")
    if not math.prod(shape):
        return np.zeros(result, dtype=np.int64)
    draws = source.repeat(
        lambda distribution, *_: distribution.draw(rng), math.prod(shape), serial=True
    )
    return draws.reshape(result)


def against_rows(values: Any, n_rows: int, trailing: int = 0) -> tuple[Array, tuple[int, ...]]:
    """``values`` as ``(k, n_rows, ...)``, and the shape that the result should have.

    The last ``trailing`` axes are kept as they are.
    """
    values = np.asarray(values, dtype=float)
    if np.isnan(values).any():
        raise ValueError("The distribution cannot be evaluated at NaN.")
    split = values.ndim - trailing
    leading, kept = values.shape[:split], values.shape[split:]
    if not values.size or (leading and n_rows != 1 and leading[-1] not in (1, n_rows)):
        raise ValueError(
            f"An argument of shape {values.shape} does not broadcast against {n_rows:,} rows. "
            "Give one value for all rows, one for each row, or values[:, None] to evaluate every "
            "row at every value."
        )
    shape = np.broadcast_shapes(leading, (n_rows,))
    check_table_size(np.prod(shape, dtype=float), "The result", "Evaluate fewer rows at a time.")
    return np.broadcast_to(values, shape + kept).reshape(-1, n_rows, *kept), shape


def as_counts(values: Array) -> tuple[Array, Array]:
    """The values as integers, with 0 in place of what no count can be; and which are possible."""
    possible = (values >= 0) & (values < 2.0**53) & (values == np.floor(values))
    return np.where(possible, values, 0).astype(np.intp), possible
