"""The terms under every estimator, with weights, other inputs, searches, and wrong options."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from skcount import SarmanovGLM
from skcount.exceptions import UnboundedEstimateWarning
from skcount.model_selection import PanelSplit
from tests import zoo


@pytest.mark.parametrize("name", zoo.slow_for(zoo.CLASSES, "gb2", "copula", "credibility"))
def test_every_estimator_finds_a_curve_and_a_factor(name):
    model, X, y = zoo.fitted_with_terms(name)
    terms = model.terms_.query("target == 'fire'").set_index("term")
    assert (
        model.converged_ and terms.loc["age", "edf"] > 1.8 and 0.2 < terms.loc["zone", "std"] < 0.9
    )
    assert_allclose(model.score(X, y) * len(X), model.log_likelihood_, rtol=1e-7)
    assert model.summary().filter(like="zone", axis=0).index[0] == "edf[fire, zone]"
    assert len(model.summary().filter(regex="zone|age", axis=0)) == 2 * y.shape[1]


def options():
    return {"smooth": ["age"], "shrink": ["zone"], **zoo.ROLES}


def test_weights_repeat_rows():
    _, X, y = zoo.fitted_with_terms("glm")
    weights = X.index % 3
    X, again = X.drop(columns=["policy", "year"]), X.index.repeat(weights)
    model = SarmanovGLM(smooth=["age"], shrink=["zone"], exposure_col="exposure")
    weighted, repeated = clone(model).fit(X, y, weights), model.fit(X.loc[again], y.loc[again])
    assert_allclose(weighted.predict(X), repeated.predict(X), rtol=1e-5)
    assert_allclose(weighted.n_params_, repeated.n_params_, rtol=1e-5)


def test_each_target_has_its_own_terms_and_smoothing_parameters():
    _, X, y = zoo.fitted_with_terms("glm")
    both = SarmanovGLM(dependence="none", features={"water": ["age"]}, **options()).fit(X, y)
    alone = SarmanovGLM(**options()).fit(X, y["fire"])
    assert_allclose(both.predict(X)[:, 0], alone.predict(X), rtol=2e-3)
    assert both.terms_.query("target == 'water'")["term"].tolist() == ["age"]


@pytest.mark.slow
def test_polars_arrays_and_searches_give_the_same_fit():
    _, X, y = zoo.fitted_with_terms("glm")
    expected = SarmanovGLM(**options()).fit(X, y).predict(X)
    frame = pl.from_pandas(X)
    assert_allclose(SarmanovGLM(**options()).fit(frame, y).predict(frame), expected)
    numbers = X.assign(zone=pd.factorize(X["zone"])[0]).to_numpy(dtype=float)
    by_number = SarmanovGLM(exposure_col=2, features=[3, 4, 5], shrink=[5], smooth=[3])
    assert_allclose(by_number.fit(numbers, y).predict(numbers), expected, rtol=1e-6)
    grid = {"sarmanovglm__smooth": [None, ["age"]]}
    search = GridSearchCV(make_pipeline(SarmanovGLM(**options())), grid, cv=PanelSplit("year", 2))
    assert_allclose(search.fit(X, y).predict(X), expected)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"smooth": ["height"]}, "smooth mentions 'height', but the feature columns"),
        ({"shrink": ["policy"]}, "shrink mentions 'policy'"),
        ({"smooth": ["zone"]}, "'zone' of X is in smooth, but holds text"),
        ({"smooth": ["urban"]}, "too few distinct values"),
        ({"monotonic_cst": {"zone": 1}}, "unordered factor"),
        ({"monotonic_cst": {"age": 2}}, "1 .rising."),
        ({"base_levels": {"zone": "nowhere"}}, "absent from the training rows"),
        ({"base_levels": {"age": 0}}, "a plain number"),
        ({"smooth": ["age"], "base_levels": {"age": 9}}, "run from -1 to 1"),
        ({"smooth": ["age"], "shrink": ["age"]}, "both smooth and shrink"),
        ({"interactions": [("age", "urban")]}, "two numbers"),
        ({"interactions": ["age", "zone"]}, "list of pairs"),
        ({"interactions": [("age", "zone")], "monotonic_cst": {"age": 1}}, "undo its direction"),
        ({"shrink": ["zone"], "fit_intercept": False}, "Set fit_intercept=True"),
    ],
)
def test_wrong_options_are_refused(wrong, message):
    with pytest.raises(ValueError, match=message):
        SarmanovGLM(**zoo.ROLES, **wrong).fit(*zoo.fitted_with_terms("glm")[1:])


def test_published_parameters_cannot_have_terms():
    with pytest.raises(ValueError, match="plain numbers"):
        SarmanovGLM(smooth=["x0"]).set_fitted_params(intercept=0.0, coef=[1.0], shape=1.0)


def test_importances_are_the_spread_of_each_columns_effect():
    model, X, _ = zoo.fitted_with_terms("glm")
    logs = np.log(model.predict(X.assign(age=0.0, urban=0, exposure=1.0), y_lag=np.nan))
    found = dict(zip(X, model.importances_, strict=True))
    assert_allclose(found["zone"], np.linalg.norm(logs.std(axis=0)))
    assert_allclose(found["urban"], X["urban"].std(ddof=0) * np.linalg.norm(model.coef_[:, 11]))
    assert found["exposure"] > max(found["zone"], found["age"])


@pytest.mark.parametrize("seed", zoo.slow_except(range(12), 0, 1))
def test_many_terms_on_few_claims_converge(seed):
    """Some steps and levels have no claims, so the data hardly fix their penalties."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.normal(size=90), "noise": rng.uniform(size=90)})
    X["zone"] = rng.integers(0, 12, 90)
    y = rng.poisson(np.exp(rng.normal([-2.5, -0.5, 1.0], 0.8, (90, 3)) - 0.4 * X[["x"]].to_numpy()))
    model = SarmanovGLM(
        smooth=["x", "noise"], monotonic_cst={"x": 1, "noise": -1}, shrink=["zone"]
    ).fit(X, y)
    assert model.converged_ and model.terms_["strength"].between(0.01, 1e9).all()
    assert_allclose(model.predict(X).sum(axis=0), y.sum(axis=0), rtol=0.25)


