"""The models that integrate, against ``DynamicSarmanov(mean_reversion=True)`` or their own fit."""

from functools import partial
from pathlib import Path

import cases
import numpy as np
from measure import fit, medians
from real_panels import PANELS

from skcount import CredibilityGLM, DynamicSarmanov, LongitudinalCopulaGLM, RandomEffectsGLM
from skcount.metrics import holdout_scores
from skcount.ratemaking import portfolio_distribution

FRENCH_PANEL, RAND = PANELS[2:]


def show(label: str, seconds: dict[str, float]) -> None:
    """Each time, and its ratio to the first."""
    print(f"  {label}")
    for name, value in seconds.items():
        print(f"    {name:24}{value:7.2f} s, {value / next(iter(seconds.values())):5.2f} times")


def last_year(panel, X, y) -> tuple:
    """The rows before the last year to test, and those of that year."""
    time = X[panel.roles["time_col"]]
    before, held_out = time < panel.tested[-1], time == panel.tested[-1]
    return (X[before], y[before]), (X[held_out], y[held_out])


def tools(model, X, y) -> dict:
    return {
        "portfolio_distribution": partial(portfolio_distribution, model, X),
        "holdout_scores": partial(holdout_scores, model, X, y),
    }


def credibility(repeats: int, folder: Path) -> None:
    print("\nFits to all years")
    for panel in PANELS:
        X, y = panel.read(folder)
        models = [
            DynamicSarmanov(mean_reversion=True, **panel.roles),
            CredibilityGLM(**panel.roles),
        ]
        jobs = {type(model).__name__: partial(model.fit, X, y) for model in models}
        show(f"{panel.label}, {len(X):,} rows", medians(jobs, repeats))


def credibility_tools(repeats: int, folder: Path) -> None:
    print("\nCredibilityGLM: a whole held-out year, against the fit to the years before")
    for panel in PANELS:
        train, test = last_year(panel, *panel.read(folder))
        model = CredibilityGLM(**panel.roles)
        jobs = {"fit": partial(model.fit, *train)} | tools(model, *test)
        show(f"{panel.label}, {len(train[0]):,} and {len(test[0]):,} rows", medians(jobs, repeats))


def random_effects(repeats: int, folder: Path) -> None:
    print('\nRandomEffectsGLM(family="negbin_normal"): a fit to all years; 200 rows of the next')
    for panel in (RAND, FRENCH_PANEL):
        X, y = panel.read(folder)
        model = RandomEffectsGLM(family="negbin_normal", **panel.roles)
        jobs = {
            "DynamicSarmanov": partial(
                DynamicSarmanov(mean_reversion=True, **panel.roles).fit, X, y
            ),
            "fit": partial(model.fit, X, y),
        }
        if panel is RAND:
            jobs |= tools(model, *(part[:200] for part in last_year(panel, X, y)[1]))
        show(panel.label, medians(jobs, repeats))


def copula(_: int, __: Path) -> None:
    print("\nLongitudinalCopulaGLM on 300,000 rows with 5 continuous features (one run)")
    X, y, keys = cases.portfolio(300_000, 5, dynamic=True)
    job = partial(fit, LongitudinalCopulaGLM, X, y[:, 0], keys, random_state=0)
    print(f"  one target {medians({'fit': job}, 1)['fit']:7.1f} s")


def series(repeats: int, _: Path) -> None:
    print("\nCredibilityGLM on one series of two targets")
    truth = CredibilityGLM().set_fitted_params(
        intercept=[0.5, 0.0],
        coef=[[0.2], [-0.2]],
        shape=[3.0, 3.0],
        sigma=[0.7, 0.7],
        correlation=[0.5],
        persistence=0.8,
    )
    for length in (1_000, 10_000):
        X, keys = np.random.default_rng(0).normal(size=(length, 1)), {"time": np.arange(length)}
        job = partial(fit, CredibilityGLM, X, truth.simulate(X, 1, **keys), keys)
        print(f"  {length:6,} periods {medians({'fit': job}, repeats)['fit']:6.2f} s")
