"""A model file holds whatever a fit accepts, is never half written, and is checked on loading."""

import datetime
import enum
import json
import os
import stat
import uuid
from copy import deepcopy
from decimal import Decimal
from fractions import Fraction
from types import MappingProxyType

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skcount import SarmanovGLM, load_model, save_model
from tests import zoo
from tests.stored.write import fitted, panel


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.json"


def saved_and_loaded(model, path):
    save_model(model, path)
    json.loads(path.read_text(), parse_constant=pytest.fail)  # no NaN, which is not JSON
    return load_model(path)


def assert_fits_alike(model, X, y, path):
    """The loaded model predicts the same, and its options lead to the same fit."""
    loaded = saved_and_loaded(model.fit(X, y), path)
    assert_array_equal(loaded.predict(X), model.predict(X))
    assert clone(loaded).fit(X, y).get_fitted_params() == model.get_fitted_params()
    return loaded


class Zone(enum.Enum):
    NORTH, SOUTH = 1, 2


#: Pairs of values that serve as levels, as ids and as the names of targets.
LABELS = {
    "interval": pd.IntervalIndex.from_breaks([17, 30, np.inf], closed="left").tolist(),
    "interval of dates": pd.interval_range(pd.Timestamp("2020"), periods=2).tolist(),
    "timestamp": pd.date_range("2020-01-01 00:00:00.000000001", periods=2).tolist(),
    "zoned": pd.date_range("2020-07-01", periods=2, tz="Europe/Paris").tolist(),
    "date": [datetime.date(2020, 1, 1), datetime.date(2021, 1, 1)],
    "period": pd.period_range("2020Q1", periods=2, freq="Q-JUN").tolist(),
    "duration": [pd.Timedelta(days=182), pd.Timedelta(days=365)],
    "decimal": [Decimal("0.10"), Decimal("150.00")],
    "fraction": [Fraction(1, 3), Fraction(1, 2)],
    "bytes": [b"a", b"\xff"],
    "uuid": [uuid.UUID(int=1), uuid.UUID(int=2)],
    "tuple": [("a", 1), ("a", (2, datetime.date(2020, 1, 1)))],
    "infinite": [0.5, np.inf],
}
#: These come back as their text, which names the same level.
AS_TEXT = {
    "enum": [*Zone],
    "python duration": [datetime.timedelta(1), datetime.timedelta(2)],
    "numpy in a tuple": [("a", np.int64(1)), ("a", np.int64(2))],
}
MISSING = {"nan": ["a", np.nan], "none": ["a", None], "na": ["a", pd.NA], "nat": ["a", pd.NaT]}
COUNTS = np.random.default_rng(0).poisson(2, (30, 2))


def objects(values):
    return pd.Index(values, dtype=object, tupleize_cols=False)


@pytest.mark.parametrize(
    "kind", zoo.slow_except([*LABELS, *AS_TEXT, *MISSING], "interval", "tuple", "nan")
)
def test_any_base_level_is_stored(kind, path):
    usual, rare = (LABELS | AS_TEXT | MISSING)[kind]
    X = pd.DataFrame({"band": pd.Categorical(objects([usual, usual, rare] * 10))})
    model = SarmanovGLM(margins="poisson", base_levels={"band": rare})
    loaded = assert_fits_alike(model, X, COUNTS[:, 0], path)
    assert_allclose(np.exp(loaded.intercept_), COUNTS[2::3, 0].mean(), rtol=1e-6)
    assert kind not in LABELS or loaded.base_levels == {"band": rare}


@pytest.mark.slow
@pytest.mark.parametrize("kind", LABELS | AS_TEXT)
def test_any_name_of_a_target_is_stored_as_a_key(kind, path):
    names = (LABELS | AS_TEXT)[kind]
    X, y = pd.DataFrame({"age": np.arange(30.0)}), pd.DataFrame(COUNTS, columns=objects(names))
    model = SarmanovGLM(margins="poisson", dependence="none", features={names[1]: []})
    loaded = assert_fits_alike(model, X, y, path)
    assert (loaded.coef_ != 0).tolist() == [[True], [False]]


