"""A filter for normal risk factors that drift, seen through negative binomial counts.

The state is each subject's ``mean`` of the factors, and the ``change`` of their covariance from
the prior's. Each count in turn updates it by matching two moments; a step in time shrinks it.

Simulate whole paths of counts over normal factors that drift.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import cycle, pairwise

import numpy as np

from skcount._likelihood.base import Covariates, Past
from skcount._likelihood.credibility.update import JITTER, mode_shift, update
from skcount._likelihood.margins import draw_gamma, draw_poisson
from skcount._numerics.correlation import lower_root
from skcount._numerics.jet import Jet
from skcount._numerics.recursion import Scan
from skcount._utils.arrays import Array, offsets, select

#: Long series are cut into pieces until about so many run side by side.
_WIDTH = 128


@dataclass(frozen=True)
class Risk:
    """The parameters of the factors, and how the filter treats each target."""

    #: By pair of targets ``j <= k``.
    covariance: dict[tuple[int, int], Jet]
    persistence: Jet
    dispersion: tuple[Jet, ...]
    #: The order in which a period's counts are taken in.
    order: tuple[int, ...]
    n_nodes: tuple[int, ...]

    @cached_property
    def matrix(self) -> Array:
        out = np.zeros((len(self.order),) * 2)
        for (j, k), entry in self.covariance.items():
            out[j, k] = out[k, j] = entry.value
        return out

    def centres(self, log_rates: Array, mean: Array) -> Array:
        """The log means ``(m, n)``, for which a new subject's mean is exactly its rate."""
        return np.asarray(log_rates + mean - np.diag(self.matrix)[:, None] / 2)


def log_rates(rows: Covariates) -> Array:
    """``(m, n)``. A cover that is not held gets a rate so small that its 0 teaches nothing."""
    return np.log(np.maximum([rate.value for rate in rows.rates], 1e-130))


@dataclass(frozen=True)
class Steps:
    """Periods sorted by their depth in their subject's history, and then by subject."""

    y: Array  #: ``(m, n)``
    log_rates: Array  #: ``(m, n)``
    parent: Array  #: the step before, or -1
    wait: Array  #: the time since then
    #: Where each depth starts, followed by where the last one ends.
    bounds: Array
    #: Each step's position before the sorting.
    source: Array

    @classmethod
    def of(cls, y: Array, logs: Array, time: Array, parent: Array, depth: Array) -> Steps:
        source = np.lexsort((parent, depth))
        position = np.append(np.empty_like(source), -1)
        position[source] = np.arange(len(source))
        wait = np.where(parent >= 0, time - time[parent], 1)[source].astype(float)
        counts, bounds = select(y, source).astype(float), offsets(np.bincount(depth))
        return cls(counts, select(logs, source), position[parent[source]], wait, bounds, source)

    @classmethod
    def of_periods(cls, past: Past) -> Steps:
        parent = np.where(past.place > 0, np.arange(len(past.place)) - 1, -1)
        return cls.of(past.y, log_rates(past), past.time, parent, past.place)

    def __len__(self) -> int:
        return len(self.parent)

    @cached_property
    def levels(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(self.bounds.tolist())]


