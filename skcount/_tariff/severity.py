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
    transformers,
)
from skcount._base.prediction.predictor import Predictor
from skcount._data.design.terms import Feature
from skcount._data.reader import Data
from skcount._data.validation.roles import (
    ROLE_OPTIONS,
    arrange,
    default_target_names,
    flatten,
    mentions_any,
)
from skcount._tariff.amounts import read_costs
from skcount._tariff.default_severity import fit_default_severity
from skcount._utils.arrays import Array, check_table_size
from skcount._utils.messages import option_name, phrase, warn
from skcount.exceptions import InputError, LeverageWarning

#: A cap below this share of the amounts is no threshold for large losses. With at least so many
#: amounts, neither that nor one row with most of the total is chance.
_MOST_CAPPED, _MANY_AMOUNTS = 0.9, 100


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
    #: By target, the name of its column of amounts, if it had one; None if there were no amounts.
    amount_names: dict[str, str] | None

    @property
    def models(self) -> list[tuple[Any, Array, Array]]:
        """Each model, with the positions of its targets here and among its own."""
        targets, out = list(self.costs), []
        distinct = {id(cost): cost for cost in self.costs.values() if not isinstance(cost, float)}
        for model in distinct.values():
            here = [j for j, target in enumerate(targets) if self.costs[target] is model]
            own = _own_positions(model, [targets[j] for j in here], self.amount_names or {})
            out.append((model, np.array(here), np.array(own)))
        return out

    @property
    def modelled(self) -> Array:
        """``(m,)``: whether the target's cost comes from a model, and is not flat."""
        return np.array([not isinstance(cost, float) for cost in self.costs.values()])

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
    option: Any,
    frequency: Predictor,
    data: Data,
    amounts: Array | None,
    amount_names: dict[str, str] | None,
    cap: Array,
) -> Severity:
    """Fit a tariff's ``severity`` to ``amounts`` ``(n, m)``, capped at ``cap`` ``(m,)`` a claim."""
    targets = frequency.fitted.targets
    is_model = hasattr(option, "fit")
    stated = read_costs(None if is_model else option, targets, "severity")
    if np.isinf(stated).any():
        raise InputError(option_name("severity"), "has an infinite cost.", "Give a finite one.")
    costs: dict[str, Any] = dict(zip(targets, stated.tolist(), strict=True))
    if is_model and is_frozen(option):
        costs = dict.fromkeys(targets, deepcopy(option))
    m = len(targets)
    if amounts is None:
        if np.isnan(stated).any() and not (is_model and is_frozen(option)):
            raise ValueError(
                "The cost of a claim cannot be estimated without amounts. Pass fit(X, y, amounts), "
                "or state each target's cost as severity."
            )
        return Severity(costs, np.ones(m), np.full(m, np.nan), np.zeros(m), None)
    claims = _Claims.of(frequency, data, amounts, cap)
    for j in np.flatnonzero(np.isnan(stated)).tolist():
        claims.check_amounts(j, targets[j], cap[j])
    if not is_model:
        for j in np.flatnonzero(np.isnan(stated)).tolist():
            costs[targets[j]] = claims.default_cost(j, frequency)
    elif not is_frozen(option):
        costs = dict.fromkeys(targets, claims.fit(clone(option), frequency))
    return claims.scaled(costs, np.isnan(stated), amount_names)


