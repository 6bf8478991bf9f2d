"""Estimate a covariance matrix through its Cholesky factor ``L``, the parameter ``root``.

Every ``L L'`` is positive semi-definite, so a standard deviation of 0 and a correlation of 1 are
ordinary points, to which Newton's method converges as fast as to any other. The result is reported
as standard deviations (``sigma``) and correlations.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg

from skcount._likelihood.base import Parameters
from skcount._numerics.jet import ZERO, Jet, total
from skcount._numerics.linalg import dense
from skcount._optimize.layout import Entry, Layout, SharedParameter
from skcount._optimize.newton import Solution
from skcount._optimize.objective import Objective
from skcount._optimize.strategy import Estimate, Optimizer, inverse_information
from skcount._utils.arrays import Array

#: The reported parameters, whose place ``root`` takes during the fit.
_REPLACED = ("sigma", "correlation")
#: Two optima are the same if they differ by less than this per row.
_NO_GAIN = 1e-9


def covariance_entries(parameters: Parameters, m: int) -> dict[tuple[int, int], Jet]:
    """The covariances for ``j <= k``, from ``root`` or else ``sigma`` and ``correlation``."""
    out = {}
    for j, k in combinations_with_replacement(range(m), 2):
        if (root := parameters.get("root")) is not None:
            common_columns = (c for c in range(m) if (j, c) in root and (k, c) in root)
            out[j, k] = total(root[j, c] * root[k, c] for c in common_columns)
        else:
            sigma = parameters["sigma"].get((j,), ZERO) * parameters["sigma"].get((k,), ZERO)
            out[j, k] = sigma if j == k else sigma * parameters["correlation"].get((j, k), ZERO)
    return out


def covariance_matrix(values: Mapping[str, Array]) -> Array:
    return np.asarray(np.outer(values["sigma"], values["sigma"]) * values["correlation"])


def _pivoted_root(cov: Array, correlated: bool, min_pivot: float) -> tuple[Array, Array]:
    """A pivoted Cholesky factor without pivots up to ``min_pivot``, and its free entries' mask."""
    residual, m = cov.copy(), len(cov)
    root, free = np.zeros((m, m)), np.zeros((m, m), dtype=bool)
    remaining = np.diag(cov) > min_pivot**2
    for c in range(m):
        pivots = np.where(remaining, np.diag(residual), 0.0)
        if pivots[j := int(pivots.argmax())] <= min_pivot**2:
            break
        free[:, c] = remaining if correlated else np.arange(m) == j
        root[:, c] = free[:, c] * residual[:, j] / np.sqrt(pivots[j])
        residual, remaining[j] = residual - np.outer(root[:, c], root[:, c]), False
    return root, free