def test_a_mixture_keeps_its_errors_where_a_monotone_curve_is_held_flat():
    """Across the bound its likelihood curves the wrong way. The curve is as good as left out."""
    X, rng = zoo.rows(150)[["policy", "year"]], np.random.default_rng(0)
    X = X.assign(x=rng.uniform(-1, 1, len(X)), other=rng.normal(size=len(X)))
    y = rng.poisson(3.0, len(X)) * (rng.random(len(X)) > 0.5 + 0.5 * X["x"].to_numpy())
    model = SarmanovGLM(margins="poisson", zero_inflated=True, id_col="policy", time_col="year")
    without = clone(model).fit(X.drop(columns="x"), y).summary()
    held = model.set_params(smooth=["x"], monotonic_cst={"x": 1}).fit(X, y).summary()
    assert held.loc["edf[y0, x]", "estimate"] < 1e-6
    assert_allclose(held["std_error"][without.index], without["std_error"], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 36, 112, 130])
def test_a_level_without_claims_is_never_significant(seed):
    """Each update of the penalties carries its coefficient further, until rounding hides it."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.normal(size=60), "flag": rng.choice(["a", "b", "b"], 60)})
    X["zone"] = rng.integers(0, 12, 60)
    y = (
        rng.poisson(0.3 * np.exp(rng.normal(0, 1, (12, 3))[X["zone"]]))
        * (X[["flag"]] == "a").values
    )
    interactions = [("x", "flag")] if seed % 3 else None
    model = SarmanovGLM(smooth=["x"], shrink=["zone"], interactions=interactions)
    with pytest.warns(UnboundedEstimateWarning):
        table = model.fit(X, y).summary()
    p_values = table.loc[table["note"] == "no finite estimate", "p_value"]
    assert len(p_values) and not (p_values < 0.3).any()
