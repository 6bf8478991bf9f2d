"""The held-out gamma deviance of a tariff's default severity, and `GammaGLM` beside statsmodels.

python benchmarks/severity.py FOLDER
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import real_panels
import statsmodels.api as sm
from sklearn.metrics import mean_gamma_deviance

from skcount import GammaGLM, SarmanovGLM
from skcount.ratemaking import Tariff

GAME_FEATURES = ["Gender", "Type", "Category", "Occupation", "Age", "Bonus", "Density", "Value"]


def held_out(title: str, X, claims, amounts, is_test, **options) -> None:
    frequency = SarmanovGLM(margins="poisson", **options)
    rows = is_test & (amounts > 0)
    print(title)
    for name, severity in (("flat", GammaGLM(features=[])), ("default", None)):
        tariff = Tariff(frequency, severity).fit(X[~is_test], claims[~is_test], amounts[~is_test])
        cost = tariff.predict(X[rows]) / tariff.frequency_.predict(X[rows])
        observed = amounts[rows] / claims[rows]
        deviance = mean_gamma_deviance(observed, cost, sample_weight=claims[rows])
        print(f"  {name:8}{deviance:.4f}  {tariff.severity_[claims.name]!r:.60}")


def against_statsmodels(game: pd.DataFrame) -> None:
    game = game[game["Indtppd"] > 0]
    X, claims = game[GAME_FEATURES], game["Numtppd"]
    ours = GammaGLM().fit(X, game["Indtppd"], exposure=claims)
    design = sm.add_constant(pd.get_dummies(X, prefix_sep="=", dtype=float)[ours.coef_names_])
    family = sm.families.Gamma(sm.families.links.Log())
    theirs = sm.GLM(game["Indtppd"] / claims, design, family, var_weights=claims).fit(tol=1e-12)
    gaps = (np.append(ours.intercept_, ours.coef_) - theirs.params) / theirs.bse
    print(f"The coefficients differ from statsmodels' by {gaps.abs().max():.1e} standard errors.")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    game = pd.read_csv(folder / "french_pricing_game_2015.csv.gz")
    X = game[GAME_FEATURES].assign(years=game["Exppdays"] / 365)
    is_test = game.index % 5 == 0
    held_out("Pricing game", X, game["Numtppd"], game["Indtppd"], is_test, exposure_col="years")
    X, claims, is_test = real_panels.belgian(folder)
    amounts = pd.read_csv(folder / "belgian_mtpl.csv.gz")["amount"]
    held_out("Belgium", X, claims, amounts, is_test, exposure_col="expo", shrink=["postcode"])
    against_statsmodels(game)
