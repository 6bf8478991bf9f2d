"""An assumed-density filter for AR(1) normal random effects behind negative binomial counts.

After each count, the filter replaces the posterior of a subject's effects by the normal with the
same mean and covariance. Its state is that mean, and ``cov_change``, the covariance minus the
stationary one. A step in time shrinks both towards 0.

`FilterSteps` lays out the periods, `AssumedDensityFilter` runs through them, and
`predicted_effects` reads off each row's prior. `draw_count_paths` simulates whole paths of counts
from the model itself.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import cycle, pairwise

import numpy as np

from skcount._likelihood.base import Covariates, Past
from skcount._likelihood.credibility.update import JITTER, mode_shift, update
from skcount._likelihood.margins import draw_gamma, draw_poisson
from skcount._numerics.correlation import semidefinite_cholesky
from skcount._numerics.jet import Jet
from skcount._numerics.recursion import Scan
from skcount._utils.arrays import Array, offsets, select

#: Long series are cut into pieces until about this many run side by side.
_PARALLEL_PIECES = 128


@dataclass(frozen=True)
class FilterParameters:
    """The parameters of the random effects and the counts, and the filter's settings."""

    #: The effects' stationary covariance, by pair of targets ``j <= k``.
    covariance: dict[tuple[int, int], Jet]
    persistence: Jet
    dispersion: tuple[Jet, ...]
    #: The order in which a period's counts update the state.
    order: tuple[int, ...]
    #: The number of Gauss-Hermite nodes for each target.
    n_nodes: tuple[int, ...]

    @cached_property
    def stationary_cov(self) -> Array:
        out = np.zeros((len(self.order),) * 2)
        for (j, k), entry in self.covariance.items():
            out[j, k] = out[k, j] = entry.value
        return out

    def log_means(self, log_rates: Array, effects: Array) -> Array:
        """The log means ``(m, n)`` at these effects, such that a new subject's mean is its rate."""
        return np.asarray(log_rates + effects - np.diag(self.stationary_cov)[:, None] / 2)


def log_rates(rows: Covariates) -> Array:
    """The log rates ``(m, n)``.

    A cover that is not in force gets a rate so small that its count of 0 carries no information.
    """
    return np.log(np.maximum([rate.value for rate in rows.rates], 1e-130))


@dataclass(frozen=True)
class FilterSteps:
    """The periods to filter, sorted by their depth in the subject's history and then by subject.

    The steps of one depth form a level. They depend only on the level before, and so run together.
    """

    y: Array  #: ``(m, n)``
    log_rates: Array  #: ``(m, n)``
    parent: Array  #: the step before, or -1
    gap: Array  #: the time since that step
    #: Where each depth starts, followed by where the last one ends.
    bounds: Array
    #: Each step's position before the sorting.
    source: Array

    @classmethod
    def of(
        cls, y: Array, log_rates: Array, time: Array, parent: Array, depth: Array
    ) -> FilterSteps:
        """Sort steps that come in any order, to which ``parent`` refers."""
        source = np.lexsort((parent, depth))
        position = np.append(np.empty_like(source), -1)
        position[source] = np.arange(len(source))
        gap = np.where(parent >= 0, time - time[parent], 1)[source].astype(float)
        counts, bounds = select(y, source).astype(float), offsets(np.bincount(depth))
        return cls(counts, select(log_rates, source), position[parent[source]], gap, bounds, source)

    @classmethod
    def of_periods(cls, past: Past) -> FilterSteps:
        parent = np.where(past.place > 0, np.arange(len(past.place)) - 1, -1)
        return cls.of(past.y, log_rates(past), past.time, parent, past.place)

    def __len__(self) -> int:
        return len(self.parent)

    @cached_property
    def levels(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(self.bounds.tolist())]


