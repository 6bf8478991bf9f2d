"""Randomised quantile residuals."""

import pytest
from scipy import stats

from skcount import (
    SarmanovGLM,
    metrics,
)
from tests import zoo


@pytest.mark.parametrize("name", ["inar", "dynamic_reverting", "stationary", "negbin_beta", "gb2"])
def test_residuals_are_normal_under_the_true_model_only(name):
    X, y = zoo.panel(name, 150 if name == "gb2" else 1500)
    residuals = metrics.quantile_residuals(zoo.truth(name), X, y, random_state=0)
    assert min(stats.kstest(column, "norm").pvalue for _, column in residuals.items()) > 0.01
    wrong = zoo.blank(name).set_fitted_params(**zoo.parameters(name) | {"intercept": [0.3, 0.7]})
    assert (
        stats.kstest(metrics.quantile_residuals(wrong, X, y, random_state=0)["fire"], "norm").pvalue
        < 1e-6
    )


def test_an_outliers_residual_is_finite():
    model = SarmanovGLM(margins="poisson").set_fitted_params(intercept=0.0, coef=[8.0])
    residuals = metrics.quantile_residuals(model, [[0], [1]], [500, 0], random_state=0)["y0"]
    assert 70 < residuals[0] < 75 and -80 < residuals[1] < -75
