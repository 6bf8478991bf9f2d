"""The distribution of a count summed over many independent rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

from skcount._arrays import Array, Selection
from skcount._likelihood.law import CountLaw
from skcount._numerics.tables import Tabulate, exhausted, growing_tables
from skcount.distributions._source import LawSource


class PortfolioDistribution:
    """A whole portfolio's claim count, by convolution; exact but for tails below about 1e-10.

    Attributes
    ----------
    counts, probabilities : ndarray
        The counts that have any probability to speak of, and their probabilities.
    """

    def __init__(self, parts: Iterable[tuple[int, Array]]) -> None:
        start, pmf = 0, np.ones(1)
        for shift, part in parts:
            offset, pmf = _trimmed(signal.convolve(pmf, part))
            start += shift + offset
        self.counts, self.probabilities = start + np.arange(len(pmf)), pmf / pmf.sum()

    def mean(self) -> float:
        """The expected count."""
        return float(self.counts @ self.probabilities)

    def var(self) -> float:
        """The variance."""
        return float((self.counts - self.mean()) ** 2 @ self.probabilities)

    def std(self) -> float:
        """The standard deviation."""
        return float(np.sqrt(self.var()))

    def pmf(self, counts: Any) -> Any:
        """The probability of ``counts``."""
        place = np.minimum(np.searchsorted(self.counts, counts), len(self.counts) - 1)
        return self.probabilities[place] * (self.counts[place] == counts)

    def cdf(self, counts: Any) -> Any:
        """The probability of at most ``counts``."""
        cumulative = np.minimum(np.append(0.0, np.cumsum(self.probabilities)), 1.0)
        return cumulative[np.searchsorted(self.counts, counts, side="right")]

    def sf(self, counts: Any) -> Any:
        """The probability of more than ``counts``."""
        return 1.0 - self.cdf(counts)

    def ppf(self, q: Any) -> Any:
        """The smallest count whose `cdf` is at least ``q``, for ``0 < q < 1``."""
        if not np.all((np.asarray(q) > 0) & (np.asarray(q) < 1)):
            raise ValueError(f"q must lie strictly between 0 and 1, not {q!r}.")
        return self.counts[np.searchsorted(np.cumsum(self.probabilities)[:-1], q)]

    def summary(self, quantiles: Sequence[float] = (0.005, 0.05, 0.5, 0.95, 0.995)) -> pd.Series:
        """The mean, the standard deviation and some quantiles."""
        levels = {f"{100 * q:g}%": self.ppf(q) for q in quantiles}
        return pd.Series({"mean": self.mean(), "std": self.std(), **levels}, name="claims")

    def __repr__(self) -> str:
        figures = ", ".join(f"{name} {round(v, 1):.10g}" for name, v in self.summary().items())
        return f"PortfolioDistribution({figures})"


def sum_over_rows(
    source: LawSource[CountLaw], tabulate: Callable[[CountLaw], Tabulate], targets: slice
) -> PortfolioDistribution:
    """The sum of these ``targets`` over independent rows, whose tables ``tabulate`` gives."""
    partial: list[tuple[int, Array]] = []

    def work(law: CountLaw, _: Selection) -> Array:
        pending = np.ones(law.mean().shape[1], dtype=bool)
        for rows, pmf in growing_tables(tabulate(law), pending):
            done = exhausted(pmf, 1e-10)
            pending[rows] = ~done
            if done.any():
                partial.append(sum_of_columns(pmf[:, done]))
        return pending

    source.gather(work, serial=True)
    return PortfolioDistribution(partial)


def _trimmed(pmf: Array) -> tuple[int, Array]:
    """Drop the ends that hold only the rounding noise of a Fourier transform."""
    heights = pmf.reshape(len(pmf), -1).max(axis=1)
    used = np.flatnonzero(heights > 1e-15 * heights.max())
    return int(used[0]), np.maximum(pmf[used[0] : used[-1] + 1], 0.0)


def sum_of_columns(pmf: Array) -> tuple[int, Array]:
    """Convolve the columns in pairs until one is left; return its first count, and its pmf."""
    start = 0
    while pmf.shape[1] > 1:
        if pmf.shape[1] % 2:
            pmf = np.column_stack([pmf, np.arange(len(pmf)) == 0])
        offset, pmf = _trimmed(signal.fftconvolve(pmf[:, ::2], pmf[:, 1::2], axes=0))
        start += offset * pmf.shape[1]
    return start, pmf[:, 0]
