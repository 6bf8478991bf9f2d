"""The cells of a frequency table, chosen by the model alone.

Cells chosen for having been observed often would exceed their expectation by construction, and a
chi-square on them would reject the true model.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from skcount._arrays import Array
from skcount.distributions import CountDistribution, JointDistribution

_DRAWS = 50_000


def _draws(law: CountDistribution | JointDistribution, weights: Array) -> tuple[Array, Array]:
    """Simulated counts ``(draws, targets)``, the same every time, and their weights."""
    n_times = -(-_DRAWS // len(weights))
    draws = law.rvs(n_times, random_state=0).reshape(n_times * len(weights), -1)
    return draws, np.tile(weights, n_times) / n_times


def likely_vectors(joint: JointDistribution, weights: Array, n_cells: int) -> Array:
    """Rather more than ``n_cells`` vectors, among which are the most probable ones."""
    draws, weights = _draws(joint, weights)
    seen = pd.Series(weights).groupby(list(draws.T)).sum().nlargest(n_cells + n_cells // 2 + 2)
    return np.array(seen.index.tolist()).reshape(len(seen), -1)


def likely_counts(margin: CountDistribution, weights: Array, n_cells: int) -> Array:
    """Consecutive counts: from 0 unless those are rare, up to where nothing is expected."""
    draws, weights = _draws(margin, weights)
    start = 0
    if weights[draws[:, 0] < n_cells].sum() < 0.25 * weights.sum():
        start = max(int(_quantiles(draws, weights, np.array(0.5))) - n_cells // 2, 0)
    last = int(_quantiles(draws, weights, np.array(max(1 - 0.1 / weights.sum(), 0.99))))
    return np.arange(start, min(start + n_cells, last + 1))


def range_ends(margin: CountDistribution, weights: Array) -> Array:
    """The last count of each range but the open one: single counts, where those are frequent."""
    n_ranges = int(np.clip(weights.sum() / 10, 2, 50))
    tail = 1 - np.geomspace(1 / n_ranges, min(2 / weights.sum(), 1 / n_ranges), 12)
    levels = np.append(np.arange(1, n_ranges) / n_ranges, tail)
    return np.unique(_quantiles(*_draws(margin, weights), levels))


def _quantiles(draws: Array, weights: Array, levels: Array) -> Array:
    return np.asarray(np.quantile(draws[:, 0], levels, weights=weights, method="inverted_cdf"))
