"""The constraint on a Sarmanov coupling that keeps every training row's probabilities non-negative.

A joint probability is the product of the margins' times a factor ``F``, which is linear in each
target's kernel. So ``F`` is lowest at a corner, where every kernel is at one of its extremes.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from scipy import sparse

from skcount._likelihood.base import Corners, Parameters, Rows
from skcount._likelihood.sarmanov import (
    MIN_CORNER_FACTOR,
    corner_factors,
    envelope,
    kernel_ranges,
    multilinear,
    non_negative_scale,
)
from skcount._numerics.jet import Jet
from skcount._numerics.linalg import Matrix
from skcount._optimize.chain_rule import ChainRule
from skcount._optimize.constraints import NEARLY_ACTIVE
from skcount._optimize.objective import ConstraintFamily, Objective
from skcount._optimize.sample import Shard
from skcount._utils.arrays import Array, expand

#: How many corners one scan hands to the solver.
_MAX_NEW_CORNERS = 32

#: `Model.corners`.
FindCorners = Callable[[Parameters, Rows, Array | None], Corners | None]
#: `Model.bounding_rows`.
BoundingRows = Callable[[Array], Rows]
#: The value of ``F``, and the key of its corner.
Corner = tuple[float, Hashable]


def _lowest(left: list[Corner], right: list[Corner]) -> list[Corner]:
    """The corners of both lists with the lowest ``F``, with any that is not finite first.

    Equal rows give equal values, and only one of them is kept.
    """
    by_value = {value if np.isfinite(value) else -np.inf: key for value, key in (*left, *right)}
    return [(value, by_value[value]) for value in sorted(by_value)[:_MAX_NEW_CORNERS]]


def _widest(left: Array, right: Array) -> Array:
    """The intervals ``(m, 2)`` that contain those of both."""
    return np.column_stack([np.minimum(left, right)[:, 0], np.maximum(left, right)[:, 1]])


def _has_slack(corners: Corners, bounds: list[Array]) -> bool:
    """Whether ``F`` is well above its floor on a box that contains the ``bounds`` of every row."""
    return bool(corner_factors(corners.omega, envelope(bounds)).min() > NEARLY_ACTIVE)


class NonNegativity(ConstraintFamily):
    """``F >= MIN_CORNER_FACTOR`` at every corner of every training row.

    A key is (unit, row, corner). A corner has, for each target, -1 for the kernel's highest value
    or else the `Extremes.at` of its lowest, so that every key is a smooth constraint.
    """

    def __init__(
        self, objective: Objective, corners: FindCorners, bounding_rows: BoundingRows | None
    ) -> None:
        super().__init__(objective, ["omega", "omega3"])
        self._corners, self._bounding_rows = corners, bounding_rows

    def _is_far_from_active(self, coef: Array, parameters: Parameters) -> bool:
        """Whether the extreme rates alone show that no row's constraint is nearly active."""
        if self._bounding_rows is None:
            return False

        def extreme_rates(shard: Shard, _: int) -> Array:
            rates = [rate.value for rate in shard.rows(coef, 0).rates]
            return np.array([(rate.min(), rate.max()) for rate in rates])

        rates = self.objective.over_shards(extreme_rates, 1, _widest, in_table_order=True)
        corners = self._corners(parameters, self._bounding_rows(rates), None)
        assert corners is not None
        return _has_slack(corners, kernel_ranges(corners))

    def scan(self, x: Array) -> tuple[float, list[Any]]:
        if not x[self.scaled].any():
            return 1.0, []
        coef = self.layout.coefficients(x)
        parameters = self.layout.parameters(x, self.objective.is_free, 0)
        if self._is_far_from_active(coef, parameters):
            return 1.0, []

        def lowest_in_shard(shard: Shard, first_unit: int) -> list[Corner]:
            corners = self._corners(parameters, shard.rows(coef, 0), None)
            assert corners is not None
            bounds = kernel_ranges(corners)
            if _has_slack(corners, bounds):
                return []
            factors = corner_factors(corners.omega, bounds)
            if shard.counted is not None and factors.shape[1] > 1:
                factors = np.where(shard.counted, factors, np.inf)
            nearly_active: list[Corner] = []
            for corner, row in enumerate(factors.argmin(axis=1)):
                if not factors[corner, row] > NEARLY_ACTIVE:
                    at_highest = np.unravel_index(corner, (2,) * len(bounds))
                    choice = tuple(
                        -1.0
                        if is_highest
                        else float(extremes.at[row] if np.ndim(extremes.at) else 0)
                        for is_highest, extremes in zip(at_highest, corners.extremes, strict=True)
                    )
                    unit = int(np.searchsorted(shard.bounds, row, side="right")) - 1
                    key = (first_unit + unit, int(row - shard.bounds[unit]), choice)
                    nearly_active.append((factors[corner, row], key))
            return nearly_active

        key_by_value = dict(_lowest(self.objective.over_shards(lowest_in_shard, 1, _lowest), []))
        if not np.isfinite(list(key_by_value)).all():
            return 0.0, []
        return float(non_negative_scale(min(key_by_value, default=1.0))), list(
            key_by_value.values()
        )

    def _slack(
        self, x: Array, keys: list[Any], order: int, multipliers: Array | None = None
    ) -> tuple[Array, ChainRule]:
        """Each key's slack, evaluated on a copy of its unit; and its derivatives."""
        units, row_in_unit, choices = (np.array(part) for part in zip(*keys, strict=True))
        shard = self.objective.sample.shard(units)
        rows = shard.rows(self.layout.coefficients(x), order)
        parameters = self.layout.parameters(x, self.objective.is_free, order)
        unit_of_row, position = expand(np.diff(shard.bounds))
        chosen, choices = position == row_in_unit[unit_of_row], choices[unit_of_row].T
        corners = self._corners(parameters, rows, np.maximum(choices, 0.0))
        assert corners is not None
        kernels = [
            low * (1.0 * (chosen & (choice >= 0))) + high * (1.0 * (chosen & (choice < 0)))
            for choice, (low, high, _) in zip(choices, corners.extremes, strict=True)
        ]
        excess: Jet = multilinear(corners.omega, kernels)
        weights = None if multipliers is None else multipliers[unit_of_row]
        return excess.value[chosen] + (1.0 - MIN_CORNER_FACTOR), self.objective.chain(
            excess, rows, shard, weights
        )

    def linearise(self, x: Array, keys: list[Any], order: int) -> tuple[Array, Array]:
        values, chain = self._slack(x, keys, order)
        if not order:
            return values, np.zeros((len(keys), 0))
        gradients = chain.unit_gradients()
        gradients = gradients.toarray() if sparse.issparse(gradients) else gradients
        return values, self.layout.reduce_gradient(x, gradients)

    def curvature(self, x: Array, keys: list[Any], multipliers: Array) -> Matrix:
        chain = self._slack(x, keys, 2, multipliers)[1]
        return self.layout.reduce_hessian(x, chain.gradient(), chain.full_hessian())
