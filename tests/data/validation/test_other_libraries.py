"""polars and Arrow, lazy frames, multiples of a frequency, and ids of another type."""

import datetime
import sys
import uuid
from types import ModuleType

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from skcount import SarmanovGLM, add_lags, inference, metrics, plotting, ratemaking
from skcount.exceptions import SpellingWarning
from skcount.model_selection import PanelSplit, compare_models, cross_val_predict_proba
from tests import zoo

FORMS = {
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "arrow types": lambda frame: FORMS["arrow"](frame).to_pandas(types_mapper=pd.ArrowDtype),
}
ROLES = zoo.ROLES | {"freq": "Y"}


def book():
    """Midnight of New Year in Paris is still the old year in UTC."""
    X, y = zoo.panel("inar", 120)
    dates = pd.to_datetime(X["year"].astype(str)).dt.tz_localize("Europe/Paris")
    dates = dates.mask(X["policy"] % 2 == 1, dates + pd.DateOffset(months=6))
    return X.assign(year=dates, zone=pd.Categorical(np.resize([*"abc"], len(X)))), y


def results(form):
    X, y = book()
    last, model = X["year"].dt.year == 2023, zoo.blank("inar", freq="Y")
    now, history, X, y = form(X[last]), form(y[:2]), form(X), form(y)
    model.fit(X, y)
    frequencies = metrics.frequency_table(model, X, y).reset_index(drop=True)
    return {
        "predict": model.predict(now),
        "pmf": model.predict_distribution(X).pmf(y),
        "counts": model.predict_proba(now, history),
        "add_lags": add_lags(X, y, **ROLES).filter(like="_lag"),
        "split": np.concatenate([test for _, test in PanelSplit("year", freq="Y").split(X)]),
        "compare": compare_models([model], X, y, cv=PanelSplit("year", 1, freq="Y")),
        "out of fold": cross_val_predict_proba(model, X, y, cv=2),
        "holdout": metrics.holdout_scores(model, X, y),
        "residuals": metrics.quantile_residuals(model, X, y, random_state=0),
        "chi-square": metrics.goodness_of_fit(form(frequencies)).pvalue,
        "one way": metrics.actual_vs_expected(model, X, y, "zone"),
        "dependence": inference.dependence_tests(y, n_resamples=9, random_state=0),
        "describe": inference.describe_panel(X, y, **ROLES).by_period,
        "explain": ratemaking.explain(model, now),
        "table": ratemaking.rating_table(model, X, y).iloc[:, 3:],
        "premiums": ratemaking.premium_table(model, now, history),
        "nested": ratemaking.premium_table(model, now, {"two years": history}),
        "money": ratemaking.loaded_premiums(model, X, claim_cost=y),
        "book": ratemaking.portfolio_distribution(model, now, period_risk=(X, y)).summary(),
        "backtest": ratemaking.backtest(model, X, y, n_periods=1),
        "path": plotting.PremiumPathDisplay.from_estimator(
            model, form(book()[0][:1]), history
        ).table,
    }


@pytest.fixture(scope="module")
def expected():
    return results(lambda frame: frame)


@pytest.mark.parametrize("form", zoo.slow_except(FORMS, "polars"))
def test_every_function_gives_the_same_result(form, expected):
    for name, found in results(FORMS[form]).items():
        assert_allclose(np.asarray(found, float), np.asarray(expected[name], float), err_msg=name)


@pytest.mark.parametrize("form", ["polars", "lazy", "arrow"])
def test_no_index_is_made_up_and_lags_may_be_frames(form):
    X, y = zoo.panel("inar")
    X, y = X[["age"]][::-1], y[::-1]
    expected = SarmanovGLM().fit(X, y, y_lag=y.shift(40)).params_
    assert_allclose(
        SarmanovGLM().fit(FORMS[form](X), y, y_lag=FORMS[form](y.shift(40))).params_, expected
    )


