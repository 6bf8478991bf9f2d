"""Count regressions joined over time by a copula (Valdez 2012)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd

from skcount._base.counts import CountRegressor
from skcount._base.model import parameters as common
from skcount._base.model.model import MeanRule, Memory, Model, option
from skcount._base.prediction.predictor import as_timeline
from skcount._base.prediction.rows import as_past
from skcount._data.validation.options import MARGINS, one_of, whole_number
from skcount._data.validation.values import as_generator
from skcount._likelihood.base import ConditionalDistribution, Margin, Parameters, Past, Rows
from skcount._likelihood.composite import pooled_log_likelihood
from skcount._likelihood.copula import (
    MAX_GHK_PERIODS,
    Copula,
    CopulaMargin,
    CoveredPeriods,
    copula_log_likelihood,
    t_plot_values,
)
from skcount._likelihood.margins import NegativeBinomial
from skcount._likelihood.period_share import ShareOfPeriod
from skcount._likelihood.sarmanov import Sarmanov
from skcount._numerics.correlation import SerialCorrelation, least_eigenvalue
from skcount._numerics.jet import Jet, total
from skcount._optimize.layout import Entry, SharedParameter
from skcount._optimize.objective import Condition, Likelihood, Objective
from skcount._optimize.sample import AnySample, Sample
from skcount._optimize.strategy import pilot_sample
from skcount._utils.arrays import Array
from skcount._utils.messages import warn
from skcount.exceptions import ApproximationWarning

#: The number of scramblings from which the simulation error is estimated.
_REPLICATES = 8
#: The rough likelihood gives each subject one of this many parts of the points.
_N_PARTS = 8


@dataclass(frozen=True, kw_only=True)
class SerialCopula(Model):
    """The model of `LongitudinalCopulaGLM`."""

    margins: str = option(MARGINS)
    copula: str = option(one_of("gaussian", "t"))
    correlation: str = option(one_of("ar1", "exchangeable", "toeplitz"))
    order: int = option(whole_number(1))
    method: str = option(one_of("exact", "jitter"))
    n_draws: int = option(whole_number(2))
    #: Chooses the scrambling of the Sobol points.
    seed: int = 0
    #: See `Copula`.
    n_parts: int = 1

    mean_rule: ClassVar[MeanRule] = "direct"
    stored_fields: ClassVar[tuple[str, ...]] = ("seed",)

    @property
    def memory(self) -> Memory:
        return Memory("history", is_proportional=False)

    def integration_points(self, m: int) -> int:
        return self.n_draws

    def shared_parameters(self, targets: Sequence[str]) -> list[SharedParameter]:
        m, bounds = len(targets), (-0.999, 0.999)
        rho = SharedParameter(
            "rho", (m,), common.per_target(targets, True, 0.1), bounds, needs_past=True
        )
        if self.correlation == "toeplitz":
            lags = np.ndindex(m, self.order)
            entries = [Entry((j, d), f"{targets[j]}, lag {d + 1}") for j, d in lags]
            rho = SharedParameter("rho", (m, self.order), entries, bounds, needs_past=True)
        tails = common.per_target(targets, self.copula == "t", 0.03)
        df = SharedParameter("df", (m,), tails, (1e-3, 0.5), domain=(1e-6, 1.0), inverse="tail")
        return [common.shape(targets, self.margins == "negbin"), rho, df, *common.coupling(targets)]

    def for_totals(self) -> Self:
        return replace(self, n_draws=min(self.n_draws, 32), n_parts=_N_PARTS)

    def of_target(self, parameters: Parameters, j: int) -> Copula:
        """The copula of target ``j``."""
        positions = (
            [(j, d) for d in range(self.order)] if self.correlation == "toeplitz" else [(j,)]
        )
        rho = tuple(common.entry(parameters, "rho", *position) for position in positions)
        tail = common.entry(parameters, "tail", j)
        correlation = SerialCorrelation(self.correlation, rho)
        return Copula(correlation, tail, self.n_draws, self.seed, self.n_parts)

    def distribution(self, parameters: Parameters, rows: Rows) -> ConditionalDistribution:
        assert rows.past is not None
        margins: list[Margin] = []
        for j, rate in enumerate(rows.period.rates):
            marginal = NegativeBinomial(rate, common.entry(parameters, "dispersion", j))
            margin = CopulaMargin.given(self.of_target(parameters, j), rows.past, j, marginal)
            margins.append(
                ShareOfPeriod(margin, np.asarray(rows.shares[j].value)) if rows.shares else margin
            )
        return Sarmanov(tuple(margins), {})

    def log_likelihood(
        self, parameters: Parameters, rows: Rows, y: Array, counted: Array | None
    ) -> Jet:
        assert rows.past is not None

        def history_likelihood(past: Past, counted: Array | None) -> Jet:
            return total(
                copula_log_likelihood(
                    self.of_target(parameters, j),
                    past,
                    j,
                    common.entry(parameters, "dispersion", j),
                    counted,
                    self.method == "jitter",
                )
                for j in range(len(y))
            )

        return pooled_log_likelihood(history_likelihood, rows.past, counted)

    def likelihood(self, sample: AnySample) -> Likelihood:
        # Beyond a few hundred periods the least eigenvalue hardly moves any more.
        periods, m = np.arange(min(sample.reduce(Sample.longest_span, max), 300)), sample.n_targets

        def eigenvalue_slack(parameters: Parameters) -> list[Jet]:
            slack = []
            for j in range(m):
                correlation = self.of_target(parameters, j).correlation
                matrix, derivatives = correlation.with_derivatives(periods)
                slack.append(least_eigenvalue(matrix, correlation.rho, derivatives) - 1e-3)
            return slack

        conditions = [] if self.correlation == "ar1" else [Condition(eigenvalue_slack, "rho")]
        rough = replace(self, n_draws=self.n_draws // _N_PARTS, n_parts=_N_PARTS)
        return replace(
            super().likelihood(sample),
            conditions=conditions,
            separate_targets=m,
            approximation=Model.likelihood(rough, sample) if rough.n_draws >= 32 else None,
        )

    def assess(self, objective: Objective, x: Array, maximum: float) -> dict[str, float]:
        """The log-likelihood as `score` has it.

        Over long histories the fit maximises an approximation of that. On split periods it
        maximises the rows' joint likelihood, where `score` takes each row by itself.
        """
        is_split = objective.sample.has_split_periods
        is_long = objective.sample.reduce(Sample.longest_history, max) > MAX_GHK_PERIODS

        def total_with(seed: int, sample: AnySample, is_scored: bool = is_long) -> float:
            model = replace(self, seed=seed)
            terms = model.scored_log_likelihood if is_scored else model.log_likelihood
            likelihood = replace(objective.likelihood, terms=terms)
            return replace(objective, likelihood=likelihood, sample=sample).log_likelihood(x)

        # All subjects share the points, so their errors add up, and can be scaled up from a sample.
        pilot = pilot_sample(objective.sample, 0)
        totals = np.array([total_with(self.seed + 1 + i, pilot) for i in range(_REPLICATES)])
        totals *= objective.sample.total_weight / pilot.total_weight
        reported = total_with(self.seed, objective.sample, True) if is_long or is_split else maximum
        if not is_split and abs(reported - maximum) > max(
            2.0, 0.01 * objective.sample.total_weight
        ):
            warn(
                "Over these long histories, the log-likelihood that the fit maximised is off by "
                f"about {abs(reported - maximum):.3g}, so the estimates are rough. Raise n_draws, "
                "or use CredibilityGLM.",
                ApproximationWarning,
            )
        return {"log_likelihood": reported, "log_likelihood_se": float(np.std(totals, ddof=1))}


@dataclass(kw_only=True, repr=False, eq=False)
class LongitudinalCopulaGLM(CountRegressor):
    """Negative binomial or Poisson regressions whose periods are joined by an elliptical copula.

    The likelihood of a history is a rectangle probability of the latent vector, simulated on
    fixed scrambled Sobol points. Beyond 24 periods, a fit takes each count given the 16 to 31
    before it, and predictions and ``log_likelihood_`` come from a particle filter. Several targets
    each have their own copula, and are independent.

    Parameters
    ----------
    margins : {"negbin", "poisson"}, default="negbin"
    copula : {"gaussian", "t"}, default="gaussian"
    correlation : {"ar1", "exchangeable", "toeplitz"}, default="ar1"
        At a distance of ``d`` periods: ``rho^d``, ``rho``, or ``rho[d - 1]`` up to ``order`` and 0
        beyond. The matrix is kept positive definite over the training histories. Where it is not
        so over a longer one, a prediction leaves out the oldest periods.
    order : int, default=1
        The number of Toeplitz correlations.
    method : {"exact", "jitter"}, default="exact"
        The GHK recursion, or the mean copula density of jittered counts. The second estimates the
        same likelihood with more noise, and is there for comparison. Predictions use the first.
    n_draws : int, default=512
        Best a power of 2.
    random_state : int, Generator or RandomState, optional
        Chooses the scrambling, which then stays fixed.
    {shared_parameters}

    Attributes
    ----------
    rho_ : ndarray of shape (m,), or (m, order) for "toeplitz"
    df_ : ndarray of shape (m,)
        The t copula's degrees of freedom, from 2 to 1,000; ``inf`` for the Gaussian one.
    log_likelihood_se_ : float
        The simulation error of ``log_likelihood_``: its standard deviation over 8 scramblings.
    seed_ : int
        The scrambling in use.
    {shared_attributes}

    Examples
    --------
    >>> from skcount import LongitudinalCopulaGLM
    >>> model = LongitudinalCopulaGLM(margins="poisson", random_state=0)
    >>> model = model.set_fitted_params(intercept=0.0, coef=[0.0], rho=0.5)
    >>> model.predict([[0.0], [0.0]], y_lag=[0, 3]).round(1).tolist()
    [0.5, 1.9]
    """

    margins: str = "negbin"
    copula: str = "gaussian"
    correlation: str = "ar1"
    order: int = 1
    method: str = "exact"
    n_draws: int = 512
    random_state: Any = None

    _model_class: ClassVar[type[Model]] = SerialCopula

    def _new_model(self) -> Model:
        model = super()._new_model()
        return model.with_stored_fields(
            {"seed": int(as_generator(self.random_state).integers(2**31))}
        )

    def t_plot_values(
        self, X: Any, y: Any, random_state: Any = None, **row_inputs: Any
    ) -> pd.DataFrame:
        """Each subject's t-plot value, which is uniform if the copula is elliptical as fitted.

        A subject's jittered latent scores ``z`` are whitened by the inverse square root of their
        correlation matrix; ``sqrt(T) mean(z) / sd(z)`` then has Student's t distribution with
        ``T - 1`` degrees of freedom, whose cdf is the value. The jitters are drawn jointly from the
        fitted copula, since independent ones would make small counts reject the true model.

        Parameters
        ----------
        X, y, **row_inputs
            As in `fit`, with ids and times.
        random_state : int, Generator or RandomState, optional
            For the jitters.

        Returns
        -------
        DataFrame
            A row per subject and a column per target; NaN with fewer than two periods.
        """
        predictor = self._predictor()
        data = predictor.read(X, y, row_inputs)
        fitted, keys, rng = predictor.fitted, data.keys, as_generator(random_state)
        model, parameters = cast(SerialCopula, fitted.model), fitted.parameters()
        if keys is None or keys.time is None:
            raise ValueError("The t-plot needs whole histories: pass ids and times, not y_lag.")
        timeline = as_timeline(fitted, data, self.n_jobs)
        past = as_past(timeline, keys.code, np.zeros_like(keys.code), keys.time)
        values = {}
        with np.errstate(all="ignore"):
            for j, target in enumerate(self.target_names_):
                covered = CoveredPeriods(past, j, common.entry(parameters, "dispersion", j))
                values[target] = t_plot_values(model.of_target(parameters, j), covered, rng)
        return pd.DataFrame(values, index=keys.labels)
