"""The latent distributions of the elliptical copulas, one period given those before."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import interpolate, special

from skcount._arrays import Array, Value
from skcount._numerics.beta_tails import log_beta_tails, log_normal_density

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
