"""Measures of a model's predictions on held-out rows, as means per row."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skcount._arrays import Array
from skcount._evaluation import Evaluation, with_total
from skcount.distributions import CountDistribution

MEASURES: dict[str, Callable[[CountDistribution, Array], Array]] = {
    "log_likelihood": lambda law, y: law.logpmf(y),
    "squared_error": lambda law, y: (y - law.mean()) ** 2,
    "absolute_error": lambda law, y: abs(y - law.mean()),
    "ranked_probability_score": lambda law, y: law.ranked_probability_score(y),
    "poisson_deviance": lambda law, y: 2.0 * special.kl_div(y, law.mean()),
}


def measure(name: str, evaluation: Evaluation, labels: Sequence[str] | None = None) -> pd.Series:
    """One of `MEASURES` for these labels; by default for each target and the total."""
    values, of_rows = {}, MEASURES[name]
    if name == "ranked_probability_score" and not np.ptp(evaluation.weights):
        of_rows = CountDistribution._scores_to_average
    for label in labels or with_total(evaluation.targets):
        if name == "log_likelihood" and label not in evaluation.targets:
            values[label] = evaluation.average(evaluation.joint.logpmf(evaluation.y))
        elif len(evaluation.targets) == len(values) == 1:
            values[label] = next(iter(values.values()))  # the total of one target
        else:
            values[label] = evaluation.average(of_rows(*evaluation.margin(label)))
    return pd.Series(values, name=name)


def holdout_scores(
    model: Any, X: Any, y: Any, *, sample_weight: Any = None, **row_inputs: Any
) -> pd.DataFrame:
    """All the holdout measures, as means per row. Multiply by ``len(X)`` for the papers' sums.

    Parameters
    ----------
    model : fitted count estimator, Pipeline or search
    X, y, sample_weight, **row_inputs
        As in the estimator's ``score``.

    Returns
    -------
    DataFrame
        A column per measure, and a row per target. The last row, ``"total"``, is for the sum of
        the targets; its log-likelihood is the joint one, which is ``score``.
    """
    evaluation = Evaluation(model, X, y, row_inputs, sample_weight)
    return pd.concat([measure(name, evaluation) for name in MEASURES], axis=1)


def holdout_log_likelihood(
    model: Any, X: Any, y: Any, *, sample_weight: Any = None, **row_inputs: Any
) -> pd.Series:
    """The mean log-probability of each target, and of all jointly. See `holdout_scores`."""
    return measure("log_likelihood", Evaluation(model, X, y, row_inputs, sample_weight))


def squared_prediction_error(
    model: Any, X: Any, y: Any, *, sample_weight: Any = None, **row_inputs: Any
) -> pd.Series:
    """The mean of ``(y - mean)^2``, per target and for the total. See `holdout_scores`."""
    return measure("squared_error", Evaluation(model, X, y, row_inputs, sample_weight))


def absolute_prediction_error(
    model: Any, X: Any, y: Any, *, sample_weight: Any = None, **row_inputs: Any
) -> pd.Series:
    """The mean of ``|y - mean|``, per target and for the total. See `holdout_scores`."""
    return measure("absolute_error", Evaluation(model, X, y, row_inputs, sample_weight))


def ranked_probability_score(
    model: Any, X: Any, y: Any, *, sample_weight: Any = None, **row_inputs: Any
) -> pd.Series:
    """The mean of ``sum_k (cdf(k) - [y <= k])^2``; lower is better. See `holdout_scores`."""
    return measure("ranked_probability_score", Evaluation(model, X, y, row_inputs, sample_weight))


def poisson_deviance(
    model: Any, X: Any, y: Any, *, sample_weight: Any = None, **row_inputs: Any
) -> pd.Series:
    """The mean of ``2 (y log(y / mean) - y + mean)``; lower is better. See `holdout_scores`."""
    return measure("poisson_deviance", Evaluation(model, X, y, row_inputs, sample_weight))
