"""The exact gradient and Hessian of the filter's log-likelihood.

A reverse sweep finds how much each state is worth to the later terms, which gives the gradient.
The Hessian is then the sum, over the filter's operations, of each one's own second derivatives,
weighted by that worth and carried to the parameters by a forward sweep of Jacobians.

The filter's log-likelihood of a fit's rows, in the form that the fitting layer takes.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcount._data.history.periods import Periods
from skcount._likelihood.base import Past
from skcount._likelihood.credibility.filter import Filter, Risk, Steps, log_rates
from skcount._likelihood.credibility.update import JITTER, update
from skcount._numerics.jet import Jet, SweptJet, total
from skcount._utils.arrays import Array, select, slices

#: One update's inputs, and its outputs.
CENTRE, VARIANCE, DISPERSION = LOG_P, SLOPE, BEND = range(3)
_BLOCK_NODES = 1 << 15


class Updates:
    """Every update of one target with its derivatives, found at once after the forward pass."""

    def __init__(self, state: Filter, j: int, order: int) -> None:
        n, n_nodes, d = len(state.steps), state.risk.n_nodes[j], state.risk.dispersion[j]
        #: ``[output]``, ``[output, input]`` and ``[output, input, input]``, by step.
        self.value, self.first = np.empty((3, n)), np.zeros((3, 3, n))
        self.second = np.zeros((3, 3, 3, n if order == 2 else 0))
        d = Jet.variable(d.value, DISPERSION, order if d.first else 0)
        for at in slices(n, _BLOCK_NODES // n_nodes):
            y, centre = state.steps.y[j, at], Jet.variable(state.centre[j, at], CENTRE, order)
            variance = np.maximum(state.column[j, j, at], 0.0) + JITTER
            found = update(
                y, centre, Jet.variable(variance, VARIANCE, order), d, state.shift[j, at], n_nodes
            )
            for output, jet in enumerate([found.log_p(y, d), found.slope, found.bend]):
                self._keep(output, jet, at)

    def _keep(self, output: int, jet: Jet, at: slice) -> None:
        self.value[output, at] = jet.value
        for v, partial in jet.first.items():
            self.first[output, v, at] = partial
        for (v, w), partial in (jet.second or {}).items():
            self.second[output, v, w, at] = self.second[output, w, v, at] = partial


class ReverseSweep:
    """The slopes of the sum of the ``counted`` steps' terms, each credited to its own step."""

    def __init__(self, state: Filter, updates: list[Updates], counted: Array, keep: bool) -> None:
        self.state, self.updates, (m, n) = state, updates, state.steps.y.shape
        #: In the state: after each step, and then, once the sweep has passed it, before.
        self.by_mean, self.by_change = np.zeros((m, n + 1)), np.zeros((m, m, n + 1))
        #: ``[target, output or input, step]``
        self.by_output, self.by_input = np.empty((m, 3, n)), np.empty((m, 3, n))
        self.by_output[:, LOG_P] = counted
        self.by_covariance, self.by_fade = np.empty((m, m, n)), np.empty(n)
        #: For a Hessian: `by_mean` and `by_change` just after each target's update.
        self.kept = (np.empty((m, m, n)), np.empty((m, m, m, n))) if keep else None
        for level in reversed(state.steps.levels):
            self._through_counts(level)
            self._through_time(level)

    def _through_counts(self, at: slice) -> None:
        by_mean, by_change = self.by_mean[:, at], self.by_change[..., at]
        self.by_covariance[..., at] = -by_change
        for j in reversed(self.state.risk.order):
            if self.kept:
                self.kept[0][j][:, at], self.kept[1][j][..., at] = by_mean, by_change
            column, own = self.state.column[j][:, at], self.updates[j]
            pulled, by_output = (by_change * column).sum(axis=1), self.by_output[j][:, at]
            by_output[SLOPE] = (by_mean * column).sum(axis=0)
            by_output[BEND] = (pulled * column).sum(axis=0)
            by_input = (by_output[:, None] * own.first[..., at]).sum(axis=0)
            half = 0.5 * own.value[SLOPE, at] * by_mean + own.value[BEND, at] * pulled
            half[j] += 0.5 * by_input[VARIANCE]
            by_change[j] += half
            by_change[:, j] += half
            by_mean[j] += by_input[CENTRE]
            self.by_input[j][:, at] = by_input
            self.by_covariance[j, j, at] -= 0.5 * by_input[CENTRE]
        self.by_covariance[..., at] += by_change

    def _through_time(self, at: slice) -> None:
        state, parent, fade = self.state, self.state.steps.parent[at], self.state.fade[at]
        by_mean, by_change = self.by_mean[:, at], self.by_change[..., at] * fade
        self.by_fade[at] = (by_mean * select(state.mean, parent)).sum(axis=0)
        self.by_fade[at] += 2.0 * (by_change * select(state.change, parent)).sum(axis=(0, 1))
        if parent[0] < 0:
            return
        by_mean, by_change = by_mean * fade, by_change * fade
        if (parent[1:] == parent[:-1]).any():  # the rows of a split period
            siblings = Periods.of(parent, parent)
            parent, by_mean, by_change = (
                parent[siblings.first],
                *map(siblings.sum, (by_mean, by_change)),
            )
        self.by_mean[:, parent], self.by_change[..., parent] = by_mean, by_change

    @cached_property
    def fade(self) -> Jet:
        """``persistence^wait``, with the persistence as variable 0."""
        rho, wait = self.state.risk.persistence.value, self.state.steps.wait
        bend = wait * (wait - 1) * rho ** np.maximum(wait - 2, 0)
        return Jet(self.state.fade, {0: wait * rho ** (wait - 1)}, {(0, 0): bend})


