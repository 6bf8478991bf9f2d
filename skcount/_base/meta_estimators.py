"""Reach the skcount estimator inside a Pipeline or a search, which forward no custom methods."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from copy import deepcopy
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
from sklearn import clone, get_config
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, get_routing_for_object
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from skcount._base.prediction.predictor import Predictor
from skcount._base.prediction.rows import PredictedRows
from skcount._data.validation.roles import ROLE_OPTIONS, StandIn
from skcount._data.validation.table import collected
from skcount._utils.messages import warn
from skcount.distributions import JointDistribution
from skcount.exceptions import ModelSelectionWarning


class RoutedCall(NamedTuple):
    """A fitted estimator, and the arguments that reach it."""

    estimator: Any
    X: Any
    inputs: dict[str, Any]


def _held_by(model: Any) -> Any:
    """What a Pipeline, a search or a FrozenEstimator holds; None for any other model."""
    if isinstance(model, FrozenEstimator):  # it forwards attributes, but hides the options
        return model.estimator
    if isinstance(model, Pipeline):
        return model.steps[-1][1]
    if hasattr(model, "best_estimator_"):
        return model.best_estimator_
    return getattr(model, "estimator", None) if hasattr(model, "refit") else None


def _layers(model: Any) -> Iterator[Any]:
    """The wrappers from the outside in, and then the estimator."""
    while model is not None:
        yield model
        model = _held_by(model)


def innermost(model: Any) -> Any:
    """The estimator at the end of ``model``, of any library."""
    return [*_layers(model)][-1] if model is not None else None


def final_estimator(model: Any) -> Any:
    """The skcount estimator at the end of ``model``, which need not be fitted."""
    if hasattr(estimator := innermost(model), "experience_limits"):
        raise TypeError("This needs an estimator, and not a Tariff. Pass the tariff's frequency_.")
    if not hasattr(estimator, "pointwise_log_likelihood"):
        raise TypeError(
            "Expected an skcount estimator, or a Pipeline or search that ends in one, not "
            f"{estimator!r}."
        )
    return estimator


def transformers(model: Any) -> dict[str, Any]:
    """The steps before the final estimator, by the prefix of their keywords in ``model.fit``."""
    steps: dict[str, Any] = {}
    prefix = ""
    for layer in _layers(model):
        if isinstance(layer, Pipeline):
            steps |= {f"{prefix}{name}__": step for name, step in layer.steps[:-1]}
            prefix += f"{layer.steps[-1][0]}__"
    return {prefix: step for prefix, step in steps.items() if step not in (None, "passthrough")}


def is_frozen(model: Any) -> bool:
    """Whether fitting ``model`` leaves its skcount estimator as it is."""
    return any(isinstance(layer, FrozenEstimator) for layer in _layers(model))


def fresh_copy(model: Any) -> Any:
    """`sklearn.base.clone`, except that a frozen model is copied too, and so can be updated."""
    return deepcopy(model) if is_frozen(model) else clone(model)


def route_to_estimator(model: Any, X: Any, inputs: Mapping[str, Any]) -> RoutedCall:
    """Take ``X`` and the metadata through the wrappers, as their ``predict`` would."""
    final_estimator(model)
    return route_to_innermost(model, X, inputs)


def route_to_innermost(model: Any, X: Any, inputs: Mapping[str, Any]) -> RoutedCall:
    """`route_to_estimator`, for a model that may end in an estimator of any kind."""
    X, inputs = collected(X), dict(inputs)
    *wrappers, estimator = _layers(model)
    for wrapper in wrappers:
        if isinstance(wrapper, Pipeline):
            X, inputs = (X, inputs) if X is None else _through_steps(wrapper, X, inputs)
        elif not isinstance(wrapper, FrozenEstimator):
            _check_search(wrapper, estimator)
    check_is_fitted(estimator)
    return RoutedCall(estimator, X, inputs)


def unwrap(model: Any) -> Any:
    """The fitted estimator at the end of ``model``."""
    return route_to_estimator(model, None, {}).estimator


def predictor_of(model: Any) -> Predictor:
    """The fitted model at the end of ``model``. This is how the analyses get at its inner parts."""
    predictor: Predictor = unwrap(model)._predictor()
    return predictor


def _through_steps(pipeline: Any, X: Any, inputs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """``X`` as a Pipeline's transformers leave it, and the metadata for its last step."""
    steps = [step for _, step in pipeline.steps[:-1] if step not in (None, "passthrough")]
    given = {k: v.values if isinstance(v, StandIn) else v for k, v in inputs.items()}
    if not inputs or not get_config()["enable_metadata_routing"]:
        keys = {name: given[name] for name in ("ids", "time") if given.get(name) is not None}
        for step in steps:  # as `fit_keywords` gave them to its fit
            takes = signature(step.transform).parameters if keys else ()
            X = step.transform(X, **{name: keys[name] for name in keys if name in takes})
        return X, inputs
    consumed: set[str] = set()
    for step in steps:
        X = step.transform(X, **_routed(step, "transform", given))
        consumed |= get_routing_for_object(step).consumes("transform", given)
    last = pipeline.steps[-1][1]
    requested = get_routing_for_object(last).consumes("predict", inputs)
    passed_on = {
        k: v for k, v in inputs.items() if k not in consumed | requested or k == "sample_weight"
    }
    if _held_by(last) is not None:  # it resolves its own aliases
        return X, passed_on | {name: inputs[name] for name in requested}
    return X, passed_on | _routed(last, "predict", {name: inputs[name] for name in requested})


