"""The values of a number that each level of a plain factor had in the fit, where the two interact.

A level's own curve or slope has no data beyond them: mopeds say nothing of 100 kW. A curve is held
flat there, as a smooth is beyond the training range. A straight line runs on, and so does a curve
with further interactions, which no rating table could show flat. Those get a warning instead.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skcount._data.design.factors import level_name
from skcount._data.design.terms import Feature, Term
from skcount._utils.arrays import Array
from skcount._utils.messages import option_name, warn
from skcount.exceptions import UnseenLevelWarning

#: How far a level's straight line and its curve may run on, as shares of its span's width.
_REACH_OF_LINE, _REACH_OF_CURVE = 1.0, 0.25


def factor_and_number(term: Term) -> tuple[int, int] | None:
    """The members in this order, if each level of a plain factor gets a slope or a curve."""
    is_factor = [feature.levels is not None for feature in term.features]
    if sorted(is_factor) != [False, True] or term.kind == "shrunk":
        return None
    return term.members[is_factor.index(True)], term.members[is_factor.index(False)]


@dataclass(frozen=True)
class LevelSpans:
    """One interaction's spans."""

    term: Term
    #: The indices of the interaction among the terms, and of its two features.
    index: int
    factor: int
    number: int
    #: ``(2, levels)``: each level's smallest and largest value.
    ends: Array
    is_flat_beyond: bool
    #: The design's columns of the number's main effect, and then of the interaction.
    columns: Array

    def _feature(self, index: int) -> Feature:
        return self.term.features[self.term.members.index(index)]

    def held(self, levels: Array, numbers: Array) -> Array:
        """The nearest numbers within their levels' spans. An infinite one stays an error."""
        return np.where(np.isinf(numbers), numbers, np.clip(numbers, *self.ends[:, levels]))

    def flattening(self, coef: Array, levels: Array, numbers: Array) -> Array:
        """What holding the curves flat adds to the predictors; ``coef`` is that of `columns`."""
        levels, numbers = np.broadcast_arrays(levels, numbers)
        held, curve = self.held(levels, numbers), self._feature(self.number)
        rows, out = np.flatnonzero(held != numbers), np.zeros((len(coef), len(numbers)))
        of_curve, of_interaction = np.split(coef, [len(curve.column_names)], axis=1)
        for sign, points in ((1.0, held), (-1.0, numbers)):
            values = [levels if i == self.factor else points for i in self.term.members]
            out[:, rows] += sign * curve.part(points).effects(of_curve, rows)
            out[:, rows] += sign * self.term.part(values).effects(of_interaction, rows)
        return out

    def flattening_of_term(
        self, coef: Array, given: dict[int, Array], bases: Sequence[Array]
    ) -> Array:
        """The part of `flattening` that a rating table shows in the term of the ``given`` features.

        It is 0 where one of them is at its base. ``bases`` has the factor's and the number's.
        """
        corners = [
            [(1.0, given[i]), (-1.0, base)] if i in given else [(1.0, base)]
            for i, base in zip((self.factor, self.number), bases, strict=True)
        ]
        parts = (
            a * b * self.flattening(coef, levels, numbers)
            for a, levels in corners[0]
            for b, numbers in corners[1]
        )
        return np.asarray(sum(parts))

    def is_far(self, levels: Array, numbers: Array) -> Array:
        """Whether a number lies so far beyond its level's span that its price is a guess."""
        reach = _REACH_OF_LINE
        if knots := self._feature(self.number).knots:
            numbers, reach = numbers.clip(knots[0], knots[-1]), _REACH_OF_CURVE
        low, high = self.ends[:, levels]
        return np.asarray(np.maximum(low - numbers, numbers - high) > reach * (high - low))

    def describe(self, level: int) -> str:
        factor, (low, high) = self._feature(self.factor), self.ends[:, level]
        assert factor.levels is not None
        return (
            f"{factor.name}={level_name(factor.levels[level])} has "
            f"{self._feature(self.number).name!r} only from {low:g} to {high:g} in the fit"
        )

    def warn_if_far(self, values: Sequence[Array]) -> None:
        """Warn of new rows whose prices run on far beyond their level's data."""
        levels, numbers = values[self.factor], values[self.number]
        if not self.is_flat_beyond and len(rows := np.flatnonzero(self.is_far(levels, numbers))):
            warn(
                f"{len(rows):,} row(s) lie far beyond their level's data, first row {rows[0]} at "
                f"{numbers[rows[0]]:g}: {self.describe(levels[rows[0]])}. Their prices are "
                "extrapolated. Check the values, or name the factor in "
                + option_name("shrink")
                + ".",
                UnseenLevelWarning,
            )
