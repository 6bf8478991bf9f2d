"""Symmetric matrices that may be dense or sparse, and their Cholesky factors.

With a categorical feature of many levels, the Hessian is a block arrowhead matrix: it has a small
block on the diagonal for each level, and a border of the other parameters. `Cholesky` eliminates
the blocks first, which leaves only the border to factorise densely.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from skcount._utils.arrays import Array

#: A dense array, or a sparse one.
Matrix: TypeAlias = Any

_LARGEST_BLOCK = 48


def dense(matrix: Matrix) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def stored_entries(matrix: Matrix) -> Array:
    """The stored entries: all those of a dense matrix, and the non-zero ones of a sparse one."""
    return np.asarray(matrix.data if sparse.issparse(matrix) else matrix)


def submatrix(matrix: Matrix, chosen: Array) -> Matrix:
    """A copy of the ``chosen`` rows and columns."""
    return matrix[chosen][:, chosen] if sparse.issparse(matrix) else matrix[np.ix_(chosen, chosen)]


def rescale(matrix: Matrix, scale: Array) -> Matrix:
    """Multiply the rows and the columns by ``scale``, in place."""
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix)
        matrix.data *= np.repeat(scale, np.diff(matrix.indptr)) * scale[matrix.indices]
    else:
        matrix *= scale
        matrix *= scale[:, None]
    return matrix


def with_diagonal(matrix: Matrix, values: Array) -> Matrix:
    """Replace the diagonal, in place if possible."""
    if sparse.issparse(matrix):
        if not (diagonal := matrix.diagonal()).all():
            return matrix - sparse.diags_array(diagonal) + sparse.diags_array(values)
        matrix.setdiag(values)  # every entry is stored already
        return matrix
    np.fill_diagonal(matrix, values)
    return matrix


def add_to_corner(matrix: Matrix, corner: sparse.csr_array) -> Matrix:
    """Add ``corner`` to the first rows and columns; to a dense matrix in place."""
    if not corner.nnz:
        return matrix
    coo = corner.tocoo()
    if sparse.issparse(matrix):
        return matrix + sparse.csr_array((coo.data, (coo.row, coo.col)), matrix.shape)
    matrix[coo.row, coo.col] += coo.data
    return matrix


@dataclass(frozen=True)
class Cholesky:
    """``L L'`` of a positive definite matrix, with the entries ``inner`` ordered first."""

    inner: Array
    border: Array
    #: The inverse of the inner entries' Cholesky factor, which is as sparse as their blocks.
    inner_inverse: Matrix
    #: The border's rows of ``L``: the part under the inner entries, and the lower triangle.
    cross: Array
    lower: Array

    @classmethod
    def of(cls, matrix: Matrix) -> Cholesky | None:
        """Factorise ``matrix``; None unless it is positive definite."""
        size = matrix.shape[0]
        inner, border, cross = np.zeros(0, dtype=np.intp), np.arange(size), np.zeros((size, 0))
        inverse: Matrix = np.zeros((0, 0))
        if sparse.issparse(matrix):
            inner, block_of_entry = _small_blocks(sparse.csr_array(matrix))
            if (
                len(inner)
                and (inverse := _inverse_factors(submatrix(matrix, inner), block_of_entry)) is None
            ):
                return None
            border = np.setdiff1d(border, inner)
            cross = (inverse @ matrix[inner][:, border].toarray()).T
            matrix = submatrix(matrix, border).toarray() - cross @ cross.T
        lower, failed = linalg.lapack.dpotrf(matrix, lower=True) if len(border) else (matrix, 0)
        return None if failed else cls(inner, border, inverse, cross, lower)

    @property
    def least_pivot(self) -> float:
        return float(np.append(1.0 / self.inner_inverse.diagonal(), self.lower.diagonal()).min())

    def _solve_border(self, values: Array, transposed: bool = False) -> Array:
        if not values.size:
            return values
        return np.asarray(linalg.lapack.dtrtrs(self.lower, values, True, transposed)[0])

    def solve(self, values: Array) -> Array:
        """``L^-1 values``."""
        if not len(self.inner):
            return self._solve_border(values)
        first = self.inner_inverse @ values[self.inner]
        return np.concatenate([first, self._solve_border(values[self.border] - self.cross @ first)])

    def solve_transposed(self, values: Array) -> Array:
        """``L'^-1 values``."""
        first, last = values[: len(self.inner)], values[len(self.inner) :]
        out = np.empty(values.shape)
        out[self.border] = last = self._solve_border(last, transposed=True)
        out[self.inner] = self.inner_inverse.T @ (first - self.cross.T @ last)
        return out

    def inverse(self) -> Array:
        """The inverse of the matrix ``L L'``."""
        if not len(self.inner):
            inverse = np.tril(linalg.lapack.dpotri(self.lower, lower=True)[0])
            inverse += np.tril(inverse, -1).T
            return np.asarray(inverse)
        size = len(self.inner) + len(self.border)
        border_columns = self.solve_transposed(np.eye(size, len(self.border), -len(self.inner)))
        inverse = border_columns @ border_columns.T
        inner_part = (self.inner_inverse.T @ self.inner_inverse).tocoo()
        inverse[self.inner[inner_part.row], self.inner[inner_part.col]] += inner_part.data
        return np.asarray(inverse)


