"""A first look at a panel of counts, before any model."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from skcount._data.add_lags import RawPanel
from skcount._data.validation.options import whole_number
from skcount._utils.arrays import Array
from skcount.model_selection import PanelSplit


@dataclass(frozen=True, repr=False)
class PanelDescription:
    """The result of `describe_panel`. The rows of a split period count together.

    Attributes
    ----------
    frequencies : DataFrame
        For each (period, count), how many subjects had it on each target in force.
    by_period : DataFrame
        For each (target, period), over the subjects covered for it whose count is known:
        ``n_subjects``, ``exposure``, ``claims``, the claims per unit of exposure as ``frequency``,
        and the counts' ``mean`` and ``variance``.
    correlations : DataFrame
        For each (lag, target), its counts' correlation with each target's counts that many
        periods before, over all subjects and periods with both in force.
    """

    frequencies: pd.DataFrame
    by_period: pd.DataFrame
    correlations: pd.DataFrame

    def __repr__(self) -> str:
        tables = {field.name: getattr(self, field.name) for field in fields(self)}
        return "\n\n".join(f"{name}\n{table.round(4)!r}" for name, table in tables.items())


def describe_panel(
    X: Any,
    y: Any,
    *,
    id_col: str | int | None = None,
    time_col: str | int,
    exposure_col: Any = None,
    freq: str | None = None,
    split_periods: bool = False,
    lags: int = 1,
    max_count: int = 5,
) -> PanelDescription:
    """Frequencies, means and variances by period, and correlations across targets and lags.

    Parameters
    ----------
    X, y, id_col, time_col, exposure_col, freq, split_periods
        As in `skcount.add_lags`.
    lags : int, default=1
        How many periods back the correlations go.
    max_count : int, default=5
        The top level of the frequencies, which means "or more".

    Returns
    -------
    PanelDescription
    """
    for name, value, minimum in (("lags", lags, 0), ("max_count", max_count, 1)):
        if not whole_number(minimum).allows(value):
            raise ValueError(f"{name} must be a whole number from {minimum}, not {value!r}.")
    panel = RawPanel.read(X, y, id_col, time_col, freq, exposure_col, split_periods)
    timeline, names = panel.timeline, panel.names
    exposure = np.broadcast_to(timeline.columns["exposure"], timeline.columns["y"].shape)
    counts = pd.DataFrame(timeline.columns["y"].T, columns=names, dtype=float).where(exposure.T > 0)
    labels = PanelSplit(time_col, freq=freq)._period_labels(panel.table.data, None)
    period = labels[np.unique(timeline.time, return_inverse=True)[1]]
    stop, tables = np.arange(len(period)), {0: _correlations(counts, counts.to_numpy().T)}
    lagged = timeline.lags(timeline.codes(), timeline.time, stop, max(lags, 1), exposure).counts
    tables |= {lag + 1: _correlations(counts, lagged[lag]) for lag in range(lags)}
    return PanelDescription(
        _frequencies(counts, period, max_count),
        _by_period(counts, exposure, period),
        pd.concat(tables, names=["lag", "target"]),
    )


def _frequencies(counts: pd.DataFrame, period: pd.Index, top: int) -> pd.DataFrame:
    levels = [*map(str, range(top)), f"{top}+"]
    is_level = {name: counts.clip(upper=top) == k for k, name in enumerate(levels)}
    table = pd.concat(
        {k: indicator.groupby(period).sum() for k, indicator in is_level.items()}, names=["count"]
    )
    return table.swaplevel().reindex(
        pd.MultiIndex.from_product(
            [period.unique().sort_values(), levels], names=["period", "count"]
        )
    )


def _by_period(counts: pd.DataFrame, exposure: Array, period: pd.Index) -> pd.DataFrame:
    tables = {}
    for (name, target_counts), target_exposure in zip(counts.items(), exposure, strict=True):
        at_risk = pd.Series(target_exposure).where(target_counts.notna())
        table = target_counts.groupby(period).agg(
            n_subjects="count", claims="sum", mean="mean", variance="var"
        )
        table.insert(1, "exposure", at_risk.groupby(period).sum())
        table.insert(3, "frequency", table["claims"] / table["exposure"])
        tables[name] = table.astype({"claims": int})
    return pd.concat(tables, names=["target"])


def _correlations(counts: pd.DataFrame, lagged: Array) -> pd.DataFrame:
    """The correlation of each column of ``counts`` with each row of ``lagged``, ``(m, m)``."""
    m = counts.shape[1]
    both = pd.DataFrame(np.column_stack([counts, lagged.T])).corr().to_numpy()
    return pd.DataFrame(both[:m, m:], counts.columns, counts.columns)
