"""The model's parameters, and how a row's counts depend on its random effects under them.

In the constant form, every row of a target has the same spread and the same dispersion. In the
power form both fall as the row's claim frequency rises, relative to the training rows' frequency.
The formulas are written on Jets, and so serve the predictions and the fit's derivatives alike.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from skcount._likelihood.base import Covariates
from skcount._numerics.jet import ONE, Jet
from skcount._numerics.special import Log1pRatio
from skcount._utils.arrays import Array

#: The powers stop acting at this relative frequency. A level without claims has a rate next to 0,
#: where the spread would be so wide that one claim set the price of all the subject's later years.
_LEAST_FREQUENCY = 1e-3


class CountModel(NamedTuple):
    """Given its effect ``u``, a count is ``NB(1 / dispersion, exp(offset + loading * u))``."""

    offset: Jet
    loading: Jet
    dispersion: Jet


@dataclass(frozen=True)
class FilterParameters:
    """The parameters of the random effects and the counts, and the filter's settings."""

    #: The effects' stationary covariance, by pair of targets ``j <= k``.
    covariance: dict[tuple[int, int], Jet]
    persistence: Jet
    dispersion: tuple[Jet, ...]
    sigma_power: tuple[Jet, ...]
    shape_power: tuple[Jet, ...]
    #: The claims per unit of exposure at which the powers have no effect.
    frequency: tuple[float, ...]
    #: The order in which a period's counts update the state.
    order: tuple[int, ...]
    #: The number of Gauss-Hermite nodes for each target.
    n_nodes: tuple[int, ...]

    @cached_property
    def stationary_cov(self) -> Array:
        out = np.zeros((len(self.order),) * 2)
        for (j, k), entry in self.covariance.items():
            out[j, k] = out[k, j] = entry.value
        return out

    def count_model(
        self, j: int, log_rate: Jet, eta: Jet, mean: Jet, var_change: Jet
    ) -> CountModel:
        """The model of target ``j``'s counts, under which a new subject's mean is its rate.

        ``eta`` is the log rate of the row's whole period per unit of exposure, so the rows of a
        split period share their experience. ``mean`` and ``var_change`` are the effect's mean and
        its variance less the stationary one, both given the earlier periods.
        """
        variance, loading, dispersion = self.covariance[j, j], Jet(ONE), self.dispersion[j]
        if not self.sigma_power[j].is_zero:
            scale = self._inverse_power(j, eta, self.sigma_power[j])
            loading = loading_at(variance, scale)
        square = loading * loading
        if not (self.shape_power[j].is_zero or dispersion.is_zero):
            experience = loading * mean + square * var_change * 0.5
            dispersion *= self._inverse_power(j, eta + experience, self.shape_power[j])
        return CountModel(log_rate - square * variance * 0.5, loading, dispersion)

    def count_models(
        self, log_rates: Array, eta: Array, mean: Array, cov_change: Array
    ) -> list[CountModel]:
        """Every target's `count_model` at a state of the filter, without derivatives."""
        constants = self._constants
        return [
            constants.count_model(j, *map(Jet, (log_rates[j], eta[j], mean[j], cov_change[j, j])))
            for j in range(len(self.order))
        ]

    @cached_property
    def _constants(self) -> FilterParameters:
        by_target = (self.dispersion, self.sigma_power, self.shape_power)
        dispersion, sigma_power, shape_power = ((*(Jet(x.value) for x in xs),) for xs in by_target)
        return replace(
            self,
            covariance={pair: Jet(entry.value) for pair, entry in self.covariance.items()},
            dispersion=dispersion,
            sigma_power=sigma_power,
            shape_power=shape_power,
        )

    def _inverse_power(self, j: int, log_frequency: Jet, power: Jet) -> Jet:
        """The relative frequency to minus this power, with a smooth floor under the former."""
        above_floor = (log_frequency - math.log(_LEAST_FREQUENCY * self.frequency[j])) * 4.0
        return (-power * (_softplus(above_floor) * 0.25 + math.log(_LEAST_FREQUENCY))).exp()


def loading_at(variance: Jet, scale: Jet) -> Jet:
    """The factor on a lognormal's sigma that multiplies its relative variance by ``scale``.

    Its square is ``log1p(expm1(variance) * scale) / variance``, here in a form that is smooth at a
    variance of 0.
    """
    relative_var = variance.exp() - 1.0
    square = scale * _log1p_ratio(relative_var * scale) / _log1p_ratio(relative_var)
    return (square.log() * 0.5).exp()


def _log1p_ratio(x: Jet) -> Jet:
    ratio = Log1pRatio(x.value)
    return x.apply(ratio.value, lambda: ratio.first_derivative, lambda: ratio.second_derivative)


def _softplus(x: Jet) -> Jet:
    slope = special.expit(x.value)
    return x.apply(np.logaddexp(x.value, 0.0), lambda: slope, lambda: slope * (1.0 - slope))


def log_rates(rows: Covariates) -> Array:
    """The log rates ``(m, n)``.

    A cover that is not in force gets a rate so small that its count of 0 carries no information.
    """
    return np.log(np.maximum([rate.value for rate in rows.rates], 1e-130))
