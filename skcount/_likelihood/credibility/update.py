"""The filter's update: one negative binomial count whose log mean has a normal prior.

`CountUpdate` gives the count's probability, and the posterior mean and variance of the log mean.
`LognormalMargin` is the count's distribution.

The integral is taken by Gauss-Hermite quadrature around the mode. First derivatives are those of
that rule itself, including the movement of its nodes, so they agree with its values to rounding.
Second derivatives are those of the integral. They come from the posterior's moments on the same
nodes, which costs far less, and differ from the rule's by its error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import accumulate
from math import comb
from operator import mul

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from skcount._likelihood.base import IntegratedMargin
from skcount._likelihood.margins import NegativeBinomial
from skcount._numerics.jet import Jet
from skcount._numerics.mixture import LogMean
from skcount._numerics.quadrature import normal_rule
from skcount._numerics.special import Log1pRatio, log_factorial, log_normal_density, log_rising
from skcount._utils.arrays import Array, Value, slices

#: Added to every variance, so that a certain log mean needs no formula of its own.
JITTER = 1e-12
#: The positions of an update's inputs, and of its outputs.
PRIOR_MEAN, PRIOR_VAR, DISPERSION = LOG_P, SCORE, CURVATURE = range(3)
#: The pairs of inputs, in the order of `CountUpdate.second_derivatives`.
INPUT_PAIRS = ((0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2))
#: Counts times nodes in one update, so that its arrays stay in the cache.
BLOCK_NODES = 1 << 16


class CountUpdate:
    """Condition a normal log mean with the variance ``v`` on the count ``y``.

    The `outputs` are the count's log-probability without its `log_constant`, and the first and
    second derivatives of that in the prior mean: the score and the curvature. The posterior mean is
    the prior's plus ``v score``, and the posterior variance is ``v + v^2 curvature``.
    """

    def __init__(
        self, y: Array, prior_mean: Array, prior_var: Array, dispersion: Value, n_nodes: int
    ) -> None:
        self._y, self._prior_var = y, prior_var
        # Laplace's approximation, from the log pmf's derivatives at the mode.
        shift = mode_shift(y, prior_mean, prior_var, dispersion)
        log_mu, self._mode_score = prior_mean + shift, shift / prior_var
        self._mu = mu = np.exp(log_mu)
        self._ratio = ratio = Log1pRatio(
            dispersion * mu if np.count_nonzero(dispersion) else np.zeros(1)
        )
        self._shrunk_mu = mu * ratio.shrink
        self._weight, self._p = (
            self._shrunk_mu * (1.0 + dispersion * y),
            self._shrunk_mu * dispersion,
        )
        self._information = self._weight * ratio.shrink
        self._var_ratio = 1.0 / (1.0 + prior_var * self._information)
        scale = np.sqrt(prior_var * self._var_ratio)
        log_laplace = y * (log_mu - ratio.log1p) - mu * ratio.value - 0.5 * shift * self._mode_score
        # What the nodes add to it. The posterior's moments are those of Hermite polynomials in the
        # standardised log mean, which are 0 under Laplace's approximation.
        nodes, self._hermite = _hermite_sums(n_nodes)
        self._remainder = TaylorRemainder(self._weight, self._p, scale * nodes)
        self._excess = np.expm1(self._remainder.value)
        sums = self._hermite[:3] @ self._excess
        self._mass = 1.0 + sums[0]
        self._moments = first, second = sums[1:] / self._mass
        self._per_shift, self._excess_var = scale / prior_var, second - first * first
        self.outputs = np.array(
            [
                log_laplace + np.log(self._mass * np.sqrt(self._var_ratio)),
                self._mode_score + first * self._per_shift,
                self._var_ratio * (self._excess_var / prior_var - self._information),
            ]
        )

    @cached_property
    def _density_ratio(self) -> Array:
        """At the nodes: the posterior over Laplace's approximation, up to `_mass`."""
        return np.asarray(self._excess + 1.0)

    @cached_property
    def _in_dispersion(self) -> tuple[Array, Array]:
        """The derivatives of the remainder's ``weight`` and ``p`` in the dispersion."""
        return self._shrunk_mu * self._mode_score, self._shrunk_mu * self._ratio.shrink

    def first_derivatives(self) -> Array:
        """``[output, input, count]``. A name ``d_x`` is the gradient of ``x`` in the inputs."""
        v, mu, shrink, score = self._prior_var, self._mu, self._ratio.shrink, self._mode_score
        var_ratio, precision, (first, _) = self._var_ratio, 1.0 / v, self._moments
        weight_slope, p_slope = self._in_dispersion
        d_mode = np.array([var_ratio, var_ratio * score, -var_ratio * v * weight_slope])
        d_weight, d_p = self._information * d_mode, (self._p * shrink) * d_mode
        d_weight[DISPERSION] += weight_slope
        d_p[DISPERSION] += p_slope
        d_information = shrink * d_weight - self._weight * d_p
        d_log_var_ratio = (-var_ratio * v) * d_information
        d_log_var_ratio[PRIOR_VAR] -= var_ratio * self._information
        d_log_scale = 0.5 * d_log_var_ratio
        d_log_scale[PRIOR_VAR] += 0.5 * precision

        # The remainder's inputs are the weight, p and the log scale.
        factors, at_nodes = self._remainder.first_derivatives()
        at_nodes *= self._density_ratio
        d_inputs = np.array([d_weight, d_p, d_log_scale]) * (factors / self._mass)[:, None]
        d_sums = np.einsum("ikn,ivn->kvn", self._hermite[:3] @ at_nodes, d_inputs)
        d_first, d_second = d_sums[1:] - self._moments[:, None] * d_sums[0]

        d_log_p = d_sums[0] + 0.5 * d_log_var_ratio
        d_log_p[PRIOR_MEAN] += score
        d_log_p[PRIOR_VAR] += 0.5 * score * score
        d_log_p[DISPERSION] -= mu * (self._y * shrink + mu * self._ratio.first_derivative)
        d_score = self._per_shift * (d_first + first * d_log_scale) - d_weight
        d_score[PRIOR_VAR] -= self._per_shift * first * precision
        d_excess_var = d_second - (2.0 * first) * d_first
        d_excess_var[PRIOR_VAR] -= self._excess_var * precision
        d_curvature = var_ratio * (d_excess_var * precision - d_information)
        d_curvature += self.outputs[CURVATURE] * d_log_var_ratio
        return np.array([d_log_p, d_score, d_curvature])

    def second_derivatives(self) -> list[tuple[Array, ...]]:
        """``[output][pair of inputs][count]``.

        Each list here holds a function and then its successive derivatives in the prior mean. Those
        of the log-probability are the posterior's cumulants, over powers of the prior variance. The
        probability obeys the heat equation, which gives the derivatives in that variance.
        """
        moments = [1.0, *self._moments, *(self._hermite[3:] @ self._excess / self._mass)]
        powers = [*accumulate([1.0, *[self._per_shift] * 6], mul)]

        def in_prior_mean(series: Sequence[Value]) -> list[Value]:
            return [term * power for term, power in zip(series, powers, strict=False)]

        log_p = in_prior_mean([0.0, *_quotient(moments[1:], moments)])
        log_p[:3] = self.outputs
        by_d, by_d_d = map(in_prior_mean, self._dispersion_series(moments))
        by_v = [0.5 * (log_p[k + 2] + _product(log_p[1:], log_p[1:], k)) for k in range(5)]

        def also_by_v(series: Sequence[Value], k: int) -> Value:
            return 0.5 * series[k + 2] + _product(log_p[1:], series[1:], k)

        return [
            (
                log_p[k + 2],
                by_v[k + 1],
                by_d[k + 1],
                also_by_v(by_v, k),
                also_by_v(by_d, k),
                by_d_d[k],
            )
            for k in range(3)
        ]

    def _dispersion_series(self, moments: Sequence[Value]) -> tuple[list[Value], list[Value]]:
        """The log-probability's first two derivatives in the dispersion, by Louis's identity.

        Each comes with its derivatives in a tilt of the standardised log mean. The first one's own
        value leaves out the log pmf's derivative at the mode.
        """
        (weight_slope, p_slope), remainder = self._in_dispersion, self._remainder
        # The log pmf's derivatives at the nodes, less those at the mode.
        slope = -weight_slope * remainder.log_term - (self._weight * p_slope) * remainder.log_term_p
        square_and_bend = slope * (slope - 2.0 * self._shrunk_mu)
        square_and_bend -= (2.0 * weight_slope * p_slope) * remainder.log_term_p
        square_and_bend -= (self._weight * p_slope * p_slope) * remainder.log_term_p_p
        first, second = (
            _quotient(self._hermite[:size] @ (self._density_ratio * values) / self._mass, moments)
            for values, size in ((slope, 5), (square_and_bend, 3))
        )
        second = [term - _product(first, first, k) for k, term in enumerate(second)]
        mu, ratio = self._mu, self._ratio
        second[0] += mu * mu * (self._y * ratio.shrink**2 - mu * ratio.second_derivative)
        return first, second


