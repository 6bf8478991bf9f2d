"""Tests of dependence between raw counts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skcount.inference import dependence_tests


def test_dependence_tests():
    rng = np.random.default_rng(0)
    a, b, c = rng.binomial(2, 0.5, (3, 2000))
    table = dependence_tests(pd.DataFrame({"a": a, "b": a + b, "c": c}), random_state=0)
    assert len(table) == 12 and (table["p_value"][:4] <= 1 / 2000).all()
    results = table.T.to_dict()
    assert_allclose(results["a", "c", "pearson"]["statistic"], np.corrcoef(a, c)[0, 1])
    asymptotic, ours = stats.chi2_contingency(pd.crosstab(a, c)), results["a", "c", "chi_square"]
    assert ours["statistic"] == pytest.approx(asymptotic.statistic)
    assert ours["p_value"] == pytest.approx(asymptotic.pvalue, abs=0.04)
    with pytest.raises(ValueError, match="constant"):
        dependence_tests(np.column_stack([a, 0 * a]))


def test_each_correlation_has_its_own_statistic_and_p_value():
    """Without ties: the ranks differ by 1, 1, 1, 1 and 0, and 2 of the 10 pairs are discordant."""
    a, b = [0, 1, 2, 3, 9], [1, 0, 5, 2, 6]
    table = dependence_tests(pd.DataFrame({"a": a, "b": b}), n_resamples=1).loc["a"].loc["b"]
    for test, r in {"pearson": 28 / np.sqrt(50 * 26.8), "spearman": 1 - 6 * 4 / 120}.items():
        assert_allclose(table.loc[test], [r, 2 * stats.t.sf(r * np.sqrt(3 / (1 - r**2)), 3)])
    # Of the 120 orders of five, 1 + 4 + 9 have at most two discordant pairs.
    assert_allclose(table.loc["kendall"], [(8 - 2) / 10, 2 * 14 / 120])


def test_monte_carlo_p_value_approaches_the_exact_one():
    y = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], [6, 2, 2, 6], axis=0)
    table = dependence_tests(y, n_resamples=20_000, random_state=0)
    statistic, p_value = table.xs("chi_square", level="test").iloc[0]
    assert_allclose(statistic, 4 * 2**2 / 4)
    assert_allclose(p_value, 2 * stats.hypergeom.sf(5, 16, 8, 8), atol=0.008)


def test_monte_carlo_p_value_counts_the_observed_table():
    y = np.repeat([[0, 0], [1, 1]], 50, axis=0)
    table = dependence_tests(y, n_resamples=99, random_state=0)
    assert_allclose(table.xs("chi_square", level="test"), [[100, 1 / 100]])
