"""BoostedRates: what its columns hold, and that they do not leak."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeRegressor
from threadpoolctl import ThreadpoolController

from skcount import RandomEffectsGLM, SarmanovGLM
from skcount.exceptions import ColumnMatchingWarning, SpellingWarning, UnseenLevelWarning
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
    with pytest.warns(UnseenLevelWarning, match=r"'zone' has \['z'\], counted as 'p'"):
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


#: It gives each level its own mean, as a Poisson regression on the one factor does.
BY_LEVEL = make_pipeline(
    OneHotEncoder(handle_unknown="ignore"), PoissonRegressor(alpha=1e-12, tol=1e-10, max_iter=999)
)
ZONES = pd.DataFrame({"zone": pd.Categorical([1, 2, 2, 3] * 3), "days": 1.0})
CLAIMS = [1, 3, 5, 9] * 3


def outcome(call):
    """The result or the error of a call, and its warnings, without the estimator's name."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = np.round(call(), 4).tolist()
        except ValueError as error:
            result = str(error)
    text = str([result, *((w.category.__name__, str(w.message)) for w in caught)])
    return text.replace("BoostedRates", "SarmanovGLM")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda X: X.astype({"zone": float}), "[[1.0, 4.0, 4.0, 9.0]]"),
        (lambda X: X.assign(zone=[1, 7, None, 3]), "[[1.0, 4.0, 4.0, 9.0], ('UnseenLevelWarning'"),
        (lambda X: X.astype({"zone": str}), "known level in another type"),
        (lambda X: X.assign(power=1), "unseen at fit time"),
        (lambda X: X.rename(columns={"zone": "area"}), "lacks the features"),
        (lambda X: X.to_numpy(), "[[1.0, 4.0, 4.0, 9.0], ('ColumnMatchingWarning'"),
        (lambda X: X.to_numpy()[:, :1], "expecting 2 features"),
        (lambda X: X.iloc[:, ::-1], "[[1.0, 4.0, 4.0, 9.0]]"),
    ],
)
def test_new_rows_are_read_as_the_estimators_read_them(change, expected):
    new = change(ZONES[:4])
    boosted = BoostedRates(BY_LEVEL, exposure_col="days").fit(ZONES, CLAIMS)
    model = SarmanovGLM(margins="poisson", exposure_col="days").fit(ZONES, CLAIMS)
    found = outcome(lambda: np.exp(np.asarray(boosted.transform(new))[:, -1].astype(float)))
    assert found == outcome(lambda: model.predict(new)) and expected in found


def test_levels_that_look_alike_stay_apart():
    X = pd.DataFrame({"zone": [1, "2", "north", "North"] * 3})
    with pytest.raises(ValueError, match="both as a number and as text"):
        BoostedRates(BY_LEVEL).fit(X.replace("2", "1"), CLAIMS)
    with pytest.warns(SpellingWarning, match="differ only in letter case"):
        boosted = BoostedRates(BY_LEVEL).fit(X, CLAIMS)
    assert_allclose(np.exp(boosted.transform(X)["log_rate_y0"]), CLAIMS, rtol=1e-5)


def test_a_fit_to_an_array_takes_named_columns_by_position_and_says_so():
    X, y = signal(30)
    boosted = BoostedRates(TREE).fit(X[[*"abc"]].to_numpy(), y)
    with pytest.warns(ColumnMatchingWarning, match="by position"):
        found = boosted.transform(X[[*"cab"]])
    assert_allclose(found, boosted.transform(X[[*"cab"]].to_numpy()))


def test_a_new_level_of_a_large_factor_counts_as_a_rare_one(monkeypatch):
    monkeypatch.setattr("skcount.preprocessing._MAX_LEVELS", 1)
    boosted = BoostedRates(BY_LEVEL).fit(ZONES[["zone"]], CLAIMS)
    rates = np.exp(boosted.transform(pd.DataFrame({"zone": [2, 1, 3, 7]}))["log_rate_y0"])
    assert_allclose(rates, [4, 5, 5, 5], rtol=1e-5)


def test_a_pickle_names_no_private_class_and_that_of_the_first_release_finds_its_levels():
    X = ZONES[["days", "zone"]].assign(zone=pd.Categorical([1, 2, 2, None] * 3))

    boosted = BoostedRates(BY_LEVEL).fit(X, CLAIMS)
    assert pickle.dumps(boosted).count(b"skcount.") == 1
    del boosted._schema
    boosted._positions = [0, 1]
    assert boosted._levels == {"days": None, "zone": ["1", "2", "<missing>"]}  # as it stored them
    found = boosted.transform(X.iloc[:4, ::-1])["log_rate_y0"]
    assert_allclose(np.exp(found), [1, 4, 4, 9], rtol=1e-5)
    with pytest.warns(UnseenLevelWarning, match=r"'zone' has \[7\]"):
        boosted.transform(X.assign(zone=7))
