"""What a model states about itself: its options, its parameters and its distribution.

Every estimator has a subclass of `Model`, whose `Memory` says how much of a row's past it reads.
`NormalEffectsModel` is the base of those that integrate over normal random effects: it chooses the
number of quadrature nodes, and checks that they suffice.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields, replace
from functools import partial
from typing import Any, ClassVar, Literal, Self

import numpy as np

from skcount._base.model.non_negativity import NonNegativity
from skcount._base.model.parameters import Coefficients
from skcount._data.design.schema import Schema
from skcount._data.history.lags import Lags
from skcount._data.history.periods import Periods
from skcount._data.validation.options import Rule, whole_number
from skcount._data.validation.values import CountLimit
from skcount._likelihood.base import ConditionalDistribution, Corners, Parameters, Past, Rows
from skcount._numerics.jet import Jet
from skcount._optimize.layout import SharedParameter
from skcount._optimize.objective import Likelihood, Objective
from skcount._optimize.sample import AnySample, Sample
from skcount._optimize.strategy import Estimate, Optimizer
from skcount._utils.arrays import Array
from skcount._utils.messages import phrase, warn
from skcount.exceptions import ApproximationWarning, ExposureWarning

HOW_TO_PASS_THE_PAST = (
    "Pass y_lag= (NaN for a new customer) or set lag_cols; or have it looked up, with id_col and "
    "time_col (or ids= and time=). In a search or cross-validation, only the columns reach the "
    "scorer, unless metadata routing is enabled."
)

#: How the mean several periods ahead is found. "recursive": the one-step mean is linear in the
#: past, so means stand in for the unknown counts. "direct": leaving the periods between out of
#: the past is the same as averaging over them. "simulated": there is no closed form.
MeanRule = Literal["recursive", "direct", "simulated"]

_N_NODES_RULE = Rule(
    "None or a whole number from 3 to 200",
    lambda v: v is None or (whole_number(3).allows(v) and v <= 200),
)


@dataclass(frozen=True)
class Memory:
    """How a model uses a row's past: not at all, its last few periods, or its full history."""

    #: "lags" hands the last ``order`` periods to the model, "regressors" adds them to the design,
    #: and "history" conditions on the full history.
    kind: Literal["none", "lags", "regressors", "history"] = "none"
    order: int = 0
    #: Whether only the rows with all of those periods known are fitted.
    condition: bool = False
    #: For "regressors", by target: the exposure to which a lagged count on more is scaled down.
    typical_exposure: Sequence[float] | None = None
    #: For "history": whether a mean given the past is in proportion to the row's a priori rate.
    is_proportional: bool = True
    #: For "none": whether rows may share an id and a time, as they do in a table of claims.
    takes_repeats: bool = False

    @property
    def is_needed(self) -> bool:
        return self.kind == "history" or (self.kind != "none" and self.order > 0)

    @property
    def reads_period(self) -> bool:
        """Whether a row of a split period must be priced as its share of the whole period."""
        return self.is_needed and not (self.kind == "history" and self.is_proportional)

    def given_lags(self, lags: Lags) -> Lags:
        """The part of ``y_lag`` that the model reads."""
        if self.kind == "history":
            return lags
        if len(lags) < self.order:
            raise ValueError(
                f"The model needs {self.order} past periods, but y_lag (or lag_cols) has "
                f"{len(lags)}. Add the older ones, with NaN where they are unknown."
            )
        return lags.latest(self.order)


def option(rule: Rule, default: Any = MISSING) -> Any:
    """A model's field that the estimator's option of the same name fills.

    The ``default`` is for models that were stored by a release without this option.
    """
    return field(default=default, metadata={"rule": rule})


