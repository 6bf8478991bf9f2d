"""The shock common to a period, and the backtest."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold

from skcount import SarmanovGLM
from skcount.exceptions import UnboundedEstimateWarning
from skcount.ratemaking import backtest, portfolio_distribution
from tests import zoo

ROLES = {"time_col": "year", "exposure_col": "exposure"}


def poisson():
    return SarmanovGLM(margins="poisson", **ROLES)


def years(deviation, n_years, rng):
    X = pd.DataFrame({"year": range(n_years), "exposure": 2000.0})
    shocks = np.exp(rng.normal(-(deviation**2) / 2, deviation, n_years))
    return X, pd.Series(rng.poisson(2000 * shocks))


@pytest.mark.parametrize("cost", [None, 2.5])
def test_a_given_shock_multiplies_the_independent_sum(cost):
    model = poisson().set_fitted_params(intercept=0.0, coef=[])
    X = pd.DataFrame({"exposure": [400.0]})
    plain = portfolio_distribution(model, X, claim_cost=cost)
    book = portfolio_distribution(model, X, claim_cost=cost, period_risk=0.2)
    at, n, unit = book.ppf([0.001, 0.05, 0.5, 0.995]), np.arange(1, 700)[:, None], cost or 1
    ends = at if cost else at + 0.5
    below = stats.lognorm.cdf(ends / unit / n, 0.2, scale=np.exp(-0.02))
    assert_allclose(book.cdf(at), stats.poisson.pmf(n[:, 0], 400) @ below, rtol=0.01)
    assert_allclose(book.var(), unit**2 * (np.exp(0.04) * (400 + 400**2) - 400**2))
    assert_allclose([book.mean(), book.counts @ book.probabilities], 400 * unit, rtol=1e-5)
    assert "without period risk" in repr(plain) and "with period risk of 20.0%" in repr(book)


def test_a_learned_shock_averages_over_its_posterior():
    X, y = years(0.1, 5, np.random.default_rng(0))
    model = poisson().fit(X, y)
    ratios, process = np.log(y / y.mean()), 1 / y.mean()

    def weight(tau):
        return (
            stats.norm.pdf(tau, 0, 0.1)
            * stats.norm.pdf(ratios, 0, np.hypot(tau, process**0.5)).prod()
        )

    moment = integrate.quad(lambda tau: weight(tau) * (tau**2 + (tau**2 + process) / 5), 0, 1)[0]
    book = portfolio_distribution(model, X[:1], period_risk=(X, y))
    assert_allclose(book.period_risk**2, moment / integrate.quad(weight, 0, 1)[0], rtol=1e-4)
    bare = SarmanovGLM(margins="poisson").fit(X[[]], y, exposure=2000)
    past = X[[]], y, {"time": X["year"], "exposure": 2000}
    same = portfolio_distribution(bare, X[[]][:1], exposure=2000, period_risk=past)
    assert_allclose(same.period_risk, book.period_risk)
    with pytest.raises(ValueError, match="needs the period of each past row"):
        portfolio_distribution(bare, X[[]][:1], exposure=1, period_risk=(X[[]], y, {"exposure": 1}))


def intervals(deviation, n_sets):
    rng, rows = np.random.default_rng(0), []
    for _ in range(n_sets):
        rows.append(backtest(poisson(), *years(deviation, 11, rng), n_periods=1))
    return pd.concat(rows)


@pytest.mark.slow
def test_with_shocks_the_interval_holds():
    table = intervals(0.08, 200)
    assert 0.85 <= table["observed"].between(table["lower"], table["upper"]).mean() <= 0.95
    narrow = table["observed"].between(table["independent_lower"], table["independent_upper"])
    assert narrow.mean() < 0.5


@pytest.mark.slow
def test_without_shocks_it_is_not_much_wider():
    table = intervals(0.0, 20)
    widths = (table["upper"] - table["lower"]) / (
        table["independent_upper"] - table["independent_lower"]
    )
    assert 1 < widths.median() < 1.35


def test_a_backtest_refits_for_each_period():
    X, y = zoo.panel("inar", 300)
    table = backtest(zoo.blank("inar"), X, y, target="water")
    assert list(table.index) == [2021, 2022, 2023]
    past, now = X["year"] < 2022, X["year"] == 2022
    model = zoo.blank("inar").fit(X[past], y[past])
    book = portfolio_distribution(model, X[now], target="water", period_risk=(X[past], y[past]))
    expected = [y["water"][now].sum(), model.predict(X[now])[:, 1].sum(), *book.ppf([0.05, 0.95])]
    assert_allclose(table.loc[2022, ["observed", "expected", "lower", "upper"]], expected)
    assert_allclose(table.loc[2022, "score"], model.score(X[now], y[now]))


@pytest.mark.parametrize("wrong", [-0.1, np.nan, 5, "high", True, (1,)])
def test_a_wrong_period_risk_is_refused(wrong):
    with pytest.raises(ValueError, match="period_risk must be"):
        portfolio_distribution(zoo.truth("glm_frailty"), zoo.rows(1)[:1], period_risk=wrong)


def two_covers():
    """A steady cover and a stormy one, in a cheap zone with steady years and a dear one without."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"year": np.repeat(range(8), 2), "dear": [0, 1] * 8, "exposure": 1000.0})
    X["zone"] = X["dear"]
    weather = np.exp(rng.normal(0, 0.3, 16) * X["dear"])
    y = pd.DataFrame({"glass": rng.poisson(2000, 16), "storm": rng.poisson(100 * weather)})
    return poisson().set_params(dependence="none", id_col="zone").fit(X, y), X, y


