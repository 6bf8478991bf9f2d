"""Frequency tables and their chi-square test."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skcount import (
    SarmanovGLM,
    metrics,
)
from tests import zoo


def test_published_chi_square():
    paper = zoo.reference("papers")["goodness_of_fit"]
    result = metrics.goodness_of_fit(paper)
    assert result.df == paper["df"]
    assert result.statistic == pytest.approx(paper["statistic"], abs=5e-3)
    assert result.pvalue == pytest.approx(paper["pvalue"], abs=5e-4)


@pytest.mark.parametrize("target", [None, "water", "total"])
def test_frequency_table(target):
    model, (X, y) = zoo.truth("inar"), zoo.panel("inar", 2000)
    table = metrics.frequency_table(model, X, y, target=target, n_cells=6)
    assert len(table) == 7 and table.index[-1] == "rest"
    assert_allclose(table.sum(), len(X))
    zeros = (y[[target] if target == "water" else y.columns] == 0).all(axis=1).sum()
    assert table["observed"].to_dict()[0 if target else (0, 0)] == zeros
    assert metrics.goodness_of_fit(table).pvalue > 0.01
    result = metrics.goodness_of_fit(model, X, y, target=target)
    assert result.pvalue > 0.01 and result.table["expected"].min() >= 5
    assert_allclose(result.table.sum(), len(X))
    wrong = zoo.blank("inar", margins="poisson").fit(X, y)
    assert metrics.goodness_of_fit(wrong, X, y, target=target).pvalue < 1e-6


def poisson_pair():
    """Independent counts with the rates (1, 0.5) where x is 0, and (2, 1) where it is 1."""
    return SarmanovGLM(margins="poisson", dependence="none", max_count=1).set_fitted_params(
        intercept=np.log([1, 0.5]), coef=np.log([[2], [2]])
    )


@pytest.mark.parametrize(
    ("target", "counts", "observed"),
    [(None, [[0, 0], [2, 1]], [1, 5, 4]), (1, [0, 1], [5, 5, 0]), ("total", [1, 3], [4, 5, 1])],
)
def test_weighted_frequencies_against_scipy(target, counts, observed):
    X, y, weights = [[0], [0], [1], [1]], [[0, 0], [2, 1], [2, 1], [1, 0]], [1, 2, 3, 4]
    table = metrics.frequency_table(
        poisson_pair(), X, y, target=target, counts=counts, sample_weight=weights
    )
    rates = np.array({None: [1, 0.5], 1: [0.5], "total": [1.5]}[target])
    low, high = (stats.poisson.pmf(np.reshape(counts, (2, -1)), k * rates) for k in (1, 2))
    expected = 3 * low.prod(axis=1) + 7 * high.prod(axis=1)
    assert_allclose(table["observed"], observed)
    assert_allclose(table["expected"], [*expected, 10 - expected.sum()])


@pytest.mark.parametrize("ddof", [0, 1, 2])
def test_estimated_parameters_cost_degrees_of_freedom(ddof):
    table = {"observed": [40, 33, 12, 9, 6], "expected": [45, 25, 15, 8, 7]}
    result, expected = (
        metrics.goodness_of_fit(table, ddof=ddof),
        stats.chisquare(table["observed"], table["expected"], ddof),
    )
    assert result.df == 4 - ddof
    assert_allclose([result.statistic, result.pvalue], [expected.statistic, expected.pvalue])


@pytest.mark.parametrize(
    ("min_expected", "observed", "expected"),
    [
        (1, [50, 4, 30, 13, 3], [56, 3, 28, 11, 2]),
        (5, [50, 30, 13, 7], [56, 28, 11, 5]),
        (6, [50, 30, 20], [56, 28, 16]),  # a pool that is still too small takes in the next cell
    ],
)
def test_small_cells_are_pooled(min_expected, observed, expected):
    table = {"observed": [50, 4, 30, 13, 3], "expected": [56, 3, 28, 11, 2]}
    result = metrics.goodness_of_fit(table, min_expected=min_expected)
    assert_allclose(result.table.T, [observed, expected])
    assert_allclose([result.statistic, result.pvalue], tuple(stats.chisquare(observed, expected)))


def test_a_model_is_tested_on_its_support():
    observed = [20, 18, 41, 21]
    y = np.repeat([[0, 0], [0, 2], [3, 0], [1, 1]], observed, axis=0)
    result = metrics.goodness_of_fit(poisson_pair(), np.zeros((100, 1)), y)
    expected = 100 * np.outer(*([p, 1 - p] for p in np.exp([-1, -0.5]))).ravel()
    assert list(result.table.index) == ["(0, 0)", "(0, 1+)", "(1+, 0)", "(1+, 1+)"]
    assert_allclose(result.table.T, [observed, expected])
    assert_allclose([result.statistic, result.pvalue], tuple(stats.chisquare(observed, expected)))


@pytest.mark.parametrize(("mean", "target"), [(2, None), (40, None), (400, 0)])
def test_the_cells_do_not_depend_on_what_was_observed(mean, target):
    model = SarmanovGLM(margins="poisson", dependence="none")
    model.set_fitted_params(intercept=np.log([mean + 0.3, mean + 0.6]), coef=[[0], [0]])
    X = np.zeros((500, 1))
    first, second = (
        metrics.frequency_table(model, X, model.simulate(X, seed), target=target) for seed in (1, 2)
    )
    assert first.index.equals(second.index) and len(first) == 12
    rates = mean + np.array([0.3, 0.6] if target is None else [0.3])
    assert first["expected"][:-1].max() > 0.98 * 500 * stats.poisson.pmf(mean, rates).prod()


@pytest.mark.parametrize("mean", [0.2, 3000])
def test_a_margin_is_tested_in_ranges_at_any_size(mean):
    model = SarmanovGLM(margins="poisson").set_fitted_params(intercept=np.log(mean), coef=[0.0])
    X, rng = np.zeros((400, 1)), np.random.default_rng(0)
    table = metrics.goodness_of_fit(model, X, rng.poisson(mean, 400), target=0).table
    ends = [int(str(label).split("-")[-1]) for label in table.index[:2]]
    assert_allclose(table["expected"].iloc[0], 400 * stats.poisson.cdf(ends[0], mean))
    assert (
        metrics.goodness_of_fit(model, X, rng.poisson(mean + mean**0.5, 400), target=0).pvalue
        < 1e-9
    )


@pytest.mark.parametrize("rates", [(0.002, 0.01), (0.7, 3.1), (30.2, 400.6)])
def test_the_cells_are_the_likeliest_vectors(rates):
    model = SarmanovGLM(margins="poisson", dependence="none")
    model.set_fitted_params(intercept=np.log(rates), coef=[[0.1], [0.1]])
    X, weights, k = np.array([[0.0], [1.0]]), np.array([3, 1]), np.arange(600)
    table = metrics.frequency_table(model, X, [[0, 0], [0, 0]], sample_weight=weights)
    expected = sum(
        w * np.outer(*(stats.poisson.pmf(k, mean) for mean in means))
        for w, means in zip(weights, model.predict(X), strict=True)
    )
    assert_allclose(table["expected"][:-1], np.sort(expected, axis=None)[:-12:-1])


@pytest.mark.parametrize("n_cells", [1, 4])
@pytest.mark.parametrize("rates", [(9.5, 0.9), (10.3, 2.6)])
def test_the_search_for_the_likeliest_vectors_climbs_in_single_steps(rates, n_cells):
    model = SarmanovGLM(margins="poisson", dependence="none")
    model.set_fitted_params(intercept=np.log(rates), coef=[[0.2], [0.2]])
    X, k = np.array([[0.0], [0.0], [1.0], [1.3], [1.6]]), np.arange(40)
    table = metrics.frequency_table(model, X, np.zeros((5, 2)), n_cells=n_cells)
    expected = sum(np.outer(*stats.poisson.pmf(k, means[:, None])) for means in model.predict(X))
    assert_allclose(table["expected"][:-1], np.sort(expected, axis=None)[::-1][:n_cells])


def test_two_cells_are_the_fewest_that_can_be_tested():
    table = {"observed": [60, 40], "expected": [50, 50]}
    result = metrics.goodness_of_fit(table)
    assert (result.statistic, result.df) == (4, 1)
    assert_allclose(result.pvalue, 2 * stats.norm.sf(2))
    with pytest.raises(ValueError, match="no degree of freedom"):
        metrics.goodness_of_fit(table, ddof=1)