@dataclass(frozen=True, kw_only=True)
class Model(ABC):
    """The mathematics of an estimator under its options. It holds no data and no estimates.

    A new model implements `shared_parameters` and `distribution`. The other methods have defaults.
    """

    mean_rule: ClassVar[MeanRule] = "recursive"
    #: Fields other than options that predictions depend on. Each is also a fitted attribute.
    stored_fields: ClassVar[tuple[str, ...]] = ()
    #: Whether the model has `draw_paths`, which spares a simulation one pass for each period.
    draws_whole_paths: ClassVar[bool] = False

    @abstractmethod
    def shared_parameters(self, targets: Sequence[str]) -> list[SharedParameter]:
        """The parameters other than the coefficients."""

    @abstractmethod
    def distribution(self, parameters: Parameters, rows: Rows) -> ConditionalDistribution:
        """The distribution of each row given its past: both the likelihood and the prediction."""

    # Options

    @classmethod
    def rules(cls) -> dict[str, Rule]:
        return {f.name: f.metadata["rule"] for f in fields(cls) if "rule" in f.metadata}

    @property
    def options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.rules()}

    def with_lags(self, n_lags: int) -> Self:
        """The model for a fit that is given so many periods in ``y_lag``."""
        return self

    def with_stored_fields(self, stored: Mapping[str, Any]) -> Self:
        return replace(self, **{k: stored[k] for k in self.stored_fields if k in stored})

    def for_sample(self, sample: AnySample) -> Self:
        """The model for a fit to these rows."""
        return self

    def for_values(self, values: Mapping[str, Array]) -> Self:
        """The model that predicts with these parameters, by attribute."""
        return self

    def for_totals(self) -> Self:
        """A cheaper model, if there is one whose errors average out in a sum over many subjects."""
        return self

    # What the model reads

    @property
    def memory(self) -> Memory:
        return Memory("history")

    @property
    def count_limit(self) -> CountLimit | None:
        """None for continuous targets."""
        return CountLimit()

    @property
    def prefixes(self) -> list[str]:
        """The sets of linear predictors, by the prefix of their attributes and options."""
        return [""]

    def coefficients(self, schema: Schema) -> Coefficients:
        n_lags = self.memory.order if self.memory.kind == "regressors" else None
        names = schema.target_names, schema.design_names
        return Coefficients(*names, self.prefixes, n_lags, schema.trend)

    # The fit

    def integration_points(self, m: int) -> int | None:
        """The points per row, for a model that integrates numerically; see `Likelihood`."""
        return None

    def log_likelihood(
        self, parameters: Parameters, rows: Rows, y: Array, counted: Array | None
    ) -> Jet:
        """The terms that a fit maximises; see `Likelihood.terms`."""
        terms = self.distribution(parameters, rows).log_pmf(y)
        return terms if counted is None else terms * counted.astype(float)

    def scored_log_likelihood(
        self, parameters: Parameters, rows: Rows, y: Array, counted: Array | None
    ) -> Jet:
        """The terms that ``score`` gives the training rows, where the fit maximises other ones."""
        return Model.log_likelihood(self, parameters, rows.with_pooled_past(), y, counted)

    def corners(self, parameters: Parameters, rows: Rows, at: Array | None) -> Corners | None:
        """What `NonNegativity` needs to know of these rows; None without a Sarmanov coupling."""
        return self.distribution(parameters, rows).corners(at)

    @property
    def has_monotone_kernels(self) -> bool:
        """Whether both ends of each kernel's range are monotone in the a priori rates."""
        return False

    def bounding_rows(self, rates: Array) -> Rows:
        """For such kernels: two rows whose ranges, taken together, contain those of any other.

        ``rates`` ``(m, 2)`` has each target's lowest and highest a priori rate.
        """
        return Rows(tuple(map(Jet, np.log(rates))), np.ones(rates.shape))

    def likelihood(self, sample: AnySample) -> Likelihood:
        points = self.integration_points(sample.n_targets)
        is_bounded = self.has_monotone_kernels and not sample.uses_full_history
        non_negativity = partial(
            NonNegativity,
            corners=self.corners,
            bounding_rows=self.bounding_rows if is_bounded else None,
        )
        return Likelihood(
            self.log_likelihood,
            row_constraints=[non_negativity],
            integration_points=points,
            has_hessian=points is None,
        )

    def start(
        self, sample: AnySample, active: Array, alpha: float
    ) -> tuple[Array, dict[str, Array]]:
        """Starting coefficients, and any shared starting values by attribute."""
        coef, weight = np.zeros(active.shape), sample.total_weight
        claims, exposure, zeros = sample.reduce(totals_by_target)
        claims = np.maximum(claims, 0.01 * weight / sample.n_rows)
        coef[: len(claims), 0] = np.log(claims / np.where(exposure > 0, exposure, claims))
        # Where the counts are large, extra zeros would take hundreds of steps to grow from 0.
        return coef, {"zero_probability": 0.5 * zeros / weight * (claims > 10 * weight)}

    def maximise(
        self, optimizer: Optimizer, objective: Objective, x: Array, warm: bool
    ) -> Estimate:
        return optimizer.maximise(objective, x, warm)

    def assess(self, objective: Objective, x: Array, maximum: float) -> dict[str, float]:
        """The fit's ``log_likelihood``, given the ``maximum`` found, and any further statistics."""
        return {"log_likelihood": maximum}

    # Simulation

    def draw_paths(
        self, parameters: Parameters, first: Rows, paths: Past, rng: np.random.Generator
    ) -> Array:
        """The counts ``(m, n)`` of ``paths``, given the past of each subject's ``first`` row."""
        raise NotImplementedError

    def sharing_weights(
        self, means: Array, rates: Array, periods: Periods, rng: np.random.Generator
    ) -> Array:
        """The weights ``(m, n)`` by which a simulated period's total is divided among its rows."""
        return means

    # Checks

    def heavy_tail_message(self, values: Mapping[str, Array], targets: Sequence[str]) -> str:
        """If the means at these estimates rest on a far tail, the warning that says so."""
        return ""

    def uneven_exposure(self, values: Mapping[str, Array], exposure: Array) -> Array | None:
        """The rows in which one cover's short exposure cuts another's price, if that can happen."""
        return None

    def check_parameters(self, parameters: Parameters, m: int) -> None:  # noqa: B027
        """Refuse parameters that are each in range, but do not make a model together."""

    def check_mean(self, parameters: Parameters, targets: Sequence[str]) -> None:  # noqa: B027
        """Refuse to give a mean that does not exist."""


