"""Simulate whole paths of counts from the model itself, and not from its filter."""

from __future__ import annotations

from collections import deque

import numpy as np

from skcount._likelihood.base import Past
from skcount._likelihood.credibility.filter import FilterSteps, observe
from skcount._likelihood.credibility.parameters import FilterParameters, log_rates
from skcount._likelihood.margins import draw_gamma, draw_poisson
from skcount._numerics.correlation import semidefinite_cholesky
from skcount._numerics.recursion import Scan
from skcount._utils.arrays import Array, expand, select


def draw_count_paths(
    params: FilterParameters, mean: Array, cov_change: Array, paths: Past, rng: np.random.Generator
) -> Array:
    """Draw counts ``(m, n)`` for the rows of ``paths``.

    Each subject's effects start from the filter's state ``mean`` and ``cov_change``. The rows of a
    split period share them, and also the gamma variable behind the period's overdispersion.
    """
    effects = _draw_effects(params, mean, cov_change, paths, rng)
    subject = np.cumsum(paths.place == 0) - 1
    state = select(mean, subject), select(cov_change, subject)
    models = params.count_models(
        log_rates(paths), paths.pooled().eta_values[:, paths.periods.of_row], *state
    )
    log_means = [x.offset.value + x.loading.value * u for x, u in zip(models, effects, strict=True)]
    means = np.exp(log_means) * (paths.exposure > 0)
    if any(model.dispersion.value.ndim for model in models):
        return _draw_in_turn(params, mean, cov_change, paths, means, rng)
    gamma_noise = np.array(
        [draw_gamma(rng, d.value, len(paths.periods)) for d in params.dispersion]
    )
    return draw_poisson(rng, means * gamma_noise[:, paths.periods.of_row])


def _draw_effects(
    params: FilterParameters, mean: Array, cov_change: Array, paths: Past, rng: np.random.Generator
) -> Array:
    rho, is_first = max(float(params.persistence.value), 1e-300), paths.place == 0
    noise = rng.standard_normal(paths.exposure.shape)
    gap = np.where(is_first, 0, np.diff(paths.time, prepend=0))
    shocks = semidefinite_cholesky(params.stationary_cov, 0.0) @ noise
    shocks *= np.sqrt(1.0 - rho ** (2.0 * gap))
    root = semidefinite_cholesky(np.moveaxis(cov_change, -1, 0) + params.stationary_cov, 0.0)
    shocks[:, is_first] = mean + np.einsum("njk,kn->jn", root, noise[:, is_first])
    return np.asarray(shocks + Scan(paths.time.astype(float), paths.place, rho).forward(shocks))


def _draw_in_turn(
    params: FilterParameters,
    mean: Array,
    cov_change: Array,
    paths: Past,
    means: Array,
    rng: np.random.Generator,
) -> Array:
    """Draw period by period, where a shape depends on the filter's mean given the earlier ones."""
    steps, bounds = FilterSteps.of_periods(paths.pooled()), paths.periods.bounds
    y = np.empty(means.shape, dtype=np.int64)
    for depth, at in enumerate(steps.levels):
        if depth:
            parent = steps.parent[at] - steps.levels[depth - 1].start
            decay = params.persistence.value ** steps.gap[at]
            mean, cov_change = select(mean, parent) * decay, select(cov_change, parent) * decay**2
        periods = steps.source[at]
        step, place = expand(bounds[periods + 1] - bounds[periods])
        rows = bounds[periods][step] + place
        models = params.count_models(steps.log_rates[:, at], steps.eta[:, at], mean, cov_change)
        gamma_noise = np.array([draw_gamma(rng, x.dispersion.value, len(periods)) for x in models])
        y[:, rows] = draw_poisson(rng, means[:, rows] * gamma_noise[:, step])
        totals = np.array([np.bincount(step, counts) for counts in y[:, rows]])
        deque(observe(params, models, totals, mean, cov_change), maxlen=0)
    return y
