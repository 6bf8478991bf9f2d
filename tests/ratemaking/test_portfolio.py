"""The distribution of a whole portfolio's claim count."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skcount import (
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
