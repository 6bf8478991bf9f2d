"""Regressions whose only memory is lags as regressors (Bolancé and Vernic 2017)."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skcount._arrays import Array
from skcount._estimators import parameters as common
from skcount._estimators.counts import CountRegressor
from skcount._estimators.options import FLAG, MARGINS, Rule, one_of, whole
from skcount._estimators.paths import MeanRule
from skcount._estimators.situation import Situation
from skcount._estimators.training import Memory
from skcount._fitting.layout import Shared
from skcount._fitting.objective import Objective
from skcount._fitting.strategy import Estimate, Search
from skcount._inputs.data import Data
from skcount._likelihood.kernels import KERNELS
from skcount._likelihood.law import Law
from skcount._likelihood.rows import Parameters, Rows
from skcount._likelihood.sarmanov import Sarmanov
from skcount._likelihood.shared_gamma import SharedGamma


@dataclass(kw_only=True, repr=False, eq=False)
class _LaggedRegressors(CountRegressor):
    order: int | str = "auto"

    _model_rules: ClassVar[Mapping[str, Rule]] = {"order": whole(0, "auto")}
    _mean_rule: ClassVar[MeanRule] = "simulated"

    def _memory(self) -> Memory:
        return Memory("regressors", self._lags_in_fit if self.order == "auto" else int(self.order))

    def _situation(self, data: Data, own_counts: Array | None = None) -> Situation:
        situation, fitted = super()._situation(data, own_counts), vars(self)
        if not situation.memory.is_needed or "log_likelihood_" not in fitted:
            return situation
        unlearned = np.abs(fitted["lag_unknown_coef_"]).max(axis=1) < 1e-8
        unlearned &= np.abs(fitted["lag_coef_"]).max(axis=(1, 2)) >= 1e-8
        if unlearned.any() and (lags := situation.recent(slice(0, data.n_rows))) is not None:
            affected = np.isnan(lags[unlearned]).all(axis=1).any(axis=0)
            if affected.any():
                warnings.warn(
                    f"{affected.sum():,} row(s), first row {affected.argmax()}, have an unknown "
                    "past period, whose effect the training rows did not show. It counts as a "
                    "claim-free one. To price new customers, fit to rows with an unknown past too.",
                    stacklevel=3,
                )
        return situation


@dataclass(kw_only=True, repr=False, eq=False)
class SarmanovGLM(_LaggedRegressors):
    """Count regressions joined by a Sarmanov coupling.

    ``P(y) = prod_j P_j(y_j) * (1 + sum_{j<k} omega_jk r_j(y_j) r_k(y_k))``, where ``P_j`` has the
    mean ``exposure * exp(intercept + X @ coef)`` and the kernel ``r_j`` has mean zero under it.

    Parameters
    ----------
    margins : {"negbin", "poisson"}, default="negbin"
    dependence : {"sarmanov", "none"}, default="sarmanov"
    kernel : {"counts", "frailty", "poisson_mixture"}, default="counts"
        Models I, II and III of Bolancé and Vernic (2017): the coupling joins the counts, their
        gamma factors, or Poisson counts that are then mixed.
    three_way : bool, default=False
        Add the terms for triples of targets.
    zero_inflated : bool, default=False
        Give each target an extra probability of zero; only with ``kernel="counts"``.
    method : {"ml", "two_step"}, default="ml"
        Full maximum likelihood; or the coefficients of the separate fits, then omega and the
        shapes in turn.
    order : int or "auto", default="auto"
        The number of past periods used as regressors: ``log1p`` of every target's count, and an
        indicator that none is known. ``"auto"`` takes those in ``y_lag``, and otherwise none.
    {shared_parameters}

    Attributes
    ----------
    lag_coef_ : ndarray of shape (order, m, m)
        ``lag_coef_[l, j, k]`` is the effect on target ``j`` of target ``k`` at lag ``l + 1``.
    lag_unknown_coef_ : ndarray of shape (order, m)
        The effect of an unknown period.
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

    margins: str = "negbin"
    dependence: str = "sarmanov"
    kernel: str = "counts"
    three_way: bool = False
    zero_inflated: bool = False
    method: str = "ml"

    _model_rules: ClassVar[Mapping[str, Rule]] = {
        **_LaggedRegressors._model_rules,
        "margins": MARGINS,
        "dependence": one_of("sarmanov", "none"),
        "kernel": one_of(*KERNELS),
        "three_way": FLAG,
        "zero_inflated": FLAG,
        "method": one_of("ml", "two_step"),
    }

    def _check_options(self) -> None:
        super()._check_options()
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

    def _shared(self, targets: Sequence[str]) -> list[Shared]:
        return [
            common.shape(targets, self.margins == "negbin"),
            common.zero_probability(targets, self.zero_inflated),
            *common.coupling(targets, self.dependence == "sarmanov", self.three_way),
        ]

    def _law(self, parameters: Parameters, rows: Rows) -> Law:
        margins = common.margins(parameters, rows.rates, KERNELS[self.kernel])
        return Sarmanov(margins, common.omega_terms(parameters))

    def _optimise(self, search: Search, objective: Objective, x: Array, warm: bool) -> Estimate:
        coupling = objective.layout.named("omega", "omega3")
        if self.method == "two_step" and coupling.any():
            return search.two_step(objective, x, coupling)
        return search.maximise(objective, x, warm)


@dataclass(kw_only=True, repr=False, eq=False)
class MultivariateNegativeBinomial(_LaggedRegressors):
    """Poisson regressions that share one Gamma(shape, shape) factor per row.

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

    def _shared(self, targets: Sequence[str]) -> list[Shared]:
        return [common.shape(targets, common=True), *common.coupling(targets)]

    def _law(self, parameters: Parameters, rows: Rows) -> Law:
        return SharedGamma(rows.rates, common.entry(parameters, "dispersion", 0))
