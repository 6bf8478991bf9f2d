"""Arithmetic on the probabilities of counts.

A table holds one pmf for each row, and has the shape ``(counts 0..size-1, rows)``. The first
functions convolve tables, and lengthen them until they reach a quantile. `ragged_sum` adds a
different number of probabilities for each row, without overflow or padding; its terms are
`ScaledProbability` objects. `ragged_multinomial` draws multinomials of different lengths.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from skcount._numerics.jet import ONE, Jet, combine
from skcount._utils.arrays import Array, Value, expand, group_runs, offsets, slices

#: The number of cells in one working table.
BLOCK_CELLS = 1 << 20
#: The number of terms that `ragged_sum` evaluates at a time.
_BLOCK_TERMS = 1 << 16
_MAX_TABLE_LENGTH = 1 << 23

#: ``table(rows, size)``: the pmf of those rows on ``0..size-1``.
Tabulate = Callable[[Array, int], Array]


def convolve(a: Array, b: Array) -> Array:
    """The table of the sum of two independent counts, cut to the length of ``b``."""
    size, n_rows = b.shape
    support = np.flatnonzero(a.any(axis=1))
    if len(support) > 8192:  # only here is relative accuracy in the far tail given up for speed
        length = fft.next_fast_len(2 * size, real=True)
        spectrum = fft.rfft(a, length, axis=0) * fft.rfft(b, length, axis=0)
        return np.asarray(fft.irfft(spectrum, length, axis=0)[:size])
    out = np.zeros(b.shape)
    if len(support) > 64 and size > 128:
        for row in range(n_rows):
            out[:, row] = np.convolve(a[: support[-1] + 1, row], b[:, row])[:size]
    else:
        for shift in support:
            out[shift:] += a[shift] * b[: size - shift]
    return out


def with_tail(table: Array) -> Array:
    """Turn the last level into "that count or more"."""
    below = table[:-1].sum(axis=0)  # above 1 only through rounding or a numerical integral
    return np.vstack([table[:-1] / np.maximum(below, 1.0), np.maximum(1.0 - below, 0.0)])


def on_separate_axes(tables: Sequence[Array]) -> list[Array]:
    """Give each target's table a separate axis, so that they broadcast to a joint grid."""
    m = len(tables)
    return [
        table.reshape((1,) * j + (len(table),) + (1,) * (m - 1 - j) + table.shape[1:])
        for j, table in enumerate(tables)
    ]


