"""Holdout log-likelihoods and Poisson deviances of every count estimator and two rivals.

    python benchmarks/holdout.py FOLDER [--rows WORD ...] [--panels WORD ...] [--cache FILE]

FOLDER holds the public data sets that real_panels.py names. Each year is predicted from the years
before it. --rows and --panels run only the models and the columns that have one of these words in
their name. With --cache, each result is added to a JSON file as it comes, what the file already
has is not run again (unless --refresh), and the tables show all of it.
"""

import argparse
import json
import sys
import warnings
from pathlib import Path

import pandas as pd
from boosting import BoostedCounts, RandomIntercepts
from real_panels import PANELS, SIX_LINES, Panel
from scipy import special
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import skcount
from skcount.exceptions import BalanceWarning, UnboundedEstimateWarning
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
COLUMNS = {
    f"{panel.label} {year}": (panel, year)
    for panel in [PANELS[0], SIX_LINES, *PANELS[1:]]
    for year in panel.tested
}
#: measure: (its table's title, which figure is the best)
MEASURES = {"log_likelihood": ("Log-likelihood", max), "deviance": ("Poisson deviance", min)}


def models_for(panel: Panel) -> dict:
    plain = skcount.CredibilityGLM(**panel.roles)
    power = clone(plain).set_params(dispersion="power")
    with_terms = clone(power).set_params(**panel.terms)
    return {name: clone(model).set_params(**panel.roles) for name, model in MODELS.items()} | {
        '`CredibilityGLM(dispersion="power")`': power,
        "`CredibilityGLM` with terms": clone(plain).set_params(**panel.terms),
        "`CredibilityGLM` with terms and power form": with_terms,
        "`CredibilityGLM` with terms, power form and linear trend": clone(with_terms).set_params(
            trend="linear"
        ),
        "`CredibilityGLM` after `BoostedRates`": make_pipeline(BoostedRates(**panel.roles), plain),
        "GPBoost with a random intercept": RandomIntercepts(**panel.roles),
        "LightGBM with history features": BoostedCounts(**panel.roles),
        "LightGBM with history features and the year": BoostedCounts(**panel.roles, uses_time=True),
    }


def measure(
    model, X: pd.DataFrame, y: pd.DataFrame, is_past: pd.Series, is_tested: pd.Series
) -> dict:
    """The totals over the tested rows and all targets; none if the model refuses these data."""
    try:
        model = clone(model).fit(X[is_past], y[is_past])
    except ValueError as error:
        return {"refused": str(error)}
    X, y = X[is_tested], y[is_tested]
    deviance = 2 * special.kl_div(y.to_numpy(), model.predict(X)).sum()
    return {"log_likelihood": model.score(X, y) * len(X), "deviance": deviance}


def print_table(results: dict, key: str) -> None:
    (title, best_of), columns = MEASURES[key], [column for column in COLUMNS if column in results]
    print(f"\n{title}\n\n| model | " + " | ".join(columns) + " |\n|---|" + "--:|" * len(columns))
    names = [name for name in models_for(PANELS[0]) if any(name in results[c] for c in columns)]

    def cell(column: str, name: str) -> str:
        figures = {
            row: results[column][row][key] for row in names if key in results[column].get(row, {})
        }
        if name not in figures:
            return "refused" if name in results[column] else ""
        text = f"{figures[name]:,.1f}"
        return f"**{text}**" if text == f"{best_of(figures.values()):,.1f}" else text

    for name in names:
        print(f"| {name} | " + " | ".join(cell(column, name) for column in columns) + " |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", nargs="+", default=[""])
    parser.add_argument("--panels", nargs="+", default=[""])
    parser.add_argument("--cache", type=Path)
    parser.add_argument("--refresh", action="store_true")
    args = parser.parse_args()
    for category in (BalanceWarning, UnboundedEstimateWarning):
        warnings.simplefilter("ignore", category)
    results = json.loads(args.cache.read_text()) if args.cache and args.cache.exists() else {}
    for column, (panel, year) in COLUMNS.items():
        if not any(word in column for word in args.panels):
            continue
        X, y = panel.read(args.folder)
        time, known = X[panel.roles["time_col"]], results.setdefault(column, {})
        for name, model in models_for(panel).items():
            if any(word in name for word in args.rows) and (args.refresh or name not in known):
                known[name] = measure(model, X, y, time < year, time == year)
                print(f"{column}, {name}: {known[name]}", file=sys.stderr)
                if args.cache:
                    args.cache.write_text(json.dumps(results, indent=1))
    for key in MEASURES:
        print_table(results, key)


if __name__ == "__main__":
    main()
