"""What a fit learns about its input, and the coding of new rows by it.

`TermOptions` holds the estimator's options that shape the terms, and a `FeatureFinder` matches the
names in them to the columns of X. From those options and the training rows, `learn_features`
decides what each feature is: a number, a curve or a factor. The `Schema` keeps the result, and
codes later rows as the training rows were coded.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skcount._data.design.factors import (
    MAKE_IT_A_FACTOR,
    check_is_a_factor,
    check_one_type_per_level,
    declared_order,
    factorize,
    is_among_texts,
    look_alikes,
    natural_order,
    plain_level,
    spell_out,
)
from skcount._data.design.fixed import as_effect, by_level, check_levels_are_fixed
from skcount._data.design.level_spans import LevelSpans, factor_and_number
from skcount._data.design.matrix import Design, finite_numbers
from skcount._data.design.splines import MIN_DISTINCT_VALUES, DistinctValues
from skcount._data.design.terms import Feature, Term, list_terms
from skcount._data.design.trend import Trend
from skcount._data.validation.roles import flatten
from skcount._data.validation.table import Column, Table, find_column
from skcount._utils.arrays import Array, check_table_size, offsets
from skcount._utils.messages import option_name, warn
from skcount.exceptions import InputError, SpellingWarning, UnseenLevelWarning

_SMOOTH, _SHRINK = option_name("smooth"), option_name("shrink")

#: Stands for no entry in ``base_levels``, where None means the level of missing values.
_NO_BASE = object()


@dataclass(frozen=True)
class Schema:
    """What a fit learned about its input, by which later calls are read."""

    features: list[Feature]
    features_named: bool
    target_names: list[str]
    targets_named: bool
    y_ndim: int
    uses_exposure: bool = False
    #: All the columns of X in fit, roles included; unknown for parameters set by hand.
    columns: list[str] | None = None
    n_columns: int | None = None
    #: The column names that ``y_lag`` and ``exposure`` had as keywords.
    keyword_columns: dict[str, list[str]] = field(default_factory=dict)
    #: Pairs of indices in ``features``; and for each, the combinations that the fit did not see.
    interactions: list[list[int]] = field(default_factory=list)
    empty_cells: list[list[int]] = field(default_factory=list)
    trend: Trend | None = None
    #: For each interaction, `LevelSpans.ends` or nothing. The formats before 5 have none.
    span_ends: list[list[list[float]]] | None = None

    @cached_property
    def terms(self) -> list[Term]:
        """Each feature's main effect, and then the interactions."""
        return list_terms(self.features, self.interactions)

    @property
    def design_names(self) -> list[str]:
        return [name for term in self.terms for name in term.column_names]

    @cached_property
    def term_columns(self) -> list[slice]:
        """Where each term stands in the design, whose column 0 is the intercept."""
        bounds = 1 + offsets(np.array([len(term.column_names) for term in self.terms], dtype=int))
        return [*map(slice, bounds[:-1], bounds[1:])]

    @property
    def trend_columns(self) -> slice:
        """Where the trend stands in the design: after the terms, and before any lag regressors."""
        start = 1 + len(self.design_names)
        return slice(start, start + (self.trend.n_columns if self.trend else 0))

    @cached_property
    def level_spans(self) -> list[LevelSpans]:
        out = []
        for t, ends in enumerate(self.span_ends or (), start=len(self.features)):
            if members := factor_and_number(term := self.terms[t]):
                factor, number = members
                is_flat = term.kind == "smooth" and len(self.partners(number)) == 1
                columns = np.r_[self.term_columns[number], self.term_columns[t]]
                out.append(LevelSpans(term, t, factor, number, np.array(ends), is_flat, columns))
        return out

    @property
    def flat_spans(self) -> list[LevelSpans]:
        return [spans for spans in self.level_spans if spans.is_flat_beyond]

    def partners(self, feature: int) -> list[str]:
        """The names of the features that interact with the one at this index."""
        pairs = (pair for pair in self.interactions if feature in pair)
        return [self.features[i].name for pair in pairs for i in pair if i != feature]

    def with_parts(self, design: Design, values: Sequence[Array] | None) -> Design:
        """The design in the columns of ``coef_``, from each feature's ``values``."""
        if values is None:
            return design
        held = list(values)
        for spans in self.flat_spans:
            held[spans.number] = spans.held(values[spans.factor], values[spans.number])
        parts = [term.part([held[i] for i in term.members]) for term in self.terms]
        return replace(design, values=values, parts=parts)

    def code(self, table: Table, positions: Sequence[int]) -> Design:
        """Code new rows as the training rows were."""
        design = Design(table, positions)
        if all(feature.is_number for feature in self.features) and is_number_matrix(table):
            return design
        values: list[Array] = []
        unseen_notes: list[str] = []
        for feature, column in zip(self.features, table.columns(positions), strict=True):
            has_levels = feature.levels is not None
            values.append(
                _level_numbers(feature, column, unseen_notes) if has_levels else column.numbers()
            )
        if unseen_notes:
            warn(
                f"Levels unseen in fit count as another level: {'; '.join(unseen_notes)}.",
                UnseenLevelWarning,
            )
        self._warn_of_empty_cells(values)
        for spans in self.level_spans:
            spans.warn_if_far(values)
        return self.with_parts(design, values)

    def _warn_of_empty_cells(self, values: Sequence[Array]) -> None:
        for (i, j), empty in zip(self.interactions, self.empty_cells, strict=True):
            left, right = self.features[i], self.features[j]
            if not empty or left.levels is None or right.levels is None:
                continue
            rows = np.flatnonzero(np.isin(values[i] * len(right.levels) + values[j], empty))
            if len(rows):
                first = (left.levels[values[i][rows[0]]], right.levels[values[j][rows[0]]])
                warn(
                    f"{len(rows):,} row(s) have a combination of {left.name!r} and {right.name!r} "
                    f"unseen in fit, first {first} in row {rows[0]}. Their prices are inferred "
                    "from other combinations. Merge levels, or name one of the two in shrink.",
                    UnseenLevelWarning,
                )


