"""A fitted estimator as it stands, which can go to the rows of Dask frames and work there."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from skcount._base.prediction import NO_HISTORY, Predictor
from skcount._cluster.frames import Frames, Partition, as_frame
from skcount._cluster.shuffle import by_subject
from skcount._cluster.tasks import on_worker
from skcount._cluster.training import read_partition
from skcount._inputs.data import Data, Reader
from skcount._inputs.values import check_total_weight


@dataclass(frozen=True)
class Snapshot:
    """It is immutable, so a lazy result does not change when the estimator is fitted again."""

    reader: Reader
    predictor: Predictor

    def read(self, X: Any, y: Any, weight: Any, inputs: Mapping[str, Any], **needs: bool) -> Data:
        """By default, ids and times are read only if the model has a memory."""
        fitted = self.predictor.fitted
        needs.setdefault("with_keys", fitted.model.memory.is_needed)
        return self.reader.read(fitted.schema, X, y, weight, inputs, **needs)

    def read_partition(self, rows: Partition, **needs: bool) -> Data:
        fitted = self.predictor.fitted
        needs.setdefault("with_keys", fitted.model.memory.is_needed)
        rows = rows.located(self.predictor.id_col)
        return read_partition(self.reader, fitted.schema, rows, **needs)

    def _means(self, rows: Partition) -> Any:
        schema = self.predictor.fitted.schema
        means = self.predictor.means(self.predictor.with_past(self.read_partition(rows)))
        table = pd.DataFrame(means, rows.X.index, schema.target_names)
        return table.iloc[:, 0] if schema.y_ndim == 1 else table

    def predict(self, frames: Frames) -> Any:
        """No row needs another, so none moves. The first few show at once what is amiss."""

        def means(rows: Partition) -> Any:
            with on_worker(ignored=NO_HISTORY):
                return self._means(rows)

        return as_frame(frames.partitions.map(means), self._means(frames.first), frames.divisions)

    def score(self, frames: Frames) -> float:
        def sums(data: Data) -> tuple[float, float, int]:
            """The third is the number of periods that have an earlier one among these rows."""
            keys = data.keys
            with on_worker(ignored=NO_HISTORY):
                totals = self.predictor.total_log_likelihood(data)
            return *totals, len(keys.periods) - keys.n_subjects if keys and data.is_timed else 0

        fitted, first = self.predictor.fitted, self.read_partition(frames.first)
        data = by_subject(frames.partitions.map(self.read_partition), first, fitted.schema)
        total, weight, n_with_past = data.reduce(sums)
        check_total_weight(weight)
        if fitted.model.memory.is_needed and first.lags is None and not n_with_past:
            self.predictor.warn_if_no_history()
        return total / weight
