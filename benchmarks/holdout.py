"""Holdout log-likelihoods of every count estimator on four real panels, and of LightGBM.

    python benchmarks/holdout.py FOLDER

FOLDER holds the public data sets that real_panels.py names.
Each year is predicted from the years before it.
"""

import sys
import warnings
from pathlib import Path

from boosting import BoostedCounts
from real_panels import PANELS
from sklearn.base import clone

import skcount
from skcount.exceptions import UnboundedEstimateWarning

MODELS = {
    "separate NB GLMs, one lag (baseline)": skcount.SarmanovGLM(order=1, dependence="none"),
    "separate NB GLMs": skcount.SarmanovGLM(dependence="none"),
    "`SarmanovGLM(order=1)`": skcount.SarmanovGLM(order=1),
    "`MultivariateNegativeBinomial(order=1)`": skcount.MultivariateNegativeBinomial(order=1),
    "`MultivariateINARRegressor()`": skcount.MultivariateINARRegressor(),
    "`DynamicSarmanov()`": skcount.DynamicSarmanov(),
    "`DynamicSarmanov(mean_reversion=True)`": skcount.DynamicSarmanov(mean_reversion=True),
    "`StationarySarmanov()`": skcount.StationarySarmanov(),
    "`RandomEffectsGLM()`": skcount.RandomEffectsGLM(),
    '`RandomEffectsGLM(family="negbin_beta")`': skcount.RandomEffectsGLM(family="negbin_beta"),
    '`RandomEffectsGLM(family="negbin_normal")`': skcount.RandomEffectsGLM(family="negbin_normal"),
    "`LongitudinalCopulaGLM(n_draws=128)`": skcount.LongitudinalCopulaGLM(
        n_draws=128, random_state=0
    ),
    "`CredibilityGLM()`": skcount.CredibilityGLM(),
    "LightGBM with history features": BoostedCounts(),
}


def main(folder: Path) -> None:
    warnings.simplefilter("ignore", UnboundedEstimateWarning)
    columns = {}
    for panel in PANELS:
        X, y = panel.read(folder)
        for year in panel.tested:
            train, test = X[panel.roles["time_col"]] < year, X[panel.roles["time_col"]] == year
            totals = columns[f"{panel.label} {year}"] = {}
            for name, model in MODELS.items():
                model = clone(model).set_params(**panel.roles).fit(X[train], y[train])
                totals[name] = model.score(X[test], y[test]) * test.sum()
                print(f"{panel.label} {year}, {name}: {totals[name]:,.1f}", file=sys.stderr)
    print("| model | " + " | ".join(columns) + " |\n|---|" + "--:|" * len(columns))
    for name in MODELS:
        cells = [
            f"**{totals[name]:,.1f}**"
            if totals[name] == max(totals.values())
            else f"{totals[name]:,.1f}"
            for totals in columns.values()
        ]
        print(f"| {name} | " + " | ".join(cells) + " |")


if __name__ == "__main__":
    main(Path(sys.argv[1])) if len(sys.argv) == 2 else sys.exit(__doc__)