@pytest.mark.parametrize("kind", zoo.slow_except(LABELS, "decimal"))
def test_ids_of_any_common_type_find_their_past(kind, path):
    X = zoo.rows(2).assign(policy=lambda rows: objects(LABELS[kind])[rows["policy"]])
    model = zoo.truth("dynamic").update(X, COUNTS[: len(X)])
    factors = saved_and_loaded(model, path).experience_factor(X.assign(year=2024))
    assert_array_equal(factors, model.experience_factor(X.assign(year=2024)))
    assert len(np.unique(factors.round(6))) == 4


def test_ids_that_cannot_be_stored_are_named(path):
    X = zoo.rows(2).assign(policy=lambda rows: objects([*Zone])[rows["policy"]])
    with pytest.raises(ValueError, match=r"ids cannot be stored.*Zone\.NORTH.*history=False"):
        save_model(zoo.truth("dynamic").update(X, COUNTS[: len(X)]), path)


OPTIONS = {
    "numbers as keys": {"monotonic_cst": {0: 1, np.int64(1): np.int8(-1)}, "features": {1: [1]}},
    "numpy scalars": {
        "alpha": np.float32(0.1),
        "tol": np.longdouble(1e-9),
        "verbose": np.False_,
        "margins": np.str_("poisson"),
    },
    "range": {"features": range(1)},
    "index": {"features": pd.Index([1]), "max_count": np.array([3, 4])},
    "series": {"max_count": pd.Series({1: 3, 0: 4})},
    "mapping": {"features": MappingProxyType({"y0": (0,)})},
}


@pytest.mark.parametrize("kind", zoo.slow_except(OPTIONS, "numbers as keys"))
def test_other_forms_of_options_are_stored(kind, path):
    X, model = np.random.default_rng(1).normal(size=(30, 2)), SarmanovGLM(**OPTIONS[kind])
    loaded = saved_and_loaded(model.fit(X, COUNTS), path)
    assert_array_equal(loaded.predict_proba(X), model.predict_proba(X))
    assert_allclose(loaded.fit(X, COUNTS).params_, model.params_, atol=1e-6)


def test_a_column_may_have_the_name_that_marks_a_type(path):
    X = pd.DataFrame({"__type__": ["a", "a", "b"] * 10})
    model = SarmanovGLM(margins="poisson", base_levels={"__type__": "b"}).fit(X, COUNTS[:, 0])
    assert saved_and_loaded(model, path).base_levels == {"__type__": "b"}


def test_parameters_set_by_hand_are_stored_from_any_sequence(path):
    given = {"filter_order": range(2), "frequency": pd.Series([0.5, 2.0])}
    model = zoo.blank("credibility_power")
    model.set_fitted_params(**zoo.parameters("credibility_power") | given)
    loaded = saved_and_loaded(model, path)
    assert (loaded.filter_order_, loaded.frequency_) == ([0, 1], [0.5, 2.0])


def test_an_option_that_no_fit_reads_is_named(path):
    model = zoo.truth("poisson_gamma", zero_features=object())
    with pytest.raises(TypeError, match="option zero_features cannot be saved"):
        save_model(model, path)


@pytest.mark.parametrize(
    "seed",
    [
        *(
            np.random.Generator(getattr(np.random, name)(1))
            for name in ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")
        ),
        np.random.RandomState(1),
        np.random.RandomState(np.random.PCG64(1)),
        np.random.SeedSequence(2**100).spawn(2)[1],
    ],
    ids=lambda seed: type(seed).__name__,
)
def test_a_random_generator_goes_on_where_it_was(seed, path):
    model = zoo.truth("copula", random_state=seed)
    loaded = saved_and_loaded(model, path)
    assert loaded.seed_ == model.seed_ and type(loaded.random_state) is type(seed)
    for each in (loaded, model):  # this draws the next seed
        each.set_fitted_params(**zoo.parameters("copula"))
    assert loaded.seed_ == model.seed_


def test_the_global_generator_is_stored_as_none(path):
    assert saved_and_loaded(zoo.truth("copula", random_state=np.random), path).random_state is None


