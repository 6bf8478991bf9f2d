"""Constraints ``c(x) >= 0``, of which the solver sees only the few that are close to binding."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from skcount._likelihood.sarmanov import (
    FLOOR,
    corner_factors,
    envelope,
    multilinear,
    ranges,
    valid_scale,
)
from skcount._numerics.jet import Jet, total
from skcount._numerics.linalg import Matrix
from skcount._optimize.chain_rule import Chain
from skcount._optimize.objective import Condition, Objective
from skcount._optimize.sample import Shard
from skcount._utils.arrays import Array, expand

#: A constraint is watched once its slack is below this.
_NEAR = 0.05
_MOST_WATCHED, _MOST_NEW = 200, 32

#: The value of ``F``, and the key of its corner.
Corner = tuple[float, Hashable]


def _lowest(some: list[Corner], more: list[Corner]) -> list[Corner]:
    """Equal rows give equal values, and one of them will do. What is not finite comes first."""
    by_value = {value if np.isfinite(value) else -np.inf: key for value, key in (*some, *more)}
    return [(value, by_value[value]) for value in sorted(by_value)[:_MOST_NEW]]


class Family(ABC):
    """Constraints of one kind, named by keys, that scaling some parameters towards 0 restores."""

    def __init__(self, objective: Objective, parameters: Sequence[str]) -> None:
        self.objective, self.layout = objective, objective.layout
        self.scaled = self.layout.named(*parameters)

    @abstractmethod
    def scan(self, x: Array) -> tuple[float, list[Any]]:
        """The factor, at most 1, that makes ``x`` feasible, and the keys with little slack."""

    @abstractmethod
    def linearise(self, x: Array, keys: list[Any], order: int) -> tuple[Array, Array]:
        """The values and, for ``order`` 1, the Jacobian."""

    @abstractmethod
    def curvature(self, x: Array, keys: list[Any], multipliers: Array) -> Matrix:
        """``sum_i multipliers[i] Hessian(c_i)``."""


class Validity(Family):
    """``F >= FLOOR`` at every corner of every training row.

    A key is (unit, row, corner). A corner has, for each target, -1 for the kernel's highest value
    or else the `Extremes.at` of its lowest, so that every key is a smooth constraint.
    """

    def scan(self, x: Array) -> tuple[float, list[Any]]:
        if not x[self.scaled].any():
            return 1.0, []
        coef = self.layout.coefficients(x)
        parameters = self.layout.parameters(x, self.objective.moving, 0)

        def worst(shard: Shard, first_unit: int) -> list[Corner]:
            corners = self.objective.likelihood.corners(parameters, shard.rows(coef, 0), None)
            assert corners is not None
            bounds = ranges(corners)
            if corner_factors(corners.omega, envelope(bounds)).min() > _NEAR:
                return []
            factors = corner_factors(corners.omega, bounds)
            if shard.counted is not None and factors.shape[1] > 1:
                factors = np.where(shard.counted, factors, np.inf)
            found: list[Corner] = []
            for corner, row in enumerate(factors.argmin(axis=1)):
                if not factors[corner, row] > _NEAR:
                    tops = np.unravel_index(corner, (2,) * len(bounds))
                    choice = tuple(
                        -1.0 if top else float(extremes.at[row] if np.ndim(extremes.at) else 0)
                        for top, extremes in zip(tops, corners.extremes, strict=True)
                    )
                    unit = int(np.searchsorted(shard.bounds, row, side="right")) - 1
                    key = (first_unit + unit, int(row - shard.bounds[unit]), choice)
                    found.append((factors[corner, row], key))
            return found

        found = dict(_lowest(self.objective.over_shards(worst, 1, _lowest), []))
        if not np.isfinite(list(found)).all():
            return 0.0, []
        return float(valid_scale(min(found, default=1.0))), list(found.values())

    def _factors(
        self, x: Array, keys: list[Any], order: int, multipliers: Array | None = None
    ) -> tuple[Array, Chain]:
        """Evaluate each key on a copy of its own unit."""
        units, within, choices = (np.array(part) for part in zip(*keys, strict=True))
        shard = self.objective.sample.shard(units)
        rows = shard.rows(self.layout.coefficients(x), order)
        parameters = self.layout.parameters(x, self.objective.moving, order)
        owner, place = expand(np.diff(shard.bounds))
        chosen, choices = place == within[owner], choices[owner].T
        corners = self.objective.likelihood.corners(parameters, rows, np.maximum(choices, 0.0))
        assert corners is not None
        kernels = [
            low * (1.0 * (chosen & (choice >= 0))) + high * (1.0 * (chosen & (choice < 0)))
            for choice, (low, high, _) in zip(choices, corners.extremes, strict=True)
        ]
        excess: Jet = multilinear(corners.omega, kernels)
        weights = None if multipliers is None else multipliers[owner]
        return excess.value[chosen] + (1.0 - FLOOR), self.objective.chain(
            excess, rows, shard, weights
        )

    def linearise(self, x: Array, keys: list[Any], order: int) -> tuple[Array, Array]:
        values, chain = self._factors(x, keys, order)
        if not order:
            return values, np.zeros((len(keys), 0))
        wide = chain.unit_gradients()
        wide = wide.toarray() if sparse.issparse(wide) else wide
        return values, self.layout.reduce_gradient(x, wide)

    def curvature(self, x: Array, keys: list[Any], multipliers: Array) -> Matrix:
        chain = self._factors(x, keys, 2, multipliers)[1]
        return self.layout.reduce_hessian(x, chain.gradient(), chain.wide_hessian())


class SharedCondition(Family):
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

        keys = [i for i, margin in enumerate(self._margins(x, 0)) if margin.value < _NEAR]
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
        # Conditions come first: the corners mean nothing where they fail.
        families = [SharedCondition(objective, c) for c in objective.likelihood.conditions]
        self.families: list[Family] = [*families, Validity(objective, ["omega", "omega3"])]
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

    def _by_family(self, chosen: Array) -> list[tuple[Family, Array, list[Any]]]:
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
        keep = keep[slack[keep] < 10 * _NEAR]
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
