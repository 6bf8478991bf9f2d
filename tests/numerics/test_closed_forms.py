"""Derivatives in closed form, against the same formulas built from elementary Jets."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from skcount._likelihood.sarmanov import multilinear
from skcount._numerics.jet import Jet, as_one_operation
from skcount._numerics.special import Log1pRatio, log_gamma, log_negative_binomial


def assert_same_jets(actual, expected, rtol=1e-9):
    assert_allclose(actual.value, expected.value, rtol=rtol)
    for mine, theirs in ((actual.first, expected.first), (actual.second, expected.second)):
        for key in {*mine, *theirs}:
            assert_allclose(mine.get(key, 0.0), theirs.get(key, 0.0), rtol=rtol, atol=1e-11)


@pytest.mark.parametrize("d", [0.2, 0.7, 30.0])
@pytest.mark.parametrize("largest", [1, 40, 3000])
def test_the_negative_binomial(d, largest):
    y = np.array([0, 0, 1, 1, min(2, largest), largest])
    eta = Jet.variable(np.log([1e-5, 3.0, 1e-3, 0.4, 2.0, 0.8 * largest]), 0, 2)
    mean, dispersion = eta.exp() * (Jet.variable(0.3, 2, 2) + 1.0), Jet.variable(d, 1, 2)
    shape, odds = 1.0 / dispersion, dispersion * mean
    coefficient = log_gamma(shape + y) - log_gamma(shape) - special.gammaln(y + 1.0)
    expected = coefficient + odds.log() * y - odds.log1p() * (shape + y)
    assert_same_jets(log_negative_binomial(y, mean, dispersion), expected, 1e-7)


def test_a_mean_of_zero_is_a_certain_zero():
    mean = Jet.variable(np.zeros(3), 0, 2).exp() * np.array([0.0, 0.0, 2.0])
    with np.errstate(all="ignore"):
        jet = log_negative_binomial(np.array([0, 1, 0]), mean, Jet.variable(0.5, 1, 2))
    assert_allclose(jet.value, [0.0, -np.inf, -2 * np.log(2.0)])
    assert_allclose([p[0] for p in (*jet.first.values(), *jet.second.values())], 0.0, atol=1e-100)


@pytest.mark.parametrize("x", [0.0, [0.0, 1e-9], [[0.5, 0.0], [-9e-4, 2e-3]], [0.1, 0.5]])
def test_the_series_of_log1p_over_x_applies_where_it_is_needed(x):
    x, k = np.asarray(x), np.arange(80)
    series = np.polynomial.Polynomial((-1.0) ** k / (k + 1))
    assert_allclose(Log1pRatio(x).first_derivative, series.deriv()(x), rtol=1e-11)
    assert_allclose(Log1pRatio(x).second_derivative, series.deriv(2)(x), rtol=1e-9)


@pytest.mark.parametrize("omega", [0.0, 0.8])
def test_a_function_as_one_operation(omega):
    rng = np.random.default_rng(0)
    a, b, c = (Jet.variable(rng.uniform(0.1, 0.6, 5), v, 2) for v in range(3))
    # The inputs share variables, and one is 0 in the first row alone.
    kernels = [c * a.exp(), a * b * np.arange(5.0), b.log1p()]
    inputs = [*kernels, Jet.variable(omega, 3, 2), Jet(0.4)]

    def function(x):
        return multilinear({(0, 2): x[3], (0, 1, 2): x[4]}, x[:3]).log1p()

    assert_same_jets(as_one_operation(function, inputs), function(inputs))
