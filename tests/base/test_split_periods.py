"""Several rows to an id and a period: mid-term changes and fleets."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skcount import (
    CredibilityGLM,
    DynamicSarmanov,
    SarmanovGLM,
    add_lags,
    metrics,
    plotting,
)
from skcount.exceptions import DependenceWarning, ReplacedHistoryWarning
from skcount.inference import likelihood_ratio_test
from skcount.model_selection import PanelSplit, compare_models
from skcount.ratemaking import portfolio_distribution
from tests import zoo

SPLIT = {"split_periods": True}
KEYS = ["policy", "year"]


@pytest.mark.parametrize(
    "name",
    zoo.slow_for(
        zoo.COUNTS, "copula", "copula_t", "copula_toeplitz", "re_zip", "re_zinb", "negbin_normal"
    ),
)
def test_each_row_is_predicted_from_the_pooled_earlier_periods(name):
    X, y = zoo.split_panel(name, 12)
    X["age"] = X.groupby(KEYS)["age"].transform("first") if name.startswith("re_") else X["age"]
    model = zoo.truth(name, **SPLIT)
    # A period equals one row whose expected counts are the sums; two features can give two.
    rates = pd.DataFrame(np.exp(X[["age", "urban"]].to_numpy() @ model.coef_.T))
    sums = X[[*KEYS, "exposure"]].join([y, rates.mul(X["exposure"], axis=0)]).groupby(KEYS).sum()
    logs = np.log(sums[[0, 1]].div(sums["exposure"], axis=0))
    pooled = sums[["exposure"]].reset_index()
    pooled[["age", "urban"]] = np.linalg.solve(model.coef_, logs.T).T
    if name.startswith("re_"):
        X["urban"] = pooled["urban"] = 0
        pooled["age"] = X.groupby(KEYS)["age"].first().to_numpy()
    plain = zoo.truth(name).update(pooled, sums[list(y)].to_numpy())
    if name.startswith(("inar", "copula")) or name in (
        "glm",
        "mvnb",
        "credibility_power",
    ):  # priced as shares
        shares = rates.mul(X["exposure"], axis=0).to_numpy() / X[KEYS].join(sums, KEYS)[[0, 1]]
        of_periods = pd.DataFrame(plain.predict(pooled), sums.index)
        means = X[KEYS].join(of_periods, KEYS)[[0, 1]] * shares
        if name == "inar_full_shock":  # which goes by exposure
            by_exposure = X["exposure"] / X.groupby(KEYS)["exposure"].transform("sum")
            shock = 0.1 * X.groupby(KEYS)["exposure"].transform("sum")
            means += shares.rsub(by_exposure, axis=0).mul(shock, axis=0)
    else:
        expected, means = plain.predict_distribution(X).logpmf(y), plain.predict(X)
        assert_allclose(model.pointwise_log_likelihood(X, y), expected, rtol=1e-7)
    assert_allclose(model.update(X, y).predict(X), means, rtol=1e-6)


def test_a_share_of_an_inar_period_against_a_literal_sum():
    model, X = zoo.truth("inar", 1, **SPLIT), fleet(1)
    model.update(X[:1].assign(year=2020, exposure=2.0), [4])
    rates = X["exposure"].to_numpy() * np.exp(-0.6 + 0.4 * X["age"].to_numpy())
    means = rates * (1 + 0.3 / 0.7 * (1 - 2 / 3.5))  # the fleet has grown from 2 to 3.5
    survivors = np.arange(4)[:, None]
    terms = stats.binom.pmf(survivors, 4, 0.3 * rates / rates.sum()) * stats.nbinom.pmf(
        3 - survivors, 1.2, 1.2 / (1.2 + means)
    )
    assert_allclose(model.predict_proba(X, [[3]])[:, 0], terms.sum(axis=0))


@pytest.mark.parametrize("size", [1, 40])
def test_a_share_of_a_copulas_period_against_a_literal_sum(size):
    model = zoo.truth("copula", 1, **SPLIT)
    X = fleet(1, size * np.array([0.5, 0, 2.0])).assign(age=0.0)
    model.update(X[:1].assign(year=2020), [2 * size])
    totals, counts = np.arange(1500 * size**0.75 // 1)[:, None], np.array([0, 3, 25, 60])[:, None]
    of_period = (
        model.predict_distribution(X[:1].assign(exposure=2.5 * size)).marginal(0).pmf(totals)
    )
    expected = (stats.binom.pmf(counts[:, None], totals, [0.2, 0, 0.8]) * of_period).sum(axis=1)
    margin = model.predict_distribution(X).marginal(0)
    assert_allclose(margin.pmf(counts), expected, rtol=2e-3)
    table = margin.cdf(np.arange(61)[:, None])
    assert_allclose(np.diff(table, axis=0, prepend=0)[counts[:, 0]], expected, 2e-3, 1e-10)
    mean, square = totals[:, 0] @ of_period, totals[:, 0] ** 2 @ of_period
    assert_allclose(margin.var()[0], 0.04 * (square - mean**2) + 0.16 * mean, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["inar", "inar_full_shock", "glm", "copula"])
def test_a_fit_to_shares_of_periods_recovers_the_truth(name):
    n_policies, m = (500, 1) if name == "copula" else (3000, 2)
    X, y = zoo.split_panel(name, n_policies, m)
    table, truth = zoo.blank(name, **SPLIT).fit(X, y).summary(), zoo.truth(name, m).params_
    table = table.filter(regex="^(intercept|coef|thinning|rho)", axis=0)
    assert (abs(table["estimate"] - truth[table.index]) < 3.5 * table["std_error"]).all()


@pytest.mark.parametrize(
    "name",
    zoo.slow_except(
        [*zoo.COUNT_CLASSES, "negbin_beta", "negbin_normal"], "inar", "glm", "mvnb", "dynamic"
    ),
)
def test_the_fit_maximises_the_rows_terms_and_clusters_its_errors(name):
    X, y = zoo.split_panel(name, 50)
    with zoo.tolerating_limits(zoo.blank(name)):
        model = zoo.blank(name, **SPLIT).fit(X, y)
        robust = zoo.blank(name, **SPLIT, cov_type="robust").fit(X[::-1], y[::-1])
    assert_allclose(model.score(X, y) * len(X), model.log_likelihood_, rtol=1e-8)
    assert model.log_likelihood_ > zoo.truth(name, **SPLIT).score(X, y) * len(X)
    errors = (m.summary()["std_error"].filter(regex="^coef") for m in (model, robust))
    assert_allclose(*errors, rtol=1e-3)


@pytest.mark.parametrize(
    "name", zoo.slow_for(zoo.COUNT_CLASSES, "copula", "credibility", "dynamic", "poisson_normal")
)
def test_the_option_changes_nothing_until_a_period_is_split(name):
    X, y = zoo.panel(name, 30)
    assert zoo.blank(name, **SPLIT).fit(X, y).summary().equals(zoo.blank(name).fit(X, y).summary())
    with pytest.raises(ValueError, match=r"Duplicate.*split_periods=True"):
        zoo.blank(name).fit(*zoo.split_panel(name, 12))


def fleet(n_fleets, exposures=(0.5, 1.0, 2.0)):
    policy, car = np.divmod(np.arange(n_fleets * 3), 3)
    X = pd.DataFrame({"policy": policy, "year": 2021, "exposure": np.take(exposures, car)})
    return X.assign(age=car / 2, urban=1)


@pytest.mark.parametrize(
    "name", zoo.slow_for([*zoo.COUNT_CLASSES, "negbin_beta", "negbin_normal"], "copula")
)
def test_simulated_fleets_match_their_rows_distributions_and_the_portfolio(name):
    n = {"copula": 250, "poisson_normal": 600, "negbin_normal": 600}.get(name, 4000)
    model, X = zoo.truth(name, **SPLIT), fleet(n)
    model.update(X[::3].assign(year=2020), np.tile([2, 0], (n, 1)))
    draws, joint = model.simulate(X, 0).reshape(n, 3, 2), model.predict_distribution(X[:3])
    assert (abs(draws.mean(axis=0) - joint.mean()) < 4 * np.sqrt(joint.var() / n)).all()
    assert_allclose((draws[..., 0] == 0).mean(axis=0), joint.marginal(0).pmf(0), atol=2 / n**0.5)
    book, totals = portfolio_distribution(model, X[:3], target="fire"), draws[..., 0].sum(axis=1)
    assert_allclose(book.mean(), joint.mean()[:, 0].sum(), rtol=1e-5)
    levels = np.arange(20)
    assert_allclose(book.cdf(levels), (totals[:, None] <= levels).mean(axis=0), atol=2 / n**0.5)
    shares_risk = name not in ("inar", "glm", "mvnb")
    assert (book.var() > 1.05 * joint.var()[:, 0].sum()) == shares_risk


def test_a_fleets_total_under_one_gamma_factor():
    model, X = zoo.truth("poisson_gamma", 1, **SPLIT), fleet(2)
    model.update(X[:1].assign(policy=9), [0])
    mean = model.predict(X).sum()
    exact = stats.nbinom(2 * 1.2, 1.2 / (1.2 + mean / 2))
    assert_allclose(portfolio_distribution(model, X).pmf([0, 3, 20]), exact.pmf([0, 3, 20]), 1e-7)
    table = plotting.DecileDisplay.from_estimator(model, X, np.zeros(6), n_bins=1).table
    assert_allclose(table["std_error"], exact.std() / 7)
    with pytest.raises(ValueError, match="occurs twice"):
        portfolio_distribution(model, X.assign(year=[2021] * 5 + [2022]))
    with pytest.raises(ValueError, match="need one past"):
        portfolio_distribution(model, X, y_lag=[0, 0, 1, 0, 0, 0])


@pytest.mark.parametrize("name", ["dynamic_reverting", "credibility"])
def test_rows_with_one_declared_past_share_their_risk_too(name):
    X, past = fleet(4000, (1, 1, 1)).assign(age=0.0), {"y_lag": 2, "exposure_lag": 3}
    declared, stored = zoo.truth(name, 1, **SPLIT), zoo.truth(name, 1, **SPLIT)
    stored.update(X[:1].assign(year=2020, exposure=3.0), [2])
    book = portfolio_distribution(stored, X[:3])
    assert_allclose(portfolio_distribution(declared, X[:3], **past).pmf([0, 5]), book.pmf([0, 5]))
    totals = declared.simulate(X, 0, **past).reshape(-1, 3).sum(axis=1)
    assert_allclose((totals[:, None] <= [0, 1, 5]).mean(axis=0), book.cdf([0, 1, 5]), atol=0.025)
    future = pd.concat([X[:3], X[:2].assign(year=2022)])
    ahead = declared.forecast(
        future, y_lag=[2, 2, 2, np.nan, np.nan], exposure_lag=3, random_state=0
    )
    assert_allclose(ahead.to_frame(), stored.forecast(future, random_state=0).to_frame())


def test_a_forecast_adds_up_a_periods_rows():
    model, X = zoo.truth("inar", 1, **SPLIT), fleet(1, (0.5, 0.25, 0.25))
    X = pd.concat([X, X[:1].assign(year=2022, exposure=1.0)], ignore_index=True)
    mean = model.update(X[:1].assign(year=2020), [3]).forecast(X, ()).mean[:, 0]
    assert_allclose(mean[:3], model.predict(X[:3])[:, 0])
    assert_allclose(mean[3], np.exp(-0.6) + 0.3 * mean[:3].sum())


def test_a_period_given_in_two_parts_is_not_lost_in_silence():
    X, y = zoo.split_panel("inar", 12)
    model, first = zoo.truth("inar", **SPLIT), ~X.duplicated(KEYS)
    model.update(X, y).update(X, y).score(X, y)
    for call in (model.score, model.update):
        with pytest.warns(ReplacedHistoryWarning, match="replace the whole stored period"):
            call(X[first], y[first])


def test_statistics_that_need_independent_rows_say_so():
    X, y = zoo.split_panel("stationary", 50)
    null, model = (zoo.blank(name, **SPLIT).fit(X, y) for name in ("poisson_gamma", "stationary"))
    with pytest.raises(ValueError, match="composite likelihood"):
        likelihood_ratio_test(null, model)
    with pytest.warns(DependenceWarning, match="p-value is too small"):
        metrics.goodness_of_fit(model, X, y)
    with pytest.raises(ValueError, match="cov_type=None"):
        zoo.blank("inar", **SPLIT).fit(X.assign(policy=1), y)


def test_a_comparisons_error_counts_a_period_once():
    X, y = zoo.split_panel("poisson_gamma", 50)
    model, past = zoo.blank("poisson_gamma", **SPLIT), X["year"] < 2023
    table = compare_models([model], X, y, cv=PanelSplit("year", 1))
    terms = pd.Series(model.fit(X[past], y[past]).pointwise_log_likelihood(X[~past], y[~past]))
    sums, n = (terms - terms.mean()).groupby(X["policy"][~past].to_numpy()).sum(), len(terms)
    assert_allclose(table["cv_se"], np.sqrt(sums @ sums / n / (n - 1)))


def test_add_lags_pools_a_period():
    X = pd.DataFrame({"year": [1, 2, 1], "cover": [0.5, 1, 0.25], "fire": [2, 0, 1]})
    wide = add_lags(X, ["fire"], time_col="year", exposure_col="cover", split_periods=True)
    assert_allclose(wide[["fire_lag1", "cover_lag1"]], [[np.nan, 0], [3, 0.75], [np.nan, 0]])


@pytest.mark.slow
def test_experience_improves_the_french_fleets_2013(french_fleets):
    X, y = french_fleets
    assert y["claims"].sum() == 4568
    X = X[["PolicyID", "period", "exposure", "Area", "FleetSizeCateg", "VehiclAge", "Deduc"]]
    roles, past = {"id_col": "PolicyID", "time_col": "period", **SPLIT}, X["period"] < 2013
    without, *with_experience = (
        model.set_params(exposure_col="exposure", **roles)
        .fit(X[past], y[past])
        .pointwise_log_likelihood(X[~past], y[~past])
        .sum()
        for model in (SarmanovGLM(), DynamicSarmanov(mean_reversion=True), CredibilityGLM())
    )
    assert min(with_experience) > without + 2
