"""The main job: choose a claim count model by cross-validation, and test it on the last year.

Without arguments it runs on a simulated portfolio. For your own table, with a row per policy
and year:

    python examples/ratemaking.py claims.csv --id policy --time year --targets fire water theft
"""

import argparse
import re
import sys
import textwrap
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from csv_table import read_table
from sklearn.model_selection import PredefinedSplit

from skcount import DynamicSarmanov, MultivariateINARRegressor, SarmanovGLM, plotting
from skcount.datasets import make_motor_panel
from skcount.metrics import frequency_table, goodness_of_fit
from skcount.model_selection import PanelSplit, compare_models
from skcount.ratemaking import portfolio_distribution


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("csv", nargs="?", type=Path, help="a CSV file, which may be gzipped")
    parser.add_argument("--id", help="the column with the policy")
    parser.add_argument("--time", help="the column with the period, as whole numbers")
    parser.add_argument("--targets", nargs="+", help="the columns with claim counts")
    parser.add_argument("--exposure", nargs="+", help="the exposure column, or one per target")
    parser.add_argument("--features", nargs="*", help="the rating factors (default: all the rest)")
    parser.add_argument("--alpha", type=float, default=0.0, help="a ridge penalty, such as 1e-4")
    parser.add_argument("--decimal", default=".", help="the file's decimal mark")
    parser.add_argument("--encoding", help="the file's encoding, if not UTF-8 or UTF-16")
    parser.add_argument("--figures", type=Path, default=Path("figures"), help="where to save plots")
    args = parser.parse_args()
    if args.csv and not (args.id and args.time and args.targets):
        parser.error("a CSV file needs --id, --time and --targets")
    if not args.csv and (args.id or args.time or args.targets or args.exposure or args.features):
        parser.error("column names need a CSV file before them")
    return args


def load(args: argparse.Namespace) -> tuple[pd.DataFrame, pd.DataFrame, dict]:
    """The table, the counts, and the options that every model takes."""
    if not args.csv:
        print("Data: a simulated motor portfolio.")
        X, y = make_motor_panel(random_state=0)
        options = {"id_col": "policy", "time_col": "year", "exposure_col": "exposure"}
        return X, y, {**options, "alpha": args.alpha}
    roles = list(dict.fromkeys([args.id, args.time, *(args.exposure or [])]))
    needed = [*roles, *args.targets, *(args.features or [])]
    table = read_table(args.csv, needed, args.id, args.decimal, args.encoding)
    features = args.features
    if features is None:
        features = [name for name in table if name not in (*roles, *args.targets)]
    print(f"Data: {args.csv.name}. Rating factors: {', '.join(features) or 'none'}.")
    options = {"id_col": args.id, "time_col": args.time, "exposure_col": args.exposure}
    return table[roles + features], table[args.targets], {**options, "alpha": args.alpha}


def show(title: str, table: pd.DataFrame, digits: int = 4) -> None:
    """With ``digits`` decimals, but with three significant digits where those would show fewer."""

    def text(value: float) -> str:
        return f"{value:.3g}" if abs(value) < 10.0 ** (2 - digits) else f"{value:.{digits}f}"

    print(f"\n{title}\n{table.to_string(na_rep='', float_format=text)}")


def save_figures(folder: Path, model, X: pd.DataFrame, y: pd.DataFrame) -> None:
    claims = np.zeros((6, y.shape[1]), dtype=int)
    claims[1, 0], claims[3, -1] = 1, 2
    displays = {
        "frequencies": plotting.FrequencyDisplay.from_estimator(model, X, y),
        "residuals": plotting.ResidualQQDisplay.from_estimator(model, X, y, random_state=0),
        "deciles": plotting.DecileDisplay.from_estimator(model, X, y),
        "relativities": plotting.RelativityDisplay.from_estimator(model, X),
        "premium_path": plotting.PremiumPathDisplay.from_estimator(
            model, X[:1], claims, exposure=1
        ),
    }
    if y.shape[1] > 1:
        displays["joint"] = plotting.JointProbabilityDisplay.from_estimator(model, X)
    folder.mkdir(parents=True, exist_ok=True)
    for name, display in displays.items():
        display.figure_.savefig(folder / f"{name}.png", dpi=110)
    print(f"\nSaved {len(displays)} figures in {folder}/")


