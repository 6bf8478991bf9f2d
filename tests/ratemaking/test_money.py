"""Premiums and the portfolio in money, against simulation and closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import GammaRegressor

from skcount import RandomEffectsGLM, SarmanovGLM
from skcount.ratemaking import loaded_premiums, portfolio_distribution, price_book
from tests import zoo

LEVELS = np.array([0.01, 0.05, 0.5, 0.95, 0.995])


def cost_model(X):
    amounts = np.random.default_rng(0).gamma(2.0, 500 * np.exp(0.8 * X["age"]))
    return GammaRegressor(alpha=0).fit(X[["urban", "age"]], amounts)


def simulated_amounts(counts, mean, variance):
    shape = counts * mean**2 / np.where(variance > 0, variance, 1.0)
    varying = np.random.default_rng(1).gamma(shape, variance / mean)
    return np.where(variance > 0, varying, counts * mean)


def check_against(book, totals, slack):
    assert abs(book.mean() - totals.mean()) < 4 * totals.std() / np.sqrt(len(totals))
    assert_allclose(book.std(), totals.std(), rtol=0.03)
    quantiles = book.ppf(LEVELS)
    levels = book.cdf(quantiles)
    error = 4 * np.sqrt(levels * (1 - levels) / len(totals)) + slack * np.minimum(
        levels, 1 - levels
    )
    assert (np.abs((totals[:, None] <= quantiles).mean(axis=0) - levels) < error).all()


@pytest.mark.parametrize("n_policies", [3, 150])
@pytest.mark.parametrize(
    "name", zoo.slow_except(["inar", "mvnb", "credibility", "negbin_beta"], "mvnb")
)
def test_premiums_and_the_portfolio_match_simulation(name, n_policies):
    X, y = zoo.panel(name, 200)
    model, now = zoo.truth(name).update(X, y), X[X["year"] == 2023][:n_policies]
    severity = cost_model(X)
    mean = np.column_stack([severity.predict(now[["urban", "age"]]), np.full(len(now), 300.0)])
    variance = mean**2 * [0.5, 0]
    costs = {"claim_cost": {"fire": severity, "water": 300}, "claim_cost_variance": variance}
    counts = model.predict_distribution(now).rvs(100_000 if n_policies < 10 else 8000, 0)
    amounts = simulated_amounts(counts, mean, variance)
    premiums = loaded_premiums(model, now, **costs)
    assert_allclose(premiums[["fire", "water"]], model.predict(now) * mean)
    risk = loaded_premiums(model, now, principle="variance", loading=1.0, **costs) - premiums
    assert_allclose(risk["total"].sum(), amounts.sum(axis=2).var(axis=0).sum(), rtol=0.06)
    check_against(portfolio_distribution(model, now, target=0, **costs), amounts[..., 0].sum(1), 0)
    # The covers are added under a copula, which is not the model's own dependence.
    check_against(portfolio_distribution(model, now, **costs), amounts.sum(axis=(1, 2)), 0.1)


@pytest.mark.parametrize("mean", [0.3, 40, 20_000])
def test_a_compound_poisson_against_its_series(mean):
    model = SarmanovGLM(margins="poisson").set_fitted_params(intercept=np.log(mean), coef=[0.0])
    book = portfolio_distribution(model, [[0]], claim_cost=1000, claim_cost_variance=5e5)
    n, at = np.arange(1, 2 * int(mean) + 60)[:, None], book.ppf([0.8, 0.95, 0.9999])
    exact = np.exp(-mean) + (
        stats.poisson.pmf(n, mean) * stats.gamma.cdf(at, 2 * n, scale=500)
    ).sum(0)
    assert_allclose(1 - exact, [0.2, 0.05, 1e-4], rtol=5e-3)
    assert_allclose([book.mean(), book.var()], [1000 * mean, 1.5e6 * mean])
    assert_allclose(book.cdf(0), np.exp(-mean), atol=1e-12)
    assert "in money" in repr(book) and book.summary().name == "amount"


def test_fixed_costs_keep_their_exact_amounts():
    model = SarmanovGLM(margins="poisson", dependence="none")
    model.set_fitted_params(intercept=np.log([0.5, 0.2]), coef=[[0], [0]])
    same = portfolio_distribution(model, [[0]], claim_cost=0.1)
    assert_allclose(same.pmf([0, 0.3, 0.35]), [*stats.poisson.pmf([0, 3], 0.7), 0], rtol=1e-9)
    book = portfolio_distribution(model, [[0]], claim_cost=[250, 1200])
    expected = stats.poisson.pmf([0, 1, 1], 0.5) * stats.poisson.pmf([0, 0, 1], 0.2)
    assert_allclose(book.pmf([0, 250, 1450]), expected, atol=1e-4)
    assert portfolio_distribution(model, [[0]], claim_cost=[0, 5]).ppf(0.9) == 5


@pytest.mark.slow
def test_the_rows_of_a_split_period_keep_their_own_costs():
    X, y = zoo.split_panel("poisson_gamma", 30)
    model = zoo.truth("poisson_gamma", split_periods=True).update(
        X[X.year < 2023], y[X.year < 2023]
    )
    now = X[X["year"] == 2023]
    cost = 100 * np.exp(now["age"].to_numpy())
    copies = pd.concat([now.assign(policy=now["policy"] + 100 * k) for k in range(4000)])
    past = X[X["year"] < 2023]
    for_all = pd.concat([past.assign(policy=past["policy"] + 100 * k) for k in range(4000)])
    wide = zoo.truth("poisson_gamma", split_periods=True)
    wide.update(for_all, np.tile(y[X["year"] < 2023], (4000, 1)))
    totals = wide.simulate(copies, random_state=0).sum(axis=1).reshape(4000, -1) @ cost
    check_against(portfolio_distribution(model, now, claim_cost=cost), totals, 0.05)


def test_every_form_of_a_cost():
    X = pd.DataFrame({"age": [0.0, 1, -1], "urban": 0}, index=[7, 8, 9])
    model, cost = zoo.truth("glm_frailty", exposure_col=None), np.array([1.0, 2, 3])
    expected = model.predict(X) * np.column_stack([cost, 10 * cost])
    frame = pd.DataFrame({"water": 10 * cost, "fire": cost}, index=X.index)
    for given in (frame, dict(frame), frame[zoo.TARGETS[:2]].to_numpy(), [cost, 10 * cost]):
        assert_allclose(loaded_premiums(model, X, claim_cost=given).iloc[:, :2], expected)
    for given in (cost, list(cost), frame["fire"]):
        assert_allclose(loaded_premiums(model, X, claim_cost=given)["fire"], expected[:, 0])
    for given, message in (
        ({"fire": [1, np.nan, 1], "water": 1}, r"claim_cost\['fire'\].*missing.*row 1"),
        (frame["fire"][::-1], "reordering"),
        ({"fire": 1}, "one for each of"),
        (
            GammaRegressor().fit(pd.DataFrame({"value": cost}), cost),
            r"needs the columns \['value'\]",
        ),
    ):
        with pytest.raises(ValueError, match=message):
            loaded_premiums(model, X, claim_cost=given)
    with pytest.raises(ValueError, match="Pass claim_cost too"):
        portfolio_distribution(model, X, claim_cost_variance=1.0)


def test_an_infinite_variance_stays_infinite():
    model = RandomEffectsGLM(family="negbin_beta")
    model.set_fitted_params(intercept=0.0, coef=[0.0], a=1.9, b=0.2)
    for options in ({}, {"claim_cost": 2.0}, {"period_risk": 0.0}):
        book = portfolio_distribution(model, [[0]], y_lag=np.nan, **options)
        assert book.std() == np.inf
        assert_allclose(book.mean(), 0.2 / 0.9 * options.get("claim_cost", 1))
    with pytest.raises(ValueError, match="NaN"):
        book.cdf(np.nan)


class ByPosition:
    """A regressor of another library, which like glum does not check the columns' names."""

    def predict(self, X):
        return np.asarray(X, dtype=float) @ [100.0, 1.0]


class ByName:
    def predict(self, X):
        return 100.0 * X["age"] + X["power"]


def test_another_librarys_regressor_gets_its_own_columns_or_is_refused():
    X = pd.DataFrame({"power": [50.0, 90.0], "age": [3.0, 7.0]})
    model = SarmanovGLM(margins="poisson", features=[]).fit(X, [1, 3])
    with pytest.raises(ValueError, match="by their position"):
        price_book(model, X, claim_cost=ByPosition())
    named = ByPosition()
    named.term_names_ = ["age", "power"]
    for regressor in (named, ByName()):
        assert_allclose(price_book(model, X, claim_cost=regressor)["premium_total"], [700, 1580])
