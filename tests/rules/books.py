"""Awkward simulated books, and a model of each kind fitted to one.

A case is a name from `tests.zoo`, alone or with a variant after a hyphen, as in ``"inar-split"``.
Every book has gaps, an exposure for each cover that may be partial or zero, and a missing level.
"""

import warnings
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import skcount
from skcount import exceptions
from tests import zoo

TARGETS = zoo.TARGETS[:2]
EXPOSURES = [f"exposure_{target}" for target in TARGETS]
LAGS = [f"{target}_lag1" for target in TARGETS]
LAG_EXPOSURES = [f"{name}_lag1" for name in EXPOSURES]
KEYS = {"id_col": "policy", "time_col": "year"}
LAST_YEAR = 2023

#: The options of each variant.
VARIANTS = {
    "": {},
    "terms": {
        "smooth": ["age"],
        "shrink": ["zone"],
        "monotonic_cst": {"urban": -1},
        "cov_type": "robust",
    },
    "split": {"split_periods": True},
    "lags": {"lag_cols": LAGS, "exposure_lag_cols": LAG_EXPOSURES, "alpha": 0.01},
    "trend": {"trend": "linear"},
    "levels": {"trend": "last"},
    "fixed": {"fixed": {"urban": 0.2}},
}
#: A coarse integration obeys the rules as a fine one does, and is quicker.
_COARSE = {"copula": {"n_draws": 16}, "gb2": {"n_nodes": 5}, "re": {"n_nodes": 5}}
CASES = [*zoo.ALL, "glm-terms", "poisson_gamma-terms", "inar-split", "poisson_gamma-split"]
CASES += ["glm-lags", "dynamic-lags", "inar-trend", "dynamic-levels", "stationary-fixed"]


def every_case(*quick):
    """Parametrise a test by ``case``, with all but these marked slow."""
    return pytest.mark.parametrize("case", zoo.slow_except(CASES, *quick))


@dataclass(frozen=True)
class Book:
    """Observed rows, and the units that they are in. Each row keeps its index wherever it goes."""

    X: pd.DataFrame
    y: pd.DataFrame
    #: The exposure of a full year, and the amount of one unit of money.
    year: float = 1.0
    money: float = 1.0

    def __getitem__(self, rows):
        return replace(self, X=self.X.loc[rows], y=self.y.loc[rows])

    def assign(self, **columns):
        return replace(self, X=self.X.assign(**columns))

    def without(self, columns):
        return replace(self, X=self.X.drop(columns=columns))

    def plus(self, other):
        return replace(self, X=pd.concat([self.X, other.X]), y=pd.concat([self.y, other.y]))

    @property
    def _is_last(self):
        return ~(self.X.reindex(columns=["year"])["year"] < LAST_YEAR)

    @property
    def last(self):
        return self[self._is_last]

    @property
    def earlier(self):
        return self[~self._is_last]

    @property
    def renewals(self):
        """The last period's rows, a period later."""
        return self.last.X.assign(year=LAST_YEAR + 1)[self.X.columns]

    @property
    def some(self):
        """A quarter of the rows, the same in any order."""
        return self[self.X.index % 4 == 0]

    @property
    def profiles(self):
        return pd.DataFrame({"age": [0.25, -0.5], "urban": [1, 0], "zone": ["b", "c"]})

    @property
    def costs(self):
        return {"fire": 900 * self.money, "water": 250 * self.money}

    @property
    def amounts(self):
        """What the claims cost. It depends on the row alone, and some are nil or negative."""
        age = self.X["age"].clip(-1, 1)
        noise = np.sin(
            self.y.clip(0, 99).add(41 * age + 17 * self.X["zone"].isin(["a", "c"]), axis=0) * 7
        )
        factors = noise.add(0.97).mul(np.exp(1.5 * age), axis=0).mask(noise.abs() < 0.05, 0.0)
        return (factors * self.y * pd.Series(self.costs))[self.y.columns]


def blank(case, **options):
    """The unfitted estimator."""
    name, _, variant = case.partition("-")
    model = zoo.blank(name, exposure_col=EXPOSURES, **VARIANTS[variant])
    return model.set_params(**_COARSE.get(name.partition("_")[0], {}) | options)


def is_for_counts(case):
    return case.partition("-")[0] in zoo.COUNTS


@cache
def simulated(case, n_policies=60, seed=0):
    """A book from the case's true model. Its ids are its own for each seed."""
    name, _, variant = case.partition("-")
    X, rng = zoo.rows(n_policies, seed=seed), np.random.default_rng(seed)
    if variant == "split":
        X = pd.concat([X, zoo.rows(n_policies // 2, seed=seed + 1)], ignore_index=True)
    fire = X.pop("exposure")
    X[EXPOSURES[0]] = fire * (rng.random(len(X)) > 0.08)
    X[EXPOSURES[1]] = fire * rng.choice([1, 1, 1, 1, 1, 0.75, 0.5, 0], len(X))
    split = {"split_periods": True} if variant == "split" else {}
    truth = zoo.truth(name, exposure_col=EXPOSURES, **split)
    zone = X["policy"] % 7 % 4
    risk = np.exp(0.5 * np.cos(3 * X["age"]) + np.array([0, 0.6, -0.5, 0.3])[zone])
    hidden = X.assign(**{column: X[column] * risk for column in EXPOSURES})
    with tolerating_small_books():
        y = pd.DataFrame(truth.simulate(hidden, random_state=seed), columns=TARGETS)
    if not is_for_counts(case):
        y = y.where(X[EXPOSURES].to_numpy() > 0)
    X["zone"] = np.array(["a", "b", "c", None])[zone]
    X["policy"] += 1000 * seed
    if variant == "lags":
        X = skcount.add_lags(X, y, exposure_col=EXPOSURES, **KEYS)
    return Book(X, y)


def held_out(case):
    """A few policies that `fitted` has not seen."""
    return simulated(case, 14, seed=1)


@contextmanager
def tolerating_small_books():
    """Ignore the warnings that are about the statistics of a few rows, and not about the rules."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", exceptions.UnboundedEstimateWarning)
        warnings.simplefilter("ignore", exceptions.ApproximationWarning)
        warnings.simplefilter("ignore", exceptions.DependenceWarning)
        warnings.simplefilter("ignore", exceptions.BalanceWarning)
        warnings.simplefilter("ignore", exceptions.ExposureWarning)  # under a common shock
        yield


def fit(model, book, **keywords):
    with tolerating_small_books():
        return model.fit(book.X, book.y, **keywords)


@cache
def fitted(case):
    """The estimator fitted to `simulated`. Tests share it, and so must not change it."""
    return fit(blank(case), simulated(case))
