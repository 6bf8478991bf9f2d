"""Relativities and their intervals."""

import numpy as np
from numpy.testing import assert_allclose

from skcount import (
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
