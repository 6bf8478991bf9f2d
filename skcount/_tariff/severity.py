"""What a claim costs: fitting the models of a tariff's severity, and predicting with them.

The models read `CostInputs`, which are the columns that reach the model of the counts. A model is
fitted to the positive amounts after any cap. `Severity` then scales each target to all that was
paid, which shares out the large losses, the nil claims and the recoveries.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skcount._base.meta_estimators import (
    RoutedCall,
    final_estimator,
    fit_keywords,
    is_frozen,
    predictor_of,
    route_to_estimator,
)
from skcount._base.prediction.predictor import Predictor
from skcount._data.design.terms import Feature
from skcount._data.reader import Data
from skcount._data.validation.roles import ROLE_OPTIONS, flatten
from skcount._tariff.amounts import read_costs
from skcount._tariff.default_severity import fit_default_severity
from skcount._utils.arrays import Array, check_table_size
from skcount._utils.messages import option_name
from skcount.exceptions import InputError


@dataclass(frozen=True)
class CostInputs:
    """The features of the counts' model as a frame, and the rows' ids and times by keyword."""

    features: pd.DataFrame
    keys: dict[str, pd.Series]

    @classmethod
    def of(cls, data: Data, features: Sequence[Feature]) -> CostInputs:
        table, keys = data.design.table, data.keys
        if not isinstance(table.data, pd.DataFrame | np.ndarray):
            remedy = "Pass a data frame, with the factors as text or categories."
            check_table_size(table.n_rows * len(features), "For the severity, a sparse X", remedy)
        index = pd.RangeIndex(table.n_rows) if table.index is None else table.index

        def series(values: Any) -> pd.Series:
            return pd.Series(values).set_axis(index)

        pairs = zip(features, table.columns(data.design.positions), strict=True)
        roles = {"ids": keys.id_column, "time": keys.time_column} if keys else {}
        return cls(
            pd.DataFrame({feature.name: series(column.values) for feature, column in pairs}, index),
            {role: series(column.values) for role, column in roles.items() if column is not None},
        )

    def take(self, rows: Array) -> CostInputs:
        return CostInputs(self.features[rows], {k: v[rows] for k, v in self.keys.items()})

    def routed_to(self, model: Any) -> RoutedCall:
        """The arguments by which a fitted model of the costs prices one claim in each row."""
        names, estimator = getattr(model, "feature_names_in_", None), final_estimator(model)
        schema = predictor_of(model).fitted.schema
        if names is None and (schema.features_named or not schema.features):
            names = [feature.name for feature in schema.features]
        X = self.features.to_numpy() if names is None else self.features.filter(items=names)
        inputs: dict[str, Any] = {"exposure": 1.0}
        if estimator.trend is not None and estimator.time_col not in self.features:
            inputs["time"] = self.keys.get("time")
        return route_to_estimator(model, X, inputs)


@dataclass(frozen=True)
class Severity:
    """Each target's mean cost of a claim."""

    #: By target: a flat cost, or a fitted model, which several targets may share.
    costs: dict[str, Any]
    #: ``(m,)``: what the cost is multiplied by; 1 for a flat cost.
    scale: Array
    #: ``(m,)``: the squared coefficient of variation of a claim's cost; NaN without amounts.
    dispersion: Array
    #: ``(m,)``: the variance of the log of the level, beyond that of any model's intercept.
    level_variance: Array

    @property
    def models(self) -> list[tuple[Any, Array, Array]]:
        """Each model, with the positions of its targets here and among its own."""
        targets, out = list(self.costs), []
        distinct = {id(cost): cost for cost in self.costs.values() if not isinstance(cost, float)}
        for model in distinct.values():
            here = [j for j, target in enumerate(targets) if self.costs[target] is model]
            schema = predictor_of(model).fitted.schema
            is_named = set(schema.target_names) == {targets[j] for j in here}
            own = [schema.target_names.index(targets[j]) for j in here] if is_named else here
            out.append((model, np.array(here), np.array(own)))
        return out

    @property
    def needs_times(self) -> bool:
        return any(final_estimator(model).trend is not None for model, _, _ in self.models)

    @property
    def multipliers(self) -> Array:
        """``(m,)``: the flat costs, and the scale of those that a model gives."""
        flat = [cost if isinstance(cost, float) else 1.0 for cost in self.costs.values()]
        return np.asarray(flat * self.scale)

    def predict(self, data: Data, features: Sequence[Feature]) -> Array:
        """The mean cost of a claim, ``(n, m)``, in rows that the counts' model has read."""
        if not self.models:
            return np.tile(self.multipliers, (data.n_rows, 1))
        return self._predict(CostInputs.of(data, features))

    def _predict(self, inputs: CostInputs) -> Array:
        out = np.tile(self.multipliers, (len(inputs.features), 1))
        for model, here, own in self.models:
            estimator, X, keywords = inputs.routed_to(model)
            out[:, here] *= estimator.predict(X, **keywords).reshape(len(out), -1)[:, own]
        return out


