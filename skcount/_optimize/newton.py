"""Newton's method under bounds and constraints (sequential quadratic programming).

At each iterate the `Solver` sets up a `QuadraticProgram`, a convex quadratic model of the objective
under linearised constraints, and searches along the `Step` that solves it. Every iterate is
feasible, so the likelihood is always defined and is the only merit function.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse

from skcount._numerics.linalg import (
    Cholesky,
    Matrix,
    dense,
    rescale,
    stored_entries,
    submatrix,
    with_diagonal,
)
from skcount._optimize.constraints import WorkingSet
from skcount._optimize.objective import Objective, Point
from skcount._utils.arrays import Array, Value

#: The largest Hessian that is made positive definite through its eigenvalues.
_EIGEN_LIMIT = 1500

#: Over a step shorter than this, the quadratic model needs no checking.
_SHORT_STEP = 0.02

#: While the Hessian is deferred, the scores' outer product stands in for it where a step gains more
#: than this, and BFGS updates follow. After so many steps, slow progress ends the deferral.
_OUTER_PRODUCT_GAIN, _DEFERRED_STEPS = 1e-4, 8


class Step(NamedTuple):
    direction: Array
    #: The Lagrange multipliers of the working set.
    multipliers: Array
    #: The fall in the objective that the quadratic model predicts.
    gain: float

    @property
    def length(self) -> float:
        return float(np.abs(self.direction).max(initial=0.0))

    @property
    def is_short(self) -> bool:
        return self.length < _SHORT_STEP


@dataclass(frozen=True)
class Solution:
    """Where the solver stopped."""

    point: Point
    converged: bool
    #: The last Newton step. It stays long where a parameter is on its way to infinity.
    last_step: Array
    #: A mask of the parameters that an active constraint limits, and those constraints' gradients.
    constrained: Array
    normals: Array


class Solver:
    """Minimises an objective, until a Newton step promises a gain of at most ``tol``.

    Where a Hessian costs much more than a gradient, it is updated by BFGS between exact
    evaluations. With ``exact_finish``, convergence is judged on the exact Hessian, and the solution
    includes it. If the objective ``defers_hessian``, the first exact one comes as late as it can.
    """

    def __init__(
        self,
        objective: Objective,
        tol: float,
        max_iter: int,
        report: Callable[[Objective, Point, float], None] | None = None,
        exact_finish: bool = True,
    ) -> None:
        self.objective, self.tol, self.max_iter, self.report = objective, tol, max_iter, report
        self.exact_finish = exact_finish
        self.constraints = WorkingSet(objective)

    def solve(self, x: Array, hessian: Matrix | None = None) -> Solution:
        """Start at ``x``, with a guess at the Hessian if there is one."""
        x, nearly_active = self.constraints.enforce(x)
        self.constraints.relinearise(x, nearly_active)
        self._is_deferring = self.objective.defers_hessian
        if hessian is None and self._is_deferring:
            self.point = self.objective.evaluate_with_outer_product(x)
            hessian = self.point.outer_product
        else:
            self.point = self.objective.evaluate(x, curvature=hessian is None)
        if not _is_finite(self.point):
            raise FloatingPointError("The likelihood is not finite at the starting values.")
        self.hessian = self.point.hessian if hessian is None else hessian
        self._n_inexact_steps, self._last_gain = 0, np.inf
        step = Step(np.zeros(len(x)), np.zeros(0), np.inf)
        converged, n_iter = False, 0
        while n_iter < self.max_iter:
            n_iter += 1
            quadratic, step = self.propose()
            if self.report:
                self.report(self.objective, self.point, step.gain)
            if converged := self.check_convergence(step):
                self.polish(quadratic, step)
                break
            n_constraints, has_exact_hessian = (
                len(self.constraints.keys),
                self.point.hessian is not None,
            )
            if accepted := self.line_search(quadratic, step, self.wants_hessian(step)):
                self.move_to(accepted)
            elif not has_exact_hessian:
                self.move_to(self.objective.with_hessian(self.point))
            elif len(self.constraints.keys) == n_constraints:
                # No step helps. That is convergence if the predicted gain is below the noise.
                converged = step.gain <= max(self.tol, 1e-3 * self.objective.accuracy)
                break
        if self.point.hessian is None and self.exact_finish:
            self.point = self.objective.with_hessian(self.point)
        is_active = self.constraints.multipliers > 0
        return Solution(
            self.point,
            converged,
            step.direction,
            self.constraints.constrained_parameters(),
            self.constraints.jacobian[is_active],
        )

    def propose(self) -> tuple[QuadraticProgram, Step]:
        """The Newton step of the Lagrangian, damped until it lies within a trust region."""
        assert self.hessian is not None
        x, gradient, working_set = self.point.x, self.point.gradient, self.constraints
        lower, upper = np.where(self.objective.is_free, self.objective.layout.bounds - x, 0.0)
        hessian = self.hessian - working_set.curvature(x)
        # A parameter pressed against its bound should not distort the step of the others.
        lagrangian_gradient = gradient - working_set.multipliers @ working_set.jacobian
        pressed = ((lower == 0) & (lagrangian_gradient > 0)) | (
            (upper == 0) & (lagrangian_gradient < 0)
        )
        diagonal = hessian.diagonal()
        diagonal = np.where(pressed, np.abs(diagonal) + np.abs(lagrangian_gradient), diagonal)
        hessian = rescale(hessian, 1.0 * ~pressed) if pressed.any() else hessian
        radius, damping = np.maximum(np.abs(x), 4.0), 0.0
        normals = working_set.jacobian[working_set.multipliers > 0]
        while True:
            damped = with_diagonal(hessian.copy(), diagonal + damping / radius**2)
            quadratic = QuadraticProgram(gradient, damped, lower, upper, normals)
            step = quadratic.solve(working_set.values, working_set.jacobian)
            if step is None and damping > 1e12:  # the linearised constraints contradict
                step = Step(np.zeros(len(x)), np.zeros(len(working_set.keys)), np.inf)
            relative_length = (
                np.inf if step is None else np.abs(step.direction / radius).max(initial=0.0)
            )
            if step is not None and relative_length <= 1.0:
                working_set.multipliers = step.multipliers
                return quadratic, step
            damping = max(
                4 * damping, 1e-10 if step is None else step.gain / relative_length / 4, 1e-16
            )

    def check_convergence(self, step: Step) -> bool:
        if not self.exact_finish:
            return step.gain <= self.tol
        return self.point.hessian is not None and step.gain <= (
            self._polish_tol(step.length) if step.is_short else self.tol
        )

    def _polish_tol(self, length: float) -> float:
        """The gain from which `polish` alone gets within ``tol``, where that saves real time.

        The quadratic model's error is about the gain times the step's ``length``.
        """
        objective = self.objective
        if objective.defers_hessian:
            return 1e4 * self.tol
        if not objective.is_light:
            return self.tol * (100.0 if objective.hessian_cost else 1.0)
        if not objective.hessian_cost or objective.needs_last_hessian:
            return self.tol
        return self.tol * float(np.clip(100.0 * _SHORT_STEP / max(length, 1e-300), 100.0, 1e4))

    def wants_hessian(self, step: Step) -> bool:
        """Whether the next point should come with its exact Hessian."""
        cost = self.objective.hessian_cost
        contraction, self._last_gain = step.gain / self._last_gain, step.gain + 1e-300
        patience = _DEFERRED_STEPS if self._is_deferring else 2 * cost / 3
        stalled = self._n_inexact_steps >= patience and contraction > 0.2
        is_cheap = cost == 0 or sparse.issparse(self.hessian)  # an update would fill in its zeros
        if self.objective.defers_hessian:
            # A Hessian that comes too early must be taken again, so wait for a short, small step.
            limit = 3.0 * self._polish_tol(step.length) if step.is_short else self.tol
            is_last = step.gain <= limit
        else:
            share = float(np.clip(contraction, 1e-3, 1.0))
            is_last = step.gain * share <= self._polish_tol(step.length * share**0.5)
        return is_cheap or stalled or (self.exact_finish and is_last)

    def feasible_trial(
        self, quadratic: QuadraticProgram, length: float
    ) -> tuple[Array, float] | None:
        """A feasible point for a step of this ``length``, and its predicted gain.

        Any constraint that the step violates joins the working set, and the step is solved again.
        """
        x, working_set = self.point.x, self.constraints
        for _ in range(6):
            if (step := quadratic.solve(working_set.values, working_set.jacobian, length)) is None:
                return None
            proposal = self._step_within_bounds(
                self._second_order_correction(quadratic, step, length)
            )
            trial, new_keys = working_set.enforce(proposal)
            if new_keys:
                working_set.relinearise(x, new_keys)
            if not new_keys or np.allclose(trial, proposal, rtol=1e-10, atol=0.0):
                break
        assert step is not None
        return trial, step.gain

    def _step_within_bounds(self, direction: Array) -> Array:
        """The point after a step in ``direction``, exactly on any bound that it reaches."""
        x, (lower, upper) = self.point.x, self.objective.layout.bounds
        moved = np.where(direction >= upper - x, upper, x + direction)
        return np.where(direction <= lower - x, lower, moved)

    def _second_order_correction(
        self, quadratic: QuadraticProgram, step: Step, length: float
    ) -> Array:
        """Correct the step for the constraints' curvature, so that it stays on their boundary."""
        working_set, direction = self.constraints, step.direction
        change = np.linalg.norm(direction)
        for _ in range(4 if working_set.keys else 0):
            shifted_values = (
                working_set.values_at(self.point.x + direction) - working_set.jacobian @ direction
            )
            if not np.isfinite(shifted_values).all():
                break
            corrected = quadratic.solve(shifted_values, working_set.jacobian, length)
            if (
                corrected is None
                or (size := np.linalg.norm(corrected.direction - direction)) > change
            ):
                break
            direction, change = corrected.direction, size
            if change < 1e-11:
                break
        return direction

    def line_search(self, quadratic: QuadraticProgram, step: Step, curvature: bool) -> Point | None:
        """Shorten the step along its constrained arc until the objective falls."""
        objective, current, length = self.objective, self.point, 1.0
        # An exact Hessian comes in the same pass, so ask for it in the hope of a full step.
        eager_hessian = curvature and objective.likelihood.has_hessian
        is_far = self._is_deferring and step.gain > _OUTER_PRODUCT_GAIN and not curvature
        while length > 1e-10 and length * step.gain > 1e-16:
            if candidate := self.feasible_trial(quadratic, length):
                x, gain = candidate
                if is_far:
                    trial = objective.evaluate_with_outer_product(x)
                else:
                    trial = objective.evaluate(x, eager_hessian and length == 1.0)
                decrease = current.value - trial.value
                if abs(decrease) < objective.accuracy and gain < objective.accuracy:
                    # The values are too close to compare; the gradients still can be.
                    decrease = 0.5 * (current.gradient + trial.gradient) @ (current.x - trial.x)
                if _is_finite(trial) and decrease > 1e-4 * gain:
                    if curvature and trial.hessian is None:
                        trial = objective.with_hessian(trial)
                    if _is_finite(trial):
                        return trial
            length *= 0.3
        return None

    def move_to(self, point: Point) -> None:
        """Accept ``point``, with its exact Hessian, its outer product, or else a BFGS update."""
        assert self.hessian is not None
        if point.hessian is not None and _is_finite(point):
            self.hessian, self._n_inexact_steps, self._is_deferring = point.hessian, 0, False
        elif point.outer_product is not None:
            self.hessian = point.outer_product
            self._n_inexact_steps += 1
        else:
            s, y = point.x - self.point.x, point.gradient - self.point.gradient
            hs = self.hessian @ s
            if s @ y > 0 and s @ hs > 0:
                self.hessian = self.hessian + np.outer(y, y / (s @ y)) - np.outer(hs, hs / (s @ hs))
            self._n_inexact_steps += 1
        self.point = point
        self.constraints.relinearise(point.x)
        self.constraints.drop_inactive()

    def polish(self, quadratic: QuadraticProgram, step: Step) -> None:
        """Take the last, short step too: it squares the error, and seldom needs an evaluation."""
        if not self.exact_finish or (candidate := self.feasible_trial(quadratic, 1.0)) is None:
            return
        current, move = self.point, candidate[0] - self.point.x
        assert current.hessian is not None
        change = current.gradient @ move + 0.5 * move @ current.hessian @ move
        length = np.abs(move).max(initial=0.0)
        if length >= _SHORT_STEP:
            polished = self.objective.evaluate(candidate[0], curvature=True)
            if _is_finite(polished) and polished.value <= current.value:
                self.point = polished
        elif change <= 1e-14 and length > 1e-7 and self.objective.needs_last_hessian:
            polished = self.objective.evaluate(candidate[0], curvature=True)
            self.point = polished if _is_finite(polished) else current
        elif change <= 1e-14:
            x, value = candidate[0], current.value + change
            if self.objective.likelihood.integration_points:  # its gradient is not exact
                value = self.objective.value(x)
            gradient = current.gradient + current.hessian @ move
            self.point = current._replace(x=x, value=value, gradient=gradient)


