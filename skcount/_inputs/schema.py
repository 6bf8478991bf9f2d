"""What a fit learned about its input, and the coding of new rows by it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from skcount._arrays import Array, offsets
from skcount._inputs.design import Design
from skcount._inputs.features import Feature, Term, list_terms
from skcount._inputs.learning import is_number_matrix
from skcount._inputs.levels import factorize, look_alikes, spell_out
from skcount._inputs.table import Column, Table
from skcount._warn import warn


@dataclass(frozen=True)
class Schema:
    """What a fit learned about its input, by which later calls are read."""

    features: list[Feature]
    features_named: bool
    target_names: list[str]
    targets_named: bool
    y_ndim: int
    uses_exposure: bool = False
    #: All the columns of X in fit, roles included; unknown for parameters set by hand.
    columns: list[str] | None = None
    n_columns: int | None = None
    #: The column names that ``y_lag`` and ``exposure`` had as keywords.
    keyword_columns: dict[str, list[str]] = field(default_factory=dict)
    #: Pairs of places in ``features``; and for each, the combinations that the fit did not see.
    interactions: list[list[int]] = field(default_factory=list)
    empty_cells: list[list[int]] = field(default_factory=list)

    @cached_property
    def terms(self) -> list[Term]:
        """Each feature's own, then the interactions."""
        return list_terms(self.features, self.interactions)

    @property
    def design_names(self) -> list[str]:
        return [name for term in self.terms for name in term.column_names]

    @cached_property
    def term_columns(self) -> list[slice]:
        """Where each term stands in the design, whose column 0 is the intercept."""
        bounds = 1 + offsets(np.array([len(term.column_names) for term in self.terms], dtype=int))
        return [*map(slice, bounds[:-1], bounds[1:])]

    def partners(self, feature: int) -> list[str]:
        """The names of the features that one interacts with."""
        pairs = (pair for pair in self.interactions if feature in pair)
        return [self.features[i].name for pair in pairs for i in pair if i != feature]

    def with_parts(self, design: Design, values: Sequence[Array] | None) -> Design:
        """The design in the columns of ``coef_``, from each feature's ``values``."""
        if values is None:
            return design
        parts = [term.part([values[i] for i in term.members]) for term in self.terms]
        return replace(design, values=values, parts=parts)

    def code(self, table: Table, positions: Sequence[int]) -> Design:
        """Code new rows as the training rows were."""
        design = Design(table, positions)
        if all(feature.is_number for feature in self.features) and is_number_matrix(table):
            return design
        values: list[Array] = []
        doubts: list[str] = []
        for feature, column in zip(self.features, table.columns(positions), strict=True):
            is_factor = feature.levels is not None
            values.append(
                _level_numbers(feature, column, doubts) if is_factor else column.numbers()
            )
        if doubts:
            warn(f"Levels unseen in fit count as another level: {'; '.join(doubts)}.")
        self._warn_of_empty_cells(values)
        return self.with_parts(design, values)

    def _warn_of_empty_cells(self, values: Sequence[Array]) -> None:
        for (i, j), empty in zip(self.interactions, self.empty_cells, strict=True):
            left, right = self.features[i], self.features[j]
            if not empty or left.levels is None or right.levels is None:
                continue
            rows = np.flatnonzero(np.isin(values[i] * len(right.levels) + values[j], empty))
            if len(rows):
                first = (left.levels[values[i][rows[0]]], right.levels[values[j][rows[0]]])
                warn(
                    f"{len(rows):,} row(s) have a combination of {left.name!r} and {right.name!r} "
                    f"unseen in fit, first {first} in row {rows[0]}. Their prices are inferred "
                    "from other combinations. Merge levels, or name one of the two in shrink."
                )


def _level_numbers(feature: Feature, column: Column, doubts: list[str]) -> Array:
    """Each row's place in the feature's levels; what is to be said of it goes to ``doubts``."""
    assert feature.levels is not None
    codes, levels = factorize(column)
    known = {level: i for i, level in enumerate(feature.levels)}
    if new := [level for level in levels if level not in known]:
        spelt = {str(level) for level in feature.levels if level is not None}
        column.refuse(
            np.array([v not in known and bool({str(v), _spelling(v)} & spelt) for v in levels])[
                codes
            ],
            "has a known level in another type than in fit (text against number)",
            "Give the column the type that it had in fit.",
        )
        alike = [group for group in look_alikes([*known, *new]) if set(group) & set(new)]
        if alike or not feature.shrunk:
            stand_in = "the average" if feature.shrunk else repr(feature.levels[feature.usual])
            doubt = f"{feature.name!r} has {new[:5]}, counted as {stand_in}"
            hints = ", ".join(map(spell_out, alike[:5]))
            doubts.append(
                doubt + f" ({hints} differ only in case, spaces or Unicode form)" * bool(alike)
            )
    unseen = len(known) if feature.shrunk else feature.usual
    return np.array([known.get(level, unseen) for level in levels], dtype=np.int32)[codes]


def _spelling(level: Any) -> str:
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)
