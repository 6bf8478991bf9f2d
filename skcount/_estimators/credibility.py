"""Negative binomial counts with correlated lognormal random effects that follow an AR(1)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import ClassVar, Self

import numpy as np

from skcount._base.counts import CountRegressor
from skcount._base.model import parameters as common
from skcount._base.model.model import MeanRule, Memory, Model, option, totals_by_target
from skcount._data.validation.options import FLAG, MARGINS, one_of
from skcount._likelihood.base import ConditionalDistribution, Parameters, Past, Rows
from skcount._likelihood.credibility.derivatives import filter_log_likelihood
from skcount._likelihood.credibility.filter import predicted_effects
from skcount._likelihood.credibility.parameters import FilterParameters, loading_at
from skcount._likelihood.credibility.paths import draw_count_paths
from skcount._likelihood.credibility.predictive import lognormal_distribution, nodes_for
from skcount._likelihood.sarmanov import Sarmanov
from skcount._numerics.jet import Jet
from skcount._optimize.cholesky import CholeskyPoint, covariance_entries, covariance_matrix
from skcount._optimize.layout import Entry, SharedParameter
from skcount._optimize.newton import Solution
from skcount._optimize.objective import Likelihood, Objective
from skcount._optimize.sample import AnySample, Sample
from skcount._optimize.strategy import Estimate, Optimizer, inverse_information
from skcount._utils.arrays import Array

#: Parameters by attribute.
Values = dict[str, Array]

_MAX_TARGETS = 8
#: A fit warns of a sigma above the first, and keeps it at or below the second.
_WARNING_SIGMA, _MAX_SIGMA = 3.0, 4.0
_POWERS = ("sigma_power", "shape_power")


@dataclass(frozen=True, kw_only=True)
class AutoregressiveEffects(Model):
    """The model of `CredibilityGLM`."""

    margins: str = option(MARGINS)
    dynamic: bool = option(FLAG)
    dependence: str = option(one_of("gaussian", "none"))
    dispersion: str = option(one_of("constant", "power"), default="constant")
    #: For the power form: each target's claims per unit of exposure in the training rows.
    frequency: Sequence[float] = ()
    #: The filter's result depends a little on the targets' order, so the data fix it.
    filter_order: Sequence[int] = ()
    #: The number of Gauss-Hermite nodes for each target; see `for_values`.
    n_nodes: tuple[int, ...] = ()

    mean_rule: ClassVar[MeanRule] = "direct"
    stored_fields: ClassVar[tuple[str, ...]] = ("filter_order", "frequency")
    draws_whole_paths: ClassVar[bool] = True

    @property
    def memory(self) -> Memory:
        return Memory("history", is_proportional=self.dispersion == "constant")

    def shared_parameters(self, targets: Sequence[str]) -> list[SharedParameter]:
        m = len(targets)
        if m > _MAX_TARGETS:
            raise ValueError(
                f"CredibilityGLM takes at most {_MAX_TARGETS} targets; there are {m}. Add up "
                "related targets, or fit them in groups."
            )
        pairs = combinations(range(m), 2) if self.dependence == "gaussian" else ()
        correlations = [Entry((j, k), f"{targets[j]}, {targets[k]}") for j, k in pairs]
        sigmas, persistence = common.per_target(targets, True, 0.0), [Entry((), "", 0.8)]
        has_shapes, has_powers = self.margins == "negbin", self.dispersion == "power"
        sigma_powers = common.per_target(targets, has_powers, 0.0)
        shape_powers = common.per_target(targets, has_powers and has_shapes, 0.0)
        return [
            # One period cannot tell overdispersion from a lasting random effect.
            replace(common.shape(targets, has_shapes), needs_past=True),
            SharedParameter("sigma", (m,), sigmas, (0.0, _MAX_SIGMA), domain=(0, 10)),
            SharedParameter(
                "correlation",
                (m, m),
                correlations,
                (-1.0, 1.0),
                tie="correlation",
                fisher_interval=True,
            ),
            SharedParameter(
                "persistence", (), persistence * self.dynamic, (0.0, 1.0), 1.0, needs_past=True
            ),
            SharedParameter("sigma_power", (m,), sigma_powers, (0.0, 1.0)),
            SharedParameter("shape_power", (m,), shape_powers, (0.0, 1.0), needs_past=True),
            *common.coupling(targets),
        ]

    def for_sample(self, sample: AnySample) -> Self:
        """The targets with the most claims come first: their updates are the closest to normal."""

        def sort_keys(partition: Sample) -> Array:
            y = partition.in_use(partition.y).astype(float)
            weighted = y * partition.weights_in_use()
            return np.array(
                [(weighted * multiplier).sum(axis=1) for multiplier in (y.sum(axis=0) ** 2, y, 1.0)]
            )

        order = np.lexsort(-sample.reduce(sort_keys)).tolist()
        model = replace(self, filter_order=order, n_nodes=(nodes_for(1.0),) * len(order))
        if self.dispersion == "constant":
            return model
        claims, exposure, _ = sample.reduce(totals_by_target)
        # A target without claims has no frequency to speak of, and any positive number will do.
        frequency = np.where(claims > 0, claims, 1.0) / np.where(exposure > 0, exposure, 1.0)
        return replace(model, frequency=frequency.tolist())

    def for_values(self, values: Mapping[str, Array]) -> Self:
        """Choose the nodes and, if the parameters come without a filter order, one by the rates."""
        order = self.filter_order
        if not np.size(order):
            keys = [values[name].T for name in ("coef", "shape", "sigma", "intercept")]
            order = np.lexsort(-np.vstack(keys)).tolist()
        # Under a power, the nodes suit a class with a tenth of the average frequency.
        loading = loading_at(Jet(values["sigma"] ** 2), Jet(10.0 ** values["sigma_power"])).value
        n_nodes = tuple(map(nodes_for, values["sigma"] * loading))
        return replace(self, filter_order=order, n_nodes=n_nodes)

    def _filter_parameters(self, parameters: Parameters) -> FilterParameters:
        m = len(self.n_nodes)
        dispersion, sigma_power, shape_power = (
            tuple(common.entry(parameters, name, j) for j in range(m))
            for name in ("dispersion", "sigma_power", "shape_power")
        )
        return FilterParameters(
            covariance_entries(parameters, m),
            parameters["persistence"].get((), Jet(1.0)),
            dispersion,
            sigma_power,
            shape_power,
            tuple(self.frequency),
            tuple(self.filter_order),
            self.n_nodes,
        )

    def distribution(self, parameters: Parameters, rows: Rows) -> ConditionalDistribution:
        assert rows.past is not None
        params = self._filter_parameters(parameters)
        return lognormal_distribution(params, rows, *predicted_effects(params, rows.past))

    def draw_paths(
        self, parameters: Parameters, first: Rows, paths: Past, rng: np.random.Generator
    ) -> Array:
        assert first.past is not None
        params = self._filter_parameters(parameters)
        return draw_count_paths(params, *predicted_effects(params, first.past), paths, rng)

    def log_likelihood(
        self, parameters: Parameters, rows: Rows, y: Array, counted: Array | None
    ) -> Jet:
        assert rows.past is not None
        if any(parameters.get(name) for name in ("root", "sigma", "shape_power")):
            return filter_log_likelihood(self._filter_parameters(parameters), rows.past, counted)
        terms = Sarmanov(common.margins(parameters, rows.rates, None), {}).log_pmf(y)
        return terms if counted is None else terms * counted.astype(float)

    def likelihood(self, sample: AnySample) -> Likelihood:
        return Likelihood(self.log_likelihood, hessian_cost=5.0)

    def maximise(
        self, optimizer: Optimizer, objective: Objective, x: Array, warm: bool
    ) -> Estimate:
        layout = objective.layout
        if warm:
            start = _off_the_boundary(layout.attributes(x))
        else:
            of_effects = layout.named("sigma", "correlation", "persistence", *_POWERS)
            separate = replace(  # plain regressions, whose Hessian is cheap
                objective,
                likelihood=replace(objective.likelihood, hessian_cost=0.0),
                is_free=objective.is_free & ~of_effects,
            )
            x = optimizer.approach_on_pilot(separate, x)[0]
            start = _split_overdispersion(layout.attributes(x), self.dependence != "none")
        coef = layout.coefficients(x)
        point, solution = self._solve(optimizer, objective, coef, start)
        restarts = [
            (start | {"persistence": np.array(persistence)}, "persistence")
            for persistence in ((1.0, 0.0) if _may_be_local_optimum(point, solution) else ())
        ]
        for restart, fixed in [*restarts, *_with_idle_powers_raised(point, solution)]:
            if not optimizer.is_out_of_iterations:
                new_point, new_solution = self._solve(optimizer, objective, coef, restart, fixed)
                gain = solution.point.value - new_solution.point.value
                if new_solution.converged and gain > 1e-9:
                    point, solution = new_point, new_solution
        point = replace(point, x=np.where(_idle_powers(point), 0.0, point.x))
        return point.to_estimate(replace(solution, point=solution.point._replace(x=point.x)))

    def _solve(
        self,
        optimizer: Optimizer,
        reported: Objective,
        coef: Array,
        start: Values,
        *fixed_at_first: str,
    ) -> tuple[CholeskyPoint, Solution]:
        """Approach the optimum roughly, then finish with the nodes that suit the estimates."""
        # Nothing is known of a target without claims, so its later claims may not move the others.
        has_claims = reported.sample.reduce(totals_by_target)[0] > 0
        point = CholeskyPoint.at(reported, coef, start | {"sigma": start["sigma"] * has_claims})
        objective = self._with_suitable_nodes(point).objective
        is_free = objective.is_free & ~objective.layout.named(*fixed_at_first)
        x, hessian = optimizer.approach_on_pilot(replace(objective, is_free=is_free), point.x)
        return self._with_suitable_nodes(replace(point, x=x)).solve(
            optimizer, None if fixed_at_first else hessian
        )

    def _with_suitable_nodes(self, point: CholeskyPoint) -> CholeskyPoint:
        likelihood = self.for_values(point.values).likelihood(point.objective.sample)
        return replace(point, objective=replace(point.objective, likelihood=likelihood))

    def assess(self, objective: Objective, x: Array, maximum: float) -> dict[str, float]:
        """The fit takes a period's counts one at a time; `score` integrates over them jointly."""
        model = self.for_values(objective.layout.attributes(x))
        scored = replace(objective.likelihood, terms=model.scored_log_likelihood)
        return {"log_likelihood": replace(objective, likelihood=scored).log_likelihood(x)}

    def heavy_tail_message(self, values: Mapping[str, Array], targets: Sequence[str]) -> str:
        wide = [
            k for k, sigma in zip(targets, values["sigma"], strict=True) if sigma > _WARNING_SIGMA
        ]
        if not wide:
            return ""
        return (
            f"The sigma of {', '.join(wide)} is above {_WARNING_SIGMA:g} "
            f"(the limit is {_MAX_SIGMA:g}), as when a few subjects have nearly all the claims. "
            "The means then rest on a far tail that the data do not show, and can be several times "
            "too high. Do not price such a target with this model before checking its predicted "
            "against its observed total."
        )

    def check_parameters(self, parameters: Parameters, m: int) -> None:
        order = np.asarray(self.filter_order)
        if order.dtype.kind != "i" or not np.array_equal(np.sort(order, axis=None), range(m)):
            raise ValueError(f"filter_order must list the positions 0 to {m - 1}, once each.")
        frequency = np.asarray(self.frequency, dtype=float)
        is_positive = frequency.shape == (m,) and (np.isfinite(frequency) & (frequency > 0)).all()
        if self.dispersion == "power" and not is_positive:
            raise ValueError(
                f'With dispersion="power" the model needs frequency, a list of {m} positive '
                "number(s): each target's claims per unit of exposure, at which its sigma and its "
                "shape hold."
            )
        correlation = np.eye(m)
        for (j, k), entry in parameters["correlation"].items():
            correlation[j, k] = correlation[k, j] = entry.value
        if (least := np.linalg.eigvalsh(correlation)[0]) < -1e-9:
            raise ValueError(
                f"correlation has the eigenvalue {least:.3g}, so no random effects can be "
                "correlated in this way. It must be positive semidefinite."
            )


