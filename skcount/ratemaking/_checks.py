"""Three plain rules of pricing, tried on a book's own claim histories."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skcount._base.fitting.balance import is_out_of_balance
from skcount._base.prediction.rows import RowsWithPast
from skcount._data.history.lags import Lags
from skcount._utils.arrays import Array
from skcount.metrics._evaluation import Evaluation, claims_by_group, claims_by_row

#: A price may move the wrong way by this share of itself. A check fails if more than the second
#: share of the exposure goes beyond that.
_PRICE_TOLERANCE, _EXPOSURE_TOLERANCE = 0.02, 0.005


def check_prices(
    model: Any, X: Any, y: Any, *, sample_weight: Any = None, **row_inputs: Any
) -> pd.DataFrame:
    """Try a fitted model's prices against three rules that any tariff should obey.

    ``claim``
        One more claim in the last period must not lower that cover's price.
    ``claim_free``
        After one period without any claim, a customer must not pay more than a new one with the
        same rating factors.
    ``balance``
        The rows' expected claims must be within 10% of the observed, or within two standard
        deviations. However wide the model's distribution is, it excuses at most 25%, or five
        standard deviations of a Poisson count.

    The first two renew each subject's last period as it stands. They fail if more than 0.5% of the
    renewed exposure is priced over 2% the wrong way. Rows that declare their past in ``y_lag`` are
    priced themselves, and the added claim goes into their latest known period.

    Parameters
    ----------
    model : fitted count estimator, Pipeline or search
    X, y, sample_weight, **row_inputs
        As in ``fit``. These are usually the rows of the fit.

    Returns
    -------
    DataFrame
        A row for each ``check`` and ``target``, which are the index. ``worst`` is a ratio: the
        lowest of the price with the added claim to that without, the highest of the claim-free
        price to the new customer's, or the expected total to the observed. ``share`` is the share
        of the exposure that fails, which for ``balance`` is 0 or 1, and ``passed`` is the verdict.
        A target with no exposure to try has NaN for both figures, and nothing to fail.

    Examples
    --------
    >>> from skcount import MultivariateINARRegressor
    >>> from skcount.datasets import make_motor_panel
    >>> from skcount.ratemaking import check_prices
    >>> X, y = make_motor_panel(n_policies=500, random_state=0)
    >>> model = MultivariateINARRegressor(id_col="policy", time_col="year", exposure_col="exposure")
    >>> bool(check_prices(model.fit(X, y), X, y)["passed"].all())
    True
    """
    if y is None:
        raise ValueError("check_prices needs the observed counts, but y is None.")
    evaluation = Evaluation(model, X, y, row_inputs, sample_weight)
    targets, rows = evaluation.targets, evaluation.predicted.rows
    rows.model.check_mean(rows.parameters, targets)
    renewals = _Renewals.of(rows, evaluation.weights)
    prices, claim_free, new = (
        priced.means().T
        for priced in (renewals.rows, renewals.claim_free(), renewals.rows.as_new())
    )
    results = {}
    for j, target in enumerate(targets):
        after_claim = renewals.with_claim(j).means()[:, j]
        results["claim", target] = _compare(
            after_claim, prices[j], renewals.exposure_with_past(j), 1
        )
    for j, target in enumerate(targets):
        results["claim_free", target] = _compare(claim_free[j], new[j], renewals.exposure[j], -1)
    for target in targets:
        results["balance", target] = _balance(evaluation, target)
    index = pd.MultiIndex.from_tuples(results, names=["check", "target"])
    return pd.DataFrame([*results.values()], index, ["worst", "share", "passed"])


@dataclass(frozen=True)
class _Renewals:
    """The rows whose prices are tried, and their weighted exposure ``(m, n)``."""

    rows: RowsWithPast
    exposure: Array

    @classmethod
    def of(cls, rows: RowsWithPast, weights: Array) -> _Renewals:
        chosen = np.flatnonzero(weights > 0)
        if rows.timeline is not None:
            is_covered = rows.exposure[:, chosen].any(axis=0)
            chosen = chosen[is_covered] if is_covered.any() else chosen
            time = pd.Series(rows.time[chosen])
            chosen = chosen[time == time.groupby(rows.subject[chosen]).transform("max")]
            rows = replace(rows, time=rows.time + 1, past_end=rows.past_end + 1)
        rows = rows.take(chosen)
        exposure = np.broadcast_to(rows.exposure, (rows.n_targets, rows.n_rows))
        return cls(rows, exposure * weights[chosen])

    def exposure_with_past(self, target: int) -> Array:
        """The exposure, without the rows that declare no period in which to add a claim."""
        lags = self.rows.lags
        is_known = True if lags is None else ~np.isnan(lags.counts[:, target]).all(axis=0)
        return np.asarray(self.exposure[target] * is_known)

    def with_claim(self, target: int) -> RowsWithPast:
        """The rows, after one more claim of ``target`` in the last period, if it was covered."""
        rows = self.rows
        if rows.timeline is not None:
            columns = rows.timeline.columns
            y = columns["y"].astype(float)
            y[target, np.unique(rows.past_end[self.exposure[target] > 0] - 1)] += 1
            return replace(rows, timeline=replace(rows.timeline, columns={**columns, "y": y}))
        if rows.lags is None:
            return rows
        counts = rows.lags.counts.astype(float)
        latest_known = np.isnan(counts[:, target]).argmin(axis=0)
        counts[latest_known, target, np.arange(rows.n_rows)] += 1
        return replace(rows, lags=replace(rows.lags, counts=counts))

    def claim_free(self) -> RowsWithPast:
        """The rows, with no other past than one period like their own that had no claims."""
        new = self.rows.as_new()
        if new.lags is None:
            return new
        exposure = np.zeros((len(new.lags), *new.exposure.shape))
        exposure[0] = new.exposure_of_period
        return replace(new, lags=Lags.of(np.zeros(new.lags.counts.shape), exposure))


def _compare(
    prices: Array, reference: Array, exposure: Array, direction: int
) -> tuple[float, float, bool]:
    """A row of the table, for ``prices`` that should lie above (1) or below (-1) ``reference``."""
    is_tried = (exposure > 0) & (reference > 0)
    if not is_tried.any():
        return np.nan, np.nan, True
    ratios = prices[is_tried] / reference[is_tried]
    fails = ~(direction * (ratios - 1) >= -_PRICE_TOLERANCE)
    share = float(np.average(fails, weights=exposure[is_tried]))
    return float(direction * (direction * ratios).min()), share, share <= _EXPOSURE_TOLERANCE


def _balance(evaluation: Evaluation, target: str) -> tuple[float, float, bool]:
    rows = claims_by_row(evaluation, target)
    if rows.empty:
        return np.nan, np.nan, True
    total = claims_by_group(evaluation, target, rows, pd.Series(0, rows.index)).iloc[0]
    fails = bool(is_out_of_balance(total["observed"], total["expected"], total["variance"]))
    ratio = total["expected"] / total["observed"] if total["observed"] else np.inf
    return float(ratio), float(fails), not fails
