"""One fit on two worker processes equals the fit in memory."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skcount._optimize.strategy import Optimizer
from skcount.ratemaking import loaded_premiums, price_book
from tests import zoo
from tests.data.dask_frames.conftest import as_dask, assert_same_fit, cut, two_workers


def book(name, n_policies=200):
    """In no order, with text ids, and a level that only the last rows have."""
    X, y = zoo.panel(name, n_policies, m=1 if name == "copula" else 2)
    X = X.sample(frac=1, random_state=0)
    y = y.loc[X.index].reset_index(drop=True)
    zone = np.where(np.arange(len(X)) >= len(X) - 25, "rare", "z" + (X["policy"] % 3).astype(str))
    X = X.assign(zone=zone, policy="P" + X["policy"].astype(str), age=40 + 20 * X["age"])
    return X.reset_index(drop=True), y


@pytest.mark.slow
@pytest.mark.parametrize("name", [*zoo.COUNT_CLASSES, "credibility_power"])
def test_every_estimator_from_parquet(client, name, tmp_path):
    X, y = book(name)
    cut(X.join(y), (2, 0, 3, 1)).to_parquet(tmp_path)
    stored = dd.read_parquet(tmp_path)
    frames, expected = (stored[list(X)], stored[list(y)]), zoo.blank(name).fit(X, y)
    model = zoo.blank(name).fit(*frames)
    assert_same_fit(model, expected)
    assert_allclose(model.score(*frames), expected.score(X, y), rtol=1e-7)
    assert "history" not in model.get_fitted_params()


@pytest.mark.parametrize(
    "sizes",
    [(1,), *(pytest.param(many, marks=pytest.mark.slow) for many in [(0, 1, 50), (1,) * 7])],
)
def test_however_the_rows_are_partitioned(client, sizes):
    X, y = book("inar")
    model = zoo.blank("inar", cov_type="robust")
    assert_same_fit(clone(model).fit(*as_dask(X, y, sizes)), model.fit(X, y))


@pytest.mark.slow
def test_a_deferred_hessian_where_equal_histories_merge(client):
    """Large enough for a pilot sample. Each partition merges only its own histories."""
    X = zoo.rows(36_000).assign(age=0.0, exposure=1.0).sample(frac=1, random_state=0)
    y = pd.DataFrame(zoo.truth("credibility", 1).simulate(X, 0), X.index, ["fire"])
    X, y = (part.reset_index(drop=True) for part in (X.drop(columns="age"), y))
    found, expected = (zoo.blank("credibility").fit(*rows) for rows in (as_dask(X, y), (X, y)))
    assert_same_fit(found, expected)
    assert_allclose(found.summary()["std_error"], expected.summary()["std_error"], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["glm", "credibility"])
def test_the_terms(client, name):
    _, X, y = zoo.fitted_with_terms(name)
    rng = np.random.default_rng(0)
    size = pd.Categorical.from_codes(rng.integers(0, 3, len(X)), ["S", "M", "L"], ordered=True)
    X = X.assign(age=X["age"] + rng.normal(0, 0.02, len(X)), size=size, kind=X["year"] % 2 * 1.5)
    model = zoo.blank(
        name,
        smooth=["age"],
        shrink=["zone"],
        monotonic_cst={"urban": -1, "size": 1},
        interactions=[("zone", "kind")],
        base_levels={"zone": "z3"},
    )
    found = clone(model).fit(*as_dask(X, y))
    assert_same_fit(found, model.fit(X, y))
    assert_allclose(found.terms_["edf"], model.terms_["edf"], atol=1e-5)


@pytest.mark.slow
def test_prices_for_the_whole_book(client, tmp_path):
    X, y = book("credibility")
    X["zone"] = X["zone"].astype("category")
    cut(X.join(y), (1, 1, 1)).to_parquet(tmp_path)
    stored = dd.read_parquet(tmp_path)
    past, expected = (stored[list(X)], stored[list(y)]), zoo.blank("credibility").fit(X, y)
    costs = {"fire": 900, "water": 300}
    model = clone(expected).set_fitted_params(**expected.get_fitted_params(history=False))
    options = {"claim_cost": costs, "principle": "variance", "loading": 1e-3}
    renewals = past[0][past[0]["year"] == 2023].assign(year=2024, exposure=1.0)
    prices = price_book(model, renewals, past=past, **options)
    assert isinstance(prices, dd.DataFrame)
    found = prices.compute().sort_index()
    new = X[X["year"] == 2023].assign(year=2024, exposure=1.0)
    assert found["policy"].tolist() == new["policy"].tolist()
    assert_allclose(found[["expected_fire", "expected_water"]], expected.predict(new))
    assert_allclose(found.filter(like="premium"), loaded_premiums(expected, new, **options))
    assert "history" not in model.get_fitted_params()


@pytest.mark.slow
@pytest.mark.parametrize("are_known", [False, True])
def test_prices_with_categories_that_differ_by_partition(client, are_known):
    X, y = book("dynamic", 300)
    X["zone"] = (X["policy"].str[1:].astype(int) % 200).astype("Int64").mask(X.index % 50 == 0)
    X["band"] = pd.cut(X["age"], [35, 40, 45, 99])
    whole = dd.from_pandas(X.join(y).sort_values("policy", ignore_index=True), 5)
    names = ["policy", "zone"]
    whole = whole.categorize(names) if are_known else whole.astype(dict.fromkeys(names, "category"))
    past, model = (whole[list(X)], whole[list(y)]), zoo.blank("dynamic", shrink=["zone"])
    renewals = past[0][past[0]["year"] == 2023].assign(year=2024)
    prices = price_book(clone(model).fit(*past), renewals, past=past)
    found = prices.compute().astype(X.dtypes[names]).sort_values("policy")
    new = X[X["year"] == 2023].assign(year=2024).sort_values("policy")
    assert prices.dtypes["zone"] == "category" and found["zone"].array.equals(new["zone"].array)
    assert_allclose(found.filter(like="expected"), model.fit(X, y).predict(new), rtol=1e-6)


def test_a_bad_row_is_named_and_changes_nothing(client):
    X, y = book("inar")
    model = zoo.blank("inar").fit(X, y)
    before, y.loc[len(y) - 1, "water"] = model.get_fitted_params(), -1
    where = rf"Column 'water' of y has a negative .* of partition 3 \(id {X['policy'].iloc[-1]}\)"
    with pytest.raises(ValueError, match=where):
        model.fit(*as_dask(X, y))
    assert model.get_fitted_params() == before


def test_a_warning_on_a_worker_reaches_the_client(client):
    X, y = book("glm")
    model = zoo.blank("glm").fit(X[:-25], y[:-25])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.predict(cut(X, (1, 1))).compute()
        client.get_events("warn")  # the client has handled the earlier messages by then
    assert any("'zone' has ['rare']" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_the_fit_survives_the_loss_of_a_worker(monkeypatch):
    X, y = book("credibility")
    expected, report, lost = zoo.blank("credibility").fit(X, y), Optimizer._report, []
    with two_workers() as client:

        def close_one(search, *progress):
            if search.n_iter == 2:
                holdings = client.has_what()
                nannies = {w.worker_address: w for w in client.cluster.workers.values()}
                address = max(holdings, key=lambda worker: len(holdings[worker]))
                lost.extend(
                    key for key, workers in client.who_has().items() if [*workers] == [address]
                )
                client.cluster.sync(nannies[address].close)
            report(search, *progress)

        monkeypatch.setattr(Optimizer, "_report", close_one)
        model = zoo.blank("credibility").fit(*as_dask(X, y, (1,) * 6))
        assert lost and len(client.nthreads()) == 1
    assert_same_fit(model, expected)
