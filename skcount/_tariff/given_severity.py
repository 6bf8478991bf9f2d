"""Fit a user's own model of the costs, on the columns and the row inputs of the frequency."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from skcount._base.meta_estimators import (
    final_estimator,
    fit_keywords,
    transformers,
)
from skcount._base.prediction.predictor import Predictor
from skcount._data.validation.roles import (
    ROLE_OPTIONS,
    flatten,
)
from skcount._tariff.severity import CostInputs
from skcount._utils.arrays import Array


def fit_given_severity(
    model: Any,
    frequency: Predictor,
    inputs: CostInputs,
    amounts: pd.DataFrame,
    claims: Array,
    weights: Array,
) -> Any:
    """Fit ``model``, a clone that ends in a `GammaGLM`, whose options are adapted on the way."""
    estimator, keywords = final_estimator(model), {"exposure": claims, **inputs.keys}
    roles = {ROLE_OPTIONS[role]: None for role in keywords}
    estimator.set_params(freq=estimator.freq or frequency.reader.freq, **roles)
    if (weights != 1).any():
        keywords["sample_weight"] = weights
    X = _columns_for(estimator, inputs.features, frequency)
    if estimator.shrink is None and estimator.fit_intercept and not transformers(model):
        shrunk = [f.name for f in frequency.fitted.schema.features if f.shrunk and f.name in X]
        in_terms = _in_terms(estimator, X.columns)
        estimator.set_params(shrink=[v for v in shrunk if not _is_among(v, in_terms)] or None)
    return model.fit(X, amounts, **fit_keywords(model, keywords))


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