def _routed(step: Any, method: str, metadata: dict[str, Any]) -> dict[str, Any]:
    """The metadata that a step's ``method`` requests, under the step's names for them."""
    mapping = MethodMapping().add(caller="predict", callee=method)
    router = MetadataRouter(owner="Pipeline").add(step=step, method_mapping=mapping)
    return dict(router.route_params(caller="predict", params=metadata)["step"][method])


def _check_search(search: Any, estimator: Any) -> None:
    """Warn of the ways in which a search picks the wrong candidate without failing."""
    check_is_fitted(search, "best_estimator_", msg="This %(name)s must be fitted, with refit on.")
    name, results = type(search).__name__, getattr(search, "cv_results_", {})
    scores = [values for key, values in results.items() if key.startswith("mean_test_")]
    if scores and (n_failed := np.isnan(scores).any(axis=0).sum()):
        warn(
            f"This {name} could not score {n_failed} of its candidates, and chose among the "
            'others. Run it with error_score="raise" to see why.',
            ModelSelectionWarning,
        )
    draws_rows = getattr(search, "resource", None) == "n_samples"
    if (
        draws_rows
        and getattr(estimator, "time_col", None) is not None
        and estimator.lag_cols is None
    ):
        warn(
            f"This {name} chose on samples of rows, which lack most of their past, so it favours "
            "models without one. Use GridSearchCV, or give the past as lag_cols (see add_lags).",
            ModelSelectionWarning,
        )


def fit_keywords(model: Any, row_inputs: Mapping[str, Any]) -> dict[str, Any]:
    """The names under which ``model.fit`` hands the row inputs on to the steps that take them."""
    if get_config()["enable_metadata_routing"]:
        return dict(row_inputs)
    pipelines = [layer for layer in _layers(model) if isinstance(layer, Pipeline)]
    prefix = "".join(f"{pipeline.steps[-1][0]}__" for pipeline in pipelines)
    keywords = {prefix + name: value for name, value in row_inputs.items()}
    for prefix, step in transformers(model).items():
        for name, value in row_inputs.items():
            has_column = getattr(step, ROLE_OPTIONS.get(name, ""), None) is not None
            if has_fit_parameter(step, name) and not has_column:
                keywords[prefix + name] = value
    return keywords


def route_to_count_estimator(model: Any, X: Any, inputs: Mapping[str, Any]) -> RoutedCall:
    """`route_to_estimator`, for a model that must be one of counts."""
    call = route_to_estimator(model, X, inputs)
    if not hasattr(call.estimator, "predict_distribution"):
        raise TypeError(
            f"This needs a model for counts, and {type(call.estimator).__name__} is not one."
        )
    return call


def predict_rows(
    model: Any, X: Any, y: Any, row_inputs: Mapping[str, Any], with_keys: bool = False
) -> PredictedRows:
    """`predict_distribution`, with the rows' exposures; ``with_keys``, their ids and times too."""
    estimator, X, inputs = route_to_count_estimator(model, X, row_inputs)
    predictor = predictor_of(estimator)
    reads_keys = with_keys or predictor.reader.split_periods
    needs = {"with_keys": True, "keys_beside_lags": True} if reads_keys else {}
    data = predictor.read(X, y, inputs, **needs)
    return PredictedRows(data, predictor.with_past(data), predictor.fitted.schema)


def predict_distribution(
    model: Any, X: Any, *, y: Any = None, **row_inputs: Any
) -> JointDistribution:
    """The joint distribution of each row's counts, from an estimator, a Pipeline or a search.

    Parameters
    ----------
    model : fitted count estimator, or a fitted Pipeline or search that ends in one
    X : data frame, array or sparse matrix of shape (n, p)
    y : data frame or array of shape (n, m), optional
        The rows' observed counts. As in ``score``, each then serves as the past of later rows.
    **row_inputs
        ``y_lag``, ``exposure`` and the other row inputs, where they are not columns of ``X``.
        Under metadata routing, a Pipeline's transformers get those that they request.

    Returns
    -------
    skcount.distributions.JointDistribution
    """
    estimator, X, inputs = route_to_count_estimator(model, X, row_inputs)
    distribution: JointDistribution = estimator.predict_distribution(X, y=y, **inputs)
    return distribution
