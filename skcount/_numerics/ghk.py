"""Rectangle probabilities of an elliptical vector, simulated period by period.

`Normal` and `Student` are the latent distributions of the elliptical copulas, and give one period's
value conditional on those before. `GHKRecursion` is the Geweke-Hajivassiliou-Keane simulator of the
probability that every period's value lies in its interval, with derivatives.

GHK's weights degenerate as a history grows, so `ParticleFilter` gives the distribution of a latent
value after a long history of intervals. It resamples the draws in every period: they are sorted,
taken at even quantiles, and then moved by a lattice, which leaves far less noise than random draws
do.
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
INFINITE_LIMIT = 1e140
#: The Sobol points come in independent blocks of this many periods.
_BLOCK_PERIODS = 32
_INVERSE_GOLDEN_RATIO = (np.sqrt(5.0) - 1.0) / 2


class Normal:
    """The standard normal. Given ``k`` earlier innovations, the next is again standard normal."""

    def given(self, k: int) -> Normal:
        """The standardised distribution of the next innovation, after ``k`` earlier ones."""
        return self

    def conditional_scale(self, k: int, sum_of_squares: Value) -> tuple[Value, Value]:
        """The next innovation's scale, and the derivative of its log in ``sum_of_squares``.

        The sum is that of the ``k`` earlier innovations.
        """
        return 1.0, 0.0

    def to_normal(self, x: Array) -> Array:
        """The normal score of ``x``: the standard normal quantile of its cdf."""
        return x

    def from_normal(self, z: Array) -> Array:
        return z

    def to_normal_after(self, n_earlier: Array, x: Array) -> Array:
        """`to_normal` of innovations ``(..., n)``, each after its own number of earlier ones."""
        return x

    def log_density(self, x: Array) -> Array:
        return log_normal_density(x)

    def log_density_derivative(self, x: Array) -> Array:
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

    def conditional_scale(self, k: int, sum_of_squares: Value) -> tuple[Value, Value]:
        return np.sqrt((self.df + sum_of_squares) / (self.df + k)), 0.5 / (self.df + sum_of_squares)

    def to_normal(self, x: Array) -> Array:
        return np.asarray(
            _score_splines(self.df)[0](np.arcsinh(np.clip(x, -INFINITE_LIMIT, INFINITE_LIMIT)))
        )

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

    def log_density_derivative(self, x: Array) -> Array:
        return np.asarray(-(self.df + 1) * x / (self.df + x * x))


@lru_cache(maxsize=512)
def _score_splines(df: float) -> tuple[interpolate.CubicSpline, interpolate.CubicSpline]:
    """Splines from ``asinh(t)`` to the normal score of t, and back, accurate to about 1e-9.

    They are many times faster than the t cdf and its inverse, and work where those underflow.
    """
    knots = np.sinh(np.linspace(0.0, np.arcsinh(4 * np.arcsinh(INFINITE_LIMIT)), 1200)[1:]) / 4
    log_tail = log_beta_tails(df / 2, 0.5, np.log(df) - 2 * np.log(np.sinh(knots)))[0] - np.log(2)
    x, z = (np.concatenate([-a[::-1], [0.0], a]) for a in (knots, -special.ndtri_exp(log_tail)))
    return interpolate.CubicSpline(x, z), interpolate.CubicSpline(z, x)


@lru_cache(maxsize=64)
def _sobol_block(seed: int, block: int, n_draws: int) -> Array:
    rng = np.random.default_rng([seed, block])
    points = qmc.Sobol(_BLOCK_PERIODS, rng=rng).random_base2((n_draws - 1).bit_length())[:n_draws]
    return np.asarray(rng.permutation(points) if block else points).T.clip(1e-12, 1 - 1e-12)


def uniforms(seed: int, n_periods: int, n_draws: int) -> Array:
    """Scrambled Sobol points ``(periods, draws)``; a period's do not depend on how many follow."""
    blocks = [
        _sobol_block(seed, block, n_draws) for block in range(n_periods // _BLOCK_PERIODS + 1)
    ]
    return np.concatenate(blocks)[:n_periods]


@dataclass(frozen=True)
class _PeriodDraws:
    """What `GHKRecursion.adjoint` needs of one period.

    ``point`` is drawn from ``latent`` between ``low`` and ``high``, an interval whose
    log-probability is ``log_p``.
    """

    latent: Normal
    low: Array
    high: Array
    log_p: Array
    point: Value
    scale: Value
    log_scale_derivative: Value


class GHKRecursion:
    """The GHK recursion for subjects with equally many periods.

    The latent vector is ``root @ e``. In each period the innovation ``e`` is drawn from its
    conditional distribution truncated to the observed interval, and the draw is weighted by that
    interval's probability. With ``jitter``, the latent value is drawn from its own margin instead,
    and weighted by the copula's density.

    ``root`` is ``(subjects, T, T)``, the limits ``(subjects, T)`` and ``points`` ``(T, draws)`` or
    ``(T, subjects, draws)``. The limits may have one period fewer, to get the distribution of the
    last one from `conditional`.
    """

    def __init__(
        self, root: Array, low: Array, high: Array, points: Array, latent: Normal, jitter: bool
    ) -> None:
        self._root, self._points, self._latent, self._jitter = root, points, latent, jitter
        self._e = np.zeros((*low.shape, points.shape[-1]))
        #: The draws' log-weights after each period, ``(subjects, T, draws)``.
        self.log_weight = np.zeros(self._e.shape)
        self._sum_of_squares: Value = 0.0
        self._steps: list[_PeriodDraws] = []
        for t in range(low.shape[1]):
            self._advance(t, low[:, t, None], high[:, t, None])

    def conditional(self, t: int) -> tuple[Array, Array]:
        """The location and scale of period ``t``'s latent value; ``t`` must be the next period."""
        location = np.zeros((len(self._root), 1))
        if t:
            location = (self._root[:, t, None, :t] @ self._e[:, :t])[:, 0]
        scale = self._latent.conditional_scale(t, self._sum_of_squares)[0]
        return location, self._root[:, t, t, None] * scale

    def _advance(self, t: int, low: Array, high: Array) -> None:
        """Draw period ``t``'s innovation, and update the draws' weights."""
        (location, scale), distribution = self.conditional(t), self._latent.given(t)
        diagonal = self._root[:, t, t, None]
        if self._jitter:
            latent = self._latent
            log_p, point = latent.interval(low, high, self._points[t])
            standardised = (point - location) / scale
            log_increment = (
                log_p
                + distribution.log_density(standardised)
                - np.log(scale)
                - latent.log_density(point)
            )
        else:
            latent, low, high = distribution, (low - location) / scale, (high - location) / scale
            is_last = t == self._root.shape[1] - 1  # nothing follows that would need a draw
            log_p, point = latent.interval(low, high, None if is_last else self._points[t])
            standardised, log_increment = 0.0 if is_last else point, log_p
        log_scale_derivative = self._latent.conditional_scale(t, self._sum_of_squares)[1]
        self._steps.append(
            _PeriodDraws(latent, low, high, log_p, point, scale, log_scale_derivative)
        )
        self._e[:, t] = standardised * (scale / diagonal)
        self.log_weight[:, t] = log_increment + (self.log_weight[:, t - 1] if t else 0.0)
        if np.any(log_scale_derivative):
            self._sum_of_squares = self._sum_of_squares + self._e[:, t] ** 2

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
        """The gradient of ``sum(coefficients * log_prefixes)`` in the limits and in the root.

        This is reverse-mode differentiation: ``d_x`` is the adjoint of ``x``, the derivative of
        that sum in ``x``.
        """
        d_low, d_high = np.zeros(coefficients.shape), np.zeros(coefficients.shape)
        d_root, d_e = np.zeros(self._root.shape), np.zeros(self._e.shape)
        d_increment = np.zeros(self._e[:, 0].shape)
        d_squares: Value = 0.0
        for t, step in reversed(list(enumerate(self._steps))):
            if coefficients[:, t].any():
                share = np.exp(self.log_weight[:, t] - log_prefixes[:, t, None])
                d_increment = d_increment + share * (coefficients[:, t, None] / share.shape[1])
            e, diagonal = self._e[:, t], self._root[:, t, t, None]
            d_innovation = d_e[:, t] + 2.0 * e * d_squares if np.ndim(d_squares) else d_e[:, t]
            ratio = step.scale / diagonal
            d_standardised = d_innovation * ratio
            if self._jitter:
                standardised = e / ratio
                d_standardised += d_increment * self._latent.given(t).log_density_derivative(
                    standardised
                )
                d_location = -d_standardised / step.scale
                d_log_scale = -d_standardised * standardised - d_increment
                d_point = -d_location - d_increment * step.latent.log_density_derivative(step.point)
                d_a, d_b = self._through_limits(t, d_increment, d_point)
            else:
                d_a, d_b = self._through_limits(t, d_increment, d_standardised)
                d_log_scale = -(d_a * step.low + d_b * step.high)
                d_a, d_b = d_a / step.scale, d_b / step.scale
                d_location = -(d_a + d_b)
            d_low[:, t], d_high[:, t] = d_a.sum(axis=1), d_b.sum(axis=1)
            d_root[:, t, t] = d_log_scale.sum(axis=1) / diagonal[:, 0]
            d_root[:, t, :t] = (self._e[:, :t] @ d_location[:, :, None])[..., 0]
            d_e[:, :t] += self._root[:, t, :t, None] * d_location[:, None]
            if np.any(step.log_scale_derivative):
                d_squares = d_squares + (d_log_scale + d_innovation * e) * step.log_scale_derivative
        return d_low, d_high, d_root

    def _through_limits(self, t: int, d_log_p: Array, d_point: Array) -> tuple[Array, Array]:
        """The adjoints of period ``t``'s limits, from those of its log-probability and draw."""
        step, u = self._steps[t], self._points[t]
        at_low = np.exp(step.latent.log_density(step.low) - step.log_p)
        at_high = np.exp(step.latent.log_density(step.high) - step.log_p)
        if step.point is None:
            return -d_log_p * at_low, d_log_p * at_high
        d_quantile = d_point * np.exp(step.log_p - step.latent.log_density(step.point))
        return (d_quantile * (1.0 - u) - d_log_p) * at_low, (d_quantile * u + d_log_p) * at_high


class ParticleFilter:
    """Equally weighted draws of the state of some series, which all advance together.

    A draw's state holds its expectations of the coming latent values. ``explained_cov`` is the
    covariance of those expectations, which does not depend on the draws.
    """

    def __init__(
        self, correlation: SerialCorrelation, latent: Normal, n_series: int, n_draws: int, seed: int
    ) -> None:
        self._correlation, self._latent, self._seed = correlation, latent, seed
        size = len(correlation.state_cov)
        self._state = np.zeros((n_series, size, n_draws))
        self._sum_of_squares = np.zeros((n_series, n_draws))
        self._explained_cov = np.zeros((n_series, size, size))
        self.n_periods = 0

    def conditional(self, series: Array, gap: Array) -> tuple[Array, Array]:
        """The location and scale ``(series, draws)`` of the value ``gap`` periods on.

        The scale is NaN if the correlations are not positive definite over such a history.
        """
        state, explained_cov = self._predicted(series, gap)
        scale = self._latent.conditional_scale(self.n_periods, self._sum_of_squares[series])[0]
        location = state[:, 0]
        return location, np.broadcast_to(_innovation_sd(explained_cov) * scale, location.shape)

    def _predicted(self, series: Array, gap: Array) -> tuple[Array, Array]:
        """The draws' states, and the covariance that they explain, ``gap`` periods on."""
        step = self._correlation.transition(gap)
        return step @ self._state[series], step @ self._explained_cov[series] @ step.swapaxes(1, 2)

    def advance(self, series: Array, gap: Array, low: Array, high: Array) -> None:
        """Condition on the next value of each of these series lying between two limits."""
        location, scale = self.conditional(series, gap)
        distribution = self._latent.given(self.n_periods)
        low, high = (low[:, None] - location) / scale, (high[:, None] - location) / scale
        ancestors = _resample(location, distribution.interval(low, high, None)[0])
        low, high, scale, sum_of_squares = (
            np.take_along_axis(by_draw, ancestors, 1)
            for by_draw in (low, high, scale, self._sum_of_squares[series])
        )
        innovation = distribution.interval(low, high, self._lattice())[1] * scale
        state, explained_cov = self._predicted(series, gap)
        innovation_sd = _innovation_sd(explained_cov)
        gain = ((self._correlation.state_cov - explained_cov[:, 0]) / innovation_sd)[:, :, None]
        standardised = innovation / innovation_sd
        self._state[series] = (
            np.take_along_axis(state, ancestors[:, None], 2) + gain * standardised[:, None]
        )
        self._explained_cov[series] = explained_cov + gain * gain.swapaxes(1, 2)
        self._sum_of_squares[series] = sum_of_squares + standardised**2
        self.n_periods += 1

    def _lattice(self) -> Array:
        """Evenly spaced uniforms, one for each draw, in the order of a golden-ratio sequence."""
        n_draws = self._sum_of_squares.shape[1]
        shift = (self._seed % 1009 * np.sqrt(2.0) + self.n_periods * np.sqrt(3.0)) % 1.0
        rank = np.argsort(np.argsort((np.arange(n_draws) * _INVERSE_GOLDEN_RATIO + shift) % 1.0))
        return np.asarray((rank + 0.5) / n_draws)


def _innovation_sd(explained_cov: Array) -> Array:
    """The standard deviation that the past leaves unexplained; NaN if there is next to none."""
    variance = 1.0 - explained_cov[:, 0, :1]
    return np.sqrt(np.where(variance > 1e-8, variance, np.nan))


def _resample(location: Array, log_weight: Array) -> Array:
    """For each series, the draws at even quantiles of ``location`` under the weights."""
    (n_series, n_draws), order = location.shape, np.argsort(location, axis=1)
    weights = normalise(np.take_along_axis(log_weight, order, 1).T)[1].T
    cumulative_copies = np.floor(np.nan_to_num(weights.cumsum(axis=1)) * n_draws + 0.5).astype(
        np.intp
    )
    cumulative_copies[:, -1] = n_draws
    return np.repeat(order.ravel(), np.diff(cumulative_copies, prepend=0).ravel()).reshape(
        n_series, n_draws
    )
