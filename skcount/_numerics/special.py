"""Special functions for count distributions, with their derivatives where a fit needs them.

The negative binomial's log pmf and its parts are written in the dispersion ``d = 1 / shape``. All
are smooth down to ``d = 0``, so the Poisson limit is an ordinary point on a bound.

The tails of the beta distribution, in logs, give the cdfs that the copulas need.
"""

from collections.abc import Callable
from functools import cached_property, reduce

import numpy as np
from scipy import special

from skcount._numerics.jet import ZERO, Jet, compose
from skcount._utils.arrays import Array, Value

_TABLE_SIZE = 2048
_LOG_FACTORIALS: Array = special.gammaln(np.arange(_TABLE_SIZE) + 1.0)


def log_factorial(y: Array) -> Value:
    """``log(y!)`` for an integer array."""
    return _LOG_FACTORIALS.take(y) if y.max() < _TABLE_SIZE else special.gammaln(y + 1.0)


def log_gamma(x: Jet) -> Jet:
    """``log Gamma(x)``."""
    return x.apply(
        special.gammaln(x.value),
        lambda: special.digamma(x.value),
        lambda: special.zeta(2, x.value),
    )


def log_normal_density(z: Array) -> Array:
    return np.asarray(-0.5 * z * z - 0.5 * np.log(2 * np.pi))


def count_times_log(y: Array, mean: Jet) -> Jet:
    """``y log(mean)``, which is 0 when both are 0."""
    inverse = 1.0 / np.maximum(mean.value, 1e-150) if mean.first else None
    value = y * np.log(mean.value) if mean.value.min() > 0 else special.xlogy(y, mean.value)
    return mean.apply(value, lambda: y * inverse, lambda: -y * inverse * inverse)


class Log1pRatio:
    """``h(x) = log1p(x) / x`` for ``x > -1``, and its derivatives, by series near 0."""

    def __init__(self, x: Value) -> None:
        self.x = x + 1e-300
        self.log1p = np.log1p(self.x)
        self.value = self.log1p / self.x

    @cached_property
    def shrink(self) -> Value:
        """``1 / (1 + x)``."""
        return 1.0 / (1.0 + self.x)

    @cached_property
    def first_derivative(self) -> Value:
        return self._by_series_near_zero(
            lambda: (self.shrink - self.value) / self.x, [-5 / 6, 4 / 5, -3 / 4, 2 / 3, -1 / 2]
        )

    @cached_property
    def second_derivative(self) -> Value:
        return self._by_series_near_zero(
            lambda: (-2.0 * self.first_derivative - self.shrink * self.shrink) / self.x,
            [30 / 7, -10 / 3, 12 / 5, -3 / 2, 2 / 3],
        )

    @cached_property
    def _near_zero(self) -> Array:
        """The flat indices at which the closed forms would cancel."""
        return np.flatnonzero(np.abs(self.x) < 1e-3 if self.x.min() < 1e-3 else False)

    def _by_series_near_zero(self, closed_form: Callable[[], Value], series: list[float]) -> Value:
        """``closed_form()``, replaced by the Taylor ``series`` where ``x`` is close to 0."""
        if len(self._near_zero) == self.x.size:
            return _polynomial(series, self.x)
        out = closed_form()
        if len(self._near_zero):
            out.put(self._near_zero, _polynomial(series, self.x.take(self._near_zero)))
        return out


def _polynomial(coefficients: list[float], x: Value) -> Value:
    """By Horner's rule, with the highest power first."""
    return reduce(lambda total, term: total * x + term, coefficients)


def log_laplace(mean: Jet, dispersion: Jet, at: float = 1.0) -> Jet:
    """``log E[exp(-at G)] = -log1p(at d mean) / d`` for a gamma variable ``G`` of shape 1/d."""
    if dispersion.is_zero:
        return mean * -at
    mu, d = at * mean.value, dispersion.value
    h = Log1pRatio(d * mu)

    def second_derivatives() -> dict[tuple[int, int], Value]:
        square = at * h.shrink * h.shrink
        return {
            (0, 0): at * d * square,
            (0, 1): mu * square,
            (1, 1): -mu * mu * mu * h.second_derivative,
        }

    return compose(
        -mu * h.value,
        [mean, dispersion],
        lambda: [-at * h.shrink, -mu * mu * h.first_derivative],
        second_derivatives,
    )


