"""The columns in which a feature is fitted, which never depend on its base level.

A feature spans some elementary functions: a factor's indicators, a curve's B-splines, or 1 and a
number. A `Basis` combines them into the columns that suit its penalty and its constraint.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from skcount._arrays import Array
from skcount._inputs.features import Feature
from skcount._inputs.levels import level_name, natural_order
from skcount._inputs.parts import Curve, Levels, Numbers, Part
from skcount._inputs.splines import bends, splines_at, straight_line


@dataclass(frozen=True)
class Basis:
    feature: Feature
    #: ``(elementary functions, columns)``.
    table: sparse.csr_array
    #: The penalty is the sum of squares of ``root @ coefficients``; None for no penalty.
    root: sparse.csr_array | None = None
    #: For each column or for all: 1 if its coefficient must not be negative, -1 if not positive.
    directions: Array | int = 0

    @property
    def width(self) -> int:
        return int(self.table.shape[1])

    @property
    def names(self) -> list[str]:
        """A column of one level is named after it, as in ``coef_names_``."""
        name, levels = self.feature.name, self.feature.levels
        if levels is None or self.feature.direction:
            return [name] if self.width == 1 else [f"{name}~{i}" for i in range(self.width)]
        return [f"{name}={level_name(levels[i])}" for i in self.table.tocsc().indices]

    def part(self, values: Array) -> Part:
        if self.feature.levels is not None:
            return Levels(values, self.table)
        if self.feature.knots is not None:
            return Curve(values, np.array(self.feature.knots), self.table.toarray()).tabulated()
        shift, slope = self.table.toarray()[:, 0]
        return Numbers(values if (shift, slope) == (0, 1) else shift + slope * values)

    def in_contrasts(self) -> sparse.csr_array:
        """``(1 + contrasts, columns)``: each column from 1 and the feature's own contrasts."""
        if self.feature.is_number:
            return self.table
        first, n_others = self.table[[0]], self.table.shape[0] - 1
        others = self.table[1:] - sparse.csr_array(np.ones((n_others, 1))) @ first
        if self.feature.knots is not None:
            at_base = splines_at(np.array(self.feature.knots), self.feature.base)
            first = sparse.csr_array(at_base[None] @ self.table)
        return sparse.csr_array(sparse.vstack([first, others], format="csr"))


def identity(size: int) -> sparse.csr_array:
    return sparse.eye_array(size, format="csr")


def factor_basis(feature: Feature, penalised: bool) -> Basis:
    """Under a penalty every level has a column; without, all but the most frequent."""
    assert feature.levels is not None
    if feature.direction:
        return _steps(feature, penalised)
    levels = feature.levels
    places = sorted(range(len(levels)), key=lambda i: natural_order(levels[i]))
    if penalised:
        return Basis(feature, identity(len(levels))[:, places], identity(len(levels)))
    return Basis(feature, identity(len(levels))[:, [i for i in places if i != feature.usual]])


def _steps(feature: Feature, penalised: bool) -> Basis:
    """A column for each step up to a level that was seen, and a free one for missing."""
    assert feature.levels is not None and feature.order is not None
    size, order = len(feature.levels), np.array(feature.order, dtype=int)
    is_seen = np.arange(size) < size - feature.n_unseen
    n_steps = np.zeros(size, dtype=int)
    n_steps[order] = np.cumsum(is_seen[order]) - 1
    table = 1.0 * (n_steps[:, None] > np.arange(n_steps.max()))
    directions = np.full(table.shape[1], feature.direction)
    if None in feature.levels and len(order):
        table = np.column_stack([table, [level is None for level in feature.levels]])
        directions = np.append(directions, 0)
    root = None
    if penalised and table.size:
        departures = table[is_seen] - table[is_seen].mean(axis=0)
        root = sparse.csr_array(linalg.cholesky(departures.T @ departures))
    return Basis(feature, sparse.csr_array(table), root, directions)


def curve_basis(feature: Feature, middle: float) -> Basis:
    """A straight line and then the bends, all 0 at ``middle``; or, if monotone, steps."""
    knots = np.array(feature.knots)
    roughness, size = bends(knots), len(knots) - 4
    if feature.direction:  # a spline is monotone everywhere if its coefficients are
        table = np.tri(size, size - 1, -1)
        root = sparse.csr_array(roughness @ table)
    else:
        _, sizes, vectors = linalg.svd(roughness, full_matrices=False)
        table = np.column_stack([straight_line(knots), vectors.T / sizes])
        root = identity(size - 1)[1:]
    centred = table - splines_at(knots, middle) @ table
    return Basis(feature, sparse.csr_array(centred), root, feature.direction)


def number_basis(feature: Feature, middle: float, unit: float) -> Basis:
    """``(x - middle) / unit``, for a slope that differs by level."""
    return Basis(feature, sparse.csr_array(np.array([[-middle], [1.0]]) / unit))
