"""Errors and warnings can be told apart by class, and an error's parts can be read."""

import pickle

import pytest

from skcount import SarmanovGLM, exceptions
from skcount.exceptions import InputError, SinglePeriodWarning, UnboundedEstimateWarning
from tests import zoo


def test_an_error_holds_its_subject_and_its_remedy_apart():
    X, y = zoo.panel("glm", 10)
    y.loc[2, "water"] = -1
    with pytest.raises(ValueError) as caught:
        SarmanovGLM(**zoo.ROLES).fit(X, y)
    for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
        assert type(error) is InputError
        assert error.subject == "Column 'water' of y"
        assert error.problem == "has a negative count: -1 in row 2."
        assert error.remedy.startswith("Counts are whole numbers from 0")
        assert error.args == (f"{error.subject} {error.problem} {error.remedy}",)


def test_every_warning_is_still_a_user_warning():
    names = [name for name in exceptions.__all__ if name != "InputError"]
    assert all(issubclass(getattr(exceptions, name), UserWarning) for name in names)
    assert issubclass(exceptions.HeavyTailWarning, UnboundedEstimateWarning)
    assert issubclass(SinglePeriodWarning, UnboundedEstimateWarning)


def test_two_kinds_in_one_fit_are_two_warnings():
    X, y = zoo.panel("glm_frailty", 60, n_years=1)
    y.loc[X["urban"] == 1, "fire"] = 0
    with pytest.warns(UnboundedEstimateWarning) as caught:
        zoo.blank("inar").fit(X, y)
    assert [w.category for w in caught] == [UnboundedEstimateWarning, SinglePeriodWarning]
