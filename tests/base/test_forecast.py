"""Forecasts several periods ahead, where their distribution is known."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skcount import MultivariateINARRegressor, RandomEffectsGLM, SarmanovGLM

FUTURE = pd.DataFrame({"x": [0.0, 0.0, 0.0]}, index=[*"abc"])


def test_a_gamma_effect_forecasts_its_posterior_negative_binomial():
    model = RandomEffectsGLM().set_fitted_params(
        intercept=np.log([2, 5]), coef=[[0], [0]], shape=[1.5, 3], target_names=["fire", "water"]
    )
    model.update(FUTURE[:2], [[4, 1], [3, 2]], time=[1, 2])
    forecast = model.forecast(FUTURE, time=[3, 4, 5])
    frame = forecast.to_frame()
    assert_array_equal(forecast.levels, [0.05, 0.5, 0.95])
    assert frame.index.equals(FUTURE.index)
    for target, rate, a, b in [("fire", 2, 1.5 + 7, 1.5 + 4), ("water", 5, 3 + 3, 3 + 10)]:
        distribution = stats.nbinom(a, b / (b + rate))
        assert list(frame[target]) == ["mean", "q0.05", "q0.5", "q0.95"]
        assert_allclose(
            frame[target], [[distribution.mean(), *distribution.ppf([0.05, 0.5, 0.95])]] * 3
        )


def test_a_poisson_inar_forecasts_a_binomial_plus_a_poisson():
    model = MultivariateINARRegressor(margins="poisson")
    model.set_fitted_params(intercept=0.0, coef=[0.0], thinning=0.6)
    model.update(FUTURE[:1], [9], time=[0])
    levels, k = np.array([0.1, 0.5, 0.9]), np.arange(30)
    forecast = model.forecast(FUTURE, levels, n_paths=20_000, random_state=0, time=[1, 2, 3])
    for row, kept in enumerate([0.6, 0.36, 0.216]):
        pmf = np.convolve(stats.binom.pmf(k, 9, kept), stats.poisson.pmf(k, (1 - kept) / 0.4))
        assert_allclose(forecast.mean[row], 9 * kept + (1 - kept) / 0.4)
        assert_array_equal(forecast.quantiles[:, row], np.searchsorted(pmf.cumsum(), levels))


def test_a_lagged_regressor_is_averaged_over_the_period_between():
    model = SarmanovGLM(margins="poisson", order=1).set_fitted_params(
        intercept=0.0, coef=[0.0], lag_coef=[[[0.5]]], lag_unknown_coef=[[0.0]]
    )
    model.update(FUTURE[:1], [3], time=[0])
    forecast = model.forecast(FUTURE[:2], (), n_paths=20_000, random_state=0, time=[1, 2])
    second = stats.poisson(2).expect(lambda k: np.sqrt(1 + k))  # 1.68, where sqrt(1 + 2) is 1.73
    assert_allclose(forecast.mean, [2, second], atol=0.01)
