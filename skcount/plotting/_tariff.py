"""Displays of a tariff: its relativities, and how it answers to claims."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd

from skcount._composite import unwrap
from skcount._inputs.data import read_count_vectors
from skcount.plotting._display import Display, plain_log_axis
from skcount.ratemaking import premium_table, relativities
from skcount.ratemaking._table import period_exposures


class RelativityDisplay(Display):
    """Relativities with their intervals, on a log scale."""

    @classmethod
    def from_estimator(cls, model: Any, *, level: float = 0.95, ax: Any = None) -> Self:
        """Plot `skcount.ratemaking.relativities`, leaving out those without a real estimate.

        Parameters
        ----------
        model : fitted estimator, Pipeline or search
        level : float, default=0.95
        ax : matplotlib Axes, optional
        """
        table = relativities(model, level=level)
        return cls(table[table["note"] == ""]).plot(ax)

    def _size(self) -> tuple[float, float]:
        return 7.0, max(3.5, 1.2 + 0.1 * len(self.table))

    def _draw(self, ax: Any) -> None:
        targets, features = (self.table.index.unique(level) for level in ("target", "feature"))
        for i, target in enumerate(targets):
            rows = self.table.xs(target)
            place = features.get_indexer(rows.index) + 0.7 * ((i + 0.5) / len(targets) - 0.5)
            (dots,) = ax.plot(rows["relativity"], place, "o", markersize=4, label=target)
            ax.hlines(place, rows["ci_lower"], rows["ci_upper"], color=dots.get_color())
        ax.axvline(1.0, color="0.3", linewidth=1)
        ax.set_yticks(range(len(features)), features)
        ax.set(xscale="log", xlabel="relativity (log scale)", ylim=(len(features) - 0.5, -0.6))
        plain_log_axis(ax.xaxis)
        if len(targets):
            ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=4, frameon=False)


class PremiumPathDisplay(Display):
    """One profile's expected claims, period by period, as a claim history unfolds."""

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        profile: Any,
        claims: Any,
        *,
        exposure: Any = None,
        exposure_lag: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot the premium of each period, and mark the claims that follow it.

        Parameters
        ----------
        model : fitted count estimator, Pipeline or search
        profile : data frame or array with one row
        claims : data frame or array of shape (periods, m)
            The history in the order of time, oldest first.
        exposure : float, or one per target, optional
            As in `skcount.ratemaking.premium_table`.
        exposure_lag : float, array or dict by target, optional
            The exposure of each period in ``claims``, oldest first. By default a full period.
        ax : matplotlib Axes, optional
        """
        targets = unwrap(model)[0].target_names_
        history = read_count_vectors(claims, targets, by_name=True)
        pasts = {period + 1: history[:period][::-1] for period in range(len(history) + 1)}
        if exposure_lag is not None:
            covered = period_exposures(exposure_lag, len(history), targets)
            exposure_lag = {period: covered[: period - 1][::-1] for period in pasts}
        table = premium_table(model, profile, pasts, exposure=exposure, exposure_lag=exposure_lag)
        means = table["mean"][targets]
        if len(means) != len(pasts):
            raise ValueError("profile must have exactly one row.")
        index = pd.Index(list(pasts), name="period")
        counts = pd.DataFrame(history, index[:-1], targets)
        return cls(pd.concat({"premium": means.set_axis(index), "claims": counts}, axis=1)).plot(ax)

    def _draw(self, ax: Any) -> None:
        for target, premium in self.table["premium"].items():
            (line,) = ax.plot(premium, marker=".", label=target)
            claimed = np.nan_to_num(self.table["claims", target]) > 0
            ax.plot(premium[claimed], "X", markersize=10, color=line.get_color())
        ax.plot([], [], "X", markersize=8, color="0.4", label="claims in this period")
        ax.set(xlabel="period", ylabel="expected claims")
        ax.set_ylim(bottom=0)
        ax.locator_params(axis="x", integer=True)
        ax.legend()
