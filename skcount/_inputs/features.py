"""How feature columns become design columns: numbers as they are, categories one-hot."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skcount._arrays import Array
from skcount._inputs.design import Design, Factor
from skcount._inputs.table import Column, Table
from skcount._warn import warn

_NUMBER = re.compile(r"\s*[-+]?(\d{1,3}([ '\xa0\u202f]\d{3})+|\d*)([.,]\d+)*([eE][-+]\d+)?\s*%?\s*")


@dataclass(frozen=True)
class Feature:
    """A feature's name and, if it is categorical, its levels: the base first, None for missing."""

    name: str
    levels: Sequence[Any] | None = None

    @property
    def column_names(self) -> list[str]:
        if self.levels is None:
            return [self.name]
        return [f"{self.name}={'<missing>' if v is None else v}" for v in self.levels[1:]]


def _plain(level: Any) -> Any:
    """A level as JSON can hold it."""
    level = level.item() if isinstance(level, np.generic) else level
    if isinstance(level, float) and not np.isfinite(level):
        return str(level)
    return level if isinstance(level, str | int | float) else str(level)


def _factorize(column: Column) -> tuple[Array, list[Any]]:
    values = column.values
    if values.dtype.kind in "mM" or isinstance(values.dtype, pd.PeriodDtype):
        raise ValueError(
            f"{column.label} holds dates or durations, which are not features as they stand. "
            "Name it as time_col, convert it to a number or a category, or drop it."
        )
    try:
        codes, levels = pd.factorize(values.astype(object) if values.dtype.kind in "US" else values)
    except TypeError as error:
        raise TypeError(
            f"{column.label} cannot be read: each argument must be a string or a number ({error})."
        ) from None
    plain = [_plain(level) for level in levels]
    if (missing := codes < 0).any():
        return np.where(missing, len(plain), codes), [*plain, None]
    return codes, plain


def _check_is_a_factor(column: Column, codes: Array, levels: list[Any]) -> None:
    declared = isinstance(column.values.dtype, pd.CategoricalDtype)
    if not declared:
        texts = [str(level) for level in levels]
        numeric = np.array([bool(_NUMBER.fullmatch(t) and re.search(r"\d", t)) for t in texts])
        decimal = numeric & np.array([not text.strip().isdigit() for text in texts])
        # A few whole numbers, such as zones "1" to "9", make an ordinary factor.
        if numeric.sum() >= 0.6 * (len(levels) - (None in levels)) and (
            decimal.any() or numeric.sum() > 20
        ):
            # Point at what kept the column from being read as numbers, if anything did.
            unreadable = pd.to_numeric(pd.Series(texts), errors="coerce").isna().to_numpy()
            unreadable = unreadable & np.array([level is not None for level in levels])
            column.refuse(
                next(mask for mask in (unreadable, decimal, numeric) if mask.any())[codes],
                "holds numbers stored as text",
                'Convert it to numbers (pandas.read_csv takes decimal="," and thousands=), or '
                'with astype("category") if it really is a factor. If it is an id, name it as '
                "id_col.",
            )
    crowded = not declared and len(levels) > max(100, len(codes) / 15)
    if crowded or len(levels) > max(20, len(codes) / 2):
        raise ValueError(
            f"{column.label} has {len(levels):,} levels in {len(codes):,} rows, so it looks like "
            "an id left among the features. Name it as id_col, or drop it. If it is a factor, "
            'group its levels, or declare it with astype("category") and set alpha.'
        )


def _is_number_matrix(table: Table) -> bool:
    if isinstance(table.data, pd.DataFrame):
        return False
    if table.data.dtype.kind == "c":
        raise ValueError("Complex data not supported: X is complex.")
    return bool(sparse.issparse(table.data) or table.data.dtype.kind in "biuf")


def learn_features(
    table: Table, positions: Sequence[int], weights: Array | None
) -> tuple[list[Feature], Design]:
    """Decide how to code each feature, and code these rows."""
    names = [table.names[i] if table.names else f"x{i}" for i in positions]
    if _is_number_matrix(table):
        return [Feature(name) for name in names], Design(table, positions, None)
    features: list[Feature] = []
    parts: list[Array | Factor] = []
    for name, column in zip(names, table.columns(positions), strict=True):
        if column.is_numeric:
            features.append(Feature(name))
            parts.append(column.numbers())
            continue
        codes, levels = _factorize(column)
        _check_is_a_factor(column, codes, levels)
        frequency = np.bincount(codes, weights)
        # Sorted, so that neither the coding nor a tie for the base depends on the row order.
        order = sorted(np.flatnonzero(frequency), key=lambda i: _natural_order(levels[i]))
        order.insert(0, order.pop(int(np.argmax(frequency[order]))))
        features.append(Feature(name, [levels[i] for i in order]))
        numbers = np.zeros(len(levels), dtype=np.int32)
        numbers[order] = np.arange(len(order))
        parts.append(Factor(numbers[codes], len(order) - 1))
    return features, Design(table, positions, parts)


def _natural_order(level: Any) -> tuple[bool, list[Any], str]:
    """Sorts "A2" before "A10", and missing last."""
    pieces = re.split(r"([0-9]+)", str(level))
    return level is None, [int(p) if i % 2 else p for i, p in enumerate(pieces)], repr(level)


def code_features(table: Table, positions: Sequence[int], features: Sequence[Feature]) -> Design:
    """Code new rows as the training rows were; an unseen level counts as the base."""
    if all(feature.levels is None for feature in features) and _is_number_matrix(table):
        return Design(table, positions, None)
    parts: list[Array | Factor] = []
    unseen = []
    for feature, column in zip(features, table.columns(positions), strict=True):
        if feature.levels is None:
            parts.append(column.numbers())
            continue
        codes, levels = _factorize(column)
        known = {level: i for i, level in enumerate(feature.levels)}
        if new := [level for level in levels if level not in known]:
            spelt = {str(level): level for level in feature.levels if level is not None}
            column.refuse(
                np.array([v not in known and str(v) in spelt for v in levels])[codes],
                "has a known level in another type than in fit (text against number)",
                "Give the column the type that it had in fit.",
            )
            unseen.append(f"{feature.name!r} has {new[:5]}, counted as {feature.levels[0]!r}")
        numbers = np.array([known.get(level, 0) for level in levels], dtype=np.int32)
        parts.append(Factor(numbers[codes], len(known) - 1))
    if unseen:
        warn(f"Levels unseen in fit count as the base level: {'; '.join(unseen)}.")
    return Design(table, positions, parts)


def check_no_target_among(
    design: Design, features: Sequence[Feature], y: Array, targets: Sequence[str] | None
) -> None:
    """Refuse a feature that has a target's name, or the very same values."""
    table, n_rows = design.table, y.shape[1]
    remedy = "A target left among the features would predict itself. Drop it from X."
    for feature in features if table.names else ():
        if targets and feature.name.rpartition("__")[2] in targets:
            raise ValueError(f"Column {feature.name!r} of X is also a target. {remedy}")
    if n_rows < 30 or design.is_sparse:
        return
    for j, counts in enumerate(y):
        probe = np.flatnonzero(counts[:100_000] > 0)[:50]
        if len(probe) < 5 or counts.min() == counts.max():
            continue
        for i, position in enumerate(design.positions):
            values = table.data[:, position] if design.parts is None else design.parts[i]
            if isinstance(values, Factor) or (values[probe] != counts[probe]).any():
                continue
            if np.array_equal(values, counts):
                target = repr(targets[j]) if targets else j
                raise ValueError(f"{table.column(position).label} equals target {target}. {remedy}")
