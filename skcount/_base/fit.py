"""From validated data to a fitted model, in a few named steps."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skcount._arrays import Array, check_table_size
from skcount._base.cautions import warn_of_doubts
from skcount._base.diagnostics import Diagnostics
from skcount._base.fingerprint import fingerprint, signatures
from skcount._base.fitted import Fitted
from skcount._base.model import Model
from skcount._base.prediction import as_timeline
from skcount._base.training import Training, prepare_training
from skcount._fitting.columns import independent_columns
from skcount._fitting.layout import Layout
from skcount._fitting.objective import Objective
from skcount._fitting.sample import Sample
from skcount._fitting.strategy import Estimate, Search, pilot_sample
from skcount._inputs.data import Data, Schema
from skcount._inputs.history import History
from skcount._parallel import serial_blas
from skcount.distributions._grid import default_tops, grid_tops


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


def fit_model(
    model: Model, schema: Schema, data: Data, options: FitOptions, previous: Fitted | None
) -> Fitted:
    """Fit by maximum likelihood, starting from ``previous`` if that helps."""
    # BLAS threads only slow down the small products of a fit, unless it is very wide.
    with np.errstate(all="ignore"), serial_blas() if data.design.n_columns < 300 else nullcontext():
        requested = _check_request(model, schema, data, options)
        training = prepare_training(
            data, model.memory, options.estimator, options.fit_intercept, options.cov_type
        )
        model = model.for_sample(training.sample)
        objective = _build_objective(model, schema, training.sample, requested, options)
        start, is_warm = _choose_start(model, schema, objective, options.alpha, previous)
        search = Search(options.tol, options.max_iter, options.verbose)
        estimate = model.maximise(search, objective, start, is_warm)
        fitted = Fitted(
            model,
            schema,
            _read_values(model, schema, estimate, training.centre),
            _choose_max_count(model, schema, training.sample, options.max_count),
            _diagnose(schema, training, estimate, requested, options),
            _measure(model, schema, training, estimate, search.n_iter),
        )
        fitted = replace(fitted, history=_keep_history(fitted, data, options.n_jobs))
    warn_of_doubts(fitted, training.sample, options.estimator)
    return fitted


def _check_request(model: Model, schema: Schema, data: Data, options: FitOptions) -> Array:
    """Refuse what can be refused before the work starts; return the requested coefficients."""
    if options.max_count is not None:
        grid_tops(options.max_count, schema.target_names)
    model.shared(schema.target_names)  # refuses too many targets
    coefficients = model.coefficients(schema)
    requested = coefficients.requested(schema, data.design.positions, options.features)
    requested[: len(schema.target_names), 0] = options.fit_intercept
    check_table_size(
        requested.size**2,
        f"The Hessian of {requested.size:,} coefficients",
        "Use fewer features or factor levels.",
    )
    return requested


def _build_objective(
    model: Model, schema: Schema, sample: Sample, requested: Array, options: FitOptions
) -> Objective:
    active, scale = _estimable(sample, requested, options)
    layout = Layout(active, scale, model.shared(schema.target_names))
    ridge = np.zeros(layout.size)
    ridge[: layout.n_coefficients] = (layout.column_of > 0) / scale[layout.column_of] ** 2
    moving = np.ones(layout.size, dtype=bool)
    if not sample.has_past():
        moving = ~layout.named(*(block.name for block in layout.shared if block.needs_past))
    likelihood = model.likelihood(sample)
    return Objective(likelihood, sample, layout, options.alpha * ridge, moving, options.n_jobs)


def _estimable(sample: Sample, requested: Array, options: FitOptions) -> tuple[Array, Array]:
    """The coefficients to estimate, and the columns' sizes."""
    pilot = pilot_sample(sample, requested.size)
    active, scale = independent_columns(pilot, requested, options.n_jobs)
    if pilot is not sample and (active != requested).any():
        active, scale = independent_columns(sample, requested, options.n_jobs)
    if options.alpha > 0:  # the penalty shares an effect among collinear columns
        active[:, 1:] = requested[:, 1:]
    return active, scale


