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
    cross_small_factors,
    transpose_into,
)
from skcount._data.design.terms import Part
from skcount._data.design.trend import Trend
from skcount._data.validation.table import Column, Table
from skcount._utils.arrays import Array, Selection, offsets, select
from skcount._utils.messages import phrase

#: If large factors have more than this many columns in all, sparse blocks are faster than dense.
_MAX_DENSE_LEVELS = 64
#: A part is a large factor if fewer than one in this many of its entries are not 0.
_SPARSITY_RATIO = 8
#: With at least `_MIN_ROWS_FOR_CELLS` rows, smaller factors and tabulated curves are also faster
#: as cell numbers than as dense columns, if they have at most `_FEW_CELLS` cells.
_MIN_ROWS_FOR_CELLS, _FEW_CELLS = 4096, 256


@dataclass(frozen=True)
class Design:
    """A column of ones, the terms' columns, and in a fit any trend and any lag regressors."""

    table: Table
    #: Where the features stand in ``table``.
    positions: Sequence[int]
    #: Each feature's numbers or level numbers, and each term's columns. Both are None when the
    #: columns are those of ``table``, a matrix of numbers.
    values: Sequence[Array] | None = None
    parts: Sequence[Part] | None = None
    #: A trend, and each row's period.
    trend: Trend | None = None
    time: Array | None = None
    #: ``(columns, n)``.
    lag_regressors: Array | None = None
    #: Subtracted from the columns, to keep a large offset from swamping the intercept.
    centre: Array | None = None
    #: Pairs of a nearly collinear column and weights for the other columns. After centring, and
    #: pair by pair, that weighted sum of the others is subtracted from the column.
    orthogonalisation: tuple[tuple[int, Array], ...] = ()

    @classmethod
    def of_values(cls, values: Sequence[Array], index: pd.Index) -> Design:
        """A design of features that are coded already, without the table that they came from."""
        return cls(Table(pd.DataFrame(index=index), "X"), range(len(values)), values)

    @cached_property
    def _widths(self) -> list[int]:
        return [len(self.positions)] if self.parts is None else [p.width for p in self.parts]

    @property
    def n_columns(self) -> int:
        n_lag_columns = 0 if self.lag_regressors is None else len(self.lag_regressors)
        return 1 + sum(self._widths) + (self.trend.n_columns if self.trend else 0) + n_lag_columns

    def _after_terms(self, rows: Selection, time_shift: Array | int) -> list[Array]:
        """The columns of the trend and of the lag regressors, each ``(columns, rows)``."""
        columns = []
        if self.trend is not None and self.time is not None:
            columns.append(self.trend.columns(self.time[rows] + time_shift))
        if self.lag_regressors is not None:
            columns.append(select(self.lag_regressors, rows))
        return columns

    @cached_property
    def _is_sparse_part(self) -> list[bool]:
        """Which parts are stored sparse: the large factors, if they have enough columns."""
        is_large = [
            part.width > _SPARSITY_RATIO * part.nonzeros_per_row for part in self.parts or ()
        ]
        n_large_columns = sum(
            part.width for part, large in zip(self.parts or (), is_large, strict=True) if large
        )
        return is_large if n_large_columns > _MAX_DENSE_LEVELS else [False] * len(is_large)

    @cached_property
    def is_sparse_column(self) -> Array:
        """Which columns belong to large factors, and are stored sparse beside the dense ones."""
        mask = np.zeros(self.n_columns, dtype=bool)
        if self.parts:
            mask[1 : 1 + sum(self._widths)] = np.repeat(self._is_sparse_part, self._widths)
        return mask

    @cached_property
    def is_sparse(self) -> bool:
        if self.parts is None:
            return bool(sparse.issparse(self.table.data))
        return any(self._is_sparse_part)

    @cached_property
    def _factors(self) -> list[Factor]:
        """The parts that a block does not hold as dense columns."""
        large, small, starts = [], [], 1 + offsets(np.array(self._widths, dtype=int))
        use_cells = self.table.n_rows >= _MIN_ROWS_FOR_CELLS and not self.orthogonalisation
        for part, is_large, start in zip(
            self.parts or (), self._is_sparse_part, starts, strict=False
        ):
            columns, table = start + np.arange(part.width), part.cell_table
            if is_large:
                large.append(Factor.of(part, columns, None))
            elif use_cells and part.width and table is not None and table.shape[0] <= _FEW_CELLS:
                small.append(Factor.of(part, columns, self.centre))
        return cross_small_factors(
            large + small * (sum(len(factor.columns) for factor in small) > 4)
        )

    @cached_property
    def _is_dense_column(self) -> Array:
        """Which columns a block holds as dense ones."""
        mask = np.ones(self.n_columns, dtype=bool)
        for factor in self._factors:
            mask[factor.columns] = False
        return mask

    @property
    def n_dense_columns(self) -> int:
        """About how many numbers a block stores for each row."""
        return int(self._is_dense_column.sum()) + len(self._factors)

    @property
    def is_double_precision(self) -> bool:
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
        """The matrix that applies `centre` and `explained` to the plain columns."""
        out = sparse.eye_array(self.n_columns, format="csr")
        identity = out
        if self.centre is not None and self.centre.any():
            out = out - sparse.csr_array(self.centre[:, None]) @ identity[[0]]
        for column, weights in self.orthogonalisation:
            out = out - identity[:, [column]] @ (sparse.csr_array(weights[None]) @ out)
        return sparse.csr_array(out)

    @property
    def _is_plain(self) -> bool:
        return not self.orthogonalisation and (self.centre is None or not self.centre.any())

    def _count_rows(self, rows: Selection) -> int:
        return len(range(self.table.n_rows)[rows] if isinstance(rows, slice) else rows)

    def block(self, rows: Selection, time_shift: Array | int = 0) -> Block:
        """These rows of the design, in the form whose products are fastest.

        For the trend, each row's period is moved by ``time_shift``.
        """
        after_terms = self._after_terms(rows, time_shift)
        if self.parts is None:
            build = self._sparse_matrix_block if self.is_sparse else self._matrix_block
            return build(rows, after_terms)
        dense_columns = np.flatnonzero(self._is_dense_column)
        dense, start, column = np.empty((len(dense_columns), self._count_rows(rows))), 1, 1
        for part in self.parts:
            if part.width and self._is_dense_column[column]:
                dense[start : start + part.width] = part.dense(rows)
                start += part.width
            column += part.width
        self._finish(dense, start, after_terms)
        factors = [factor.of_rows(rows) for factor in self._factors]
        return (
            FactorBlock(dense, dense_columns, factors, self.is_sparse) if factors else Block(dense)
        )

    def _matrix_block(self, rows: Selection, after_terms: list[Array]) -> Block:
        data = self.table.data
        by_take = not isinstance(rows, slice) and data.flags.c_contiguous
        values = (data.take(rows, axis=0) if by_take else data[rows])[:, self._columns]
        is_unchanged = not after_terms and self._is_plain
        if is_unchanged and values.dtype == float and values.flags.c_contiguous:
            return RowMajorBlock(values)
        dense, start = np.empty((self.n_columns, len(values))), 1 + values.shape[1]
        transpose_into(dense[1:start], values)
        self._finish(dense, start, after_terms)
        return Block(dense)

    def _finish(self, dense: Array, start: int, after_terms: list[Array]) -> None:
        """Fill in the ones, and ``after_terms`` from ``start`` on; then transform."""
        dense[0] = 1.0
        if after_terms:
            np.concatenate(after_terms, out=dense[start:])
        if self.centre is not None:
            centre = self.centre[self._is_dense_column]
            for centred_column in np.flatnonzero(centre):
                dense[centred_column] -= centre[centred_column]
        for column, weights in self.orthogonalisation:
            dense[self._is_dense_column[:column].sum()] -= weights[self._is_dense_column] @ dense

    def _sparse_matrix_block(self, rows: Selection, after_terms: list[Array]) -> Block:
        pieces: list[Any] = [
            np.ones((self._count_rows(rows), 1)),
            self.table.data[rows][:, self._columns],
            *(columns.T for columns in after_terms),
        ]
        matrix = sparse.hstack([sparse.csr_array(p, dtype=float) for p in pieces], format="csr")
        return Block((matrix if self._is_plain else matrix @ self.transform.T).T)

    def predictors(self, coef: Array, rows: Selection) -> Array:
        """`Block.predictors` for prediction, without building any factor's columns."""
        if self.parts is None:
            return self.block(rows).predictors(coef)
        out = np.repeat(coef[:, :1], self._count_rows(rows), axis=1)
        for part, start in zip(self.parts, 1 + offsets(np.array(self._widths)), strict=False):
            out += part.effects(coef[:, start : start + part.width], rows)
        return out

    def centred(self, rows: Array) -> Design:
        """Centre each column that lies far from 0 on its median in a sample of ``rows``.

        The median is one of the column's own values, so a constant column becomes exactly 0.
        """
        sample, centre = self.block(rows).dense[~self.is_sparse_column], np.zeros(self.n_columns)
        median = np.quantile(sample, 0.5, axis=1, method="lower")
        centre[~self.is_sparse_column] = median * (np.abs(median) > 0.25 * np.ptp(sample, axis=1))
        centre[0] = 0.0
        return replace(self, centre=centre)

    def check_finite(self) -> None:
        """Refuse a missing or infinite number among the features."""
        if self.values is not None:
            pairs = zip(self.positions, self.values, strict=True)
            suspects = [position for position, values in pairs if not np.isfinite(values).all()]
        else:
            with np.errstate(all="ignore"):
                if np.isfinite(self.table.data.sum(dtype=float)):  # much faster than by column
                    return
                sums = np.ravel(np.asarray(self.table.data.sum(axis=0, dtype=float)))
            suspects = [position for position in self.positions if not np.isfinite(sums[position])]
        for column in self.table.columns(suspects):
            finite_numbers(column)


def finite_numbers(column: Column) -> Array:
    """A numeric feature's values, of which none may be missing or infinite."""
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
