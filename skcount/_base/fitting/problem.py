"""From the requested terms to the objective that the solver minimises, and back to ``coef_``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr, spsolve
from scipy.special import logsumexp

from skcount._base.fitting.coding import Coding
from skcount._base.fitting.collinearity import independent_columns
from skcount._base.model.model import Model, totals_by_target
from skcount._data.design.matrix import Design
from skcount._data.design.schema import Schema
from skcount._optimize.layout import Layout
from skcount._optimize.objective import Objective
from skcount._optimize.sample import AnySample, Sample
from skcount._optimize.smoothing import Penalty
from skcount._utils.arrays import Array

#: The smoothing parameters to start from: effects of about 25%, and curvature of about 5%.
_INITIAL_SMOOTHING = {"shrunk": 16.0, "smooth": 400.0}


@dataclass(frozen=True)
class Specification:
    """Which terms each linear predictor has, and whether it has an intercept."""

    #: ``(predictors, terms)``: whether the predictor has the term.
    uses: Array
    has_intercept: Array

    def estimates_trend(self, schema: Schema) -> Array:
        """``(predictors, 1)``: a trend acts on the rates alone, and a stated one is fixed."""
        is_rate = np.arange(len(self.uses)) < len(schema.target_names)
        return (is_rate & bool(schema.trend and schema.trend.is_estimated))[:, None]

    def intercept_factors(self, schema: Schema) -> list[int | None]:
        """For each predictor, the factor that absorbs its intercept, or None.

        That is the first factor of a predictor without an intercept.
        """
        factors = [i for i, feature in enumerate(schema.features) if feature.levels is not None]
        return [
            None if has_intercept else next((i for i in factors if uses[i]), None)
            for uses, has_intercept in zip(self.uses, self.has_intercept, strict=True)
        ]

    def with_bases_kept(self, schema: Schema) -> Schema:
        """The schema in which those factors have a coefficient for their base level too."""
        features = list(schema.features)
        for i in self.intercept_factors(schema):
            if i is not None:
                features[i] = replace(features[i], keeps_base=True)
        return replace(schema, features=features)

    def requested_coefficients(self, schema: Schema, shape: tuple[int, int]) -> Array:
        """Which entries of the matrix of all coefficients are listed as parameters."""
        listed, intercept_factors = np.ones(shape, dtype=bool), self.intercept_factors(schema)
        listed[:, 0] = self.has_intercept
        listed[:, schema.trend_columns] = self.estimates_trend(schema)
        for i, columns in enumerate(schema.term_columns):
            listed[:, columns] = self.uses[:, [i]]
            if i < len(schema.features) and schema.features[i].keeps_base:
                listed[:, columns.start] = [factor == i for factor in intercept_factors]
        return listed


@dataclass(frozen=True)
class Problem:
    """A fit's objective without its penalty, and what ties its vector to the user's terms."""

    model: Model
    coding: Coding
    specification: Specification
    objective: Objective
    alpha: float
    #: The columns that are left out, though they are not exactly collinear with earlier ones.
    too_collinear: Array

    @classmethod
    def of(
        cls,
        model: Model,
        coding: Coding,
        specification: Specification,
        sample: AnySample,
        alpha: float,
        n_jobs: int | None,
    ) -> Problem:
        candidates = coding.by_column(specification.uses, True)
        is_absorbed = np.array(
            [factor is not None for factor in specification.intercept_factors(coding.schema)]
        )
        # Under alpha every level has a column; without, the intercept is the missing level's.
        candidates[:, 0] = specification.has_intercept | (is_absorbed & (alpha == 0))
        candidates[:, coding.redundant] = False
        candidates[:, coding.trend_columns] = specification.estimates_trend(coding.schema)
        is_unpenalised = ~_is_penalised(coding, alpha)
        design, active, scale, too_collinear = independent_columns(
            sample, candidates, is_unpenalised, coding, n_jobs
        )
        sample = sample.with_design(design)
        # More extra zeros mean a lower price, so their predictors go the other way.
        signs = np.where(np.arange(len(candidates)) < sample.n_targets, 1, -1)[:, None]
        shared = model.shared_parameters(coding.schema.target_names)
        layout = Layout(active, scale, shared, signs * coding.directions, _fixed(coding, active))
        is_free = np.ones(layout.size, dtype=bool)
        if not sample.reduce(Sample.has_past, max):
            is_free = ~layout.named(
                *(parameter.name for parameter in shared if parameter.needs_past)
            )
        if any(parameter.links_targets and parameter.entries for parameter in shared):
            # Nothing is known of a target without claims, so its first one may not move the others.
            has_claims = sample.reduce(totals_by_target)[0] > 0
            is_free[layout.n_coefficients :] &= [
                not parameter.links_targets or has_claims[list(entry.position)].all()
                for parameter, entry in layout.entries
            ]
        no_penalty = sparse.csr_array((layout.n_coefficients,) * 2)
        objective = Objective(model.likelihood(sample), sample, layout, no_penalty, is_free, n_jobs)
        return cls(model, coding, specification, objective, alpha, too_collinear)

    @property
    def layout(self) -> Layout:
        return self.objective.layout

    @property
    def design(self) -> Design:
        return self.objective.sample.design

    @cached_property
    def _indices(self) -> Array:
        """``(predictors, columns)``: each coefficient's index in the solver's vector, or -1."""
        active = self.layout.active
        return np.where(active, active.cumsum().reshape(active.shape) - 1, -1)

    def term_indices(self, predictor: int, term: int) -> Array:
        """The indices of a term's estimated coefficients in the solver's vector."""
        indices = self._indices[predictor, self.coding.columns[term]]
        return np.asarray(indices[indices >= 0])

    @cached_property
    def penalised_terms(self) -> list[tuple[int, int]]:
        """The predictor and the term of each estimated smoothing parameter."""
        is_penalised = [
            term.root is not None and term.term.is_penalised for term in self.coding.terms
        ]
        pairs = np.argwhere(self.specification.uses & np.array(is_penalised, dtype=bool))
        return [(int(k), int(t)) for k, t in pairs]

    def penalty(self, smoothing_parameters: Array | None = None) -> Penalty:
        """The first penalty, from earlier smoothing parameters ``(predictors, terms)`` if given."""
        terms, n = self.coding.terms, self.layout.n_coefficients
        roots = [
            self._embed_root(terms[t].root, k, self.coding.columns[t])
            for k, t in self.penalised_terms
        ]
        initial = np.array(
            [_INITIAL_SMOOTHING[terms[t].term.kind] for _, t in self.penalised_terms]
        )
        if smoothing_parameters is not None:
            previous = np.array([smoothing_parameters[pair] for pair in self.penalised_terms])
            initial = np.where(previous > 0, previous, initial)
        fixed = self.alpha * self._ridge() if self.alpha else sparse.csr_array((n, n))
        return Penalty(fixed, roots, initial)

    def _embed_root(
        self, root: sparse.csr_array, predictor: int, columns: slice
    ) -> sparse.csr_array:
        """Express a term's penalty ``root`` in the solver's coefficients, for one predictor."""
        indices, entries = self._indices[predictor, columns], sparse.coo_array(root)
        values, kept = (
            entries.data / self.layout.scale[columns][entries.col],
            indices[entries.col] >= 0,
        )
        shape = (entries.shape[0], self.layout.n_coefficients)
        return sparse.csr_array(
            (values[kept], (entries.row[kept], indices[entries.col][kept])), shape
        )

    def _ridge(self) -> sparse.csr_array:
        """The penalty of ``alpha=1``: on each column, or on a monotone factor's level effects."""
        layout, terms = self.layout, self.coding.terms
        stepped = [bool(t.bases and t.term.features[0].direction) for t in terms]
        plain = [
            not (t.term.is_penalised or has_steps)
            for t, has_steps in zip(terms, stepped, strict=True)
        ]
        weights = self.coding.by_column(np.array(plain, dtype=bool), True) / layout.scale**2
        weights[self.coding.trend_columns] = 0.0
        ridge = sparse.diags_array(weights[layout.column_of] * (layout.column_of > 0), format="csr")
        for k, t in np.argwhere(self.specification.uses & np.array(stepped, dtype=bool)):
            if terms[t].root is not None and not terms[t].term.is_penalised:
                root = self._embed_root(terms[t].root, k, self.coding.columns[t])
                ridge = ridge + root.T @ root
        return sparse.csr_array(ridge)

    def _to_reported_by_predictor(self) -> Sequence[sparse.csr_array]:
        """`Coding.to_reported` for each predictor, with an absorbed intercept in its factor."""
        schema, matrix, out = self.coding.schema, self.coding.to_reported, []
        for factor in self.specification.intercept_factors(schema):
            if factor is None:
                out.append(matrix)
                continue
            change = np.zeros((matrix.shape[0], 1))
            change[0], change[schema.term_columns[factor]] = -1.0, 1.0
            out.append(matrix + sparse.csr_array(change) @ matrix[[0]])
        return out

    def _jacobian(self, transform: sparse.csr_array) -> sparse.csr_array:
        unscaled = transform @ sparse.diags_array(1.0 / self.layout.scale)
        pairs = zip(self._to_reported_by_predictor(), self.layout.active, strict=True)
        blocks = [(matrix @ unscaled)[:, np.flatnonzero(active)] for matrix, active in pairs]
        return sparse.csr_array(sparse.block_diag(blocks, format="csr"))

    @cached_property
    def to_reported(self) -> sparse.csr_array:
        """From the solver's coefficients to the flattened matrix of the reported ones."""
        return self._jacobian(self.design.transform.T)

    def reported_coefficients(self, x: Array) -> Array:
        """The matrix of all coefficients in the columns of ``coef_``, from the solver's vector."""
        layout = self.layout
        coef = (self.to_reported @ x[: layout.n_coefficients]).reshape(len(layout.active), -1)
        if np.any(layout.fixed):
            uncentred = layout.fixed @ self.design.transform
            pairs = zip(self._to_reported_by_predictor(), uncentred, strict=True)
            coef += np.array([matrix @ row for matrix, row in pairs])
        return np.asarray(coef)

    @cached_property
    def sources(self) -> sparse.csr_array:
        """`to_reported` without any centring: what each reported coefficient is made of."""
        return self._jacobian(sparse.eye_array(self.coding.n_columns, format="csr"))

    def log_mean_offsets(self, sample: AnySample) -> Array:
        """By predictor, the log of the mean factor that the fixed coefficients put on a rate."""
        fixed = self.layout.fixed
        if not isinstance(fixed, np.ndarray):
            return np.zeros(len(self.layout.active))
        shard = sample.subsample(sample.n_rows).shard(slice(0, sample.n_units))
        offsets = shard.block.predictors(fixed)
        return np.asarray(logsumexp(offsets, axis=1) - np.log(offsets.shape[1]))

    def from_reported(self, coef: Array) -> Array:
        """Coefficients for the fit's columns that give nearly the same predictors, as a start."""
        coef = coef - self.reported_coefficients(np.zeros(self.layout.size))  # less what is fixed
        pairs = zip(self._to_reported_by_predictor(), self.layout.active, coef, strict=True)
        uncentred = np.zeros(self.layout.active.shape)
        for out, (matrix, active, reported) in zip(uncentred, pairs, strict=True):
            out[active] = lsqr(matrix[:, np.flatnonzero(active)], reported, atol=1e-14, btol=1e-14)[
                0
            ]
        transform = sparse.csc_matrix(self.design.transform.T)
        return np.array([spsolve(transform, row) for row in uncentred]).reshape(uncentred.shape)


def _fixed(coding: Coding, active: Array) -> Array | float:
    """`Layout.fixed`: the coefficients of the fixed terms, and of a stated trend."""
    schema, fixed = coding.schema, np.zeros(active.shape)
    of_rates = fixed[: len(schema.target_names)]
    for feature, columns in zip(schema.features, coding.columns, strict=False):
        if feature.fixed is not None:
            of_rates[:, columns] = np.transpose(feature.fixed)
    if schema.trend is not None and not schema.trend.is_estimated:
        of_rates[:, coding.trend_columns] = np.log1p(float(schema.trend.option))
    return fixed if fixed.any() else 0.0


def _is_penalised(coding: Coding, alpha: float) -> Array:
    """The columns that a penalty identifies, so that they need not be linearly independent."""
    out = np.full(coding.n_columns, alpha > 0)
    out[0] = out[coding.trend_columns] = False
    for term, columns in zip(coding.terms, coding.columns, strict=True):
        if term.term.is_penalised and term.root is not None:
            out[columns] = np.isin(np.arange(term.width), term.root.indices)
    return out
