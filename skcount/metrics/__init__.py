"""Holdout measures, scorers, frequency tables and residuals.

Every function takes a fitted estimator, or a fitted Pipeline or search that ends in one.
"""

from skcount.metrics._frequencies import GoodnessOfFit, frequency_table, goodness_of_fit
from skcount.metrics._holdout import (
    absolute_prediction_error,
    holdout_log_likelihood,
    holdout_scores,
    poisson_deviance,
    quantile_residuals,
    ranked_probability_score,
    squared_prediction_error,
)
from skcount.metrics._lift import actual_vs_expected, gini
from skcount.metrics._scorers import (
    gini_scorer,
    log_likelihood_scorer,
    make_count_scorer,
    neg_absolute_error_scorer,
    neg_poisson_deviance_scorer,
    neg_ranked_probability_scorer,
    neg_squared_error_scorer,
)

__all__ = [
    "GoodnessOfFit",
    "absolute_prediction_error",
    "actual_vs_expected",
    "frequency_table",
    "gini",
    "gini_scorer",
    "goodness_of_fit",
    "holdout_log_likelihood",
    "holdout_scores",
    "log_likelihood_scorer",
    "make_count_scorer",
    "neg_absolute_error_scorer",
    "neg_poisson_deviance_scorer",
    "neg_ranked_probability_scorer",
    "neg_squared_error_scorer",
    "poisson_deviance",
    "quantile_residuals",
    "ranked_probability_score",
    "squared_prediction_error",
]
