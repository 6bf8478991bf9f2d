"""The law of a latent value after a long history of intervals, by a particle filter.

GHK's weights degenerate as a history grows. Here the draws are resampled in every period: sorted,
at even quantiles, and then moved by a lattice, which leaves far less noise than random draws do.
"""

from __future__ import annotations

import numpy as np

from skcount._arrays import Array
from skcount._numerics.correlation import SerialCorrelation
from skcount._numerics.latent import Normal
from skcount._numerics.quadrature import normalise

_GOLDEN = (np.sqrt(5.0) - 1.0) / 2


class Particles:
    """Equally weighted draws of the state of some series, which all advance together.

    A draw's state holds its expectations of the coming latent values. ``explained`` is the
    covariance of those expectations, which does not depend on the draws.
    """

    def __init__(
        self, correlation: SerialCorrelation, latent: Normal, n_series: int, n_draws: int, seed: int
    ) -> None:
        self._correlation, self._latent, self._seed = correlation, latent, seed
        size = len(correlation.with_state)
        self._state, self._squares = (
            np.zeros((n_series, size, n_draws)),
            np.zeros((n_series, n_draws)),
        )
        self._explained = np.zeros((n_series, size, size))
        self.n_periods = 0

    def conditional(self, series: Array, gap: Array) -> tuple[Array, Array]:
        """The centre and the scale ``(series, draws)`` of the value ``gap`` periods on.

        The scale is NaN if the correlations are not valid over such a history.
        """
        state, explained = self._moved(series, gap)
        spread = self._latent.spread(self.n_periods, self._squares[series])[0]
        return state[:, 0], np.broadcast_to(_deviation(explained) * spread, state[:, 0].shape)

    def _moved(self, series: Array, gap: Array) -> tuple[Array, Array]:
        step = self._correlation.transition(gap)
        return step @ self._state[series], step @ self._explained[series] @ step.swapaxes(1, 2)

    def advance(self, series: Array, gap: Array, low: Array, high: Array) -> None:
        """Take in that the next value of each of these series lies between two limits."""
        (centre, spread), law = self.conditional(series, gap), self._latent.given(self.n_periods)
        low, high = (low[:, None] - centre) / spread, (high[:, None] - centre) / spread
        kept = _resample(centre, law.interval(low, high, None)[0])
        low, high, spread, squares = (
            np.take_along_axis(own, kept, 1) for own in (low, high, spread, self._squares[series])
        )
        surprise = law.interval(low, high, self._lattice())[1] * spread
        state, explained = self._moved(series, gap)
        deviation = _deviation(explained)
        gain = ((self._correlation.with_state - explained[:, 0]) / deviation)[:, :, None]
        standard = surprise / deviation
        self._state[series] = np.take_along_axis(state, kept[:, None], 2) + gain * standard[:, None]
        self._explained[series] = explained + gain * gain.swapaxes(1, 2)
        self._squares[series] = squares + standard**2
        self.n_periods += 1

    def _lattice(self) -> Array:
        n_draws = self._squares.shape[1]
        shift = (self._seed % 1009 * np.sqrt(2.0) + self.n_periods * np.sqrt(3.0)) % 1.0
        rank = np.argsort(np.argsort((np.arange(n_draws) * _GOLDEN + shift) % 1.0))
        return np.asarray((rank + 0.5) / n_draws)


def _deviation(explained: Array) -> Array:
    variance = 1.0 - explained[:, 0, :1]
    return np.sqrt(np.where(variance > 1e-8, variance, np.nan))


def _resample(centre: Array, log_weight: Array) -> Array:
    """For each series, the draws at even quantiles of ``centre`` under the weights."""
    (n_series, n_draws), order = centre.shape, np.argsort(centre, axis=1)
    weights = normalise(np.take_along_axis(log_weight, order, 1).T)[1].T
    reached = np.floor(np.nan_to_num(weights.cumsum(axis=1)) * n_draws + 0.5).astype(np.intp)
    reached[:, -1] = n_draws
    return np.repeat(order.ravel(), np.diff(reached, prepend=0).ravel()).reshape(n_series, n_draws)
