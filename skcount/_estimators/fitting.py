"""`fit`: from the user's data to fitted attributes."""

from __future__ import annotations

import warnings
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skcount._arrays import Array
from skcount._estimators import training
from skcount._estimators.fingerprint import fingerprint, signatures
from skcount._estimators.report import Report
from skcount._estimators.situation import linear_predictors
from skcount._estimators.storage import Storable
from skcount._fitting.columns import survey
from skcount._fitting.layout import Layout
from skcount._fitting.objective import Objective
from skcount._fitting.sample import Sample
from skcount._fitting.strategy import Search, pilot_sample
from skcount._inputs.data import Data, Reader, Schema
from skcount._inputs.history import History, Timeline
from skcount._inputs.roles import OPTIONS
from skcount._parallel import serial_blas
from skcount.distributions._source import check_table_size
from skcount.exceptions import UnboundedEstimateWarning

#: Under metadata routing, the row inputs are requested without the user having to ask.
ROW_INPUTS = dict.fromkeys(OPTIONS, True)


class Fittable(Storable):
    __metadata_request__fit = ROW_INPUTS

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        y_lag: Any = None,
        exposure: Any = None,
        ids: Any = None,
        time: Any = None,
    ) -> Self:
        """Fit by maximum likelihood. A fit that fails leaves the estimator as it was.

        Parameters
        ----------
        X : data frame, array or sparse matrix of shape (n, p)
            The features, and any role columns named in the constructor.
        y : data frame or array of shape (n, m) or (n,)
        sample_weight : array of shape (n,), optional
            Weights count as repeated rows. With a long memory they must be constant within an id.
        y_lag : array of shape (n, m) or (n, lags, m), optional
            Past counts, most recent first. NaN is unknown.
        exposure : float or array of shape (n,) or (n, m), optional
            Zero means that the cover is not held.
        ids, time : arrays of shape (n,), optional
            Each row's subject and period, by which its past is looked up when there is no
            ``y_lag``.

        Returns
        -------
        self
        """
        self._check_options()
        keywords = {"y_lag": y_lag, "exposure": exposure, "ids": ids, "time": time}
        schema, data = self._reader().read_training(X, y, sample_weight, keywords)
        fresh = self._unfitted_copy()
        # BLAS threads only slow down the small products of a fit, unless it is very wide.
        is_narrow = data.design.n_columns < 300
        with np.errstate(all="ignore"), serial_blas() if is_narrow else nullcontext():
            caution = fresh._fit(schema, data, self if self.warm_start else None)
        if not fresh.converged_:
            warnings.warn(
                f"{type(self).__name__} stopped short of the optimum after {fresh.n_iter_} "
                "iterations. Raise max_iter, or simplify the model (fewer features, or a larger "
                "alpha).",
                ConvergenceWarning,
                stacklevel=2,
            )
        elif caution:
            warnings.warn(caution, UnboundedEstimateWarning, stacklevel=2)
        self._become(fresh)
        return self

    def _reader(self) -> Reader:
        specs = {role: getattr(self, option) for role, option in OPTIONS.items()}
        return Reader(type(self).__name__, specs, self.freq, self._count_limit())

    def _fit(self, schema: Schema, data: Data, previous: Fittable | None) -> str:
        """Fit a fresh copy; return what the user should be warned of."""
        self._lags_in_fit = 0 if data.lags is None else len(data.lags)
        self._prepare(schema)
        shared, coefficients = self._shared(schema.target_names), self._coefficients(schema)
        wanted = coefficients.wanted(schema, data.design.positions, self._predictors())
        wanted[: len(schema.target_names), 0] = self.fit_intercept
        check_table_size(
            wanted.size**2,
            f"The Hessian of {wanted.size:,} coefficients",
            "Use fewer features or factor levels.",
        )
        order = data.keys.unique_order() if data.keys else None
        sample = training.training_sample(data, self._memory(), order, type(self).__name__)
        centre = np.zeros(wanted.shape[1])
        if self.fit_intercept:
            probe = sample.in_use(np.arange(data.n_rows))[:: max(sample.n_rows // 512, 1)]
            sample = replace(sample, design=sample.design.centred(probe))
            centre = np.asarray(sample.design.centre)
        clusters = (
            training.clusters(sample, data.keys, order) if self.cov_type == "robust" else None
        )
        compact = sample.merged()
        self.fingerprint_ = fingerprint(sample, schema.target_names)
        inputs = signatures(compact, schema.target_names, schema.design_names, self.n_jobs)
        compact = compact.sorted_by_work() if compact.n_rows > 100_000 else compact
        layout = Layout(*self._survey(compact, wanted), shared)
        ridge = np.zeros(layout.size)
        ridge[: layout.n_coefficients] = (layout.column_of > 0) / layout.scale[
            layout.column_of
        ] ** 2
        held = layout.named(*(b.name for b in shared if b.needs_past and not compact.has_past()))
        model = self._model(compact)
        objective = Objective(model, compact, layout, self.alpha * ridge, ~held, self.n_jobs)
        search = Search(self.tol, self.max_iter, bool(self.verbose))
        estimate = self._optimise(
            search, objective, *self._first_point(objective, schema, previous)
        )
        objective, point = estimate.equations[-1]
        layout = objective.layout

        coef = layout.coefficients(point.x)
        coef[:, 0] -= coef @ centre
        values, remaining = coefficients.views(coef), iter(layout.shared_values(point.x))
        for block in shared:
            values[block.name] = block.to_attribute([next(remaining) for _ in block.entries])
        self._adopt(schema, values)
        cov = None if self.cov_type is None else estimate.covariance(clusters)
        self._report = Report.of(wanted, objective, estimate.solution, cov, centre, inputs)
        self.converged_, self.n_iter_ = bool(estimate.solution.converged), search.n_iter
        self.n_params_, self.n_samples_fit_ = int((~held).sum()), sample.total_weight
        self.log_likelihood_ = float(objective.penalty(point.x) - point.value) * sample.total_weight
        self._finish(compact, objective, point.x)
        self.aic_ = 2 * self.n_params_ - 2 * self.log_likelihood_
        self.bic_ = float(np.log(sample.total_weight)) * self.n_params_ - 2 * self.log_likelihood_
        if self._memory().is_needed and data.keys and data.keys.time is not None:
            timeline = self._timeline(data, order, data.y)
            self._history = History(data.keys.labels, data.keys.time_unit, timeline)
        return self._report.warning(self.params_.index, compact, schema.target_names)

    def _prepare(self, schema: Schema) -> None:
        """Refuse what can be refused, and settle what must be settled, before the work starts."""

    def _survey(self, sample: Sample, wanted: Array) -> tuple[Array, Array]:
        """The coefficients to estimate, and the columns' sizes."""
        pilot = pilot_sample(sample, wanted.size)
        active, scale = survey(pilot, wanted, self.n_jobs)
        if pilot is not sample and (active != wanted).any():
            active, scale = survey(sample, wanted, self.n_jobs)
        if self.alpha > 0:  # the penalty shares an effect among collinear columns
            active[:, 1:] = wanted[:, 1:]
        return active, scale

    def _first_point(
        self, objective: Objective, schema: Schema, previous: Fittable | None
    ) -> tuple[Array, bool]:
        """Where the solver starts, and whether that is the previous fit."""
        layout, pilot = objective.layout, pilot_sample(objective.sample, objective.layout.size)
        cold = _point(objective, *self._start(pilot, layout.active))
        if (
            previous is None
            or not previous.__sklearn_is_fitted__()
            or previous._fitted_options != self._model_options()
            or previous._coefficients(previous._schema) != self._coefficients(schema)
        ):
            return cold, False
        coef = previous._coefficient_matrix()
        if pilot.design.centre is not None:
            coef[:, 0] += (coef * layout.active) @ pilot.design.centre
        given = {block.name: getattr(previous, block.name + "_") for block in layout.shared}
        warm, rough = _point(objective, coef, given), replace(objective, sample=pilot)
        # On other data, the previous fit may lie so far off that the likelihood is flat there.
        helps = rough.log_likelihood(warm) > rough.log_likelihood(cold)
        return (warm, True) if helps else (cold, False)

    def _timeline(
        self, data: Data, order: Array | None, y: Array | None, eta: Array | None = None
    ) -> Timeline:
        """What a later row needs to know of these rows."""
        assert data.keys is not None and y is not None
        columns = {"y": y}
        if self._memory().kind == "history":
            if eta is None:
                eta = linear_predictors(data.design, self._coefficient_matrix(), self.n_jobs)
            columns |= {"eta": eta, "exposure": data.exposure}
        return Timeline.of(data.keys, order, columns)


def _point(objective: Objective, coef: Array, given: dict[str, Array]) -> Array:
    """The solver's vector, with the default start for the shared parameters not ``given``."""
    layout = objective.layout
    shared: list[float] = []
    for block in layout.shared:
        default = [entry.start for entry in block.entries]
        shared.extend(block.from_attribute(given[block.name]) if block.name in given else default)
    moving = objective.moving[layout.n_coefficients :]
    neutral = [block.neutral for block, _ in layout.entries]
    return layout.pack(coef, np.where(moving, shared, neutral))
