"""A result lines up with the rows of its Dask frame, and no column's type is lost or guessed."""

import datetime
from copy import deepcopy
from decimal import Decimal
from functools import cache

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skcount import add_lags
from skcount.exceptions import ExposureWarning, InputError
from skcount.ratemaking import price_book
from tests import zoo
from tests.data.dask_frames.conftest import assert_same_fit

slow = pytest.mark.slow


@pytest.fixture(params=["local", pytest.param("client", marks=slow)])
def scheduler(request):
    """Dask shuffles in one way on its local schedulers, and in another on workers."""
    request.getfixturevalue(request.param)


def thirds(table):
    """Each with an index from 0, as from files that store none."""
    parts = np.array_split(np.arange(len(table)), 3)
    return [table.iloc[rows].reset_index(drop=True) for rows in parts]


def frame_of(parts, like=-1):
    """A Dask frame of exactly these partitions, which declares the types of one of them."""
    meta = dd.utils.clear_known_categories(parts[like].iloc[:0])
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed([*map(dask.delayed, parts)], meta=meta, verify_meta=False)


@pytest.mark.parametrize(
    ("name", "is_split"),
    [
        ("dynamic", False),
        *(pytest.param(name, True, marks=slow) for name in ("inar", "glm", "credibility_power")),
    ],
)
def test_results_line_up_with_their_frame(name, is_split, scheduler, tmp_path):
    X, y = zoo.split_panel(name, 40) if is_split else zoo.panel(name, 40)
    model = zoo.truth(name, split_periods=is_split).update(X, y)
    dd.from_pandas(X.join(y), 4).to_parquet(tmp_path, write_index=False)
    book = dd.read_parquet(tmp_path)
    means, expected = model.predict(book[list(X)]), model.predict(X)
    joined = book.assign(fire=means["fire"], water=means["water"]).compute()
    assert_allclose(joined, X.join(pd.DataFrame(expected)), rtol=1e-12)
    if not is_split:
        prices = price_book(model, book[list(X)], claim_cost=100)
        assert_allclose(
            book.assign(p=prices["premium_total"])["p"].compute(), expected @ [100, 100]
        )
        return
    assert_allclose(book[means["fire"] > 1]["age"].compute(), X["age"][expected[:, 0] > 1])
    assert_allclose(means.head(5), expected[:5])  # which needs the periods' other partitions too


@slow
@pytest.mark.parametrize("name", ["inar", "glm", "credibility_power"])
@pytest.mark.parametrize("case", ["text ids", "one series", "lags", "no split", "two exposures"])
def test_split_periods_are_pooled_over_all_partitions(name, case, local):
    X, y = zoo.panel(name, 12) if case == "no split" else zoo.split_panel(name, 12)
    model = zoo.truth(name, split_periods=True)
    if case == "text ids":
        X = X.assign(policy="P" + X["policy"].astype(str))
    elif case == "one series":
        X, model = X.drop(columns="policy"), model.set_params(id_col=None)
    elif case == "two exposures":
        X = X.assign(other=X["exposure"] * 3)
        model.set_params(exposure_col=["exposure", "other"])
    if case == "lags":
        X = add_lags(X, y, id_col="policy", time_col="year", split_periods=True)
        model.set_params(lag_cols=["fire_lag1", "water_lag1"])
    else:
        model.update(X, y)
    parts = thirds(X)
    found = model.predict(frame_of([parts[0][:0], *parts])).compute()
    assert_allclose(found, model.predict(X), rtol=1e-12)
    # Lags as regressors whose exposure is not given do not depend on the period's.
    is_pooled = case != "no split" and (name, case) != ("glm", "lags")
    assert np.allclose(found, np.vstack([*map(model.predict, parts)])) != is_pooled


@slow
def test_a_past_whose_periods_lie_in_several_partitions_replaces_none(local):
    X, y = zoo.split_panel("inar", 12)
    model, frame = zoo.truth("inar", split_periods=True).update(X, y), frame_of(thirds(X))
    prices = price_book(model, frame, past=(frame, frame_of(thirds(y)))).compute()
    assert_allclose(prices.filter(like="expected"), model.predict(prices[list(X)]))