def log_rising(y: Array, dispersion: Jet) -> Jet:
    """``sum_{i < y} log1p(i d)``, which is ``log(Gamma(a + y) / (Gamma(a) a^y))``."""
    max_count = int(y.max())
    if max_count < 2:
        return ZERO
    if dispersion.value.ndim == 0 and max_count < _TABLE_SIZE:
        return _rising_table(max_count, dispersion).map(lambda part: part.take(y))
    shape = np.broadcast_shapes(y.shape, dispersion.value.shape)
    all_counts = np.broadcast_to(y, shape).ravel()
    d = dispersion.map(lambda part: np.broadcast_to(part, shape).ravel())
    above_one = np.flatnonzero(all_counts > 1)
    y, d = all_counts[above_one], d[above_one]
    result = d.log1p()  # exact for y = 2, the commonest case
    for formula, applies in ((_by_log_gamma, d.value > 0.05), (_by_stirling, d.value <= 0.05)):
        if len(rows := np.flatnonzero(applies & (y > 2))):
            result = result.put(rows, formula(y[rows].astype(float), d[rows]), len(y))
    return ZERO.put(above_one, result, len(all_counts)).map(lambda part: part.reshape(shape))


def _rising_table(max_count: int, dispersion: Jet) -> Jet:
    """`log_rising` on ``0..max_count``, for one dispersion."""
    i = np.maximum(np.arange(-1.0, max_count), 0.0)
    derivatives = i / (1.0 + i * dispersion.value)
    return dispersion.apply(
        np.log1p(i * dispersion.value).cumsum(),
        derivatives.cumsum,
        (-derivatives * derivatives).cumsum,
    )


def _by_log_gamma(y: Array, d: Jet) -> Jet:
    """`log_rising` as a difference of log-gammas."""
    a = d.reciprocal()
    return log_gamma(a + y) - log_gamma(a + 1.0) + d.log() * (y - 1.0)


def _by_stirling(y: Array, d: Jet) -> Jet:
    """`log_rising` by Stirling's series, for large shapes, where the log-gammas would cancel."""

    def remainder(inverse: Jet) -> Jet:
        square = inverse * inverse
        series = Jet(1 / 1188)
        for coefficient in (-1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
            series = series * square + coefficient
        return series * inverse

    leading = (d * y).log1p() * (y - 0.5) - log_laplace(Jet(y), d) - y
    return leading + remainder(d / (d * y + 1.0)) - remainder(d)


def log_negative_binomial(y: Array, mean: Jet, dispersion: Jet) -> Jet:
    """The log pmf at integers ``y``, for the variance ``mean + d mean^2``."""
    count = y.astype(float)
    if dispersion.is_zero:
        return count_times_log(count, mean) - (mean + Jet(log_factorial(y)))
    mu, d = mean.value, dispersion.value
    h, is_positive = Log1pRatio(d * mu), mu.min() > 1e-150
    if is_positive:
        value = count * (np.log(mu) - h.log1p) - mu * h.value
    else:
        value = special.xlogy(count, mu) - count * h.log1p - mu * h.value
    if not (mean.first or dispersion.first):
        return _log_coefficient(y, dispersion) + Jet(value)
    # The score in the mean is ``(count / mu - 1) shrink``.
    floored = mu if is_positive else np.maximum(mu, 1e-150)
    ratio, shrunk_count = count / floored, count * h.shrink
    score = (ratio - 1.0) * h.shrink

    def second_derivatives() -> dict[tuple[int, int], Value]:
        decline = score * h.shrink
        return {
            (0, 0): -d * decline - ratio * h.shrink / floored,
            (0, 1): -floored * decline,
            (1, 1): mu * mu * (shrunk_count * h.shrink - mu * h.second_derivative),
        }

    def first_derivatives() -> list[Value]:
        return [score, -mu * (shrunk_count + mu * h.first_derivative)]

    varying = compose(value, [mean, dispersion], first_derivatives, second_derivatives)
    return varying + _log_coefficient(y, dispersion)


def _log_coefficient(y: Array, dispersion: Jet) -> Jet:
    """The part of `log_negative_binomial` that is free of the mean; 0 for the counts 0 and 1."""
    max_count = int(y.max())
    if max_count < 2:
        return ZERO
    if dispersion.value.ndim or max_count >= _TABLE_SIZE:
        return log_rising(y, dispersion) - Jet(log_factorial(y))
    table = _rising_table(max_count, dispersion) + -_LOG_FACTORIALS[: max_count + 1]
    return table.map(lambda part: part.take(y))


def _log_far_tail(a: Array, b: Array, logit: Array) -> Array:
    """``log I_x(a, b)`` where it underflows; its continued fraction converges fast there.

    This form of it (DiDonato and Morris 1992) keeps its digits for an ``x`` next to 1.
    """
    x, y = special.expit(logit), special.expit(-logit)
    distance, fraction = a * y - b * x + 1.0, 0.0
    for n in range(12, 0, -1):
        step = n * (b - n) * x / (a + 2 * n - 1)
        numerator = (a + n - 1) * (a + b + n - 1) / (a + 2 * n - 1) * step * x
        fraction = numerator / (
            n + step + (a + n) / (a + 2 * n + 1) * (distance + n * (1.0 + y)) + fraction
        )
    log_prefactor = (
        a * special.log_expit(logit) + b * special.log_expit(-logit) - special.betaln(a, b)
    )
    return np.asarray(log_prefactor - np.log(a / (a + 1) * distance + fraction))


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
