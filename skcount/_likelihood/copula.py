"""One target's counts, joined over time by a Gaussian or t copula.

The law of one count under a serial copula, given the counts before it.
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
from skcount._numerics.correlation import SerialCorrelation, through_cholesky
from skcount._numerics.ghk import FAR, Normal, Particles, Student, Sweep, uniforms
from skcount._numerics.jet import Jet, compose
from skcount._numerics.quadrature import draw_index, normalise
from skcount._numerics.special import beta_normal_score, log_negative_binomial, log_normal_density
from skcount._utils.arrays import Array, Value, expand, offsets, slices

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


#: A longer past is read from a multiple of this on, and for at least so many periods.
_REMEMBERED = 512
_EXACT_COUNTS, _SUMMED_POINTS = 32, 384
#: Where a row's cdf is evaluated, in ``arcsinh`` of its standardised normal score.
_KNOTS = np.linspace(-4.5, 4.5, 91)


class _Conditioning:
    """Finds each row's mixture, ``(draws, n)``, from the ``lengths`` periods before ``stop``."""

    def __init__(self, copula: Copula, seen: Observed, past: Past) -> None:
        start, extent = past.extent
        self._copula, self._seen, self._now = copula, seen, past.now
        self._stop = seen.before[start + extent]
        self.lengths = self._stop - seen.before[start]
        self.centre, self.spread, self.log_weight = np.zeros((3, copula.n_draws, len(start)))
        self.lengths -= np.maximum(self.lengths // _REMEMBERED - 1, 0) * _REMEMBERED
        self._after_long_pasts(np.flatnonzero(self.lengths > SHORT))
        self.lengths[np.isnan(self.spread).any(axis=0)] = SHORT
        for length in range(min(self.lengths.max(), SHORT), -1, -1):
            for rows in copula.batches(self.lengths, length):
                self._after_short_pasts(rows, length)

    def _after_short_pasts(self, rows: Array, length: int) -> None:
        seen, index = self._seen, self._stop[rows, None] + np.arange(-length, 0)
        time = np.column_stack([seen.time[index], self._now[rows]])
        matrix = self._copula.correlation.with_slopes(time)[0]
        # The fit made the matrix valid for the training spans only. For a longer one, the oldest
        # periods are left out until it is.
        valid = np.linalg.eigvalsh(matrix)[:, 0] > 1e-8
        self.lengths[rows[~valid]] -= 1
        if not valid.any():
            return
        rows, index, root = rows[valid], index[valid], np.linalg.cholesky(matrix[valid])
        sweep = self._copula.sweep(root, seen.low.value[index], seen.high.value[index], False)
        self.centre[:, rows], self.spread[:, rows] = (part.T for part in sweep.conditional(length))
        self.log_weight[:, rows] = sweep.log_weight[:, -1].T if length else 0.0

    def _after_long_pasts(self, rows: Array) -> None:
        """One pass over a series serves all the rows whose past starts where it does."""
        copula, seen, latent = self._copula, self._seen, self._copula.latent()
        first, series = np.unique((self._stop - self.lengths)[rows], return_inverse=True)
        lengths, reach = self.lengths[rows], np.zeros(len(first), dtype=np.intp)
        np.maximum.at(reach, series, lengths)
        draws = Particles(copula.correlation, latent, len(first), copula.n_draws, copula.seed)
        for t in range(reach.max(initial=0)):
            going = np.flatnonzero(reach > t)
            at = first[going] + t
            low, high = (latent.from_normal(limit.value[at]) for limit in (seen.low, seen.high))
            draws.advance(going, seen.time[at] - seen.time[at - (t > 0)], low, high)
            if (due := lengths == t + 1).any():
                gap = self._now[rows[due]] - seen.time[self._stop[rows[due]] - 1]
                centre, spread = draws.conditional(series[due], gap)
                self.centre[:, rows[due]], self.spread[:, rows[due]] = centre.T, spread.T


@dataclass(frozen=True)
class CopulaMargin(Margin):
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
        found = _Conditioning(copula, Observed(past, target, own.dispersion), past)
        log_weight = found.log_weight - normalise(found.log_weight)[0]
        if np.isnan(log_weight).any():
            raise ValueError(
                "A past count is too improbable under its margin for the t copula to represent. "
                'Use margins="negbin" or copula="gaussian", and check the row\'s features.'
            )
        return cls(own, copula.latent(), found.lengths, found.centre, found.spread, log_weight)

    @cached_property
    def _is_dependent(self) -> Array:
        return np.asarray((self.n_past > 0) & (self.own.rate.value > 0))

    def _own_score(self, y: Array) -> Array:
        return np.asarray(normal_score(y, self.own.rate, self.own.dispersion).value)

    def _own_quantile(self, score: Array) -> Array:
        """The smallest counts whose own normal score reaches ``score``, by bisection."""
        low, high = np.full(len(score), -1.0), np.ceil(self.own.rate.value)
        while (short := self._own_score(high) < score).any():
            low, high = np.where(short, high, low), np.where(short, 2 * high + 1, high)
            if high.max() > 1e15:
                raise ValueError("A count is too large to find. Check the features and exposure.")
        while (high - low > 1).any():
            middle = np.ceil((low + high) / 2)
            short = self._own_score(middle) < score
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.asarray(high)

    def _standard_scores(self, score: Array) -> Array:
        """Each draw's conditional normal score, ``(draws, n)``, of the rows' own ``score``."""
        standard = (self.latent.from_normal(score) - self.centre) / self.spread
        return self.latent.to_normal_after(self.n_past, standard)

    def evaluate(self, y: Array) -> tuple[Jet, None]:
        log_p = self.own.evaluate(y)[0].value.copy()
        if len(rows := np.flatnonzero(self._is_dependent)):
            own = self if len(rows) == len(y) else self.take(rows)
            low, high = (own._standard_scores(own._own_score(k)) for k in (y[rows] - 1, y[rows]))
            log_p[rows] = own._log_between(low, high)
        return Jet(log_p), None

    def _log_between(self, low: Array, high: Array) -> Array:
        terms = Normal().interval(low, high, None)[0] + self.log_weight
        return normalise(np.nan_to_num(terms, nan=-np.inf, neginf=-np.inf))[0]

    def _first_counts(self, size: int) -> Array:
        """The exact pmf on ``0..size-1`` of rows that are all dependent."""
        scores = self._own_score(np.arange(-1, size)[:, None])
        pairs = pairwise(map(self._standard_scores, scores))
        return np.exp([self._log_between(low, high) for low, high in pairs])

    def table(self, size: int) -> tuple[Array, Value]:
        log_own = self.own.evaluate(np.arange(size)[:, None])[0].value
        pmf = np.exp(log_own)
        if len(rows := np.flatnonzero(self._is_dependent)):
            own = self.take(rows)
            if size > _EXACT_COUNTS:
                scores = _ScoreMap(own)(own._cumulative_scores(log_own[:, rows]))
                between = Normal().interval(scores[:-1], scores[1:], None)[0]
                pmf[1:, rows] = np.nan_to_num(np.exp(between))
            pmf[:_EXACT_COUNTS, rows] = own._first_counts(min(size, _EXACT_COUNTS))
        return pmf, 0.0

    def _cumulative_scores(self, log_pmf: Array) -> Array:
        """`_own_score` of 0, 1, ..., by sums, which are far cheaper than the beta function."""
        beyond = special.log_ndtr(-self._own_score(np.full(len(self.n_past), len(log_pmf) - 1)))
        lower = np.logaddexp.accumulate(log_pmf)
        upper = np.logaddexp.accumulate(np.vstack([beyond, log_pmf[:0:-1]]))[::-1]
        return _score_of_tails(lower, upper)

    @cached_property
    def _moments(self) -> Array:
        """The mean and the variance: from the pmf of small counts, and else from the cdf."""
        moments, pending = np.stack([self.own.mean(), self.own.var()]), self._is_dependent.copy()
        for size in (8, _EXACT_COUNTS):
            if len(rows := np.flatnonzero(pending & (self.own.mean() < size / 8))):
                pmf, counts = self.take(rows)._first_counts(size), np.arange(size)
                moments[0, rows] = mean = counts @ pmf
                moments[1, rows] = ((counts[:, None] - mean) ** 2 * pmf).sum(axis=0)
                outer = (counts * (counts >= size / 2)) @ pmf
                pending[rows] = (pmf.sum(axis=0) < 0.999) | (outer > 1e-6 * np.maximum(mean, 1.0))
        rows = np.flatnonzero(pending)
        for block in slices(len(rows), 1024):
            moments[:, rows[block]] = self.take(rows[block])._summed_moments()
        return moments

    def _summed_moments(self) -> Array:
        """Sums of the survival function over each row's own range, in strides that grow from 1."""
        scores = _ScoreMap(self)
        first, last = map(self._own_quantile, scores.ends())
        steps, growth = np.arange(_SUMMED_POINTS)[:, None], np.ones(len(first))
        for _ in range(60):
            growth = np.maximum(np.arcsinh(growth * (last - first)) / (_SUMMED_POINTS - 1), 1e-9)
        excess = np.sinh(growth * steps) / growth
        beyond = special.ndtr(-scores(self._own_score(first + excess))) * np.cosh(growth * steps)
        mean = beyond.sum(axis=0)
        return np.stack([first + mean, ((2 * excess + 1) * beyond).sum(axis=0) - mean**2])

    def mean(self) -> Array:
        return np.asarray(self._moments[0])

    def var(self) -> Array:
        return np.asarray(self._moments[1])

    def draw(self, rng: np.random.Generator, tilt: Array) -> tuple[Array, Value]:
        pick = draw_index(np.exp(self.log_weight), rng), np.arange(len(tilt))
        noise = rng.standard_normal(len(tilt))
        for k in np.unique(self.n_past):
            noise[self.n_past == k] = self.latent.given(k).from_normal(noise[self.n_past == k])
        score = self.latent.to_normal(self.centre[pick] + self.spread[pick] * noise)
        held = self.own.rate.value > 0
        return self._own_quantile(np.where(held, score, 0.0)).astype(np.int64), 0.0


def _score_of_tails(log_lower: Array, log_upper: Array) -> Array:
    smaller = special.ndtri_exp(np.minimum(log_lower, log_upper).clip(max=np.log(0.5)))
    return np.asarray(np.where(log_lower < log_upper, smaller, -smaller))


class _ScoreMap:
    """From a count's normal score under its own margin to that given its past, for each row.

    The map is smooth and nearly straight whatever the size of the counts, so a spline holds it.
    """

    def __init__(self, margin: CopulaMargin) -> None:
        weights, latent = np.exp(margin.log_weight), margin.latent
        mean = (weights * margin.centre).sum(axis=0)
        reach = np.sqrt((weights * (margin.spread**2 + (margin.centre - mean) ** 2)).sum(axis=0))
        self._centre = latent.to_normal(mean)
        self._scale = (latent.to_normal(mean + reach) - latent.to_normal(mean - reach)) / 2
        self._own = self._centre + self._scale * np.sinh(_KNOTS)[:, None]
        self._given = np.empty(self._own.shape)
        for given, scores in zip(self._given, map(margin._standard_scores, self._own), strict=True):
            tails = (special.log_ndtr(sign * scores) + margin.log_weight for sign in (1, -1))
            given[:] = _score_of_tails(*(normalise(tail)[0] for tail in tails))
        self._pieces = interpolate.CubicSpline(_KNOTS, np.arcsinh(self._given)).c

    def ends(self) -> tuple[Array, Array]:
        """Own scores between which all but 1e-14 of the probability lies."""
        first = np.maximum((self._given < -7.7).sum(axis=0) - 1, 0)
        last = np.minimum((self._given < 7.7).sum(axis=0), len(_KNOTS) - 1)
        rows = np.arange(len(first))
        return self._own[first, rows], self._own[last, rows]

    def __call__(self, scores: Array) -> Array:
        places = np.arcsinh((scores - self._centre) / self._scale)
        inside = places.clip(_KNOTS[0], _KNOTS[-1])
        piece = (np.searchsorted(_KNOTS, inside) - 1).clip(0, len(_KNOTS) - 2)
        offset, value = inside - _KNOTS[piece], np.zeros(scores.shape)
        for coefficients in self._pieces:
            value = value * offset + np.take_along_axis(coefficients, piece, 0)
        return np.asarray(np.sinh(value + places - inside))
