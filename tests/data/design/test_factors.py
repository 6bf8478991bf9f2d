"""Shrunk factors, base levels, interactions, and the penalty alpha."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.linear_model import PoissonRegressor

from skcount import SarmanovGLM
from skcount.exceptions import BalanceWarning, SpellingWarning, UnseenLevelWarning
from skcount.inference import term_tests
from skcount.ratemaking import explain


def poisson(**options):
    return SarmanovGLM(margins="poisson", tol=1e-13, **options)


def zones(deviation, seed=0, n=4000, n_zones=80):
    rng = np.random.default_rng(seed)
    zone = np.minimum(
        rng.integers(0, n_zones + 20, n), n_zones - 1
    )  # the last is by far the largest
    X = pd.DataFrame({"zone": [f"z{k}" for k in zone], "sex": rng.choice([*"FM"], n)})
    return X, rng.poisson(0.5 * np.exp(rng.normal(0, deviation, n_zones)[zone]))


def penalised_fit(dummies, y, strength):
    return PoissonRegressor(alpha=strength / len(y), solver="newton-cholesky", tol=1e-12).fit(
        dummies, y
    )


def test_a_shrunk_factor_maximises_the_laplace_marginal_likelihood():
    X, y = zones(0.3)
    model, dummies = poisson(shrink=["zone"]).fit(X[["zone"]], y), pd.get_dummies(X["zone"]) * 1.0
    design = np.column_stack([np.ones(len(y)), dummies])

    def information(strength):
        fit = penalised_fit(dummies, y, strength)
        mean = fit.predict(dummies)
        return fit, mean, (design.T * mean) @ design, np.diag([0] + [strength] * 80)

    def loss(log_strength):
        fit, mean, data, prior = information(np.exp(log_strength))
        joint = (
            stats.poisson.logpmf(y, mean).sum() - np.exp(log_strength) * fit.coef_ @ fit.coef_ / 2
        )
        return -joint - 40 * log_strength + np.linalg.slogdet(data + prior)[1] / 2

    term = model.terms_.iloc[0]
    best = np.exp(optimize.minimize_scalar(loss, bounds=(0, 6)).x)
    assert_allclose(term["strength"], best, rtol=0.03)  # the update ignores the weights' own change
    _, mean, data, prior = information(term["strength"])
    assert_allclose(model.predict(X[["zone"]]), mean, rtol=1e-6)
    assert_allclose(model.n_params_, np.trace(np.linalg.solve(data + prior, data)), rtol=1e-5)
    assert_allclose([term["edf"] + 1, term["std"] ** -2], [model.n_params_, term["strength"]])
    assert_allclose(model.aic_, 2 * model.n_params_ - 2 * stats.poisson.logpmf(y, mean).sum())


def test_an_unseen_level_gets_the_mean_over_levels_without_a_warning():
    X, y = zones(0.3)
    model = poisson(shrink=["zone"]).fit(X[["zone"]], y)
    known = model.predict(X[["zone"]].drop_duplicates())
    assert_allclose(model.predict(pd.DataFrame({"zone": ["new"]})), known.mean())


@pytest.mark.parametrize("base", ["F", "M"])
@pytest.mark.parametrize("partner", ["sex", "age"])
def test_an_unseen_level_in_an_interaction_gets_the_mean_of_its_own_prices(partner, base):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"zone": rng.integers(0, 12, 3000), "sex": rng.choice(["F", "M"], 3000)})
    X["age"] = rng.uniform(-1, 1, 3000)
    effects = rng.normal(0, 0.6, (3, 12))[:, X["zone"]]
    y = rng.poisson(np.exp(effects[0] + effects[1] * (X["sex"] == "M") + effects[2] * X["age"]))
    terms = {"shrink": ["zone"], "interactions": [("zone", partner)], "base_levels": {"sex": base}}
    model, new = poisson(**terms).fit(X, y), X[:8].assign(zone=[99, 3] * 4)
    expected = np.mean([model.predict(new.assign(zone=zone)) for zone in range(12)], axis=0)
    expected[1::2] = model.predict(new[1::2])
    assert_allclose(model.predict(new), expected)
    assert_allclose(explain(model, new).drop(columns="prediction").prod(axis=1), expected)


@pytest.mark.slow
def test_a_factor_without_an_effect_is_shrunk_to_nothing():
    """In half of all samples the levels vary less than by chance, and the estimate is 0."""
    fits = [poisson(shrink=["zone"]).fit(*zones(0.0, seed)) for seed in range(60)]
    edf = np.array([model.terms_["edf"].iloc[0] for model in fits])
    assert 0.35 < np.mean(edf < 0.01) < 0.7 and edf.mean() < 0.08 * 79


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"alpha": 1e-3},
        {"shrink": ["zone"]},
        {"alpha": 1e-3, "interactions": [("zone", "sex")]},
        {"shrink": ["zone"], "interactions": [("zone", "sex")]},
        {"fit_intercept": False},
        {"fit_intercept": False, "alpha": 1e-3},
    ],
    ids=str,
)
def test_the_base_changes_no_prediction(options):
    X, y = zones(0.3, n_zones=8)
    plain = poisson(**options).fit(X, y)
    moved = poisson(base_levels={"zone": "z2", "sex": "F"}, **options).fit(X, y)
    assert_allclose(moved.predict(X), plain.predict(X), rtol=1e-9)
    assert moved.coef_.shape == plain.coef_.shape
    if options.get("fit_intercept", True):
        base = pd.DataFrame({"zone": ["z2"], "sex": "F"})
        assert_allclose(moved.predict(base), np.exp(moved.intercept_))


def test_an_unseen_level_of_a_plain_factor_is_the_most_frequent_whatever_the_base():
    model = poisson(base_levels={"zone": "z2"}).fit(*zones(0.3, n_zones=8))
    with pytest.warns(UnseenLevelWarning, match="counted as 'z7'"):
        new, usual = model.predict(pd.DataFrame({"zone": ["new", "z7"], "sex": "F"}))
    assert new == usual


def test_alpha_penalises_every_level_and_counts_effective_parameters():
    X, y = zones(0.3)
    dummies = pd.get_dummies(X) * 1.0
    expected = penalised_fit(dummies, y, 1e-2 * len(y)).predict(dummies)
    model = poisson(alpha=1e-2).fit(X, y)
    assert_allclose(model.predict(X), expected, rtol=1e-6)
    assert 1 < model.n_params_ < 40
    copies = np.tile(np.random.default_rng(0).normal(size=(len(y), 1)), 5)
    assert_allclose(
        poisson(alpha=1e-9).fit(copies, y).aic_, poisson().fit(copies, y).aic_, atol=1e-3
    )


def test_an_interaction_of_factors_fits_every_cell():
    X, y = zones(0.3, n_zones=4)
    model = poisson(interactions=[("zone", "sex")]).fit(X, y)
    assert_allclose(model.predict(X), pd.Series(y).groupby([X["zone"], X["sex"]]).transform("mean"))


@pytest.mark.parametrize("shrink", [None, ["zone"]])
def test_an_interaction_with_a_number_gives_each_level_a_slope(shrink):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"zone": rng.choice([*"abc"], 6000), "age": rng.uniform(20, 60, 6000)})
    slopes = {"a": 0.02, "b": -0.02, "c": 0.0}
    y = rng.poisson(
        3 * np.exp(X["zone"].map(slopes) * (X["age"] - 40) + 20 * X["zone"].map(slopes))
    )
    model = poisson(interactions=[("zone", "age")], shrink=shrink).fit(X, y)
    for zone in slopes:
        in_zone = X["zone"] == zone
        alone = poisson().fit(X[["age"]][in_zone], y[in_zone]).predict(X[["age"]][in_zone])
        assert_allclose(model.predict(X[in_zone]), alone, rtol=5e-3 if shrink else 1e-7)
    months = X.assign(age=12 * X["age"] + 7)
    expected = model.predict(X)
    assert_allclose(model.fit(months, y).predict(months), expected, rtol=1e-6)


def test_term_tests_are_wald_tests_whatever_the_base():
    X, y = zones(0.1, n_zones=5)
    sums = pd.Series(y).groupby(X["zone"]).agg(["sum", "mean"])
    logs = np.log(sums["mean"])
    expected = sums["sum"] @ (logs - np.average(logs, weights=sums["sum"])) ** 2
    for options in ({}, {"base_levels": {"zone": "z1"}}, {"fit_intercept": False}):
        row = term_tests(poisson(**options).fit(X[["zone"]], y)).loc["y0", "zone"]
        found = row[["statistic", "df", "p_value"]].astype(float)
        assert_allclose(found, [expected, 4, stats.chi2.sf(expected, 4)], rtol=1e-5)
    with pytest.raises(ValueError, match="needs the covariance"):
        term_tests(poisson(cov_type=None).fit(X, y))


def test_levels_that_look_alike_get_one_warning():
    X = pd.DataFrame({"city": ["Liège", "Lie\u0300ge", "Gent", "gent ", "Mons"] * 4})
    with pytest.warns(SpellingWarning, match="differ only in letter case") as caught:
        poisson().fit(X, np.arange(20) % 3 + 1)
    message = str(caught.pop().message)
    assert not caught and "'gent '" in message and r"\u0300" in message and "Mons" not in message


def test_levels_that_differ_in_a_dot_get_no_warning():
    X = pd.DataFrame({"load": [".5 t", "5 t", "5 t."] * 2})
    model = poisson().fit(X, [1, 2, 3, 1, 2, 3])  # a warning would be an error here
    assert_allclose(model.predict(X[:3]), [1, 2, 3], rtol=1e-6)


@pytest.mark.parametrize("twins", [("1", 1), ("2", 2.0), ("True", True)])
def test_a_level_as_both_number_and_text_is_refused(twins):
    X = pd.DataFrame({"zone": pd.Series(["other", *twins] * 4, dtype=object)})
    with pytest.raises(ValueError, match=r"'zone'.*both as a number and as text.*row 2 .*astype"):
        SarmanovGLM().fit(X, np.arange(12) % 4)


@pytest.mark.slow
def test_a_shortfall_under_a_shrunk_factor_names_it(real):
    book = real("wisconsin_property_fund.csv")
    with pytest.warns(
        BalanceWarning, match=r"shrunk factor of few rows a level \(here \['PolicyNum"
    ):
        SarmanovGLM(shrink=["PolicyNum"]).fit(book[["PolicyNum", "LnCoverage"]], book["VE"])


def test_a_curve_in_two_interactions_warns_soon_beyond_its_level():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.integers(18, 76, 600), "sex": rng.choice([*"FM"], 600)})
    X["job"] = np.where((X["age"] >= 40) & (rng.random(600) < 0.5), "retired", "working")
    model = SarmanovGLM(
        margins="poisson", smooth=["age"], interactions=[("age", "job"), ("age", "sex")]
    )
    with pytest.warns(UserWarning, match="job=retired has 'age' only from 40"):
        model.fit(X, rng.poisson(1.0, 600))
    model.predict(X[:1].assign(job="retired", age=35))
    with pytest.warns(UserWarning, match="far beyond their level's data"):
        model.predict(X[:1].assign(job="retired", age=25))