class HessianSweep:
    """The Hessian in the coefficients, target by target, followed by the shared variables.

    ``designs[j]`` is the Jacobian of target ``j``'s log rates in its coefficients, by step.
    Jacobians of the state are ``(..., parameters, steps of one level)``.
    """

    def __init__(self, back: ReverseSweep, designs: list[Array], weights: Array, size: int) -> None:
        self._back, self._state, self._designs, self._weights = back, back.state, designs, weights
        m, risk = len(designs), back.state.risk
        self._width = len(designs[0])
        self._d_covariance = np.zeros((m, m, size, 1))
        for (j, k), entry in risk.covariance.items():
            for v, partial in entry.first.items():
                self._d_covariance[[j, k], [k, j], self._position(v)] = partial
        #: The Hessian is this plus its transpose.
        self._half = np.zeros((size, size))

    def _position(self, variable: int) -> int:
        return len(self._designs) * (self._width - 1) + variable

    def hessian(self) -> Array:
        m, size = len(self._designs), len(self._half)
        levels, order = self._state.steps.levels, self._state.risk.order
        d_mean, d_change = (
            np.zeros((m, size, levels[0].stop)),
            np.zeros((m, m, size, levels[0].stop)),
        )
        for depth, at in enumerate(levels):
            if depth:
                parent = self._state.steps.parent[at] - levels[depth - 1].start
                d_mean, d_change = select(d_mean, parent), select(d_change, parent)
                self._through_time(at, d_mean, d_change)
            for j in order:
                self._through_count(j, at, d_mean, d_change)
        self._add_own_bends()
        return np.asarray(self._half + self._half.T)

    def _through_time(self, at: slice, d_mean: Array, d_change: Array) -> None:
        state, back, fade = self._state, self._back, self._state.fade[at]
        variables = [self._position(v) for v in state.risk.persistence.first]
        for i in variables:
            slope, parent = back.fade.first[0][at], state.steps.parent[at]
            by_mean, by_change = back.by_mean[:, at], back.by_change[..., at]
            mean, change, weight = (
                select(state.mean, parent),
                select(state.change, parent),
                self._weights[at] * slope,
            )
            self._half[i] += np.einsum("jpn,jn->p", d_mean, by_mean * weight)
            self._half[i] += np.einsum("jkpn,jkn->p", d_change, by_change * (2.0 * fade * weight))
            self._half[i, i] += (by_change * change).sum(axis=(0, 1)) @ (weight * slope)
        d_mean *= fade
        d_change *= fade**2
        for i in variables:
            d_mean[:, i] += slope * mean
            d_change[:, :, i] += 2.0 * fade * slope * change

    def _through_count(self, j: int, at: slice, d_mean: Array, d_change: Array) -> None:
        own, column = self._back.updates[j], self._state.column[j][:, at]
        d_column = d_change[:, j] + self._d_covariance[:, j]
        d_centre = d_mean[j] - 0.5 * self._d_covariance[j, j]
        d_centre[j * self._width : (j + 1) * self._width] += self._designs[j][:, at]
        d_slope, d_bend = (
            self._linear(j, own.first[output][:, at], d_centre, d_column[j])
            for output in (SLOPE, BEND)
        )
        self._add_update(j, at, d_centre, d_column, d_slope, d_bend)
        if at.stop == len(self._weights) and j == self._state.risk.order[-1]:
            return  # nothing follows
        d_mean += d_column * own.value[SLOPE, at]
        d_mean += column[:, None] * d_slope
        d_column *= own.value[BEND, at]
        d_column += (0.5 * column)[:, None] * d_bend
        outer = column[:, None, None] * d_column
        d_change += outer
        d_change += outer.swapaxes(0, 1)

    def _linear(self, j: int, by_input: Array, d_centre: Array, d_variance: Array) -> Array:
        """The Jacobian of a function of one update's inputs."""
        out = by_input[CENTRE] * d_centre
        out += by_input[VARIANCE] * d_variance
        for v in self._state.risk.dispersion[j].first:
            out[self._position(v)] += by_input[DISPERSION]
        return np.asarray(out)

    def _add_update(
        self, j: int, at: slice, d_centre: Array, d_column: Array, d_slope: Array, d_bend: Array
    ) -> None:
        """The second derivatives of the update's integrals, and of its products with the column."""
        back, weights, own = self._back, self._weights[at], self._back.updates[j]
        assert back.kept is not None
        by_mean, by_change = back.kept[0][j][:, at] * weights, back.kept[1][j][..., at] * weights
        by_output = back.by_output[j][:, None, None, at] * weights
        # A pair of inputs counts once and an input with itself by half, as in `_half`.
        bends = (by_output * own.second[..., at]).sum(axis=0) * _UPPER_HALF
        pulled = 2.0 * (by_change * self._state.column[j][:, at]).sum(axis=1)
        with_column = np.einsum("kln,lpn->kpn", by_change * own.value[BEND, at], d_column)
        with_column += by_mean[:, None] * d_slope
        with_column += pulled[:, None] * d_bend
        with_column[j] += self._linear(j, bends[VARIANCE], d_centre, d_column[j])
        self._half += d_centre @ self._linear(j, bends[CENTRE], d_centre, d_column[j]).T
        self._half += (d_column @ with_column.swapaxes(1, 2)).sum(axis=0)
        for i in map(self._position, self._state.risk.dispersion[j].first):
            self._half[i, i] += bends[DISPERSION, DISPERSION].sum()

    def _add_own_bends(self) -> None:
        """The second derivatives of the covariance and of the fading in their parameters."""
        back, risk = self._back, self._state.risk
        by_covariance = back.by_covariance @ self._weights
        for (j, k), entry in risk.covariance.items():
            for (v, w), partial in (entry.second or {}).items():
                share = (1 + (j != k)) / (1 + (v == w))
                self._half[self._position(v), self._position(w)] += (
                    share * by_covariance[j, k] * partial
                )
        for i in map(self._position, risk.persistence.first):
            self._half[i, i] += (
                0.5 * (back.by_fade * (back.fade.second or {})[0, 0]) @ self._weights
            )


_UPPER_HALF = (np.triu(np.ones((3, 3))) - np.eye(3) / 2)[..., None]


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
