"""The INAR model against literal nested sums, published tables and real data."""

from functools import cache
from itertools import combinations, pairwise, product
from math import comb, exp, factorial, prod

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

from skcount import MultivariateINARRegressor
from skcount.datasets import make_motor_panel
from skcount.exceptions import SinglePeriodWarning
from tests import zoo

MU, SHAPE, ZERO, SHOCK = np.array([0.6, 1.1, 0.4]), [0.8, 2.5, 1.3], [0.2, 0.1, 0.3], 0.15
OMEGA, OMEGA3 = {(0, 1): 0.7, (0, 2): -0.4, (1, 2): 0.5}, 0.3
THINNING = np.array(
    [
        [[0.3, 0.1, 0.05], [0.02, 0.2, 0.15], [0.1, 0.04, 0.25]],
        [[0.1, 0.03, 0.06], [0.07, 0.15, 0.01], [0.02, 0.05, 0.1]],
    ]
)


def innovation_pmf(options, mu):
    """The joint pmf of the innovations, written out from its definition."""
    zero = ZERO if options["zero_inflated"] else [0.0] * 3
    k = np.arange(300)
    margins = []
    for j in range(3):
        distribution = stats.nbinom(SHAPE[j], SHAPE[j] / (SHAPE[j] + mu[j]))
        distribution = distribution if options["margins"] == "negbin" else stats.poisson(mu[j])
        margins.append(zero[j] * (k == 0) + (1 - zero[j]) * distribution.pmf(k))
    kernels = [np.exp(-k) - margin @ np.exp(-k) for margin in margins]

    @cache
    def pmf(r):
        if options["dependence"] == "common_shock":
            return sum(
                exp(-SHOCK) * SHOCK**z / factorial(z) * prod(margins[j][r[j] - z] for j in range(3))
                for z in range(min(r) + 1)
            )
        q = [kernels[j][r[j]] for j in range(3)]
        factor = 1 + sum(OMEGA[j, k] * q[j] * q[k] for j, k in combinations(range(3), 2))
        factor += OMEGA3 * prod(q) * options["three_way"]
        return prod(margins[j][r[j]] for j in range(3)) * (
            factor if options["dependence"] == "sarmanov" else 1
        )

    return pmf


def nested_sum(y, lags, thinning, pmf):
    """The sum over every binomial's outcome."""
    sources = [
        (j, int(lags[lag, k]), thinning[lag, j, k])
        for lag, j, k in np.ndindex(thinning.shape)
        if lags[lag, k] > 0 and thinning[lag, j, k] > 0
    ]
    total = 0.0
    for survivors in product(*(range(n + 1) for _, n, _ in sources)):
        rest, weight = list(y), 1.0
        for s, (j, n, p) in zip(survivors, sources, strict=True):
            rest[j] -= s
            weight *= comb(n, s) * p**s * (1 - p) ** (n - s)
        total += weight * pmf(tuple(rest)) if min(rest) >= 0 else 0.0
    return total


@pytest.mark.parametrize("zero_inflated", [False, True])
@pytest.mark.parametrize("order", zoo.slow_for([1, 2], 2))
@pytest.mark.parametrize("kind", ["diagonal", "full", "none"])
@pytest.mark.parametrize("dependence", ["sarmanov", "three_way", "common_shock", "none"])
@pytest.mark.parametrize("margins", ["negbin", "poisson"])
def test_equals_the_nested_sum(margins, dependence, kind, order, zero_inflated):
    options = {
        "margins": margins,
        "dependence": dependence.replace("three_way", "sarmanov"),
        "three_way": dependence == "three_way",
        "zero_inflated": zero_inflated,
    }
    thinning = THINNING[:order] * {"diagonal": np.eye(3), "full": 1, "none": 0}[kind]
    model = MultivariateINARRegressor(thinning=kind, order=order, **options).set_fitted_params(
        intercept=np.log(MU),
        coef=np.zeros((3, 1)),
        thinning=thinning,
        shape=SHAPE if margins == "negbin" else None,
        zero_probability=ZERO if zero_inflated else None,
        common_shock=SHOCK if dependence == "common_shock" else None,
        omega=list(OMEGA.values()) if options["dependence"] == "sarmanov" else None,
        omega3=OMEGA3 if options["three_way"] else None,
    )
    counts = [(0, 0, 0), (1, 0, 2), (2, 1, 1), (3, 2, 2), (0, 3, 1)]
    kept = 1 - np.array(ZERO) * zero_inflated
    mean = kept * MU + SHOCK * (dependence == "common_shock")
    stationary = np.linalg.solve(np.eye(3) - thinning.sum(axis=0), mean)
    for lags in ([[2, 0, 1], [0, 1, 0]], [[1, np.nan, 2], [np.nan, 0, np.nan]], [[0, 0, 0]] * 2):
        lags = np.array(lags, dtype=float)[:order]
        extra = np.einsum("ljk,lk,k->j", thinning, np.isnan(lags), stationary)
        pmf = innovation_pmf(options, MU + extra / kept)
        expected = [nested_sum(y, lags, thinning, pmf) for y in counts]
        assert_allclose(model.predict_proba([[0]], counts, y_lag=[lags])[0], expected, rtol=1e-12)