@dataclass(frozen=True)
class CholeskyPoint:
    """A point in the Cholesky parametrisation, with the objective in both parametrisations."""

    #: In ``sigma`` and ``correlation``.
    reported: Objective
    #: In ``root``. ``x`` belongs to this one.
    objective: Objective
    x: Array

    @classmethod
    def at(
        cls, reported: Objective, coef: Array, values: Mapping[str, Array], min_pivot: float = 0.0
    ) -> CholeskyPoint:
        """The point with these coefficients and these shared ``values``, by attribute.

        Pivots up to ``min_pivot`` are fixed at 0.
        """
        layout, cov = reported.layout, covariance_matrix(values)
        root, free = _pivoted_root(cov, bool(layout.named("correlation").any()), min_pivot)
        entries = [Entry((int(j), int(c)), "") for j, c in zip(*np.nonzero(free), strict=True)]
        max_sigma = next(
            parameter.bounds[1]
            for parameter in layout.shared_parameters
            if parameter.name == "sigma"
        )
        unchanged = [
            parameter for parameter in layout.shared_parameters if parameter.name not in _REPLACED
        ]
        root_layout = replace(
            layout,
            shared_parameters=[
                *unchanged,
                SharedParameter("root", cov.shape, entries, (-max_sigma, max_sigma)),
            ],
        )
        kept, added = ~layout.named(*_REPLACED), (0, len(entries))
        is_free = np.pad(reported.is_free[kept], added, constant_values=True)
        objective = replace(reported, layout=root_layout, is_free=is_free)
        shared = [
            value
            for parameter in unchanged
            for value in parameter.from_attribute(values[parameter.name])
        ]
        return cls(reported, objective, root_layout.pack(coef, [*shared, *root[free]]))

    @property
    def coefficients(self) -> Array:
        return self.objective.layout.coefficients(self.x)

    @property
    def values(self) -> dict[str, Array]:
        """The shared parameters by attribute. An effect of variance 0 has the correlations 0."""
        values = self.objective.layout.attributes(self.x)
        root = values.pop("root")
        sigma = np.linalg.norm(root, axis=1)
        unit_rows = root / np.where(sigma > 0, sigma, 1.0)[:, None]
        correlation = unit_rows @ unit_rows.T
        correlation = np.where(np.abs(correlation) > 1 - 1e-14, np.sign(correlation), correlation)
        np.fill_diagonal(correlation, 1.0)
        return values | {"sigma": sigma, "correlation": correlation}

    def solve(
        self, optimizer: Optimizer, hessian: Array | None = None
    ) -> tuple[CholeskyPoint, Solution]:
        """The optimum, at which the root has no more columns and rows than it needs."""
        point, solution = self._solve(optimizer, hessian)
        if not solution.converged:
            return point, solution
        while not optimizer.is_out_of_iterations and (restart := point._escape_saddle(solution)):
            new_point, new_solution = restart._solve(optimizer)
            if (
                not new_solution.converged
                or new_solution.point.value > solution.point.value - _NO_GAIN
            ):
                break
            point, solution = new_point, new_solution
        if not optimizer.is_out_of_iterations and (reduced := point._reduce_rank(solution)):
            new_point, new_solution = reduced._solve(optimizer)
            if new_solution.converged:
                return new_point, new_solution
        return point, solution

    def _solve(
        self, optimizer: Optimizer, hessian: Array | None = None
    ) -> tuple[CholeskyPoint, Solution]:
        solution = optimizer.run(self.objective, self.x, hessian).solution
        return replace(self, x=solution.point.x), solution

    def _escape_saddle(self, solution: Solution) -> CholeskyPoint | None:
        """A point from which to start again, if the solution is a saddle point.

        A column of zeros has a zero gradient even where it should grow. A negative eigenvalue of
        the Hessian shows that.
        """
        assert solution.point.hessian is not None
        lower, upper = self.objective.layout.bounds
        in_root = self.objective.layout.named("root") & (lower < self.x) & (self.x < upper)
        if not in_root.any():
            return None
        eigenvalues, eigenvectors = linalg.eigh(
            dense(solution.point.hessian)[np.ix_(in_root, in_root)]
        )
        if eigenvalues[0] > -1e-6:
            return None
        x = self.x.copy()
        x[in_root] += 0.2 * eigenvectors[:, 0]
        return replace(self, x=np.clip(x, lower, upper))

    def _reduce_rank(self, solution: Solution) -> CholeskyPoint | None:
        """The same optimum with its vanishing pivots at exactly 0, if it has any."""
        reported = replace(self.reported, likelihood=self.objective.likelihood)
        for min_pivot in (3e-2, 1e-3, 1e-5):
            reduced = self.at(reported, self.coefficients, self.values, min_pivot)
            if len(reduced.x) == len(self.x):
                break
            if reduced.objective.value(reduced.x) <= solution.point.value + _NO_GAIN:
                return reduced
        return None

    def to_estimate(self, solution: Solution) -> Estimate:
        """The estimate in the reported layout, with its errors carried over by the delta method."""
        layout, values = self.reported.layout, self.values
        kept, outside_root = ~layout.named(*_REPLACED), ~self.objective.layout.named("root")
        x, last_step = np.zeros((2, layout.size))
        x[kept], last_step[kept] = self.x[outside_root], solution.last_step[outside_root]
        entries = [(parameter, e) for parameter, e in layout.entries if parameter.name in _REPLACED]
        x[~kept] = [values[parameter.name][entry.position] for parameter, entry in entries]
        jacobian = linalg.block_diag(np.eye(outside_root.sum()), self._jacobian(layout))
        jacobian = jacobian[np.argsort(np.append(np.flatnonzero(kept), np.flatnonzero(~kept)))]
        jacobian[layout.has_no_standard_error(x)] = 0.0
        root = self.objective.layout.attributes(self.x)["root"]
        is_singular = root.any(axis=0).sum() < root.any(axis=1).sum()
        constrained = layout.named("correlation") & jacobian.any(axis=1) & is_singular
        point = solution.point._replace(x=x, hessian=None)
        influence = jacobian @ inverse_information(self.objective, solution.point, solution.normals)
        reported = replace(solution, point=point, last_step=last_step, constrained=constrained)
        return Estimate(self.reported, reported, [(self.objective, solution.point)], influence)

    def _jacobian(self, layout: Layout) -> Array:
        """The Jacobian of ``sigma`` and ``correlation`` with respect to the root's entries."""
        root_layout = self.objective.layout
        cov = covariance_entries(
            root_layout.parameters(self.x, self.objective.is_free, 1), len(root_layout.active)
        )
        first = (
            len(root_layout.active)
            + len(root_layout.entries)
            - int(root_layout.named("root").sum())
        )
        variables, rows = range(first, len(root_layout.active) + len(root_layout.entries)), []
        for parameter, entry in layout.entries:
            if parameter.name in _REPLACED:
                j, k = entry.position[0], entry.position[-1]
                jet = ZERO
                if cov[j, j].value * cov[k, k].value > 0:
                    scale = ((cov[j, j] * cov[k, k]).log() * (-0.25 if j == k else -0.5)).exp()
                    jet = cov[j, k] * scale
                rows.append([jet.first.get(v, 0.0) for v in variables])
        return np.array(rows)