def _choose_start(
    model: Model, schema: Schema, objective: Objective, alpha: float, previous: Fitted | None
) -> tuple[Array, bool]:
    """Where the solver starts, and whether that is the previous fit."""
    layout, pilot = objective.layout, pilot_sample(objective.sample, objective.layout.size)
    cold = _point(objective, *model.start(pilot, layout.active, alpha))
    if (
        previous is None
        or previous.model.options != model.options
        or previous.coefficients != model.coefficients(schema)
    ):
        return cold, False
    coef = previous.coefficient_matrix()
    if pilot.design.centre is not None:
        coef[:, 0] += (coef * layout.active) @ pilot.design.centre
    warm, rough = _point(objective, coef, previous.values), replace(objective, sample=pilot)
    # On other data, the previous fit may lie so far off that the likelihood is flat there.
    helps = rough.log_likelihood(warm) > rough.log_likelihood(cold)
    return (warm, True) if helps else (cold, False)


def _point(objective: Objective, coef: Array, given: Mapping[str, Array]) -> Array:
    """The solver's vector, with the default start for the shared parameters not ``given``."""
    layout = objective.layout
    shared: list[float] = []
    for block in layout.shared:
        default = [entry.start for entry in block.entries]
        shared.extend(block.from_attribute(given[block.name]) if block.name in given else default)
    moving = objective.moving[layout.n_coefficients :]
    neutral = [block.neutral for block, _ in layout.entries]
    return layout.pack(coef, np.where(moving, shared, neutral))


def _read_values(
    model: Model, schema: Schema, estimate: Estimate, centre: Array
) -> dict[str, Array]:
    """The estimates by attribute, for columns that are no longer centred."""
    layout, x = estimate.objective.layout, estimate.solution.point.x
    coef = layout.coefficients(x)
    coef[:, 0] -= coef @ centre
    return model.coefficients(schema).views(coef) | layout.attributes(x)


def _choose_max_count(model: Model, schema: Schema, sample: Sample, choice: Any) -> Array | None:
    if model.count_limit is None:
        return None
    if choice is None:
        weights = None if sample.weights is None else sample.in_use(sample.weights)
        choice = default_tops([sample.in_use(y) for y in sample.y], weights)
    return grid_tops(choice, schema.target_names)


def _diagnose(
    schema: Schema, training: Training, estimate: Estimate, requested: Array, options: FitOptions
) -> Diagnostics:
    cov = None if options.cov_type is None else estimate.covariance(training.clusters)
    inputs = signatures(training.sample, schema.target_names, schema.design_names, options.n_jobs)
    found = Diagnostics.of(requested, estimate, cov, training.centre)
    return replace(found, signatures=inputs, composite=training.is_composite)


def _measure(
    model: Model, schema: Schema, training: Training, estimate: Estimate, n_iter: int
) -> dict[str, Any]:
    objective, point = estimate.objective, estimate.solution.point
    n_rows, n_params = training.rows.total_weight, int(objective.moving.sum())
    maximum = float(objective.penalty(point.x) - point.value) * n_rows
    assessed = model.assess(objective, point.x, maximum)
    return {
        **assessed,
        "n_params": n_params,
        "aic": 2 * n_params - 2 * assessed["log_likelihood"],
        "bic": float(np.log(n_rows)) * n_params - 2 * assessed["log_likelihood"],
        "converged": bool(estimate.solution.converged),
        "n_iter": n_iter,
        "n_samples_fit": n_rows,
        "fingerprint": fingerprint(training.rows, schema.target_names),
    }


def _keep_history(fitted: Fitted, data: Data, n_jobs: int | None) -> History | None:
    keys = data.keys
    if not fitted.model.memory.is_needed or keys is None or keys.time is None:
        return None
    return History(keys.labels, keys.time_unit, as_timeline(fitted, data, n_jobs))