def learned_deviation(model, X, y, costs):
    """The standard deviation of the log shock of the amounts at these costs, by integration."""
    observed, expected, variance = (
        pd.DataFrame(values).groupby(X["year"]).sum().sum(axis=1)
        for values in (y * costs, model.predict(X) * costs, model.predict(X) * costs**2)
    )
    ratios, process = np.log(observed / expected), variance / expected**2

    def weight(tau):
        spread = np.sqrt(tau**2 + process)
        return stats.norm.pdf(tau, 0, 0.1) * stats.norm.pdf(ratios, 0, spread).prod()

    def moment(tau):
        return weight(tau) * (tau**2 + 1 / (1 / (tau**2 + process)).sum())

    return np.sqrt(integrate.quad(moment, 0, 1)[0] / integrate.quad(weight, 0, 1)[0])


@pytest.mark.slow
def test_each_total_learns_from_its_own_past():
    model, X, y = two_covers()
    severity = LinearRegression().fit(pd.DataFrame({"dear": [0, 1]}), [1000, 9000])
    by_row = np.column_stack([np.full(16, 50), 1000 + 8000 * X["dear"]])
    mean_cost = np.average([1000, 9000], weights=model.predict(X[:2])[:, 1])
    for options, costs in (
        ({}, [1, 1]),
        ({"target": "glass"}, [1, 0]),
        ({"target": "storm", "claim_cost": [50, 5000]}, [0, 1]),
        ({"claim_cost": [50, 5000], "claim_cost_variance": 1e6}, [50, 5000]),
        ({"claim_cost": [5e-5, 5e-3]}, [50, 5000]),
        ({"claim_cost": {"storm": [1000, 9000], "glass": 50}}, [50, mean_cost]),
        ({"claim_cost": severity}, by_row[:, [1]]),
    ):
        book = portfolio_distribution(model, X[:2], period_risk=(X, y), **options)
        assert_allclose(book.period_risk, learned_deviation(model, X, y, np.array(costs)), 1e-3)

    # Here the total's own past asks for a little more than its covers can have together.
    options = {"claim_cost": {"storm": severity, "glass": 50}, "period_risk": (X, y)}
    glass, storm, total = (
        portfolio_distribution(model, X[:2], target=k, **options) for k in (*y, "total")
    )
    assert_allclose(storm.period_risk, learned_deviation(model, X, y, by_row * [0, 1]), 1e-3)
    assert_allclose(total.std(), glass.std() + storm.std(), 1e-6)
    assert total.period_risk < learned_deviation(model, X, y, by_row)


