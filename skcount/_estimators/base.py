"""The base class of all estimators: predictions, scores, simulation and the stored history."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from skcount._arrays import Array, select
from skcount._estimators.fitting import ROW_INPUTS, Fittable
from skcount._estimators.options import whole
from skcount._estimators.paths import Forecast, run_forward, sample_paths
from skcount._estimators.situation import LookUp, Situation, declared_timeline, linear_predictors
from skcount._estimators.training import WAYS_TO_PASS_A_PAST, is_timed
from skcount._fitting.objective import CHUNK_ROWS
from skcount._inputs.data import Data
from skcount._inputs.history import History, Timeline
from skcount._inputs.roles import OPTIONS
from skcount._inputs.table import Column
from skcount.distributions._source import generator


def check_levels(levels: Any, name: str) -> Array:
    array = np.atleast_1d(np.asarray(levels, dtype=float))
    if array.ndim > 1 or not np.all((array > 0) & (array < 1)):
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {levels!r}.")
    return array


class BaseRegressor(Fittable):
    """Every method takes the row inputs ``y_lag``, ``exposure``, ``ids`` and ``time`` of `fit`."""

    __metadata_request__predict = ROW_INPUTS
    __metadata_request__score = ROW_INPUTS

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.multi_output = tags.target_tags.positive_only = True
        tags.regressor_tags.poor_score = True  # the score is a log-likelihood, not R^2
        return tags

    def _read(
        self, X: Any, y: Any, inputs: Mapping[str, Any], weight: Any = None, **needs: bool
    ) -> Data:
        self._check_fitted()
        if unknown := inputs.keys() - OPTIONS:
            raise TypeError(
                f"Unexpected keywords {sorted(unknown)}; the row inputs are {[*OPTIONS]}."
            )
        return self._reader().read(self._schema, X, y, weight, inputs, **needs)

    def _warn_if_no_history(self) -> None:
        if self._history is None:
            warnings.warn(
                "This model holds no history, so every subject is taken for a new one. Give it "
                "the past with update(X, y), or pass y_lag (NaN for a new customer).",
                stacklevel=4,
            )

    def _stored_rows(self, data: Data) -> Timeline:
        """The stored history of the subjects in ``data``."""
        keys = data.keys
        assert keys is not None
        if keys.labels is None and self.id_col is not None:
            raise ValueError(f"X lacks the id column {self.id_col!r}. Add it, or pass ids=.")
        if self._history is not None:
            return self._history.of_subjects(keys)
        n_predictors, m = self._coefficients(self._schema).shape[0], len(self.target_names_)
        heights = {"y": m, "eta": n_predictors, "exposure": 1}
        columns = {name: np.zeros((height, 0)) for name, height in heights.items()}
        return Timeline(np.zeros(keys.n_subjects + 1, np.intp), np.zeros(0, np.int64), columns)

    def _situation(self, data: Data, own_counts: Array | None = None) -> Situation:
        """The rows with their past, which includes the call's ``own_counts`` if there are any."""
        memory, coef = self._memory(), self._coefficient_matrix()
        points = self._integration_points(len(self.target_names_))
        eta = linear_predictors(data.design, coef, self.n_jobs)
        frozen = self._unfitted_copy()  # a distribution must not change with the estimator
        vars(frozen).update({k: v for k, v in vars(self).items() if k != "_history"})
        situation = Situation(
            partial(frozen._law, self._parameters()),
            memory,
            eta,
            data.exposure,
            len(self.target_names_),
            coef[:, data.design.n_columns :],
            CHUNK_ROWS if points is None else max(4 * CHUNK_ROWS // points, 32),
            self.n_jobs,
        )
        if not memory.is_needed:
            return situation
        if data.lags is not None:
            return replace(situation, lags=memory.given_lags(data.lags))
        keys = data.keys
        if keys is None or keys.time is None:
            raise ValueError(
                f"This {type(self).__name__} needs each row's past, but is called without. "
                + WAYS_TO_PASS_A_PAST
            )
        if own_counts is None:
            order, timeline = keys.order(), self._stored_rows(data)
        else:
            order = keys.unique_order()
            own = self._timeline(data, order, own_counts, eta)
            timeline = self._stored_rows(data).merge(own)
        # A panel's counts are its own past, but a single period has none unless it is stored.
        if own_counts is None or keys.n_subjects == data.n_rows:
            self._warn_if_no_history()
        stop = timeline.locate(keys.code, keys.time, order)
        return replace(situation, look_up=LookUp(timeline, keys.code, keys.time, stop), order=order)

    def _rows(self, X: Any, y: Any, inputs: Mapping[str, Any], weight: Any = None) -> Data:
        """Read rows to predict. Ids and times are read only if the past must be looked up."""
        self._check_fitted()
        return self._read(X, y, inputs, weight, with_keys=self._memory().is_needed)

    def _like_y(self, values: Array) -> Array:
        return values[..., 0] if self._schema.y_ndim == 1 else values

    def predict(
        self, X: Any, *, y_lag: Any = None, exposure: Any = None, ids: Any = None, time: Any = None
    ) -> Array:
        """The mean of each row given its past.

        Parameters
        ----------
        X, y_lag, exposure, ids, time
            As in `fit`.

        Returns
        -------
        ndarray of shape (n, m), or (n,) if the model was fitted to a 1-D ``y``
        """
        inputs = {"y_lag": y_lag, "exposure": exposure, "ids": ids, "time": time}
        return self._like_y(self._means(self._situation(self._rows(X, None, inputs))))

    def _means(self, situation: Situation) -> Array:
        """``(n, m)``."""
        return situation.source().gather(lambda law, _: law.mean())

    @abstractmethod
    def _quantiles(self, situation: Situation, levels: Array) -> Array:
        """``(levels, n, m)``."""

    def _pointwise(self, data: Data) -> Array:
        y = data.y
        if y is None:
            raise ValueError("A log-likelihood needs the observed y, but y is None.")
        dtype = np.intp if y.dtype.kind == "i" else float
        source = self._situation(data, y).source()
        return source.gather(lambda law, rows: law.log_pmf(select(y, rows).astype(dtype)).value)

    def pointwise_log_likelihood(self, X: Any, y: Any, **row_inputs: Any) -> Array:
        """The log-likelihood of each row given its past, which includes earlier rows of this call.

        Parameters
        ----------
        X, y, **row_inputs
            As in `fit`.

        Returns
        -------
        ndarray of shape (n,)
        """
        return self._pointwise(self._rows(X, y, row_inputs))

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        y_lag: Any = None,
        exposure: Any = None,
        ids: Any = None,
        time: Any = None,
    ) -> float:
        """The mean of `pointwise_log_likelihood`. Higher is better; it is not R^2.

        Parameters
        ----------
        X, y, sample_weight, y_lag, exposure, ids, time
            As in `fit`.

        Returns
        -------
        float
        """
        inputs = {"y_lag": y_lag, "exposure": exposure, "ids": ids, "time": time}
        data = self._rows(X, y, inputs, sample_weight)
        terms, weights = self._pointwise(data), data.weights
        if weights is None:
            return float(terms.mean())
        return float(np.average(terms[weights > 0], weights=weights[weights > 0]))

    def update(self, X: Any, y: Any, **row_inputs: Any) -> Self:
        """Take in observed rows as the past of later ones, without fitting again.

        Parameters
        ----------
        X, y, **row_inputs
            As in `fit`. A row replaces a stored one with the same id and time.

        Returns
        -------
        self
        """
        data = self._read(X, y, row_inputs, with_keys=True, keys_beside_lags=True)
        data.design.check_finite()
        if not self._memory().is_needed:
            return self
        keys = data.keys
        if keys is None or keys.time is None or data.y is None:
            raise ValueError(
                "update stores counts by id and time. Pass y, and set id_col and time_col (or "
                "pass ids= and time=)."
            )
        own = self._timeline(data, keys.unique_order(), data.y)
        self._stored_rows(data)  # refuses ids or times of another kind than in fit
        stored = self._history
        self._history = (
            stored.updated(keys, own) if stored else History(keys.labels, keys.time_unit, own)
        )
        return self

    def clear_history(self) -> Self:
        """Drop the stored ids, times and counts, for example before the model is shared.

        Returns
        -------
        self
        """
        self._check_fitted()
        self._history = None
        return self

    def _unobserved(self, data: Data) -> Situation:
        """The rows placed in their own timeline, with counts that are still to be filled in."""
        return self._situation(data, np.zeros((len(self.target_names_), data.n_rows)))

    def simulate(self, X: Any, random_state: Any = None, **row_inputs: Any) -> Array:
        """Draw the targets of a whole panel, each period given those before it.

        Parameters
        ----------
        X, **row_inputs
            As in `fit`. Stored rows at other times are part of the past. With ``y_lag``, each row
            is drawn given its own lags.
        random_state : int, Generator or RandomState, optional

        Returns
        -------
        ndarray of shape (n, m), or (n,) if the model was fitted to a 1-D ``y``
        """
        rng = generator(random_state)
        situation = self._unobserved(self._rows(X, None, row_inputs))
        draws = run_forward(situation, lambda law, _: law.draw(rng)).T
        return self._like_y(draws.astype(np.int64 if self._count_limit() else float, order="C"))

    def forecast(
        self,
        X: Any,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        *,
        n_paths: int = 2000,
        random_state: Any = None,
        **row_inputs: Any,
    ) -> Forecast:
        """Means and quantiles for rows several periods past the last known one.

        Parameters
        ----------
        X, **row_inputs
            As in `fit`. The periods between must be in ``X`` too; one that is not is a gap. With
            both ``y_lag`` and times, each subject's first row carries its past, and the lags of
            its later rows are NaN.
        quantiles : sequence of float, default=(0.05, 0.5, 0.95)
            Pass ``()`` for the mean alone.
        n_paths : int, default=2000
            Simulated paths per subject, for what has no closed form: the quantiles of the INAR
            and dynamic models, and both results where lags are regressors.
        random_state : int, Generator or RandomState, optional

        Returns
        -------
        Forecast
        """
        levels = check_levels(quantiles, "quantiles")
        if not whole(1).allows(n_paths):
            raise ValueError(f"n_paths must be a whole number from 1, not {n_paths!r}.")
        self._check_fitted()
        needed = self._memory().is_needed
        data = self._read(X, None, row_inputs, with_keys=needed, keys_beside_lags=True)
        seeded = needed and data.lags is not None and is_timed(data.keys)
        situation = self._from_declared_start(data) if seeded else self._unobserved(data)
        if needed and data.lags is None and data.keys and data.keys.n_subjects < data.n_rows:
            self._warn_if_no_history()  # unlike a scored panel, these rows hold no counts
        spread = np.zeros((0, data.n_rows, situation.n_targets))
        if situation.look_up is None or self._mean_rule == "direct":
            situation = situation.without_own_rows() if situation.look_up else situation
            mean = self._means(situation)
            spread = self._quantiles(situation, levels) if len(levels) else spread
        else:
            simulated = self._mean_rule == "simulated"
            if len(levels) or simulated:
                rng = generator(random_state)
                spread, mean = sample_paths(situation, levels, n_paths, rng, simulated)
            if not simulated:
                mean = run_forward(situation, lambda law, _: law.mean()).T
        names, index = self.target_names_, data.design.table.index
        return Forecast(self._like_y(mean), self._like_y(spread), levels, names, index)

    def _from_declared_start(self, data: Data) -> Situation:
        """A timeline of these rows, after the ``y_lag`` of each subject's first row."""
        situation, keys = self._situation(data), data.keys
        assert keys is not None and keys.time is not None and situation.lags is not None
        order, lags = keys.unique_order(), situation.lags
        own = self._timeline(data, order, np.zeros(lags.shape[1:]), situation.eta)
        first = own.bounds[:-1] if order is None else order[own.bounds[:-1]]
        largest = np.fmax.reduce(lags, axis=(0, 1))
        later = ~np.isnan(largest)
        later[first] = False
        Column(largest, "y_lag", data.design.table.index).refuse(
            later,
            "is known after a subject's first row",
            "A forecast fills in those periods itself: set the later rows' lags to NaN.",
        )
        past = declared_timeline(select(lags, first), select(situation.eta, first))
        if self._memory().kind != "history":
            past.columns["y"][past.columns["exposure"] == 0] = np.nan
        timeline = replace(past, time=past.time + keys.time[first][past.codes()]).merge(own)
        found = LookUp(timeline, keys.code, keys.time, timeline.locate(keys.code, keys.time, order))
        return replace(situation, lags=None, look_up=found, order=order)
