"""Sums of probabilities, a different number for each row, without overflow or padding."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from skcount._arrays import Array, Value, expand, group_runs, offsets
from skcount._numerics.jet import ONE, Jet, combine

_BLOCK_TERMS = 1 << 16


def off_zero(parameter: Jet) -> Jet:
    """Move a variable from 0 to 1e-100, where ``d(x^s)/dx = s x^s / x`` is still defined."""
    if not parameter.first:
        return parameter
    return Jet(np.maximum(parameter.value, 1e-100), parameter.first, parameter.second)


@dataclass(frozen=True)
class Scaled:
    """A probability as ``exp(log) * unit``, where ``unit`` is 1 and holds the derivatives.

    Logs keep tiny probabilities in range. But a term such as ``thinning^s`` has a singular log at
    zero thinning, where the sum it belongs to is smooth; so derivatives stay on the linear scale.
    """

    log: Value
    unit: Jet

    @classmethod
    def from_log(cls, log_p: Jet) -> Scaled:
        return cls(log_p.value, log_p.apply(ONE, lambda: ONE, lambda: ONE))

    def to_log(self) -> Jet:
        return self.unit.apply(self.log, lambda: ONE, lambda: -ONE)

    def __getitem__(self, rows: Array) -> Scaled:
        return Scaled(self.log.take(rows), self.unit[rows])

    def __mul__(self, other: Scaled) -> Scaled:
        return Scaled(self.log + other.log, self.unit * other.unit)

    def __add__(self, other: Scaled) -> Scaled:
        log = np.logaddexp(self.log, other.log)
        level = np.where(np.isneginf(log), 0.0, log)
        unit = self.unit * np.exp(self.log - level) + other.unit * np.exp(other.log - level)
        return Scaled(log, Jet(ONE, unit.first, unit.second))


#: ``term(owner, place)``: those terms' probabilities, and optionally a quantity to average.
Term = Callable[[Array, Array], tuple[Scaled, Jet | None]]


def ragged_sum(lengths: Array, term: Term) -> tuple[Scaled, Jet | None]:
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
    joined = Scaled(join([sums.log for sums, _ in parts]), Jet(ONE, unit.first, unit.second))
    return joined, combine(join, means) if means else None


def _sum_block(lengths: Array, first_owner: int, term: Term) -> tuple[Scaled, Jet | None]:
    owner, place = expand(lengths)
    probability, quantity = term(owner + first_owner, place)
    peak = np.maximum.reduceat(probability.log, offsets(lengths)[:-1])
    peak[np.isneginf(peak)] = 0.0
    weight = np.exp(probability.log - peak[owner])
    mass = np.bincount(owner, weight)
    weight /= np.maximum(mass, 1e-300)[owner]

    def average(jet: Jet) -> Jet:
        return jet.map(lambda part: np.bincount(owner, part * weight))

    unit = average(probability.unit)
    unit = Jet(ONE, unit.first, unit.second)
    sums = Scaled(peak + np.log(mass), unit)
    return sums, None if quantity is None else average(probability.unit * quantity) / unit