def run(X: pd.DataFrame, y: pd.DataFrame, options: dict, figures: Path) -> None:
    train, test = next(PanelSplit(options["time_col"], n_splits=1).split(X))
    X_train, y_train, X_test, y_test = X.iloc[train], y.iloc[train], X.iloc[test], y.iloc[test]
    periods = np.unique(X_train[options["time_col"]])
    last = X_test[options["time_col"]].iloc[0]
    print(f"{len(train):,} rows to fit; the {len(test):,} rows of period {last} are held out.")
    if len(periods) > 2:
        # Every fold trains on two periods or more, since one shows no dependence over time.
        cv = PanelSplit(options["time_col"], n_splits=min(3, len(periods) - 2))
        print(f"Cross-validation: each of the last {cv.n_splits} from those before it.")
    else:
        # GroupKFold breaks ties among equal groups differently from one version to the next.
        policy = np.unique(X_train[options["id_col"]].astype(str), return_inverse=True)[1]
        cv = PredefinedSplit(policy % 3)
        print("Cross-validation: three folds of policies, as there are too few periods to split.")

    models = {
        f"{margins}, {label}": MultivariateINARRegressor(
            margins=margins, thinning=thinning, dependence=dependence, **options
        ).fit(X_train, y_train)
        for margins in ("poisson", "negbin")
        for label, thinning, dependence in (
            ("independent", "none", "none"),
            ("time", "diagonal", "none"),
            ("cross", "none", "sarmanov"),
            ("time and cross", "diagonal", "sarmanov"),
        )
    }
    scores = compare_models(models, X_train, y_train, cv=cv)
    show("The eight INAR models, by cross-validated log-likelihood per row", scores, 5)
    # Of models that tie, take the simplest, which comes first.
    name = next(name for name in models if scores.loc[name, "cv_gap"] > -1e-8)
    best = models[name]
    show(f"Chosen: {name}", best.summary())

    frequencies = frequency_table(best, X_test, y_test, target=0 if y.shape[1] == 1 else None)
    show(f"Observed and expected counts in the held-out period {last}", frequencies, 1)
    if (frequencies["expected"] >= 5).sum() > 2:
        print(goodness_of_fit(frequencies))
    book = portfolio_distribution(best, X_test, period_risk=(X_train, y_train))
    print(f"All claims: {y_test.to_numpy().sum():,} observed; {book}")

    rivals = {
        f"INAR ({name})": best,
        "SarmanovGLM, one lag": SarmanovGLM(order=1, **options).fit(X_train, y_train),
        "DynamicSarmanov": DynamicSarmanov(mean_reversion=True, **options).fit(X_train, y_train),
    }
    scores = compare_models(rivals, X_train, y_train, cv=cv)
    scores["held_out"] = pd.Series({k: model.score(X_test, y_test) for k, model in rivals.items()})
    show("Against the other two families", scores, 5)
    save_figures(figures, best, X_test, y_test)


def main() -> None:
    args = parse_arguments()
    # Dozens of fits to the same data have the same things to say of it, so say each once.
    with warnings.catch_warnings(record=True) as caught:
        try:
            run(*load(args), args.figures)
        except (ValueError, OSError) as error:
            sys.exit(f"error: {error}")
    notes = {}
    for warning in caught:
        if warning.category.__name__ in ("UserWarning", "UnboundedEstimateWarning"):
            for line in str(warning.message).splitlines():
                notes.setdefault(re.sub(r"[\d,]+", "", line)[:20], line)  # by its opening words
        else:
            warnings.showwarning(
                warning.message, warning.category, warning.filename, warning.lineno
            )
    for note in notes.values():
        print("\n" + textwrap.fill(f"Note: {note}", 100))


if __name__ == "__main__":
    main()
