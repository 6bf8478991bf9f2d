"""What one claim costs, for each row and target."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import _safe_indexing

from skcount._arrays import Array
from skcount._inputs.data import target_columns
from skcount._inputs.frames import as_pandas
from skcount._inputs.roles import find_target
from skcount._inputs.table import Column, Table
from skcount._inputs.values import read_non_negative


@dataclass(frozen=True)
class Costs:
    """The mean and the variance of one claim's cost, each ``(n, m)``."""

    mean: Array
    variance: Array

    @classmethod
    def read(cls, cost: Any, variance: Any, X: Any, targets: Sequence[str]) -> Costs:
        """``X`` is what the user passed, before any Pipeline's steps."""
        mean = _Option("claim_cost", X, targets).read(cost)
        spread = _Option("claim_cost_variance", X, targets).read(variance)
        for target, own, own_spread in zip(targets, mean.T, spread.T, strict=True):
            Column(own_spread, f"claim_cost_variance of {target!r}").refuse(
                (own == 0) & (own_spread > 0),
                "is positive where claim_cost is 0",
                "A claim that costs nothing has no variance.",
            )
        return cls(mean, spread)

    def pooled(self, counts: Array, part: Array) -> Costs:
        """Of a claim from each ``part``, which falls to its rows by their expected ``counts``."""

        def by_part(values: Array) -> Array:
            return np.asarray(pd.DataFrame(values).groupby(part).sum())

        weights = np.where(by_part(counts)[part] > 0, counts, 1.0)
        weights = weights / by_part(weights)[part]
        lowest = np.asarray(pd.DataFrame(self.mean).groupby(part).min())
        mean = lowest + by_part(weights * (self.mean - lowest[part]))  # equal costs stay exact
        return Costs(mean, by_part(weights * (self.variance + (self.mean - mean[part]) ** 2)))


@dataclass(frozen=True)
class _Option:
    name: str
    X: Any
    targets: Sequence[str]

    def read(self, given: Any) -> Array:
        table, m = Table(self.X, "X"), len(self.targets)
        if (each := self._by_target(given, table.n_rows)) is not None:
            pairs = zip(self.targets, each, strict=True)
            columns = [self._one(table, own, f"{self.name}[{k!r}]") for k, own in pairs]
        else:
            found = self._table(table, given, self.name)
            by_name = self.targets != [f"y{j}" for j in range(m)]
            columns = found.columns() * m
            if found.n_columns > 1:
                columns = target_columns(found, [*self.targets], by_name)
        remedy = "Costs and their variances must be finite and not negative."
        return np.column_stack([read_non_negative(c, "value", remedy) for c in columns])

    def _by_target(self, given: Any, n_rows: int) -> list[Any] | None:
        """The entry of each target; None if ``given`` is one thing for all of them."""
        m = len(self.targets)
        is_labelled = isinstance(given, pd.Series) and (
            len(given) != n_rows or {*given.index} in ({*self.targets}, {*range(m)})
        )
        if isinstance(given, Mapping) or (is_labelled and len(given) <= m):
            found = {find_target(k, self.targets, self.name): own for k, own in given.items()}
            if len(found) < m:
                raise self._misshapen()
            return [found[j] for j in range(m)]
        if isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim == 1):
            is_square = n_rows == m and all(isinstance(own, list | tuple) for own in given)
            if len(given) == m and not is_square:
                return list(given)
            if len(given) != n_rows:
                raise self._misshapen()
        return None

    def _misshapen(self) -> ValueError:
        return ValueError(
            f"{self.name} must be one number, or one for each of {list(self.targets)}, or one for "
            "each row, or a fitted regressor."
        )

    def _one(self, table: Table, given: Any, name: str) -> Column:
        found = self._table(table, given, name)
        if found.n_columns != 1:
            raise ValueError(f"{name} must give one value for each row, not {found.n_columns}.")
        return found.column(0)

    def _table(self, table: Table, given: Any, name: str) -> Table:
        if hasattr(given, "predict"):
            names = getattr(given, "target_names_", None)
            given = given.predict(self._features_for(given, table, name))
            if names and set(names) == {*self.targets}:
                given = pd.DataFrame(np.asarray(given), table.index, names)
        elif np.ndim(as_pandas(given)) == 0:
            given = np.full(table.n_rows, given)
        return table.beside(given, name)

    def _features_for(self, regressor: Any, table: Table, name: str) -> Any:
        """The columns of X that the regressor was fitted to."""
        wanted = getattr(regressor, "feature_names_in_", None)
        if wanted is not None and table.names:
            if missing := [column for column in wanted if column not in table.names]:
                raise ValueError(
                    f"The regressor in {name} needs the columns {missing}, which X lacks. Pass its "
                    "predictions instead, one for each row."
                )
            return _safe_indexing(self.X, [table.names.index(c) for c in wanted], axis=1)
        if getattr(regressor, "n_features_in_", table.n_columns) != table.n_columns:
            raise ValueError(
                f"The regressor in {name} takes {regressor.n_features_in_} columns, and X has "
                f"{table.n_columns}. Fit it to named columns of X, or pass its predictions."
            )
        return self.X
