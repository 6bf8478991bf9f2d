"""From the flags and the files to a `Book`: the rows of the study, and the rows to price.

A book is simulated, or comes from one table with a row for each policy and period
(`book_of_table`), or from a table of spells and a table of claims (`book_of_spells`). `renewals.py`
decides which rows are priced for the next period.
"""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skcount._cli.files import (
    as_column,
    convert_columns,
    holds_months,
    read_dates,
    read_sheet,
    warn_of_codes,
    warn_of_spellings,
)
from skcount._cli.messages import caution
from skcount._cli.renewals import (
    Renewals,
    full_exposure,
    main_periods,
    renew_policies,
    renew_rows,
    renew_spells,
)
from skcount._data.build_panel import build_panel
from skcount._data.history.keys import read_time
from skcount.datasets import make_motor_panel


@dataclass(frozen=True)
class Book:
    """A portfolio as the command reads it, with what is needed to fit and to price it."""

    #: Where the rows come from, in words.
    source: str
    X: pd.DataFrame
    y: pd.DataFrame
    #: What every estimator is told: the roles and the terms.
    options: dict[str, Any]
    features: list[str]
    #: The rows to price, and how they were chosen.
    renewals: pd.DataFrame = field(default_factory=pd.DataFrame)
    renewal_rule: str = ""
    renewal_cautions: tuple[str, ...] = ()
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

    def main_periods(self) -> pd.Index:
        """The periods in order, without strays. The last is held out, and the next is priced."""
        return main_periods(self.X[self.options["id_col"]], self.periods())

    def period_name(self, times: pd.Series) -> str:
        """The name of the one period that these times lie in."""
        first, freq = times.min(), self.options["freq"]
        return str(first.to_period(freq)) if freq else str(first).removesuffix(".0")

    def renewed(self, renewals: Renewals) -> Book:
        """The book with these renewals, moved to the period after its last."""
        rows = renewals.rows
        if self.is_timed:
            name, freq = self.options["time_col"], self.options["freq"]
            last = self.X[name][(self.periods() == self.main_periods()[-1]).to_numpy()].max()
            rows = rows.assign(
                **{name: (last.to_period(freq) + 1).start_time if freq else last + 1}
            )
        return replace(
            self, renewals=rows, renewal_rule=renewals.rule, renewal_cautions=renewals.cautions
        )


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
    table = convert_columns(sheet, {args.id, args.claim_type, *factors}, args.decimal)
    for name in table.select_dtypes(exclude="number"):
        warn_of_spellings(table[name])
    if sheet.kind != "parquet":
        for name in table.select_dtypes("number"):
            if name not in (*needed, *(args.smooth or ())):
                warn_of_codes(sheet.cells[name])
    return table


def new_book(source: str, X: pd.DataFrame, y: pd.DataFrame, args: Namespace, **roles: Any) -> Book:
    """A book without renewals. Every column of ``X`` that has no role is a rating factor."""
    role_columns = [roles["id_col"], roles["time_col"], *(roles["exposure_col"] or ())]
    features = [name for name in X if name not in role_columns]
    for flag in ("smooth", "shrink", "factors"):
        if unknown := [name for name in getattr(args, flag) or () if name not in features]:
            raise ValueError(f"--{flag} names {unknown}, but the rating factors are {features}.")
    options = {"freq": None, "split_periods": args.split_periods, "alpha": args.alpha}
    options |= {"smooth": args.smooth, "shrink": args.shrink} | roles
    X = X.astype(dict.fromkeys(args.factors or (), "category"))
    return Book(source, X, y, options, features, costs=_given_costs(args.claim_cost, list(y)))


def _given_costs(given: list[str] | None, targets: list[str]) -> dict[str, float] | None:
    """The amounts of ``--claim-cost``, by target."""
    if given is None:
        return None
    costs = pd.to_numeric(given, errors="coerce")
    if len(costs) not in (1, len(targets)) or not (np.isfinite(costs) & (costs >= 0)).all():
        raise ValueError(f"--claim-cost takes one amount, or one for each of {targets}.")
    return dict(zip(targets, np.broadcast_to(costs, len(targets)).tolist(), strict=True))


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
        table[args.time], freq = _read_times(table[args.time], args)
    X, y = table.drop(columns=args.targets), table[args.targets]
    columns = {"id_col": args.id, "time_col": args.time, "exposure_col": args.exposure}
    book = new_book(args.table.name, X, y, args, freq=freq, **columns)
    if book.is_timed:
        _warn_of_stray_periods(book)
    return _with_table_renewals(book)