class Filter:
    """The forward pass. Arrays run over the steps; the states have the prior's at position -1."""

    def __init__(self, risk: Risk, steps: Steps) -> None:
        self.risk, self.steps, (m, n) = risk, steps, steps.y.shape
        self.fade: Array = risk.persistence.value**steps.wait
        #: The state after each step.
        self.mean, self.change = np.zeros((m, n + 1)), np.zeros((m, m, n + 1))
        #: For each target, as its count is taken in: its log mean's prior, and the mode's shift.
        self.centre, self.shift = np.empty((m, n)), np.empty((m, n))
        #: ``column[j]`` is the covariance of all the factors with target ``j``'s at that time.
        self.column = np.empty((m, m, n))
        if n:
            self._run()

    def _run(self) -> None:
        """A step in Python costs as much as a hundred subjects, so long series run in pieces.

        Each piece starts from the prior, and is run again for as long as its start still changes.
        The filter forgets, so that ends soon; at worst it takes as many turns as there are steps.
        """
        steps, depth = self.steps, len(self.steps.levels)
        n_turns = max(-(-depth // max(_WIDTH * depth // len(steps), 1)), min(depth, 16))
        position, changed = np.arange(len(steps)), np.zeros(len(steps) + 1, dtype=bool)
        turns = [
            np.concatenate([position[level] for level in steps.levels[turn::n_turns]])
            for turn in range(n_turns)
        ]
        for count, turn in enumerate(cycle(turns)):
            due = turn if count < n_turns else turn[changed[steps.parent[turn]]]
            if not len(due):
                return
            changed[turn] = False
            changed[due] = self._advance(due)

    def _advance(self, at: Array) -> Array:
        """Take these steps from their parents' states; return which states have changed."""
        risk, steps, fade = self.risk, self.steps, self.fade[at]
        mean = select(self.mean, steps.parent[at]) * fade
        change = select(self.change, steps.parent[at]) * fade**2
        for j in risk.order:
            column, y, d = (
                change[:, j] + risk.matrix[:, j, None],
                steps.y[j, at],
                risk.dispersion[j],
            )
            centre = steps.log_rates[j, at] + mean[j] - risk.matrix[j, j] / 2
            variance = np.maximum(column[j], 0.0) + JITTER
            shift = mode_shift(y, centre, variance, d.value)
            found = update(y, Jet(centre), Jet(variance), Jet(d.value), shift, risk.n_nodes[j])
            self.centre[j, at], self.shift[j, at], self.column[j][:, at] = centre, shift, column
            mean += column * found.slope.value
            change += column[:, None] * (column * found.bend.value)
        moved = np.abs(mean - select(self.mean, at)) + np.abs(change - select(self.change, at))
        self.mean[:, at], self.change[..., at] = mean, change
        return np.asarray(moved.max(axis=(0, 1)) > 1e-12)


def predicted_factors(risk: Risk, past: Past) -> tuple[Array, Array]:
    """Each row's normal law of the factors given its past: ``(m, n)`` and ``(m, m, n)``."""
    steps = Steps.of_periods(past)
    state, position = Filter(risk, steps), np.append(np.argsort(steps.source), -1)
    last, fade = position[past.last], risk.persistence.value**past.wait
    change = select(state.change, last) * fade**2
    return select(state.mean, last) * fade, change + risk.matrix[..., None]


def draw_drifting_counts(
    risk: Risk, mean: Array, cov: Array, paths: Past, rng: np.random.Generator
) -> Array:
    """Counts ``(m, n)`` for the rows of ``paths``, from the model itself and not its filter.

    Each subject's factors start from ``Normal(mean, cov)``. The rows of a split period share
    them, and the period's luck too.
    """
    rho, is_first = max(float(risk.persistence.value), 1e-300), paths.place == 0
    noise = rng.standard_normal(paths.exposure.shape)
    wait = np.where(is_first, 0, np.diff(paths.time, prepend=0))
    shocks = lower_root(risk.matrix, 0.0) @ noise * np.sqrt(1.0 - rho ** (2.0 * wait))
    root = lower_root(np.moveaxis(cov, -1, 0), 0.0)
    shocks[:, is_first] = mean + np.einsum("njk,kn->jn", root, noise[:, is_first])
    factors = shocks + Scan(paths.time.astype(float), paths.place, rho).forward(shocks)
    luck = np.array([draw_gamma(rng, d.value, len(paths.periods)) for d in risk.dispersion])
    means = np.exp(risk.centres(log_rates(paths), factors)) * (paths.exposure > 0)
    return draw_poisson(rng, means * luck[:, paths.periods.of_row])
