"""Holdout log-likelihoods of every count estimator on four real panels, and of LightGBM.

    python benchmarks/holdout.py FOLDER [WORD]

FOLDER holds the public data sets that real_panels.py names.
Each year is predicted from the years before it. With WORD, only the models that have it in their
name are run.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from boosting import BoostedCounts
from real_panels import PANELS, Panel, past_sums
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import skcount
from skcount.exceptions import UnboundedEstimateWarning
from skcount.preprocessing import BoostedRates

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
}


WITH_HISTORY = "with terms, after `BoostedRates` on history features"


def models_for(panel: Panel) -> dict:
    plain = skcount.CredibilityGLM(**panel.roles)
    with_terms, trees = clone(plain).set_params(**panel.terms), BoostedRates(**panel.roles)
    return {name: clone(model).set_params(**panel.roles) for name, model in MODELS.items()} | {
        "`CredibilityGLM` with terms": with_terms,
        "`CredibilityGLM` after `BoostedRates`": make_pipeline(trees, plain),
        f"`CredibilityGLM` {WITH_HISTORY}": make_pipeline(trees, with_terms),
        "LightGBM with history features": BoostedCounts(**panel.roles),
    }


def main(folder: Path, word: str = "") -> None:
    warnings.simplefilter("ignore", UnboundedEstimateWarning)
    columns = {}
    for panel in PANELS:
        X, y = panel.read(folder)
        history = X.join(np.log1p(past_sums(X, y, panel.roles).fillna(0)))
        models = {name: model for name, model in models_for(panel).items() if word in name}
        for year in panel.tested:
            train, test = X[panel.roles["time_col"]] < year, X[panel.roles["time_col"]] == year
            totals = columns[f"{panel.label} {year}"] = {}
            for name, model in models.items():
                features = history if WITH_HISTORY in name else X
                totals[name] = (
                    clone(model).fit(features[train], y[train]).score(features[test], y[test])
                    * test.sum()
                )
                print(f"{panel.label} {year}, {name}: {totals[name]:,.1f}", file=sys.stderr)
    print("| model | " + " | ".join(columns) + " |\n|---|" + "--:|" * len(columns))
    for name in models:
        cells = [
            f"**{totals[name]:,.1f}**"
            if totals[name] == max(totals.values())
            else f"{totals[name]:,.1f}"
            for totals in columns.values()
        ]
        print(f"| {name} | " + " | ".join(cells) + " |")


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:]) if len(sys.argv) in (2, 3) else sys.exit(__doc__)