def _own_positions(model: Any, targets: list[str], amount_names: Mapping[str, str]) -> list[int]:
    """Where these targets stand among those of a model of their costs."""
    schema, m = predictor_of(model).fitted.schema, len(targets)
    names = schema.target_names
    for wanted in (targets, [amount_names.get(target, "") for target in targets]):
        if set(wanted) == set(names):
            return [names.index(name) for name in wanted]
    is_anonymous = m == 1 or not schema.targets_named or targets == default_target_names(m)
    if len(names) == m and is_anonymous:
        return [*range(m)]
    if len(names) == m and all(mentions_any([name], targets) for name in names):
        return arrange(names, m, targets, m, "the severity's targets")[0]
    raise ValueError(
        f"The severity is for other targets, {names}, than the frequency's {targets}. Name its "
        "targets after those, or pass amounts whose columns have its names."
    )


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

    def check_amounts(self, target: int, name: str, cap: float) -> None:
        """Refuse amounts that give a target no cost, and warn of one that alone decides it."""
        amounts, claims = self.amounts[:, target], self.counts[:, target]
        total, is_positive = self.weights @ amounts, amounts > 0
        if not total > 0:
            raise InputError(
                f"The target {name!r}",
                "has more in recoveries than was paid, so a claim has no cost."
                if is_positive.any()
                else "has no positive amount, so the cost of a claim is unknown.",
                "Leave it out, or state its cost in " + option_name("severity") + ".",
            )
        if self.weights @ is_positive < _MANY_AMOUNTS:
            return
        is_capped = amounts / np.maximum(claims, 1) > cap
        if self.weights @ is_capped > _MOST_CAPPED * (self.weights @ is_positive):
            raise InputError(
                option_name("large_loss"),
                f"is {cap:g} for {name!r}, which is below nearly all of its claims.",
                "Give the cost above which a claim counts as large, in the unit of the amounts.",
            )
        if (largest := amounts.max()) * min(self.weights[amounts.argmax()], 1) > total / 2:
            row = self.inputs.features.index[amounts.argmax()]
            warn(
                f"One amount of {name!r}, {largest:,.0f} in "
                + phrase("row", f"the row with the index {row}", index=row)
                + f", is {largest / total:.0%} of all that was paid, and so sets the level of "
                "every premium. Correct it if it is a mistake. Otherwise consider capping it in "
                "the amounts, and covering the rest by a loading.",
                LeverageWarning,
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
            self.inputs.take(rows).keys.get("ids"),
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
        if estimator.shrink is None and estimator.fit_intercept and not transformers(model):
            shrunk = [f.name for f in schema.features if f.shrunk and f.name in X]
            in_terms = _in_terms(estimator, X.columns)
            estimator.set_params(shrink=[v for v in shrunk if not _is_among(v, in_terms)] or None)
        y = pd.DataFrame(self.capped[rows], X.index, schema.target_names)
        return model.fit(X, y, **fit_keywords(model, keywords))

    def scaled(
        self, costs: dict[str, Any], is_estimated: Array, amount_names: dict[str, str] | None
    ) -> Severity:
        """The severity whose estimated costs, times the claims, add up to all that was paid."""
        ones, weights = np.ones(len(costs)), self.weights
        as_fitted = Severity(costs, ones, ones, ones, amount_names)
        unscaled, is_flat = as_fitted._predict(self.inputs), ~as_fitted.modelled
        with np.errstate(divide="ignore", invalid="ignore"):
            scale = np.where(
                is_estimated, (weights @ self.amounts) / (weights @ (self.counts * unscaled)), 1.0
            )
            cost, has_claim = unscaled * scale, self.counts > 0
            squares = (self.amounts - self.counts * cost) ** 2 / np.maximum(self.counts, 1)
            dispersion = weights @ (squares / cost**2) / (weights @ has_claim)
            in_model = np.where(is_flat, 0.0, self._level_variance(self.capped, unscaled))
            variance = (self._level_variance(self.amounts, cost) - in_model).clip(min=0.0)
        pairs = zip(costs.items(), scale.tolist(), is_flat, strict=True)
        return Severity(
            {target: cost * factor if flat else cost for (target, cost), factor, flat in pairs},
            np.where(is_flat, 1.0, scale),
            dispersion,
            np.where(is_estimated, variance, 0.0),
            amount_names,
        )

    def _level_variance(self, amounts: Array, cost: Array) -> Array:
        """The variance of the log of the total of the known ``amounts``, given the claims."""
        squares = np.nan_to_num(amounts - self.counts * cost) ** 2
        return np.asarray(self.weights @ squares / (self.weights @ np.nan_to_num(amounts)) ** 2)


def _columns_for(estimator: Any, features: pd.DataFrame, frequency: Predictor) -> pd.DataFrame:
    """The columns for a user's model of the costs. A factor of the frequency stays a factor.

    The model gets those that its ``features`` ask for. Of the frequency's fixed columns it gets
    only those that it names, since it would otherwise undo the relativities that were given.
    """
    schema, chosen = frequency.fitted.schema, estimator.features
    others = flatten([chosen, estimator.interactions, estimator.id_col, estimator.time_col])
    mentioned = [*_in_terms(estimator), *(estimator.base_levels or ()), *others]
    if any(not isinstance(key, str) for key in mentioned):
        all_columns = schema.columns or [f"x{i}" for i in range(schema.n_columns or 0)]
        has_fixed = any(feature.fixed is not None for feature in schema.features)
        if has_fixed or all_columns[: features.shape[1]] != [*features]:
            raise ValueError(
                "The severity's options give columns by their number, but it does not see all the "
                f"columns of X. Give them by name, from {[*features][:30]}."
            )
    else:
        named = [name for name in features if _is_among(name, mentioned)]
        is_complete = not isinstance(chosen, Mapping) or len(chosen) == len(schema.target_names)
        if chosen is not None and is_complete and len(named) == len(set(mentioned)):
            features = features[named]
        fixed = [f.name for f in schema.features if f.fixed is not None and f.name not in named]
        features = features.drop(columns=fixed, errors="ignore")
    in_terms = _in_terms(estimator, features.columns)
    factors = [
        feature.name
        for feature in schema.features
        if feature.levels and feature.name in features and not _is_among(feature.name, in_terms)
    ]
    return features.astype(dict.fromkeys(factors, "category"))


def _in_terms(estimator: Any, names: Any = None) -> list[Any]:
    """The columns whose form the estimator's options decide; by name, given all the ``names``."""
    keyed = [[*(keys or ())] for keys in (estimator.monotonic_cst, estimator.fixed)]
    keys = flatten([estimator.smooth, estimator.shrink, keyed])
    return [key if isinstance(key, str) or names is None else names[key] for key in keys]


def _is_among(name: str, keys: Sequence[str]) -> bool:
    """As in `find_column`, a key may lack the prefix that a ColumnTransformer adds."""
    return any(name == key or name.endswith(f"__{key}") for key in keys)
