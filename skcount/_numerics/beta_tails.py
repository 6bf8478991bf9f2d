"""Tails of the beta distribution in logs, which give the cdfs that the copulas need."""

import numpy as np
from scipy import special

from skcount._arrays import Array, Value


def _log_far_tail(a: Array, b: Array, logit: Array) -> Array:
    """``log I_x(a, b)`` where it underflows; its continued fraction converges fast there.

    This form of it (DiDonato and Morris 1992) keeps its digits for an ``x`` next to 1.
    """
    x, y = special.expit(logit), special.expit(-logit)
    distance, rest = a * y - b * x + 1.0, 0.0
    for n in range(12, 0, -1):
        step = n * (b - n) * x / (a + 2 * n - 1)
        above = (a + n - 1) * (a + b + n - 1) / (a + 2 * n - 1) * step * x
        rest = above / (n + step + (a + n) / (a + 2 * n + 1) * (distance + n * (1.0 + y)) + rest)
    front = a * special.log_expit(logit) + b * special.log_expit(-logit) - special.betaln(a, b)
    return np.asarray(front - np.log(a / (a + 1) * distance + rest))


def log_beta_tails(a: Value, b: Value, logit: Array) -> tuple[Array, Array]:
    """``log I_x(a, b)`` and ``log(1 - I_x(a, b))`` at ``x = expit(logit)``."""
    # Mirror to x <= 1/2, since an x near 1 has lost the digits that matter.
    a, b, logit = np.broadcast_arrays(a, b, logit)
    mirrored = logit > 0
    a, b, logit = np.where(mirrored, b, a), np.where(mirrored, a, b), -np.abs(logit)
    x = special.expit(logit)
    below = special.betainc(a, b, x)
    above = 1.0 - below
    small = above < 1e-3
    above[small] = special.betaincc(a[small], b[small], x[small])
    lower, upper = np.log(below), np.log(above)
    if (far := (below < 1e-280) | (x < 1e-280)).any():
        lower[far] = _log_far_tail(a[far], b[far], logit[far])
    if (far := above < 1e-280).any():
        upper[far] = _log_far_tail(b[far], a[far], -logit[far])
    return np.where(mirrored, upper, lower), np.where(mirrored, lower, upper)


def beta_normal_score(a: Value, b: Value, logit: Array) -> Array:
    """The standard normal quantile of ``I_x(a, b)``."""
    lower, upper = log_beta_tails(a, b, logit)
    return np.asarray(special.ndtri_exp(np.minimum(lower, upper)) * np.sign(upper - lower))


def log_normal_density(z: Array) -> Array:
    return np.asarray(-0.5 * z * z - 0.5 * np.log(2 * np.pi))
