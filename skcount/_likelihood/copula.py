"""One target's counts, joined over time by a Gaussian or t copula.

A count confines its latent value to an interval, whose limits are given by `normal_score`. For a
fit, `copula_log_likelihood` simulates the probability of a whole history's intervals, and
`t_plot_values` checks the fitted copula. For a prediction, `CopulaMargin` is the distribution of
one count given the counts before it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import interpolate, special

from skcount._likelihood.base import Margin, Past
from skcount._likelihood.margins import NegativeBinomial
from skcount._numerics.correlation import SerialCorrelation, cholesky_adjoint
from skcount._numerics.ghk import (
    INFINITE_LIMIT,
    GHKRecursion,
    Normal,
    ParticleFilter,
    Student,
    uniforms,
)
from skcount._numerics.jet import Jet, compose
from skcount._numerics.quadrature import draw_index, normalise
from skcount._numerics.special import beta_normal_score, log_negative_binomial, log_normal_density
from skcount._utils.arrays import Array, Value, expand, offsets, slices

#: GHK takes histories of up to `MAX_GHK_PERIODS` periods whole. A fit cuts longer ones into
#: overlapping windows, each of which counts `_WINDOW` periods given as many before.
MAX_GHK_PERIODS, _WINDOW = 24, 16
#: Of a longer past, the oldest periods are dropped in multiples of this, leaving at least as many.
_MIN_REMEMBERED_PERIODS = 512
_BLOCK_POINTS = 1 << 16
#: The pmf of so many counts is computed directly, and that of larger ones by `_ScoreMap`.
_EXACT_COUNTS = 32
#: The number of points at which the survival function is summed for the moments.
_SUMMED_POINTS = 384
#: Where a row's cdf is evaluated, in ``arcsinh`` of its standardised normal score.
_KNOTS = np.linspace(-4.5, 4.5, 91)


def normal_score(y: Array, rate: Jet, dispersion: Jet) -> Jet:
    """The normal quantile of ``P(Y <= y)``, with first derivatives.

    It is ``-INFINITE_LIMIT`` for ``y = -1``.
    """
    count, mu = np.maximum(y, 0), np.maximum(rate.value, 1e-300)

    def score_at(d: Value) -> Array:
        d = np.maximum(d, 1e-14 / (1.0 + mu))
        return beta_normal_score(1.0 / d, count + 1.0, -np.log(d) - np.log(mu))

    d, z = dispersion.value, score_at(dispersion.value)

    def first_derivatives() -> list[Value]:
        log_p = log_negative_binomial(count, Jet(mu), Jet(d)).value
        rate_derivative = (
            -np.exp(log_p - log_normal_density(z)) * (1.0 + d * count) / (1.0 + d * mu)
        )
        dispersion_derivative = 0.0
        if dispersion.first:  # the incomplete beta function has no closed derivative in its shapes
            h = 1e-4 * (d + 1.0 / (1.0 + mu + count))
            dispersion_derivative = (
                18 * score_at(d + h) - 9 * score_at(d + 2 * h) + 2 * score_at(d + 3 * h) - 11 * z
            ) / (6 * h)
        return [rate_derivative * (y >= 0), dispersion_derivative * (y >= 0)]

    return compose(
        np.where(y >= 0, z, -INFINITE_LIMIT), [rate, dispersion], first_derivatives, dict
    )


@dataclass(frozen=True)
class Copula:
    """One target's copula, and the settings for simulating it.

    ``tail`` is 1 over the t copula's degrees of freedom, and 0 for the Gaussian one.
    """

    correlation: SerialCorrelation
    tail: Jet
    n_draws: int
    seed: int
    #: Above 1, the points are cut into so many parts of ``n_draws``, which subjects take in turn.
    n_parts: int = 1

    def latent(self, tail_offset: float = 0.0) -> Normal:
        """The latent distribution; ``tail_offset`` is for finite differences in ``tail``."""
        return Student(1.0 / (self.tail.value + tail_offset)) if self.tail.value else Normal()

    def ghk(
        self, root: Array, low: Array, high: Array, jitter: bool, tail_offset: float = 0.0
    ) -> GHKRecursion:
        """Run the GHK recursion between the normal scores ``low`` and ``high``."""
        latent, (n_subjects, length) = self.latent(tail_offset), root.shape[:2]
        points = uniforms(self.seed, length, self.n_draws * self.n_parts)
        if self.n_parts > 1:
            points = points.reshape(length, self.n_parts, -1)[
                :, np.arange(n_subjects) % self.n_parts
            ]
        return GHKRecursion(
            root, latent.from_normal(low), latent.from_normal(high), points, latent, jitter
        )

    def batches(self, lengths: Array, length: int) -> Iterator[Array]:
        """The positions at which ``lengths`` equals ``length``, in batches of bounded memory."""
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
        """Batches of windows' periods ``(windows, T)``, and which of them count in the sum."""
        lengths = np.diff(bounds)
        is_cut = (lengths > MAX_GHK_PERIODS) & self.correlation.decays
        subject, place = expand(np.where(is_cut, -(-lengths // _WINDOW) - 1, lengths > 0))
        first = bounds[subject] + place * _WINDOW
        sizes = bounds[subject + 1] - first
        sizes = np.where(is_cut[subject], np.minimum(sizes, 2 * _WINDOW), sizes)
        for size in np.unique(sizes):
            for batch in self.batches(sizes, size):
                is_counted = np.arange(size) >= _WINDOW * (place[batch, None] > 0)
                yield first[batch, None] + np.arange(size), is_counted


class CoveredPeriods:
    """A target's periods with positive exposure, which are all that the copula sees.

    ``low`` and ``high`` are the normal scores between which each period's latent value lies.
    """

    def __init__(self, past: Past, target: int, dispersion: Jet) -> None:
        covered = past.exposure[target] > 0
        self.periods, self.n_before = np.flatnonzero(covered), offsets(covered)
        self.time = past.time[self.periods]
        #: Where each subject's periods start among these.
        self.bounds = self.n_before[past.bounds]
        self.low = self.high = Jet(np.zeros(0))
        if covered.any():
            y, rate = past.y[target, covered].astype(np.intp), past.rates[target][self.periods]
            self.low, self.high = (normal_score(k, rate, dispersion) for k in (y - 1, y))


def copula_log_likelihood(
    copula: Copula, past: Past, target: int, dispersion: Jet, counted: Array | None, jitter: bool
) -> Jet:
    """The log-likelihood by period, with first derivatives.

    A window's whole value is placed in the first period that it counts.
    """
    covered, rho = CoveredPeriods(past, target, dispersion), copula.correlation.rho
    inputs = [covered.low, covered.high, copula.tail, *rho]
    value = np.zeros(len(covered.periods))
    derivatives = np.zeros((len(inputs), len(covered.periods)))
    in_sum = np.ones(len(value)) if counted is None else 1.0 * counted[covered.periods]
    latent = copula.latent()
    for index, is_counted in copula.windows(covered.bounds):
        first = index[np.arange(len(index)), is_counted.argmax(axis=1)]
        matrix, matrix_derivatives = copula.correlation.with_derivatives(covered.time[index])
        try:
            root = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            return Jet(np.full(len(past.place), -np.inf))
        limits = covered.low.value[index], covered.high.value[index]
        # A one-step term is the difference of two prefixes.
        coefficients = -np.diff(in_sum[index] * is_counted, axis=1, append=0.0)
        ghk = copula.ghk(root, *limits, jitter)
        prefixes = ghk.log_prefixes(coefficients)
        value[first] = (coefficients * prefixes).sum(axis=1)
        if not any(x.first for x in inputs):
            continue
        *d_limits, d_root = ghk.adjoint(coefficients, prefixes)
        for derivative, d_limit, z in zip(derivatives, d_limits, limits, strict=False):
            log_jacobian = log_normal_density(z) - latent.log_density(latent.from_normal(z))
            np.add.at(derivative, index, d_limit * np.exp(log_jacobian))
        if copula.tail.first:  # the t cdf has no closed derivative in its degrees of freedom
            up, down = (copula.ghk(root, *limits, jitter, h) for h in (1e-4, -1e-4))
            change = up.log_prefixes(coefficients) - down.log_prefixes(coefficients)
            derivatives[2, first] = (coefficients * change).sum(axis=1) / 2e-4
        d_matrix = cholesky_adjoint(root, d_root)
        derivatives[3:, first] = [
            (d_matrix * derivative).sum(axis=(1, 2)) for derivative in matrix_derivatives
        ]
    terms = compose(value, inputs, lambda: list(derivatives), dict)
    return Jet(0.0).put(covered.periods, terms, len(past.place))


def t_plot_values(copula: Copula, covered: CoveredPeriods, rng: np.random.Generator) -> Array:
    """Each subject's t statistic of its whitened latent scores, through its cdf.

    The scores are jittered within their counts' intervals. Independent jitters would weaken the
    correlation of small counts, and the true copula would be rejected; so the scores are drawn from
    the copula's distribution given the intervals, by resampling the GHK draws.
    """
    out = np.full(len(covered.bounds) - 1, np.nan)
    for subjects, index in copula.histories(covered.bounds):
        if (length := index.shape[1]) < 2:
            continue
        matrix = copula.correlation.with_derivatives(covered.time[index])[0]
        eigenvalues, eigenvectors = np.linalg.eigh(matrix)
        if eigenvalues.min() <= 1e-8:
            raise ValueError(
                f"The fitted correlations are not valid over {length} periods. Pass histories no "
                "longer than those in fit."
            )
        # One period more than has limits, so that the last real one is drawn too.
        root = np.pad(np.linalg.cholesky(matrix), ((0, 0), (0, 1), (0, 1)))
        reseeded = replace(copula, n_draws=max(copula.n_draws, 1024), seed=int(rng.integers(2**31)))
        ghk = reseeded.ghk(root, covered.low.value[index], covered.high.value[index], False)
        scores = ghk.latent_values(draw_index(normalise(ghk.log_weight[:, -1].T)[1], rng))
        components = np.einsum("stk,st->sk", eigenvectors, scores) / np.sqrt(eigenvalues)
        whitened = np.einsum("stk,sk->st", eigenvectors, components)
        statistic = np.sqrt(length) * whitened.mean(axis=1) / whitened.std(axis=1, ddof=1)
        out[subjects] = special.stdtr(length - 1, statistic)
    return out


@dataclass(frozen=True)
class CopulaMargin(Margin):
    """A count whose latent value is a weighted mixture over the draws of its past."""

    #: The count's distribution without regard to its past.
    marginal: NegativeBinomial
    latent: Normal
    n_past: Array
    #: Each ``(draws, n)``.
    location: Array
    scale: Array
    log_weight: Array

    @classmethod
    def given(
        cls, copula: Copula, past: Past, target: int, marginal: NegativeBinomial
    ) -> CopulaMargin:
        """The distribution of a target's count in each row, given the row's past."""
        mixture = _LatentGivenPast(copula, CoveredPeriods(past, target, marginal.dispersion), past)
        log_weight = mixture.log_weight - normalise(mixture.log_weight)[0]
        if np.isnan(log_weight).any():
            raise ValueError(
                "A past count is too improbable under its margin for the t copula to represent. "
                'Use margins="negbin" or copula="gaussian", and check the row\'s features.'
            )
        return cls(
            marginal, copula.latent(), mixture.lengths, mixture.location, mixture.scale, log_weight
        )

    @cached_property
    def _is_dependent(self) -> Array:
        return np.asarray((self.n_past > 0) & (self.marginal.rate.value > 0))

    def _marginal_score(self, y: Array) -> Array:
        return np.asarray(normal_score(y, self.marginal.rate, self.marginal.dispersion).value)

    def _marginal_quantile(self, score: Array) -> Array:
        """The smallest counts whose marginal normal score reaches ``score``, by bisection."""
        low, high = np.full(len(score), -1.0), np.ceil(self.marginal.rate.value)
        while (is_below := self._marginal_score(high) < score).any():
            low, high = np.where(is_below, high, low), np.where(is_below, 2 * high + 1, high)
            if high.max() > 1e15:
                raise ValueError("A count is too large to find. Check the features and exposure.")
        while (high - low > 1).any():
            middle = np.ceil((low + high) / 2)
            is_below = self._marginal_score(middle) < score
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        return np.asarray(high)

    def _conditional_scores(self, score: Array) -> Array:
        """Each draw's conditional normal score, ``(draws, n)``, of the marginal ``score``."""
        standardised = (self.latent.from_normal(score) - self.location) / self.scale
        return self.latent.to_normal_after(self.n_past, standardised)

    def evaluate(self, y: Array) -> tuple[Jet, None]:
        log_p = self.marginal.evaluate(y)[0].value.copy()
        if len(rows := np.flatnonzero(self._is_dependent)):
            dependent = self if len(rows) == len(y) else self.take(rows)
            low, high = (
                dependent._conditional_scores(dependent._marginal_score(k))
                for k in (y[rows] - 1, y[rows])
            )
            log_p[rows] = dependent._log_between(low, high)
        return Jet(log_p), None

    def _log_between(self, low: Array, high: Array) -> Array:
        """The log-probability between two conditional scores, averaged over the draws."""
        terms = Normal().interval(low, high, None)[0] + self.log_weight
        return normalise(np.nan_to_num(terms, nan=-np.inf, neginf=-np.inf))[0]

    def _first_counts(self, size: int) -> Array:
        """The exact pmf on ``0..size-1`` of rows that are all dependent."""
        scores = self._marginal_score(np.arange(-1, size)[:, None])
        pairs = pairwise(map(self._conditional_scores, scores))
        return np.exp([self._log_between(low, high) for low, high in pairs])

    def table(self, size: int) -> tuple[Array, Value]:
        log_marginal = self.marginal.evaluate(np.arange(size)[:, None])[0].value
        pmf = np.exp(log_marginal)
        if len(rows := np.flatnonzero(self._is_dependent)):
            dependent = self.take(rows)
            if size > _EXACT_COUNTS:
                scores = _ScoreMap(dependent)(dependent._cumulative_scores(log_marginal[:, rows]))
                between = Normal().interval(scores[:-1], scores[1:], None)[0]
                pmf[1:, rows] = np.nan_to_num(np.exp(between))
            pmf[:_EXACT_COUNTS, rows] = dependent._first_counts(min(size, _EXACT_COUNTS))
        return pmf, 0.0

    def _cumulative_scores(self, log_pmf: Array) -> Array:
        """`_marginal_score` of 0, 1, ..., by sums, which cost far less than the beta function."""
        beyond = special.log_ndtr(
            -self._marginal_score(np.full(len(self.n_past), len(log_pmf) - 1))
        )
        lower = np.logaddexp.accumulate(log_pmf)
        upper = np.logaddexp.accumulate(np.vstack([beyond, log_pmf[:0:-1]]))[::-1]
        return _score_of_tails(lower, upper)

    @cached_property
    def _moments(self) -> Array:
        """The mean and the variance: from the pmf of small counts, and else from the cdf."""
        moments = np.stack([self.marginal.mean(), self.marginal.var()])
        pending = self._is_dependent.copy()
        for size in (8, _EXACT_COUNTS):
            if len(rows := np.flatnonzero(pending & (self.marginal.mean() < size / 8))):
                pmf, counts = self.take(rows)._first_counts(size), np.arange(size)
                moments[0, rows] = mean = counts @ pmf
                moments[1, rows] = ((counts[:, None] - mean) ** 2 * pmf).sum(axis=0)
                upper_part = (counts * (counts >= size / 2)) @ pmf
                pending[rows] = (pmf.sum(axis=0) < 0.999) | (
                    upper_part > 1e-6 * np.maximum(mean, 1.0)
                )
        rows = np.flatnonzero(pending)
        for block in slices(len(rows), 1024):
            moments[:, rows[block]] = self.take(rows[block])._summed_moments()
        return moments

    def _summed_moments(self) -> Array:
        """Sums of the survival function over each row's own range, in strides that grow from 1."""
        score_map = _ScoreMap(self)
        first, last = map(self._marginal_quantile, score_map.ends())
        steps, growth = np.arange(_SUMMED_POINTS)[:, None], np.ones(len(first))
        for _ in range(60):
            growth = np.maximum(np.arcsinh(growth * (last - first)) / (_SUMMED_POINTS - 1), 1e-9)
        growth[last < _SUMMED_POINTS] = 1e-9
        excess = np.sinh(growth * steps) / growth
        scores, is_near = np.empty(excess.shape), last < _SUMMED_POINTS
        if len(rows := np.flatnonzero(is_near)):  # all of their counts from 0, in strides of 1
            near, first[rows] = self.take(rows), 0.0
            scores[:, rows] = near._cumulative_scores(near.marginal.evaluate(steps)[0].value)
        if len(rows := np.flatnonzero(~is_near)):
            scores[:, rows] = self.take(rows)._marginal_score((first + excess)[:, rows])
        terms = special.ndtr(-score_map(scores)) * np.cosh(growth * steps)
        mean = terms.sum(axis=0)
        return np.stack([first + mean, ((2 * excess + 1) * terms).sum(axis=0) - mean**2])

    def mean(self) -> Array:
        return np.asarray(self._moments[0])

    def var(self) -> Array:
        return np.asarray(self._moments[1])

    def draw(self, rng: np.random.Generator, tilt: Array) -> tuple[Array, Value]:
        pick = draw_index(np.exp(self.log_weight), rng), np.arange(len(tilt))
        noise = rng.standard_normal(len(tilt))
        for k in np.unique(self.n_past):
            noise[self.n_past == k] = self.latent.given(k).from_normal(noise[self.n_past == k])
        score = self.latent.to_normal(self.location[pick] + self.scale[pick] * noise)
        covered = self.marginal.rate.value > 0
        return self._marginal_quantile(np.where(covered, score, 0.0)).astype(np.int64), 0.0


class _LatentGivenPast:
    """The distribution of each row's latent value, given its last ``lengths`` covered periods.

    It is a mixture over draws, whose ``location``, ``scale`` and ``log_weight`` are ``(draws, n)``.
    """

    def __init__(self, copula: Copula, covered: CoveredPeriods, past: Past) -> None:
        start, extent = past.extent
        self._copula, self._covered, self._now = copula, covered, past.now
        self._stop = covered.n_before[start + extent]
        self.lengths = self._stop - covered.n_before[start]
        self.location, self.scale, self.log_weight = np.zeros((3, copula.n_draws, len(start)))
        self.lengths -= (
            np.maximum(self.lengths // _MIN_REMEMBERED_PERIODS - 1, 0) * _MIN_REMEMBERED_PERIODS
        )
        self._after_long_pasts(np.flatnonzero(self.lengths > MAX_GHK_PERIODS))
        self.lengths[np.isnan(self.scale).any(axis=0)] = MAX_GHK_PERIODS
        for length in range(min(self.lengths.max(), MAX_GHK_PERIODS), -1, -1):
            for rows in copula.batches(self.lengths, length):
                self._after_short_pasts(rows, length)

    def _after_short_pasts(self, rows: Array, length: int) -> None:
        """Fill in these rows, whose pasts all have this ``length``, by the GHK recursion."""
        covered, index = self._covered, self._stop[rows, None] + np.arange(-length, 0)
        time = np.column_stack([covered.time[index], self._now[rows]])
        matrix = self._copula.correlation.with_derivatives(time)[0]
        # The fit made the matrix positive definite for the training spans only. For a longer one,
        # the oldest periods are left out until it is.
        is_definite = np.linalg.eigvalsh(matrix)[:, 0] > 1e-8
        self.lengths[rows[~is_definite]] -= 1
        if not is_definite.any():
            return
        rows = rows[is_definite]
        index = index[is_definite]
        root = np.linalg.cholesky(matrix[is_definite])
        ghk = self._copula.ghk(root, covered.low.value[index], covered.high.value[index], False)
        self.location[:, rows], self.scale[:, rows] = (part.T for part in ghk.conditional(length))
        self.log_weight[:, rows] = ghk.log_weight[:, -1].T if length else 0.0

    def _after_long_pasts(self, rows: Array) -> None:
        """Fill in these rows by the particle filter.

        One pass over a series serves all the rows whose past starts where it does.
        """
        copula, covered, latent = self._copula, self._covered, self._copula.latent()
        first, series = np.unique((self._stop - self.lengths)[rows], return_inverse=True)
        lengths, series_length = self.lengths[rows], np.zeros(len(first), dtype=np.intp)
        np.maximum.at(series_length, series, lengths)
        particles = ParticleFilter(
            copula.correlation, latent, len(first), copula.n_draws, copula.seed
        )
        for t in range(series_length.max(initial=0)):
            running = np.flatnonzero(series_length > t)
            at = first[running] + t
            low, high = (
                latent.from_normal(limit.value[at]) for limit in (covered.low, covered.high)
            )
            particles.advance(running, covered.time[at] - covered.time[at - (t > 0)], low, high)
            if (due := lengths == t + 1).any():
                gap = self._now[rows[due]] - covered.time[self._stop[rows[due]] - 1]
                location, scale = particles.conditional(series[due], gap)
                self.location[:, rows[due]], self.scale[:, rows[due]] = location.T, scale.T


class _ScoreMap:
    """For each row, the map from a count's marginal normal score to its score given the past.

    The map is smooth and nearly straight whatever the size of the counts, so a spline fits it.
    """

    def __init__(self, margin: CopulaMargin) -> None:
        weights, latent = np.exp(margin.log_weight), margin.latent
        mean = (weights * margin.location).sum(axis=0)
        sd = np.sqrt((weights * (margin.scale**2 + (margin.location - mean) ** 2)).sum(axis=0))
        self._location = latent.to_normal(mean)
        self._scale = (latent.to_normal(mean + sd) - latent.to_normal(mean - sd)) / 2
        self._marginal_scores = self._location + self._scale * np.sinh(_KNOTS)[:, None]
        self._conditional_scores = np.empty(self._marginal_scores.shape)
        for at_knot, scores in zip(
            self._conditional_scores,
            map(margin._conditional_scores, self._marginal_scores),
            strict=True,
        ):
            tails = (special.log_ndtr(sign * scores) + margin.log_weight for sign in (1, -1))
            at_knot[:] = _score_of_tails(*(normalise(tail)[0] for tail in tails))
        self._pieces = interpolate.CubicSpline(_KNOTS, np.arcsinh(self._conditional_scores)).c

    def ends(self) -> tuple[Array, Array]:
        """The marginal scores between which all but 1e-14 of the probability lies."""
        first = np.maximum((self._conditional_scores < -7.7).sum(axis=0) - 1, 0)
        last = np.minimum((self._conditional_scores < 7.7).sum(axis=0), len(_KNOTS) - 1)
        rows = np.arange(len(first))
        return self._marginal_scores[first, rows], self._marginal_scores[last, rows]

    def __call__(self, scores: Array) -> Array:
        places = np.arcsinh((scores - self._location) / self._scale)
        inside = places.clip(_KNOTS[0], _KNOTS[-1])
        piece = (np.searchsorted(_KNOTS, inside) - 1).clip(0, len(_KNOTS) - 2)
        offset, value = inside - _KNOTS[piece], np.zeros(scores.shape)
        for coefficients in self._pieces:
            value = value * offset + np.take_along_axis(coefficients, piece, 0)
        return np.asarray(np.sinh(value + places - inside))


def _score_of_tails(log_lower: Array, log_upper: Array) -> Array:
    """The normal score of a cdf, from whichever of its two log tails is the smaller."""
    smaller = special.ndtri_exp(np.minimum(log_lower, log_upper).clip(max=np.log(0.5)))
    return np.asarray(np.where(log_lower < log_upper, smaller, -smaller))
