"""From the flags and the files to the rows of the study, and the rows to price."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skcount._cli.cells import as_column, typed, warn_of_codes, warn_of_spellings
from skcount._cli.files import read_sheet
from skcount._inputs.keys import read_time

#: An exposure in periods may exceed 1 by this much, as 366 days over 365 do.
FULL = 1.02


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
    #: The exposure of a whole period.
    full: float = 1.0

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
            keep_exposure |= self.X[self.exposures].max(axis=None) > FULL
            if not keep_exposure:
                rows = rows.assign(**{k: self.full * (rows[k] > 0) for k in self.exposures})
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
    table = typed(sheet, {args.id, args.claim_type, *factors}, args.decimal)
    for name in table.select_dtypes(exclude="number"):
        warn_of_spellings(table[name])
    if sheet.kind != "parquet":
        for name in table.select_dtypes("number"):
            if name not in (*needed, *(args.smooth or ())):
                warn_of_codes(sheet.cells[name])
    return table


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