def _may_be_local_optimum(point: CholeskyPoint, solution: Solution) -> bool:
    """Whether the persistence is so weakly identified that another may give a higher optimum."""
    objective = point.objective
    free = objective.is_free & objective.layout.named("persistence")
    if not free.any() or not solution.converged:
        return False
    covariance = inverse_information(objective, solution.point, solution.normals)
    standard_error = np.sqrt(np.diag(covariance)[free].item() / objective.sample.total_weight)
    is_weak = point.values["persistence"] < 1 and not 0 < standard_error < 0.1
    return bool(is_weak or point.values["sigma"].min() < 0.05)


def _idle_powers(point: CholeskyPoint) -> Array:
    """A mask of the powers that have nothing to act on: a sigma of 0, or an infinite shape."""
    layout, values = point.objective.layout, point.values
    is_idle = {"sigma_power": values["sigma"] == 0, "shape_power": np.isinf(values["shape"])}
    shared = [x.name in is_idle and is_idle[x.name][entry.position] for x, entry in layout.entries]
    return np.array([False] * layout.n_coefficients + shared, dtype=bool)


def _with_idle_powers_raised(point: CholeskyPoint, solution: Solution) -> list[tuple[Values, str]]:
    """A start at which to try again, if a shape that is infinite would not be so under a power."""
    objective = point.objective
    is_raised = _idle_powers(point) & objective.is_free & objective.layout.named("shape_power")
    if not is_raised.any() or not solution.converged:
        return []
    probe = replace(point, x=np.where(is_raised, 1.0, point.x))
    slopes = objective.evaluate(probe.x).gradient[objective.layout.named("shape")]
    if (slopes[np.isinf(point.values["shape"])] >= 0).all():
        return []
    return [(_off_the_boundary(probe.values), "shape_power")]


