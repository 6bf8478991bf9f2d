"""Observed periods by subject and time, and the look-up of any row's strictly earlier ones.

A `Timeline` holds the periods of numbered subjects. A `History`, which an estimator stores, adds
the subjects' ids. `StoredIds` matches new rows' ids to those, and notices ids that miss their
stored history only because they are typed or spelt another way.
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
from skcount.exceptions import InputError, SpellingWarning

#: If a call has at least this many ids and none is stored, look for another spelling of them.
_MIN_UNKNOWN_IDS = 10


@dataclass(frozen=True)
class Timeline:
    """Periods sorted by subject and time; subject ``i`` has ``bounds[i]:bounds[i + 1]``."""

    bounds: Array
    time: Array
    #: Arrays ``(k, periods)``: the targets ``y``, ``exposure`` and, for a model that is
    #: conditional on the full history, ``eta``. An exposure of NaN is a full period: format 1
    #: stored no exposures for the models that use only the last few periods.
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
            columns = {name: periods.sum(rows[name]) for name in rows if name != "eta"}
            if "eta" in rows:
                columns["eta"] = periods.pool(rows["eta"], rows["exposure"])[0]
        return cls(offsets(np.bincount(code, minlength=keys.n_subjects)), time, columns)

    def _take(self, rows: Array, bounds: Array) -> Timeline:
        columns = {name: select(values, rows) for name, values in self.columns.items()}
        return Timeline(bounds, self.time[rows], columns)

    def without(self, rows: Array) -> Timeline:
        keep = np.ones(len(self.time), dtype=bool)
        keep[rows] = False
        return self._take(np.flatnonzero(keep), offsets(keep)[self.bounds])

    def codes(self) -> Array:
        """Each period's subject number."""
        return np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))

    def subjects(self, codes: Array) -> Timeline:
        """The histories of some subjects, renumbered from 0; code -1 gives an empty one."""
        first = self.bounds[codes]
        lengths = np.where(codes >= 0, self.bounds[codes + 1] - first, 0)
        bounds = offsets(lengths)
        if bounds[-1] == len(self.time) and np.array_equal(first, bounds[:-1]):
            return replace(self, bounds=bounds)
        subject, offset = expand(lengths)
        return self._take(first[subject] + offset, bounds)

    def locate(self, code: Array, time: Array, order: Array | None) -> Array:
        """Where each subject's rows before ``time`` end. ``order`` sorts by code and time."""
        if not len(self.time):
            return np.zeros(len(code), dtype=np.intp)
        low, high = int(self.time.min()), int(self.time.max()) + 1
        stored_keys = sort_key(self.codes(), self.time, low, high)
        query = sort_key(code, np.clip(time, low, high), low, high)
        if order is not None:  # a search is several times faster in order
            query[order] = np.searchsorted(stored_keys, query[order])
            return query
        return np.searchsorted(stored_keys, query)

    def find(self, code: Array, time: Array, order: Array | None) -> Array:
        """The row of each subject's period at ``time``, or -1. ``order`` is as in `locate`."""
        at = self.locate(code, time, order)
        is_here = at < self.bounds[code + 1]
        is_here[is_here] = self.time[at[is_here]] == time[is_here]
        return np.where(is_here, at, -1)

    def merge(self, newer: Timeline) -> Timeline:
        """Both sets of rows, for the same subject numbers; ``newer`` wins on a shared period."""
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
        return Timeline(bounds, time, columns)._take(order, bounds)

    def lags(
        self, code: Array, time: Array, past_end: Array, order: int, row_exposure: Array
    ) -> Lags:
        """The ``order`` periods before each row's ``time``.

        ``past_end`` is the result of `locate`. ``row_exposure`` gives the default for a stored
        period that has no exposure recorded.
        """
        y, exposure = self.columns["y"], self.columns["exposure"]
        dtype = y.dtype if y.dtype.kind == "f" else np.float32
        counts = np.zeros((order, len(y), len(code)), dtype=dtype)
        past_exposure = np.zeros((order, len(exposure), len(code)))
        n_earlier = past_end - self.bounds[code]
        for back in range(1, order + 1) if len(self.time) else ():
            row = np.maximum(past_end - back, 0)
            gap = (time - self.time[row]) * (n_earlier >= back)
            period_values = select(y, row), select(exposure, row)
            for lag in range(back, order + 1):
                for out, values in zip((counts, past_exposure), period_values, strict=True):
                    np.copyto(out[lag - 1], values, where=gap == lag, casting="unsafe")
        if np.isnan(past_exposure).any():
            past_exposure = np.where(
                np.isnan(past_exposure), full_period(row_exposure), past_exposure
            )
        return Lags.of(counts, past_exposure)

    def replaced_by(self, newer: Timeline) -> Array:
        """Which periods of ``newer`` are here too, but with another exposure."""
        if not len(self.time):
            return np.zeros(len(newer.time), dtype=bool)
        at = self.find(newer.codes(), newer.time, None)
        old_exposure, new_exposure = self.columns["exposure"][:, at], newer.columns["exposure"]
        differs = (np.abs(old_exposure - new_exposure) > 1e-9 * old_exposure).any(axis=0)
        return np.asarray((at >= 0) & differs)


