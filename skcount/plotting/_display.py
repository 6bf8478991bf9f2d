"""What all displays share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Self

import pandas as pd


class Display(ABC):
    """A table of figures, and the plot of it.

    Parameters
    ----------
    table : DataFrame

    Attributes
    ----------
    table : DataFrame
        The figures shown.
    ax_, figure_ : matplotlib Axes and Figure
    """

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on a new figure, and return the display."""
        if ax is None:
            try:
                from matplotlib import pyplot
            except ImportError as error:
                raise ImportError(
                    "Plots need matplotlib, which skcount's plot extra installs: "
                    'run pip install ".[plot]" in a clone of skcount, or pip install matplotlib.'
                ) from error
            ax = pyplot.subplots(figsize=self._size(), layout="constrained")[1]
        self._draw(ax)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _size(self) -> tuple[float, float]:
        return 6.4, 4.4

    @abstractmethod
    def _draw(self, ax: Any) -> None: ...


def plain_log_axis(axis: Any) -> None:
    """Label a log axis with plain numbers, more of them the shorter it is."""
    from matplotlib import ticker

    low, high = sorted(axis.get_view_interval())
    if high < 4 * low:
        axis.set_major_locator(ticker.MaxNLocator(6))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:,g}"))
    axis.set_minor_formatter(ticker.NullFormatter())
