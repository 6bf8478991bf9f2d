"""The features and terms of a linear predictor, and their columns of the design matrix.

A `Feature` is what a fit learns about one column of X. A `Term` is a feature's main effect or the
interaction of two, and names the columns in which ``coef_`` states that effect. A `Part` holds one
term's values in some table, and builds its design columns for some rows at a time: `Numbers`,
`Levels` or `Curve` for a main effect, and `Product` for an interaction.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.interpolate import BSpline

from skcount._data.design.factors import level_name
from skcount._data.design.splines import splines_at
from skcount._utils.arrays import Array, Selection, expand, offsets

#: With at most this many distinct values, a curve is looked up in a table and not evaluated.
_MAX_TABULATED_VALUES = 4096


@dataclass(frozen=True)
class Feature:
    """A number, a factor (with ``levels``) or a curve (with ``knots``), as plain values."""

    name: str
    #: The base level comes first. None is the level of missing values.
    levels: Sequence[Any] | None = None
    #: The index in ``levels`` of the most frequent level. An unseen level counts as this one.
    usual: int = 0
    #: For an ordered categorical, the indices in ``levels`` from the lowest to the highest.
    order: Sequence[int] | None = None
    #: How many levels at the end no training row had. A monotone or a fixed factor keeps them.
    n_unseen: int = 0
    #: Whether the levels are drawn towards their average.
    shrunk: bool = False
    #: Whether the base level has a column too: in a fixed factor, or for want of an intercept.
    keeps_base: bool = False
    knots: Sequence[float] | None = None
    #: Where a curve's effect is 0.
    base: float = 0.0
    #: Whether a curve's training values were whole numbers.
    is_whole: bool = False
    #: A number's or a curve's smallest and largest training value, if known.
    span: Sequence[float] | None = None
    #: 1 if the effect may only rise, and -1 if it may only fall.
    direction: int = 0
    #: The coefficients ``[column][target]``, if they are given and not estimated.
    fixed: Sequence[Sequence[float]] | None = None

    @property
    def is_number(self) -> bool:
        return self.levels is None and self.knots is None

    @property
    def contrast_names(self) -> list[str]:
        """The names of the columns that are 0 at the base."""
        if self.levels is not None:
            return [f"{self.name}={level_name(level)}" for level in self.levels[1:]]
        if self.knots is not None:
            return [f"{self.name}~{i}" for i in range(1, len(self.knots) - 4)]
        return [self.name]

    @property
    def column_names(self) -> list[str]:
        base = [f"{self.name}={level_name(self.levels[0])}"] if self.levels else []
        return base * self.keeps_base + self.contrast_names

    def part(self, values: Array, with_base: bool = False) -> Part:
        """The columns for these numbers or level numbers.

        For a shrunk factor, the number after the last level stands for the average of the levels.
        """
        if self.levels is not None:
            table = sparse.eye_array(len(self.levels), format="csr")
            if self.shrunk:
                average = sparse.csr_array(np.full((1, len(self.levels)), 1 / len(self.levels)))
                table = sparse.vstack([table, average], format="csr")
            return Levels(values, sparse.csr_array(table if with_base else table[:, 1:]))
        if self.knots is not None:
            knots = np.array(self.knots)
            at_base = splines_at(knots, self.base)
            return Curve(values, knots, (np.eye(len(at_base)) - at_base)[:, 1:])
        return Numbers(values)


@dataclass(frozen=True)
class Term:
    """A feature's main effect, or the interaction of two features."""

    features: tuple[Feature, ...]
    #: Their indices among all the features.
    members: tuple[int, ...]

    @property
    def name(self) -> str:
        return ":".join(feature.name for feature in self.features)

    @property
    def kind(self) -> str:
        """``"shrunk"``, ``"smooth"``, ``"factor"`` or ``"linear"``."""
        if any(feature.shrunk for feature in self.features):
            return "shrunk"
        if any(feature.knots is not None for feature in self.features):
            return "smooth"
        return "linear" if any(feature.is_number for feature in self.features) else "factor"

    @property
    def is_fixed(self) -> bool:
        return self.features[0].fixed is not None

    @property
    def is_penalised(self) -> bool:
        """Whether the fit estimates a penalty for it."""
        return self.kind in ("shrunk", "smooth")

    @property
    def column_names(self) -> list[str]:
        if len(self.features) == 1:
            return self.features[0].column_names
        left, right = (feature.contrast_names for feature in self.features)
        return [f"{a}:{b}" for a in left for b in right]

    def part(self, values: Sequence[Array]) -> Part:
        """The columns for these ``values`` of the term's own features."""
        if len(self.features) == 1:
            return self.features[0].part(values[0], self.features[0].keeps_base)
        pairs = zip(self.features, values, strict=True)
        return Product(*(feature.part(feature_values) for feature, feature_values in pairs))


def list_terms(features: Sequence[Feature], interactions: Sequence[Sequence[int]]) -> list[Term]:
    """Each feature's main effect, and then the interactions."""
    groups = [*((i,) for i in range(len(features))), *map(tuple, interactions)]
    return [Term(tuple(features[i] for i in members), members) for members in groups]


