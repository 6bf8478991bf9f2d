"""The filter's log-likelihood of a fit's rows, with its gradient and Hessian.

`filter_log_likelihood` returns them in the form that the fitting layer takes. After the forward
pass, `TargetUpdates` states each update as Jets. `ReverseSweep` then finds each state's adjoint,
the derivative of the later terms in that state, which gives the gradient. `HessianSweep` sums the
second derivatives of the filter's operations, weighted by those adjoints and carried to the
parameters by a forward sweep of Jacobians. Neither sweep knows how the parameters enter an update.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcount._data.design.blocks import transpose_into
from skcount._data.history.periods import Periods
from skcount._likelihood.base import Past
from skcount._likelihood.credibility.filter import AssumedDensityFilter, FilterSteps
from skcount._likelihood.credibility.parameters import FilterParameters
from skcount._likelihood.credibility.update import (
    CURVATURE,
    DISPERSION,
    INPUT_PAIRS,
    LOG_P,
    PRIOR_MEAN,
    PRIOR_VAR,
    SCORE,
    log_constant,
)
from skcount._numerics.jet import ONE, Jet, SweptJet, compose, total
from skcount._utils.arrays import Array, Value, select

#: An update's fourth input, after those of `CountUpdate`.
LOADING = 3
#: What the inputs depend on, besides the shared variables: the log rate, the period's log rate per
#: unit of exposure, the effect's mean just before the update, and its mean and ``cov_change``
#: before any of the period's counts.
LOG_RATE, PERIOD_ETA, EFFECT_MEAN, START_MEAN, START_CHANGE = range(-5, 0)

#: The parameters in which a variable has derivatives, and those, as ``(steps, parameters)``.
Jacobian = tuple[slice, Array]


def filter_log_likelihood(params: FilterParameters, past: Past, counted: Array | None) -> Jet:
    """The log-likelihood by row.

    A row's derivatives are those of its subject's whole sum, in that row's own variables.
    """
    layout, order = _RowsAsSteps.of(past), past.eta[0].order
    forward = AssumedDensityFilter(params, layout.steps, order)
    in_sum = np.ones(len(past.time)) if counted is None else counted.astype(float)
    in_sum = layout.to_steps(in_sum, None if layout.shares is None else np.zeros(1))
    updates = [TargetUpdates(forward, j) for j in range(len(past.y))]
    value = layout.to_rows(in_sum * sum(of_target.outputs[LOG_P].value for of_target in updates))
    if not order:
        return Jet(value)
    reverse = ReverseSweep(forward, updates, in_sum)

    def hessian(design: Array, weights: Array, size: int) -> Array:
        return _hessian(layout, reverse, design, weights, size)

    gradient = {j: layout.to_rows(layout.by_rate(x), j) for j, x in enumerate(reverse.by_inputs)}
    shared = total(Jet(0.0, x.first) for x in [*reverse.by_inputs, reverse.by_state])
    gradient |= {v: layout.to_rows(partial) for v, partial in shared.first.items() if v >= 0}
    return SweptJet(value, gradient, hessian)


def _hessian(
    layout: _RowsAsSteps, reverse: ReverseSweep, design: Array, weights: Array, size: int
) -> Array:
    m, width = len(layout.past.y), len(design)
    if layout.shares is None:
        by_row = np.empty(design.shape[::-1])
        transpose_into(by_row.T, design.T)
        designs = [dict.fromkeys((LOG_RATE, PERIOD_ETA), by_row.take(layout.steps.source, axis=0))]
        return HessianSweep(reverse, designs * m, layout.to_steps(weights, None), size).hessian()
    periods = layout.past.periods
    pooled = [periods.sum(design * shares)[:, periods.of_row] for shares in layout.shares]
    designs = [
        {LOG_RATE: layout.to_steps(design, shares).T, PERIOD_ETA: layout.to_steps(mean, shares).T}
        for mean, shares in zip(pooled, layout.shares, strict=True)
    ]
    step_weights = layout.to_steps(weights, layout.shares[0])
    hessian = HessianSweep(reverse, designs, step_weights, size).hessian()
    for j, shares in enumerate(layout.shares):
        # The Hessian of a pooled log rate is the weighted covariance of its rows' designs.
        centred = design - pooled[j]
        pooled_adjoint = layout.split(layout.by_rate(reverse.by_inputs[j]))[1]
        adjoint = pooled_adjoint[periods.of_row] * shares * weights
        block = slice(j * width, (j + 1) * width)
        hessian[block, block] += (centred * adjoint) @ centred.T
    return hessian


@dataclass(frozen=True)
class _RowsAsSteps:
    """The filter's steps for a fit's rows, and the maps between the two.

    Where periods are split, the filter runs through the pooled periods, whose terms do not count.
    Each row is then a further step, which branches off from the period before and has no successor.
    """

    past: Past
    steps: FilterSteps
    #: Each row's share of its period's rate, ``(m, rows)``; None if no period is split.
    shares: Array | None = None

    @classmethod
    def of(cls, past: Past) -> _RowsAsSteps:
        if not past.periods.is_split:
            return cls(past, FilterSteps.of_periods(past))
        pooled, periods, n_rows = past.pooled(), past.periods, len(past.time)
        before = np.where(pooled.place > 0, n_rows + np.arange(len(periods)) - 1, -1)
        steps = FilterSteps.of(
            [past, pooled],
            np.hstack([pooled.eta_values[:, periods.of_row], pooled.eta_values]),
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
        unsorted = of_steps.take(self.steps.position)
        return unsorted[: len(self.past.time)], unsorted[len(self.past.time) :]

    def by_rate(self, jet: Jet) -> Array:
        """A sum's derivatives in the steps' log rates; `PERIOD_ETA` moves with the period's."""
        by_eta = jet.first.get(PERIOD_ETA, 0.0)
        if self.shares is not None and PERIOD_ETA in jet.first:
            of_rows, pooled = self.split(by_eta)
            by_eta = np.append(0.0 * of_rows, pooled + self.past.periods.sum(of_rows))
            by_eta = by_eta[self.steps.source]
        return np.asarray(jet.first[LOG_RATE] + by_eta)

    def to_rows(self, of_steps: Array, target: int = 0) -> Array:
        """The transpose of `to_steps`, with a target's shares."""
        of_rows, pooled = self.split(of_steps)
        if self.shares is None:
            return of_rows
        return np.asarray(of_rows + self.shares[target] * pooled[self.past.periods.of_row])


