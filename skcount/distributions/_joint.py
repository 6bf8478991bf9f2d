"""The joint predictive distribution of several counts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from skcount._data.reader import target_columns
from skcount._data.validation.roles import find_target
from skcount._data.validation.table import Table, collected
from skcount._likelihood.base import ConditionalCountDistribution
from skcount._utils.arrays import Array, Selection, check_table_size
from skcount.distributions._grid import grid_sizes
from skcount.distributions._source import ChunkedRows, as_counts, broadcast_to_rows, draw
from skcount.distributions._univariate import CountDistribution


class JointDistribution:
    """The distribution of ``m`` counts, for each of ``n`` rows given its past.

    It comes from an estimator's ``predict_distribution``, and does not change if the estimator
    is fitted again.

    Attributes
    ----------
    n_rows : int
    target_names : list of str
    """

    def __init__(
        self,
        source: ChunkedRows[ConditionalCountDistribution],
        target_names: Sequence[str],
        named: bool,
    ):
        self._source, self._named = source, named
        self.n_rows, self.target_names = source.n_rows, list(target_names)

    def __repr__(self) -> str:
        return f"JointDistribution({self.n_rows} rows, targets={self.target_names})"

    def mean(self) -> Array:
        """The expected counts, ``(n, m)``."""
        return self._source.map_chunks(lambda distribution, _: distribution.mean())

    def var(self) -> Array:
        """The variances, ``(n, m)``."""
        return self._source.map_chunks(lambda distribution, _: np.diagonal(distribution.cov()).T)

    def cov(self) -> Array:
        """The covariance matrices, ``(n, m, m)``."""
        return self._source.map_chunks(lambda distribution, _: distribution.cov())

    def corr(self) -> Array:
        """The correlation matrices, ``(n, m, m)``; a certain count is uncorrelated with any."""
        cov = self.cov()
        std = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
        std = np.where((std > 0) & np.isfinite(std), std, 1.0)
        corr = cov / std[:, :, None] / std[:, None, :]
        return np.where(np.eye(cov.shape[1], dtype=bool), 1.0, corr)

    def logpmf(self, counts: Any) -> Array:
        """The log-probability of vectors of counts.

        Parameters
        ----------
        counts : array of shape (..., m)
            Broadcast against the rows: ``(m,)`` is one vector for all rows and ``(n, m)`` one for
            each, both giving ``(n,)``; ``(k, 1, m)`` gives ``(k, n)``. The columns of a data
            frame, and the labels of a Series, are matched to the targets by name.
        """
        m, counts = len(self.target_names), collected(counts)
        if m > 1 and isinstance(counts, pd.Series):
            counts = counts.to_frame().T
        if hasattr(counts, "columns"):
            columns = target_columns(Table(counts, "counts"), self.target_names, self._named)
            counts = np.column_stack([column.numbers() for column in columns])
        counts = np.asarray(counts, dtype=float)
        if m == 1 and counts.ndim < 2:
            counts = counts[..., None]
        if counts.shape[-1:] != (m,):
            raise ValueError(f"counts has the shape {counts.shape}; it must end in {m} targets.")
        vectors, shape = broadcast_to_rows(counts, self.n_rows, trailing=1)

        def chunk_logpmf(
            distribution: ConditionalCountDistribution, repeats: slice, rows: Selection
        ) -> Array:
            y, possible = as_counts(np.ascontiguousarray(vectors[repeats, rows].reshape(-1, m).T))
            return np.where(possible.all(axis=0), distribution.log_pmf(y).value, -np.inf)

        return self._source.repeat(chunk_logpmf, len(vectors)).reshape(shape)

    def pmf(self, counts: Any) -> Array:
        """The probability of vectors of counts; see `logpmf`."""
        return np.asarray(np.exp(self.logpmf(counts)))

    def grid(self, max_count: Any) -> Array:
        """The probabilities on the grid ``0..max_count[j]`` in C order, ``(n, cells)``.

        Each target's top level means "or more", so every row sums to 1.
        """
        sizes = grid_sizes(max_count, self.target_names)
        n_cells = math.prod(sizes)
        check_table_size(
            self.n_rows * n_cells,
            f"A table of {self.n_rows:,} rows and {n_cells:,} count vectors",
            "Lower max_count, pass the counts of interest, or predict fewer rows at a time.",
        )
        return self._source.map_chunks(
            lambda distribution, _: distribution.grid(sizes).reshape(n_cells, -1), n_cells
        )

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Array:
        """Random vectors: ``(n, m)``, or ``(*size, n, m)``. Rows are drawn independently."""
        return draw(self._source, len(self.target_names), size, random_state)

    def marginal(self, j: int | str) -> CountDistribution:
        """The distribution of one target, given by position or by name."""
        return CountDistribution(self, self._source, find_target(j, self.target_names, "marginal"))

    def total(self) -> CountDistribution:
        """The distribution of each row's sum over the targets."""
        return CountDistribution(self, self._source, 0 if len(self.target_names) == 1 else None)
