"""DynamicSarmanov and StationarySarmanov."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from skcount import DynamicSarmanov, StationarySarmanov
from skcount.ratemaking import premium_table
from tests import zoo

PAPER = zoo.reference("papers")["dynamic"]


@pytest.mark.parametrize("entry", PAPER["models"].values(), ids=PAPER["models"])
def test_published_premiums(entry):
    model = zoo.from_entry(entry).set_fitted_params(**entry["params"])
    histories = np.array(PAPER["histories"])[:, ::-1]
    assert_allclose(
        model.predict([PAPER["profile"]] * 5, y_lag=histories), entry["mean"], atol=4e-4
    )
    table = premium_table(model, [PAPER["profile"]], [[], *histories])
    assert_allclose(table["mean"].iloc[:, :2], [entry["a_priori_mean"], *entry["mean"]], atol=4e-4)
    variances = [entry[key] for key in ("a_priori_total_variance",) if key in entry]
    variances += entry.get("total_variance", [])
    assert_allclose(table["variance", "total"][: len(variances)], variances, atol=4e-4)
    factor = model.experience_factor([PAPER["profile"]] * 5, y_lag=histories)
    assert_allclose(factor, table["mean"].iloc[1:, :2] / table["mean"].iloc[0, :2])


def rates(model, X):
    eta = model.intercept_ + X[["age", "urban"]].to_numpy() @ model.coef_.T
    return X[["exposure"]].to_numpy() * np.exp(eta)


@pytest.mark.parametrize("name", ["dynamic", "dynamic_reverting"])
def test_filter_against_a_literal_loop(name):
    model, (X, y) = zoo.truth(name, m=3), zoo.panel(name, 12, n_years=9, m=3)
    v, mu, expected = model.discount_, rates(model, X), []
    pull = (1 - v) * model.shape_ * model.mean_reversion
    for _, rows in X.groupby("policy"):
        a = b = model.shape_
        for year in range(rows["year"].min(), rows["year"].max() + 1):
            A, B, here = v * a + pull, v * b + pull, rows.index[rows["year"] == year]
            n, rate = (y.to_numpy()[here].sum(axis=0), mu[here].sum(axis=0))
            if len(here):
                r = ((B + rate) / (B + rate + 1)) ** (A + n) - (B / (B + 1)) ** A
                factor = 1 + sum(
                    model.omega_[j, k] * r[j] * r[k] for j, k in combinations(range(3), 2)
                )
                expected.append(stats.nbinom.logpmf(n, A, B / (B + rate)).sum() + np.log(factor))
            a, b = A + n + v * (model.borrowing_ @ n), B + rate + v * (model.borrowing_ @ rate)
    assert X["year"].diff().max() > 1  # there are gaps
    assert_allclose(model.pointwise_log_likelihood(X, y), expected, rtol=1e-11)


def test_stationary_is_the_integral_over_its_factors():
    model = zoo.blank("stationary", three_way=True)
    model.set_fitted_params(**zoo.parameters("stationary", 3), omega3=0.5)
    X, y = zoo.panel("stationary", 5, m=3)
    nodes, weights = np.transpose(
        [special.roots_genlaguerre(60, a - 1) for a in model.shape_], (1, 0, 2)
    )
    theta = np.meshgrid(*(nodes / model.shape_[:, None]), indexing="ij", sparse=True)
    phi = [np.exp(-t) - (a / (a + 1)) ** a for t, a in zip(theta, model.shape_, strict=True)]
    prior = np.einsum("i,j,k->ijk", *(weights / special.gamma(model.shape_)[:, None]))
    pairs = sum(model.omega_[j, k] * phi[j] * phi[k] for j, k in combinations(range(3), 2))
    prior = prior * (1 + pairs + 0.5 * phi[0] * phi[1] * phi[2])
    terms, mu = model.pointwise_log_likelihood(X, y), rates(model, X)
    means = model.predict_distribution(X, y=y).mean()
    for _, rows in X.groupby("policy"):
        joint = prior
        for row in rows.index:
            assert_allclose(
                means[row], mu[row] * [(joint * t).sum() / joint.sum() for t in theta], rtol=1e-7
            )
            for j in range(3):
                joint = joint * stats.poisson.pmf(y.iloc[row, j], mu[row, j] * theta[j])
        assert_allclose(terms[rows.index].sum(), np.log(joint.sum()), rtol=1e-8)


@pytest.mark.parametrize("discount", [0.3, 0.01, 1e-12])
def test_forty_claim_free_years(discount):
    model = DynamicSarmanov().set_fitted_params(
        intercept=[-2, -2],
        coef=[[0], [0]],
        shape=[0.5, 0.5],
        discount=[discount] * 2,
        borrowing=[[0, 0.5], [0.5, 0]],
        omega=2.0,
    )
    y = np.zeros((42, 2), dtype=int)
    y[40] = [3, 1]
    terms = model.pointwise_log_likelihood(np.zeros((42, 1)), y, time=np.arange(42))
    assert np.isfinite(terms).all() and terms[39] > -1e-10 and terms[40] < -50
    assert_allclose(model.predict_proba([[0]], y_lag=np.zeros((1, 40, 2))).sum(), 1)


def test_one_long_history_beside_many_short_ones():
    """Padded to the longest, these histories would have 400 million cells."""
    rng, n = np.random.default_rng(0), 20_000
    ids, time = np.r_[np.full(n, -1), np.arange(n) // 2], np.r_[np.arange(n), np.arange(n) % 2]
    level = np.r_[
        np.repeat(rng.gamma(2, 0.5, n // 50), 50), np.repeat(rng.gamma(2, 0.5, n // 2), 2)
    ]
    X, y = np.zeros((2 * n, 1)), rng.poisson(level)
    model = DynamicSarmanov(mean_reversion=True).fit(X, y, ids=ids, time=time)
    assert 0.5 < model.discount_.item() < 1
    assert_allclose(model.score(X, y, ids=ids, time=time) * 2 * n, model.log_likelihood_)


@pytest.mark.slow
def test_all_of_the_french_panel(real):
    table = real("french_motor_panel.csv.gz")
    X, y = table.drop(columns="NbClaim"), table["NbClaim"]
    roles = {"id_col": "IDpol", "time_col": "Year", "exposure_col": "Expo"}
    model = DynamicSarmanov(**roles).fit(X, y)
    assert model.n_samples_fit_ == 366_354 and model.coef_.shape == (1, 17 + 14 + 7)
    assert model.log_likelihood_ > StationarySarmanov(**roles).fit(X, y).log_likelihood_
    assert_allclose(model.score(X, y) * len(y), model.log_likelihood_)


def test_experience_factor_needs_no_exposure_and_is_one_for_a_stranger():
    X, y = zoo.panel("dynamic")
    model = zoo.truth("dynamic").update(X, y)
    new = pd.DataFrame({"policy": [3, -1], "year": 2024, "age": 0.5, "urban": 1})
    factor = model.experience_factor(new)
    assert_allclose(factor[1], 1)
    assert_allclose(factor[0], np.divide(*model.predict(new, exposure=1)))
    assert_allclose(model.experience_factor(new.assign(exposure=0.0)), factor)
