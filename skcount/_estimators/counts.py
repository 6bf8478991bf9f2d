"""What the estimators for counts add to the base: probabilities and distributions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np

from skcount._arrays import Array
from skcount._estimators.base import BaseRegressor
from skcount._estimators.fitting import ROW_INPUTS
from skcount._estimators.situation import Situation
from skcount._fitting.objective import Objective
from skcount._fitting.sample import Sample
from skcount._inputs.data import Schema, read_count_vectors
from skcount._likelihood.law import CountLaw
from skcount.distributions import JointDistribution
from skcount.distributions._grid import default_tops, grid_sizes, shrink_to_cells, support
from skcount.distributions._source import LawSource


@dataclass(kw_only=True, repr=False, eq=False)
class CountRegressor(BaseRegressor):
    """There is no ``classes_`` on purpose: with it, ``cross_val_predict`` would relabel counts."""

    max_count: Any = None

    _extras: ClassVar[tuple[str, ...]] = ("max_count",)
    __metadata_request__predict_proba = ROW_INPUTS
    __metadata_request__predict_log_proba = ROW_INPUTS

    def _prepare(self, schema: Schema) -> None:
        if self.max_count is not None:
            grid_sizes(self.max_count, schema.target_names)

    def _finish(self, sample: Sample, objective: Objective, x: Array) -> None:
        super()._finish(sample, objective, x)
        weights = None if sample.weights is None else sample.in_use(sample.weights)
        self._set_grid(default_tops([sample.in_use(y) for y in sample.y], weights))

    def _set_extras(self, given: dict[str, Any]) -> None:
        self._set_grid(shrink_to_cells([10] * len(self.target_names_)), given.get("max_count"))

    def _set_grid(self, tops: list[int], stored: Any = None) -> None:
        choice = next(c for c in (self.max_count, stored, tops) if c is not None)
        self.max_count_ = np.array(grid_sizes(choice, self.target_names_)) - 1

    @property
    def support_(self) -> Array:
        """The count vector of each column of `predict_proba`, ``(K, m)``."""
        return support(self.max_count_)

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
        data = self._rows(X, y, row_inputs)
        return self._distribution(self._situation(data, data.y))

    def _distribution(self, situation: Situation) -> JointDistribution:
        source = cast(LawSource[CountLaw], situation.source())
        return JointDistribution(source, self.target_names_, self._schema.targets_named)

    def _quantiles(self, situation: Situation, levels: Array) -> Array:
        joint = self._distribution(situation)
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
    ) -> Array:
        """The joint probabilities of each row's counts given its past.

        Parameters
        ----------
        X, y_lag, exposure, ids, time
            As in `fit`.
        counts : array of shape (K, m), optional
            Exactly these vectors. By default ``support_``, in which each target's top level
            means "or more", so that every row sums to 1.

        Returns
        -------
        ndarray of shape (n, K)
        """
        inputs = {"y_lag": y_lag, "exposure": exposure, "ids": ids, "time": time}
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
    ) -> Array:
        """The logarithm of `predict_proba`, which takes the same arguments.

        Returns
        -------
        ndarray of shape (n, K)
            With ``counts``, finite even where the probability itself underflows.
        """
        distribution = self.predict_distribution(
            X, y_lag=y_lag, exposure=exposure, ids=ids, time=time
        )
        if counts is None:
            table = distribution.grid(self.max_count_)
            with np.errstate(divide="ignore"):
                return np.asarray(np.log(table, out=table))
        vectors = read_count_vectors(counts, self.target_names_, self._schema.targets_named)
        return distribution.logpmf(vectors[:, None]).T
