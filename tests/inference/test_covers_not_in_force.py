"""A cover that is not in force tells nothing of the dependence."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcount.inference import omega_bounds, t_plot_test
from tests import zoo


def test_the_t_plot_needs_two_periods_of_every_target():
    X = zoo.rows(5).assign(held=lambda rows: 1.0 * (rows["year"] == 2020))
    model = zoo.truth("copula", exposure_col=["exposure", "held"])
    with pytest.raises(ValueError, match="at least two periods"):
        t_plot_test(model, X, np.zeros((len(X), 2)), random_state=0)


def test_a_row_with_one_cover_does_not_bound_omega():
    X = zoo.rows(1)[:2].assign(age=[0, 9], held=[1, 0])
    model = zoo.truth("glm_frailty", kernel="counts", exposure_col=["exposure", "held"])
    assert_allclose(omega_bounds(model, X), omega_bounds(model, X[:1]))
    assert omega_bounds(model, X[1:])[["lower", "upper"]].to_numpy().tolist() == [[-np.inf, np.inf]]
