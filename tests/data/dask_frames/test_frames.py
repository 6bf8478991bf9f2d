"""Every option and every kind of bad input, on Dask frames."""

import pickle

import cloudpickle
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skcount import SarmanovGLM, add_lags
from skcount._data.dask_frames import reading, tasks
from skcount._optimize.sample import PartitionedSample
from skcount.datasets import make_motor_panel
from skcount.exceptions import CollectedFrameWarning, NoHistoryWarning
from skcount.ratemaking import price_book
from tests import zoo
from tests.data.dask_frames.conftest import as_dask, assert_same_fit, cut

pytestmark = pytest.mark.usefixtures("local")


def check(model, X, y, weights=None, sizes=(1, 0, 3, 2)):
    frames = as_dask(X, y, sizes)
    given = None if weights is None else cut(weights.to_frame("w"), sizes)["w"]
    found = clone(model).fit(*frames, given)
    assert_same_fit(found, model.fit(X, y, weights))
    assert_allclose(found.score(*frames, given), model.score(X, y, weights), rtol=1e-7)
    return found


@pytest.mark.filterwarnings("ignore::skcount.exceptions.UnseenLevelWarning")  # in score
@pytest.mark.parametrize(
    "name",
    zoo.slow_except(["inar_full_shock", "inar_order2_zeros", "negbin_beta"], "inar_full_shock"),
)
def test_weights_with_a_partition_that_has_none(name):
    X, y = zoo.panel(name, 300)
    X["zone"] = np.where(X["policy"] < 10, "gone", np.where(X["policy"] % 2, "a", "b"))
    with zoo.tolerating_limits(zoo.blank(name)):
        check(zoo.blank(name), X, y, (X["policy"] > 55) * (1.0 + X["policy"] % 3))


@pytest.mark.parametrize("name", zoo.slow_for(["inar", "dynamic"], "dynamic"))
def test_split_periods(name):
    check(zoo.blank(name, split_periods=True), *zoo.split_panel(name, 120))


@pytest.mark.parametrize("options", [{"initial": "condition"}, {"fit_intercept": False}])
def test_dates_and_an_exposure_for_each_target(options):
    X, y = zoo.panel("inar", 200)
    X = X.assign(year=pd.to_datetime(X["year"].astype(str)), other=X["exposure"] / 2)
    check(zoo.blank("inar", freq="Y", exposure_col=["exposure", "other"], **options), X, y)


@pytest.mark.parametrize("name", zoo.slow_for(["inar", "dynamic"], "dynamic"))
def test_lags_as_columns_need_no_ids(name):
    X, y = zoo.panel(name, 200)
    X = add_lags(X, y, id_col="policy", time_col="year").drop(columns=["policy", "year"])
    model = zoo.blank(name, id_col=None, time_col=None, lag_cols=list(X.columns[-2:]))
    assert_allclose(check(model, X, y).predict(cut(X, (1, 2))).compute(), model.predict(X), 1e-5)


def test_one_series():
    X, y = zoo.panel("inar", 1, n_years=300)
    check(zoo.blank("inar", id_col=None), X.drop(columns="policy"), y)


@pytest.mark.slow
def test_collinear_columns_and_a_wide_factor():
    X, y = zoo.panel("glm", 500)
    year = X["year"] + X["age"]
    X = X.assign(a=year, b=year**2, c=year**3, again=2 * X["urban"], postcode=X["policy"] % 90)
    model = zoo.blank("glm", shrink=["postcode"])
    found = clone(model).fit(*as_dask(X, y))
    assert found.summary()["note"].equals(model.fit(X, y).summary()["note"])
    assert_allclose(found.update(X, y).predict(X), model.predict(X), rtol=1e-6)


