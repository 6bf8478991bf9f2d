"""How a maximum is reached: through the nested models, on a pilot sample, then on all rows.

An `Optimizer` runs the solver as often as that takes, and returns an `Estimate`, which knows its
covariance.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from skcount._numerics.linalg import Matrix, dense
from skcount._optimize.covariance import cross_target_covariance, invert_information, score_products
from skcount._optimize.newton import Solution, Solver
from skcount._optimize.objective import Objective, Point
from skcount._optimize.sample import AnySample
from skcount._utils.arrays import Array
from skcount._utils.messages import Progress

#: The tolerance and the iterations of a preliminary run, which only supplies a starting point.
_STAGE_TOL, _STAGE_ITERATIONS = 1e-4, 30
#: On so many rows, a nested model's run stops at this gain, and then takes its last step too.
_MANY_ROWS, _EARLY_TOL = 20_000, 1e-3


class Optimizer:
    """The solver's runs in one fit, which share one budget of iterations."""

    def __init__(self, tol: float, max_iter: int, progress: Progress) -> None:
        self.tol, self.max_iter, self.progress = tol, max_iter, progress
        self.n_iter = 0

    @property
    def is_out_of_iterations(self) -> bool:
        return self.n_iter >= self.max_iter

    @contextmanager
    def loose_tolerance(self, tol: float) -> Iterator[None]:
        """Within this block, stop at ``tol`` if that is the looser tolerance."""
        original, self.tol = self.tol, max(tol, self.tol)
        try:
            yield
        finally:
            self.tol = original

    def _report(self, objective: Objective, point: Point, gain: float) -> None:
        self.n_iter += 1
        if self.progress.verbose:
            self.progress.say(
                f"iteration {self.n_iter:3d}: mean log-likelihood "
                f"{objective.penalty(point.x) - point.value:.10f}, next gain {gain:.1e} "
                f"({objective.is_free.sum()} parameters, {objective.sample.n_rows:,} rows)"
            )

    def run(self, objective: Objective, x: Array, hessian: Matrix | None) -> Estimate:
        """Solve from ``x``. If that is slow, go on under the parameters' ``ridge_link``."""
        layout, remaining = objective.layout, self.max_iter - self.n_iter
        has_ridge_links = any(parameter.ridge_link for parameter in layout.shared_parameters)
        budget = min(remaining, _STAGE_ITERATIONS) if has_ridge_links else remaining
        solution = Solver(objective, self.tol, budget, self._report).solve(x, hessian)
        if solution.converged or not has_ridge_links or self.is_out_of_iterations:
            return Estimate(objective, solution, [(objective, solution.point)])
        shared = [
            replace(parameter, link=parameter.ridge_link or parameter.link, ridge_link=None)
            for parameter in layout.shared_parameters
        ]
        relinked, x = replace(layout, shared_parameters=shared), solution.point.x
        x = relinked.pack(layout.coefficients(x), layout.shared_values(x))
        return self.run(replace(objective, layout=relinked), x, None)

    def _approach(
        self, objective: Objective, x: Array, is_nested: bool = False
    ) -> tuple[Array, Array | None]:
        """Get close to the optimum. Return that point, and an approximate Hessian there.

        The Hessian of a model that ``is_nested`` in the next one is not needed, so on large data
        its last step is checked by the value alone.
        """
        budget = min(_STAGE_ITERATIONS, (self.max_iter - self.n_iter) // 3)
        if not budget:
            return x, None
        n_rows = (objective.sample.unmerged or objective.sample).n_rows
        stops_early = is_nested and objective.is_light and n_rows >= _MANY_ROWS
        tol = max(self.tol, _EARLY_TOL if stops_early else _STAGE_TOL)
        solver = Solver(objective, tol, budget, self._report, False)
        solution = solver.solve(x)
        x = solution.point.x
        ahead = np.clip(x + solution.last_step, *objective.layout.bounds)
        if solution.converged and objective.defers_hessian:  # the next run evaluates its start
            x = ahead
        elif solution.converged and stops_early:
            ahead = solver.constraints.enforce(ahead)[0]
            x = ahead if objective.value(ahead) < solution.point.value else x
        return x, solver.hessian

    def approach_on_pilot(self, objective: Objective, x: Array) -> tuple[Array, Array | None]:
        """`_approach` on the pilot sample, for a model that has stages of its own."""
        pilot = _on_pilot(objective)
        x, hessian = self._approach(pilot, x)
        # The outer product on all the rows is a better guide than the pilot's, and costs little.
        return x, None if objective.defers_hessian and pilot is not objective else hessian

    def maximise(self, objective: Objective, x: Array, warm: bool) -> Estimate:
        """Maximise in stages, or directly if ``x`` is a ``warm`` start.

        Each stage starts at the optimum of the model nested in it, and so can only improve on that.
        """
        layout, hessian = objective.layout, None
        if not warm:
            pilot, stages = _on_pilot(objective), np.unique(layout.stages[objective.is_free])
            for stage in stages[:-1] if pilot is objective else stages:
                is_free = objective.is_free & (layout.stages <= stage)
                x, hessian = self._approach(replace(pilot, is_free=is_free), x, stage < stages[-1])
            hessian = None if pilot is objective else hessian
        return self.run(objective, x, hessian)

    def two_step(self, objective: Objective, x: Array, coupling: Array) -> Estimate:
        """Estimate the coefficients without the ``coupling``, and then the shared parameters.

        The second step alternates between the coupling and the other shared parameters. The
        coefficients' error is carried into its covariance (Murphy and Topel).
        """
        separate = replace(objective, is_free=objective.is_free & ~coupling)
        first = self.maximise(separate, np.where(coupling, 0.0, x), warm=False).solution
        shared = np.arange(len(x)) >= objective.layout.n_coefficients
        groups = [mask for mask in (coupling, shared & ~coupling) if mask.any()]
        last, converged = first, False
        constrained = np.zeros(len(x), dtype=bool)
        while not converged and not self.is_out_of_iterations:
            self._report(objective, last.point, np.nan)  # a round counts as one iteration
            previous_value = last.point.value
            for is_free in groups:
                last = Solver(replace(objective, is_free=is_free), self.tol, 50).solve(last.point.x)
                constrained = last.constrained if is_free is coupling else constrained
            converged = previous_value - last.point.value <= self.tol
        point = objective.evaluate(last.point.x, curvature=True)
        assert point.hessian is not None
        first_inverse = inverse_information(separate, first.point, first.normals) * ~shared[:, None]
        second_inverse = inverse_information(
            replace(objective, is_free=shared), point, last.normals
        )
        solution = replace(
            first, point=point, converged=first.converged and converged, constrained=constrained
        )
        influence = np.hstack(
            [first_inverse - second_inverse @ point.hessian @ first_inverse, second_inverse]
        )
        equations = [(separate, first.point), (objective, point)]
        return Estimate(objective, solution, equations, influence)


@dataclass(frozen=True)
class Estimate:
    """A solution, and the estimating equations ``(objective, point)`` that it solves."""

    objective: Objective
    solution: Solution
    equations: list[tuple[Objective, Point]]
    #: Maps the equations' mean scores, laid side by side, to the error of the estimate.
    influence: Array | None = None

    @cached_property
    def inverse_information(self) -> Array:
        """The inverse information of the first equations, which determine the coefficients."""
        return inverse_information(*self.equations[0], self.solution.normals)

    def covariance(self, clusters: AnySample | None, prior: sparse.csr_array) -> Array:
        """The covariance of ``x``: model-based, or the sandwich over the units of ``clusters``.

        ``prior`` is the precision of the coefficients that are random effects. It is part of the
        Hessian already. It is added to the sandwich's middle too, since robust intervals would
        otherwise ignore the shrinkage.
        """
        weight = self.objective.sample.total_weight
        if self.influence is None and clusters is None:
            return self.inverse_information / weight
        influence = self.inverse_information if self.influence is None else self.influence
        if clusters is None:
            score_cov = linalg.block_diag(*(dense(p.hessian) for _, p in self.equations)) * weight
            if len(self.equations) > 1:
                first, point = self.equations[0]
                first = replace(first, holds_scores=True)
                score_cov[: len(point.x), : len(point.x)] += cross_target_covariance(first, point)
        else:
            score_cov = score_products(
                [(replace(o, sample=clusters, holds_scores=True), p.x) for o, p in self.equations]
            )
            score_cov[: prior.shape[0], : prior.shape[0]] += prior.toarray() if prior.nnz else 0.0
        return np.asarray(influence @ score_cov @ influence.T / weight**2)


def inverse_information(objective: Objective, point: Point, normals: Array) -> Array:
    """The inverse Hessian, allowing for bounds and for active constraints with these normals."""
    assert point.hessian is not None
    interior = objective.is_free & ~objective.layout.has_no_standard_error(point.x)
    # Only the coefficients of monotone terms keep a standard error on a bound.
    on_bound = np.flatnonzero(interior & objective.layout.on_bound(point.x))
    bound_normals = (np.arange(len(interior)) == on_bound[:, None]).astype(float)
    inverse = invert_information(point.hessian, interior, np.vstack([normals, bound_normals]))
    constrained = np.zeros(len(interior), dtype=bool)
    for family in objective.likelihood.row_constraints:
        constrained |= family(objective).scaled & normals.any(axis=0)
    if not constrained.any():
        return inverse
    # The likelihood still rises across the boundary, so its curvature that way is arbitrary, and
    # would leak into every standard error. The other parameters get the standard errors that they
    # have with the constrained ones fixed.
    conditional = invert_information(point.hessian, interior & ~constrained, bound_normals)
    return np.asarray(conditional + inverse * np.outer(constrained, constrained))


def pilot_sample(sample: AnySample, n_parameters: int) -> AnySample:
    """A sample that locates the optimum well at a small share of the cost, or all the rows."""
    n_rows = max(30_000, 300 * n_parameters)
    return (
        sample.subsample(n_rows) if sample.n_rows > 4 * n_rows and sample.n_units > 1000 else sample
    )


def pilot_of(objective: Objective) -> AnySample:
    """The objective's pilot sample, or its own sample if that has too few rows for one."""
    source = objective.pilot_source
    pilot = pilot_sample(source, objective.layout.size)
    return objective.sample if pilot is source else pilot


def _on_pilot(objective: Objective) -> Objective:
    """The objective on the pilot sample, or itself if there are too few rows for one."""
    layout, pilot = objective.layout, pilot_of(objective)
    if pilot is objective.sample:
        return objective
    # A weak ridge penalty keeps the effect finite for a level that has no claims in the pilot.
    weak_ridge = sparse.diags_array(0.1 * (layout.column_of > 0) / pilot.total_weight)
    return replace(
        objective,
        sample=pilot,
        penalty_matrix=sparse.csr_array(objective.penalty_matrix + weak_ridge),
    )
