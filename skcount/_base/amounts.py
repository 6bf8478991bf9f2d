"""What the estimators for amounts add to the base: quantiles and the cdf."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from skcount._base.estimator import BaseRegressor
from skcount._base.forecast import check_levels
from skcount._base.prediction.rows import RowsWithPast
from skcount._likelihood.base import ConditionalAmountDistribution
from skcount._utils.arrays import Array, select
from skcount.distributions._source import ChunkedRows


@dataclass(kw_only=True, repr=False, eq=False)
class AmountRegressor(BaseRegressor):
    """The base class of the estimators for positive, continuous targets."""

    def _quantiles(self, rows: RowsWithPast, levels: Array) -> Array:
        source = cast(ChunkedRows[ConditionalAmountDistribution], rows)
        return np.swapaxes(
            source.map_chunks(lambda distribution, _: distribution.quantiles(levels)), 0, 1
        )

    def predict_quantile(self, X: Any, q: Any = 0.5, **row_inputs: Any) -> Array:
        """Each target's quantiles, given the row's past.

        Parameters
        ----------
        X, **row_inputs
            As in `fit`.
        q : float or sequence of float, default=0.5

        Returns
        -------
        ndarray
            Shaped as `predict`'s result, with a leading axis if ``q`` is a sequence.
        """
        predictor = self._predictor()
        data = predictor.read(X, None, row_inputs)
        quantiles = self._like_y(self._quantiles(predictor.with_past(data), check_levels(q, "q")))
        return quantiles if np.ndim(q) else quantiles[0]

    def predict_cdf(self, X: Any, y: Any, **row_inputs: Any) -> Array:
        """Each target's cdf at its observed value, given the row's past: uniform if right.

        Parameters
        ----------
        X, y, **row_inputs
            As in `score`.

        Returns
        -------
        ndarray
            Shaped as `predict`'s result; NaN where the target is missing.
        """
        predictor = self._predictor()
        data = predictor.read(X, y, row_inputs)
        observed = data.y
        if observed is None:
            raise ValueError("predict_cdf needs the observed y, but y is None.")
        source = cast(ChunkedRows[ConditionalAmountDistribution], predictor.with_past(data))
        return self._like_y(
            source.map_chunks(lambda distribution, rows: distribution.cdf(select(observed, rows)))
        )
