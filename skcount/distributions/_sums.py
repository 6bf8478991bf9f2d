"""The exact distribution of a count summed over many independent rows."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import signal

from skcount._arrays import Array, Selection
from skcount._likelihood.law import CountLaw
from skcount._numerics.tables import Tabulate, exhausted, growing_tables
from skcount.distributions._source import LawSource

#: About how many numbers a mixture holds for each row, which bounds the rows of a chunk.
MIXTURE_CELLS = 256
_MANY_ROWS = 32


class Atoms(NamedTuple):
    """A discrete distribution: increasing values, and their probabilities."""

    values: Array
    probabilities: Array

    def mean(self) -> float:
        return float(self.values @ self.probabilities)

    def var(self) -> float:
        return float((self.values - self.mean()) ** 2 @ self.probabilities)

    def ppf(self, q: Array | float) -> Array:
        return np.asarray(self.values[np.searchsorted(np.cumsum(self.probabilities)[:-1], q)])


def convolved(parts: Iterable[tuple[int, Array]]) -> Atoms:
    """The sum of independent counts, each given by its first count and its pmf from there."""
    start, pmf = 0, np.ones(1)
    for shift, part in parts:
        offset, pmf = _trimmed(signal.convolve(pmf, part))
        start += shift + offset
    return Atoms(start + np.arange(len(pmf)), pmf / pmf.sum())


def rough_tables(law: CountLaw, target: int | None) -> Tabulate:
    """Of one target or the total, for a sum or a mean over the rows."""
    if target is None:
        return law.rough_totals()
    return lambda rows, size: law.take(rows).margin_table(target, size)


def sums_by_group(
    source: LawSource[CountLaw], target: int | None, group: Array
) -> dict[int, Atoms]:
    """For each ``group`` of rows, the sum of one target's counts, or of the totals."""
    parts: dict[int, list[tuple[int, Array]]] = {}

    def work(law: CountLaw, chunk: Selection) -> Array:
        own = group[chunk]
        pending = np.ones(len(own), dtype=bool)
        for number in np.unique(own).tolist():
            if found := _by_generating_function(law, target, np.flatnonzero(own == number)):
                parts.setdefault(number, []).extend(found)
                pending[own == number] = False
        tables = rough_tables(law, target) if pending.any() else None
        for rows, pmf in growing_tables(tables, pending) if tables else ():
            done = exhausted(pmf, 1e-10)
            pending[rows] = ~done
            for number in np.unique(own[rows[done]]).tolist():
                columns = pmf[:, done & (own[rows] == number)]
                parts.setdefault(number, []).append(_sum_of_columns(columns))
        return pending

    source.gather(work, MIXTURE_CELLS, serial=True)
    return {number: convolved(own) for number, own in parts.items()}


def _by_generating_function(
    law: CountLaw, target: int | None, rows: Array
) -> list[tuple[int, Array]] | None:
    """The parts of the sum of many ``rows``, if they are mixtures."""
    if len(rows) < _MANY_ROWS or (mixtures := law.take(rows).mixtures(target)) is None:
        return None
    sums = [mixture.sum_of_rows() for mixture in mixtures]
    found = [_trimmed(pmf) for pmf in sums if pmf is not None]
    return found if len(found) == len(sums) else None


def _trimmed(pmf: Array) -> tuple[int, Array]:
    """Drop the ends that hold only the rounding noise of a Fourier transform."""
    heights = pmf.reshape(len(pmf), -1).max(axis=1)
    used = np.flatnonzero(heights > 1e-15 * heights.max())
    return int(used[0]), np.maximum(pmf[used[0] : used[-1] + 1], 0.0)


def _sum_of_columns(pmf: Array) -> tuple[int, Array]:
    """Convolve the columns in pairs until one is left; return its first count, and its pmf."""
    start, pmf = _trimmed(pmf)
    start *= pmf.shape[1]
    while pmf.shape[1] > 1:
        if pmf.shape[1] % 2:
            pmf = np.column_stack([pmf, np.arange(len(pmf)) == 0])
        offset, pmf = _trimmed(signal.fftconvolve(pmf[:, ::2], pmf[:, 1::2], axes=0))
        start += offset * pmf.shape[1]
    return start, pmf[:, 0]
