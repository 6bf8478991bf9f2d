"""One target's counts, joined over time by a Gaussian or t copula."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from skcount._arrays import Array, Value, expand, offsets, slices
from skcount._likelihood.rows import Past
from skcount._numerics.beta_tails import beta_normal_score, log_normal_density
from skcount._numerics.correlation import SerialCorrelation, through_cholesky
from skcount._numerics.ghk import Sweep, uniforms
from skcount._numerics.jet import Jet, compose
from skcount._numerics.latent import FAR, Normal, Student
from skcount._numerics.quadrature import draw_index, normalise
from skcount._numerics.special import log_negative_binomial

_BLOCK_POINTS = 1 << 16
#: GHK takes histories up to this length whole. A fit cuts longer ones into overlapping windows,
#: each of which counts `_WINDOW` periods given as many before.
SHORT, _WINDOW = 24, 16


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
    #: Above 1, the points are cut into so many parts of ``n_draws``, which subjects take in turn.
    n_parts: int = 1

    def latent(self, nudge: float = 0.0) -> Normal:
        return Student(1.0 / (self.tail.value + nudge)) if self.tail.value else Normal()

    def sweep(
        self, root: Array, low: Array, high: Array, jitter: bool, nudge: float = 0.0
    ) -> Sweep:
        """``low`` and ``high`` are normal scores."""
        latent, (n_subjects, length) = self.latent(nudge), root.shape[:2]
        points = uniforms(self.seed, length, self.n_draws * self.n_parts)
        if self.n_parts > 1:
            points = points.reshape(length, self.n_parts, -1)[
                :, np.arange(n_subjects) % self.n_parts
            ]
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

    def windows(self, bounds: Array) -> Iterator[tuple[Array, Array]]:
        """Batches of windows' periods ``(windows, T)``, and which of them count there."""
        lengths = np.diff(bounds)
        is_cut = (lengths > SHORT) & self.correlation.fades
        subject, place = expand(np.where(is_cut, -(-lengths // _WINDOW) - 1, lengths > 0))
        first = bounds[subject] + place * _WINDOW
        sizes = bounds[subject + 1] - first
        sizes = np.where(is_cut[subject], np.minimum(sizes, 2 * _WINDOW), sizes)
        for size in np.unique(sizes):
            for own in self.batches(sizes, size):
                counts = np.arange(size) >= _WINDOW * (place[own, None] > 0)
                yield first[own, None] + np.arange(size), counts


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
    """By period, with first derivatives; a window's value stands in its first counted one."""
    seen, rho = Observed(past, target, dispersion), copula.correlation.rho
    inputs = [seen.low, seen.high, copula.tail, *rho]
    value, slopes = np.zeros(len(seen.periods)), np.zeros((len(inputs), len(seen.periods)))
    in_sum = np.ones(len(value)) if counted is None else 1.0 * counted[seen.periods]
    latent = copula.latent()
    for index, counts in copula.windows(seen.bounds):
        first = index[np.arange(len(index)), counts.argmax(axis=1)]
        matrix, matrix_slopes = copula.correlation.with_slopes(seen.time[index])
        try:
            root = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            return Jet(np.full(len(past.place), -np.inf))
        limits = seen.low.value[index], seen.high.value[index]
        # A one-step term is the difference of two prefixes.
        coefficients = -np.diff(in_sum[index] * counts, axis=1, append=0.0)
        sweep = copula.sweep(root, *limits, jitter)
        prefixes = sweep.log_prefixes(coefficients)
        value[first] = (coefficients * prefixes).sum(axis=1)
        if not any(x.first for x in inputs):
            continue
        *d_limits, d_root = sweep.adjoint(coefficients, prefixes)
        for slope, d_limit, z in zip(slopes, d_limits, limits, strict=False):
            stretch = log_normal_density(z) - latent.log_density(latent.from_normal(z))
            np.add.at(slope, index, d_limit * np.exp(stretch))
        if copula.tail.first:  # nor has the t cdf one in its degrees of freedom
            up, down = (copula.sweep(root, *limits, jitter, h) for h in (1e-4, -1e-4))
            change = up.log_prefixes(coefficients) - down.log_prefixes(coefficients)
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
