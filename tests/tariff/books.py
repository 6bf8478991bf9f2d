"""A simulated book with amounts, and a reader of exported rating tables."""

import io
from functools import cache

import numpy as np
import pandas as pd

from skcount import SarmanovGLM
from skcount.ratemaking import Tariff, rating_table
from tests import zoo

TARGETS = zoo.TARGETS[:2]


@cache
def simulated(name="poisson_gamma", n_policies=150):
    """The cost of a fire depends on the zone and on age; that of water on nothing."""
    X, y = zoo.panel(name, n_policies)
    X["zone"] = np.array([*"aabc"])[X["policy"] % 4]
    fire = 1000 * X["zone"].map({"a": 1, "b": 2, "c": 0.5}) * np.exp(np.sin(2 * X["age"]))
    costs = np.column_stack([fire, np.full(len(X), 300.0)])
    amounts = np.random.default_rng(1).gamma(2 * y, costs / 2)
    return X, y, pd.DataFrame(amounts, columns=TARGETS)


def renewals(X):
    return X[X["year"] == 2023].assign(year=2024)


def poisson(**options):
    return SarmanovGLM(margins="poisson", dependence="none", **zoo.ROLES | options)


@cache
def fitted():
    """Tests share it, and so must not change it."""
    frequency = zoo.blank("poisson_gamma")
    tariff = Tariff(frequency, large_loss=5000, experience_limits=(0.8, 1.5), loading=0.2)
    return tariff.fit(*simulated())


def exported(model, *rows):
    """The rating table, after a trip through a CSV file."""
    text = rating_table(model, *rows).to_csv(index=False)
    return pd.read_csv(io.StringIO(text), dtype={"level": str}, keep_default_na=False)


def from_the_table(table, X, time=None):
    """A new customer's price per unit of exposure, by target, from nothing but the ``table``."""
    prices = pd.DataFrame(1.0, X.index, table["target"].unique())
    for (target, factor), rows in table.groupby(["target", "factor"]):
        relativity = rows.set_index("level")["relativity"].astype(float)
        name = factor.removesuffix(" (severity)")
        if factor == "(base rate)":
            prices[target] *= relativity.item()
        elif factor == "(trend)":
            last = int(table["level"].iloc[0])
            later = relativity.get("per period", 1.0) ** (X[time] - last)
            prices[target] *= X[time].astype(str).map(relativity).fillna(later)
        elif "per unit" in relativity:
            prices[target] *= relativity.item() ** X[name]
        elif pd.api.types.is_numeric_dtype(X[name]) and "<unseen>" not in relativity:
            prices[target] *= np.interp(X[name], relativity.index.astype(float), relativity)
        else:
            known = X[name].astype(object).fillna("<missing>").astype(str).map(relativity)
            prices[target] *= known.fillna(relativity.get("<unseen>", np.nan))
    return prices
