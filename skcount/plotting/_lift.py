"""Displays by which a tariff is judged: by factor, by ranking, against a rival, and over time."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd

from skcount.metrics import actual_vs_expected
from skcount.metrics._evaluation import evaluate, target_label
from skcount.metrics._lift import double_lift_table, gini_of_curve, lorenz_curve
from skcount.plotting._display import (
    OBSERVED_COLOR,
    Display,
    exposure_bars,
    label_levels,
    plain_log_axis,
    plain_text,
)
from skcount.ratemaking import backtest

_LEGEND_ABOVE = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.0), "ncols": 3, "frameon": False}


def _axis_label(words: str, target: Any) -> str:
    """An axis label, which names the target unless it is the sum of all."""
    return words if target in (None, "total") else f"{words}: {plain_text(target)}"


def _level_text(level: Any) -> str:
    if not isinstance(level, pd.Interval):
        return f"{level:,.6g}" if isinstance(level, float) else str(level)
    ends = (f"{end:.0f}" if abs(end) >= 100 else f"{end:.3g}" for end in (level.left, level.right))
    return "\N{EN DASH}".join(dict.fromkeys(ends))


class OneWayDisplay(Display):
    """Observed against expected claim frequencies by one column, with the exposure behind."""

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        X: Any,
        y: Any,
        by: Any,
        *,
        target: str | int = "total",
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Plot `skcount.metrics.actual_vs_expected` for one target, or for the total.

        Parameters
        ----------
        model, X, y, by, target, **options
            As in ``actual_vs_expected``, for example ``n_bins``, or ``amounts`` for a tariff.
        ax : matplotlib Axes, optional
        """
        return cls(actual_vs_expected(model, X, y, by, target=target, **options)).plot(ax)

    def _size(self) -> tuple[float, float]:
        return float(np.clip(0.2 * len(self.table), 6.8, 12.0)), 4.4

    def _draw(self, ax: Any) -> None:
        table, x = self.table, np.arange(len(self.table))
        levels, is_many = table.index.get_level_values(-1), len(table) > 60
        low, high = (table[end] * table["expected"] for end in ("ci_lower", "ci_upper"))
        is_ordered = not any(isinstance(level, str) for level in levels[:-1]) and len(table) > 2
        line = "-" if is_ordered and not is_many else ""
        ax.plot(x, table["expected"], "s" + line, markersize=2 if is_many else 7, label="expected")
        style = {"color": OBSERVED_COLOR, "markersize": 2 if is_many else 5}
        ax.plot(x, table["observed"], "o", label="observed, with its interval", **style)
        ax.vlines(x, low, high, color=OBSERVED_COLOR, linewidth=1, alpha=0.15 if is_many else 0.7)
        exposure_bars(ax, x, table["exposure"], 0.8, labelled=True)
        # The interval of a level with hardly any exposure must not flatten all the others.
        typical = np.average(table["expected"], weights=table["exposure"])
        top = max(table["expected"].max(), table["observed"].quantile(0.98), 1.3 * typical)
        ax.set_ylim(0, 1.08 * max(top, min(high.max(), 1.5 * top)))
        label_levels(ax, [*map(_level_text, levels)], self._size()[0] - 1.5)
        label = f"{'amount' if 'amount' in table else 'claims'} per unit of exposure"
        ax.set(xlabel=plain_text(levels.name), ylabel=_axis_label(label, table.index[0][0]))
        ax.legend(**_LEGEND_ABOVE)


class LorenzDisplay(Display):
    """Each target's ordered Lorenz curve, whose distance from the diagonal is its Gini index."""

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        X: Any,
        y: Any,
        *,
        target: str | int | None = None,
        sample_weight: Any = None,
        amounts: Any = None,
        ax: Any = None,
        **row_inputs: Any,
    ) -> Self:
        """Plot the share of the claims against the share of the exposure, safest risks first.

        Parameters
        ----------
        model, X, y, sample_weight, amounts, **row_inputs
            As in `skcount.metrics.gini`.
        target : str or int, optional
            One target, or ``"total"``. By default each target.
        ax : matplotlib Axes, optional
        """
        evaluation = evaluate(model, X, y, amounts, row_inputs, sample_weight)
        labels = (
            evaluation.targets if target is None else [target_label(target, evaluation.targets)]
        )
        curves = {label: lorenz_curve(evaluation, label) for label in labels}
        table = pd.concat(curves, names=["target", "point"])
        return cls(table)._in_money(evaluation.is_in_money).plot(ax)

    def _size(self) -> tuple[float, float]:
        return 5.4, 5.0

    def _draw(self, ax: Any) -> None:
        for target, curve in self.table.groupby(level="target", sort=False):
            label = f"{plain_text(target)}: Gini {gini_of_curve(curve):.3f}"
            ax.plot(curve["exposure"], curve["claims"], label=label)
        ax.plot([0, 1], [0, 1], "--", color="0.4", linewidth=1, label="a flat rate")
        ax.set(xlim=(0, 1), xlabel="share of the exposure, lowest prediction first")
        ax.set(ylim=(0, 1), ylabel=f"share of the {self._claims}")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter("{x:.0%}")
        ax.legend(loc="upper left")


