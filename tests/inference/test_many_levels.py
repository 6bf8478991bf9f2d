"""The short cuts for a shrunk factor with many levels give the general formulas' results."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcount import SarmanovGLM
from skcount._optimize import smoothing


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0.0, 0.3])
def test_eliminating_the_levels_equals_taking_eigenvectors(spread, monkeypatch):
    rng = np.random.default_rng(0)
    zone, age = rng.integers(0, 400, 6000), rng.integers(18, 80, 6000)
    X = pd.DataFrame({"zone": pd.Categorical(zone), "age": age})
    y = rng.poisson(np.exp(np.sin(age / 15) + spread * rng.normal(size=400)[zone]))
    model = SarmanovGLM(margins="poisson", smooth=["age"], shrink=["zone"])
    calls, derivative = [], smoothing._ManyLevels.derivative
    monkeypatch.setattr(
        smoothing._ManyLevels, "derivative", lambda *args: calls.append(1) or derivative(*args)
    )
    strength, params = model.fit(X, y).terms_["strength"], model.params_
    assert calls
    monkeypatch.setattr(smoothing, "_MIN_LEVELS", 10**6)
    assert_allclose(strength, model.fit(X, y).terms_["strength"], rtol=1e-5)
    assert_allclose(params, model.params_, atol=1e-7)
