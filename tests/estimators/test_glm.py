"""SarmanovGLM and the multivariate negative binomial."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sklearn.base import clone
from sklearn.linear_model import PoissonRegressor

from skcount import MultivariateNegativeBinomial, SarmanovGLM, add_lags
from skcount.exceptions import SinglePeriodWarning, UnseenLevelWarning
from tests import zoo

MU, SHAPE = np.array([0.6, 1.1, 0.4]), np.array([1.3, 2.5, 1.8])
OMEGA, OMEGA3 = {(0, 1): 0.7, (0, 2): -0.4, (1, 2): 0.5}, 0.3
KERNELS = ["counts", "frailty", "poisson_mixture"]


def model_with(kernel, **parameters):
    given = {"intercept": np.log(MU), "coef": np.ones((3, 1)), "shape": SHAPE}
    given |= {"omega": list(OMEGA.values()), "omega3": OMEGA3} | parameters
    return SarmanovGLM(kernel=kernel, three_way=True).set_fitted_params(**given)


def over_gamma(function, shape):
    return integrate.quad(
        lambda t: function(t) * stats.gamma.pdf(t, shape, scale=1 / shape), 0, np.inf, epsabs=1e-13
    )[0]


@pytest.mark.parametrize("kernel", zoo.slow_except(KERNELS, "poisson_mixture"))
def test_pmf_is_the_mixture_that_defines_it(kernel):
    """The integrand is a sum of products over the factors, so each integral is one-dimensional."""

    def integrals(y, mu, a):
        def poisson(t):
            return stats.poisson.pmf(y, mu * t)

        def laplace(t):
            return np.exp(-mu * t * (1 - np.exp(-1)))

        centre = over_gamma({"counts": laplace}.get(kernel, lambda t: np.exp(-t)), a)
        phi = {
            "counts": lambda t: np.exp(-y) - centre,
            "frailty": lambda t: np.exp(-t) - centre,
            "poisson_mixture": lambda t: np.exp(-y) - laplace(t),
        }[kernel]
        return over_gamma(poisson, a), over_gamma(lambda t: poisson(t) * phi(t), a)

    for y in [(0, 0, 0), (1, 0, 2), (4, 3, 1)]:
        plain, tilted = np.transpose(
            [integrals(*margin) for margin in zip(y, MU, SHAPE, strict=True)]
        )
        expected = plain.prod() + OMEGA3 * tilted.prod()
        expected += sum(w * tilted[j] * tilted[k] * plain[3 - j - k] for (j, k), w in OMEGA.items())
        assert_allclose(model_with(kernel).predict_proba([[0]], [y]).item(), expected, rtol=1e-8)


def test_shared_factor_is_the_mixture_that_defines_it():
    model = MultivariateNegativeBinomial()
    model.set_fitted_params(intercept=np.log(MU), coef=np.zeros((3, 1)), shape=1.7)
    for y in [(0, 0, 0), (1, 0, 2), (4, 3, 1)]:
        expected = over_gamma(lambda t, y=y: stats.poisson.pmf(y, MU * t).prod(), 1.7)
        assert_allclose(model.predict_proba([[0]], y).item(), expected, rtol=1e-8)


@pytest.mark.parametrize("omega", [0.5, 500.0, -500.0])
@pytest.mark.parametrize("kernel", KERNELS)
def test_margins_stay_negative_binomial_and_omega_is_scaled_just_enough(kernel, omega):
    model = model_with(kernel, omega=[omega, omega / 2, omega / 3])
    cells = zoo.vectors(42, 3)
    joint = model.predict_proba([[0]], cells).reshape(42, 42, 42)
    margins = [
        stats.nbinom.pmf(np.arange(42), a, a / (a + mu)) for a, mu in zip(SHAPE, MU, strict=True)
    ]
    for j, margin in enumerate(margins):
        assert_allclose(joint.sum(axis=tuple({0, 1, 2} - {j})), margin, atol=1e-13)
    factor = joint / np.einsum("i,j,k->ijk", *margins)
    assert model.omega_[0, 1] == omega and factor.min() > 0
    assert (factor.min() < 1e-4) == (abs(omega) > 1)


def test_a_row_is_scaled_only_if_it_is_invalid():
    model = SarmanovGLM(margins="poisson")
    model.set_fitted_params(intercept=[-3.0, -3.0], coef=[[1.0], [1.0]], omega=6.0)
    mu = np.exp([-3.0, 0.0])
    u = -mu * (1 - np.exp(-1)) * np.exp(-mu * (1 - np.exp(-1)))
    low = np.exp(-(1 - np.exp(-1)))
    used = model.predict_distribution([[0.0], [3.0]]).cov()[:, 0, 1] / u**2
    assert_allclose(used, [6.0, 1 / (low * (1 - low))], rtol=2e-6)


@pytest.mark.parametrize("kernel", KERNELS)
def test_zero_exposure_is_an_absent_target(kernel):
    X, cells = [[0.0], [1.0]], zoo.vectors(4, 2)
    three = model_with(kernel, omega=[30.0, 50.0, -40.0])
    two = SarmanovGLM(kernel=kernel).set_fitted_params(
        intercept=np.log(MU[:2]), coef=np.ones((2, 1)), shape=SHAPE[:2], omega=30.0
    )
    table = three.predict_proba(
        X, np.column_stack([cells, 0 * cells[:, 0]]), exposure=[[1, 2, 0]] * 2
    )
    assert_allclose(table, two.predict_proba(X, cells, exposure=[[1, 2]] * 2), rtol=1e-9)
    assert not three.predict_proba(X, [0, 0, 1], exposure=[[1, 2, 0]] * 2).any()


@pytest.mark.parametrize("kernel", zoo.slow_except(KERNELS, "frailty"))
def test_two_step_keeps_the_separate_coefficients_and_never_beats_ml(real, kernel):
    table = real("australian_health_survey.csv")
    X, y = table[["sex", "age", "income"]], table[["doctorco", "prescrib", "nondocco"]]
    separate = SarmanovGLM(dependence="none").fit(X, y)
    two_step = SarmanovGLM(kernel=kernel, method="two_step").fit(X, y)
    full = SarmanovGLM(kernel=kernel).fit(X, y)
    assert_allclose(two_step.coef_, separate.coef_, atol=1e-9)
    assert separate.log_likelihood_ + 100 < two_step.log_likelihood_ <= full.log_likelihood_
    errors = [model.summary()["std_error"][:12] for model in (two_step, separate)]
    assert_allclose(*errors, rtol=1e-7)


def test_two_step_robust_errors_agree_with_the_model_under_the_model():
    X, y = zoo.panel("glm_frailty", 4000)
    model = zoo.blank("glm_frailty", method="two_step")
    errors = [
        clone(model).set_params(cov_type=c).fit(X, y).summary() for c in ("hessian", "robust")
    ]
    assert_allclose(errors[0]["std_error"], errors[1]["std_error"], rtol=0.08)


def test_binding_boundary_is_reported_and_every_row_is_valid(real):
    table = real("australian_health_survey.csv")
    X, y = table[["sex", "age", "income"]], table[["doctorco", "prescrib", "nondocco"]]
    model = SarmanovGLM().fit(X, y)
    notes = model.summary()["note"]
    assert notes.filter(like="omega").str.contains("constraint active").all()
    assert (notes.filter(like="coef") == "").all()
    laplace = (model.shape_ / (model.shape_ + (1 - np.exp(-1)) * model.predict(X))) ** model.shape_
    factors = [
        1 + sum(model.omega_[j, k] * r[:, j] * r[:, k] for j, k in combinations(range(3), 2))
        for r in (corner - laplace for corner in zoo.vectors(2, 3))
    ]
    assert_allclose(np.min(factors), 1e-6, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "total"),
    [
        ({"order": 1}, -1940.7),
        ({"order": 1, "dependence": "none"}, -1948.2),
        ({"dependence": "none"}, -2024.2),
    ],
)
def test_wisconsin_2010(wisconsin, options, total):
    (X, y), model = wisconsin, SarmanovGLM(**options, **zoo.WISCONSIN)
    past = X["Year"] < 2010
    terms = model.fit(X[past], y[past]).pointwise_log_likelihood(X[~past], y[~past])
    assert terms.sum() == pytest.approx(total, abs=0.3)


@pytest.mark.slow
def test_six_french_coverages(real):
    table = real("french_motor_coverages.csv.gz")
    X = table[["DrivAge", "BonusMalus", "VehAge", "VehGas"]]
    y = table[["TPL", "Windscreen", "Damage", "Theft", "Other", "Fire"]]
    model = SarmanovGLM().fit(X, y)
    assert model.log_likelihood_ > SarmanovGLM(dependence="none").fit(X, y).log_likelihood_ + 5
    assert_allclose(model.predict_proba(X[:50]).sum(axis=1), 1)


@pytest.mark.parametrize("estimator", [SarmanovGLM, MultivariateNegativeBinomial])
def test_lags_are_ordinary_regressors(estimator):
    X, y = zoo.panel("glm", 200)
    lagged = estimator(order=2, **zoo.ROLES).fit(X, y)
    wide = add_lags(X, y, order=2, **zoo.ROLES)
    lags, covered = wide.filter(regex="(fire|water)_lag"), wide.filter(like="exposure_lag")
    unknown = (1 - covered.div(X["exposure"], axis=0)).clip(lower=0)
    plain = estimator(**zoo.ROLES).fit(pd.concat([X, np.log1p(lags.fillna(0)), unknown], axis=1), y)
    assert_allclose(np.hstack(lagged.lag_coef_), plain.coef_[:, 2:6], atol=1e-6)
    assert_allclose(lagged.lag_unknown_coef_.T, plain.coef_[:, 6:], atol=1e-6)
    past = {"y_lag": lags.to_numpy().reshape(-1, 2, 2), "exposure_lag": covered}
    automatic = estimator(**zoo.ROLES).fit(X, y, **past)
    assert_allclose(automatic.lag_coef_, lagged.lag_coef_, atol=1e-9)


@pytest.mark.parametrize("estimator", [SarmanovGLM, MultivariateNegativeBinomial])
@pytest.mark.parametrize("alpha", [0, 0.01])
def test_a_kind_of_past_that_the_fit_never_saw_is_reported(estimator, alpha):
    X, y = zoo.panel("glm")
    X, lags, model = X[["age"]], np.roll(y, 1, axis=0).astype(float), estimator(alpha=alpha)
    model.fit(X, y, y_lag=lags).predict(X, y_lag=lags)
    lags[3] = np.nan
    with pytest.warns(UnseenLevelWarning, match=r"1 row\(s\), first row 3, have an unknown past"):
        model.predict(X, y_lag=lags)
    with pytest.warns(SinglePeriodWarning, match="No row has a known past"):
        model.fit(X, y, y_lag=np.nan)


def test_robust_errors_with_weights_that_vary_within_an_id():
    X, y = zoo.panel("glm_frailty")
    weights = np.random.default_rng(0).integers(0, 5, len(X))
    model, rows = (
        zoo.blank("glm_frailty", time_col=None, cov_type="robust"),
        X.index.repeat(weights),
    )
    expected = clone(model).fit(X.drop(columns="year").loc[rows], y.loc[rows]).cov_params_
    assert_allclose(model.fit(X.drop(columns="year"), y, weights).cov_params_, expected, rtol=1e-6)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.filterwarnings("ignore::skcount.exceptions.BalanceWarning")  # without an intercept
def test_alpha_is_scaled_as_in_poisson_regressor(fit_intercept):
    X, y = zoo.panel("glm")
    X, weights = X[["age", "urban"]].assign(copy=X["age"] * 5 + 3), 1 + X["policy"] % 3
    options = {"alpha": 0.3, "fit_intercept": fit_intercept}
    ours = SarmanovGLM(margins="poisson", **options).fit(X, y["fire"], weights)
    theirs = PoissonRegressor(solver="newton-cholesky", tol=1e-12, **options).fit(
        X, y["fire"], weights
    )
    assert_allclose(
        [*ours.intercept_, *ours.coef_[0]], [theirs.intercept_, *theirs.coef_], atol=1e-7
    )


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"kernel": "frailty", "margins": "poisson"}, "gamma mixing"),
        ({"kernel": "poisson_mixture", "margins": "poisson"}, "gamma mixing"),
        ({"kernel": "frailty", "zero_inflated": True}, "no extra zeros"),
    ],
)
def test_senseless_options_say_why(options, reason):
    with pytest.raises(ValueError, match=reason):
        SarmanovGLM(**options).fit([[0], [1]], [0, 1])
