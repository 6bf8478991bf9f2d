"""Multinomial draws of ragged lengths."""

import numpy as np

from skcount._arrays import Array


def share_out(totals: Array, weights: Array, bounds: Array, rng: np.random.Generator) -> Array:
    """Draw a multinomial for each run ``bounds[i]:bounds[i + 1]``, by halving all runs at once."""
    first, end, out = bounds[:-1], bounds[1:], np.zeros(len(weights), dtype=np.int64)
    sums = np.repeat(np.add.reduceat(weights, first), end - first)
    below = np.append(0.0, np.cumsum(weights / np.where(sums > 0, sums, 1.0)))
    totals = totals.astype(np.int64)
    while len(totals):
        single = end - first == 1
        out[first[single]] = totals[single]
        first, end, totals = (a[~single & (totals > 0)] for a in (first, end, totals))
        middle = (first + end) // 2
        left = rng.binomial(totals, (below[middle] - below[first]) / (below[end] - below[first]))
        first, end = np.append(first, middle), np.append(middle, end)
        totals = np.append(left, totals - left)
    return out