def test_an_enum_is_an_ordered_factor():
    X = pl.DataFrame(
        {"band": pl.Series(["low", "high"] * 2, dtype=pl.Enum(["low", "mid", "high"]))}
    )
    model = SarmanovGLM(margins="poisson", monotonic_cst={"band": 1})
    assert_allclose(model.fit(X, [3, 1, 3, 1]).predict(X), 2)
    assert_allclose(model.fit(X, [1, 3, 1, 3]).predict(X), [1, 3, 1, 3])


@pytest.mark.parametrize(("freq", "months"), [("6M", 6), ("2Q", 6), ("4M", 4)])
def test_a_multiple_is_one_period(freq, months):
    X, y = zoo.panel("inar")
    start = pd.PeriodIndex.from_ordinals(
        600 + months * (X["year"] - 2020) + X["policy"] % months, freq="M"
    )
    expected = zoo.blank("inar").fit(X, y).params_
    assert_allclose(
        zoo.blank("inar", freq=freq).fit(X.assign(year=start.to_timestamp()), y).params_, expected
    )


@pytest.mark.parametrize("freq", ["5M", "2Y", "2W"])
def test_a_multiple_without_a_natural_start_is_refused(freq):
    with pytest.raises(ValueError, match="does not say where a period starts"):
        zoo.blank("inar", freq=freq).fit(*book())


ID_TYPES = {
    "number": int,
    "text": str,
    "bytes": lambda k: str(k).encode(),
    "uuid": lambda k: uuid.UUID(int=k),
    "date": lambda k: datetime.date.fromordinal(730_000 + k),
    "pair": lambda k: (k, 1),
    "pair of text": lambda k: (str(k), 1),
    "mixed": lambda k: str(k) if k % 2 else k,
}


@pytest.mark.parametrize("stored", ID_TYPES)
def test_ids_of_another_type_never_lose_their_history_in_silence(stored):
    X, y = zoo.panel("inar", 10)

    def typed(kind):
        return X.assign(
            policy=pd.Series([*map(ID_TYPES[kind], X["policy"].tolist())], dtype=object)
        )

    model = zoo.truth("inar").update(typed(stored), y)
    assert_allclose(model.predict(typed(stored)), zoo.truth("inar").update(X, y).predict(X))
    for other in ID_TYPES.keys() - {stored}:
        with pytest.raises(ValueError, match="Give the ids the type that they had"):
            model.predict(typed(other))


def test_ids_that_lost_their_zeros_get_a_warning():
    X, y = zoo.panel("inar", 20)
    model = zoo.truth("inar").update(X.assign(policy=X["policy"].map("{:04}".format)), y)
    with pytest.warns(SpellingWarning, match="'0' looks like the stored '0000'"):
        model.predict(X.assign(policy=X["policy"].astype(str)))


def test_an_id_that_was_guarded_for_a_spreadsheet_gets_a_warning():
    X, y = zoo.panel("inar", 20)
    X = X.assign(policy=X["policy"].map("P{}".format).replace("P3", "-3a"))
    model = zoo.truth("inar").update(X, y)
    with pytest.warns(SpellingWarning, match="looks like the stored '-3a'. Remove the apostrophe"):
        model.predict(X.replace("-3a", "'-3a"))


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_long_codes_beside_missing_ones_stay_apart(library):
    codes = [2**60 + 1, 2**60 + 2, None] * 10
    X = pl.DataFrame({"cell": codes})
    X = X.to_arrow() if library == "pyarrow" else X
    model = SarmanovGLM(margins="poisson", shrink=["cell"]).fit(X, [1, 9, 4] * 10)
    assert_allclose(model.predict(X)[:3], [1, 9, 4], rtol=0.15)
    assert ratemaking.price_book(model, X)["cell"].tolist() == codes


def test_rows_are_read_while_another_thread_is_importing_dask(monkeypatch):
    monkeypatch.setitem(sys.modules, "dask.dataframe", ModuleType("dask.dataframe"))
    model = SarmanovGLM(margins="poisson").set_fitted_params(intercept=0, coef=[np.log(2)])
    assert_allclose(model.predict([[0], [1]]), [1, 2])
