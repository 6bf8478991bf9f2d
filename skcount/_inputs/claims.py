"""Which piece of which spell each claim belongs to."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skcount._arrays import Array, offsets
from skcount._inputs.dates import holds_dates, read_days
from skcount._inputs.keys import read_ids, sort_key
from skcount._inputs.records import MAX_LISTED, named_column, refuse_missing, refuse_rows
from skcount._inputs.spells import Pieces
from skcount._inputs.table import Column, Table

_FILL_KEY = "Claims find their spells by this column, so give every row its value."
_MIXED = "values of several types"


@dataclass(frozen=True)
class JoinKey:
    """The columns ``names`` of both tables, as group numbers that are equal where all agree."""

    names: list[str]
    claim_columns: list[Column]
    spell_group: Array
    claim_group: Array

    @classmethod
    def read(
        cls, spells: Table, claims: Table, names: Sequence[str], option: str, dates: Collection[str]
    ) -> JoinKey:
        """``option`` asked for the columns; those named in ``dates`` are dates even as text."""
        columns = [named_column(claims, name, option) for name in names]
        group = np.zeros(spells.n_rows + claims.n_rows, dtype=np.int64)
        for name, of_claims in zip(names, columns, strict=True):
            codes = _shared_codes(named_column(spells, name, option), of_claims, name in dates)
            # Numbered afresh for each column, so that the product cannot overflow.
            group = pd.factorize(group * (codes.max(initial=0) + 1) + codes)[0]
        return cls(list(names), columns, group[: spells.n_rows], group[spells.n_rows :])


def _shared_codes(of_spells: Column, of_claims: Column, is_date: bool) -> Array:
    """Non-negative numbers for the spells' values and then the claims', equal where those are."""
    columns = (of_spells, of_claims)
    if is_date or any(len(column.values) and holds_dates(column) for column in columns):
        days = np.concatenate([read_days(column, _FILL_KEY) for column in columns])
        return np.asarray(pd.factorize(days)[0])
    for column in columns:
        refuse_missing(column, _FILL_KEY)
    (spell_codes, known), (claim_codes, asked) = read_ids(of_spells), read_ids(of_claims)
    found = known.get_indexer(asked)[claim_codes]
    if len(known) and (_kind(known) != _kind(asked) or _kind(known) == _MIXED):
        refuse_rows(
            [of_claims],
            found < 0,
            f"{of_claims.label} holds {_kind(asked)} and {of_spells.label} holds {_kind(known)}, "
            "so a claim fits no spell",
            "Give both columns one type, for example with pandas.to_numeric or astype(str).",
        )
    return np.asarray(np.concatenate([spell_codes, found]) + 1)  # 0 is in no spell


def _kind(labels: pd.Index) -> str:
    kind = labels.inferred_type
    if kind in ("integer", "floating", "mixed-integer-float", "decimal"):
        return "numbers"
    return _MIXED if kind.startswith("mixed") else "text" if kind == "string" else f"{kind} values"


def place_claims(
    link: JoinKey, date: Column | None, first: Array, last: Array, pieces: Pieces
) -> Array:
    """Each claim's piece, for spells that cover the days from ``first`` to ``last``."""
    if date is None:
        return _place_undated(link, pieces)
    days = read_days(date, "Give every claim the date on which it occurred.")
    n_fits, spell = _covering_spells(link, first, last, days)
    columns, by = [*link.claim_columns, date], f"by {link.names} and the date ({date.label})"
    refuse_rows(
        columns,
        n_fits == 0,
        f"A claim fits no spell {by}",
        "No claim is dropped: correct these claims, add their spells, or remove them yourself. "
        "The date must be that of the occurrence, not of the report.",
    )
    if (n_fits > 1).any():
        claim = int(np.argmax(n_fits > 1))
        fits = (link.spell_group == link.claim_group[claim]) & (first <= days[claim])
        refuse_rows(
            columns,
            n_fits > 1,
            f"A claim fits several spells {by}",
            f"{_name_spells(fits & (last >= days[claim]))} Name the columns that tell them apart, "
            "such as the vehicle, in on=[...], or remove the overlap. Both dates count as "
            "covered: if a spell ends on the day that the next starts, move its end back a day.",
        )
    return pieces.find(spell, days)


def _place_undated(link: JoinKey, pieces: Pieces) -> Array:
    # With every spell and claim on the same day, the group alone decides.
    same_day = np.zeros_like(link.spell_group)
    n_fits, spell = _covering_spells(link, same_day, same_day, np.zeros_like(link.claim_group))
    refuse_rows(
        link.claim_columns,
        n_fits == 0,
        f"A claim fits no spell by {link.names}",
        "No claim is dropped: correct these claims, add their spells, or remove them yourself.",
    )
    if (n_fits > 1).any():
        fits = link.spell_group == link.claim_group[np.argmax(n_fits > 1)]
        refuse_rows(
            link.claim_columns,
            n_fits > 1,
            f"A claim fits several spells by {link.names}",
            f"{_name_spells(fits)} Add the columns that tell them apart to on=[...], set "
            "claim_date_col, or remove the duplicate spells.",
        )
    refuse_rows(
        link.claim_columns,
        pieces.is_cut(spell),
        f"A claim has no date, and its spell (found by {link.names}) crosses the end of a period",
        "Set claim_date_col, or choose a freq whose periods hold these spells whole.",
    )
    return pieces.find(spell, None)


def _covering_spells(link: JoinKey, first: Array, last: Array, days: Array) -> tuple[Array, Array]:
    """For each claim, how many spells of its group cover its day, and the sum of their rows.

    The spells that cover a day are those that have begun, less those that have ended. Running
    totals count both without forming (claim, spell) pairs, of which a fleet has too many. Where
    one spell is left, the sum is its row.
    """
    low = int(min(first.min(initial=0), days.min(initial=0)))
    high = int(max(last.max(initial=0), days.max(initial=0))) + 1
    claim_key = sort_key(link.claim_group, days, low, high)

    def reached(spell_days: Array) -> tuple[Array, Array]:
        key = sort_key(link.spell_group, spell_days, low, high)
        rows = np.argsort(key)
        count = np.searchsorted(key[rows], claim_key, side="right")
        return count, offsets(rows)[count]

    (n_begun, begun), (n_ended, ended) = reached(first), reached(last + 1)
    return n_begun - n_ended, begun - ended


def _name_spells(fits: Array) -> str:
    rows = np.flatnonzero(fits)
    more = f" and {len(rows) - MAX_LISTED:,} more" if len(rows) > MAX_LISTED else ""
    return f"The first fits the rows {rows[:MAX_LISTED].tolist()}{more} of spells."
