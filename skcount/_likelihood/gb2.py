"""GB2 amounts joined by a Gaussian copula, given each subject's effects on their scales."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline
from scipy.optimize import elementwise

from skcount._likelihood.base import ConditionalAmountDistribution
from skcount._likelihood.random_effects import RowsGivenHistory
from skcount._numerics.jet import Jet, compose, total
from skcount._numerics.quadrature import fine_rule
from skcount._numerics.special import beta_normal_score, log_gamma
from skcount._utils.arrays import Array, Value


@dataclass(frozen=True)
class GB2Shapes:
    """``a``, ``p`` and ``q`` of each target, and the copula's correlation for each pair."""

    a: Sequence[Jet]
    p: Sequence[Jet]
    q: Sequence[Jet]
    correlation: dict[tuple[int, int], Jet]

    @classmethod
    def unpack(cls, shared: Sequence[Jet], m: int) -> GB2Shapes:
        """From the flat sequence of all ``a``, all ``p``, all ``q``, and then the correlations."""
        pairs = dict(zip(combinations(range(m), 2), shared[3 * m :], strict=True))
        return cls(shared[:m], shared[m : 2 * m], shared[2 * m : 3 * m], pairs)

    def of(self, j: int) -> tuple[Value, Value, Value]:
        return self.a[j].value, self.p[j].value, self.q[j].value

    def matrix(self) -> Array:
        out = np.eye(len(self.a))
        for (j, k), rho in self.correlation.items():
            out[j, k] = out[k, j] = rho.value
        return out


def _log_expit(t: Jet) -> Jet:
    complement: Value = special.expit(-t.value) if t.first else None
    return t.apply(
        special.log_expit(t.value), lambda: complement, lambda: -complement * (1.0 - complement)
    )


@lru_cache(maxsize=32)
def _score_splines(p: float, q: float) -> list[CubicSpline]:
    """The normal score of ``I_expit(t)(p, q)``, and its derivatives in ``p`` and in ``q``.

    They are tabulated against ``asinh(t - log(p / q))``, to about 1e-9: a quadrature needs
    millions of values, and the incomplete beta function has no closed derivative in its shapes.
    """
    knots = np.sinh(np.linspace(-5.5, 5.5, 1501)) / 5
    t, (dp, dq) = np.sinh(knots) + np.log(p / q), 1e-4 * np.minimum([p, q], np.sqrt([p, q]))
    derivative_p = (beta_normal_score(p + dp, q, t) - beta_normal_score(p - dp, q, t)) / (2 * dp)
    derivative_q = (beta_normal_score(p, q + dq, t) - beta_normal_score(p, q - dq, t)) / (2 * dq)
    return [
        CubicSpline(knots, values)
        for values in (beta_normal_score(p, q, t), derivative_p, derivative_q)
    ]


def _normal_score(t: Jet, p: Jet, q: Jet) -> Jet:
    """The normal quantile of ``I_expit(t)(p, q)``; second derivatives in ``t`` only."""
    score, derivative_p, derivative_q = _score_splines(float(p.value), float(q.value))
    shifted = t.value - np.log(p.value / q.value)
    at, asinh_derivative = np.arcsinh(shifted), 1.0 / np.sqrt(1.0 + shifted * shifted)

    def first_derivatives() -> list[Value]:
        return [
            score(at, 1) * asinh_derivative,
            derivative_p(at) if p.first else 0.0,
            derivative_q(at) if q.first else 0.0,
        ]

    def second_derivatives() -> dict[tuple[int, int], Value]:
        return {
            (0, 0): (score(at, 2) - score(at, 1) * shifted * asinh_derivative) * asinh_derivative**2
        }

    return compose(score(at), [t, p, q], first_derivatives, second_derivatives)


def gb2_density(eta: Sequence[Jet], shared: Sequence[Jet], y: Array, exposure: Array) -> Jet:
    """The `Density` of a period's amounts; a missing one drops out of the copula."""
    shapes, observed = GB2Shapes.unpack(shared, len(y)), (y > 0) & (exposure > 0)
    coupled = not all(rho.is_zero for rho in shapes.correlation.values())
    terms, scores = [], []
    for j, (a, p, q) in enumerate(zip(shapes.a, shapes.p, shapes.q, strict=True)):
        log_y, log_exposure = (np.log(np.where(observed[j], v[j], 1.0)) for v in (y, exposure))
        indicator = 1.0 * observed[j]
        t = (log_y - log_exposure - eta[j]) * a * indicator
        logistic = _log_expit(t) * (p + q) - t * q
        logistic += log_gamma(p + q) - log_gamma(p) - log_gamma(q)
        terms.append((logistic + a.log() - log_y) * indicator)
        if coupled:
            scores.append(_normal_score(t, p, q) * indicator)
    if coupled:
        pairs = shapes.correlation.items()
        correlations = {(j, k): rho * (1.0 * (observed[j] & observed[k])) for (j, k), rho in pairs}
        terms.append(_log_copula_density(scores, correlations))
    return total(terms)


def _log_copula_density(scores: list[Jet], covariance: dict[tuple[int, int], Jet]) -> Jet:
    """The Gaussian copula's log-density, by conditioning on one normal score after another."""
    m, residuals = len(scores), list(scores)
    covariance = covariance | {(j, j): Jet(1.0) for j in range(m)}
    terms = []
    for j in range(m):
        if j:
            deviance = residuals[j] * residuals[j] / covariance[j, j] + covariance[j, j].log()
            terms.append(scores[j] * scores[j] - deviance)
        for k in range(j + 1, m):
            coefficient = covariance[j, k] / covariance[j, j]
            residuals[k] -= coefficient * residuals[j]
            for i in range(k, m):
                covariance[k, i] -= coefficient * covariance[j, i]
    return total(terms) * 0.5


