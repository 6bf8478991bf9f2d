"""Random effects, copulas over time and GB2 amounts, against direct integration and SciPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from sklearn.base import clone

from skcount import GB2CopulaRegressor, LongitudinalCopulaGLM, RandomEffectsGLM
from skcount.exceptions import ApproximationWarning, UnboundedEstimateWarning
from skcount.inference import t_plot_test
from skcount.metrics import quantile_residuals
from tests import zoo


def history_likelihood(model, y, time=None):
    time = np.arange(len(y)) if time is None else time
    past = {"time": time} if len(y) > 1 else {"y_lag": np.nan}
    return model.pointwise_log_likelihood(np.zeros((len(y), 1)), y, **past).sum()


@pytest.mark.parametrize("y", [[0, 0, 0], [1, 0, 4, 2], [250], [140, 250, 190, 120]])
@pytest.mark.parametrize("shape", [np.inf, 1.5])
@pytest.mark.parametrize("zero_inflated", [False, True])
def test_quadrature_against_direct_integration(y, shape, zero_inflated):
    family = "poisson_normal" if shape == np.inf else "negbin_normal"
    zeros = {"zero_intercept": -0.7, "zero_coef": [0.0], "zero_sigma": 0.8} if zero_inflated else {}
    model = RandomEffectsGLM(family=family, zero_inflated=zero_inflated)
    model.set_fitted_params(intercept=-0.5, coef=[0.0], sigma=1.1, shape=shape, **zeros)
    u, w, y = np.linspace(-9, 12, 4001), np.linspace(-7, 7, 141)[:, None], np.array(y)
    mu, zero = np.exp(-0.5 + u), special.expit(-0.7 + 0.8 * w) * zero_inflated
    distribution = (
        stats.poisson(mu) if shape == np.inf else stats.nbinom(shape, shape / (shape + mu))
    )
    joint = np.prod([zero * (k == 0) + (1 - zero) * distribution.pmf(k) for k in y], axis=0)
    joint = joint * stats.norm.pdf(u, scale=1.1) * stats.norm.pdf(w)
    expected = np.log(integrate.trapezoid(integrate.trapezoid(joint, u), w[:, 0]))
    assert history_likelihood(model, y) == pytest.approx(expected, abs=2e-5)
    mean = model.predict([[0.0]], y_lag=y[None, :, None])
    assert_allclose(mean, (joint * (1 - zero) * mu).sum() / joint.sum(), rtol=1e-4)


@pytest.mark.parametrize(("sigma", "zero_sigma"), [(1.5, 0.8), (0.7, 3.0), (0.7, 10.0), (3, 4)])
@pytest.mark.parametrize("y", [[0], [0, 0, 0, 0], [3, 2, 4, 1], [0, 3, 0]])
def test_wide_effects_against_direct_integration(y, sigma, zero_sigma):
    model = RandomEffectsGLM(family="poisson_normal", zero_inflated=True).set_fitted_params(
        intercept=-0.5,
        coef=[0],
        sigma=sigma,
        zero_intercept=-1,
        zero_coef=[0],
        zero_sigma=zero_sigma,
    )
    v = np.linspace(-9, 9, 601)
    mu, zero = np.exp(-0.5 + sigma * v), special.expit(-1 + zero_sigma * v[:, None])
    pmf = np.array([zero * (k == 0) + (1 - zero) * stats.poisson.pmf(k, mu) for k in range(5)])
    posterior = pmf[y].prod(axis=0) * np.outer(stats.norm.pdf(v), stats.norm.pdf(v))
    posterior /= posterior.sum()
    joint = model.predict_distribution([[0.0]], y_lag=np.array(y)[None, :, None])
    assert_allclose(joint.pmf(range(5)), (pmf * posterior).sum(axis=(1, 2)), atol=1e-5)
    assert_allclose(joint.mean(), (posterior * (1 - zero) * mu).sum(), rtol=1e-4)


def test_the_250_claim_policy(wisconsin):
    (X, y), target = wisconsin, "VE"
    model = RandomEffectsGLM(family="poisson_normal", **zoo.WISCONSIN).fit(X, y[target])
    in_policy = X["PolicyNum"] == X["PolicyNum"][y[target].idxmax()]
    eta, u = (
        model.intercept_ + X[in_policy].iloc[:, 2:] @ model.coef_[0],
        np.linspace(-8, 12, 40001),
    )
    log_joint = stats.poisson.logpmf(y[target][in_policy], np.exp(eta.to_numpy() + u[:, None])).sum(
        axis=1
    )
    expected = special.logsumexp(
        log_joint + stats.norm.logpdf(u, scale=model.sigma_), b=u[1] - u[0]
    )
    assert y[target][in_policy].max() == 250
    assert_allclose(
        model.pointwise_log_likelihood(X, y[target])[in_policy].sum(), expected, rtol=1e-9
    )


def test_beta_effect_against_direct_integration():
    model = RandomEffectsGLM(family="negbin_beta")
    model.set_fitted_params(intercept=0.4, coef=[0.0], a=4.0, b=2.5)
    y = np.array([1, 0, 6, 2])
    direct = integrate.quad(
        lambda p: stats.nbinom.pmf(y, np.exp(0.4), p).prod() * stats.beta.pdf(p, 4, 2.5), 0, 1
    )
    assert_allclose(history_likelihood(model, y), np.log(direct[0]), rtol=1e-8)


@pytest.mark.filterwarnings("ignore::skcount.exceptions.BalanceWarning")
def test_too_few_nodes_are_reported():
    X, y = zoo.panel("poisson_normal", 300, m=1)
    y.loc[X["policy"] % 3 > 0] = 0
    with pytest.warns(ApproximationWarning, match="Raise n_nodes"):
        zoo.blank("poisson_normal", n_nodes=4).fit(X, y)


@pytest.mark.parametrize("copula", ["gaussian", "t"])
@pytest.mark.parametrize(
    ("correlation", "rho"),
    [("ar1", 0.6), ("ar1", -0.5), ("exchangeable", 0.4), ("toeplitz", [0.4, 0.2])],
)
def test_copula_against_scipy(copula, correlation, rho):
    model = LongitudinalCopulaGLM(
        copula=copula, correlation=correlation, order=2, n_draws=4096, random_state=0
    )
    model.set_fitted_params(
        intercept=0.5, coef=[0.0], shape=2.0, rho=rho, df=4.5 if copula == "t" else None
    )
    y, time = np.array([1, 0, 4, 2]), np.array([0, 1, 3, 4])
    distance = abs(np.subtract.outer(time, time))
    matrix = {
        "ar1": lambda: rho**distance,
        "exchangeable": lambda: np.where(distance, rho, 1),
        "toeplitz": lambda: np.array([1, *rho, 0, 0])[distance],
    }[correlation]()
    latent = stats.t(4.5) if copula == "t" else stats.norm()
    low, high = (latent.ppf(stats.nbinom.cdf(y - k, 2, 2 / (2 + np.exp(0.5)))) for k in (1, 0))
    if copula == "t":
        expected = stats.multivariate_t.cdf(
            high, shape=matrix, df=4.5, lower_limit=low, maxpts=200_000, random_state=0
        )
    else:
        expected = stats.multivariate_normal.cdf(high, cov=matrix, abseps=1e-8, lower_limit=low)
    assert history_likelihood(model, y, time) == pytest.approx(np.log(expected), abs=2e-3)


def test_copula_far_in_the_tail():
    """With no correlation the Gaussian copula must give back the margin, even at 1e-2000."""
    model = LongitudinalCopulaGLM(margins="poisson").set_fitted_params(
        intercept=0.0, coef=[0.0], rho=0.0
    )
    y = np.array([900, 0, 60, 900])
    assert_allclose(history_likelihood(model, y), stats.poisson.logpmf(y, 1).sum(), rtol=1e-9)


@pytest.mark.slow
def test_jitter_approaches_the_exact_likelihood_and_states_its_error():
    X, y = zoo.panel("copula", 60, m=1)
    exact = zoo.blank("copula", n_draws=2048).fit(X, y)
    jittered = [zoo.blank("copula", method="jitter", n_draws=n).fit(X, y) for n in (16, 2048)]
    errors = [abs(model.log_likelihood_ - exact.log_likelihood_) for model in jittered]
    assert errors[1] < errors[0] / 5
    for model, error in zip(jittered, errors, strict=True):
        assert exact.log_likelihood_se_ < model.log_likelihood_se_ > error / 4


def test_results_repeat_for_a_random_state():
    X, y = zoo.panel("copula", 40, m=1)
    first, again, other = (zoo.blank("copula", random_state=s).fit(X, y) for s in (1, 1, 2))
    assert first.log_likelihood_ == again.log_likelihood_ != other.log_likelihood_


@pytest.mark.slow
def test_toeplitz_stays_positive_definite_and_predicts_longer_histories():
    X, (ids, time) = np.zeros((240, 1)), np.divmod(np.arange(240), 3)
    truth = LongitudinalCopulaGLM(correlation="toeplitz", random_state=0)
    truth.set_fitted_params(intercept=2.0, coef=[0.0], shape=2.0, rho=0.68)
    y = truth.simulate(X, 0, ids=ids, time=time)
    model = LongitudinalCopulaGLM(correlation="toeplitz", n_draws=64, random_state=0)
    model.fit(X, y, ids=ids, time=time)
    assert 0.5 < model.rho_.item() < 0.5**0.5  # valid for three periods, but not for many
    assert_allclose(model.predict_proba([[0]], y_lag=np.full((1, 30, 1), 4)).sum(), 1)


@pytest.mark.parametrize("name", zoo.slow_for(["negbin_normal", "copula"], "copula"))
def test_several_targets_are_fitted_each_by_itself(name):
    X, y = zoo.panel(name)
    joint, *alone = (
        zoo.blank(name).fit(X, y[columns]) for columns in (["fire", "water"], "fire", "water")
    )
    assert_allclose(joint.log_likelihood_, sum(model.log_likelihood_ for model in alone))
    separate = pd.concat([model.summary() for model in alone]).loc[joint.params_.index]
    assert_allclose(joint.summary().iloc[:, :2], separate.iloc[:, :2], rtol=1e-3, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["copula", "copula_t"])
def test_t_plot_accepts_the_true_copula_and_rejects_a_wrong_one(name):
    pvalues = []
    for seed in range(6):
        X, y = zoo.panel(name, 500, n_years=5, m=1, seed=seed)
        pvalues.append(t_plot_test(zoo.truth(name, 1), X, y, random_state=seed)["p_value"].item())
    assert stats.combine_pvalues(pvalues).pvalue > 0.05
    X, y = zoo.panel(name, 1500, n_years=5, m=1)
    wrong = zoo.blank(name).set_fitted_params(**zoo.parameters(name, 1) | {"rho": -0.1})
    assert t_plot_test(wrong, X, y, random_state=0)["p_value"].item() < 1e-6


GB2 = {
    "intercept": [0.3, -0.2],
    "coef": [[0.0], [0.0]],
    "a": [4.0, 3.0],
    "p": [0.7, 1.5],
    "q": [1.2, 2.0],
}


def gb2_margin(j, y, u):
    """The density and the cdf, through SciPy's beta prime."""
    a, p, q = (GB2[name][j] for name in "apq")
    z = (y / np.exp(GB2["intercept"][j] + u)) ** a
    return stats.betaprime.pdf(z, p, q) * a * z / y, stats.betaprime.cdf(z, p, q)


