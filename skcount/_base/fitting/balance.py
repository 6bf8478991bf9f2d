"""Whether a model expects about as many claims as its rows had.

Maximum likelihood balances a Poisson regression exactly, but no other model. Where a few subjects
have very many claims, a model with random effects can fall far short of the book's total.
"""

from __future__ import annotations

import numpy as np

from skcount._base.model.model import Model
from skcount._data.design.schema import Schema
from skcount._likelihood.base import ConditionalCountDistribution
from skcount._optimize.objective import Objective
from skcount._optimize.sample import Shard
from skcount._utils.arrays import Array
from skcount._utils.messages import phrase

#: Totals are out of balance if they differ by more than this share of the observed one, and by more
#: than so many standard deviations.
_TOLERANCE, _STANDARD_DEVIATIONS = 0.1, 2.0
#: However wide the model's distribution is, chance excuses at most this share of the observed
#: total, or so many of the Poisson's standard deviations.
_MOST_EXCUSED, _MOST_POISSON_DEVIATIONS = 0.25, 5.0


def is_out_of_balance(observed: Array, expected: Array, variance: Array | float) -> Array:
    """Whether the totals differ by over 10%, and by more than chance explains."""
    limit = np.maximum(_MOST_EXCUSED * observed, _MOST_POISSON_DEVIATIONS * np.sqrt(expected))
    chance = np.fmin(_STANDARD_DEVIATIONS * np.sqrt(variance), limit)
    return np.asarray(np.abs(expected - observed) > np.maximum(_TOLERANCE * observed, chance))


def imbalance(model: Model, objective: Objective, x: Array, schema: Schema) -> str:
    """A warning's text if some target of a fit is out of balance, else ""."""
    if model.count_limit is None:
        return ""
    layout = objective.layout
    coef, parameters = layout.coefficients(x), layout.parameters(x, objective.is_free, 0)
    model = model.for_values(layout.attributes(x)).for_totals()

    def distribution(shard: Shard) -> ConditionalCountDistribution:
        result = model.distribution(parameters, shard.rows(coef, 0).with_pooled_past())
        assert isinstance(result, ConditionalCountDistribution)
        return result

    def totals(shard: Shard, _: int) -> Array:
        return _sum_over_rows(shard, np.array([shard.y, distribution(shard).mean()]))

    def variances(shard: Shard, _: int) -> Array:
        return _sum_over_rows(shard, np.diagonal(distribution(shard).cov()).T)

    observed, expected = objective.over_shards(totals, 1, in_table_order=True)
    # A target without claims, or without a finite mean, has a warning of its own.
    is_off = is_out_of_balance(observed, expected, 0.0) & (observed > 0) & np.isfinite(expected)
    if is_off.any():  # only then are the variances worth their cost
        is_off &= is_out_of_balance(observed, expected, objective.over_shards(variances, 1))
    if not is_off.any():
        return ""
    figures = "; ".join(
        f"{expected[j]:,.0f} claims of {schema.target_names[j]} where there were "
        f"{observed[j]:,.0f} ({expected[j] / observed[j]:.0%})"
        for j in np.flatnonzero(is_off).tolist()
    )
    remedy = "The model does not suit these counts: "
    if (expected < observed)[is_off].any():
        remedy = (
            "The usual cause is a few very large risks. Price them apart, add a rating factor for "
            "their size, or "
        )
        if shrunk := [feature.name for feature in schema.features if feature.shrunk]:
            remedy = (
                f"With overdispersed counts, a shrunk factor of few rows a level (here {shrunk}) "
                "underprices the levels with most claims; so do a few very large risks. Merge "
                "levels, price such risks apart, or "
            )
    return (
        f"The model is out of balance: in its own training rows it expects {figures}. {remedy}"
        + phrase("compare_balance", "compare other models with ratemaking.check_prices")
        + "."
    )


def _sum_over_rows(shard: Shard, values: Array) -> Array:
    """The weighted sum of ``values`` ``(..., n)`` over the rows that are observations."""
    weights = np.ones(values.shape[-1]) if shard.weights is None else shard.weights
    counted = slice(None) if shard.counted is None else shard.counted
    return np.asarray(values[..., counted] @ weights[counted])
