"""Spells of cover, and the pieces that period ends cut them into."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skcount._arrays import Array, expand, offsets
from skcount._inputs.dates import Calendar, read_days
from skcount._inputs.records import refuse_rows
from skcount._inputs.table import Column

#: A longer spell is taken for a placeholder date: 9999-12-31, but also 2099-12-31 or 1900-01-01.
MAX_YEARS = 50

_CLOSE = "End a spell that is still open on the last day for which the claims are known."


def read_spell_dates(start: Column, end: Column) -> tuple[Array, Array]:
    """The first and the last covered day of each spell."""
    first = read_days(start, "Give every spell its first covered day.")
    last = read_days(end, f"Give every spell its last covered day. {_CLOSE}")
    refuse_rows(
        [start, end],
        last < first,
        f"{end.label} is before the start ({start.label})",
        "Correct these reversed dates, or remove the spells if they never gave cover. Both dates "
        "count as covered, so a spell of one day ends on the day it starts.",
    )
    refuse_rows(
        [start, end],
        last - first > MAX_YEARS * 365.25,
        f"{end.label} is more than {MAX_YEARS} years after the start ({start.label})",
        f"Such dates usually stand for an open end or an unknown start. {_CLOSE} Split a spell "
        "that really is this long into shorter ones.",
    )
    return first, last


@dataclass(frozen=True)
class Pieces:
    """One piece for each spell and period that it touches, by spell and then by period.

    ``bounds`` has each spell's first piece, and then the number of pieces. The other arrays have a
    value per piece: its spell, its place in that spell, its period and the share of it covered.
    """

    calendar: Calendar
    bounds: Array
    spell: Array
    place: Array
    period: Array
    exposure: Array

    @classmethod
    def cut(cls, first: Array, last: Array, calendar: Calendar) -> Pieces:
        """Cut the spells that cover the days from ``first`` to ``last``, both included."""
        first_period = calendar.period_of(first)
        lengths = calendar.period_of(last) - first_period + 1
        spell, place = expand(lengths)
        period = first_period[spell] + place
        start, stop = calendar.first_day(period), calendar.first_day(period + 1)
        covered = np.minimum(last[spell] + 1, stop) - np.maximum(first[spell], start)
        return cls(calendar, offsets(lengths), spell, place, period, covered / (stop - start))

    def is_cut(self, spell: Array) -> Array:
        """Whether each of these spells crosses the end of a period."""
        return np.asarray(self.bounds[spell + 1] - self.bounds[spell] > 1)

    def find(self, spell: Array, days: Array | None) -> Array:
        """The piece of each spell that covers its day; without days, the spell's first piece."""
        piece: Array = self.bounds[spell]
        if days is not None:
            piece += self.calendar.period_of(days) - self.period[piece]
        return piece
