"""What a fit has to say: the covariance of its parameters, and notes on them."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from skcount._arrays import Array, slices
from skcount._base.fitted import (
    AT_LIMIT,
    BINDING,
    LIMIT_BINDS,
    MONOTONE,
    NO_PAST,
    ON_BOUND,
    REDUNDANT,
    UNBOUNDED,
    UNIDENTIFIED,
    Diagnostics,
)
from skcount._base.problem import Problem
from skcount._fitting.strategy import Estimate


def diagnose(problem: Problem, estimate: Estimate, cov: Array | None) -> Diagnostics:
    """``cov`` is that of the solver's vector."""
    objective, x = estimate.objective, estimate.solution.point.x
    layout, shape = (
        objective.layout,
        (len(problem.layout.active), problem.coding.restating.shape[0]),
    )
    requested = problem.request.listed(problem.coding.schema, shape)
    unknown = np.zeros(len(x), dtype=bool)
    if cov is not None:
        unknown = (np.diag(cov) == 0) & ~layout.on_bound(x)
    own = _coefficient_notes(problem.sources, estimate, unknown).reshape(shape)
    own[:, 0] = np.where(own[:, 0] == MONOTONE, "", own[:, 0])
    if _towards_limits(estimate).any():  # an intercept then runs along with a shape
        own[:, 0] = np.where(own[:, 0] == UNBOUNDED, AT_LIMIT, own[:, 0])
    notes = [*own[requested], *_shared_notes(estimate, unknown)]
    full = None if cov is None else _listed_cov(problem, estimate, cov, requested, notes)
    return Diagnostics(
        requested, notes, full, bool(objective.ridge.nnz or np.any(layout.directions))
    )


def _listed_cov(
    problem: Problem, estimate: Estimate, cov: Array, requested: Array, notes: list[str]
) -> Array:
    """From the covariance of the solver's vector to that of the listed parameters."""
    layout, x = estimate.objective.layout, estimate.solution.point.x
    to_listed = problem.to_reported[np.flatnonzero(requested)]
    shared = sparse.diags_array(layout.attribute_slopes(x))
    jacobian = sparse.block_diag([to_listed, shared], format="csr")
    out = np.empty((jacobian.shape[0],) * 2)
    for rows in slices(len(out), 256):  # a wide model has no room for a whole copy in between
        out[rows] = (jacobian @ (jacobian[rows] @ cov).T).T
    # A coefficient that the data leave open has a vast variance, unless rounding has lost it.
    for i, value in enumerate(to_listed @ x[: layout.n_coefficients]):
        if notes[i] == UNIDENTIFIED or (notes[i] == UNBOUNDED and out[i, i] < value**2):
            out[i], out[:, i] = 0.0, 0.0
    return out


def _coefficient_notes(sources: sparse.csr_array, estimate: Estimate, unknown: Array) -> Array:
    """A reported coefficient takes its note from those of the fit that it is made of."""
    solution, n = estimate.solution, sources.shape[1]
    layout, x = estimate.objective.layout, solution.point.x
    sizes, notes = abs(sources), np.full(sources.shape[0], "", dtype=object)
    notes[sizes @ layout.on_bound(x)[:n] > 0] = MONOTONE
    notes[sizes @ unknown[:n] > 0] = UNIDENTIFIED
    if solution.converged:
        drift = np.where(np.abs(solution.last_step[:n]) > 0.2, solution.last_step[:n], 0.0)
        # A slope can get so far that rounding hides both its curvature and its next step.
        is_gone = unknown[:n] & (np.abs(x[:n]) > 5) & (layout.column_of > 0)
        drift = np.where(is_gone, np.sign(x[:n]), drift)
        notes[np.abs(sources @ drift) > 0.1 * (sizes @ np.abs(drift))] = UNBOUNDED
    notes[sizes @ np.ones(n) == 0] = REDUNDANT
    return notes


def _towards_limits(estimate: Estimate) -> Array:
    """The shared entries that were still on their way to a limit when the gains ran out."""
    layout, step = estimate.objective.layout, estimate.solution.last_step
    limits = np.zeros((layout.size, 2), dtype=bool)
    limits[layout.n_coefficients :] = np.reshape([b.limits for b, _ in layout.entries], (-1, 2))
    is_running = (limits[:, 0] & (step < -0.2)) | (limits[:, 1] & (step > 0.2))
    return np.asarray(is_running & estimate.solution.converged)


def _shared_notes(estimate: Estimate, unknown: Array) -> Array:
    layout, x = estimate.objective.layout, estimate.solution.point.x
    notes = np.where(unknown, UNIDENTIFIED, "").astype(object)
    notes[_towards_limits(estimate)] = AT_LIMIT
    notes[estimate.solution.constrained] = BINDING
    for i in np.flatnonzero(layout.without_error(x)):
        block = layout.entries[i - layout.n_coefficients][0]
        notes[i] = ON_BOUND
        if block.limits[int(x[i] >= layout.bounds[1, i])]:
            # Limits are on a log scale, where the slope is about all that is left to gain.
            gain = abs(estimate.solution.point.gradient[i]) * estimate.objective.sample.total_weight
            notes[i] = LIMIT_BINDS if gain > 1.0 else AT_LIMIT
    notes[~estimate.objective.moving] = NO_PAST
    return notes[layout.n_coefficients :]
