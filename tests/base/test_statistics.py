"""What a fit reports: its criteria, its covariance, and every column of its summary."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from sklearn.base import clone

from skcount import DynamicSarmanov, MultivariateINARRegressor, SarmanovGLM
from skcount.exceptions import DependenceWarning, SinglePeriodWarning
from tests import zoo

#: With these weights, 10 rural rows have 14 claims and 8 urban rows have 5.
URBAN = pd.DataFrame({"urban": [0, 0, 0, 0, 1, 1, 1]})
CLAIMS = pd.Series([0, 1, 2, 4, 0, 1, 2], name="fire")
WEIGHTS = np.array([2, 4, 3, 1, 4, 3, 1])


def two_groups(**options):
    return SarmanovGLM(margins="poisson", tol=1e-14, **options).fit(URBAN, CLAIMS, WEIGHTS)


def test_criteria_of_two_poisson_groups():
    model = two_groups()
    log_likelihood = WEIGHTS @ stats.poisson.logpmf(CLAIMS, np.where(URBAN["urban"], 5 / 8, 1.4))
    assert (model.n_params_, model.n_samples_fit_, model.n_features_in_) == (2, 18, 1)
    assert_allclose(model.log_likelihood_, log_likelihood)
    assert_allclose(model.score(URBAN, CLAIMS, WEIGHTS), log_likelihood / 18)
    assert_allclose(model.aic_, 4 - 2 * log_likelihood)
    assert_allclose(model.bic_, 2 * np.log(18) - 2 * log_likelihood)


def test_the_log_likelihood_leaves_the_penalty_out():
    model = two_groups(alpha=0.5)
    means = np.exp(model.intercept_ + URBAN @ model.coef_[0])
    assert_allclose(model.log_likelihood_, WEIGHTS @ stats.poisson.logpmf(CLAIMS, means))


@pytest.mark.parametrize(
    ("cov_type", "rural", "urban"),
    # The variance of a log mean is 1 / claims. The squared residuals of 12.4 and 3.875 would give
    # less, but too few rows have claims for that to count.
    [("hessian", 1 / 14, 1 / 5), ("robust", 1 / 14, 1 / 5)],
)
@pytest.mark.parametrize(("options", "quantile"), [({}, 1.95996398), ({"level": 0.8}, 1.28155157)])
def test_summary_of_two_poisson_groups(cov_type, rural, urban, options, quantile):
    model = two_groups(cov_type=cov_type)
    estimate, error = np.log([1.4, 5 / 8 / 1.4]), np.sqrt([rural, rural + urban])
    assert_allclose(model.params_, estimate)
    assert_allclose(model.cov_params_, [[rural, -rural], [-rural, rural + urban]], rtol=1e-6)
    summary = model.summary(**options)
    assert list(summary.index) == ["intercept[fire]", "coef[fire, urban]"]
    for column, expected in {
        "estimate": estimate,
        "std_error": error,
        "z": estimate / error,
        "p_value": stats.chi2.sf((estimate / error) ** 2, 1),
        "ci_lower": estimate - quantile * error,
        "ci_upper": estimate + quantile * error,
    }.items():
        assert_allclose(summary[column], expected, rtol=1e-5, err_msg=column)


def test_without_a_covariance_only_the_estimates_are_numbers():
    summary = two_groups(cov_type=None).summary()
    assert_allclose(summary["estimate"], np.log([1.4, 5 / 8 / 1.4]))
    assert summary[["std_error", "z", "p_value", "ci_lower", "ci_upper"]].isna().all(axis=None)


def test_bic_counts_only_the_rows_that_were_fitted():
    y, lags = [1, 0, 3, 4, 1, 2, 0, 5], [1, 0, 2, 4, 2, 1, np.nan, np.nan]
    model = MultivariateINARRegressor(margins="poisson", initial="condition")
    model.fit(np.zeros((8, 1)), y, y_lag=lags)
    assert (model.n_params_, model.n_samples_fit_) == (2, 6)  # a constant column is no parameter
    assert_allclose(model.bic_, 2 * np.log(6) - 2 * model.log_likelihood_)


#: name: (targets, policies, parameters beside each target's intercept and two coefficients)
FITS = {
    "inar": (2, 300, 2 + 2 + 1),  # thinning, shape, omega
    "inar_full_shock": (2, 300, 4 + 2 + 1),  # thinning, shape, common_shock
    "inar_order2_zeros": (1, 300, 2 + 1),  # thinning, zero_probability
    "glm": (2, 300, 4 + 2 + 2 + 1),  # lag_coef, lag_unknown_coef, shape, omega
    "mvnb": (2, 100, 4 + 2 + 1),  # lag_coef, lag_unknown_coef, one shape
    "dynamic": (2, 300, 2 + 2 + 2 + 1),  # shape, discount, borrowing, omega
    "stationary": (2, 300, 2 + 1),  # shape, omega
    "poisson_normal": (1, 100, 1),  # sigma
    "re_zip": (1, 250, 4),  # sigma, zero_intercept, zero_coef, zero_sigma
    "negbin_beta": (1, 300, 2),  # a, b
    "copula": (1, 60, 2),  # shape, rho
    "copula_t": (1, 60, 2),  # rho, df
    "gb2": (2, 200, 6 + 1),  # a, p, q, correlation
}


@cache
def fitted(name):
    m, n_policies, _ = FITS[name]
    truth = zoo.truth(name, m)
    if name == "gb2":  # its effects would cost far more than all the other fits together
        values = zoo.parameters(name) | {"sigma": None}
        truth = zoo.blank(name, random_effects=False).set_fitted_params(**values)
    X = zoo.rows(n_policies).assign(exposure=1.0)
    y = pd.DataFrame(truth.simulate(X, random_state=0), columns=zoo.TARGETS[:m])
    return clone(truth).fit(X, y), X, y


def place(label):
    """The attribute, and the position in it, that a label such as ``coef[fire, age]`` names."""
    name, _, keys = label.rstrip("]").partition("[")
    known = {"fire": 0, "water": 1, "age": 0, "urban": 1, "lag 1": 0, "lag 2": 1}
    position = [known[key] for key in keys.split(", ") if key]
    return name, tuple(np.roll(position, 1) if "lag " in keys else position)


def with_parameters(model, params):
    values = {}
    for label, value in params.items():
        name, position = place(label)
        array = values.setdefault(name, np.array(getattr(model, name + "_")))
        array[position] = value
        if name in ("omega", "correlation"):
            array[position[::-1]] = value
    names = {"target_names": model.target_names_, "feature_names": model.coef_names_}
    return clone(model).set_fitted_params(**values, **names)


@pytest.mark.parametrize("name", zoo.slow_for(FITS, "re_zip", "copula_t"))
def test_criteria_and_labels_of_every_model(name):
    (model, X, y), (m, _, n_shared) = fitted(name), FITS[name]
    k, log_likelihood = 3 * m + n_shared, model.pointwise_log_likelihood(X, y).sum()
    assert model.n_params_ == len(model.params_) == k and model.n_samples_fit_ == len(X)
    assert_allclose(model.log_likelihood_, log_likelihood)
    assert_allclose(model.aic_, 2 * k - 2 * log_likelihood)
    assert_allclose(model.bic_, np.log(len(X)) * k - 2 * log_likelihood)
    for label, estimate in model.summary()["estimate"].items():
        attribute, position = place(label)
        assert np.all(np.asarray(getattr(model, attribute + "_"))[position] == estimate), label


@pytest.mark.parametrize("name", zoo.slow_for(FITS, "re_zip", "copula_t", "gb2"))
def test_a_standard_error_along_the_profile_costs_half_a_unit_of_log_likelihood(name):
    model, X, y = fitted(name)
    summary, step = model.summary(), 0.01
    assert (summary["note"] == "").all()
    for label, error in summary["std_error"].items():
        move = step * model.cov_params_[label] / error
        totals = [
            with_parameters(model, model.params_ + sign * move).score(X, y) * len(X)
            for sign in (-1, 1)
        ]
        loss = model.log_likelihood_ - np.mean(totals)
        assert_allclose(loss / step**2, 0.5, rtol=5e-3, err_msg=label)


IN_LOGS = {"shape", "a", "b", "p", "q", "df"}
RANGES = {
    "thinning": (0, 1),
    "zero_probability": (0, 1),
    "discount": (0, 1),
    "common_shock": (0, np.inf),
    "sigma": (0, np.inf),
    "zero_sigma": (0, np.inf),
    "rho": (-0.999, 0.999),
    "correlation": (-0.999, 0.999),
}


@pytest.mark.parametrize("level", [0.5, 1 - 1e-9])  # the second reaches the ends of the ranges
@pytest.mark.parametrize("name", zoo.slow_for(FITS, "re_zip", "copula_t"))
def test_each_kind_of_interval(name, level):
    for label, row in fitted(name)[0].summary(level).iterrows():
        kind, estimate, error = place(label)[0], row["estimate"], row["std_error"]
        if kind in IN_LOGS:
            expected = stats.lognorm.interval(level, error / estimate, scale=estimate)
        elif kind == "borrowing":
            shifted = stats.lognorm(error / (1 + estimate), loc=-1, scale=1 + estimate)
            expected = np.maximum(shifted.interval(level), 0)
        else:
            ends = RANGES.get(kind, (-np.inf, np.inf))
            expected = np.clip(stats.norm.interval(level, estimate, error), *ends)
        interval = [row["ci_lower"], row["ci_upper"]]
        assert_allclose(interval, expected, rtol=2e-6, atol=1e-12, err_msg=label)


@pytest.mark.parametrize("name", ["inar", "glm"])
def test_wald_tests_of_parameters_whose_null_is_an_interior_zero(name):
    model = fitted(name)[0]
    rows = model.summary().filter(regex="coef|omega", axis=0)
    z = model.params_[rows.index] / np.sqrt(np.diag(model.cov_params_.loc[rows.index, rows.index]))
    assert_allclose(rows["z"], z)
    assert_allclose(rows["p_value"], stats.chi2.sf(z**2, 1))


def test_parameters_that_no_row_informs_are_not_counted():
    X, y = zoo.panel("glm_frailty")
    with pytest.warns(SinglePeriodWarning, match="No row has a known past"):
        model = DynamicSarmanov(dependence="none").fit(X[["age"]], y, y_lag=np.nan)
    assert model.n_params_ == 6  # two intercepts, two coefficients and two shapes
    assert_allclose(model.aic_, 12 - 2 * model.log_likelihood_)


def test_simulation_error_is_the_spread_over_other_scramblings():
    model, X, y = fitted("copula")
    params = model.get_fitted_params(history=False)
    totals = [
        clone(model).set_fitted_params(**params | {"seed": model.seed_ + k}).score(X, y) * len(X)
        for k in range(1, 33)
    ]
    assert_allclose(model.log_likelihood_se_, stats.tstd(totals[:8]), rtol=1e-6)
    assert 0.5 < model.log_likelihood_se_ / stats.tstd(totals[8:]) < 2


CELLS = zoo.vectors(40, 2)
#: Two intercepts, two shapes, and omega.
THETA = np.array([-0.6, -0.3, 1.5, 2.5, 3.0])


def log_pmf(theta):
    """Two negative binomial margins, coupled by the counts kernel, at `CELLS`."""
    mu, shape, omega = np.exp(theta[:2]), theta[2:4], theta[4]
    kernels = np.exp(-CELLS) - (shape / (shape + (1 - np.exp(-1)) * mu)) ** shape
    margins = stats.nbinom.logpmf(CELLS, shape, shape / (shape + mu))
    return margins.sum(axis=1) + np.log1p(omega * kernels.prod(axis=1))


def slopes(function, theta):
    steps = 1e-4 * np.eye(len(theta))
    return np.stack([function(theta + h) - function(theta - h) for h in steps], axis=-1) / 2e-4


def two_step_covariances(weights):
    """The sandwich of both steps' equations; and the second step's own inverse information."""

    def equations(both):
        separate, joint = np.append(both[:4], 0.0), np.append(both[:2], both[4:])
        return np.hstack([slopes(log_pmf, separate)[:, :4], slopes(log_pmf, joint)[:, 2:]])

    both, reported = np.append(THETA[:4], THETA[2:]), [0, 1, 4, 5, 6]
    scores, jacobian = equations(both), slopes(lambda t: weights @ equations(t), both)
    influence = linalg.solve(jacobian, scores.T)[reported]
    return (weights * influence) @ influence.T, linalg.inv(-jacobian[4:, 4:])


def test_two_step_covariance_carries_the_error_of_the_first_step():
    """Each cell is weighted by its probability, so the fit's covariance is the asymptotic one."""
    weights = 1000 * np.exp(log_pmf(THETA))
    expected, uncorrected = two_step_covariances(weights)
    model, cov = SarmanovGLM(method="two_step", tol=1e-14), {}
    for cov_type in ("robust", "hessian"):
        model.set_params(cov_type=cov_type).fit(np.zeros((len(CELLS), 1)), CELLS, weights)
        labels = [label for label in model.params_.index if not label.startswith("coef")]
        assert_allclose(model.params_[labels], THETA, rtol=1e-5)
        cov[cov_type] = model.cov_params_.loc[labels, labels].to_numpy()
    assert_allclose(cov["robust"], expected, rtol=1e-3, atol=1e-8)
    # These entries of the model-based covariance hardly depend on those between the targets.
    assert_allclose(np.diag(cov["hessian"])[:2], np.diag(expected)[:2], rtol=1e-4)
    correction = expected[4, 4] - uncorrected[2, 2]
    assert_allclose(cov["hessian"][4, 4] - uncorrected[2, 2], correction, rtol=0.02)


