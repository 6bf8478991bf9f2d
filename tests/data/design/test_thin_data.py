"""Terms on data that leave something open: rounded shares, levels with few values or no claims."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skcount import GammaGLM, RandomEffectsGLM, SarmanovGLM, load_model, save_model
from skcount.exceptions import CollinearityWarning, UnboundedEstimateWarning, UnseenLevelWarning
from skcount.ratemaking import Tariff, explain, rating_table, relativities
from tests import zoo


def poisson(**options):
    return SarmanovGLM(margins="poisson", **options)


def shares(n=1000):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.dirichlet([2, 2, 2], n), columns=["office", "workshop", "outdoors"])
    return X, rng.poisson(np.exp(X @ [0.5, 0, -0.5]))


ROUNDINGS = {
    **{f"{n} decimals": lambda X, n=n: X.round(n) for n in (2, 3, 5, 8, 12)},
    "percent": lambda X: (100 * X).round(1),
    "single precision": lambda X: X.round(4).astype("float32"),
}


@pytest.mark.parametrize("rounding", zoo.slow_except(ROUNDINGS, "8 decimals", "percent"))
def test_the_last_of_some_rounded_shares_is_left_out(rounding):
    X, y = shares()
    X = ROUNDINGS[rounding](X)
    with pytest.warns(CollinearityWarning, match="'outdoors' is left out.*'office', 'workshop'"):
        model = poisson().fit(X, y)
    two = X.drop(columns="outdoors")
    assert_allclose(model.predict(0.9 * X), poisson().fit(two, y).predict(0.9 * two), rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"smooth": ["office", "workshop", "outdoors"]},
        {"interactions": [("kind", name) for name in ("office", "workshop", "outdoors")]},
    ],
    ids=["curves", "slopes by level"],
)
@pytest.mark.slow
def test_rounded_shares_in_other_terms_price_as_the_exact_ones_do(options):
    X, y = shares()
    X["kind"] = np.resize(["a", "b", "c"], len(X))
    with pytest.warns(CollinearityWarning, match="but for rounding"):
        model = poisson(**options).fit(X.round(6), y)
    quotes = X[:30].round(2)
    assert_allclose(model.predict(quotes), poisson(**options).fit(X, y).predict(quotes), rtol=1e-3)


def test_shares_need_add_to_one_only_where_the_cover_is_held():
    X, y = shares()
    held = np.column_stack([np.ones(len(X)), X.index % 2])
    X, y = X.round(6).mul(np.where(held[:, 1], 1, 0.5), axis=0).round(6), y[:, None] * held
    with pytest.warns(CollinearityWarning, match="'outdoors' is left out"):
        model = poisson(dependence="none").fit(X, y, exposure=held)
    assert model.coef_[0, 2] != 0 == model.coef_[1, 2]


def test_rounded_shares_whose_decimals_are_lost_are_named():
    X, y = shares()
    X = X.round(6)
    with pytest.warns(CollinearityWarning, match="'outdoors' follows from 'office', 'workshop'"):
        poisson().fit((X - X.mean()) / X.std(), y)


@pytest.mark.parametrize(
    ("x", "other"),
    [
        (np.arange(18, 31), np.square),
        (np.arange(42, 59) / 10, np.square),
        (np.arange(2000, 2100) / 1000, np.square),
        (np.linspace(1000, 1010, 300), np.log),
        (np.arange(3000), lambda start: start + start % 7 * 10),
    ],
)
def test_a_small_residual_that_is_no_rounding_is_fitted(x, other):
    X = pd.DataFrame({"x": np.resize(x, 3000)}).assign(other=lambda X: other(X["x"]))
    y = np.random.default_rng(0).poisson(1.0, len(X))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'other' follows from 'x' to within 0.0[1-9]")
        assert poisson().fit(X, y).n_params_ == 3


def vehicles(n=2000):
    """Mopeds have 1 to 4 kW, and cars 40 to 159."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"kind": rng.choice(["moped", "car"], n, p=[0.3, 0.7])})
    is_moped = X["kind"] == "moped"
    X["power"] = np.where(is_moped, rng.integers(1, 5, n), rng.integers(40, 160, n))
    return X, rng.poisson(np.exp(X["power"] / np.where(is_moped, 4, 200)))


BY_KIND = {"smooth": ["power"], "interactions": [("power", "kind")]}
QUOTES = pd.DataFrame({"kind": ["moped", "moped", "car", "car"], "power": [35, 159, 1, 100]})
OTHER_BASES = [{"kind": "moped"}, {"power": 2}]
NEAREST = QUOTES.assign(power=[4, 4, 40, 100])


