"""The base class of all estimators: scikit-learn's interface, over a `Fitted` record."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skcount._arrays import Array
from skcount._base import storage, summary
from skcount._base.fit import fit_model
from skcount._base.fitted import Fitted
from skcount._base.forecast import Forecast, check_levels, forecast_rows
from skcount._base.options import Options
from skcount._base.paths import simulate
from skcount._base.prediction import Predictor
from skcount._base.rows_with_past import RowsWithPast
from skcount._inputs.data import Data
from skcount._inputs.random_state import generator
from skcount._inputs.roles import ROW_INPUTS, by_name, flatten


class BaseRegressor(Options, ABC):
    """Its one private state is `_result`. Every method takes the row inputs of `fit`."""

    _result: Fitted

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
            The features, and any role columns named in the constructor.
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
            The exposure of each period in ``y_lag``, to whose shape it broadcasts. By default a
            full period: the row's own exposure, and at least 1.

        Returns
        -------
        self
        """
        inputs = by_name(y_lag, exposure, ids, time, exposure_lag)
        model = self._new_model()
        schema, data = self._reader(model).read_training(X, y, sample_weight, inputs)
        model = model.with_lags(0 if data.lags is None else len(data.lags))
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
        """
        inputs = by_name(y_lag, exposure, ids, time, exposure_lag)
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
        predictor, data = self._read(X, y, inputs, sample_weight)
        terms, weights = predictor.log_likelihoods(data), data.weights
        if weights is None:
            return float(terms.mean())
        return float(np.average(terms[weights > 0], weights=weights[weights > 0]))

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

    @property
    def params_(self) -> pd.Series:
        """Every parameter, labelled as in `summary`."""
        return self._current().params()

    @property
    def cov_params_(self) -> pd.DataFrame | None:
        """The covariance of `params_`; None if it was not estimated."""
        labels, cov = self.params_.index, self._result.diagnostics.cov
        return None if cov is None else pd.DataFrame(cov, index=labels, columns=labels, copy=True)

    @property
    def terms_(self) -> pd.DataFrame:
        """Each term's effective degrees of freedom and, if it is smooth or shrunk, its strength."""
        return summary.terms_table(self._current())

    @property
    def importances_(self) -> Array:
        """For each column of ``X``, how much it moves the log rates."""
        return summary.importances(self._current())

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The estimates with their standard errors, Wald tests and intervals.

        Parameters
        ----------
        level : float, default=0.95
            The intervals' coverage. They stay in each parameter's range; a shape's is formed in
            logs, a borrowing weight's in ``log1p``, and risk factors' correlation's in ``arctanh``.

        Returns
        -------
        DataFrame
            A row per parameter, with ``estimate``, ``std_error``, ``z``, ``p_value``,
            ``ci_lower``, ``ci_upper`` and a ``note`` for one that is on a boundary, redundant or
            not identified. Where there is no standard error, those columns are NaN. Each test is
            against the value that switches the parameter off: 1 for a discount or a persistence,
            the Poisson for a shape, and otherwise 0. A smooth or shrunk term has one row, with
            its effective degrees of freedom and its test.
        """
        return summary.summary(self._fitted(), level)

    def get_fitted_params(self, *, history: bool = True) -> dict[str, Any]:
        """The fitted model as values that JSON can hold.

        Parameters
        ----------
        history : bool, default=True
            Whether to include the stored rows (ids, times and counts), without which
            predictions by id cannot be repeated.

        Returns
        -------
        dict
            The parameters, keyed by attribute without the underscore, and all else that
            `set_fitted_params` needs. An infinite shape is the string ``"inf"``.
        """
        return storage.to_params(self._fitted(), self._public_name(), history)

    def set_fitted_params(self, **params: Any) -> Self:
        """Make the estimator ready to predict, from stored or published parameters.

        Parameters
        ----------
        **params
            The output of `get_fitted_params`; or just the parameters that the options call for,
            keyed by attribute without the underscore, with optional ``feature_names`` and
            ``target_names``. An omega beyond its bound is kept, and scaled down only in the rows
            that it would make invalid.

        Returns
        -------
        self
        """
        model = self._new_model()
        options = self._fit_options(model)
        if "inputs" not in params and any(
            map(flatten, (self.smooth, self.shrink, self.interactions))
        ):
            raise ValueError(
                "Parameters given by name have plain numbers for features, so smooth, shrink and "
                "interactions cannot apply. Unset them, or pass the output of get_fitted_params."
            )
        return self._adopt(storage.from_params(params, model, self._public_name(), options))

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        return state | storage.to_state(state.pop("_result")) if "_result" in state else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "_schema" in state:
            state["_result"] = storage.take_from_state(state, self._model_class)
        super().__setstate__(state)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_result")

    @abstractmethod
    def _quantiles(self, rows: RowsWithPast, levels: Array) -> Array:
        """``(levels, n, m)``."""

    def _adopt(self, fitted: Fitted) -> Self:
        for name in [k for k in vars(self) if k.endswith("_") and not k.startswith("_")]:
            delattr(self, name)
        for name, value in fitted.attributes().items():
            setattr(self, name + "_", value)
        self._result = fitted
        return self

    def _current(self) -> Fitted:
        """The result, with the parameters as the public attributes now have them."""
        check_is_fitted(self)
        values = {name: np.asarray(getattr(self, name + "_")) for name in self._result.values}
        return replace(self._result, values=values, max_count=getattr(self, "max_count_", None))

    def _fitted(self) -> Fitted:
        """`_current`, if it still belongs to the estimator's options."""
        fitted = self._current()
        if changed := [k for k, v in fitted.model.options.items() if getattr(self, k) != v]:
            raise ValueError(
                f"The options {changed} were changed after the fit, so the fitted parameters no "
                "longer belong to this model. Fit it again, or change them back."
            )
        return fitted

    def _read(
        self, X: Any, y: Any, inputs: Mapping[str, Any], weight: Any = None, **needs: bool
    ) -> tuple[Predictor, Data]:
        """Read new rows. By default, ids and times are read only if the model has a memory."""
        fitted = self._fitted()
        needs.setdefault("with_keys", fitted.model.memory.is_needed)
        data = self._reader(fitted.model).read(fitted.schema, X, y, weight, inputs, **needs)
        return Predictor(fitted, type(self).__name__, self.id_col, self.n_jobs), data

    def _like_y(self, values: Array) -> Array:
        return values[..., 0] if self._result.schema.y_ndim == 1 else values