def logit_quantile(p: Value, q: Value, z: Array) -> Array:
    """The logit of the Beta(p, q) quantile whose normal score is ``z``."""

    def excess(t: Array, z: Array) -> Array:
        return np.asarray(beta_normal_score(p, q, t) - z)

    bracket = elementwise.bracket_root(excess, np.full(z.shape, -0.5), args=(z,)).bracket
    return np.asarray(
        elementwise.find_root(excess, bracket, args=(z,), tolerances={"xatol": 1e-12}).x
    )


@dataclass(frozen=True)
class GB2Distribution(ConditionalAmountDistribution):
    """Amounts with the scales ``exposure * exp(eta + effect)``.

    Without random effects, ``past`` is None.
    """

    eta: Array
    exposure: Array
    shared: tuple[Jet, ...]
    past: RowsGivenHistory | None

    @property
    def _shapes(self) -> GB2Shapes:
        return GB2Shapes.unpack(self.shared, len(self.eta))

    def log_pmf(self, y: Array) -> Jet:
        if self.past is None:
            return gb2_density([*map(Jet, self.eta)], self.shared, y, self.exposure)
        return Jet(self.past.log_likelihood(y) - self.past.log_likelihood())

    def mean(self) -> Array:
        """``scale * B(p + 1/a, q - 1/a) / B(p, q)``, which needs ``a q > 1``."""
        scale = np.exp(self.eta)
        if self.past is not None:
            scale = self.past.expect(lambda eta, _: [np.exp(part.value) for part in eta])
        a, p, q = np.array([self._shapes.of(j) for j in range(len(scale))]).T[..., None]
        ratio = np.exp(special.betaln(p + 1 / a, q - 1 / a) - special.betaln(p, q))
        return np.asarray(self.exposure * scale * ratio)

    def _mixtures(self, j: int) -> list[tuple[slice, Array, Array]]:
        """For blocks of rows: target ``j``'s log scale at some nodes, and their probabilities."""
        if self.past is None:
            return [(slice(None), self.eta[j][None], np.ones((1, self.eta.shape[1])))]
        m, parts = len(self.eta), []
        rule = fine_rule(self.past.n_nodes, m)
        for rows, block in self.past.blocks(rule):
            _, v, probability = block.row_histories().posterior(rule, first=j)
            marginal = probability.sum(axis=tuple(range(1, m)))
            parts.append((rows, block.shifted(v)[j].value.reshape(marginal.shape), marginal))
        return parts

    def _cdf(self, j: int, log_y: Array, eta: Array, probability: Array) -> Array:
        a, p, q = self._shapes.of(j)
        below = special.ndtr(beta_normal_score(p, q, a * (log_y - eta)))
        return np.asarray((below * probability).sum(axis=0))

    def cdf(self, y: Array) -> Array:
        """Each target's marginal cdf at ``y``, ``(m, n)``; NaN where ``y`` is."""
        out = np.empty(y.shape)
        for j, log_y in enumerate(np.log(y / self.exposure)):
            for rows, *mixture in self._mixtures(j):
                out[j, rows] = self._cdf(j, np.nan_to_num(log_y[rows]), *mixture)
        return np.where(np.isnan(y), np.nan, np.clip(out, 0.0, 1.0))

    def quantiles(self, levels: Array) -> Array:
        """``(levels, m, n)``."""
        out = np.empty((len(levels), *self.eta.shape))
        for j in range(len(self.eta)):
            a, p, q = self._shapes.of(j)
            log_unit_quantiles = logit_quantile(p, q, special.ndtri(levels))[:, None] / a
            for rows, eta, probability in self._mixtures(j):
                out[:, j, rows] = self._invert(j, levels, log_unit_quantiles, eta, probability)
        return np.asarray(self.exposure * np.exp(out))

    def _invert(
        self, j: int, levels: Array, log_unit_quantiles: Array, eta: Array, probability: Array
    ) -> Array:
        """The log quantiles of target ``j``'s mixture, from those at a scale of 1.

        A mixture's quantile lies between those of its outermost components.
        """
        if len(eta) == 1:
            return np.asarray(log_unit_quantiles + eta)

        def excess(log_y: Array, level: Array, row: Array) -> Array:
            row = row.astype(np.intp).ravel()
            cdf = self._cdf(j, log_y.ravel(), eta[:, row], probability[:, row])
            return np.asarray(cdf.reshape(log_y.shape) - level)

        bracket = (
            log_unit_quantiles + eta.min(axis=0) - 1e-3,
            log_unit_quantiles + eta.max(axis=0) + 1e-3,
        )
        args = np.broadcast_arrays(levels[:, None], np.arange(eta.shape[1], dtype=float))
        return np.asarray(
            elementwise.find_root(excess, bracket, args=args, tolerances={"xatol": 1e-10}).x
        )

    def draw(self, rng: np.random.Generator) -> Array:
        eta = (
            list(self.eta)
            if self.past is None
            else [e.value for e in self.past.draw_predictors(rng)]
        )
        scores = np.linalg.cholesky(self._shapes.matrix()) @ rng.standard_normal(self.eta.shape)
        out = np.empty(self.eta.shape)
        for j, z in enumerate(scores):
            a, p, q = self._shapes.of(j)
            out[j] = np.exp(eta[j] + logit_quantile(p, q, z) / a)
        return np.where(self.exposure > 0, self.exposure * out, np.nan)
