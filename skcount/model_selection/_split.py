"""Cross-validation that predicts each period from the periods before it."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.model_selection import BaseCrossValidator

from skcount._data.history.keys import read_time
from skcount._data.validation.table import Column, Table, require_column
from skcount._utils.arrays import Array
from skcount._utils.messages import warn
from skcount.exceptions import ModelSelectionWarning

#: A test period with less than this share of the largest period's rows gets a warning.
_STRAY_SHARE = 0.01


class PanelSplit(BaseCrossValidator):  # type: ignore[misc]
    """Train on all earlier periods and test on the next, for each of the last few periods.

    Parameters
    ----------
    time_col : str or int, optional
        The column of ``X`` with the period. Without it, the times are the ``groups`` argument or,
        under metadata routing, ``time``.
    n_splits : int, optional
        How many periods to test on. By default the last three, or as many as have an earlier one.
    freq : str, optional
        The length of a period, when the times are dates.

    Examples
    --------
    >>> from skcount.model_selection import PanelSplit
    >>> X = [[2021], [2022], [2020], [2021]]
    >>> [(train.tolist(), test.tolist()) for train, test in PanelSplit(time_col=0).split(X)]
    [([2], [0, 3]), ([0, 2, 3], [1])]
    """

    __metadata_request__split: ClassVar[dict[str, bool]] = {"time": True}

    def __init__(
        self,
        time_col: str | int | None = None,
        n_splits: int | None = None,
        *,
        freq: str | None = None,
    ) -> None:
        self.time_col = time_col
        self.n_splits = n_splits
        self.freq = freq

    def _times(self, X: Any, time: Any) -> Column:
        if self.time_col is not None and X is not None:
            table = Table(X, "X")
            position = require_column(self.time_col, table.names, table.n_columns, "time_col")
            return table.column(position)
        if time is None:
            raise ValueError("PanelSplit needs the times: X with time_col, or groups= or time=.")
        if X is None:
            return Table(time, "time", vector=True).column(0)
        return Table(X, "X").read_aligned(time, "time").column(0)

    def _period_labels(self, X: Any, time: Any) -> pd.Index:
        """All the periods in order, each by its number or by its first date."""
        times = self._times(X, time)
        periods, unit = read_time(times, self.freq)
        if unit == "number":
            return pd.Index(np.unique(periods), name="period")
        return pd.Index(pd.Series(list(times.values)).groupby(periods).min(), name="period")

    def _periods(self, X: Any, time: Any) -> tuple[Array, Array]:
        """Each row's period, and the periods to test on."""
        periods = read_time(self._times(X, time), self.freq)[0]
        later = np.unique(periods)[1:]
        n_splits = min(3, max(len(later), 1)) if self.n_splits is None else self.n_splits
        if not isinstance(n_splits, int | np.integer) or n_splits < 1:
            raise ValueError(f"n_splits must be None or a whole number from 1, not {n_splits!r}.")
        if n_splits > len(later):
            raise ValueError(
                f"{n_splits} split(s) need {n_splits + 1} periods, but the data have "
                f"{len(later) + 1}. Lower n_splits, or split by subject with "
                "sklearn.model_selection.GroupKFold."
            )
        return periods, later[-n_splits:]

    def _warn_of_stray_periods(self, X: Any, time: Any, periods: Array, tested: Array) -> None:
        """Every fold counts equally, so a mistyped time would have a third of the say."""
        distinct, sizes = np.unique(periods, return_counts=True)
        is_stray = np.isin(distinct, tested) & (sizes < _STRAY_SHARE * sizes.max())
        if is_stray.any():
            first = int(is_stray.argmax())
            warn(
                f"The period {self._period_labels(X, time)[first]} has only {sizes[first]:,} "
                f"row(s), where another has {sizes.max():,}, but as a fold it counts as much as "
                "any other. Check those rows' times, or leave them out.",
                ModelSelectionWarning,
            )

    def split(
        self, X: Any, y: Any = None, groups: Any = None, time: Any = None
    ) -> Iterator[tuple[Array, Array]]:
        """Yield the positions of the training rows and of the test rows, oldest test first."""
        periods, test_periods = self._periods(X, groups if time is None else time)
        self._warn_of_stray_periods(X, groups if time is None else time, periods, test_periods)
        for period in test_periods:
            yield np.flatnonzero(periods < period), np.flatnonzero(periods == period)

    def get_n_splits(
        self, X: Any = None, y: Any = None, groups: Any = None, time: Any = None
    ) -> int:
        """The number of splits, which depends on the times unless ``n_splits`` is set."""
        if self.n_splits is not None:
            return self.n_splits
        return len(self._periods(X, groups if time is None else time)[1])
