"""The rows of a rating table: each term's levels, or a grid of its values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from skcount._arrays import Array
from skcount._inputs.data import Data
from skcount._inputs.features import Feature, Term
from skcount._inputs.levels import level_name, natural_order

PER_UNIT = "per unit"
_MOST_WHOLE, _GRID_POINTS = 200, 50


@dataclass(frozen=True)
class Axis:
    """One feature's rows."""

    feature: Feature
    #: Level numbers, or numbers.
    values: Array
    labels: list[Any]

    @classmethod
    def of(cls, feature: Feature) -> Axis:
        if feature.levels is not None:
            places = _in_order(feature)
            levels = [feature.levels[i] for i in places]
            return cls(
                feature, np.array(places), [level_name(v) if v is None else v for v in levels]
            )
        if feature.knots is None:
            return cls(feature, np.ones(1), [PER_UNIT])
        points = np.union1d(
            grid(feature.knots[0], feature.knots[-1], feature.is_whole), feature.base
        )
        return cls.at(feature, points, feature.is_whole)

    @classmethod
    def at(cls, feature: Feature, points: Array, is_whole: bool = False) -> Axis:
        whole = is_whole and (points == points.round()).all()
        return cls(feature, points, (points.astype(np.int64) if whole else points).tolist())

    def rows_of(self, values: Array) -> Array:
        """The row of each value: the nearest on a grid, and -1 for a level that has none."""
        if self.feature.levels is not None:
            return np.asarray(np.append(np.argsort(self.values), -1)[values])
        return np.searchsorted((self.values[1:] + self.values[:-1]) / 2, values)


def _in_order(feature: Feature) -> list[int]:
    levels = feature.levels or ()
    ranked = list(feature.order or ())
    others = sorted({*range(len(levels))} - {*ranked}, key=lambda i: natural_order(levels[i]))
    return ranked + others


def grid(low: float, high: float, is_whole: bool) -> Array:
    """Every whole number if there are few; otherwise round numbers, and both ends."""
    if is_whole and high - low <= _MOST_WHOLE:
        return np.arange(low, high + 1.0)
    digits = int(np.floor(np.log10((high - low) / _GRID_POINTS)))
    step = max(k for k in (1, 2, 5) if k * 10.0**digits <= (high - low) / _GRID_POINTS * 1.000001)
    first, last = np.floor(low / step / 10.0**digits) + 1, np.ceil(high / step / 10.0**digits)
    inside = (np.arange(first, last) * step * 10.0**digits).round(max(-digits, 0))
    return np.union1d(inside[(low < inside) & (inside < high)], [low, high])


@dataclass(frozen=True)
class TermLevels:
    """One term's rows: those of its feature, or every combination of its two features' rows."""

    term: Term
    axes: list[Axis]

    @classmethod
    def of(cls, term: Term) -> TermLevels:
        return cls(term, [*map(Axis.of, term.features)])

    @property
    def values(self) -> list[Array]:
        return [a.ravel() for a in np.meshgrid(*(axis.values for axis in self.axes), indexing="ij")]

    @property
    def labels(self) -> list[Any]:
        if len(self.axes) == 1:
            return self.axes[0].labels
        return [f"{a}:{b}" for a in self.axes[0].labels for b in self.axes[1].labels]

    def totals(self, data: Data, of_rows: Array) -> Array:
        """Sum ``(m, n)`` values of the rows of ``data`` into ``(m, levels)``."""
        pairs = zip(self.axes, self.term.members, strict=True)
        places = np.array([axis.rows_of(data.design.feature_values(i)) for axis, i in pairs])
        known, shape = (places >= 0).all(axis=0), [len(axis.values) for axis in self.axes]
        cell = np.ravel_multi_index((*places[:, known],), shape)
        return np.array([np.bincount(cell, own[known], int(np.prod(shape))) for own in of_rows])
