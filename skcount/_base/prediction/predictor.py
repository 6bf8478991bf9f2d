"""From a fitted model and the user's new rows to those rows with their past."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skcount._base.model.fitted import Fitted
from skcount._base.model.model import HOW_TO_PASS_THE_PAST, warn_of_uneven_exposure
from skcount._base.prediction.rows import RowsWithPast, declared_timeline
from skcount._base.prediction.split_periods import PeriodsOfPartition, as_shares_of, join_totals
from skcount._data.dask_frames.frames import Frames, Partition
from skcount._data.dask_frames.reading import read_partition
from skcount._data.dask_frames.shuffle import by_subject
from skcount._data.dask_frames.tasks import on_worker, task
from skcount._data.design.matrix import Design
from skcount._data.design.unseen_levels import unseen_level_corrections
from skcount._data.history.keys import Keys
from skcount._data.history.lags import Lags
from skcount._data.history.timeline import History, Timeline
from skcount._data.reader import Data, Reader
from skcount._data.validation.table import Column
from skcount._data.validation.values import check_total_weight
from skcount._optimize.objective import CHUNK_ROWS
from skcount._utils.arrays import Array, offsets, select, slices
from skcount._utils.messages import warn
from skcount._utils.parallel import ordered_map
from skcount.exceptions import NoHistoryWarning, ReplacedHistoryWarning, UnseenLevelWarning


def linear_predictors(fitted: Fitted, data: Data, n_jobs: int | None) -> Array:
    """``(predictors, n)``, from the intercepts, the features and any trend."""
    schema, coef = fitted.schema, fitted.coefficient_matrix()
    eta = _effects_of_features(data.design, coef, n_jobs)
    for correction in unseen_level_corrections(schema, data.design.values, coef).values():
        eta[: len(correction)] += correction
    if schema.trend is not None:
        trend_coef = coef[:, schema.trend_columns]
        eta += schema.trend.effects(trend_coef, schema.trend.read_time(data.keys, trend_coef))
    return eta


def _effects_of_features(design: Design, coef: Array, n_jobs: int | None) -> Array:
    coef = coef[:, : design.n_columns]
    out = np.empty((len(coef), design.table.n_rows))

    def fill(rows: slice) -> bool:
        out[:, rows] = design.predictors(coef, rows)
        return bool(np.isfinite(out[:, rows]).all())

    size = 1 << 16 if design.is_sparse else max(2**19 // design.n_columns, 64)
    if not all(list(ordered_map(fill, slices(out.shape[1], size), n_jobs))):
        design.check_finite()
        raise ValueError("The features are so large that their linear predictor overflows.")
    return out


def rows_without_past(
    fitted: Fitted, eta: Array, exposure: Array, n_jobs: int | None
) -> RowsWithPast:
    """Rows with these linear predictors and exposures, whose past is still to be attached."""
    model, m = fitted.model.for_values(fitted.values), len(fitted.targets)
    lag_coef = fitted.coefficient_matrix()[:, fitted.coefficients.first_lag_column :]
    points = model.integration_points(m)
    size = CHUNK_ROWS if points is None else max(4 * CHUNK_ROWS // points, 32)
    return RowsWithPast(model, fitted.parameters(), eta, exposure, m, lag_coef, size, n_jobs)


def as_timeline(
    fitted: Fitted, data: Data, n_jobs: int | None, eta: Array | None = None
) -> Timeline:
    """What a later row needs to know of these rows."""
    assert data.keys is not None and data.y is not None
    columns = {"y": data.y, "exposure": data.exposure}
    if fitted.model.memory.kind == "history":
        if eta is None:
            eta = linear_predictors(fitted, data, n_jobs)
        columns["eta"] = eta
    return Timeline.of(data.keys, columns)


@dataclass(frozen=True)
class Predictor:
    """A fitted model with its estimator's rules for input: all that a prediction needs.

    It is immutable, so it can travel to a Dask worker, and a lazy result does not change when the
    estimator is fitted again.
    """

    fitted: Fitted
    reader: Reader
    n_jobs: int | None

    @property
    def id_col(self) -> Any:
        return self.reader.specs["ids"]

    @property
    def needs_whole_periods(self) -> bool:
        """Whether a row's price may depend on other rows of the same id and time."""
        return self.reader.split_periods and self.fitted.model.memory.reads_period

    def read(
        self, X: Any, y: Any, inputs: Mapping[str, Any], sample_weight: Any = None, **needs: bool
    ) -> Data:
        """Read new rows. By default, ids and times are read only if the model uses the past."""
        needs.setdefault("with_keys", self.fitted.model.memory.is_needed)
        return self.reader.read(self.fitted.schema, X, y, sample_weight, inputs, **needs)

    def read_partition(self, rows: Partition, **needs: bool) -> Data:
        """`read`, for one partition of Dask frames."""
        needs.setdefault("with_keys", self.fitted.model.memory.is_needed)
        return read_partition(
            self.reader, self.fitted.schema, rows.with_row_names(self.id_col), **needs
        )

    def with_past(self, data: Data) -> RowsWithPast:
        """The rows with their past, which includes the earlier ones of ``data`` if it has y."""
        eta = linear_predictors(self.fitted, data, self.n_jobs)
        rows = rows_without_past(self.fitted, eta, data.exposure, self.n_jobs)
        memory = self.fitted.model.memory
        self._check_covers_were_fitted(data)
        is_uneven = rows.model.uneven_exposure(self.fitted.values, data.exposure)
        if is_uneven is not None:
            warn_of_uneven_exposure(int(is_uneven.sum()), f", first row {is_uneven.argmax()}")
        if not memory.is_needed:
            return rows
        if data.lags is not None:
            rows = self._with_declared_past(rows, data)
        else:
            rows = self._look_up_past(rows, data)
        if data.keys and data.are_periods_pooled and memory.reads_period:
            rows = _as_shares_of_periods(rows, data.keys)
        if data.keys and data.has_split_periods and memory.kind == "history":
            rows = replace(rows, period=data.keys.period_numbers())
        if memory.kind == "regressors":
            self._warn_of_unlearned_gaps(rows)
        return rows

    def with_pending_counts(self, data: Data) -> RowsWithPast:
        """The rows placed in their own timeline, with counts that are still to be filled in."""
        return self.with_past(replace(data, y=np.zeros((len(self.fitted.targets), data.n_rows))))

    def from_declared_start(self, data: Data) -> RowsWithPast:
        """`with_pending_counts`, where the ``y_lag`` of each subject's first row is its past."""
        rows, keys = self.with_past(data), data.keys
        assert keys is not None and keys.time is not None and rows.lags is not None
        lags = rows.lags
        open_counts = replace(data, y=np.zeros(lags.counts.shape[1:]))
        new_rows = as_timeline(self.fitted, open_counts, self.n_jobs, rows.eta)
        first = keys.sorted_rows()[offsets(np.bincount(keys.code))[:-1]]
        _check_only_starts_have_lags(data, lags, first[keys.code])
        starts = rows.take(first).as_whole_periods()
        past = declared_timeline(lags.take(first), starts.eta, starts.past_trend)
        timeline = replace(past, time=past.time + keys.time[first][past.codes()]).merge(new_rows)
        return replace(rows, lags=None, past_trend=None).placed_in(timeline, keys)

    def means(self, rows: RowsWithPast) -> Array:
        """Each row's mean given its past, ``(n, m)``."""
        rows.model.check_mean(rows.parameters, self.fitted.targets)
        return rows.means()

    def experience_factors(self, rows: RowsWithPast) -> Array:
        """The means divided by those of new customers, ``(n, m)``."""
        is_covered = rows.exposure.T > 0
        with np.errstate(invalid="ignore"):
            factors = self.means(rows) / self.means(rows.as_new())
        if is_covered.all():
            return np.asarray(factors)
        periods = rows.as_whole_periods()
        all_covered = replace(
            periods, exposure=np.where(periods.exposure > 0, periods.exposure, 1.0)
        )
        return np.where(is_covered, factors, self.experience_factors(all_covered))

    def log_likelihoods(self, data: Data) -> Array:
        """Each row's log-likelihood given its past, ``(n,)``."""
        y = data.y
        if y is None:
            raise ValueError("A log-likelihood needs the observed y, but y is None.")
        dtype = np.intp if y.dtype.kind == "i" else float
        return self.with_past(data).map_chunks(
            lambda distribution, rows: distribution.log_pmf(select(y, rows).astype(dtype)).value
        )

    def total_log_likelihood(self, data: Data) -> tuple[float, float]:
        """The weighted sum, and the weights' sum."""
        terms, weights = self.log_likelihoods(data), data.weights
        if weights is None:
            return float(terms.sum()), len(terms)
        return float((terms[weights > 0] * weights[weights > 0]).sum()), float(weights.sum())

    def updated(self, data: Data) -> Predictor:
        """The same model, with these rows taken into its stored history."""
        keys, stored = data.keys, self.fitted.history
        if not self.fitted.model.memory.is_needed:
            return self
        if keys is None or keys.time is None or data.y is None:
            raise ValueError(
                "update stores counts by id and time. Pass y, and set id_col and time_col (or "
                "pass ids= and time=)."
            )
        new_rows = as_timeline(self.fitted, data, self.n_jobs)
        stored_rows = self._stored_rows(data)  # refuses ids or times of another kind than in fit
        if keys.may_split:
            _warn_of_replaced_periods(keys, new_rows, stored_rows.replaced_by(new_rows))
        history = (
            stored.updated(keys, new_rows)
            if stored
            else History(keys.labels, keys.time_unit, new_rows)
        )
        return replace(self, fitted=replace(self.fitted, history=history))

    def warn_if_no_history(self) -> None:
        if self.fitted.history is None:
            warn(
                "This model holds no history, so every subject is taken for a new one. Give it the "
                "past with update(X, y), or pass y_lag (NaN for a new customer). A fit to Dask "
                "frames stores none: ratemaking.price_book takes the past as Dask frames.",
                NoHistoryWarning,
            )

    def predict_frames(self, frames: Frames) -> Any:
        """The means as a lazy Dask frame, whose rows line up with those of ``X``.

        There is no shuffle, unless a row's price needs the other rows of its period. The first few
        rows are predicted at once, so that bad input fails here.
        """
        first = self.read_partition(frames.first)
        empty = self._as_table(self.means(self.with_past(first)), frames.first.X.index).iloc[:0]
        is_pooled = self.needs_whole_periods and first.is_timed

        def means(partition: Partition, totals: History | None = None) -> Any:
            with on_worker(ignored=NoHistoryWarning):
                data = self.read_partition(partition)
                if is_pooled and data.keys:  # by the totals of all partitions, and not of this one
                    data = replace(data, keys=replace(data.keys, may_split=False))
                rows = self.with_past(data)
                if totals and data.keys:
                    rows = as_shares_of(rows, data.keys, totals)
                return self._as_table(self.means(rows), partition.X.index)

        shared = [self._totals_of_periods(frames, first)] if is_pooled else []
        return frames.map_rows(means, lambda X: empty.set_axis(X.index), *shared)

    def _totals_of_periods(self, frames: Frames, first: Data) -> Any:
        """A task for the totals of the split periods."""

        def of_partition(data: Data) -> list[PeriodsOfPartition]:
            if self.fitted.model.memory.kind != "history":
                data.warn_of_pasts_by_row()
            return [PeriodsOfPartition.of(data, linear_predictors(self.fitted, data, self.n_jobs))]

        shuffled = by_subject(frames.partitions.map(self.read_partition), first, self.fitted.schema)
        return task(join_totals, shuffled.reduction(of_partition))

    def score_frames(self, frames: Frames) -> float:
        """The mean log-likelihood of Dask frames, whose rows are shuffled by subject."""

        def sums(data: Data) -> tuple[float, float, int]:
            """The log-likelihood, the weight, and how many periods follow an earlier one here."""
            keys = data.keys
            with on_worker(ignored=NoHistoryWarning):
                totals = self.total_log_likelihood(data)
            return *totals, len(keys.periods) - keys.n_subjects if keys and data.is_timed else 0

        fitted, first = self.fitted, self.read_partition(frames.first)
        data = by_subject(frames.partitions.map(self.read_partition), first, fitted.schema)
        total, weight, n_with_past = data.reduce(sums)
        check_total_weight(weight)
        if fitted.model.memory.is_needed and first.lags is None and not n_with_past:
            self.warn_if_no_history()
        return total / weight

    def _as_table(self, means: Array, index: Any) -> Any:
        schema = self.fitted.schema
        table = pd.DataFrame(means, index, schema.target_names)
        return table.iloc[:, 0] if schema.y_ndim == 1 else table

    def _check_covers_were_fitted(self, data: Data) -> None:
        for j in self.fitted.uncovered_targets if self.fitted.model.count_limit else ():
            exposure = data.exposure[j % len(data.exposure)]
            Column(
                exposure, f"The exposure of {self.fitted.targets[j]!r}", data.design.table.index
            ).refuse(
                exposure > 0,
                "is positive, though no training row had that cover in force",
                "Its rate is unknown. Fit to rows that have it, or set its exposure to 0.",
            )

    def _with_declared_past(self, rows: RowsWithPast, data: Data) -> RowsWithPast:
        """The rows with the past that ``y_lag`` gives them."""
        assert data.lags is not None
        memory, schema, keys = self.fitted.model.memory, self.fitted.schema, data.keys
        lags = memory.given_lags(data.lags)
        if keys and data.are_periods_pooled:
            lags = lags.for_periods(keys.period_totals(data.exposure))
        elif memory.kind != "history":
            data.warn_of_pasts_by_row()
        if schema.trend is None or memory.kind != "history":
            return replace(rows, lags=lags)
        assert keys is not None and keys.time is not None
        coef = self.fitted.coefficient_matrix()[:, schema.trend_columns]
        effects = np.array(
            [schema.trend.effects(coef, keys.time - k) for k in range(len(lags) + 1)]
        )
        return replace(rows, lags=lags, past_trend=effects[1:] - effects[0])

    def _look_up_past(self, rows: RowsWithPast, data: Data) -> RowsWithPast:
        """The rows with their past from the stored history, and from ``data`` if it has y."""
        keys = data.keys
        if keys is None or keys.time is None:
            raise ValueError(
                f"This {self.reader.estimator} needs each row's past, but is called without. "
                + HOW_TO_PASS_THE_PAST
            )
        timeline = self._stored_rows(data)
        if data.y is not None:
            new_rows = as_timeline(self.fitted, data, self.n_jobs, rows.eta)
            if keys.may_split:
                replaced = timeline.replaced_by(new_rows)
                replaced[new_rows.bounds[1:] - 1] = (
                    False  # a subject's last period is no row's past
                )
                _warn_of_replaced_periods(keys, new_rows, replaced)
            timeline = timeline.merge(new_rows)
        # A panel's counts are its own past, but a single period has none unless it is stored.
        if data.y is None or keys.n_subjects == len(keys.periods):
            self.warn_if_no_history()
        return rows.placed_in(timeline, keys)

    def _stored_rows(self, data: Data) -> Timeline:
        """The stored history of the subjects in ``data``."""
        keys, fitted = data.keys, self.fitted
        assert keys is not None
        if keys.labels is None and self.id_col is not None:
            raise ValueError(f"X lacks the id column {self.id_col!r}. Add it, or pass ids=.")
        if fitted.history is not None:
            return fitted.history.of_subjects(keys)
        heights = {"y": len(fitted.targets), "eta": fitted.coefficients.shape[0], "exposure": 1}
        columns = {name: np.zeros((height, 0)) for name, height in heights.items()}
        return Timeline(np.zeros(keys.n_subjects + 1, np.intp), np.zeros(0, np.int64), columns)

    def _warn_of_unlearned_gaps(self, rows: RowsWithPast) -> None:
        """With lags as regressors, an unknown period has an effect only if the fit saw one."""
        values = self.fitted.values
        unlearned = np.abs(values["lag_unknown_coef"]).max(axis=1) < 1e-8
        unlearned &= np.abs(values["lag_coef"]).max(axis=(1, 2)) >= 1e-8
        if "log_likelihood" not in self.fitted.statistics or not unlearned.any():
            return
        lags = rows.recent(slice(0, rows.n_rows))
        assert lags is not None
        unknown = lags.regressors(rows.exposure_of_period, None).reshape(
            len(lags), -1, rows.n_rows
        )[:, -1]
        if (affected := unknown[unlearned].any(axis=0)).any():
            warn(
                f"{affected.sum():,} row(s), first row {affected.argmax()}, have an unknown "
                "past period, whose effect the training rows did not show. It counts as a "
                "claim-free one. To price new customers, fit to rows with an unknown past too.",
                UnseenLevelWarning,
            )


