"""The calendar trend, which every estimator has."""

import dask
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from sklearn.base import clone
from sklearn.linear_model import PoissonRegressor
from sklearn.model_selection import GridSearchCV

from skcount import SarmanovGLM, load_model, ratemaking, save_model
from skcount.exceptions import (
    CollinearityWarning,
    ExposureWarning,
    InputError,
    SinglePeriodWarning,
    UnseenLevelWarning,
)
from skcount.model_selection import PanelSplit
from tests import zoo
from tests.data.dask_frames.conftest import as_dask, assert_same_fit

OPTIONS = ["linear", "last", 0.2]
LEVELS = {2020: 0.5, 2021: 1.3, 2022: 0.8, 2023: 1.0}


def drifting(name, n_policies, levels=LEVELS, m=2):
    """A simulated panel whose rates are multiplied by each year's level."""
    X = zoo.rows(n_policies)
    level = X["year"].map(levels)
    if name == "gb2":
        return X, zoo.panel(name, n_policies, m=m)[1].mul(level, axis=0)
    truth = zoo.blank(name).set_fitted_params(**with_level_feature(zoo.parameters(name, m)))
    y = truth.simulate(X.assign(log_level=np.log(level)), random_state=0)
    return X, pd.DataFrame(y, columns=zoo.TARGETS[:m])


def with_level_feature(parameters):
    coef = np.pad(parameters["coef"], ((0, 0), (0, 1)), constant_values=1)
    return parameters | {"coef": coef, "feature_names": ["age", "urban", "log_level"]}


def calendar_columns(X, trend):
    if trend == "last":
        return pd.DataFrame({f"in_{t}": 1.0 * (X["year"] == t) for t in (2020, 2021, 2022)})
    return pd.DataFrame({"since": X["year"] - 2023.0})


def poisson(trend, **options):
    return SarmanovGLM(margins="poisson", trend=trend, **zoo.ROLES | options)


