"""Tables on a shared lattice and sums by generating functions, against literal ones."""

from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from skcount._numerics.mixture import LogMean, Mixture
from skcount.metrics import holdout_scores
from tests import zoo


def count_pmf(k, mean, d):
    return stats.nbinom.pmf(k, 1 / d, 1 / (1 + d * mean)) if d else stats.poisson.pmf(k, mean)


@pytest.mark.parametrize("d", [0.0, 0.02, 2.0])
def test_a_table_on_a_lattice_against_numerical_integration(d):
    centre, sigma = np.array([-3.0, 0.5, 3.0, 0.0]), np.array([1.2, 0.7, 0.3, 1.0])
    held, counts = np.array([True, True, True, False]), np.array([0, 1, 2, 7, 30, 120])
    distribution = LogMean(
        lambda u: stats.norm.logpdf(u, centre, sigma), centre, sigma, sigma, held, d
    )
    with np.errstate(all="ignore"):
        found = np.exp(distribution.log_pmf(counts))
    u = np.linspace(-20, 15, 20_001)[:, None]
    density = stats.norm.pdf(u, centre, sigma)
    expected = [integrate.simpson(count_pmf(k, np.exp(u), d) * density, u, axis=0) for k in counts]
    assert_allclose(found[:, :3], np.array(expected)[:, :3], rtol=1e-8)
    assert_allclose(found[:, 3], counts == 0, atol=1e-15)


@pytest.mark.parametrize("d", [0.0, 0.7])
def test_a_generating_function_against_convolution(d):
    means = np.array([0.0, 0.05, 0.8, 6.0])
    masses = np.random.default_rng(0).dirichlet([1, 3, 2, 0.2], 50).T
    pmf = Mixture(means, masses, d).sum_of_rows()
    tables = count_pmf(np.arange(400)[:, None], means, d) @ masses
    assert_allclose(pmf, reduce(np.convolve, tables.T)[: len(pmf)], atol=1e-10)
    assert_allclose(pmf.sum(), 1, atol=1e-8)


@pytest.fixture(
    params=zoo.slow_except(
        ["credibility", "credibility_plain", "negbin_normal"], "credibility_plain"
    )
)
def next_year(request):
    X, y = zoo.panel(request.param, 400)
    last = X["year"] == X["year"].max()
    X.loc[last & (y.sum(axis=1) == 0) & (X["policy"] % 5 == 0), "exposure"] = 0.0
    return zoo.truth(request.param).update(X[~last], y[~last]), X[last], y[last]


def test_a_book_equals_the_convolution_of_its_rows(next_year):
    model, X, _ = next_year
    joint = model.predict_distribution(X)
    for rows, tolerance in ((joint.marginal("fire"), 1e-7), (joint.total(), 1e-3)):
        tables = rows.pmf(np.arange(200)[:, None])
        cdf = reduce(lambda a, b: np.convolve(a, b)[:1500], tables.T).cumsum()
        assert_allclose(rows.sum().cdf(np.arange(1500)), cdf, atol=tolerance)


def test_a_mean_ranked_probability_score_equals_that_of_the_rows(next_year):
    model, X, y = next_year
    counts = np.arange(200)[:, None]
    cdf = model.predict_distribution(X).total().cdf(counts)
    literal = ((cdf - (counts >= y.sum(axis=1).to_numpy())) ** 2).sum(axis=0).mean()
    found = holdout_scores(model, X, y).loc["total", "ranked_probability_score"]
    assert_allclose(found, literal, rtol=1e-3)