def test_binding_corners_come_to_the_client(real, monkeypatch):
    table = real("australian_health_survey.csv")
    X, y, fetched = table[["sex", "age", "income"]], table[["doctorco", "prescrib"]], []
    shard = PartitionedSample.shard
    monkeypatch.setattr(PartitionedSample, "shard", lambda s, u: fetched.extend(u) or shard(s, u))
    found = check(SarmanovGLM(), X, y)
    assert "constraint active" in found.summary()["note"].iloc[-1]
    assert 0 < len(set(fetched)) < 50


@pytest.mark.slow
@pytest.mark.parametrize("name", ["inar", "credibility"])
def test_only_a_pilot_sample_and_sums_travel(name, monkeypatch):
    X, y = zoo.panel(name, 35_000)
    X["age"] += np.random.default_rng(0).normal(0, 0.01, len(X))
    expected, sent, received = zoo.blank(name).fit(X, y), [], []
    reduce = tasks.OnCluster.reduce

    def measured(self, work, *combine):
        sent.append(len(cloudpickle.dumps((self.steps, work))))
        received.append(len(pickle.dumps(found := reduce(self, work, *combine))))
        return found

    monkeypatch.setattr(tasks.OnCluster, "reduce", measured)
    model = zoo.blank(name).fit(*as_dask(X, y))
    assert max(received) < X.memory_usage().sum()
    assert np.median(received) < 3000 and np.median(sent) < 30_000 and max(sent) < 100_000
    assert_same_fit(model, expected)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "n_partitions"), [("inar", 20), ("dynamic", 3)])
def test_rows_that_are_merged_otherwise_in_each_partition(name, n_partitions):
    X, y = make_motor_panel(random_state=0)
    model = zoo.blank(name)
    assert_same_fit(clone(model).fit(*as_dask(X, y, [1] * n_partitions)), model.fit(X, y))


def test_predictions_keep_their_partitions_and_their_model():
    X, y = zoo.panel("dynamic")
    model, frame = zoo.blank("dynamic").fit(X, y), dd.from_pandas(X, 3)
    lazy, expected = model.predict(frame), model.predict(X)
    single = model.fit(X, y["fire"]).predict(cut(X, (0, 1)))
    assert lazy.divisions == frame.divisions and isinstance(single, dd.Series)
    pd.testing.assert_frame_equal(lazy.compute(), pd.DataFrame(expected, X.index, list(y)))
    assert_allclose(single.compute(), model.predict(X))


@pytest.mark.slow
def test_a_model_without_history_says_so_when_it_needs_one():
    X, y = zoo.panel("dynamic")
    model, last = zoo.blank("dynamic").fit(*as_dask(X, y)), X["year"] == 2023
    new = cut(X[last], (1, 1))
    for call in (model.predict, lambda rows: price_book(model, rows)):
        with pytest.warns(NoHistoryWarning, match="no history.*price_book") as caught:
            call(new).compute()
        assert len(caught) == 1
    with pytest.warns(NoHistoryWarning, match="no history"):
        model.score(*as_dask(X[last], y[last]))


@pytest.mark.parametrize("name", zoo.slow_for(["inar", "dynamic"], "dynamic"))
def test_prices_through_a_pipeline_and_for_new_customers(name):
    X, y = zoo.panel(name)
    steps = make_column_transformer((StandardScaler(), ["age"]), remainder="passthrough")
    model = make_pipeline(steps.set_output(transform="pandas"), zoo.blank(name)).fit(X, y)
    new = X[X["year"] == 2023].assign(year=2024, policy=lambda rows: rows["policy"] + 30.0)
    expected = model.predict(new)
    model[-1].clear_history()
    few = X["policy"] == 40
    for past, rows in (((X, y), slice(None)), ((X[few], y[few]), new["policy"] == 40)):
        found = price_book(model, cut(new, (1,) * 5), past=as_dask(*past)).compute().sort_index()
        pd.testing.assert_frame_equal(found, price_book(model, new, past=past))
        assert_allclose(found.iloc[:, -2:][rows], expected[rows])
    with pytest.raises(ValueError, match=r"ids? .*'P"):
        price_book(model, cut(new.assign(policy="P1"), (1,)), past=as_dask(X, y))


