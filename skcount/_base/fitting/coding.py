"""The design of a fit, and the map from its coefficients to those of ``coef_``.

``coef_`` states each effect against a base level. A penalty must not favour that base, and a
monotone term needs its steps as coefficients. So the fit uses other columns, which span the same
effects and never depend on the base.

A feature spans some elementary functions: a factor's indicators, a curve's B-splines, or 1 and a
number. A `Basis` combines them into the columns that suit its penalty and its constraint. A
`FittedTerm` has a basis for each of its features, and a `Coding` lays all the terms side by side.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from skcount._data.design.factors import level_name, natural_order
from skcount._data.design.level_spans import factor_and_number
from skcount._data.design.matrix import Design
from skcount._data.design.schema import Schema
from skcount._data.design.splines import greville_abscissae, roughness_operator, splines_at
from skcount._data.design.terms import Curve, Feature, Levels, Numbers, Part, Product, Term
from skcount._data.reader import Data
from skcount._utils.arrays import Array, offsets
from skcount._utils.parallel import Partitions


@dataclass(frozen=True)
class Basis:
    """The columns in which one feature is fitted, as combinations of its elementary functions."""

    feature: Feature
    #: ``(elementary functions, columns)``.
    table: sparse.csr_array
    #: The penalty is the sum of squares of ``root @ coefficients``; None for no penalty.
    root: sparse.csr_array | None = None
    #: For each column or for all: 1 if its coefficient must not be negative, -1 if not positive.
    directions: Array | int = 0

    @property
    def width(self) -> int:
        return int(self.table.shape[1])

    @property
    def names(self) -> list[str]:
        """A column of one level is named after it, as in ``coef_names_``."""
        name, levels = self.feature.name, self.feature.levels
        if levels is None or self.feature.direction:
            return [name] if self.width == 1 else [f"{name}~{i}" for i in range(self.width)]
        return [f"{name}={level_name(levels[i])}" for i in self.table.tocsc().indices]

    def part(self, values: Array) -> Part:
        """The design's columns for these values of the feature."""
        if self.feature.levels is not None:
            return Levels(values, self.table)
        if self.feature.knots is not None:
            return Curve(values, np.array(self.feature.knots), self.table.toarray()).tabulated()
        shift, slope = self.table.toarray()[:, 0]
        return Numbers(values if (shift, slope) == (0, 1) else shift + slope * values)

    @property
    def slopes(self) -> Array:
        """Each straight column's change per unit of the number; 0 for others, and 1 for levels."""
        if self.feature.levels is not None:
            return np.ones(self.width)
        if (knots := self.feature.knots) is None:
            return np.asarray(self.table.toarray()[1])
        is_line = (np.arange(self.width) == 0) & (not self.feature.direction)
        return np.asarray(is_line / (knots[-1] - knots[0]))

    def in_contrasts(self) -> sparse.csr_array:
        """``(1 + contrasts, columns)``: each column in terms of 1 and the feature's contrasts."""
        if self.feature.is_number:
            return self.table
        constant, n_contrasts = self.table[[0]], self.table.shape[0] - 1
        contrasts = self.table[1:] - sparse.csr_array(np.ones((n_contrasts, 1))) @ constant
        if self.feature.knots is not None:
            at_base = splines_at(np.array(self.feature.knots), self.feature.base)
            constant = sparse.csr_array(at_base[None] @ self.table)
        return sparse.csr_array(sparse.vstack([constant, contrasts], format="csr"))


def identity(size: int) -> sparse.csr_array:
    return sparse.eye_array(size, format="csr")


def factor_basis(feature: Feature, penalised: bool) -> Basis:
    """Under a penalty every level has a column; without, all but the most frequent."""
    assert feature.levels is not None
    if feature.direction:
        return _step_basis(feature, penalised)
    levels = feature.levels
    order = sorted(range(len(levels)), key=lambda i: natural_order(levels[i]))
    if penalised:
        return Basis(feature, identity(len(levels))[:, order], identity(len(levels)))
    return Basis(feature, identity(len(levels))[:, [i for i in order if i != feature.usual]])


