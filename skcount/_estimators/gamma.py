"""Gamma regression for the amounts of claims."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import stats

from skcount._base.amounts import AmountRegressor
from skcount._base.model import parameters as common
from skcount._base.model.model import MeanRule, Memory, Model
from skcount._likelihood.base import ConditionalAmountDistribution, Parameters, Rows
from skcount._numerics.jet import Jet, total
from skcount._numerics.special import log_gamma
from skcount._optimize.layout import SharedParameter
from skcount._optimize.sample import AnySample, Sample
from skcount._utils.arrays import Array


@dataclass(frozen=True)
class GammaSums(ConditionalAmountDistribution):
    """For each target, the sum of ``n_claims`` gamma costs with the mean ``exp(eta)``."""

    eta: tuple[Jet, ...]
    n_claims: Array
    shapes: tuple[Jet, ...]

    def log_pmf(self, y: Array) -> Jet:
        terms = []
        for amount, eta, n, shape in zip(y, self.eta, self.n_claims, self.shapes, strict=True):
            is_observed = ~np.isnan(amount)
            amount, n = np.where(is_observed, amount, 1.0), np.where(is_observed, n, 1.0)
            k, log_ratio = shape * n, np.log(amount / n) - eta
            density = k * (k.log() + log_ratio - log_ratio.exp()) - log_gamma(k) - np.log(amount)
            terms.append(density * is_observed.astype(float))
        return total(terms)

    def mean(self) -> Array:
        return np.asarray(self.n_claims * np.exp([eta.value for eta in self.eta]))

    def _shape_and_scale(self) -> tuple[Array, Array]:
        """Those of each sum, ``(m, n)``; a sum of no claims has the scale 0."""
        shapes = np.array([shape.value for shape in self.shapes])[:, None]
        shape = shapes * np.where(self.n_claims > 0, self.n_claims, 1.0)
        return shape, self.mean() / shape

    def draw(self, rng: np.random.Generator) -> Array:
        return rng.gamma(*self._shape_and_scale())

    def cdf(self, y: Array) -> Array:
        shape, scale = self._shape_and_scale()
        return np.asarray(stats.gamma.cdf(y / scale, shape))

    def quantiles(self, levels: Array) -> Array:
        shape, scale = self._shape_and_scale()
        return np.asarray(scale * stats.gamma.ppf(levels[:, None, None], shape))


@dataclass(frozen=True, kw_only=True)
class GammaRegressions(Model):
    """The model of `GammaGLM`."""

    mean_rule: ClassVar[MeanRule] = "direct"

    @property
    def memory(self) -> Memory:
        return Memory("none", takes_repeats=True)

    @property
    def count_limit(self) -> None:
        return None

    def shared_parameters(self, targets: Sequence[str]) -> list[SharedParameter]:
        return [common.positive("shape", targets, 1.0, (1e-4, 1e6), stage=1)]

    def distribution(self, parameters: Parameters, rows: Rows) -> GammaSums:
        shapes = tuple(parameters["shape"][j,] for j in range(len(rows.eta)))
        return GammaSums(rows.eta, rows.exposure, shapes)

    def start(
        self, sample: AnySample, active: Array, alpha: float
    ) -> tuple[Array, dict[str, Array]]:
        """The mean cost of a claim, for every row."""

        def totals(partition: Sample) -> Array:
            y, n_claims = partition.in_use(partition.y), partition.in_use(partition.data.exposure)
            by_row = np.array([np.nan_to_num(y), n_claims * (y > 0)])
            return np.asarray(by_row @ partition.weights_in_use())

        coef, (amounts, claims) = np.zeros(active.shape), sample.reduce(totals)
        coef[claims > 0, 0] = np.log(amounts[claims > 0] / claims[claims > 0])
        return coef, {}


@dataclass(kw_only=True, repr=False, eq=False)
class GammaGLM(AmountRegressor):
    """Gamma regressions for the cost of a claim.

    ``y`` is each row's total amount, and the exposure is its number of claims ``n``. The amount has
    a gamma distribution with the mean ``n * exp(intercept + X @ coef)`` and the shape
    ``n * shape``, so ``predict(X, exposure=1)`` is the mean cost of one claim. The targets are
    independent. Where a target has no claims, its amount is 0 or NaN, and is left out.

    Parameters
    ----------
    {shared_parameters}

    Attributes
    ----------
    shape_ : ndarray of shape (m,)
        The shape of one claim's cost, whose variance is ``mean**2 / shape``.
    {shared_attributes}

    See Also
    --------
    skcount.ratemaking.Tariff : Joins it to a model of the counts, and allows for large losses, nil
        claims and recoveries.

    Examples
    --------
    >>> import pandas as pd
    >>> from skcount import GammaGLM
    >>> X = pd.DataFrame({"zone": ["A", "A", "B", "B", "B"], "claims": [1, 2, 1, 0, 3]})
    >>> model = GammaGLM(exposure_col="claims").fit(X, [700, 2300, 2600, 0, 5400])
    >>> model.predict(pd.DataFrame({"zone": ["A", "B"]}), exposure=1).round().tolist()
    [1000.0, 2000.0]
    """

    _model_class: ClassVar[type[Model]] = GammaRegressions
