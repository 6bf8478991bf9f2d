"""Options and ids as JSON, which has only numbers, text, lists, and dicts with text for keys.

Every kind of sequence becomes a list. Any other value that JSON lacks is written as
``{"__type__": name, "value": ...}``. Only the names in `_TYPES` are read, so a file cannot run
code.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np
import pandas as pd
from numpy import random

_TAG = "__type__"
_BIT_GENERATORS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (random.PCG64, random.PCG64DXSM, random.MT19937, random.Philox, random.SFC64)
}


def to_json(value: Any) -> Any:
    """``value`` as what `json.dumps` can write. A type that cannot be stored is a TypeError."""
    if isinstance(value, np.generic):
        value = float(value) if isinstance(value, np.floating) else value.item()
    if isinstance(value, str | int | None) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, Mapping | pd.Series):
        if all(isinstance(key, str) and key != _TAG for key, _ in value.items()):
            return {key: to_json(part) for key, part in value.items()}
        value = dict(value.items())
    for name, kind in _TYPES.items():
        if isinstance(value, kind.classes):
            return {_TAG: name, "value": to_json(kind.write(value))}
    if isinstance(value, Sequence | pd.Index):
        return [*map(to_json, value)]
    if hasattr(value, "__array__"):
        return to_json(np.asarray(value).tolist())
    raise TypeError(f"JSON cannot hold {value!r}.")


def from_json(stored: Any) -> Any:
    """The inverse of `to_json`."""
    if isinstance(stored, list):
        return [*map(from_json, stored)]
    if not isinstance(stored, dict):
        return stored
    if _TAG not in stored:
        return {key: from_json(part) for key, part in stored.items()}
    return _TYPES[stored[_TAG]].read(from_json(stored["value"]))


def hashable(label: Any) -> Any:
    """A key, a level or an id from JSON, where a list can only have been a tuple."""
    return tuple(map(hashable, label)) if isinstance(label, list) else label


def _read_bit_generator(state: dict[str, Any]) -> Any:
    bit_generator = _BIT_GENERATORS[state["bit_generator"]]()
    bit_generator.state = state
    return bit_generator


def _read_random_state(state: dict[str, Any]) -> random.RandomState:
    random_state = random.RandomState(_read_bit_generator(state))
    random_state.set_state(state)  # which also holds a normal draw that is yet to be used
    return random_state


class _Type(NamedTuple):
    classes: Any
    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


#: A value has the first type that fits it. Files hold these names, so they must not change.
_TYPES = {
    "dict": _Type(dict, lambda v: [*v.items()], lambda v: {hashable(k): part for k, part in v}),
    "float": _Type(float, str, float),
    "decimal": _Type(Decimal, str, Decimal),
    "fraction": _Type(Fraction, str, Fraction),
    "bytes": _Type(bytes, bytes.hex, bytes.fromhex),
    "uuid": _Type(UUID, str, UUID),
    "missing": _Type(type(pd.NA), lambda _: None, lambda _: pd.NA),
    "timestamp": _Type(datetime.datetime, str, pd.Timestamp),
    "date": _Type(datetime.date, str, datetime.date.fromisoformat),
    "duration": _Type(datetime.timedelta, lambda v: str(pd.Timedelta(v)), pd.Timedelta),
    "period": _Type(
        pd.Period, lambda v: (v.ordinal, v.freqstr), lambda v: pd.Period(ordinal=v[0], freq=v[1])
    ),
    "interval": _Type(
        pd.Interval, lambda v: (v.left, v.right, v.closed), lambda v: pd.Interval(*v)
    ),
    "generator": _Type(
        random.Generator,
        lambda v: v.bit_generator.state,
        lambda v: random.Generator(_read_bit_generator(v)),
    ),
    "random state": _Type(
        random.RandomState, lambda v: v.get_state(legacy=False), _read_random_state
    ),
    "seed sequence": _Type(
        random.SeedSequence, lambda v: v.state, lambda v: random.SeedSequence(**v)
    ),
}
