"""Reach the skcount estimator inside a Pipeline or a search, which forward no custom methods."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from sklearn import get_config
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skcount._base.predicted import PredictedRows
from skcount.distributions import JointDistribution


def _inner(model: Any) -> Any:
    """What a wrapper holds; None for an skcount estimator."""
    if isinstance(model, Pipeline):
        return model.steps[-1][1]
    if hasattr(model, "best_estimator_"):
        return model.best_estimator_
    if hasattr(model, "pointwise_log_likelihood"):
        return None
    if hasattr(model, "refit"):
        return model.estimator
    raise TypeError(
        f"Expected an skcount estimator, or a Pipeline or search that ends in one, not {model!r}."
    )


def final_estimator(model: Any) -> Any:
    """The skcount estimator at the end of ``model``, which need not be fitted."""
    return model if (inner := _inner(model)) is None else final_estimator(inner)


def unwrap(model: Any, X: Any = None) -> tuple[Any, Any]:
    """The fitted estimator at the end of ``model``, and ``X`` as it reaches that estimator."""
    if (inner := _inner(model)) is None:
        check_is_fitted(model)
        return model, X
    if not isinstance(model, Pipeline):
        check_is_fitted(
            model, "best_estimator_", msg="This %(name)s must be fitted, with refit on."
        )
    elif X is not None:
        for _, step in model.steps[:-1]:
            X = X if step is None or step == "passthrough" else step.transform(X)
    return unwrap(inner, X)


def fit_keywords(model: Any, row_inputs: Mapping[str, Any]) -> dict[str, Any]:
    """The names under which ``model.fit`` hands the row inputs on to its final estimator."""
    prefix = ""
    while not get_config()["enable_metadata_routing"] and (inner := _inner(model)) is not None:
        prefix += f"{model.steps[-1][0]}__" if isinstance(model, Pipeline) else ""
        model = inner
    return {prefix + name: value for name, value in row_inputs.items()}


def count_estimator(model: Any, X: Any) -> tuple[Any, Any]:
    """`unwrap`, for a model that must be one of counts."""
    estimator, X = unwrap(model, X)
    if not hasattr(estimator, "predict_distribution"):
        raise TypeError(
            f"This needs a model for counts, and {type(estimator).__name__} is not one."
        )
    return estimator, X


def predict_rows(model: Any, X: Any, y: Any, row_inputs: Mapping[str, Any]) -> PredictedRows:
    """`predict_distribution`, with the rows' exposures and periods."""
    estimator, X = count_estimator(model, X)
    predicted: PredictedRows = estimator._predict_rows(X, y, dict(row_inputs))
    return predicted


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

    Returns
    -------
    skcount.distributions.JointDistribution
    """
    estimator, X = count_estimator(model, X)
    distribution: JointDistribution = estimator.predict_distribution(X, y=y, **row_inputs)
    return distribution