def price_by_table(table, quotes):
    rows = {(row.factor, str(row.level)): row.relativity for row in table.itertuples()}
    return [
        table["relativity"][0]
        * rows["kind", kind]
        * rows["power", str(power)]
        * rows["power:kind", f"{power}:{kind}"]
        for kind, power in quotes.to_numpy()
    ]


@pytest.mark.parametrize(
    "bases", [{}, *(pytest.param(b, marks=pytest.mark.slow) for b in OTHER_BASES)], ids=str
)
def test_a_levels_curve_is_flat_beyond_its_own_values(bases, tmp_path):
    X, y = vehicles()
    model = poisson(base_levels=bases, **BY_KIND).fit(X, y)
    expected = model.predict(NEAREST)
    assert_allclose(expected, np.exp([1, 1, 0.2, 0.5]), rtol=0.12)
    assert_allclose(model.score(X, y) * len(X), model.log_likelihood_)
    save_model(model, tmp_path / "model.json")
    assert_allclose(load_model(tmp_path / "model.json").predict(QUOTES), expected)
    assert_allclose(explain(model, QUOTES).drop(columns="prediction").prod(axis=1), expected)
    table = rating_table(model)
    assert_allclose(price_by_table(table, QUOTES), expected)
    for rows in (table, relativities(model)):
        assert rows[["ci_lower", "ci_upper"]].stack().between(0.1, 10).all()


@pytest.mark.slow
def test_the_interval_of_a_flat_end_is_that_of_the_nearest_values():
    """A moped at the base of 100 kW is one of 4 kW; by finite differences of the predictions."""
    model = poisson(base_levels={"power": 100}, **BY_KIND).fit(*vehicles())
    stored, step = model.get_fitted_params(), 1e-6

    def logs(shift):
        moved = {"intercept": model.intercept_ + shift[0], "coef": model.coef_ + shift[1:]}
        return np.log(clone(model).set_fitted_params(**stored | moved).predict(NEAREST))

    shifts = step * np.eye(len(model.params_))
    slopes = np.array([logs(shift) - logs(0 * shift) for shift in shifts]) / step
    contrast = slopes[:, 0] - slopes[:, 3]
    row = rating_table(model).query("level == 'moped'").iloc[0]
    error = np.log(row["ci_upper"] / row["relativity"]) / 1.959964
    assert_allclose(error, np.sqrt(contrast @ model.cov_params_ @ contrast), rtol=1e-4)


@pytest.mark.slow
def test_rows_that_are_not_fitted_do_not_stretch_a_levels_curve():
    X, y = vehicles()
    X, y = pd.concat([X, QUOTES[:2]], ignore_index=True), np.append(y, [0, 0])
    weights, exposure = np.ones((2, len(X)))
    weights[-1] = exposure[-2] = 0.0
    model = poisson(**BY_KIND).fit(X, y, weights, exposure=exposure)
    assert_allclose(model.predict(QUOTES, exposure=1.0), model.predict(NEAREST, exposure=1.0))


@pytest.mark.slow
def test_a_tariffs_table_gives_the_prices_at_the_flat_ends():
    X, y = vehicles()
    amounts = np.random.default_rng(0).gamma(20.0 * y, np.exp(X["power"] / 100))
    tariff = Tariff(poisson(**BY_KIND), GammaGLM(smooth=["power"])).fit(X, y, amounts)
    assert_allclose(price_by_table(rating_table(tariff), QUOTES), np.ravel(tariff.predict(QUOTES)))


def test_a_slope_far_beyond_its_levels_values_gets_a_warning():
    model = poisson(interactions=[("kind", "power")]).fit(*vehicles())
    model.predict(QUOTES.assign(power=[7, 1, 1, 200]))
    with pytest.warns(UnseenLevelWarning, match="2 row.*kind=moped has 'power' only from 1 to 4"):
        model.predict(QUOTES)


@pytest.mark.slow
def test_a_curve_in_two_interactions_is_named_in_the_fit_and_in_predictions():
    X, y = vehicles()
    model = poisson(smooth=["power"], interactions=[("power", "kind"), ("power", "use")])
    with pytest.warns(UnboundedEstimateWarning, match="kind=moped has 'power' only from 1 to 4"):
        model.fit(X.assign(use=np.resize(["a", "b"], len(X))), y)
    with pytest.warns(UnseenLevelWarning, match="first row 0 at 35"):
        model.predict(QUOTES.assign(use="a"))


