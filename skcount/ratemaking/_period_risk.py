"""Period risk: how far a whole period's claims stray from their prediction.

`PastPeriods` sums the observed and the expected claims of each period and cover. Any total of the
covers, in number or in money, learns its own `PeriodShock` from the same total in those periods.
Under a trend the shocks are measured around it, and include the error of carrying it on.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from skcount._base.meta_estimators import predictor_of
from skcount._base.prediction.rows import PredictedRows
from skcount._data.design.trend import Trend, required_time
from skcount._data.validation.table import collected
from skcount._utils.arrays import Array
from skcount.distributions._aggregate import PeriodShock
from skcount.distributions._grid import read_per_target
from skcount.metrics._evaluation import Evaluation
from skcount.ratemaking._premiums import ClaimCosts, amount_covariances

#: From the positions of some covers, and the period to predict, to the shock of their total; None
#: if it cannot be learned.
PeriodRisk = Callable[[Array, int | None], PeriodShock | None]
#: The largest standard deviation of a log shock that ``period_risk`` may state.
_MAX_PERIOD_RISK = 3.0


def read_period_risk(
    given: Any, model: Any, claim_cost: Any, mean_costs: Array
) -> PeriodRisk | None:
    """The risk that a ``period_risk`` argument states, or that its past periods show.

    ``mean_costs`` has what each cover's claims cost on average in the rows to predict.
    """
    if given is None:
        return None
    if (
        isinstance(given, Real)
        and not isinstance(given, bool)
        and 0 <= float(given) <= _MAX_PERIOD_RISK
    ):
        return lambda *_: PeriodShock.lognormal(float(given))
    if not isinstance(given, tuple | list) or len(given) not in (2, 3) or np.isscalar(given[0]):
        raise ValueError(
            "period_risk must be the standard deviation of a log shock, from 0 to "
            f"{_MAX_PERIOD_RISK:g} (0.05 for 5%), or the tuple (X_past, y_past), not {given!r:.60}."
        )
    inputs = dict(given[2]) if len(given) == 3 else {}
    weights = inputs.pop("sample_weight", None)
    X = collected(given[0])
    past = Evaluation(model, X, given[1], inputs, weights, with_keys=True)
    return PastPeriods.of(model, past, _past_costs(claim_cost, mean_costs, X, past)).shock


def _past_costs(claim_cost: Any, mean_costs: Array, X: Any, past: Evaluation) -> ClaimCosts:
    """A regressor gives the past rows their costs. Values by row cannot, so their mean serves."""
    if not hasattr(claim_cost, "predict"):
        entries: Any = [None] * len(mean_costs)
        if isinstance(claim_cost, Mapping | list | tuple) and len(claim_cost) == len(mean_costs):
            entries = read_per_target(claim_cost, past.targets, "claim_cost", "")
        claim_cost = {
            name: entry if hasattr(entry, "predict") else mean
            for name, entry, mean in zip(past.targets, entries, mean_costs, strict=True)
        }
    return ClaimCosts.read(claim_cost, 0.0, X, past.joint)


@dataclass(frozen=True)
class PastPeriods:
    """The claims of each past period and cover, with each row predicted from its own past.

    They are in number, or in money at the costs that were given.
    """

    times: Array
    #: ``(periods, m)``.
    observed: Array
    expected: Array
    #: The process covariances of the observed, ``(periods, m, m)``.
    cov: Array
    #: The expected numbers of claims, and sums of their squared costs, ``(periods, m)``.
    counts: Array
    squares: Array
    #: The model's ``trend``. Under ``"last"``, every period is expected at the last one's level.
    trend: str | float | None

    @classmethod
    def of(
        cls,
        model: Any,
        past: Evaluation,
        costs: ClaimCosts | None = None,
        times: Array | None = None,
    ) -> PastPeriods:
        """``times`` has each row's period, if that is not the one that the model read."""
        if times is None and (keys := past.predicted.data.keys) is not None:
            times = keys.time
        if times is None:
            raise ValueError(
                "period_risk needs the period of each past row. Set time_col, or pass "
                'period_risk=(X_past, y_past, {"time": ...}).'
            )
        times, period = np.unique(times, return_inverse=True)

        def by_period(
            values: Array, period: Array = period, weights: Array = past.weights
        ) -> Array:
            sums, used = np.zeros((len(times), *values.shape[1:])), weights > 0
            np.add.at(sums, period[used], (values[used].T * weights[used]).T)
            return sums

        predicted, trend = past.predicted, past.predicted.schema.trend
        if trend is not None and trend.has_levels:
            predicted = _at_last_level(predicted, trend, model)
        counts, (joint, part) = predicted.joint.mean(), predicted.independent_parts()
        costs = costs or ClaimCosts(np.ones(counts.shape), np.zeros(counts.shape))
        # Rows that share a random effect vary together, and so have one weight between them.
        sizes, first_rows = counts.sum(axis=1), np.unique(part, return_index=True)[1]
        weights = np.bincount(part, past.weights * sizes) / np.bincount(part, sizes).clip(1e-300)
        cov = amount_covariances(joint.mean(), joint.cov(), costs.pooled(counts, part))
        return cls(
            times,
            by_period(past.y * costs.mean),
            by_period(counts * costs.mean),
            by_period(cov, period[first_rows], weights),
            by_period(counts * (costs.mean > 0)),
            by_period(counts * costs.mean**2),
            None if trend is None else trend.option,
        )

    def shock(self, covers: Array, time: int | None) -> PeriodShock | None:
        """The shock of these covers' total in period ``time``, which only a trend needs.

        It is None if no period expects a claim or more with a finite variance; a line needs two.
        """
        variance = self.cov[:, covers][:, :, covers].sum(axis=(1, 2))
        used = np.isfinite(variance) & (self.counts[:, covers].sum(axis=1) >= 1)
        if used.sum() < (2 if self.trend == "linear" else 1):
            return None
        observed, expected, squares = (
            sums[used][:, covers].sum(axis=1)
            for sums in (self.observed, self.expected, self.squares)
        )
        # 0 has no logarithm, so a period has at least half a claim, of the size-weighted mean cost.
        observed = np.maximum(observed, np.minimum(squares / expected, expected) / 2)
        log_ratios, variances = np.log(observed / expected), variance[used] / expected**2
        if not isinstance(self.trend, str):  # a stated rate has no error of its own
            return PeriodShock.estimate(log_ratios, variances)
        assert time is not None
        learn = PeriodShock.around_line if self.trend == "linear" else PeriodShock.from_last_level
        return learn(log_ratios, variances, time - self.times[used])

    def level_error(self, covers: Array) -> PeriodShock:
        """The error of these covers' fitted level alone, as if the periods had no shocks.

        It is at most that of a level that rests on one claim.
        """
        variance, expected = self.cov[:, covers][:, :, covers].sum(), self.expected[:, covers].sum()
        deviation = np.sqrt(variance)
        return PeriodShock.lognormal(deviation / expected if deviation < expected else 1.0)


def _at_last_level(predicted: PredictedRows, trend: Trend, model: Any) -> PredictedRows:
    """The rows without their own periods' levels. Their pasts keep theirs."""
    coef, rows = predictor_of(model).fitted.values["trend_coef"], predicted.rows
    levels = np.zeros(rows.eta.shape)
    levels[: len(coef)] = trend.effects(coef, required_time(predicted.data.keys)[0])
    rows = replace(
        rows,
        eta=rows.eta - levels,
        period_eta=None if rows.period_eta is None else rows.period_eta - levels,
        past_trend=None if rows.past_trend is None else rows.past_trend + levels,
    )
    return replace(predicted, rows=rows)
