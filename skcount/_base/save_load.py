"""A fitted estimator as one JSON file, which names its class and its options."""

from __future__ import annotations

import json
from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from inspect import signature
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skcount._base.consistency import reading
from skcount._base.estimator import BaseRegressor
from skcount._base.json_values import from_json, hashable, to_json
from skcount._base.meta_estimators import innermost, transformers, unwrap
from skcount._base.storage import UPGRADE, check_format
from skcount._data.design.factors import plain_level
from skcount._utils.files import write_all

_KEYS = ("estimator", "options", "fitted")


def _estimators(base: Any = BaseRegressor) -> dict[str, Any]:
    """By name, the package's own estimators: a file can ask for no other class."""
    classes = {base.__name__: base} if base.__module__.startswith("skcount._estimators") else {}
    for subclass in base.__subclasses__():
        classes |= _estimators(subclass)
    return classes


def _storable_label(label: Any) -> Any:
    """A level or a target's name as JSON will give it back: itself if possible, or else its text.

    A fit knows both by their text, so either will do in an option.
    """
    with suppress(TypeError):
        if plain_level(hashable(from_json(to_json(label)))) == plain_level(label):
            return label
    return plain_level(label)


def _with_storable_labels(value: Any) -> Any:
    if isinstance(value, Mapping | pd.Series):
        return {_storable_label(key): _with_storable_labels(part) for key, part in value.items()}
    return value


def pack_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """An estimator's options as JSON values."""
    packed = {}
    for name, value in options.items():
        if name == "base_levels" and value:
            value = {column: _storable_label(level) for column, level in value.items()}
        elif value is np.random:  # scikit-learn's other way to say random_state=None
            value = None
        try:
            packed[name] = to_json(_with_storable_labels(value))
        except TypeError as error:
            raise TypeError(
                f"The option {name} cannot be saved: {error} Make it a plain value, or use pickle."
            ) from None
    return packed


def unpack_options(stored: Any) -> dict[str, Any]:
    """The inverse of `pack_options`."""
    with reading("options"):
        options = {name: from_json(value) for name, value in stored.items()}
        if levels := options.get("base_levels"):
            options["base_levels"] = {column: hashable(level) for column, level in levels.items()}
    return options


def pack_model(model: Any, history: bool) -> dict[str, Any]:
    """A fitted estimator as JSON values: its class, its options and what it has learned."""
    for part in (*transformers(model).values(), innermost(model)):
        if type(part) not in _estimators().values():
            raise TypeError(
                f"Only skcount's own estimators are saved as JSON, not {type(part).__name__}. Use "
                "pickle."
            )
    model = unwrap(model)
    return {
        "estimator": type(model).__name__,
        "options": pack_options(model.get_params()),
        "fitted": model.get_fitted_params(history=history),
    }


def unpack_model(stored: Any, source: str) -> Any:
    """The inverse of `pack_model`. Errors refer to ``stored`` as ``source``."""
    fitted = stored.get("fitted") if isinstance(stored, dict) else None
    # First, since a newer format may differ in all else.
    check_format(fitted.get("format_version", 1) if isinstance(fitted, dict) else 1)
    if not isinstance(fitted, dict) or not stored.keys() >= set(_KEYS):
        raise ValueError(
            f"{source} lacks the entries {_KEYS}, so it is no saved model. For the output of "
            "get_fitted_params, build the estimator and call set_fitted_params."
        )
    if (estimator := _estimators().get(str(stored["estimator"]))) is None:
        raise ValueError(
            f"{source} holds a {stored['estimator']!r}, which this skcount lacks. {UPGRADE}"
        )
    options = unpack_options(stored["options"])
    if unknown := sorted(options.keys() - signature(estimator).parameters.keys()):
        raise ValueError(f"{source} has the options {unknown}, which this skcount lacks. {UPGRADE}")
    # Setting the parameters may draw from a random generator, which is to stay as it was saved.
    return estimator(**deepcopy(options)).set_fitted_params(**fitted).set_params(**options)


def model_text(model: Any, history: bool = True) -> str:
    """The JSON text that `save_model` writes."""
    return json.dumps(pack_model(model, history), allow_nan=False)


def save_model(model: Any, path: str | PathLike[str], *, history: bool = True) -> None:
    """Write a fitted estimator as JSON, in the form of the command's ``model.json``.

    Parameters
    ----------
    model : fitted skcount estimator
        Of a search, the best estimator is saved. A Pipeline's transformers cannot be.
    path : str or path
        If the writing fails, an earlier file there stays as it was.
    history : bool, default=True
        Whether to include the stored ids, times and counts, which are personal data.
    """
    write_all({Path(path): model_text(model, history).encode()})


def load_model(path: str | PathLike[str]) -> Any:
    """The fitted estimator in a file from `save_model` or from the ``skcount`` command.

    Unlike a pickle, such a file cannot run code. One whose parts do not fit together is refused,
    and so is one in a newer format.
    """
    try:
        stored = json.loads(Path(path).read_text(encoding="utf-8-sig"))
    except ValueError as error:
        raise ValueError(
            f"{path} is cut short, or is no JSON ({error}). Pass a whole file from save_model."
        ) from None
    return unpack_model(stored, str(path))
