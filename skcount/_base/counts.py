"""What the estimators for counts add to the base: probabilities and distributions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from skcount._base.estimator import BaseRegressor
from skcount._base.prediction.rows import RowsWithPast, joint_distribution
from skcount._data.dask_frames.frames import Frames
from skcount._data.reader import read_count_vectors
from skcount._data.validation.roles import ROW_INPUTS, as_row_inputs
from skcount._utils.arrays import Array
from skcount.distributions import JointDistribution
from skcount.distributions._grid import grid_vectors


@dataclass(kw_only=True, repr=False, eq=False)
class CountRegressor(BaseRegressor):
    """The base class of the estimators for counts.

    There is no ``classes_`` on purpose: with it, ``cross_val_predict`` would relabel counts.
    """

    max_count: Any = None
    split_periods: bool = False

    __metadata_request__predict_proba = ROW_INPUTS
    __metadata_request__predict_log_proba = ROW_INPUTS

    @property
    def support_(self) -> Array:
        """The count vector of each column of `predict_proba`, ``(K, m)``."""
        return grid_vectors(self.max_count_)

    def predict_distribution(
        self, X: Any, *, y: Any = None, **row_inputs: Any
    ) -> JointDistribution:
        """The joint distribution of each row's counts given its past.

        Parameters
        ----------
        X, **row_inputs
            As in `fit`.
        y : data frame or array of shape (n, m), optional
            The rows' observed counts. As in `score`, each then serves as the past of later rows.

        Returns
        -------
        skcount.distributions.JointDistribution
        """
        predictor = self._predictor()
        data = predictor.read(X, y, row_inputs)
        return joint_distribution(predictor.with_past(data), self._result.schema)

    def _on_cluster(self, inputs: Mapping[str, Any], **given: Any) -> Frames | None:
        return Frames.of(inputs, **given)

    def _quantiles(self, rows: RowsWithPast, levels: Array) -> Array:
        joint = joint_distribution(rows, self._result.schema)
        margins = [joint.marginal(name) for name in joint.target_names]
        return np.stack([margin.ppf(levels[:, None]) for margin in margins], axis=-1)

    def predict_proba(
        self,
        X: Any,
        counts: Any = None,
        *,
        y_lag: Any = None,
        exposure: Any = None,
        ids: Any = None,
        time: Any = None,
        exposure_lag: Any = None,
    ) -> Array:
        """The joint probabilities of each row's counts given its past.

        Parameters
        ----------
        X, y_lag, exposure, ids, time, exposure_lag
            As in `fit`.
        counts : array of shape (K, m), optional
            Exactly these vectors. By default ``support_``, in which each target's top level
            means "or more", so that every row sums to 1.

        Returns
        -------
        ndarray of shape (n, K)
        """
        inputs = as_row_inputs(y_lag, exposure, ids, time, exposure_lag)
        if counts is None:
            return self.predict_distribution(X, **inputs).grid(self.max_count_)
        log_p = self.predict_log_proba(X, counts, **inputs)
        return np.asarray(np.exp(log_p, out=log_p))

    def predict_log_proba(
        self,
        X: Any,
        counts: Any = None,
        *,
        y_lag: Any = None,
        exposure: Any = None,
        ids: Any = None,
        time: Any = None,
        exposure_lag: Any = None,
    ) -> Array:
        """The logarithm of `predict_proba`, which takes the same arguments.

        Returns
        -------
        ndarray of shape (n, K)
            With ``counts``, finite even where the probability itself underflows.
        """
        inputs = as_row_inputs(y_lag, exposure, ids, time, exposure_lag)
        distribution = self.predict_distribution(X, **inputs)
        if counts is None:
            table = distribution.grid(self.max_count_)
            with np.errstate(divide="ignore"):
                return np.asarray(np.log(table, out=table))
        vectors = read_count_vectors(counts, self.target_names_, self._result.schema.targets_named)
        return distribution.logpmf(vectors[:, None]).T

    def experience_factor(self, X: Any, **row_inputs: Any) -> Array:
        """The prediction over that for a new customer with the same features and exposure.

        Parameters
        ----------
        X, **row_inputs
            As in `fit`. The rows' own exposure may be left out. It is then 1, and so is the
            default of ``exposure_lag``. A cover that is not in force is given the exposure 1.

        Returns
        -------
        ndarray of shape (n, m)
        """
        predictor = self._predictor()
        data = predictor.read(X, None, row_inputs, needs_exposure=False)
        return predictor.experience_factors(predictor.with_past(data))