def growing_tables(table: Tabulate, pending: Array) -> Iterator[tuple[Array, Array]]:
    """Yield ``(rows, pmf)`` on ever longer supports, until the caller has cleared ``pending``.

    A row with a long tail thus costs only its own length.
    """
    size = 8
    while pending.any():
        if size > _MAX_TABLE_LENGTH:
            raise ValueError(
                f"This needs the probabilities of counts beyond {_MAX_TABLE_LENGTH:,}. Check the "
                "row's features and exposure, which may lie far outside the training data."
            )
        rows = np.flatnonzero(pending)
        for block in slices(len(rows), BLOCK_CELLS // size):
            yield rows[block], table(rows[block], size)
        size *= 4


def has_negligible_tail(pmf: Array, negligible: float = 1e-17) -> Array:
    """Whether each row's table reaches so far that the rest of its tail is negligible."""
    return np.asarray((pmf.sum(axis=0) > 0.999) & (pmf[len(pmf) // 2 :].sum(axis=0) < negligible))


def quantiles(table: Tabulate, levels: Array) -> Array:
    """The smallest counts whose cdf reaches ``levels``, ``(k, rows)``."""
    out = np.zeros(levels.shape, dtype=np.int64)
    pending = np.ones(levels.shape[1], dtype=bool)
    for rows, pmf in growing_tables(table, pending):
        cdf = np.cumsum(pmf, axis=0)
        # The allowance keeps ppf(cdf(k)) at k, whatever the order of summation.
        lowered_levels = levels[:, rows] * (1.0 - 1e-15)
        for counts, level in zip(out, lowered_levels, strict=True):
            counts[rows] = (cdf < np.minimum(level, cdf[-1])).sum(axis=0)
        pending[rows] = (cdf[-1] < lowered_levels.max(axis=0)) & ~has_negligible_tail(pmf)
    return out


def away_from_zero(parameter: Jet) -> Jet:
    """Move a variable from 0 to 1e-100, where ``d(x^s)/dx = s x^s / x`` is still defined."""
    if not parameter.first:
        return parameter
    return Jet(np.maximum(parameter.value, 1e-100), parameter.first, parameter.second)


@dataclass(frozen=True)
class ScaledProbability:
    """A probability as ``exp(log) * unit``, where the Jet ``unit`` is 1 and has the derivatives.

    Logs keep tiny probabilities in range. But a term such as ``thinning^s`` has a singular log at
    zero thinning, where the sum it belongs to is smooth; so derivatives stay on the linear scale.
    """

    log: Value
    unit: Jet

    @classmethod
    def from_log(cls, log_p: Jet) -> ScaledProbability:
        return cls(log_p.value, log_p.apply(ONE, lambda: ONE, lambda: ONE))

    def to_log(self) -> Jet:
        return self.unit.apply(self.log, lambda: ONE, lambda: -ONE)

    def __getitem__(self, rows: Array) -> ScaledProbability:
        return ScaledProbability(self.log.take(rows), self.unit[rows])

    def __mul__(self, other: ScaledProbability) -> ScaledProbability:
        return ScaledProbability(self.log + other.log, self.unit * other.unit)

    def __add__(self, other: ScaledProbability) -> ScaledProbability:
        log = np.logaddexp(self.log, other.log)
        log_scale = np.where(np.isneginf(log), 0.0, log)
        unit = self.unit * np.exp(self.log - log_scale) + other.unit * np.exp(other.log - log_scale)
        return ScaledProbability(log, Jet(ONE, unit.first, unit.second))


#: ``term(owner, place)`` evaluates term number ``place`` of the sum ``owner``. It returns the
#: terms' probabilities, and optionally a quantity to average.
Term = Callable[[Array, Array], tuple[ScaledProbability, Array | None]]


def ragged_sum(lengths: Array, term: Term) -> tuple[ScaledProbability, Jet | None]:
    """Sum ``lengths[i] >= 1`` terms for each ``i``, a bounded number at a time.

    Returns the sums, and the quantity averaged with the terms as weights.
    """
    blocks = list(group_runs(offsets(lengths), _BLOCK_TERMS))
    parts = [_sum_block(lengths[block], block.start, term) for block in blocks]
    if len(parts) == 1:
        return parts[0]

    def join(values: Sequence[Value]) -> Array:
        pairs = zip(values, blocks, strict=True)
        return np.concatenate([np.broadcast_to(value, b.stop - b.start) for value, b in pairs])

    unit = combine(join, [sums.unit for sums, _ in parts])
    means = [mean for _, mean in parts if mean is not None]
    joined = ScaledProbability(
        join([sums.log for sums, _ in parts]), Jet(ONE, unit.first, unit.second)
    )
    return joined, combine(join, means) if means else None


def _sum_block(
    lengths: Array, first_owner: int, term: Term
) -> tuple[ScaledProbability, Jet | None]:
    """`ragged_sum` of the consecutive sums from number ``first_owner`` on."""
    owner, place = expand(lengths)
    probability, quantity = term(owner + first_owner, place)
    peak = np.maximum.reduceat(probability.log, offsets(lengths)[:-1])
    peak[np.isneginf(peak)] = 0.0
    weight = np.exp(probability.log - peak[owner])
    mass = np.bincount(owner, weight)
    weight /= np.maximum(mass, 1e-300)[owner]

    def weighted_sums(weights: Array) -> Jet:
        return probability.unit.map(lambda part: np.bincount(owner, part * weights))

    unit = weighted_sums(weight)
    unit = Jet(ONE, unit.first, unit.second)
    sums = ScaledProbability(peak + np.log(mass), unit)
    if quantity is None:
        return sums, None
    return sums, weighted_sums(weight * quantity) * unit.apply(ONE, lambda: -1.0, lambda: 2.0)


def ragged_multinomial(
    totals: Array, weights: Array, bounds: Array, rng: np.random.Generator
) -> Array:
    """Draw a multinomial for each run ``bounds[i]:bounds[i + 1]``, by halving all runs at once."""
    first, end, out = bounds[:-1], bounds[1:], np.zeros(len(weights), dtype=np.int64)
    sums = np.repeat(np.add.reduceat(weights, first), end - first)
    cumulative = np.append(0.0, np.cumsum(weights / np.where(sums > 0, sums, 1.0)))
    totals = totals.astype(np.int64)
    while len(totals):
        is_single = end - first == 1
        out[first[is_single]] = totals[is_single]
        first, end, totals = (a[~is_single & (totals > 0)] for a in (first, end, totals))
        middle = (first + end) // 2
        left = rng.binomial(
            totals, (cumulative[middle] - cumulative[first]) / (cumulative[end] - cumulative[first])
        )
        first, end = np.append(first, middle), np.append(middle, end)
        totals = np.append(left, totals - left)
    return out
