"""The papers' tables: the raw panel, omega's bounds, and the INAR autocovariances."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcount import SarmanovGLM
from skcount.inference import describe_panel, omega_bounds
from tests import zoo


def test_a_panels_tables_against_pandas():
    X, y = zoo.panel("inar")
    found, table = describe_panel(X, y, **zoo.ROLES, lags=2, max_count=2), X.join(y)
    now = table[table["year"] == 2022]
    counts = now["water"].clip(upper=2).value_counts().sort_index()
    assert found.frequencies.loc[2022, "water"].to_dict() == dict(
        zip(["0", "1", "2+"], counts, strict=True)
    )
    claims, exposure = now["fire"], now["exposure"].sum()
    expected = [
        len(now),
        exposure,
        claims.sum(),
        claims.sum() / exposure,
        claims.mean(),
        claims.var(),
    ]
    assert_allclose(found.by_period.loc["fire", 2022], expected)
    assert_allclose(found.correlations.loc[0], y.corr())
    pairs = table.merge(table.assign(year=table["year"] + 2), on=["policy", "year"])
    assert_allclose(
        found.correlations.loc[(2, "fire"), "water"], pairs["fire_x"].corr(pairs["water_y"])
    )
    assert "by_period" in repr(found)


def test_split_periods_count_together_and_unheld_covers_not_at_all():
    X = pd.DataFrame({"id": [1, 1, 2, 3], "t": 0, "e": [0.5, 0.5, 1, 0]})
    options = {"id_col": "id", "time_col": "t", "exposure_col": "e", "split_periods": True}
    assert_allclose(describe_panel(X, [1, 2, 1, 0], **options).by_period, [[2, 2, 4, 2, 2, 2]])


def test_omegas_interval_is_the_papers():
    model, X = zoo.truth("glm", exposure_col=None), zoo.rows(3)[["age", "urban"]]
    mean, shape = model.predict(X, y_lag=0), model.shape_
    a, b = ((shape / (shape + (1 - np.exp(-1)) * mean)) ** shape).T
    lower, upper = (
        (-1 / np.maximum(a * b, (1 - a) * (1 - b))),
        1 / np.maximum(a * (1 - b), b * (1 - a)),
    )
    row = omega_bounds(model, X, y_lag=0).loc["fire", "water"]
    assert_allclose(row[["omega", "lower", "upper"]], [1, lower.max(), upper.min()])
    unit = model.predict_distribution(X, y_lag=0).corr()[:, 0, 1].mean()
    assert_allclose(row[3:], unit * row[:3].to_numpy(), rtol=1e-5)


@pytest.mark.parametrize("name", ["inar", "glm_frailty", "glm_mixture", "dynamic"])
def test_beyond_an_end_the_coupling_is_scaled_down(name):
    X, values = zoo.rows(2), zoo.parameters(name, 3)
    row = omega_bounds(zoo.truth(name, 3), X, y_lag=1).loc["fire", "theft"]

    def other_pair(omega):
        values["omega"][[0, 2], [2, 0]] = omega
        return (
            zoo.blank(name)
            .set_fitted_params(**values)
            .predict_distribution(X, y_lag=1)
            .cov()[:, 0, 1]
        )

    for end in row[["lower", "upper"]]:
        assert_allclose(other_pair(0.999 * end), other_pair(0.0), rtol=1e-12)
        assert (other_pair(1.001 * end) < other_pair(0.0) * (1 - 1e-5)).any()


def test_bounds_need_a_coupling():
    model = SarmanovGLM(margins="poisson").set_fitted_params(intercept=0.0, coef=[0.0])
    with pytest.raises(ValueError, match="needs a coupling"):
        omega_bounds(model, [[0]])


@pytest.mark.parametrize(
    "name", zoo.slow_except(["inar", "inar_full_shock", "inar_order2_zeros"], "inar")
)
def test_autocovariances_match_simulation(name):
    policy, year = np.divmod(np.arange(12_000 * 24), 24)
    X = pd.DataFrame({"policy": policy, "year": year, "exposure": 2.0, "age": 0.5, "urban": 1})
    paths = zoo.truth(name).simulate(X, random_state=0).reshape(-1, 24, 2)[:, 10:]
    paths = paths - paths.mean(axis=(0, 1))
    found = zoo.truth(name).autocovariance(X[:2], lags=3)
    assert found.shape == (2, 4, 2, 2)
    for lag, expected in enumerate(found[0]):
        products = np.einsum("ntj,ntk->njk", paths[:, lag:], paths[:, : 14 - lag]) / (14 - lag)
        assert (np.abs(products.mean(axis=0) - expected) < 4 * products.std(axis=0) / 110).all()


def test_a_poisson_inar_has_geometric_autocovariances():
    model = zoo.blank("inar", margins="poisson", dependence="none", exposure_col=None)
    model.set_fitted_params(intercept=[0, 1], coef=[[0], [0]], thinning=[np.diag([0.5, 0.2])])
    found = model.autocovariance([[0], [0]], 2, exposure=[[1, 1], [0, 1]])
    expected = np.array([2, np.e / 0.8]) * np.array([0.5, 0.2]) ** np.arange(3)[:, None]
    assert_allclose(
        found, np.array([[1, 1], [0, 1]])[:, None, :, None] * expected[..., None] * np.eye(2)
    )
