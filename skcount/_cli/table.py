"""A book from one table, with a row for each policy and period."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from skcount._cli.book import FULL, Book, new_book, read_columns
from skcount._cli.cells import as_column, holds_months, read_dates
from skcount._warn import warn
from skcount.datasets import make_motor_panel

#: If no row's exposure reaches this, its unit is longer than a period.
_NEARLY_FULL = 0.9


def simulated_book(args: Namespace) -> Book:
    roles = {"id_col": "policy", "time_col": "year", "exposure_col": ["exposure"]}
    book = new_book("a simulated motor portfolio", *make_motor_panel(random_state=0), args, **roles)
    return _with_table_renewals(book)


def book_of_table(args: Namespace) -> Book:
    roles = [args.id, args.time, *dict.fromkeys(args.exposure or ())]
    named = [name for name in (*roles, *args.targets, *(args.features or ())) if name]
    if twice := {name for name in named if named.count(name) > 1}:
        raise ValueError(f"The flags name {sorted(twice)} twice. Give each column one role.")
    table, freq = read_columns(args.table, args, [*roles, *args.targets], True), None
    for name in args.exposure or ():
        as_column(table[name]).numbers()
    if args.time:
        table[args.time], freq = _times(table[args.time], args)
    X, y = table.drop(columns=args.targets), table[args.targets]
    columns = {"id_col": args.id, "time_col": args.time, "exposure_col": args.exposure}
    book = new_book(args.table.name, X, y, args, freq=freq, **columns)
    if book.is_timed:
        _warn_of_stray_periods(book)
    return _with_table_renewals(replace(book, full=_full_exposure(book)))


def _times(column: pd.Series, args: Namespace) -> tuple[pd.Series, str | None]:
    """Whole numbers; or dates, and the length of their periods."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.start_time, args.freq or column.array.freqstr
    date_format = args.date_format or ("%Y%m" if holds_months(column) else None)
    if date_format is None and as_column(column).is_numeric:
        return column, None
    dates = read_dates(column, date_format)
    return dates, args.freq or _evident_freq(dates)


def _warn_of_stray_periods(book: Book) -> None:
    """A mistyped time would become the last period, which is tested and priced."""
    periods, times = book.periods(), book.X[book.options["time_col"]]
    sizes = periods.value_counts().sort_index()

    def name(period: int) -> str:
        own = times[periods == period]
        return f"{book.period_name(own)} (line {own.index[0]})"

    if gaps := [pair for pair in pairwise(sizes.index) if pair[1] > pair[0] + 1]:
        before, after = gaps[-1]
        warn(
            f"Column {times.name!r} has no rows in the {after - before - 1:,} period(s) between "
            f"{name(before)} and {name(after)}, which count as time without cover. If they do not "
            "exist, correct the times, number them consecutively, or write dates such as 2024Q1."
        )
    if len(sizes) > 1 and sizes.iloc[-1] < 0.2 * sizes.iloc[-2]:
        warn(
            f"Only the {sizes.iloc[-1]:,} row(s) of the last period, {name(sizes.index[-1])}, are "
            f"tested and priced; the period before has {sizes.iloc[-2]:,}. If they are mistyped or "
            "incomplete, correct or remove them."
        )


def _full_exposure(book: Book) -> float:
    """1, unless the unit is longer than a period, as with years in a quarterly table."""
    largest = float(book.X[book.exposures].max(axis=None)) if book.exposures else 1.0
    if not 0 < largest < _NEARLY_FULL:
        return 1.0
    warn(
        f"No exposure comes near 1, so the largest, {largest:.3g}, was taken for a full period in "
        "the prices. If it is not, give --exposure in periods."
    )
    return largest


def _evident_freq(dates: pd.Series) -> str:
    """The length of a period, if each period has one date and they follow each other."""
    distinct = pd.DatetimeIndex(dates.dropna().unique()).sort_values()
    steps = np.diff(distinct.year * 12 + distinct.month)
    for freq, months in (("Y", 12), ("6M", 6), ("Q", 3), ("M", 1)):
        if steps.min(initial=12) == months and not (steps % months).any():
            return freq
    raise ValueError(
        f"Column {dates.name!r} holds dates, which do not say how long a period is. Pass --freq "
        "Y, Q or M."
    )


def _with_table_renewals(book: Book) -> Book:
    if not book.is_timed:
        return book.renewed(book.X, "Each row of the table is priced")
    periods, id_col = book.periods(), book.options["id_col"]
    last = book.X[periods == periods.max()]
    rule = "Each policy of the last period is priced on its last rating factors"
    if not last[id_col].duplicated().any():
        return book.renewed(last, rule)
    most = last.groupby(id_col)[book.exposures].sum().max(axis=None) if book.exposures else np.inf
    if most <= FULL * book.full:
        # No policy has more than one period's cover, so its rows are changes in mid-term.
        covered = last[last[book.exposures].to_numpy().any(axis=1)]
        in_order = covered.sort_values(book.options["time_col"], kind="stable")
        return book.renewed(in_order.drop_duplicates(id_col, keep="last"), rule)
    return book.renewed(last, "Each row of the last period is priced again", keep_exposure=True)
