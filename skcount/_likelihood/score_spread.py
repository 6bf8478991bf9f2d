"""The sum over subjects and nodes of ``s s'``, where ``s`` is a subject's score at a node."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from skcount._arrays import Array, expand, group_runs

_BLOCK_CELLS = 1 << 20


def score_spread(
    scores: Mapping[int, Array], bounds: Array, design: Array, n_predictors: int, size: int
) -> Array:
    """From each variable's ``scores`` ``(nodes, rows)`` to a `SweptJet`'s ``(size, size)``."""
    width, n_nodes = len(design), len(next(iter(scores.values())))
    places = np.concatenate(
        [
            k * width + np.arange(width) if k < n_predictors else [n_predictors * (width - 1) + k]
            for k in scores
        ]
    )
    own = np.zeros((len(places),) * 2)
    for subjects in group_runs(bounds, _BLOCK_CELLS // (n_nodes * len(places))):
        starts = bounds[subjects.start : subjects.stop + 1]
        rows, owner = slice(starts[0], starts[-1]), expand(np.diff(starts))[0]
        cells = (owner[:, None] * n_nodes + np.arange(n_nodes)).ravel()
        pattern = (cells, n_nodes * np.arange(len(owner) + 1))
        by_row, ones = np.ascontiguousarray(design[:, rows].T), np.ones((len(owner), 1))
        sums = [
            sparse.csc_array((score[:, rows].T.ravel(), *pattern))
            @ (by_row if k < n_predictors else ones)
            for k, score in scores.items()
        ]
        joined = np.hstack(sums)
        own += joined.T @ joined
    out = np.zeros((size, size))
    out[np.ix_(places, places)] = own
    return out
