"""The design matrix, built a block of rows at a time from the user's own columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from skcount._arrays import Array, Selection, select, slices
from skcount._inputs.table import Table

#: Beyond this many one-hot columns, sparse blocks are the faster ones.
_DENSE_LEVELS = 64


@dataclass(frozen=True)
class Factor:
    """A categorical feature as level numbers; level 0, the base, has no column."""

    codes: Array
    n_columns: int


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

    @cached_property
    def dense(self) -> Array:
        return np.asarray(self.matrix.toarray() if self.is_sparse else self.matrix)


class _RowMajorBlock(Block):
    """Rows of the user's own float64 matrix, transposed only if more than a gradient is needed."""

    def __init__(self, values: Array) -> None:
        self._values, self.is_sparse = values, False
        self.shape = (values.shape[1] + 1, len(values))

    @cached_property
    def matrix(self) -> Array:
        out = np.empty(self.shape)
        out[0] = 1.0
        _transpose_into(out[1:], self._values)
        return out

    def predictors(self, coef: Array) -> Array:
        return np.add((self._values @ coef[:, 1:].T).T, coef[:, :1], order="C")  # type: ignore[no-any-return]

    def project(self, weights: Array) -> Array:
        return np.column_stack([weights.sum(axis=1), weights @ self._values])

    def squares(self, weights: Array) -> Array:
        return np.append(weights.sum(), weights @ (self._values * self._values))


def _transpose_into(out: Array, values: Array) -> None:
    for piece in slices(len(values), 1024):  # fastest within the cache
        out[:, piece] = values[piece].T


@dataclass(frozen=True)
class Design:
    """A column of ones, the features, and any lag regressors."""

    table: Table
    #: Where the features stand in ``table``.
    positions: Sequence[int]
    #: Each feature's numbers or levels; None when ``table`` is a matrix of numbers.
    parts: Sequence[Array | Factor] | None
    #: ``(columns, n)``.
    lag_regressors: Array | None = None
    #: Subtracted from the columns, to keep a large offset from swamping the intercept.
    centre: Array | None = None

    @cached_property
    def _widths(self) -> list[int]:
        if self.parts is None:
            return [len(self.positions)]
        return [part.n_columns if isinstance(part, Factor) else 1 for part in self.parts]

    @property
    def n_feature_columns(self) -> int:
        return sum(self._widths)

    @property
    def n_columns(self) -> int:
        extra = 0 if self.lag_regressors is None else len(self.lag_regressors)
        return 1 + self.n_feature_columns + extra

    @cached_property
    def is_sparse(self) -> bool:
        if self.parts is None:
            return bool(sparse.issparse(self.table.data))
        return sum(p.n_columns for p in self.parts if isinstance(p, Factor)) > _DENSE_LEVELS

    @cached_property
    def _columns(self) -> Selection:
        """The features' columns of a matrix: a slice if possible, which copies nothing."""
        positions = np.asarray(self.positions, dtype=np.intp)
        if len(positions) and (np.diff(positions) == 1).all():
            return slice(positions[0], positions[-1] + 1)
        return positions

    def block(self, rows: Selection) -> Block:
        n_rows = len(range(self.table.n_rows)[rows] if isinstance(rows, slice) else rows)
        if self.is_sparse:
            return Block(self._sparse_block(rows, n_rows))
        out, start = np.empty((self.n_columns, n_rows)), 1
        if self.parts is None:
            data = self.table.data
            values = (
                data[rows]
                if isinstance(rows, slice) or not data.flags.c_contiguous
                else data.take(rows, axis=0)
            )
            values = values[:, self._columns]
            as_it_is = self.lag_regressors is None and (
                self.centre is None or not self.centre.any()
            )
            if as_it_is and values.dtype == float and values.flags.c_contiguous:
                return _RowMajorBlock(values)
            start += values.shape[1]
            _transpose_into(out[1:start], values)
        out[0] = 1.0
        for part, width in zip(self.parts or (), self._widths, strict=False):
            if isinstance(part, Factor):
                out[start : start + width] = part.codes[rows] == np.arange(1, width + 1)[:, None]
            else:
                out[start] = part[rows]
            start += width
        if self.lag_regressors is not None:
            out[start:] = select(self.lag_regressors, rows)
        if self.centre is not None:
            for column in np.flatnonzero(self.centre):
                out[column] -= self.centre[column]
        return Block(out)

    def _sparse_block(self, rows: Selection, n_rows: int) -> Any:
        pieces = [sparse.csr_array(np.ones((n_rows, 1)))]
        if self.parts is None:
            pieces.append(sparse.csr_array(self.table.data[rows][:, self._columns], dtype=float))
        for part in self.parts or ():
            if isinstance(part, Factor):
                entries = (np.ones(n_rows), part.codes[rows], np.arange(n_rows + 1))
                pieces.append(sparse.csr_array(entries, (n_rows, part.n_columns + 1))[:, 1:])
            else:
                pieces.append(sparse.csr_array(part[rows].astype(float)[:, None]))
        if self.lag_regressors is not None:
            pieces.append(sparse.csr_array(select(self.lag_regressors, rows).T))
        matrix = sparse.hstack(pieces, format="csr")
        if self.centre is not None and self.centre.any():
            matrix = matrix - pieces[0] @ sparse.csr_array(self.centre[None])
        return matrix.T

    def centred(self, rows: Array) -> Design:
        """Centre each column that lies far from 0 on its median in a sample of ``rows``.

        The median is one of the column's own values, so a constant column becomes exactly 0.
        """
        sample = self.block(rows).dense
        median = np.quantile(sample, 0.5, axis=1, method="lower")
        far = np.abs(median) > 0.25 * np.ptp(sample, axis=1)
        far[0] = False
        return replace(self, centre=np.where(far, median, 0.0))

    def check_finite(self) -> None:
        """Refuse a missing or infinite number among the features."""
        if self.parts is not None:
            suspects = [
                position
                for position, part in zip(self.positions, self.parts, strict=True)
                if not isinstance(part, Factor) and not np.isfinite(part).all()
            ]
        else:
            with np.errstate(all="ignore"):
                sums = np.ravel(np.asarray(self.table.data.sum(axis=0, dtype=float)))
            suspects = [position for position in self.positions if not np.isfinite(sums[position])]
        for column in self.table.columns(suspects):
            column.refuse(
                ~np.isfinite(column.numbers()),
                "has a missing (NaN) or infinite feature value",
                "Impute it (sklearn.impute.SimpleImputer), make the column categorical so that "
                "missing is a level, or drop the row.",
            )
