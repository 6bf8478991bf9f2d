"""The options that shape a tariff's terms, matched to the columns of X."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from skcount._inputs.roles import flatten
from skcount._inputs.table import find_column


@dataclass(frozen=True)
class FeatureFinder:
    """Finds a feature by its name, or by the number of its column in X."""

    columns: Sequence[str] | None
    n_columns: int
    positions: Sequence[int]

    @property
    def names(self) -> list[str]:
        return [self.columns[i] if self.columns else f"x{i}" for i in self.positions]

    def find(self, key: Any, option: str) -> int:
        """Its place among the features."""
        position = find_column(key, self.columns, self.n_columns)
        if position is None or position not in self.positions:
            known = self.names if self.columns else list(self.positions)
            raise ValueError(
                f"{option} mentions {key!r}, but the feature columns are {known[:30]}."
            )
        return list(self.positions).index(position)


@dataclass(frozen=True)
class TermOptions:
    """As in the constructor; after `by_place`, features are given by their places."""

    smooth: Any = ()
    shrink: Any = ()
    monotonic_cst: Any = field(default_factory=dict)
    interactions: Any = ()
    base_levels: Any = field(default_factory=dict)

    def by_place(self, finder: FeatureFinder) -> TermOptions:
        def places(keys: Any, option: str) -> list[int]:
            return [finder.find(key, option) for key in flatten(keys)]

        def rekeyed(values: Mapping[Any, Any] | None, option: str) -> dict[int, Any]:
            return {finder.find(key, option): value for key, value in (values or {}).items()}

        pairs = [places(pair, "interactions") for pair in self.interactions or ()]
        found = TermOptions(
            places(self.smooth, "smooth"),
            places(self.shrink, "shrink"),
            {i: int(v) for i, v in rekeyed(self.monotonic_cst, "monotonic_cst").items() if v},
            pairs,
            rekeyed(self.base_levels, "base_levels"),
        )
        found._check_conflicts(finder.names)
        return found

    def _check_conflicts(self, names: Sequence[str]) -> None:
        for i in set(self.smooth) & set(self.shrink):
            raise ValueError(
                f"{names[i]!r} is in both smooth and shrink. Keep it in smooth if it is a number "
                "whose neighbouring values are alike, and in shrink if it is a factor."
            )
        for number, (i, j) in enumerate(self.interactions):
            if i == j or {i, j} in map(set, self.interactions[:number]):
                raise ValueError(
                    f"interactions repeats a column or a pair in ({names[i]!r}, {names[j]!r}). "
                    "Name each pair of two different columns once."
                )
            for k in {i, j} & self.monotonic_cst.keys():
                raise ValueError(
                    f"{names[k]!r} is in both monotonic_cst and interactions, and the interaction "
                    "could undo its direction. Keep it in one of the two."
                )
