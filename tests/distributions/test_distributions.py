"""Every view of a predictive distribution agrees with its joint pmf."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skcount import SarmanovGLM
from tests import zoo

ROWS = pd.DataFrame({"age": [-0.5, 0.3, 0.0], "urban": [0, 1, 0], "exposure": [0.3, 0.2, 0.25]})
LAGS = np.array([[[0, 1, 0], [2, 0, 1]], [[3, np.nan, 1], [0, 1, 0]], [[np.nan] * 3] * 2])
EXACT = ["inar", "inar_full_shock", "glm_frailty", "glm_mixture", "mvnb", "dynamic", "stationary"]
CASES = [(name, 2) for name in zoo.COUNTS] + [(name, 3) for name in [*EXACT, "credibility"]]
TOP = 30

every_model = pytest.mark.parametrize(
    ("name", "m"),
    zoo.slow_for(CASES, "re_zip", "re_zinb", ("inar_full_shock", 3), ("credibility", 3)),
)


@cache
def predictive(name, m):
    """The distribution, its pmf on a grid that holds all but a trace of it, and that grid."""
    model = zoo.truth(name, m, max_count=[2, 3, 1][:m])
    joint, cells = model.predict_distribution(ROWS, y_lag=LAGS[..., :m]), zoo.vectors(TOP, m)
    return model, joint, joint.pmf(cells[:, None]), cells


def tolerance(name):
    return 1e-7 if name in EXACT else 1e-4


@every_model
def test_moments(name, m):
    model, joint, pmf, cells = predictive(name, m)
    mean = pmf.T @ cells
    cov = np.einsum("kn,ki,kj->nij", pmf, cells, cells) - mean[:, :, None] * mean[:, None]
    deviation = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    assert_allclose(pmf.sum(axis=0), 1, atol=tolerance(name))
    assert_allclose(joint.mean(), mean, atol=tolerance(name))
    assert_allclose(model.predict(ROWS, y_lag=LAGS[..., :m]), mean, atol=tolerance(name))
    assert_allclose(joint.cov(), cov, atol=30 * tolerance(name))
    assert_allclose(joint.var(), deviation**2, atol=30 * tolerance(name))
    assert_allclose(
        joint.corr(), cov / deviation[:, :, None] / deviation[:, None], atol=30 * tolerance(name)
    )


@every_model
def test_top_level_means_or_more(name, m):
    model, _, pmf, cells = predictive(name, m)
    lumped = (np.minimum(cells, model.max_count_)[:, None] == model.support_).all(axis=2)
    table = model.predict_proba(ROWS, y_lag=LAGS[..., :m])
    assert_allclose(table, pmf.T @ lumped, atol=tolerance(name))
    assert_allclose(np.exp(model.predict_log_proba(ROWS, y_lag=LAGS[..., :m])), table)


@every_model
def test_margins_and_total(name, m):
    _, joint, pmf, cells = predictive(name, m)
    k, atol = np.arange(8)[:, None], tolerance(name)
    for distribution, counts in [
        (joint.marginal("water"), cells[:, 1]),
        (joint.total(), cells.sum(axis=1)),
    ]:
        summed_pmf = (counts == np.arange(TOP)[:, None]) @ pmf
        cdf = np.cumsum(summed_pmf, axis=0)
        assert_allclose(distribution.pmf(k), summed_pmf[:8], atol=atol)
        assert_allclose(distribution.cdf(k + 0.5), cdf[:8], atol=atol)
        assert_allclose(distribution.sf(k), 1 - cdf[:8], atol=atol)
        assert_allclose(distribution.mean(), counts @ pmf, atol=atol)
        assert_allclose(distribution.var(), counts**2 @ pmf - (counts @ pmf) ** 2, atol=50 * atol)
        assert_array_equal(
            distribution.ppf([[0.3], [0.97]]), [(cdf < q).sum(axis=0) for q in (0.3, 0.97)]
        )
        score = ((cdf - (np.arange(TOP)[:, None] >= [0, 2, 9])) ** 2).sum(axis=0)
        assert_allclose(distribution.ranked_probability_score([0, 2, 9]), score, atol=10 * atol)


@pytest.mark.parametrize(
    ("name", "m"),
    zoo.slow_except(
        CASES, "inar", "glm", "mvnb", "dynamic", "stationary", "poisson_normal", ("credibility", 2)
    ),
)
def test_draws_follow_the_pmf(name, m):
    model, joint, *_ = predictive(name, m)
    draws = joint.rvs(4000, random_state=0)
    assert draws.shape == (4000, 3, m)
    cell = np.ravel_multi_index(tuple(np.minimum(draws, model.max_count_).T), model.max_count_ + 1)
    for drawn_cells, expected in zip(cell, 4000 * joint.grid(model.max_count_), strict=True):
        observed, large = np.bincount(drawn_cells, minlength=len(expected)), expected > 5
        statistic = ((observed - expected) ** 2 / expected)[large].sum()
        assert stats.chi2.sf(statistic, large.sum()) > 1e-4


@pytest.mark.parametrize(
    "name", zoo.slow_for(zoo.COUNTS, "re_zip", "re_zinb", "negbin_normal", "poisson_normal")
)
def test_probabilities_far_outside_the_training_data(name):
    X = pd.DataFrame({"age": [-1e6, -300, -40, 40, 300, 1e6], "urban": 0, "exposure": 1.0})
    table = zoo.truth(name, max_count=3).predict_proba(X, y_lag=np.full((6, 2, 2), np.nan))
    assert table.min() >= 0
    assert_allclose(table.sum(axis=1), 1, atol=1e-9)


@pytest.mark.parametrize("name", zoo.COUNTS)
def test_a_cover_that_is_not_held_is_a_certain_zero(name):
    model = zoo.truth(name, exposure_col=None)
    joint = model.predict_distribution(
        ROWS[["age", "urban"]], y_lag=LAGS[..., :2], exposure=[[1, 0]] * 3
    )
    assert_allclose(joint.marginal(1).pmf([[0], [1]]), [[1] * 3, [0] * 3], atol=1e-9)
    assert not joint.mean()[:, 1].any() and not joint.rvs(20, 0)[..., 1].any()
    assert_allclose(joint.corr(), [np.eye(2)] * 3)


def test_scipy_conventions_and_far_tails():
    model = SarmanovGLM().set_fitted_params(intercept=0.0, coef=[1.0], shape=2.0)
    distribution = model.predict_distribution([[0.0], [6.0]]).marginal(0)
    scipy_distribution, k = (
        stats.nbinom(2, 2 / (2 + np.exp([0, 6]))),
        np.array([[-1], [0], [1.5], [60], [9000]]),
    )
    for method in ("pmf", "cdf", "sf"):
        assert_allclose(
            getattr(distribution, method)(k),
            getattr(scipy_distribution, method)(k),
            rtol=1e-7,
            atol=1e-290,
        )
    levels = [[1e-4], [0.5], [1 - 1e-9], [1.0]]
    assert_array_equal(distribution.ppf(levels), scipy_distribution.ppf(levels))
    assert_array_equal(distribution.ppf(distribution.cdf([3, 500])), [3, 500])
    assert_allclose(distribution.cdf([np.inf, 1e12]), 1, rtol=1e-12)
    with pytest.raises(ValueError, match="does not broadcast"):
        distribution.pmf([0, 1, 2])


@pytest.mark.parametrize("name", ["poisson_normal", "copula"])
def test_interpolated_tables_agree_with_the_exact_pmf(name):
    row = pd.DataFrame({"age": [0.0], "urban": 0, "exposure": 150.0})
    distribution = zoo.truth(name, 1).predict_distribution(row, y_lag=[[[2], [1]]]).marginal(0)
    k = np.arange(500)
    assert_allclose(distribution.cdf(k), np.cumsum(distribution.pmf(k)), atol=1e-7)


def test_a_distribution_outlives_a_refit():
    X, y = zoo.panel("dynamic")
    model = zoo.blank("dynamic").fit(X, y)
    joint, before = model.predict_distribution(X), model.predict(X)
    model.set_params(mean_reversion=True).fit(X, y).update(X, 0 * y)
    assert_array_equal(joint.mean(), before)
