"""A smooth term's cubic B-splines: their knots, and their roughness penalty."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from skcount._utils.arrays import Array

#: A smooth term needs at least this many distinct values.
MIN_DISTINCT_VALUES = 4
_MAX_SPLINES = 12
#: An isolated extreme value with less than this share of the weight does not stretch the curve.
_STRAY_SHARE = 0.005


@dataclass(frozen=True)
class DistinctValues:
    """A summary of a column's distinct values, among the rows with a positive weight."""

    size: int
    #: Gives the values that have these ranks, counted from 0.
    at_ranks: Callable[[Array], Array]
    #: The weighted median of the rows, not of the distinct values.
    median: float
    is_whole: bool
    #: The shares of the weight that the lowest and the highest value have.
    end_shares: Array

    @classmethod
    def of(cls, values: Array, weights: Array | None) -> DistinctValues:
        distinct, frequency = tally(values, weights)
        median = distinct[np.searchsorted(frequency.cumsum(), frequency.sum() / 2)]
        is_whole, end_shares = (distinct == distinct.round()).all(), frequency[[0, -1]]
        return cls(
            len(distinct), distinct.take, median, bool(is_whole), end_shares / frequency.sum()
        )

    def knots(self) -> Array:
        """At quantiles of the distinct values, so that ties never merge two knots."""
        first, last = self._spanned_ranks()
        ranks = first + np.linspace(0, 1, min(last - first + 1, _MAX_SPLINES) - 2) * (last - first)
        neighbours = np.union1d(np.floor(ranks), np.ceil(ranks)).astype(np.intp)
        return np.pad(np.interp(ranks, neighbours, self.at_ranks(neighbours)), 3, mode="edge")

    def _spanned_ranks(self) -> tuple[int, int]:
        """The ranks of the outer knots.

        They leave out a rare end value that lies further from the others than those are wide, such
        as one age of 999. It would bend the whole curve, and instead counts as the nearest value.
        """
        last = self.size - 1
        if self.size < MIN_DISTINCT_VALUES + 2:
            return 0, last
        below, width, above = np.diff(self.at_ranks(np.array([0, 1, last - 1, last])))
        is_stray = (np.array([below, above]) > width) & (self.end_shares < _STRAY_SHARE)
        return int(is_stray[0]), last - int(is_stray[1])


def tally(values: Array, weights: Array | None) -> tuple[Array, Array]:
    """The sorted distinct values that have a weight, and their weights."""
    if weights is None:  # much faster, as the rows need no codes
        return np.unique(values.astype(float), return_counts=True)
    distinct, codes = np.unique(values.astype(float), return_inverse=True)
    frequency = np.bincount(codes, weights)
    return distinct[frequency > 0], frequency[frequency > 0]


def splines_at(knots: Array, value: float) -> Array:
    """Each B-spline's value. They sum to 1."""
    return np.asarray(BSpline(knots, np.eye(len(knots) - 4), 3)(value))


def greville_abscissae(knots: Array) -> Array:
    """The coefficients of the line that rises from 0 to 1 (the Greville abscissae)."""
    unit = (knots - knots[0]) / (knots[-1] - knots[0])
    return np.asarray((unit[1:-3] + unit[2:-2] + unit[3:-1]) / 3)


def roughness_operator(knots: Array) -> Array:
    """From coefficients to changes of slope, ``(splines - 2, splines)``: 0 for a straight line.

    Each is multiplied by the local spacing. On even knots these are the second differences of a
    P-spline (Eilers and Marx 1996); on uneven ones, a curve is most flexible where values are
    dense.
    """
    abscissae = greville_abscissae(knots)
    slopes = np.diff(np.eye(len(abscissae)), axis=0) / np.diff(abscissae)[:, None]
    return np.asarray(np.diff(slopes, axis=0) * (abscissae[2:] - abscissae[:-2])[:, None] / 2)
