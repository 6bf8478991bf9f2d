"""Period risk: a factor with mean 1 that moves a whole portfolio at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import signal, special

from skcount._arrays import Array
from skcount.distributions._sums import Atoms

#: The scale of the half-normal prior on the standard deviation of a period's log shock.
_PRIOR_SCALE = 0.1
_MOST_POINTS = 1 << 22


@dataclass(frozen=True)
class CommonFactor:
    """A mixture of lognormals with mean 1, whose logs have these standard ``deviations``."""

    deviations: Array
    weights: Array

    @classmethod
    def learned(cls, log_ratios: Array, variances: Array) -> CommonFactor:
        """From past periods' log of observed over expected claims, and its process variances.

        Each is ``Normal(0, tau^2 + variance)``. The factor averages over the posterior of ``tau``,
        and adds the error of a level that was estimated from those periods.
        """
        top = 6 * _PRIOR_SCALE + 3 * np.abs(log_ratios).max()
        tau = top * ((np.arange(200) + 0.5) / 200) ** 2  # dense near 0, with the spacing sqrt(tau)
        spread = tau[:, None] ** 2 + variances
        log_weight = -0.5 * (np.log(spread) + log_ratios**2 / spread).sum(axis=1)
        weights = special.softmax(log_weight - 0.5 * (tau / _PRIOR_SCALE) ** 2 + 0.5 * np.log(tau))
        deviations, kept = np.sqrt(tau**2 + 1.0 / (1.0 / spread).sum(axis=1)), weights > 1e-12
        return cls(deviations[kept], weights[kept] / weights[kept].sum())

    @property
    def log_deviation(self) -> float:
        return float(np.sqrt(self.weights @ self.deviations**2))

    def var(self) -> float:
        return float(self.weights @ np.expm1(self.deviations**2))

    def times(self, atoms: Atoms, whole: bool) -> Atoms:
        """The product with an independent variable, by convolving logs; rounded if ``whole``."""
        positive = atoms.values > 0
        if self.log_deviation < 1e-9 or not positive.any():
            return atoms
        logs, none = np.log(atoms.values[positive]), atoms.probabilities[~positive].sum()
        reach = float(np.max(self.deviations * (7.0 + self.deviations / 2)))
        step = max(self.log_deviation / 200, (np.ptp(logs) + 2 * reach) / 2**18)
        kernel = self._log_pmf(step, int(reach / step) + 1)
        binned = _binned((logs - logs[0]) / step, atoms.probabilities[positive])
        pmf = signal.fftconvolve(binned, kernel).clip(min=0.0)
        values = np.exp(logs[0] + step * (np.arange(len(pmf)) - len(kernel) // 2))
        used = np.flatnonzero(pmf > 1e-13 * pmf.max())
        values, pmf = values[used[0] : used[-1] + 1], pmf[used[0] : used[-1] + 1]
        if whole:
            values, pmf = _rounded(values, pmf, step)
        values, place = np.unique(np.append(0, values), return_inverse=True)
        pmf = np.bincount(place, np.append(none, pmf))
        return Atoms(values[pmf > 0], pmf[pmf > 0] / pmf.sum())

    def _log_pmf(self, step: float, n_steps: int) -> Array:
        """Of the factor's log, on ``-n_steps`` to ``n_steps`` steps."""
        edges = step * (np.arange(-n_steps, n_steps + 2) - 0.5)
        pairs = zip(self.deviations, self.weights, strict=True)
        return np.diff(sum(weight * special.ndtr(edges / s + s / 2) for s, weight in pairs))


def _binned(places: Array, masses: Array) -> Array:
    """Share each mass between the two whole numbers around its place."""
    below = places.astype(np.intp)
    upper, size = masses * (places - below), below[-1] + 2
    return np.asarray(np.bincount(below, masses - upper, size) + np.bincount(below + 1, upper))


def _rounded(values: Array, pmf: Array, step: float) -> tuple[Array, Array]:
    """From cells that are ``step`` wide in logs to whole numbers."""
    edges = np.append(values * np.exp(-step / 2), values[-1] * np.exp(step / 2))
    if edges[-1] - edges[0] > _MOST_POINTS:
        return values.round().astype(np.int64), pmf
    counts = np.arange(int(edges[0]), int(edges[-1]) + 2)
    return counts, np.diff(np.interp(counts + 0.5, edges, np.append(0, pmf.cumsum())), prepend=0)
