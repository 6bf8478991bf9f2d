"""The term that makes the shared parameters' estimates those of the marginal likelihood.

Fitted effects absorb part of the counts' variation, so the penalised likelihood finds too little
overdispersion, as a sample variance does when it is divided by n and not by n - p. The Laplace
approximation integrates the coefficients out, which adds ``-log det(precision) / 2``. A
`LaplaceTerm` is a quadratic in the shared parameters that stands in for this, and a
`MarginalObjective` is an objective with that term.

The precision is differentiated by finite differences. That takes one Hessian for each shared
parameter, and nothing else of the model.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import sparse

from skcount._numerics.jet import Jet
from skcount._numerics.linalg import Matrix, add_to_corner
from skcount._optimize.cholesky import CholeskyPoint, covariance_entries
from skcount._optimize.layout import Layout
from skcount._optimize.objective import Objective, Point, _Sums
from skcount._utils.arrays import Array

#: A finite difference's relative step, and the relative changes in the precision between which it
#: is neither rounding error nor too coarse.
_STEP, _LEAST_CHANGE, _LARGEST_CHANGE = 1e-3, 1e-11, 1e-2


@dataclass(frozen=True)
class LaplaceTerm:
    """``log det(precision) / 2`` per unit of weight, as a quadratic around ``centre``.

    Its coordinates are the shared parameters as the model takes them, in which the counts' variance
    is about linear. They mean the same in every layout of one model.
    """

    centre: Array
    slope: Array
    #: ``tr(V dH_i V dH_j) / 2``, for the precision ``H`` and its inverse ``V``. It makes up for the
    #: curvature that the likelihood lacks away from its own maximum.
    curvature: Array
    #: Whether covariances take the place of ``sigma`` and ``correlation``, or of their ``root``.
    has_covariances: bool

    @classmethod
    def around(cls, reported: Objective, solved: Objective, x: Array, cov: Array) -> LaplaceTerm:
        """The term at the point ``x`` of ``solved``, where the coefficients have this ``cov``.

        ``reported`` is the same objective in the model's own layout.
        """
        objective, weight = solved, solved.sample.total_weight
        if has_covariances := any(p.name == "root" for p in solved.layout.shared_parameters):
            objective = replace(reported, likelihood=solved.likelihood)
            x = _in_layout(reported.layout, CholeskyPoint(reported, solved, x))
        centre, moves, changes = _coordinates(objective.layout, x, has_covariances)[0], [], []
        for moved, change in _precision_changes(objective, x, cov):
            moves.append(_coordinates(objective.layout, moved, has_covariances)[0] - centre)
            changes.append(change)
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


def _precision_changes(
    objective: Objective, x: Array, cov: Array
) -> Iterator[tuple[Array, Matrix]]:
    """Move each free shared entry a little, with the coefficients following their optimum.

    Yields the new point and the change in the coefficients' precision, if there is one.
    """
    layout, n, weight = objective.layout, len(cov), objective.sample.total_weight
    of_coefficients = replace(objective, is_free=objective.is_free & (np.arange(len(x)) < n))
    base, follows = of_coefficients.evaluate(x, curvature=True), ~layout.on_bound(x)[:n]
    assert base.hessian is not None
    for i in n + np.flatnonzero(objective.is_free[n:]):
        lower, upper = layout.bounds[:, i]
        step = _STEP * max(abs(x[i]), 1.0) * (1.0 if x[i] - lower <= upper - x[i] else -1.0)
        for _ in range(4):
            moved = x + step * (np.arange(len(x)) == i)
            pull = (base.gradient - of_coefficients.evaluate(moved).gradient)[:n]
            moved[:n] += weight * follows * (cov @ (follows * pull))
            hessian = of_coefficients.evaluate(moved, curvature=True).hessian
            change = weight * (hessian - base.hessian)[:n, :n]
            size = np.abs(change.diagonal() / (1 + weight * abs(base.hessian.diagonal()[:n]))).max()
            if not size > _LARGEST_CHANGE:
                break
            step *= _STEP / size
        if _LEAST_CHANGE < size <= _LARGEST_CHANGE:
            yield moved, change


def _coordinates(layout: Layout, x: Array, has_covariances: bool) -> tuple[Array, Array, Array]:
    """A `LaplaceTerm`'s coordinates, and their two derivatives in the shared entries of ``x``."""
    parameters: dict[str, dict[tuple[int, ...], Jet]] = {
        parameter.key: {} for parameter in layout.shared_parameters
    }
    for i, (parameter, entry) in enumerate(layout.entries):
        variable = Jet.variable(x[layout.n_coefficients + i], i, 2)
        parameters[parameter.key][entry.position] = parameter.link.to_model(variable)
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