@pytest.mark.parametrize("kind", ["diagonal", "full"])
def test_binar_tables(kind):
    paper = zoo.reference("papers")["binar"]
    model = MultivariateINARRegressor(margins="poisson", dependence="common_shock", thinning=kind)
    model.set_fitted_params(**paper[kind]["params"])
    for name, profile in paper["profiles"].items():
        total = model.predict_distribution([profile] * 4, y_lag=paper["y_lag"]).total()
        assert_allclose(total.mean(), paper[kind]["mean"][name], atol=3e-4)
        assert_allclose(total.var(), paper[kind]["variance"][name], atol=3e-4)


def test_unknown_past_is_not_a_claim_free_past():
    model, row = zoo.truth("inar"), pd.DataFrame({"age": [0.0], "urban": [0], "exposure": [1.0]})
    rate = np.exp(model.intercept_)
    assert_allclose(model.predict(row, y_lag=[[0, 0]])[0], rate)
    assert_allclose(model.predict(row, y_lag=[[np.nan, 2]])[0], [rate[0] / 0.7, rate[1] + 0.3])


def test_a_cover_that_is_not_held_passes_nothing_to_a_new_customer():
    model = MultivariateINARRegressor(margins="poisson", dependence="none", thinning="full")
    model.set_fitted_params(intercept=[0, 0], coef=[[0], [0]], thinning=[[[0.2, 0.4], [0.4, 0.2]]])
    means = model.predict([[0], [0]], y_lag=np.nan, exposure=[[1, 0], [1, 1]])
    assert_allclose(means, [[1 / (1 - 0.2), 0], [1 / (1 - 0.6)] * 2])


def test_condition_fits_only_rows_with_a_past_but_scores_all():
    X, y = zoo.panel("inar")
    model = zoo.blank("inar", initial="condition").fit(X, y)
    has_past = (X["policy"].diff() == 0) & (X["year"].diff() == 1)
    terms = model.pointwise_log_likelihood(X, y)
    assert model.n_samples_fit_ == has_past.sum() < len(terms)
    assert_allclose(terms[has_past].sum(), model.log_likelihood_)


def test_large_counts_against_scipy():
    model = MultivariateINARRegressor().set_fitted_params(
        intercept=3.0, coef=[0.0], thinning=0.8, shape=2.0
    )
    for lag, y in [(600, 500), (10_000, 8100), (10_000, 3), (2, 900)]:
        s = np.arange(min(lag, y) + 1)
        terms = stats.binom.logpmf(s, lag, 0.8) + stats.nbinom.logpmf(y - s, 2, 2 / (2 + np.exp(3)))
        assert_allclose(
            model.score([[0]], [y], y_lag=[lag]), np.logaddexp.reduce(terms), rtol=1e-10
        )


