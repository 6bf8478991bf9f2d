"""Observed periods by subject and time, and the look-up of any row's strictly earlier ones.

Notice ids that miss their stored history only because they are typed or spelt another way.
"""

from __future__ import annotations

import datetime
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from skcount._data.history.keys import Keys, label_index, sort_key
from skcount._data.history.lags import Lags, full_period
from skcount._utils.arrays import Array, expand, offsets, select
from skcount._utils.messages import warn
from skcount.exceptions import SpellingWarning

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
                    f"{own!r} looks like the stored {stored!r}. Spell the ids as they were in fit.",
                    SpellingWarning,
                )
        elif kinds == {"text"}:
            for own, stored in self._look_alikes(unseen[unseen.str.startswith("'")])[:1]:
                warn(
                    f"{column} has the id {own!r}, which counts as new but looks like the stored "
                    f"{stored!r}. Remove the apostrophe that guards it in a spreadsheet.",
                    SpellingWarning,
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


@dataclass(frozen=True)
class Timeline:
    """Periods sorted by subject and time; subject ``i`` has ``bounds[i]:bounds[i + 1]``."""

    bounds: Array
    time: Array
    #: Arrays ``(k, periods)``: the targets ``y``, ``exposure`` and, for a long memory, ``eta``.
    #: An exposure of NaN, as in a short memory stored in format 1, is a full period.
    columns: dict[str, Array]

    @classmethod
    def of(cls, keys: Keys, columns: dict[str, Array]) -> Timeline:
        """The rows of a call; those that share a period count together."""
        assert keys.time is not None
        keys.check_repeats()
        code, time = keys.code, keys.in_order(keys.time)
        columns = {name: keys.in_order(values) for name, values in columns.items()}
        if (periods := keys.periods).is_split:
            code, time, rows = keys.in_order(code)[periods.first], time[periods.first], columns
            columns = {name: periods.sum(rows[name]) for name in ("y", "exposure")}
            if "eta" in rows:
                columns["eta"] = periods.pool(rows["eta"], rows["exposure"])[0]
        return cls(offsets(np.bincount(code, minlength=keys.n_subjects)), time, columns)

    def _rows(self, rows: Array, bounds: Array) -> Timeline:
        columns = {name: select(values, rows) for name, values in self.columns.items()}
        return Timeline(bounds, self.time[rows], columns)

    def without(self, rows: Array) -> Timeline:
        keep = np.ones(len(self.time), dtype=bool)
        keep[rows] = False
        return self._rows(np.flatnonzero(keep), offsets(keep)[self.bounds])

    def codes(self) -> Array:
        return np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))

    def subjects(self, codes: Array) -> Timeline:
        """The histories of some subjects, renumbered from 0; code -1 gives an empty one."""
        first = self.bounds[codes]
        lengths = np.where(codes >= 0, self.bounds[codes + 1] - first, 0)
        bounds = offsets(lengths)
        if bounds[-1] == len(self.time) and np.array_equal(first, bounds[:-1]):
            return replace(self, bounds=bounds)
        owner, place = expand(lengths)
        return self._rows(first[owner] + place, bounds)

    def locate(self, code: Array, time: Array, order: Array | None) -> Array:
        """Where each subject's rows before ``time`` end. ``order`` sorts by code and time."""
        if not len(self.time):
            return np.zeros(len(code), dtype=np.intp)
        low, high = int(self.time.min()), int(self.time.max()) + 1
        known = sort_key(self.codes(), self.time, low, high)
        sought = sort_key(code, np.clip(time, low, high), low, high)
        if order is not None:  # a search is several times faster in order
            sought[order] = np.searchsorted(known, sought[order])
            return sought
        return np.searchsorted(known, sought)

    def merge(self, newer: Timeline) -> Timeline:
        """Both sets of rows, for the same subject numbers; ``newer`` wins where they meet."""
        if not len(self.time):
            return newer
        if np.array_equal(self.bounds, newer.bounds) and np.array_equal(self.time, newer.time):
            return newer
        code = np.concatenate([self.codes(), newer.codes()])
        time = np.concatenate([self.time, newer.time])
        key = sort_key(code, time)
        order = np.argsort(key, kind="stable")
        key = key[order]
        order = order[np.append(key[1:] != key[:-1], True)]
        columns = {}
        for name, values in newer.columns.items():
            height = max(len(values), len(self.columns[name]))  # one exposure, or one per target
            parts = [np.broadcast_to(a, (height, a.shape[1])) for a in (self.columns[name], values)]
            columns[name] = np.concatenate(parts, axis=1)
        bounds = offsets(np.bincount(code[order], minlength=len(self.bounds) - 1))
        return Timeline(bounds, time, columns)._rows(order, bounds)

    def lags(self, code: Array, time: Array, stop: Array, order: int, own: Array) -> Lags:
        """The last ``order`` periods of rows with the exposure ``own``."""
        y, exposure = self.columns["y"], self.columns["exposure"]
        dtype = y.dtype if y.dtype.kind == "f" else np.float32
        counts = np.zeros((order, len(y), len(code)), dtype=dtype)
        past = np.zeros((order, len(exposure), len(code)))
        available = stop - self.bounds[code]
        for back in range(1, order + 1) if len(self.time) else ():
            row = np.maximum(stop - back, 0)
            gap = (time - self.time[row]) * (available >= back)
            found = select(y, row), select(exposure, row)
            for lag in range(back, order + 1):
                for out, values in zip((counts, past), found, strict=True):
                    np.copyto(out[lag - 1], values, where=gap == lag, casting="unsafe")
        if np.isnan(past).any():
            past = np.where(np.isnan(past), full_period(own), past)
        return Lags.of(counts, past)

    def replaced_by(self, newer: Timeline) -> Array:
        """Which periods of ``newer`` are here too, but with another exposure."""
        if not len(self.time):
            return np.zeros(len(newer.time), dtype=bool)
        code = newer.codes()
        at = self.locate(code, newer.time, None)
        found = at < self.bounds[code + 1]
        at = np.where(found, at, 0)
        mine, theirs = select(self.columns["exposure"], at), newer.columns["exposure"]
        differs = (np.abs(mine - theirs) > 1e-9 * mine).any(axis=0)
        return np.asarray(found & (self.time[at] == newer.time) & differs)