def _read_times(column: pd.Series, args: Namespace) -> tuple[pd.Series, str | None]:
    """Whole numbers; or dates, and the length of their periods."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.start_time, args.freq or column.array.freqstr
    date_format = args.date_format or ("%Y%m" if holds_months(column) else None)
    if date_format is None and as_column(column).is_numeric:
        return column, None
    dates = read_dates(column, date_format)
    return dates, args.freq or _infer_freq(dates)


def _infer_freq(dates: pd.Series) -> str:
    """The length of a period, if each has one date, apart from strays, and they follow on."""
    distinct = pd.DatetimeIndex(main_periods(dates.index.to_series(), dates))
    steps = np.diff(distinct.year * 12 + distinct.month)
    for freq, months in (("Y", 12), ("6M", 6), ("Q", 3), ("M", 1)):
        if steps.min(initial=12) == months and not (steps % months).any():
            return freq
    raise ValueError(
        f"Column {dates.name!r} holds dates, which do not say how long a period is. Pass --freq "
        "Y, Q or M."
    )


def _warn_of_stray_periods(book: Book) -> None:
    """Warn of gaps and of a small last period: a mistyped time would be tested and priced."""
    periods, times = book.periods(), book.X[book.options["time_col"]]
    sizes = periods.value_counts().sort_index()

    def name(period: int) -> str:
        period_times = times[periods == period]
        return f"{book.period_name(period_times)} (line {period_times.index[0]})"

    if gaps := [pair for pair in pairwise(sizes.index) if pair[1] > pair[0] + 1]:
        before, after = gaps[-1]
        caution(
            f"Column {times.name!r} has no rows in the {after - before - 1:,} period(s) between "
            f"{name(before)} and {name(after)}, which count as time without cover. If they do not "
            "exist, correct the times, number them consecutively, or write dates such as 2024Q1."
        )
    last = book.main_periods()[-1]
    if len(later := sizes[sizes.index > last]):
        caution(
            f"Only the {later.sum():,} row(s) from period {name(later.index[0])} on come after the "
            f"rest; the period before has {sizes[last]:,}, and was taken for the last. They count "
            "in the fit, but not in the test or in a policy's record. If they are mistyped or "
            "incomplete, correct or remove them."
        )
    elif len(sizes) > 1 and sizes.iloc[-1] < 0.2 * sizes.iloc[-2]:
        caution(
            f"Only the {sizes.iloc[-1]:,} row(s) of the last period, {name(last)}, are "
            f"tested and priced; the period before has {sizes.iloc[-2]:,}. If they are mistyped or "
            "incomplete, correct or remove them."
        )


def _with_table_renewals(book: Book) -> Book:
    """Choose the rows to price: those of the last period, or all if there are no times."""
    X, periods = book.X, book.periods() if book.is_timed else None
    ids = X[book.options["id_col"]] if book.is_timed else X.index.to_series()
    full = pd.Series({k: full_exposure(X[k], ids, periods) for k in book.exposures}, dtype=float)
    if periods is None:
        return book.renewed(renew_rows(X, full))
    return book.renewed(renew_policies(X, ids, X[book.options["time_col"]], periods, full))


def book_of_spells(args: Namespace) -> Book:
    keys = args.on or [args.id]
    spells = read_columns(args.table, args, [args.id, args.start, args.end, *keys], True)
    needed = [*keys, args.claim_date, args.claim_type, args.amount]
    claims = read_columns(Path(args.claims), args, needed, False)
    for table in (spells, claims):
        for name in {args.start, args.end, args.claim_date} & set(table):
            table[name] = read_dates(table[name], args.date_format)
    _match_ids(spells, claims, args.id)
    if args.until:
        spells, claims = _cut_at_until(spells, claims, args)
    X, y, *amounts = build_panel(
        spells,
        claims,
        id_col=args.id,
        start_col=args.start,
        end_col=args.end,
        freq=args.freq or "Y",
        claim_date_col=args.claim_date,
        on=args.on,
        claim_type_col=args.claim_type,
        amount_col=args.amount,
    )
    spell = X.index.get_level_values("spell_row")
    only_keys = {*keys} - {args.id, *(args.features or ())}
    X = X.drop(columns=list(only_keys), errors="ignore").set_axis(spells.index[spell])
    book = new_book(
        f"{args.table.name} and {Path(args.claims).name}",
        X,
        y.set_axis(X.index).rename(columns=str),
        args,
        id_col=args.id,
        time_col="period",
        exposure_col=["exposure"],
        split_periods=bool(X.duplicated([args.id, "period"]).any()),
    )
    if amounts:
        book = replace(book, costs=_mean_costs(amounts[0], y, args.amount))
    starts, ends = (spells[name].iloc[spell] for name in (args.start, args.end))
    return book.renewed(renew_spells(book.X, book.X[args.id], starts, ends))


def _match_ids(spells: pd.DataFrame, claims: pd.DataFrame, name: str) -> None:
    """Make both tables' ids text, if one has only whole numbers and the other has text."""
    if name in claims and {spells[name].dtype.kind, claims[name].dtype.kind} == {"i", "O"}:
        for table in (spells, claims):
            table[name] = table[name].map(str, na_action="ignore")


def _cut_at_until(
    spells: pd.DataFrame, claims: pd.DataFrame, args: Namespace
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """End all cover, open spells too, on the last day whose claims are known."""
    until = pd.to_datetime(args.until, format="%Y-%m-%d", errors="coerce")
    if pd.isna(until):
        raise ValueError(f"--until takes a date such as 2024-12-31, not {args.until!r}.")
    is_later_spell = spells[args.start].dt.normalize() > until
    is_later_claim = claims[args.claim_date].dt.normalize() > until if args.claim_date else None
    n_later_claims = 0 if is_later_claim is None else is_later_claim.sum()
    if is_later_spell.any() or n_later_claims:
        caution(
            f"--until leaves out {is_later_spell.sum():,} later spell(s) and {n_later_claims:,} "
            "later claim(s)."
        )
    ends = spells[args.end].where(spells[args.end] <= until, until)
    return spells.assign(**{args.end: ends})[
        ~is_later_spell
    ], claims if is_later_claim is None else claims[~is_later_claim]


def _mean_costs(amounts: pd.DataFrame, counts: pd.DataFrame, column: str) -> dict[str, float]:
    costs = (amounts.sum() / counts.sum()).rename(index=str)
    if not (costs >= 0).all():
        raise ValueError(
            f"Column {column!r} gives {[*costs.index[~(costs >= 0)]]} no mean cost of 0 or more. "
            "Pass --claim-cost in place of --amount."
        )
    return dict(costs.items())
