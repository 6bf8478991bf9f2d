"""A tariff's default model of one target's costs: its rating factors, if they beat a flat cost."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.metrics import mean_gamma_deviance

from skcount._data.design.splines import MIN_DISTINCT_VALUES
from skcount._data.design.terms import Feature
from skcount._estimators.gamma import GammaGLM
from skcount._utils.arrays import Array
from skcount._utils.messages import redirected

_N_FOLDS = 5
#: With fewer distinct amounts, the cost stays flat.
_FEWEST_ROWS = 50
#: A number's slope has no penalty, so it needs so many rows away from its most common value.
_FEWEST_ROWS_FOR_SLOPE = 20
#: The factors must lower the deviance by more than rounding does.
_LEAST_GAIN = 1e-9


def fit_default_severity(
    features: Sequence[Feature], X: pd.DataFrame, amounts: pd.Series, claims: Array, weights: Array
) -> GammaGLM | None:
    """A `GammaGLM` of these positive amounts, or None if a flat cost cross-validates as well."""
    X = X[[feature.name for feature in features]].reset_index(drop=True)
    number = _row_numbers(X, amounts.to_numpy(), claims)
    if number.max() + 1 < _FEWEST_ROWS:
        return None
    distinct = X.set_axis(number)[~pd.Index(number).duplicated()]
    features = [f for f in features if f.levels or _has_enough_values(distinct[f.name])]
    if not features:
        return None
    X, fold = X[[feature.name for feature in features]], number % _N_FOLDS
    model = _penalised_model(features, X, fold)
    cost, held_out = amounts.to_numpy() / claims, np.empty((2, len(X)))
    for test in (fold == k for k in range(_N_FOLDS)):
        train = ~test
        with redirected(lambda message, category: None):  # the fit to all rows gives the warnings
            fitted = clone(model).set_params(cov_type=None)
            fitted.fit(X[train], amounts[train], weights[train], exposure=claims[train])
            held_out[0, test] = fitted.predict(X[test], exposure=1.0)
        held_out[1, test] = np.average(cost[train], weights=(weights * claims)[train])
    by_factors, flat = (
        mean_gamma_deviance(cost, predicted, sample_weight=weights * claims)
        for predicted in held_out
    )
    if not by_factors < flat - _LEAST_GAIN:
        return None
    return model.fit(X, amounts, weights, exposure=claims)


def _row_numbers(X: pd.DataFrame, amounts: Array, claims: Array) -> Array:
    """Number the distinct rows by their amount.

    Folds that are dealt out by these numbers each have their share of the large losses. They
    depend on neither the rows' order nor the unit of money, and copies of a row stay together.
    """
    texts = X[sorted(X)].astype(str)
    digest = pd.util.hash_pandas_object(texts, index=False) if X.shape[1] else 0
    keys = pd.DataFrame({"amount": amounts, "claims": claims, "features": digest})
    return np.asarray(keys.groupby([*keys]).ngroup())


def _has_enough_values(values: pd.Series) -> bool:
    return bool(len(values) - values.value_counts().max() >= _FEWEST_ROWS_FOR_SLOPE)


def _penalised_model(features: Sequence[Feature], X: pd.DataFrame, fold: Array) -> GammaGLM:
    """Factors are shrunk, and numbers smoothed. A monotone frequency keeps a monotone premium."""

    def is_curve(name: str) -> bool:
        return all(X[name][fold != k].nunique() >= MIN_DISTINCT_VALUES for k in range(_N_FOLDS))

    return GammaGLM(
        shrink=[feature.name for feature in features if feature.levels],
        smooth=[f.name for f in features if not f.levels and is_curve(f.name)],
        monotonic_cst={f.name: f.direction for f in features if f.direction} or None,
        cov_type="robust",  # real costs have a longer tail than the gamma's
    )
