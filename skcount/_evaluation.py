"""A fitted model's predictions, set beside the observed counts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skcount._arrays import Array
from skcount._composite import predict_rows
from skcount._inputs.data import read_sample_weight, target_columns
from skcount._inputs.frames import collected
from skcount._inputs.roles import find_target
from skcount._inputs.table import Table
from skcount.distributions import CountDistribution, JointDistribution


def with_total(targets: Sequence[str]) -> list[str]:
    """The targets' names, and a label for their sum that is none of them."""
    return [*targets, "total" if "total" not in targets else "total of all"]


def choose(target: Any, targets: Sequence[str]) -> str:
    """The label, among `with_total`, that a ``target`` argument stands for."""
    labels = with_total(targets)
    return labels[-1] if target == labels[-1] else labels[find_target(target, targets, "target")]


def index_of(X: Any) -> Any:
    return X.index if isinstance(X, pd.DataFrame | pd.Series) else None


def margin_of(joint: JointDistribution, target: Any) -> CountDistribution:
    """The distribution of one target, or of the ``"total"``."""
    label = choose(target, joint.target_names)
    return joint.marginal(label) if label in joint.target_names else joint.total()


class Evaluation:
    """As in ``score``, a row's past includes the earlier rows of the same call."""

    def __init__(
        self,
        model: Any,
        X: Any,
        y: Any,
        row_inputs: Mapping[str, Any],
        sample_weight: Any = None,
        with_keys: bool = False,
    ) -> None:
        y = collected(y)
        table = Table(y, "y", vector=True)
        if isinstance(X, pd.DataFrame):  # a Pipeline may lose the index before the estimator looks
            Table(X, "X").beside(y, "y")
        self.predicted = predict_rows(model, X, y, row_inputs, with_keys)
        self.joint = self.predicted.joint
        self.targets, self.index = self.joint.target_names, index_of(X)
        named = self.targets != [f"y{j}" for j in range(len(self.targets))]
        columns = target_columns(
            table, self.targets, named or set(table.names or ()) == {*self.targets}
        )
        #: ``(n, m)``
        self.y = np.column_stack([column.numbers() for column in columns]).astype(np.int64)
        weights = read_sample_weight(table, sample_weight)
        self.weights = np.ones(len(self.y)) if weights is None else weights

    def margin(self, target: Any) -> tuple[CountDistribution, Array]:
        """One target, or ``"total"``: its distribution and its observed counts."""
        label = choose(target, self.targets)
        counts = (
            self.y[:, self.targets.index(label)] if label in self.targets else self.y.sum(axis=1)
        )
        return margin_of(self.joint, label), counts

    def exposure(self, target: Any) -> Array:
        """Each row's exposure for one target, or for the ``"total"``.

        For the total it is the covers' mean, weighted by their expected frequencies in these
        rows. A flat tariff then has one frequency, whichever covers a row holds.
        """
        label, exposure = choose(target, self.targets), self.predicted.exposure
        if label in self.targets:
            return exposure[:, self.targets.index(label)]
        if (exposure == exposure[:, :1]).all():
            return exposure[:, 0]
        frequency = self.joint.mean().sum(axis=0) / np.maximum(exposure.sum(axis=0), 1e-300)
        return np.asarray(exposure @ frequency / frequency.sum())

    def average(self, values: Array) -> float:
        used = self.weights > 0
        return float(np.average(values[used], weights=self.weights[used]))
