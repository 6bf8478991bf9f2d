"""Gradients and Hessians, of the objective and of the constraints, against finite differences."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from skcount import LongitudinalCopulaGLM, MultivariateINARRegressor, SarmanovGLM
from skcount._estimators import credibility
from skcount._likelihood.credibility.predictive import nodes_for
from skcount._numerics.jet import Jet
from skcount._numerics.special import log_negative_binomial
from skcount._optimize.constraints import SharedCondition
from skcount.exceptions import ExposureWarning
from tests import zoo


def differences(function, x, step=1e-5):
    return np.array(
        [(function(x + h) - function(x - h)) / (2 * step) for h in step * np.eye(len(x))]
    )


def check(objective, x, tolerance=1e-7, hessian_tolerance=1e-6):
    point = objective.evaluate(x, curvature=objective.likelihood.has_hessian)

    def value_and_gradient(x):
        there = objective.evaluate(x)
        return np.append(there.value, there.gradient)

    numeric = differences(value_and_gradient, x)
    assert_allclose(point.gradient, numeric[:, 0], rtol=tolerance, atol=tolerance)
    if point.hessian is not None:
        assert_allclose(
            point.hessian, numeric[:, 1:], rtol=hessian_tolerance, atol=hessian_tolerance
        )


@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize("name", zoo.slow_for(zoo.ALL, "gb2", "re_zip", "re_zinb", "copula_t"))
def test_every_model(objective_of, name, declared):
    X, y = zoo.panel(name, 20)
    keywords = {"sample_weight": 1 + X["policy"] % 3}
    if declared:
        lags = np.stack([np.roll(y, 1, axis=0), np.roll(y, 2, axis=0)], axis=1).astype(float)
        lags[np.random.default_rng(0).random(lags.shape) < 0.3] = np.nan
        keywords["y_lag"] = lags
    model = zoo.blank(name, alpha=0.1)
    if "n_nodes" in model.get_params():
        model.set_params(n_nodes=40)  # the gradient is that of the integral, not of a coarse rule
    objective, x = objective_of(model, X, y, **keywords)
    check(objective, x, 1e-7 if objective.likelihood.integration_points is None else 2e-6)


@pytest.mark.parametrize(
    "name",
    zoo.slow_for(
        [*zoo.COUNT_CLASSES, "inar_full_shock", "negbin_beta", "re_zip", "credibility_power"],
        "re_zip",
        "copula",
    ),
)
def test_split_periods_and_covers_that_are_not_held(objective_of, name):
    X, y = zoo.split_panel(name, 9)
    X["other"] = X["exposure"] * ((y["water"] > 0) | (X.index % 3 > 0))
    X["exposure"] *= (y["fire"] > 0) | (X.index % 2 > 0)
    model = zoo.blank(name, split_periods=True, exposure_col=["exposure", "other"])
    if "n_nodes" in model.get_params():
        model.set_params(n_nodes=40)
    objective, x = objective_of(model, X, y, sample_weight=1 + X["policy"] % 3)
    check(objective, x, 1e-7 if objective.likelihood.integration_points is None else 2e-6)


@pytest.mark.parametrize("name", ["inar", "inar_order2_zeros"])
def test_shares_of_a_period_whose_rows_differ_in_weight(objective_of, name):
    X, y = zoo.split_panel(name, 9)
    model = zoo.blank(name, split_periods=True, trend=0.1)
    with pytest.warns(ExposureWarning, match="sample_weight varies within a period, first in row"):
        check(*objective_of(model, X, y, sample_weight=X.index % 4))


@pytest.mark.parametrize(
    ("margins", "dependence", "thinning", "order", "zero_inflated"),
    zoo.slow_except(
        list(
            product(
                ["negbin", "poisson"],
                ["sarmanov", "common_shock", "none"],
                ["diagonal", "full", "none"],
                [1, 2],
                [False, True],
            )
        ),
        "negbin",
    ),
)
def test_every_inar_option(objective_of, margins, dependence, thinning, order, zero_inflated):
    model = MultivariateINARRegressor(
        margins=margins,
        dependence=dependence,
        thinning=thinning,
        order=order,
        zero_inflated=zero_inflated,
        features=["age"],
        **zoo.ROLES,
    )
    check(*objective_of(model, *zoo.panel("inar_full_shock", 12)))


@pytest.mark.parametrize(
    "name",
    zoo.slow_for(
        ["inar", "glm", "glm_frailty", "glm_mixture", "dynamic", "stationary"],
        "dynamic",
        "stationary",
    ),
)
def test_three_way_term_and_non_negativity_constraints(objective_of, name):
    objective, x = objective_of(zoo.blank(name, three_way=True), *zoo.panel(name, 15, m=3))
    check(objective, x)
    keys = [(0, 0, (-1.0, 3.0, 2.0)), (5, 0, (4.0, -1.0, -1.0)), (5, 0, (2.0, 2.0, 3.0))]
    if objective.sample.bounds is not None:
        keys.append((5, 1, (-1.0, 2.0, -1.0)))
    check_constraints(objective.likelihood.row_constraints[0](objective), x, keys)


@pytest.mark.parametrize(("m", "scale"), zoo.slow_for([(3, 1), (4, 1), (2, 0.02), (2, 300)], 4))
@pytest.mark.parametrize("name", ["credibility", "credibility_power"])
def test_the_filter_on_more_targets_and_other_means(objective_of, name, m, scale):
    X, rng = zoo.rows(12), np.random.default_rng(0)
    y = rng.poisson(scale * rng.lognormal(size=(len(X), m)) * rng.lognormal(size=(len(X), 1)))
    check(*objective_of(zoo.blank(name, features=["age"]), X, y + np.eye(len(X), m)))


@pytest.mark.parametrize("name", ["credibility", "credibility_power"])
def test_the_filter_on_its_own_few_nodes(objective_of, monkeypatch, name):
    """The gradient is still exact, and the Hessian is off by the rule's error."""
    monkeypatch.setattr(credibility, "nodes_for", nodes_for)
    check(*objective_of(zoo.blank(name), *zoo.panel(name, 20)), hessian_tolerance=1e-4)


