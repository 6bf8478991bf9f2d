"""Runs the installed command, in an environment without any extra."""

import importlib.util
import subprocess
import sys
from pathlib import Path

import skcount

assert "site-packages" in skcount.__file__
assert (Path(skcount.__file__).parent / "py.typed").exists()
assert importlib.util.find_spec("matplotlib") is None
X, y = skcount.datasets.make_motor_panel(n_policies=1000, n_years=4, random_state=0)
X.join(y).to_csv("book.csv", index=False)
flags = ["book.csv", "--id", "policy", "--time", "year", "--exposure", "exposure", "--targets", *y]
subprocess.run([Path(sys.executable).with_name("skcount"), *flags], check=True)
subprocess.run([sys.executable, "-I", "-m", "skcount", "--version"], check=True)
for name in ("report.html", "predictions.csv", "rating_table.csv"):
    assert Path("results", name).stat().st_size > 1000
model = skcount.load_model("results/model.json")
assert model.converged_
print(f"The saved {type(model).__name__} scores {model.score(X, y):.4f}")
