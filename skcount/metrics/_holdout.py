"""Measures of a model's predictions on held-out rows, and its randomised quantile residuals.

`MEASURES` defines each measure for single rows, and `measure` takes its mean over the rows. The
public functions and the scorers all go through those two.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skcount._base.meta_estimators import route_to_estimator, unwrap
from skcount._data.validation.roles import with_total
from skcount._data.validation.values import as_generator
from skcount._utils.arrays import Array
from skcount.distributions import CountDistribution
from skcount.metrics._evaluation import Evaluation, index_of

MEASURES: dict[str, Callable[[CountDistribution, Array], Array]] = {
    "log_likelihood": lambda distribution, y: distribution.logpmf(y),
    "squared_error": lambda distribution, y: (y - distribution.mean()) ** 2,
    "absolute_error": lambda distribution, y: abs(y - distribution.mean()),
    "ranked_probability_score": lambda distribution, y: distribution.ranked_probability_score(y),
    "poisson_deviance": lambda distribution, y: 2.0 * special.kl_div(y, distribution.mean()),
}


def measure(name: str, evaluation: Evaluation, labels: Sequence[str] | None = None) -> pd.Series:
    """The mean of one of `MEASURES` for these labels; by default each target and the total."""
    values, row_measure = {}, MEASURES[name]
    if name == "ranked_probability_score" and not np.ptp(evaluation.weights):
        row_measure = CountDistribution._scores_to_average
    for label in labels or with_total(evaluation.targets):
        if name == "log_likelihood" and label not in evaluation.targets:
            values[label] = evaluation.average(evaluation.joint.logpmf(evaluation.y))
        elif len(evaluation.targets) == len(values) == 1:
            values[label] = next(iter(values.values()))  # the total of one target
        else:
            values[label] = evaluation.average(row_measure(*evaluation.margin(label)))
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


def quantile_residuals(
    model: Any, X: Any, y: Any, *, random_state: Any = None, **row_inputs: Any
) -> pd.DataFrame:
    """The normal quantile of a uniform draw between ``cdf(y - 1)`` and ``cdf(y)``.

    Under the true model each target's residuals are independent and standard normal. Amounts
    need no randomisation, and a missing one gives NaN. So does a cover that is not in force.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search
    X, y, **row_inputs
        As in the estimator's ``score``.
    random_state : int, Generator or RandomState, optional

    Returns
    -------
    DataFrame of shape (n, m)
    """
    if hasattr(unwrap(model), "predict_cdf"):
        estimator, transformed, inputs = route_to_estimator(model, X, row_inputs)
        cdf = np.clip(estimator.predict_cdf(transformed, y, **inputs), 1e-300, 1 - 1e-16)
        return pd.DataFrame(special.ndtri(cdf), index_of(X), estimator.target_names_)
    evaluation, rng, residuals = Evaluation(model, X, y, row_inputs), as_generator(random_state), {}
    for target in evaluation.targets:
        distribution, counts = evaluation.margin(target)
        uniform, log_p = rng.uniform(1e-12, 1 - 1e-12, len(counts)), distribution.logpmf(counts)
        # Each tail is summed from its own end and in logs, so that an outlier stays finite.
        with np.errstate(divide="ignore"):
            log_lower_tail = np.logaddexp(
                np.log(distribution.cdf(counts - 1)), np.log(uniform) + log_p
            )
            log_upper_tail = np.logaddexp(
                np.log(distribution.sf(counts)), np.log1p(-uniform) + log_p
            )
        residual = special.ndtri_exp(np.minimum(log_lower_tail, log_upper_tail)) * np.sign(
            log_upper_tail - log_lower_tail
        )
        residuals[target] = np.where(evaluation.exposure(target) > 0, residual, np.nan)
    return pd.DataFrame(residuals, index=evaluation.index)