def test_a_failed_save_leaves_the_earlier_file(path):
    resource = pytest.importorskip("resource")
    path.write_text("earlier")
    model, limits = zoo.truth("inar"), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        with pytest.raises(OSError, match=r"model\.json") as caught:
            save_model(model, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.filename == str(path)
    assert path.read_text() == "earlier" and [*path.parent.iterdir()] == [path]


@pytest.mark.skipif(os.name != "posix", reason="It needs links, pipes and file modes.")
def test_saving_keeps_a_link_a_pipe_and_the_permissions(path):
    model, link, pipe = zoo.truth("inar"), path.with_name("latest"), path.with_name("pipe")
    path.touch(0o600)
    link.symlink_to(path)
    save_model(model, link)
    assert link.is_symlink() and stat.S_IMODE(path.stat().st_mode) == 0o600
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        save_model(model, pipe)
        assert reader.read() == path.read_bytes() != b""


def test_a_read_only_file_or_a_missing_folder_is_refused(path, monkeypatch):
    with pytest.raises(FileNotFoundError, match=r"absent.model\.json"):
        save_model(zoo.truth("inar"), path.parent / "absent" / "model.json")
    path.write_text("approved")
    monkeypatch.setattr(os, "access", lambda *_: False)  # file modes do not bind the root user
    with pytest.raises(PermissionError):
        save_model(zoo.truth("inar"), path)
    assert path.read_text() == "approved"


def load_edited(model, path, edit):
    save_model(model, path)
    stored = json.loads(path.read_text())
    edit(stored)
    path.write_text(json.dumps(stored))
    return load_model(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"options": {"new": 1}, "fitted": {"format_version": 99}}, "version 99"),
        ({"options": {"alpha": {"__type__": "new"}}, "fitted": {"format_version": 99}}, "on 99"),
        ({"estimator": "NewModel", "fitted": {"format_version": 99}}, "version 99"),
        ({"options": {"new": 1}}, r"options \['new'\]"),
        ({"estimator": "NewModel"}, "NewModel"),
    ],
)
def test_a_file_from_a_newer_release_says_to_upgrade(change, message, path):
    with pytest.raises(ValueError, match=message + ".*upgrade skcount"):
        load_edited(zoo.truth("inar"), path, lambda stored: stored.update(change))


def test_a_newer_pickle_is_refused_whatever_it_holds():
    with pytest.raises(ValueError, match="upgrade skcount"):
        SarmanovGLM().__setstate__({"_format_version": 99})


def test_a_file_that_is_cut_short_is_named(path):
    save_model(zoo.truth("inar"), path)
    path.write_text(path.read_text()[:500])
    with pytest.raises(ValueError, match=r"model\.json is cut short"):
        load_model(path)


def at(params, place):
    for key in place:
        params = params[key]
    return params


def lists_in(value, place=()):
    """Where the lists are that have entries; of a list of lists, only the first is entered."""
    if isinstance(value, dict):
        for key, part in value.items():
            yield from lists_in(part, (*place, key))
    elif isinstance(value, list) and value:
        yield place
        for i, part in enumerate(value if isinstance(value[0], dict) else value[:1]):
            yield from lists_in(part, (*place, i))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["terms", "trend", "glm", "credibility_power", "gb2"])
def test_no_list_can_lose_or_gain_an_entry(name):
    model = fitted(name)
    original, accepted = model.get_fitted_params(), set()
    for place in lists_in(original):
        for edit in (list.pop, lambda entries: entries.append(entries[0])):
            edit(at(params := deepcopy(original), place))
            try:
                clone(model).set_fitted_params(**params)
            except ValueError:
                continue
            accepted.add(place)
    assert ("history", "ids") in lists_in(original)
    # The one exposure may be repeated for each target. A history without rates does not depend on
    # the coefficients that it was stored with.
    harmless = {("history", "columns", "exposure")}
    if name in ("terms", "glm"):
        harmless |= {("history", "coef"), ("history", "coef", 0)}
    assert accepted == harmless