class TargetUpdates:
    """Every update of one target, in two stages of Jets.

    The ``outputs`` are the log-probability, and the score and the curvature in the effect. They are
    functions of the effect's variance, as `PRIOR_VAR`, and of the ``inputs``. Those in turn are
    functions of the state, the log rate and the shared variables.
    """

    def __init__(self, forward: AssumedDensityFilter, j: int) -> None:
        steps, order = forward.steps, forward.order
        offset, loading, dispersion = forward.params.count_model(
            j,
            Jet.variable(steps.log_rates[j], LOG_RATE, order),
            Jet.variable(steps.eta[j], PERIOD_ETA, order),
            Jet.variable(
                forward.posterior_mean[j, steps.parent] * forward.decay, START_MEAN, order
            ),
            Jet.variable(
                forward.cov_change[j, j, steps.parent] * forward.decay**2, START_CHANGE, order
            ),
        )
        prior_mean = offset + loading * Jet.variable(forward.effect_mean[j], EFFECT_MEAN, order)
        inputs = {PRIOR_MEAN: prior_mean, LOADING: loading, DISPERSION: dispersion}
        self.inputs = {key: jet for key, jet in inputs.items() if jet.first}
        prior_mean, loading, dispersion = (
            Jet.variable(jet.value, key, jet.order) for key, jet in inputs.items()
        )
        square = loading * loading
        prior_var = square * Jet.variable(forward.cov_column[j, j], PRIOR_VAR, order)

        def output(k: int) -> Jet:
            return compose(
                forward.outputs[j, k],
                [prior_mean, prior_var, dispersion],
                lambda: list(forward.first[j, k]),
                lambda: dict(zip(INPUT_PAIRS, forward.second[j, k], strict=True)),
            )

        self.outputs = (
            output(LOG_P) + log_constant(steps.y[j], dispersion),
            output(SCORE) * loading,
            output(CURVATURE) * square,
        )