def _step_basis(feature: Feature, penalised: bool) -> Basis:
    """A monotone factor's basis: a step up to each level seen, and a free column for missing."""
    assert feature.levels is not None and feature.order is not None
    size, order = len(feature.levels), np.array(feature.order, dtype=int)
    is_seen = np.arange(size) < size - feature.n_unseen
    n_steps = np.zeros(size, dtype=int)
    n_steps[order] = np.cumsum(is_seen[order]) - 1
    table = 1.0 * (n_steps[:, None] > np.arange(n_steps.max()))
    directions = np.full(table.shape[1], feature.direction)
    if None in feature.levels and len(order):
        table = np.column_stack([table, [level is None for level in feature.levels]])
        directions = np.append(directions, 0)
    root = None
    if penalised and table.size:
        departures = table[is_seen] - table[is_seen].mean(axis=0)
        root = sparse.csr_array(linalg.cholesky(departures.T @ departures))
    return Basis(feature, sparse.csr_array(table), root, directions)


def curve_basis(feature: Feature, middle: float) -> Basis:
    """A straight line and then the nonlinear columns, all 0 at ``middle``; if monotone, steps."""
    knots = np.array(feature.knots)
    roughness, size = roughness_operator(knots), len(knots) - 4
    if feature.direction:  # a spline is monotone everywhere if its coefficients are
        table = np.tri(size, size - 1, -1)
        root = sparse.csr_array(roughness @ table)
    else:
        _, singular_values, vectors = linalg.svd(roughness, full_matrices=False)
        table = np.column_stack([greville_abscissae(knots), vectors.T / singular_values])
        root = identity(size - 1)[1:]
    centred = table - splines_at(knots, middle) @ table
    return Basis(feature, sparse.csr_array(centred), root, feature.direction)


def number_basis(feature: Feature, middle: float, unit: float) -> Basis:
    """``(x - middle) / unit``, for a slope that differs by level."""
    return Basis(feature, sparse.csr_array(np.array([[-middle], [1.0]]) / unit))


@dataclass(frozen=True)
class FittedTerm:
    """A term's columns in the fit. A plain number, fitted as it stands, has no ``bases``."""

    term: Term
    bases: Sequence[Basis] = ()
    #: As in `Basis`. A term without a smoothing parameter of its own is penalised by ``alpha``.
    root: sparse.csr_array | None = None
    #: A column that repeats others by construction, and is left out.
    redundant: int | None = None

    @property
    def width(self) -> int:
        return int(np.prod([basis.width for basis in self.bases]))

    @property
    def names(self) -> list[str]:
        if len(self.bases) < 2:
            return self.bases[0].names if self.bases else [self.term.name]
        left, right = (basis.names for basis in self.bases)
        return [f"{a}:{b}" for a in left for b in right]

    @property
    def directions(self) -> Array | int:
        return self.bases[0].directions if self.bases else self.term.features[0].direction

    def part(self, values: Sequence[Array]) -> Part:
        member_values = [values[i] for i in self.term.members]
        if not self.bases:
            return Numbers(member_values[0])
        parts = [
            basis.part(column) for basis, column in zip(self.bases, member_values, strict=True)
        ]
        return parts[0] if len(parts) == 1 else Product(*parts)


def _main_effect(term: Term, data: Partitions[Data], ridge: bool) -> FittedTerm:
    (feature,), (index,) = term.features, term.members
    if feature.is_number:
        return FittedTerm(term, (), identity(1) if ridge else None)
    if term.is_fixed:
        return FittedTerm(term, [Basis(feature, identity(len(term.column_names)))])
    if feature.levels is None:
        basis = curve_basis(feature, _mean(data, index))
    else:
        basis = factor_basis(feature, ridge or feature.shrunk)
    return FittedTerm(term, [basis], basis.root)


