"""Rectangle probabilities of an elliptical vector, period by period, and their derivatives.

The latent distributions of the elliptical copulas, one period given those before.

The law of a latent value after a long history of intervals, by a particle filter.

GHK's weights degenerate as a history grows. Here the draws are resampled in every period: sorted,
at even quantiles, and then moved by a lattice, which leaves far less noise than random draws do.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import interpolate, special
from scipy.stats import qmc

from skcount._numerics.correlation import SerialCorrelation
from skcount._numerics.quadrature import normalise
from skcount._numerics.special import log_beta_tails, log_normal_density
from skcount._utils.arrays import Array, Value

#: Stands for an infinite limit; its square is still finite.
FAR = 1e140


class Normal:
    """The standard normal. Given ``k`` earlier innovations, the next is again standard normal."""

    def given(self, k: int) -> Normal:
        """The next innovation's standard form, after ``k`` earlier ones."""
        return self

    def spread(self, k: int, squares: Value) -> tuple[Value, Value]:
        """Its scale, from the earlier ones' sum of squares; and the log scale's slope in that."""
        return 1.0, 0.0

    def to_normal(self, x: Array) -> Array:
        return x

    def from_normal(self, z: Array) -> Array:
        return z

    def to_normal_after(self, n_earlier: Array, x: Array) -> Array:
        """`to_normal` of innovations ``(..., n)``, each after its own number of earlier ones."""
        return x

    def log_density(self, x: Array) -> Array:
        return log_normal_density(x)

    def log_density_slope(self, x: Array) -> Array:
        return -x

    def interval(self, low: Array, high: Array, uniform: Array | None) -> tuple[Array, Value]:
        """The log-probability between two limits, and the ``uniform`` quantiles between them."""
        low, high = self.to_normal(low), self.to_normal(high)
        # Work in the lower tail, where the cdf has all its digits.
        sign = np.where(low + high > 0, -1.0, 1.0)
        a, b = np.minimum(sign * low, sign * high), np.maximum(sign * low, sign * high)
        share = None if uniform is None else 0.5 + sign * (uniform - 0.5)
        if b.min() > -30.0:
            below = special.ndtr(a)
            p = special.ndtr(b) - below
            log_p, z = np.log(p), None if share is None else special.ndtri(below + share * p)
        else:
            log_a, log_b = special.log_ndtr(a), special.log_ndtr(b)
            log_p = log_b + np.log1p(-np.exp(log_a - log_b))
            z = (
                None
                if share is None
                else special.ndtri_exp(np.logaddexp(log_a, np.log(share) + log_p))
            )
        return log_p, None if z is None else self.from_normal(sign * z)


class Student(Normal):
    """Student's t. Given ``k`` earlier innovations, the next is a scaled t with ``df + k``."""

    def __init__(self, df: float) -> None:
        self.df = df

    def given(self, k: int) -> Student:
        return Student(self.df + k)

    def spread(self, k: int, squares: Value) -> tuple[Value, Value]:
        return np.sqrt((self.df + squares) / (self.df + k)), 0.5 / (self.df + squares)

    def to_normal(self, x: Array) -> Array:
        return np.asarray(_score_splines(self.df)[0](np.arcsinh(np.clip(x, -FAR, FAR))))

    def to_normal_after(self, n_earlier: Array, x: Array) -> Array:
        out = np.empty(x.shape)
        for k in np.unique(n_earlier):
            out[..., n_earlier == k] = self.given(k).to_normal(x[..., n_earlier == k])
        return out

    def from_normal(self, z: Array) -> Array:
        spline = _score_splines(self.df)[1]
        return np.asarray(np.sinh(spline(np.clip(z, spline.x[0], spline.x[-1]))))

    def log_density(self, x: Array) -> Array:
        constant = -special.betaln(self.df / 2, 0.5) - 0.5 * np.log(self.df)
        return np.asarray(constant - 0.5 * (self.df + 1) * np.log1p(x * x / self.df))

    def log_density_slope(self, x: Array) -> Array:
        return np.asarray(-(self.df + 1) * x / (self.df + x * x))


@lru_cache(maxsize=512)
def _score_splines(df: float) -> tuple[interpolate.CubicSpline, interpolate.CubicSpline]:
    """``asinh(t)`` to the normal score of t, and back, to about 1e-9.

    That is many times faster than the t cdf and its inverse, and reaches where they underflow.
    """
    knots = np.sinh(np.linspace(0.0, np.arcsinh(4 * np.arcsinh(FAR)), 1200)[1:]) / 4
    log_tail = log_beta_tails(df / 2, 0.5, np.log(df) - 2 * np.log(np.sinh(knots)))[0] - np.log(2)
    x, z = (np.concatenate([-a[::-1], [0.0], a]) for a in (knots, -special.ndtri_exp(log_tail)))
    return interpolate.CubicSpline(x, z), interpolate.CubicSpline(z, x)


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
        (centre, spread), distribution = self.conditional(t), self._latent.given(t)
        diagonal = self._root[:, t, t, None]
        if self._jitter:
            latent = self._latent
            log_p, point = latent.interval(low, high, self._points[t])
            standard = (point - centre) / spread
            gain = (
                log_p
                + distribution.log_density(standard)
                - np.log(spread)
                - latent.log_density(point)
            )
        else:
            latent, low, high = distribution, (low - centre) / spread, (high - centre) / spread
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
        (centre, spread), distribution = (
            self.conditional(series, gap),
            self._latent.given(self.n_periods),
        )
        low, high = (low[:, None] - centre) / spread, (high[:, None] - centre) / spread
        kept = _resample(centre, distribution.interval(low, high, None)[0])
        low, high, spread, squares = (
            np.take_along_axis(own, kept, 1) for own in (low, high, spread, self._squares[series])
        )
        surprise = distribution.interval(low, high, self._lattice())[1] * spread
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