def warn_of_uneven_exposure(n_rows: int, first_row: str = "") -> None:
    """Warn of the rows that `Model.uneven_exposure` has found."""
    if n_rows:
        warn(
            f"In {n_rows:,} row(s){first_row}, the covers differ much in exposure. The common "
            "shock acts on the smallest exposure alone, so a short cover cuts the others' prices. "
            + phrase("no_common_shock", 'Use dependence="sarmanov" for such rows.'),
            ExposureWarning,
        )


def totals_by_target(sample: Sample) -> tuple[Array, Array, Array]:
    """By target: the claims, the exposure, and the covered rows without a claim."""
    sample = sample.in_table_order
    y, exposure = sample.in_use(sample.y), sample.in_use(sample.data.exposure)
    is_zero = (y == 0) & (exposure > 0)
    if sample.data.weights is None:
        return y.sum(axis=1, dtype=float), exposure.sum(axis=1), is_zero.sum(axis=1, dtype=float)
    weights = sample.weights_in_use()
    return y @ weights, exposure @ weights, is_zero @ weights


@dataclass(frozen=True, kw_only=True)
class NormalEffectsModel(Model):
    """A model that integrates over normal random effects by Gauss-Hermite quadrature."""

    n_nodes: int | None = option(_N_NODES_RULE)

    @abstractmethod
    def dimensions(self, m: int) -> int:
        """How many effects one integral runs over; 0 if there is none."""

    def nodes(self, m: int) -> int:
        """The number of nodes per effect."""
        return self.n_nodes or (1, 25, 15, 9)[self.dimensions(m)]

    def assess(self, objective: Objective, x: Array, maximum: float) -> dict[str, float]:
        sample, m = objective.sample, objective.sample.n_targets
        if self.dimensions(m):
            finer = replace(self, n_nodes=3 * self.nodes(m) // 2 + 1).likelihood(sample)
            finer_value = replace(objective, likelihood=finer).log_likelihood(x)
            self.warn_if_coarse(objective, abs(finer_value - maximum))
        return {"log_likelihood": maximum}

    def warn_if_coarse(self, objective: Objective, error: float) -> None:
        if error > max(0.1, 1e-4 * objective.sample.total_weight):
            warn(
                f"With {self.nodes(objective.sample.n_targets)} nodes per effect, the "
                f"log-likelihood that the fit maximised is off by about {error:.2g}. "
                "Raise n_nodes.",
                ApproximationWarning,
            )
