"""Loaded premiums, from the moments of each row's amount."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skcount._arrays import Array
from skcount._composite import predict_distribution
from skcount._evaluation import index_of, with_total
from skcount._inputs.frames import collected
from skcount.distributions import JointDistribution
from skcount.ratemaking._amounts import moments
from skcount.ratemaking._costs import Costs

_PRINCIPLES = {
    "expected_value": lambda mean, variance: mean,
    "variance": lambda mean, variance: variance,
    "standard_deviation": lambda mean, variance: np.sqrt(variance),
}


@dataclass(frozen=True)
class Principle:
    """How counts become premiums, as `loaded_premiums` is told."""

    name: str
    loading: float
    claim_cost: Any
    claim_cost_variance: Any

    def __post_init__(self) -> None:
        if self.name not in _PRINCIPLES:
            raise ValueError(f"principle must be one of {[*_PRINCIPLES]}, not {self.name!r}.")
        if not 0 <= self.loading < np.inf:
            raise ValueError(f"loading must be finite and not negative, not {self.loading!r}.")

    def premiums(self, joint: JointDistribution, X: Any) -> Array:
        """Of each target and of their total, ``(n, m + 1)``."""
        costs = Costs.read(self.claim_cost, self.claim_cost_variance, X, joint.target_names)
        mean, variance = moments(joint, costs)
        return (
            mean + self.loading * _PRINCIPLES[self.name](mean, variance) if self.loading else mean
        )


def loaded_premiums(
    model: Any,
    X: Any,
    *,
    principle: str = "expected_value",
    loading: float = 0.0,
    claim_cost: Any = 1.0,
    claim_cost_variance: Any = 0.0,
    **row_inputs: Any,
) -> pd.DataFrame:
    """Each row's premium: its mean amount, plus ``loading`` times a measure of its risk.

    Parameters
    ----------
    model : fitted count estimator, Pipeline or search
    X, **row_inputs
        As in ``predict``.
    principle : {"expected_value", "variance", "standard_deviation"}, default="expected_value"
        The measure: the amount's mean, its variance or its standard deviation.
    loading : float, default=0
    claim_cost, claim_cost_variance : default=1 and 0
        The mean and the variance of one claim's cost, which is independent of all else. Each is a
        number, a value per row or a fitted regressor, which gets the columns of ``X`` that it was
        fitted to; or a list or dict with one of those per target; or a table of shape (n, m).

    Returns
    -------
    DataFrame
        A column per target, and ``"total"`` for all coverages priced together. That counts their
        covariances, so it is the columns' sum only under the expected value principle. Without a
        loading, these are the pure premiums.
    """
    rule, X = Principle(principle, loading, claim_cost, claim_cost_variance), collected(X)
    joint = predict_distribution(model, X, **row_inputs)
    return pd.DataFrame(rule.premiums(joint, X), index_of(X), with_total(joint.target_names))
