"""A fitted estimator as one JSON file, which names its class and its options."""

from __future__ import annotations

import json
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from skcount._base.estimator import BaseRegressor
from skcount._base.meta_estimators import innermost, transformers, unwrap

_KEYS = ("estimator", "options", "fitted")


def _estimators(base: Any = BaseRegressor) -> dict[str, Any]:
    """By name, the package's own estimators: a file can ask for no other class."""
    classes = {base.__name__: base} if base.__module__.startswith("skcount._estimators") else {}
    for subclass in base.__subclasses__():
        classes |= _estimators(subclass)
    return classes


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"The option {value!r} is no plain value. Set it to one, or use pickle.")


def model_text(model: Any, history: bool = True) -> str:
    """The JSON text that `save_model` writes."""
    for part in (*transformers(model).values(), innermost(model)):
        if type(part) not in _estimators().values():
            raise TypeError(
                f"Only skcount's own estimators are saved as JSON, not {type(part).__name__}. Use "
                "pickle."
            )
    model = unwrap(model)
    parts = type(model).__name__, model.get_params(), model.get_fitted_params(history=history)
    text = json.dumps(dict(zip(_KEYS, parts, strict=True)), default=_plain, allow_nan=False)
    for name, value in parts[1].items():
        if isinstance(value, dict) and not all(isinstance(key, str) for key in value):
            raise TypeError(f"JSON would turn the keys of {name} into text. Name the columns.")
    return text


def save_model(model: Any, path: str | PathLike[str], *, history: bool = True) -> None:
    """Write a fitted estimator as JSON, in the form of the command's ``model.json``.

    Parameters
    ----------
    model : fitted skcount estimator
        Of a search, the best estimator is saved. A Pipeline's transformers cannot be.
    path : str or path
    history : bool, default=True
        Whether to include the stored ids, times and counts, which are personal data.
    """
    Path(path).write_text(model_text(model, history), encoding="utf-8")


def load_model(path: str | PathLike[str]) -> Any:
    """The fitted estimator in a file from `save_model` or from the ``skcount`` command.

    Unlike a pickle, such a file cannot run code.
    """
    stored = json.loads(Path(path).read_text(encoding="utf-8-sig"))
    if not isinstance(stored, dict) or not stored.keys() >= set(_KEYS):
        raise ValueError(
            f"{path} lacks the entries {_KEYS}, so it is no saved model. For the output of "
            "get_fitted_params, build the estimator and call set_fitted_params."
        )
    if (estimator := _estimators().get(str(stored["estimator"]))) is None:
        raise ValueError(f"{path} holds a {stored['estimator']!r}, which this skcount lacks.")
    return estimator(**stored["options"]).set_fitted_params(**stored["fitted"])
