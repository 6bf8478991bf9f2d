"""Holdout measures and their scorers."""

import numpy as np
from numpy.testing import assert_allclose
from sklearn import metrics as sk_metrics

from skcount import (
    metrics,
)
from tests import zoo


def test_holdout_measures_against_scikit_learn():
    model, (X, y) = zoo.truth("inar"), zoo.panel("inar")
    weights = X.index % 3
    table, mean = (
        metrics.holdout_scores(model, X, y.iloc[:, ::-1], sample_weight=weights),
        model.update(X, y).predict(X),
    )
    pairs = [(y["fire"], mean[:, 0]), (y["water"], mean[:, 1]), (y.sum(axis=1), mean.sum(axis=1))]
    for column, ours, theirs, scorer in [
        (
            "squared_error",
            metrics.squared_prediction_error,
            sk_metrics.mean_squared_error,
            metrics.neg_squared_error_scorer,
        ),
        (
            "absolute_error",
            metrics.absolute_prediction_error,
            sk_metrics.mean_absolute_error,
            metrics.neg_absolute_error_scorer,
        ),
        (
            "poisson_deviance",
            metrics.poisson_deviance,
            sk_metrics.mean_poisson_deviance,
            metrics.neg_poisson_deviance_scorer,
        ),
    ]:
        expected = [theirs(*pair, sample_weight=weights) for pair in pairs]
        assert_allclose([table[column], ours(model, X, y, sample_weight=weights)], [expected] * 2)
        assert_allclose(scorer(model, X, y, weights), -np.mean(expected[:2]))
        assert_allclose(
            metrics.make_count_scorer(column, target="total")(model, X, y, weights), -expected[2]
        )
    assert_allclose(table.loc["total", "log_likelihood"], model.score(X, y, weights))
    assert_allclose(metrics.holdout_log_likelihood(model, X, y)["total"], model.score(X, y))
    ranked = metrics.ranked_probability_score(model, X, y)
    assert_allclose(metrics.neg_ranked_probability_scorer(model, X, y), -ranked[:2].mean())