def _level_numbers(feature: Feature, column: Column, unseen_notes: list[str]) -> Array:
    """Each row's index in the feature's levels. Unseen levels add a note to ``unseen_notes``."""
    assert feature.levels is not None
    codes, levels = factorize(column)
    index_of = {level: i for i, level in enumerate(feature.levels)}
    if new_levels := [level for level in levels if level not in index_of]:
        known_texts = {str(level) for level in feature.levels if level is not None}
        is_retyped = [v not in index_of and is_among_texts(v, known_texts) for v in levels]
        column.refuse(
            np.array(is_retyped)[codes],
            "has a known level in another type than in fit (text against number)",
            "Give the column the type that it had in fit.",
        )
        if feature.fixed is not None:
            check_levels_are_fixed(column, codes, levels, index_of)
        alike = [
            group for group in look_alikes([*index_of, *new_levels]) if set(group) & set(new_levels)
        ]
        if alike or not feature.shrunk:
            stand_in = "the average" if feature.shrunk else repr(feature.levels[feature.usual])
            note = f"{feature.name!r} has {new_levels[:5]}, counted as {stand_in}"
            hints = ", ".join(map(spell_out, alike[:5]))
            unseen_notes.append(
                note + f" ({hints} differ only in case, spaces or Unicode form)" * bool(alike)
            )
    unseen_index = len(index_of) if feature.shrunk else feature.usual
    return np.array([index_of.get(level, unseen_index) for level in levels], dtype=np.int32)[codes]


@dataclass(frozen=True)
class FeatureFinder:
    """Finds a feature by its name, or by the number of its column in X."""

    #: The names of all the columns of X, if it has any.
    columns: Sequence[str] | None
    n_columns: int
    #: Where the features stand among those columns.
    positions: Sequence[int]

    @property
    def names(self) -> list[str]:
        return [self.columns[i] if self.columns else f"x{i}" for i in self.positions]

    def find(self, key: Any, option: str) -> int:
        """The index among the features of the one that ``key``, from ``option``, refers to."""
        position = find_column(key, self.columns, self.n_columns)
        if position is None or position not in self.positions:
            known = self.names if self.columns else list(self.positions)
            raise ValueError(
                f"{option} mentions {key!r}, but the feature columns are {known[:30]}."
            )
        return list(self.positions).index(position)


