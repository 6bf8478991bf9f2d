"""What a fit skips for speed changes neither its constraints nor its optimum."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcount import MultivariateINARRegressor, SarmanovGLM
from skcount._base.model.non_negativity import NonNegativity
from skcount._optimize.objective import Objective
from tests import zoo

OPTIONS = [
    (SarmanovGLM, {"zero_inflated": True}),
    (SarmanovGLM, {"kernel": "frailty"}),
    (SarmanovGLM, {"kernel": "poisson_mixture"}),
    (MultivariateINARRegressor, {"thinning": "full", "order": 2, "zero_inflated": True}),
    (MultivariateINARRegressor, {}),
]


@pytest.mark.parametrize("scale", [0.1, 3.0])
@pytest.mark.parametrize(("estimator", "options"), OPTIONS)
def test_the_extreme_rates_hide_no_nearly_active_corner(
    objective_of, monkeypatch, estimator, options, scale
):
    X, y = zoo.panel("inar", 30)
    X["other"] = X["exposure"] * ((y["water"] > 0) | (X.index % 3 > 0))
    model = estimator(**options, **zoo.ROLES).set_params(exposure_col=["exposure", "other"])
    objective, x = objective_of(model, X, y)
    layout, family = objective.layout, objective.likelihood.row_constraints[0](objective)
    x[np.flatnonzero(layout.column_of == 0)] += np.log(scale)
    x[layout.named("thinning")] *= 2.5
    monkeypatch.setattr(Objective, "_chunk_rows", lambda *_: 50)

    def scan(omega):
        return family.scan(np.where(family.scaled, omega, x))

    # By scanning every row, find the omegas at which a corner has just become nearly active.
    with monkeypatch.context() as patch:
        patch.setattr(NonNegativity, "_is_far_from_active", lambda *_: False)
        omegas = [0.951 * far * scan(far)[0] for far in (-1e4, 1e4)]
        expected = [scan(omega) for omega in omegas]
    assert all(keys for _, keys in expected)
    assert [scan(omega) for omega in omegas] == expected
    extremes, bounding_rows = [], family._bounding_rows
    if bounding_rows:
        family._bounding_rows = lambda rates: extremes.append(rates) or bounding_rows(rates)
        scan(0.1)
        rates = objective.sample.whole.rows(layout.coefficients(x), 0).rates
        assert_allclose(extremes, [[(rate.value.min(), rate.value.max()) for rate in rates]])
    near_zero = np.where(family.scaled, 0.1, x)
    is_skipped = family._is_far_from_active(
        layout.coefficients(near_zero), layout.parameters(near_zero, objective.is_free, 0)
    )
    assert is_skipped == (options.get("kernel") != "poisson_mixture")


@pytest.mark.slow
def test_few_hessians_reach_the_optimum_of_plain_newton_steps(monkeypatch):
    rng, n_rows = np.random.default_rng(0), 40_000
    zone = rng.choice(8, n_rows, p=[0.3, 0.3, 0.2, 0.1, 0.05, 0.03, 0.015, 0.005])
    X = pd.DataFrame({"zone": pd.Categorical(zone), "age": rng.normal(size=n_rows)})
    rate = 0.1 * np.exp(0.3 * X["age"].to_numpy() + 0.1 * zone) * rng.gamma(3, 1 / 3, n_rows)
    y, orders, evaluate = rng.poisson(rate[:, None], (n_rows, 3)), [], Objective.evaluate

    def counted(self, x, curvature=False):
        orders.append(curvature)
        return evaluate(self, x, curvature)

    monkeypatch.setattr(Objective, "evaluate", counted)
    fast, n_hessians = SarmanovGLM().fit(X, y), sum(orders)
    monkeypatch.setattr(Objective, "hessian_cost", 0.0)
    monkeypatch.setattr(Objective, "is_light", False)
    plain = SarmanovGLM(tol=1e-14).fit(X, y)
    assert n_hessians <= 4 < sum(orders) - n_hessians
    errors = plain.summary()["std_error"]
    assert_allclose((fast.params_ - plain.params_) / errors, 0.0, atol=1e-3)
    assert_allclose(fast.summary()["std_error"], errors, rtol=5e-3)
    assert_allclose(fast.log_likelihood_, plain.log_likelihood_, rtol=0, atol=1e-10 * n_rows)
