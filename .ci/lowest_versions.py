"""Prints pip constraints that pin each runtime dependency to its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["plot"], *extras["dask"]]:
    print(re.sub(r"\[.*\]", "", requirement).replace(">=", "=="))
