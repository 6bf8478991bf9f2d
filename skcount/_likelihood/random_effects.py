"""One target's predictive margins under subject effects that are not gamma."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from skcount._arrays import Array, Value
from skcount._likelihood.effects import Conditioned
from skcount._likelihood.law import IntegratedMargin, Margin
from skcount._likelihood.margins import count_margin
from skcount._likelihood.rows import Covariates
from skcount._numerics.jet import ZERO, Jet
from skcount._numerics.log_mean import LogMean


def _given_effects(eta: Sequence[Jet], dispersion: Jet, exposure: Array) -> Margin:
    """``eta`` holds the log rate and, with zero inflation, the logit of the extra zeros."""
    zero = ZERO
    if len(eta) > 1:
        logit = eta[1].clip(-30.0, 30.0)
        p = special.expit(logit.value)
        zero = logit.apply(p, lambda: p * (1 - p), lambda: p * (1 - p) * (1 - 2 * p))
    return count_margin(Covariates((eta[0],), exposure).rates[0], dispersion, zero, None)


def count_density(eta: Sequence[Jet], shared: Sequence[Jet], y: Array, exposure: Array) -> Jet:
    """The `Density` of one count; ``shared`` holds its dispersion."""
    return _given_effects(eta, shared[0], exposure).evaluate(y[0].astype(np.intp))[0]


@dataclass(frozen=True)
class NormalEffects(IntegratedMargin):
    """The ratio of the history's likelihood with and without the new count."""

    rows: Conditioned

    @property
    def n_rows(self) -> int:
        return len(self.rows.length)

    @cached_property
    def _log_past(self) -> Array:
        return self.rows.log_likelihood()

    def evaluate(self, y: Array) -> tuple[Jet, None]:
        return Jet(self.rows.log_likelihood(y[None]) - self._log_past), None

    def log_mean(self) -> LogMean | None:
        rows, effects = self.rows, self.rows.effects
        if len(effects.sigma) > 1 or not (sigma := float(effects.sigma[0].value)):
            return None
        held = rows.exposure[0] > 0
        centre = rows.eta[0] + np.log(np.where(held, rows.exposure[0], 1.0))
        mode, covariance = rows.past().peak

        def log_density(u: Array) -> Array:
            return rows.log_joint((u - centre) / sigma)

        # The posterior's tails are no heavier than the prior's, since the likelihood is concave.
        width, spread = sigma * np.sqrt(covariance[:, 0, 0]), np.full(len(held), sigma)
        d = float(effects.shared[0].value)
        return LogMean(log_density, centre + sigma * mode[0], width, spread, held, d)

    @cached_property
    def _moments(self) -> Array:
        def moments(eta: list[Jet], exposure: Array) -> list[Array]:
            margin = _given_effects(eta, self.rows.effects.shared[0], exposure)
            return [margin.mean(), margin.var() + margin.mean() ** 2]

        return self.rows.expect(moments)

    def mean(self) -> Array:
        return np.asarray(self._moments[0])

    def var(self) -> Array:
        return np.asarray(self._moments[1] - self._moments[0] ** 2)

    def draw(self, rng: np.random.Generator, tilt: Array) -> tuple[Array, Value]:
        eta, dispersion = self.rows.draw_predictors(rng), self.rows.effects.shared[0]
        return _given_effects(eta, dispersion, self.rows.exposure).draw(rng, tilt)