def test_costs_by_row_are_not_read_against_each_partition():
    X, y = zoo.panel("dynamic")
    model, new = zoo.blank("dynamic").fit(X, y), X[X["year"] == 2023].assign(year=2024)[:20]
    frame, by_row = cut(new, (1, 1)), np.arange(10.0)
    for cost in (by_row, [by_row, 1], {"fire": frame["age"], "water": 1}, np.ones((10, 2))):
        with pytest.raises(ValueError, match="For a Dask frame, claim_cost must be"):
            price_book(model, frame, claim_cost=cost)
    for cost in (np.array([2, 3]), pd.Series({"water": 3, "fire": 2}), (2, 3)):
        found = price_book(model, frame, claim_cost=cost)["premium_total"].compute()
        assert_allclose(found, model.predict(new) @ [2, 3])


BAD_ROWS = [
    ("age", np.nan, r"Column 'age' of X has a missing .* of partition 3 \(id 99.0\)"),
    ("exposure", -1.0, r"Column 'exposure' of X has a negative .* of partition 3 \(id 99.0\)"),
    ("fire", 0.5, r"Column 'fire' of y has a fractional .* of partition 3 \(id 99.0\)"),
    ("policy", np.nan, r"Column 'policy' of X has a missing id: NaN in row \d+ of partition 3"),
    ("policy", 0.5, "Column 'policy' of X has an id that cannot be shuffled: 0.5"),
    ("policy", 0.0, r"\(0, 2023\): row \d+ of partition 3 \(id 0\) repeats row \d of partition 0"),
]


@pytest.mark.parametrize(("column", "value", "message"), BAD_ROWS)
def test_bad_rows(column, value, message):
    X, y = (part.astype(float) for part in zoo.panel("inar"))
    X.loc[X.index[X["policy"] == 0][-1], "year"] = X.loc[len(X) - 1, "year"] = 2023
    (X if column in X else y).loc[len(X) - 1, column] = value
    model = zoo.blank("inar")
    with pytest.raises(ValueError, match=message):
        model.fit(*as_dask(X, y))
    assert not hasattr(model, "coef_")


def test_what_only_all_partitions_show(monkeypatch):
    X, y = zoo.panel("inar")
    model, (lazy_X, lazy_y) = zoo.blank("inar"), as_dask(X, y)
    monkeypatch.setattr(reading, "MAX_LEVELS", 300)
    for change, message in (
        ({"copy": y["fire"]}, "'copy' of X equals target 'fire'"),
        ({"year": 2 * X["year"]}, "never one apart"),
        ({"name": "N" + X["policy"].astype(str) + X["year"].astype(str)}, "over 300 levels"),
        ({"size": (X["age"] + 0.5).astype(str)}, "numbers stored as text.* of partition 0"),
    ):
        with pytest.raises(ValueError, match=message):
            model.fit(*as_dask(X.assign(**change), y))
    with pytest.raises(ValueError, match="Every sample_weight is zero"):
        model.fit(lazy_X, lazy_y, lazy_y["fire"] * 0)
    with pytest.raises(ValueError, match="y has 2 partitions, and X has 4"):
        model.fit(lazy_X, cut(y, (1, 1)))
    with pytest.raises(ValueError, match="rows but partition 0 of X has"):
        model.fit(lazy_X, cut(y, (1, 1, 1, 1)))
    with pytest.raises(ValueError, match="0 sample"):
        model.fit(lazy_X[lazy_X["age"] > 9], lazy_y[lazy_X["age"] > 9])


def test_rows_in_memory_beside_a_dask_frame_collect_it():
    X, y = zoo.panel("inar")
    with pytest.warns(CollectedFrameWarning, match=r"collected .* \['y'\]"):
        model = zoo.blank("inar").fit(cut(X, (1, 1)), y)
    assert_allclose(model.predict(X), zoo.blank("inar").fit(X, y).predict(X))
