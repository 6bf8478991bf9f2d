"""Fixed effects come out as they went in, and act as the same exposure would."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone

import skcount
from skcount import SarmanovGLM, inference
from skcount.exceptions import InputError
from skcount.ratemaking import explain, rating_table, relativities
from tests import zoo
from tests.rules.books import tolerating_small_books

ZONES = {"a": 0.9, "b": [1.25, 2.0], "c": 1.0, "not yet sold": 3.0}
FIXED = {"zone": ZONES, "urban": [0.3, -0.2]}


def panel(name="glm_frailty", n_policies=60):
    X, y = zoo.panel(name, n_policies)
    return X.assign(zone=np.array([*"aabc"])[X["policy"] % 4]), y


def offsets(X):
    """The fixed effects' factors, ``(n, m)``."""
    zones = np.array([np.broadcast_to(ZONES[zone], 2) for zone in X["zone"]])
    return zones * np.exp(X[["urban"]].to_numpy() * FIXED["urban"])


def poisson(**options):
    return SarmanovGLM(margins="poisson", dependence="none", **zoo.ROLES | options)


@pytest.mark.parametrize(
    "name", zoo.slow_except([*zoo.CLASSES, "credibility_power", "negbin_beta"], "inar", "gamma")
)
def test_every_estimator_gives_them_back(name):
    X, y = panel(name)
    coarse = {"n_nodes": 5} if name == "gb2" else {}
    with tolerating_small_books():
        model = zoo.blank(name, fixed=FIXED, **coarse).fit(X, y)
    assert not model.params_.index.str.contains("zone|urban").any()
    table = rating_table(model).set_index(["factor", "level", "target"]).sort_index()
    for zone, given in ZONES.items():
        assert_allclose(table.loc[("zone", zone), "relativity"], given, rtol=1e-12)
    assert_allclose(np.log(table.loc["urban", "relativity"]), FIXED["urban"], rtol=1e-12)
    assert table.loc[["zone", "urban"], ["ci_lower", "ci_upper"]].isna().all(axis=None)
    assert table.loc[["(base rate)", "age"], "ci_lower"].notna().all()

    new = pd.DataFrame({"zone": [*ZONES], "urban": [0, 1, 0, 1], "age": 0.0, "exposure": 1.0})
    prices = model.predict(new, y_lag=np.full((4, 1, 2), np.nan))
    base_rates = table.loc["(base rate)", "relativity"].to_numpy()
    assert_allclose(prices, base_rates * offsets(new), rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("glm_frailty", {"dependence": "none"}),
        ("glm_frailty", {"dependence": "none", "fit_intercept": False, "alpha": 0.1}),
        ("poisson_gamma", {"trend": 0.03}),
        pytest.param("stationary", {"smooth": ["age"]}, marks=pytest.mark.slow),
    ],
)
@tolerating_small_books()
def test_they_are_the_same_as_an_exposure(name, options):
    X, y = panel(name)
    fixed = zoo.blank(name, fixed=FIXED, **options).fit(X, y)
    exposure = X[["exposure"]].to_numpy() * offsets(X)
    others = X.drop(columns=["zone", "urban", "exposure"])
    plain = zoo.blank(name, exposure_col=None, **options).fit(others, y, exposure=exposure)
    assert_allclose(fixed.predict(X), plain.predict(others, exposure=exposure), rtol=1e-4)
    assert_allclose(fixed.aic_, plain.aic_, rtol=1e-6)
    columns = ["estimate", "std_error"]
    assert_allclose(fixed.summary()[columns], plain.summary()[columns], rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_large_offset_alone(form):
    size, y = np.array([1.0, 3.0, 1e12]), [0, 0, 16]
    model = SarmanovGLM(margins="poisson", fixed={0: 1}).fit(form(np.log(size)[:, None]), y)
    assert_allclose(model.predict(np.log(size)[:, None]), 16 * size / size.sum(), rtol=1e-6)
    assert model.n_iter_ < 5


def test_a_tariff_with_nothing_left_to_estimate():
    X = pd.DataFrame({"zone": [*"aab"]})
    model = SarmanovGLM(margins="poisson", fit_intercept=False, fixed={"zone": {"a": 2, "b": 5}})
    assert_allclose(model.fit(X, [1, 0, 7]).predict(X), [2, 2, 5])


@pytest.mark.parametrize(
    "values", [[1, 2, 2], [1.0, np.nan, 2.0], [True, False, False], ["1", None, "2"]]
)
def test_levels_of_any_type_survive_json(values, tmp_path):
    X = pd.DataFrame({"band": values})
    given = {None if pd.isna(v) else v: k + 1.0 for k, v in enumerate(dict.fromkeys(values))}
    expected = np.array([given[None if pd.isna(v) else v] for v in values])
    given["7" if "1" in given else 7] = 9.0  # no training row has it
    for relativities_ in (given, json.loads(json.dumps(given)), pd.Series(given)):
        model = SarmanovGLM(margins="poisson", fixed={"band": relativities_}).fit(X, [2, 3, 5])
        skcount.save_model(model, tmp_path / "model.json")
        loaded = skcount.load_model(tmp_path / "model.json")
        for copy in (loaded, clone(loaded).fit(X, [2, 3, 5])):
            assert_allclose(copy.predict(X), 10 * expected / expected.sum(), rtol=1e-6)


def test_they_are_listed_whatever_features_says():
    X, y = panel()
    model = poisson(fixed=FIXED, features=["age"], warm_start=True).fit(X, y)
    listed = relativities(model).loc["water"]
    assert listed.loc["zone=b", "relativity"] == pytest.approx(2.0)
    assert listed["note"].to_dict() == {"age": "", "urban": "fixed"} | {
        f"zone={zone}": "fixed" for zone in ZONES
    }
    assert_allclose(explain(model, X).eval("zone * urban"), offsets(X).ravel())
    assert model.fit(X, y).n_iter_ <= 2


def test_a_level_without_a_value_is_refused():
    X, y = panel()
    lacking = poisson(fixed={"zone": {"a": 1, "b": 2}})
    row = X.index[X["zone"] == "c"][0]
    with pytest.raises(InputError, match=rf"'zone'.*without a value.*'c' in row {row} .*\['c'\]"):
        lacking.fit(X, y)
    with pytest.raises(InputError, match="without a value in fixed: NaN in row 0"):
        poisson(fixed=FIXED).fit(X, y).predict(X.assign(zone=None))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"zone": 1}}, "'zone' a coefficient, but it is a factor"),
        ({"fixed": {"zone": ZONES | {"a": 0}}}, "'a' of 'zone' the relativity 0"),
        ({"fixed": {"zone": ZONES | {"a": np.nan}}}, "'a' of 'zone' the value nan"),
        ({"fixed": {"age": [1, 2, 3]}}, r"one for each of \['fire', 'water'\]"),
        ({"fixed": {"urban": {0: 1, 1: 2, "1": 3}}}, "two entries for one level"),
        ({"fixed": {"height": 1}}, "fixed mentions 'height'"),
        ({"fixed": {"age": "1"}}, "'fixed' parameter"),
        ({"fixed": FIXED, "shrink": ["zone"]}, "both fixed and shrink"),
        ({"fixed": FIXED, "base_levels": {"zone": "a"}}, "both fixed and base_levels"),
        ({"fixed": FIXED, "interactions": [("age", "zone")]}, "both fixed and interactions"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        poisson(**options).fit(*panel())


def test_they_cannot_move_the_extra_zeros():
    with pytest.raises(InputError, match="'age' is in both fixed and zero_features"):
        zoo.blank("re_zip", fixed={"age": 1}).fit(*panel())


def test_edited_coefficients_do_not_load():
    model = poisson(fixed=FIXED).fit(*panel())
    stored = model.get_fitted_params()
    stored["coef"][0][-1] += 0.1
    with pytest.raises(ValueError, match="contradicts the fixed effect of 'zone'"):
        model.set_fitted_params(**stored)


def test_a_likelihood_ratio_tests_them_only_against_their_estimates():
    X, y = panel()
    free, fixed = poisson().fit(X, y), poisson(fixed=FIXED).fit(X, y)
    test = inference.likelihood_ratio_test(fixed, free)
    assert test.df == 6
    assert_allclose(test.statistic, 2 * (free.log_likelihood_ - fixed.log_likelihood_))
    for other in (poisson(fixed={"urban": 0.1}), poisson(features=["age", "zone"])):
        with pytest.raises(ValueError, match="do not fix the effect of 'urban' alike"):
            inference.likelihood_ratio_test(fixed, other.fit(X, y))
