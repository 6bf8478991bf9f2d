"""Rule 1: nothing is dropped in silence: not a past, an exposure, a level or a row."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcount import inference, metrics, plotting, ratemaking
from skcount.exceptions import NoHistoryWarning, UnseenLevelWarning
from tests import zoo
from tests.rules import books
from tests.rules.books import EXPOSURES
from tests.rules.calls import CALLS, EVERY_INPUT, EVERY_KIND, assert_same, check_each


def reads_rows(call):
    return call.rows is not None and call.model is not None


@pytest.mark.parametrize("case", zoo.slow_except(EVERY_KIND, "glm"))
@pytest.mark.parametrize("columns", [["policy"], ["year"], EXPOSURES, EXPOSURES[1:]], ids="+".join)
def test_a_role_that_is_left_out_is_refused_or_was_not_needed(case, columns):
    def check(call):
        book = call.book(case)
        try:
            found = call(books.fitted(case), book.without(columns))
        except ValueError:
            return
        usual = call.usual(case)
        assert_same(found[usual.index], usual)

    # These are documented to be for the exposure 1 if none is given.
    per_unit = [CALLS["experience_factor"], CALLS["autocovariance"]]
    check_each(case, check, lambda c: reads_rows(c) and c not in per_unit, EVERY_INPUT)


@books.every_case("glm")
def test_a_misspelt_row_input_is_refused(case):
    def check(call):
        with pytest.raises((TypeError, ValueError), match="exposures"):
            call(books.fitted(case), call.book(case), exposures=0.5)

    check_each(case, check, lambda call: call.rows is not None, EVERY_INPUT)


@books.every_case("dynamic")
def test_a_past_that_is_not_stored_is_missed(case):
    """The policies of the fit, without the model's history: there is a warning, or no change."""
    model, book = books.fitted(case), books.simulated(case).last
    forgetful = deepcopy(model).clear_history()

    def check(call):
        try:
            found = call(forgetful, book)
        except NoHistoryWarning:
            return
        assert_same(found, call(model, book))

    give_a_past = [
        CALLS["update"],
        CALLS["ratemaking.price_book"],
        CALLS["ratemaking.Tariff.update"],
    ]
    check_each(
        case, check, lambda c: reads_rows(c) and not c.refits and c not in give_a_past, EVERY_INPUT
    )


@books.every_case("glm", "dynamic")
@books.tolerating_small_books()
def test_a_past_counts_the_same_in_whichever_way_it_is_given(case):
    model, book = books.fitted(case), books.simulated(case)
    forgetful, expected = deepcopy(model).clear_history(), model.predict(book.renewals)
    stepwise = deepcopy(forgetful).update(book.last.X, book.last.y)
    stepwise.update(book.earlier.X, book.earlier.y)
    assert_allclose(stepwise.predict(book.renewals), expected)
    in_call = forgetful.pointwise_log_likelihood(book.X, book.y)[book.X["year"] == books.LAST_YEAR]
    assert_allclose(in_call, model.pointwise_log_likelihood(book.last.X, book.last.y))
    if books.is_for_counts(case):
        prices = ratemaking.price_book(forgetful, book.renewals, past=(book.X, book.y))
        assert_allclose(prices.filter(like="expected_"), expected)


@books.every_case("glm")
def test_an_unseen_level_is_reported(case):
    def check(call):
        book = call.book(case)
        book = book.assign(zone=book.X["zone"].replace("b", "z"))
        with pytest.raises(UnseenLevelWarning, match=r"'zone'.*'z'"):
            call(books.fitted(case), book)

    if not books.blank(case).shrink:  # a shrunk factor has a price for new levels
        check_each(case, check, lambda call: reads_rows(call) and not call.refits, EVERY_INPUT)


@books.every_case("glm")
def test_a_y_of_another_length_is_refused(case):
    def check(call):
        book = call.book(case)
        with pytest.raises(ValueError, match="rows"):
            call(books.fitted(case), replace(book, y=book.y[:-1]))

    check_each(case, check, lambda call: reads_rows(call) and call.rows == "observed", EVERY_INPUT)


@pytest.mark.parametrize("case", ["glm", "poisson_gamma-terms", "inar-split"])
def test_every_table_adds_up_to_the_book(case):
    """The book has missing levels and covers that are not in force, and here values far out."""
    model, book = books.fitted(case), books.simulated(case)
    X, y = book.X.assign(age=book.X["age"] * 3), book.y
    totals = np.array([X[EXPOSURES].sum(), y.sum()]).T
    for by in ("zone", "age", X["age"].where(X["urban"] == 1)):
        table = metrics.actual_vs_expected(model, X, y, by, n_bins=3)
        assert_allclose(table.groupby("target")[["exposure", "claims"]].sum(), totals)
    table = ratemaking.rating_table(model, X, y).groupby(["factor", "target"])
    for _, sums in table[["exposure", "claims"]].sum().groupby("factor"):
        assert_allclose(sums, totals)
    table = plotting.DecileDisplay.from_estimator(model, X, y, target="fire").table
    assert_allclose([table["exposure"].sum(), table["exposure"] @ table["observed"]], totals[0])
    assert_allclose(metrics.frequency_table(model, X, y).sum(), len(X))
    options = {"exposure_col": EXPOSURES, "split_periods": True, **books.KEYS}
    table = inference.describe_panel(X, y, **options).by_period
    assert_allclose(table.groupby("target")[["exposure", "claims"]].sum(), totals)
