"""The base class of all estimators: scikit-learn's interface, over a `Fitted` record."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from skcount._arrays import Array
from skcount._base.fit import fit_model
from skcount._base.forecast import Forecast, check_levels, forecast_rows
from skcount._base.paths import simulate
from skcount._base.prediction import Predictor
from skcount._base.results import Results
from skcount._base.rows_with_past import RowsWithPast
from skcount._base.snapshot import Snapshot
from skcount._cluster.frames import Frames
from skcount._cluster.training import read_training
from skcount._inputs.data import Data
from skcount._inputs.random_state import generator
from skcount._inputs.roles import ROW_INPUTS, by_name
from skcount._partitions import InMemory, Partitions


class BaseRegressor(Results, ABC):
    """The methods that take rows. Each takes the row inputs of `fit`."""

    __metadata_request__fit = ROW_INPUTS
    __metadata_request__predict = ROW_INPUTS
    __metadata_request__score = ROW_INPUTS

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        y_lag: Any = None,
        exposure: Any = None,
        ids: Any = None,
        time: Any = None,
        exposure_lag: Any = None,
    ) -> Self:
        """Fit by maximum likelihood. A fit that fails leaves the estimator as it was.

        Parameters
        ----------
        X : data frame, array or sparse matrix of shape (n, p)
            The features, and any role columns named in the constructor. If ``X`` and ``y`` are
            Dask frames, a model for counts is fitted where the rows are, and stores no history.
        y : data frame or array of shape (n, m) or (n,)
        sample_weight : array of shape (n,), optional
            Weights count as repeated rows. With a long memory they must be constant within an id.
        y_lag : array of shape (n, m) or (n, lags, m), optional
            Past counts, most recent first. NaN is unknown.
        exposure : float or array of shape (n,) or (n, m), optional
            Zero means that the cover is not held.
        ids, time : arrays of shape (n,), optional
            Each row's subject and period, by which its past is looked up when there is no
            ``y_lag``.
        exposure_lag : float or array, optional
            The exposure of each period in ``y_lag``, to whose shape it broadcasts; or one value
            for each row, or for each row and period. A shape that could be read in two ways is
            refused. By default a full period: the row's own exposure, and at least 1.

        Returns
        -------
        self

        Notes
        -----
        A row input is a column of ``X`` or a keyword, never both. Rows are paired by position, and
        an index that is a reordering of that of ``X`` is refused. A date in a time zone counts as
        its local one. An id that differs from the stored ones in type, as 7 from "7", is refused.

        Named columns are matched by name, in any order. Lag and exposure columns go to the target
        that their name mentions (``fire_lag2``, ``ExpoFire``), or are given as a dict from target
        to columns. So do the columns of a frame, or the labels of a Series, passed as a keyword.
        Names that mention no target are taken in order: all targets of the last period first. A
        partial match that contradicts the order is refused.
        """
        inputs = by_name(y_lag, exposure, ids, time, exposure_lag)
        model = self._new_model()
        data: Partitions[Data]
        if frames := self._on_cluster(inputs, X=X, y=y, sample_weight=sample_weight):
            schema, data = read_training(self._reader(model), frames)
        else:
            schema, rows = self._reader(model).read_training(X, y, sample_weight, inputs)
            data = InMemory(rows)
        model = model.with_lags(data.first(lambda own: len(own.lags or ())))
        previous = self._current() if self.warm_start and self.__sklearn_is_fitted__() else None
        return self._adopt(fit_model(model, schema, data, self._fit_options(model), previous))

    def predict(
        self,
        X: Any,
        *,
        y_lag: Any = None,
        exposure: Any = None,
        ids: Any = None,
        time: Any = None,
        exposure_lag: Any = None,
    ) -> Array:
        """The mean of each row given its past.

        Parameters
        ----------
        X, y_lag, exposure, ids, time, exposure_lag
            As in `fit`.

        Returns
        -------
        ndarray of shape (n, m), or (n,) if the model was fitted to a 1-D ``y``
            For a Dask frame, a Dask frame or series with the same partitions and index.
        """
        inputs = by_name(y_lag, exposure, ids, time, exposure_lag)
        if frames := self._on_cluster(inputs, X=X):
            return self._snapshot().predict(frames)  # type: ignore[no-any-return]
        predictor, data = self._read(X, None, inputs)
        return self._like_y(predictor.means(predictor.with_past(data)))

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
        predictor, data = self._read(X, y, row_inputs)
        return predictor.log_likelihoods(data)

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
        exposure_lag: Any = None,
    ) -> float:
        """The mean of `pointwise_log_likelihood`. Higher is better; it is not R^2.

        Parameters
        ----------
        X, y, sample_weight, y_lag, exposure, ids, time, exposure_lag
            As in `fit`.

        Returns
        -------
        float
        """
        inputs = by_name(y_lag, exposure, ids, time, exposure_lag)
        if frames := self._on_cluster(inputs, X=X, y=y, sample_weight=sample_weight):
            return self._snapshot().score(frames)
        predictor, data = self._read(X, y, inputs, sample_weight)
        return float(np.divide(*predictor.total_log_likelihood(data)))

    def update(self, X: Any, y: Any, **row_inputs: Any) -> Self:
        """Take in observed rows as the past of later ones, without fitting again.

        Parameters
        ----------
        X, y, **row_inputs
            As in `fit`. The rows of an id and time replace what is stored for them.

        Returns
        -------
        self
        """
        predictor, data = self._read(X, y, row_inputs, with_keys=True, keys_beside_lags=True)
        data.design.check_finite()
        self._result = replace(self._result, history=predictor.updated_history(data))
        return self

    def clear_history(self) -> Self:
        """Drop the stored ids, times and counts, for example before the model is shared.

        Returns
        -------
        self
        """
        self._result = replace(self._fitted(), history=None)
        return self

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
        predictor, data = self._read(X, None, row_inputs)
        draws = simulate(predictor.with_open_counts(data), rng).T
        dtype = np.int64 if self._result.model.count_limit else float
        return self._like_y(draws.astype(dtype, order="C"))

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
        predictor, data = self._read(X, None, row_inputs, keys_beside_lags=True)
        mean, spread = forecast_rows(
            predictor, data, levels, self._quantiles, n_paths, random_state
        )
        names, index = list(self._result.targets), data.design.table.index
        return Forecast(self._like_y(mean), self._like_y(spread), levels, names, index)

    @abstractmethod
    def _quantiles(self, rows: RowsWithPast, levels: Array) -> Array:
        """``(levels, n, m)``."""

    def _read(
        self, X: Any, y: Any, inputs: Mapping[str, Any], weight: Any = None, **needs: bool
    ) -> tuple[Predictor, Data]:
        """Read new rows. By default, ids and times are read only if the model has a memory."""
        model = self._snapshot()
        return model.predictor, model.read(X, y, weight, inputs, **needs)

    def _snapshot(self) -> Snapshot:
        fitted = self._fitted()
        predictor = Predictor(fitted, type(self).__name__, self.id_col, self.n_jobs)
        return Snapshot(self._reader(fitted.model), predictor)

    def _on_cluster(self, inputs: Mapping[str, Any], **given: Any) -> Frames | None:
        """The arguments, if they are Dask frames that this estimator can leave where they are."""
        return None

    def _like_y(self, values: Array) -> Array:
        return values[..., 0] if self._result.schema.y_ndim == 1 else values
