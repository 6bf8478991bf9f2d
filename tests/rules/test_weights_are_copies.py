"""Rule 3: a ``sample_weight`` of k gives the result of k copies of the row."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skcount import SarmanovGLM, metrics, model_selection, plotting, ratemaking
from skcount.exceptions import BalanceWarning
from tests import zoo
from tests.rules import books
from tests.rules.calls import CALLS, assert_same, check_each, figures


def weights_of(book):
    """From 0 to 6 by policy, and larger with its age, so that they move medians and bins."""
    by_policy = book.X.groupby("policy")
    is_old, is_rare = by_policy["age"].transform("mean") > 0, book.X["zone"] == "c"
    return (book.X["policy"] * 7 % 3 + 2 * is_old + 2 * is_rare).to_numpy()


def copies_of(book, weights, new_ids=True):
    """Each row so many times. A row's first copy keeps its index and its id."""
    rows = book[book.X.index.repeat(weights)]
    number = rows.X.groupby(level=0).cumcount().to_numpy()
    index = rows.X.index + 10**6 * number
    X = rows.X.assign(policy=rows.X["policy"] + 10**6 * number * new_ids)
    return books.Book(X.set_axis(index), rows.y.set_axis(index))


def assert_same_as_copies(call, model, book, weights, new_ids=True, **tolerances):
    weighted = call(model, book, sample_weight=weights)
    copied = call(model, copies_of(book, weights, new_ids))
    if call.by_row:
        shared = weighted.index.intersection(copied.index)
        columns = [{label.partition("|")[2] for label in f.index} for f in (weighted, copied)]
        assert columns[0] == columns[1]
        weighted, copied = weighted[shared], copied[shared]
    assert_same(weighted, copied, **tolerances)


@books.every_case("glm")
def test_a_weighted_call_is_that_of_copies(case):
    def check(call):
        book = call.book(case)
        # The trees' folds go by id, so their copies keep it.
        assert_same_as_copies(
            call, books.fitted(case), book, weights_of(book), bool(call.model), **call.tolerances
        )

    check_each(case, check, lambda call: call.weighs)


@books.every_case("glm", "glm-terms", "inar-split")
def test_a_weighted_fit_is_that_of_copies(case):
    """In its statistics and its prices, and in all that is read from the model alone."""
    book, model = books.simulated(case), books.blank(case)
    weighted = books.fit(clone(model), book, sample_weight=weights_of(book))
    copied = books.fit(clone(model), copies_of(book, weights_of(book)))
    names = ["log_likelihood_", "n_params_", "aic_", "bic_", "n_samples_fit_", "max_count_"]
    names += ["params_", "typical_exposure_"]
    assert_same(
        *(figures([getattr(m, name, None) for name in names]) for m in (weighted, copied)),
        rtol=1e-3,
        atol=1e-4,
    )
    assert weighted.fingerprint_ == copied.fingerprint_
    assert weighted.coef_names_ == copied.coef_names_

    def check(call):
        new = books.held_out(case)
        assert_same(call(weighted, new), call(copied, new), rtol=1e-3, atol=1e-4)

    check_each(
        case,
        check,
        lambda call: (call.rows is None and not call.refits) or call is CALLS["predict"],
    )


@pytest.mark.parametrize("case", zoo.slow_for(["mvnb", "copula", "inar", "gb2"], "copula", "gb2"))
def test_no_other_call_swallows_a_weight(case):
    def check(call):
        book = call.book(case)
        with pytest.raises((TypeError, ValueError), match="sample_weight"):
            call(books.fitted(case), book, sample_weight=weights_of(book))

    check_each(case, check, lambda call: not call.weighs and call.rows is not None)


@pytest.mark.parametrize(
    "call",
    [
        lambda model, **k: metrics.goodness_of_fit({"observed": [7, 9], "expected": [8, 8]}, **k),
        lambda model, **k: model_selection.compare_models([model], **k),
        ratemaking.rating_table,
        plotting.RelativityDisplay.from_estimator,
    ],
    ids=["goodness_of_fit", "compare_models", "rating_table", "RelativityDisplay"],
)
def test_weights_without_their_rows_are_refused(call):
    with pytest.raises((TypeError, ValueError), match=r"sample_weight|Pass X"):
        call(books.fitted("glm"), sample_weight=[1, 2])


