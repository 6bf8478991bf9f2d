"""Count failures to converge on small data sets; measure intervals' coverage and tests' size.

    python benchmarks/reliability.py [--sets 500] [--only PART] [--estimator NAME] [--power]

All the data are simulated. --power runs CredibilityGLM alone, with dispersion="power".
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sizes import print_sizes
from sklearn.base import clone

from skcount import CredibilityGLM, DynamicSarmanov, MultivariateINARRegressor, SarmanovGLM
from skcount.exceptions import BalanceWarning, DependenceWarning, UnboundedEstimateWarning
from skcount.inference import term_tests

TRUTHS = {
    MultivariateINARRegressor: {"omega": [0.8], "thinning": [np.diag([0.2, 0.3])]},
    SarmanovGLM: {"omega": [0.8]},
    DynamicSarmanov: {"omega": [0.8], "discount": [0.7, 0.8], "borrowing": [[0, 0.5], [0.4, 0]]},
    CredibilityGLM: {"sigma": [0.8, 0.7], "correlation": [0.5], "persistence": 0.8},
}
#: The powers show only where the classes differ much in frequency, and claims are not rare.
POWER_TRUTH = {
    "intercept": [0.8, 1.0],
    "coef": [[1.8, -0.4], [-1.8, 0.3]],
    "shape": [3.0, 4.0],
    "sigma_power": [0.5, 0.4],
    "shape_power": [0.4, 0.5],
    "frequency": [3.0, 5.0],
}
#: The numbers of subjects in the rare levels.
RARE_SIZES = (1, 2, 5, 10, 20, 50)


def random_options(estimator: type, rng: np.random.Generator) -> dict:
    def pick(*values):
        return values[rng.integers(len(values))]

    if estimator is CredibilityGLM:
        return {
            "margins": pick("negbin", "negbin", "poisson"),
            "dynamic": pick(True, True, False),
            "dependence": pick("gaussian", "gaussian", "none"),
        }
    if estimator is DynamicSarmanov:
        return {"mean_reversion": pick(False, True), "three_way": pick(False, False, True)}
    options = {
        "margins": pick("negbin", "negbin", "poisson"),
        "three_way": pick(False, False, True),
    }
    options["zero_inflated"] = pick(False, False, False, True)
    if estimator is SarmanovGLM:
        plain = options["margins"] == "negbin" and not options["zero_inflated"]
        kernel = pick("counts", "frailty", "poisson_mixture") if plain else "counts"
        return {**options, "kernel": kernel, "order": pick(0, 1)}
    return {
        **options,
        "dependence": pick("sarmanov", "sarmanov", "common_shock"),
        "thinning": pick("diagonal", "diagonal", "full"),
        "order": pick(1, 1, 2),
    }


def random_data(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, dict]:
    """From none of the models: Poisson counts with lognormal effects per subject and per row."""
    n_subjects, n_periods, m = rng.integers(15, 120), rng.integers(2, 7), rng.integers(1, 4)
    ids, time = np.divmod(np.arange(n_subjects * n_periods), n_periods)
    X = np.column_stack([rng.normal(size=len(ids)), rng.random(len(ids)) < rng.uniform(0.05, 0.5)])
    eta = rng.uniform(-3.0, 1.0, m) + X @ rng.normal(0.0, 0.4, (2, m))
    for owner in (ids, np.arange(len(ids))):
        effects = rng.normal(size=(len(ids), m + 1)) * rng.uniform(-0.3, 0.9, m + 1).clip(0.0)
        eta += (effects[:, :m] + effects[:, m:] * rng.choice([-1, 1, 1], m))[owner]
    exposure = np.where(rng.random(len(ids)) < 0.2, rng.uniform(0.02, 1.0, len(ids)), 1.0)
    return (
        X,
        rng.poisson(exposure[:, None] * np.exp(eta)),
        {"ids": ids, "time": time, "exposure": exposure},
    )


def with_random_terms(model, X: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """Set terms on the model. The columns that this adds have no effect."""
    options = [
        {"smooth": ["x", "noise"], "shrink": ["zone"]},
        {"smooth": ["x", "noise"], "monotonic_cst": {"x": 1, "noise": -1}, "shrink": ["zone"]},
        {"smooth": ["x"], "shrink": ["zone"], "interactions": [("x", "flag"), ("zone", "noise")]},
    ]
    model.set_params(**options[rng.integers(len(options))])
    flag, noise = np.where(X[:, 1], "yes", "no"), rng.uniform(size=len(X))
    return pd.DataFrame({"x": X[:, 0], "flag": flag, "noise": noise}).assign(
        zone=rng.integers(0, 12, len(X))
    )


def convergence(estimator: type, options: dict, has_terms: bool, seed: int) -> dict:
    rng = np.random.default_rng(seed)
    model, (X, y, inputs) = estimator(**random_options(estimator, rng), **options), random_data(rng)
    X = with_random_terms(model, X, rng) if has_terms else X
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", UnboundedEstimateWarning)
        warnings.simplefilter("ignore", DependenceWarning)  # true of some of these data
        warnings.simplefilter("ignore", BalanceWarning)
        try:
            model.fit(X, y, **inputs)
            gap = abs(model.score(X, y, **inputs) * len(X) - model.log_likelihood_)
            sound = (
                gap < 1e-6
                and not model.params_.isna().any()
                and np.isfinite(model.cov_params_).all(axis=None)
            )
            failure = "" if sound else "not finite, or the score disagrees with the fit"
        except Exception as error:
            failure = repr(error)[:90]
    return {
        "estimator": estimator.__name__,
        "seed": seed,
        "failure": failure,
        "n_iter": getattr(model, "n_iter_", np.nan),
    }


def coverage(estimator: type, options: dict, split: bool, seed: int) -> pd.Series:
    """Whether each 95% interval holds the truth, for 1,000 subjects over 5 periods.

    With ``split``, each subject has 1 to 4 rows in every period, of 0.2 to 1 of exposure each.
    """
    common = {"intercept": [-0.8, -0.5], "coef": [[0.3, -0.4], [-0.2, 0.3]], "shape": [1.2, 1.6]}
    values = common | TRUTHS[estimator] | (POWER_TRUTH if options else {})
    truth = estimator(split_periods=split, **options).set_fitted_params(**values)
    rng = np.random.default_rng(seed)
    period = np.repeat(np.arange(5000), np.repeat(rng.integers(1, 5, 1000), 5) if split else 1)
    X = np.column_stack([rng.uniform(-1, 1, len(period)), rng.random(len(period)) < 0.4])
    inputs = dict(zip(("ids", "time"), np.divmod(period, 5), strict=True))
    if split:
        inputs["exposure"] = rng.uniform(0.2, 1.0, len(period))
    model = clone(truth).fit(X, truth.simulate(X, rng, **inputs), **inputs)
    if options:  # the same model, with its sigmas and shapes stated at the sample's frequency
        ratio = np.divide(model.frequency_, truth.frequency_)
        sigma = np.sqrt(np.log1p(np.expm1(truth.sigma_**2) * ratio**-truth.sigma_power_))
        shape = truth.shape_ * ratio**truth.shape_power_
        restated = {"sigma": sigma, "shape": shape, "frequency": model.frequency_}
        truth.set_fitted_params(**values | restated)
    summary = model.summary()
    return truth.params_.between(summary["ci_lower"], summary["ci_upper"])


def rare_coverage(estimator: type, options: dict, split: bool, seed: int) -> pd.Series:
    """Whether the clustered 95% interval of each rare level, and the factor's test, hold the truth.

    The factor has no effect. Its levels have `RARE_SIZES` of 500 subjects, whose counts over 3
    periods have lasting random effects. A level without claims has no interval, and is left out.
    """
    rng = np.random.default_rng(seed)
    period = np.repeat(np.arange(1500), np.repeat(rng.integers(1, 5, 500), 3) if split else 1)
    inputs = dict(zip(("ids", "time"), np.divmod(period, 3), strict=True))
    sizes = [*RARE_SIZES, 500 - sum(RARE_SIZES)]
    X = pd.DataFrame({"x": rng.uniform(-1, 1, len(period))})
    X["level"] = np.repeat([f"{size} subjects" for size in sizes], sizes)[inputs["ids"]]
    y = rng.poisson(0.5 * np.exp(0.3 * X["x"]) * rng.gamma(3.0, 1 / 3, 500)[inputs["ids"]])
    model = estimator(split_periods=split, cov_type="robust", **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnboundedEstimateWarning)
        rows = model.fit(X, y, **inputs).summary().filter(like="level=", axis=0)
    rows = rows[rows["note"] == ""].rename(lambda label: label.partition("=")[2].rstrip("]"))
    covered = (rows["ci_lower"] < 0) & (rows["ci_upper"] > 0)
    covered["the factor's test"] = term_tests(model).loc[("y0", "level"), "p_value"] > 0.05
    return covered.astype(float)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=500)
    choices = ["convergence", "terms", "coverage", "split", "rare", "size"]
    parser.add_argument("--only", choices=choices)
    parser.add_argument("--estimator", choices=[estimator.__name__ for estimator in TRUTHS])
    parser.add_argument("--power", action="store_true")
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    parallel, seeds = Parallel(n_jobs=args.jobs), range(args.sets)
    estimators = [e for e in TRUTHS if args.estimator in (None, e.__name__)]
    estimators, options = (
        ([CredibilityGLM], {"dispersion": "power"}) if args.power else (estimators, {})
    )
    parts = [part for part in ("convergence", "terms") if args.only in (None, part)]
    for part, estimator in product(parts, estimators):
        jobs = (delayed(convergence)(estimator, options, part == "terms", seed) for seed in seeds)
        runs = pd.DataFrame(parallel(jobs))
        failed = runs[runs["failure"] != ""]
        print(
            f"{estimator.__name__}, {part}: {len(failed)} failures in {len(runs)} fits; "
            f"iterations: median {runs['n_iter'].median():.0f}, most {runs['n_iter'].max():.0f}"
        )
        for run in failed.itertuples():
            print(f"  seed {run.seed}: {run.failure}")
    parts = [part for part in ("coverage", "split") if args.only in (None, part)]
    for part, estimator in product(parts, estimators):
        runs = parallel(
            delayed(coverage)(estimator, options, part == "split", seed) for seed in seeds
        )
        shares = pd.DataFrame(runs).mean()
        by_kind = shares.groupby(shares.index.str.partition("[").get_level_values(0), sort=False)
        print(f"{estimator.__name__}, {part}: {shares.min():.1%} to {shares.max():.1%}; by kind:")
        print("  " + ", ".join(f"{kind} {share:.1%}" for kind, share in by_kind.mean().items()))
    for estimator, split in product(
        estimators if args.only in (None, "rare") else (), (False, True)
    ):
        runs = parallel(delayed(rare_coverage)(estimator, options, split, seed) for seed in seeds)
        shares = pd.DataFrame(runs).mean()
        print(f"{estimator.__name__}, rare levels{', split periods' * split}:")
        print("  " + ", ".join(f"{level} {share:.1%}" for level, share in shares.items()))
    if args.only in (None, "size") and not args.power:
        print_sizes(args.sets)


if __name__ == "__main__":
    main()