class ReverseSweep:
    """The adjoints of the filter's quantities, by reverse-mode differentiation.

    An adjoint is the derivative, in that quantity, of the sum of the ``counted`` steps' terms. Each
    is credited to its own step.
    """

    def __init__(
        self, forward: AssumedDensityFilter, updates: list[TargetUpdates], counted: Array
    ) -> None:
        self.forward, self.updates, (m, n) = forward, updates, forward.steps.y.shape
        #: The adjoints of the state after each step and, once the sweep has passed it, before.
        self.mean_adjoint, self.change_adjoint = np.zeros((m, n + 1)), np.zeros((m, m, n + 1))
        #: The adjoints of the updates, as ``[target, output or input, step]``.
        self.output_adjoint, self.input_adjoint = np.empty((m, 3, n)), np.empty((m, 4, n))
        self.output_adjoint[:, LOG_P] = counted
        self._covariance_adjoint, self._decay_adjoint = np.empty((m, m, n)), np.empty(n)
        #: For the Hessian: `mean_adjoint` and `change_adjoint` just after each target's update.
        self.after_update = (
            (np.empty((m, m, n)), np.empty((m, m, m, n))) if forward.order == 2 else None
        )
        for level in reversed(forward.steps.levels):
            self._through_counts(level)
            self._through_time(level)

    def _through_counts(self, at: slice) -> None:
        """Carry the adjoints of one level back through its targets' updates."""
        mean_adjoint, change_adjoint = self.mean_adjoint[:, at], self.change_adjoint[..., at]
        self._covariance_adjoint[..., at] = -change_adjoint
        for j in reversed(self.forward.params.order):
            if self.after_update:
                self.after_update[0][j][:, at] = mean_adjoint
                self.after_update[1][j][..., at] = change_adjoint
            cov_column, outputs = self.forward.cov_column[j][:, at], self.updates[j].outputs
            times_column = (change_adjoint * cov_column).sum(axis=1)
            output_adjoint = self.output_adjoint[j][:, at]
            output_adjoint[SCORE] = (mean_adjoint * cov_column).sum(axis=0)
            output_adjoint[CURVATURE] = (times_column * cov_column).sum(axis=0)
            for key in outputs[LOG_P].first:
                self.input_adjoint[j, key, at] = sum(
                    output_adjoint[k] * output.first[key][at] for k, output in enumerate(outputs)
                )
            half_column_adjoint = (
                0.5 * outputs[SCORE].value[at] * mean_adjoint
                + outputs[CURVATURE].value[at] * times_column
            )
            half_column_adjoint[j] += 0.5 * self.input_adjoint[j, PRIOR_VAR, at]
            change_adjoint[j] += half_column_adjoint
            change_adjoint[:, j] += half_column_adjoint
            self._through_inputs(j, at, EFFECT_MEAN, mean_adjoint[j])
        self._covariance_adjoint[..., at] += change_adjoint
        for j in self.forward.params.order:
            self._through_inputs(j, at, START_MEAN, mean_adjoint[j])
            self._through_inputs(j, at, START_CHANGE, change_adjoint[j, j])

    def _through_inputs(self, j: int, at: slice, variable: int, adjoint: Array) -> None:
        """Add to a variable's ``adjoint`` what it owes to the inputs of one target's updates."""
        for key, jet in self.updates[j].inputs.items():
            if variable in jet.first:
                adjoint += self.input_adjoint[j, key, at] * _at(jet.first[variable], at)

    def _through_time(self, at: slice) -> None:
        """Carry the adjoints of one level back through the step in time, to its parents."""
        forward, parent, decay = self.forward, self.forward.steps.parent[at], self.forward.decay[at]
        mean_adjoint = self.mean_adjoint[:, at]
        change_adjoint = self.change_adjoint[..., at] * decay
        self._decay_adjoint[at] = (mean_adjoint * select(forward.posterior_mean, parent)).sum(
            axis=0
        )
        self._decay_adjoint[at] += 2.0 * (change_adjoint * select(forward.cov_change, parent)).sum(
            axis=(0, 1)
        )
        if parent[0] < 0:
            return
        mean_adjoint, change_adjoint = mean_adjoint * decay, change_adjoint * decay
        if (parent[1:] == parent[:-1]).any():  # the rows of a split period
            siblings = Periods.of(parent, parent)
            parent = parent[siblings.first]
            mean_adjoint, change_adjoint = siblings.sum(mean_adjoint), siblings.sum(change_adjoint)
        self.mean_adjoint[:, parent] = mean_adjoint
        self.change_adjoint[..., parent] = change_adjoint

    @cached_property
    def decay(self) -> Jet:
        """``persistence^gap``, with the persistence as variable 0."""
        rho, steps = self.forward.params.persistence.value, self.forward.steps
        return Jet.variable(rho, 0, self.forward.order).apply(
            self.forward.decay,
            lambda: steps.gap * steps.gap_power(rho, less=1),
            lambda: steps.gap * (steps.gap - 1) * steps.gap_power(rho, less=2),
        )

    @cached_property
    def by_inputs(self) -> list[Jet]:
        """For each target, the sum of its updates' inputs times their adjoints."""
        return [
            total(jet * adjoints[key] for key, jet in updates.inputs.items())
            for updates, adjoints in zip(self.updates, self.input_adjoint, strict=True)
        ]

    @cached_property
    def by_state(self) -> Jet:
        """The same for the decay and the stationary covariance, which enter the state directly."""
        params, decay = self.forward.params, self.decay
        by_decay = params.persistence.apply(
            decay.value, lambda: decay.first[0], lambda: (decay.second or {})[0, 0]
        )
        return by_decay * self._decay_adjoint + total(
            entry * ((1 + (j != k)) * self._covariance_adjoint[j, k])
            for (j, k), entry in params.covariance.items()
        )