@dataclass(frozen=True)
class History:
    """What an estimator stores: a timeline, and its subjects' labels (None for one series)."""

    labels: pd.Index | None
    time_unit: str | None
    timeline: Timeline

    @cached_property
    def _ids(self) -> StoredIds:
        return StoredIds(self.labels)

    def _codes(self, keys: Keys) -> Array:
        """The stored number of each subject of ``keys``, or -1."""
        assert keys.time_column is not None
        if keys.time_unit != self.time_unit:
            raise ValueError(
                f"{keys.time_column.label} counts time in {keys.time_unit!r} units, but the stored "
                f"history does in {self.time_unit!r} units. Pass times as they were in fit."
            )
        if self.labels is None or keys.labels is None:
            if self.labels is not keys.labels:
                raise ValueError(
                    "The stored history and these rows must both have ids (id_col or ids=), or "
                    "both be one series without. Pass them as they were in fit."
                )
            return np.zeros(1, dtype=np.intp)
        assert keys.id_column is not None
        return self._ids.find(keys.labels, keys.id_column.label)

    def of_subjects(self, keys: Keys) -> Timeline:
        """The stored rows of the subjects in ``keys``, under those subject numbers."""
        return self.timeline.subjects(self._codes(keys))

    def updated(self, keys: Keys, newer: Timeline) -> History:
        """This history with ``newer``, whose subjects are numbered as in ``keys``, taken in."""
        codes = self._codes(keys)
        n_stored, unseen = len(self.timeline.bounds) - 1, codes < 0
        codes[unseen] = n_stored + np.arange(unseen.sum())
        source = np.full(n_stored + unseen.sum(), -1)
        source[codes] = np.arange(len(codes))
        bounds = np.pad(self.timeline.bounds, (0, unseen.sum()), mode="edge")
        labels = self.labels
        if labels is not None and keys.labels is not None and unseen.any():
            labels = label_index(labels.append(keys.labels[unseen]))
        merged = replace(self.timeline, bounds=bounds).merge(newer.subjects(source))
        return History(labels, self.time_unit, merged)


def declared_periods(lags: Lags) -> tuple[Array, Timeline]:
    """Read ``lags`` as one history per row, at the times -1, -2, ...

    Returns each period's row, and the timeline. An unknown count is a count of 0 on no exposure.
    """
    counts, exposure = (a[::-1].transpose(1, 2, 0) for a in (lags.counts, lags.known_exposure()))
    row, position = np.nonzero(exposure.any(axis=0))
    columns = {
        "y": np.ascontiguousarray(np.nan_to_num(counts[:, row, position]), dtype=float),
        "exposure": np.ascontiguousarray(exposure[:, row, position], dtype=float),
    }
    bounds = offsets(np.bincount(row, minlength=counts.shape[1]))
    return row, Timeline(bounds, position - len(lags), columns)
