"""The negative binomial whose probability is beta distributed.

Near the Poisson-gamma limit its parameters reach 1e15, where differences of log-gammas have no
digits left. So Stirling's leading terms are cancelled by hand, and only remainders subtracted.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from skcount._arrays import Array, Value
from skcount._likelihood.law import Margin
from skcount._likelihood.margins import draw_poisson
from skcount._numerics.jet import Jet
from skcount._numerics.special import log_factorial

#: The coefficients of Stirling's series, by power of ``1 / x``.
_SERIES = np.polynomial.Polynomial([0, 1 / 12, 0, -1 / 360, 0, 1 / 1260, 0, -1 / 1680, 0, 1 / 1188])
_SLOPE = -_SERIES.deriv() * np.polynomial.Polynomial([0, 0, 1])
_BEND = -_SLOPE.deriv() * np.polynomial.Polynomial([0, 0, 1])


@dataclass(frozen=True)
class BetaNegativeBinomial(Margin):
    """``Gamma(y + size) / (Gamma(size) y!) * B(a + size, b + y) / B(a, b)``."""

    size: Jet
    a: Jet
    b: Jet

    def evaluate(self, y: Array) -> tuple[Jet, None]:
        size, a, b = self.size.clip(1e-100), self.a, self.b
        log_p = _log_rising(size, y) + _log_rising(b, y) - _log_rising(a + size + b, y)
        log_p += _log_none(size, a, b) - log_factorial(y)
        return log_p + np.where((self.size.value == 0) & (y > 0), -np.inf, 0.0), None

    def mean(self) -> Array:
        return np.asarray(self.size.value * self.b.value / (self.a.value - 1.0))

    def var(self) -> Array:
        size, a, b = self.size.value, self.a.value, self.b.value
        spread = self.mean() * (size + a - 1.0) * (a + b - 1.0) / (a - 1.0)
        return np.where(spread > 0, spread / np.maximum(a - 2.0, 0.0), 0.0)

    def draw(self, rng: np.random.Generator, tilt: Array) -> tuple[Array, Value]:
        size, a, b = (rng.gamma(part.value, size=len(tilt)) for part in (self.size, self.a, self.b))
        return draw_poisson(rng, size * b / a), 0.0


def _log_none(size: Jet, a: Jet, b: Jet) -> Jet:
    """``log(Gamma(a + size) Gamma(a + b) / (Gamma(a + size + b) Gamma(a)))``."""
    with_size, with_b, whole = a + size, a + b, a + size + b
    leading = (a - 0.5) * (size / whole * (b / a)).log1p()
    leading -= size * (b / with_size).log1p() + b * (size / with_b).log1p()
    return leading + _remainder(with_size) + _remainder(with_b) - _remainder(whole) - _remainder(a)


def _log_rising(x: Jet, y: Array) -> Jet:
    """``log(Gamma(x + y) / Gamma(x))``."""
    start, end = x.value, x.value + y
    share, growth = y / start / end, np.log1p(y / start)

    def rest(order: int) -> Array:
        return np.asarray(_stirling(end, order) - _stirling(start, order))

    return x.apply(
        (start - 0.5) * growth + y * (np.log(end) - 1.0) + rest(0),
        lambda: growth + 0.5 * share + rest(1),
        lambda: -share * (1.0 + 0.5 / start + 0.5 / end) + rest(2),
    )


def _remainder(x: Jet) -> Jet:
    return x.apply(
        _stirling(x.value, 0), lambda: _stirling(x.value, 1), lambda: _stirling(x.value, 2)
    )


def _stirling(x: Array, order: int) -> Array:
    """What Stirling's formula leaves of ``log Gamma(x)``, or a derivative of that."""
    out, small = (_SERIES, _SLOPE, _BEND)[order](1.0 / np.maximum(x, 15.0)), x[x < 15.0]
    if order == 0:
        own = special.gammaln(small) - (small - 0.5) * np.log(small) + small - np.log(2 * np.pi) / 2
    elif order == 1:
        own = special.digamma(small) - np.log(small) + 0.5 / small
    else:
        own = special.zeta(2, small) - (1.0 + 0.5 / small) / small
    out[x < 15.0] = own
    return np.asarray(out)
