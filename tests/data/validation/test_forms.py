"""Ordinary data gives the clean data's result, for every estimator."""

from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone

from skcount import MultivariateINARRegressor, SarmanovGLM, add_lags
from skcount.exceptions import UnseenLevelWarning
from tests import zoo

NUMBERED = {"id_col": 0, "time_col": 1, "exposure_col": 2}
KEYWORDS = dict.fromkeys(zoo.ROLES)


@cache
def clean(name):
    X, y = zoo.panel(name, 50, m=1 if name == "gb2" else 2)
    y = (y * 256).round() / 256 if name == "gb2" else y  # exact in float32
    model = fit(zoo.blank(name), X, y)
    return X, y, model.predict(X), model.log_likelihood_


def fit(model, *args, **kwargs):
    with zoo.tolerating_limits(model):
        return model.fit(*args, **kwargs)


def read_only(values):
    values = np.array(values)
    values.flags.writeable = False
    return values


def indexed(X, y, index):
    return X.set_axis(index), y.set_axis(index), {}


def dates(X):
    return pd.to_datetime(X["year"].astype(str) + "-03-01") + pd.to_timedelta(X["policy"], "D")


FORMS = {
    "repeated index": lambda X, y: indexed(X, y, X["policy"].to_numpy()),
    "text index": lambda X, y: indexed(X, y, [f"r{i}" for i in range(len(X), 0, -1)]),
    "nullable": lambda X, y: (X.convert_dtypes(), y.convert_dtypes(), {}),
    "arrow": lambda X, y: (*(a.convert_dtypes(dtype_backend="pyarrow") for a in (X, y)), {}),
    "small types": lambda X, y: (
        X.astype({"urban": bool, "policy": np.uint8, "age": np.float32, "exposure": np.float32}),
        y.astype(np.uint8 if y.dtypes.iloc[0].kind == "i" else np.float32),
        {},
    ),
    "objects": lambda X, y: (X.astype(object), y.astype(object), {}),
    "polars": lambda X, y: (pl.from_pandas(X), pl.from_pandas(y), {}),
    "lists": lambda X, y: (
        X.assign(policy=X["policy"].astype(str)).values.tolist(),
        y.values.tolist(),
        NUMBERED,
    ),
    "read-only arrays": lambda X, y: (read_only(X), read_only(y), NUMBERED),
    "float32 array": lambda X, y: (X.to_numpy(np.float32), y.to_numpy(np.float32), NUMBERED),
    "sparse": lambda X, y: (sparse.coo_matrix(X.to_numpy()), y, NUMBERED),
    "text ids": lambda X, y: (X.assign(policy="P" + X["policy"].astype(str)), y, {}),
    "category ids": lambda X, y: (X.astype({"policy": "category", "year": "category"}), y, {}),
    "huge ids": lambda X, y: (X.assign(policy=X["policy"] + 2**60), y, {}),
    "huge unsigned ids": lambda X, y: (
        X.assign(policy=X["policy"].astype("uint64") + np.uint64(2**63)),
        y,
        {},
    ),
    "tuple ids": lambda X, y: (X.assign(policy=[divmod(p, 7) for p in X["policy"]]), y, {}),
    "periods": lambda X, y: (X.assign(year=dates(X).dt.to_period("Y")), y, {}),
    "dates": lambda X, y: (X.assign(year=dates(X)), y, {"freq": "Y"}),
    "date objects": lambda X, y: (X.assign(year=dates(X).dt.date), y, {"freq": "Y"}),
    "huge feature": lambda X, y: (X.assign(age=X["age"] * 1e9), y, {}),
    "offset feature": lambda X, y: (X.assign(age=X["age"] + 1e7), y, {}),
    "redundant columns": lambda X, y: (
        X.assign(seven=7.0, twin=X["age"], rural=1 - X["urban"]),
        y,
        {},
    ),
    "text factor": lambda X, y: (X.assign(urban=X["urban"].map({0: "no", 1: "yes"})), y, {}),
    "missing as a level": lambda X, y: (X.assign(urban=X["urban"].map({0: "no"})), y, {}),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", zoo.slow_except(zoo.CLASSES, "inar", "glm"))
def test_same_result_in_any_form(name, form):
    X, y, means, log_likelihood = clean(name)
    other_X, other_y, options = FORMS[form](X, y)
    model = fit(zoo.blank(name, **options), other_X, other_y)
    assert_allclose(model.log_likelihood_, log_likelihood, rtol=1e-8)
    assert_allclose(model.score(other_X, other_y) * len(X), log_likelihood, rtol=1e-8)
    assert_allclose(model.predict(other_X), means, rtol=1e-4)


@pytest.mark.parametrize(
    "name", zoo.slow_for(zoo.CLASSES, "copula", "gb2", "credibility", "poisson_normal")
)
def test_shuffled_rows_and_columns_and_keywords(name):
    X, y, means, _ = clean(name)
    kept = X.copy(deep=True), y.copy(deep=True)
    order = np.random.default_rng(0).permutation(len(X))
    model = fit(zoo.blank(name), X.iloc[order], y.iloc[order])
    assert_allclose(model.predict(X.iloc[::-1, ::-1]), means[::-1], rtol=1e-5)
    assert model.score(X, y.iloc[:, ::-1]) == model.score(X, y)
    inputs = {"ids": X["policy"], "time": X["year"], "exposure": X["exposure"]}
    model = fit(zoo.blank(name, **KEYWORDS), X[["age", "urban"]], y, **inputs)
    assert_allclose(model.predict(X[["age", "urban"]], **inputs), means, rtol=1e-9)
    assert X.equals(kept[0]) and y.equals(kept[1])


@pytest.mark.parametrize("name", zoo.slow_for(zoo.CLASSES, "copula", "credibility", "gb2"))
def test_one_target_keeps_its_shape(name):
    X, y, *_ = clean(name)
    flat, column = (fit(zoo.blank(name), X, y[key]) for key in ("fire", ["fire"]))
    assert flat.coef_.shape == (1, 2) and flat.target_names_ == ["fire"]
    assert flat.predict(X).shape == flat.simulate(X, 0).shape == (len(X),)
    assert_array_equal(column.predict(X), flat.predict(X)[:, None])


@pytest.mark.parametrize("name", zoo.slow_for(zoo.CLASSES, "copula", "gb2"))
def test_the_model_keeps_no_view_of_the_callers_data(name):
    X, y = (part.to_numpy(copy=True) for part in clean(name)[:2])
    model, before = fit(zoo.blank(name, **NUMBERED), X, y), X.copy()
    means = model.predict(X)
    X[:], y[:] = 1, 1
    assert_array_equal(model.predict(before), means)


def whole_years():
    X, y = zoo.panel("inar")
    return X.assign(exposure=1.0), y


def lagged():
    X, y = whole_years()
    return add_lags(X, y, id_col="policy", time_col="year", order=2).drop(
        columns=["policy", "year"]
    ), y


@pytest.mark.parametrize(
    "lag_cols",
    [
        ["fire_lag1", "water_lag1", "fire_lag2", "water_lag2"],
        ["water_lag2", "fire_lag2", "fire_lag1", "water_lag1"],
        [["water_lag1", "fire_lag1"], ["fire_lag2", "water_lag2"]],
        {"water": ["water_lag1", "water_lag2"], "fire": ["fire_lag1", "fire_lag2"]},
        [3, 4, 5, 6],
    ],
)
def test_lag_columns_are_matched_by_name(lag_cols):
    X, y = lagged()
    expected = zoo.blank("inar", order=2).fit(*whole_years()).params_
    model = MultivariateINARRegressor(order=2, lag_cols=lag_cols, exposure_col="exposure")
    assert_allclose(model.fit(X, y).params_, expected)


def test_keyword_frames_are_matched_by_name():
    (X, y), model = lagged(), MultivariateINARRegressor()
    features, lags = X[["age", "urban"]], X[["fire_lag1", "water_lag1"]].set_axis(y.columns, axis=1)
    exposure = pd.DataFrame({"ExpoFire": X["exposure"], "ExpoWater": 2.0})
    expected = model.fit(features, y, y_lag=lags.to_numpy(), exposure=exposure.to_numpy()).params_
    assert_allclose(
        model.fit(features, y, y_lag=lags.iloc[:, ::-1], exposure=exposure.iloc[:, ::-1]).params_,
        expected,
    )
    anonymous = lags.set_axis(["a", "b"], axis=1)
    means = model.fit(features, y, y_lag=anonymous).predict(features, y_lag=anonymous)
    assert_array_equal(model.predict(features, y_lag=anonymous[["b", "a"]]), means)
    with pytest.raises(ValueError, match="cannot be paired"):
        model.fit(features, y, y_lag=lags.set_axis(["water", "other"], axis=1))


@pytest.mark.parametrize("exposure_col", [["e1", "e2"], {"water": "e2", "fire": "e1"}, [2, 3]])
def test_a_keyword_frame_with_the_role_columns_names_is_read_as_they_were(exposure_col):
    X, y = zoo.panel("glm_frailty")
    X = X[["age", "urban"]].assign(e1=X["exposure"], e2=2.0)
    model = SarmanovGLM(exposure_col=exposure_col).fit(X, y)
    assert_array_equal(model.predict(X.iloc[:, :2], exposure=X[["e2", "e1"]]), model.predict(X))


def test_lag_names_are_heeded_when_the_targets_have_none():
    (X, y), options = lagged(), {"order": 2, "exposure_col": "exposure"}
    expected = zoo.blank("inar", order=2).fit(*whole_years()).params_
    model = MultivariateINARRegressor(lag_cols=sorted(X.filter(like="lag")), **options)
    assert_allclose(model.fit(X, y.to_numpy()).params_, expected)
    names = dict(zip(model.lag_cols, ["a_lag1", "b_lag2", "c_lag1", "d_lag2"], strict=True))
    with pytest.raises(ValueError, match=r"\['a_lag1', 'c_lag1'\].*repeat a lag"):
        model.set_params(lag_cols=[*names.values()]).fit(X.rename(columns=names), y)


@pytest.mark.parametrize("n_rows", [1, 2, 3])
def test_a_series_by_target_is_one_value_per_target(n_rows):
    model, X = zoo.truth("inar"), zoo.rows(3)[["age", "urban"]][1 : 1 + n_rows]
    named = pd.Series({"water": 2, "fire": 1})
    plain = np.tile([1, 2], (n_rows, 1))
    joint = model.predict_distribution(X, y_lag=named, exposure=named)
    expected = model.predict_distribution(X, y_lag=plain, exposure=plain)
    assert_array_equal(joint.pmf(named), expected.pmf([1, 2]))


def test_add_lags_leaves_gaps_unknown():
    X = pd.DataFrame(
        {"id": [*"abaab"], "t": [3, 2, 1, 4, 1], "n": [5, 6, 7, 8, 9]}, index=[*"vwxyz"]
    )
    out = add_lags(X, "n", id_col="id", time_col="t", order=2)
    assert_array_equal(out["n_lag1"], [np.nan, 9, np.nan, 5, np.nan])
    assert_array_equal(out["n_lag2"], [7, np.nan, np.nan, np.nan, np.nan])
    assert out.index.equals(X.index) and list(X) == ["id", "t", "n"]


def test_factors_are_coded_against_the_most_frequent_level():
    X = pd.DataFrame({"zone": ["A10"] * 20 + ["B"] * 40 + [None] * 10 + ["A2"] * 10})
    y = np.repeat([2, 1, 3, 4], [20, 40, 10, 10])
    model = SarmanovGLM(margins="poisson").fit(X, y)
    assert model.coef_names_ == ["zone=A2", "zone=A10", "zone=<missing>"]
    assert_allclose(np.exp(model.coef_[0]), [4, 2, 3])
    with pytest.warns(
        UnseenLevelWarning, match=r"'zone' has \['C', 'D'\], counted as 'B'"
    ) as caught:
        means = model.predict(pd.DataFrame({"zone": pd.Categorical(["C", "A2", None, "D"])}))
    assert len(caught) == 1
    assert_allclose(means, [1, 4, 3, 1])


def test_redundant_columns_get_zero_and_a_note():
    X, y = zoo.panel("inar")
    model = zoo.blank("inar").fit(X.assign(rural=1 - X["urban"], zero=0), y)
    plain = zoo.blank("inar").fit(X, y)
    redundant = model.summary()["note"].str.contains("redundant")
    assert list(redundant[redundant].index) == [
        f"coef[{t}, {c}]" for t in y for c in ("rural", "zero")
    ]
    assert not model.coef_[:, 2:].any() and model.n_params_ == plain.n_params_
    assert_allclose(model.summary()[~redundant].iloc[:, :2], plain.summary().iloc[:, :2], rtol=1e-6)


def test_each_target_has_its_own_features_and_exposure():
    X, y = zoo.panel("glm_frailty", 300)
    X = X.assign(
        held=np.where(X["policy"] % 4 == 0, 0.0, 2.0), urban=X["urban"].map({0: "n", 1: "y"})
    )
    y.loc[X["held"] == 0, "water"] = 0
    options = {
        "features": {"fire": ["age"], 1: "urban"},
        "exposure_col": {"water": "held", "fire": "exposure"},
    }
    model = zoo.blank("glm_frailty", dependence="none", **options).fit(X, y)
    fire = SarmanovGLM().fit(X[["age"]], y["fire"], exposure=X["exposure"])
    held = X["held"] > 0
    water = SarmanovGLM().fit(X.loc[held, ["urban"]], y.loc[held, "water"], exposure=2)
    assert_allclose(model.log_likelihood_, fire.log_likelihood_ + water.log_likelihood_)
    assert (
        model.n_params_ == len(model.params_) == 6 and model.coef_[0, 1] == model.coef_[1, 0] == 0
    )


def test_default_support():
    y = np.column_stack([np.r_[np.zeros(1997), 1, 1, 40], np.arange(2000) % 3])
    model = SarmanovGLM(dependence="none").fit(np.zeros((2000, 1)), y)
    assert_array_equal(model.max_count_, [2, 3])
    assert_array_equal(model.support_, list(np.ndindex(3, 4)))
    wide = clone(model).fit(np.zeros((2000, 1)), np.arange(6000).reshape(-1, 3) % [500, 300, 3])
    assert 900 < len(wide.support_) <= 1000 and wide.max_count_[2] == 3
