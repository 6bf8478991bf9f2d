"""Decide from the training rows what each feature is: a number, a curve or a factor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skcount._arrays import Array, check_table_size
from skcount._inputs import levels as factors
from skcount._inputs.design import Design
from skcount._inputs.features import Feature
from skcount._inputs.splines import FEWEST_VALUES, place_knots
from skcount._inputs.table import Column, Table
from skcount._inputs.term_options import TermOptions
from skcount._warn import warn

_NO_BASE = object()


def is_number_matrix(table: Table) -> bool:
    if isinstance(table.data, pd.DataFrame):
        return False
    if table.data.dtype.kind == "c":
        raise ValueError("Complex data not supported: X is complex.")
    return bool(sparse.issparse(table.data) or table.data.dtype.kind in "biuf")


def learn_features(
    design: Design, names: Sequence[str], weights: Array | None, options: TermOptions
) -> tuple[list[Feature], list[Array] | None]:
    """The features, and their numbers or level numbers; None if X's own matrix will do."""
    table, used = design.table, slice(None) if weights is None or weights.all() else weights > 0
    asks_more = options.smooth or options.shrink or options.interactions or options.base_levels
    if is_number_matrix(table) and not asks_more:
        design.check_finite()
        spans = _matrix_spans(table.data, used)[list(design.positions)].tolist()
        directions = [options.monotonic_cst.get(i, 0) for i in range(len(names))]
        pairs = zip(names, spans, directions, strict=True)
        return [Feature(name, span=span, direction=sign) for name, span, sign in pairs], None
    if sparse.issparse(table.data):
        remedy = "Pass a data frame, with the factors as text or categories."
        check_table_size(table.n_rows * len(names), "With these terms, a sparse X", remedy)
    features, values = [], []
    for i, column in enumerate(table.columns(design.positions)):
        feature = Feature(names[i], shrunk=i in options.shrink)
        feature = replace(feature, direction=options.monotonic_cst.get(i, 0))
        base = options.base_levels.get(i, _NO_BASE)
        if feature.shrunk or not column.is_numeric:
            _check_is_no_curve(column, i in options.smooth)
            feature, own = _learn_factor(feature, column, weights, base)
        else:
            own = column.numbers()
            replace(design, positions=[design.positions[i]], values=[own]).check_finite()
            feature = replace(feature, span=[float(own[used].min()), float(own[used].max())])
            if i in options.smooth:
                feature = _learn_curve(feature, column, weights, base)
            elif base is not _NO_BASE:
                raise ValueError(
                    f"base_levels mentions {names[i]!r}, a plain number, which has no levels. Make "
                    'it a factor with astype("category"), name it in smooth, or leave it out.'
                )
        features.append(feature)
        values.append(own)
    _check_interactions(features, options.interactions)
    _warn_of_look_alikes(features)
    return features, values


def _matrix_spans(data: Any, used: slice | Array) -> Array:
    """``(columns, 2)``."""
    rows = data if isinstance(used, slice) else data[used]
    ends = [_column_ends(rows, end) for end in ("min", "max")]
    ends = [np.ravel(end.toarray() if sparse.issparse(end) else end) for end in ends]
    return np.column_stack(ends).astype(float)


def _column_ends(rows: Any, end: str) -> Any:
    """NumPy reduces a tall matrix row by row, so fold it into a wide one first."""
    if not sparse.issparse(rows) and rows.flags.c_contiguous and rows.size > 64 * rows.shape[1] > 0:
        whole = len(rows) // 64 * 64
        folded = getattr(rows[:whole].reshape(-1, 64 * rows.shape[1]), end)(axis=0)
        rows = np.vstack([folded.reshape(64, -1), rows[whole:]])
    return getattr(rows, end)(axis=0)


def _check_is_no_curve(column: Column, is_in_smooth: bool) -> None:
    if is_in_smooth:
        raise ValueError(
            f"{column.label} is in smooth, but holds text or categories, not numbers. Convert it "
            "to numbers, or name it in shrink, which draws a factor's levels together."
        )


def _learn_curve(feature: Feature, column: Column, weights: Array | None, base: Any) -> Feature:
    distinct, codes = np.unique(column.numbers().astype(float), return_inverse=True)
    frequency = np.bincount(codes, weights)
    distinct, frequency = distinct[frequency > 0], frequency[frequency > 0]
    if len(distinct) < FEWEST_VALUES:
        raise ValueError(
            f"{column.label} is in smooth, but has too few distinct values for a curve: "
            f"{len(distinct)}, where {FEWEST_VALUES} are needed. Take it out of smooth, or make it "
            'a factor with astype("category").'
        )
    if base is _NO_BASE:
        base = distinct[np.searchsorted(frequency.cumsum(), frequency.sum() / 2)]
    elif not (isinstance(base, Real) and distinct[0] <= base <= distinct[-1]):
        raise ValueError(
            f"base_levels gives {feature.name!r} the base {base!r}, but its values run from "
            f"{distinct[0]:g} to {distinct[-1]:g}. Choose a number in that range."
        )
    is_whole = bool((distinct == distinct.round()).all())
    return replace(
        feature, knots=place_knots(distinct).tolist(), base=float(base), is_whole=is_whole
    )


