"""A smooth term's cubic B-splines: their knots, and the measure of a curve's bends."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import BSpline

from skcount._arrays import Array

FEWEST_VALUES, _MOST_SPLINES = 4, 12


def place_knots(distinct: Array) -> Array:
    """At quantiles of the sorted ``distinct`` values, so that ties never merge two knots."""
    n_splines = min(len(distinct), _MOST_SPLINES)
    return np.pad(np.quantile(distinct, np.linspace(0, 1, n_splines - 2)), 3, mode="edge")


def splines_at(knots: Array, value: float) -> Array:
    """Each B-spline's value. They sum to 1."""
    return np.asarray(BSpline(knots, np.eye(len(knots) - 4), 3)(value))


def straight_line(knots: Array) -> Array:
    """The coefficients of the line that rises from 0 to 1 (the Greville abscissae)."""
    unit = (knots - knots[0]) / (knots[-1] - knots[0])
    return np.asarray((unit[1:-3] + unit[2:-2] + unit[3:-1]) / 3)


def bends(knots: Array) -> Array:
    """From coefficients to changes of slope, ``(splines - 2, splines)``: 0 for a straight line.

    Each is multiplied by the local spacing. On even knots these are the second differences of a
    P-spline (Eilers and Marx 1996); on uneven ones, a curve may bend most where the values are.
    """
    places = straight_line(knots)
    slopes = np.diff(np.eye(len(places)), axis=0) / np.diff(places)[:, None]
    return np.asarray(np.diff(slopes, axis=0) * (places[2:] - places[:-2])[:, None] / 2)
