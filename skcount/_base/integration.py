"""What the models with normal random effects share: the nodes, and a check on them."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace

from skcount._arrays import Array
from skcount._base.model import Model, option
from skcount._base.rules import Rule, whole
from skcount._fitting.objective import Objective
from skcount._warn import warn

_NODES = Rule(
    "None or a whole number from 3 to 200", lambda v: v is None or (whole(3).allows(v) and v <= 200)
)


@dataclass(frozen=True, kw_only=True)
class NormalEffectsModel(Model):
    n_nodes: int | None = option(_NODES)

    @abstractmethod
    def dimensions(self, m: int) -> int:
        """How many effects one integral runs over; 0 if there is none."""

    def nodes(self, m: int) -> int:
        return self.n_nodes or (1, 25, 15, 9)[self.dimensions(m)]

    def assess(self, objective: Objective, x: Array, maximum: float) -> dict[str, float]:
        sample, m = objective.sample, objective.sample.n_targets
        if self.dimensions(m):
            finer = replace(self, n_nodes=3 * self.nodes(m) // 2 + 1).likelihood(sample)
            better = replace(objective, likelihood=finer).log_likelihood(x)
            self.warn_if_coarse(objective, abs(better - maximum))
        return {"log_likelihood": maximum}

    def warn_if_coarse(self, objective: Objective, error: float) -> None:
        if error > max(0.1, 1e-4 * objective.sample.total_weight):
            warn(
                f"With {self.nodes(objective.sample.n_targets)} nodes per effect, the "
                f"log-likelihood that the fit maximised is off by about {error:.2g}. Raise n_nodes."
            )
