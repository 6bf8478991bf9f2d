"""Writes one small stored model per estimator, on simulated data, for a new format version.

Run ``python -m tests.stored.write`` after raising FORMAT_VERSION, or adding an estimator. The
files that exist stand for what users have saved, and are never written again.
"""

import json
import pickle
import warnings
from functools import cache
from pathlib import Path

import pandas as pd

from skcount import save_model
from skcount._base.storage import FORMAT_VERSION
from skcount.exceptions import UnboundedEstimateWarning
from skcount.ratemaking import rating_table
from tests import zoo
from tests.tariff import books


def panel(name):
    if name in ("trend", "fixed"):
        return panel("dynamic")
    if name == "terms":
        X, y = panel("inar")
        band = pd.Categorical(X.index % 3, ordered=True)
        return X.assign(zone=[*"abcd" * len(X)][: len(X)], band=band), y
    X, y = zoo.panel(name, 25)
    X["policy"] = "P" + X["policy"].astype(str)
    X["urban"] = X["urban"].map({0: "no", 1: "yes"}).mask(X.index % 5 == 0)
    return X, y.mask(y > 2) if name == "gb2" else y


#: What is stored of the terms, which came with format 3.
TERMS = {
    "smooth": ["age"],
    "shrink": ["zone"],
    "monotonic_cst": {"band": 1},
    "interactions": [("age", "urban")],
    "base_levels": {"zone": "c"},
}


#: The stored models, and the first format of those that came later than format 1.
NAMES = [*zoo.CLASSES, "terms", "trend", "credibility_power", "fixed"]
FIRST_FORMAT = {"credibility": 2, "terms": 3, "trend": 4, "credibility_power": 4}
FIRST_FORMAT |= {"gamma": 5, "fixed": 5}


def blank(name):
    if name == "trend":
        return zoo.blank("dynamic", trend="last")
    if name == "fixed":
        urban = {"no": 0.9, "yes": [1.2, 1.5], None: 1}
        return zoo.blank("dynamic", fixed={"urban": urban, "age": 0.2})
    return zoo.blank("inar", **TERMS) if name == "terms" else zoo.blank(name)


@cache
def fitted(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnboundedEstimateWarning)
        return blank(name).set_params(alpha=1e-3).fit(*panel(name))


def write_tariff(folder):
    """One target's cost is flat, and the other's has a model."""
    tariff, X = books.fitted(), books.renewals(books.simulated()[0])[:8]
    save_model(tariff, folder / "tariff.json")
    (folder / "tariff.pickle").write_bytes(pickle.dumps(tariff, protocol=4))
    expected = {
        "rows": X.to_dict("list"),
        "premiums": tariff.predict(X).tolist(),
        "base_rate": rating_table(tariff).loc[0, ["relativity", "ci_upper"]].tolist(),
    }
    (folder / "tariff_expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    folder = Path(__file__).parent / f"v{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    if not (folder / "tariff.json").exists():
        write_tariff(folder)
    for name in NAMES:
        if (folder / f"{name}.json").exists():
            continue
        model, X = fitted(name), panel(name)[0].dropna()[:8]
        stored = {
            "params": model.get_fitted_params(),
            "rows": X.to_dict("list"),
            "predictions": model.predict(X).tolist(),
            "std_errors": model.summary()["std_error"].fillna(0).tolist(),
        }
        (folder / f"{name}.json").write_text(json.dumps(stored, allow_nan=False) + "\n")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model, protocol=4))