def fit_severity(
    option: Any, frequency: Predictor, data: Data, amounts: Array | None, cap: Array
) -> Severity:
    """Fit a tariff's ``severity`` to ``amounts`` ``(n, m)``, capped at ``cap`` ``(m,)`` a claim."""
    targets = frequency.fitted.targets
    is_model = hasattr(option, "fit")
    stated = read_costs(None if is_model else option, targets, "severity")
    if np.isinf(stated).any():
        raise InputError(option_name("severity"), "has an infinite cost.", "Give a finite one.")
    costs: dict[str, Any] = dict(zip(targets, stated.tolist(), strict=True))
    if is_model and is_frozen(option):
        costs = dict.fromkeys(targets, _checked_frozen(option, targets))
    m = len(targets)
    if amounts is None:
        if np.isnan(stated).any() and not (is_model and is_frozen(option)):
            raise ValueError(
                "The cost of a claim cannot be estimated without amounts. Pass fit(X, y, amounts), "
                "or state each target's cost as severity."
            )
        return Severity(costs, np.ones(m), np.full(m, np.nan), np.zeros(m))
    claims = _Claims.of(frequency, data, amounts, cap)
    claims.check_something_was_paid(np.isnan(stated), targets)
    if not is_model:
        for j in np.flatnonzero(np.isnan(stated)).tolist():
            costs[targets[j]] = claims.default_cost(j, frequency)
    elif not is_frozen(option):
        costs = dict.fromkeys(targets, claims.fit(clone(option), frequency))
    return claims.scaled(costs, np.isnan(stated))


def _checked_frozen(model: Any, targets: Sequence[str]) -> Any:
    """A copy of a frozen model of the costs, if it has the tariff's targets."""
    schema = predictor_of(model).fitted.schema
    names = schema.target_names
    if len(names) != len(targets) or (set(names) & set(targets) and set(names) != set(targets)):
        raise ValueError(
            f"The frozen severity has the targets {names}, and the frequency {list(targets)}. Fit "
            "it to amounts with a column for each of those."
        )
    return deepcopy(model)