def timeline_from_lags(lags: Lags) -> tuple[Array, Timeline]:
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
            raise InputError(
                keys.time_column.label,
                f"counts time in {keys.time_unit!r} units, but the stored history does in "
                f"{self.time_unit!r} units.",
                "Pass times as they were in fit.",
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
        """This history merged with ``newer``, whose subjects are numbered as in ``keys``."""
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


@dataclass(frozen=True)
class StoredIds:
    """The ids of a stored history, with checks on the ids that are looked up in it."""

    labels: pd.Index

    def find(self, ids: pd.Index, column_label: str) -> Array:
        """The stored number of each of the ``ids``, or -1 for a new subject."""
        codes = np.asarray(self.labels.get_indexer(ids))
        unseen = ids[codes < 0]
        if not len(unseen) or not len(self.labels):
            return codes
        kinds = _kinds(unseen)
        if not (kinds & self._kinds) and len(unseen) == len(ids):
            raise _id_type_error(column_label, unseen[0], self.labels[0])
        if len(kinds | self._kinds) > 1:
            for new_id, stored_id in self._look_alikes(unseen):
                if _kind(new_id) != _kind(stored_id):
                    raise _id_type_error(column_label, new_id, stored_id)
        if len(unseen) == len(ids) >= _MIN_UNKNOWN_IDS and kinds != {"number"}:
            for new_id, stored_id in self._look_alikes(unseen)[:1]:
                warn(
                    f"{column_label} has no id that the stored history knows, so all count as new. "
                    f"But {new_id!r} looks like the stored {stored_id!r}. Spell the ids as they "
                    "were in fit.",
                    SpellingWarning,
                )
        elif kinds == {"text"}:
            for new_id, stored_id in self._look_alikes(unseen[unseen.str.startswith("'")])[:1]:
                warn(
                    f"{column_label} has the id {new_id!r}, which counts as new but looks like the "
                    f"stored {stored_id!r}. Remove the apostrophe that guards it in a spreadsheet.",
                    SpellingWarning,
                )
        return codes

    @cached_property
    def _kinds(self) -> set[Any]:
        return _kinds(self.labels)

    @cached_property
    def _by_spelling(self) -> dict[Any, Any]:
        return {_spelling(label): label for label in self.labels.tolist()}

    def _look_alikes(self, unseen: pd.Index) -> list[tuple[Any, Any]]:
        """Pairs of an unseen id and the stored one that differs only in type or spelling."""
        pairs = ((new_id, self._by_spelling.get(_spelling(new_id))) for new_id in unseen.tolist())
        return [(new_id, stored_id) for new_id, stored_id in pairs if stored_id is not None]


def _id_type_error(column_label: str, new_id: Any, stored_id: Any) -> InputError:
    new_id, stored_id = (v.item() if isinstance(v, np.generic) else v for v in (new_id, stored_id))
    return InputError(
        column_label,
        f"has ids such as {new_id!r}, but the stored history has ids such as {stored_id!r}, so no "
        "past would be found.",
        "Give the ids the type that they had in fit.",
    )


def _kinds(labels: pd.Index) -> set[Any]:
    plain = {"string": "text", "integer": "number", "floating": "number"}.get(labels.inferred_type)
    return {plain} if plain else set(map(_kind, labels))


def _kind(label: Any) -> Any:
    """An id's broad type, such as text or number; a tuple of them for a compound id."""
    if isinstance(label, tuple):
        return tuple(map(_kind, label))
    if isinstance(label, datetime.datetime):
        return "time" if label.tzinfo is None else "time in a zone"
    if isinstance(label, Number | str):
        return "text" if isinstance(label, str) else "number"
    return type(label).__name__


def _spelling(label: Any) -> Any:
    """A normal form of an id, which is the same for 7, 7.0, "7.0", " 007", "'7" and b"7"."""
    if isinstance(label, tuple):
        return tuple(map(_spelling, label))
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    return text.strip().casefold().removesuffix(" 00:00:00").removesuffix(".0").lstrip("'0")
