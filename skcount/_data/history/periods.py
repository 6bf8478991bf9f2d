"""The rows of a split period, counted together."""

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
        new = (subject[1:] != subject[:-1]) | (time[1:] != time[:-1])
        return cls(np.flatnonzero(np.concatenate([[True], new, [True]])[: len(time) + 1]))

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @property
    def is_split(self) -> bool:
        return len(self) < int(self.bounds[-1])

    @property
    def first(self) -> Array:
        return self.bounds[:-1]

    @cached_property
    def of_row(self) -> Array:
        return expand(np.diff(self.bounds))[0]

    def sum(self, values: Array) -> Array:
        """``(..., rows)`` to ``(..., periods)``."""
        return np.asarray(np.add.reduceat(values, self.first, axis=-1))

    def pool(self, eta: Array, exposure: Array) -> tuple[Array, Array]:
        """Each period's linear predictors, and each row's share of the period's expected count.

        The pooled ``exp(eta)`` is the rows' mean, weighted by exposure, so expected counts add
        up. Predictor ``k`` has the exposure ``k % len(exposure)``.
        """
        weight = exposure[np.arange(len(eta)) % len(exposure)]
        weight = np.where(self.sum(weight)[:, self.of_row] > 0, weight, 1.0)
        counted = np.where(weight > 0, eta, -np.inf)
        top = np.maximum.reduceat(counted, self.first, axis=-1)
        expected = weight * np.exp(counted - top[:, self.of_row])
        total = self.sum(expected)
        return top + np.log(total / self.sum(weight)), expected / total[:, self.of_row]
