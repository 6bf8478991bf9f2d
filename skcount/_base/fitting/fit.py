"""From validated data to a fitted model.

`fit_model` sets up the `Problem`, chooses a start, maximises the penalised likelihood, gathers the
results in a `Fitted`, and warns of what the user should know.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from skcount._base.fitting.balance import imbalance
from skcount._base.fitting.calendar import check_trend_beside_lags, typical_exposure, with_trend
from skcount._base.fitting.coding import Coding
from skcount._base.fitting.diagnostics import (
    coefficient_edf,
    diagnose,
    fingerprint,
    signatures,
    term_figures,
    with_spreads,
)
from skcount._base.fitting.fit_warnings import missed_dependence, warn_of_estimates
from skcount._base.fitting.leverage import warn_of_leverage
from skcount._base.fitting.problem import Problem, Specification
from skcount._base.fitting.training import (
    TrainingSamples,
    check_no_target_among,
    prepare_training,
    with_empty_cells,
)
from skcount._base.model.fitted import Diagnostics, Fitted
from skcount._base.model.model import Model
from skcount._base.prediction.predictor import as_timeline
from skcount._data.design.schema import Schema
from skcount._data.history.timeline import History
from skcount._data.reader import Data
from skcount._optimize.objective import Objective
from skcount._optimize.sample import AnySample, Sample
from skcount._optimize.smoothing import Penalty, maximise_penalised
from skcount._optimize.strategy import Estimate, Optimizer, pilot_of
from skcount._utils.arrays import Array, check_table_size
from skcount._utils.messages import Progress, option_name, warn
from skcount._utils.parallel import InMemory, Partitions, serial_blas
from skcount.distributions._grid import default_max_counts, read_max_counts
from skcount.exceptions import BalanceWarning, CollinearityWarning, DependenceWarning


@dataclass(frozen=True)
class FitOptions:
    """The estimator's options that say how to fit, as opposed to what the model is."""

    estimator: str
    #: By prefix of the linear predictors: the option that chooses their features.
    features: Mapping[str, Any]
    fit_intercept: bool
    alpha: float
    cov_type: str | None
    max_count: Any
    tol: float
    max_iter: int
    verbose: bool
    n_jobs: int | None
    trend: str | float | None


def fit_model(
    model: Model,
    schema: Schema,
    data: Partitions[Data],
    options: FitOptions,
    previous: Fitted | None,
) -> Fitted:
    """Fit by maximum likelihood, starting from ``previous`` if that helps."""
    # BLAS threads only slow down the small products of a fit, unless it is very wide.
    with (
        np.errstate(all="ignore"),
        serial_blas() if len(schema.design_names) < 1000 else nullcontext(),
    ):
        progress = Progress(options.verbose)
        problem, training = _set_up_problem(model, schema, data, options)
        model, optimizer = problem.model, Optimizer(options.tol, options.max_iter, progress)
        progress.say(
            f"{options.estimator}: {problem.layout.size:,} parameters, "
            f"{training.rows.n_rows:,} rows; it stops at a gain of about {options.tol:.0e}"
        )
        estimate, penalty = maximise_penalised(
            model.maximise, optimizer, problem.objective, *_choose_start(problem, previous)
        )
        progress.say("standard errors and checks")
        fitted = _collect_results(problem, training, estimate, penalty, options)
        fitted = replace(
            fitted,
            statistics=fitted.statistics | {"n_iter": optimizer.n_iter},
            history=_history_to_store(fitted, data, options.n_jobs),
        )
        x = estimate.solution.point.x
        dependence_message = missed_dependence(model, estimate.objective, x, fitted.targets)
        # A fit that did not converge, or has a heavy tail, gets that warning instead.
        balance_message = ""
        if estimate.solution.converged and not model.heavy_tail_message(
            fitted.values, fitted.targets
        ):
            balance_message = imbalance(model, estimate.objective, x, fitted.schema)
        progress.say(f"done: log-likelihood {fitted.statistics['log_likelihood']:,.2f}")
        _warn_of_dropped_columns(problem)
        warn_of_leverage(fitted.schema, training.rows)
    warn_of_estimates(fitted, training.sample, options.estimator)
    if dependence_message:
        warn(dependence_message, DependenceWarning)
    if balance_message:
        warn(balance_message, BalanceWarning)
    return fitted


