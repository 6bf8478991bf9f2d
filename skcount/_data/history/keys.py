"""Ids and times: which subject and which period each row belongs to."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skcount._data.history.periods import Periods
from skcount._data.validation.table import Column
from skcount._data.validation.values import SCALER_HINT
from skcount._utils.arrays import Array, select
from skcount._utils.messages import phrase
from skcount._utils.parallel import Partitions
from skcount.exceptions import InputError

DATE_KINDS = {"date", "datetime", "datetime64"}
#: Quarters and months in a year; hours, minutes and seconds in a day.
_UNITS_PER_YEAR_OR_DAY = {"Q": 4, "M": 12, "h": 24, "min": 1440, "s": 86400}

_RENUMBER = (
    "Number the periods consecutively, or "
    + phrase("pass_dates", "pass dates and their freq")
    + "."
)


@dataclass(frozen=True)
class Keys:
    """Each row's subject and period.

    ``code`` has the subjects' numbers, which index ``labels``. Without ids there is one subject.
    """

    code: Array
    labels: pd.Index | None
    time: Array | None
    time_unit: str | None
    id_column: Column | None
    time_column: Column | None
    #: Whether several rows may share an id and a time.
    may_split: bool

    @classmethod
    def read(
        cls, ids: Column | None, time: Column | None, freq: str | None, may_split: bool
    ) -> Keys | None:
        """From the id and time columns; None if there is neither."""
        periods, unit = (None, None) if time is None else read_time(time, freq)
        if ids is not None:
            return cls(*read_ids(ids), periods, unit, ids, time, may_split)
        if periods is None:
            return None
        return cls(
            np.zeros(len(periods), dtype=np.intp), None, periods, unit, None, time, may_split
        )

    @property
    def n_subjects(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    @cached_property
    def order(self) -> Array | None:
        """The rows by subject and time, or None if they are so already."""
        key = self.code if self.time is None else sort_key(self.code, self.time)
        return None if (key[1:] >= key[:-1]).all() else np.argsort(key, kind="stable")

    def in_order(self, values: Array) -> Array:
        """``values``, whose last axis runs over the rows, sorted by subject and time."""
        return values if self.order is None else select(values, self.order)

    def sorted_rows(self) -> Array:
        """`order`, as an array even if the rows are sorted already."""
        return np.arange(len(self.code)) if self.order is None else self.order

    @cached_property
    def periods(self) -> Periods:
        """The periods of the rows in `order`."""
        assert self.time is not None
        return Periods.of(self.in_order(self.code), self.in_order(self.time))

    @property
    def is_split(self) -> bool:
        """Whether some rows share an id and a time."""
        return self.time is not None and self.periods.is_split

    def period_numbers(self) -> Array:
        """For each row, a number that those of one id and time share."""
        numbers = np.arange(len(self.code))
        if self.is_split and not self.are_unrelated:
            numbers[self.sorted_rows()] = self.periods.of_row
        return numbers

    @property
    def are_unrelated(self) -> bool:
        """Whether the rows cannot be one series, though they have no ids: a time is repeated."""
        return self.labels is None and not self.may_split and self.is_split

    def first_of_period(self) -> Array:
        """For each row, the first row that has its id and time."""
        return np.asarray(self.sorted_rows()[self.periods.first][self.period_numbers()])

    def period_totals(self, values: Array) -> Array:
        """For each row, the sum of ``values`` ``(..., n)`` over the rows of its id and time."""
        return select(self.periods.sum(self.in_order(values)), self.period_numbers())

    def check_repeats(self) -> None:
        """Refuse rows that share an id and a time, unless periods may be split."""
        if self.may_split or not self.is_split:
            return
        assert self.time_column is not None
        repeats = np.flatnonzero(np.diff(self.periods.of_row) == 0)
        pairs = self.sorted_rows()[np.stack([repeats, repeats + 1])]
        first, second = pairs[:, np.argmin(pairs[1])].tolist()
        period, when = self.time_column, np.asarray(self.time_column.values)[second]
        rows = period.row_name(second) + " repeats " + period.row_name(first)
        remedy = (
            "If they are parts of one period's counts (a mid-term change, or a fleet's vehicles), "
            + phrase("set_split_periods", "set split_periods=True")
            + "."
        )
        if self.id_column is None or self.labels is None:
            raise InputError(
                period.label,
                f"has a duplicate time, {when}: " + rows + ".",
                "Without ids the rows are one series; for several subjects, "
                + phrase("set_ids", "set id_col or pass ids=")
                + ". "
                + remedy,
            )
        raise InputError(
            f"Duplicate (id, time) pair ({self.labels[self.code[second]]}, {when}):",
            rows
            + ". "
            + self.id_column.label
            + " gives the id, and "
            + period.label
            + " the time.",
            "Keep one row per subject and period. " + remedy,
        )

    def steps(self) -> list[tuple[int, int]]:
        """The number of time steps within subjects, and the smallest; empty if there are none."""
        assert self.time is not None
        code, time = self.in_order(self.code), self.in_order(self.time)
        gaps = np.diff(time)[code[1:] == code[:-1]]
        gaps = gaps[gaps > 0]
        return [(len(gaps), int(gaps.min()))] if len(gaps) else []


def check_spacing(keys: Partitions[Keys]) -> None:
    """Refuse times that would leave every row without a previous period."""
    steps = np.array(keys.reduce(Keys.steps))
    if not len(steps) or (smallest_step := steps[:, 1].min()) == 1:
        return
    times = keys.reduce(lambda partition: np.unique(np.asarray(partition.time)), np.union1d)
    # A small random subset of a good panel may hold no neighbours by chance.
    if steps[:, 0].sum() >= 30 or not (np.diff(times) == 1).any():
        label = keys.first(
            lambda partition: partition.time_column.label if partition.time_column else "The time"
        )
        raise InputError(
            label,
            f"has times that are never one apart within a subject (the smallest step is "
            f"{smallest_step}), so no row has a previous period.",
            _RENUMBER + SCALER_HINT,
        )


def sort_key(code: Array, time: Array, low: int | None = None, high: int | None = None) -> Array:
    """One integer that sorts by subject and then by a time between ``low`` and ``high``."""
    low = int(time.min()) if low is None else low
    span = (int(time.max()) if high is None else high) - low + 1
    if span * (int(code.max(initial=0)) + 1) >= 2**63:
        raise InputError("The times", f"span {span:,} periods.", _RENUMBER)
    key = np.multiply(code, span, dtype=np.int64)
    key += time
    key -= low
    return key


def read_ids(column: Column) -> tuple[Array, pd.Index]:
    """Each row's subject number, and the subjects' labels."""
    values = column.values
    if values.dtype.kind == "f":
        numbers = column.numbers() if isinstance(values.dtype, np.dtype) else None
        if numbers is None:
            numbers = values.to_numpy(dtype=values.dtype.numpy_dtype, na_value=np.nan)
        column.refuse(
            np.abs(numbers) >= 2.0 ** (np.finfo(numbers.dtype).nmant + 1),
            f"holds ids too large to tell apart as {numbers.dtype}",
            phrase(
                "keep_id_type",
                "Keep the ids as integers or text (in a Pipeline, use "
                'set_output(transform="pandas")).',
            ),
        )
    if isinstance(values, np.ndarray) and values.dtype.kind in "US":
        values = values.astype(object)
    codes, labels = pd.factorize(values)
    column.refuse(codes < 0, "has a missing id", "Give every row the id of its subject.")
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(labels.categories.dtype)
    return codes, label_index(labels)


def label_index(labels: Any) -> pd.Index:
    """Labels in the one form used for look-up: int64 where exact, otherwise Python objects."""
    values = np.asarray(labels) if getattr(labels.dtype, "kind", "O") in "iuf" else None
    if values is None:
        objects = pd.Index(labels, dtype=object, tupleize_cols=False)
        if objects.inferred_type == "integer" and -(2**63) <= min(objects) <= max(objects) < 2**63:
            return objects.astype(np.int64)
        return objects
    whole = values.dtype.kind != "f" or (values == np.floor(values)).all()
    if whole and int(values.max(initial=0)) < 2**63:
        return pd.Index(values.astype(np.int64, copy=False), copy=False)
    return pd.Index(values.tolist(), dtype=object)


def read_time(column: Column, freq: str | None) -> tuple[Array, str]:
    """Periods as int64, and their unit: ``"number"`` or a pandas frequency."""
    if column.is_numeric:
        values = column.numbers()
        if values.dtype.kind == "f":
            column.refuse(~np.isfinite(values), "has a missing time", "Give every row its period.")
            column.refuse(
                values != np.floor(values),
                "has a fractional time",
                "Times are whole numbers one apart, such as years." + SCALER_HINT,
            )
        return values.astype(np.int64), "number"
    series = pd.Series(column.values, copy=False)
    column.refuse(series.isna().to_numpy(), "has a missing time", "Give every row its period.")
    if isinstance(series.dtype, pd.CategoricalDtype):
        plain = series.astype(series.cat.categories.dtype)
        return read_time(Column(plain, column.label, column.index), freq)
    kind = pd.api.types.infer_dtype(series)
    if kind == "period":
        periods = pd.PeriodIndex(series)
        if freq is not None and (converted := periods.asfreq(freq)).freq != periods.freq:
            periods = _check_divides(converted)
    elif series.dtype.kind == "M" or kind in DATE_KINDS:
        if freq is None:
            raise InputError(
                column.label,
                "holds dates, which do not say how long a period is.",
                phrase("set_freq", 'Set freq, for example freq="Y", "Q" or "M".'),
            )
        periods = _check_divides(pd.DatetimeIndex(series).tz_localize(None).to_period(freq))
    else:
        raise InputError(
            column.label,
            f"must hold whole numbers, pandas periods or dates, but it has {series.iloc[0]!r} in "
            + column.row_name(0)
            + ".",
            phrase("convert_times", "Convert it with pandas.to_numeric or pandas.to_datetime."),
        )
    # pandas counts the periods of "6M" in months.
    multiple = periods.freq.n
    return periods.asi8 // multiple, periods.freqstr + " blocks" * (multiple > 1)


def period_labels(time: Array, unit: str) -> Any:
    """The inverse of `read_time`: period numbers as the user knows them."""
    if unit == "number":
        return time
    freq = pd.PeriodDtype(unit.removesuffix(" blocks")).freq
    return pd.PeriodIndex.from_ordinals(time * freq.n, freq=freq)


def _check_divides(periods: pd.PeriodIndex) -> pd.PeriodIndex:
    """Refuse a multiple, such as "5M", that leaves open where a period starts."""
    multiple, unit = periods.freq.n, periods.freqstr.lstrip("0123456789").partition("-")[0]
    if _UNITS_PER_YEAR_OR_DAY.get(unit, 1) % multiple:
        raise InputError(
            phrase("freq_value", f"freq={periods.freqstr!r}", freq=periods.freqstr),
            "does not say where a period starts.",
            'A multiple must divide the year or the day, as "6M" does. Otherwise number the '
            "periods 1, 2, ... yourself.",
        )
    return periods
