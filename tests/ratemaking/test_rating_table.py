"""The rating table and the explanations multiply out to the prediction, or are refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skcount import MultivariateINARRegressor, SarmanovGLM
from skcount.ratemaking import explain, rating_table, relativities
from tests import zoo

REFUSED = {"inar_full_shock": "common shock", "re_zip": "extra zeros", "re_zinb": "extra zeros"}


def new_customers(model, X):
    return model.predict(
        X.assign(exposure=1.0), y_lag=np.full((len(X), 2, len(model.coef_)), np.nan)
    )


def multiplied_out(table, X):
    """The price of each row and target, as a reader of the table would work it out."""
    prices = []
    for _, rows in table.groupby("target", sort=False):
        price = np.full(len(X), rows["relativity"].iloc[0])
        for factor, levels in rows[1:].groupby("factor"):
            known = dict(zip(levels["level"].astype(str), levels["relativity"], strict=True))
            is_linear = np.char.equal(next(iter(known)).split(":"), "per unit")
            names = np.array(factor.split(":"))
            keys = X[names].astype(str).mask(np.tile(is_linear, (len(X), 1)), "per unit")
            price *= keys.agg(":".join, axis=1).map(known) ** X[names[is_linear]].prod(axis=1)
        prices.append(price)
    return np.column_stack(prices)


def check(model, X):
    table = rating_table(model)
    assert table["factor"].iloc[0] == "(base rate)"
    grid = table.query("factor == 'age' and level != 'per unit'")["level"].to_numpy(dtype=float)
    on_grid = X.assign(age=np.resize(grid, len(X))) if len(grid) else X
    assert_allclose(multiplied_out(table, on_grid), new_customers(model, on_grid), rtol=1e-9)
    parts = explain(model, X)
    assert_allclose(parts["prediction"], model.predict(X).ravel(), rtol=1e-12)
    assert_allclose(parts.drop(columns="prediction").prod(axis=1), parts["prediction"], rtol=1e-9)
    assert parts.index[-1] == (X.index[-1], model.target_names_[-1])


@pytest.mark.parametrize(
    ("name", "with_terms"),
    zoo.slow_except(
        [(name, False) for name in zoo.COUNTS]
        + [(name, True) for name in [*zoo.COUNT_CLASSES, "negbin_beta", "inar_full_shock"]],
        "inar",
        "glm",
        "mvnb",
        ("dynamic", False),
        ("stationary", False),
        ("poisson_normal", False),
        ("copula", False),
        ("credibility", False),
    ),
)
def test_every_model_multiplies_out_or_is_refused(name, with_terms):
    if with_terms:
        model, X, _ = zoo.fitted_with_terms(name)
    else:
        X, y = zoo.panel(name, 30)
        model = zoo.truth(name).update(X, y)
    X = X[:40].assign(exposure=np.resize([1, 0.5, 0, 2], 40))
    if name not in REFUSED:
        return check(model, X)
    for call in (rating_table, explain):
        with pytest.raises(ValueError, match=f"{REFUSED[name]}|full thinning"):
            call(model, X)


@pytest.mark.parametrize(
    "options",
    [
        {"interactions": [("zone", "area"), ("area", "urban")], "shrink": ["zone"]},
        {"interactions": [("age", "area")], "smooth": ["age"], "base_levels": {"area": "b"}},
        {"fit_intercept": False, "features": {"fire": ["area", "urban"]}},
    ],
)
def test_interactions_and_fits_without_an_intercept_multiply_out(options):
    _, X, y = zoo.fitted_with_terms("inar")
    X = X.assign(area=np.resize([*"aab"], len(X)))
    check(zoo.blank("inar", **options).fit(X, y), X)


def test_every_column_of_a_poisson_table():
    X, y = pd.DataFrame({"zone": [*"bbbaac"]}), [1, 2, 3, 7, 5, 1]
    model = SarmanovGLM(margins="poisson").fit(X, y, exposure=2.0)
    table = rating_table(model, X, y, exposure=2.0, level=0.9)
    assert table["level"].tolist() == ["", *"abc"]
    assert table["exposure"].tolist() == [12, 4, 6, 2] and table["claims"].tolist() == [
        19,
        12,
        6,
        1,
    ]
    assert_allclose(table["relativity"], [1, 3, 1, 0.5])
    reach = stats.norm.ppf(0.95) * np.sqrt([1 / 6, 1 / 6 + 1 / 12, 0, 1 / 6 + 1])
    assert_allclose(table["ci_upper"], table["relativity"] * np.exp(reach), rtol=1e-5)
    assert_allclose(table["ci_lower"], table["relativity"] / np.exp(reach), rtol=1e-5)
    assert list(rating_table(model, X, exposure=1))[-1] == "exposure"


def test_the_base_rates_interval_counts_the_thinnings_error():
    model = zoo.blank("inar").fit(*zoo.panel("inar", 300))
    labels, kept = ["intercept[fire]", "thinning[fire, fire, lag 1]"], 1 - model.thinning_[0, 0, 0]
    slopes, row = np.array([1, 1 / kept]), rating_table(model).iloc[0]
    error = np.sqrt(slopes @ model.cov_params_.loc[labels, labels] @ slopes)
    assert_allclose(row["relativity"], np.exp(model.intercept_[0]) / kept)
    assert_allclose(np.log(row["ci_upper"] / row["relativity"]), 1.959964 * error, rtol=1e-6)


@pytest.mark.parametrize("name", [*zoo.COUNTS, "gb2"])
def test_a_relativity_is_the_ratio_of_prices_or_has_a_note(name):
    model, table = zoo.truth(name), relativities(zoo.truth(name))
    prices = new_customers(model, pd.DataFrame({"age": [0, 1, 0], "urban": [0, 0, 1]}))
    is_ratio = np.isclose(table["relativity"], (prices[1:] / prices[0]).T.ravel(), rtol=1e-9)
    assert (is_ratio == (table["note"] == "")).all()


def test_relativities_show_a_curve_and_every_shrunk_level():
    model = zoo.fitted_with_terms("inar")[0]
    table = relativities(model).loc["fire"]
    expected = rating_table(model).query("target == 'fire' and factor in ['age', 'zone']")
    expected.index = expected["factor"] + "=" + expected["level"].astype(str)
    shown = table.drop("urban")
    assert len(shown) == len(expected) - 2  # all but the base zone and the unseen ones
    assert_allclose(shown.iloc[:, :3], expected.loc[shown.index].iloc[:, 3:6])


@pytest.mark.parametrize(
    "name", zoo.slow_for(zoo.COUNTS, "copula_t", "copula_toeplitz", "re_zip", "re_zinb")
)
def test_the_experience_factor_is_the_prediction_over_a_new_customers(name):
    X, y = zoo.panel(name, 20)
    model = zoo.truth(name).update(X, y)
    expected = model.predict(X) / model.predict(X, y_lag=np.full((len(X), 2, 2), np.nan))
    assert_allclose(model.experience_factor(X), expected, rtol=1e-9)


def test_full_thinning_without_cross_effects_is_a_product():
    values = zoo.parameters("inar")
    model = MultivariateINARRegressor(thinning="full").set_fitted_params(**values)
    assert_allclose(rating_table(model)["relativity"].iloc[0], np.exp(-0.3) / 0.7)
