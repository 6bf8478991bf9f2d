"""Newton's method under bounds and constraints (sequential quadratic programming).

Every iterate is feasible, so the likelihood is always defined and is the only merit function.

The local model of one Newton step: a convex quadratic under linear inequalities.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse

from skcount._numerics.linalg import Cholesky, Matrix, dense, entries, part, rescale, with_diagonal
from skcount._optimize.constraints import WorkingSet
from skcount._optimize.objective import Objective, Point
from skcount._utils.arrays import Array, Value

_EIGEN_LIMIT = 1500


class Step(NamedTuple):
    direction: Array
    multipliers: Array
    #: The fall in the objective that the model predicts.
    gain: float


def _convex_factor(hessian: Matrix, normals: Array) -> Cholesky:
    """The Cholesky factor of ``hessian``, or of a positive definite matrix close to it.

    ``normals`` are those of the binding constraints. Curvature added along them leaves the step
    as it is, which keeps convergence quadratic at a constrained optimum.
    """
    if (factor := Cholesky.of(hessian)) is not None:
        return factor
    if len(normals):
        unit = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
        unit = sparse.csr_array(unit) if sparse.issparse(hessian) else unit
        for stiffness in (1.0, 30.0, 1e3):
            if (factor := Cholesky.of(hessian + stiffness * unit.T @ unit)) is not None:
                return factor
        hessian = hessian + unit.T @ unit
    if is_small := hessian.shape[0] <= _EIGEN_LIMIT:
        values, vectors = linalg.eigh(dense(hessian), check_finite=False)
        hessian = (vectors * np.maximum(np.abs(values), 1e-11)) @ vectors.T
    shift = 1e-13 if is_small else 1e-6
    diagonal = hessian.diagonal().copy()
    while (factor := Cholesky.of(with_diagonal(hessian, diagonal + shift))) is None:
        shift *= 30
    return factor


class Quadratic:
    """Minimises ``g'd + d'Hd / 2`` subject to ``lower <= d <= upper`` and ``values + J d >= 0``.

    Entries with ``lower == upper`` stay at 0. ``hessian`` is overwritten.
    """

    def __init__(
        self, gradient: Array, hessian: Matrix, lower: Array, upper: Array, normals: Array
    ) -> None:
        self._free = free = lower < upper
        self._lower, self._upper = lower, upper
        if not free.all():
            hessian = part(hessian, np.flatnonzero(free))
        # A floor on the curvature keeps a flat direction's step finite and well scaled.
        floor = 1e-4 * np.abs(gradient[free]) + 1e-15
        diagonal = hessian.diagonal()
        diagonal = np.where(np.abs(diagonal) < floor, floor, diagonal * (1 + 1e-14))
        hessian = with_diagonal(hessian, diagonal)
        self._scale = abs(hessian).sum(axis=1) ** -0.5
        hessian = rescale(hessian, self._scale)
        self._factor = _convex_factor(hessian, normals[:, free] * self._scale)
        self._slope = self._whiten(gradient[None])[0]
        self._floors = np.flatnonzero(free & np.isfinite(lower))
        self._ceilings = np.flatnonzero(free & np.isfinite(upper))
        walls = np.zeros((len(self._floors) + len(self._ceilings), len(free)))
        walls[range(len(self._floors)), self._floors] = 1.0
        walls[range(len(self._floors), len(walls)), self._ceilings] = -1.0
        self._walls = self._whiten(walls)

    def _whiten(self, rows: Array) -> Array:
        """Linear forms, in the coordinates where the Hessian is the identity."""
        scaled = rows[:, self._free] * self._scale
        if not scaled.size:
            return np.asarray(scaled)
        return self._factor.solve(scaled.T).T

    def solve(self, values: Array, jacobian: Array, length: float = 1.0) -> Step | None:
        """The step for the gradient times ``length``; None if the constraints contradict."""
        normals = np.vstack([self._whiten(jacobian), self._walls])
        slack = np.concatenate([values, -self._lower[self._floors], self._upper[self._ceilings]])
        free_step = -length * self._slope
        multipliers = _project(normals, -(slack + normals @ free_step))
        if multipliers is None:
            return None
        z = free_step + multipliers @ normals
        direction = np.zeros(len(self._free))
        if len(z):
            direction[self._free] = self._scale * self._factor.solve_transposed(z)
        # Land on a bound exactly, so that "zero thinning" is 0 and "infinite shape" is inf.
        on_floor, on_ceiling = np.split(multipliers[len(values) :] > 0, [len(self._floors)])
        direction[self._floors[on_floor]] = self._lower[self._floors[on_floor]]
        direction[self._ceilings[on_ceiling]] = self._upper[self._ceilings[on_ceiling]]
        # Equal to -(g'd + d'Hd / 2) at the solution, but a sum of terms that cannot cancel.
        gain = (0.5 * z @ z + multipliers @ np.maximum(slack, 0.0)) / length
        direction = np.clip(direction, self._lower, self._upper)
        return Step(direction, multipliers[: len(values)] / length, float(gain))


def _project(normals: Array, shortfall: Array) -> Array | None:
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


#: Over a step shorter than this, the quadratic model needs no checking.
_SHORT_STEP = 0.02


@dataclass(frozen=True)
class Solution:
    point: Point
    converged: bool
    #: The last Newton step. It stays long where a parameter is on its way to infinity.
    last_step: Array
    #: The parameters that a binding constraint limits, and those constraints' gradients.
    constrained: Array
    normals: Array


class Solver:
    """Stops when a Newton step on the exact Hessian promises a gain of at most ``tol``.

    Where a Hessian costs much more than a gradient, it is updated by BFGS between refreshes.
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
        x, near = self.constraints.enforce(x)
        self.constraints.watch(x, near)
        self.point = self.objective.evaluate(x, curvature=hessian is None)
        if not _is_finite(self.point):
            raise FloatingPointError("The likelihood is not finite at the starting values.")
        self.hessian = self.point.hessian if hessian is None else hessian
        self._age, self._last_gain = 0, np.inf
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
            watched, exact = len(self.constraints.keys), self.point.hessian is not None
            if moved := self.line_search(quadratic, step, self.wants_hessian(step)):
                self.move_to(moved)
            elif not exact:
                self.move_to(self.objective.with_hessian(self.point))
            elif len(self.constraints.keys) == watched:
                # No step helps. That is convergence if the promise is lost in the noise.
                converged = step.gain <= max(self.tol, 1e-3 * self.objective.accuracy)
                break
        if self.point.hessian is None and self.exact_finish:
            self.point = self.objective.with_hessian(self.point)
        binding = self.constraints.multipliers > 0
        return Solution(
            self.point,
            converged,
            step.direction,
            self.constraints.binding(),
            self.constraints.jacobian[binding],
        )

    def propose(self) -> tuple[Quadratic, Step]:
        """The Newton step of the Lagrangian, damped if it would leap too far."""
        assert self.hessian is not None
        x, gradient, watched = self.point.x, self.point.gradient, self.constraints
        lower, upper = np.where(self.objective.moving, self.objective.layout.bounds - x, 0.0)
        hessian = self.hessian - watched.curvature(x)
        # A parameter pressed against its bound should not bend the step of the others.
        force = gradient - watched.multipliers @ watched.jacobian
        pressed = ((lower == 0) & (force > 0)) | ((upper == 0) & (force < 0))
        diagonal = hessian.diagonal()
        diagonal = np.where(pressed, np.abs(diagonal) + np.abs(force), diagonal)
        hessian = rescale(hessian, 1.0 * ~pressed) if pressed.any() else hessian
        reach, damping = np.maximum(np.abs(x), 4.0), 0.0
        normals = watched.jacobian[watched.multipliers > 0]
        while True:
            damped = with_diagonal(hessian.copy(), diagonal + damping / reach**2)
            quadratic = Quadratic(gradient, damped, lower, upper, normals)
            step = quadratic.solve(watched.values, watched.jacobian)
            if step is None and damping > 1e12:  # the watched constraints are beyond repair
                step = Step(np.zeros(len(x)), np.zeros(len(watched.keys)), np.inf)
            stretch = np.inf if step is None else np.abs(step.direction / reach).max(initial=0.0)
            if step is not None and stretch <= 1.0:
                watched.multipliers = step.multipliers
                return quadratic, step
            damping = max(4 * damping, 1e-10 if step is None else step.gain / stretch / 4, 1e-16)

    def check_convergence(self, step: Step) -> bool:
        if not self.exact_finish:
            return step.gain <= self.tol
        short = np.abs(step.direction).max(initial=0.0) < _SHORT_STEP
        return self.point.hessian is not None and step.gain <= (self._close if short else self.tol)

    @property
    def _close(self) -> float:
        """The gain from which `polish` alone gets within ``tol``, where that saves real time."""
        return self.tol * (100.0 if self.objective.hessian_cost else 1.0)

    def wants_hessian(self, step: Step) -> bool:
        """Whether the next point should come with its exact Hessian."""
        cost = self.objective.hessian_cost
        contraction, self._last_gain = step.gain / self._last_gain, step.gain + 1e-300
        expected = step.gain * np.clip(contraction, 1e-3, 1.0)
        stalled = self._age >= 2 * cost / 3 and contraction > 0.2
        is_cheap = cost == 0 or sparse.issparse(self.hessian)  # an update would fill in its zeros
        return is_cheap or stalled or (self.exact_finish and expected <= self._close)

    def feasible_trial(self, quadratic: Quadratic, length: float) -> tuple[Array, float] | None:
        """Take the step, watching any constraint that it breaks and bending around the curved."""
        x, watched = self.point.x, self.constraints
        for _ in range(6):
            if (step := quadratic.solve(watched.values, watched.jacobian, length)) is None:
                return None
            aim = self._on_bounds(self._bend(quadratic, step, length))
            trial, new = watched.enforce(aim)
            if new:
                watched.watch(x, new)
            if not new or np.allclose(trial, aim, rtol=1e-10, atol=0.0):
                break
        assert step is not None
        return trial, step.gain

    def _on_bounds(self, direction: Array) -> Array:
        x, (lower, upper) = self.point.x, self.objective.layout.bounds
        moved = np.where(direction >= upper - x, upper, x + direction)
        return np.where(direction <= lower - x, lower, moved)

    def _bend(self, quadratic: Quadratic, step: Step, length: float) -> Array:
        """Second-order corrections, which keep a full step on a curved boundary."""
        watched, direction = self.constraints, step.direction
        change = np.linalg.norm(direction)
        for _ in range(4 if watched.keys else 0):
            error = watched.values_at(self.point.x + direction) - watched.jacobian @ direction
            if not np.isfinite(error).all():
                break
            bent = quadratic.solve(error, watched.jacobian, length)
            if bent is None or (size := np.linalg.norm(bent.direction - direction)) > change:
                break
            direction, change = bent.direction, size
            if change < 1e-11:
                break
        return direction

    def line_search(self, quadratic: Quadratic, step: Step, curvature: bool) -> Point | None:
        """Shorten the step along its constrained arc until the objective falls."""
        objective, here, length = self.objective, self.point, 1.0
        # An exact Hessian comes in the same pass, so it is worth betting on the full step.
        bet = curvature and objective.likelihood.has_hessian
        while length > 1e-10 and length * step.gain > 1e-16:
            if found := self.feasible_trial(quadratic, length):
                trial, gain = objective.evaluate(found[0], bet and length == 1.0), found[1]
                fall = here.value - trial.value
                if abs(fall) < objective.accuracy and gain < objective.accuracy:
                    # The values are too close to compare; the gradients still can be.
                    fall = 0.5 * (here.gradient + trial.gradient) @ (here.x - trial.x)
                if _is_finite(trial) and fall > 1e-4 * gain:
                    if curvature and trial.hessian is None:
                        trial = objective.with_hessian(trial)
                    if _is_finite(trial):
                        return trial
            length *= 0.3
        return None

    def move_to(self, point: Point) -> None:
        assert self.hessian is not None
        if point.hessian is not None and _is_finite(point):
            self.hessian, self._age = point.hessian, 0
        else:
            s, y = point.x - self.point.x, point.gradient - self.point.gradient
            hs = self.hessian @ s
            if s @ y > 0 and s @ hs > 0:
                self.hessian = self.hessian + np.outer(y, y / (s @ y)) - np.outer(hs, hs / (s @ hs))
            self._age += 1
        self.point = point
        self.constraints.watch(point.x)
        self.constraints.forget_slack()

    def polish(self, quadratic: Quadratic, step: Step) -> None:
        """Take the last, short step too: it squares the error, and seldom needs an evaluation."""
        if not self.exact_finish or (found := self.feasible_trial(quadratic, 1.0)) is None:
            return
        here, move = self.point, found[0] - self.point.x
        assert here.hessian is not None
        change = here.gradient @ move + 0.5 * move @ here.hessian @ move
        length = np.abs(move).max(initial=0.0)
        if length >= _SHORT_STEP:
            there = self.objective.evaluate(found[0], curvature=True)
            if _is_finite(there) and there.value <= here.value:
                self.point = there
        elif change <= 1e-14 and length > 1e-7 and self.objective.sample.needs_last_hessian:
            there = self.objective.evaluate(found[0], curvature=True)
            self.point = there if _is_finite(there) else here
        elif change <= 1e-14:
            x, value = found[0], here.value + change
            if self.objective.likelihood.integration_points:  # its gradient is not exact
                mean = self.objective.log_likelihood(x) / self.objective.sample.total_weight
                value = self.objective.penalty(x) - mean
            gradient = here.gradient + here.hessian @ move
            self.point = here._replace(x=x, value=value, gradient=gradient)


def _is_finite(point: Point) -> bool:
    parts: list[Value] = [
        point.value,
        point.gradient,
        0.0 if point.hessian is None else entries(point.hessian),
    ]
    return all(np.isfinite(part).all() for part in parts)
