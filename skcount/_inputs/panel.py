"""A panel of counts from a table of spells and a table of claims."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from skcount._arrays import Array
from skcount._inputs.claims import JoinKey, place_claims
from skcount._inputs.dates import Calendar
from skcount._inputs.records import named_column, read_records, refuse_missing, refuse_rows
from skcount._inputs.spells import Pieces, read_spell_dates
from skcount._inputs.table import Table


def build_panel(
    spells: Any,
    claims: Any,
    *,
    id_col: str,
    start_col: str,
    end_col: str,
    freq: str = "Y",
    claim_date_col: str | None = None,
    on: str | Sequence[str] | None = None,
    claim_type_col: str | None = None,
    amount_col: str | None = None,
) -> tuple[pd.DataFrame, ...]:
    """Cut spells of cover at period ends, and count the claims of each piece.

    No claim is dropped: one that fits no spell, or several, is an error that lists it.

    Parameters
    ----------
    spells : pandas or polars data frame
        A row for each stretch of cover with unchanged features. An id's spells may overlap.
    claims : pandas or polars data frame
        A row for each claim.
    id_col : str
        The column of ``spells`` with the subject. Without ``on``, ``claims`` has it too.
    start_col, end_col : str
        The columns of ``spells`` with the first and the last covered day, as dates or ISO text.
        A timestamp counts as its local calendar date.
    freq : str, default="Y"
        The periods: "Y", "Q", "M", "W" or "D", or anchored, as in "Y-JUN" (July to June).
    claim_date_col : str, optional
        The column of ``claims`` with the date of occurrence, which picks the spell and the
        period. Without it ``on`` is needed, and a spell with a claim must lie within one period.
    on : str or list of str, optional
        Columns of both tables by which a claim finds its spell, in place of ``id_col``.
    claim_type_col : str, optional
        The column of ``claims`` whose values become the columns of ``y``: all the categories of a
        categorical, or else the sorted values. Without it, ``y`` has the one column "claims".
    amount_col : str, optional
        The column of ``claims`` to add up in ``amounts``. It may be negative, but not missing.

    Returns
    -------
    X : DataFrame of shape (n_pieces, n_spell_columns)
        The spell's columns without its two dates, then ``period`` (an integer for calendar years,
        otherwise a pandas period) and ``exposure`` (covered days over the days in the period).
        The index is ``(spell_row, piece)``: the position in ``spells``, and 0, 1, ... within it.
    y : DataFrame of shape (n_pieces, n_types)
        The numbers of claims, with the index of ``X``.
    amounts : DataFrame of shape (n_pieces, n_types)
        Their total amounts. Returned only with ``amount_col``.

    Examples
    --------
    >>> import pandas as pd
    >>> from skcount import build_panel
    >>> spells = pd.DataFrame({"policy": ["A"], "start": ["2023-10-20"], "end": ["2024-12-31"]})
    >>> claims = pd.DataFrame({"policy": ["A"], "date": ["2024-02-29"]})
    >>> X, y = build_panel(
    ...     spells, claims, id_col="policy", start_col="start", end_col="end", claim_date_col="date"
    ... )
    >>> X.join(y)
                    policy  period  exposure  claims
    spell_row piece
    0         0          A    2023       0.2       0
              1          A    2024       1.0       1
    """
    calendar = Calendar(freq)
    keys, option = _key_names(id_col, on, claim_date_col)
    spells, claims = read_records(spells, "spells"), read_records(claims, "claims")
    refuse_missing(named_column(spells, id_col, "id_col"), "Give every spell its subject's id.")
    first, last = read_spell_dates(
        named_column(spells, start_col, "start_col"), named_column(spells, end_col, "end_col")
    )
    features = _features(spells, [start_col, end_col])
    link = JoinKey.read(spells, claims, keys, option, dates=[start_col, end_col])
    date = None
    if claim_date_col is not None:
        date = named_column(claims, claim_date_col, "claim_date_col")
    claim_type, types = _read_types(claims, claim_type_col)
    amount = None if amount_col is None else _read_amounts(claims, amount_col)

    pieces = Pieces.cut(first, last, calendar)
    cell = place_claims(link, date, first, last, pieces) * len(types) + claim_type
    X = _piece_table(features, pieces)
    y = _totals(cell, None, X.index, types)
    return (X, y) if amount is None else (X, y, _totals(cell, amount, X.index, types))


def _key_names(
    id_col: str, on: str | Sequence[str] | None, claim_date_col: str | None
) -> tuple[list[str], str]:
    """The columns that link the two tables, and the option that named them."""
    if on is None and claim_date_col is None:
        raise ValueError(
            "A claim finds its spell by id and date, or by columns that both tables have. Set "
            "claim_date_col, or on=[...], or both."
        )
    if on is None:
        return [id_col], "id_col"
    names = list(on) if pd.api.types.is_list_like(on) else [str(on)]
    if not names:
        raise ValueError("on names no column. Name at least one, or leave it out to match by id.")
    return names, "on"


def _features(spells: Table, dates: list[str]) -> pd.DataFrame:
    """The spells without their dates, which estimators would refuse as features."""
    features = spells.data.drop(columns=dates)
    if taken := [name for name in ("period", "exposure") if name in features.columns]:
        raise ValueError(
            f"spells already has the columns {taken}, which build_panel works out from the "
            "dates. Drop or rename them first."
        )
    return features


def _read_types(claims: Table, name: str | None) -> tuple[Array, pd.Index]:
    """Each claim's column of ``y``, and the labels of those columns."""
    if name is None:
        return np.zeros(claims.n_rows, dtype=np.intp), pd.Index(["claims"])
    column = named_column(claims, name, "claim_type_col")
    refuse_missing(column, 'Give every claim a type, if need be "other".')
    if isinstance(column.values.dtype, pd.CategoricalDtype):
        codes, labels = column.values.cat.codes, column.values.cat.categories
    else:
        codes, labels = pd.factorize(column.values, sort=True)
    return np.asarray(codes, dtype=np.intp), pd.Index(labels.tolist())


def _read_amounts(claims: Table, name: str) -> Array:
    column = named_column(claims, name, "amount_col")
    remedy = "Give every claim its amount: an estimate if it is open, or 0 if nothing was paid."
    refuse_missing(column, remedy)
    amount = column.numbers().astype(float)
    refuse_rows([column], ~np.isfinite(amount), f"{column.label} is not finite", remedy)
    return amount


def _piece_table(features: pd.DataFrame, pieces: Pieces) -> pd.DataFrame:
    # Positions, because the labels of spells may repeat and polars has none.
    index = pd.MultiIndex(
        levels=[np.arange(len(features)), np.arange(pieces.place.max(initial=-1) + 1)],
        codes=[pieces.spell, pieces.place],
        names=["spell_row", "piece"],
    )
    copied = features.take(pieces.spell)
    copied.index = index
    added = {"period": pieces.calendar.labels(pieces.period), "exposure": pieces.exposure}
    # Inserting the columns would warn of fragmentation in a wide table that came from polars.
    return pd.concat([copied, pd.DataFrame(added, index=index)], axis=1)


def _totals(cell: Array, amount: Array | None, index: pd.Index, types: pd.Index) -> pd.DataFrame:
    """The claims' number, or their total ``amount``, in each flat ``cell`` of pieces by types."""
    totals = np.bincount(cell, weights=amount, minlength=len(index) * len(types))
    totals = totals.astype(np.int64 if amount is None else float, copy=False)
    return pd.DataFrame(totals.reshape(len(index), len(types)), index=index, columns=types)