def test_cost_is_not_exponential_in_the_targets():
    m = 12  # a nested sum would have 31^12 terms
    model = MultivariateINARRegressor(margins="poisson", dependence="common_shock", thinning="full")
    model.set_fitted_params(
        intercept=np.zeros(m),
        coef=np.zeros((m, 1)),
        thinning=np.full((m, m), 0.05),
        common_shock=0.0,
    )
    one = stats.binom.pmf(np.arange(31), 30 * m, 0.05) @ stats.poisson.pmf(np.arange(30, -1, -1), 1)
    assert_allclose(model.score([[0]], [[30] * m], y_lag=[[30] * m]), m * np.log(one))


@pytest.mark.slow
def test_each_larger_model_fits_wisconsin_no_worse(wisconsin):
    @cache
    def fit(**options):
        model = MultivariateINARRegressor(**options, **zoo.WISCONSIN).fit(*wisconsin)
        assert model.converged_
        return model.log_likelihood_

    steps = [{}, {"thinning": "full"}, {"order": 2}, {"zero_inflated": True}]
    for dependence in ("sarmanov", "common_shock"):
        assert fit(dependence=dependence) >= fit(dependence="none") - 1e-6
        chain = [{k: v for step in steps[: i + 1] for k, v in step.items()} for i in range(4)]
        for small, large in [*pairwise(chain), *(({}, step) for step in steps[2:])]:
            assert fit(dependence=dependence, **large) >= fit(dependence=dependence, **small) - 1e-6
    assert fit(dependence="sarmanov", three_way=True) >= fit(dependence="sarmanov") - 1e-6
    assert (
        fit(dependence="sarmanov")
        >= fit(margins="poisson")
        >= fit(margins="poisson", thinning="none")
    )


def test_patents_fit_without_overflow(real):
    table = real("us_patents.csv")
    X, y = table[["cusip", "year", "log(rd)"]], table["patents"]
    model = MultivariateINARRegressor(id_col="cusip", time_col="year").fit(X, y)
    assert y.max() == 608 and 0.3 < model.thinning_.item() < 1
    assert_allclose(model.score(X, y) * len(y), model.log_likelihood_)
    assert (
        model.log_likelihood_ > clone(model).set_params(thinning="none").fit(X, y).log_likelihood_
    )


@pytest.mark.parametrize("options", [{"order": 2}, {"thinning": "full"}, {}])
def test_growing_counts_keep_the_process_stationary(options):
    rng = np.random.default_rng(0)
    lags = rng.poisson(3, (300, 2, 2))
    y = lags.sum(axis=(1, 2))[:, None] + rng.poisson(0.3, (300, 2))
    model = MultivariateINARRegressor(margins="poisson", dependence="none", **options)
    model.fit(np.zeros((300, 1)), y, y_lag=lags)
    assert 0.999 < np.abs(np.linalg.eigvals(model.thinning_.sum(axis=0))).max() < 1
    assert np.isfinite(model.predict([[0]], y_lag=np.full((1, 2, 2), np.nan))).all()


def test_zero_thinning_is_reached_exactly():
    rng = np.random.default_rng(0)
    lags = rng.poisson(1, 500)
    model = MultivariateINARRegressor().fit(np.zeros((500, 1)), rng.poisson(2.0**-lags), y_lag=lags)
    assert model.thinning_.item() == 0
    assert "boundary" in model.summary().loc["thinning[y0, y0, lag 1]", "note"]


def test_one_period_leaves_the_thinning_out_and_says_so():
    X, y = zoo.panel("inar", 300)
    X = X.assign(policy=X.index, year=2020)
    with pytest.warns(SinglePeriodWarning, match="No row has a known past"):
        model = zoo.blank("inar").fit(X, y)
    plain = zoo.blank("inar", thinning="none").fit(X, y)
    assert not model.thinning_.any()
    assert_allclose([model.aic_, *model.intercept_], [plain.aic_, *plain.intercept_], atol=1e-7)


def test_motor_panel():
    X, y = make_motor_panel(random_state=0)
    assert list(X) == ["policy", "year", "exposure", "GEN", "ZON", "LOY", "AGE", "POW"]
    assert X.shape[0] == 14386 * 7 and y.shape[1] == 3 and y.sum().min() > 3000
    assert y.equals(make_motor_panel(random_state=0)[1])
    assert make_motor_panel(n_policies=5, n_years=1)[1].shape == (5, 3)
    assert "simulated" in make_motor_panel.__doc__