def test_gb2_against_direct_integration():
    model = GB2CopulaRegressor().set_fitted_params(**GB2, sigma=[0.5, 0.3], correlation=0.6)
    y = np.array([[1.2, 0.5], [2.5, np.nan], [np.nan, np.nan], [0.9, 0.7]])
    u = np.meshgrid(np.linspace(-2.5, 2.5, 251), np.linspace(-1.8, 1.8, 241), indexing="ij")
    joint = stats.norm.pdf(u[0], scale=0.5) * stats.norm.pdf(u[1], scale=0.3) * 0.02 * 0.015
    for row in y:
        parts = [gb2_margin(j, row[j], u[j]) for j in range(2) if row[j] > 0]
        joint = joint * np.prod([density for density, _ in parts], axis=0)
        if len(parts) == 2:
            z = stats.norm.ppf(np.stack([cdf for _, cdf in parts], axis=-1))
            joint *= stats.multivariate_normal.pdf(z, cov=[[1, 0.6], [0.6, 1]]) / stats.norm.pdf(
                z
            ).prod(axis=-1)
    assert history_likelihood(model, y) == pytest.approx(np.log(joint.sum()), abs=1e-6)
    posterior, past = joint / joint.sum(), {"y_lag": y[None, ::-1]}
    levels = np.array([0.01, 0.5, 0.9])
    quantiles, means = (
        model.predict_quantile([[0]], levels, **past)[:, 0],
        model.predict([[0]], **past)[0],
    )
    for j in range(2):
        cdf = [(gb2_margin(j, value, u[j])[1] * posterior).sum() for value in quantiles[:, j]]
        assert_allclose(cdf, levels, atol=1e-6)
        unit = integrate.quad(lambda t, j=j: t * gb2_margin(j, t, 0.0)[0], 0, np.inf)[0]
        assert_allclose(means[j], unit * (np.exp(u[j]) * posterior).sum(), rtol=1e-6)