def test_a_cover_that_is_not_held_adds_no_risk():
    model, X, y = two_covers()
    X = X.assign(storm_exposure=X["exposure"])
    model.set_params(exposure_col=["exposure", "storm_exposure"]).fit(X, y)
    total, glass, storm = (
        portfolio_distribution(model, X[:2].assign(storm_exposure=0), target=k, period_risk=(X, y))
        for k in ("total", *y)
    )
    assert_allclose(total.summary(), glass.summary())
    assert not storm.summary().any()


def test_a_past_rows_weight_counts_as_copies():
    model, X, y = two_covers()
    weights = np.arange(16) % 3
    copies = X.index.repeat(weights)
    weighted, copied = (
        portfolio_distribution(model, X[:2], claim_cost=[50, 5000], period_risk=past).summary()
        for past in (
            (X, y, {"sample_weight": weights}),
            (X.loc[copies].assign(zone=range(len(copies))), y.loc[copies]),
        )
    )
    assert_allclose(weighted, copied)


def trending_years(rng, years, deviation=0.08, rate=0.05, walk=False):
    """A simulated book that grows, with a trend and with shocks that pass or that stay."""
    X = pd.DataFrame({"year": years, "exposure": np.geomspace(500, 3000, len(years))})
    shocks = rng.normal(-(deviation**2) / 2, deviation, len(X))
    level = (1 + rate) ** X["year"] * np.exp(shocks.cumsum() if walk else shocks)
    return X, pd.Series(rng.poisson(X["exposure"] * level))


def mean_square_error(ratios, process, shock_cov, design, prior_scale):
    """``E[r²]`` of one more period, the last in ``shock_cov``, by integrating over tau.

    The periods' log ratios are jointly normal, with a nearly flat prior on the coefficients.
    """

    def density_and_moment(tau):
        cov = tau**2 * shock_cov + np.diag([*process, 0]) + 1e3 * design @ design.T
        gain = np.linalg.solve(cov[:-1, :-1], cov[-1, :-1])
        deviance = np.linalg.slogdet(cov[:-1, :-1])[1]
        deviance += ratios @ np.linalg.solve(cov[:-1, :-1], ratios)
        density = stats.norm.pdf(tau, 0, prior_scale) * np.exp(-deviance / 2)
        return density * np.array([1, cov[-1, -1] - gain @ cov[-1, :-1] + (gain @ ratios) ** 2])

    density, moment = integrate.quad_vec(density_and_moment, 0, 1.5, epsrel=1e-6)[0]
    return moment / density


@pytest.mark.parametrize("years", [[0, 1], [0, 1, 2, 4, 5, 6]])
@pytest.mark.parametrize("trend", ["linear", "last"])
def test_the_error_of_a_trend_against_integration(trend, years):
    X, y = trending_years(np.random.default_rng(1), years)
    model, risks = poisson().set_params(trend=trend).fit(X, y), []
    for ahead in (1, 4):
        t = np.array([*years, years[-1] + ahead])
        if trend == "linear":
            expected = model.predict(X)
            parts = np.eye(len(t)), np.column_stack([t**0, t]), 0.1
        else:
            expected = X["exposure"].to_numpy() * y.iloc[-1] / X["exposure"].iloc[-1]
            parts = np.minimum.outer(t, t), np.ones((len(t), 1)), 0.1 * 2**0.5
        exact = mean_square_error(np.log(y.to_numpy() / expected), 1 / expected, *parts)
        book = portfolio_distribution(model, X[-1:].assign(year=t[-1]), period_risk=(X, y))
        assert_allclose(book.period_risk**2, exact, rtol=1e-3)
        risks.append(book.period_risk)
    assert 0.05 < risks[0] < risks[1]


