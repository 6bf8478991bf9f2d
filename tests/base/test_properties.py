"""Properties of every count estimator, over random parameters and data."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skcount.exceptions import UnboundedEstimateWarning
from tests import zoo

every_model = pytest.mark.parametrize("name", zoo.COUNTS)
seeds = st.integers(0, 2**20)
RANGES = {
    "intercept": (-4, -0.5),
    "coef": (-0.5, 0.5),
    "shape": (0.8, 50),
    "omega": (-40, 40),
    "thinning": (0, 0.2),
    "common_shock": (0, 0.5),
    "zero_probability": (0, 0.9),
    "discount": (0.7, 1),
    "borrowing": (0, 2),
    "sigma": (0, 0.6),
    "persistence": (0, 1),
    "sigma_power": (0, 1),
    "shape_power": (0, 1),
    "correlation": (-1, 1),
    "rho": (-0.1, 0.35),
}


@st.composite
def parameters(draw, name):
    """Anywhere in range, the ends included; omega is mostly beyond its bound."""
    values = zoo.parameters(name)
    for key in sorted(RANGES.keys() & values.keys()):
        new = np.array(
            [draw(st.floats(*RANGES[key], allow_subnormal=False)) for _ in values[key].flat]
        )
        if key in ("omega", "correlation"):
            values[key] = new[0]
        else:
            values[key] = new.reshape(values[key].shape) * (values[key] != 0)
    return values


def swapped(values):
    """The same model with its two targets in the other order."""
    axes = {"thinning": (1, 2), "lag_coef": (1, 2), "lag_unknown_coef": 1, "borrowing": (0, 1)}
    return {
        key: np.flip(value, axes.get(key, 0))
        if np.ndim(value) and key != "feature_names"
        else value
        for key, value in values.items()
    }


@pytest.mark.parametrize(
    "name",
    zoo.slow_except(zoo.COUNTS, "inar", "glm", "dynamic", "poisson_gamma"),
)
@settings(max_examples=6)
@given(data=st.data(), seed=seeds)
def test_predictions(name, data, seed):
    values = data.draw(parameters(name))
    model, X = zoo.blank(name, max_count=[3, 2]).set_fitted_params(**values), zoo.rows(3, 3, seed)
    y = np.random.default_rng(seed).poisson(0.6, (len(X), 2)).clip(0, 3)
    table, means = model.update(X, y).predict_proba(X), model.predict(X)
    assert table.min() >= 0
    assert_allclose(table.sum(axis=1), 1, atol=1e-6)

    terms = model.pointwise_log_likelihood(X, y)
    assert_allclose(np.exp(terms), np.diag(model.predict_proba(X, y)))
    assert_allclose(model.score(X, y), terms.mean())
    inside = (y < model.max_count_).all(axis=1)
    rtol = 1e-4 if name in ("credibility", "credibility_power") else 1e-7  # by another quadrature
    assert_allclose(np.exp(terms[inside]), table[inside, y[inside] @ [3, 1]], rtol=rtol, atol=1e-14)

    margin, k = model.predict_distribution(X).marginal(1), np.arange(200)[:, None]
    assert_allclose(means[:, 1], np.diff(margin.cdf(k), axis=0).T @ k[1:, 0], rtol=1e-4, atol=1e-5)

    order = np.random.default_rng(seed).permutation(len(X))
    other = zoo.blank(name).set_fitted_params(**swapped(values))
    assert_allclose(
        other.pointwise_log_likelihood(X.iloc[order], y[order, ::-1]),
        terms[order],
        rtol=1e-7,
        atol=1e-9,
    )


@pytest.mark.parametrize(
    "name",
    zoo.slow_except([*zoo.COUNT_CLASSES, "inar_full_shock", "glm_frailty", "poisson_gamma"], "glm"),
)
@settings(max_examples=3)
@given(seed=seeds)
def test_a_weight_repeats_a_subject_and_no_order_matters(name, seed):
    X, y = zoo.panel(name, 120, seed=seed)
    rng = np.random.default_rng(seed)
    weights = rng.integers(0, 3, 120)[X["policy"]]
    rows = np.repeat(X.index, weights)
    repeated = X.loc[rows].assign(policy=X["policy"][rows] + 1000 * rows.duplicated())
    order = rng.permutation(len(rows))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnboundedEstimateWarning)
        weighted = zoo.blank(name, cov_type="robust").fit(X, y, weights)
        plain = zoo.blank(name, cov_type="robust").fit(
            repeated.iloc[order], y.loc[rows].iloc[order, ::-1]
        )
    assert_allclose(
        [weighted.log_likelihood_, weighted.bic_], [plain.log_likelihood_, plain.bic_], rtol=1e-8
    )
    assert weighted.fingerprint_ == plain.fingerprint_
    summaries = (
        m.summary().filter(regex="^coef", axis=0).sort_index().iloc[:, :2]
        for m in (weighted, plain)
    )
    assert_allclose(*summaries, atol=1e-4)