class DoubleLiftDisplay(Display):
    """Two models where they disagree. The better one follows the observed frequencies."""

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        other: Any,
        X: Any,
        y: Any,
        *,
        names: tuple[str, str] = ("first model", "second model"),
        target: str | int = "total",
        n_bins: int = 10,
        sample_weight: Any = None,
        amounts: Any = None,
        ax: Any = None,
        **row_inputs: Any,
    ) -> Self:
        """Plot both predictions and the observed frequency, in bins of their ratio.

        Parameters
        ----------
        model, other : fitted count estimators, Pipelines or searches
            Both read the same ``X``. Two tariffs are compared in money.
        X, y, sample_weight, amounts, **row_inputs
            As in `skcount.metrics.gini`.
        names : pair of str
            What to call the two, in the legend and among the columns of ``table``.
        target : str or int, default="total"
        n_bins : int, default=10
            The bins have equal exposure.
        ax : matplotlib Axes, optional
        """
        first, second = (
            evaluate(estimator, X, y, amounts, row_inputs, sample_weight)
            for estimator in (model, other)
        )
        label = target_label(target, first.targets)
        table = double_lift_table(first, second, label, n_bins)
        table = table.rename(columns={"first": names[0], "second": names[1]})
        return cls(table.rename_axis(columns=label))._in_money(first.is_in_money).plot(ax)

    def _draw(self, ax: Any) -> None:
        table, x = self.table, np.arange(len(self.table))
        names = [*map(plain_text, table.columns[1:3])]
        for column, name, marker in zip((1, 2), names, "s^", strict=True):
            ax.plot(x, table.iloc[:, column], marker=marker, markersize=4, label=name)
        style = {
            "fmt": "o",
            "color": OBSERVED_COLOR,
            "elinewidth": 1,
            "label": "observed ± 2 errors",
        }
        ax.errorbar(x, table["observed"], 2 * table["std_error"], **style)
        if (means := table.iloc[:, :3].to_numpy()).max() > 10 * means.min() > 0:
            ax.set(yscale="log", ylim=(means.min() / 1.5, means.max() * 1.5))
            plain_log_axis(ax.yaxis)
        ax.set_xticks(x, [f"{ratio:.2f}" for ratio in table["ratio"]])
        ax.set_xlabel(f"{names[0]} over {names[1]}, in bins of equal exposure")
        ax.set_ylabel(_axis_label(f"{self._claims} per unit of exposure", table.columns.name))
        ax.legend(**_LEGEND_ABOVE)


class BacktestDisplay(Display):
    """Each period's claims as a share of those expected, with the intervals predicted for them."""

    @classmethod
    def from_estimator(cls, model: Any, X: Any, y: Any, *, ax: Any = None, **options: Any) -> Self:
        """Plot a `skcount.ratemaking.backtest`. For one that has been run, use ``cls(table)``.

        Parameters
        ----------
        model, X, y, **options
            As in ``backtest``.
        ax : matplotlib Axes, optional
        """
        return cls(backtest(model, X, y, **options)).plot(ax)

    def _size(self) -> tuple[float, float]:
        return 7.4, 4.4

    def _draw(self, ax: Any) -> None:
        shares, x = self.table.div(self.table["expected"], axis=0), np.arange(len(self.table))
        ax.use_sticky_edges = False
        for prefix, width, color, label in (
            ("", 0.5, "#c9dbec", "interval with period risk"),
            ("independent_", 0.2, "#6f9fcb", "with independent policies"),
        ):
            low, high = shares[prefix + "lower"], shares[prefix + "upper"]
            ax.bar(x, high - low, width, bottom=low, color=color, label=label)
        ax.plot(x, shares["observed"], "o", color=OBSERVED_COLOR, label="observed")
        ax.axhline(1.0, color="0.3", linewidth=1)
        label_levels(ax, [str(period).removesuffix(" 00:00:00") for period in shares.index], 6.0)
        ax.set(xlim=(-0.7, len(x) - 0.3), xlabel="period, predicted from those before it")
        ax.set_ylabel(_axis_label("claims over those expected", self.table.columns.name))
        ax.yaxis.set_major_formatter("{x:.0%}")
        ax.legend(**_LEGEND_ABOVE)
