"""A Hessian by differences of the gradient, in as few evaluations as its zeros allow."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skcount._arrays import Array, expand
from skcount._fitting.layout import Layout
from skcount._fitting.partitioned import AnySample
from skcount._fitting.sample import Sample

_STEP = 1e-5


@dataclass(frozen=True)
class Differences:
    """Parameters move in the same pass if no entry that is read depends on two of them.

    That holds for separate targets, and for levels of a large factor that no subject links.
    """

    passes: Sequence[Array]
    #: Which entries are read from the change of the gradient when each row's parameter moves.
    is_read: Array

    @classmethod
    def plan(
        cls, sample: AnySample, layout: Layout, moving: Array, n_separate: int | None
    ) -> Differences:
        target = layout.target_of(n_separate) if n_separate else np.zeros(layout.size, dtype=int)
        is_read, is_thin = target == target[:, None], np.zeros(layout.size, dtype=bool)
        is_thin[: layout.n_coefficients] = sample.design.is_thin[layout.column_of]
        if is_thin.any():
            columns = layout.column_of[is_thin[: layout.n_coefficients]]
            is_read[np.ix_(is_thin, ~is_thin)] = False  # these follow by symmetry
            is_read[np.ix_(is_thin, is_thin)] &= sample.reduce(_linked)[np.ix_(columns, columns)]
        passes: list[Array] = []
        for kind in (moving & ~is_thin, moving & is_thin):
            passes += _colour(np.flatnonzero(kind), is_read)
        return cls(passes, is_read & moving[:, None])

    def hessian(self, change: Callable[[Array], Array], x: Array, upper: Array) -> Array:
        """``change(step)`` is that of the gradient from ``x``, which must stay below ``upper``."""
        size, out = _STEP * np.where(x + _STEP < upper, 1.0, -1.0), np.zeros((len(x), len(x)))
        for moved in self.passes:
            step = np.zeros(len(x))
            step[moved] = size[moved]
            out[moved] = change(step) * self.is_read[moved] / size[moved, None]
        return np.asarray((out + out.T) / np.maximum(1 * self.is_read + self.is_read.T, 1))


def _linked(sample: Sample) -> Array:
    """Which pairs of design columns are both used by some unit."""
    linked = np.eye(sample.design.n_columns, dtype=bool)
    for units in sample.chunks(1 << 16):
        shard = sample.shard(units)
        owner = expand(np.diff(shard.bounds))[0]
        members = sparse.csr_array((np.ones(len(owner)), (np.arange(len(owner)), owner)))
        used = abs(sparse.csr_array(shard.block.matrix)) @ members
        linked[(used @ used.T).nonzero()] = True
    return linked


def _colour(parameters: Array, is_read: Array) -> list[Array]:
    """Put each parameter into the first pass that reads none of its entries."""
    passes: list[list[int]] = []
    taken = np.zeros((len(parameters), len(is_read)), dtype=bool)
    for i in parameters:
        first = int(taken[: len(passes) + 1, is_read[i]].any(axis=1).argmin())
        if first == len(passes):
            passes.append([])
        passes[first].append(i)
        taken[first] |= is_read[i]
    return [np.array(own) for own in passes]
