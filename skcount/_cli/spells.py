"""A book from a table of spells and a table of claims."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import pandas as pd

from skcount._cli.book import Book, new_book, read_columns
from skcount._cli.cells import read_dates
from skcount._inputs.panel import build_panel
from skcount._warn import warn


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
        spells, claims = _cut(spells, claims, args)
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
    return _with_spell_renewals(book, spells[args.end].iloc[spell])


def _match_ids(spells: pd.DataFrame, claims: pd.DataFrame, name: str) -> None:
    """One table's ids may all be plain numbers, where the other's are not."""
    if name in claims and {spells[name].dtype.kind, claims[name].dtype.kind} == {"i", "O"}:
        for table in (spells, claims):
            table[name] = table[name].map(str, na_action="ignore")


def _cut(
    spells: pd.DataFrame, claims: pd.DataFrame, args: Namespace
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """End all cover, open spells too, on the last day whose claims are known."""
    until = pd.to_datetime(args.until, format="%Y-%m-%d", errors="coerce")
    if pd.isna(until):
        raise ValueError(f"--until takes a date such as 2024-12-31, not {args.until!r}.")
    later = spells[args.start].dt.normalize() > until
    late = claims[args.claim_date].dt.normalize() > until if args.claim_date else None
    n_late = 0 if late is None else late.sum()
    if later.any() or n_late:
        warn(f"--until leaves out {later.sum():,} later spell(s) and {n_late:,} later claim(s).")
    ends = spells[args.end].where(spells[args.end] <= until, until)
    return spells.assign(**{args.end: ends})[~later], claims if late is None else claims[~late]


def _mean_costs(amounts: pd.DataFrame, counts: pd.DataFrame, column: str) -> dict[str, float]:
    costs = (amounts.sum() / counts.sum()).rename(index=str)
    if not (costs >= 0).all():
        raise ValueError(
            f"Column {column!r} gives {[*costs.index[~(costs >= 0)]]} no mean cost of 0 or more. "
            "Pass --claim-cost in place of --amount."
        )
    return dict(costs.items())


def _with_spell_renewals(book: Book, ends: pd.Series) -> Book:
    """``ends`` has the last day of each row's spell."""
    day, in_last = ends.max().normalize(), (book.X["period"] == book.X["period"].max()).to_numpy()
    in_force = in_last & (ends >= day).to_numpy()
    if in_force.sum() < 0.2 * in_last.sum():
        warn(
            f"Only {in_force.sum():,} of the last period's {in_last.sum():,} spells reach "
            f"{day:%Y-%m-%d}, and are priced. If the claims are known only up to an earlier day, "
            "pass it as --until: later cover counts as free of claims."
        )
    return book.renewed(book.X[in_force], f"Each spell in force on {day:%Y-%m-%d} is priced")
