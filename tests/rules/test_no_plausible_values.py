"""Rule 2: a number that cannot be computed is an error or NaN, never a plausible value."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import NotFittedError

from skcount import inference, metrics, ratemaking
from tests import zoo
from tests.rules import books
from tests.rules.books import EXPOSURES
from tests.rules.calls import CALLS, EVERY_INPUT, EVERY_KIND, assert_same, check_each

#: Values that no result can rest on, by their column of X or y.
SPOILT = [
    ("age", np.nan),
    ("age", np.inf),
    ("exposure_water", np.nan),
    ("exposure_water", -1.0),
    ("policy", np.nan),
    ("year", np.nan),
    ("fire", -1.0),
    ("fire", np.inf),
]


@pytest.mark.parametrize("case", zoo.slow_except(EVERY_KIND, "glm"))
def test_a_spoilt_value_gives_an_error_unless_it_is_not_needed(case):
    def check(call):
        book = call.book(case)
        row = book.last.X.index[(book.last.X[EXPOSURES] > 0).all(axis=1)][0]
        for column, value in SPOILT:
            part = "X" if column in book.X else "y"
            if part == "y" and call.rows == "priced":
                continue
            table = getattr(book, part).astype({column: float})
            table.loc[row, column] = value
            try:
                found = call(books.fitted(case), replace(book, **{part: table}))
            except ValueError:
                continue
            assert_same(found, call.usual(case), **call.tolerances)

    check_each(
        case, check, lambda call: call.rows is not None and call.model is not None, EVERY_INPUT
    )


@books.every_case("glm")
def test_a_model_that_is_not_fitted_gives_nothing(case):
    def check(call):
        with pytest.raises(NotFittedError):
            call(books.blank(case), call.book(case))

    check_each(case, check, lambda call: call.model is not None and not call.refits, EVERY_INPUT)


@pytest.mark.parametrize("name", zoo.slow_except(zoo.COUNTS, "glm", "inar", "dynamic"))
@books.tolerating_small_books()
def test_a_claim_without_cover_has_the_probability_0(name):
    """And not NaN, even where the coupling is as strong as it can be."""
    values = zoo.parameters(name)
    values |= {"omega": 30.0, "intercept": [1.0, 1.0]} if "omega" in values else {}
    model = books.blank(name).set_fitted_params(**values)
    X = books.held_out(name).X[:6].drop(columns="zone").assign(exposure_water=0.0)
    probabilities = model.predict_proba(X, [[0, 2], [4, 1], [0, 0]], y_lag=np.ones((6, 2, 2)))
    assert (probabilities[:, :2] == 0).all() and (probabilities[:, 2] > 0).all()


@pytest.mark.parametrize("case", ["glm", "poisson_gamma-split"])
def test_a_cover_that_nobody_holds_has_no_frequency_and_no_rank(case):
    model, book = books.fitted(case), books.held_out(case)
    book = replace(book.assign(exposure_water=0.0), y=book.y.assign(water=0))
    names = ["gini", "actual_vs_expected", "quantile_residuals"]
    for name in [*(f"metrics.{name}" for name in names), "ratemaking.check_prices"]:
        found = CALLS[name](model, book)
        assert found.filter(like="water").filter(regex="^(?!.*passed)").isna().all(), name
        assert found.filter(like="fire").notna().any(), name
    assert np.isnan(metrics.gini_scorer(model, book.X, book.y))


def test_an_unknown_count_is_no_count_of_0():
    X = pd.DataFrame({"policy": [1, 2, 1, 2], "year": [0, 0, 1, 1], "exposure": 0.5})
    y = pd.Series([3, np.nan, np.nan, np.nan], name="fire")
    table = inference.describe_panel(X, y, **zoo.ROLES).by_period
    assert_array_equal(table[["exposure", "frequency"]], [[0.5, 6], [0, np.nan]])


def test_a_mean_that_does_not_exist_is_no_price():
    values = zoo.parameters("gb2") | {"q": [0.1, 0.1], "sigma": [0.0, 0.0]}
    model, X = zoo.blank("gb2", random_effects=False).set_fitted_params(**values), zoo.rows(1)
    prices = [
        lambda: model.predict(X),
        lambda: model.forecast(X, ()).mean,
        lambda: ratemaking.loaded_premiums(zoo.truth("glm_frailty"), X, claim_cost=model),
    ]
    for price in prices:
        with pytest.raises(ValueError, match="does not exist"):
            price()


@pytest.mark.parametrize("case", ["glm", "glm-terms", "inar-trend"])
def test_without_a_covariance_there_are_no_intervals(case):
    model = books.fit(books.blank(case, cov_type=None), books.simulated(case))
    for table in (model.summary(), ratemaking.relativities(model), ratemaking.rating_table(model)):
        estimated = table[table["relativity"] != 1] if "relativity" in table else table
        assert estimated.filter(regex="^ci_|error|p_value").isna().all(axis=None)
    with pytest.raises(ValueError, match="covariance"):
        inference.term_tests(model)
