"""The rows of one subject and period taken together, since they share the subject's risk."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from skcount._arrays import Array
from skcount._base.rows_with_past import RowsWithPast
from skcount._inputs.periods import Periods
from skcount._numerics.multinomial import share_out


@dataclass(frozen=True)
class Pooled:
    """Rows with a long memory. A period's total has the law of one row with all its exposure."""

    #: A row for each period.
    totals: RowsWithPast
    periods: Periods
    #: Sorts the rows by period.
    order: Array
    #: The sorted rows' means and a priori rates, ``(m, n)``.
    means: Array
    rates: Array

    @classmethod
    def of(cls, rows: RowsWithPast) -> Pooled:
        assert rows.period is not None
        order = np.argsort(rows.period, kind="stable")
        periods, rows = Periods.of(rows.period[order], rows.period[order]), rows.take(order)
        if rows.lags and not rows.lags.equals(rows.lags.take(periods.first[periods.of_row])).all():
            raise ValueError(
                "Rows of one id and period share their risk, and so need one past, but their y_lag "
                "differ. Give them the same, or store the past with update(X, y) and leave it out."
            )
        totals = replace(
            rows.take(periods.first),
            eta=periods.pool(rows.eta, rows.exposure)[0],
            exposure=periods.sum(rows.exposure),
        )
        means, rates = rows.means().T, rows.exposure * np.exp(rows.eta[: rows.n_targets])
        return cls(_with_means(totals, periods.sum(means)), periods, order, means, rates)

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw each period's totals, and share them out among its rows, ``(m, n)``."""
        totals = self.totals.source().gather(lambda law, _: law.draw(rng), serial=True).T
        weights = self.totals.model.sharing_weights(self.means, self.rates, self.periods, rng)
        out = np.empty(self.means.shape)
        for j, total in enumerate(totals):
            out[j, self.order] = share_out(total, weights[j], self.periods.bounds, rng)
        return out


def _with_means(totals: RowsWithPast, means: Array) -> RowsWithPast:
    """Scale the exposures until the totals' means are the sums of their rows' ``means``.

    They are so already wherever a mean is in proportion to the exposure; under a copula it is not.
    """
    for _ in range(100):
        own = totals.means().T
        factor = np.divide(means, own, out=np.ones(means.shape), where=own > 0)
        if np.abs(factor - 1.0).max() < 1e-6:
            return totals
        totals = replace(totals, exposure=totals.exposure * np.clip(factor, 1e-3, 1e3))
    raise ValueError(
        "No law of a split period's total has the mean of its rows. Add up the period's rows, or "
        "use a model with risk factors, such as RandomEffectsGLM."
    )