@pytest.mark.parametrize(
    ("options", "bases"),
    [
        ({"interactions": [("kind", "power")]}, {"kind": "moped"}),
        ({"interactions": [("kind", "use")], "shrink": ["use"]}, {"kind": "moped", "use": "c"}),
        (BY_KIND, {"kind": "moped", "power": 2}),
    ],
    ids=["slopes", "cells", "curves"],
)
@pytest.mark.slow
def test_importances_are_an_analysis_of_variance_whatever_the_bases(options, bases):
    """Here it is done on the predictions for every row's one column with every row's other."""
    X, y = vehicles(150)
    X["use"] = np.resize([*"aabc"], len(X))
    y, (left, right) = y * (1 + (X["use"] + X["kind"] == "bcar")), options["interactions"][0]
    X = X[[left, right]]
    model = poisson(base_levels=bases, **options).fit(X, y)
    with warnings.catch_warnings(action="ignore", category=UnseenLevelWarning):
        logs = np.log(model.predict(X[[left]].merge(X[[right]], how="cross"))).reshape(150, 150)
    mains = np.array([logs.mean(axis=1), logs.mean(axis=0)])
    expected = np.sqrt(mains.var(axis=1) + (logs.diagonal() - mains.sum(axis=0)).var())
    assert_allclose(model.importances_, expected, rtol=1e-6)
    assert_allclose(poisson(**options).fit(X, y).importances_, expected, rtol=1e-6)


def book():
    X = zoo.rows(100).drop(columns="exposure")
    X["zone"], X["use"] = np.resize([*"AAABC"], len(X)), np.resize(["own", "own", "taxi"], len(X))
    return X, pd.Series(np.random.default_rng(0).poisson(1.0, len(X)), name="fire")


@pytest.mark.parametrize(
    ("rows", "options", "cause"),
    [
        ("zone == 'A'", {}, "no claims of fire where zone=A, so"),
        ("zone == 'B'", {"base_levels": {"zone": "B"}}, "no claims of fire where zone=B, so"),
        ("zone == 'B'", {"interactions": [("zone", "use")]}, "of fire where zone=B, so"),
        ("zone + use == 'Aown'", {"interactions": [("zone", "use")]}, "zone=A and use=own, so"),
        ("urban == 0", {}, "no claims of fire where urban is below 1, so"),
        ("year == 2023", {"trend": "last"}, "no claims of fire where the period is 2023, so"),
        ("(year + policy) % 2 == 0", {"order": 1}, "No claim follows some kind of past"),
    ],
)
def test_a_warning_names_the_rows_that_have_no_claims(rows, options, cause):
    X, y = book()
    model = poisson(id_col="policy", time_col="year", **options)
    with pytest.warns(UnboundedEstimateWarning, match=cause) as caught:
        model.fit(X, y.mask(X.eval(rows, engine="python"), 0))
    assert ("Merge rare levels" in str(caught[0].message)) == ("zone" in rows)


@pytest.mark.slow
def test_a_warning_blames_the_extra_zeros_where_every_level_has_claims():
    X, y = book()
    y = (y + 1) * ((X["urban"] == 1) | (X.index % 2 == 0))
    model = RandomEffectsGLM(family="poisson_normal", zero_inflated=True, zero_features=["urban"])
    with pytest.warns(UnboundedEstimateWarning, match="no more zeros than") as caught:
        model.fit(X[["urban"]], y, ids=X["policy"], time=X["year"])
    assert "no claims" not in str(caught[0].message)


@pytest.mark.parametrize("zone", ["A", "B"])
def test_a_level_that_never_holds_a_cover_is_named(zone):
    X, y = book()
    held = np.column_stack([np.ones(len(X)), X["zone"] != zone])
    counts = pd.DataFrame(y.to_numpy()[:, None] * held, columns=["fire", "water"])
    with pytest.warns(UnboundedEstimateWarning, match=f"observes water where zone={zone}: "):
        poisson(dependence="none").fit(X[["zone"]], counts, exposure=held)
    poisson(dependence="none", shrink=["zone"]).fit(X[["zone"]], counts, exposure=held)
    amounts = counts["water"] * np.random.default_rng(0).gamma(2.0, size=len(X))
    with pytest.warns(UnboundedEstimateWarning, match=f"observes water where zone={zone}: "):
        GammaGLM().fit(X[["zone"]], amounts, exposure=counts["water"])


def test_a_period_or_a_book_without_a_cover_is_not_said_to_lack_claims():
    X, y = book()
    for held, message in ((X["year"] < 2023, " where the period is 2023: "), (0 * y, ": ")):
        exposure = np.column_stack([np.ones(len(X)), held])
        with pytest.warns(UnboundedEstimateWarning, match="No fitted row observes y1" + message):
            poisson(dependence="none", trend="last").fit(
                X[["age"]], y.to_numpy()[:, None] * exposure, exposure=exposure, time=X["year"]
            )
