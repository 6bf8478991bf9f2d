"""`GammaGLM`, against SciPy's gamma distribution, a direct maximum and statsmodels' fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.linear_model import GammaRegressor

from skcount import GammaGLM
from skcount.exceptions import InputError
from tests import zoo


@pytest.fixture(scope="module")
def book():
    """Simulated amounts of two targets, of which each row has 0 to 3 claims."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.normal(size=300), "urban": rng.integers(0, 2, 300)})
    claims = rng.integers(0, 4, (300, 2))
    cost = np.exp([7.0, 5.0] + X.to_numpy() @ [[0.3, -0.2], [0.5, 0.1]])
    amounts = rng.gamma(claims * [0.7, 3.0], cost / [0.7, 3.0])
    return X, pd.DataFrame(amounts, columns=["fire", "water"]), claims


def log_densities(X, amounts, claims, coef, shape):
    cost = np.exp(coef[0] + X.to_numpy() @ coef[1:])
    return stats.gamma.logpdf(amounts, claims * shape, scale=cost / shape)


def test_the_fit_is_the_direct_maximum_of_the_likelihood(book):
    X, amounts, claims = book
    model, total = GammaGLM().fit(X, amounts, exposure=claims), 0.0
    for j, target in enumerate(amounts):
        rows = claims[:, j] > 0
        observed = X[rows], amounts[target][rows], claims[rows, j]
        best = optimize.minimize(
            lambda v, observed=observed: -log_densities(*observed, v[:3], np.exp(v[3])).sum(),
            [6.0, 0.0, 0.0, 0.0],
            method="Nelder-Mead",
            options={"xatol": 1e-7, "fatol": 1e-11, "maxfev": 5000},
        )
        found = [model.intercept_[j], *model.coef_[j], np.log(model.shape_[j])]
        assert_allclose(found, best.x, atol=1e-5)
        total -= best.fun
    assert_allclose(model.log_likelihood_, total, rtol=1e-10)


def test_the_costs_are_those_of_scikit_learns_gamma_regression(book):
    X, amounts, claims = book
    rows = claims[:, 0] > 0
    peer = GammaRegressor(alpha=0, solver="newton-cholesky", tol=1e-12)
    peer.fit(X[rows], amounts["fire"][rows] / claims[rows, 0], sample_weight=claims[rows, 0])
    for missing in (0.0, np.nan):
        model = GammaGLM().fit(X, amounts["fire"].where(rows, missing), exposure=claims[:, 0])
        assert_allclose(model.predict(X, exposure=1), peer.predict(X), rtol=1e-6)


def test_the_distribution_is_scipys():
    model, claims = zoo.truth("gamma", exposure_col=None), np.array([[1, 3], [2, 0]])
    X, y = pd.DataFrame({"age": [0.0, 1.0], "urban": [0, 1]}), np.array([[0.4, 5.0], [2.5, 0.0]])
    cost, shape = np.exp([[-0.3, 0.1], [-0.2, 0.2]]), np.array([1.2, 2.0])
    exact = stats.gamma(np.where(claims, claims * shape, np.nan), scale=cost / shape)
    assert_allclose(model.predict(X, exposure=claims), claims * cost)
    assert_allclose(model.predict_cdf(X, y, exposure=claims), exact.cdf(y))
    assert_allclose(model.predict_quantile(X, 0.9, exposure=claims), np.nan_to_num(exact.ppf(0.9)))
    scores = model.pointwise_log_likelihood(X, y, exposure=claims)
    assert_allclose(scores, np.nansum(exact.logpdf(y), axis=1))


def test_a_table_of_claims_may_repeat_a_policy_and_a_year():
    X = pd.DataFrame({"policy": [1, 1, 2, 2], "year": [2020, 2020, 2021, 2021]})
    model = GammaGLM(id_col="policy", time_col="year", trend="linear").fit(X, [50, 150, 70, 150])
    assert_allclose(model.trend_, [0.1], atol=1e-6)


@pytest.mark.parametrize(
    ("amounts", "claims", "message"),
    [
        ([5.0, 7.0, 9.0], [1, 0, 1], "amount on zero exposure: 7.0 in row 1.*number of claims"),
        ([5.0, 0.0, 9.0], [1, 1, 1], "positive, finite amounts: 0.0 in row 1.*Tariff"),
        ([5.0, -2.0, 9.0], [1, 0, 1], "positive, finite amounts: -2.0 in row 1"),
        ([0.0, 0.0, np.nan], [0, 0, 1], "no positive amount"),
    ],
)
def test_bad_amounts(amounts, claims, message):
    with pytest.raises(InputError, match=f"'fire'.*{message}"):
        GammaGLM().fit(np.zeros((3, 1)), pd.Series(amounts, name="fire"), exposure=claims)


@pytest.mark.slow
def test_statsmodels_fit_of_the_pricing_game(real):
    game, expected = real("french_pricing_game_2015.csv.gz"), zoo.reference("gamma")
    game = game[game["Indtppd"] > 0]
    model = GammaGLM(cov_type="robust")
    model.fit(game[expected["features"]], game["Indtppd"], exposure=game["Numtppd"])
    table = model.summary()[:-1]
    assert ["const", *model.coef_names_] == [*expected["coef"]]
    assert_allclose(table["estimate"], [*expected["coef"].values()], rtol=1e-6)
    assert_allclose(table["std_error"], [*expected["robust_error"].values()], rtol=1e-3)
