"""The likelihood-ratio test: its statistic, its null distribution, and what it refuses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

from skcount import (
    MultivariateINARRegressor,
    SarmanovGLM,
)
from skcount.inference import likelihood_ratio_test
from tests import zoo


@pytest.mark.slow
def test_boundary_test_holds_its_size():
    rng, X, pvalues, naive = np.random.default_rng(0), np.zeros((400, 1)), [], []
    for _ in range(400):
        y, lags = rng.poisson(1.0, (2, 400))
        fits = [
            MultivariateINARRegressor(margins="poisson", thinning=t).fit(X, y, y_lag=lags)
            for t in ("none", "diagonal")
        ]
        result = likelihood_ratio_test(*fits)
        pvalues.append(result.pvalue)
        naive.append(stats.chi2.sf(result.statistic, 1))
    low, high = stats.binom.interval(0.99, 400, 0.2)
    assert low <= np.sum(np.array(pvalues) < 0.2) <= high and np.sum(np.array(naive) < 0.2) < low
    low, high = stats.binom.interval(0.99, 400, 0.05)
    assert low <= np.sum(np.array(pvalues) < 0.05) <= high


def test_likelihood_ratio_finds_the_boundary_parameters():
    X, y = zoo.panel("dynamic_reverting", 60)
    null = zoo.blank("dynamic", dynamic=False, borrowing=False, dependence="none").fit(X, y)
    result = likelihood_ratio_test(null, zoo.blank("dynamic_reverting").fit(X, y))
    assert (
        result.interior == ["omega[fire, water]"] and len(result.boundary) == 4 and result.df == 5
    )
    assert_allclose(
        result.pvalue, np.dot([1, 4, 6, 4, 1], stats.chi2.sf(result.statistic, range(1, 6))) / 16
    )


@pytest.mark.parametrize(
    ("null", "alternative"),
    [
        (zoo.blank("inar"), zoo.blank("inar", thinning="none")),
        (zoo.blank("inar"), zoo.blank("inar")),
        (zoo.blank("inar"), zoo.blank("inar_full_shock")),
        (zoo.blank("inar", thinning="none"), zoo.blank("inar", initial="condition")),
        (zoo.blank("glm_frailty"), zoo.blank("glm")),
        (zoo.blank("glm_frailty", dependence="none"), zoo.blank("dynamic")),
        (zoo.blank("stationary"), zoo.blank("dynamic")),
        (zoo.blank("dynamic", borrowing=False), zoo.blank("dynamic_reverting")),
        (
            zoo.blank("glm", features=["age"], dependence="none"),
            zoo.blank("glm", features=["urban"]),
        ),
    ],
)
def test_models_that_are_not_nested_are_refused(null, alternative):
    X, y = zoo.panel("dynamic_reverting")
    with pytest.raises(ValueError, match="not nested"):
        likelihood_ratio_test(clone(null).fit(X, y), clone(alternative).fit(X, y))


def test_likelihood_ratio_knows_inputs_by_their_values():
    X, y = zoo.panel("glm_frailty")
    features, exposure = X[["age", "urban"]].to_numpy(), X["exposure"].to_numpy()
    large = SarmanovGLM().fit(features, y, exposure=exposure)
    small = SarmanovGLM().fit(features[:, :1], y, exposure=exposure)
    expected = likelihood_ratio_test(small, large).statistic
    rescaled = clone(small).fit(9 - 3 * features[::-1, :1], y[::-1], exposure=12 * exposure[::-1])
    assert_allclose(likelihood_ratio_test(rescaled, large).statistic, expected)
    for columns, at_risk, named in (
        (features[:, 1:], exposure, "x0"),
        (features[:, :1], exposure[::-1], "the exposure of fire"),
        (features[:, :1], None, "the exposure of fire"),
    ):
        with pytest.raises(ValueError, match=f"not nested: {named} has other values"):
            likelihood_ratio_test(clone(small).fit(columns, y, exposure=at_risk), large)
    ridge = SarmanovGLM(alpha=1).fit(features[:, :1], y, exposure=exposure).get_fitted_params()
    with pytest.raises(ValueError, match="not a maximum"):
        likelihood_ratio_test(SarmanovGLM().set_fitted_params(**ridge), large)


def test_two_poisson_groups_give_the_g_test():
    X, y = np.repeat([[0], [1]], [4, 2], axis=0), [1, 0, 2, 1, 3, 4]
    fits = [SarmanovGLM(margins="poisson", features=used).fit(X, y) for used in ([], [0])]
    result = likelihood_ratio_test(*fits)
    expected = stats.power_divergence([4, 7], [11 * 4 / 6, 11 * 2 / 6], lambda_="log-likelihood")
    assert (result.df, result.boundary, result.interior) == (1, [], ["coef[y0, x0]"])
    assert_allclose([result.statistic, result.pvalue], [expected.statistic, expected.pvalue])


@pytest.mark.parametrize(
    ("name", "m", "null", "tested", "share"),
    zoo.slow_for(
        [
            ("inar", 1, {"thinning": "none"}, "thinning", 0.5),
            ("inar", 1, {"margins": "poisson"}, "shape", 0.5),
            ("inar", 2, {"dependence": "none"}, "omega", 1),
            ("inar_full_shock", 2, {"dependence": "none"}, "common_shock", 0.5),
            ("inar_order2_zeros", 1, {"zero_inflated": False}, "zero_probability", 0.5),
            ("dynamic", 1, {"dynamic": False}, "discount", 0.5),
            ("copula_t", 1, {"copula": "gaussian"}, "df", 0.5),
        ],
        "copula_t",
    ),
)
def test_one_parameter_on_a_boundary_halves_the_p_value(name, m, null, tested, share):
    X = zoo.rows(60).assign(exposure=1.0)
    y = zoo.truth(name, m).simulate(X, random_state=0)
    small, large = zoo.blank(name, **null).fit(X, y), zoo.blank(name).fit(X, y)
    result = likelihood_ratio_test(small, large)
    (label,) = result.interior if share == 1 else result.boundary
    assert label.startswith(tested) and result.df == 1
    statistic = 2 * len(X) * (large.score(X, y) - small.score(X, y))
    assert_allclose(result.statistic, statistic, rtol=1e-6)
    assert_allclose(result.pvalue, share * stats.chi2.sf(statistic, 1), rtol=1e-5)


def test_an_estimate_on_the_boundary_has_a_p_value_of_one():
    X, y = np.zeros((30, 1)), np.arange(30) % 3  # underdispersed
    fits = [SarmanovGLM(margins=margins).fit(X, y) for margins in ("poisson", "negbin")]
    result = likelihood_ratio_test(*fits)
    assert result.statistic == pytest.approx(0, abs=1e-8) and result.pvalue == 1


def test_only_an_estimated_trend_contains_another():
    X, y = zoo.panel("glm_frailty", 300)

    def fit(trend, **options):
        return zoo.blank("glm_frailty", trend=trend, **options).fit(X, y)

    assert likelihood_ratio_test(fit(0.05), fit("linear")).df == 2
    assert likelihood_ratio_test(fit(None), fit("last")).df == 6
    assert likelihood_ratio_test(fit(0.05, dependence="none"), fit(0.05)).df == 1
    with pytest.raises(ValueError, match="trend=None, which is not estimated"):
        likelihood_ratio_test(fit(0.05, dependence="none"), fit(None))