@dataclass(frozen=True)
class TermOptions:
    """The estimator's options that shape the terms, as its constructor takes them."""

    smooth: Any = ()
    shrink: Any = ()
    monotonic_cst: Any = field(default_factory=dict)
    interactions: Any = ()
    base_levels: Any = field(default_factory=dict)
    fixed: Any = field(default_factory=dict)

    def resolved(self, finder: FeatureFinder) -> TermOptions:
        """The same options, checked, with each feature given by its index among the features."""

        def indices(keys: Any, option: str) -> list[int]:
            return [finder.find(key, option) for key in flatten(keys)]

        def rekeyed(values: Mapping[Any, Any] | None, option: str) -> dict[int, Any]:
            return {finder.find(key, option): value for key, value in (values or {}).items()}

        pairs = [indices(pair, "interactions") for pair in self.interactions or ()]
        options = TermOptions(
            indices(self.smooth, "smooth"),
            indices(self.shrink, "shrink"),
            {i: int(v) for i, v in rekeyed(self.monotonic_cst, "monotonic_cst").items() if v},
            pairs,
            rekeyed(self.base_levels, "base_levels"),
            {i: as_effect(v) for i, v in rekeyed(self.fixed, "fixed").items()},
        )
        options._check_conflicts(finder.names)
        return options

    def _check_conflicts(self, names: Sequence[str]) -> None:
        for i in set(self.smooth) & set(self.shrink):
            raise InputError(
                repr(names[i]),
                "is in both " + _SMOOTH + " and " + _SHRINK + ".",
                "Keep it in "
                + _SMOOTH
                + " if it is a number whose neighbouring values are alike, and in "
                + _SHRINK
                + " if it is a factor.",
            )
        for option in ("smooth", "shrink", "monotonic_cst", "interactions", "base_levels"):
            columns = getattr(self, option)
            for i in self.fixed.keys() & set(flatten([*columns])):
                raise InputError(
                    repr(names[i]),
                    "is in both " + option_name("fixed") + " and " + option_name(option) + ".",
                    "A fixed effect is used exactly as it is given, so keep it in one of the two.",
                )
        for number, (i, j) in enumerate(self.interactions):
            if i == j or {i, j} in map(set, self.interactions[:number]):
                raise ValueError(
                    f"interactions repeats a column or a pair in ({names[i]!r}, {names[j]!r}). "
                    "Name each pair of two different columns once."
                )
            for k in {i, j} & self.monotonic_cst.keys():
                raise InputError(
                    repr(names[k]),
                    "is in both monotonic_cst and interactions, and the interaction could undo its "
                    "direction.",
                    "Keep it in one of the two.",
                )


def learn_features(
    design: Design, names: Sequence[str], weights: Array | None, options: TermOptions
) -> tuple[list[Feature], list[Array] | None]:
    """The features, and their numbers or level numbers; None if X's own matrix will do."""
    table, used = design.table, slice(None) if weights is None or weights.all() else weights > 0
    has_term_options = (
        options.smooth or options.shrink or options.interactions or options.base_levels
    )
    has_fixed_factor = any(isinstance(effect, Mapping) for effect in options.fixed.values())
    if is_number_matrix(table) and not (has_term_options or has_fixed_factor):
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
        if is_factor(column, i, options):
            feature, feature_values = learn_factor(
                names[i], i, options, column, weights, table.n_rows
            )
        else:
            feature_values = finite_numbers(column)
            span = [float(feature_values[used].min()), float(feature_values[used].max())]
            distinct = DistinctValues.of(feature_values, weights) if i in options.smooth else None
            feature = learn_number(names[i], i, options, column.label, span, distinct)
        features.append(feature)
        values.append(feature_values)
    check_features(features, options)
    return features, values


def is_number_matrix(table: Table) -> bool:
    """Whether X is an array or a sparse matrix of numbers, as opposed to a frame or text."""
    if isinstance(table.data, pd.DataFrame):
        return False
    if table.data.dtype.kind == "c":
        raise ValueError("Complex data not supported: X is complex.")
    return bool(sparse.issparse(table.data) or table.data.dtype.kind in "biuf")


