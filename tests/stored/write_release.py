"""Writes one of everything that a user can save with a release, on simulated data.

Run ``python -m tests.stored.write_release NAME`` once at each release, with its version or commit
as the name. Beside each saved object stand the numbers that it gave then. The folders of earlier
releases stand for what users have saved, and are never written again.
"""

import inspect
import json
import pickle
import sys
from pathlib import Path

import numpy as np
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skcount
from skcount.metrics import make_count_scorer
from skcount.model_selection import PanelSplit
from skcount.preprocessing import BoostedRates
from tests import zoo
from tests.stored.write import fitted, panel

FOLDER = Path(__file__).parent
MODELS = [*zoo.CLASSES, "terms"]


def meta_estimators():
    """A Pipeline and a search, with the objects of skcount that they can hold."""
    X, y = zoo.panel("inar", 40)
    model = zoo.blank("inar", alpha=1e-3)
    pipeline = make_pipeline(BoostedRates(LinearRegression(), **zoo.ROLES), clone(model))
    search = GridSearchCV(
        model,
        {"margins": ["negbin", "poisson"]},
        scoring=make_count_scorer("squared_error", target="fire"),
        cv=PanelSplit(n_splits=1, time_col="year"),
    )
    return {"pipeline": pipeline.fit(X, y), "search": search.fit(X, y)}, X[:8], y[:8]


def distributions():
    """Every count model's, and one for each way in which rows can get their past."""
    X, out = zoo.rows(3), {}
    y = np.arange(2 * len(X)).reshape(-1, 2) % 3
    for name in zoo.COUNTS:
        out[name] = zoo.truth(name).predict_distribution(X, y=y)
    for name in ("inar", "glm", "credibility"):
        lags = np.where(y == 1, np.nan, y)
        out[f"{name}, given lags"] = zoo.truth(name).predict_distribution(X, y_lag=lags)
        out[f"{name}, stored past"] = fitted(name).predict_distribution(panel(name)[0][8::-1])
    X, y = zoo.split_panel("dynamic", 3)
    joint = zoo.truth("dynamic", split_periods=True).predict_distribution(X, y=y)
    out |= {"split periods": joint, "marginal": joint.marginal("water"), "total": joint.total()}
    return out | {"portfolio": joint.total().sum()}


def results():
    """A forecast and a display. The figure is left out, since its pickle is matplotlib's affair."""
    X, y = zoo.panel("inar", 40)
    model = zoo.blank("inar").fit(X, y)
    display = skcount.plotting.RelativityDisplay.from_estimator(model)
    for name in ("ax_", "axes_", "figure_"):
        vars(display).pop(name, None)
    forecast = model.forecast(X[:3].assign(policy=0, year=[2024, 2025, 2026]), random_state=0)
    return {"display": display, "forecast": forecast, "means": forecast.mean.tolist()}


def distribution_figures(distribution):
    counts = [1, 0] if isinstance(distribution, skcount.distributions.JointDistribution) else 12
    figures = [distribution.mean(), distribution.var(), distribution.pmf(counts)]
    return np.concatenate([*map(np.ravel, figures)]).tolist()


def model_figures(model, X, y):
    return [*model.predict(X).ravel().tolist(), model.score(X, y)]


def public_names():
    """The module and the name by which a pickle refers to each public function or class."""
    packages = [skcount, *filter(inspect.ismodule, map(vars(skcount).get, skcount.__all__))]
    places = {}
    for package in packages:
        for name in package.__all__:
            if not inspect.ismodule(item := getattr(package, name)):
                item = item if hasattr(item, "__qualname__") else type(item)  # a scorer
                places[f"{package.__name__}.{name}"] = [item.__module__, item.__qualname__]
    return places


def write(folder):
    folder.mkdir()
    expected = {}

    def dump(name, item):
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(item, protocol=4))

    def record(name, model, X, y):
        figures = model_figures(model, X, y)
        expected[name] = {"X": X.to_dict("list"), "y": y.to_dict("list"), "figures": figures}

    for name in MODELS:
        X, y = panel(name)
        rows = X.join(y).dropna().index[:8]
        skcount.save_model(fitted(name), folder / f"{name}.json")
        record(name, fitted(name), X.loc[rows], y.loc[rows])
    dump("estimators", {name: fitted(name) for name in MODELS})
    wrapped, X, y = meta_estimators()
    for name, model in wrapped.items():
        record(name, model, X, y)
    dump("meta_estimators", wrapped)
    dump("results", results())
    dump("distributions", predicted := distributions())
    expected["distributions"] = {name: distribution_figures(d) for name, d in predicted.items()}
    (folder / "expected.json").write_text(json.dumps(expected, allow_nan=False) + "\n")


if __name__ == "__main__":
    (release,) = sys.argv[1:]
    write(FOLDER / release)
    path = FOLDER / "public_names.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {release: public_names()}) + "\n")