def _interaction(term: Term, data: Partitions[Data], ridge: bool) -> FittedTerm:
    """Each level's own slope or curve, or each combination's own effect."""
    penalised, bases = ridge or term.is_penalised, []
    for feature, index in zip(term.features, term.members, strict=True):
        if feature.levels is not None:
            bases.append(factor_basis(feature, penalised))
        elif feature.knots is not None:
            bases.append(curve_basis(feature, _mean(data, index)))
        else:
            unit = _standard_deviation(data, index) if term.is_penalised else 1.0
            bases.append(number_basis(feature, _mean(data, index), unit))
    if term.kind != "smooth":
        return FittedTerm(
            term, bases, identity(bases[0].width * bases[1].width) if penalised else None
        )
    # The levels' straight lines are unpenalised, so the most frequent level's repeats the main
    # effect's.
    lines = [
        0 if b.feature.levels is None else b.table[[b.feature.usual]].indices[0] for b in bases
    ]
    root = sparse.csr_array(sparse.kron(bases[0].root, bases[1].root, "csr"))
    return FittedTerm(term, bases, root, int(lines[0] * bases[1].width + lines[1]))


def _mean(data: Partitions[Data], i: int, function: Callable[[Array], Array] = np.asarray) -> float:
    """The weighted mean of feature ``i``, or of a ``function`` of it."""

    def sums(partition: Data) -> Array:
        values = function(partition.design.feature_values(i).astype(float))
        weights = partition.row_weights
        return np.array([(values * weights).sum(), weights.sum()])

    return float(np.divide(*data.reduce(sums)))


def _standard_deviation(data: Partitions[Data], i: int) -> float:
    """The weighted standard deviation of feature ``i``; 1 if the feature is constant."""
    mean = _mean(data, i)
    deviation = float(np.sqrt(_mean(data, i, lambda values: (values - mean) ** 2)))
    return deviation if deviation > 1e-14 * abs(mean) else 1.0


def _span_ends(schema: Schema, term: Term, data: Partitions[Data]) -> list[list[float]]:
    """An interaction's `LevelSpans.ends`, over the rows that observe some target."""
    if (members := factor_and_number(term)) is None:
        return []
    factor, number = (schema.features[i] for i in members)

    def least(partition: Data) -> Array:
        """By level, the least of the numbers and of their negatives."""
        assert partition.y is not None
        is_used = observed(partition.y, partition.exposure).any(axis=0)
        is_used &= True if partition.weights is None else partition.weights > 0
        levels, numbers = (partition.design.feature_values(i)[is_used] for i in members)
        out = np.full((2, len(factor.levels or ())), np.inf)
        np.minimum.at(out[0], levels, numbers.astype(float))
        np.minimum.at(out[1], levels, -numbers.astype(float))
        return out

    ends = np.min(data.collect(least), axis=0) * [[1.0], [-1.0]]
    return [*np.where(np.isinf(ends), np.array(number.span)[:, None], ends).tolist()]


def observed(y: Array, exposure: Array) -> Array:
    """``(targets, rows)``: whether the cover is in force, and any amount is known."""
    return np.asarray((exposure > 0) & ~np.isnan(y))


