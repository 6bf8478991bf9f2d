"""Some rows of the design matrix, and the products that a fit takes of them.

A `Block` holds its rows as one dense or sparse matrix, and a `RowMajorBlock` reads them from the
user's matrix. A `FactorBlock` keeps its factors as level numbers and not as dummy columns, so that
their products are cross-tabulations. For that, a `Factor` maps each cell (a level, or a combination
of levels) to its design columns, and `FactorRows` holds the cells of the block's rows.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from skcount._data.design.terms import Part
from skcount._utils.arrays import Array, Selection, select, slices

#: The same part of several matrices: its rows, its columns, and each one's values, dense or sparse.
Piece = tuple[Array, Array, Any]
#: A Gram matrix is summed over at most so many rows at a time, and about so many weighted entries.
#: More would leave the cache, and fewer would make threads wait for Python's lock.
_GRAM_ROWS, _GRAM_ENTRIES = 4096, 1 << 19

#: Small factors are crossed into one factor with at most this many cells.
_MAX_CROSSED_CELLS = 100
#: From so many sets of weights on, one pass that sums them all is faster than a pass for each.
_MANY_WEIGHTS = 4
#: A factor's table is stored dense if it has at most this many entries.
_MAX_DENSE_ENTRIES = 1 << 14


class Block:
    """Some rows of the design, stored ``(columns, rows)``, with the column of ones first."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix
        self.shape: tuple[int, int] = matrix.shape
        self.is_sparse: bool = sparse.issparse(matrix)

    @property
    def matrix(self) -> Any:
        return self._matrix

    def predictors(self, coef: Array) -> Array:
        """``(k, columns)`` coefficients to ``(k, rows)`` linear predictors."""
        return np.ascontiguousarray(coef @ self.matrix)

    def project(self, weights: Array) -> Array:
        """``sum_i weights[k, i] x_i``, as ``(k, columns)``."""
        return np.asarray(self.matrix @ weights.T).T

    def gram(self, weights: Array) -> Array:
        """``sum_i weights[i] x_i x_i'``."""
        return np.asarray(self.grams(weights[None])[0])

    def grams(self, weights: Array) -> Array:
        """`gram` for each row of ``weights``, as ``(k, columns, columns)``."""
        if self.is_sparse:
            return np.array([self._sparse_gram(row).toarray() for row in weights])
        width, n_rows = self.shape
        out = np.zeros((len(weights) * width, width))
        for rows in slices(n_rows, min(max(_GRAM_ENTRIES // len(out), 512), _GRAM_ROWS)):
            part = self.matrix[:, rows]
            out += (weights[:, None, rows] * part).reshape(len(out), -1) @ part.T
        return out.reshape(len(weights), width, width)

    def gram_pieces(self, weights: Array) -> Iterator[Piece]:
        """`grams`, without the zeros of a sparse block."""
        columns = np.arange(self.shape[0])
        yield columns, columns, [self._sparse_gram(row) for row in weights]

    @cached_property
    def _by_column_and_row(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        return sparse.csr_array(self.matrix), sparse.csr_array(self.matrix.T)

    def _sparse_gram(self, weights: Array) -> sparse.csr_array:
        by_column, by_row = self._by_column_and_row
        scaled = copy(by_column)  # shares the indices, which need no second check
        scaled.data = by_column.data * weights.take(by_column.indices)
        return scaled @ by_row

    def scaled(self, weights: Array) -> Any:
        """``weights[i] x_i`` for each row, sparse if the block is."""
        return (
            self.matrix @ sparse.diags_array(weights) if self.is_sparse else self.matrix * weights
        )

    def gram_diagonal(self, weights: Array) -> Array:
        """The diagonal of `gram`."""
        return np.asarray((self.matrix * self.matrix) @ weights)

    def max_abs(self) -> Array:
        """Each column's largest absolute value."""
        if self.is_sparse:
            return np.asarray(abs(self.matrix).max(axis=1).toarray()).ravel()
        return np.asarray(np.maximum(self.matrix.max(axis=1), -self.matrix.min(axis=1)))

    def take(self, rows: Array) -> Block:
        return Block(self.matrix[:, rows])

    def nonzero_columns(self) -> tuple[Block, Array]:
        """A sparse block's columns that are not all 0, as a dense block; and their numbers."""
        matrix = sparse.csr_array(self.matrix)
        used = np.flatnonzero(np.diff(matrix.indptr))
        return Block(matrix[used].toarray()), used

    @cached_property
    def dense(self) -> Array:
        return np.asarray(self.matrix.toarray() if self.is_sparse else self.matrix)


class RowMajorBlock(Block):
    """Rows of the user's own float64 matrix, transposed only if more than a gradient is needed."""

    def __init__(self, values: Array) -> None:
        self._values, self.is_sparse = values, False
        self.shape = (values.shape[1] + 1, len(values))

    @cached_property
    def matrix(self) -> Array:
        out = np.empty(self.shape)
        out[0] = 1.0
        transpose_into(out[1:], self._values)
        return out

    def predictors(self, coef: Array) -> Array:
        out = coef[:, 1:] @ self._values.T
        out += coef[:, :1]
        return np.asarray(out)

    def project(self, weights: Array) -> Array:
        return np.column_stack([weights.sum(axis=1), weights @ self._values])

    def gram_diagonal(self, weights: Array) -> Array:
        return np.append(weights.sum(), weights @ (self._values * self._values))


def transpose_into(out: Array, values: Array) -> None:
    """Write ``values.T`` into ``out``."""
    for piece in slices(len(values), 1024):  # fastest within the cache
        out[:, piece] = values[piece].T


@dataclass(frozen=True)
class Weights:
    """Several sets of weights ``(k, rows)``, which a cross-tabulation may sum side by side."""

    by_set: Array

    @cached_property
    def by_row(self) -> Array:
        return np.ascontiguousarray(self.by_set.T)

    @property
    def are_many(self) -> bool:
        return len(self.by_set) >= _MANY_WEIGHTS

    def sums(self, codes: Array, n_cells: int) -> Array:
        """The sums by cell, ``(k, cells)``, where row ``i`` is in the cell ``codes[i]``."""
        if self.are_many:
            return np.asarray(_indicators(codes, n_cells) @ self.by_row).T
        return np.array([np.bincount(codes, weights, n_cells) for weights in self.by_set])


def _indicators(codes: Array, n_cells: int) -> sparse.csc_array:
    """``(cells, rows)``, with a 1 for each row's cell."""
    entries = (np.ones(len(codes)), codes, np.arange(len(codes) + 1))
    return sparse.csc_array(entries, (n_cells, len(codes)))


@dataclass(frozen=True)
class Factor:
    """One or more parts whose columns depend only on the cell that a row falls in."""

    parts: Sequence[Part]
    #: Each cell's values of the columns: ``(cells, columns)``, dense or sparse.
    table: Any
    #: The columns' positions in the design.
    columns: Array

    @classmethod
    def of(cls, part: Part, columns: Array, centre: Array | None) -> Factor:
        """From one part. If the part has no cells, the table is the identity on its columns."""
        table = part.cell_table
        table = sparse.eye_array(part.width, format="csr") if table is None else table
        if centre is not None and centre[columns].any():
            return cls([part], table.toarray() - centre[columns], columns)
        is_small = table.shape[0] * table.shape[1] <= _MAX_DENSE_ENTRIES
        return cls([part], table.toarray() if is_small else table, columns)

    def crossed(self, other: Factor) -> Factor:
        """One factor with a cell for each pair of this factor's and the other's cells."""
        left = np.repeat(self.table, len(other.table), axis=0)
        table = np.hstack([left, np.tile(other.table, (len(self.table), 1))])
        return Factor([*self.parts, *other.parts], table, np.append(self.columns, other.columns))

    def of_rows(self, rows: Selection) -> FactorRows:
        if self.parts[0].cell_table is None:
            return FactorRows(self, None, self.parts[0].sparse_rows(rows))
        codes = self.parts[0].cells(rows).astype(np.intp)
        for part in self.parts[1:]:
            codes *= part.cell_table.shape[0]
            codes += part.cells(rows)
        return FactorRows(self, codes)


def cross_small_factors(factors: Sequence[Factor]) -> list[Factor]:
    """Cross the small factors, since every pair that is left costs a pass over the rows."""
    crossed: list[Factor] = []
    for factor in sorted(factors, key=lambda candidate: -candidate.table.shape[0]):
        partners = [
            i
            for i, other in enumerate(crossed)
            if other.table.shape[0] * factor.table.shape[0] <= _MAX_CROSSED_CELLS
            and all(part.cell_table is not None for part in (*other.parts, *factor.parts))
        ]
        if partners:
            crossed[partners[0]] = crossed[partners[0]].crossed(factor)
        else:
            crossed.append(factor)
    return crossed


@dataclass(frozen=True)
class FactorRows:
    """Some rows of a `Factor`, as the numbers of their cells.

    For a part without cells, ``codes`` is None and ``sparse_columns`` holds the rows themselves.
    """

    factor: Factor
    codes: Array | None
    sparse_columns: sparse.csr_array | None = None

    @cached_property
    def indicators(self) -> sparse.csc_array:
        """``(cells, rows)``, with a 1 for each row's cell; or the transposed sparse columns."""
        if self.codes is None:
            return sparse.csr_array(self.sparse_columns).T
        return _indicators(self.codes, self.factor.table.shape[0])

    def take(self, rows: Array) -> FactorRows:
        if self.codes is None:
            return replace(self, sparse_columns=self.indicators.T[rows])
        return replace(self, codes=self.codes[rows])

    def to_rows(self, values: Array) -> Array:
        """Give each row its cell's values: from ``(k, cells)`` to ``(k, rows)``."""
        if self.codes is None:
            return np.asarray(values @ self.indicators)
        return np.ascontiguousarray(values).take(self.codes, axis=1)

    def sums(self, weights: Weights) -> Array:
        """Sum the weights by cell, to ``(k, cells)``."""
        if self.codes is None or weights.are_many:
            return np.asarray(self.indicators @ weights.by_row).T
        return weights.sums(self.codes, self.factor.table.shape[0])

    def product_sums(self, left: Weights, right: Weights) -> Array:
        """Sum the product of each set of ``left`` and each of ``right``, to ``(l, r, cells)``."""
        if len(left.by_set) > len(right.by_set):  # each set on the left costs a pass
            return self.product_sums(right, left).swapaxes(0, 1)
        return np.array([(self._weighted(weights) @ right.by_row).T for weights in left.by_set])

    def _weighted(self, weights: Array) -> sparse.csc_array:
        """`indicators`, with each row's entries multiplied by its weight."""
        out = copy(self.indicators)  # shares the indices, which need no second check
        if self.codes is None:
            out.data = out.data * np.repeat(weights, np.diff(out.indptr))
        else:
            out.data = np.ascontiguousarray(weights, dtype=float)
        return out

    def values_taken(self) -> Any:
        """``(columns, any)``: the values that the columns take in these rows."""
        if self.codes is None:
            return self.columns()
        return self.factor.table[np.flatnonzero(np.bincount(self.codes))].T

    def columns(self) -> sparse.csr_array:
        """The design columns, as a sparse ``(columns, rows)`` array."""
        return sparse.csr_array(sparse.csr_array(self.factor.table.T) @ self.indicators)

    def crosstabs(self, other: FactorRows, weights: Weights) -> Any:
        """For each set of weights, its sums by pair of cells."""
        shape = (self.factor.table.shape[0], other.factor.table.shape[0])
        if self.codes is None or other.codes is None:
            return [self._weighted(row) @ other.indicators.T for row in weights.by_set]
        if shape[0] * shape[1] > 8 * len(self.codes):
            places = (self.codes, other.codes)
            return [sparse.csr_array((row, places), shape) for row in weights.by_set]
        pairs = self.codes * shape[1]
        pairs += other.codes
        return np.ascontiguousarray(weights.sums(pairs, shape[0] * shape[1])).reshape(-1, *shape)


class FactorBlock(Block):
    """A dense part ``(d, rows)``, whose first column is the ones, beside some factors.

    ``dense_columns`` has the positions of the dense part's columns in the design.
    """

    def __init__(
        self,
        dense_part: Array,
        dense_columns: Array,
        factors: Sequence[FactorRows],
        is_sparse: bool,
    ) -> None:
        self._dense_part, self._dense_columns, self._factors = dense_part, dense_columns, factors
        width = len(dense_columns) + sum(len(cells.factor.columns) for cells in factors)
        self.shape, self.is_sparse = (width, dense_part.shape[1]), is_sparse

    def _in_design_order(self, of_dense: Array, of_factors: Sequence[Array]) -> Array:
        """Merge the per-column results of the dense part and of each factor into one array."""
        out = np.empty((self.shape[0], *of_dense.shape[1:]))
        out[self._dense_columns] = of_dense
        for cells, of_factor in zip(self._factors, of_factors, strict=True):
            out[cells.factor.columns] = of_factor
        return out

    @cached_property
    def matrix(self) -> Any:
        if not self.is_sparse:
            return self.dense
        parts = [sparse.csr_array(self._dense_part), *(cells.columns() for cells in self._factors)]
        positions = [self._dense_columns, *(cells.factor.columns for cells in self._factors)]
        return sparse.vstack(parts, format="csr")[np.argsort(np.concatenate(positions))]

    @cached_property
    def dense(self) -> Array:
        return self._narrowed([np.arange(len(c.factor.columns)) for c in self._factors])[0]

    def nonzero_columns(self) -> tuple[Block, Array]:
        dense, columns = self._narrowed(
            [np.flatnonzero(largest) for largest in self._largest_of_factors()]
        )
        return Block(dense), columns

    def _narrowed(self, kept: Sequence[Array]) -> tuple[Array, Array]:
        """The dense columns with each factor's ``kept`` ones, and their numbers."""
        pairs = [*zip(self._factors, kept, strict=True)]
        columns = np.sort(
            np.concatenate([self._dense_columns, *(c.factor.columns[k] for c, k in pairs)])
        )
        out = np.empty((len(columns), self.shape[1]))
        out[np.searchsorted(columns, self._dense_columns)] = self._dense_part
        for cells, kept_columns in pairs:
            table = cells.factor.table[:, kept_columns].T
            table = table.toarray() if sparse.issparse(table) else table
            out[np.searchsorted(columns, cells.factor.columns[kept_columns])] = cells.to_rows(table)
        return out, columns

    def predictors(self, coef: Array) -> Array:
        out = coef[:, self._dense_columns] @ self._dense_part
        for cells in self._factors:
            out += cells.to_rows((cells.factor.table @ coef[:, cells.factor.columns].T).T)
        return np.asarray(out)

    def project(self, weights: Array) -> Array:
        shared = Weights(weights)
        sums = [cells.factor.table.T @ cells.sums(shared).T for cells in self._factors]
        return self._in_design_order(self._dense_part @ weights.T, sums).T

    @cached_property
    def _dense_part_as_weights(self) -> Weights:
        return Weights(self._dense_part)

    def gram_pieces(self, weights: Array) -> Iterator[Piece]:
        def with_mirror_image(rows: Array, columns: Array, values: list[Any]) -> list[Piece]:
            return [(rows, columns, values), (columns, rows, [part.T for part in values])]

        shared = Weights(weights)
        yield self._dense_columns, self._dense_columns, Block(self._dense_part).grams(weights)
        for cells in self._factors:
            table, columns = cells.factor.table, cells.factor.columns
            if len(self._dense_columns) == 1:  # only the ones
                sums = cells.sums(shared)[:, None]
            else:
                sums = cells.product_sums(shared, self._dense_part_as_weights)
            cross = [table.T @ by_column.T for by_column in sums]
            yield from with_mirror_image(columns, self._dense_columns, cross)
            if cells.codes is None:
                yield columns, columns, cells.crosstabs(cells, shared)
            else:
                yield columns, columns, [(table.T * totals) @ table for totals in sums[:, 0]]
        for left, right in combinations(self._factors, 2):
            tables = left.crosstabs(right, shared)
            cross = [left.factor.table.T @ table @ right.factor.table for table in tables]
            yield from with_mirror_image(left.factor.columns, right.factor.columns, cross)

    def grams(self, weights: Array) -> Array:
        out = np.empty((len(weights), self.shape[0], self.shape[0]))
        for rows, columns, parts in self.gram_pieces(weights):
            for gram, part in zip(out, parts, strict=True):
                gram[rows[:, None], columns] = part.toarray() if sparse.issparse(part) else part
        return out

    def gram_diagonal(self, weights: Array) -> Array:
        sums = [
            Block(c.columns()).gram_diagonal(weights)
            if c.codes is None
            else (c.factor.table * c.factor.table).T @ c.sums(Weights(weights[None]))[0]
            for c in self._factors
        ]
        return self._in_design_order(self._dense_part**2 @ weights, sums)

    def max_abs(self) -> Array:
        return self._in_design_order(Block(self._dense_part).max_abs(), self._largest_of_factors())

    def _largest_of_factors(self) -> list[Array]:
        return [Block(cells.values_taken()).max_abs() for cells in self._factors]

    def take(self, rows: Array) -> Block:
        factors = [cells.take(rows) for cells in self._factors]
        return FactorBlock(
            select(self._dense_part, rows), self._dense_columns, factors, self.is_sparse
        )
