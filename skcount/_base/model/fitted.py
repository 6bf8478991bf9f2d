"""A fitted model as a plain record, which fitting returns and prediction and storage work on."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skcount._base.model.model import Model
from skcount._base.model.parameters import Coefficients
from skcount._data.design.schema import Schema
from skcount._data.history.timeline import History
from skcount._likelihood.base import Parameters
from skcount._numerics.jet import Jet
from skcount._optimize.layout import SharedParameter
from skcount._utils.arrays import Array

# The notes on single parameters. Saved models hold this text, so it must not change. To reword a
# note for users, add it to ``_DISPLAYED_NOTES`` in `skcount._base.summary`.
REDUNDANT = "redundant (collinear): fixed at 0"
ON_BOUND = "on the boundary of its range"
AT_LIMIT = "on the boundary: ran to a limit"
LIMIT_BINDS = "on the boundary: its limit holds the fit back"
CONSTRAINT_ACTIVE = "validity boundary binds: the usual standard error does not hold"
UNBOUNDED = "no finite estimate"
UNIDENTIFIED = "not identified"
MONOTONE = "monotonic_cst binds"
NO_PAST = "not identified: no row has a past"


@dataclass(frozen=True)
class TermFigures:
    """Statistics of whole terms, each ``(predictors, terms)``, and NaN where it does not apply."""

    #: The effective degrees of freedom.
    edf: Array
    #: The smoothing parameter; for a shrunk factor, the reciprocal of its variance component.
    strength: Array
    #: The standard deviation, over the training rows, of the term's share of the predictor.
    spread: Array
    #: The test of a smooth or shrunk term. It is kept because its null distribution needs the
    #: penalty, which is not stored.
    statistic: Array
    p_value: Array


@dataclass(frozen=True)
class Diagnostics:
    """What a fit found out about its parameters, beyond their values.

    ``notes`` and ``cov`` run over the listed parameters, which are those of ``params_``: the
    ``requested`` coefficients, and then the shared entries.
    """

    #: ``(predictors, columns)``: the coefficients that the options ask for.
    requested: Array
    notes: list[str]
    cov: Array | None = None
    penalised: bool = False
    #: Digests that tell the fitted features and exposures from others of the same name.
    signatures: dict[str, float] = field(default_factory=dict)
    #: Whether the likelihood is the composite one of split periods.
    composite: bool = False
    #: None for parameters set by hand, and for the formats before 3.
    terms: TermFigures | None = None

    @property
    def indices(self) -> Array:
        """Each coefficient's index among the listed parameters, or -1."""
        listed = self.requested
        return np.where(listed, listed.cumsum().reshape(listed.shape) - 1, -1)


@dataclass(frozen=True)
class Fitted:
    """A fitted model. Its dicts are keyed by the estimator's attributes, without the underscore."""

    model: Model
    schema: Schema
    #: The coefficients and the shared parameters, on the scale that users see.
    values: dict[str, Array]
    #: The top levels of ``predict_proba``; None for continuous targets.
    max_count: Array | None
    diagnostics: Diagnostics
    #: The log-likelihood, AIC and so on. Parameters set by hand have only ``n_params``.
    statistics: dict[str, Any]
    history: History | None = None

    @property
    def targets(self) -> list[str]:
        return self.schema.target_names

    @property
    def options(self) -> dict[str, Any]:
        """The estimator's options that give the parameters their meaning."""
        return self.model.options | {"trend": self.schema.trend and self.schema.trend.option}

    @cached_property
    def coefficients(self) -> Coefficients:
        return self.model.coefficients(self.schema)

    @cached_property
    def shared_parameters(self) -> list[SharedParameter]:
        return self.model.shared_parameters(self.targets)

    @cached_property
    def uncovered_targets(self) -> list[int]:
        """The targets that no training row had in force, and whose rates are therefore unknown."""
        intercepts, notes = self.diagnostics.indices[: len(self.targets), 0], self.diagnostics.notes
        return [j for j, i in enumerate(intercepts) if i >= 0 and notes[i] == REDUNDANT]

    def coefficient_matrix(self) -> Array:
        return self.coefficients.matrix(self.values)

    def parameters(self) -> Parameters:
        """The shared parameters as the model takes them."""
        out = {}
        for parameter in self.shared_parameters:
            pairs = zip(
                parameter.entries,
                parameter.from_attribute(self.values[parameter.name]),
                strict=True,
            )
            out[parameter.key] = {e.position: Jet(v) for e, v in pairs if v != parameter.neutral}
        return out

    def params(self) -> pd.Series:
        """Every parameter, labelled as in the summary."""
        listed = self.diagnostics.requested
        labels, values = [*self.coefficients.labels()[listed]], [*self.coefficient_matrix()[listed]]
        for parameter in self.shared_parameters:
            labels += [
                f"{parameter.name}[{e.label}]" if e.label else parameter.name
                for e in parameter.entries
            ]
            values += [self.values[parameter.name][entry.position] for entry in parameter.entries]
        return pd.Series(values, index=pd.Index(labels, name="parameter"), dtype=float)

    def values_from(self, params: Array) -> dict[str, Array]:
        """The inverse of `params`: the ``values`` for this vector of listed parameters."""
        listed, matrix = self.diagnostics.requested, self.coefficient_matrix()
        matrix[listed], shared_values = params[: listed.sum()], iter(params[listed.sum() :])
        values = self.coefficients.views(matrix)
        for parameter in self.shared_parameters:
            values[parameter.name] = parameter.to_attribute(
                parameter.flip([next(shared_values) for _ in parameter.entries])
            )
        return values

    def predictive_attributes(self) -> dict[str, Any]:
        """The parameters, and the other attributes that predictions depend on."""
        out = {k: v.copy() if v.ndim else float(v) for k, v in self.values.items()}
        if self.max_count is not None:
            out["max_count"] = self.max_count.copy()
        return out | {name: copy(getattr(self.model, name)) for name in self.model.stored_fields}

    def attributes(self) -> dict[str, Any]:
        """All the estimator's fitted attributes."""
        schema = self.schema
        out = {**self.predictive_attributes(), **self.statistics}
        out |= {"target_names": list(self.targets), "coef_names": schema.design_names}
        if schema.trend is not None:
            out["trend_periods"] = schema.trend.labels
        if schema.n_columns is not None:
            out["n_features_in"] = schema.n_columns
        if schema.columns is not None:
            out["feature_names_in"] = np.array(schema.columns, dtype=object)
        return out
