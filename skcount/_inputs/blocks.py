"""Some rows of the design matrix, and the products that a fit takes of them."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from skcount._arrays import Array, select, slices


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
            return np.asarray((self.matrix @ self.scaled(weights).T).toarray())
        return np.asarray(self.scaled(weights) @ self.matrix.T)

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


class MixedBlock(Block):
    """Dense columns ``(d, rows)`` beside the sparse ones of large factors, ``(rows, s)``."""

    def __init__(self, full: Array, thin: sparse.csr_array, is_thin: Array) -> None:
        self._full, self._thin, self._is_thin = full, thin, is_thin
        self._full_at, self._thin_at = np.flatnonzero(~is_thin), np.flatnonzero(is_thin)
        self.shape, self.is_sparse = (len(is_thin), full.shape[1]), True

    def _joined(self, of_full: Array, of_thin: Array) -> Array:
        out = np.empty((*of_full.shape[:-1], self.shape[0]))
        out[..., self._full_at], out[..., self._thin_at] = of_full, of_thin
        return out

    @cached_property
    def matrix(self) -> Any:
        stacked = sparse.vstack([sparse.csr_array(self._full), self._thin.T], format="csr")
        return stacked[np.argsort(np.append(self._full_at, self._thin_at))]

    def predictors(self, coef: Array) -> Array:
        out = coef[:, self._full_at] @ self._full
        out += (self._thin @ coef[:, self._thin_at].T).T
        return np.asarray(out)

    def project(self, weights: Array) -> Array:
        return self._joined(weights @ self._full.T, weights @ self._thin)

    def gram(self, weights: Array) -> Array:
        full, thin, out = self._full_at, self._thin_at, np.empty((self.shape[0],) * 2)
        weighted = self._thin.T @ sparse.diags_array(weights)
        out[np.ix_(full, full)] = (self._full * weights) @ self._full.T
        out[np.ix_(thin, thin)] = (weighted @ self._thin).toarray()
        out[np.ix_(thin, full)] = cross = weighted @ self._full_by_row
        out[np.ix_(full, thin)] = cross.T
        return out

    @cached_property
    def _full_by_row(self) -> Array:
        return np.ascontiguousarray(self._full.T)

    def squares(self, weights: Array) -> Array:
        return self._joined(self._full**2 @ weights, weights @ self._thin.power(2))

    def largest(self) -> Array:
        return self._joined(Block(self._full).largest(), Block(self._thin.T).largest())

    def take(self, rows: Array) -> Block:
        return MixedBlock(select(self._full, rows), self._thin[rows], self._is_thin)

    def narrowed(self) -> tuple[Block, Array]:
        thin, used = Block(self._thin.T).narrowed()
        columns = np.append(self._full_at, self._thin_at[used])
        return Block(np.vstack([self._full, thin.matrix])), columns

    @cached_property
    def dense(self) -> Array:
        out = np.empty(self.shape)
        out[self._full_at], out[self._thin_at] = self._full, self._thin.T.toarray()
        return out


def transpose_into(out: Array, values: Array) -> None:
    for piece in slices(len(values), 1024):  # fastest within the cache
        out[:, piece] = values[piece].T
