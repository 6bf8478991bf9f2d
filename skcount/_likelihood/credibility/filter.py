"""An assumed-density filter for AR(1) normal random effects behind negative binomial counts.

After each count, the filter replaces the posterior of a subject's effects by the normal with the
same mean and covariance. Its state is that mean, and ``cov_change``, the covariance minus the
stationary one. A step in time shrinks both towards 0.

`FilterSteps` lays out the periods, `AssumedDensityFilter` runs through them, and
`predicted_effects` reads off each row's prior.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle, pairwise, starmap

import numpy as np

from skcount._likelihood.base import Past
from skcount._likelihood.credibility.parameters import CountModel, FilterParameters, log_rates
from skcount._likelihood.credibility.update import (
    BLOCK_NODES,
    CURVATURE,
    INPUT_PAIRS,
    JITTER,
    SCORE,
    CountUpdate,
)
from skcount._utils.arrays import Array, Selection, Value, offsets, select

#: Long series are cut into pieces until about this many run side by side.
_PARALLEL_PIECES = 128


@dataclass(frozen=True)
class FilterSteps:
    """The periods to filter, sorted by their depth in the subject's history and then by subject.

    The steps of one depth form a level. They depend only on the level before, and so run together.
    """

    y: Array  #: ``(m, n)``
    log_rates: Array  #: ``(m, n)``
    eta: Array  #: ``(m, n)``: the log rates of the steps' whole periods, per unit of exposure
    parent: Array  #: the step before, or -1
    gap: Array  #: the time since that step
    #: Where each depth starts, followed by where the last one ends.
    bounds: Array
    #: Each step's position before the sorting, and the inverse of that.
    source: Array
    position: Array

    @classmethod
    def of(cls, parts: Sequence[Past], eta: Array, parent: Array, depth: Array) -> FilterSteps:
        """Sort the entries of ``parts``, taken end to end, to which ``parent`` refers."""
        depth = depth.astype(np.min_scalar_type(depth.max(initial=0)))  # for a radix sort
        source = np.lexsort((parent, depth) if len(parts) > 1 else (depth,))
        position = np.append(np.empty_like(source), -1)
        position[source] = np.arange(len(source))
        by_part = [(part.y, log_rates(part), part.time) for part in parts]
        y, rates, time = (select(np.hstack(x), source) for x in zip(*by_part, strict=True))
        parent = position[parent[source]]
        gap = np.where(parent >= 0, time - time[parent], 1).astype(float)
        eta, bounds = select(eta, source), offsets(np.bincount(depth))
        return cls(y.astype(float), rates, eta, parent, gap, bounds, source, position[:-1])

    @classmethod
    def of_periods(cls, past: Past) -> FilterSteps:
        return cls.of(
            [past],
            past.eta_values,
            np.where(past.place > 0, np.arange(len(past.place)) - 1, -1),
            past.place,
        )

    def __len__(self) -> int:
        return len(self.parent)

    @cached_property
    def levels(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(self.bounds.tolist())]

    def gap_power(self, base: Value, less: int = 0) -> Array:
        """``base ** max(gap - less, 0)``. Powers are slow, and nearly every gap is 1."""
        out, is_long = np.full(len(self), base ** max(1 - less, 0)), self.gap > 1
        out[is_long] = base ** np.maximum(self.gap[is_long] - less, 0)
        return out

    def blocks(self, size: int) -> Iterator[slice]:
        """The levels, cut evenly into blocks of at most ``size`` steps."""
        for level in self.levels:
            length = level.stop - level.start
            n_blocks = -(-length // size)
            ends = (level.start + length * k // n_blocks for k in range(n_blocks + 1))
            yield from starmap(slice, pairwise(ends))


def observe(
    params: FilterParameters, models: list[CountModel], y: Array, mean: Array, cov_change: Array
) -> Iterator[tuple[int, Array, CountUpdate]]:
    """Update the state in place by one period's counts, a target at a time.

    Just before each target changes the state, yield the target, the covariance of all the effects
    with its own, and its update.
    """
    for j in params.order:
        offset, loading, dispersion = (part.value for part in models[j])
        cov_column = cov_change[:, j] + params.stationary_cov[:, j, None]
        loaded_column = loading * cov_column
        prior_var = np.maximum(loading * loaded_column[j], 0.0) + JITTER
        update = CountUpdate(
            y[j], offset + loading * mean[j], prior_var, dispersion, params.n_nodes[j]
        )
        yield j, cov_column, update
        mean += loaded_column * update.outputs[SCORE]
        cov_change += loaded_column[:, None] * (loaded_column * update.outputs[CURVATURE])


class AssumedDensityFilter:
    """The filter's forward pass, which runs on construction.

    Arrays run over the steps on their last axis. The states have one more entry, at position -1,
    for the prior. With an ``order``, the updates are differentiated in their own inputs.
    """

    def __init__(self, params: FilterParameters, steps: FilterSteps, order: int = 0) -> None:
        self.params, self.steps, self.order, (m, n) = params, steps, order, steps.y.shape
        self.decay: Array = steps.gap_power(params.persistence.value)
        #: The posterior of the effects after each step.
        self.posterior_mean, self.cov_change = np.zeros((m, n + 1)), np.zeros((m, m, n + 1))
        #: For each target, just before its update: its effect's mean, and that effect's covariance
        #: with all the effects.
        self.effect_mean, self.cov_column = np.empty((m, n)), np.empty((m, m, n))
        #: For each target, what `CountUpdate` gives.
        self.outputs = np.empty((m, 3, n))
        self.first = np.empty((m, 3, 3 if order else 0, n))
        self.second = np.empty((m, 3, len(INPUT_PAIRS) if order == 2 else 0, n))
        if not n:
            return
        depth = len(steps.levels)
        n_turns = max(-(-depth // max(_PARALLEL_PIECES * depth // n, 1)), min(depth, 16))
        if n_turns < depth:
            self._run_in_pieces(n_turns)
        else:
            for at in steps.blocks(BLOCK_NODES // max(params.n_nodes)):
                self._advance(at)

    def _run_in_pieces(self, n_turns: int) -> None:
        """Run all the steps, with long series cut into pieces that run side by side.

        The Python overhead of a step costs as much as a hundred subjects. Each piece starts from
        the prior, and is run again for as long as its start still changes. The filter forgets its
        start, so that ends soon; at worst it takes as many turns as there are steps.
        """
        steps, states = self.steps, (self.posterior_mean, self.cov_change)
        position, changed = np.arange(len(steps)), np.zeros(len(steps) + 1, dtype=bool)
        turns = [
            np.concatenate([position[level] for level in steps.levels[turn::n_turns]])
            for turn in range(n_turns)
        ]
        for count, turn in enumerate(cycle(turns)):
            due = turn if count < n_turns else turn[changed[steps.parent[turn]]]
            if not len(due):
                return
            before = [select(state, due) for state in states]
            self._advance(due)
            difference = sum(
                abs(select(x, due) - old) for x, old in zip(states, before, strict=True)
            )
            changed[turn] = False
            changed[due] = np.max(difference, axis=(0, 1)) > 1e-12

    def prior(self, at: Selection) -> tuple[Array, Array]:
        """The state at these steps before any of their counts."""
        parent, decay = self.steps.parent[at], self.decay[at]
        return select(self.posterior_mean, parent) * decay, select(
            self.cov_change, parent
        ) * decay**2

    def _advance(self, at: Selection) -> None:
        """Take these steps from their parents' states."""
        params, steps, (mean, cov_change) = self.params, self.steps, self.prior(at)
        models = params.count_models(steps.log_rates[:, at], steps.eta[:, at], mean, cov_change)
        for j, cov_column, update in observe(params, models, steps.y[:, at], mean, cov_change):
            self.effect_mean[j, at], self.cov_column[j][:, at] = mean[j], cov_column
            self.outputs[j][:, at] = update.outputs
            if self.order:
                self.first[j][..., at] = update.first_derivatives()
            if self.order == 2:
                self.second[j][..., at] = update.second_derivatives()
        self.posterior_mean[:, at], self.cov_change[..., at] = mean, cov_change


def predicted_effects(params: FilterParameters, past: Past) -> tuple[Array, Array]:
    """The state of each row's effects given its past: ``(m, n)`` and ``(m, m, n)``."""
    steps = FilterSteps.of_periods(past)
    forward, position = AssumedDensityFilter(params, steps), np.append(steps.position, -1)
    last, decay = position[past.last], params.persistence.value**past.gap
    return select(forward.posterior_mean, last) * decay, select(forward.cov_change, last) * decay**2
