"""Constraints ``c(x) >= 0``, of which the solver sees only the few that are close to binding."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from skcount._numerics.jet import Jet, total
from skcount._numerics.linalg import Matrix
from skcount._optimize.objective import Condition, ConstraintFamily, Objective
from skcount._utils.arrays import Array

#: A constraint is watched once its slack is below this.
NEARLY_ACTIVE = 0.05
_MOST_WATCHED = 200


class SharedCondition(ConstraintFamily):
    """A model's own conditions on its shared parameters; a key is a position in their list."""

    def __init__(self, objective: Objective, condition: Condition) -> None:
        super().__init__(objective, [condition.parameter])
        self._condition = condition
        self._shift = self.layout.active.size - len(self.layout.active)
        self._n_wide = self.layout.active.size + len(self.layout.entries)

    def _margins(self, x: Array, order: int) -> Sequence[Jet]:
        return self._condition.margins(self.layout.parameters(x, self.objective.moving, order))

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

    def _wide_gradient(self, jet: Jet) -> Array:
        wide = np.zeros(self._n_wide)
        for v, partial in jet.first.items():
            wide[self._shift + v] = partial
        return wide

    def linearise(self, x: Array, keys: list[Any], order: int) -> tuple[Array, Array]:
        margins = self._margins(x, order)
        wide = np.array([self._wide_gradient(margins[i]) for i in keys])
        return np.array([margins[i].value for i in keys]), self.layout.reduce_gradient(x, wide)

    def curvature(self, x: Array, keys: list[Any], multipliers: Array) -> Matrix:
        margins = self._margins(x, 2)
        jet = total(margins[i] * weight for i, weight in zip(keys, multipliers, strict=True))
        wide = np.zeros((self._n_wide, self._n_wide))
        for (v, w), partial in (jet.second or {}).items():
            wide[self._shift + v, self._shift + w] = wide[self._shift + w, self._shift + v] = (
                partial
            )
        return self.layout.reduce_hessian(x, self._wide_gradient(jet), wide)


class WorkingSet:
    """The watched constraints of all families, linearised at the solver's current point."""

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
        """A feasible point near ``x``, and the constraints near binding that are not watched."""
        near = []
        for number, family in enumerate(self.families):
            factor, keys = family.scan(x)
            x = x if factor == 1.0 else np.where(family.scaled, factor * x, x)
            near += [(number, key) for key in keys]
        return x, [key for key in near if key not in self.keys]

    def _by_family(self, chosen: Array) -> list[tuple[ConstraintFamily, Array, list[Any]]]:
        owners = np.array([number for number, _ in self.keys], dtype=int)
        groups = [(f, np.flatnonzero(chosen & (owners == i))) for i, f in enumerate(self.families)]
        return [(f, rows, [self.keys[i][1] for i in rows]) for f, rows in groups if len(rows)]

    def values_at(self, x: Array) -> Array:
        values = np.empty(len(self.keys))
        for family, rows, keys in self._by_family(np.ones(len(self.keys), dtype=bool)):
            values[rows] = family.linearise(x, keys, 0)[0]
        return values

    def watch(self, x: Array, new: Sequence[tuple[int, Hashable]] = ()) -> None:
        """Add ``new``, and linearise everything at ``x``."""
        self.keys = [*self.keys, *new]
        self.multipliers = np.pad(self.multipliers, (0, len(new)))
        self.values, self.jacobian = np.empty(len(self.keys)), np.empty((len(self.keys), len(x)))
        for family, rows, keys in self._by_family(np.ones(len(self.keys), dtype=bool)):
            self.values[rows], self.jacobian[rows] = family.linearise(x, keys, 1)

    def forget_slack(self) -> None:
        slack = np.where(self.multipliers > 0, -np.inf, self.values)
        keep = np.sort(np.argsort(slack, kind="stable")[:_MOST_WATCHED])
        keep = keep[slack[keep] < 10 * NEARLY_ACTIVE]
        self.keys = [self.keys[i] for i in keep]
        self.values, self.jacobian = self.values[keep], self.jacobian[keep]
        self.multipliers = self.multipliers[keep]

    def curvature(self, x: Array) -> Matrix:
        parts = self._by_family(self.multipliers > 0)
        return sum(f.curvature(x, keys, self.multipliers[rows]) for f, rows, keys in parts)

    def binding(self) -> Array:
        """A mask of the parameters whose scaling a binding constraint limits."""
        mask = np.zeros(self.jacobian.shape[1], dtype=bool)
        for family, rows, _ in self._by_family((self.multipliers > 0) & (self.values < 1e-4)):
            mask |= family.scaled & self.jacobian[rows].any(axis=0)
        return mask