def _product(a: Sequence[Value], b: Sequence[Value], k: int) -> Value:
    """The ``k``-th derivative of a product, from its factors' derivatives (Leibniz's rule)."""
    return sum((_leibniz_term(a, b, k, i) for i in range(k)), a[k] * b[0])


def _leibniz_term(a: Sequence[Value], b: Sequence[Value], k: int, i: int) -> Value:
    return comb(k, i) * a[i] * b[k - i] if i else a[0] * b[k]


def _quotient(a: Sequence[Value] | Array, b: Sequence[Value]) -> list[Value]:
    """The derivatives of ``a / b``, from those of ``a`` and of ``b``, whose own value is 1."""
    out: list[Value] = []
    for k, term in enumerate(a):
        for i in range(k):
            term = term - _leibniz_term(out, b, k, i)
        out.append(term)
    return out


def log_constant(y: Array, dispersion: Jet) -> Jet:
    """The part of the log pmf that does not depend on the mean."""
    counts = y.astype(np.intp)
    return log_rising(counts, dispersion) - Jet(log_factorial(counts))


def mode_shift(y: Array, prior_mean: Array, prior_var: Array, dispersion: Value) -> Array:
    """How far the posterior mode of the log mean lies from its prior mean.

    The log pmf's third derivative is never larger than its second, so Newton's steps always
    converge once they are shortened to their ``log1p``. Near the mode, Halley's steps take over.
    """
    scaled_var = prior_var * (1.0 + dispersion * y)
    surplus = np.maximum(prior_mean - np.log(y + 0.5), 0.0) / prior_var
    shift = np.minimum(prior_var * y, np.log(y + 0.5 + surplus) - prior_mean)
    for _ in range(300):
        mu = np.exp(prior_mean + shift)
        shrink = 1.0 / (1.0 + dispersion * mu) if np.count_nonzero(dispersion) else 1.0
        pull = scaled_var * mu * (shrink * shrink)  # the information over the prior's
        residual, slope = (y - mu) * (prior_var * shrink) - shift, 1.0 + pull
        step = residual / slope
        if (size := np.abs(step).max()) > 1.0:
            shift += np.copysign(np.log1p(np.abs(step)), step)
        else:
            shift += residual / (slope + (shrink - 0.5) * pull * step)
        if not size > 1e-4:
            break
    return np.asarray(shift)


