"""Stored models open whole: JSON, pickles, and the files of every released format."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skcount import DynamicSarmanov, MultivariateINARRegressor, SarmanovGLM, load_model
from skcount._base.storage import FORMAT_VERSION
from skcount.ratemaking import rating_table
from tests import zoo
from tests.stored.write import FIRST_FORMAT, NAMES, blank, fitted, panel

STORED = Path(__file__).parents[1] / "stored"


def through_json(model, **options):
    text = json.dumps(model.get_fitted_params(**options), allow_nan=False)
    return clone(model).set_fitted_params(**json.loads(text))


@pytest.mark.parametrize(
    "name",
    zoo.slow_for(
        [*zoo.ALL, "terms", "trend"],
        "gb2",
        "copula",
        "copula_t",
        "copula_toeplitz",
        "re_zip",
        "re_zinb",
    ),
)
def test_json_and_pickle_round_trips(name):
    (X, y), model = panel(name), fitted(name)
    for copy in (through_json(model), pickle.loads(pickle.dumps(model))):
        assert_array_equal(copy.predict(X), model.predict(X))
        assert copy.score(X, y) == model.score(X, y)
        assert copy.summary().equals(model.summary()) and copy.aic_ == model.aic_
        assert copy.get_fitted_params() == model.get_fitted_params()


def test_infinite_shapes_and_other_ids():
    X = zoo.rows(80).assign(exposure=1.0)
    y = np.random.default_rng(0).binomial(2, 0.5, (len(X), 2))
    for ids in (X["policy"] + 2**60, [(p, "a") for p in X["policy"]], X["policy"] / 2):
        model = zoo.blank("inar").fit(X.assign(policy=ids), y)
        assert np.isinf(through_json(model).shape_).all()
        assert_array_equal(
            through_json(model).predict(X.assign(policy=ids)), model.predict(X.assign(policy=ids))
        )


@pytest.mark.parametrize(
    ("name", "version"),
    [(k, v) for k in NAMES for v in range(FIRST_FORMAT.get(k, 1), FORMAT_VERSION + 1)],
)
def test_every_released_format_opens(name, version):
    folder = STORED / f"v{version}"
    stored = json.loads((folder / f"{name}.json").read_text())
    X = pd.DataFrame(stored["rows"])
    from_json = blank(name).set_fitted_params(**stored["params"])
    for model in (from_json, pickle.loads((folder / f"{name}.pickle").read_bytes())):
        expected = np.array(stored["predictions"])
        if (name, version) == ("inar", 1):
            # Its history counts as full periods, so half a year now carries half the survivors.
            expected = X[["exposure"]].to_numpy() * model.predict(X.assign(exposure=1.0))
            full = X["exposure"] == 1
            assert 0 < full.sum() < len(X)
            assert_allclose(expected[full], np.array(stored["predictions"])[full], rtol=1e-7)
        assert_allclose(model.predict(X), expected, rtol=1e-7)
        assert_allclose(model.summary()["std_error"].fillna(0), stored["std_errors"])


@pytest.mark.parametrize("version", range(5, FORMAT_VERSION + 1))
def test_every_released_format_of_a_tariff_opens(version):
    folder = STORED / f"v{version}"
    expected = json.loads((folder / "tariff_expected.json").read_text())
    pickled = pickle.loads((folder / "tariff.pickle").read_bytes())
    for tariff in (load_model(folder / "tariff.json"), pickled):
        assert_allclose(tariff.predict(pd.DataFrame(expected["rows"])), expected["premiums"])
        base_rate = rating_table(tariff).loc[0, ["relativity", "ci_upper"]]
        assert_allclose(base_rate.astype(float), expected["base_rate"])


@pytest.mark.parametrize("name", ["inar", "glm"])
def test_a_format_1_history_counts_as_full_periods(name):
    stored = json.loads((STORED / "v1" / f"{name}.json").read_text())["params"]
    model, history = zoo.blank(name).set_fitted_params(**stored), stored["history"]
    last = np.array(history["bounds"][1:]) - 1
    lags = np.array(history["columns"]["y"]).T[last]
    X = pd.DataFrame({"policy": history["ids"], "year": np.array(history["time"])[last] + 1})
    X = X.assign(exposure=np.resize([0.25, 1, 8], len(X)), age=0.0, urban="no")
    expected = model.predict(X, y_lag=lags, exposure_lag=np.maximum(X[["exposure"]].to_numpy(), 1))
    model.update(X[:1].assign(policy="new"), [[0, 1]])
    for copy in (model, through_json(model), pickle.loads(pickle.dumps(model))):
        assert_allclose(copy.predict(X), expected)
        assert copy.get_params()["split_periods"] is False


@pytest.mark.slow
def test_pickles_cross_processes_and_name_no_private_helper(tmp_path):
    models = {name: (fitted(name), panel(name)[0]) for name in zoo.CLASSES}
    (tmp_path / "in").write_bytes(pickle.dumps(models))
    script = (
        "import pickle; models = pickle.load(open('in', 'rb'));"
        "pickle.dump({k: m.predict(X) for k, (m, X) in models.items()}, open('out', 'wb'))"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    for name, means in pickle.loads((tmp_path / "out").read_bytes()).items():
        assert_array_equal(means, models[name][0].predict(models[name][1]))
        stream = pickle.dumps(models[name][0])
        assert stream.count(b"skcount.") == 1 and b"pandas" not in stream


def test_a_newer_format_is_refused():
    model = fitted("inar")
    with pytest.raises(ValueError, match=r"format version 99.*upgrade skcount"):
        clone(model).set_fitted_params(**model.get_fitted_params() | {"format_version": 99})
    with pytest.raises(ValueError, match="upgrade skcount"):
        clone(model).__setstate__(model.__getstate__() | {"_format_version": 99})


def test_parameters_of_another_model_are_refused():
    params = fitted("glm_frailty").get_fitted_params()
    for other in (SarmanovGLM(), DynamicSarmanov()):
        with pytest.raises(ValueError, match=r"belong to SarmanovGLM\(.*kernel='frailty'"):
            other.set_fitted_params(**params)


def test_edited_parameters_do_not_keep_stale_figures():
    model = fitted("dynamic")
    params = model.get_fitted_params()
    edited = clone(model).set_fitted_params(**params | {"omega": 0.1})
    assert not hasattr(edited, "aic_") and edited.summary()["std_error"].isna().all()
    with pytest.raises(ValueError, match="rates from other coefficients"):
        clone(model).set_fitted_params(**params | {"intercept": [0, 0]})
    assert "history" not in model.get_fitted_params(history=False)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"shape": None}, "needs shape"),
        ({"shape": [1, -1]}, "shape must lie between"),
        ({"thinning": [[[0.1, 0.1], [0, 0.1]]]}, "leave no room"),
        ({"thinning": [np.eye(2)]}, "spectral radius"),
        ({"omega": [[0, 1], [2, 0]]}, "leave no room"),
        ({"coef": [[1, 2, 3], [1, 2, 3]]}, "feature_names must have 3"),
        ({"intercept": [np.nan, 0]}, "finite"),
        ({"omega_": 1}, r"no parameters \['omega_'\]"),
    ],
)
def test_bad_parameters_leave_the_model_as_it_was(change, message):
    model = MultivariateINARRegressor().set_fitted_params(**zoo.parameters("inar"))
    before = model.get_fitted_params()
    with pytest.raises(ValueError, match=message):
        model.set_fitted_params(**zoo.parameters("inar") | change)
    assert model.get_fitted_params() == before