@slow
def test_one_period_with_pasts_by_row_stops_the_pooling_in_all_partitions(local):
    X = zoo.split_panel("inar", 12)[0].assign(fire_lag1=1.0, water_lag1=2.0)
    X.loc[X.index[X.duplicated(["policy", "year"])][-1], "fire_lag1"] = 0.0
    model = zoo.truth("inar", split_periods=True, lag_cols=["fire_lag1", "water_lag1"])
    with pytest.warns(ExposureWarning, match="own past"):
        found = model.predict(frame_of(thirds(X))).compute()
    expected = model.set_params(split_periods=False).predict(X)
    assert_allclose(found, expected, rtol=1e-12)


def test_a_lazy_error_names_the_partition(local):
    parts = thirds(zoo.rows(9))
    parts[2].loc[1, "age"] = np.nan
    means = zoo.truth("glm_frailty").predict(frame_of(parts))
    with pytest.raises(InputError, match=r"'age' .* row 1 of partition 2 \(id 6\)"):
        means.compute()


def ordered(values, categories):
    return pd.Categorical(values, categories, ordered=True)


#: A column's values in each of three partitions, where they repeat; and its type in memory.
COLUMNS = {
    "float32 first": ([np.float32([0.5, 1]), [0.1, 1 / 3], [0.7, 2]], float),
    "flags first": ([[True, False], [0, 2], [0.5, 1]], float),
    "flags last": ([[0.5, 1], [0, 2], [True, False]], float),
    "missing as floats first": ([[np.nan], ["a", "b"], ["b", "c"]], object),
    "missing as objects first": ([[None], ["a", "b"], ["b", "c"]], object),
    "numbers before text": ([[1, 2], [2, "a"], ["b", "c"]], object),
    "no categories first": (
        [pd.Categorical([np.nan]), pd.Categorical(["a", "b"]), pd.Categorical(["c", None])],
        "category",
    ),
    "missing before categories": (
        [[np.nan], pd.Categorical([1, 2]), pd.Categorical([2**60 + 1, None])],
        "category",
    ),
    "whole categories first": (
        [pd.Categorical([1, 2]), pd.Categorical([2.5, 3.5]), pd.Categorical([2.5, 4.5])],
        "category",
    ),
    "missing before an order": (
        [[None], ordered(["S", "L"], [*"SML"]), ordered(["M", "L"], [*"SML"])],
        pd.CategoricalDtype([*"SML"], ordered=True),
    ),
}


def with_column(table, values):
    """The partitions of ``table`` with these ``values`` as a column, and all of them as objects."""
    parts = [
        part.assign(extra=pd.Series(v).iloc[np.arange(len(part)) % len(v)].set_axis(part.index))
        for part, v in zip(thirds(table), values, strict=True)
    ]
    return parts, pd.Series([v for part in parts for v in part["extra"]], dtype=object)


@cache
def book_with(case):
    """The Dask frames ``(X, y)`` with one of the `COLUMNS`, that ``X`` in memory, and its fit."""
    (X, y), (values, dtype) = zoo.panel("inar", 90), COLUMNS[case]
    parts, column = with_column(X, values)
    X = X.assign(extra=column.astype(dtype))
    model = zoo.blank("inar", margins="poisson", dependence="none").fit(X, y)
    return (frame_of(parts), frame_of(thirds(y))), X, model


@slow
@pytest.mark.parametrize("case", COLUMNS)
def test_a_feature_whose_type_differs_by_partition_is_fitted(case, local):
    frames, _, model = book_with(case)
    assert_same_fit(clone(model).fit(*frames), model)