@pytest.mark.parametrize("cov_type", ["hessian", "robust"])
def test_weights_may_differ_between_the_rows_of_an_id(cov_type):
    """The copies then stay in their subject's cluster, and declare the same past."""
    book = books.simulated("glm-lags")
    book = books.Book(book.X.drop(columns="year"), book.y)
    weights = np.random.default_rng(0).integers(0, 4, len(book.X))
    model = books.blank("glm-lags", time_col=None, cov_type=cov_type)
    weighted = books.fit(clone(model), book, sample_weight=weights)
    copied = books.fit(clone(model), copies_of(book, weights, new_ids=False))
    assert_same(figures(weighted.summary()), figures(copied.summary()), rtol=1e-4, atol=1e-6)
    for name in ("score", "metrics.actual_vs_expected", "plotting.DecileDisplay.from_estimator"):
        assert_same_as_copies(CALLS[name], copied, book, weights)


def test_bins_and_ranks_of_many_distinct_values():
    """A column is binned if the rows that count have over 20 values."""
    book, model = books.simulated("glm"), books.fitted("glm")
    weights = weights_of(book)
    for n_values in (20, 200):
        by = pd.Series(np.where(weights > 0, book.X.index % n_values, 1000 + book.X.index))
        copies = copies_of(book, weights)
        weighted = metrics.actual_vs_expected(model, book.X, book.y, by, sample_weight=weights)
        copied = metrics.actual_vs_expected(model, copies.X, copies.y, by.repeat(weights).array)
        assert_same(figures(weighted), figures(copied))


@pytest.mark.parametrize("case", ["glm", "poisson_gamma-split"])
def test_period_risk_is_learned_from_weighted_rows(case):
    book, model = books.simulated(case), books.fitted(case)
    weights, copies = weights_of(book), copies_of(book, weights_of(book))
    weighted, copied = (
        ratemaking.portfolio_distribution(model, book.renewals, period_risk=past).var()
        for past in ((book.X, book.y, {"sample_weight": weights}), (copies.X, copies.y))
    )
    assert weighted == pytest.approx(copied, rel=1e-9)


def test_the_steps_of_a_pipeline_are_weighted_too():
    """Under a ridge penalty, the scale of a feature changes the fit."""
    book, cv = books.simulated("glm"), model_selection.PanelSplit("year", 1)
    book = books.Book(book.X[["age", "urban", "year"]], book.y)
    weights = weights_of(books.simulated("glm"))
    model = make_pipeline(StandardScaler(), SarmanovGLM(alpha=1.0, dependence="none"))
    rows = book[book.X.index.repeat(weights)]
    with books.tolerating_small_books():
        weighted = model_selection.compare_models(
            [model], book.X, book.y, cv=cv, sample_weight=weights
        )
        copied = model_selection.compare_models([model], rows.X, rows.y, cv=cv)
    assert_same(figures(weighted), figures(copied), rtol=1e-6)


def test_the_typical_exposure_of_fleets():
    book = books.simulated("glm")
    weights = weights_of(book)
    book = book.assign(**book.X[books.EXPOSURES].mul(10 - weights + book.X["age"], axis=0))
    weighted = books.fit(books.blank("glm"), book, sample_weight=weights)
    copied = books.fit(books.blank("glm"), copies_of(book, weights))
    assert weighted.typical_exposure_ == copied.typical_exposure_


def test_the_share_of_the_exposure_that_fails_a_check():
    """One more claim lowers a price by over 2% only where there were few before."""
    values = zoo.parameters("glm") | {"lag_coef": [-0.05 * np.eye(2)]}
    model, book = books.blank("glm").set_fitted_params(**values), books.simulated("glm")
    call, weights, book = CALLS["ratemaking.check_prices"], weights_of(book), book.without("zone")
    assert 0.1 < call(model, book)["claim|fire|share"] < 0.9
    assert_same_as_copies(call, model, book, weights)


def test_a_fit_warns_of_the_totals_that_copies_have():
    """Without an intercept, a regression is out of balance."""
    book = books.simulated("glm")
    weights, rows = weights_of(book), books.Book(book.X[["age"]], book.y + 2)
    messages = []
    for fitted, given in ((rows, weights), (rows[rows.X.index.repeat(weights)], None)):
        model = SarmanovGLM(margins="poisson", dependence="none", fit_intercept=False)
        with pytest.warns(BalanceWarning) as caught:
            model.fit(fitted.X, fitted.y, given)
        messages.append([str(warning.message) for warning in caught])
    assert messages[0] == messages[1]