class AssumedDensityFilter:
    """The filter's forward pass, which runs on construction.

    Arrays run over the steps on their last axis. The states have one more entry, at position -1,
    for the prior.
    """

    def __init__(self, params: FilterParameters, steps: FilterSteps) -> None:
        self.params, self.steps, (m, n) = params, steps, steps.y.shape
        self.decay: Array = params.persistence.value**steps.gap
        #: The posterior of the effects after each step.
        self.posterior_mean, self.cov_change = np.zeros((m, n + 1)), np.zeros((m, m, n + 1))
        #: For each target's update: the prior mean of its log mean, and the `mode_shift`.
        self.prior_mean, self.shift = np.empty((m, n)), np.empty((m, n))
        #: ``cov_column[j]`` is the covariance of all the effects with target ``j``'s, just before
        #: that target's update.
        self.cov_column = np.empty((m, m, n))
        if n:
            self._run()

    def _run(self) -> None:
        """Run all the steps, with long series cut into pieces that run side by side.

        The Python overhead of a step costs as much as a hundred subjects. Each piece starts from
        the prior, and is run again for as long as its start still changes. The filter forgets its
        start, so that ends soon; at worst it takes as many turns as there are steps.
        """
        steps, depth = self.steps, len(self.steps.levels)
        n_turns = max(-(-depth // max(_PARALLEL_PIECES * depth // len(steps), 1)), min(depth, 16))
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
        params, steps, decay = self.params, self.steps, self.decay[at]
        mean = select(self.posterior_mean, steps.parent[at]) * decay
        cov_change = select(self.cov_change, steps.parent[at]) * decay**2
        for j in params.order:
            cov_column = cov_change[:, j] + params.stationary_cov[:, j, None]
            y = steps.y[j, at]
            d = params.dispersion[j]
            prior_mean = steps.log_rates[j, at] + mean[j] - params.stationary_cov[j, j] / 2
            prior_var = np.maximum(cov_column[j], 0.0) + JITTER
            shift = mode_shift(y, prior_mean, prior_var, d.value)
            posterior = update(
                y, Jet(prior_mean), Jet(prior_var), Jet(d.value), shift, params.n_nodes[j]
            )
            self.prior_mean[j, at] = prior_mean
            self.shift[j, at] = shift
            self.cov_column[j][:, at] = cov_column
            mean += cov_column * posterior.score.value
            cov_change += cov_column[:, None] * (cov_column * posterior.curvature.value)
        mean_difference = np.abs(mean - select(self.posterior_mean, at))
        cov_difference = np.abs(cov_change - select(self.cov_change, at))
        self.posterior_mean[:, at], self.cov_change[..., at] = mean, cov_change
        return np.asarray((mean_difference + cov_difference).max(axis=(0, 1)) > 1e-12)


def predicted_effects(params: FilterParameters, past: Past) -> tuple[Array, Array]:
    """The mean ``(m, n)`` and covariance ``(m, m, n)`` of each row's effects, given its past."""
    steps = FilterSteps.of_periods(past)
    forward, position = AssumedDensityFilter(params, steps), np.append(np.argsort(steps.source), -1)
    last, decay = position[past.last], params.persistence.value**past.gap
    prior_mean = select(forward.posterior_mean, last) * decay
    prior_cov = select(forward.cov_change, last) * decay**2 + params.stationary_cov[..., None]
    return prior_mean, prior_cov


def draw_count_paths(
    params: FilterParameters,
    initial_mean: Array,
    initial_cov: Array,
    paths: Past,
    rng: np.random.Generator,
) -> Array:
    """Draw counts ``(m, n)`` for the rows of ``paths``, from the model itself and not its filter.

    Each subject's effects start from ``Normal(initial_mean, initial_cov)``. The rows of a split
    period share them, and also the gamma variable behind the period's overdispersion.
    """
    rho, is_first = max(float(params.persistence.value), 1e-300), paths.place == 0
    noise = rng.standard_normal(paths.exposure.shape)
    gap = np.where(is_first, 0, np.diff(paths.time, prepend=0))
    shocks = (
        semidefinite_cholesky(params.stationary_cov, 0.0)
        @ noise
        * np.sqrt(1.0 - rho ** (2.0 * gap))
    )
    root = semidefinite_cholesky(np.moveaxis(initial_cov, -1, 0), 0.0)
    shocks[:, is_first] = initial_mean + np.einsum("njk,kn->jn", root, noise[:, is_first])
    effects = shocks + Scan(paths.time.astype(float), paths.place, rho).forward(shocks)
    gamma_noise = np.array(
        [draw_gamma(rng, d.value, len(paths.periods)) for d in params.dispersion]
    )
    means = np.exp(params.log_means(log_rates(paths), effects)) * (paths.exposure > 0)
    return draw_poisson(rng, means * gamma_noise[:, paths.periods.of_row])