def _matrix_spans(data: Any, used: slice | Array) -> Array:
    """Each column's minimum and maximum in the ``used`` rows, as ``(columns, 2)``."""
    rows = data if isinstance(used, slice) else data[used]
    ends = [_column_extremes(rows, end) for end in ("min", "max")]
    ends = [np.ravel(end.toarray() if sparse.issparse(end) else end) for end in ends]
    return np.column_stack(ends).astype(float)


def _column_extremes(rows: Any, reduction: str) -> Any:
    """Each column's ``"min"`` or ``"max"``.

    NumPy reduces a tall matrix row by row, so fold it into a wide one first.
    """
    if not sparse.issparse(rows) and rows.flags.c_contiguous and rows.size > 64 * rows.shape[1] > 0:
        n_folded = len(rows) // 64 * 64
        folded = getattr(rows[:n_folded].reshape(-1, 64 * rows.shape[1]), reduction)(axis=0)
        rows = np.vstack([folded.reshape(64, -1), rows[n_folded:]])
    return getattr(rows, reduction)(axis=0)


def is_factor(column: Column, index: int, options: TermOptions) -> bool:
    has_relativities = isinstance(options.fixed.get(index), Mapping)
    return index in options.shrink or has_relativities or not column.is_numeric


def learn_number(
    name: str,
    index: int,
    options: TermOptions,
    label: str,
    span: list[float],
    distinct: DistinctValues | None,
) -> Feature:
    """Feature ``index`` as a plain number; or as a curve, if its ``distinct`` values are given."""
    feature = Feature(name, span=span, direction=options.monotonic_cst.get(index, 0))
    base = options.base_levels.get(index, _NO_BASE)
    if distinct is not None:
        return _learn_curve(feature, label, distinct, base)
    if base is not _NO_BASE:
        raise ValueError(
            f"base_levels mentions {name!r}, a plain number, which has no levels. Make it a factor "
            'with astype("category"), name it in smooth, or leave it out.'
        )
    return feature


def _learn_curve(feature: Feature, label: str, distinct: DistinctValues, base: Any) -> Feature:
    if distinct.size < MIN_DISTINCT_VALUES:
        raise InputError(
            label,
            "is in "
            + _SMOOTH
            + f", but has too few distinct values for a curve: {distinct.size}, where "
            f"{MIN_DISTINCT_VALUES} are needed.",
            "Take it out of " + _SMOOTH + ", or " + MAKE_IT_A_FACTOR + ".",
        )
    knots = distinct.knots().tolist()
    if base is _NO_BASE:
        base = distinct.median
    elif not (isinstance(base, Real) and knots[0] <= base <= knots[-1]):
        raise ValueError(
            f"base_levels gives {feature.name!r} the base {base!r}, but its values run from "
            f"{knots[0]:g} to {knots[-1]:g}. Choose a number in that range."
        )
    return replace(feature, knots=knots, base=float(base), is_whole=distinct.is_whole)