def _small_blocks(matrix: sparse.csr_array) -> tuple[Array, Array]:
    """The entries that fall into small blocks once those linked to many others are set aside.

    Returns these entries, sorted by block, and each one's block number.
    """
    degree = np.diff(matrix.indptr)
    low_degree = np.flatnonzero(degree <= 1.5 * np.median(degree))
    block = csgraph.connected_components(submatrix(matrix, low_degree), directed=False)[1]
    order = np.argsort(block, kind="stable")
    order = order[np.bincount(block)[block[order]] <= _LARGEST_BLOCK]
    return low_degree[order], np.unique(block[order], return_inverse=True)[1]


def _inverse_factors(matrix: Matrix, block: Array) -> sparse.csr_array | None:
    """The inverse Cholesky factor of a block-diagonal matrix; None unless positive definite.

    The blocks are padded to one size, so that they can be factorised at once.
    """
    first, coo = np.searchsorted(block, np.arange(block[-1] + 1)), matrix.tocoo()
    place = np.arange(len(block)) - first[block]
    stack = np.tile(np.eye(place.max() + 1), (len(first), 1, 1))
    stack[block, place, place] = 0.0
    stack[block[coo.row], place[coo.row], place[coo.col]] = coo.data
    try:
        inverse = np.tril(np.linalg.inv(np.linalg.cholesky(stack)))[block, place]
    except np.linalg.LinAlgError:
        return None
    rows, places = np.nonzero(inverse)
    columns = first[block[rows]] + places
    return sparse.csr_array((inverse[rows, places], (rows, columns)), matrix.shape)


class Assembly:
    """A matrix that is put together piece by piece, and stays sparse while that pays."""

    def __init__(self, size: int, may_be_sparse: bool) -> None:
        self._shape, self._n_entries = (size, size), 0
        self._pieces: list[tuple[Array, Array, Array]] = []
        self._dense = None if may_be_sparse else np.zeros(self._shape)

    def place(self, rows: Array, columns: Array, values: Matrix) -> None:
        """Put ``values`` at these rows and columns. No two pieces may overlap."""
        if self._dense is not None:
            self._dense[rows[:, None], columns] = dense(values)
            return
        if sparse.issparse(values):
            coo = values.tocoo()
            self._pieces.append((coo.data, rows[coo.row], columns[coo.col]))
        else:
            i, j = np.nonzero(values)
            self._pieces.append((values[i, j], rows[i], columns[j]))
        self._n_entries += len(self._pieces[-1][0])
        if self._n_entries > self._shape[0] ** 2 / 5:
            self._dense, self._pieces = self.matrix().toarray(), []

    def matrix(self) -> Matrix:
        if self._dense is not None or not self._pieces:
            return np.zeros(self._shape) if self._dense is None else self._dense
        values, *places = map(np.concatenate, zip(*self._pieces, strict=True))
        return sparse.csr_array((values, (*places,)), self._shape)
