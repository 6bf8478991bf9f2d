"""New premiums beside today's: who pays more, who pays less, and which price fits the losses."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from skcount._data.validation.table import Column, Table
from skcount._data.validation.values import read_non_negative
from skcount._tariff.amounts import checked_amounts
from skcount._utils.arrays import Array
from skcount.exceptions import InputError
from skcount.metrics._lift import levels_or_bins

_BAND_ENDS = np.array([-0.5, -0.25, -0.1, -0.05, 0.05, 0.1, 0.25, 0.5, 1.0])


def compare_premiums(new: Any, current: Any, *, losses: Any = None, by: Any = None) -> pd.DataFrame:
    """Set two columns of premiums side by side, at equal totals.

    The new premiums are scaled to the current total. So the table shows how premium moves between
    the policies, apart from the overall change ``sum(new) / sum(current) - 1``.

    Parameters
    ----------
    new, current : arrays or Series of shape (n,)
        Each row's premium, for the same cover and the same exposure.
    losses : array or Series of shape (n,), optional
        What each row's claims cost. Use losses that the new premiums were not fitted to.
    by : array or Series of shape (n,), optional
        Group the rows by these levels, and not by their change. Numbers with more than 20
        distinct values are cut into ten bins of about equal size. Missing is a level.

    Returns
    -------
    DataFrame
        A row for each band of change that has any policies, or for each level. ``policies`` counts
        the rows, ``current`` and ``new`` are their premiums, and ``change`` is ``new / current -
        1``. With losses there are ``losses``, ``loss_ratio_current`` and ``loss_ratio_new`` too.
        The better premium is the one whose loss ratio differs less between the bands. A change on
        the end of two bands belongs to the one nearer to 0. Rows without a current premium are
        ``"only new"``, or ``"not covered"`` if they have neither.

    Examples
    --------
    >>> from skcount.ratemaking import compare_premiums
    >>> table = compare_premiums([160, 200, 240], [100, 100, 100])
    >>> table[["policies", "current", "new"]].rename_axis(None)
                  policies  current    new
    -25% to -10%         1    100.0   80.0
    -5% to +5%           1    100.0  100.0
    +10% to +25%         1    100.0  120.0
    """
    given = {"new": new, "current": current, "losses": losses, "by": by}
    tables = _aligned({name: values for name, values in given.items() if values is not None})
    rows = pd.DataFrame({name: _premiums(tables[name].column(0)) for name in ("current", "new")})
    rows["new"] *= rows["current"].sum() / rows["new"].sum()
    rows.insert(0, "policies", 1)
    if losses is not None:
        rows["losses"] = checked_amounts(tables["losses"].columns(), None)[:, 0]
    if by is None:
        groups, name = _bands_of_change(rows), "band"
    else:
        sizes = pd.DataFrame({"exposure": 1.0, "n_rows": 1.0}, rows.index)
        groups = levels_or_bins(tables["by"].column(0), sizes, None)
        name = (tables["by"].names or ["level"])[0]
    table = rows.groupby(groups, observed=True).sum()
    table.index = pd.Index([*table.index], dtype=object, name=name, tupleize_cols=False)
    premiums = table[["current", "new"]].where(lambda totals: totals > 0)
    table.insert(3, "change", table["new"] / premiums["current"] - 1)
    if losses is None:
        return table
    return table.join(premiums.rdiv(table["losses"], axis=0).add_prefix("loss_ratio_"))


def _aligned(given: dict[str, Any]) -> dict[str, Table]:
    """Each argument as one column, with the same rows as every other."""
    tables: dict[str, Table] = {}
    for name, values in given.items():
        if np.isscalar(values):
            raise ValueError(f"{name} must have a value for each row, and is {values!r}.")
        table = Table(values, name, vector=True)
        for earlier in tables.values():
            earlier.read_aligned(values, name)
            _check_same_policies(earlier, table)
        if table.n_columns != 1:
            raise ValueError(
                f"{name} must be one column, not {table.n_columns}. Compare one cover at a time, "
                "or the totals."
            )
        tables[name] = table
    return tables


def _check_same_policies(first: Table, second: Table) -> None:
    """Refuse two indexes that differ, unless one only counts the rows."""
    indexes = [table.index for table in (first, second) if table.index is not None]
    if len(indexes) < 2 or any(index.equals(pd.RangeIndex(len(index))) for index in indexes):
        return
    if not indexes[0].equals(indexes[1]):
        row = next(i for i, (a, b) in enumerate(zip(*indexes, strict=True)) if a != b)
        raise ValueError(
            f"{first.name} and {second.name} are for different policies: row {row} has the index "
            f"{indexes[0][row]} in one and {indexes[1][row]} in the other. Keep those that are in "
            "both, as Series.align(other, join='inner') does."
        )


def _premiums(column: Column) -> Array:
    values = read_non_negative(column, "premium", "Correct it, or leave the row out of both.")
    if not values.sum() > 0:
        raise InputError(column.label, "has no positive premium.", "Compare covers that are sold.")
    return values


def _bands_of_change(rows: pd.DataFrame) -> pd.Series:
    change = (rows["new"] / rows["current"] - 1).round(12)
    codes = np.searchsorted(_BAND_ENDS, change - np.sign(change) * 1e-13)
    ends = [f"{end:+.0%}" for end in _BAND_ENDS]
    between = [f"{low} to {high}" for low, high in pairwise(ends)]
    labels = [f"below {ends[0]}", *between, f"above {ends[-1]}", "only new", "not covered"]
    codes = np.where(rows["current"] > 0, codes, len(labels) - 1 - (rows["new"] > 0))
    return pd.Series(pd.Categorical.from_codes(codes, labels, ordered=True))
