"""Rule 2: a number that cannot be computed is an error or NaN, never a plausible value."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.exceptions import NotFittedError

from skcount import inference, metrics, ratemaking
from tests import zoo
from tests.rules import books
from tests.rules.books import EXPOSURES
from tests.rules.calls import CALLS, assert_same, check_each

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


@books.every_case("glm")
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

    check_each(case, check, lambda call: call.rows is not None and call.model is not None)


@books.every_case("glm")
def test_a_model_that_is_not_fitted_gives_nothing(case):
    def check(call):
        with pytest.raises(NotFittedError):
            call(books.blank(case), call.book(case))

    check_each(case, check, lambda call: call.model is not None and not call.refits)
