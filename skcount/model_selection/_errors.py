"""The mean of a cross-validation's scores, and its standard error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csgraph

from skcount._arrays import Array


@dataclass(frozen=True)
class TestedRows:
    """For each fold: its rows' weights, and their clusters, which are independent evidence.

    A cluster is a row, however many folds test it, together with the rest of its split period.
    """

    weights: Sequence[Array]
    clusters: Sequence[Array]

    @classmethod
    def of(cls, tested: Sequence[Array], periods: Sequence[Array], weights: Array) -> TestedRows:
        """``tested`` has each fold's rows, and ``periods`` their numbers within that fold."""
        firsts = []
        for rows, period in zip(tested, periods, strict=True):
            _, first, place = np.unique(period, return_index=True, return_inverse=True)
            firsts.append(rows[first[place]])
        ends = np.concatenate(tested), np.concatenate(firsts)
        links = coo_array((np.ones(len(ends[0])), ends), shape=(len(weights),) * 2)
        cluster = csgraph.connected_components(links, directed=False)[1]
        return cls([weights[rows] for rows in tested], [cluster[rows] for rows in tested])

    def mean_and_error(self, folds: Sequence[Array]) -> tuple[float, float]:
        """Of the mean over the folds of each one's weighted mean."""
        means, shares = [], []
        for terms, w in zip(folds, self.weights, strict=True):
            terms, w = terms[w > 0], w[w > 0]
            with np.errstate(invalid="ignore"):
                means.append(np.average(terms, weights=w))
                shares.append(w * (terms - means[-1]) / np.sqrt(w.sum() * max(w.sum() - 1, 1)))
        weights = np.concatenate(self.weights)
        cluster = np.unique(np.concatenate(self.clusters)[weights > 0], return_inverse=True)[1]
        repeats = np.bincount(cluster, weights[weights > 0]) / np.bincount(cluster)
        variance = (np.bincount(cluster, np.concatenate(shares)) ** 2 / repeats).sum()
        return float(np.mean(means)), float(np.sqrt(variance) / len(folds))
