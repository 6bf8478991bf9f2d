"""What a fitted estimator shows of itself, and how it is stored."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skcount._arrays import Array
from skcount._base import storage, summary
from skcount._base.fitted import Fitted
from skcount._base.options import Options
from skcount._inputs.roles import flatten


class Results(Options):
    """Its one private state is `_result`."""

    _result: Fitted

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
