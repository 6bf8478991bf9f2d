"""Known parameters come back from simulated panels, within their standard errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from tests import zoo

_DEAR = {"re_zip": 900, "re_zinb": 1200, "copula": 700, "copula_t": 400, "copula_toeplitz": 700}
CASES = [(name, 1, n) for name, n in _DEAR.items()]
#: The classes of these panels are so alike that the powers need many policies.
_N_POLICIES = {"gb2": 500, "credibility_power": 30_000}
CASES += [(name, 2, _N_POLICIES.get(name, 2500)) for name in zoo.ALL if name not in _DEAR]
CASES += [(name, 3, 3000) for name in ("inar", "inar_full_shock", "dynamic", "stationary")]


@pytest.mark.parametrize(
    ("name", "m", "n_policies"),
    zoo.slow_except(
        CASES,
        ("inar", 2, 2500),
        "glm",
        "mvnb",
        ("dynamic", 2, 2500),
        ("stationary", 2, 2500),
        "poisson_gamma",
    ),
)
def test_parameters_are_recovered(name, m, n_policies):
    truth, (X, y) = zoo.truth(name, m), zoo.panel(name, n_policies, n_years=6, m=m)
    if name == "gb2":
        y = y.mask(np.random.default_rng(0).random(y.shape) < 0.1)
    model = clone(truth).fit(X, y)
    summary = model.summary(level=0.9995)
    expected = truth.params_[summary.index]
    assert expected.between(summary["ci_lower"], summary["ci_upper"]).all()
    assert summary["std_error"].filter(regex="^coef").max() < 0.2
    assert model.log_likelihood_ > truth.score(X, y) * len(X)


@pytest.mark.parametrize("name", zoo.slow_except(["inar", "dynamic", "negbin_normal"], "inar"))
def test_covariance_is_the_inverse_curvature_of_the_score(name):
    """On the reported scale, with a feature far from 0, through the public interface alone."""
    X, y = zoo.panel(name, 400, m=1)
    X["age"] += 3
    model = zoo.blank(name).fit(X, y)
    shared_names = {"inar": ["thinning", "shape"], "dynamic": ["shape", "discount"]}.get(
        name, ["shape", "sigma"]
    )

    def terms(theta):
        other = clone(model).set_fitted_params(
            intercept=theta[:1], coef=theta[1:3], **dict(zip(shared_names, theta[3:], strict=True))
        )
        return other.pointwise_log_likelihood(X, y)

    theta, steps = model.params_.to_numpy(), 1e-4 * np.eye(5)

    def scores(theta):
        return np.array([(terms(theta + h) - terms(theta - h)) / 2e-4 for h in steps])

    bread = np.linalg.inv(
        [(scores(theta - h) - scores(theta + h)).sum(axis=1) / 2e-4 for h in steps]
    )
    assert_allclose(model.cov_params_, bread, rtol=2e-3, atol=1e-6)
    by_policy = np.array([np.bincount(X["policy"], score) for score in scores(theta)])
    robust = clone(model).set_params(cov_type="robust").fit(X, y)
    assert_allclose(
        robust.cov_params_, bread @ by_policy @ by_policy.T @ bread, rtol=2e-3, atol=1e-6
    )
    assert clone(model).set_params(cov_type=None).fit(X, y).cov_params_ is None
