"""BoostedRates: what its columns hold, and that they do not leak."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeRegressor
from threadpoolctl import ThreadpoolController

from skcount import RandomEffectsGLM, SarmanovGLM
from skcount.exceptions import UnseenLevelWarning
from skcount.metrics import holdout_log_likelihood
from skcount.preprocessing import BoostedRates
from skcount.ratemaking import backtest, premium_table, price_book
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


def signal(n_policies=150):
    """As `noise`, but the features matter, and so does a factor."""
    (X, _), rng = noise(n_policies=n_policies), np.random.default_rng(1)
    X["zone"] = np.array([*"pqr"])[X["policy"] % 3]
    X["exposure"] = rng.choice([1, 0.5], len(X))
    rate = np.exp(np.sin(2 * X["a"]) + 0.5 * X["b"] * (X["zone"] == "p"))
    risk = rng.gamma(2.0, 0.5, n_policies)[X["policy"]]
    return X, pd.Series(rng.poisson(X["exposure"] * rate * risk), name="fire")


TREE = DecisionTreeRegressor(min_samples_leaf=12, random_state=0)


def test_the_same_past_gives_the_same_prices():
    X, y = signal()
    X = X.drop(columns="zone")
    model = make_pipeline(BoostedRates(TREE, **zoo.ROLES), RandomEffectsGLM(**zoo.ROLES)).fit(X, y)
    renewals, order = X[X["year"] == 3].assign(year=4), np.random.default_rng(0).permutation(len(X))
    retyped = X.astype({"policy": float, "year": float}).iloc[order, ::-1]
    given = price_book(model, renewals, past=(retyped, y.iloc[order]))["expected_fire"]
    assert_allclose(given, model.predict(renewals))
    assert model.score(X, y) * len(X) == pytest.approx(model[-1].log_likelihood_)
    # Any other row is rated by the trees of all the rows, whichever fold its policy was in.
    whole = BoostedRates(TREE, **zoo.ROLES).fit(X, y)
    assert_frame_equal(model[0].transform(renewals), whole.transform(renewals))
    assert not np.allclose(model[0].transform(X), whole.transform(X))


def test_training_rows_are_recognised_by_routed_keywords_and_in_one_series():
    X, y = signal()
    features, keys = X[[*"abc"]].to_numpy(), {"ids": X["policy"], "time": X["year"]}
    with sklearn.config_context(enable_metadata_routing=True):
        model = make_pipeline(BoostedRates(TREE), RandomEffectsGLM()).fit(features, y, **keys)
        total = holdout_log_likelihood(model, features, y, **keys)["total"] * len(X)
    assert total == pytest.approx(model[-1].log_likelihood_)
    series, boosted = X[[*"abc"]].assign(day=X.index), BoostedRates(TREE, time_col="day")
    assert_frame_equal(boosted.fit_transform(series, y), boosted.transform(series))


@pytest.mark.slow
@pytest.mark.parametrize("has_ids", [True, False])
def test_the_trees_depend_on_no_order_and_no_unit(has_ids):
    (X, y), roles = signal(400), zoo.ROLES if has_ids else {"exposure_col": "exposure"}
    X, order = (
        X if has_ids else X.drop(columns="policy"),
        np.random.default_rng(0).permutation(1600),
    )
    usual = BoostedRates(cv=2, **roles).fit_transform(X, y)["log_rate_fire"]
    changed = X.assign(exposure=365 * X["exposure"]).iloc[order, ::-1]
    found = BoostedRates(cv=2, **roles).fit_transform(changed, y.iloc[order])["log_rate_fire"]
    assert usual.std() > 0.3
    assert_allclose(found.sort_index() + np.log(365), usual, atol=1e-4)


def test_a_few_rows_of_much_weight_grow_trees():
    X = pd.DataFrame({"age": np.arange(20.0)})
    y = np.where(X["age"] < 10, 1, 5)
    rates = BoostedRates().fit(X, y, np.full(20, 50)).transform(X)["log_rate_y0"]
    assert np.exp(rates[:8]).max() < 1.2 and np.exp(rates[12:]).min() > 4.8


def test_names_stay_on_their_columns_and_a_new_level_is_reported():
    X, y = signal(30)
    X["rare"] = np.where(X["policy"] == 0, 750.0, np.nan)  # known in one fold alone
    boosted = BoostedRates(cv=2, **zoo.ROLES).set_output(transform="pandas")
    assert_frame_equal(boosted.fit_transform(X, y), boosted.transform(X.iloc[:, ::-1]))
    with pytest.warns(UnseenLevelWarning, match=r"'zone' has the levels \['z'\]"):
        boosted.transform(X.assign(zone="z"))


def test_cross_validation_hands_the_trees_their_keywords():
    X, y = signal()
    keywords = {"ids": X["policy"], "time": X["year"], "exposure": X["exposure"]}
    as_columns = make_pipeline(BoostedRates(TREE, **zoo.ROLES), RandomEffectsGLM(**zoo.ROLES))
    as_keywords = make_pipeline(BoostedRates(TREE), RandomEffectsGLM())
    assert_frame_equal(
        backtest(as_keywords, X[[*"abc"]], y, n_periods=1, **keywords),
        backtest(as_columns, X.drop(columns="zone"), y, n_periods=1),
    )
