"""Which rows are held out, and how the others are cut into folds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skcount._arrays import Array
from skcount._cli.book import Book
from skcount.model_selection._folds import Split

_N_FOLDS, _HELD_OUT_PARTS, _FEWEST = 3, 5, 20


@dataclass(frozen=True)
class Plan:
    is_held_out: Array
    #: Positions among the rows that are not held out.
    folds: list[Split]
    #: Both in words.
    held_out: str
    validation: str


def make_plan(book: Book) -> Plan:
    unit = "rows" if book.options["id_col"] is None else "policies"
    by_lot = f"{_N_FOLDS} folds of {unit}"
    if not book.is_timed:
        lots = _lots(book)
        held = lots % _HELD_OUT_PARTS == 0
        return Plan(held, _folds(lots[~held]), f"a fifth of the {unit}", by_lot)
    periods = book.periods().to_numpy()
    *earlier, last = np.unique(periods)
    if not earlier:
        raise ValueError(
            "The table has one period only. Leave out --time, or use a shorter --freq."
        )
    held = periods == last
    name = f"period {book.period_name(book.X[book.options['time_col']][held])}"
    # A fit to one period shows no dependence over time, so every fit here gets two or more.
    if len(earlier) == 1:
        held &= _lots(book) % _HELD_OUT_PARTS == 0
        return Plan(held, _folds(_lots(book)[~held]), f"{name} of a fifth of the policies", by_lot)
    if len(earlier) == 2:
        return Plan(held, _folds(_lots(book)[~held]), name, by_lot)
    own, tested = periods[~held], earlier[2:][-_N_FOLDS:]
    folds = [(np.flatnonzero(own < t), np.flatnonzero(own == t)) for t in tested]
    which = f"each of the {len(folds)} periods" if len(folds) > 1 else "the period"
    return Plan(held, folds, name, f"{which} before it, predicted from the earlier ones")


def _lots(book: Book) -> Array:
    """For each row, its policy's place in a fixed shuffle."""
    id_col = book.options["id_col"]
    ids = np.arange(len(book.X)) if id_col is None else book.X[id_col].astype(str)
    codes, labels = pd.factorize(ids, sort=True)
    if len(labels) < _FEWEST:
        raise ValueError(f"Cross-validation needs {_FEWEST} policies, and there are {len(labels)}.")
    return np.asarray(np.random.default_rng(0).permutation(len(labels))[codes])


def _folds(lots: Array) -> list[Split]:
    fold = lots % _N_FOLDS
    return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(_N_FOLDS)]
