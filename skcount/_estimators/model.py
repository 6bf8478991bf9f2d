"""What a model states about itself, and the fitted parameters seen through that."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skcount._arrays import Array
from skcount._estimators.coefficients import Coefficients
from skcount._estimators.options import Options
from skcount._estimators.paths import MeanRule
from skcount._estimators.report import Report
from skcount._estimators.training import Memory
from skcount._fitting.layout import Shared
from skcount._fitting.objective import Model, Objective
from skcount._fitting.sample import Sample
from skcount._fitting.strategy import Estimate, Search
from skcount._inputs.data import Schema
from skcount._inputs.history import History
from skcount._inputs.values import CountLimit
from skcount._likelihood.jet import Jet
from skcount._likelihood.law import Corners, Law
from skcount._likelihood.rows import Parameters, Rows


class Specification(Options, ABC):
    """A new model implements `_shared` and `_law`, and overrides the defaults that it must.

    The public attributes are the only copy of the fitted parameters.
    """

    _schema: Schema
    _history: History | None
    _report: Report
    _fitted_options: dict[str, Any]
    #: The number of lags that ``order="auto"`` found.
    _lags_in_fit: int

    _mean_rule: ClassVar[MeanRule] = "recursive"
    #: Fitted attributes other than parameters that predictions need, without their underscore.
    _extras: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def _shared(self, targets: Sequence[str]) -> list[Shared]:
        """The parameters other than the coefficients."""

    @abstractmethod
    def _law(self, parameters: Parameters, rows: Rows) -> Law:
        """The distribution of each row given its past: both the likelihood and the prediction."""

    def _memory(self) -> Memory:
        return Memory("history")

    def _count_limit(self) -> CountLimit | None:
        return CountLimit()

    def _predictors(self) -> dict[str, Any]:
        """For each set of linear predictors, by prefix: the option that chooses its features."""
        return {"": self.features}

    def _integration_points(self, m: int) -> int | None:
        """Set by a model that integrates numerically; see `Model`."""
        return None

    def _log_likelihood(
        self, parameters: Parameters, rows: Rows, y: Array, counted: Array | None
    ) -> Jet:
        terms = self._law(parameters, rows).log_pmf(y)
        return terms if counted is None else terms * counted.astype(float)

    def _corners(self, parameters: Parameters, rows: Rows, at: Array | None) -> Corners | None:
        return self._law(parameters, rows).corners(at)

    def _model(self, sample: Sample) -> Model:
        return Model(
            self._log_likelihood, self._corners, (), self._integration_points(len(sample.y))
        )

    def _start(self, sample: Sample, active: Array) -> tuple[Array, dict[str, Array]]:
        """Starting coefficients, and any shared starting values by attribute."""
        coef = np.zeros(active.shape)
        weights = (
            np.ones(sample.n_rows) if sample.weights is None else sample.in_use(sample.weights)
        )
        claims = np.maximum(sample.in_use(sample.y) @ weights, 0.01 * weights.mean())
        at_risk = sample.in_use(sample.exposure) @ weights
        coef[: len(claims), 0] = np.log(claims / np.where(at_risk > 0, at_risk, claims))
        return coef, {}

    def _optimise(self, search: Search, objective: Objective, x: Array, warm: bool) -> Estimate:
        return search.maximise(objective, x, warm)

    def _finish(self, sample: Sample, objective: Objective, x: Array) -> None:
        """Set any further fitted attributes."""

    def _set_extras(self, given: dict[str, Any]) -> None:
        """Restore `_extras` from stored values, with defaults for those not given."""

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_schema")

    def _check_fitted(self) -> None:
        check_is_fitted(self)
        if changed := [k for k, v in self._fitted_options.items() if getattr(self, k) != v]:
            raise ValueError(
                f"The options {changed} were changed after the fit, so the fitted parameters no "
                "longer belong to this model. Fit it again, or change them back."
            )

    def _coefficients(self, schema: Schema) -> Coefficients:
        memory = self._memory()
        n_lags = memory.order if memory.kind == "regressors" else None
        return Coefficients(schema.target_names, schema.design_names, [*self._predictors()], n_lags)

    def _coefficient_matrix(self) -> Array:
        return self._coefficients(self._schema).matrix(self)

    def _parameters(self) -> Parameters:
        out = {}
        for block in self._shared(self._schema.target_names):
            values = block.from_attribute(getattr(self, block.name + "_"))
            pairs = zip(block.entries, values, strict=True)
            out[block.key] = {e.position: Jet(v) for e, v in pairs if v != block.neutral}
        return out

    def _adopt(self, schema: Schema, values: dict[str, Array]) -> None:
        """Become fitted, with these parameters by attribute name."""
        self._schema, self._fitted_options, self._history = schema, self._model_options(), None
        for name, value in values.items():
            setattr(self, name + "_", value.copy() if value.ndim else float(value))
        self.target_names_, self.coef_names_ = list(schema.target_names), schema.design_names
        if schema.n_columns is not None:
            self.n_features_in_ = schema.n_columns
        if schema.columns is not None:
            self.feature_names_in_ = np.array(schema.columns, dtype=object)

    def _unfitted_copy(self) -> Any:
        """A copy to fit, so that a failure leaves this estimator as it was."""
        fresh = object.__new__(type(self))
        state = ("_schema", "_history", "_report", "_fitted_options", "_lags_in_fit")
        for name, value in vars(self).items():
            if name not in state and not (name.endswith("_") and not name.startswith("_")):
                setattr(fresh, name, value)
        return fresh

    def _become(self, other: Specification) -> None:
        self.__dict__ = other.__dict__

    @property
    def params_(self) -> pd.Series:
        """Every parameter, labelled as in `summary`."""
        check_is_fitted(self)
        coefficients, wanted = self._coefficients(self._schema), self._report.wanted
        labels, values = [*coefficients.labels()[wanted]], [*coefficients.matrix(self)[wanted]]
        for block in self._shared(self._schema.target_names):
            attribute = np.asarray(getattr(self, block.name + "_"))
            labels += [f"{block.name}[{e.label}]" if e.label else block.name for e in block.entries]
            values += [attribute[entry.position] for entry in block.entries]
        return pd.Series(values, index=pd.Index(labels, name="parameter"), dtype=float)

    @property
    def cov_params_(self) -> pd.DataFrame | None:
        """The covariance of `params_`; None if it was not estimated."""
        labels, cov = self.params_.index, self._report.cov
        return None if cov is None else pd.DataFrame(cov, index=labels, columns=labels, copy=True)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The estimates with their standard errors, Wald tests and intervals.

        Parameters
        ----------
        level : float, default=0.95
            The intervals' coverage. They stay in each parameter's range; a shape's is formed in
            logs, and a borrowing weight's in ``log1p``.

        Returns
        -------
        DataFrame
            A row per parameter, with ``estimate``, ``std_error``, ``z``, ``p_value``,
            ``ci_lower``, ``ci_upper`` and a ``note`` for one that is on a boundary, redundant or
            not identified. Where there is no standard error, those columns are NaN.
        """
        self._check_fitted()
        return self._report.table(self.params_, self._shared(self._schema.target_names), level)