def test_gb2_quantiles_of_a_new_subject_whose_effect_dwarfs_the_noise():
    model = GB2CopulaRegressor().set_fitted_params(
        intercept=0.0, coef=[0.0], a=40, p=1, q=1, sigma=1.0
    )
    expected = np.exp(stats.norm.ppf([0.1, 0.3, 0.95]) * np.sqrt(1 + np.pi**2 / 3 / 40**2))
    assert_allclose(
        model.predict_quantile([[0]], [0.1, 0.3, 0.95], y_lag=np.nan)[:, 0], expected, rtol=2e-3
    )


def test_gb2_mean_that_does_not_exist():
    model = GB2CopulaRegressor(random_effects=False)
    model.set_fitted_params(intercept=0.0, coef=[0.0], a=1.5, p=1.0, q=0.5)
    with pytest.raises(ValueError, match=r"does not exist.*predict_quantile"):
        model.predict([[0]])
    assert_allclose(model.predict_quantile([[0]], 0.5), 3 ** (1 / 1.5))
    assert not hasattr(model, "predict_proba")


def test_gb2_refuses_amounts_that_are_not_positive():
    X, y = zoo.panel("gb2")
    y.loc[7, "water"] = 0.0
    with pytest.raises(ValueError, match=r"'water'.*positive.*row 7.*NaN"):
        zoo.blank("gb2").fit(X, y)


