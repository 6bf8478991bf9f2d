"""From counts to amounts: values by target, and the moments of a sum of claims."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from skcount._arrays import Array
from skcount._inputs.roles import find_target
from skcount.distributions import JointDistribution
from skcount.ratemaking._costs import Costs


def amount_covariances(counts: Array, cov: Array, costs: Costs) -> Array:
    """``(n, m, m)``, from the counts' means and covariances."""
    products = costs.mean[:, :, None] * costs.mean[:, None, :]
    out = np.where(products > 0, cov, 0.0) * products  # a variance may be infinite
    out[:, range(counts.shape[1]), range(counts.shape[1])] += counts * costs.variance
    return np.asarray(out)


def moments(joint: JointDistribution, costs: Costs | None = None) -> tuple[Array, Array]:
    """The mean and the variance of each target's amount and of their sum, ``(n, m + 1)``."""
    mean, cov = joint.mean(), joint.cov()
    if costs is not None:
        mean, cov = mean * costs.mean, amount_covariances(mean, cov, costs)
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
