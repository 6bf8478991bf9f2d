"""From counts to amounts: values by target, and the moments of a sum of claims."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from skcount._arrays import Array
from skcount._inputs.roles import find_target
from skcount.distributions import JointDistribution


def moments(joint: JointDistribution, cost: Array, cost_variance: Array) -> tuple[Array, Array]:
    """The mean and the variance of each target's amount and of their sum, ``(n, m + 1)``."""
    counts = joint.mean()
    mean, cov = counts * cost, joint.cov() * np.outer(cost, cost)
    cov[:, range(len(cost)), range(len(cost))] += counts * cost_variance
    variance = np.column_stack([np.diagonal(cov, axis1=1, axis2=2), cov.sum(axis=(1, 2))])
    return np.column_stack([mean, mean.sum(axis=1)]), variance


def by_target(values: Any, targets: Sequence[str], name: str) -> Array:
    """A number for all targets, one for each in order, or one for each by name."""
    if hasattr(values, "keys"):
        given = {find_target(key, targets, name): value for key, value in values.items()}
        values = [given[j] for j in sorted(given)]
    array = np.asarray(values, dtype=float)
    if array.shape not in ((), (len(targets),)):
        raise ValueError(f"{name} must be one number, or one for each of {list(targets)}.")
    return np.broadcast_to(array, len(targets))
