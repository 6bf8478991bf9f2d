"""Fits of real data against other packages and a separate implementation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

from skcount import (
    DynamicSarmanov,
    LongitudinalCopulaGLM,
    MultivariateINARRegressor,
    RandomEffectsGLM,
    SarmanovGLM,
    StationarySarmanov,
)
from tests import zoo

OPTIMA = [(data, fit) for data in zoo.reference("optima")["sets"] for fit in data["fits"]]
PEERS = zoo.reference("peer_fits")["peers"]


def load(real, entry):
    table = real(entry["data"])
    roles = {role: entry[role] for role in zoo.ROLES if role in entry}
    return table[[*entry["features"], *roles.values()]], table[entry["targets"]], roles


@pytest.mark.parametrize(
    ("data", "fit"), OPTIMA, ids=[f"{d['data'][:3]}-{f['log_likelihood']}" for d, f in OPTIMA]
)
def test_optimum_is_reached(real, data, fit):
    X, y, roles = load(real, data)
    model = zoo.from_entry(fit, **roles).fit(X, y)
    assert model.log_likelihood_ == pytest.approx(fit["log_likelihood"], abs=0.02)


def _inar(**options):
    return MultivariateINARRegressor(thinning="none", **options)


#: By the start of the entry's name: our models, and the tolerances in parameters and likelihood.
MATCHES = {
    "negative binomial": ([_inar(), SarmanovGLM()], 1e-4, 1e-4),
    "Poisson": ([_inar(margins="poisson"), SarmanovGLM(margins="poisson")], 1e-4, 1e-4),
    "zero-inflated": (
        [
            _inar(margins="poisson", zero_inflated=True),
            SarmanovGLM(margins="poisson", zero_inflated=True),
        ],
        1e-4,
        1e-4,
    ),
    "bivariate": ([_inar(margins="poisson", dependence="common_shock")], 1e-3, 1e-3),
    "poisson_gamma": (
        [RandomEffectsGLM(), DynamicSarmanov(dynamic=False), StationarySarmanov()],
        1e-3,
        0.01,
    ),
    "negbin_beta": ([RandomEffectsGLM(family="negbin_beta")], 1e-3, 0.01),
    "poisson_normal": ([RandomEffectsGLM(family="poisson_normal")], 2e-3, None),
    "Gaussian copula, exchangeable": (
        [LongitudinalCopulaGLM(correlation="exchangeable", random_state=0)],
        0.03,
        0.5,
    ),
}
CASES = [
    pytest.param(entry, model, *tolerances, id=f"{entry['model']}-{entry['targets'][0]}-{i}")
    for start, (models, *tolerances) in MATCHES.items()
    for entry in PEERS
    if entry["model"].startswith(start)
    for i, model in enumerate(models)
]
PARAMETERS = {
    "intercept",
    "coef",
    "shape",
    "zero_probability",
    "common_shock",
    "a",
    "b",
    "sigma",
    "rho",
}


def peer(start):
    return next(entry for entry in PEERS if entry["model"].startswith(start))


@pytest.mark.parametrize(("entry", "model", "in_parameters", "in_likelihood"), CASES)
def test_peer_fit_is_matched(real, entry, model, in_parameters, in_likelihood):
    X, y, roles = load(real, entry)
    model = clone(model).set_params(**roles).fit(X, y)
    for name in PARAMETERS & entry.keys():
        ours = np.ravel(getattr(model, name + "_"))
        assert_allclose(ours, np.ravel(entry[name]), rtol=0, atol=in_parameters, err_msg=name)
    if in_likelihood:
        assert model.log_likelihood_ == pytest.approx(entry["log_likelihood"], abs=in_likelihood)


@pytest.mark.parametrize(
    ("cov_type", "key"), [("hessian", "std_errors"), ("robust", "robust_std_errors")]
)
def test_standard_errors(real, cov_type, key):
    entry = peer("Poisson")
    model = _inar(margins="poisson", cov_type=cov_type).fit(*load(real, entry)[:2])
    assert_allclose(model.summary()["std_error"], entry[key], rtol=1e-3)


def test_laplace_approximation_has_the_same_size_and_sign(real):
    entry = peer("negbin_normal")
    X, y, roles = load(real, entry)
    model = RandomEffectsGLM(family="negbin_normal", **roles).fit(X, y)
    for name in PARAMETERS & entry.keys():
        assert_allclose(np.ravel(getattr(model, name + "_")), entry[name], rtol=0.15)


@pytest.mark.slow
def test_gcmr_ar1_entry_lies_on_our_likelihood_but_below_its_maximum(real):
    """gcmr stopped 2 short of the optimum here, as SciPy's normal cdf confirms at both points."""
    entry = peer("Gaussian copula, ar1")
    X, y, roles = load(real, entry)
    ours = LongitudinalCopulaGLM(random_state=0, **roles).fit(X, y)
    theirs = clone(ours).set_fitted_params(
        **{name: entry[name] for name in PARAMETERS & entry.keys()}, feature_names=entry["features"]
    )

    def by_scipy(model):
        mu = X["time"] * np.exp(model.intercept_ + X[entry["features"]] @ model.coef_[0])
        margin = stats.nbinom(model.shape_, model.shape_ / (model.shape_ + mu))
        low, high = (stats.norm.ppf(margin.cdf(y["counts"] - k)).reshape(-1, 5) for k in (1, 0))
        latent = stats.multivariate_normal(
            cov=model.rho_ ** abs(np.subtract.outer(range(5), range(5))), seed=0
        )
        return sum(np.log(latent.cdf(b, lower_limit=a)) for a, b in zip(low, high, strict=True))

    assert theirs.score(X, y) * len(X) == pytest.approx(entry["log_likelihood"], abs=0.5)
    assert theirs.score(X, y) * len(X) == pytest.approx(by_scipy(theirs), abs=0.05)
    assert ours.log_likelihood_ == pytest.approx(by_scipy(ours), abs=0.05)
    assert ours.log_likelihood_ > by_scipy(theirs) + 2
