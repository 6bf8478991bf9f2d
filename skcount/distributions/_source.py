"""Evaluate a predictive distribution a bounded number of rows at a time.

`ChunkedRows` builds the distribution of each chunk of rows on demand and joins the results, and
`draw` samples from it. `broadcast_to_rows` and `as_counts` give arguments SciPy's conventions: they
broadcast against the rows, and an impossible count has the probability 0.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from skcount._data.validation.values import as_generator
from skcount._likelihood.base import ConditionalDistribution
from skcount._utils.arrays import Array, Selection, check_table_size, slices
from skcount._utils.parallel import ordered_map

AnyDistribution = TypeVar("AnyDistribution", bound=ConditionalDistribution, covariant=True)


class ChunkedRows(ABC, Generic[AnyDistribution]):
    """Rows whose distributions are built on demand, ``chunk_rows`` at a time, to bound memory."""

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
        """The distribution of some of the rows."""

    def map_chunks(
        self,
        work: Callable[[AnyDistribution, Selection], Array],
        cells: int = 1,
        serial: bool = False,
    ) -> Array:
        """Join the results of ``work(distribution, rows)`` over all the chunks.

        ``work`` returns ``cells`` values per row, with the rows on the last axis. The result has
        the rows first.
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

        ``work(distribution, repeats, rows)`` gets the distribution of ``rows``, tiled once for each
        of the ``repeats``.
        """

        def tiled(distribution: Any, rows: Selection) -> Array:
            n, parts = rows.stop - rows.start if isinstance(rows, slice) else len(rows), []
            for repeats in slices(n_times, self.chunk_rows // n):
                n_copies = repeats.stop - repeats.start
                part = work(
                    distribution
                    if n_copies == 1
                    else distribution.take(np.tile(range(n), n_copies)),
                    repeats,
                    rows,
                )
                parts.append(part.reshape(*part.shape[:-1], n_copies, n))
            return np.moveaxis(np.concatenate(parts, axis=-2), -2, 0)

        return np.swapaxes(self.map_chunks(tiled, max(n_times // 8, 1), serial), 0, 1)


def draw(
    source: ChunkedRows[ConditionalDistribution],
    m: int,
    size: int | tuple[int, ...] | None,
    random_state: Any,
) -> Array:
    """Independent draws of every row's ``m`` counts, ``(*size, n, m)``."""
    rng = as_generator(random_state)
    shape = () if size is None else tuple(np.atleast_1d(size).tolist())
    sample_shape = (*shape, source.n_rows, m)
    check_table_size(math.prod(sample_shape), "The sample", "Draw fewer at a time.")
    if not math.prod(shape):
        return np.zeros(sample_shape, dtype=np.int64)
    draws = source.repeat(
        lambda distribution, *_: distribution.draw(rng), math.prod(shape), serial=True
    )
    return draws.reshape(sample_shape)


def broadcast_to_rows(values: Any, n_rows: int, trailing: int = 0) -> tuple[Array, tuple[int, ...]]:
    """``values`` as ``(k, n_rows, ...)``, and the shape that the result should have.

    The last ``trailing`` axes are kept as they are.
    """
    values = np.asarray(values, dtype=float)
    if np.isnan(values).any():
        raise ValueError("The distribution cannot be evaluated at NaN.")
    split = values.ndim - trailing
    leading_shape, trailing_shape = values.shape[:split], values.shape[split:]
    if not values.size or (leading_shape and n_rows != 1 and leading_shape[-1] not in (1, n_rows)):
        raise ValueError(
            f"An argument of shape {values.shape} does not broadcast against {n_rows:,} rows. "
            "Give one value for all rows, one for each row, or values[:, None] to evaluate every "
            "row at every value."
        )
    shape = np.broadcast_shapes(leading_shape, (n_rows,))
    check_table_size(np.prod(shape, dtype=float), "The result", "Evaluate fewer rows at a time.")
    return np.broadcast_to(values, shape + trailing_shape).reshape(
        -1, n_rows, *trailing_shape
    ), shape


def as_counts(values: Array) -> tuple[Array, Array]:
    """The values as integers, with 0 in place of what no count can be; and which are possible."""
    possible = (values >= 0) & (values < 2.0**53) & (values == np.floor(values))
    return np.where(possible, values, 0).astype(np.intp), possible
