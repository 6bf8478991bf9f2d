"""Regressions that use the past only through lagged regressors (Bolancé and Vernic 2017)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from skcount._base.counts import CountRegressor
from skcount._base.model import parameters as common
from skcount._base.model.model import MeanRule, Memory, Model, option
from skcount._data.validation.options import FLAG, MARGINS, one_of, whole_number
from skcount._likelihood.base import ConditionalDistribution, Parameters, Rows
from skcount._likelihood.conjugate import SharedGamma
from skcount._likelihood.sarmanov import KERNELS, Sarmanov
from skcount._optimize.layout import SharedParameter
from skcount._optimize.objective import Objective
from skcount._optimize.strategy import Estimate, Optimizer
from skcount._utils.arrays import Array


@dataclass(frozen=True, kw_only=True)
class _LaggedRegressors(Model):
    order: int | str = option(whole_number(0, "auto"))
    #: The order that ``"auto"`` stands for.
    n_given_lags: int = 0
    #: As in `Memory`.
    typical_exposure: list[float] | None = None

    mean_rule: ClassVar[MeanRule] = "simulated"
    stored_fields: ClassVar[tuple[str, ...]] = ("typical_exposure",)

    def with_lags(self, n_lags: int) -> Self:
        return replace(self, n_given_lags=n_lags)

    @property
    def memory(self) -> Memory:
        order = self.n_given_lags if self.order == "auto" else int(self.order)
        return Memory("regressors", order, typical_exposure=self.typical_exposure)


@dataclass(frozen=True, kw_only=True)
class CoupledRegressions(_LaggedRegressors):
    """The model of `SarmanovGLM`."""

    margins: str = option(MARGINS)
    dependence: str = option(one_of("sarmanov", "none"))
    kernel: str = option(one_of(*KERNELS))
    three_way: bool = option(FLAG)
    zero_inflated: bool = option(FLAG)
    method: str = option(one_of("ml", "two_step"))

    def __post_init__(self) -> None:
        if self.kernel != "counts" and self.margins == "poisson":
            raise ValueError(
                f"kernel={self.kernel!r} rests on the gamma mixing of negative binomial margins, "
                'which Poisson margins do not have. Use margins="negbin" or kernel="counts".'
            )
        if self.kernel != "counts" and self.zero_inflated:
            raise ValueError(
                f"kernel={self.kernel!r} is defined by a gamma mixture, which has no extra zeros. "
                'Use kernel="counts" with zero_inflated=True.'
            )

    def shared_parameters(self, targets: Sequence[str]) -> list[SharedParameter]:
        return [
            common.shape(targets, self.margins == "negbin"),
            common.zero_probability(targets, self.zero_inflated),
            *common.coupling(targets, self.dependence == "sarmanov", self.three_way),
        ]

    def distribution(self, parameters: Parameters, rows: Rows) -> ConditionalDistribution:
        margins = common.margins(parameters, rows.rates, KERNELS[self.kernel])
        return Sarmanov(margins, common.omega_terms(parameters))

    @property
    def has_monotone_kernels(self) -> bool:
        return self.kernel != "poisson_mixture"

    def maximise(
        self, optimizer: Optimizer, objective: Objective, x: Array, warm: bool
    ) -> Estimate:
        coupling = objective.layout.named("omega", "omega3")
        if self.method == "two_step" and coupling.any():
            return optimizer.two_step(objective, x, coupling)
        return optimizer.maximise(objective, x, warm)


@dataclass(frozen=True, kw_only=True)
class SharedGammaEffect(_LaggedRegressors):
    """The model of `MultivariateNegativeBinomial`."""

    def shared_parameters(self, targets: Sequence[str]) -> list[SharedParameter]:
        return [common.shape(targets, common=True), *common.coupling(targets)]

    def distribution(self, parameters: Parameters, rows: Rows) -> ConditionalDistribution:
        return SharedGamma(rows.rates, common.entry(parameters, "dispersion", 0))


@dataclass(kw_only=True, repr=False, eq=False)
class SarmanovGLM(CountRegressor):
    """Count regressions joined by a Sarmanov coupling.

    ``P(y) = prod_j P_j(y_j) * (1 + sum_{j<k} omega_jk r_j(y_j) r_k(y_k))``, where ``P_j`` has the
    mean ``exposure * exp(intercept + X @ coef)`` and the kernel ``r_j`` has mean zero under it.

    Parameters
    ----------
    margins : {"negbin", "poisson"}, default="negbin"
    dependence : {"sarmanov", "none"}, default="sarmanov"
    kernel : {"counts", "frailty", "poisson_mixture"}, default="counts"
        Models I, II and III of Bolancé and Vernic (2017): the coupling joins the counts, their
        gamma random effects, or Poisson counts that are then mixed.
    three_way : bool, default=False
        Add the terms for triples of targets.
    zero_inflated : bool, default=False
        Give each target an extra probability of zero; only with ``kernel="counts"``.
    method : {"ml", "two_step"}, default="ml"
        Full maximum likelihood; or the coefficients of the separate fits, then omega and the
        shapes in turn.
    order : int or "auto", default="auto"
        The number of past periods used as regressors: ``log1p`` of every target's count, and the
        share that is unknown. ``"auto"`` takes those in ``y_lag``, and otherwise none.
    {shared_parameters}

    Attributes
    ----------
    lag_coef_ : ndarray of shape (order, m, m)
        ``lag_coef_[l, j, k]`` is the effect on target ``j`` of target ``k`` at lag ``l + 1``.
    lag_unknown_coef_ : ndarray of shape (order, m)
        The effect of an unknown period.
    typical_exposure_ : list of float or None
        By target, the 90th percentile of the training periods' exposures. A lagged count on more
        exposure is scaled down to this much, so that a fleet is read by its claim frequency. It is
        None without lags, and for parameters set by hand, which take the counts as they are.
    zero_probability_ : ndarray of shape (m,)
    {shared_attributes}

    Examples
    --------
    >>> from skcount import SarmanovGLM
    >>> from skcount.datasets import make_motor_panel
    >>> X, y = make_motor_panel(n_policies=2000, random_state=0)
    >>> model = SarmanovGLM(order=1, id_col="policy", time_col="year", exposure_col="exposure")
    >>> model.fit(X, y).lag_coef_.shape
    (1, 3, 3)
    """

    order: int | str = "auto"
    margins: str = "negbin"
    dependence: str = "sarmanov"
    kernel: str = "counts"
    three_way: bool = False
    zero_inflated: bool = False
    method: str = "ml"

    _model_class: ClassVar[type[Model]] = CoupledRegressions


@dataclass(kw_only=True, repr=False, eq=False)
class MultivariateNegativeBinomial(CountRegressor):
    """Poisson regressions that share one Gamma(shape, shape) random effect per row.

    The margins are negative binomial with a common shape, and
    ``Cov(Y_j, Y_k) = mu_j mu_k / shape``.

    Parameters
    ----------
    order : int or "auto", default="auto"
        The number of past periods used as regressors, as in `SarmanovGLM`.
    {shared_parameters}

    Attributes
    ----------
    lag_coef_ : ndarray of shape (order, m, m)
    lag_unknown_coef_ : ndarray of shape (order, m)
    typical_exposure_ : list of float or None
    {shared_attributes}

    Examples
    --------
    >>> from skcount import MultivariateNegativeBinomial
    >>> model = MultivariateNegativeBinomial().set_fitted_params(
    ...     intercept=[0.0, 0.0], coef=[[0.0], [0.0]], shape=2.0
    ... )
    >>> model.predict_distribution([[0.0]]).cov()[0].tolist()
    [[1.5, 0.5], [0.5, 1.5]]
    """

    order: int | str = "auto"

    _model_class: ClassVar[type[Model]] = SharedGammaEffect