def test_two_step_covariances_across_targets():
    weights = 1000 * np.exp(log_pmf(THETA))
    model = SarmanovGLM(method="two_step", tol=1e-14).fit(np.zeros((len(CELLS), 1)), CELLS, weights)
    labels = [label for label in model.params_.index if not label.startswith("coef")]
    expected = two_step_covariances(weights)[0]
    assert expected[0, 1] > 0.2 * expected[0, 0]
    assert_allclose(model.cov_params_.loc[labels, labels], expected, rtol=2e-3, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "label"),
    zoo.slow_for([("dynamic", "discount[fire]"), ("credibility", "persistence")], "credibility"),
)
def test_a_memory_that_fades_is_tested_against_one_that_does_not(name, label):
    row = zoo.blank(name).fit(*zoo.panel(name, 300)).summary().loc[label]
    assert_allclose(row["z"], (row["estimate"] - 1) / row["std_error"])


def test_a_binding_omega_leaves_the_other_errors_sound():
    """Over 50 such panels the slope's estimates have the deviation 0.034."""
    rng = np.random.default_rng(7)
    X = pd.DataFrame({"id": np.repeat(range(60), 5), "t": np.tile(range(5), 60)})
    X["x"], shared = rng.normal(size=300), rng.gamma(4, 0.25, 300)
    means = 20 * shared * np.exp(0.2 * X["x"]), 20 / 3 * shared * np.exp(-0.2 * X["x"])
    y = np.column_stack([rng.negative_binomial(20, 20 / (20 + mean)) for mean in means])
    with pytest.warns(DependenceWarning, match="all but independence"):
        summary = MultivariateINARRegressor(id_col="id", time_col="t").fit(X, y).summary()
    assert "constraint active" in summary.loc["omega[y0, y1]", "note"]
    assert_allclose(summary.loc["coef[y0, x]", "std_error"], 0.034, rtol=0.25)
