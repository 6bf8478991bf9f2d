"""Group the rows that share a subject and a time, so that a split period counts as one."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcount._utils.arrays import Array, expand


@dataclass(frozen=True)
class Periods:
    """Sorted rows, of which period ``i`` has ``bounds[i]:bounds[i + 1]``."""

    bounds: Array

    @classmethod
    def of(cls, subject: Array, time: Array) -> Periods:
        """From each row's subject and time, sorted by both."""
        starts_period = (subject[1:] != subject[:-1]) | (time[1:] != time[:-1])
        return cls(np.flatnonzero(np.concatenate([[True], starts_period, [True]])[: len(time) + 1]))

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @property
    def is_split(self) -> bool:
        return len(self) < int(self.bounds[-1])

    @property
    def first(self) -> Array:
        """Each period's first row."""
        return self.bounds[:-1]

    @cached_property
    def of_row(self) -> Array:
        """Each row's period."""
        return expand(np.diff(self.bounds))[0]

    def sum(self, values: Array) -> Array:
        """Sum by period, from ``(..., rows)`` to ``(..., periods)``."""
        return np.asarray(np.add.reduceat(values, self.first, axis=-1))

    def pool(self, eta: Array, exposure: Array) -> tuple[Array, Array]:
        """Each period's linear predictors, and each row's share of the period's expected count.

        The pooled ``exp(eta)`` is the rows' mean, weighted by exposure, so expected counts add
        up. Predictor ``k`` has the exposure ``k % len(exposure)``.
        """
        weight = exposure[np.arange(len(eta)) % len(exposure)]
        weight = np.where(self.sum(weight)[:, self.of_row] > 0, weight, 1.0)
        covered_eta = np.where(weight > 0, eta, -np.inf)
        max_eta = np.maximum.reduceat(covered_eta, self.first, axis=-1)
        expected = weight * np.exp(covered_eta - max_eta[:, self.of_row])
        total = self.sum(expected)
        return max_eta + np.log(total / self.sum(weight)), expected / total[:, self.of_row]