class Part(ABC):
    """One term's columns of the design matrix.

    A row's cell is its level of a factor, its pair of levels in an interaction, or its value of a
    tabulated curve.
    """

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of columns."""

    @property
    def nonzeros_per_row(self) -> float:
        """About how many of the columns are not 0 in a row."""
        return self.width

    @property
    def cell_table(self) -> Any:
        """For columns that depend on a row's cell alone: ``(cells, width)``, sparse. Else None."""
        return None

    def cells(self, rows: Selection) -> Array:
        """Each row's cell, as a row number of `cell_table`."""
        raise NotImplementedError

    @abstractmethod
    def dense(self, rows: Selection) -> Array:
        """The columns, as a dense ``(width, rows)`` array."""

    def sparse_rows(self, rows: Selection) -> sparse.csr_array:
        """The columns, as a sparse ``(rows, width)`` array."""
        return sparse.csr_array(self.dense(rows).T)

    def effects(self, coef: Array, rows: Selection) -> Array:
        """The term's ``(k, rows)`` share of the linear predictors, for ``coef`` ``(k, width)``."""
        return np.asarray(coef @ self.dense(rows))


@dataclass(frozen=True)
class Numbers(Part):
    """A numeric feature's one column."""

    values: Array

    @property
    def width(self) -> int:
        return 1

    def dense(self, rows: Selection) -> Array:
        return np.asarray(self.values[rows], dtype=float)[None]

    def effects(self, coef: Array, rows: Selection) -> Array:
        return np.asarray(coef * self.values[rows])


@dataclass(frozen=True)
class Levels(Part):
    """A factor's columns: a row with the code ``c`` has the values ``table[c]``."""

    codes: Array
    table: sparse.csr_array

    @property
    def width(self) -> int:
        return int(self.table.shape[1])

    @property
    def nonzeros_per_row(self) -> float:
        return max(float(np.median(np.diff(self.table.indptr))), 1.0)

    @property
    def cell_table(self) -> Any:
        return self.table

    def cells(self, rows: Selection) -> Array:
        return self.codes[rows]

    @cached_property
    def _by_column(self) -> Array:
        return np.ascontiguousarray(self.table.T.toarray())

    def dense(self, rows: Selection) -> Array:
        return self._by_column.take(self.codes[rows], axis=1)

    def sparse_rows(self, rows: Selection) -> sparse.csr_array:
        return self.table[self.codes[rows]]

    def effects(self, coef: Array, rows: Selection) -> Array:
        return np.ascontiguousarray((self.table @ coef.T).T).take(self.codes[rows], axis=1)


@dataclass(frozen=True)
class Curve(Part):
    """A cubic spline for each column of ``table``, flat beyond the outer knots."""

    values: Array
    knots: Array
    #: ``(B-splines, width)``.
    table: Array

    @property
    def width(self) -> int:
        return int(self.table.shape[1])

    def dense(self, rows: Selection) -> Array:
        return self.effects(np.eye(self.width), rows)

    def effects(self, coef: Array, rows: Selection) -> Array:
        values = np.asarray(self.values[rows], dtype=float)
        # An infinite value stays an error, as it is for a straight line.
        inside = np.where(np.isinf(values), np.nan, values.clip(self.knots[0], self.knots[-1]))
        return np.ascontiguousarray(BSpline(self.knots, self.table @ coef.T, 3)(inside).T)

    def tabulated(self) -> Part:
        """The same columns, which are faster to build if the values repeat."""
        codes, distinct = pd.factorize(self.values)
        if len(distinct) > _MAX_TABULATED_VALUES:
            return self
        table = Curve(distinct, self.knots, self.table).dense(slice(None)).T
        return _TabulatedCurve(codes.astype(np.int16), sparse.csr_array(table))


class _TabulatedCurve(Levels):
    """A curve evaluated once at each distinct value, and then looked up like a factor."""

    @property
    def nonzeros_per_row(self) -> float:
        """As for the curve itself, so that any rows agree on which columns are sparse."""
        return self.width


@dataclass(frozen=True)
class Product(Part):
    """Each column of ``left`` times each column of ``right``, in the order of `numpy.kron`."""

    left: Part
    right: Part

    @property
    def width(self) -> int:
        return self.left.width * self.right.width

    @property
    def nonzeros_per_row(self) -> float:
        return self.left.nonzeros_per_row * self.right.nonzeros_per_row

    @cached_property
    def cell_table(self) -> Any:
        left, right = self.left.cell_table, self.right.cell_table
        if left is None or right is None or left.nnz * right.nnz > 1 << 18:
            return None
        return sparse.csr_array(sparse.kron(left, right, "csr"))

    def cells(self, rows: Selection) -> Array:
        left = self.left.cells(rows).astype(np.intp)
        return np.asarray(left * self.right.cell_table.shape[0] + self.right.cells(rows))

    def dense(self, rows: Selection) -> Array:
        products = self.left.dense(rows)[:, None] * self.right.dense(rows)
        return np.asarray(products.reshape(self.width, products.shape[-1]))

    def sparse_rows(self, rows: Selection) -> sparse.csr_array:
        left, right = self.left.sparse_rows(rows), self.right.sparse_rows(rows)
        n_right = np.diff(right.indptr)
        lengths = np.diff(left.indptr) * n_right
        row, offset = expand(lengths)
        i, j = np.divmod(offset, n_right[row])
        i, j = i + left.indptr[row], j + right.indptr[row]
        columns = left.indices[i].astype(np.intp) * self.right.width + right.indices[j]
        entries = (left.data[i] * right.data[j], columns, offsets(lengths))
        return sparse.csr_array(entries, (len(lengths), self.width))

    def effects(self, coef: Array, rows: Selection) -> Array:
        grid = coef.reshape(len(coef), self.left.width, self.right.width)
        narrow, wide = self.left, self.right
        if narrow.width > wide.width:
            narrow, wide, grid = wide, narrow, grid.swapaxes(1, 2)
        columns = narrow.dense(rows)
        out = np.zeros((len(coef), columns.shape[1]))
        for i, column in enumerate(columns):
            out += wide.effects(grid[:, i], rows) * column
        return out
