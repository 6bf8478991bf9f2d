"""Rectangle probabilities of an elliptical vector, period by period, and their derivatives."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.stats import qmc

from skcount._arrays import Array, Value
from skcount._numerics.latent import Normal
from skcount._numerics.quadrature import normalise

_BLOCK = 32


@lru_cache(maxsize=64)
def _sobol_block(seed: int, block: int, n_draws: int) -> Array:
    rng = np.random.default_rng([seed, block])
    points = qmc.Sobol(_BLOCK, rng=rng).random_base2((n_draws - 1).bit_length())[:n_draws]
    return np.asarray(rng.permutation(points) if block else points).T.clip(1e-12, 1 - 1e-12)


def uniforms(seed: int, n_periods: int, n_draws: int) -> Array:
    """Scrambled Sobol points ``(periods, draws)``; a period's do not depend on how many follow."""
    blocks = [_sobol_block(seed, block, n_draws) for block in range(n_periods // _BLOCK + 1)]
    return np.concatenate(blocks)[:n_periods]


@dataclass(frozen=True)
class _Step:
    """One period: ``point`` is drawn between ``low`` and ``high`` under ``latent``."""

    latent: Normal
    low: Array
    high: Array
    log_p: Array
    point: Value
    spread: Value
    spread_slope: Value


class Sweep:
    """The GHK recursion for subjects with equally many periods.

    The latent vector is ``root @ e``. In each period the innovation ``e`` is drawn from its
    conditional law cut to the observed interval, and the draw is weighted by that interval's
    probability. With ``jitter``, the latent value is drawn from its own margin instead, and
    weighted by the copula's density.

    ``root`` is ``(subjects, T, T)``, the limits ``(subjects, T)`` and ``points`` ``(T, draws)``
    or ``(T, subjects, draws)``. The limits may have one period fewer, to get the law of the last
    one from `conditional`.
    """

    def __init__(
        self, root: Array, low: Array, high: Array, points: Array, latent: Normal, jitter: bool
    ) -> None:
        self._root, self._points, self._latent, self._jitter = root, points, latent, jitter
        self._e = np.zeros((*low.shape, points.shape[-1]))
        #: The draws' log-weights after each period, ``(subjects, T, draws)``.
        self.log_weight = np.zeros(self._e.shape)
        self._squares: Value = 0.0
        self._steps: list[_Step] = []
        for t in range(low.shape[1]):
            self._advance(t, low[:, t, None], high[:, t, None])

    def conditional(self, t: int) -> tuple[Array, Array]:
        """The centre and the scale of period ``t``'s latent value, for the next period ``t``."""
        centre = np.zeros((len(self._root), 1))
        if t:
            centre = (self._root[:, t, None, :t] @ self._e[:, :t])[:, 0]
        return centre, self._root[:, t, t, None] * self._latent.spread(t, self._squares)[0]

    def _advance(self, t: int, low: Array, high: Array) -> None:
        (centre, spread), law = self.conditional(t), self._latent.given(t)
        diagonal = self._root[:, t, t, None]
        if self._jitter:
            latent = self._latent
            log_p, point = latent.interval(low, high, self._points[t])
            standard = (point - centre) / spread
            gain = log_p + law.log_density(standard) - np.log(spread) - latent.log_density(point)
        else:
            latent, low, high = law, (low - centre) / spread, (high - centre) / spread
            last = t == self._root.shape[1] - 1  # nothing follows that would need a draw
            log_p, point = latent.interval(low, high, None if last else self._points[t])
            standard, gain = 0.0 if last else point, log_p
        slope = self._latent.spread(t, self._squares)[1]
        self._steps.append(_Step(latent, low, high, log_p, point, spread, slope))
        self._e[:, t] = standard * (spread / diagonal)
        self.log_weight[:, t] = gain + (self.log_weight[:, t - 1] if t else 0.0)
        if np.any(slope):
            self._squares = self._squares + self._e[:, t] ** 2

    def latent_values(self, draw: Array) -> Array:
        """One draw's latent vector for each subject, over the periods that had limits."""
        e = self._e[np.arange(len(draw)), :, draw]
        return np.asarray(np.einsum("stk,sk->st", self._root[:, : e.shape[1], : e.shape[1]], e))

    def log_prefixes(self, wanted: Array) -> Array:
        """The log-probability of the first 1, 2, ... periods ``(subjects, T)``, where wanted."""
        out = np.zeros(wanted.shape)
        for t in np.flatnonzero(wanted.any(axis=0)):
            out[:, t] = normalise(self.log_weight[:, t].T)[0] - np.log(self._e.shape[2])
        return out

    def adjoint(self, coefficients: Array, log_prefixes: Array) -> tuple[Array, Array, Array]:
        """The gradient of ``sum(coefficients * log_prefixes)`` in the limits and in the root."""
        d_low, d_high = np.zeros(coefficients.shape), np.zeros(coefficients.shape)
        d_root, d_e = np.zeros(self._root.shape), np.zeros(self._e.shape)
        d_gain = np.zeros(self._e[:, 0].shape)
        d_squares: Value = 0.0
        for t, step in reversed(list(enumerate(self._steps))):
            if coefficients[:, t].any():
                share = np.exp(self.log_weight[:, t] - log_prefixes[:, t, None])
                d_gain = d_gain + share * (coefficients[:, t, None] / share.shape[1])
            e, diagonal = self._e[:, t], self._root[:, t, t, None]
            d_own = d_e[:, t] + 2.0 * e * d_squares if np.ndim(d_squares) else d_e[:, t]
            ratio = step.spread / diagonal
            d_standard = d_own * ratio
            if self._jitter:
                standard = e / ratio
                d_standard += d_gain * self._latent.given(t).log_density_slope(standard)
                d_centre = -d_standard / step.spread
                d_log_spread = -d_standard * standard - d_gain
                d_point = -d_centre - d_gain * step.latent.log_density_slope(step.point)
                d_a, d_b = self._through_limits(t, d_gain, d_point)
            else:
                d_a, d_b = self._through_limits(t, d_gain, d_standard)
                d_log_spread = -(d_a * step.low + d_b * step.high)
                d_a, d_b = d_a / step.spread, d_b / step.spread
                d_centre = -(d_a + d_b)
            d_low[:, t], d_high[:, t] = d_a.sum(axis=1), d_b.sum(axis=1)
            d_root[:, t, t] = d_log_spread.sum(axis=1) / diagonal[:, 0]
            d_root[:, t, :t] = (self._e[:, :t] @ d_centre[:, :, None])[..., 0]
            d_e[:, :t] += self._root[:, t, :t, None] * d_centre[:, None]
            if np.any(step.spread_slope):
                d_squares = d_squares + (d_log_spread + d_own * e) * step.spread_slope
        return d_low, d_high, d_root

    def _through_limits(self, t: int, d_log_p: Array, d_point: Array) -> tuple[Array, Array]:
        step, u = self._steps[t], self._points[t]
        at_low = np.exp(step.latent.log_density(step.low) - step.log_p)
        at_high = np.exp(step.latent.log_density(step.high) - step.log_p)
        if step.point is None:
            return -d_log_p * at_low, d_log_p * at_high
        moved = d_point * np.exp(step.log_p - step.latent.log_density(step.point))
        return (moved * (1.0 - u) - d_log_p) * at_low, (moved * u + d_log_p) * at_high
