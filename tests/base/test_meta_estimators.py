"""Every analysis reaches the estimator inside a Pipeline or a search."""

import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skcount import (
    add_lags,
    metrics,
    ratemaking,
)
from skcount.inference import likelihood_ratio_test
from skcount.model_selection import PanelSplit, compare_models
from tests import zoo


@pytest.mark.parametrize("lags_as_columns", zoo.slow_for([False, True], False))
def test_a_pipeline_or_search_gives_the_bare_models_answers(lags_as_columns):
    X, y = zoo.panel("inar", 200)
    model = zoo.blank("inar")
    if lags_as_columns:
        X = add_lags(X, y, id_col="policy", time_col="year")
        model.set_params(lag_cols=["fire_lag1", "water_lag1"])
    scaler = make_column_transformer((StandardScaler(), ["age"]), remainder="passthrough")
    pipeline = make_pipeline(scaler.set_output(transform="pandas"), model).fit(X, y)
    search = GridSearchCV(pipeline, {}, cv=PanelSplit("year", 1)).fit(X, y)
    last = X["year"] == 2023
    analyses = [
        lambda m, X: metrics.holdout_scores(m, X, y),
        lambda m, X: metrics.frequency_table(m, X, y),
        lambda m, X: metrics.goodness_of_fit(m, X, y).statistic,
        lambda m, X: metrics.quantile_residuals(m, X, y, random_state=0),
        lambda m, X: metrics.log_likelihood_scorer(m, X, y),
        lambda m, X: ratemaking.premium_table(m, X[:2], [[0, 0], [2, 1]]),
        lambda m, X: ratemaking.premium_table(
            m, X[:2].filter(regex="age|urban"), [[2, 1]], exposure=2
        ),
        lambda m, X: ratemaking.loaded_premiums(m, X, principle="variance", loading=0.1),
        lambda m, X: ratemaking.relativities(m).iloc[:, :3],
        lambda m, X: ratemaking.portfolio_distribution(m, X[last]).summary(),
        lambda m, X: (
            likelihood_ratio_test(
                clone(model).set_params(dependence="none").fit(scaled, y), m
            ).pvalue
        ),
        lambda m, X: compare_models([m])["aic"],
    ]
    scaled = pipeline[:-1].transform(X)
    for analysis in analyses:
        assert_allclose([analysis(pipeline, X), analysis(search, X)], [analysis(model, scaled)] * 2)
