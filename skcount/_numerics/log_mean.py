"""From the densities of some rows' log means to a `Mixture`, by the trapezoid rule.

On nodes that all rows share, a whole table of probabilities is one matrix product.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcount._arrays import Array
from skcount._numerics.jet import Jet
from skcount._numerics.mixture import TAIL, Mixture
from skcount._numerics.special import log_negative_binomial

#: The step, in deviations of the integrand. The rule's error is then about 1e-12.
_STEP = 0.75
#: A zero count cuts an edge of about this width into any density.
_WIDEST = 0.45
_MOST_LOG_MEAN_NODES = 2000


@dataclass(frozen=True)
class LogMean:
    """The log mean ``u`` of each row's negative binomial count, which is 0 unless ``held``."""

    #: From ``u`` ``(Q, 1)`` to the log-densities ``(Q, n)``, up to a constant for each row.
    log_density: Callable[[Array], Array]
    mode: Array
    #: The standard deviations of the normal fitted at the mode, and of one with heavier tails.
    width: Array
    spread: Array
    held: Array
    dispersion: float

    def log_pmf(self, counts: Array) -> Array:
        """``(counts, n)``; NaN where the nodes cannot give it to full relative accuracy."""
        largest = 2.0 * counts.max() + 100.0
        beyond_reach = np.log(largest) + 40.0 * self.dispersion
        high = min(beyond_reach, self._end(37.0), max(self._end(10.0), np.log(largest) + 3.0))
        if (mixture := self._mixture(high, largest)) is None:
            return np.full((len(counts), len(self.mode)), np.nan)
        means, masses = Jet(mixture.means), mixture.masses
        kernel = np.exp(log_negative_binomial(counts[:, None], means, Jet(self.dispersion)).value)
        pmf, at_ends = kernel @ masses, kernel[:, [1, -1]] @ masses[[1, -1]]
        is_sure = (pmf > 1e-280) & (at_ends < 1e-12 * pmf)
        return np.where(is_sure | ~self.held, np.log(pmf), np.nan)

    def mixture(self) -> Mixture | None:
        """All but the rows' last `TAIL`; None if that takes too many nodes."""
        if self._coarse is None:
            return None
        nodes, masses, _ = self._coarse
        beyond = np.cumsum((masses @ self.held)[::-1])[::-1]
        high = nodes[min((beyond > TAIL * self.held.sum()).sum(), len(nodes) - 1)]
        return self._mixture(high, np.exp(min(high, 50.0)))

    def _end(self, n_deviations: float) -> float:
        ends = (self.mode + n_deviations * self.spread)[self.held]
        return float((ends.max if n_deviations > 0 else ends.min)()) if len(ends) else np.nan

    @cached_property
    def _step(self) -> float:
        return _STEP * float(self.width.min(initial=_WIDEST, where=self.held))

    @cached_property
    def _coarse(self) -> tuple[Array, Array, Array] | None:
        """Even nodes that cover every density, the masses there, and the densities' constants."""
        low, high = self._end(-10.0), self._end(10.0)
        if not high - low < _MOST_LOG_MEAN_NODES * self._step:
            return None
        nodes = np.arange(low, high + self._step, self._step)
        log_density = np.where(self.held, self.log_density(nodes[:, None]), 0.0)
        peak = log_density.max(axis=0)
        masses = np.exp(log_density - peak)
        total = masses.sum(axis=0)
        return nodes, masses / total, peak + np.log(total * self._step)

    def _mixture(self, high: float, largest: float) -> Mixture | None:
        """Up to the log mean ``high``, for counts up to ``largest``. The first mean is 0."""
        if self._coarse is None:
            return None
        sharpness = max(self.dispersion, 1.0 / largest)
        if (rule := _log_mean_nodes(self._end(-10.0), high, self._step, sharpness)) is None:
            return None
        nodes, weights = rule
        masses = np.exp(self.log_density(nodes[:, None]) - self._coarse[2]) * weights[:, None]
        masses = np.vstack([~self.held, np.where(self.held, masses, 0.0)])
        return Mixture(np.append(0.0, np.exp(nodes)), masses, self.dispersion)


def _log_mean_nodes(low: float, high: float, step: float, d: float) -> tuple[Array, Array] | None:
    """Nodes and weights: ``step`` apart among small means, and closer where a count is sharper.

    A count with the dispersion ``d`` tells its log mean within ``sqrt(d + 1 / mean)``.
    """

    def number(u: Array) -> Array:
        return np.asarray(u / step + 2.0 * np.arcsinh(np.sqrt(d * np.exp(u))) / np.sqrt(d) / _STEP)

    def weight(u: Array) -> Array:
        return np.asarray(1.0 / (1.0 / step + 1.0 / np.sqrt(d + np.exp(-u)) / _STEP))

    guide = np.linspace(low, high, 256)
    known = number(guide)
    if not 2 < known[-1] - known[0] < _MOST_LOG_MEAN_NODES:
        return None
    wanted = np.arange(known[0], known[-1] + 1.0)
    nodes = np.interp(wanted, known, guide)
    for _ in range(4):
        nodes -= (number(nodes) - wanted) * weight(nodes)
    return nodes, weight(nodes)
