"""Rule 4: the order of rows and of named columns changes nothing.

Nor does the unit of exposure or of money, a base level, or saving and loading.
"""

import pickle
from dataclasses import replace

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose

import skcount
from tests import zoo
from tests.data.dask_frames.conftest import cut
from tests.rules import books
from tests.rules.calls import CALLS, EVERY_INPUT, EVERY_KIND, assert_same, check_each


def shuffled(book):
    """The rows in another order, and the columns of X and y reversed."""
    rows = book[np.random.default_rng(0).permutation(book.X.index)]
    return replace(rows, X=rows.X.iloc[:, ::-1], y=rows.y.iloc[:, ::-1])


def in_days_and_cents(book):
    days = book.assign(**(365 * book.X.filter(like="exposure")))
    return replace(days, year=365.0, money=100.0)


def reloaded(model, folder):
    skcount.save_model(model, folder / "model.json")
    return pickle.loads(pickle.dumps(skcount.load_model(folder / "model.json")))


@books.every_case("dynamic")
def test_the_order_of_a_call_and_a_reloaded_model_change_nothing(case, tmp_path):
    model = books.fitted(case)
    loaded = reloaded(model, tmp_path)

    def check(call):
        book = call.book(case)
        other = book if "order" in call.varies_with else shuffled(book)
        assert_same(call(loaded, other), call.usual(case), **call.tolerances)

    check_each(case, check, lambda call: not call.refits, EVERY_INPUT)


@books.every_case("glm")
def test_the_order_and_the_units_of_a_fit_change_nothing(case):
    def changed(book):
        return shuffled(in_days_and_cents(book))

    model = books.fit(books.blank(case), changed(books.simulated(case)))

    def check(call):
        assert_same(call(model, changed(call.book(case))), call.usual(case), 2e-3, 1e-4)

    check_each(case, check, lambda call: "order" not in call.varies_with)


@pytest.mark.parametrize("case", zoo.slow_except(EVERY_KIND, "glm-terms"))
def test_a_base_level_changes_nothing(case):
    bases = {"zone": None} | ({"age": 0.5} if books.blank(case).smooth else {})
    model = books.fit(books.blank(case, base_levels=bases), books.simulated(case))

    def check(call):
        assert_same(call(model, call.book(case)), call.usual(case), 2e-3, 1e-4)

    check_each(
        case,
        check,
        lambda call: call is CALLS["predict"] or (call.rows is None and not call.varies_with),
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", ["inar-split", "glm-split"])
def test_the_partitions_of_a_dask_frame_change_no_price(case):
    model, X = books.fitted(case), shuffled(books.simulated(case)).renewals
    with dask.config.set(scheduler="synchronous"):
        prices = skcount.ratemaking.price_book(model, cut(X, (1, 1, 1))).compute()
    assert_allclose(prices.filter(like="expected_").loc[X.index], model.predict(X))