def score_and_information(y: Array, log_mean: Array, dispersion: Value) -> tuple[Array, Array]:
    """The first derivative of the log pmf in the log mean, and minus the second derivative."""
    mu = np.exp(log_mean)
    shrink = 1.0 / (1.0 + dispersion * mu)
    return (y - mu) * shrink, (1.0 + dispersion * y) * (mu * shrink) * shrink


class TaylorRemainder:
    """The log pmf minus its quadratic expansion at the mode, a distance ``delta`` from there.

    It is ``-weight * (log_term - delta - (1 - p) delta^2 / 2)``, where ``log_term`` is
    ``log1p(p expm1(delta)) / p``, and ``p = d mean / (1 + d mean)`` and ``weight = (y + 1 / d) p``
    at the mode.
    """

    def __init__(self, weight: Value, p: Value, delta: Array) -> None:
        self._weight, self._p, self._delta = weight, p, delta
        self._growth, self._half_square = np.expm1(delta), 0.5 * delta * delta
        self._ratio = Log1pRatio(
            np.minimum(p, 1.0 - 1e-15) * self._growth if np.count_nonzero(p) else np.zeros(1)
        )
        self.log_term = self._growth * self._ratio.value
        self._per_weight = self.log_term - delta - (1.0 - p) * self._half_square
        self.value: Array = -weight * self._per_weight

    @cached_property
    def log_term_p(self) -> Array:
        """The derivative of ``log_term`` in ``p``."""
        return np.asarray(self._growth * self._growth * self._ratio.first_derivative)

    @property
    def log_term_p_p(self) -> Array:
        return np.asarray(
            self._growth * self._growth * self._growth * self._ratio.second_derivative
        )

    def first_derivatives(self) -> tuple[Array, Array]:
        """In the weight, ``p`` and ``log(delta)``: each as a factor by count, and one by node."""
        at_nodes = np.empty((3, *self._delta.shape))
        at_nodes[0] = self._per_weight
        np.add(self.log_term_p, self._half_square, out=at_nodes[1])
        np.multiply(self._growth * self._ratio.shrink - self._delta, self._delta, out=at_nodes[2])
        weight = self._weight
        return -np.array([np.ones(len(weight)), weight, weight * (1.0 - self._p)]), at_nodes


@cache
def _hermite_sums(n_nodes: int) -> tuple[Array, Array]:
    """The nodes ``(Q, 1)``, and the weights times the Hermite polynomials up to the sixth.

    A node at the mode is left out, since everything that is summed is 0 there.
    """
    nodes, weights = normal_rule(n_nodes)
    kept = np.abs(nodes) > 1e-9
    return nodes[kept, None], np.ascontiguousarray(weights[kept] * hermevander(nodes[kept], 6).T)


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
        log_p = np.empty(len(y))
        for at in slices(len(y), BLOCK_NODES // self.n_nodes):
            prior = self.prior_mean[at], self.prior_var[at] + JITTER, self.dispersion[at].value
            log_p[at] = CountUpdate(y[at].astype(float), *prior, self.n_nodes).outputs[LOG_P]
        log_p += log_constant(y, self.dispersion).value
        return Jet(np.where(self.covered, log_p, np.where(y > 0, -np.inf, 0.0))), None

    def log_mean(self) -> LogMean | None:
        if self.dispersion.value.ndim:  # shared nodes need a shared dispersion
            return None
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
