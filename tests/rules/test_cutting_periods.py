"""Rule 6: cutting a period into rows, by days or by vehicles, keeps its expected total."""

import dask
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcount import add_lags, metrics, ratemaking
from skcount.exceptions import ExposureWarning
from tests import zoo
from tests.data.dask_frames.conftest import cut as into_partitions

KEYS, TARGETS = ["policy", "year"], zoo.TARGETS[:2]
N_POLICIES = 8


def book(name):
    """The model, three past years of policies and fleets, and their next year."""
    rng = np.random.default_rng(0)
    X = zoo.rows(N_POLICIES)
    X["exposure"] = rng.choice([0.1, 0.5, 1, 1, 3], len(X))
    y = pd.DataFrame(rng.poisson(X[["exposure"]], (len(X), 2)), columns=TARGETS)
    model = zoo.blank(name, split_periods=True)
    lags = {"typical_exposure": [1.0, 1.0]} if name in ("glm", "mvnb") else {}
    is_past = X["year"] < 2023
    model.set_fitted_params(**zoo.parameters(name), **lags).update(X[is_past], y[is_past])
    return model, (X[is_past], y[is_past]), X[~is_past]


def cut(X, y=None):
    """Each row as one to four rows in no order, which keep its index; and its claims among them."""
    rng = np.random.default_rng(1)
    parts = X.loc[X.index.repeat(rng.integers(1, 5, len(X)))].sample(frac=1, random_state=0)
    size = pd.Series(rng.uniform(0.05, 1, len(parts)), parts.index)
    parts["exposure"] *= (size / size.groupby(level=0).transform("sum")).to_numpy()
    if y is None:
        return parts
    return parts, y.loc[parts.index].mul(~parts.index.duplicated(), axis=0)


def by_period(values, X):
    return pd.DataFrame(np.asarray(values), X.index).groupby(level=0).sum()


def explained(model, X):
    table = ratemaking.explain(model, X.reset_index(drop=True))
    return table.drop(columns="prediction").prod(axis=1).to_numpy().reshape(len(X), -1)


def on_dask(model, X):
    with dask.config.set(scheduler="sync"):
        means = model.predict(into_partitions(X, (1, 0, 3, 2))).compute()
    assert means.index.equals(X.index)
    return means


#: Each way to get the rows' expected claims or premiums.
ROW_MEANS = {
    "predict": lambda model, X: model.predict(X),
    "distribution": lambda model, X: model.predict_distribution(X).mean(),
    "forecast": lambda model, X: model.forecast(X, (), n_paths=2).mean,
    "price_book": lambda model, X: ratemaking.price_book(model, X, claim_cost=[3, 7]).iloc[:, -5:],
    "loaded_premiums": lambda model, X: ratemaking.loaded_premiums(
        model, X, principle="expected_value", loading=0.1, claim_cost=[3, 7]
    ),
    "explain": explained,
}


@pytest.mark.parametrize("name", zoo.slow_except(zoo.COUNTS, *zoo.COUNT_CLASSES, "inar_full_shock"))
def test_cutting_the_priced_period_or_its_past(name):
    model, past, X = book(name)
    parts, is_product = cut(X), name not in ("inar_full_shock", "re_zip", "re_zinb")
    assert len(parts) > 2 * len(X) - 3
    for label, means in ROW_MEANS.items():
        if label != "explain" or is_product:
            whole = by_period(means(model, X), X)
            assert_allclose(by_period(means(model, parts), parts), whole, 1e-6, err_msg=label)
    expected = model.predict(X)
    assert_allclose(ratemaking.portfolio_distribution(model, parts).mean(), expected.sum(), 1e-6)
    table = metrics.actual_vs_expected(model, parts, np.zeros((len(parts), 2)), by="urban")
    assert_allclose((table["expected"] * table["exposure"])[TARGETS].sum(), expected.sum(), 1e-6)
    assert_allclose(model.clear_history().update(*cut(*past)).predict(X), expected, 1e-6)


