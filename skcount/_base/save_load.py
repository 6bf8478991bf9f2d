"""A fitted estimator as JSON values, which name its class and its options."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd

from skcount._base.consistency import reading
from skcount._base.estimator import BaseRegressor
from skcount._base.json_values import from_json, hashable, to_json
from skcount._base.meta_estimators import innermost, transformers, unwrap
from skcount._base.storage import UPGRADE, check_format
from skcount._data.design.factors import plain_level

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


def known_options(stored: Any, estimator: type, source: str) -> dict[str, Any]:
    """`unpack_options`, if the class ``estimator`` has them all."""
    options = unpack_options(stored)
    if unknown := sorted(options.keys() - signature(estimator).parameters.keys()):
        raise ValueError(f"{source} has the options {unknown}, which this skcount lacks. {UPGRADE}")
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
    options = known_options(stored["options"], estimator, source)
    # Setting the parameters may draw from a random generator, which is to stay as it was saved.
    return estimator(**deepcopy(options)).set_fitted_params(**fitted).set_params(**options)
