"""What users saved with a release opens whole, and gives the numbers that it gave then."""

import json
import pickle

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skcount
from tests.stored.write_release import FOLDER, MODELS, distribution_figures, model_figures

every_release = pytest.mark.parametrize("release", ["e4b0a88"])


def unpickled(release, name):
    return pickle.loads((FOLDER / release / f"{name}.pickle").read_bytes())


def expected(release, name):
    return json.loads((FOLDER / release / "expected.json").read_text())[name]


def assert_gives(model, stored):
    X, y = pd.DataFrame(stored["X"]), pd.DataFrame(stored["y"])
    assert_allclose(model_figures(model, X, y), stored["figures"], rtol=1e-9)


@every_release
@pytest.mark.parametrize("name", MODELS)
def test_estimators_and_model_files(release, name):
    from_json = skcount.load_model(FOLDER / release / f"{name}.json")
    from_pickle = unpickled(release, "estimators")[name]
    for model in (from_json, from_pickle):
        assert_gives(model, expected(release, name))
    stored = json.loads((FOLDER / release / f"{name}.json").read_text())["fitted"]
    for model in (from_json, from_pickle):
        assert model.get_fitted_params() == stored


@every_release
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ["pipeline", "search"])
def test_pipelines_and_searches(release, name):
    assert_gives(unpickled(release, "meta_estimators")[name], expected(release, name))


@every_release
def test_distributions(release):
    distributions = unpickled(release, "distributions")
    figures = expected(release, "distributions")
    assert distributions.keys() == figures.keys()
    for name, distribution in distributions.items():
        for copy in (distribution, pickle.loads(pickle.dumps(distribution))):
            assert_allclose(distribution_figures(copy), figures[name], rtol=1e-9, err_msg=name)