@pytest.mark.parametrize("margins", ["negbin", "poisson"])
def test_large_powers_and_rates_near_their_floor(objective_of, margins):
    X, y = zoo.panel("credibility_power", 20)
    objective, x = objective_of(zoo.blank("credibility_power", margins=margins), X, y)
    x[objective.layout.named("sigma_power", "shape_power")] = 0.8
    check(objective, x)
    x[0] -= 7.0
    check(objective, x)


def test_the_outer_product_of_the_scores(objective_of):
    X, y = zoo.panel("credibility", 20)
    weights = 1 + X["policy"] % 3
    objective, x = objective_of(zoo.blank("credibility"), X, y, sample_weight=weights)
    shard = objective.sample.whole
    coef, parameters = objective.layout.coefficients, objective.layout.parameters

    def by_policy(x):
        arguments = parameters(x, objective.is_free, 0), shard.rows(coef(x), 0), shard.y, None
        return np.add.reduceat(objective.likelihood.terms(*arguments).value, shard.bounds[:-1])

    scores = differences(by_policy, x)
    expected = (scores * shard.weights[shard.bounds[:-1]]) @ scores.T / weights.sum()
    assert_allclose(objective.evaluate_with_outer_product(x).outer_product, expected, atol=1e-7)


@pytest.mark.slow
def test_the_filter_on_a_series_that_runs_in_pieces(objective_of):
    X, y = zoo.panel("credibility", 1, n_years=90)
    check(*objective_of(zoo.blank("credibility", features=[]), X, y))


def check_constraints(family, x, keys):
    weights = np.arange(1.0, len(keys) + 1)
    jacobian = differences(lambda x: family.linearise(x, keys, 0)[0], x).T
    assert_allclose(family.linearise(x, keys, 1)[1], jacobian, atol=1e-8)
    curvature = differences(lambda x: weights @ family.linearise(x, keys, 1)[1], x)
    assert_allclose(family.curvature(x, keys, weights), curvature, atol=1e-7)


def test_stationarity_condition(objective_of):
    objective, x = objective_of(zoo.blank("inar_full_shock"), *zoo.panel("inar", 15, m=3))
    check_constraints(SharedCondition(objective, objective.likelihood.conditions[0]), x, [0, 1, 2])


@pytest.mark.parametrize("copula", ["gaussian", "t"])
def test_jittered_likelihood(objective_of, copula):
    model = LongitudinalCopulaGLM(copula=copula, method="jitter", n_draws=32, **zoo.ROLES)
    check(*objective_of(model.set_params(random_state=0), *zoo.panel("copula", 20, m=1)), 2e-6)


@pytest.mark.parametrize("name", ["inar_full_shock", "inar_order2_zeros", "dynamic", "credibility"])
def test_derivatives_on_the_bounds_are_the_limits_from_inside(objective_of, name):
    objective, x = objective_of(zoo.blank(name), *zoo.panel(name, 20))
    on_bound = np.where(objective.layout.bounds[0] == 0, 0.0, x)
    inside = np.where(on_bound == 0, 1e-11, x)
    at, near = (objective.evaluate(point, curvature=True) for point in (on_bound, inside))
    assert_allclose(at.gradient, near.gradient, rtol=1e-6, atol=1e-8)
    assert_allclose(at.hessian, near.hessian, rtol=1e-5, atol=1e-7)


def test_many_shards_sum_to_one(objective_of, monkeypatch):
    objective, x = objective_of(zoo.blank("dynamic"), *zoo.panel("dynamic"))
    whole = objective.evaluate(x, curvature=True)
    monkeypatch.setattr(type(objective), "_chunk_rows", lambda self, sample, order: 17)
    assert len(objective.sample.chunks(17)) > 20
    for mine, theirs in zip(objective.evaluate(x, curvature=True)[:4], whole[:4], strict=True):
        assert_allclose(mine, theirs, rtol=1e-11, atol=1e-14)


def test_sparse_design(objective_of):
    X, y = zoo.panel("glm", 40)
    X["zone"] = (X.index % 70).astype("category")
    check(*objective_of(SarmanovGLM(order=1, alpha=0.1, **zoo.ROLES), X, y["fire"]))


@pytest.mark.parametrize("d", [0.0, 1e-12, 1e-6, 1e-3, 0.049, 0.051, 3.0, 1e5])
@pytest.mark.parametrize("per_row", [False, True])
def test_negative_binomial_against_a_literal_product(d, per_row):
    y, mu = np.array([0, 1, 2, 3, 10, 250, 5000]), np.array([0.1, 2, 1, 5, 3, 100, 4000.0])
    dispersion = Jet.variable(np.full(len(y), d) if per_row else d, 0, 2)
    with np.errstate(all="ignore"):
        jet = log_negative_binomial(y, Jet(mu), dispersion)
    rising = np.array([np.log1p(np.arange(k) * d).sum() for k in y])
    tail = (y + 1 / d) * np.log1p(d * mu) if d else mu
    assert_allclose(jet.value, rising + y * np.log(mu) - special.gammaln(y + 1) - tail, atol=1e-9)
    if d == 0:  # the score test for overdispersion
        assert_allclose(jet.first[0], ((y - mu) ** 2 - y) / 2, rtol=1e-9)