@pytest.mark.parametrize(
    ("name", "place", "value", "message"),
    zoo.slow_except(
        [
            ("dynamic", "history ids 1", "P0", "id is listed twice"),
            ("dynamic", "history ids 1", None, "id is missing"),
            ("dynamic", "history ids", None, r"1 id\(s\), but bounds for 25"),
            ("dynamic", "history bounds 0", 1, "bounds do not rise"),
            ("dynamic", "history bounds 2", 1, "bounds do not rise"),
            ("dynamic", "history bounds 1", 3, "times do not rise"),
            ("dynamic", "history time 1", 2021, "times do not rise"),
            ("dynamic", "history time 1", 2022.5, "time must list whole numbers"),
            ("dynamic", "history columns y 0 0", -1, "y is negative"),
            ("dynamic", "history columns y 0 0", 0.5, "no whole number"),
            ("dynamic", "history columns y 0 0", "nan", "no whole number"),
            ("dynamic", "history columns exposure 0 0", -1, "exposure is negative"),
            ("dynamic", "history columns exposure 0 0", "nan", "exposure is missing"),
            ("dynamic", "history columns exposure", ((0,) * 88,), "claim on zero exposure"),
            ("dynamic", "history columns eta 0 0", "inf", "eta is not finite"),
            ("dynamic", "history columns eta", ..., "it lacks 'eta'"),
            ("dynamic", "fit report", ..., "it lacks 'report'"),
            ("dynamic", "inputs y_ndim", 1, "y_ndim"),
            ("dynamic", "inputs columns 3", "power", "do not have the features"),
            ("dynamic", "inputs columns 0", "year", "column is listed twice"),
            ("dynamic", "inputs features 0 name", "urban", "feature is listed twice"),
            ("dynamic", "inputs target_names 0", "water", "distinct names"),
            ("dynamic", "inputs features 1 levels 0", "no", "level twice"),
            ("dynamic", "inputs features 1 usual", -1, "usual level"),
            ("dynamic", "inputs features 0 span 0", 2, "span of 'age' is reversed"),
            ("glm", "history columns exposure", ..., "it lacks 'exposure'"),
            ("glm", "typical_exposure 0", -1, "typical_exposure must"),
            ("terms", "inputs features 0 knots 5", 0.9, "knots"),
            ("terms", "inputs features 0 base", 2, "outside its knots"),
            ("terms", "inputs features 0 levels", (1, 2), "both levels and knots"),
            ("terms", "inputs features 3 order 0", 1, "order of 'band'"),
            ("terms", "inputs features 3 n_unseen", 3, "too few levels"),
            ("terms", "inputs interactions 0 1", -3, "no pair of features"),
            ("terms", "inputs empty_cells 0", (5,), "empty cells"),
            ("trend", "inputs trend periods 1", 2020, "periods do not rise"),
            ("trend", "history time_unit", "M", "not that of the trend"),
        ],
        "dynamic",
    ),
)
def test_parts_that_contradict_each_other_are_refused(name, place, value, message):
    """A ``value`` of ``...`` deletes the entry."""
    params = fitted(name).get_fitted_params()
    *outer, last = (int(key) if key.isdigit() else key for key in place.split())
    at(params, outer)[last] = value
    if value is ...:
        del at(params, outer)[last]
    with pytest.raises(ValueError, match=message):
        clone(fitted(name)).set_fitted_params(**params)


def test_a_subject_can_be_deleted_only_with_its_periods(path):
    model, X = fitted("dynamic"), panel("dynamic")[0].assign(year=2024).drop_duplicates("policy")

    def delete_id(stored):
        del stored["fitted"]["history"]["ids"][0]

    def delete_subject(stored):
        delete_id(stored)
        history = stored["fitted"]["history"]
        n = history["bounds"][1]
        history["bounds"] = [bound - n for bound in history["bounds"][1:]]
        for values in (history["time"], *(v for rows in history["columns"].values() for v in rows)):
            del values[:n]

    with pytest.raises(ValueError, match=r'"history" is damaged: it has 24 id.*25 subject.*update'):
        load_edited(model, path, delete_id)
    factors = load_edited(model, path, delete_subject).experience_factor(X)
    assert_allclose(factors, [[1, 1], *model.experience_factor(X)[1:]])


def test_a_stated_trend_must_be_the_one_in_the_coefficients():
    model = zoo.blank("glm_frailty", trend=0.03).fit(*zoo.panel("glm_frailty", 25))
    params = model.get_fitted_params()
    assert_allclose(clone(model).set_fitted_params(**params).trend_, 0.03)
    with pytest.raises(ValueError, match=r"contradicts the stated rate trend=0\.03"):
        clone(model).set_fitted_params(**params | {"trend_coef": [[0.03], [0.05]]})
