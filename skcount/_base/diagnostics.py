"""What a fit has to say: notes on its parameters, and the summary table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats

from skcount._arrays import Array
from skcount._fitting.layout import LOG, LOG1P, Shared
from skcount._fitting.strategy import Estimate

REDUNDANT = "redundant (collinear): fixed at 0"
ON_BOUND = "on the boundary of its range"
AT_LIMIT = "on the boundary: ran to a limit"
BINDING = "validity boundary binds: the usual standard error does not hold"
UNBOUNDED = "no finite estimate"
UNIDENTIFIED = "not identified"
NO_PAST = "not identified: no row has a past"


@dataclass(frozen=True)
class Diagnostics:
    """The listed parameters are the ``requested`` coefficients, then the shared entries."""

    requested: Array
    notes: list[str]
    cov: Array | None = None
    penalised: bool = False
    #: What tells the fitted features and exposures from others of the same name.
    signatures: dict[str, float] = field(default_factory=dict)
    #: Whether the likelihood is the composite one of split periods.
    composite: bool = False

    @classmethod
    def of(
        cls,
        requested: Array,
        estimate: Estimate,
        cov: Array | None,
        centre: Array,
    ) -> Diagnostics:
        """``cov`` is on the solver's scale, for columns from which ``centre`` was subtracted."""
        objective, solution = estimate.objective, estimate.solution
        layout = objective.layout
        x, (lower, upper) = solution.point.x, layout.bounds
        notes = np.full(len(x), "", dtype=object)
        if cov is not None:
            notes[np.diag(cov) == 0] = UNIDENTIFIED
        notes[solution.constrained] = BINDING
        if solution.converged:
            notes[np.flatnonzero(np.abs(solution.last_step[: layout.n_coefficients]) > 0.2)] = (
                UNBOUNDED
            )
        for i in np.flatnonzero((x <= lower) | (x >= upper)):
            block = layout.entries[i - layout.n_coefficients][0]
            notes[i] = AT_LIMIT if block.limits[int(x[i] >= upper[i])] else ON_BOUND
        notes[~objective.moving] = NO_PAST
        estimated = np.append(layout.active[requested], np.ones(len(layout.entries), dtype=bool))
        listed = np.full(len(estimated), REDUNDANT, dtype=object)
        listed[estimated] = notes
        full = None
        if cov is not None:
            jacobian = layout.reporting_jacobian(x, centre)
            full = np.zeros((len(listed), len(listed)))
            full[np.ix_(estimated, estimated)] = jacobian @ (jacobian @ cov).T
        return cls(requested, listed.tolist(), full, bool(objective.ridge.any()))

    def summary(self, params: pd.Series, shared: Sequence[Shared], level: float) -> pd.DataFrame:
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, not {level!r}.")
        estimate = params.to_numpy()
        variance = np.zeros(len(params)) if self.cov is None else np.diag(self.cov)
        error = np.sqrt(np.where(variance > 0, variance, np.nan))
        reach = stats.norm.ppf((1 + level) / 2) * error
        low, high = estimate - reach, estimate + reach
        blocks = [block for block in shared for _ in block.entries]
        for i, block in enumerate(blocks, start=len(params) - len(blocks)):
            if block.inverse or (block.link is LOG and block.name != "discount"):
                # A shape's sampling error is skewed, and much closer to normal in logs.
                factor = np.exp(np.minimum(reach[i] / estimate[i], 300.0))
                low[i], high[i] = estimate[i] / factor, estimate[i] * factor
            elif block.link is LOG1P:  # so is a borrowing weight's, but it can reach 0
                factor = np.exp(np.minimum(reach[i] / (1 + estimate[i]), 300.0))
                low[i] = np.maximum((1 + estimate[i]) / factor - 1, 0.0)
                high[i] = (1 + estimate[i]) * factor - 1
            elif block.fisher_interval and abs(estimate[i]) < 1:
                step = reach[i] / (1 - estimate[i] ** 2)
                low[i], high[i] = np.tanh(np.arctanh(estimate[i]) + np.array([-step, step]))
            else:
                low[i], high[i] = np.clip([low[i], high[i]], *(block.domain or block.bounds))
        columns = {
            "estimate": estimate,
            "std_error": error,
            "z": estimate / error,
            "p_value": 2 * stats.norm.sf(np.abs(estimate / error)),
            "ci_lower": low,
            "ci_upper": high,
            "note": self.notes,
        }
        return pd.DataFrame(columns, index=params.index)