@pytest.mark.slow
def test_insurance_demand_as_it_is(real):
    table = real("insurance_demand.csv")
    X, y = table.drop(columns=["Auto", "FireProp"]), table[["Auto", "FireProp"]]
    model = GB2CopulaRegressor(id_col="Name", time_col="Time")
    with pytest.warns(UnboundedEstimateWarning, match=r"p\[FireProp\] ran to a limit"):
        model.fit(X, y)
    assert "limit" in model.summary().loc["p[FireProp]", "note"]
    assert_allclose(model.score(X, y) * len(X), model.log_likelihood_)
    assert quantile_residuals(model, X, y).isna().equals(y.isna())
    with pytest.warns(UnboundedEstimateWarning, match="ran to a limit"):
        assert clone(model).set_params(random_effects=False).fit(X, y).aic_ > model.aic_ + 100


def test_gb2_with_more_features_than_rows():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(30, 45)), rng.lognormal(size=30)
    model = GB2CopulaRegressor(random_effects=False, alpha=20.0)
    with pytest.warns(UnboundedEstimateWarning, match="ran to a limit"):
        model.fit(X, y)
    lower, upper = model.predict_quantile(X, [0.05, 0.95])
    assert model.converged_ and (upper > 3 * lower).all()  # it has not collapsed onto the data