def _learn_factor(
    feature: Feature, column: Column, weights: Array | None, base: Any
) -> tuple[Feature, Array]:
    codes, found = factors.factorize(column)
    if column.is_numeric:  # such as postcodes, which one missing value turns into floats
        found = [int(v) if isinstance(v, float) and v.is_integer() else v for v in found]
    elif not feature.shrunk:
        factors.check_is_a_factor(column, codes, found)
    frequency = dict(zip(found, np.bincount(codes, weights), strict=True))
    ranked = _ranked_levels(feature, column, found)
    # Sorted, so that neither the coding nor a tie for the base depends on the row order.
    seen = sorted((v for v in frequency if frequency[v] > 0), key=factors.natural_order)
    usual = max(seen, key=frequency.__getitem__)
    first = usual if base is _NO_BASE else _find_base(feature, seen, base)
    # A monotone factor knows the levels between those it saw, to keep them in their order.
    between = [v for v in ranked or () if feature.direction and not frequency.get(v)]
    levels = [first, *(level for level in seen if level != first), *between]
    place = {level: i for i, level in enumerate(levels)}
    order = None if ranked is None else [place[level] for level in ranked if level in place]
    numbers = np.array([place.get(level, place[usual]) for level in found], dtype=np.int32)
    learned = replace(
        feature, levels=levels, usual=place[usual], order=order, n_unseen=len(between)
    )
    return learned, numbers[codes]


def _ranked_levels(feature: Feature, column: Column, found: list[Any]) -> list[Any] | None:
    if column.is_numeric:
        return sorted((level for level in found if level is not None), key=float)
    ranked = factors.declared_order(column)
    if feature.direction and ranked is None:
        raise ValueError(
            f"{column.label} is in monotonic_cst, but is an unordered factor. Give its levels an "
            "order, with pandas.Categorical(values, categories=[...], ordered=True) or a polars "
            "Enum, or convert it to numbers."
        )
    return ranked


def _find_base(feature: Feature, seen: list[Any], base: Any) -> Any:
    level = None if pd.isna(base) is True else factors.plain_level(base)
    if level not in seen:
        more = f" and {len(seen) - 20:,} more" if len(seen) > 20 else ""
        raise ValueError(
            f"base_levels gives {feature.name!r} the base level {base!r}, which is absent from the "
            f"training rows. Choose one of {seen[:20]}{more}."
        )
    return seen[seen.index(level)]


def _check_interactions(features: Sequence[Feature], pairs: Sequence[Sequence[int]]) -> None:
    for left, right in ((features[i], features[j]) for i, j in pairs):
        if left.levels is None and right.levels is None:
            raise ValueError(
                f"interactions pairs two numbers, {left.name!r} and {right.name!r}, but one must "
                'be a factor. Make one so with astype("category") or pandas.cut, or add their '
                "product to X as a column."
            )


def _warn_of_look_alikes(features: Sequence[Feature]) -> None:
    found = [
        f"{feature.name!r} has {factors.spell_out(group)}"
        for feature in features
        for group in factors.look_alikes(feature.levels or ())
    ]
    if found:
        more = f"; and {len(found) - 10:,} more" if len(found) > 10 else ""
        warn(
            "Some levels differ only in letter case, spaces or Unicode form, and are priced "
            f"apart: {'; '.join(found[:10])}{more}. If they are the same, spell them alike."
        )


def empty_cells(
    features: Sequence[Feature], values: Sequence[Array], pair: Sequence[int], weights: Array | None
) -> list[int]:
    """The combinations of two plain factors' levels that no training row has."""
    left, right = (features[i] for i in pair)
    if left.levels is None or right.levels is None or left.shrunk or right.shrunk:
        return []
    cells = values[pair[0]].astype(np.intp) * len(right.levels) + values[pair[1]]
    size = len(left.levels) * len(right.levels)
    check_table_size(size**2, f"The Hessian of {size:,} combinations", "Use fewer levels.")
    return [*map(int, np.flatnonzero(np.bincount(cells, weights, size) == 0))]


def check_no_target_among(
    design: Design, features: Sequence[Feature], y: Array, targets: Sequence[str] | None
) -> None:
    """Refuse a feature that has a target's name, or the very same values."""
    table, n_rows = design.table, y.shape[1]
    remedy = "A target left among the features would predict itself. Drop it from X."
    for feature in features if table.names else ():
        if targets and feature.name.rpartition("__")[2] in targets:
            raise ValueError(f"Column {feature.name!r} of X is also a target. {remedy}")
    if n_rows < 30 or sparse.issparse(table.data):
        return
    for j, counts in enumerate(y):
        probe = np.flatnonzero(counts[:100_000] > 0)[:50]
        if len(probe) < 5 or counts.min() == counts.max():
            continue
        for i, position in enumerate(design.positions):
            values = design.feature_values(i)
            if features[i].levels is not None or (values[probe] != counts[probe]).any():
                continue
            if np.array_equal(values, counts):
                target = repr(targets[j]) if targets else j
                raise ValueError(f"{table.column(position).label} equals target {target}. {remedy}")
