"""The filter's log-likelihood of a fit's rows, in the form that the fitting layer takes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skcount._arrays import Array, select
from skcount._likelihood.filter_sweeps import (
    CENTRE,
    DISPERSION,
    LOG_P,
    HessianSweep,
    ReverseSweep,
    Updates,
)
from skcount._likelihood.normal_filter import Filter, Risk, Steps, log_rates
from skcount._likelihood.rows import Past
from skcount._numerics.jet import Jet, SweptJet, total


@dataclass(frozen=True)
class _Tree:
    """The filter's steps for a fit's rows.

    Where periods are split, the filter runs through the pooled periods, whose terms do not count,
    and each row is a further step that branches off and leads nowhere.
    """

    past: Past
    steps: Steps
    #: Each row's share of its period's rate, ``(m, rows)``; None if no period is split.
    shares: Array | None = None

    @classmethod
    def of(cls, past: Past) -> _Tree:
        if not past.periods.is_split:
            return cls(past, Steps.of_periods(past))
        pooled, periods, n_rows = past.pooled(), past.periods, len(past.time)
        before = np.where(pooled.place > 0, n_rows + np.arange(len(periods)) - 1, -1)
        steps = Steps.of(
            np.hstack([past.y, pooled.y]),
            np.hstack([log_rates(past), log_rates(pooled)]),
            np.append(past.time, pooled.time),
            np.append(before[periods.of_row], before),
            np.append(pooled.place[periods.of_row], pooled.place),
        )
        return cls(past, steps, past.shares())

    def to_steps(self, of_rows: Array, shares: Array | None) -> Array:
        """Values by row as values by step; a period gets its rows' sum, weighted by ``shares``."""
        if shares is not None:
            of_rows = np.concatenate([of_rows, self.past.periods.sum(of_rows * shares)], axis=-1)
        return select(of_rows, self.steps.source)

    def split(self, of_steps: Array) -> tuple[Array, Array]:
        """The values of the rows, and of the pooled periods if there are any."""
        unsorted = np.empty(len(of_steps))
        unsorted[self.steps.source] = of_steps
        return unsorted[: len(self.past.time)], unsorted[len(self.past.time) :]

    def to_rows(self, of_steps: Array, target: int = 0) -> Array:
        """The transpose of `to_steps`, with a target's shares."""
        own, pooled = self.split(of_steps)
        if self.shares is None:
            return own
        return np.asarray(own + self.shares[target] * pooled[self.past.periods.of_row])


def filter_log_likelihood(risk: Risk, past: Past, counted: Array | None) -> Jet:
    """By row. A row's slopes are those of its subject's sum in that row's own variables."""
    tree, order = _Tree.of(past), past.eta[0].order
    state, is_split = Filter(risk, tree.steps), tree.shares is not None
    in_sum = np.ones(len(past.time)) if counted is None else counted.astype(float)
    in_sum = tree.to_steps(in_sum, np.zeros(1) if is_split else None)
    updates = [Updates(state, j, order) for j in range(len(past.y))]
    value = tree.to_rows(in_sum * sum(each.value[LOG_P] for each in updates))
    if not order:
        return Jet(value)
    back = ReverseSweep(state, updates, in_sum, keep=order == 2)

    def hessian(design: Array, weights: Array, size: int) -> Array:
        return _hessian(tree, back, design, weights, size)

    return SweptJet(value, _slopes(tree, back), hessian)


def _slopes(tree: _Tree, back: ReverseSweep) -> dict[int, Array]:
    risk = back.state.risk
    pairs = [(risk.persistence, back.by_fade * back.fade.first[0])]
    pairs += [(d, back.by_input[j, DISPERSION]) for j, d in enumerate(risk.dispersion)]
    for (j, k), entry in risk.covariance.items():
        pairs.append((entry, (1 + (j != k)) * back.by_covariance[j, k]))
    shared = total(Jet(0.0, jet.first) * tree.to_rows(slope) for jet, slope in pairs if jet.first)
    own = {j: tree.to_rows(by_input[CENTRE], j) for j, by_input in enumerate(back.by_input)}
    return own | shared.first


def _hessian(tree: _Tree, back: ReverseSweep, design: Array, weights: Array, size: int) -> Array:
    m, width = len(tree.past.y), len(design)
    if tree.shares is None:
        designs, by_step = [tree.to_steps(design, None)] * m, tree.to_steps(weights, None)
        return HessianSweep(back, designs, by_step, size).hessian()
    designs = [tree.to_steps(design, shares) for shares in tree.shares]
    hessian = HessianSweep(back, designs, tree.to_steps(weights, tree.shares[0]), size).hessian()
    periods = tree.past.periods
    for j, shares in enumerate(tree.shares):  # a pooled log rate bends by its rows' spread
        spread = design - periods.sum(design * shares)[:, periods.of_row]
        slope = tree.split(back.by_input[j, CENTRE])[1][periods.of_row] * shares * weights
        own = slice(j * width, (j + 1) * width)
        hessian[own, own] += (spread * slope) @ spread.T
    return hessian
