"""The distributions of the integer-valued autoregression (INAR).

Under binomial thinning, a count is its innovation plus the survivors of earlier counts: see
`Thinned`. `add_survivors` and `unknown_past` decide what is carried over from the past where
exposures differ or counts are unknown.

`CommonShock` adds one Poisson shock to every cover in force, so that
``P(y) = sum_z Pr(Z = z) prod_j P_j(y_j - z)``. `autocovariances` gives the stationary covariances
of the process, which are those of a vector autoregression.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import special

from skcount._data.history.lags import capped_ratio
from skcount._likelihood.base import ConditionalCountDistribution, Extremes, Margin, Rows
from skcount._likelihood.margins import draw_poisson
from skcount._likelihood.sarmanov import Sarmanov
from skcount._numerics.jet import ONE, ZERO, Jet, total
from skcount._numerics.pmf import (
    ScaledProbability,
    away_from_zero,
    convolve,
    on_separate_axes,
    ragged_sum,
    with_tail,
)
from skcount._numerics.special import log_factorial
from skcount._utils.arrays import Array, Value, expand, offsets

#: Probabilities by ``(lag - 1, target, source)``; absent entries are 0.
Thinning = Mapping[tuple[int, ...], Jet]


def binomial(survivors: Array, trials: Array, probability: Jet) -> ScaledProbability:
    """The binomial pmf, for ``0 <= survivors <= trials``."""
    p, lost = away_from_zero(probability).value, trials - survivors
    log_choose = log_factorial(trials) - log_factorial(survivors) - log_factorial(lost)
    if np.min(p) > 0 and np.max(p) < 1:
        log = log_choose + survivors * np.log(p) + lost * np.log1p(-p)
    else:
        log = log_choose + special.xlogy(survivors, p) + special.xlog1py(lost, -p)

    def second_derivative() -> Value:
        per_p, per_q = survivors / p, lost / (1 - p)
        return per_p * (survivors - 1) / p - 2 * per_p * per_q + per_q * (lost - 1) / (1 - p)

    return ScaledProbability(
        log, probability.apply(ONE, lambda: survivors / p - lost / (1 - p), second_derivative)
    )


@dataclass(frozen=True)
class Thinned(Margin):
    """``innovation + sum_i Binomial(trials[i], probabilities[i])``.

    The kernel is the innovation's `CountsKernel`, averaged over the ways to split the count, so the
    coupling never sees the thinning and the cost is linear in the number of targets.
    """

    innovation: Margin
    trials: tuple[Array, ...]
    probabilities: tuple[Jet, ...]

    @property
    def _sources(self) -> list[tuple[Array, Jet]]:
        return list(zip(self.trials, self.probabilities, strict=True))

    def evaluate(self, y: Array) -> tuple[Jet, Jet | None]:
        # Unless both the count and a lag are positive, the only term is "no survivors".
        log_p, kernel = self.innovation.evaluate(y)
        log_p += total((-p).log1p() * n for n, p in self._sources)
        rows = np.flatnonzero((y > 0) & (reduce(np.add, self.trials) > 0))
        if not len(rows):
            return log_p, kernel
        sums, rise = self._sum_over_survivors(y, rows, kernel is not None)
        if kernel is not None and rise is not None:
            kernel = kernel.put(rows, kernel[rows] + rise, len(y))
        return log_p.put(rows, sums.to_log(), len(y)), kernel

    def _sum_over_survivors(
        self, y: Array, rows: Array, is_coupled: bool
    ) -> tuple[ScaledProbability, Jet | None]:
        """In these rows: ``P(y)``, and by how much the survivors raise the kernel on average."""
        y = y[rows]
        sources = (_Survivors.of(n[rows], p[rows], y) for n, p in self._sources)
        survivors = reduce(lambda a, b: a.plus(b, y), sources)

        def term(row: Array, s: Array) -> tuple[ScaledProbability, Array | None]:
            count = y[row]
            log_p = self.innovation.take(rows[row]).log_pmf(count - s)
            rise = np.exp(1.0 * s - count) - np.exp(-1.0 * count) if is_coupled else None
            return survivors.at(row, s) * ScaledProbability.from_log(log_p), rise

        return ragged_sum(survivors.max_count + 1, term)

    def table(self, size: int) -> tuple[Array, Value]:
        p, kernel = self.innovation.table(size)
        tilted = p * kernel
        for n, probability in self._sources:
            trials = n.astype(np.intp)
            s = np.arange(min(size, trials.max() + 1))[:, None]
            pmf = np.exp(binomial(np.minimum(s, trials), trials, probability).log) * (s <= trials)
            p, tilted = convolve(pmf, p), convolve(pmf, tilted) if np.ndim(kernel) else tilted
        return np.maximum(p, 0.0), tilted / np.maximum(p, 1e-300)

    def mean(self) -> Array:
        return np.asarray(self.innovation.mean() + sum(n * p.value for n, p in self._sources))

    def var(self) -> Array:
        survivor_var = sum(n * p.value * (1.0 - p.value) for n, p in self._sources)
        return np.asarray(self.innovation.var() + survivor_var)

    def extremes(self, at: Array | None = None) -> Extremes:
        return self.innovation.extremes(at)

    def kernel_moment(self) -> Array:
        return self.innovation.kernel_moment()

    def draw(self, rng: np.random.Generator, tilt: Array) -> tuple[Array, Value]:
        y, kernel = self.innovation.draw(rng, tilt)
        return y + sum(rng.binomial(n.astype(np.int64), p.value) for n, p in self._sources), kernel


class _Survivors:
    """The pmf of a number of survivors on ``0..max_count[row]``, the rows laid end to end."""

    def __init__(self, pmf: ScaledProbability, max_count: Array) -> None:
        self.pmf, self.max_count, self._start = pmf, max_count, offsets(max_count + 1)

    @classmethod
    def of(cls, trials: Array, probability: Jet, cap: Array) -> _Survivors:
        """The binomial survivors of one source, up to ``cap``."""
        trials = trials.astype(np.intp)
        max_count = np.minimum(trials, cap)
        row, s = expand(max_count + 1)
        return cls(binomial(s, trials[row], probability[row]), max_count)

    def at(self, row: Array, s: Array) -> ScaledProbability:
        return self.pmf[self._start[row] + s]

    def plus(self, other: _Survivors, cap: Array) -> _Survivors:
        """The convolution with the survivors of another source, up to ``cap``."""
        max_count = np.minimum(self.max_count + other.max_count, cap)
        row, s = expand(max_count + 1)
        min_from_other = np.maximum(s - self.max_count[row], 0)

        def term(cell: Array, place: Array) -> tuple[ScaledProbability, None]:
            owner, from_other = row[cell], min_from_other[cell] + place
            return self.at(owner, s[cell] - from_other) * other.at(owner, from_other), None

        lengths = np.minimum(s, other.max_count[row]) - min_from_other + 1
        return _Survivors(ragged_sum(lengths, term)[0], max_count)


def _scaled(probability: Jet, factor: Array) -> Jet:
    """``probability * factor``, kept as one number if possible, which is much cheaper."""
    return probability if (factor == 1).all() else probability * factor


def _exposure_factor(exposure: Array, past_exposure: Array, j: int, k: int) -> Array:
    """The factor on the thinning from ``k`` into ``j``, given the exposures now and at that lag.

    It is ``min(1, exposure / past_exposure)`` of the receiving cover. As far as that cover is new,
    its own past says nothing, and its exposure is set against the source's instead.
    """
    receiving_share = capped_ratio(exposure[j], past_exposure[j])
    if j == k:
        return receiving_share
    new_share = 1.0 - capped_ratio(past_exposure[j], exposure[j])
    return np.asarray(
        receiving_share
        * (
            1.0
            - new_share
            * (1.0 - capped_ratio(exposure[j], np.maximum(exposure[k], past_exposure[k])))
        )
    )


def add_survivors(
    innovations: Sequence[Margin], thinning: Thinning, rows: Rows
) -> tuple[Margin, ...]:
    """Add the survivors of the known past counts. A cover that is not in force has none.

    A claim survives into a whole period, and then falls to one of its rows by `Rows.shares`.
    """
    lags, exposure = rows.lags, rows.period.exposure
    assert lags is not None
    counts = np.fmax(lags.counts, 0.0, dtype=float)
    past_exposure = None if lags.has_constant_exposure(exposure) else lags.known_exposure()
    margins = []
    for target, innovation in enumerate(innovations):
        trials, probabilities = [], []
        for (lag, j, k), probability in thinning.items():
            if j == target:
                trials.append(counts[lag, k] * (rows.exposure[j] > 0))
                if past_exposure is not None:
                    factor = np.where(
                        trials[-1] > 0, _exposure_factor(exposure, past_exposure[lag], j, k), 1.0
                    )
                    probability = _scaled(probability, factor)
                probabilities.append(probability * rows.shares[j] if rows.shares else probability)
        margins.append(Thinned(innovation, (*trials,), (*probabilities,)) if trials else innovation)
    return tuple(margins)


def gauss_jordan(thinning: Thinning, m: int) -> tuple[list[Jet], list[dict[int, Jet]]]:
    """The pivots and the inverse (by rows) of ``I - A``, with ``A`` the thinning over all lags.

    The spectral radius of ``A`` is below 1 exactly when every pivot is positive.
    """
    # Row j holds I - A in columns 0..m-1 and the identity in m..2m-1; absent entries are 0.
    rows: list[dict[int, Jet]] = [{j: Jet(1.0), m + j: Jet(1.0)} for j in range(m)]
    for (_, j, k), probability in thinning.items():
        rows[j][k] = rows[j].get(k, ZERO) - probability
    pivots = []
    for j in range(m):
        pivots.append(rows[j].pop(j))
        rows[j] = {column: entry / pivots[j] for column, entry in rows[j].items()}
        for other_row in rows:
            if (multiple := other_row.pop(j, None)) is not None:
                for column, entry in rows[j].items():
                    other_row[column] = other_row.get(column, ZERO) - multiple * entry
    return pivots, [{column - m: entry for column, entry in row.items()} for row in rows]


def unknown_past(
    thinning: Thinning, unknown: Array, innovation_mean: Sequence[Jet], exposure: Array
) -> list[Jet]:
    """The expected survivors of the ``unknown`` shares ``(order, m, n)`` of the lags, by target.

    Each unknown count stands at its stationary mean, ``(I - A)^-1 innovation_mean``. The thinning
    from one cover into another is scaled by the ratio of the receiving exposure to the source's, up
    to 1.
    """
    m = len(innovation_mean)
    scaled_thinning: Thinning = {
        (lag, j, k): p if j == k else _scaled(p, capped_ratio(exposure[j], exposure[k]))
        for (lag, j, k), p in thinning.items()
    }
    inverse = gauss_jordan(scaled_thinning, m)[1]
    weights: list[dict[int, Jet]] = [{} for _ in range(m)]
    for (lag, j, k), probability in scaled_thinning.items():
        for source, entry in inverse[k].items():
            part = (probability * entry) * unknown[lag, k]
            weights[j][source] = weights[j][source] + part if source in weights[j] else part
    return [total(w * innovation_mean[source] for source, w in row.items()) for row in weights]


def shock_exposure(exposure: Array) -> Array:
    """The smallest exposure among each row's covers that are in force; 0 if none is."""
    return np.asarray(np.where(exposure > 0, exposure, exposure.max(axis=0)).min(axis=0))


