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

REDUNDANT = "redundant (collinear): fixed at 0"
ON_BOUND = "on the boundary of its range"
AT_LIMIT = "on the boundary: ran to a limit"
LIMIT_BINDS = "on the boundary: its limit holds the fit back"
BINDING = "validity boundary binds: the usual standard error does not hold"
UNBOUNDED = "no finite estimate"
UNIDENTIFIED = "not identified"
MONOTONE = "monotonic_cst binds"
NO_PAST = "not identified: no row has a past"


@dataclass(frozen=True)
class TermFigures:
    """Each is ``(predictors, terms)``, and NaN where it does not apply."""

    edf: Array
    strength: Array
    #: The standard deviation, over the training rows, of the term's share of the predictor.
    spread: Array
    #: The test of a term with a strength. Its law needs the penalty, which is not stored.
    statistic: Array
    p_value: Array


@dataclass(frozen=True)
class Diagnostics:
    """The listed parameters are the ``requested`` coefficients, then the shared entries."""

    requested: Array
    notes: list[str]
    cov: Array | None = None
    penalised: bool = False
    #: What tells the fitted features and exposures from others of the same name.
    signatures: dict[str, float] = field(default_factory=dict)
    #: Whether the likelihood is the composite one of split periods.
    composite: bool = False
    #: None for parameters set by hand, and for the formats before 3.
    terms: TermFigures | None = None

    @property
    def places(self) -> Array:
        """Each coefficient's place among the listed parameters, or -1."""
        listed = self.requested
        return np.where(listed, listed.cumsum().reshape(listed.shape) - 1, -1)


@dataclass(frozen=True)
class Fitted:
    """Names here are those of the estimator's attributes, without the underscore."""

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

    @cached_property
    def coefficients(self) -> Coefficients:
        return self.model.coefficients(self.schema)

    @cached_property
    def shared_parameters(self) -> list[SharedParameter]:
        return self.model.shared_parameters(self.targets)

    def coefficient_matrix(self) -> Array:
        return self.coefficients.matrix(self.values)

    def parameters(self) -> Parameters:
        """The shared parameters as the model takes them."""
        out = {}
        for block in self.shared_parameters:
            pairs = zip(block.entries, block.from_attribute(self.values[block.name]), strict=True)
            out[block.key] = {e.position: Jet(v) for e, v in pairs if v != block.neutral}
        return out

    def params(self) -> pd.Series:
        """Every parameter, labelled as in the summary."""
        listed = self.diagnostics.requested
        labels, values = [*self.coefficients.labels()[listed]], [*self.coefficient_matrix()[listed]]
        for block in self.shared_parameters:
            labels += [f"{block.name}[{e.label}]" if e.label else block.name for e in block.entries]
            values += [self.values[block.name][entry.position] for entry in block.entries]
        return pd.Series(values, index=pd.Index(labels, name="parameter"), dtype=float)

    def values_from(self, params: Array) -> dict[str, Array]:
        """The `values` that go with other `params`."""
        listed, matrix = self.diagnostics.requested, self.coefficient_matrix()
        matrix[listed], rest = params[: listed.sum()], iter(params[listed.sum() :])
        values = self.coefficients.views(matrix)
        for block in self.shared_parameters:
            values[block.name] = block.to_attribute(block.flip([next(rest) for _ in block.entries]))
        return values

    def predictive_attributes(self) -> dict[str, Any]:
        """The parameters, and the other attributes that predictions depend on."""
        out = {k: v.copy() if v.ndim else float(v) for k, v in self.values.items()}
        if self.max_count is not None:
            out["max_count"] = self.max_count.copy()
        return out | {name: copy(getattr(self.model, name)) for name in self.model.stored_fields}

    def attributes(self) -> dict[str, Any]:
        """All that the estimator shows."""
        schema = self.schema
        out = {**self.predictive_attributes(), **self.statistics}
        out |= {"target_names": list(self.targets), "coef_names": schema.design_names}
        if schema.n_columns is not None:
            out["n_features_in"] = schema.n_columns
        if schema.columns is not None:
            out["feature_names_in"] = np.array(schema.columns, dtype=object)
        return out
