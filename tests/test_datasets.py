"""The simulated portfolio has the make-up and the parameters that it is said to have."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcount import MultivariateINARRegressor
from skcount.datasets import make_motor_panel
from tests import zoo


@pytest.fixture(scope="module")
def panel():
    return make_motor_panel(n_policies=30_000, n_years=4, random_state=0)


def test_make_up(panel):
    X = panel[0]
    assert (X.groupby("policy")["year"].agg(["min", "max", "size"]) == [1, 4, 4]).all(axis=None)
    shares = X.groupby("year")[["GEN", "ZON", "LOY", "AGE", "POW"]].mean()
    assert_allclose(shares.loc[1], [0.16, 0.19, 0.6, 0.1, 0.8], atol=0.01)
    assert_allclose(shares.loc[4] - shares.loc[1], [0, 0, 0.09, -0.024, 0], atol=0.005)
    part_years = X["exposure"][X["exposure"] != 1]
    assert_allclose(len(part_years) / len(X), 0.05, atol=0.002)
    assert_allclose(np.unique(part_years), np.arange(1, 12) / 12)


def test_a_fit_finds_the_published_parameters(panel):
    """Those of Table 3 in Bermúdez and Karlis (2021)."""
    X, y = panel
    model = MultivariateINARRegressor(dependence="none", **zoo.ROLES)
    summary = model.fit(X, y[["liability", "assistance"]]).summary()
    for target, published in {
        "liability": [-2.672, 0.052, 0.2167, -0.0189, 0.2634, -0.0124, 0.0338],
        "assistance": [-2.4594, 0.0358, -0.17, -0.1919, 0.2819, 0.1757, 0.0609],
    }.items():
        rows = summary.filter(regex=rf"^(intercept|coef|thinning)\[{target}", axis=0)
        assert (abs(rows["estimate"] - published) < 3.5 * rows["std_error"]).all()
        assert rows["std_error"].max() < 0.05
