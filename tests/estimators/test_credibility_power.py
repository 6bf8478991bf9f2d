"""CredibilityGLM's power form, against its formulas written out, simulation and real panels."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

from skcount import CredibilityGLM
from skcount._estimators import credibility
from skcount.exceptions import SinglePeriodWarning, UnboundedEstimateWarning
from skcount.inference import likelihood_ratio_test
from skcount.ratemaking import check_prices
from tests import zoo
from tests.estimators.test_credibility import covariance, held_out, known, log_pmf, simulated

#: Four classes, whose frequencies run from a tenth of the average to ten times it.
CLASSES = np.array([[-1.5], [-0.4], [0.3], [1.5]])


def with_powers(means, sigma=0.7, shape=2.0, sigma_power=0.6, shape_power=0.5, **options):
    m = len(means)
    constant = known(means, sigma, shape).get_fitted_params()
    names = ("intercept", "shape", "sigma", "correlation", "persistence")
    return CredibilityGLM(dispersion="power", **options).set_fitted_params(
        **{name: constant[name] for name in names},
        coef=np.full((m, 1), 1.5),
        sigma_power=np.broadcast_to(sigma_power, m),
        shape_power=np.broadcast_to(shape_power, m),
        frequency=1.2 * np.array(means),
    )


def written_out(model, X, y, time, exposure):
    """One subject's rows: the log means' normal distribution, and the shapes."""
    prior, z = covariance(model), np.linspace(-9, 9, 801)
    mean, cov = np.zeros(len(prior)), prior
    for x, counts, wait, e in zip(X, y, np.diff(time, prepend=time[0]), exposure, strict=True):
        fade = model.persistence_**wait
        mean, cov = fade * mean, fade**2 * cov + (1 - fade**2) * prior
        mu, typical = e * np.exp(model.intercept_ + model.coef_ @ x), e * np.array(model.frequency_)
        s = np.sqrt(np.log1p(np.expm1(model.sigma_**2) * (mu / typical) ** -model.sigma_power_))
        offset, loading = np.log(mu) - s**2 / 2, s / model.sigma_
        expected = np.exp(offset + loading * mean + loading**2 * np.diag(cov) / 2)
        shape = model.shape_ * (expected / typical) ** model.shape_power_
        yield offset + loading * mean, cov * np.outer(loading, loading), shape
        for j in model.filter_order_:
            u = mean[j] + cov[j, j] ** 0.5 * z
            log_weight = log_pmf(counts[j], np.exp(offset[j] + loading[j] * u), shape[j]) - z**2 / 2
            m1, gain = np.average(u, weights=np.exp(log_weight)), cov[j] / cov[j, j]
            v1 = np.average((u - m1) ** 2, weights=np.exp(log_weight))
            mean, cov = mean + gain * (m1 - mean[j]), cov + np.outer(gain, gain) * (v1 - cov[j, j])


def test_a_series_against_the_formulas_written_out():
    model, rng = (
        with_powers([2.0, 0.4], [0.6, 0.9], [3.0, 1.5], [0.6, 1.0], [1.0, 0.4]),
        np.random.default_rng(0),
    )
    X, exposure = rng.uniform(-1.2, 1.5, (40, 1)), rng.uniform(0.2, 3, 40)
    inputs = {"time": np.cumsum(1 + (np.arange(40) % 7 == 0)), "exposure": exposure}
    y = model.simulate(X, 0, **inputs)
    z = np.reshape(np.meshgrid(*[np.linspace(-7, 7, 71)] * 2), (2, -1))
    weights = stats.norm.pdf(z).prod(axis=0)
    means, variances, terms = [], [], []
    for counts, (mean, cov, shape) in zip(y, written_out(model, X, y, **inputs), strict=True):
        at_nodes = np.exp(mean + (np.linalg.cholesky(cov) @ z).T)
        means.append(np.average(at_nodes, 0, weights))
        variances.append(
            np.average(at_nodes + at_nodes**2 * (1 + 1 / shape), 0, weights) - means[-1] ** 2
        )
        terms.append(
            np.log(np.average(np.exp(log_pmf(counts, at_nodes, shape).sum(1)), 0, weights))
        )
    assert_allclose(model.pointwise_log_likelihood(X, y, **inputs), terms, atol=2e-4)
    joint = model.update(X, y, **inputs).predict_distribution(X, **inputs)
    assert_allclose(joint.mean(), means, rtol=2e-4)
    assert_allclose(np.diagonal(joint.cov(), axis1=1, axis2=2), variances, rtol=1e-3)


@pytest.mark.parametrize("sigma", [0.7, 1.0, 1.3])
def test_the_nodes_suit_a_class_with_a_tenth_of_the_frequency(monkeypatch, sigma):
    def log_probabilities():
        model = with_powers([3.0, 1.5], sigma, np.inf, sigma_power=1.0)
        X, cells = [[np.log(0.12) / 1.5]], zoo.vectors(3, 2) ** 2
        return np.log(model.predict_proba(X, cells, y_lag=np.nan))

    found = log_probabilities()
    monkeypatch.setattr(credibility, "nodes_for", lambda sigma: 91)
    assert_allclose(found, log_probabilities(), atol=1e-4)


def test_a_new_customers_mean_is_the_rate():
    means = with_powers([2.0, 0.4]).predict(CLASSES, y_lag=np.nan, exposure=0.5)
    assert_allclose(means, 0.5 * np.exp(1.5 * CLASSES) * [2.0, 0.4])


def test_powers_of_zero_give_the_constant_form():
    X, y = zoo.panel("credibility", 20)
    powers = {"sigma_power": [0, 0], "shape_power": [0, 0], "frequency": [3.0, 0.1]}
    power = zoo.blank("credibility_power").set_fitted_params(
        **zoo.parameters("credibility") | powers
    )

    def results(model):
        draws, joint = model.simulate(X, 0), model.update(X, y).predict_distribution(X[:9])
        return draws, model.predict(X), model.score(X, y), joint.grid(3), joint.total().cdf(2)

    for ours, theirs in zip(results(power), results(zoo.truth("credibility")), strict=True):
        assert_allclose(ours, theirs, rtol=1e-13)


@pytest.mark.parametrize(("m", "tolerance"), zoo.slow_for([(2, 1e-4), (3, 1e-4), (4, 2e-3)], 3, 4))
def test_tables_margins_and_totals_are_one_distribution(m, tolerance):
    model = with_powers(np.linspace(0.3, 1.0, m), max_count=3)
    past, cells = (
        {"y_lag": [[np.nan] * m, [0] * m, [4] + [0] * (m - 1), [9] * m]},
        zoo.vectors(3, m),
    )
    table, exact = model.predict_proba(CLASSES, **past), model.predict_proba(CLASSES, cells, **past)
    assert_allclose(table[:, (model.support_ < 3).all(axis=1)], exact, atol=tolerance / 4)
    joint = model.predict_distribution(CLASSES, **past)
    for k in range(3):
        margin = table[:, model.support_[:, 1] == k].sum(axis=1)
        assert_allclose(joint.marginal(1).pmf(k), margin, atol=tolerance)
        assert_allclose(joint.total().pmf(k), exact[:, cells.sum(axis=1) == k].sum(1), atol=1e-3)


@pytest.mark.slow
def test_a_portfolios_tables_have_its_moments():
    X = np.linspace(-1.5, 1.5, 300)[:, None]
    joint = with_powers([0.3, 0.5]).predict_distribution(X, y_lag=np.arange(600).reshape(-1, 2) % 3)
    counts = np.arange(4000)
    for rows in (joint.total(), joint.marginal(0)):
        pmf = rows.sum().pmf(counts)
        assert_allclose(pmf @ counts, rows.mean().sum(), rtol=1e-4)
        assert_allclose(pmf @ counts**2 - (pmf @ counts) ** 2, rows.var().sum(), rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("n_rows", [1, 2])
def test_simulated_counts_have_the_predicted_distribution(n_rows):
    """A later period's shape follows the earlier counts, also where periods are split."""
    model, n = with_powers([3.0], 0.8, 1.5, shape_power=1.0, split_periods=True), 30_000
    period = np.repeat(np.arange(2 * n), n_rows)
    inputs = {"ids": period // 2, "time": period % 2, "exposure": 1 / n_rows}
    y = model.simulate(np.full((len(period), 1), 0.3), 0, **inputs)
    first, second = y.reshape(n, 2, n_rows).sum(axis=2).T
    margin = model.predict_distribution(np.full((n, 1), 0.3), y_lag=first[:, None]).marginal(0)
    below = margin.cdf(second - 1)
    levels = below + np.random.default_rng(0).random(n) * (margin.cdf(second) - below)
    for group in (first == 0, first > 12):
        assert stats.kstest(levels[group], "uniform").pvalue > 0.005


@pytest.mark.slow
def test_the_powers_are_recovered():
    truth = with_powers([2.0, 3.0], 0.7, 3.0, [0.6, 0.3], [0.3, 0.7])
    X, y, keys = simulated(truth, 3000, 5)
    model = clone(truth).fit(X, y, **keys)
    assert_allclose(model.frequency_, y.mean(axis=0))
    powers = model.summary(level=0.999).filter(like="_power", axis=0)
    assert truth.params_[powers.index].between(powers["ci_lower"], powers["ci_upper"]).all()
    assert len(powers) == 4 and powers["std_error"].max() < 0.1
    assert_allclose(model.score(X, y, **keys) * len(X), model.log_likelihood_)


@pytest.mark.slow
def test_the_unit_of_exposure_and_weights_as_copies_change_nothing():
    truth = with_powers([2.0], 0.7, 3.0)
    X, _, keys = simulated(truth, 200, 4)
    weights, exposure = 1 + keys["ids"] % 2, np.tile([1, 0.5, 1, 2], 200)
    y = truth.simulate(X, 0, exposure=exposure, **keys)
    model = CredibilityGLM(dispersion="power")
    in_years = clone(model).fit(X, y, sample_weight=weights, exposure=exposure, **keys)
    rows = np.append(np.arange(800), np.flatnonzero(weights == 2))
    copies = {
        "ids": keys["ids"][rows] + 1000 * (np.arange(1200) >= 800),
        "time": keys["time"][rows],
    }
    in_days = clone(model).fit(X[rows], y[rows], exposure=365 * exposure[rows], **copies)
    assert 0 < in_years.sigma_power_ < 1 and 0 < in_years.shape_power_ < 1
    assert_allclose(in_days.summary().iloc[1:, :2], in_years.summary().iloc[1:, :2], rtol=1e-4)
    assert_allclose(
        in_days.predict(X, exposure=365 * exposure, **keys),
        in_years.predict(X, exposure=exposure, **keys),
        rtol=1e-5,
    )


def test_cutting_periods_into_rows_changes_no_total():
    model, counts = with_powers([0.5, 1.0], split_periods=True), np.array([[3, 0], [1, 2], [0, 0]])
    X, time, shares = CLASSES[[0, 3, 2]], np.arange(3), np.tile([0.1, 0.9], 3)
    whole = model.update(X, counts, time=time, ids=np.zeros(3)).predict(
        X, time=time, ids=np.zeros(3)
    )
    parts = {"time": time.repeat(2), "ids": np.ones(6), "exposure": shares}
    model.update(X.repeat(2, 0), counts.repeat(2, 0) * (shares > 0.5)[:, None], **parts)
    assert_allclose(model.predict(X.repeat(2, 0), **parts).reshape(3, 2, 2).sum(axis=1), whole)


def test_a_fit_to_split_periods_maximises_what_score_gives():
    """The rows of a period differ in their features, and take the powers at the period's rate."""
    X, y = zoo.split_panel("credibility_power", 60, m=1)
    model = zoo.blank("credibility_power", split_periods=True).fit(X, y)
    stored, best = model.get_fitted_params(history=False), model.score(X, y)
    assert model.sigma_power_ + model.shape_power_ > 0.3
    assert_allclose(best * len(X), model.log_likelihood_)
    for change in 1e-3 * np.vstack([np.eye(2), -np.eye(2)]):
        other = clone(model).set_fitted_params(**stored | {"coef": model.coef_ + change})
        assert other.score(X, y) < best


@pytest.mark.parametrize("powers", [(1.0, 0.0), (0.0, 1.0), (1.0, 1.0), (0.5, 0.5)])
@pytest.mark.parametrize("mean", [0.05, 5.0])
def test_a_claim_raises_the_price_and_a_claim_free_period_lowers_it(mean, powers):
    model, histories = with_powers([mean], 0.9, 1.0, *powers), zoo.vectors(4, 3) ** 2 * 1.0

    def prices(x, y_lag):
        return model.predict(np.full((len(y_lag), 1), x), y_lag=y_lag)

    for x in CLASSES[:, 0]:
        for extra_claim in np.eye(3):
            assert (prices(x, histories + extra_claim) > prices(x, histories)).all()
        claim_free, unknown = (np.insert(histories, 0, last, axis=1) for last in (0, np.nan))
        assert (prices(x, claim_free) < prices(x, unknown)).all()
        if mean * np.exp(1.5 * x) < 10:  # beyond, the manual states an exception
            run = prices(x, np.where(np.tri(5, 4, -1), 0.0, np.nan))
            assert all(a > b for a, b in pairwise(run))


@pytest.mark.slow
def test_a_level_without_claims_leaves_every_price_sane():
    X, y, keys = simulated(with_powers([1.0], 0.7, 3.0, 0.9, 0.8), 1500, 4)
    X = pd.DataFrame({"x": X[:, 0], "zone": np.where(keys["ids"] < 10, "empty", "usual")})
    y[keys["ids"] < 10] = 0
    with pytest.warns(UnboundedEstimateWarning, match="empty"):
        model = CredibilityGLM(dispersion="power").fit(X, y, **keys)
    others = CredibilityGLM(dispersion="power").fit(
        X[["x"]][40:], y[40:], **{k: v[40:] for k, v in keys.items()}
    )
    assert model.sigma_power_ > 0.5 and model.shape_power_ > 0.5
    assert_allclose(model.predict(X, **keys)[40:], others.predict(X[["x"]], **keys)[40:], rtol=1e-3)
    # A policy of that level has a claim after all, and then stays or moves to the other level.
    rows = pd.DataFrame({"x": 0.0, "zone": ["empty", "usual"]})
    model.update(rows.iloc[[0, 0]], [[1], [1]], ids=[0, 1], time=[4, 4])
    joint = model.predict_distribution(rows, ids=[0, 1], time=[5, 5])
    stays, moves = joint.mean()[:, 0]
    new = model.predict(rows, y_lag=np.nan)[1, 0]
    assert 0 < stays < 1e-3 and new < moves < 6 * new and np.isfinite(joint.cov()).all()


def test_a_power_is_zero_where_it_has_nothing_to_act_on():
    X, y, keys = simulated(with_powers([2.0], 0.8), 60, 4)
    steady = np.floor(3 * np.exp(X) + np.random.default_rng(0).random(X.shape))
    model = CredibilityGLM(dispersion="power", dependence="none").fit(
        X, np.hstack([y, steady]), **keys
    )
    assert model.sigma_[1] == 0 and np.isinf(model.shape_[1]) and model.converged_
    assert model.sigma_power_[1] == model.shape_power_[1] == 0
    assert model.summary()["std_error"].filter(like="coef").gt(0).all()


@pytest.mark.slow
def test_a_shape_that_is_finite_only_under_a_power_is_found():
    """The rare classes are overdispersed, and the frequent ones steadier than a Poisson."""
    rng, keys = np.random.default_rng(0), {"ids": np.arange(2000) // 4, "time": np.arange(2000) % 4}
    X = (keys["ids"] % 10 == 0)[:, None] * 1.0
    y = np.where(X[:, 0], rng.binomial(100, 0.5, 2000), rng.negative_binomial(1, 1 / 1.3, 2000))
    constant, power = (
        CredibilityGLM(dispersion=d, dynamic=False).fit(X, y, **keys) for d in ("constant", "power")
    )
    assert np.isinf(constant.shape_) and power.shape_power_ == 1
    assert power.log_likelihood_ > constant.log_likelihood_ + 5


def test_one_period_estimates_the_sigma_power_alone():
    X, keys = np.linspace(-1, 1, 800)[:, None], {"y_lag": np.nan}
    y = with_powers([2.0], 0.8, np.inf).simulate(X, 0, **keys)
    with pytest.warns(SinglePeriodWarning, match="shape_power"):
        model = CredibilityGLM(dispersion="power").fit(X, y, **keys)
    assert model.shape_power_ == 0 and model.sigma_power_ == pytest.approx(0.6, abs=0.25)


@pytest.mark.slow
def test_the_likelihood_ratio_of_constant_against_power():
    X, y, keys = simulated(with_powers([2.0], 0.7, 3.0), 200, 4)
    null, full = (CredibilityGLM(dispersion=d).fit(X, y, **keys) for d in ("constant", "power"))
    result = likelihood_ratio_test(null, full)
    assert result.boundary == ["sigma_power[y0]", "shape_power[y0]"] and not result.interior
    statistic = 2 * (full.log_likelihood_ - null.log_likelihood_)
    expected = stats.chi2.sf(statistic, [1, 2]) @ [0.5, 0.25]
    assert statistic > 5 and result.pvalue == pytest.approx(expected, rel=1e-9, abs=0)
    with pytest.raises(ValueError, match="no meaning under the first"):
        likelihood_ratio_test(CredibilityGLM(margins="poisson").fit(X, y, **keys), full)


def test_what_cannot_be_a_power_form_is_refused():
    stored = with_powers([1.0, 2.0]).get_fitted_params()
    for change, message in [
        ({"frequency": []}, "needs frequency, a list of 2 positive"),
        ({"frequency": [1.0, 0.0]}, "needs frequency, a list of 2 positive"),
        ({"sigma_power": [0.5, 1.2]}, "sigma_power must lie between 0 and 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            CredibilityGLM(dispersion="power").set_fitted_params(**stored | change)
    del stored["options"]
    with pytest.raises(ValueError, match=r"sigma_power.*leave no room"):
        CredibilityGLM().set_fitted_params(**stored)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "gain"), zoo.reference("credibility")["power_gains"].items())
def test_holdout_gains(real, name, gain):
    constant, power = (held_out(real, name, dispersion=d) for d in ("constant", "power"))
    assert power - constant > gain - 5


@pytest.mark.slow
def test_wisconsins_largest_policy_is_priced_near_its_record(wisconsin):
    X, y = wisconsin
    model = CredibilityGLM(dispersion="power", **zoo.WISCONSIN).fit(X, y)
    renewal = X.query("PolicyNum == 138109 and Year == 2010").assign(Year=2011)
    assert 150 < model.predict(renewal).max() < 250
    assert check_prices(model, X, y).query("check != 'balance'")["passed"].all()
    first = X.drop_duplicates("PolicyNum")
    runs = [model.predict(first, y_lag=np.zeros((len(first), n, 3))) for n in range(1, 5)]
    assert (np.diff(runs, axis=0) < 0).all()
