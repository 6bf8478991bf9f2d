"""Predicted counts as the analyses see them: each row's law, its exposure and its period."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from skcount._arrays import Array
from skcount._base.pooling import Pooled
from skcount._base.rows_with_past import RowsWithPast
from skcount._inputs.data import Data
from skcount._inputs.schema import Schema
from skcount._likelihood.law import CountLaw
from skcount.distributions import JointDistribution
from skcount.distributions._source import LawSource


def joint_distribution(rows: RowsWithPast, schema: Schema) -> JointDistribution:
    source = cast(LawSource[CountLaw], rows.source())
    return JointDistribution(source, schema.target_names, schema.targets_named)


@dataclass(frozen=True)
class PredictedRows:
    data: Data
    rows: RowsWithPast
    schema: Schema

    @cached_property
    def joint(self) -> JointDistribution:
        return joint_distribution(self.rows, self.schema)

    @property
    def exposure(self) -> Array:
        """``(n, m)``."""
        return np.broadcast_to(self.data.exposure.T, (self.rows.n_rows, self.rows.n_targets))

    @property
    def period_of_row(self) -> Array:
        """A number that the rows of one id and period share."""
        keys = self.data.keys
        return np.arange(self.rows.n_rows) if keys is None else keys.period_numbers()

    @property
    def shares_risk(self) -> bool:
        """Whether the model holds some of the rows dependent, as parts of one period."""
        return self.rows.period is not None

    def independent_parts(self) -> tuple[JointDistribution, Array]:
        """The law of each group of rows that is independent of the others, and each row's group."""
        if not self.shares_risk:
            return self.joint, np.arange(self.rows.n_rows)
        return joint_distribution(Pooled.of(self.rows).totals, self.schema), self.period_of_row
