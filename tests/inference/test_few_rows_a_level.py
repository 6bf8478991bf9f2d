"""Shared parameters and clustered errors where a level has few rows or few clusters; simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.base import clone

from skcount import CredibilityGLM, GammaGLM, SarmanovGLM
from skcount.exceptions import BalanceWarning, UnboundedEstimateWarning
from skcount.inference import term_tests
from skcount.ratemaking import rating_table
from tests import zoo


def ignoring(category):
    return pytest.mark.filterwarnings(f"ignore::skcount.exceptions.{category.__name__}")


def companies(n_levels, n_rows, seed=0, mean=5.0, shape=3.0):
    rng, company = np.random.default_rng(seed), np.repeat(np.arange(n_levels), n_rows)
    means = mean * np.exp(rng.normal(0, 0.5, n_levels)[company])
    y = rng.poisson(means * rng.gamma(shape, 1 / shape, len(company)))
    return pd.DataFrame({"company": company}), y


@pytest.mark.slow
def test_the_shape_is_close_to_that_of_mgcv():
    """mgcv 1.9.4 has 3.332 by REML; the penalised likelihood alone would give 5.95."""
    assert_allclose(
        SarmanovGLM(shrink=["company"]).fit(*companies(150, 3)).shape_, 3.332, rtol=0.01
    )


@pytest.mark.parametrize(("mean", "shape"), zoo.slow_except([(5, 3), (2000, 500)], 5))
def test_the_shape_maximises_the_laplace_marginal_likelihood(mean, shape):
    X, y = companies(40, 3, mean=mean, shape=shape)
    model = SarmanovGLM(shrink=["company"]).fit(X, y)
    design = np.column_stack([np.ones(len(y)), pd.get_dummies(X["company"])])
    prior = np.diag([0.0] + [model.terms_["strength"].item()] * 40)

    def loss(log_shape):
        k, coef = np.exp(log_shape), np.append(np.log(mean), np.zeros(40))
        for _ in range(15):
            mu = np.exp(design @ coef)
            precision = (design.T * k * mu * (k + y) / (k + mu) ** 2) @ design + prior
            coef += np.linalg.solve(precision, k * (y - mu) / (k + mu) @ design - prior @ coef)
        joint = stats.nbinom.logpmf(y, k, k / (k + mu)).sum() - coef @ prior @ coef / 2
        return (np.linalg.slogdet(precision)[1] - np.log(precision[0, 0])) / 2 - joint

    best = optimize.minimize_scalar(loss, bounds=np.log([shape / 7, shape * 7])).x
    assert_allclose(model.shape_, np.exp(best), rtol=0.005)
    assert_allclose(model.score(X, y) * len(y), model.log_likelihood_)


def test_a_factor_that_is_shrunk_to_nothing_leaves_the_shape_alone():
    y = companies(30, 1)[1]
    X, y = pd.DataFrame({"company": np.repeat(range(4), 30)}), np.tile(y, 4)
    expected = SarmanovGLM().fit(X[[]], y).shape_
    assert_allclose(SarmanovGLM(shrink=["company"]).fit(X, y).shape_, expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [SarmanovGLM, GammaGLM])
@ignoring(BalanceWarning)
def test_with_two_rows_a_level_the_shapes_interval_holds(estimator):
    rows = []
    for seed in range(40):
        X, y = companies(100, 2, seed, mean=5.0 if estimator is SarmanovGLM else 1e4)
        rows.append(estimator(shrink=["company"]).fit(X, y).summary().iloc[-1])
    rows = pd.DataFrame(rows)
    assert_allclose(rows["estimate"].median(), 3.0, rtol=0.1)
    assert ((rows["ci_lower"] < 3) & (rows["ci_upper"] > 3)).mean() > 0.87


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "label", "tolerance"),
    [
        ("poisson_normal", "sigma[fire]", 0.07),
        ("credibility_plain", "sigma[fire]", 0.07),
        ("poisson_gamma", "shape[fire]", 0.2),
        ("inar", "thinning[fire, fire, lag 1]", 0.03),
        ("copula", "rho[fire]", 0.06),
    ],
)
@ignoring(BalanceWarning)
def test_a_factor_with_two_subjects_a_level_hides_no_other_parameter(name, label, tolerance):
    X, truth, estimates = zoo.rows(200, 3), zoo.truth(name, 1), []
    X["exposure"] *= 5
    for seed in range(6):
        hidden = np.exp(np.random.default_rng(seed).normal(0, 0.8, 100))[X["policy"] // 2]
        y = truth.simulate(X.assign(exposure=X["exposure"] * hidden), random_state=seed)
        model = zoo.blank(name, shrink=["zone"])
        model.fit(X.assign(zone=X["policy"] // 2), pd.DataFrame(y, columns=["fire"]))
        estimates.append(model.params_[label])
    assert_allclose(np.mean(estimates), truth.params_[label], atol=tolerance)


@pytest.mark.slow
def test_a_random_effect_that_the_factor_would_absorb_leaves_its_bound():
    rng, (policy, year) = np.random.default_rng(2), np.divmod(np.arange(600), 3)
    logs = rng.normal(1.0, 0.6, 100)[policy // 2] + rng.normal(0, 0.2, 200)[policy]
    model = CredibilityGLM(margins="poisson", dynamic=False, shrink=["zone"])
    model.fit(pd.DataFrame({"zone": policy // 2}), rng.poisson(np.exp(logs)), ids=policy, time=year)
    assert_allclose(model.sigma_, 0.2, atol=0.08)


def fleets(seed=0, n_rare=1):
    """200 fleets of 5 rows with a random effect each; the first few make up a level."""
    rng, fleet = np.random.default_rng(seed), np.repeat(np.arange(200), 5)
    X = pd.DataFrame({"fleet": fleet, "kind": np.where(fleet < n_rare, "rare", "usual")})
    return X, rng.poisson(2.0 * rng.gamma(4.0, 0.25, 200)[fleet])


ROBUST = SarmanovGLM(margins="poisson", id_col="fleet", cov_type="robust")


def test_a_level_with_one_cluster_borrows_the_variance_between_the_others():
    X, y = fleets()
    claims = np.bincount(X["fleet"], y)
    means = np.append(claims[0], np.full(199, claims[1:].mean()))
    excess, weights = (claims - means) ** 2 - means, (1 + means) ** -2
    between = weights @ excess / (weights @ means**2)
    of_usual = ((claims - means) ** 2).sum() / claims[1:].sum() ** 2
    cov = clone(ROBUST).fit(X, y).cov_params_
    assert_allclose(np.diag(cov), [of_usual, of_usual + 1 / claims[0] + between], rtol=1e-4)


def test_levels_with_many_clusters_keep_the_plain_sandwich():
    """The counts vary less than the Poisson's, so the working covariance would show."""
    X = fleets(n_rare=80)[0]
    y = np.random.default_rng(0).binomial(3, 0.7, len(X))
    claims = pd.Series(y).groupby([X["kind"], X["fleet"]]).sum().groupby("kind")
    variances = claims.var(ddof=0) * claims.size() / claims.sum() ** 2
    cov = clone(ROBUST).fit(X, y).cov_params_
    assert_allclose(np.diag(cov), [variances["usual"], variances.sum()], rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"interactions": [("kind", "x")]},
        {"interactions": [("kind", "x")], "smooth": ["x"]},
        {"base_levels": {"kind": "rare"}},
        {"shrink": ["kind"]},
    ],
    ids=str,
)
@pytest.mark.slow
def test_no_term_with_one_claim_gets_a_smaller_error_than_the_models_own(options):
    X, y = fleets(n_rare=30)
    X["x"] = np.resize([0, 1, 2, 3, 4], len(X))
    y[:150] = np.arange(150) == 2
    X["size"] = np.where((X["kind"] == "rare") & (X.index != 2), 0.01, 1.0)
    model = clone(ROBUST).set_params(exposure_col="size", **options)
    robust, plain = (
        rating_table(clone(model).set_params(cov_type=kind).fit(X, y))
        for kind in ("robust", "hessian")
    )
    widths = [np.log(table["ci_upper"] / table["relativity"]) for table in (robust, plain)]
    is_thin = widths[1] > 0.5
    assert is_thin.any() and (widths[0] > 0.97 * widths[1])[is_thin].all()


