"""Estimate a covariance matrix through a root ``L`` of it, and report deviations and correlations.

Every ``L L'`` is valid, so a deviation of 0 and a correlation of 1 are ordinary points, to which
Newton's method converges as fast as to any other.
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
from skcount._optimize.strategy import Estimate, Search, inverse_information
from skcount._utils.arrays import Array

_REPLACED = ("sigma", "correlation")
#: Two optima are the same if they differ by less than this per row.
_NO_GAIN = 1e-9


def covariance_entries(parameters: Parameters, m: int) -> dict[tuple[int, int], Jet]:
    """By pair ``j <= k``, from a ``root`` or else from ``sigma`` and ``correlation``."""
    out = {}
    for j, k in combinations_with_replacement(range(m), 2):
        if (root := parameters.get("root")) is not None:
            shared = (c for c in range(m) if (j, c) in root and (k, c) in root)
            out[j, k] = total(root[j, c] * root[k, c] for c in shared)
        else:
            sigma = parameters["sigma"].get((j,), ZERO) * parameters["sigma"].get((k,), ZERO)
            out[j, k] = sigma if j == k else sigma * parameters["correlation"].get((j, k), ZERO)
    return out


def covariance_matrix(values: Mapping[str, Array]) -> Array:
    return np.asarray(np.outer(values["sigma"], values["sigma"]) * values["correlation"])


def _pivoted_root(cov: Array, correlated: bool, least: float) -> tuple[Array, Array]:
    """A Cholesky factor, largest pivot first, down to pivots of ``least``; and its free entries."""
    rest, m = cov.copy(), len(cov)
    root, free = np.zeros((m, m)), np.zeros((m, m), dtype=bool)
    left = np.diag(cov) > least**2
    for c in range(m):
        pivots = np.where(left, np.diag(rest), 0.0)
        if pivots[j := int(pivots.argmax())] <= least**2:
            break
        free[:, c] = left if correlated else np.arange(m) == j
        root[:, c] = free[:, c] * rest[:, j] / np.sqrt(pivots[j])
        rest, left[j] = rest - np.outer(root[:, c], root[:, c]), False
    return root, free


@dataclass(frozen=True)
class RootPoint:
    """A point of an objective whose layout has a ``root`` in place of the ``reported`` one's."""

    reported: Objective
    objective: Objective
    x: Array

    @classmethod
    def at(
        cls, reported: Objective, coef: Array, values: Mapping[str, Array], least: float = 0.0
    ) -> RootPoint:
        """``values`` has the shared parameters by attribute; pivots up to ``least`` stay at 0."""
        layout, cov = reported.layout, covariance_matrix(values)
        root, free = _pivoted_root(cov, bool(layout.named("correlation").any()), least)
        entries = [Entry((int(j), int(c)), "") for j, c in zip(*np.nonzero(free), strict=True)]
        largest = next(
            block.bounds[1] for block in layout.shared_parameters if block.name == "sigma"
        )
        others = [block for block in layout.shared_parameters if block.name not in _REPLACED]
        own = replace(
            layout,
            shared_parameters=[
                *others,
                SharedParameter("root", cov.shape, entries, (-largest, largest)),
            ],
        )
        kept, added = ~layout.named(*_REPLACED), (0, len(entries))
        moving = np.pad(reported.moving[kept], added, constant_values=True)
        objective = replace(reported, layout=own, moving=moving)
        shared = [value for block in others for value in block.from_attribute(values[block.name])]
        return cls(reported, objective, own.pack(coef, [*shared, *root[free]]))

    @property
    def coefficients(self) -> Array:
        return self.objective.layout.coefficients(self.x)

    @property
    def values(self) -> dict[str, Array]:
        """The shared parameters by attribute. What does not vary is uncorrelated with the rest."""
        values = self.objective.layout.attributes(self.x)
        root = values.pop("root")
        sigma = np.linalg.norm(root, axis=1)
        unit = root / np.where(sigma > 0, sigma, 1.0)[:, None]
        correlation = unit @ unit.T
        correlation = np.where(np.abs(correlation) > 1 - 1e-14, np.sign(correlation), correlation)
        np.fill_diagonal(correlation, 1.0)
        return values | {"sigma": sigma, "correlation": correlation}

    def solve(self, search: Search, hessian: Array | None = None) -> tuple[RootPoint, Solution]:
        """The optimum, at which the root has no more columns and rows than it needs."""
        point, solution = self._solve(search, hessian)
        if not solution.converged:
            return point, solution
        while not search.is_spent and (away := point._off_saddle(solution)):
            other, again = away._solve(search)
            if not again.converged or again.point.value > solution.point.value - _NO_GAIN:
                break
            point, solution = other, again
        if not search.is_spent and (fewer := point._reduced(solution)):
            other, again = fewer._solve(search)
            if again.converged:
                return other, again
        return point, solution

    def _solve(self, search: Search, hessian: Array | None = None) -> tuple[RootPoint, Solution]:
        solution = search.run(self.objective, self.x, hessian).solution
        return replace(self, x=solution.point.x), solution

    def _off_saddle(self, solution: Solution) -> RootPoint | None:
        """A column of zeros has no slope even where it should grow; its curvature shows that."""
        assert solution.point.hessian is not None
        lower, upper = self.objective.layout.bounds
        root = self.objective.layout.named("root") & (lower < self.x) & (self.x < upper)
        if not root.any():
            return None
        values, vectors = linalg.eigh(dense(solution.point.hessian)[np.ix_(root, root)])
        if values[0] > -1e-6:
            return None
        x = self.x.copy()
        x[root] += 0.2 * vectors[:, 0]
        return replace(self, x=np.clip(x, lower, upper))

    def _reduced(self, solution: Solution) -> RootPoint | None:
        """The same optimum with its vanishing pivots at exactly 0, if it has any."""
        reported = replace(self.reported, likelihood=self.objective.likelihood)
        for least in (3e-2, 1e-3, 1e-5):
            fewer = self.at(reported, self.coefficients, self.values, least)
            if len(fewer.x) == len(self.x):
                break
            mean = fewer.objective.log_likelihood(fewer.x) / reported.sample.total_weight
            if fewer.objective.penalty(fewer.x) - mean <= solution.point.value + _NO_GAIN:
                return fewer
        return None

    def report(self, solution: Solution) -> Estimate:
        """The estimate in the reported layout, with its errors carried over by the delta method."""
        layout, values = self.reported.layout, self.values
        kept, own = ~layout.named(*_REPLACED), ~self.objective.layout.named("root")
        x, last_step = np.zeros((2, layout.size))
        x[kept], last_step[kept] = self.x[own], solution.last_step[own]
        entries = [(b, e) for b, e in layout.entries if b.name in _REPLACED]
        x[~kept] = [values[block.name][entry.position] for block, entry in entries]
        jacobian = linalg.block_diag(np.eye(own.sum()), self._jacobian(layout))
        jacobian = jacobian[np.argsort(np.append(np.flatnonzero(kept), np.flatnonzero(~kept)))]
        jacobian[layout.without_error(x)] = 0.0
        root = self.objective.layout.attributes(self.x)["root"]
        is_singular = root.any(axis=0).sum() < root.any(axis=1).sum()
        binding = layout.named("correlation") & jacobian.any(axis=1) & is_singular
        point = solution.point._replace(x=x, hessian=None)
        influence = jacobian @ inverse_information(self.objective, solution.point, solution.normals)
        reported = replace(solution, point=point, last_step=last_step, constrained=binding)
        return Estimate(self.reported, reported, [(self.objective, solution.point)], influence)

    def _jacobian(self, layout: Layout) -> Array:
        """Of the reported deviations and correlations in the root's entries."""
        own = self.objective.layout
        cov = covariance_entries(own.parameters(self.x, self.objective.moving, 1), len(own.active))
        first = len(own.active) + len(own.entries) - int(own.named("root").sum())
        variables, rows = range(first, len(own.active) + len(own.entries)), []
        for block, entry in layout.entries:
            if block.name in _REPLACED:
                j, k = entry.position[0], entry.position[-1]
                jet = ZERO
                if cov[j, j].value * cov[k, k].value > 0:
                    scale = ((cov[j, j] * cov[k, k]).log() * (-0.25 if j == k else -0.5)).exp()
                    jet = cov[j, k] * scale
                rows.append([jet.first.get(v, 0.0) for v in variables])
        return np.array(rows)
