"""The display of a tariff's relativities."""

from __future__ import annotations

from typing import Any, Self

from skcount.plotting._display import Display, plain_log_axis
from skcount.ratemaking import relativities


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