def _at(partial: Value, at: slice) -> Value:
    """A partial derivative at some steps; it may be one number for all of them."""
    return partial[at] if partial.ndim else partial


class HessianSweep:
    """The Hessian in the coefficients, target by target, followed by the shared variables.

    ``designs[j]`` has the Jacobians of target ``j``'s `LOG_RATE` and `PERIOD_ETA` in its
    coefficients. A name ``d_x`` is the Jacobian of ``x``, ``(steps, entries of x, parameters)``.
    The steps come first here, so that an update is one small matrix product for each step. The
    state's entries are the means, and then the upper triangle of ``cov_change``.
    """

    def __init__(
        self, reverse: ReverseSweep, designs: list[dict[int, Array]], weights: Array, size: int
    ) -> None:
        self._reverse, self._forward = reverse, reverse.forward
        self._designs, self._weights = designs, weights
        m, self._width = len(designs), int(designs[0][LOG_RATE].shape[1])
        self._triangle = rows, columns = np.triu_indices(m)
        #: Each entry of ``cov_change``'s position in the state.
        self._entry = np.empty((m, m), dtype=np.intp)
        self._entry[rows, columns] = self._entry[columns, rows] = m + np.arange(len(rows))
        self._d_covariance = np.zeros((m, m, size))
        for (j, k), entry in self._forward.params.covariance.items():
            for v, partial in entry.first.items():
                self._d_covariance[[j, k], [k, j], self._position(v)] = partial
        #: The Hessian is this plus its transpose.
        self._half = np.zeros((size, size))

    def _position(self, variable: int) -> int:
        """The row of the Hessian that belongs to a shared variable."""
        return len(self._designs) * (self._width - 1) + variable

    def hessian(self) -> Array:
        steps, reverse = self._forward.steps, self._reverse
        d_state = np.zeros((steps.levels[0].stop, self._entry.max() + 1, len(self._half)))
        for depth, at in enumerate(steps.levels):
            if depth:
                d_state = d_state.take(steps.parent[at] - steps.levels[depth - 1].start, axis=0)
                self._through_time(at, d_state)
            jacobians = [self._jacobians(j, at, d_state) for j in range(len(self._designs))]
            for j in self._forward.params.order:
                self._add_input_curvature(j, at, jacobians[j])
                self._through_count(j, at, d_state, jacobians[j])
        for jet in [*reverse.by_inputs, reverse.by_state]:
            for (v, w), partial in (jet.second or {}).items():
                if v >= 0:  # a pair of shared variables
                    share = (partial @ self._weights) / (1 + (v == w))
                    self._half[self._position(v), self._position(w)] += share
        return np.asarray(self._half + self._half.T)

    def _through_time(self, at: slice, d_state: Array) -> None:
        """Add the second derivatives of a step in time, and advance the Jacobian in place."""
        forward, reverse, (rows, columns) = self._forward, self._reverse, self._triangle
        m, decay, parent = len(self._designs), forward.decay[at], forward.steps.parent[at]
        factor = np.repeat([decay, decay * decay], [m, len(rows)], axis=0)
        variables = [self._position(v) for v in forward.params.persistence.first]
        for i in variables:
            d_decay, weights = reverse.decay.first[0][at], self._weights[at]
            d_factor = np.repeat([d_decay, 2.0 * decay * d_decay], [m, len(rows)], axis=0)
            change = select(forward.cov_change, parent)[rows, columns]
            state = np.vstack([select(forward.posterior_mean, parent), change])
            change_adjoint = reverse.change_adjoint[rows, columns, at]
            change_adjoint[rows != columns] *= 2.0
            adjoint = np.vstack([reverse.mean_adjoint[:, at], change_adjoint]) * weights
            self._half[i] += np.tensordot((adjoint * d_factor).T, d_state)
            self._half[i, i] += (adjoint[m:] * change).sum(axis=0) @ d_decay**2
        d_state *= factor.T[..., None]
        for i in variables:
            d_state[..., i] += (d_factor * state).T

    def _jacobians(self, j: int, at: slice, d_state: Array) -> dict[int, Jacobian]:
        """The Jacobians of what one target's inputs depend on, from the state before any count.

        That of the effect's mean is a view, which follows the state through the updates.
        """
        out, ones = {}, np.ones((len(d_state), 1))
        for v in self._reverse.by_inputs[j].first:
            if v >= 0:
                out[v] = slice(self._position(v), self._position(v) + 1), ones
            elif v in self._designs[j]:
                out[v] = slice(j * self._width, (j + 1) * self._width), self._designs[j][v][at]
            else:
                d_entry = d_state[:, self._entry[j, j] if v == START_CHANGE else j]
                out[v] = slice(None), d_entry if v == EFFECT_MEAN else d_entry.copy()
        return out

    def _add_input_curvature(self, j: int, at: slice, jacobians: dict[int, Jacobian]) -> None:
        """Add the inputs' second derivatives, except those in two shared variables."""
        by_variable: dict[int, dict[int, Value]] = {}
        for (v, w), partial in (self._reverse.by_inputs[j].second or {}).items():
            if v < 0:
                by_variable.setdefault(v, {})[w] = partial[at] * self._weights[at] / (1 + (v == w))
        for v, partials in by_variable.items():
            parameters, jacobian = jacobians[v]
            weighted = np.zeros((len(jacobian), len(self._half)))
            _add_chain(weighted, partials, jacobians)
            self._half[parameters] += jacobian.T @ weighted

    def _through_count(
        self, j: int, at: slice, d_state: Array, jacobians: dict[int, Jacobian]
    ) -> None:
        """Add the second derivatives of one update, and advance the Jacobian in place.

        The update's arguments are the covariance's column, followed by the inputs.
        """
        m, inputs = len(self._designs), [*self._reverse.updates[j].inputs.values()]
        slopes, curvatures = self._in_arguments(j, at)
        # A dispersion that is the same in all rows is a parameter itself, and needs no Jacobian.
        direct = [] if inputs[-1].value.ndim else [*map(self._position, inputs.pop().first)]
        size = m + len(inputs)
        d_arguments = np.zeros((len(d_state), size, len(self._half)))
        for k, entry in enumerate(self._entry[j]):
            np.add(d_state[:, entry], self._d_covariance[j, k], out=d_arguments[:, k])
        for k, jet in enumerate(inputs, start=m):
            partials = {v: _at(partial, at) for v, partial in jet.first.items()}
            _add_chain(d_arguments[:, k], partials, jacobians)
        weighted = curvatures[:, :size, :size] @ d_arguments
        self._half += np.tensordot(d_arguments, weighted, ([0, 1], [0, 1]))
        if at.stop < len(self._weights) or j != self._forward.params.order[-1]:
            d_state += slopes[..., :size] @ d_arguments
        for i in direct:
            mixed = curvatures[:, -1, :size] + curvatures[:, :size, -1]
            self._half[i] += np.tensordot(mixed, d_arguments)
            self._half[i, i] += curvatures[:, -1, -1].sum()
            d_state[..., i] += slopes[..., -1]

    def _in_arguments(self, j: int, at: slice) -> tuple[Array, Array]:
        """By step: the Jacobian of the state's change, and half its Hessian times the adjoints.

        The mean changes by ``column * score``, and the covariance by ``column column' curvature``.
        """
        reverse, updates, (rows, columns) = self._reverse, self._reverse.updates[j], self._triangle
        assert reverse.after_update is not None
        mean_adjoint, change_adjoint = (adjoint[j][..., at] for adjoint in reverse.after_update)
        column, (_, score, curvature) = self._forward.cov_column[j][:, at], updates.outputs
        m, n = column.shape
        argument = {PRIOR_VAR: j} | {key: k for k, key in enumerate(updates.inputs, start=m)}
        size = m + len(updates.inputs)
        d_score, d_curvature = np.zeros((2, size, n))
        for key, k in argument.items():
            d_score[k], d_curvature[k] = score.first[key][at], curvature.first[key][at]

        slopes = np.concatenate(
            [column[:, None] * d_score, (column[rows] * column[columns])[:, None] * d_curvature]
        )
        slopes[range(m), range(m)] += score.value[at]
        slopes[self._entry[rows, columns], rows] += column[columns] * curvature.value[at]
        slopes[self._entry[rows, columns], columns] += column[rows] * curvature.value[at]

        half = np.zeros((size, size, n))
        times_column = 2.0 * (change_adjoint * column).sum(axis=1)
        half[:m] = mean_adjoint[:, None] * d_score + times_column[:, None] * d_curvature
        half[:m, :m] += change_adjoint * curvature.value[at]
        for output, adjoint in zip(updates.outputs, reverse.output_adjoint[j][:, at], strict=True):
            for (v, w), partial in (output.second or {}).items():
                half[argument[v], argument[w]] += partial[at] * (adjoint / 2 if v == w else adjoint)
        half *= self._weights[at]
        return np.moveaxis(slopes, -1, 0).copy(), np.moveaxis(half, -1, 0).copy()


def _add_chain(out: Array, partials: Mapping[int, Value], jacobians: dict[int, Jacobian]) -> None:
    """Add to ``out`` the Jacobian of a function that has these ``partials`` in some variables."""
    for v, partial in partials.items():
        parameters, jacobian = jacobians[v]
        out[:, parameters] += jacobian if partial is ONE else jacobian * partial[..., None]