def learn_factor(
    name: str, index: int, options: TermOptions, column: Column, weights: Array | None, n_rows: int
) -> tuple[Feature, Array]:
    """Feature ``index`` as a factor, and each row's level number.

    The ``column`` may be a summary of ``n_rows`` rows, with one weighted row for each level.
    """
    if index in options.smooth:
        raise InputError(
            column.label,
            "is in " + _SMOOTH + ", but holds text or categories, not numbers.",
            "Convert it to numbers, or name it in "
            + _SHRINK
            + ", which draws a factor's levels together.",
        )
    direction = options.monotonic_cst.get(index, 0)
    feature = Feature(name, shrunk=index in options.shrink, direction=direction)
    base = options.base_levels.get(index, _NO_BASE)
    codes, column_levels = factorize(column)
    check_one_type_per_level(column, codes, column_levels)
    if column.is_numeric:  # such as postcodes, which one missing value turns into floats
        column_levels = [
            int(v) if isinstance(v, float) and v.is_integer() else v for v in column_levels
        ]
    elif not (feature.shrunk or index in options.fixed):
        check_is_a_factor(column, codes, column_levels, n_rows)
    fixed_levels = []
    if isinstance(relativities := options.fixed.get(index), Mapping):
        fixed_levels = sorted(by_level(name, relativities, column_levels), key=natural_order)
        check_levels_are_fixed(column, codes, column_levels, set(fixed_levels))
    frequency = dict(zip(column_levels, np.bincount(codes, weights), strict=True))
    ranked = _ranked_levels(feature, column, [*{*column_levels, *fixed_levels}])
    # Sorted, so that neither the coding nor a tie for the base depends on the row order.
    seen = sorted((v for v in frequency if frequency[v] > 0), key=natural_order)
    most_frequent = max(seen, key=frequency.__getitem__)
    base_level = most_frequent if base is _NO_BASE else _find_base(feature, seen, base)
    # A monotone factor also keeps the levels that no training row had, to price them in order.
    unseen = [v for v in ranked or () if feature.direction and not frequency.get(v)]
    unseen += [level for level in fixed_levels if not frequency.get(level)]
    levels = [base_level, *(level for level in seen if level != base_level), *unseen]
    index_of = {level: i for i, level in enumerate(levels)}
    order = None if ranked is None else [index_of[level] for level in ranked if level in index_of]
    numbers = np.array(
        [index_of.get(level, index_of[most_frequent]) for level in column_levels], dtype=np.int32
    )
    learned = replace(
        feature, levels=levels, usual=index_of[most_frequent], order=order, n_unseen=len(unseen)
    )
    return learned, numbers[codes]


def _ranked_levels(feature: Feature, column: Column, column_levels: list[Any]) -> list[Any] | None:
    """The levels from lowest to highest; None for an unordered factor."""
    levels = [level for level in column_levels if level is not None]
    if column.is_numeric and not any(isinstance(level, str) for level in levels):
        return sorted(levels, key=float)
    ranked = declared_order(column)
    if ranked is not None and not set(levels) <= set(ranked):  # a fixed level that has no place
        return None
    if feature.direction and ranked is None:
        raise InputError(
            column.label,
            "is in monotonic_cst, but is an unordered factor.",
            "Give its levels an order, with pandas.Categorical(values, categories=[...], "
            "ordered=True) or a polars Enum, or convert it to numbers.",
        )
    return ranked


def _find_base(feature: Feature, seen: list[Any], base: Any) -> Any:
    level = None if pd.isna(base) is True else plain_level(base)
    if level not in seen:
        more = f" and {len(seen) - 20:,} more" if len(seen) > 20 else ""
        raise ValueError(
            f"base_levels gives {feature.name!r} the base level {base!r}, which is absent from the "
            f"training rows. Choose one of {seen[:20]}{more}."
        )
    return seen[seen.index(level)]


def check_features(features: Sequence[Feature], options: TermOptions) -> None:
    """Refuse an interaction of two numbers, and warn of levels that differ only in spelling."""
    _check_interactions(features, options.interactions)
    _warn_of_look_alikes(features)


def _check_interactions(features: Sequence[Feature], pairs: Sequence[Sequence[int]]) -> None:
    for left, right in ((features[i], features[j]) for i, j in pairs):
        if left.levels is None and right.levels is None:
            raise ValueError(
                f"interactions pairs two numbers, {left.name!r} and {right.name!r}, but one must "
                'be a factor. Make one so with astype("category") or pandas.cut, or add their '
                "product to X as a column."
            )


def _warn_of_look_alikes(features: Sequence[Feature]) -> None:
    descriptions = [
        f"{feature.name!r} has {spell_out(group)}"
        for feature in features
        for group in look_alikes(feature.levels or ())
    ]
    if descriptions:
        more = f"; and {len(descriptions) - 10:,} more" if len(descriptions) > 10 else ""
        warn(
            "Some levels differ only in letter case, spaces or Unicode form, and are priced "
            f"apart: {'; '.join(descriptions[:10])}{more}. If they are the same, spell them alike.",
            SpellingWarning,
        )
