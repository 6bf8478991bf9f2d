"""The distribution of a whole portfolio's claims, in number or in money."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from skcount._utils.arrays import Array
from skcount.distributions._aggregate import (
    DiscreteDistribution,
    PeriodShock,
    convolve_counts,
    not_below,
)


class PortfolioDistribution:
    """A whole portfolio's claims, from `skcount.ratemaking.portfolio_distribution`.

    The mean and the variance are the model's own, and the variance may be infinite. The
    probabilities leave out tails below about 1e-10 a policy.

    Attributes
    ----------
    counts, probabilities : ndarray
        The counts that have any probability to speak of, and their probabilities. In money,
        ``counts`` holds amounts, on a fine grid where those are continuous.
    in_money : bool
    period_risk : float or None
        The standard deviation of the period's common log shock, if one is included.
    """

    in_money: bool = False
    period_risk: float | None = None
    _moments: tuple[float, float] | None = None

    def __init__(self, parts: Iterable[tuple[int, Array]]) -> None:
        self.counts, self.probabilities = convolve_counts(parts)

    @classmethod
    def _from_discrete(
        cls, discrete: DiscreteDistribution, mean: float, variance: float, in_money: bool = False
    ) -> Self:
        """From a discretised distribution, and the exact moments of the one that it stands for."""
        portfolio = cls([])
        portfolio.counts, portfolio.probabilities = discrete
        portfolio._moments, portfolio.in_money = (float(mean), float(variance)), in_money
        return portfolio

    @property
    def _discrete(self) -> DiscreteDistribution:
        return DiscreteDistribution(self.counts, self.probabilities)

    def _with_shock(self, shock: PeriodShock) -> Self:
        """The distribution of these claims times a shock that is independent of them."""
        variance = self.var() + shock.var() * self.mean() ** 2
        variance += shock.var() * self.var() if shock.var() else 0.0
        discrete = shock.times(self._discrete, whole=not self.in_money)
        shocked = self._from_discrete(discrete, self.mean(), variance, self.in_money)
        shocked.period_risk = shock.log_deviation
        return shocked

    def _not_below(self, parts: Iterable[PortfolioDistribution]) -> Self:
        """This total, with no quantile below a part's. The mean stays, and the variance follows."""
        discrete = not_below(self._discrete, [part._discrete for part in parts])
        variance = max(self.var() + (discrete.var() - self._discrete.var()), 0.0)
        total = self._from_discrete(discrete, self.mean(), variance, self.in_money)
        total.period_risk = self.period_risk
        return total

    def mean(self) -> float:
        """The expected count or amount."""
        return self._discrete.mean() if self._moments is None else self._moments[0]

    def var(self) -> float:
        """The variance."""
        return self._discrete.var() if self._moments is None else self._moments[1]

    def std(self) -> float:
        """The standard deviation."""
        return float(np.sqrt(self.var()))

    def _n_at_most(self, counts: Any) -> Any:
        """How many of the support's values are at most ``counts``."""
        if np.isnan(counts := np.asarray(counts, dtype=float)).any():
            raise ValueError("The distribution cannot be evaluated at NaN.")
        # Sums of costs are rounded, and 0.1 + 0.2 should count as 0.3.
        return np.searchsorted(self.counts, counts * (1 + 1e-13 * self.in_money), side="right")

    def pmf(self, counts: Any) -> Any:
        """The probability of ``counts``."""
        position = np.maximum(self._n_at_most(counts) - 1, 0)
        in_support = np.isclose(self.counts[position], counts, rtol=1e-13 * self.in_money, atol=0.0)
        return self.probabilities[position] * in_support

    def cdf(self, counts: Any) -> Any:
        """The probability of at most ``counts``."""
        cumulative = np.minimum(np.append(0.0, np.cumsum(self.probabilities)), 1.0)
        return cumulative[self._n_at_most(counts)]

    def sf(self, counts: Any) -> Any:
        """The probability of more than ``counts``."""
        beyond = np.minimum(np.append(np.cumsum(self.probabilities[::-1])[::-1], 0.0), 1.0)
        return beyond[self._n_at_most(counts)]

    def ppf(self, q: Any) -> Any:
        """The smallest count or amount whose `cdf` is at least ``q``, for ``0 < q < 1``."""
        if not np.all((np.asarray(q) > 0) & (np.asarray(q) < 1)):
            raise ValueError(f"q must lie strictly between 0 and 1, not {q!r}.")
        return self._discrete.ppf(q)[()]

    def summary(self, quantiles: Sequence[float] = (0.005, 0.05, 0.5, 0.95, 0.995)) -> pd.Series:
        """The mean, the standard deviation and some quantiles."""
        levels = {f"{100 * q:g}%": self.ppf(q) for q in quantiles}
        name = "amount" if self.in_money else "claims"
        return pd.Series({"mean": self.mean(), "std": self.std(), **levels}, name=name)

    def __repr__(self) -> str:
        digits = max(1, 2 - int(np.floor(np.log10(self.mean() or 1.0))))
        figures = ", ".join(f"{k} {round(v, digits):.12g}" for k, v in self.summary().items())
        risk = "without period risk"
        if self.period_risk is not None:
            risk = f"with period risk of {self.period_risk:.1%}"
        return f"PortfolioDistribution({figures}; {'in money, ' * self.in_money}{risk})"