@pytest.mark.parametrize("trend", OPTIONS)
def test_against_scikit_learns_poisson_regression(trend):
    X, y = drifting("glm_frailty", 200, m=1)
    model, calendar, y = poisson(trend).fit(X, y), calendar_columns(X, trend), y["fire"]
    design, exposure = X[["age", "urban"]].copy(), X["exposure"]
    design.insert(0, "intercept", 1.0)
    if trend == 0.2:
        exposure = exposure * 1.2 ** calendar["since"]
    else:
        design = design.join(calendar)
    theirs = PoissonRegressor(alpha=0, fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    means = exposure * theirs.fit(design, y / exposure, exposure).predict(design)
    coef, errors = theirs.coef_, np.diag(np.linalg.inv(design.T @ design.mul(means, axis=0))) ** 0.5
    assert_allclose(model.summary()[["estimate", "std_error"]].T, [coef, errors], 1e-5)
    assert_allclose(model.aic_, 2 * len(coef) - 2 * stats.poisson.logpmf(y, means).sum())
    assert_allclose(model.predict(X)[:, 0], means, 1e-6)

    rates = [0.2] if trend == 0.2 else np.expm1(coef[3:])
    assert_allclose(model.trend_, [[*(1 + rates), 1]] if trend == "last" else rates, 1e-5)
    assert model.trend_periods_.tolist() == [*LEVELS] and model.coef_.shape == (1, 2)
    table = ratemaking.rating_table(model)
    assert table["level"][0] == 2023
    assert_allclose(table["relativity"][0], np.exp(coef[0]), 1e-6)
    rows = table[table["factor"] == "(trend)"].set_index("level").iloc[:, 2:]
    assert rows.index.tolist() == ([*LEVELS] if trend == "last" else ["per period"])
    if trend == 0.2:
        assert_allclose(rows, [[1.2, np.nan, np.nan]])
    else:
        expected = np.exp(coef[3:, None] + errors[3:, None] * stats.norm.ppf([0.5, 0.025, 0.975]))
        assert_allclose(rows[: len(expected)], expected, 1e-5)


@pytest.mark.parametrize("trend", ["linear", "last"])
@pytest.mark.parametrize("name", zoo.slow_except(zoo.CLASSES, "inar", "dynamic"))
def test_an_estimated_trend_equals_columns_for_the_calendar(name, trend):
    m = 2 if name in ("inar", "glm", "mvnb", "dynamic", "credibility") else 1
    X, y = drifting(name, 60, m=m)
    future = X[X["year"] == 2023].assign(year=2025)
    with zoo.tolerating_limits(zoo.blank(name)):
        model = zoo.blank(name, trend=trend).fit(X, y)
        plain = zoo.blank(name).fit(X.join(calendar_columns(X, trend)), y)
    assert_allclose(model.log_likelihood_, plain.log_likelihood_, rtol=1e-7)
    assert_allclose(model.trend_coef_, plain.coef_[:, 2:], atol=1e-4)
    assert model.n_params_ == plain.n_params_
    for rows in (X, future):
        expected = plain.predict(rows.join(calendar_columns(rows, trend)))
        assert_allclose(model.predict(rows), expected, rtol=1e-3)


@pytest.mark.parametrize("name", zoo.slow_except(["dynamic", "credibility", "copula"], "dynamic"))
def test_a_stated_rate_equals_an_exposure_that_grows(name):
    X, y = drifting(name, 60)
    grown = X.assign(exposure=X["exposure"] * 0.9 ** (X["year"] - 2023))
    model, plain = zoo.blank(name, trend=-0.1).fit(X, y), zoo.blank(name).fit(grown, y)
    assert_allclose(model.summary().iloc[:, :2], plain.summary().iloc[:, :2], atol=1e-4)
    assert_allclose(model.predict(X), plain.predict(grown), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["inar", "glm", "dynamic_reverting", "credibility"])
def test_a_known_trend_is_recovered(name):
    X, y = drifting(name, 8000, {year: 1.08 ** (year - 2023) for year in LEVELS})
    table = zoo.blank(name, trend="linear").fit(X, y).summary().filter(like="trend_coef", axis=0)
    assert len(table) == 2 and (table["std_error"] < 0.015).all()
    assert (abs(table["estimate"] - np.log(1.08)) < 3 * table["std_error"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["inar", "credibility"])
def test_the_interval_of_a_linear_trend_holds(name):
    X, n_covered = zoo.rows(300), 0
    truth = zoo.blank(name).set_fitted_params(**with_level_feature(zoo.parameters(name, 1)))
    growing = X.assign(log_level=0.08 * (X["year"] - 2023))
    for seed in range(500):
        model = zoo.blank(name, trend="linear").fit(X, truth.simulate(growing, seed)[:, 0])
        row = model.summary().loc["trend_coef[y0]"]
        n_covered += row["ci_lower"] < 0.08 < row["ci_upper"]
    assert 0.93 <= n_covered / 500 <= 0.97


@pytest.mark.parametrize("trend", OPTIONS)
@pytest.mark.parametrize("name", zoo.slow_for(["poisson_gamma", "credibility"], "credibility"))
def test_a_declared_past_is_judged_at_its_own_level(name, trend):
    X, y = drifting(name, 60)
    X[["age", "urban"]] = X.groupby("policy")[["age", "urban"]].transform("first")
    by_period = X[["policy", "year", "exposure"]].join(y).set_index(["policy", "year"])
    past = np.stack([by_period.reindex([X["policy"], X["year"] - k]) for k in (1, 2, 3)], axis=1)
    declared = {"y_lag": past[..., 1:], "exposure_lag": np.nan_to_num(past[..., :1])}
    looked_up = zoo.blank(name, trend=trend).fit(X, y)
    assert_allclose(looked_up.predict(X, **declared), looked_up.predict(X), rtol=1e-6)
    model = zoo.blank(name, trend=trend).fit(X, y, **declared)
    assert_allclose(model.params_, looked_up.params_, atol=1e-4)

    first = X["year"] == 2023
    ahead = pd.concat([X[first], X[first].assign(year=2024)])
    start = {k: np.concatenate([v[first], np.nan * v[first]]) for k, v in declared.items()}
    assert_allclose(looked_up.forecast(ahead, (), **start).mean, looked_up.forecast(ahead, ()).mean)


@pytest.mark.slow
def test_the_trend_acts_on_the_rates_and_not_on_the_extra_zeros():
    X, y = zoo.panel("re_zip", 60, m=1)
    model = zoo.blank("re_zip", trend="linear", n_nodes=21).fit(X, y)
    plain = zoo.blank("re_zip", n_nodes=21).fit(X.join(calendar_columns(X, "linear")), y)
    assert_allclose(model.params_, plain.params_, atol=1e-4)


def test_a_period_without_rows_takes_the_level_before_it():
    X = pd.DataFrame({"year": [2020, 2020, 2022, 2022, 2023, 2025]})
    model = SarmanovGLM(margins="poisson", time_col="year", trend="last")
    model.fit(X, [1, 3, 4, 6, 7, 50], sample_weight=[1, 1, 1, 1, 1, 0])
    assert_allclose(
        model.predict(pd.DataFrame({"year": range(2019, 2026)})), [2, 2, 2, 5, 7, 7, 7], 1e-6
    )


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_matrices_with_dates_and_no_ids(form):
    X, y = drifting("glm_frailty", 100)
    expected = poisson("last").fit(X, y)
    rows = {"exposure": X["exposure"], "time": pd.to_datetime(X["year"].astype(str))}
    features = form(X[["age", "urban"]].to_numpy())
    model = SarmanovGLM(margins="poisson", trend="last", freq="Y").fit(features, y, **rows)
    assert_allclose(model.summary().iloc[:, :2], expected.summary().iloc[:, :2], atol=1e-6)
    assert_allclose(model.predict(features, **rows), expected.predict(X), rtol=1e-6)
    assert "trend_coef[fire, 2021]" in model.params_ and model.trend_periods_[0] == pd.Period(
        "2020"
    )
    with pytest.raises(InputError, match="but the trend does in 'Y-DEC' units"):
        model.predict(features, **rows | {"time": X["year"]})


@pytest.mark.parametrize("trend", OPTIONS)
def test_with_terms_a_penalty_and_storage(trend, tmp_path):
    X, y = drifting("inar", 150)
    X["zone"] = (X["policy"] % 7).astype(str)
    model = zoo.blank("inar", trend=trend, smooth=["age"], shrink=["zone"], alpha=1e3).fit(X, y)
    assert abs(model.params_["coef[fire, urban]"]) < 1e-3 < 0.05 < abs(model.trend_coef_).max()
    future = X[X["year"] == 2023].assign(year=2025)
    factors = ratemaking.explain(model, future)
    assert_allclose(factors.drop(columns="prediction").prod(axis=1), factors["prediction"])
    assert_allclose(factors["trend"][:2], 1 if trend == "last" else (1 + model.trend_) ** 2)
    save_model(model, tmp_path / "model.json")
    copy = load_model(tmp_path / "model.json")
    assert_allclose(copy.predict(future), model.predict(future), rtol=1e-12)
    assert copy.summary().equals(model.summary()) and (copy.trend_ == model.trend_).all()
    assert_allclose(model.set_params(warm_start=True).fit(X, y).params_, copy.params_, atol=1e-3)


@pytest.mark.parametrize("trend", OPTIONS)
def test_equal_rows_are_merged_only_within_a_period(trend):
    X, y = drifting("glm_frailty", 3000, m=1)
    X["age"] = 0.0
    model = poisson(trend).fit(X, y)
    residuals = y["fire"] - model.predict(X)[:, 0]
    calendar = calendar_columns(X, trend).assign(total=1.0)
    assert_allclose((residuals @ calendar)[-1 if trend == 0.2 else 0 :], 0, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("trend", ["linear", "last", 0.02])
@pytest.mark.parametrize("name", ["inar", "glm", "dynamic"])
def test_on_dask(name, trend):
    X, y = zoo.split_panel(name, 80)
    model = zoo.blank(name, trend=trend, split_periods=True)
    with dask.config.set(scheduler="sync"):
        on_dask = clone(model).fit(*as_dask(X, y))
        assert_same_fit(on_dask, model.fit(X, y))
        assert_allclose(on_dask.score(*as_dask(X, y)), model.score(X, y), rtol=1e-6)


def test_a_search_finds_the_trend():
    X, y = drifting("glm_frailty", 400, {year: 1.5 ** (year - 2023) for year in LEVELS})
    grid = {"trend": [None, "last", 0.5, -0.2]}
    search = GridSearchCV(poisson(None), grid, cv=PanelSplit("year", 1)).fit(X, y)
    assert search.best_params_ == {"trend": 0.5}


@pytest.mark.parametrize(("trend", "year"), [("last", 2024), ("linear", 2032), ("linear", 223)])
def test_one_stray_row_does_not_decide_the_trend(trend, year):
    X, y = drifting("glm_frailty", 200)
    X.loc[7, ["policy", "year"]] = [999, year]
    with pytest.raises(InputError, match=r"(?s)'year'.*would decide the trend.*row 7"):
        poisson(trend).fit(X, y)
    weights = 1.0 * (X.index != 7)
    assert_allclose(
        poisson(trend).fit(X, y, weights).trend_, poisson(trend).fit(X.drop(7), y.drop(7)).trend_
    )


def test_a_thin_last_period_is_named():
    X, y = drifting("glm_frailty", 200)
    kept = (X["year"] < 2023) | (X["policy"] < 30)
    poisson("linear").fit(X[kept], y[kept])
    with pytest.warns(ExposureWarning, match=r"last period has only 1\d% of a usual"):
        poisson("last").fit(X[kept], y[kept])


def test_lags_as_regressors_in_a_closed_cohort():
    X, y = drifting("glm_frailty", 200)
    kept = X.groupby("policy")["year"].transform("size") == 4
    X, y = X[kept].assign(exposure=1.0), y[kept]
    poisson(0.2, order=1).fit(X, y)
    for trend in ("linear", "last"):
        with pytest.warns(CollinearityWarning, match="hardly be told from the price of a new"):
            poisson(trend, order=1).fit(X, y)
    with pytest.raises(ValueError, match="State the trend as a rate"):
        poisson("linear", order=1).fit(X[X["year"] < 2022], y[X["year"] < 2022])


def test_what_a_trend_refuses_and_warns_of():
    X, y = drifting("glm_frailty", 100)
    for wrong in ("yearly", -1, 3, True, np.nan):
        with pytest.raises(ValueError, match=r"'trend' parameter.*0\.03 for 3%"):
            poisson(wrong).fit(X, y)
    with pytest.raises(ValueError, match="needs each row's period"):
        poisson("linear", time_col=None).fit(X.drop(columns="year"), y)
    with pytest.warns(SinglePeriodWarning, match="trend could not be estimated"):
        poisson("linear").fit(X[X["year"] == 2021], y[X["year"] == 2021])
    for trend, copy in (("linear", X["year"] - 2000), ("last", X["year"].astype("category"))):
        with pytest.warns(CollinearityWarning, match="a feature already gives the period"):
            poisson(trend).fit(X.assign(calendar=copy), y)
    with pytest.raises(ValueError, match="trend cannot apply"):
        zoo.truth("inar", trend=0.1)

    model = poisson(0.2).fit(X, y)
    with pytest.raises(ValueError, match="needs each row's period"):
        model.predict(X.drop(columns="year"))
    with pytest.warns(UnseenLevelWarning, match=r"'year'.*2020 to 2023.*Check the times"):
        model.predict(X.assign(year=24))
    with pytest.raises(ValueError, match=r"with trend=0\.2"):
        poisson(None).set_fitted_params(**model.get_fitted_params())
    with pytest.raises(ValueError, match=r"\['trend'\] were changed after the fit"):
        model.set_params(trend=0.1).predict(X)
    assert poisson(None).fit(X, y).trend_.tolist() == [0, 0]
