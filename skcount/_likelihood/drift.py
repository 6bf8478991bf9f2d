"""Simulate whole paths of counts over normal factors that drift."""

import numpy as np

from skcount._arrays import Array
from skcount._likelihood.margins import draw_gamma, draw_poisson
from skcount._likelihood.normal_filter import Risk, log_rates
from skcount._likelihood.rows import Past
from skcount._numerics.correlation import lower_root
from skcount._numerics.recursion import Scan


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
