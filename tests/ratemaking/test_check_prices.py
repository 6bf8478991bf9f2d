"""check_prices, against prices that are worked out one history at a time; and the fit's balance."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcount import CredibilityGLM, SarmanovGLM
from skcount.exceptions import BalanceWarning
from skcount.ratemaking import check_prices
from tests import zoo


@pytest.mark.parametrize("is_split", [False, True])
@pytest.mark.parametrize(
    "name", zoo.slow_except(zoo.COUNTS, "inar", "glm", "dynamic", "credibility")
)
def test_the_figures_are_those_of_literal_renewals(name, is_split):
    X, y = zoo.split_panel(name, 12) if is_split else zoo.panel(name, 12)
    model = zoo.truth(name, split_periods=is_split)
    table = check_prices(model, X, y)

    last = X[X["year"] == X.groupby("policy")["year"].transform("max")]
    renewals, prices = last.assign(year=last["year"] + 1), model.update(X, y).predict(X)
    assert_allclose(table.loc["balance", "worst"], prices.sum(axis=0) / y.sum())
    prices = model.predict(renewals)
    for j, target in enumerate(y):
        more = y.copy()
        more.loc[last.drop_duplicates("policy").index, target] += 1
        ratios = model.update(X, more).predict(renewals)[:, j] / prices[:, j]
        assert_allclose(table.loc[("claim", target), "worst"], ratios.min())
    if not is_split or name in ("inar", "glm", "mvnb"):
        model.clear_history().update(last, np.zeros((len(last), 2)))
        assert_allclose(table.loc["claim_free", "worst"], model.experience_factor(renewals).max(0))


def lag_model(own_lag, unknown):
    """Stores one policy's past, so that it does not warn of having none."""
    return (
        SarmanovGLM(order=1, margins="poisson", dependence="none", **zoo.ROLES)
        .set_fitted_params(
            intercept=[0.0, 0.0],
            coef=[[0.0], [0.0]],
            lag_coef=[[[own_lag, 0.0], [-1.0, 0.3]]],
            lag_unknown_coef=[[unknown, 0.1]],
            feature_names=["age"],
            target_names=["fire", "water"],
        )
        .update(*one_year(1))
    )


def one_year(n):
    X = pd.DataFrame({"policy": range(n), "year": 2020, "exposure": 1.0, "age": 0.0})
    return X, pd.DataFrame({"fire": np.ones(n), "water": 1})


def test_the_tolerance_on_the_price():
    X, y = one_year(4)
    for ratio, passed in ((0.981, True), (0.979, False)):
        model = lag_model(np.log(ratio) / np.log(3 / 2), -np.log(2 - ratio))
        table = check_prices(model, X, y)
        expected = [[ratio, 1 - passed, passed], [2 - ratio, 1 - passed, passed]]
        assert_allclose(table.xs("fire", level="target")[:2].astype(float), expected)
        assert table.xs("water", level="target")["passed"].all()  # though a fire lowers its price


@pytest.mark.parametrize(("weight", "passed"), [(1.0, True), (1.5, False)])
@pytest.mark.parametrize("by", ["exposure", "weight"])
def test_the_tolerance_on_the_exposure(by, weight, passed):
    """The first claim lowers the price by 7%, and the tenth by 1%."""
    (X, y), model = one_year(250), lag_model(-0.1, 0.0)
    y["fire"], sizes = np.where(X.index == 0, 0, 9), np.where(X.index == 0, weight, 1.0)
    if by == "exposure":
        table = check_prices(model, X.assign(exposure=sizes), y)
    else:
        table = check_prices(model, X, y, sample_weight=sizes)
    expected = [2**-0.1, weight / (249 + weight), passed]
    assert_allclose(table.loc["claim", "fire"].astype(float), expected)


def test_a_declared_past_takes_the_claim_in_its_latest_known_period():
    (X, y), model = one_year(3), zoo.truth("poisson_gamma")
    X["urban"], lags = 0, np.array([[[np.nan, 0], [1, 1]]] * 3)
    lags[0] = np.nan  # a new customer has no such period, and is not tried
    table = check_prices(model, X, y, y_lag=lags)
    assert_allclose(table.loc["claim", "worst"], 1 + 1 / (model.shape_ + 1))


@pytest.mark.parametrize(
    ("n", "observed", "passed"),
    [(10_000, 9100, True), (10_000, 9080, False), (100, 81, True), (100, 79, False)],
)
def test_balance_needs_both_a_tenth_and_more_than_chance(n, observed, passed):
    X, y = one_year(n)
    y["fire"] = 1 * (X.index < observed)
    row = check_prices(lag_model(0.0, 0.0), X, y).loc["balance", "fire"]
    assert_allclose(row.astype(float), [n / observed, 1 - passed, passed])


@pytest.mark.parametrize(
    ("n", "observed", "passed"), [(1000, 810, True), (1000, 790, False), (20, 5, True)]
)
def test_a_very_wide_distribution_does_not_excuse_any_imbalance(n, observed, passed):
    model = SarmanovGLM().set_fitted_params(intercept=0.0, coef=[0.0], shape=1e-3)
    table = check_prices(model, np.zeros((n, 1)), 1 * (np.arange(n) < observed))
    assert table.loc["balance", "passed"].item() == passed


def test_a_cover_that_nobody_has_gives_no_figures():
    (X, y), model = one_year(3), lag_model(0.1, 0.1).set_params(exposure_col=None)
    table = check_prices(model, X.drop(columns="exposure"), y * [1, 0], exposure=[[1, 0]] * 3)
    assert table.xs("water", level="target")[["worst", "share"]].isna().all(axis=None)
    assert table.xs("fire", level="target").notna().all(axis=None)


@pytest.mark.parametrize(
    ("n_rows", "weight", "warns"), [(10, 1, False), (10, 40, True), (400, 1, True)]
)
def test_a_fit_warns_when_check_prices_would_fail_it(n_rows, weight, warns):
    """Without an intercept or a feature, the model expects one claim in each row."""
    X, y, weights = (
        np.zeros((n_rows, 1)),
        np.resize([1, 1, 1, 2, 2], n_rows),
        np.full(n_rows, weight),
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = SarmanovGLM(margins="poisson", fit_intercept=False).fit(X, y, weights)
    assert [w.category for w in caught] == [BalanceWarning] * warns
    assert not warns or "400 claims of y0 where there were 560 (71%)" in str(caught[0].message)
    assert check_prices(model, X, y, sample_weight=weights).loc["balance", "passed"].item() != warns


@pytest.mark.slow
def test_wisconsins_largest_risks_put_one_cover_out_of_balance(wisconsin):
    X, y = wisconsin
    X, y = X[X["Year"] < 2010], y[X["Year"] < 2010]
    with pytest.warns(BalanceWarning, match=r"claims of VE where there were 2,944 \(75%\)\. The"):
        model = CredibilityGLM(**zoo.WISCONSIN).fit(X, y)
    passed = check_prices(model, X, y)["passed"]
    assert passed.index[~passed].tolist() == [("balance", "VE")]
