"""Notice ids that miss their stored history only because they are typed or spelt another way."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from functools import cached_property
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from skcount._arrays import Array
from skcount._warn import warn

#: So many subjects, none of them known, are worth the search for another spelling.
_MANY = 10


@dataclass(frozen=True)
class StoredIds:
    labels: pd.Index

    def find(self, asked: pd.Index, column: str) -> Array:
        """The place of each of the ``asked`` ids, or -1 for a new subject."""
        places = np.asarray(self.labels.get_indexer(asked))
        unseen = asked[places < 0]
        if not len(unseen) or not len(self.labels):
            return places
        kinds = _kinds(unseen)
        if not (kinds & self._kinds) and len(unseen) == len(asked):
            raise ValueError(_mismatch(column, unseen[0], self.labels[0]))
        if len(kinds | self._kinds) > 1:
            for own, stored in self._look_alikes(unseen):
                if _kind(own) != _kind(stored):
                    raise ValueError(_mismatch(column, own, stored))
        if len(unseen) == len(asked) >= _MANY and kinds != {"number"}:
            for own, stored in self._look_alikes(unseen)[:1]:
                warn(
                    f"{column} has no id that the stored history knows, so all count as new. But "
                    f"{own!r} looks like the stored {stored!r}. Spell the ids as they were in fit."
                )
        elif kinds == {"text"}:
            for own, stored in self._look_alikes(unseen[unseen.str.startswith("'")])[:1]:
                warn(
                    f"{column} has the id {own!r}, which counts as new but looks like the stored "
                    f"{stored!r}. Remove the apostrophe that guards it in a spreadsheet."
                )
        return places

    @cached_property
    def _kinds(self) -> set[Any]:
        return _kinds(self.labels)

    @cached_property
    def _by_spelling(self) -> dict[Any, Any]:
        return {_spelling(label): label for label in self.labels.tolist()}

    def _look_alikes(self, unseen: pd.Index) -> list[tuple[Any, Any]]:
        pairs = ((own, self._by_spelling.get(_spelling(own))) for own in unseen.tolist())
        return [(own, stored) for own, stored in pairs if stored is not None]


def _mismatch(column: str, own: Any, stored: Any) -> str:
    own, stored = (v.item() if isinstance(v, np.generic) else v for v in (own, stored))
    return (
        f"{column} has ids such as {own!r}, but the stored history has ids such as {stored!r}, so "
        "no past would be found. Give the ids the type that they had in fit."
    )


def _kinds(labels: pd.Index) -> set[Any]:
    plain = {"string": "text", "integer": "number", "floating": "number"}.get(labels.inferred_type)
    return {plain} if plain else set(map(_kind, labels))


def _kind(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_kind, label))
    if isinstance(label, datetime.datetime):
        return "time" if label.tzinfo is None else "time in a zone"
    if isinstance(label, Number | str):
        return "text" if isinstance(label, str) else "number"
    return type(label).__name__


def _spelling(label: Any) -> Any:
    """The same for 7, 7.0, "7.0", " 007", "'7" and b"7"."""
    if isinstance(label, tuple):
        return tuple(map(_spelling, label))
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    return text.strip().casefold().removesuffix(" 00:00:00").removesuffix(".0").lstrip("'0")
