"""The penalised mean negative log-likelihood: a plain sum over shards.

A Hessian by differences of the gradient, in as few evaluations as its zeros allow.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skcount._likelihood.base import Parameters, Rows
from skcount._numerics.jet import Jet
from skcount._numerics.linalg import Matrix, plus
from skcount._optimize.chain_rule import Chain, add_hessian
from skcount._optimize.layout import Layout
from skcount._optimize.sample import AnySample, Sample, Shard
from skcount._utils.arrays import Array, expand
from skcount._utils.parallel import Combine, Result, add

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


#: Rows per chunk: long enough to hide Python's overhead, short enough to stay in the cache.
CHUNK_ROWS = 32768
#: From so many rows, a rough likelihood that is within so much per row gives the Hessian.
_ROUGH_ROWS, _ROUGH_ERROR = 20_000, 1e-4


class ConstraintFamily(ABC):
    """Constraints of one kind, named by keys, that scaling some parameters towards 0 restores."""

    def __init__(self, objective: Objective, parameters: Sequence[str]) -> None:
        self.objective, self.layout = objective, objective.layout
        self.scaled = self.layout.named(*parameters)

    @abstractmethod
    def scan(self, x: Array) -> tuple[float, list[Any]]:
        """The factor, at most 1, that makes ``x`` feasible, and the keys with little slack."""

    @abstractmethod
    def linearise(self, x: Array, keys: list[Any], order: int) -> tuple[Array, Array]:
        """The values and, for ``order`` 1, the Jacobian."""

    @abstractmethod
    def curvature(self, x: Array, keys: list[Any], multipliers: Array) -> Matrix:
        """``sum_i multipliers[i] Hessian(c_i)``."""


class Condition(NamedTuple):
    """Functions of the shared parameters that must not be negative."""

    margins: Callable[[Parameters], Sequence[Jet]]
    #: The shared parameter that meets the condition when it is scaled towards 0.
    parameter: str


@dataclass(frozen=True)
class Likelihood:
    """All that the fitting layer knows of a model."""

    #: ``(parameters, rows, y, counted)`` to a Jet whose sum over a subject's rows is its
    #: log-likelihood. ``counted`` is None, or marks the rows whose terms belong in the sum.
    terms: Callable[[Parameters, Rows, Array, Array | None], Jet]
    #: Constraints on the shared parameters alone.
    conditions: Sequence[Condition] = ()
    #: Constraints that hold in every training row, each as a function that builds its family.
    row_constraints: Sequence[Callable[[Objective], ConstraintFamily]] = ()
    #: Set for a likelihood that integrates numerically: the points it takes per row.
    integration_points: int | None = None
    #: Whether ``terms`` gives second derivatives. If not, they come from differences.
    has_hessian: bool = True
    #: The number of targets, if each has a likelihood and parameters of its own.
    separate_targets: int | None = None
    #: A cheaper likelihood, whose errors average out over many subjects.
    rough: Likelihood | None = None


class Point(NamedTuple):
    x: Array
    value: float
    gradient: Array
    hessian: Matrix | None = None


class _Sums(NamedTuple):
    """Over some shards, in the wide vector. The last two are as `Chain.hessian` gives them."""

    value: float
    gradient: Array
    places: Array | None = None
    hessian: Matrix | None = None

    def wide_hessian(self) -> Matrix:
        return add_hessian(None, self.places, self.hessian, len(self.gradient))

    def plus(self, other: _Sums) -> _Sums:
        value, gradient = self.value + other.value, self.gradient + other.gradient
        if self.hessian is None:
            return _Sums(value, gradient)
        hessian = add_hessian(self.wide_hessian(), other.places, other.hessian, len(gradient))
        return _Sums(value, gradient, None, hessian)


@dataclass(frozen=True)
class Objective:
    """``-log likelihood / total weight + x' ridge x / 2``, over the entries ``moving``."""

    likelihood: Likelihood
    sample: AnySample
    layout: Layout
    #: Over the coefficients, which come first in ``x``.
    ridge: sparse.csr_array
    moving: Array
    n_jobs: int | None = None

    @property
    def accuracy(self) -> float:
        """How far the values may disagree with the gradient, through rounding or integration."""
        return 1e-8 if self.likelihood.integration_points is None else 1e-3

    @cached_property
    def hessian_cost(self) -> float:
        """The price of a Hessian in gradients; 0 where overheads hide it."""
        if not self.likelihood.has_hessian:
            own, points = (self._rough or self).likelihood, self.likelihood.integration_points or 1
            return len(self._differences.passes) * (own.integration_points or 1) / points
        n_points = self.sample.n_rows * (self.likelihood.integration_points or 1)
        return 3.0 * (n_points > (20_000 if self.sample.uses_full_history else 100_000))

    def _chunk_rows(self, sample: Sample, order: int) -> int:
        """Depends on the model and the data alone, so results do not depend on ``n_jobs``."""
        layout, design = self.layout, sample.design
        if self.likelihood.integration_points is not None:
            return max(4 * CHUNK_ROWS // self.likelihood.integration_points, 32)
        n_variables = len(layout.active) + len(layout.entries)
        arrays = 20 * n_variables + (n_variables**2 if order == 2 else 0)
        if order == 2 and sample.uses_full_history:
            # A shard of sorted subjects uses only some of a large factor's levels.
            width = min(design.n_columns, (~design.is_thin).sum() + 48)
            arrays += (len(layout.active) + 2) * len(layout.active) * int(width)
        elif design.is_sparse:
            # Each chunk ends in a wide Hessian, which few and long chunks amortise.
            return max(min(layout.size**2 // 64, 2 * CHUNK_ROWS), CHUNK_ROWS, 1)
        else:
            arrays += 2 * design.n_dense_columns
        return int(np.clip(6_000_000 // arrays, 512, CHUNK_ROWS))

    def over_shards(
        self, work: Callable[[Shard, int], Result], order: int, combine: Combine[Result] = add
    ) -> Result:
        """`Sample.over_shards` in every partition, for derivatives of this ``order``."""

        def on_partition(own: Sample) -> Result:
            return own.over_shards(work, self._chunk_rows(own, order), combine, self.n_jobs)

        return self.sample.reduce(on_partition, combine)

    def chain(self, jet: Jet, rows: Rows, shard: Shard, weights: Array | None) -> Chain:
        return Chain(jet, rows, shard, len(self.layout.entries), weights)

    def _terms(self, x: Array, order: int) -> Callable[[Shard], tuple[float, Chain]]:
        coef, parameters = (
            self.layout.coefficients(x),
            self.layout.parameters(x, self.moving, order),
        )

        def terms(shard: Shard) -> tuple[float, Chain]:
            rows = shard.rows(coef, order)
            jet = self.likelihood.terms(parameters, rows, shard.y, shard.counted)
            value = jet.value.sum() if shard.weights is None else jet.value @ shard.weights
            return float(value), self.chain(jet, rows, shard, shard.weights)

        return terms

    def penalty(self, x: Array) -> float:
        return float(0.5 * self._pull(x) @ x)

    def _pull(self, x: Array) -> Array:
        """The penalty's gradient."""
        return np.pad(self.ridge @ x[: self.layout.n_coefficients], (0, len(self.layout.entries)))

    def log_likelihood(self, x: Array) -> float:
        terms = self._terms(x, 0)
        return self.over_shards(lambda shard, _: terms(shard)[0], 1)

    def evaluate(self, x: Array, curvature: bool = False) -> Point:
        """The value and the gradient, with the Hessian if ``curvature``."""
        order = 2 if curvature and self.likelihood.has_hessian else 1
        terms = self._terms(x, order)

        def work(shard: Shard, _: int) -> _Sums:
            value, chain = terms(shard)
            return _Sums(value, chain.gradient(), *(chain.hessian() if order == 2 else ()))

        sums = self.over_shards(work, order, _Sums.plus)
        value, wide = sums.value, sums.gradient
        scale = -1.0 / self.sample.total_weight
        gradient = (scale * self.layout.reduce_gradient(x, wide) + self._pull(x)) * self.moving
        point = Point(x, float(scale * value) + self.penalty(x), gradient)
        if order == 2:
            hessian = self.layout.reduce_hessian(x, wide, sums.wide_hessian())
            hessian *= scale
            return point._replace(hessian=plus(hessian, self.ridge))
        return self.with_hessian(point) if curvature and np.isfinite(point.value) else point

    def with_hessian(self, point: Point) -> Point:
        """Add the Hessian: exact, or else by differences of the exact gradient."""
        if self.likelihood.has_hessian:
            return self.evaluate(point.x, curvature=True)
        used, here = self, point
        if self._rough is not None:
            roughly = self._rough.evaluate(point.x)
            if abs(roughly.value - point.value) < _ROUGH_ERROR:
                used, here = self._rough, roughly

        def change(step: Array) -> Array:
            moved = used.evaluate(point.x + step)
            return np.asarray(moved.gradient - here.gradient - self._pull(step))

        hessian = self._differences.hessian(change, point.x, self.layout.bounds[1])
        return point._replace(hessian=plus(hessian, self.ridge))

    @cached_property
    def _rough(self) -> Objective | None:
        """Its errors average out only over many rows of a like weight."""
        rough, sample = self.likelihood.rough, self.sample
        if rough is None or sample.total_weight**2 < _ROUGH_ROWS * sample.reduce(
            Sample.squared_weights
        ):
            return None
        return replace(self, likelihood=rough)

    @cached_property
    def _differences(self) -> Differences:
        return Differences.plan(
            self.sample, self.layout, self.moving, self.likelihood.separate_targets
        )

    def scores(self, x: Array) -> Callable[[Shard], sparse.csr_array | Array]:
        """Gives a shard's scores in ``x``, by unit, scaled for a unit that a weight repeats."""
        terms = self._terms(x, 1)
        to_solver, repeats_units = self.layout.selector(x), self.sample.weights_repeat_units

        def scores(shard: Shard) -> sparse.csr_array | Array:
            gradients = terms(shard)[1].unit_gradients() @ to_solver
            if shard.weights is None or not repeats_units:
                return gradients
            return sparse.diags_array(shard.weights[shard.bounds[:-1]] ** -0.5) @ gradients

        return scores