@dataclass(frozen=True)
class Coding:
    """All the columns of a fit, term by term.

    They are numbered as in the design: 0 is the intercept, and the trend and then the lag
    regressors come last.
    """

    schema: Schema
    terms: Sequence[FittedTerm]
    n_lag_columns: int

    @classmethod
    def of(cls, schema: Schema, data: Partitions[Data], ridge: bool, n_lag_columns: int) -> Coding:
        """With ``ridge``, the terms that are neither smooth nor shrunk are penalised too."""
        terms = [
            (_main_effect if len(term.members) == 1 else _interaction)(term, data, ridge)
            for term in schema.terms
        ]
        ends = [_span_ends(schema, term, data) for term in schema.terms[len(schema.features) :]]
        return cls(replace(schema, span_ends=ends), terms, n_lag_columns)

    @cached_property
    def columns(self) -> list[slice]:
        bounds = 1 + offsets(np.array([term.width for term in self.terms], dtype=int))
        return [*map(slice, bounds[:-1], bounds[1:])]

    @property
    def trend_columns(self) -> slice:
        start, trend = 1 + sum(term.width for term in self.terms), self.schema.trend
        return slice(start, start + (trend.n_columns if trend else 0))

    @property
    def n_columns(self) -> int:
        return int(self.trend_columns.stop + self.n_lag_columns)

    @property
    def _n_after_terms(self) -> int:
        return int(self.n_columns - self.trend_columns.start)

    @property
    def names(self) -> list[str]:
        return [name for term in self.terms for name in term.names]

    def design(self, reported: Design, time: Array | None = None) -> Design:
        """The same rows in the fit's columns. ``time`` has their periods, for a trend."""
        if self.schema.trend is not None:
            reported = replace(reported, trend=self.schema.trend, time=time)
        if reported.values is None:
            return reported
        return replace(reported, parts=[term.part(reported.values) for term in self.terms])

    def by_column(self, of_terms: Array, fill: bool | int) -> Array:
        """Repeat values ``(..., terms)`` for each term's columns; the others get ``fill``."""
        repeated = np.repeat(of_terms, [term.width for term in self.terms], axis=-1)
        ends = [(0, 0)] * (repeated.ndim - 1) + [(1, self._n_after_terms)]
        return np.pad(repeated, ends, constant_values=fill)

    @cached_property
    def directions(self) -> Array:
        out = np.zeros(self.n_columns, dtype=int)
        for term, columns in zip(self.terms, self.columns, strict=True):
            out[columns] = term.directions
        return out

    def column_steps(self, steps: Mapping[int, float]) -> Array:
        """How far each column moves if the numbers move by these ``steps``, by feature."""
        out = np.zeros(self.n_columns)
        for term, columns in zip(self.terms, self.columns, strict=True):
            slopes: Array = np.ones(1)
            for basis in term.bases:
                slopes = np.kron(slopes, basis.slopes)
            out[columns] = slopes * sum(steps.get(i, 0.0) for i in term.term.members)
        return out

    def term_name(self, column: int) -> str | None:
        """The name of the term that has this column, if any has."""
        pairs = zip(self.terms, self.columns, strict=True)
        return next((t.term.name for t, own in pairs if own.start <= column < own.stop), None)

    @cached_property
    def redundant(self) -> list[int]:
        pairs = zip(self.terms, self.columns, strict=True)
        return [
            columns.start + term.redundant for term, columns in pairs if term.redundant is not None
        ]

    @cached_property
    def to_reported(self) -> sparse.csr_array:
        """The map from the fit's coefficients to those of ``coef_``, and to all the others."""
        n_reported, last = 1 + len(self.schema.design_names), np.arange(self._n_after_terms)
        unchanged = [
            (0, 0),
            *zip(n_reported + last, self.trend_columns.start + last, strict=True),
        ]
        entries = []
        for number, (term, columns) in enumerate(zip(self.terms, self.columns, strict=True)):
            if not term.bases or term.term.is_fixed:
                first = self.schema.term_columns[number].start
                unchanged += [(first + i, columns.start + i) for i in range(term.width)]
                continue
            parts = [basis.in_contrasts() for basis in term.bases]
            matrix = sparse.coo_array(parts[0] if len(parts) == 1 else sparse.kron(*parts, "coo"))
            rows = self._reported_columns(number)[matrix.row]
            entries.append((matrix.data, rows, columns.start + matrix.col))
        entries.append(
            (np.ones(len(unchanged)), np.array(unchanged)[:, 0], np.array(unchanged)[:, 1])
        )
        values, *indices = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (*indices,)), (n_reported + len(last), self.n_columns))

    def _reported_columns(self, number: int) -> Array:
        """Where the products of 1 and the contrasts of a term's features stand in ``coef_``."""

        def contrasts(i: int) -> Array:
            columns, term = self.schema.term_columns[i], self.schema.terms[i]
            has_base = len(term.members) == 1 and term.features[0].keeps_base
            return np.arange(columns.start + has_base, columns.stop)

        members = self.schema.terms[number].members
        if len(members) == 1:
            return np.append(0, contrasts(number))
        left, right = map(contrasts, members)
        grid = np.zeros((1 + len(left), 1 + len(right)), dtype=int)
        grid[1:, 0], grid[0, 1:] = left, right
        grid[1:, 1:] = contrasts(number).reshape(len(left), len(right))
        return grid.ravel()
