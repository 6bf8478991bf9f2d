"""Holdout log-likelihoods of every count estimator on three real claims panels.

    python benchmarks/holdout.py FOLDER

FOLDER holds the public data sets named below. Each year is predicted from the years before it.
"""

import sys
import warnings
from pathlib import Path

import pandas as pd
from sklearn.base import clone

import skcount
from skcount.exceptions import UnboundedEstimateWarning
from skcount.model_selection import PanelSplit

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
}
#: file: (label, features, targets, roles, years to test)
PANELS = {
    "wisconsin_property_fund.csv": (
        "Wisconsin",
        ["LnCoverage", "lnDeduct", "NoClaimCredit"],
        ["VF", "VE", "VS"],
        {"id_col": "PolicyNum", "time_col": "Year"},
        2,
    ),
    "french_motor_coverages.csv.gz": (
        "French coverages",
        ["DrivAge", "BonusMalus", "VehAge", "VehGas", "Region"],
        ["TPL", "Windscreen", "Damage"],
        {"id_col": "IDpol", "time_col": "Year"},
        1,
    ),
    "french_motor_panel.csv.gz": (
        "French panel",
        ["Usage", "VehType", "VehPower"],
        ["NbClaim"],
        {"id_col": "IDpol", "time_col": "Year", "exposure_col": "Expo"},
        1,
    ),
}


def main(folder: Path) -> None:
    warnings.simplefilter("ignore", UnboundedEstimateWarning)
    columns = {}
    for file, (label, features, targets, roles, n_years) in PANELS.items():
        table = pd.read_csv(folder / file)
        X, y = table[[*features, *roles.values()]], table[targets]
        for train, test in PanelSplit("Year", n_years).split(X):
            totals = columns[f"{label} {X['Year'].iloc[test[0]]}"] = {}
            for name, model in MODELS.items():
                model = (
                    clone(model).set_params(**roles, n_jobs=-1).fit(X.iloc[train], y.iloc[train])
                )
                totals[name] = model.score(X.iloc[test], y.iloc[test]) * len(test)
                print(f"{label}, {name}: {totals[name]:,.1f}", file=sys.stderr)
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