@dataclass(frozen=True)
class CommonShock(ConditionalCountDistribution):
    """``independent + covered * Z`` with ``Z ~ Poisson(rate * exposure)``."""

    independent: Sarmanov
    rate: Jet
    exposure: Array
    covered: Array  #: ``(m, n)``

    @property
    def _shock_mean(self) -> Array:
        return np.asarray(self.rate.value * self.exposure)

    def _shock(self, z: Array) -> ScaledProbability:
        rate, exposure = away_from_zero(self.rate).value, self.exposure
        log = special.xlogy(z, rate * exposure) - rate * exposure - log_factorial(z)
        unit = self.rate.apply(
            ONE,
            lambda: z / rate - exposure,
            lambda: z / rate * ((z - 1) / rate - 2 * exposure) + exposure * exposure,
        )
        return ScaledProbability(log, unit)

    def _shock_table(self, size: int) -> Array:
        return np.asarray(np.exp(self._shock(np.arange(size)[:, None]).log))

    def log_pmf(self, y: Array) -> Jet:
        def term(row: Array, z: Array) -> tuple[ScaledProbability, None]:
            distribution = self.take(row)
            log_independent = distribution.independent.log_pmf(y[:, row] - z * distribution.covered)
            return distribution._shock(z) * ScaledProbability.from_log(log_independent), None

        max_shock = np.where(self.covered, y, y.max(axis=0)).min(axis=0) * self.covered.any(axis=0)
        return ragged_sum(max_shock + 1, term)[0].to_log()

    def mean(self) -> Array:
        return np.asarray(self.independent.mean() + self._shock_mean * self.covered)

    def cov(self) -> Array:
        return np.asarray(
            self.independent.cov() + self._shock_mean * self.covered[:, None] * self.covered
        )

    def _marginal(self, target: int) -> CommonShock:
        margin, covered = Sarmanov((self.independent.margins[target],), {}), self.covered[[target]]
        return CommonShock(margin, self.rate, self.exposure * covered[0], covered)

    def margin_log_pmf(self, target: int, y: Array) -> Array:
        return np.asarray(self._marginal(target).log_pmf(y[None]).value)

    def margin_table(self, target: int, size: int) -> Array:
        shock = self._marginal(target)._shock_table(size)
        return convolve(shock, self.independent.margin_table(target, size))

    def total_table(self, size: int) -> Array:
        independent_total, shock = self.independent.total_table(size), self._shock_table(size)
        shocks = np.zeros(independent_total.shape)
        n_covered = np.maximum(self.covered.sum(axis=0), 1)
        for step in np.unique(n_covered):
            shocks[::step, n_covered == step] = shock[: len(shocks[::step]), n_covered == step]
        return convolve(shocks, independent_total)

    def grid(self, sizes: Sequence[int]) -> Array:
        tables = [self.independent.margin_table(j, size) for j, size in enumerate(sizes)]
        out = np.zeros((*sizes, len(self.exposure)))
        # From the largest top level on, a shock puts every target in its tail cell.
        for z, probability in enumerate(with_tail(self._shock_table(max(sizes)))):
            if probability.any():
                shifted = [
                    with_tail(np.where(covered, np.pad(p, ((z, 0), (0, 0)))[: len(p)], p))
                    for p, covered in zip(tables, self.covered, strict=True)
                ]
                out += reduce(np.multiply, on_separate_axes(shifted), probability)
        return out

    def draw(self, rng: np.random.Generator) -> Array:
        independent_counts = self.independent.draw(rng)
        return np.asarray(independent_counts + draw_poisson(rng, self._shock_mean) * self.covered)