def _split_overdispersion(values: Values, correlated: bool) -> Values:
    """A start from separate regressions: the effects take over most of their overdispersion."""
    log_scale_var, m = np.log1p(1.0 / values["shape"]), len(values["shape"])
    return values | {
        "shape": 1.0 / np.expm1(0.3 * log_scale_var),
        "sigma": np.sqrt(
            np.clip(0.7 * log_scale_var, 0.25 if not log_scale_var.any() else 0.04, 2.0)
        ),
        "correlation": np.eye(m) + 0.3 * correlated * (1.0 - np.eye(m)),
    }


def _off_the_boundary(values: Values) -> Values:
    """A start whose covariance has full rank, so that every pivot is estimated again."""
    cov = covariance_matrix(values)
    cov += max(1e-3 - np.linalg.eigvalsh(cov)[0], 0.0) * np.eye(len(cov))
    sigma = np.sqrt(np.diag(cov))
    return values | {"sigma": sigma, "correlation": cov / np.outer(sigma, sigma)}


@dataclass(kw_only=True, repr=False, eq=False)
class CredibilityGLM(CountRegressor):
    """Negative binomial counts with correlated lognormal random effects that follow an AR(1).

    ``Y_j ~ NB(shape_j, mu_j exp(u_j - sigma_j^2 / 2))``, independently given the subject's effects
    ``u ~ Normal(0, Sigma)``, which follow an autoregression over time. So ``mu`` is a new
    customer's mean, the shape sets the overdispersion within one period, old claims fade, and one
    cover's claims inform the others' prices. An assumed-density filter approximates the
    distribution of ``u`` given each subject's past by a normal one.

    Parameters
    ----------
    margins : {"negbin", "poisson"}, default="negbin"
    dynamic : bool, default=True
        Whether to estimate the persistence; otherwise it is 1.
    dependence : {"gaussian", "none"}, default="gaussian"
        Whether the targets' random effects are correlated.
    dispersion : {"constant", "power"}, default="constant"
        With "power", credibility depends on the size of the risk. The random effect's relative
        variance falls as a power of the class's claim frequency, and the shape rises as a power of
        the subject's own expected frequency.
    {shared_parameters}

    Attributes
    ----------
    sigma_ : ndarray of shape (m,)
        The random effects' standard deviations.
    correlation_ : ndarray of shape (m, m)
    persistence_ : float
        The correlation of a random effect with itself one period later.
    sigma_power_, shape_power_ : ndarray of shape (m,)
        The two powers, from 0 to 1. They are 0 in the constant form.
    frequency_ : list of float
        In the power form, each target's claims per unit of exposure in the training rows, which is
        where ``sigma_`` and ``shape_`` hold. It is empty in the constant form.
    filter_order_ : list of int
        The order in which the filter takes in a period's counts: the most frequent first.
    {shared_attributes}

    Examples
    --------
    >>> from skcount import CredibilityGLM
    >>> model = CredibilityGLM().set_fitted_params(
    ...     intercept=[-2.0, -2.0], coef=[[0.0], [0.0]], shape=[2.0, 2.0],
    ...     sigma=[0.8, 0.8], correlation=[0.6], persistence=0.9,
    ... )
    >>> model.experience_factor([[0]], y_lag=[[2, 0]]).round(1).tolist()
    [[2.1, 1.5]]
    """

    margins: str = "negbin"
    dynamic: bool = True
    dependence: str = "gaussian"
    dispersion: str = "constant"

    _model_class: ClassVar[type[Model]] = AutoregressiveEffects
