"""The Gini index, and actual against expected claims."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skcount import RandomEffectsGLM, SarmanovGLM, metrics
from tests import zoo


def test_gini_is_the_concordance_of_claims_and_exposure():
    (X, y), model = zoo.panel("glm_frailty"), zoo.truth("glm_frailty")
    weights = (X.index % 3).to_numpy()
    rate = (model.predict(X) / X[["exposure"]].to_numpy()).round(10)
    exposure, expected = weights * X["exposure"].to_numpy(), []
    for rates, claims in zip(rate.T, weights * y.to_numpy().T, strict=True):
        expected.append(
            claims @ np.sign(rates[:, None] - rates) @ exposure / claims.sum() / exposure.sum()
        )
    assert_allclose(metrics.gini(model, X, y, sample_weight=weights), expected)
    assert_allclose(metrics.gini_scorer(model, X, y, weights), np.mean(expected))
    assert_allclose(metrics.make_count_scorer("gini", target=1)(model, X, y, weights), expected[1])


def test_a_flat_rate_has_a_gini_of_zero_whatever_the_exposures():
    rng = np.random.default_rng(0)
    exposure, X = rng.uniform(0, 3, 500).round(1), np.zeros((500, 1))
    y = np.column_stack([rng.poisson(exposure**2), 0 * exposure])
    model = SarmanovGLM().set_fitted_params(
        intercept=[0.3, 0], coef=[[0], [0]], shape=[1, 1], omega=0
    )
    assert_allclose(metrics.gini(model, X, y, exposure=exposure), [0, np.nan], atol=1e-15)


def test_a_poisson_ratio_has_the_exact_interval():
    model = SarmanovGLM(margins="poisson").set_fitted_params(intercept=np.log(2), coef=[0.0])
    by, y = ["b", "a10", "a2", "b", None], [3, 0, 7, 2, 1]
    table = metrics.actual_vs_expected(model, np.zeros((5, 1)), y, by, exposure=[1, 2, 3, 0.5, 1])
    assert list(table.loc["y0"].index) == ["a2", "a10", "b", "<missing>"]
    claims, exposure = np.array([7, 0, 5, 1]), np.array([3, 2, 1.5, 1])
    lower = np.nan_to_num(stats.chi2.ppf(0.025, 2 * claims)) / (4 * exposure)
    upper = stats.chi2.ppf(0.975, 2 * claims + 2) / (4 * exposure)
    columns = [exposure, claims / exposure, [2] * 4, claims / exposure / 2, lower, upper, claims]
    assert_allclose(table.T, columns)


def test_intervals_cover_one_under_overdispersion():
    (X, y), model = zoo.panel("mvnb", 3000), zoo.truth("mvnb")
    table = metrics.actual_vs_expected(model, X, y, (X["policy"] % 400).astype(str), target="total")
    assert 0.93 < ((table["ci_lower"] < 1) & (table["ci_upper"] > 1)).mean() < 0.985


@pytest.mark.parametrize(("n_bins", "n_rows"), [(None, 17), (4, 4)])
def test_numbers_are_levels_or_bins(n_bins, n_rows):
    (X, y), model = zoo.panel("glm_frailty"), zoo.truth("glm_frailty")
    table = metrics.actual_vs_expected(model, X, y, "age", n_bins=n_bins).loc["water"]
    assert len(table) == n_rows
    for level, row in table.iterrows():
        in_level = X["age"].between(level.left, level.right) if n_bins else X["age"] == level
        sums = [
            X["exposure"][in_level].sum(),
            y["water"][in_level].sum(),
            model.predict(X[in_level])[:, 1].sum(),
        ]
        assert_allclose(
            row[["exposure", "observed", "expected"]], sums / np.array([1, *[sums[0]] * 2])
        )
    bands = metrics.actual_vs_expected(model, X, y, pd.cut(X["age"], [-2, 0, 2]), target="fire")
    assert bands["claims"].tolist() == y["fire"].groupby(X["age"] > 0).sum().tolist()


def test_weighted_rows_that_share_a_gamma_effect_have_its_variance():
    model = RandomEffectsGLM(split_periods=True).set_fitted_params(intercept=0, coef=[0], shape=2)
    inputs = {"ids": [1, 1], "time": [0, 0], "exposure": [1, 3], "y_lag": np.nan}
    table = metrics.actual_vs_expected(
        model, [[0], [0]], [2, 3], ["all", "all"], sample_weight=[5, 5], **inputs
    )
    # Five fleets, each with the mean 4 and the variance 4 + 4^2 / 2, have 25 claims in all.
    events, expected_events = 25 / 3, 20 / 3
    interval = stats.gamma.ppf([0.025, 0.975], [events, events + 1]) / expected_events
    assert_allclose(table[["ratio", "ci_lower", "ci_upper"]], [[1.25, *interval]])
