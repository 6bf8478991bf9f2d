"""The distribution of a whole portfolio's claim count."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skcount import (
    MultivariateINARRegressor,
    MultivariateNegativeBinomial,
    SarmanovGLM,
    ratemaking,
)
from tests import zoo


def test_portfolio_distribution():
    model = SarmanovGLM().set_fitted_params(intercept=-1.0, coef=[0.0], shape=0.5)
    portfolio, exact = (
        ratemaking.portfolio_distribution(model, np.zeros((50_001, 1))),
        stats.nbinom(25000.5, 0.5 / (0.5 + np.exp(-1))),
    )
    assert_allclose(portfolio.ppf([1e-4, 0.5, 0.995]), exact.ppf([1e-4, 0.5, 0.995]))
    assert_allclose(
        [portfolio.pmf(18400), portfolio.sf(18600)], [exact.pmf(18400), exact.sf(18600)], rtol=1e-6
    )
    model, X = zoo.truth("mvnb").update(*zoo.panel("mvnb")), zoo.rows(100)
    last = X[X["year"] == 2023]
    total, portfolio = (
        model.predict_distribution(last).total(),
        ratemaking.portfolio_distribution(model, last),
    )
    assert_allclose([portfolio.mean(), portfolio.var()], [total.mean().sum(), total.var().sum()])
    with pytest.raises(ValueError, match="one period"):
        ratemaking.portfolio_distribution(model, X)


@pytest.mark.parametrize(("target", "mean"), [(0, 30), (1, 12), ("total", 42)])
def test_every_figure_of_a_poisson_portfolio(target, mean):
    model = MultivariateINARRegressor(margins="poisson", dependence="none", thinning="none")
    model.set_fitted_params(intercept=np.log([1, 0.4]), coef=np.log([[2], [2]]))
    portfolio = ratemaking.portfolio_distribution(model, [[0], [1]] * 10, target=target)
    exact, k = stats.poisson(mean), np.array([-1, 0, 9, 12, 30, 30.5, 42, 1000])
    assert_allclose(portfolio.probabilities, exact.pmf(portfolio.counts), atol=1e-9)
    assert_allclose([portfolio.mean(), portfolio.var(), portfolio.std() ** 2], mean)
    for method in ("pmf", "cdf", "sf"):
        assert_allclose(getattr(portfolio, method)(k), getattr(exact, method)(k), atol=1e-9)
    summary = portfolio.summary()
    assert list(summary.index) == ["mean", "std", "0.5%", "5%", "50%", "95%", "99.5%"]
    assert_allclose(summary, [mean, mean**0.5, *exact.ppf([0.005, 0.05, 0.5, 0.95, 0.995])])
    assert portfolio.summary([0.25])["25%"] == exact.ppf(0.25)


def test_a_portfolios_spread_counts_overdispersion_and_covariance():
    model = MultivariateNegativeBinomial()
    model.set_fitted_params(intercept=np.log([1, 2]), coef=[[0], [0]], shape=2.0)
    portfolio = ratemaking.portfolio_distribution(model, np.zeros((10, 1)))
    assert_allclose([portfolio.std(), portfolio.summary()["std"]], np.sqrt(10 * (3 + 3**2 / 2)))