def autocovariances(thinning: Array, mean: Array, cov: Array, n_lags: int) -> Array:
    """``Cov(Y[t], Y[t - h])`` as ``(n, n_lags + 1, m, m)``.

    ``mean`` ``(n, m)`` and ``cov`` ``(n, m, m)`` are the innovations'. The noise of the
    autoregression is theirs plus that of the binomial survivors.
    """
    order, m = thinning.shape[:2]
    size = order * m
    stationary = np.linalg.solve(np.eye(m) - thinning.sum(axis=0), mean.T).T
    noise = cov + (stationary @ (thinning * (1 - thinning)).sum(axis=0).T)[..., None] * np.eye(m)
    companion = np.vstack([np.hstack([*thinning]), np.eye(size - m, size)])
    # The state's covariance is linear in the noise, so one solve serves all the rows.
    units = np.einsum("aj,bk->abjk", np.eye(size, m), np.eye(size, m)).reshape(size**2, m**2)
    response = np.linalg.solve(np.eye(size**2) - np.kron(companion, companion), units)
    first_columns = response.reshape(size, size, m**2)[:, :m]
    state, out = np.einsum("abq,nq->nab", first_columns, noise.reshape(-1, m**2)), []
    for _ in range(n_lags + 1):
        out.append(state[:, :m])
        state = companion @ state
    return np.stack(out, axis=1)
