"""BoostedRates: what its columns hold, and that they do not leak."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeRegressor
from threadpoolctl import ThreadpoolController

from skcount import RandomEffectsGLM, SarmanovGLM
from skcount.preprocessing import BoostedRates
from skcount.ratemaking import premium_table
from tests import zoo


def noise(seed=0, n_policies=600):
    """Each policy has a lasting risk, and features that identify it but say nothing."""
    rng, policy = np.random.default_rng(seed), np.repeat(np.arange(n_policies), 4)
    X = pd.DataFrame(rng.normal(size=(n_policies, 3))[policy], columns=[*"abc"])
    X = X.assign(policy=policy, year=np.tile(range(4), n_policies), exposure=1.0)
    return X, pd.Series(rng.poisson(rng.gamma(1.0, 1.0, n_policies)[policy]), name="fire")


@pytest.mark.parametrize(
    "trees", zoo.slow_for([None, DecisionTreeRegressor(min_samples_leaf=12, random_state=0)], None)
)
def test_on_pure_noise_the_column_gets_no_weight(trees):
    def z(X, y):
        return SarmanovGLM(cov_type="robust", **zoo.ROLES).fit(X, y).summary()["z"].iloc[4]

    (X, y), boosted = noise(), BoostedRates(trees, **zoo.ROLES)
    assert abs(z(boosted.fit_transform(X, y), y)) < 2.5
    assert z(boosted.fit(X, y).transform(X), y) > 8  # what it would be without the cross-fitting


def test_the_folds_own_levels_do_not_show_and_exposure_weighs():
    X, y = zoo.panel("inar")
    out = BoostedRates(DummyRegressor(), **zoo.ROLES).fit_transform(X, y)
    assert list(out) == [*X, "log_rate_fire", "log_rate_water"] and out[list(X)].equals(X)
    assert_allclose(np.exp(out.iloc[:, -2:]), np.tile(y.sum() / X["exposure"].sum(), (len(X), 1)))


def test_the_trees_find_an_interaction_in_any_kind_of_frame():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"zone": rng.choice([*"ab"], 4000), "age": rng.integers(0, 2, 4000)})
    rate = np.where((X["zone"] == "a") == X["age"], 2.0, 0.5)
    X["days"] = rng.uniform(100, 365, 4000)
    y, boosted = rng.poisson(rate * X["days"] / 365), BoostedRates(exposure_col="days")
    expected = boosted.fit(X, y).transform(X)["log_rate_y0"]
    assert_allclose(365 * np.exp(expected), rate, rtol=0.15)
    assert_allclose(boosted.transform(X[["age", "zone"]])["log_rate_y0"], expected)
    out = boosted.fit(pl.from_pandas(X), y).transform(pl.from_pandas(X))
    assert isinstance(out, pl.DataFrame)
    assert_allclose(out["log_rate_y0"], expected)


def test_keywords_are_routed_and_a_pipeline_prices():
    X, y = zoo.panel("poisson_gamma")
    trees = DecisionTreeRegressor(max_depth=2, random_state=0)
    columns = make_pipeline(BoostedRates(trees, **zoo.ROLES), RandomEffectsGLM(**zoo.ROLES)).fit(
        X, y
    )
    features, inputs = X[["age", "urban"]], {"ids": X["policy"], "time": X["year"]}
    with sklearn.config_context(enable_metadata_routing=True):
        routed = make_pipeline(BoostedRates(trees), RandomEffectsGLM())
        routed.fit(features.to_numpy(), y, exposure=X["exposure"], **inputs)
    assert_allclose(routed[-1].coef_, columns[-1].coef_)
    new = X[:1].assign(policy=-1, exposure=1.0)
    assert_allclose(premium_table(columns, features[:1])["mean"].iloc[:, :2], columns.predict(new))


@pytest.mark.parametrize(
    ("trees", "n_policies", "expected"),
    [
        (None, 30, 1),
        (make_pipeline(HistGradientBoostingRegressor(max_iter=1)), 30, 1),
        (HistGradientBoostingRegressor(max_iter=1), 25_000, 2),  # 100,000 rows
        (DummyRegressor(), 30, 2),
    ],
)
def test_boosting_takes_one_thread_for_a_small_table(trees, n_policies, expected, monkeypatch):
    openmp, seen = ThreadpoolController().select(user_api="openmp"), set()

    def threads():
        return max(pool["num_threads"] for pool in openmp.info())

    def watch(cls, name):
        method = getattr(cls, name)
        monkeypatch.setattr(
            cls, name, lambda *args, **kw: seen.add((name, threads())) or method(*args, **kw)
        )

    for cls in (HistGradientBoostingRegressor, DummyRegressor):
        watch(cls, "fit")
        watch(cls, "predict")
    X, y = noise(n_policies=n_policies)
    with openmp.limit(limits=2):
        BoostedRates(trees, **zoo.ROLES).fit(X, y).transform(X)
        assert threads() == 2
    assert seen == {("fit", expected), ("predict", expected)}


def test_bad_input_is_refused():
    X, y = noise(n_policies=30)
    with pytest.raises(ValueError, match="fractional count"):
        BoostedRates(**zoo.ROLES).fit(X, y / 2)
    with pytest.raises(ValueError, match="Lower cv"):
        BoostedRates(cv=31, **zoo.ROLES).fit_transform(X, y)
    with pytest.raises(ValueError, match=r"lacks the features \['a'\]"):
        BoostedRates(DummyRegressor(), **zoo.ROLES).fit(X, y).transform(X.drop(columns="a"))
