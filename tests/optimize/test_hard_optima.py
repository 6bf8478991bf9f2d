"""Hard optima end in finite numbers and, where it matters, one warning in plain words."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcount import SarmanovGLM
from skcount.exceptions import (
    ApproximationWarning,
    BalanceWarning,
    DependenceWarning,
    UnboundedEstimateWarning,
)
from tests import zoo

MODELS = [
    *zoo.COUNT_CLASSES,
    "glm_frailty",
    "glm_mixture",
    "inar_full_shock",
    "negbin_beta",
    "negbin_normal",
]


def spike(y, size):
    return np.where(np.arange(len(y)) == 17, size, 0)


def many_features(X):
    return X.join(pd.DataFrame(np.random.default_rng(0).normal(size=(len(X), 45))).add_prefix("f"))


#: name: (X, y) -> (X, y, options), and what the warning must say, if there must be one
CASES = {
    "underdispersed": (lambda X, y: (X.assign(exposure=1), 1 + y % 2, {}), None),
    "no claims": (lambda X, y: (X, y.assign(water=0), {}), "no claims at all for water"),
    "one claim": (lambda X, y: (X, y.assign(water=spike(y, 1)), {}), None),
    "level without claims": (
        lambda X, y: (
            X.assign(zone=np.where((y.sum(axis=1) == 0) & (X.index < 50), "rare", "usual")),
            y,
            {},
        ),
        r"no finite estimate of coef\[fire, zone=rare\].*Merge rare levels",
    ),
    "identical targets": (lambda X, y: (X, y.assign(water=y["fire"]), {}), None),
    "one period": (lambda X, y: (X.assign(policy=X.index, year=2020), y, {}), None),
    "one subject": (lambda X, y: (X[:60].assign(policy=1, year=X.index[:60]), y[:60], {}), None),
    "more features than rows": (lambda X, y: (many_features(X[:40]), y[:40], {"alpha": 0.5}), None),
    "tiny exposure": (
        lambda X, y: (X.assign(exposure=np.where(X.index % 9, 1, 1e-6)), y, {}),
        None,
    ),
    "5,000 among zeros": (lambda X, y: (X, y.assign(water=spike(y, 5000)), {}), None),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", zoo.slow_except(MODELS, "glm", "mvnb"))
def test_ends_in_finite_numbers(name, case):
    make, message = CASES[case]
    X, y, options = make(*zoo.panel("dynamic_reverting", 60))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UnboundedEstimateWarning)
        if (name, case) == ("stationary", "identical targets"):  # it couples random effects alone
            message = r"all but independence.*against 1\.00"
            warnings.simplefilter("always", DependenceWarning)
        warnings.simplefilter("ignore", ApproximationWarning)
        warnings.simplefilter("ignore", BalanceWarning)
        model = zoo.blank(name, **options).fit(X, y)
    assert model.converged_ and len(caught) <= 1
    if message:
        assert re.search(message, str(caught[0].message))
    assert not model.params_.isna().any() and np.isfinite(model.cov_params_).all(axis=None)
    assert_allclose(model.score(X, y) * len(X), model.log_likelihood_, rtol=1e-6)
    assert np.isfinite(model.predict(X)).all()
    assert_allclose(model.predict_proba(X[:5]).sum(axis=1), 1, atol=1e-4)


@pytest.mark.parametrize("name", zoo.slow_for(["inar", "glm", "copula", "negbin_normal"], "copula"))
def test_underdispersed_counts_give_the_poisson_fit(name):
    X = zoo.rows(150).assign(exposure=1.0)
    y = np.random.default_rng(0).binomial(3, 0.4, (len(X), 2))
    poisson = {"family": "poisson_normal"} if name == "negbin_normal" else {"margins": "poisson"}
    model, limit = zoo.blank(name).fit(X, y), zoo.blank(name, **poisson).fit(X, y)
    assert np.isinf(model.shape_).all()
    assert_allclose(model.log_likelihood_, limit.log_likelihood_, rtol=1e-9)
    assert_allclose(model.coef_, limit.coef_, atol=1e-5)


def test_a_base_level_without_claims_is_reported_too():
    X, y = pd.DataFrame({"zone": ["a"] * 60 + ["b"] * 40}), np.r_[np.zeros(60), np.arange(40) % 3]
    with pytest.warns(UnboundedEstimateWarning, match="no finite estimate of intercept"):
        model = SarmanovGLM().fit(X, y)
    assert_allclose(model.predict(X)[[0, -1]], [0, y[60:].mean()], atol=1e-8)
    assert SarmanovGLM(alpha=1e-3).fit(X, y).predict(X)[0] > 1e-3


@pytest.mark.parametrize("name", zoo.slow_except(zoo.COUNTS, "inar", "credibility"))
def test_the_first_claim_of_a_cover_that_had_none_leaves_the_others_prices(name):
    X, y = zoo.panel(name, 60)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnboundedEstimateWarning)
        model = zoo.blank(name).fit(X, y * [1, 0])
    renewals = X[X["year"] == 2023].assign(year=2024)
    before = model.predict(renewals)[:, 0]
    after = model.update(X, y.assign(water=1 * (X["year"] == 2023))).predict(renewals)[:, 0]
    assert_allclose(after, before, rtol=1e-3)
