"""From the requested terms to the objective that the solver minimises, and back to ``coef_``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr, spsolve

from skcount._base.fitting.coding import Coding
from skcount._base.fitting.collinearity import Columns, independent_columns
from skcount._base.model.model import Model
from skcount._data.design.schema import Schema
from skcount._optimize.layout import Layout
from skcount._optimize.objective import Objective
from skcount._optimize.sample import AnySample, Sample
from skcount._optimize.smoothing import Penalty
from skcount._utils.arrays import Array

#: Where the search for a strength starts: effects of about 25%, and bends of about 5%.
_FIRST_STRENGTH = {"shrunk": 16.0, "smooth": 400.0}


@dataclass(frozen=True)
class Request:
    """What each linear predictor is made of."""

    #: ``(predictors, terms)``.
    uses: Array
    has_intercept: Array

    def carriers(self, schema: Schema) -> list[int | None]:
        """For a predictor without an intercept: its first factor, which takes that place."""
        factors = [i for i, feature in enumerate(schema.features) if feature.levels is not None]
        return [
            None if has_own else next((i for i in factors if uses[i]), None)
            for uses, has_own in zip(self.uses, self.has_intercept, strict=True)
        ]

    def with_bases_kept(self, schema: Schema) -> Schema:
        features = list(schema.features)
        for i in self.carriers(schema):
            if i is not None:
                features[i] = replace(features[i], keeps_base=True)
        return replace(schema, features=features)

    def listed(self, schema: Schema, shape: tuple[int, int]) -> Array:
        """Which entries of the matrix of all coefficients are parameters."""
        listed, carriers = np.ones(shape, dtype=bool), self.carriers(schema)
        listed[:, 0] = self.has_intercept
        for i, columns in enumerate(schema.term_columns):
            listed[:, columns] = self.uses[:, [i]]
            if i < len(schema.features) and schema.features[i].keeps_base:
                listed[:, columns.start] = [carrier == i for carrier in carriers]
        return listed


@dataclass(frozen=True)
class Problem:
    """A fit's objective without its penalty, and what ties its vector to the user's terms."""

    model: Model
    coding: Coding
    request: Request
    columns: Columns
    objective: Objective
    alpha: float

    @classmethod
    def of(
        cls,
        model: Model,
        coding: Coding,
        request: Request,
        sample: AnySample,
        alpha: float,
        n_jobs: int | None,
    ) -> Problem:
        wanted = coding.by_column(request.uses, True)
        has_carrier = np.array([c is not None for c in request.carriers(coding.schema)])
        # Under alpha every level has a column; without, the intercept is the missing level's.
        wanted[:, 0] = request.has_intercept | (has_carrier & (alpha == 0))
        wanted[:, coding.spare] = False
        is_free = ~_is_penalised(coding, alpha)
        columns = independent_columns(sample, wanted, is_free, coding.directions != 0, n_jobs)
        sample = sample.with_design(columns.design)
        # More extra zeros mean a lower price, so their predictors go the other way.
        signs = np.where(np.arange(len(wanted)) < sample.n_targets, 1, -1)[:, None]
        shared = model.shared_parameters(coding.schema.target_names)
        layout = Layout(columns.active, columns.scale, shared, signs * coding.directions)
        moving = np.ones(layout.size, dtype=bool)
        if not sample.reduce(Sample.has_past, max):
            moving = ~layout.named(*(block.name for block in shared if block.needs_past))
        no_ridge = sparse.csr_array((layout.n_coefficients,) * 2)
        objective = Objective(model.likelihood(sample), sample, layout, no_ridge, moving, n_jobs)
        return cls(model, coding, request, columns, objective, alpha)

    @property
    def layout(self) -> Layout:
        return self.objective.layout

    @cached_property
    def _places(self) -> Array:
        """``(predictors, columns)``: each coefficient's place in the solver's vector, or -1."""
        active = self.layout.active
        return np.where(active, active.cumsum().reshape(active.shape) - 1, -1)

    def places(self, predictor: int, term: int) -> Array:
        """Where a term's estimated coefficients stand in the solver's vector."""
        own = self._places[predictor, self.coding.columns[term]]
        return np.asarray(own[own >= 0])

    @cached_property
    def penalised_terms(self) -> list[tuple[int, int]]:
        """The predictor and the term of each estimated strength."""
        own = [term.root is not None and term.term.is_penalised for term in self.coding.terms]
        found = np.argwhere(self.request.uses & np.array(own, dtype=bool))
        return [(int(k), int(t)) for k, t in found]

    def penalty(self, smoothing_parameters: Array | None = None) -> Penalty:
        """With an earlier fit's ``strengths`` ``(predictors, terms)``, or the first guesses."""
        terms, n = self.coding.terms, self.layout.n_coefficients
        roots = [
            self._on_vector(terms[t].root, k, self.coding.columns[t])
            for k, t in self.penalised_terms
        ]
        first = np.array([_FIRST_STRENGTH[terms[t].term.kind] for _, t in self.penalised_terms])
        if smoothing_parameters is not None:
            known = np.array([smoothing_parameters[own] for own in self.penalised_terms])
            first = np.where(known > 0, known, first)
        fixed = self.alpha * self._ridge() if self.alpha else sparse.csr_array((n, n))
        return Penalty(fixed, roots, first)

    def _on_vector(
        self, root: sparse.csr_array, predictor: int, columns: slice
    ) -> sparse.csr_array:
        places, own = self._places[predictor, columns], sparse.coo_array(root)
        values, kept = own.data / self.layout.scale[columns][own.col], places[own.col] >= 0
        shape = (own.shape[0], self.layout.n_coefficients)
        return sparse.csr_array((values[kept], (own.row[kept], places[own.col][kept])), shape)

    def _ridge(self) -> sparse.csr_array:
        """The penalty of ``alpha=1``: on each column, or for steps on the levels that they make."""
        layout, terms = self.layout, self.coding.terms
        stepped = [bool(t.bases and t.term.features[0].direction) for t in terms]
        plain = [not (t.term.is_penalised or own) for t, own in zip(terms, stepped, strict=True)]
        weights = self.coding.by_column(np.array(plain, dtype=bool), True) / layout.scale**2
        ridge = sparse.diags_array(weights[layout.column_of] * (layout.column_of > 0), format="csr")
        for k, t in np.argwhere(self.request.uses & np.array(stepped, dtype=bool)):
            if terms[t].root is not None and not terms[t].term.is_penalised:
                root = self._on_vector(terms[t].root, k, self.coding.columns[t])
                ridge = ridge + root.T @ root
        return sparse.csr_array(ridge)

    def _restatings(self) -> Sequence[sparse.csr_array]:
        """`Coding.restating` for each predictor, with its intercept moved to any carrier."""
        schema, matrix, out = self.coding.schema, self.coding.restating, []
        for carrier in self.request.carriers(schema):
            if carrier is None:
                out.append(matrix)
                continue
            change = np.zeros((matrix.shape[0], 1))
            change[0], change[schema.term_columns[carrier]] = -1.0, 1.0
            out.append(matrix + sparse.csr_array(change) @ matrix[[0]])
        return out

    def _jacobian(self, transform: sparse.csr_array) -> sparse.csr_array:
        unscaled = transform @ sparse.diags_array(1.0 / self.layout.scale)
        pairs = zip(self._restatings(), self.layout.active, strict=True)
        blocks = [(matrix @ unscaled)[:, np.flatnonzero(active)] for matrix, active in pairs]
        return sparse.csr_array(sparse.block_diag(blocks, format="csr"))

    @cached_property
    def to_reported(self) -> sparse.csr_array:
        """From the solver's coefficients to the flattened matrix of the reported ones."""
        return self._jacobian(self.columns.design.transform.T)

    @cached_property
    def sources(self) -> sparse.csr_array:
        """`to_reported` as if no column were centred: what each reported coefficient stands for."""
        return self._jacobian(sparse.eye_array(self.coding.n_columns, format="csr"))

    def from_reported(self, coef: Array) -> Array:
        """Coefficients for the fit's columns that give nearly the same predictors, as a start."""
        pairs = zip(self._restatings(), self.layout.active, coef, strict=True)
        plain = np.zeros(self.layout.active.shape)
        for out, (matrix, active, own) in zip(plain, pairs, strict=True):
            out[active] = lsqr(matrix[:, np.flatnonzero(active)], own, atol=1e-14, btol=1e-14)[0]
        transform = sparse.csc_matrix(self.columns.design.transform.T)
        return np.array([spsolve(transform, own) for own in plain]).reshape(plain.shape)


def _is_penalised(coding: Coding, alpha: float) -> Array:
    """The columns that a penalty holds, so that they need not be independent of the others."""
    out = np.full(coding.n_columns, alpha > 0)
    out[0] = False
    for term, columns in zip(coding.terms, coding.columns, strict=True):
        if term.term.is_penalised and term.root is not None:
            out[columns] = np.isin(np.arange(term.width), term.root.indices)
    return out