@slow
@pytest.mark.parametrize("case", COLUMNS)
def test_a_feature_whose_type_differs_by_partition_is_priced_and_kept(case, scheduler):
    frames, X, model = book_with(case)
    prices = price_book(deepcopy(model).clear_history(), frames[0], past=frames).compute()
    prices = prices.sort_values(["policy", "year"], ignore_index=True)
    assert_allclose(prices.filter(like="expected"), model.predict(X), rtol=1e-12)
    found, expected = prices["extra"], X["extra"]
    assert found.isna().equals(expected.isna())
    assert found.dropna().tolist() == expected.dropna().tolist()
    assert found.dtype == expected.dtype or expected.dtype != "category"


@slow
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([pd.array([None], "string"), [1.0, 2.0], [3.0]], "missing .* row 0 of partition 0"),
        (
            [[1.5, 2.5], [3.5, "n/a"], [4.5]],
            "numbers stored as text: 'n/a' in row 1 of partition 1",
        ),
        ([ordered([*"SL"], [*"SL"]), ["S", "M"], ["L"]], "lack: 'M' in row 1 of partition 1"),
    ],
)
def test_types_that_cannot_be_joined_are_refused(values, message, local):
    X, y = zoo.panel("inar", 30)
    book = frame_of(with_column(X.join(y), values)[0])
    with pytest.raises(InputError, match="'extra' of X .*" + message):
        zoo.blank("inar").fit(book.drop(columns=list(y)), book[list(y)])


@slow
def test_columns_in_another_order_in_one_partition(local):
    X, y = zoo.panel("inar", 60)
    X = X.assign(zone=np.resize([*"abc"], len(X)), kind=np.resize([*"uv"], len(X)))
    parts = thirds(X)
    parts[1] = parts[1].iloc[:, ::-1]
    model, frame = zoo.blank("inar"), frame_of(parts)
    assert_same_fit(clone(model).fit(frame, frame_of(thirds(y))), model.fit(X, y))
    assert list(price_book(model, frame).partitions[1].compute())[:-2] == list(X)


@slow
@pytest.mark.parametrize("has_past", [False, True])
def test_the_columns_of_a_priced_book_stay_as_they_were(has_past, scheduler):
    X, y = zoo.panel("dynamic", 30)
    n, model = len(X), zoo.truth("dynamic").update(X, y)
    others = {
        "date": np.resize([datetime.date(2024, 1, 1), None], n),
        "decimal": np.resize([Decimal("0.10"), Decimal("2.50")], n),
        "flag": np.resize([True, None, False], n),
        "text": pd.Series(np.resize(["a", "b"], n), dtype=object),
        "nullable": pd.array(np.resize([2**60 + 1, None], n), "Int64"),
        "zoned": pd.date_range("2024", periods=n, tz="Europe/Paris"),
        "band": pd.cut(X["age"], [-2, 0, 2, 4]),
        "unused": pd.Categorical(np.resize(["b", "a"], n), ["c", "b", "a"]),
        "small": np.arange(n, dtype=np.float32),
    }
    X = X.assign(**others).set_axis([f"r{i:03}" for i in range(n)])
    model = make_pipeline(FunctionTransformer(lambda rows: rows.iloc[:, :5]), model)
    with dask.config.set({"dataframe.convert-string": False}):
        frame, counts = dd.from_pandas(X, 3), dd.from_pandas(y.set_axis(X.index), 3)
    prices = price_book(model, frame, past=(frame, counts) if has_past else None)
    found = prices.compute().sort_index()
    pd.testing.assert_frame_equal(found, price_book(model, X), check_freq=False)
    assert prices.dtypes.equals(found.dtypes)


@slow
@pytest.mark.parametrize("has_past", [False, True])
def test_a_priced_book_is_written_in_the_types_that_its_frame_declares(has_past, local, tmp_path):
    X, y = zoo.panel("dynamic", 30)
    parts, model = thirds(X.assign(age=X["age"] / 3)), zoo.truth("dynamic").update(X, y)
    parts[0] = parts[0].astype({"age": np.float32})
    frame = frame_of(parts)
    past = (frame, frame_of(thirds(y))) if has_past else None
    price_book(model, frame, past=past).to_parquet(tmp_path)
    written = pd.read_parquet(tmp_path).sort_values(["policy", "year"])
    assert written["age"].tolist() == pd.concat(parts)["age"].tolist()
