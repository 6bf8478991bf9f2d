"""What users saved with a release opens whole, and gives the numbers that it gave then."""

import io
import json
import pickle
import pydoc
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skcount
from skcount._base.storage import FORMAT_VERSION
from tests import zoo
from tests.stored.write import FIRST_FORMAT
from tests.stored.write_release import (
    FOLDER,
    MODELS,
    distribution_figures,
    distributions,
    model_figures,
)

every_release = pytest.mark.parametrize("release", ["e4b0a88"])


def unpickled(release, name):
    return pickle.loads((FOLDER / release / f"{name}.pickle").read_bytes())


def expected(release, name):
    return json.loads((FOLDER / release / "expected.json").read_text())[name]


def assert_gives(model, stored):
    X, y = pd.DataFrame(stored["X"]), pd.DataFrame(stored["y"])
    assert_allclose(model_figures(model, X, y), stored["figures"], rtol=1e-9)


def assert_contains(current, stored):
    """Everything that was stored is still there, beside any entries of a later format."""
    for key, value in stored.items():
        if isinstance(value, dict):
            assert_contains(current[key], value)
        elif key == "features":
            for feature, stored_feature in zip(current[key], value, strict=True):
                assert_contains(feature, stored_feature)
        else:
            assert current[key] == value, key


@every_release
@pytest.mark.parametrize("name", [name for name in MODELS if FIRST_FORMAT.get(name, 1) <= 3])
def test_estimators_and_model_files(release, name):
    from_json = skcount.load_model(FOLDER / release / f"{name}.json")
    from_pickle = unpickled(release, "estimators")[name]
    for model in (from_json, from_pickle):
        assert_gives(model, expected(release, name))
    stored = json.loads((FOLDER / release / f"{name}.json").read_text())["fitted"]
    for model in (from_json, from_pickle):
        assert_contains(model.get_fitted_params(), stored | {"format_version": FORMAT_VERSION})


@every_release
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ["pipeline", "search"])
def test_pipelines_and_searches(release, name):
    assert_gives(unpickled(release, "meta_estimators")[name], expected(release, name))


@every_release
def test_distributions(release):
    stored = unpickled(release, "distributions")
    figures = expected(release, "distributions")
    assert stored.keys() == figures.keys()
    for name, distribution in stored.items():
        for copy in (distribution, pickle.loads(pickle.dumps(distribution))):
            assert_allclose(distribution_figures(copy), figures[name], rtol=1e-9, err_msg=name)


@pytest.mark.parametrize("release", ["e071c19", "e4b0a88"])
def test_forecasts_and_displays(release):
    stored = unpickled(release, "results")
    assert_allclose(stored["forecast"].to_frame().xs("mean", axis=1, level=1), stored["means"])
    axes = stored["display"].plot().figure_.axes
    assert [ax.get_xlabel() for ax in axes if ax.get_xlabel()] == ["age", "urban"]


def names_in(pickled):
    """The pairs of module and name that loading ``pickled`` looks up."""
    names = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            names.add((module, name))
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickled)).load()
    return names


def test_a_pickled_distribution_names_no_private_class():
    names = names_in(pickle.dumps(distributions()))
    assert {name for module, name in names if module.startswith("skcount")} == {
        "CountDistribution",
        "JointDistribution",
        "PortfolioDistribution",
        "restore_rows",
    }


def test_a_distribution_from_a_newer_release_is_refused(monkeypatch):
    distribution = zoo.truth("glm_frailty").predict_distribution(zoo.rows(2))
    with monkeypatch.context() as patch:
        patch.setattr("skcount._pickles.ROWS_FORMAT_VERSION", 99)
        pickled = pickle.dumps(distribution)
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade skcount"):
        pickle.loads(pickled)


@pytest.mark.parametrize("release", ["e071c19", "e4b0a88"])
def test_public_functions_and_classes_are_found_where_pickles_name_them(release):
    places = json.loads((FOLDER / "public_names.json").read_text())[release]
    for public, (module, name) in places.items():
        found = pickle.loads(f"c{module}\n{name}\n.".encode())
        current = pydoc.locate(public)
        assert found is current or found is type(current), public


def test_a_pickle_that_names_a_former_module_loads_before_skcount_is_imported():
    load = r"import pickle; print(pickle.loads(b'cskcount._inputs.add_lags\nadd_lags\n.').__name__)"
    assert subprocess.check_output([sys.executable, "-c", load], text=True).split() == ["add_lags"]