@pytest.mark.parametrize("exposure_lag", [None, 0.4, 5.0])
@pytest.mark.parametrize("name", zoo.slow_for(zoo.COUNT_CLASSES, "copula", "poisson_normal"))
def test_cutting_a_period_whose_past_is_declared(name, exposure_lag):
    model, _, X = book(name)

    def totals(rows):
        lags = np.column_stack([rows["policy"] % 3, rows["policy"] % 2])
        return by_period(model.predict(rows, y_lag=lags, exposure_lag=exposure_lag), rows)

    assert_allclose(totals(cut(X)), totals(X), 1e-6)


@pytest.mark.parametrize("name", zoo.slow_except(["inar", "glm", "copula", "dynamic"], "inar"))
def test_a_period_whose_rows_lie_in_several_dask_partitions(name):
    model, _, X = book(name)
    assert_allclose(on_dask(model, cut(X)), model.predict(cut(X)), 1e-9)


@pytest.mark.parametrize(
    "name", ["inar", "glm", "mvnb", "copula", "dynamic", "credibility", "credibility_power"]
)
def test_unlike_vehicles_share_their_fleets_experience(name):
    """They differ in their features and in the covers that they have."""
    model = book(name)[0].set_params(exposure_col=None)
    X = pd.DataFrame({"policy": 0, "year": 2023, "age": [-1, 0, 1.0], "urban": [0, 1, 0]})
    exposure = np.array([[1, 0], [0.5, 0.5], [0.25, 2]])
    factors = model.experience_factor(X, exposure=exposure)
    assert abs(np.log(factors)).min() > 0.005
    whole = X[:1].copy()
    rates = exposure * np.exp(X[["age", "urban"]].to_numpy() @ model.coef_.T)
    whole[["age", "urban"]] = [np.linalg.solve(model.coef_, np.log(rates.sum(0) / exposure.sum(0)))]
    pooled = {"exposure": exposure.sum(axis=0, keepdims=True)}
    assert_allclose(factors, np.tile(model.experience_factor(whole, **pooled), (3, 1)), 1e-6)
    shares = rates / rates.sum(axis=0)
    assert_allclose(
        model.predict(X, exposure=exposure), shares * model.predict(whole, **pooled), 1e-6
    )


@pytest.mark.parametrize("name", ["inar", "glm"])
def test_lag_columns_of_split_periods_give_the_fit_of_the_past_that_is_looked_up(name):
    X, y = zoo.split_panel(name, 60)
    X["exposure"] *= 1.5
    roles = {"id_col": "policy", "time_col": "year", "exposure_col": "exposure"}
    wide = add_lags(X, y, split_periods=True, **roles)
    looked_up = zoo.blank(name, split_periods=True).fit(X, y)
    columns = {"lag_cols": ["fire_lag1", "water_lag1"], "exposure_lag_cols": "exposure_lag1"}
    declared = zoo.blank(name, split_periods=True, **columns).fit(wide, y)
    assert_allclose(declared.params_, looked_up.params_, atol=1e-6)
    assert_allclose(declared.predict(wide), looked_up.predict(X), 1e-6)


@pytest.mark.parametrize("name", ["inar", "glm"])
def test_vehicles_that_declare_their_own_pasts_are_not_pooled_in_silence(name):
    X, y = zoo.split_panel(name, 40)
    lags = np.random.default_rng(0).poisson(1.0, y.shape)
    with pytest.warns(ExposureWarning, match="read as its own past"):
        model = zoo.blank(name, split_periods=True).fit(X, y, y_lag=lags)
    with pytest.warns(ExposureWarning, match="read as its own past"):
        means = model.predict(X, y_lag=lags)
    assert_allclose(means, model.predict(X.assign(policy=range(len(X))), y_lag=lags))
    assert_allclose(
        model.log_likelihood_,
        model.score(X.assign(policy=range(len(X))), y, y_lag=lags) * len(X),
    )
