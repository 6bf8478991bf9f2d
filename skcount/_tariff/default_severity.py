"""A tariff's default model of one target's costs: its rating factors, if they beat a flat cost."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from sklearn.base import clone

from skcount._data.design.splines import MIN_DISTINCT_VALUES
from skcount._data.design.terms import Feature
from skcount._estimators.gamma import GammaGLM
from skcount._utils.arrays import Array
from skcount._utils.messages import redirected

_N_FOLDS = 5
#: If fewer subjects have a positive amount, the cost stays flat.
_FEWEST_SUBJECTS = 30
#: A number's slope has no penalty, so it needs so many rows away from its most common value.
_FEWEST_ROWS_FOR_SLOPE = 20
#: The factors must lower the deviance by more than rounding does.
_LEAST_GAIN = 1e-9


def fit_default_severity(
    features: Sequence[Feature],
    X: pd.DataFrame,
    amounts: pd.Series,
    claims: Array,
    weights: Array,
    ids: pd.Series | None,
) -> GammaGLM | None:
    """A `GammaGLM` of these positive amounts, or None if a flat cost cross-validates as well."""
    X = X[[feature.name for feature in features]].reset_index(drop=True)
    number = _row_numbers(X, amounts.to_numpy(), claims)
    distinct = X.set_axis(number)[~pd.Index(number).duplicated()]
    features = [f for f in features if f.levels or _has_enough_values(distinct[f.name])]
    # A subject's claims are alike, so they are held out together, in the place of the largest.
    subject = number if ids is None else pd.factorize(ids)[0]
    group = np.unique(pd.Series(number).groupby(subject).transform("max"), return_inverse=True)[1]
    if not features or group.max() + 1 < _FEWEST_SUBJECTS:
        return None
    X, fold = X[[feature.name for feature in features]], group % _N_FOLDS
    model = _penalised_model(features, X, fold)
    cost, held_out = amounts.to_numpy() / claims, np.empty((2, len(X)))
    for test in (fold == k for k in range(_N_FOLDS)):
        train = ~test
        with redirected(lambda message, category: None):  # the fit to all rows gives the warnings
            fitted = clone(model).set_params(cov_type=None)
            fitted.fit(X[train], amounts[train], weights[train], exposure=claims[train])
            held_out[0, test] = fitted.predict(X[test], exposure=1.0)
        held_out[1, test] = np.average(cost[train], weights=(weights * claims)[train])
    by_factors, flat = 2 * (cost / held_out - 1 - np.log(cost / held_out))  # gamma deviances
    if not _is_a_clear_gain(flat - by_factors, weights * claims, group):
        return None
    return model.fit(X, amounts, weights, exposure=claims, ids=None if ids is None else subject)


def _is_a_clear_gain(gains: Array, weights: Array, group: Array) -> bool:
    """Whether the mean gain exceeds its standard error, so that no few losses decide it."""
    mean = np.average(gains, weights=weights)
    error = np.linalg.norm(np.bincount(group, weights * (gains - mean))) / weights.sum()
    return bool(mean > max(error, _LEAST_GAIN))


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
