"""The design matrix, built a block of rows at a time from the user's own columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skcount._data.design.blocks import (
    Block,
    Factor,
    FactorBlock,
    RowMajorBlock,
    joined,
    transpose_into,
)
from skcount._data.design.terms import Part
from skcount._data.validation.table import Column, Table
from skcount._utils.arrays import Array, Selection, offsets, select
from skcount._utils.messages import phrase

#: Beyond this many columns of large factors, sparse blocks are the faster ones.
_DENSE_LEVELS = 64
#: A part is a large factor if fewer than one in so many of its entries are not 0.
_THIN = 8
#: From so many rows on, smaller factors and tabulated curves are faster by their cells too, if they
#: have no more cells than this.
_MANY_ROWS, _FEW_CELLS = 4096, 256


@dataclass(frozen=True)
class Design:
    """A column of ones, the terms' columns, and any lag regressors."""

    table: Table
    #: Where the features stand in ``table``.
    positions: Sequence[int]
    #: Each feature's numbers or level numbers, and each term's columns. Both are None when the
    #: columns are those of ``table``, a matrix of numbers.
    values: Sequence[Array] | None = None
    parts: Sequence[Part] | None = None
    #: ``(columns, n)``.
    lag_regressors: Array | None = None
    #: Subtracted from the columns, to keep a large offset from swamping the intercept.
    centre: Array | None = None
    #: Then, in turn: a column, and the weights of the others that are subtracted from it.
    explained: tuple[tuple[int, Array], ...] = ()

    @classmethod
    def of_values(cls, values: Sequence[Array], index: pd.Index) -> Design:
        """Of features that are coded already, and have left their table behind."""
        return cls(Table(pd.DataFrame(index=index), "X"), range(len(values)), values)

    @cached_property
    def _widths(self) -> list[int]:
        return [len(self.positions)] if self.parts is None else [p.width for p in self.parts]

    @property
    def n_columns(self) -> int:
        extra = 0 if self.lag_regressors is None else len(self.lag_regressors)
        return 1 + sum(self._widths) + extra

    @cached_property
    def _thin_parts(self) -> list[bool]:
        thin = [part.width > _THIN * part.fill for part in self.parts or ()]
        n_thin = sum(part.width for part, own in zip(self.parts or (), thin, strict=True) if own)
        return thin if n_thin > _DENSE_LEVELS else [False] * len(thin)

    @cached_property
    def is_thin(self) -> Array:
        """Which columns belong to large factors, and are stored sparse beside the dense ones."""
        mask = np.zeros(self.n_columns, dtype=bool)
        if self.parts:
            mask[1 : 1 + sum(self._widths)] = np.repeat(self._thin_parts, self._widths)
        return mask

    @cached_property
    def is_sparse(self) -> bool:
        if self.parts is None:
            return bool(sparse.issparse(self.table.data))
        return any(self._thin_parts)

    @cached_property
    def _factors(self) -> list[Factor]:
        """The parts that a block does not hold as dense columns."""
        large, small, starts = [], [], 1 + offsets(np.array(self._widths, dtype=int))
        is_worth_it = self.table.n_rows >= _MANY_ROWS and not self.explained
        for part, is_thin, start in zip(self.parts or (), self._thin_parts, starts, strict=False):
            columns, table = start + np.arange(part.width), part.cell_table
            if is_thin:
                large.append(Factor.of(part, columns, None))
            elif is_worth_it and part.width and table is not None and table.shape[0] <= _FEW_CELLS:
                small.append(Factor.of(part, columns, self.centre))
        return joined(large + small * (sum(len(each.columns) for each in small) > 4))

    @cached_property
    def _is_full(self) -> Array:
        """Which columns a block holds as dense ones."""
        mask = np.ones(self.n_columns, dtype=bool)
        for factor in self._factors:
            mask[factor.columns] = False
        return mask

    @property
    def n_dense_columns(self) -> int:
        """About what a block takes per row, in numbers."""
        return int(self._is_full.sum()) + len(self._factors)

    @property
    def is_double(self) -> bool:
        """Whether no feature came in single precision, or less."""
        types = [v.dtype for v in ([self.table.data] if self.values is None else self.values)]
        return all(dtype.kind != "f" or dtype.itemsize >= 8 for dtype in types)

    @cached_property
    def _columns(self) -> Selection:
        """The features' columns of a matrix: a slice if possible, which copies nothing."""
        positions = np.asarray(self.positions, dtype=np.intp)
        if len(positions) and (np.diff(positions) == 1).all():
            return slice(positions[0], positions[-1] + 1)
        return positions

    def feature_values(self, i: int) -> Array:
        """Feature ``i``'s numbers, or its level numbers."""
        if self.values is None:
            return self.table.column(self.positions[i]).numbers()
        return self.values[i]

    @cached_property
    def transform(self) -> sparse.csr_array:
        """The columns in terms of the plain ones, without `centre` and `explained`."""
        out = sparse.eye_array(self.n_columns, format="csr")
        unit = out
        if self.centre is not None and self.centre.any():
            out = out - sparse.csr_array(self.centre[:, None]) @ unit[[0]]
        for column, weights in self.explained:
            out = out - unit[:, [column]] @ (sparse.csr_array(weights[None]) @ out)
        return sparse.csr_array(out)

    @property
    def _is_plain(self) -> bool:
        return not self.explained and (self.centre is None or not self.centre.any())

    def _count(self, rows: Selection) -> int:
        return len(range(self.table.n_rows)[rows] if isinstance(rows, slice) else rows)

    def block(self, rows: Selection) -> Block:
        if self.parts is None:
            return self._sparse_matrix_block(rows) if self.is_sparse else self._matrix_block(rows)
        full_at = np.flatnonzero(self._is_full)
        full, start, column = np.empty((len(full_at), self._count(rows))), 1, 1
        for part in self.parts:
            if part.width and self._is_full[column]:
                full[start : start + part.width] = part.dense(rows)
                start += part.width
            column += part.width
        self._finish(full, start, rows)
        factors = [factor.of_rows(rows) for factor in self._factors]
        return FactorBlock(full, full_at, factors, self.is_sparse) if factors else Block(full)

    def _matrix_block(self, rows: Selection) -> Block:
        data = self.table.data
        by_take = not isinstance(rows, slice) and data.flags.c_contiguous
        values = (data.take(rows, axis=0) if by_take else data[rows])[:, self._columns]
        as_it_is = self.lag_regressors is None and self._is_plain
        if as_it_is and values.dtype == float and values.flags.c_contiguous:
            return RowMajorBlock(values)
        full, start = np.empty((self.n_columns, len(values))), 1 + values.shape[1]
        transpose_into(full[1:start], values)
        self._finish(full, start, rows)
        return Block(full)

    def _finish(self, full: Array, start: int, rows: Selection) -> None:
        """Fill in the ones, and the lag regressors from ``start`` on; then transform."""
        full[0] = 1.0
        if self.lag_regressors is not None:
            full[start:] = select(self.lag_regressors, rows)
        if self.centre is not None:
            centre = self.centre[self._is_full]
            for far in np.flatnonzero(centre):
                full[far] -= centre[far]
        for column, weights in self.explained:
            full[self._is_full[:column].sum()] -= weights[self._is_full] @ full

    def _sparse_matrix_block(self, rows: Selection) -> Block:
        pieces: list[Any] = [
            np.ones((self._count(rows), 1)),
            self.table.data[rows][:, self._columns],
        ]
        if self.lag_regressors is not None:
            pieces.append(select(self.lag_regressors, rows).T)
        matrix = sparse.hstack([sparse.csr_array(p, dtype=float) for p in pieces], format="csr")
        return Block((matrix if self._is_plain else matrix @ self.transform.T).T)

    def predictors(self, coef: Array, rows: Selection) -> Array:
        """`Block.predictors` of a design for prediction, which needs no factor's columns."""
        if self.parts is None:
            return self.block(rows).predictors(coef)
        out = np.repeat(coef[:, :1], self._count(rows), axis=1)
        for part, start in zip(self.parts, 1 + offsets(np.array(self._widths)), strict=False):
            out += part.effects(coef[:, start : start + part.width], rows)
        return out

    def centred(self, rows: Array) -> Design:
        """Centre each column that lies far from 0 on its median in a sample of ``rows``.

        The median is one of the column's own values, so a constant column becomes exactly 0.
        """
        sample, centre = self.block(rows).dense[~self.is_thin], np.zeros(self.n_columns)
        median = np.quantile(sample, 0.5, axis=1, method="lower")
        centre[~self.is_thin] = median * (np.abs(median) > 0.25 * np.ptp(sample, axis=1))
        centre[0] = 0.0
        return replace(self, centre=centre)

    def check_finite(self) -> None:
        """Refuse a missing or infinite number among the features."""
        if self.values is not None:
            pairs = zip(self.positions, self.values, strict=True)
            suspects = [position for position, values in pairs if not np.isfinite(values).all()]
        else:
            with np.errstate(all="ignore"):
                sums = np.ravel(np.asarray(self.table.data.sum(axis=0, dtype=float)))
            suspects = [position for position in self.positions if not np.isfinite(sums[position])]
        for column in self.table.columns(suspects):
            finite_numbers(column)


def finite_numbers(column: Column) -> Array:
    values = column.numbers()
    column.refuse(
        ~np.isfinite(values),
        "has a missing (NaN) or infinite feature value",
        phrase(
            "impute",
            "Impute it (sklearn.impute.SimpleImputer), make the column categorical so that "
            "missing is a level, or drop the row.",
        ),
    )
    return values
