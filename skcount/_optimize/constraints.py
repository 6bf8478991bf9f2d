"""Constraints ``c(x) >= 0``, of which the solver sees only the few that are nearly active.

Those few are the `WorkingSet`. They come from families: the model's constraints on the rows, and a
`SharedCondition` for each of its constraints on the shared parameters.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from skcount._numerics.jet import Jet, total
from skcount._numerics.linalg import Matrix
from skcount._optimize.objective import Condition, ConstraintFamily, Objective
from skcount._utils.arrays import Array

#: A constraint joins the working set once its slack is below this.
NEARLY_ACTIVE = 0.05
_MAX_WORKING_SET = 200


class SharedCondition(ConstraintFamily):
    """A model's `Condition` on its shared parameters. A key is an index into its margins."""

    def __init__(self, objective: Objective, condition: Condition) -> None:
        super().__init__(objective, [condition.parameter])
        self._condition = condition
        self._shift = self.layout.active.size - len(self.layout.active)
        self._full_size = self.layout.active.size + len(self.layout.entries)

    def _margins(self, x: Array, order: int) -> Sequence[Jet]:
        return self._condition.slacks(self.layout.parameters(x, self.objective.is_free, order))

    def scan(self, x: Array) -> tuple[float, list[Any]]:
        def feasible(factor: float) -> bool:
            margins = self._margins(np.where(self.scaled, factor * x, x), 0)
            return all(margin.value >= -1e-13 for margin in margins)

        keys = [i for i, margin in enumerate(self._margins(x, 0)) if margin.value < NEARLY_ACTIVE]
        if not keys or feasible(1.0):
            return 1.0, keys
        low, high = 0.0, 1.0
        for _ in range(45):
            middle = (low + high) / 2
            low, high = (middle, high) if feasible(middle) else (low, middle)
        return low, keys

    def _full_gradient(self, jet: Jet) -> Array:
        full = np.zeros(self._full_size)
        for v, partial in jet.first.items():
            full[self._shift + v] = partial
        return full

    def linearise(self, x: Array, keys: list[Any], order: int) -> tuple[Array, Array]:
        margins = self._margins(x, order)
        full = np.array([self._full_gradient(margins[i]) for i in keys])
        return np.array([margins[i].value for i in keys]), self.layout.reduce_gradient(x, full)

    def curvature(self, x: Array, keys: list[Any], multipliers: Array) -> Matrix:
        margins = self._margins(x, 2)
        jet = total(margins[i] * weight for i, weight in zip(keys, multipliers, strict=True))
        full = np.zeros((self._full_size, self._full_size))
        for (v, w), partial in (jet.second or {}).items():
            full[self._shift + v, self._shift + w] = full[self._shift + w, self._shift + v] = (
                partial
            )
        return self.layout.reduce_hessian(x, self._full_gradient(jet), full)


class WorkingSet:
    """The nearly active constraints of all families, linearised at the solver's current point."""

    def __init__(self, objective: Objective) -> None:
        likelihood = objective.likelihood
        # Conditions come first: the constraints on the rows mean nothing where they fail.
        self.families: list[ConstraintFamily] = [
            *(SharedCondition(objective, condition) for condition in likelihood.conditions),
            *(family(objective) for family in likelihood.row_constraints),
        ]
        self.keys: list[tuple[int, Hashable]] = []
        self.values = self.multipliers = np.zeros(0)
        self.jacobian = np.zeros((0, objective.layout.size))

    def enforce(self, x: Array) -> tuple[Array, list[tuple[int, Hashable]]]:
        """A feasible point near ``x``, and the nearly active constraints not yet in the set."""
        nearly_active = []
        for number, family in enumerate(self.families):
            factor, keys = family.scan(x)
            x = x if factor == 1.0 else np.where(family.scaled, factor * x, x)
            nearly_active += [(number, key) for key in keys]
        return x, [key for key in nearly_active if key not in self.keys]

    def _by_family(self, chosen: Array) -> list[tuple[ConstraintFamily, Array, list[Any]]]:
        """Each family with ``chosen`` constraints, their positions in the set, and their keys."""
        family_of_key = np.array([number for number, _ in self.keys], dtype=int)
        groups = [
            (f, np.flatnonzero(chosen & (family_of_key == i))) for i, f in enumerate(self.families)
        ]
        return [(f, rows, [self.keys[i][1] for i in rows]) for f, rows in groups if len(rows)]

    def values_at(self, x: Array) -> Array:
        values = np.empty(len(self.keys))
        for family, rows, keys in self._by_family(np.ones(len(self.keys), dtype=bool)):
            values[rows] = family.linearise(x, keys, 0)[0]
        return values

    def relinearise(self, x: Array, new: Sequence[tuple[int, Hashable]] = ()) -> None:
        """Add the ``new`` constraints, and linearise all of the set at ``x``."""
        self.keys = [*self.keys, *new]
        self.multipliers = np.append(self.multipliers, np.zeros(len(new)))
        self.values, self.jacobian = np.empty(len(self.keys)), np.empty((len(self.keys), len(x)))
        for family, rows, keys in self._by_family(np.ones(len(self.keys), dtype=bool)):
            self.values[rows], self.jacobian[rows] = family.linearise(x, keys, 1)

    def drop_inactive(self) -> None:
        """Drop the constraints that are far from active, and keep the set within its size."""
        slack = np.where(self.multipliers > 0, -np.inf, self.values)
        keep = np.sort(np.argsort(slack, kind="stable")[:_MAX_WORKING_SET])
        keep = keep[slack[keep] < 10 * NEARLY_ACTIVE]
        self.keys = [self.keys[i] for i in keep]
        self.values, self.jacobian = self.values[keep], self.jacobian[keep]
        self.multipliers = self.multipliers[keep]

    def curvature(self, x: Array) -> Matrix:
        """The sum of the active constraints' Hessians, weighted by their Lagrange multipliers."""
        parts = self._by_family(self.multipliers > 0)
        return sum(f.curvature(x, keys, self.multipliers[rows]) for f, rows, keys in parts)

    def constrained_parameters(self) -> Array:
        """A mask of the scaled parameters that an active constraint limits."""
        mask = np.zeros(self.jacobian.shape[1], dtype=bool)
        for family, rows, _ in self._by_family((self.multipliers > 0) & (self.values < 1e-4)):
            mask |= family.scaled & self.jacobian[rows].any(axis=0)
        return mask