@pytest.mark.slow
@pytest.mark.parametrize("n_rare", [1, 2, 5])
@ignoring(UnboundedEstimateWarning)
def test_the_interval_of_a_rare_level_holds(n_rare):
    fits = (clone(ROBUST).fit(*fleets(seed, n_rare)) for seed in range(200))
    assert 0.91 < np.mean([term_tests(model)["p_value"].item() > 0.05 for model in fits]) < 0.99


@pytest.mark.slow
def test_a_shrunk_factor_with_few_claims_a_level_keeps_the_power_of_its_test():
    rejections = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        X = pd.DataFrame({"zone": rng.integers(0, 100, 3000)})
        y = rng.poisson(0.15 * np.exp(rng.normal(0, 0.25, 100)[X["zone"]]))
        model = SarmanovGLM(margins="poisson", shrink=["zone"])
        fits = [clone(model).set_params(cov_type=kind).fit(X, y) for kind in ("robust", "hessian")]
        rejections.append([term_tests(fit)["p_value"].item() < 0.05 for fit in fits])
    robust, plain = np.mean(rejections, axis=0)
    assert robust > 0.8 * plain > 0.4


@pytest.mark.slow
def test_a_shrunk_level_with_one_large_cluster_keeps_its_error():
    X, y = fleets()
    model = clone(ROBUST).set_params(shrink=["kind"])
    X["kind"], y = X["fleet"], 10 * y
    robust, plain = (
        np.diag(clone(model).set_params(cov_type=kind).fit(X, y).cov_params_)
        for kind in ("robust", "hessian")
    )
    assert (robust > 0.8 * plain).all() and np.median(robust / plain) < 1.2


@pytest.mark.slow
@pytest.mark.parametrize("name", zoo.CLASSES)
def test_every_estimator_gives_a_level_of_one_subject_at_least_its_own_error(name):
    X, y = zoo.panel(name, 150, m=1 if name in ("gb2", "copula") else 2)
    subject = y.gt(0).groupby(X["policy"]).sum().min(axis=1).idxmax()
    X["kind"] = np.where(X["policy"] == subject, "rare", "usual")
    with zoo.tolerating_limits(zoo.blank(name)):
        robust, plain = (
            zoo.blank(name, cov_type=kind).fit(X, y).summary().filter(like="rare", axis=0)
            for kind in ("robust", "hessian")
        )
    assert (robust["std_error"] / plain["std_error"]).between(0.95, 2.0).all()


@pytest.mark.slow
@ignoring(UnboundedEstimateWarning)
def test_the_french_fleets_level_with_one_claim(french_fleets):
    X, y = french_fleets
    roles = {"id_col": "PolicyID", "time_col": "period", "exposure_col": "exposure"}
    X = X[[*roles.values(), "SumInsured", "VehiclAge"]]
    model = SarmanovGLM(split_periods=True, **roles).fit(X, y)
    row = rating_table(model, X, y).query("level == '<=7.6 Keur'").iloc[0]
    assert row["claims"] == 1 and row["ci_upper"] / row["ci_lower"] > np.exp(2 * 1.96)
    assert term_tests(model).loc[("claims", "SumInsured"), "p_value"] > 0.01
