"""The list of calls is complete, so that a new model or tool is covered by the rules."""

import inspect
from fnmatch import fnmatch

from skcount._base.estimator import BaseRegressor
from tests.reference.interface.write import public_names
from tests.rules import books
from tests.rules.calls import CALLS, EXEMPT, calls_for

PUBLIC = dict(public_names())
ESTIMATORS = {
    path: item
    for path, item in PUBLIC.items()
    if inspect.isclass(item) and issubclass(item, BaseRegressor)
}


def listed_name(path):
    """An estimator's method goes by its own name, and all else by its path."""
    owner, _, member = path.rpartition(".")
    if owner in ESTIMATORS:
        return member
    return path if owner == "skcount" else path.removeprefix("skcount.")


def test_every_public_name_is_listed_or_exempt():
    owners = {path.rpartition(".")[0] for path in PUBLIC}  # modules, and classes with methods
    names = {listed_name(path) for path in PUBLIC.keys() - owners}
    exempt = {name: [key for key in EXEMPT if fnmatch(name, key)] for name in names}
    assert sorted(name for name in names - CALLS.keys() if not exempt[name]) == []
    assert sorted(CALLS.keys() - names) == []
    assert {key for keys in exempt.values() for key in keys} == EXEMPT.keys()


def test_every_estimator_has_a_case():
    assert {type(books.blank(case)) for case in books.CASES} == set(ESTIMATORS.values())


def test_every_call_applies_to_some_case():
    assert {name for case in books.CASES for name in calls_for(case)} == CALLS.keys()


def test_every_function_that_names_sample_weight_is_listed_as_weighing():
    for path, item in PUBLIC.items():
        is_function = callable(item) and not inspect.isclass(item)
        if is_function and "sample_weight" in inspect.signature(item).parameters:
            assert CALLS[listed_name(path)].weighs, path
