"""Where a distribution gets its rows' laws from, a bounded number of rows at a time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from sklearn.utils import check_random_state

from skcount._arrays import Array, Selection, slices
from skcount._likelihood.law import Law
from skcount._parallel import ordered_map

AnyLaw = TypeVar("AnyLaw", bound=Law, covariant=True)

TABLE_LIMIT = 4 * 2**30


def check_table_size(n_cells: float, what: str, remedy: str) -> None:
    if 8 * n_cells > TABLE_LIMIT:
        raise ValueError(
            f"{what} would take {8 * n_cells / 2**30:,.1f} GiB, above the limit of 4 GiB. {remedy}"
        )


def generator(random_state: Any) -> np.random.Generator:
    """A Generator from whatever scikit-learn or NumPy takes as a seed."""
    if isinstance(random_state, np.random.Generator | np.random.SeedSequence | int | np.integer):
        return np.random.default_rng(random_state)
    return np.random.default_rng(check_random_state(random_state).randint(2**31 - 1, size=4))


@dataclass(frozen=True)
class LawSource(Generic[AnyLaw]):
    """The laws of ``n_rows`` rows, built on demand."""

    law: Callable[[Selection], AnyLaw]
    n_rows: int
    chunk_rows: int
    #: An order of the rows that keeps each subject's together, if theirs does not.
    order: Array | None = None
    n_jobs: int | None = None

    def gather(
        self, work: Callable[[AnyLaw, Selection], Array], cells: int = 1, serial: bool = False
    ) -> Array:
        """Join ``work(law, rows)``, which has ``cells`` values per row and the rows last.

        The result has the rows first.
        """
        size = min(self.chunk_rows, 2**20 // cells)
        chunks = [s if self.order is None else self.order[s] for s in slices(self.n_rows, size)]
        parts = ordered_map(
            lambda rows: work(self.law(rows), rows), chunks, None if serial else self.n_jobs
        )
        out = np.empty(0)
        for rows, part in zip(chunks, parts, strict=True):
            if rows is chunks[0]:
                out = np.empty((self.n_rows, *part.shape[:-1]), dtype=part.dtype)
            out[rows] = np.moveaxis(part, -1, 0)
        return out

    def repeat(
        self,
        work: Callable[[AnyLaw, slice, Selection], Array],
        n_times: int,
        serial: bool = False,
    ) -> Array:
        """Evaluate every row ``n_times``, into ``(n_times, n_rows, ...)``.

        ``work(law, times, rows)`` gets the law of ``rows``, tiled once for each of ``times``.
        """

        def tiled(law: Any, rows: Selection) -> Array:
            n, parts = rows.stop - rows.start if isinstance(rows, slice) else len(rows), []
            for times in slices(n_times, self.chunk_rows // n):
                copies = times.stop - times.start
                part = work(
                    law if copies == 1 else law.take(np.tile(range(n), copies)), times, rows
                )
                parts.append(part.reshape(*part.shape[:-1], copies, n))
            return np.moveaxis(np.concatenate(parts, axis=-2), -2, 0)

        return np.swapaxes(self.gather(tiled, max(n_times // 8, 1), serial), 0, 1)
