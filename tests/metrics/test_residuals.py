"""Randomised quantile residuals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skcount import (
    GB2CopulaRegressor,
    SarmanovGLM,
    metrics,
)
from tests import zoo


@pytest.mark.parametrize(
    "name", zoo.slow_for(["inar", "dynamic_reverting", "stationary", "negbin_beta", "gb2"], "gb2")
)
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


@pytest.mark.parametrize("count", [0, 2, 6])
def test_a_residual_is_uniform_over_its_counts_step_of_the_cdf(count):
    model = SarmanovGLM(margins="poisson").set_fitted_params(intercept=np.log(2), coef=[0.0])
    X, y = np.zeros((2000, 1)), np.full(2000, count)
    levels = stats.norm.cdf(metrics.quantile_residuals(model, X, y, random_state=0)["y0"])
    shares = (levels - stats.poisson.cdf(count - 1, 2)) / stats.poisson.pmf(count, 2)
    assert 0 < shares.min() < shares.max() < 1 and stats.kstest(shares, "uniform").pvalue > 0.01


def test_amounts_against_scipy():
    a, p, q = [4.0, 3.0], [0.7, 1.5], [1.2, 2.0]
    model = GB2CopulaRegressor(random_effects=False).set_fitted_params(
        intercept=np.log([1, 2]), coef=np.log([[2], [3]]), a=a, p=p, q=q, correlation=0.5
    )
    X, y = [[0], [1]], np.array([[0.8, np.nan], [3.0, 4.0]])
    cdf = stats.betaprime.cdf((y / [[1, 2], [2, 6]]) ** a, p, q)
    assert_allclose(model.predict_cdf(X, y), cdf)
    assert_allclose(metrics.quantile_residuals(model, X, y), stats.norm.ppf(cdf))


def test_a_cover_that_is_not_in_force_has_no_residual():
    model = SarmanovGLM(margins="poisson", dependence="none")
    model.set_fitted_params(intercept=[0, 0], coef=[[0], [0]])
    residuals = metrics.quantile_residuals(
        model, [[0], [0]], [[1, 0], [0, 2]], exposure=[[1, 0], [0.5, 1]], random_state=0
    )
    assert residuals.isna().to_numpy().tolist() == [[False, True], [False, False]]