def _set_up_problem(
    model: Model, schema: Schema, data: Partitions[Data], options: FitOptions
) -> tuple[Problem, TrainingSamples]:
    """Check the options against the data, and build the objective and the training samples."""
    schema = with_trend(with_empty_cells(schema, data), data, options.trend)
    check_no_target_among(schema, data)
    specification = _check_specification(model, schema, data, options)
    schema = specification.with_bases_kept(schema)
    n_lag_columns = model.coefficients(schema).shape[1] - schema.trend_columns.stop
    if n_lag_columns:
        typical = typical_exposure(data, len(schema.target_names))
        model = model.with_stored_fields({"typical_exposure": typical})
    coding = Coding.of(schema, data, options.alpha > 0, n_lag_columns)
    training = prepare_training(
        data, coding, model.memory, options.estimator, options.fit_intercept, options.cov_type
    )
    check_trend_beside_lags(schema.trend, training.rows)
    model = model.for_sample(training.sample)
    problem = Problem.of(
        model, coding, specification, training.sample, options.alpha, options.n_jobs
    )
    return problem, training


def _check_specification(
    model: Model, schema: Schema, data: Partitions[Data], options: FitOptions
) -> Specification:
    """Each linear predictor's terms, after the checks that can be made before the fit."""
    if options.max_count is not None:
        read_max_counts(options.max_count, schema.target_names)
    model.shared_parameters(schema.target_names)  # refuses too many targets
    coefficients = model.coefficients(schema)
    uses = coefficients.uses(
        schema, data.first(lambda partition: partition.design.positions), options.features
    )
    size = int(np.prod(coefficients.shape))
    check_table_size(
        size**2, f"The Hessian of {size:,} coefficients", "Use fewer features or factor levels."
    )
    for feature in () if options.fit_intercept else schema.features:
        if feature.shrunk or (not feature.is_number and (feature.knots or feature.direction)):
            raise ValueError(
                f"{feature.name!r} is a smooth, shrunk or monotone term, which is measured from "
                "the intercept. Set fit_intercept=True."
            )
    has_intercept = options.fit_intercept | (np.arange(len(uses)) >= len(schema.target_names))
    return Specification(uses, has_intercept)


def _choose_start(problem: Problem, previous: Fitted | None) -> tuple[Penalty, tuple[Array, bool]]:
    """The first penalty, where the solver starts, and whether that is the previous fit."""
    model, objective, coding = problem.model, problem.objective, problem.coding
    pilot = pilot_of(objective)
    starts_at_zero = coding.by_column(
        np.array([t.term.is_penalised for t in coding.terms], bool), False
    )
    coef, shared = model.start(pilot, objective.layout.active & ~starts_at_zero, problem.alpha)
    coef[:, 0] -= problem.log_mean_offsets(pilot)
    cold = _starting_vector(objective, coef, shared)
    if (
        previous is None
        or previous.model.options != model.options
        or previous.coefficients != model.coefficients(coding.schema)
    ):
        return problem.penalty(), (cold, False)
    warm = _starting_vector(
        objective, problem.from_reported(previous.coefficient_matrix()), previous.values
    )
    # On other data, the previous fit may lie so far off that the likelihood is flat there.
    on_pilot, terms = replace(objective, sample=pilot), previous.diagnostics.terms
    if on_pilot.log_likelihood(warm) > on_pilot.log_likelihood(cold):
        return problem.penalty(None if terms is None else terms.strength), (warm, True)
    return problem.penalty(), (cold, False)


def _starting_vector(objective: Objective, coef: Array, given: Mapping[str, Array]) -> Array:
    """The solver's vector, with the default start for the shared parameters not ``given``."""
    layout = objective.layout
    shared: list[float] = []
    for parameter in layout.shared_parameters:
        default = [entry.start for entry in parameter.entries]
        shared.extend(
            parameter.from_attribute(given[parameter.name]) if parameter.name in given else default
        )
    is_free = objective.is_free[layout.n_coefficients :]
    neutral = [parameter.neutral for parameter, _ in layout.entries]
    return layout.pack(coef, np.where(is_free, shared, neutral))