def _is_finite(point: Point) -> bool:
    parts: list[Value] = [
        point.value,
        point.gradient,
        0.0 if point.hessian is None else stored_entries(point.hessian),
    ]
    return all(np.isfinite(values).all() for values in parts)


class QuadraticProgram:
    """Minimises ``g'd + d'Hd / 2`` subject to ``lower <= d <= upper`` and ``values + J d >= 0``.

    Entries with ``lower == upper`` stay at 0. ``hessian`` is overwritten.
    """

    def __init__(
        self, gradient: Array, hessian: Matrix, lower: Array, upper: Array, normals: Array
    ) -> None:
        self._free = free = lower < upper
        self._lower, self._upper = lower, upper
        if not free.all():
            hessian = submatrix(hessian, np.flatnonzero(free))
        # A floor on the curvature keeps a flat direction's step finite and well scaled.
        floor = 1e-4 * np.abs(gradient[free]) + 1e-15
        diagonal = hessian.diagonal()
        diagonal = np.where(np.abs(diagonal) < floor, floor, diagonal * (1 + 1e-14))
        hessian = with_diagonal(hessian, diagonal)
        self._scale = abs(hessian).sum(axis=1) ** -0.5
        hessian = rescale(hessian, self._scale)
        self._factor = _convex_factor(hessian, normals[:, free] * self._scale)
        self._whitened_gradient = self._whiten(gradient[None])[0]
        self._bounded_below = np.flatnonzero(free & np.isfinite(lower))
        self._bounded_above = np.flatnonzero(free & np.isfinite(upper))
        bound_normals = np.zeros((len(self._bounded_below) + len(self._bounded_above), len(free)))
        bound_normals[range(len(self._bounded_below)), self._bounded_below] = 1.0
        bound_normals[
            range(len(self._bounded_below), len(bound_normals)), self._bounded_above
        ] = -1.0
        self._bound_normals = self._whiten(bound_normals)

    def _whiten(self, rows: Array) -> Array:
        """Express linear forms in the coordinates in which the Hessian is the identity."""
        scaled = rows[:, self._free] * self._scale
        if not scaled.size:
            return np.asarray(scaled)
        return self._factor.solve(scaled.T).T

    def solve(self, values: Array, jacobian: Array, length: float = 1.0) -> Step | None:
        """The step for the gradient times ``length``; None if the constraints contradict."""
        normals = np.vstack([self._whiten(jacobian), self._bound_normals])
        slack = np.concatenate(
            [values, -self._lower[self._bounded_below], self._upper[self._bounded_above]]
        )
        unconstrained_step = -length * self._whitened_gradient
        multipliers = _least_distance_multipliers(normals, -(slack + normals @ unconstrained_step))
        if multipliers is None:
            return None
        z = unconstrained_step + multipliers @ normals
        direction = np.zeros(len(self._free))
        if len(z):
            direction[self._free] = self._scale * self._factor.solve_transposed(z)
        # Land on a bound exactly, so that a parameter there is exactly 0, or its reciprocal inf.
        on_lower, on_upper = np.split(multipliers[len(values) :] > 0, [len(self._bounded_below)])
        direction[self._bounded_below[on_lower]] = self._lower[self._bounded_below[on_lower]]
        direction[self._bounded_above[on_upper]] = self._upper[self._bounded_above[on_upper]]
        # Equal to -(g'd + d'Hd / 2) at the solution, but a sum of terms that cannot cancel.
        gain = (0.5 * z @ z + multipliers @ np.maximum(slack, 0.0)) / length
        direction = np.clip(direction, self._lower, self._upper)
        return Step(direction, multipliers[: len(values)] / length, float(gain))


