"""What the estimators with normal random effects share: the nodes, and a check on them."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from dataclasses import dataclass

from skcount._arrays import Array
from skcount._estimators.base import BaseRegressor
from skcount._estimators.options import Rule, whole
from skcount._fitting.objective import Objective
from skcount._fitting.sample import Sample

NODES = Rule(
    "None or a whole number from 3 to 200", lambda v: v is None or (whole(3).allows(v) and v <= 200)
)


@dataclass(kw_only=True, repr=False, eq=False)
class NormalEffectsRegressor(BaseRegressor):
    n_nodes: int | None = None

    @abstractmethod
    def _dimensions(self, m: int) -> int:
        """How many effects one integral runs over; 0 if there is none."""

    def _nodes(self, m: int) -> int:
        return self.n_nodes or (1, 25, 15, 9)[self._dimensions(m)]

    def _finer_log_likelihood(self, objective: Objective, x: Array) -> float:
        given, self.n_nodes = self.n_nodes, 3 * self._nodes(len(self.target_names_)) // 2 + 1
        finer, self.n_nodes = objective.log_likelihood(x), given
        return finer

    def _finish(self, sample: Sample, objective: Objective, x: Array) -> None:
        super()._finish(sample, objective, x)
        m, maximised = len(sample.y), self.log_likelihood_
        if not self._dimensions(m):
            return
        error = abs(self._finer_log_likelihood(objective, x) - maximised)
        if error > max(0.1, 1e-4 * sample.total_weight):
            warnings.warn(
                f"With {self._nodes(m)} nodes per effect, the log-likelihood that the fit "
                f"maximised is off by about {error:.2g}. Raise n_nodes.",
                stacklevel=4,
            )
