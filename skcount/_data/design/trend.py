"""The effect of the calendar on the log rates, as further columns of the design matrix."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skcount._data.history.keys import Keys, period_labels
from skcount._utils.arrays import Array
from skcount._utils.messages import warn
from skcount.exceptions import InputError, UnseenLevelWarning

#: A trend that is carried so far that it multiplies or divides a rate by more than this is more
#: likely to have met a mistyped time.
_LARGEST_EXTRAPOLATION = 10.0


@dataclass(frozen=True)
class Trend:
    """A model's trend, as plain values. Its effect is 0 in the last training period."""

    #: ``"linear"``, ``"last"``, or a stated rate per period.
    option: str | float
    #: The periods that have training rows, in order.
    periods: Sequence[int]
    time_unit: str

    @property
    def has_levels(self) -> bool:
        """Whether each period has a level of its own, as opposed to lying on a line."""
        return self.option == "last"

    @property
    def is_estimated(self) -> bool:
        return isinstance(self.option, str)

    @property
    def n_columns(self) -> int:
        return len(self.periods) - 1 if self.has_levels else 1

    @property
    def labels(self) -> Array:
        """The training periods as the user knows them: numbers, or pandas periods."""
        return np.asarray(period_labels(np.array(self.periods), self.time_unit))

    def columns(self, time: Array) -> Array:
        """``(n_columns, n)``: the time since the last period, or the other periods' indicators.

        A period without training rows counts as the one before it, or else as the first.
        """
        if not self.has_levels:
            return np.asarray(time - self.periods[-1], dtype=float)[None]
        return np.asarray(np.arange(self.n_columns)[:, None] == self._level_of(time), dtype=float)

    def effects(self, coef: Array, time: Array) -> Array:
        """``coef @ columns(time)``, without building the columns."""
        if not self.has_levels:
            return np.asarray(coef * (time - self.periods[-1]))
        return np.pad(coef, ((0, 0), (0, 1))).take(self._level_of(time), axis=1)

    def _level_of(self, time: Array) -> Array:
        return np.maximum(np.searchsorted(self.periods, time, side="right") - 1, 0)

    def read_time(self, keys: Keys | None, coef: Array) -> Array:
        """The periods of new rows, checked against those of the fit."""
        time, unit = required_time(keys)
        assert keys is not None and keys.time_column is not None
        column = keys.time_column
        if unit != self.time_unit:
            raise InputError(
                column.label,
                f"counts time in {unit!r} units, but the trend does in {self.time_unit!r} units.",
                "Pass times as they were in fit.",
            )
        if not self.has_levels:
            beyond = np.abs(time - time.clip(self.periods[0], self.periods[-1]))
            if (is_far := beyond * np.abs(coef).max() > np.log(_LARGEST_EXTRAPOLATION)).any():
                row, labels = int(is_far.argmax()), self.labels
                warn(
                    column.label
                    + f" has {is_far.sum():,} time(s), first in "
                    + column.row_name(row)
                    + f", so far outside the fit's {labels[0]} to {labels[-1]} that the trend "
                    f"changes a rate over {_LARGEST_EXTRAPOLATION:g}-fold. Check the times.",
                    UnseenLevelWarning,
                )
        return time


def required_time(keys: Keys | None) -> tuple[Array, str]:
    """The rows' periods and their unit, without which a trend has no meaning."""
    if keys is None or keys.time is None or keys.time_unit is None:
        raise ValueError(
            "A model with a trend needs each row's period. Keep the column named by time_col in "
            "X, or pass time=."
        )
    return keys.time, keys.time_unit