@dataclass(frozen=True)
class _Claims:
    """The rows that have a claim and a weight. The other arrays are ``(n, m)``."""

    inputs: CostInputs
    weights: Array
    counts: Array
    amounts: Array
    #: The amounts after the cap; NaN where they are not positive.
    capped: Array

    @classmethod
    def of(cls, frequency: Predictor, data: Data, amounts: Array, cap: Array) -> _Claims:
        assert data.y is not None
        weights = np.ones(data.n_rows) if data.weights is None else data.weights
        rows = data.y.any(axis=0) & (weights > 0)
        counts, amounts = data.y.T[rows], amounts[rows]
        capped = np.where(amounts > 0, np.fmin(amounts, cap * np.maximum(counts, 1)), np.nan)
        inputs = CostInputs.of(data, frequency.fitted.schema.features).take(rows)
        return cls(inputs, weights[rows], counts, amounts, capped)

    def check_something_was_paid(self, is_estimated: Array, targets: Sequence[str]) -> None:
        for j in np.flatnonzero(is_estimated & ~(self.weights @ self.amounts > 0)).tolist():
            has_positive = (self.amounts[:, j] > 0).any()
            raise InputError(
                f"The target {targets[j]!r}",
                "has more in recoveries than was paid, so a claim has no cost."
                if has_positive
                else "has no positive amount, so the cost of a claim is unknown.",
                "Leave it out, or state its cost in "
                + option_name("severity")
                + ", with None for the other targets.",
            )

    def default_cost(self, target: int, frequency: Predictor) -> Any:
        """A model on the features that the target's frequency estimates; or 1.0, for flat."""
        fitted, rows = frequency.fitted, self.capped[:, target] > 0
        is_listed = fitted.diagnostics.requested[target]
        pairs = zip(fitted.schema.features, fitted.schema.term_columns, strict=False)
        model = fit_default_severity(
            [feature for feature, columns in pairs if is_listed[columns].any()],
            self.inputs.features[rows],
            pd.Series(self.capped[rows, target], name=fitted.targets[target]),
            self.counts[rows, target],
            self.weights[rows],
        )
        return 1.0 if model is None else model

    def fit(self, model: Any, frequency: Predictor) -> Any:
        """Fit the user's model, which gets its row inputs from the tariff."""
        estimator, rows = final_estimator(model), np.asarray((self.capped > 0).any(axis=1))
        inputs, schema = self.inputs.take(rows), frequency.fitted.schema
        keywords = {"exposure": self.counts[rows], **inputs.keys}
        estimator.set_params(
            freq=estimator.freq or frequency.reader.freq,
            **{ROLE_OPTIONS[role]: None for role in keywords},
        )
        if (self.weights != 1).any():
            keywords["sample_weight"] = self.weights[rows]
        X = _columns_for(estimator, inputs.features, frequency)
        y = pd.DataFrame(self.capped[rows], X.index, schema.target_names)
        return model.fit(X, y, **fit_keywords(model, keywords))

    def scaled(self, costs: dict[str, Any], is_estimated: Array) -> Severity:
        """The severity whose estimated costs, times the claims, add up to all that was paid."""
        ones, weights = np.ones(len(costs)), self.weights
        unscaled = Severity(costs, ones, ones, ones)._predict(self.inputs)
        with np.errstate(divide="ignore", invalid="ignore"):
            scale = np.where(
                is_estimated, (weights @ self.amounts) / (weights @ (self.counts * unscaled)), 1.0
            )
            cost, has_claim = unscaled * scale, self.counts > 0
            squares = (self.amounts - self.counts * cost) ** 2 / np.maximum(self.counts, 1)
            dispersion = weights @ (squares / cost**2) / (weights @ has_claim)
            is_flat = np.array([isinstance(cost, float) for cost in costs.values()])
            in_model = np.where(is_flat, 0.0, self._level_variance(self.capped, unscaled))
            variance = (self._level_variance(self.amounts, cost) - in_model).clip(min=0.0)
        pairs = zip(costs.items(), scale.tolist(), is_flat, strict=True)
        return Severity(
            {target: cost * factor if flat else cost for (target, cost), factor, flat in pairs},
            np.where(is_flat, 1.0, scale),
            dispersion,
            np.where(is_estimated, variance, 0.0),
        )

    def _level_variance(self, amounts: Array, cost: Array) -> Array:
        """The variance of the log of the total of the known ``amounts``, given the claims."""
        squares = np.nan_to_num(amounts - self.counts * cost) ** 2
        return np.asarray(self.weights @ squares / (self.weights @ np.nan_to_num(amounts)) ** 2)


def _columns_for(estimator: Any, features: pd.DataFrame, frequency: Predictor) -> pd.DataFrame:
    """The columns that the estimator's options use. A factor of the frequency stays a factor."""
    schema = frequency.fitted.schema
    keyed = (estimator.monotonic_cst, estimator.base_levels, estimator.fixed)
    in_terms = flatten([estimator.smooth, estimator.shrink, *([*(keys or ())] for keys in keyed)])
    mentioned = in_terms + flatten(
        [estimator.features, estimator.interactions, estimator.id_col, estimator.time_col]
    )
    if any(not isinstance(key, str) for key in mentioned):
        all_columns = schema.columns or [f"x{i}" for i in range(schema.n_columns or 0)]
        if all_columns[: features.shape[1]] != [*features]:
            raise ValueError(
                "The severity's options give columns by their number, but it sees X without the "
                f"frequency's row inputs. Give them by name, from {[*features][:30]}."
            )
        in_terms = [key if isinstance(key, str) else features.columns[key] for key in in_terms]
    elif estimator.features is not None and (
        not isinstance(estimator.features, Mapping)
        or len(estimator.features) == len(schema.target_names)
    ):
        used = [name for name in features if _is_among(name, mentioned)]
        features = features[used] if len(used) == len(set(mentioned)) else features
    factors = [
        feature.name
        for feature in schema.features
        if feature.levels and feature.name in features and not _is_among(feature.name, in_terms)
    ]
    return features.astype(dict.fromkeys(factors, "category"))


def _is_among(name: str, keys: Sequence[str]) -> bool:
    """As in `find_column`, a key may lack the prefix that a ColumnTransformer adds."""
    return any(name == key or name.endswith(f"__{key}") for key in keys)
