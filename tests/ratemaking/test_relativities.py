"""Relativities and their intervals."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import stats

from skcount import (
    SarmanovGLM,
    ratemaking,
)
from tests import zoo


def test_relativities():
    model = zoo.blank("glm", features={"fire": ["age"]}).fit(*zoo.panel("glm"))
    table = ratemaking.relativities(model, level=0.9)
    assert list(table.index) == [("fire", "age"), ("water", "age"), ("water", "urban")]
    error = np.sqrt(model.cov_params_.loc["coef[water, urban]", "coef[water, urban]"])
    assert_allclose(
        table.iloc[2, :3].astype(float),
        np.exp(model.coef_[1, 1] + np.array([0, -1, 1]) * 1.6448536 * error),
    )


def test_a_factors_relativities_are_its_rate_ratios():
    X = pd.DataFrame({"zone": [*"aaabbc"]})
    table = ratemaking.relativities(SarmanovGLM(margins="poisson").fit(X, [1, 2, 3, 7, 5, 1]))
    for zone, ratio, claims in [("b", 3, 12), ("c", 0.5, 1)]:
        interval = stats.lognorm.interval(0.95, np.sqrt(1 / 6 + 1 / claims), scale=ratio)
        row = table.loc[("y0", f"zone={zone}"), ["relativity", "ci_lower", "ci_upper"]]
        assert_allclose(row.astype(float), [ratio, *interval], rtol=1e-5)
