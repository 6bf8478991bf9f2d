"""Carry a user's categorical columns through a shuffle, which cannot always join them itself."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class Categories:
    #: By column, the type in the first partition.
    types: Mapping[Any, pd.CategoricalDtype]
    #: The columns whose categories are the same in all partitions.
    shared: frozenset[Any]

    @classmethod
    def of(cls, frame: Any, first: pd.DataFrame) -> Categories:
        """``first`` has some rows of the Dask ``frame``."""
        types = {k: v for k, v in first.dtypes.items() if isinstance(v, pd.CategoricalDtype)}
        declared = frame.dtypes
        return cls(types, frozenset(name for name in types if declared[name] == types[name]))

    def plain(self, rows: pd.DataFrame) -> pd.DataFrame:
        """With codes where the categories are shared, and else with the values."""
        rows = rows.copy(deep=False)
        for name, dtype in self.types.items():
            if name not in self.shared:
                nullable = pd.array(dtype.categories[:1].tolist()).dtype
                rows[name] = rows[name].astype(object).astype(nullable)
            elif rows[name].dtype == dtype:
                rows[name] = rows[name].cat.set_categories(dtype.categories).cat.codes
            else:
                raise ValueError(
                    f"Column {name!r} of X has other categories in one partition than its Dask "
                    "frame declares. Call categorize on the frame."
                )
        return rows

    def restored(self, rows: pd.DataFrame) -> pd.DataFrame:
        rows = rows.copy(deep=False)
        for name, dtype in self.types.items():
            if name in self.shared:
                rows[name] = pd.Categorical.from_codes(rows[name], dtype=dtype)
                continue
            codes, values = pd.factorize(rows[name])
            known, values = dtype.categories, values.astype(dtype.categories.dtype)
            column = pd.Categorical.from_codes(codes, values, ordered=dtype.ordered)
            rows[name] = column.set_categories(known.append(values.difference(known)))
        return rows
