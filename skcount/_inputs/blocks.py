"""Some rows of the design matrix, and the products that a fit takes of them."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from skcount._arrays import Array, slices

#: Part of a matrix: its rows, its columns, and the values, dense or sparse.
Piece = tuple[Array, Array, Any]
_CACHED_CELLS = 1 << 15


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
        if self.is_sparse:
            return np.asarray(self._sparse_gram(weights).toarray())
        out = np.zeros((self.shape[0],) * 2)
        for rows in slices(self.shape[1], max(_CACHED_CELLS // self.shape[0], 1024)):
            out += (self.matrix[:, rows] * weights[rows]) @ self.matrix[:, rows].T
        return out

    def gram_pieces(self, weights: Array) -> Iterator[Piece]:
        """`gram`, without the zeros of a sparse block."""
        columns = np.arange(self.shape[0])
        yield columns, columns, self._sparse_gram(weights)

    @cached_property
    def _both_ways(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        return sparse.csr_array(self.matrix), sparse.csr_array(self.matrix.T)

    def _sparse_gram(self, weights: Array) -> sparse.csr_array:
        by_column, by_row = self._both_ways
        scaled = copy(by_column)  # shares the indices, which need no second check
        scaled.data = by_column.data * weights.take(by_column.indices)
        return scaled @ by_row

    def scaled(self, weights: Array) -> Any:
        """``weights[i] x_i`` for each row, sparse if the block is."""
        return (
            self.matrix @ sparse.diags_array(weights) if self.is_sparse else self.matrix * weights
        )

    def squares(self, weights: Array) -> Array:
        """The diagonal of `gram`."""
        return np.asarray((self.matrix * self.matrix) @ weights)

    def largest(self) -> Array:
        """Each column's largest absolute value."""
        if self.is_sparse:
            return np.asarray(abs(self.matrix).max(axis=1).toarray()).ravel()
        return np.asarray(np.maximum(self.matrix.max(axis=1), -self.matrix.min(axis=1)))

    def take(self, rows: Array) -> Block:
        return Block(self.matrix[:, rows])

    def narrowed(self) -> tuple[Block, Array]:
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
        return np.add((self._values @ coef[:, 1:].T).T, coef[:, :1], order="C")  # type: ignore[no-any-return]

    def project(self, weights: Array) -> Array:
        return np.column_stack([weights.sum(axis=1), weights @ self._values])

    def squares(self, weights: Array) -> Array:
        return np.append(weights.sum(), weights @ (self._values * self._values))


def transpose_into(out: Array, values: Array) -> None:
    for piece in slices(len(values), 1024):  # fastest within the cache
        out[:, piece] = values[piece].T
