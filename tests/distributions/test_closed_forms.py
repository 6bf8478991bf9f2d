"""Counts that share a gamma factor, whose margins and total are SciPy's negative binomials."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skcount import MultivariateNegativeBinomial, predict_distribution

SHAPE, MU = 2.0, np.array([[0.5, 1.5], [1.0, 3.0]])


@pytest.fixture
def joint():
    model = MultivariateNegativeBinomial().set_fitted_params(
        intercept=np.log(MU[0]), coef=np.log([[2], [2]]), shape=SHAPE
    )
    return predict_distribution(model, [[0], [1]])


def negative_binomial(mean):
    return stats.nbinom(SHAPE, SHAPE / (SHAPE + mean))


def test_joint_distribution(joint):
    variance, between = negative_binomial(MU).var(), MU.prod(axis=1) / SHAPE
    assert joint.n_rows == 2
    assert_allclose([joint.mean(), joint.var()], [MU, variance])
    assert_allclose(joint.cov()[:, 0, 1], between)
    assert_allclose(joint.corr()[:, 1, 0], between / np.sqrt(variance.prod(axis=1)))
    expected = negative_binomial(MU.sum(axis=1)).logpmf(5) + stats.binom.logpmf(2, 5, 0.25)
    assert_allclose(joint.logpmf([2, 3]), expected)
    water = negative_binomial(MU[:, 1])
    assert_allclose(joint.grid([0, 2]).T, [water.pmf(0), water.pmf(1), water.sf(1)])


@pytest.mark.parametrize("target", [0, 1, "total"])
def test_margins_and_total(joint, target):
    distribution = joint.total() if target == "total" else joint.marginal(target)
    exact = negative_binomial(MU.sum(axis=1) if target == "total" else MU[:, target])
    k, levels = np.arange(12)[:, None], [[0.05], [0.5], [0.99]]
    for method in ("mean", "var", "std"):
        assert_allclose(getattr(distribution, method)(), getattr(exact, method)(), err_msg=method)
    for method in ("logpmf", "pmf", "cdf", "sf"):
        assert_allclose(getattr(distribution, method)(k), getattr(exact, method)(k), err_msg=method)
    assert_array_equal(distribution.ppf(levels), exact.ppf(levels))
    draws = distribution.rvs(10_000, random_state=0)
    assert_allclose((draws <= k[:, None]).mean(axis=1), exact.cdf(k), atol=0.02)
    pmf = np.convolve(*exact.pmf(np.arange(12)[:, None]).T)[:12]
    assert_allclose(distribution.sum().pmf(np.arange(12)), pmf, atol=1e-9)
