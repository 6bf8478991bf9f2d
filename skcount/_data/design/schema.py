"""What a fit learned about its input, and the coding of new rows by it.

Decide from the training rows what each feature is: a number, a curve or a factor.

The options that shape a tariff's terms, matched to the columns of X.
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

from skcount._data.design import factors
from skcount._data.design.factors import factorize, look_alikes, spell_out
from skcount._data.design.matrix import Design, finite_numbers
from skcount._data.design.splines import FEWEST_VALUES, Distinct
from skcount._data.design.terms import Feature, Term, list_terms
from skcount._data.validation.roles import flatten
from skcount._data.validation.table import Column, Table, find_column
from skcount._utils.arrays import Array, check_table_size, offsets
from skcount._utils.messages import option_name, warn
from skcount.exceptions import InputError, SpellingWarning, UnseenLevelWarning

_SMOOTH, _SHRINK = option_name("smooth"), option_name("shrink")


@dataclass(frozen=True)
class FeatureFinder:
    """Finds a feature by its name, or by the number of its column in X."""

    columns: Sequence[str] | None
    n_columns: int
    positions: Sequence[int]

    @property
    def names(self) -> list[str]:
        return [self.columns[i] if self.columns else f"x{i}" for i in self.positions]

    def find(self, key: Any, option: str) -> int:
        """Its place among the features."""
        position = find_column(key, self.columns, self.n_columns)
        if position is None or position not in self.positions:
            known = self.names if self.columns else list(self.positions)
            raise ValueError(
                f"{option} mentions {key!r}, but the feature columns are {known[:30]}."
            )
        return list(self.positions).index(position)


@dataclass(frozen=True)
class TermOptions:
    """As in the constructor; after `by_place`, features are given by their places."""

    smooth: Any = ()
    shrink: Any = ()
    monotonic_cst: Any = field(default_factory=dict)
    interactions: Any = ()
    base_levels: Any = field(default_factory=dict)

    def by_place(self, finder: FeatureFinder) -> TermOptions:
        def places(keys: Any, option: str) -> list[int]:
            return [finder.find(key, option) for key in flatten(keys)]

        def rekeyed(values: Mapping[Any, Any] | None, option: str) -> dict[int, Any]:
            return {finder.find(key, option): value for key, value in (values or {}).items()}

        pairs = [places(pair, "interactions") for pair in self.interactions or ()]
        found = TermOptions(
            places(self.smooth, "smooth"),
            places(self.shrink, "shrink"),
            {i: int(v) for i, v in rekeyed(self.monotonic_cst, "monotonic_cst").items() if v},
            pairs,
            rekeyed(self.base_levels, "base_levels"),
        )
        found._check_conflicts(finder.names)
        return found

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
        for number, (i, j) in enumerate(self.interactions):
            if i == j or {i, j} in map(set, self.interactions[:number]):
                raise ValueError(
                    f"interactions repeats a column or a pair in ({names[i]!r}, {names[j]!r}). "
                    "Name each pair of two different columns once."
                )
            for k in {i, j} & self.monotonic_cst.keys():
                raise ValueError(
                    f"{names[k]!r} is in both monotonic_cst and interactions, and the interaction "
                    "could undo its direction. Keep it in one of the two."
                )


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
        learner = Learner(names[i], i, options)
        if learner.is_factor(column):
            feature, own = learner.factor(column, weights, table.n_rows)
        else:
            own = finite_numbers(column)
            span = [float(own[used].min()), float(own[used].max())]
            distinct = Distinct.of(own, weights) if i in options.smooth else None
            feature = learner.number(column.label, span, distinct)
        features.append(feature)
        values.append(own)
    check_features(features, options)
    return features, values


@dataclass(frozen=True)
class Learner:
    """What the options ask of the feature at ``place``."""

    name: str
    place: int
    options: TermOptions

    @property
    def _asked(self) -> Feature:
        direction = self.options.monotonic_cst.get(self.place, 0)
        return Feature(self.name, shrunk=self.place in self.options.shrink, direction=direction)

    @property
    def _base(self) -> Any:
        return self.options.base_levels.get(self.place, _NO_BASE)

    def is_factor(self, column: Column) -> bool:
        return self._asked.shrunk or not column.is_numeric

    def factor(self, column: Column, weights: Array | None, n_rows: int) -> tuple[Feature, Array]:
        """The feature and its level numbers. The ``column`` may be a tally of ``n_rows``."""
        _check_is_no_curve(column, self.place in self.options.smooth)
        return _learn_factor(self._asked, column, weights, self._base, n_rows)

    def number(self, label: str, span: list[float], distinct: Distinct | None) -> Feature:
        """A plain number; or a curve, if its ``distinct`` values are given."""
        feature = replace(self._asked, span=span)
        if distinct is not None:
            return _learn_curve(feature, label, distinct, self._base)
        if self._base is not _NO_BASE:
            raise ValueError(
                f"base_levels mentions {self.name!r}, a plain number, which has no levels. Make "
                'it a factor with astype("category"), name it in smooth, or leave it out.'
            )
        return feature


def check_features(features: Sequence[Feature], options: TermOptions) -> None:
    _check_interactions(features, options.interactions)
    _warn_of_look_alikes(features)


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
        raise InputError(
            column.label,
            "is in " + _SMOOTH + ", but holds text or categories, not numbers.",
            "Convert it to numbers, or name it in "
            + _SHRINK
            + ", which draws a factor's levels together.",
        )


def _learn_curve(feature: Feature, label: str, distinct: Distinct, base: Any) -> Feature:
    if distinct.size < FEWEST_VALUES:
        raise InputError(
            label,
            "is in "
            + _SMOOTH
            + f", but has too few distinct values for a curve: {distinct.size}, where "
            f"{FEWEST_VALUES} are needed.",
            "Take it out of " + _SMOOTH + ", or " + factors.MAKE_IT_A_FACTOR + ".",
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


def _learn_factor(
    feature: Feature, column: Column, weights: Array | None, base: Any, n_rows: int
) -> tuple[Feature, Array]:
    codes, found = factors.factorize(column)
    if column.is_numeric:  # such as postcodes, which one missing value turns into floats
        found = [int(v) if isinstance(v, float) and v.is_integer() else v for v in found]
    elif not feature.shrunk:
        factors.check_is_a_factor(column, codes, found, n_rows)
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
        raise InputError(
            column.label,
            "is in monotonic_cst, but is an unordered factor.",
            "Give its levels an order, with pandas.Categorical(values, categories=[...], "
            "ordered=True) or a polars Enum, or convert it to numbers.",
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
            "Some levels differ only in letter case, spaces, dots or Unicode form, and are priced "
            f"apart: {'; '.join(found[:10])}{more}. If they are the same, spell them alike.",
            SpellingWarning,
        )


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
    #: Pairs of places in ``features``; and for each, the combinations that the fit did not see.
    interactions: list[list[int]] = field(default_factory=list)
    empty_cells: list[list[int]] = field(default_factory=list)

    @cached_property
    def terms(self) -> list[Term]:
        """Each feature's own, then the interactions."""
        return list_terms(self.features, self.interactions)

    @property
    def design_names(self) -> list[str]:
        return [name for term in self.terms for name in term.column_names]

    @cached_property
    def term_columns(self) -> list[slice]:
        """Where each term stands in the design, whose column 0 is the intercept."""
        bounds = 1 + offsets(np.array([len(term.column_names) for term in self.terms], dtype=int))
        return [*map(slice, bounds[:-1], bounds[1:])]

    def partners(self, feature: int) -> list[str]:
        """The names of the features that one interacts with."""
        pairs = (pair for pair in self.interactions if feature in pair)
        return [self.features[i].name for pair in pairs for i in pair if i != feature]

    def with_parts(self, design: Design, values: Sequence[Array] | None) -> Design:
        """The design in the columns of ``coef_``, from each feature's ``values``."""
        if values is None:
            return design
        parts = [term.part([values[i] for i in term.members]) for term in self.terms]
        return replace(design, values=values, parts=parts)

    def code(self, table: Table, positions: Sequence[int]) -> Design:
        """Code new rows as the training rows were."""
        design = Design(table, positions)
        if all(feature.is_number for feature in self.features) and is_number_matrix(table):
            return design
        values: list[Array] = []
        doubts: list[str] = []
        for feature, column in zip(self.features, table.columns(positions), strict=True):
            is_factor = feature.levels is not None
            values.append(
                _level_numbers(feature, column, doubts) if is_factor else column.numbers()
            )
        if doubts:
            warn(
                f"Levels unseen in fit count as another level: {'; '.join(doubts)}.",
                UnseenLevelWarning,
            )
        self._warn_of_empty_cells(values)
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


