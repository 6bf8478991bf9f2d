"""Dates as days since 1970, and the periods that they fall in.

Whole days, unlike nanosecond timestamps, hold every date up to 9999-12-31 in any pandas version.
"""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skcount._arrays import Array
from skcount._inputs.keys import DATE_KINDS
from skcount._inputs.records import refuse_missing, refuse_rows
from skcount._inputs.table import Column

_EPOCH = datetime.date(1970, 1, 1).toordinal()
_NOT_A_DATE = np.iinfo(np.int64).min
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d($|[T ])")
_MONTHS = "JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC"
_FREQ = re.compile(f"[YQ](-({_MONTHS}))?|M|W(-(MON|TUE|WED|THU|FRI|SAT|SUN))?|D")


def holds_dates(column: Column) -> bool:
    """Whether the column has a type for dates, as opposed to text that may spell them."""
    values = column.values
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.cat.categories
    kind = pd.api.types.infer_dtype(values)
    return values.dtype.kind == "M" or kind in DATE_KINDS


def read_days(column: Column, if_missing: str) -> Array:
    """Each row's local calendar date, in days since 1970; ``if_missing`` is the remedy."""
    refuse_missing(column, if_missing)
    days = _days(column.values)
    refuse_rows(
        [column],
        days == _NOT_A_DATE,
        f"{column.label} must hold dates, or ISO text such as '2020-01-31', but has other values",
        "Correct them, or convert the column with pandas.to_datetime and an explicit format, "
        "such as format='%d/%m/%Y' or format='%Y%m%d'.",
    )
    return days


def _days(values: pd.Series) -> Array:
    if pd.api.types.is_datetime64_any_dtype(values.dtype) and hasattr(values.array, "tz"):
        local = values.dt.tz_localize(None).to_numpy()
        return np.asarray(local.astype("datetime64[D]").astype(np.int64))
    if values.dtype == object and pd.api.types.infer_dtype(values) != "string":
        # Not factorized: one instant in two time zones is one value, but can be two dates.
        return np.array([_day(value) for value in values.tolist()], dtype=np.int64)
    codes, distinct = pd.factorize(values)
    return np.asarray(np.array([_day(value) for value in distinct.tolist()], dtype=np.int64)[codes])


def _day(value: Any) -> int:
    if isinstance(value, str) and _ISO_DATE.match(text := value.strip()):
        try:
            value = datetime.datetime.fromisoformat(text)
        except ValueError:
            return _NOT_A_DATE
    elif isinstance(value, np.datetime64):
        value = value.astype("datetime64[D]").item()
    return value.toordinal() - _EPOCH if isinstance(value, datetime.date) else _NOT_A_DATE


@dataclass(frozen=True)
class Calendar:
    """Periods of one frequency, numbered consecutively as pandas numbers them."""

    freq: str

    def __post_init__(self) -> None:
        # pandas accepts "6M" too, but its periods then start in every month and overlap.
        if not (isinstance(self.freq, str) and _FREQ.fullmatch(self.freq)):
            raise ValueError(
                'freq must be "Y", "Q", "M", "W" or "D", or one with an anchor such as "Y-JUN" '
                f'(years that end in June), not {self.freq!r}. Multiples such as "6M" are not '
                "supported."
            )

    def period_of(self, days: Array) -> Array:
        return np.asarray(pd.PeriodIndex.from_ordinals(days, freq="D").asfreq(self.freq).asi8)

    def first_day(self, periods: Array) -> Array:
        index = pd.PeriodIndex.from_ordinals(periods, freq=self.freq)
        return np.asarray(index.asfreq("D", how="start").asi8)

    def labels(self, periods: Array) -> Any:
        """Calendar years as integers, and all other periods as pandas periods."""
        if self.freq in ("Y", "Y-DEC"):
            return periods + 1970
        return pd.PeriodIndex.from_ordinals(periods, freq=self.freq).array
