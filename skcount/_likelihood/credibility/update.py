"""The filter's update: one negative binomial count whose log mean has a normal prior.

`update` gives the count's probability, and the posterior mean and variance of the log mean.
`LognormalMargin` is the count's distribution.

The integral is taken by Gauss-Hermite quadrature around the mode. Derivatives are those of that
rule itself, including the movement of its nodes, so they agree with its values to rounding, and no
formula divides by a difference.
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
from skcount._numerics.special import Log1pRatio, log_negative_binomial, log_normal_density
from skcount._utils.arrays import Array, Value

#: Added to every variance, so that a certain log mean needs no formula of its own.
JITTER = 1e-12


class CountUpdate(NamedTuple):
    """The result of observing one count whose log mean has a normal prior with variance ``v``.

    ``score`` and ``curvature`` are the first and second derivatives of the count's log-probability
    in the prior mean. The posterior mean is the prior's plus ``v score``, and the posterior
    variance is ``v + v^2 curvature``.
    """

    mean_at_mode: Jet  #: the count's mean at the posterior's mode
    log_volume: Jet  #: the log-probability, less the log pmf at that mean
    score: Jet
    curvature: Jet

    def log_p(self, y: Array, dispersion: Jet) -> Jet:
        return (
            log_negative_binomial(y.astype(np.intp), self.mean_at_mode, dispersion)
            + self.log_volume
        )


def update(
    y: Array, prior_mean: Jet, prior_var: Jet, d: Jet, shift: Array, n_nodes: int
) -> CountUpdate:
    """Condition a normal log mean on the count ``y``, whose dispersion is ``d``.

    ``shift`` is the `mode_shift` at these values.
    """
    mode_score = Jet(shift / prior_var.value)
    if prior_mean.order:
        gain = 1.0 / (
            1.0 + prior_var.value * score_and_information(y, prior_mean.value + shift, d.value)[1]
        )
    for _ in range(prior_mean.order):  # each of Newton's steps makes one more derivative exact
        mu = (prior_mean + prior_var * mode_score).exp()
        mode_score += ((y - mu) / (d * mu + 1.0) - mode_score) * gain
    mode_offset = prior_var * mode_score
    mu = (prior_mean + mode_offset).exp()
    shrink = (d * mu + 1.0).reciprocal()
    shrunk_mu = mu * shrink
    weight = shrunk_mu * (d * y + 1.0)
    information = weight * shrink
    log_var_ratio = -(prior_var * information).log1p()
    scale = ((prior_var.log() + log_var_ratio) * 0.5).exp()
    excess_mass, first_moment, second_moment = _excess_moments(
        weight, shrunk_mu * d, scale, n_nodes
    )
    inverse_mass, prior_precision = (excess_mass + 1.0).reciprocal(), prior_var.reciprocal()
    first_moment = first_moment * inverse_mass
    return CountUpdate(
        mu,
        (log_var_ratio - mode_offset * mode_score) * 0.5 + excess_mass.log1p(),
        mode_score + first_moment * scale * prior_precision,
        log_var_ratio.exp()
        * (
            (second_moment * inverse_mass - first_moment * first_moment) * prior_precision
            - information
        ),
    )


def mode_shift(y: Array, prior_mean: Array, prior_var: Array, dispersion: Value) -> Array:
    """How far the posterior mode of the log mean lies from its prior mean.

    The log pmf's third derivative is never larger than its second, so Newton's steps always
    converge once they are shortened to their ``log1p``.
    """
    surplus = np.maximum(prior_mean - np.log(y + 0.5), 0.0) / prior_var
    shift = np.minimum(prior_var * y, np.log(y + 0.5 + surplus) - prior_mean)
    for _ in range(300):
        score, information = score_and_information(y, prior_mean + shift, dispersion)
        step = (prior_var * score - shift) / (1.0 + prior_var * information)
        size = np.abs(step)
        if not size.max() > 1e-7:
            break
        shift += np.copysign(np.log1p(size), step)
    return np.asarray(shift + step)


def score_and_information(y: Array, log_mean: Array, dispersion: Value) -> tuple[Array, Array]:
    """The first derivative of the log pmf in the log mean, and minus the second derivative."""
    mu = np.exp(log_mean)
    shrink = 1.0 / (1.0 + dispersion * mu)
    return (y - mu) * shrink, (1.0 + dispersion * y) * (mu * shrink) * shrink


class TaylorRemainder:
    """The log pmf minus its quadratic expansion at the mode, a distance ``delta`` from there.

    It is ``-weight * (log1p(p expm1(delta)) / p - delta - (1 - p) delta^2 / 2)``, where
    ``p = d mean / (1 + d mean)`` and ``weight = (y + 1 / d) p`` at the mode.
    """

    def __init__(self, weight: Value, p: Value, delta: Array) -> None:
        self._weight, self._p, self._delta = weight, p, delta
        self._growth = np.expm1(np.minimum(delta, 200.0))
        self._ratio = Log1pRatio(
            np.maximum(p * self._growth, 1e-15 - 1.0) if np.any(p) else np.zeros(1)
        )
        self._per_weight = self._growth * self._ratio.value - delta * (
            1.0 + (0.5 - 0.5 * p) * delta
        )
        self.value: Array = -weight * self._per_weight

    def jet(self, nodes: Array, order: int) -> Jet:
        """The remainder as a Jet in 0: the weight, 1: ``p`` and 2: the scale ``delta / nodes``."""
        if not order:
            return Jet(self.value)
        minus_weight, q, delta, growth = -self._weight, 1.0 - self._p, self._delta, self._growth
        square, shrink = growth * growth, self._ratio.shrink
        derivative_p = square * self._ratio.first_derivative + 0.5 * delta * delta
        derivative_scale = (growth * shrink - delta) * q * nodes
        first = {
            0: -self._per_weight,
            1: minus_weight * derivative_p,
            2: minus_weight * derivative_scale,
        }
        if order == 1:
            return Jet(self.value, first)
        relative_information = (1.0 + growth) * shrink * shrink
        second = {
            (0, 1): -derivative_p,
            (0, 2): -derivative_scale,
            (1, 1): minus_weight * square * growth * self._ratio.second_derivative,
            (1, 2): minus_weight * (delta - growth * relative_information) * nodes,
            (2, 2): (minus_weight * q) * (relative_information - 1.0) * nodes**2,
        }
        return Jet(self.value, first, second)


def _excess_moments(weight: Jet, p: Jet, scale: Jet, n_nodes: int) -> list[Jet]:
    """``E[He_k(z) expm1(remainder)]`` for k = 0, 1, 2 and a standard normal ``z``."""
    (nodes, weights), inputs = _hermite_sums(n_nodes), [weight, p, scale]
    remainder = TaylorRemainder(weight.value, p.value, scale.value * nodes).jet(nodes, scale.order)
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


@cache
def _hermite_sums(n_nodes: int) -> tuple[Array, Array]:
    """The nodes ``(Q, 1)``, and the weights times the first three Hermite polynomials."""
    nodes, weights = normal_rule(n_nodes)
    return nodes[:, None], weights * np.array([np.ones(n_nodes), nodes, nodes**2 - 1.0])


@dataclass(frozen=True)
class LognormalMargin(IntegratedMargin):
    """``NB(1 / dispersion, exp(u))`` with ``u ~ Normal(prior_mean, prior_var)``.

    The count is 0 in a row that is not ``covered``.
    """

    prior_mean: Array
    prior_var: Array
    covered: Array
    dispersion: Jet
    n_nodes: int

    @property
    def n_rows(self) -> int:
        return len(self.prior_mean)

    def evaluate(self, y: Array) -> tuple[Jet, None]:
        prior_var = self.prior_var + JITTER
        shift = mode_shift(y, self.prior_mean, prior_var, self.dispersion.value)
        posterior = update(
            y, Jet(self.prior_mean), Jet(prior_var), self.dispersion, shift, self.n_nodes
        )
        log_p = posterior.log_p(y, self.dispersion).value
        return Jet(np.where(self.covered, log_p, np.where(y > 0, -np.inf, 0.0))), None

    def log_mean(self) -> LogMean:
        prior_sd, d = np.sqrt(self.prior_var + JITTER), float(self.dispersion.value)

        def log_density(u: Array) -> Array:
            return log_normal_density((u - self.prior_mean) / prior_sd)

        return LogMean(log_density, self.prior_mean, prior_sd, prior_sd, self.covered, d)

    def mean(self) -> Array:
        return np.asarray(np.exp(self.prior_mean + self.prior_var / 2) * self.covered)

    def var(self) -> Array:
        relative_var = np.expm1(self.prior_var + np.log1p(self.dispersion.value))
        return np.asarray(self.mean() * (1.0 + self.mean() * relative_var))

    def given(self, deviation: Array) -> NegativeBinomial:
        """The count's distribution at a log mean that lies ``deviation`` from the prior mean."""
        return NegativeBinomial(
            Jet(np.exp(self.prior_mean + deviation) * self.covered), self.dispersion
        )

    def draw(self, rng: np.random.Generator, tilt: Array) -> tuple[Array, Value]:
        return self.given(np.sqrt(self.prior_var) * rng.standard_normal(self.n_rows)).draw(
            rng, tilt
        )
