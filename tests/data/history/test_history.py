"""What counts as a row's past; simulation and forecasts."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skcount import MultivariateINARRegressor
from skcount.exceptions import NoHistoryWarning
from tests import zoo

WITH_MEMORY = [*zoo.CLASSES_WITH_PAST, "inar_order2_zeros", "negbin_beta", "copula_t"]
every_model = pytest.mark.parametrize("name", WITH_MEMORY)


@every_model
def test_no_row_sees_its_own_or_a_later_count(name):
    X, y = zoo.panel(name, 20)
    changed = y + 3 * (X[["year"]].to_numpy() >= 2022)
    before, after = (zoo.truth(name).update(X, counts).predict(X) for counts in (y, changed))
    early = X["year"] <= 2022
    assert_allclose(before[early], after[early], rtol=1e-9)
    assert (after[~early] > 1.01 * before[~early]).mean() > 0.7


@every_model
def test_any_split_gives_the_same_terms_and_the_call_wins(name):
    X, y = zoo.panel(name, 20)
    whole = zoo.truth(name).pointwise_log_likelihood(X, y)
    test = np.random.default_rng(0).random(len(X)) < 0.4
    model = zoo.truth(name).update(X[~test], y[~test])
    assert_allclose(model.pointwise_log_likelihood(X[test][::-1], y[test][::-1]), whole[test][::-1])
    model.update(X[test], y[test] + 5)
    assert_allclose(model.pointwise_log_likelihood(X[test], y[test]), whole[test])
    model.update(X[test], y[test])
    assert_allclose(model.predict(X), zoo.truth(name).update(X, y).predict(X))


@pytest.mark.parametrize(
    "name", zoo.slow_for(WITH_MEMORY, "gb2", "copula_t", "copula", "credibility")
)
def test_update_takes_in_a_year_without_refitting(name):
    X, y = zoo.panel(name, 60)
    old, new, last = X["year"] < 2022, X["year"] == 2022, X["year"] == 2023
    with zoo.tolerating_limits(model := zoo.blank(name, alpha=1e-3)):
        if name == "inar_order2_zeros":
            model.set_params(order=1)
        params = model.fit(X[old], y[old]).params_
    expected = model.pointwise_log_likelihood(X[~old], y[~old])[last[~old]]
    assert model.update(X[new], y[new]).params_.equals(params)
    assert_allclose(model.pointwise_log_likelihood(X[last], y[last]), expected)


@pytest.mark.parametrize(
    "name", zoo.slow_for(WITH_MEMORY, "gb2", "copula_t", "copula", "credibility")
)
def test_declared_history_equals_the_look_up(name):
    m = 1 if name == "gb2" else 2  # two effects make a fit 10 times dearer
    X, y = zoo.panel(name, 30, m=m)
    X = X.assign(exposure=1.0, age=X["policy"] / 30, urban=X["policy"] % 2)
    wide = y.set_index([X["policy"], X["year"]])
    lags = np.stack(
        [wide.reindex(zip(X["policy"], X["year"] - k, strict=True)) for k in (1, 2, 3, 4)], axis=1
    )
    model = zoo.truth(name, m)
    assert_allclose(
        model.pointwise_log_likelihood(X, y, y_lag=lags), model.pointwise_log_likelihood(X, y)
    )
    with zoo.tolerating_limits(model):
        declared = zoo.blank(name).fit(X, y, y_lag=lags).log_likelihood_
        assert_allclose(declared, zoo.blank(name).fit(X, y).log_likelihood_, rtol=1e-7)


@every_model
def test_clear_history(name):
    X, y = zoo.panel(name, 20)
    X["policy"] = "secret-" + X["policy"].astype(str)
    model = zoo.truth(name).update(X, y)
    assert b"secret" in pickle.dumps(model)
    assert b"secret" not in pickle.dumps(model.clear_history())
    with pytest.warns(NoHistoryWarning, match="holds no history"):
        means = model.predict(X)
    assert_allclose(means, model.predict(X, y_lag=np.full((len(X), 2, 2), np.nan)))
    last = X["year"] == 2023
    for call in (
        lambda: model.score(X[last], y[last]),
        lambda: model.simulate(X[last]),
        lambda: model.forecast(X[last], (), n_paths=2),
        lambda: model.forecast(X, (), n_paths=2),
    ):
        with pytest.warns(NoHistoryWarning, match="holds no history") as caught:
            call()
        assert len(caught) == 1


def test_time_without_ids_is_one_series():
    model = MultivariateINARRegressor(margins="poisson")
    model.set_fitted_params(intercept=0.0, coef=[0.0], thinning=0.5).update(
        [[0]] * 3, [4, 2, 6], time=[2, 1, 5]
    )
    assert_allclose(model.predict([[0]] * 5, time=[1, 2, 3, 4, 6]), [2, 2, 3, 2, 4])


def future(n_copies=1):
    policy, year = np.divmod(np.arange(3 * n_copies), 3)
    table = {"policy": policy, "year": year + 2022, "exposure": 1.0, "age": year / 2, "urban": 1}
    return pd.DataFrame(table)


def past(n_copies, name):
    X = future(n_copies).query("year < 2024").eval("year = year - 2")
    counts = np.array([[4, 0], [2, 3]]) + 0.5 * (name == "gb2")
    return X, np.tile(counts, (n_copies, 1))


@pytest.mark.parametrize(
    "name",
    zoo.slow_for([*zoo.CLASSES_WITH_PAST, "inar_full_shock", "inar_order2_zeros"], "gb2", "copula"),
)
def test_three_year_forecast_agrees_with_simulated_paths(name):
    n, levels = 4000, [0.25, 0.9]
    paths = (
        zoo.truth(name).update(*past(n, name)).simulate(future(n), random_state=0).reshape(n, 3, 2)
    )
    model = zoo.truth(name).update(*past(1, name))
    forecast = model.forecast(future()[::-1], levels, n_paths=20_000, random_state=1)
    mean, quantiles = forecast.mean[::-1], forecast.quantiles[:, ::-1]
    assert (abs(mean - paths.mean(axis=0)) < 4 * paths.std(axis=0) / np.sqrt(n)).all()
    assert_allclose(mean[0], model.predict(future()[:1])[0])
    for level, quantile in zip(levels, quantiles, strict=True):
        assert ((paths < quantile).mean(axis=0) < level + 0.03).all()
        assert ((paths <= quantile).mean(axis=0) > level - 0.03).all()
    assert forecast.to_frame().loc[2, ("water", "q0.9")] == quantiles[1, 2, 1]


def test_inar_forecast_mean_is_the_closed_form():
    model = zoo.truth("inar_full_shock").update(*past(1, "inar"))
    X, level, expected = future(), np.array([2.0, 3.0]), []
    for features in X[["age", "urban"]].to_numpy():
        level = (
            model.thinning_[0] @ level
            + np.exp(model.intercept_ + model.coef_ @ features)
            + model.common_shock_
        )
        expected.append(level)
    assert_allclose(model.forecast(X, ()).mean, expected, rtol=1e-12)


@pytest.mark.parametrize("name", ["inar_order2_zeros", "dynamic", "stationary"])
def test_forecast_from_a_declared_past(name):
    X, (old, counts) = future(2).assign(age=0.0), past(2, name)
    lags = np.full((6, 2, 2), np.nan)
    lags[::3] = counts[1::-1]
    stored = zoo.truth(name).update(old.assign(age=0.0), counts).forecast(X, random_state=0)
    declared = zoo.truth(name).forecast(X, y_lag=lags, random_state=0)
    assert_allclose(declared.mean, stored.mean)
    assert_array_equal(declared.quantiles, stored.quantiles)
    with pytest.raises(ValueError, match=r"after a subject's first row.*row 1"):
        zoo.truth(name).forecast(X, y_lag=np.zeros((6, 2, 2)))
