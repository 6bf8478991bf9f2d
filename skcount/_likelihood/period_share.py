"""A row of a split period, as a random share of the period's count.

Each of the period's claims falls to a row with a probability in proportion to the row's a priori
mean. So the rows' means add up to the period's, whatever its distribution.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from skcount._likelihood.base import Margin
from skcount._numerics.jet import Jet
from skcount._numerics.pmf import BLOCK_CELLS, growing_tables, has_negligible_tail
from skcount._utils.arrays import Array, Value, slices

#: The most that the later half of a sum's terms may weigh. As the terms fall off geometrically,
#: those that are left out weigh about the square of that.
_NEGLIGIBLE, _NEGLIGIBLE_IN_TABLE = 1e-4, 1e-8


@dataclass(frozen=True)
class ShareOfPeriod(Margin):
    """``Binomial(N, share)``, where the period's count ``N`` has the distribution ``period``."""

    period: Margin
    share: Array

    def mean(self) -> Array:
        return np.asarray(self.share * self.period.mean())

    def var(self) -> Array:
        return np.asarray(self.share**2 * self.period.var() + (1 - self.share) * self.mean())

    def draw(self, rng: np.random.Generator, tilt: Array) -> tuple[Array, Value]:
        return rng.binomial(self.period.draw(rng, tilt)[0], self.share), 0.0

    def evaluate(self, y: Array) -> tuple[Jet, None]:
        log_p, is_part = self.period.evaluate(y)[0].value.copy(), self.share < 1
        if len(rows := np.flatnonzero(is_part)):
            with np.errstate(divide="ignore"):
                log_p[rows] = np.log(self.take(rows)._pmf(y[None, rows])[0])
        return Jet(log_p), None

    def table(self, size: int) -> tuple[Array, Value]:
        pmf = self.period.table(size)[0]
        if len(rows := np.flatnonzero(self.share < 1)):
            counts = np.broadcast_to(np.arange(size)[:, None], (size, len(rows)))
            pmf[:, rows] = self.take(rows)._pmf(counts, is_table=True)
        return pmf, 0.0

    def _pmf(self, counts: Array, is_table: bool = False) -> Array:
        """The probabilities of ``counts`` ``(k, n)``, by a sum over the period's count.

        The sum runs until the later half of its terms is negligible: beside the probability asked
        for or, in a table, beside 1.
        """
        out, pending = np.zeros(counts.shape), np.ones(len(self.share), dtype=bool)

        def period_table(rows: Array, size: int) -> Array:
            return self.period.take(rows).table(size)[0]

        for rows, pmf in growing_tables(period_table, pending):
            half = len(pmf) // 2
            is_long_enough = has_negligible_tail(pmf, _NEGLIGIBLE_IN_TABLE if is_table else 1.0)
            rows, pmf = rows[is_long_enough], pmf[:, is_long_enough]
            totals = np.arange(len(pmf))[:, None, None]
            for block in slices(len(counts), max(BLOCK_CELLS // max(pmf.size, 1), 1)):
                terms = (
                    stats.binom.pmf(counts[block, rows], totals, self.share[rows]) * pmf[:, None]
                )
                out[block, rows] = terms.sum(axis=0)
            pending[rows] = False
            if not is_table:
                is_short = (counts[0, rows] >= half) & pmf[half:].any(axis=0)
                is_short |= terms[half:, 0].sum(axis=0) > _NEGLIGIBLE * out[0, rows]
                pending[rows] = is_short & (self.share[rows] > 0)
        return out
