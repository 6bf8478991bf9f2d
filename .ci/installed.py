"""Fits a model with the installed package, in an environment without any extra."""

import importlib.util
from pathlib import Path

import skcount

assert "site-packages" in skcount.__file__
assert (Path(skcount.__file__).parent / "py.typed").exists()
assert importlib.util.find_spec("matplotlib") is None
X, y = skcount.datasets.make_motor_panel(n_policies=2000, random_state=0)
model = skcount.MultivariateINARRegressor(id_col="policy", time_col="year", exposure_col="exposure")
assert model.fit(X, y).converged_
print(f"skcount {skcount.__version__} is installed and fits: score {model.score(X, y):.4f}")