def test_a_stated_rate_is_as_good_as_exposure():
    X, y = trending_years(np.random.default_rng(1), range(7))
    grown = X.assign(exposure=X["exposure"] * 1.05 ** X["year"])
    stated, plain = (
        backtest(poisson().set_params(trend=trend), rows, y, n_periods=2)
        for trend, rows in ((0.05, X), (None, grown))
    )
    assert_allclose(stated, plain, rtol=1e-6)


@pytest.mark.parametrize("name", zoo.slow_except(zoo.COUNT_CLASSES, "mvnb"))
def test_the_last_level_keeps_the_risk_of_wild_years(name):
    X, rng = zoo.split_panel(name, 150)[0], np.random.default_rng(0)
    y = pd.Series(rng.poisson(X["exposure"] * np.where(X["year"] % 2, 1.5, 0.9)))
    model = zoo.blank(name, trend="last", split_periods=True, cov_type=None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnboundedEstimateWarning)
        model.fit(X, y)
    now = X[X["year"] == 2023].assign(year=2024)
    assert 0.2 < portfolio_distribution(model, now, period_risk=(X, y)).period_risk < 0.5


def test_a_line_is_tested_from_its_third_period():
    X, y = trending_years(np.random.default_rng(1), range(4))
    model = poisson().set_params(trend="linear")
    assert list(backtest(model, X, y).index) == [2, 3]
    with pytest.raises(ValueError, match="a linear trend needs two"):
        portfolio_distribution(model.fit(X, y), X[-1:], period_risk=(X[:1], y[:1]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trend", "walk", "ahead"),
    [("linear", False, 1), ("linear", False, 5), ("last", False, 1), ("last", True, 3)],
)
def test_the_interval_holds_under_a_trend(trend, walk, ahead):
    rng, held = np.random.default_rng(0), []
    for _ in range(400):
        X, y = trending_years(rng, range(6 + ahead), rate=0.05 * (not walk), walk=walk)
        model = poisson().set_params(trend=trend, cov_type=None).fit(X[:6], y[:6])
        low, high = portfolio_distribution(model, X[-1:], period_risk=(X[:6], y[:6])).ppf(
            [0.05, 0.95]
        )
        held.append(low <= y.iloc[-1] <= high)
    assert 0.85 <= np.mean(held) <= 0.95


def rare_and_steady_covers(trend):
    X = pd.DataFrame({"id": np.tile(range(500), 5), "year": np.repeat(range(2020, 2025), 500)})
    y = pd.DataFrame({"steady": 1 * (X["id"] < 400)})
    y["rare"] = 1 * (X["id"] >= 500 - np.repeat([4, 7, 7, 4, 0], 500))
    model = SarmanovGLM(margins="poisson", dependence="none", id_col="id", time_col="year")
    return model.set_params(trend=trend).fit(X, y), X, y


@pytest.mark.parametrize("trend", [None, "linear"])
def test_a_total_varies_no_more_than_covers_that_move_as_one(trend):
    model, X, y = rare_and_steady_covers(trend)
    options = {"claim_cost": [1, 1000], "period_risk": (X, y)}
    steady, rare, total = (
        portfolio_distribution(model, X[-500:].assign(year=2025), target=k, **options).std()
        for k in (*y, "total")
    )
    assert 0.9 * rare < total < 1.01 * (steady + rare)


def test_one_mistyped_year_does_not_set_the_horizon_of_the_book():
    model, X, y = rare_and_steady_covers("linear")
    usual, mistyped = (
        portfolio_distribution(model, X[-500:].assign(year=years), target=0, period_risk=(X, y))
        for years in (2025, [2030] + [2025] * 499)
    )
    assert mistyped.period_risk == usual.period_risk


def test_a_backtest_gives_no_interval_where_the_past_is_too_short_for_one():
    model, X, y = rare_and_steady_covers(None)
    search = GridSearchCV(model, {"trend": ["linear"]}, cv=KFold(2, shuffle=True, random_state=0))
    table = backtest(search, X, y["steady"])
    assert table["lower"].isna().tolist() == [True, False, False, False]
    assert_allclose(table["expected"], 400)
