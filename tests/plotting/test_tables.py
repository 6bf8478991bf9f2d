"""The figures in each display's ``table``, against SciPy and hand calculations."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skcount import GB2CopulaRegressor, RandomEffectsGLM, SarmanovGLM, plotting
from skcount.inference import t_plot_test
from tests import zoo

#: The rates of fire are 1, 2, 3 and 4, and those of water half as much.
X = np.log([[3.0], [1.0], [4.0], [2.0]])
RATES = np.exp(X) * [1, 0.5]
Y = np.array([[2, 1], [0, 0], [7, 1], [2, 3]])
MODEL = SarmanovGLM(margins="poisson", dependence="none").set_fitted_params(
    intercept=np.log([1, 0.5]), coef=[[1], [1]], target_names=["fire", "water"]
)


def table_of(display, *args, **options):
    return display.from_estimator(*args, ax=Figure().subplots(), **options).table


def test_frequencies():
    table = table_of(plotting.FrequencyDisplay, MODEL, X, Y, target="fire", counts=[0, 2])
    expected = stats.poisson.pmf([[0], [2]], RATES[:, 0]).sum(axis=1)
    assert_array_equal(table["observed"], [1, 2, 1])
    assert_allclose(table["expected"], [*expected, 4 - expected.sum()])


def test_joint_probabilities():
    distribution = stats.poisson(RATES)
    fire, water = np.stack(
        [distribution.pmf(0), distribution.pmf(1), distribution.sf(1)]
    ).transpose(2, 0, 1)
    table = table_of(plotting.JointProbabilityDisplay, MODEL, X, max_count=2)
    assert list(table.index) == list(table.columns) == ["0", "1", "2+"]
    assert_allclose(table, fire @ water.T / 4)
    table = table_of(plotting.JointProbabilityDisplay, MODEL, X, max_count=2, targets=(1, 0))
    assert_allclose(table, water @ fire.T / 4)


@pytest.mark.parametrize(
    ("target", "predicted", "observed", "variances"),
    # With a shape of 2, a count's variance is mu + mu^2 / 2.
    [
        ("fire", [1.5, 3.5], [1, 4.5], [1.5 + 4, 7.5 + 12]),
        ("total", [2.25, 5.25], [2.5, 5.5], [5.5 + 0.625 + 1.5, 19.5 + 2.625 + 4]),
    ],
)
def test_deciles(target, predicted, observed, variances):
    model = SarmanovGLM(dependence="none").set_fitted_params(
        intercept=np.log([1, 0.5]), coef=[[1], [1]], shape=[2, 2], target_names=["fire", "water"]
    )
    table = table_of(plotting.DecileDisplay, model, X, Y, target=target, n_bins=2)
    assert_array_equal(table["n_rows"], [2, 2])
    assert_allclose(table["predicted"], predicted)
    assert_allclose(table["observed"], observed)
    assert_allclose(table["std_error"], np.sqrt(variances) / 2)


def test_residuals_and_probabilities():
    model = GB2CopulaRegressor(random_effects=False)
    model.set_fitted_params(intercept=0.0, coef=[1.0], a=2.0, p=1.0, q=1.0)
    y = np.array([3.0, 2.0, 1.0, 6.0])
    cdf = np.array([[1 / 2], [4 / 5], [1 / 17], [9 / 10]])  # y^2 / (y^2 + scale^2)
    assert_allclose(table_of(plotting.PPPlotDisplay, model, X, y), cdf)
    residuals = table_of(plotting.ResidualQQDisplay, model, X, y)
    assert_allclose(residuals, stats.norm.ppf(cdf), atol=1e-12)


def test_t_plot_shows_the_values_that_are_tested():
    case = zoo.truth("copula", 1), *zoo.panel("copula", 30, m=1)
    values = table_of(plotting.TPlotDisplay, *case, random_state=0)["fire"].dropna()
    result = t_plot_test(*case, random_state=0)
    assert_allclose(stats.kstest(values, "uniform").statistic, result["statistic"])


def test_relativities():
    X = pd.DataFrame({"urban": [0, 0, 1, 1], "twin": [0, 0, 1, 1]})
    model = SarmanovGLM(margins="poisson").fit(X, [1, 3, 5, 7])
    table = table_of(plotting.RelativityDisplay, model, level=0.8)
    interval = stats.lognorm.interval(0.8, np.sqrt(1 / 4 + 1 / 12), scale=3)
    assert_allclose(table[["relativity", "ci_lower", "ci_upper"]], [[3, *interval]], rtol=1e-5)


def test_premium_path_given_the_full_history():
    model = RandomEffectsGLM().set_fitted_params(intercept=np.log(0.5), coef=[0.0], shape=2.0)
    table = table_of(plotting.PremiumPathDisplay, model, [[0.0]], [[0], [3], [1]])
    assert list(table.index) == [1, 2, 3, 4]
    assert_allclose(table["premium", "y0"], 0.5 * np.array([2 / 2, 2 / 2.5, 5 / 3, 6 / 3.5]))
    assert_array_equal(table["claims", "y0"], [0, 3, 1, np.nan])


def test_premium_path_takes_the_oldest_claims_first():
    model = SarmanovGLM(margins="poisson", order=1).set_fitted_params(
        intercept=0.0, coef=[0.0], lag_coef=[[[1.0]]], lag_unknown_coef=[[np.log(1.5)]]
    )
    table = table_of(plotting.PremiumPathDisplay, model, [[0.0]], [[0], [3], [1]])
    assert_allclose(table["premium", "y0"], [1.5, 1, 4, 2])
