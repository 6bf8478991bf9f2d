"""The term that makes the shared parameters' estimates those of the marginal likelihood.

Fitted effects absorb part of the counts' variation, so the penalised likelihood finds too little
overdispersion, as a sample variance does when it is divided by n and not by n - p. The Laplace
approximation integrates the coefficients out, which adds ``-log det(precision) / 2``. A
`LaplaceTerm` is a quadratic in the shared parameters that stands in for this, and a
`MarginalObjective` is an objective with that term.

The precision is that of the penalised coefficients, with the others eliminated. So a term that is
shrunk to nothing changes no estimate, and the flat prior of an intercept cannot pull at a parameter
that trades off against it. It is differentiated by finite differences, which take one Hessian for
each shared parameter and nothing else of the model.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import sparse

from skcount._numerics.jet import Jet
from skcount._numerics.linalg import Cholesky, Matrix, add_to_corner, submatrix
from skcount._optimize.cholesky import CholeskyPoint, covariance_entries
from skcount._optimize.layout import Layout
from skcount._optimize.objective import Objective, Point, _Sums
from skcount._utils.arrays import Array

#: A precision for every coefficient, so that one without a finite estimate still has a variance.
VAGUE_PRECISION = 1e-4
#: A finite difference's relative step; and that of a Hessian that is itself found by differences.
_STEP, _COARSE_STEP = 1e-4, 1e-3
#: The relative changes in the precision between which it is neither rounding nor too coarse.
_LEAST_CHANGE, _LARGEST_CHANGE = 1e-12, 1e-2


@dataclass(frozen=True)
class LaplaceTerm:
    """``log det(precision) / 2`` per unit of weight, as a quadratic around ``centre``.

    Its coordinates mean the same in every layout. They are the shared parameters as the model takes
    them, but a shape's reciprocal: the targets' variances are about linear in these. Several shapes
    trade off along a ridge, which is straight only in their logarithms, so those are taken instead.
    """

    centre: Array
    slope: Array
    #: ``tr(V dH_i V dH_j) / 2``, for the precision ``H`` and its inverse ``V``. It makes up for the
    #: curvature that the likelihood lacks away from its own maximum.
    curvature: Array
    #: Whether covariances take the place of ``sigma`` and ``correlation``, or of their ``root``.
    has_covariances: bool

    @classmethod
    def around(
        cls, reported: Objective, solved: Objective, x: Array, is_penalised: Array
    ) -> LaplaceTerm | None:
        """The term at the point ``x`` of ``solved``; None if the likelihood is not concave there.

        ``reported`` is the same objective in the model's own layout.
        """
        objective, weight = solved, solved.sample.total_weight
        if has_covariances := any(p.name == "root" for p in solved.layout.shared_parameters):
            objective = replace(solved, layout=reported.layout, is_free=reported.is_free)
            x = _in_layout(reported.layout, CholeskyPoint(reported, solved, x))
        layout, n = objective.layout, objective.layout.n_coefficients
        of_coefficients = replace(objective, is_free=objective.is_free & (np.arange(len(x)) < n))
        base, is_inside = of_coefficients.evaluate(x, curvature=True), ~layout.on_bound(x)[:n]
        cov, unpenalised_cov = (
            _covariance(base, weight, kept) for kept in (is_inside, is_inside & ~is_penalised)
        )
        if cov is None or unpenalised_cov is None:
            return None
        centre, moves, changes = _coordinates(layout, x, has_covariances)[0], [], []
        step = _STEP if objective.likelihood.has_hessian else _COARSE_STEP
        for i in np.flatnonzero(objective.is_free & ~of_coefficients.is_free).tolist():
            moved, change, size = _precision_change(of_coefficients, base, cov, i, step)
            move = _coordinates(layout, moved, has_covariances)[0] - centre
            # Along a ridge of the likelihood the change is of second order, and is no slope.
            second_order = 10 * step * np.abs(move / np.maximum(np.abs(centre), 1.0)).max()
            if max(second_order, _LEAST_CHANGE) < size <= _LARGEST_CHANGE:
                moves.append(move)
                changes.append(change)
        cov -= unpenalised_cov
        traces, products = np.zeros(len(changes)), np.zeros((len(changes),) * 2)
        for k, change in enumerate(changes):
            traces[k], transported = (change * cov).sum(), cov @ (change @ cov)
            products[k] = [(other * transported).sum() for other in changes]
        to_moves = _pseudoinverse(np.reshape(moves, (len(moves), len(centre))))
        slope, curvature = to_moves @ traces, to_moves @ products @ to_moves.T
        return cls(centre, slope / (2 * weight), curvature / (2 * weight), has_covariances)

    def at(self, layout: Layout, x: Array) -> tuple[float, Array, Array]:
        """The value, and the gradient and the Hessian in the shared entries of ``x``."""
        values, jacobian, second = _coordinates(layout, x, self.has_covariances)
        move = values - self.centre
        slope = self.slope + self.curvature @ move
        hessian = jacobian.T @ self.curvature @ jacobian + np.tensordot(slope, second, 1)
        return float((self.slope + slope) @ move / 2), slope @ jacobian, hessian

    def distance(self, layout: Layout, x: Array) -> float:
        """Per unit of weight, how much the precision has changed between the centre and ``x``."""
        move = _coordinates(layout, x, self.has_covariances)[0] - self.centre
        return float(move @ self.curvature @ move)


@dataclass(frozen=True, kw_only=True)
class MarginalObjective(Objective):
    """An objective whose penalty includes a `LaplaceTerm`."""

    term: LaplaceTerm

    @classmethod
    def of(cls, objective: Objective, term: LaplaceTerm) -> MarginalObjective:
        return cls(**{f.name: getattr(objective, f.name) for f in fields(Objective)}, term=term)

    def penalty(self, x: Array) -> float:
        return super().penalty(x) + self.term.at(self.layout, x)[0]

    def _point(self, x: Array, sums: _Sums) -> Point:
        point, n = super()._point(x, sums), self.layout.n_coefficients
        point.gradient[n:] += self.term.at(self.layout, x)[1] * self.is_free[n:]
        return point

    def _hessian(self, x: Array, sums: _Sums) -> Matrix:
        return add_to_corner(super()._hessian(x, sums), term_hessian(self, x))


def term_hessian(objective: Objective, x: Array) -> sparse.csr_array:
    """The part of the objective's Hessian that comes from its `LaplaceTerm`, if it has one."""
    n = objective.layout.n_coefficients
    shared, is_free = np.zeros((len(x) - n,) * 2), objective.is_free[n:]
    if isinstance(objective, MarginalObjective):
        shared = objective.term.at(objective.layout, x)[2] * np.outer(is_free, is_free)
    return sparse.csr_array(sparse.block_diag([sparse.csr_array((n, n)), shared], format="csr"))


