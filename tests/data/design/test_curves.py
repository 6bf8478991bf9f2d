"""Smooth and monotone terms, on simulated data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from skcount import SarmanovGLM
from skcount.exceptions import CollinearityWarning
from skcount.inference import term_tests
from skcount.ratemaking import rating_table


def poisson(**options):
    return SarmanovGLM(margins="poisson", **options)


def sample(curve, seed, n=3000):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"age": rng.integers(18, 81, n)})
    return X, rng.poisson(0.6 * np.exp(curve(X["age"])))


def wave(age):
    return 0.5 * np.sin((age - 18) / 10)


@pytest.mark.slow
def test_intervals_cover_a_known_curve():
    covered = []
    for seed in range(60):
        model = poisson(smooth=["age"], base_levels={"age": 45}).fit(*sample(wave, seed))
        rows = rating_table(model).query("factor == 'age' and level != 45")
        truth = np.exp(wave(rows["level"].astype(float)) - wave(45))
        covered.append(truth.between(rows["ci_lower"], rows["ci_upper"]).mean())
    assert 0.92 < np.mean(covered) < 0.985


def test_a_straight_truth_takes_about_one_degree_of_freedom():
    fits = [poisson(smooth=["age"]).fit(*sample(lambda a: a / 100, seed)) for seed in range(20)]
    edf = [model.terms_["edf"].item() for model in fits]
    assert np.median(edf) < 1.1 and np.mean(edf) < 1.5 and min(edf) > 0.999
    assert_allclose([model.n_params_ for model in fits], np.add(edf, 1))


@pytest.mark.slow
def test_the_test_of_a_curve_holds_its_size_and_has_power():
    def p_value(curve, seed):
        return term_tests(poisson(smooth=["age"]).fit(*sample(curve, seed, 600)))["p_value"].item()

    rejected = [p_value(lambda age: 0 * age, seed) < 0.05 for seed in range(1500)]
    assert 0.035 < np.mean(rejected) < 0.065
    assert np.median([p_value(wave, seed) for seed in range(11)]) < 1e-6


@pytest.mark.slow
def test_a_monotone_curve_without_an_effect_settles_at_once():
    """Its steps end on their bounds, where a stiff penalty magnifies any error in the gradient."""
    for seed in range(60):
        model = poisson(smooth=["age"], monotonic_cst={"age": 1})
        model.fit(*sample(lambda age: 0 * age, seed, 600))
        assert model.n_iter_ <= 15 and model.terms_["edf"].item() < 4
        assert 0 < term_tests(model)["p_value"].item() <= 1


def test_neither_the_unit_nor_the_base_changes_a_prediction():
    X, y = sample(wave, 0)
    expected = poisson(smooth=["age"]).fit(X, y).predict(X)
    days = X * 365.25 + 1e6
    assert_allclose(poisson(smooth=["age"]).fit(days, y).predict(days), expected, rtol=1e-6)
    moved = poisson(smooth=["age"], base_levels={"age": 20}).fit(X, y)
    assert_allclose(moved.predict(X), expected, rtol=1e-9)
    assert_allclose(np.exp(moved.intercept_), moved.predict(pd.DataFrame({"age": [20]})))


def test_a_curve_is_flat_beyond_its_range():
    model = poisson(smooth=["age"]).fit(*sample(wave, 0))
    far, ends = (model.predict(pd.DataFrame({"age": ages})) for ages in ([0, 200], [18, 80]))
    assert_allclose(far, ends)


@pytest.mark.parametrize("direction", [1, -1])
def test_a_monotone_curve_is_monotone_between_the_training_values_too(direction):
    X, y = sample(wave, 0)
    X["age"] = X["age"] // 6 * 6
    model = poisson(smooth=["age"], monotonic_cst={"age": direction}).fit(X, y)
    prices = model.predict(pd.DataFrame({"age": np.linspace(0, 100, 5001)}))
    assert (direction * np.diff(prices) >= -1e-13).all()
    assert direction > 0 or prices[0] > 1.5 * prices[-1]


def test_a_monotone_factor_is_the_isotonic_regression():
    rng, bands = np.random.default_rng(0), ["low", "mid", "unseen", "high", "top"]
    code = rng.choice([0, 1, 3, 4], 2000)
    y = rng.poisson(np.array([0.5, 0.9, 0, 0.7, 1.2])[code])
    X = pd.DataFrame({"band": pd.Categorical.from_codes(code, bands, ordered=True)})
    prices = poisson(monotonic_cst={"band": 1}).fit(X, y).predict(pd.DataFrame({"band": bands}))
    by_band = pd.Series(y).groupby(code).agg(["mean", "size"])
    expected = optimize.isotonic_regression(by_band["mean"], weights=by_band["size"]).x
    assert_allclose(prices[[0, 1, 3, 4]], expected, rtol=1e-6)
    assert prices[1] <= prices[2] * (1 + 1e-12) <= prices[3] * (1 + 2e-12)


def test_a_number_that_goes_the_wrong_way_is_held_at_zero():
    X, y = sample(lambda age: age / 100, 0)
    model = poisson(monotonic_cst={"age": -1}).fit(X, y)
    assert_allclose(model.predict(X), y.mean())
    assert "monotonic_cst binds" in model.summary()["note"].iloc[1]


def test_a_cubic_in_the_calendar_year_is_fitted():
    year = np.tile(np.arange(2000.0, 2020.0), 100)
    centred = np.vander((year - 2010) / 10, 4)[:, :3]
    y = np.random.default_rng(0).poisson(np.exp(0.5 + centred @ [0.6, -0.3, 0.2]))
    raw = np.column_stack([year, year**2, year**3])
    expected = poisson().fit(centred, y).predict(centred)
    assert_allclose(poisson().fit(raw, y).predict(raw), expected, rtol=1e-6)


def test_a_column_that_differs_too_little_is_left_out_with_a_warning():
    X, y = sample(wave, 0, n=500)
    nearly = X.assign(nearly_age=X["age"] + 1e-11 * np.random.default_rng(1).normal(size=500))
    with pytest.warns(CollinearityWarning, match=r"\['nearly_age'\] are left out"):
        model = poisson().fit(nearly, y)
    assert_allclose(model.predict(nearly), poisson().fit(X, y).predict(X))


@pytest.mark.slow
def test_belgian_tariff(real):
    """R's mgcv has the total -12,578.7 and the deviation 0.186."""
    table = real("belgian_mtpl.csv.gz")
    curves, tested = ["ageph", "bm", "power", "agec"], table["id"] % 5 == 0
    X = table[["coverage", "sex", "fuel", "use", "fleet", *curves, "postcode", "expo"]]
    model = SarmanovGLM(exposure_col="expo", smooth=curves, shrink=["postcode"])
    model.fit(X[~tested], table["nclaims"][~tested])
    assert model.score(X[tested], table["nclaims"][tested]) * tested.sum() > -12_582
    assert_allclose(model.terms_["std"].dropna(), 0.186, atol=0.005)
    assert len(model.summary()) == 13
