"""Holdout measures and their scorers."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import metrics as sk_metrics

from skcount import (
    SarmanovGLM,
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


def test_measures_of_the_whole_distribution_against_scipy():
    model = SarmanovGLM(margins="poisson", dependence="none")
    model.set_fitted_params(intercept=np.log([1, 0.5]), coef=np.log([[2], [3]]))
    X, y, weights = [[0], [1], [1]], np.array([[0, 2], [4, 1], [1, 0]]), np.array([1, 2, 5])
    distribution = stats.poisson([[1, 0.5, 1.5], [2, 1.5, 3.5], [2, 1.5, 3.5]])
    counts, k = np.column_stack([y, y.sum(axis=1)]), np.arange(60)[:, None, None]
    fire, water, _ = weights @ distribution.logpmf(counts) / 8
    ranked = weights @ ((distribution.cdf(k) - (counts <= k)) ** 2).sum(axis=0) / 8
    table = metrics.holdout_scores(model, X, y, sample_weight=weights)
    for name, function, expected, sign in [
        ("log_likelihood", metrics.holdout_log_likelihood, [fire, water, fire + water], 1),
        ("ranked_probability_score", metrics.ranked_probability_score, ranked, -1),
    ]:
        assert_allclose([table[name], function(model, X, y, sample_weight=weights)], [expected] * 2)
        scorers = [metrics.make_count_scorer(name, target=target) for target in (0, 1, "total")]
        assert_allclose([sign * scorer(model, X, y, weights) for scorer in scorers], expected)
    assert_allclose(metrics.log_likelihood_scorer(model, X, y, weights), fire + water)
    assert_allclose(metrics.neg_ranked_probability_scorer(model, X, y, weights), -ranked[:2].mean())
