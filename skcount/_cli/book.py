"""From the flags and the files to the rows of the study, and the rows to price."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skcount._cli.cells import as_column, read_dates, typed
from skcount._cli.files import read_sheet
from skcount._inputs.keys import read_time
from skcount.datasets import make_motor_panel

#: An exposure in periods may exceed 1 by this much, as 366 days over 365 do.
_FULL = 1.02


@dataclass(frozen=True)
class Book:
    source: str
    X: pd.DataFrame
    y: pd.DataFrame
    #: What every estimator is told: the roles and the terms.
    options: dict[str, Any]
    features: list[str]
    #: The rows to price, and a sentence on how they were chosen.
    renewals: pd.DataFrame = field(default_factory=pd.DataFrame)
    renewal_rule: str = ""
    #: A claim's mean cost, by target.
    costs: dict[str, float] | None = None

    @property
    def is_timed(self) -> bool:
        return self.options["time_col"] is not None

    @property
    def exposures(self) -> list[str]:
        return list(dict.fromkeys(self.options["exposure_col"] or ()))

    def periods(self) -> pd.Series:
        """Each row's period as a whole number."""
        times = as_column(self.X[self.options["time_col"]])
        return pd.Series(read_time(times, self.options["freq"])[0], self.X.index)

    def period_name(self, times: pd.Series) -> str:
        """Of the one period that these times lie in."""
        first, freq = times.min(), self.options["freq"]
        return str(first.to_period(freq)) if freq else str(first).removesuffix(".0")

    def renewed(self, rows: pd.DataFrame, rule: str, keep_exposure: bool = False) -> Book:
        """With these rows moved on by one period; a cover that was not held stays so."""
        if self.exposures:
            rows = rows[rows[self.exposures].to_numpy().any(axis=1)]
            keep_exposure |= self.X[self.exposures].max(axis=None) > _FULL
            if not keep_exposure:
                rows = rows.assign(**{name: 1.0 * (rows[name] > 0) for name in self.exposures})
            rule += ", with its own exposure" if keep_exposure else ", for a full period"
        if self.is_timed:
            name, freq = self.options["time_col"], self.options["freq"]
            last = self.X[name].max()
            rows = rows.assign(
                **{name: (last.to_period(freq) + 1).start_time if freq else last + 1}
            )
        return replace(self, renewals=rows, renewal_rule=rule + ".")


def read_columns(
    path: Path, args: Namespace, needed: Sequence[str | None], with_features: bool
) -> pd.DataFrame:
    """The ``needed`` columns and, ``with_features``, the rating factors after them."""
    factors = [*(args.shrink or ()), *(args.factors or ())] if with_features else []
    named = [*(args.features or ()), *(args.smooth or ()), *factors] if with_features else []
    names = [name for name in dict.fromkeys([*needed, *named]) if name]
    sheet = read_sheet(path, names, args.encoding, args.sheet if with_features else None)
    if args.features is not None or not with_features:
        sheet = replace(sheet, cells=sheet.cells[names])
    return typed(sheet, {args.id, args.claim_type, *factors}, args.decimal)


def new_book(source: str, X: pd.DataFrame, y: pd.DataFrame, args: Namespace, **roles: Any) -> Book:
    taken = [roles["id_col"], roles["time_col"], *(roles["exposure_col"] or ())]
    features = [name for name in X if name not in taken]
    for flag in ("smooth", "shrink", "factors"):
        if stray := [name for name in getattr(args, flag) or () if name not in features]:
            raise ValueError(f"--{flag} names {stray}, but the rating factors are {features}.")
    options = {"freq": None, "split_periods": args.split_periods, "alpha": args.alpha}
    options |= {"smooth": args.smooth, "shrink": args.shrink} | roles
    X = X.astype(dict.fromkeys(args.factors or (), "category"))
    return Book(source, X, y, options, features, costs=_given_costs(args.claim_cost, list(y)))


def _given_costs(given: list[str] | None, targets: list[str]) -> dict[str, float] | None:
    if given is None:
        return None
    costs = pd.to_numeric(given, errors="coerce")
    if len(costs) not in (1, len(targets)) or not (np.isfinite(costs) & (costs >= 0)).all():
        raise ValueError(f"--claim-cost takes one amount, or one for each of {targets}.")
    return dict(zip(targets, np.broadcast_to(costs, len(targets)).tolist(), strict=True))


def simulated_book(args: Namespace) -> Book:
    roles = {"id_col": "policy", "time_col": "year", "exposure_col": ["exposure"]}
    book = new_book("a simulated motor portfolio", *make_motor_panel(random_state=0), args, **roles)
    return _with_renewals(book)


def book_of_table(args: Namespace) -> Book:
    roles = [args.id, args.time, *dict.fromkeys(args.exposure or ())]
    named = [name for name in (*roles, *args.targets, *(args.features or ())) if name]
    if twice := {name for name in named if named.count(name) > 1}:
        raise ValueError(f"The flags name {sorted(twice)} twice. Give each column one role.")
    table, freq = read_columns(args.table, args, [*roles, *args.targets], True), None
    for name in args.exposure or ():
        as_column(table[name]).numbers()
    if args.time and not isinstance(table[args.time].dtype, pd.PeriodDtype):
        if args.date_format or not as_column(table[args.time]).is_numeric:
            table[args.time] = read_dates(table[args.time], args.date_format)
            freq = args.freq or _evident_freq(table[args.time])
    elif args.time:
        freq, table[args.time] = (
            args.freq or table[args.time].array.freqstr,
            table[args.time].dt.start_time,
        )
    X, y = table.drop(columns=args.targets), table[args.targets]
    columns = {"id_col": args.id, "time_col": args.time, "exposure_col": args.exposure}
    return _with_renewals(new_book(args.table.name, X, y, args, freq=freq, **columns))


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


def _with_renewals(book: Book) -> Book:
    if not book.is_timed:
        return book.renewed(book.X, "Each row of the table is priced")
    periods, id_col = book.periods(), book.options["id_col"]
    last = book.X[periods == periods.max()]
    rule = "Each policy of the last period is priced on its last rating factors"
    if not last[id_col].duplicated().any():
        return book.renewed(last, rule)
    if book.exposures and last.groupby(id_col)[book.exposures].sum().max(axis=None) <= _FULL:
        # No policy has more than one period's cover, so its rows are changes in mid-term.
        covered = last[last[book.exposures].to_numpy().any(axis=1)]
        in_order = covered.sort_values(book.options["time_col"], kind="stable")
        return book.renewed(in_order.drop_duplicates(id_col, keep="last"), rule)
    return book.renewed(last, "Each row of the last period is priced again", keep_exposure=True)