def _collect_results(
    problem: Problem,
    training: TrainingSamples,
    estimate: Estimate,
    penalty: Penalty,
    options: FitOptions,
) -> Fitted:
    """The record of a fit: its estimates, diagnostics and statistics."""
    model, schema = problem.model, problem.coding.schema
    coef, edf = problem.reported_coefficients(estimate.solution.point.x), coefficient_edf(estimate)
    diagnostics = _diagnose(problem, training, estimate, penalty, edf, options)
    assert diagnostics.terms is not None
    shared = estimate.objective.layout.attributes(estimate.solution.point.x)
    return Fitted(
        model,
        schema,
        model.coefficients(schema).views(coef) | shared,
        _choose_max_count(model, schema, training.sample, options.max_count),
        replace(diagnostics, terms=with_spreads(diagnostics.terms, schema, coef, training.rows)),
        _fit_statistics(model, schema, training, estimate, edf),
    )


def _choose_max_count(model: Model, schema: Schema, sample: AnySample, choice: Any) -> Array | None:
    """Each target's top level in ``predict_proba``: as chosen, or else from the training counts."""
    if model.count_limit is None:
        return None
    if choice is None:
        size = 1 + sample.reduce(lambda partition: int(partition.y.max()), max)

        def frequencies(partition: Sample) -> Array:
            rows = partition.in_table_order
            weights = None if rows.data.weights is None else rows.weights_in_use()
            return np.array([np.bincount(rows.in_use(y), weights, size) for y in rows.y], float)

        choice = default_max_counts(sample.reduce(frequencies))
    return read_max_counts(choice, schema.target_names)


def _diagnose(
    problem: Problem,
    training: TrainingSamples,
    estimate: Estimate,
    penalty: Penalty,
    edf: Array,
    options: FitOptions,
) -> Diagnostics:
    coding, cov = problem.coding, None
    if options.cov_type is not None:
        clusters = training.clusters and training.clusters.with_design(problem.design)
        cov = estimate.covariance(clusters, penalty.estimated())
    return replace(
        diagnose(problem, estimate, cov),
        signatures=signatures(
            training.sample, coding.schema.target_names, coding.names, options.n_jobs
        ),
        composite=training.is_composite,
        terms=term_figures(problem, estimate, penalty, edf, cov),
    )


def _fit_statistics(
    model: Model,
    schema: Schema,
    training: TrainingSamples,
    estimate: Estimate,
    edf: Array,
) -> dict[str, Any]:
    objective, point = estimate.objective, estimate.solution.point
    n_rows = training.rows.total_weight
    n_params = objective.is_free[len(edf) :].sum() + edf.sum()
    n_params = float(n_params) if objective.penalty_matrix.nnz else int(n_params)
    maximum = float(objective.penalty(point.x) - point.value) * n_rows
    assessed = model.assess(objective, point.x, maximum)
    return {
        **assessed,
        "n_params": n_params,
        "aic": 2 * n_params - 2 * assessed["log_likelihood"],
        "bic": float(np.log(n_rows)) * n_params - 2 * assessed["log_likelihood"],
        "converged": bool(estimate.solution.converged),
        "n_samples_fit": n_rows,
        "fingerprint": fingerprint(training.rows, schema.target_names),
    }


def _history_to_store(fitted: Fitted, rows: Partitions[Data], n_jobs: int | None) -> History | None:
    """The training rows as the past of later ones, if they are in memory and have times."""
    if not fitted.model.memory.is_needed or not isinstance(rows, InMemory):
        return None
    data, keys = rows.item, rows.item.keys
    if keys is None or keys.time is None or keys.are_unrelated:
        return None
    data = replace(data, design=fitted.schema.with_parts(data.design, data.design.values))
    return History(keys.labels, keys.time_unit, as_timeline(fitted, data, n_jobs))


def _warn_of_dropped_columns(problem: Problem) -> None:
    if dropped := [*compress(problem.coding.names, problem.too_collinear[1:])]:
        warn(
            f"The columns {dropped} are left out: they differ from a combination of earlier ones, "
            "but by too little to be fitted. Centre a number before you take its powers, or name "
            "it in " + option_name("smooth") + ".",
            CollinearityWarning,
        )