def _covariance(point: Point, weight: float, kept: Array) -> Array | None:
    """The posterior covariance of the ``kept`` coefficients given the others, which get zeros."""
    indices, out = np.flatnonzero(kept), np.zeros((len(kept),) * 2)
    if len(indices):
        vague = VAGUE_PRECISION * sparse.eye_array(len(indices), format="csr")
        factor = Cholesky.of(add_to_corner(weight * submatrix(point.hessian, indices), vague))
        if factor is None:
            return None
        out[np.ix_(indices, indices)] = factor.inverse()
    return out


def _precision_change(
    objective: Objective, base: Point, cov: Array, i: int, relative_step: float
) -> tuple[Array, Matrix, float]:
    """Move shared entry ``i`` a little, with the coefficients following their optimum.

    Returns the new point, the change in the coefficients' precision, and its relative size.
    """
    assert base.hessian is not None
    x, n, weight = base.x, len(cov), objective.sample.total_weight
    lower, upper = objective.layout.bounds[:, i]
    step = relative_step * max(abs(x[i]), 1.0) * (1.0 if x[i] - lower <= upper - x[i] else -1.0)
    for _ in range(4):
        moved = x + step * (np.arange(len(x)) == i)
        moved[:n] += weight * (cov @ (base.gradient - objective.evaluate(moved).gradient)[:n])
        change = weight * (objective.evaluate(moved, curvature=True).hessian - base.hessian)[:n, :n]
        size = np.abs(change.diagonal() / (1 + weight * abs(base.hessian.diagonal()[:n]))).max()
        if not size > _LARGEST_CHANGE:
            break
        step *= relative_step / size
    return moved, change, float(size)


def _coordinates(layout: Layout, x: Array, has_covariances: bool) -> tuple[Array, Array, Array]:
    """A `LaplaceTerm`'s coordinates, and their two derivatives in the shared entries of ``x``."""
    parameters: dict[str, dict[tuple[int, ...], Jet]] = {
        parameter.key: {} for parameter in layout.shared_parameters
    }
    shapes = {parameter.name for parameter, _ in layout.entries if all(parameter.limits)}
    for i, (parameter, entry) in enumerate(layout.entries):
        variable = Jet.variable(x[layout.n_coefficients + i], i, 2)
        value = parameter.link.to_model(variable)
        if parameter.name in shapes:
            value = value.reciprocal() if len(shapes) == 1 else value.log()
        parameters[parameter.key][entry.position] = value
    replaced = ("sigma", "correlation", "root") if has_covariances else ()
    jets = [jet for key in parameters if key not in replaced for jet in parameters[key].values()]
    if has_covariances:
        jets += covariance_entries(parameters, len(layout.active)).values()
    size = len(layout.entries)
    first, second = np.zeros((len(jets), size)), np.zeros((len(jets), size, size))
    for k, jet in enumerate(jets):
        first[k, list(jet.first)] = list(jet.first.values())
        for (i, j), partial in (jet.second or {}).items():
            second[k, i, j] = second[k, j, i] = partial
    return np.array([jet.value for jet in jets], dtype=float), first, second


def _in_layout(layout: Layout, point: CholeskyPoint) -> Array:
    values = point.values
    shared = [v for p in layout.shared_parameters for v in p.from_attribute(values[p.name])]
    return layout.pack(point.coefficients, shared)


def _pseudoinverse(moves: Array) -> Array:
    """The pseudoinverse of rows of very different lengths."""
    lengths = np.maximum(np.linalg.norm(moves, axis=1), 1e-300)
    return np.asarray(np.linalg.pinv(moves / lengths[:, None], 1e-8) / lengths)