def _convex_factor(hessian: Matrix, normals: Array) -> Cholesky:
    """The Cholesky factor of ``hessian``, or of a positive definite matrix close to it.

    ``normals`` are the gradients of the active constraints. Curvature added along them leaves the
    step as it is, which keeps convergence quadratic at a constrained optimum.
    """
    if (factor := Cholesky.of(hessian)) is not None:
        return factor
    if len(normals):
        unit_normals = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
        unit_normals = sparse.csr_array(unit_normals) if sparse.issparse(hessian) else unit_normals
        for weight in (1.0, 30.0, 1e3):
            if (
                factor := Cholesky.of(hessian + weight * unit_normals.T @ unit_normals)
            ) is not None:
                return factor
        hessian = hessian + unit_normals.T @ unit_normals
    if is_small := hessian.shape[0] <= _EIGEN_LIMIT:
        eigenvalues, eigenvectors = linalg.eigh(dense(hessian), check_finite=False)
        hessian = (eigenvectors * np.maximum(np.abs(eigenvalues), 1e-11)) @ eigenvectors.T
    shift = 1e-13 if is_small else 1e-6
    diagonal = hessian.diagonal().copy()
    while (factor := Cholesky.of(with_diagonal(hessian, diagonal + shift))) is None:
        shift *= 30
    return factor


def _least_distance_multipliers(normals: Array, shortfall: Array) -> Array | None:
    """The multipliers of the shortest ``w`` with ``normals @ w >= shortfall``.

    This is least-distance programming by non-negative least squares (Lawson and Hanson).
    """
    multipliers = np.zeros(len(normals))
    lengths = np.linalg.norm(normals, axis=1)
    distance = np.divide(shortfall, lengths, out=np.zeros(len(lengths)), where=lengths > 1e-150)
    if (worst := distance.max(initial=0.0)) <= 0:
        return multipliers
    near = (lengths > 1e-150) & (distance > -1e7 * worst)
    system = np.vstack([(normals[near] / lengths[near, None]).T, distance[near] / worst])
    sizes = np.linalg.norm(system, axis=0)
    target = np.zeros(len(system))
    target[-1] = 1.0
    try:
        weights, residual = optimize.nnls(system / sizes, target, maxiter=50 * len(sizes) + 50)
    except (RuntimeError, ValueError):
        return None
    if residual < 1e-9:
        return None
    multipliers[near] = weights / sizes * worst / (residual**2 * lengths[near])
    return multipliers