def _level_numbers(feature: Feature, column: Column, doubts: list[str]) -> Array:
    """Each row's place in the feature's levels; what is to be said of it goes to ``doubts``."""
    assert feature.levels is not None
    codes, levels = factorize(column)
    known = {level: i for i, level in enumerate(feature.levels)}
    if new := [level for level in levels if level not in known]:
        spelt = {str(level) for level in feature.levels if level is not None}
        column.refuse(
            np.array([v not in known and bool({str(v), _spelling(v)} & spelt) for v in levels])[
                codes
            ],
            "has a known level in another type than in fit (text against number)",
            "Give the column the type that it had in fit.",
        )
        alike = [group for group in look_alikes([*known, *new]) if set(group) & set(new)]
        if alike or not feature.shrunk:
            stand_in = "the average" if feature.shrunk else repr(feature.levels[feature.usual])
            doubt = f"{feature.name!r} has {new[:5]}, counted as {stand_in}"
            hints = ", ".join(map(spell_out, alike[:5]))
            doubts.append(
                doubt + f" ({hints} differ only in case, spaces or Unicode form)" * bool(alike)
            )
    unseen = len(known) if feature.shrunk else feature.usual
    return np.array([known.get(level, unseen) for level in levels], dtype=np.int32)[codes]


def _spelling(level: Any) -> str:
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)
