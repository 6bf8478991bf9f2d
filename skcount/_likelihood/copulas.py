"""One target's counts, joined over time by a Gaussian or t copula."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from skcount._arrays import Array, Value, offsets, slices
from skcount._likelihood.law import IntegratedMargin
from skcount._likelihood.margins import NegativeBinomial
from skcount._likelihood.rows import Past
from skcount._numerics.beta_tails import beta_normal_score, log_normal_density
from skcount._numerics.correlation import SerialCorrelation, through_cholesky
from skcount._numerics.ghk import Sweep, uniforms
from skcount._numerics.jet import Jet, compose
from skcount._numerics.latent import FAR, Normal, Student
from skcount._numerics.quadrature import draw_index, normalise
from skcount._numerics.special import log_negative_binomial
from skcount._numerics.tables import quantiles

_BLOCK_POINTS = 1 << 16


def normal_score(y: Array, rate: Jet, dispersion: Jet) -> Jet:
    """The normal quantile of ``P(Y <= y)``, with first derivatives; ``-FAR`` for ``y = -1``."""
    count, mu = np.maximum(y, 0), np.maximum(rate.value, 1e-300)

    def at(d: Value) -> Array:
        d = np.maximum(d, 1e-14 / (1.0 + mu))
        return beta_normal_score(1.0 / d, count + 1.0, -np.log(d) - np.log(mu))

    d, z = dispersion.value, at(dispersion.value)

    def slopes() -> list[Value]:
        log_p = log_negative_binomial(count, Jet(mu), Jet(d)).value
        by_rate = -np.exp(log_p - log_normal_density(z)) * (1.0 + d * count) / (1.0 + d * mu)
        by_dispersion = 0.0
        if dispersion.first:  # the incomplete beta function has no closed derivative in this
            h = 1e-4 * (d + 1.0 / (1.0 + mu + count))
            by_dispersion = (18 * at(d + h) - 9 * at(d + 2 * h) + 2 * at(d + 3 * h) - 11 * z) / (
                6 * h
            )
        return [by_rate * (y >= 0), by_dispersion * (y >= 0)]

    return compose(np.where(y >= 0, z, -FAR), [rate, dispersion], slopes, dict)


@dataclass(frozen=True)
class Copula:
    """``tail`` is 1 over the t copula's degrees of freedom, and 0 for the Gaussian one."""

    correlation: SerialCorrelation
    tail: Jet
    n_draws: int
    seed: int

    def latent(self, nudge: float = 0.0) -> Normal:
        return Student(1.0 / (self.tail.value + nudge)) if self.tail.value else Normal()

    def sweep(
        self, root: Array, low: Array, high: Array, jitter: bool, nudge: float = 0.0
    ) -> Sweep:
        """``low`` and ``high`` are normal scores."""
        latent, points = self.latent(nudge), uniforms(self.seed, root.shape[1], self.n_draws)
        return Sweep(
            root, latent.from_normal(low), latent.from_normal(high), points, latent, jitter
        )

    def batches(self, lengths: Array, length: int) -> Iterator[Array]:
        members = np.flatnonzero(lengths == length)
        for part in slices(len(members), _BLOCK_POINTS // (self.n_draws * max(length, 1))):
            yield members[part]

    def histories(self, bounds: Array) -> Iterator[tuple[Array, Array]]:
        """Batches of subjects with equally many periods, and those periods ``(subjects, T)``."""
        lengths = np.diff(bounds)
        for length in np.unique(lengths[lengths > 0]):
            for subjects in self.batches(lengths, length):
                yield subjects, bounds[subjects, None] + np.arange(length)


class Observed:
    """A target's periods with exposure, which are all that the copula sees."""

    def __init__(self, past: Past, target: int, dispersion: Jet) -> None:
        held = past.exposure[target] > 0
        self.periods, self.before = np.flatnonzero(held), offsets(held)
        self.time = past.time[self.periods]
        #: Where each subject's periods start among these.
        self.bounds = self.before[past.bounds]
        self.low = self.high = Jet(np.zeros(0))
        if held.any():
            y, rate = past.y[target, held].astype(np.intp), past.rates[target][self.periods]
            self.low, self.high = (normal_score(k, rate, dispersion) for k in (y - 1, y))


def copula_log_likelihood(
    copula: Copula, past: Past, target: int, dispersion: Jet, counted: Array | None, jitter: bool
) -> Jet:
    """By period, with first derivatives; a subject's value stands in its first period."""
    seen, rho = Observed(past, target, dispersion), copula.correlation.rho
    inputs = [seen.low, seen.high, copula.tail, *rho]
    value, slopes = np.zeros(len(seen.periods)), np.zeros((len(inputs), len(seen.periods)))
    in_sum = np.ones(len(value)) if counted is None else 1.0 * counted[seen.periods]
    latent = copula.latent()
    for _, index in copula.histories(seen.bounds):
        first = index[:, 0]
        matrix, matrix_slopes = copula.correlation.with_slopes(seen.time[index])
        try:
            root = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            return Jet(np.full(len(past.place), -np.inf))
        limits = seen.low.value[index], seen.high.value[index]
        # A one-step term is the difference of two prefixes.
        coefficients = -np.diff(in_sum[index], axis=1, append=0.0)
        sweep = copula.sweep(root, *limits, jitter)
        prefixes = sweep.log_prefixes()
        value[first] = (coefficients * prefixes).sum(axis=1)
        if not any(x.first for x in inputs):
            continue
        *d_limits, d_root = sweep.adjoint(coefficients, prefixes)
        for slope, d_limit, z in zip(slopes, d_limits, limits, strict=False):
            stretch = log_normal_density(z) - latent.log_density(latent.from_normal(z))
            slope[index] = d_limit * np.exp(stretch)
        if copula.tail.first:  # nor has the t cdf one in its degrees of freedom
            up, down = (copula.sweep(root, *limits, jitter, h) for h in (1e-4, -1e-4))
            change = up.log_prefixes() - down.log_prefixes()
            slopes[2, first] = (coefficients * change).sum(axis=1) / 2e-4
        d_matrix = through_cholesky(root, d_root)
        slopes[3:, first] = [(d_matrix * slope).sum(axis=(1, 2)) for slope in matrix_slopes]
    terms = compose(value, inputs, lambda: list(slopes), dict)
    return Jet(0.0).put(seen.periods, terms, len(past.place))


def t_plot_values(copula: Copula, seen: Observed, rng: np.random.Generator) -> Array:
    """Each subject's t statistic of its whitened latent scores, through its cdf.

    The scores are jittered within their counts' intervals. Independent jitters would weaken the
    correlation of small counts, and the true copula would be rejected; so the scores are drawn
    from the copula's own law given the intervals, by resampling the GHK draws.
    """
    out = np.full(len(seen.bounds) - 1, np.nan)
    for subjects, index in copula.histories(seen.bounds):
        if (length := index.shape[1]) < 2:
            continue
        matrix = copula.correlation.with_slopes(seen.time[index])[0]
        values, vectors = np.linalg.eigh(matrix)
        if values.min() <= 1e-8:
            raise ValueError(
                f"The fitted correlations are not valid over {length} periods. Pass histories no "
                "longer than those in fit."
            )
        # One period more than has limits, so that the last real one is drawn too.
        root = np.pad(np.linalg.cholesky(matrix), ((0, 0), (0, 1), (0, 1)))
        fresh = replace(copula, n_draws=max(copula.n_draws, 1024), seed=int(rng.integers(2**31)))
        sweep = fresh.sweep(root, seen.low.value[index], seen.high.value[index], False)
        scores = sweep.latent_values(draw_index(normalise(sweep.log_weight[:, -1].T)[1], rng))
        along = np.einsum("stk,st->sk", vectors, scores) / np.sqrt(values)
        white = np.einsum("stk,sk->st", vectors, along)
        statistic = np.sqrt(length) * white.mean(axis=1) / white.std(axis=1, ddof=1)
        out[subjects] = special.stdtr(length - 1, statistic)
    return out


@dataclass(frozen=True)
class CopulaMargin(IntegratedMargin):
    """A count whose latent value is a weighted mixture over the draws of its past."""

    own: NegativeBinomial
    latent: Normal
    n_past: Array
    #: Each ``(draws, n)``.
    centre: Array
    spread: Array
    log_weight: Array

    @classmethod
    def given(cls, copula: Copula, past: Past, target: int, own: NegativeBinomial) -> CopulaMargin:
        seen, (start, extent) = Observed(past, target, own.dispersion), past.extent
        stop = seen.before[start + extent]
        lengths = stop - seen.before[start]
        centre, spread, log_weight = np.zeros((3, copula.n_draws, len(stop)))
        for length in range(lengths.max(), -1, -1):
            for rows in copula.batches(lengths, length):
                index = stop[rows, None] + np.arange(-length, 0)
                time = np.column_stack([seen.time[index], past.now[rows]])
                matrix = copula.correlation.with_slopes(time)[0]
                # The fit made the matrix valid for the training spans only. For a longer one,
                # the oldest periods are left out until it is.
                valid = np.linalg.eigvalsh(matrix)[:, 0] > 1e-8
                lengths[rows[~valid]] -= 1
                if not valid.any():
                    continue
                rows, index, root = rows[valid], index[valid], np.linalg.cholesky(matrix[valid])
                sweep = copula.sweep(root, seen.low.value[index], seen.high.value[index], False)
                centre[:, rows], spread[:, rows] = (part.T for part in sweep.conditional(length))
                log_weight[:, rows] = sweep.log_weight[:, -1].T if length else 0.0
        log_weight -= normalise(log_weight)[0]
        if np.isnan(log_weight).any():
            raise ValueError(
                "A past count is too improbable under its margin for the t copula to represent. "
                'Use margins="negbin" or copula="gaussian", and check the row\'s features.'
            )
        return cls(own, copula.latent(), lengths, centre, spread, log_weight)

    @property
    def n_rows(self) -> int:
        return len(self.n_past)

    def evaluate(self, y: Array) -> tuple[Jet, None]:
        scores = [normal_score(k, self.own.rate, self.own.dispersion).value for k in (y - 1, y)]
        low, high = map(self.latent.from_normal, scores)
        log_p = self.own.evaluate(y)[0].value.copy()
        dependent = self.n_past * (self.own.rate.value > 0)
        for k in np.unique(dependent[dependent > 0]):
            rows = np.flatnonzero(dependent == k)
            a, b = (
                (limit[rows] - self.centre[:, rows]) / self.spread[:, rows] for limit in (low, high)
            )
            terms = self.latent.given(k).interval(a, b, None)[0] + self.log_weight[:, rows]
            log_p[rows] = normalise(np.nan_to_num(terms, nan=-np.inf, neginf=-np.inf))[0]
        return Jet(log_p), None

    @cached_property
    def _moments(self) -> Array:
        """The mean and the variance, summed from the pmf where there is a past."""
        moments = np.stack([self.own.mean(), self.own.var()])
        if len(rows := np.flatnonzero(self.n_past)):
            moments[:, rows] = self.take(rows).summed_moments()
        return moments

    def mean(self) -> Array:
        return np.asarray(self._moments[0])

    def var(self) -> Array:
        return np.asarray(self._moments[1])

    def draw(self, rng: np.random.Generator, tilt: Array) -> tuple[Array, Value]:
        pick = draw_index(np.exp(self.log_weight), rng), np.arange(self.n_rows)
        noise = rng.standard_normal(self.n_rows)
        for k in np.unique(self.n_past):
            noise[self.n_past == k] = self.latent.given(k).from_normal(noise[self.n_past == k])
        level = special.ndtr(self.latent.to_normal(self.centre[pick] + self.spread[pick] * noise))
        return quantiles(lambda rows, size: self.own.take(rows).table(size)[0], level[None])[0], 0.0
