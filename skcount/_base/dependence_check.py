"""Whether a fitted Sarmanov coupling misses nearly all of the dependence in the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from skcount._arrays import Array
from skcount._base.model import Model
from skcount._fitting.objective import Objective
from skcount._fitting.sample import Shard
from skcount._likelihood.law import CountLaw

_PROBE_ROWS = 5000


def missed_dependence(model: Model, objective: Objective, x: Array, targets: Sequence[str]) -> str:
    """What the user should be told, if anything.

    The kernels fall off as ``exp(-count)``, so among large counts they are all but constant.
    """
    layout = objective.layout
    if not layout.named("omega").any():
        return ""
    coef, parameters = layout.coefficients(x), layout.parameters(x, objective.moving, 0)

    def moments(shard: Shard, _: int) -> list[tuple[Array, Array]]:
        law = model.law(parameters, shard.rows(coef, 0))
        assert isinstance(law, CountLaw)
        cov, counted = law.cov(), slice(None) if shard.counted is None else shard.counted
        deviation = np.sqrt(np.diagonal(cov).T)
        residuals = (shard.y - law.mean()) / deviation
        weights = np.ones(shard.y.shape[1]) if shard.weights is None else shard.weights
        rows = np.vstack([residuals, weights])
        return [(rows[:, counted], (cov / deviation / deviation[:, None])[..., counted])]

    probe = replace(objective, sample=objective.sample.draw(_PROBE_ROWS))
    rows, fitted = (np.concatenate(p, -1) for p in zip(*probe.over_shards(moments, 1), strict=True))
    found = []
    for j, k in combinations(range(len(targets)), 2):
        held = np.isfinite(rows[[j, k]]).all(axis=0)
        if gap := _gap(rows[j, held], rows[k, held], fitted[j, k, held], rows[-1, held]):
            found.append(f"{targets[j]} and {targets[k]} ({gap[0]:.2g} against {gap[1]:.2f})")
    if not found:
        return ""
    return (
        "The Sarmanov coupling is all but independence here: it gives a far weaker correlation "
        f"than the residuals have, for {', '.join(found[:3])}. Its range is narrow, above all "
        "among large counts. Joint probabilities and the spread of totals are therefore wrong. Use "
        "CredibilityGLM or MultivariateNegativeBinomial."
    )


def _gap(a: Array, b: Array, fitted: Array, weights: Array) -> tuple[float, float] | None:
    """The fitted and the observed correlation, if the second is clear and far the stronger."""
    size = np.sqrt((weights @ a**2) * (weights @ b**2))
    if not size > 0:
        return None
    observed, given = weights @ (a * b) / size, np.average(fitted, weights=weights)
    error = np.sqrt(weights @ (a * b - observed * size / weights.sum()) ** 2) / size
    is_clear = abs(observed) > max(4 * error, 0.1)
    return (given, observed) if is_clear and abs(given) < 0.1 * abs(observed) else None
