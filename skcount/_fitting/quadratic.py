"""The local model of one Newton step: a convex quadratic under linear inequalities."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse

from skcount._arrays import Array
from skcount._fitting.symmetric import Cholesky, Matrix, dense, part, rescale, with_diagonal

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