def _as_shares_of_periods(rows: RowsWithPast, keys: Keys) -> RowsWithPast:
    """Give each row the totals of the rows that have its id and time."""
    eta = keys.periods.pool(keys.in_order(rows.eta), keys.in_order(rows.exposure))[0]
    return replace(
        rows,
        period_eta=select(eta, keys.period_numbers()),
        period_exposure=keys.period_totals(rows.exposure),
    )


def _warn_of_replaced_periods(keys: Keys, new_rows: Timeline, replaced: Array) -> None:
    """Warn that stored split periods are replaced as a whole.

    Rows have no identity within a period, so further rows cannot be told from corrected ones.
    """
    if replaced.any():
        row = keys.sorted_rows()[keys.periods.first[replaced.argmax()]]
        warn(
            f"{replaced.sum():,} of these {len(new_rows.time):,} periods, first that of row {row}, "
            "are stored with another exposure. The rows given here replace the whole stored "
            "period, and are not added to it. Pass all the rows of an id and period together, and "
            "split by time or by id.",
            ReplacedHistoryWarning,
        )


def _check_only_starts_have_lags(data: Data, lags: Lags, first: Array) -> None:
    """Refuse lags after a subject's first period, whose rows must all have the same.

    ``first`` is the first row of each row's subject.
    """
    assert data.keys is not None and data.keys.time is not None
    largest = np.fmax.reduce(lags.counts, axis=(0, 1))
    repeats = (data.keys.time == data.keys.time[first]) & lags.equals(lags.take(first))
    Column(largest, "y_lag", data.design.table.index).refuse(
        ~np.isnan(largest) & ~repeats,
        "is known after a subject's first row",
        "A forecast fills in the later periods itself: set their lags to NaN. The rows of a split "
        "first period must have the same lags.",
    )
