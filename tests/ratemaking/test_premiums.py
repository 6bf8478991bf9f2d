"""Premium tables and loaded premiums."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skcount import (
    DynamicSarmanov,
    MultivariateINARRegressor,
    SarmanovGLM,
    add_lags,
    ratemaking,
)
from tests import zoo


@pytest.mark.parametrize("kind", ["diagonal", "full"])
def test_published_premium_table(kind):
    paper = zoo.reference("papers")["binar"]
    model = MultivariateINARRegressor(margins="poisson", dependence="common_shock", thinning=kind)
    model.set_fitted_params(**paper[kind]["params"], feature_names=paper["feature_names"])
    table = ratemaking.premium_table(model, paper["profiles"], paper["y_lag"])
    assert list(table.loc["good"].index) == ["(0, 0)", "(0, 1)", "(1, 0)", "(1, 1)"]
    for moment in ("mean", "variance"):
        assert_allclose(
            table[moment, "total"], np.ravel([*paper[kind][moment].values()]), atol=3e-4
        )


def test_premium_table_with_numbered_role_columns():
    X, y = zoo.panel("inar")
    X = add_lags(X, y, id_col="policy", time_col="year").iloc[:, 2:]
    named = MultivariateINARRegressor(
        exposure_col="exposure", lag_cols=["fire_lag1", "water_lag1"]
    ).fit(X, y)
    numbered = MultivariateINARRegressor(exposure_col=0, lag_cols=[3, 4]).fit(X.to_numpy(), y)
    for exposure in (None, 3):
        expected = ratemaking.premium_table(
            named, X[:3], {"one": {"water": 2, "fire": 0}}, exposure=exposure
        )
        assert_allclose(
            ratemaking.premium_table(numbered, X[:3].to_numpy(), [[0, 2]], exposure=exposure),
            expected,
        )
    assert_allclose(
        expected["mean"].iloc[:, :2],
        named.predict(X[:3].assign(exposure=3, fire_lag1=0, water_lag1=2)),
    )


@pytest.mark.parametrize("as_array", [False, True])
def test_premium_table_takes_a_history_longer_than_the_lag_columns(as_array):
    X, y = zoo.panel("dynamic")
    X = add_lags(X, y, id_col="policy", time_col="year").iloc[:, 2:]
    X = X.to_numpy() if as_array else X
    model = DynamicSarmanov(exposure_col=0, lag_cols=[3, 4], dynamic=False).fit(X, y)
    history, plain = [[0, 0], [4, 1], [3, 2]], DynamicSarmanov(dynamic=False)
    names = ("intercept", "coef", "shape", "omega", "borrowing")
    plain.set_fitted_params(**{name: getattr(model, name + "_") for name in names})
    expected = plain.predict(np.asarray(X)[:1, 1:3], y_lag=[history], exposure=2)
    table = ratemaking.premium_table(model, X[:1], [history], exposure=2)
    assert_allclose(table["mean"].iloc[:, :2], expected)


@pytest.mark.parametrize("principle", ["expected_value", "variance", "standard_deviation"])
def test_loaded_premiums_against_the_pmf(principle):
    model, row, cells = zoo.truth("glm_mixture"), zoo.rows(1)[:1], zoo.vectors(60, 2)
    pmf, amounts = model.predict_proba(row, cells)[0], cells @ [[100, 0, 100], [0, 30, 30]]
    mean = pmf @ amounts
    variance = pmf @ (amounts - mean) ** 2 + pmf @ cells @ [[50, 0, 50], [0, 50, 50]]
    risk = {"expected_value": mean, "variance": variance, "standard_deviation": variance**0.5}[
        principle
    ]
    costs = {"claim_cost": {"water": 30, "fire": 100}, "claim_cost_variance": 50}
    table = ratemaking.loaded_premiums(model, row, principle=principle, loading=0.2, **costs)
    assert_allclose(table.iloc[0], mean + 0.2 * risk)


def shocked():
    """Poisson innovations with the rates (1, 2) where x is 0, and a common shock of 0.5."""
    model = MultivariateINARRegressor(margins="poisson", dependence="common_shock")
    return model.set_fitted_params(
        intercept=np.log([1, 2]),
        coef=np.log([[2], [1]]),
        thinning=[np.diag([0.5, 0.2])],
        common_shock=0.5,
    )


def test_every_column_of_a_premium_table():
    table = ratemaking.premium_table(shocked(), {"low": [0], "high": [1]}, [[0, 0], [2, 5]])
    assert list(table.index.get_level_values("profile")) == ["low", "low", "high", "high"]
    assert_allclose(table["mean"], [[1.5, 2.5, 4], [2.5, 3.5, 6], [2.5, 2.5, 5], [3.5, 3.5, 7]])
    # The survivors add 2 * 0.5 * 0.5 and 5 * 0.2 * 0.8; the total has the shock's covariance twice.
    variances = [[1.5, 2.5, 5], [2, 3.3, 6.3], [2.5, 2.5, 6], [3, 3.3, 7.3]]
    assert_allclose(table["variance"], variances)
    new = ratemaking.premium_table(shocked(), [[0]])
    assert_allclose(new["mean"], [[1.5 / 0.5, 2.5 / 0.8, 6.125]])


def test_each_target_has_its_own_claim_costs():
    costs = {"claim_cost": [10, 2], "claim_cost_variance": [30, 4], "y_lag": [[0, 0]]}
    table = ratemaking.loaded_premiums(shocked(), [[0]], principle="variance", loading=0.1, **costs)
    first, second, between = 1.5 * (10**2 + 30), 2.5 * (2**2 + 4), 0.5 * 10 * 2
    variances = np.array([first, second, first + second + 2 * between])
    assert_allclose(table.iloc[0], [15, 5, 20] + 0.1 * variances)
    assert_allclose(ratemaking.loaded_premiums(shocked(), [[0]], **costs), [[15, 5, 20]])


def test_targets_that_have_the_default_names_are_still_matched_by_name():
    model = SarmanovGLM(margins="poisson", dependence="none").set_fitted_params(
        intercept=np.log([1, 2]), coef=[[0], [0]], target_names=["y0", "y1"]
    )
    costs = pd.DataFrame({"y1": [100.0], "y0": [10.0]})
    assert_allclose(ratemaking.loaded_premiums(model, [[0]], claim_cost=costs), [[10, 200, 210]])


@pytest.mark.parametrize("trend", ["linear", "last", 0.1])
@pytest.mark.parametrize("has_dates", [False, True])
def test_a_profile_is_priced_in_its_own_period_or_else_in_the_last(trend, has_dates):
    X, y = zoo.panel("glm_frailty")
    X["year"] = pd.to_datetime(X["year"].astype(str), format="%Y") if has_dates else X["year"]
    model = zoo.blank("glm_frailty", trend=trend, freq="Y" if has_dates else None)
    pipeline = make_pipeline(FunctionTransformer(), model).fit(X, y)
    row = X[:1].assign(exposure=1.0)
    for wrapped in (model, pipeline):
        for profile, year in ((row, row["year"]), (row[["age", "urban"]], X["year"].max())):
            means = ratemaking.premium_table(wrapped, profile)["mean"].iloc[:, :2]
            assert_allclose(means, model.predict(row.assign(year=year)))


def test_a_profiles_histories_are_no_parts_of_one_period():
    model, row = zoo.truth("inar", split_periods=True), zoo.rows(1)[:1].assign(exposure=1.0)
    table = ratemaking.premium_table(model, pd.concat([row, row]), [[2, 1]])
    assert_allclose(table["mean"].iloc[:1, :2], model.predict(row, y_lag=[[2, 1]]))
