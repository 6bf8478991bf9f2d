"""One negative binomial count whose log mean is normal: its probability, and what it teaches.

The integral is taken by Gauss-Hermite around the mode. Derivatives are those of that rule itself,
nodes and all, so they agree with its values to rounding, and no formula divides by a difference.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from skcount._likelihood.base import IntegratedMargin
from skcount._likelihood.margins import NegativeBinomial
from skcount._numerics.jet import Jet, compose
from skcount._numerics.mixture import LogMean
from skcount._numerics.quadrature import normal_rule
from skcount._numerics.special import LogRatio, log_negative_binomial, log_normal_density
from skcount._utils.arrays import Array, Value

#: Added to every variance, so that a certain log mean needs no formula of its own.
JITTER = 1e-12


def slope_and_bend(y: Array, log_mean: Array, dispersion: Value) -> tuple[Array, Array]:
    """The first derivative of the log pmf in the log mean, and minus the second."""
    mean = np.exp(log_mean)
    shrink = 1.0 / (1.0 + dispersion * mean)
    return (y - mean) * shrink, (1.0 + dispersion * y) * (mean * shrink) * shrink


def mode_shift(y: Array, centre: Array, variance: Array, dispersion: Value) -> Array:
    """How far the posterior's mode lies from the prior's ``centre``.

    The log pmf's third derivative is never larger than its second, so Newton's steps always
    converge once they are shortened to their ``log1p``.
    """
    surplus = np.maximum(centre - np.log(y + 0.5), 0.0) / variance
    shift = np.minimum(variance * y, np.log(y + 0.5 + surplus) - centre)
    for _ in range(300):
        slope, bend = slope_and_bend(y, centre + shift, dispersion)
        step = (variance * slope - shift) / (1.0 + variance * bend)
        size = np.abs(step)
        if not size.max() > 1e-7:
            break
        shift += np.copysign(np.log1p(size), step)
    return np.asarray(shift + step)


class Remainder:
    """What the log pmf has beyond its parabola at the mode, a distance ``delta`` from there.

    It is ``-weight * (log1p(p expm1(delta)) / p - delta - (1 - p) delta^2 / 2)``, where
    ``p = d mean / (1 + d mean)`` and ``weight = (y + 1 / d) p`` at the mode.
    """

    def __init__(self, weight: Value, p: Value, delta: Array) -> None:
        self._weight, self._p, self._delta = weight, p, delta
        self._growth = np.expm1(np.minimum(delta, 200.0))
        self._ratio = LogRatio(
            np.maximum(p * self._growth, 1e-15 - 1.0) if np.any(p) else np.zeros(1)
        )
        self._curve = self._growth * self._ratio.value - delta * (1.0 + (0.5 - 0.5 * p) * delta)
        self.value: Array = -weight * self._curve

    def jet(self, nodes: Array, order: int) -> Jet:
        """With the variables 0: the weight, 1: ``p`` and 2: the scale ``delta / nodes``."""
        if not order:
            return Jet(self.value)
        minus, q, delta, growth = -self._weight, 1.0 - self._p, self._delta, self._growth
        square, shrink = growth * growth, self._ratio.shrink
        by_p = square * self._ratio.slope + 0.5 * delta * delta
        by_scale = (growth * shrink - delta) * q * nodes
        first = {0: -self._curve, 1: minus * by_p, 2: minus * by_scale}
        if order == 1:
            return Jet(self.value, first)
        bend = (1.0 + growth) * shrink * shrink
        second = {
            (0, 1): -by_p,
            (0, 2): -by_scale,
            (1, 1): minus * square * growth * self._ratio.bend,
            (1, 2): minus * (delta - growth * bend) * nodes,
            (2, 2): (minus * q) * (bend - 1.0) * nodes**2,
        }
        return Jet(self.value, first, second)


@cache
def _hermite_sums(n_nodes: int) -> tuple[Array, Array]:
    """The nodes ``(Q, 1)``, and the weights times the first three Hermite polynomials."""
    nodes, weights = normal_rule(n_nodes)
    return nodes[:, None], weights * np.array([np.ones(n_nodes), nodes, nodes**2 - 1.0])


def _excess_moments(weight: Jet, p: Jet, scale: Jet, n_nodes: int) -> list[Jet]:
    """``E[He_k(z) expm1(remainder)]`` for k = 0, 1, 2 and a standard normal ``z``."""
    (nodes, weights), inputs = _hermite_sums(n_nodes), [weight, p, scale]
    remainder = Remainder(weight.value, p.value, scale.value * nodes).jet(nodes, scale.order)
    excess = np.expm1(remainder.value)
    ratio: Value = excess + 1.0 if scale.order else None
    sums = remainder.apply(excess, lambda: ratio, lambda: ratio).map(weights.__matmul__)

    def moment(k: int) -> Jet:
        return compose(
            sums.value[k],
            inputs,
            lambda: [sums.first[i][k] for i in range(3)],
            lambda: {pair: partial[k] for pair, partial in (sums.second or {}).items()},
        )

    return [moment(k) for k in range(3)]


class Update(NamedTuple):
    """What one count says of a normal log mean with the variance ``v``.

    The posterior's mean is the prior's plus ``v slope``, and its variance ``v + v^2 bend``.
    """

    mode: Jet  #: the count's mean at the posterior's mode
    log_volume: Jet  #: the log-probability, less the log pmf at that mean
    slope: Jet
    bend: Jet

    def log_p(self, y: Array, dispersion: Jet) -> Jet:
        return log_negative_binomial(y.astype(np.intp), self.mode, dispersion) + self.log_volume


def update(y: Array, centre: Jet, variance: Jet, d: Jet, shift: Array, n_nodes: int) -> Update:
    """``shift`` is the `mode_shift` at these values."""
    slope = Jet(shift / variance.value)
    if centre.order:
        gain = 1.0 / (1.0 + variance.value * slope_and_bend(y, centre.value + shift, d.value)[1])
    for _ in range(centre.order):  # each of Newton's steps makes one more derivative exact
        mean = (centre + variance * slope).exp()
        slope += ((y - mean) / (d * mean + 1.0) - slope) * gain
    moved = variance * slope
    mean = (centre + moved).exp()
    shrink = (d * mean + 1.0).reciprocal()
    shrunk = mean * shrink
    weight = shrunk * (d * y + 1.0)
    bend = weight * shrink
    log_narrowing = -(variance * bend).log1p()
    scale = ((variance.log() + log_narrowing) * 0.5).exp()
    mass, first, second = _excess_moments(weight, shrunk * d, scale, n_nodes)
    per_mass, precision = (mass + 1.0).reciprocal(), variance.reciprocal()
    first = first * per_mass
    return Update(
        mean,
        (log_narrowing - moved * slope) * 0.5 + mass.log1p(),
        slope + first * scale * precision,
        log_narrowing.exp() * ((second * per_mass - first * first) * precision - bend),
    )


@dataclass(frozen=True)
class LognormalMargin(IntegratedMargin):
    """``NB(1 / dispersion, exp(u))`` with ``u ~ Normal(centre, variance)``; 0 unless ``held``."""

    centre: Array
    variance: Array
    held: Array
    dispersion: Jet
    n_nodes: int

    @property
    def n_rows(self) -> int:
        return len(self.centre)

    def evaluate(self, y: Array) -> tuple[Jet, None]:
        variance = self.variance + JITTER
        shift = mode_shift(y, self.centre, variance, self.dispersion.value)
        found = update(y, Jet(self.centre), Jet(variance), self.dispersion, shift, self.n_nodes)
        log_p = found.log_p(y, self.dispersion).value
        return Jet(np.where(self.held, log_p, np.where(y > 0, -np.inf, 0.0))), None

    def log_mean(self) -> LogMean:
        deviation, d = np.sqrt(self.variance + JITTER), float(self.dispersion.value)

        def log_density(u: Array) -> Array:
            return log_normal_density((u - self.centre) / deviation)

        return LogMean(log_density, self.centre, deviation, deviation, self.held, d)

    def mean(self) -> Array:
        return np.asarray(np.exp(self.centre + self.variance / 2) * self.held)

    def var(self) -> Array:
        spread = np.expm1(self.variance + np.log1p(self.dispersion.value))
        return np.asarray(self.mean() * (1.0 + self.mean() * spread))

    def given(self, deviation: Array) -> NegativeBinomial:
        """The count's law at a log mean that lies ``deviation`` from the centre."""
        return NegativeBinomial(Jet(np.exp(self.centre + deviation) * self.held), self.dispersion)

    def draw(self, rng: np.random.Generator, tilt: Array) -> tuple[Array, Value]:
        return self.given(np.sqrt(self.variance) * rng.standard_normal(self.n_rows)).draw(rng, tilt)
