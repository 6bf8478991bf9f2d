"""Binomial thinning: a count is its innovation plus the survivors of earlier counts."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import special

from skcount._arrays import Array, Value, expand, offsets
from skcount._likelihood.law import Extremes, Margin
from skcount._numerics.jet import ONE, Jet, total
from skcount._numerics.ragged import Scaled, off_zero, ragged_sum
from skcount._numerics.special import log_factorial
from skcount._numerics.tables import convolve


def binomial(survivors: Array, trials: Array, probability: Jet) -> Scaled:
    """The binomial pmf, for ``0 <= survivors <= trials``."""
    p, lost = off_zero(probability).value, trials - survivors
    ways = log_factorial(trials) - log_factorial(survivors) - log_factorial(lost)
    if np.min(p) > 0 and np.max(p) < 1:
        log = ways + survivors * np.log(p) + lost * np.log1p(-p)
    else:
        log = ways + special.xlogy(survivors, p) + special.xlog1py(lost, -p)

    def bend() -> Value:
        up, down = survivors / p, lost / (1 - p)
        return up * (survivors - 1) / p - 2 * up * down + down * (lost - 1) / (1 - p)

    return Scaled(log, probability.apply(ONE, lambda: survivors / p - lost / (1 - p), bend))


@dataclass(frozen=True)
class Thinned(Margin):
    """``innovation + sum_i Binomial(trials[i], probabilities[i])``.

    The kernel is the innovation's, averaged over the ways to split the count, so the coupling
    never sees the thinning and the cost is linear in the number of targets.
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
        sums, mean_kernel = self.take(rows)._sum_over_survivors(y[rows])
        if kernel is not None and mean_kernel is not None:
            kernel = kernel.put(rows, mean_kernel, len(y))
        return log_p.put(rows, sums.to_log(), len(y)), kernel

    def _sum_over_survivors(self, y: Array) -> tuple[Scaled, Jet | None]:
        survivors = reduce(
            lambda a, b: a.plus(b, y), (_Survivors.of(n, p, y) for n, p in self._sources)
        )

        def term(row: Array, s: Array) -> tuple[Scaled, Jet | None]:
            log_p, kernel = self.innovation.take(row).evaluate(y[row] - s)
            return survivors.at(row, s) * Scaled.from_log(log_p), kernel

        return ragged_sum(survivors.reach + 1, term)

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
        spread = sum(n * p.value * (1.0 - p.value) for n, p in self._sources)
        return np.asarray(self.innovation.var() + spread)

    def extremes(self, at: Array | None = None) -> Extremes:
        return self.innovation.extremes(at)

    def kernel_moment(self) -> Array:
        return self.innovation.kernel_moment()

    def draw(self, rng: np.random.Generator, tilt: Array) -> tuple[Array, Value]:
        y, kernel = self.innovation.draw(rng, tilt)
        return y + sum(rng.binomial(n.astype(np.int64), p.value) for n, p in self._sources), kernel


class _Survivors:
    """The pmf of a number of survivors on ``0..reach[row]``, the rows laid end to end."""

    def __init__(self, pmf: Scaled, reach: Array) -> None:
        self.pmf, self.reach, self._start = pmf, reach, offsets(reach + 1)

    @classmethod
    def of(cls, trials: Array, probability: Jet, most: Array) -> "_Survivors":
        trials = trials.astype(np.intp)
        reach = np.minimum(trials, most)
        row, s = expand(reach + 1)
        return cls(binomial(s, trials[row], probability[row]), reach)

    def at(self, row: Array, s: Array) -> Scaled:
        return self.pmf[self._start[row] + s]

    def plus(self, other: "_Survivors", most: Array) -> "_Survivors":
        reach = np.minimum(self.reach + other.reach, most)
        row, s = expand(reach + 1)
        least = np.maximum(s - self.reach[row], 0)

        def term(cell: Array, place: Array) -> tuple[Scaled, None]:
            owner, theirs = row[cell], least[cell] + place
            return self.at(owner, s[cell] - theirs) * other.at(owner, theirs), None

        lengths = np.minimum(s, other.reach[row]) - least + 1
        return _Survivors(ragged_sum(lengths, term)[0], reach)
