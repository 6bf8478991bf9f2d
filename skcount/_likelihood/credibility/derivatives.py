"""The filter's log-likelihood of a fit's rows, with its exact gradient and Hessian.

`filter_log_likelihood` returns them in the form that the fitting layer takes. After the forward
pass, `UpdateDerivatives` differentiates each update in its own inputs. `ReverseSweep` then finds
each state's adjoint, the derivative of the later terms in that state, which gives the gradient.
`HessianSweep` sums the second derivatives of the filter's operations, weighted by those adjoints
and carried to the parameters by a forward sweep of Jacobians.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcount._data.history.periods import Periods
from skcount._likelihood.base import Past
from skcount._likelihood.credibility.filter import (
    AssumedDensityFilter,
    FilterParameters,
    FilterSteps,
    log_rates,
)
from skcount._likelihood.credibility.update import JITTER, update
from skcount._numerics.jet import Jet, SweptJet, total
from skcount._utils.arrays import Array, select, slices

#: The positions of one update's inputs, and of its outputs: see `CountUpdate`.
PRIOR_MEAN, PRIOR_VAR, DISPERSION = LOG_P, SCORE, CURVATURE = range(3)
#: Keeps the upper triangle of a matrix over the inputs, and half of its diagonal.
_UPPER_HALF = (np.triu(np.ones((3, 3))) - np.eye(3) / 2)[..., None]
_BLOCK_NODES = 1 << 15


def filter_log_likelihood(params: FilterParameters, past: Past, counted: Array | None) -> Jet:
    """The log-likelihood by row.

    A row's derivatives are those of its subject's whole sum, in that row's own variables.
    """
    layout, order = _RowsAsSteps.of(past), past.eta[0].order
    forward, is_split = AssumedDensityFilter(params, layout.steps), layout.shares is not None
    in_sum = np.ones(len(past.time)) if counted is None else counted.astype(float)
    in_sum = layout.to_steps(in_sum, np.zeros(1) if is_split else None)
    updates = [UpdateDerivatives(forward, j, order) for j in range(len(past.y))]
    value = layout.to_rows(in_sum * sum(of_target.value[LOG_P] for of_target in updates))
    if not order:
        return Jet(value)
    reverse = ReverseSweep(forward, updates, in_sum, for_hessian=order == 2)

    def hessian(design: Array, weights: Array, size: int) -> Array:
        return _hessian(layout, reverse, design, weights, size)

    return SweptJet(value, _gradient(layout, reverse), hessian)


def _gradient(layout: _RowsAsSteps, reverse: ReverseSweep) -> dict[int, Array]:
    """The derivatives by row, in each target's linear predictor and in the shared variables."""
    params = reverse.forward.params
    pairs = [(params.persistence, reverse.decay_adjoint * reverse.decay.first[0])]
    pairs += [(d, reverse.input_adjoint[j, DISPERSION]) for j, d in enumerate(params.dispersion)]
    for (j, k), entry in params.covariance.items():
        pairs.append((entry, (1 + (j != k)) * reverse.covariance_adjoint[j, k]))
    shared = total(
        Jet(0.0, jet.first) * layout.to_rows(adjoint) for jet, adjoint in pairs if jet.first
    )
    of_predictors = {
        j: layout.to_rows(input_adjoint[PRIOR_MEAN], j)
        for j, input_adjoint in enumerate(reverse.input_adjoint)
    }
    return of_predictors | shared.first


def _hessian(
    layout: _RowsAsSteps, reverse: ReverseSweep, design: Array, weights: Array, size: int
) -> Array:
    m, width = len(layout.past.y), len(design)
    if layout.shares is None:
        designs, step_weights = [layout.to_steps(design, None)] * m, layout.to_steps(weights, None)
        return HessianSweep(reverse, designs, step_weights, size).hessian()
    designs = [layout.to_steps(design, shares) for shares in layout.shares]
    step_weights = layout.to_steps(weights, layout.shares[0])
    hessian = HessianSweep(reverse, designs, step_weights, size).hessian()
    periods = layout.past.periods
    for j, shares in enumerate(layout.shares):
        # The Hessian of a pooled log rate is the weighted covariance of its rows' designs.
        centred = design - periods.sum(design * shares)[:, periods.of_row]
        adjoint = (
            layout.split(reverse.input_adjoint[j, PRIOR_MEAN])[1][periods.of_row] * shares * weights
        )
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
        of_rows, pooled = self.split(of_steps)
        if self.shares is None:
            return of_rows
        return np.asarray(of_rows + self.shares[target] * pooled[self.past.periods.of_row])


class UpdateDerivatives:
    """Every update of one target with its derivatives, all computed after the forward pass."""

    def __init__(self, forward: AssumedDensityFilter, j: int, order: int) -> None:
        n, n_nodes, d = len(forward.steps), forward.params.n_nodes[j], forward.params.dispersion[j]
        #: ``[output]``, ``[output, input]`` and ``[output, input, input]``, by step.
        self.value, self.first = np.empty((3, n)), np.zeros((3, 3, n))
        self.second = np.zeros((3, 3, 3, n if order == 2 else 0))
        d = Jet.variable(d.value, DISPERSION, order if d.first else 0)
        for at in slices(n, _BLOCK_NODES // n_nodes):
            y = forward.steps.y[j, at]
            prior_mean = Jet.variable(forward.prior_mean[j, at], PRIOR_MEAN, order)
            prior_var = np.maximum(forward.cov_column[j, j, at], 0.0) + JITTER
            posterior = update(
                y,
                prior_mean,
                Jet.variable(prior_var, PRIOR_VAR, order),
                d,
                forward.shift[j, at],
                n_nodes,
            )
            for output, jet in enumerate(
                [posterior.log_p(y, d), posterior.score, posterior.curvature]
            ):
                self._store(output, jet, at)

    def _store(self, output: int, jet: Jet, at: slice) -> None:
        self.value[output, at] = jet.value
        for v, partial in jet.first.items():
            self.first[output, v, at] = partial
        for (v, w), partial in (jet.second or {}).items():
            self.second[output, v, w, at] = self.second[output, w, v, at] = partial


class ReverseSweep:
    """The adjoints of the filter's quantities, by reverse-mode differentiation.

    An adjoint is the derivative, in that quantity, of the sum of the ``counted`` steps' terms. Each
    is credited to its own step. With ``for_hessian``, those that `HessianSweep` needs are kept too.
    """

    def __init__(
        self,
        forward: AssumedDensityFilter,
        updates: list[UpdateDerivatives],
        counted: Array,
        for_hessian: bool,
    ) -> None:
        self.forward, self.updates, (m, n) = forward, updates, forward.steps.y.shape
        #: The adjoints of the state after each step and, once the sweep has passed it, before.
        self.mean_adjoint, self.change_adjoint = np.zeros((m, n + 1)), np.zeros((m, m, n + 1))
        #: The adjoints of the updates, as ``[target, output or input, step]``.
        self.output_adjoint, self.input_adjoint = np.empty((m, 3, n)), np.empty((m, 3, n))
        self.output_adjoint[:, LOG_P] = counted
        self.covariance_adjoint, self.decay_adjoint = np.empty((m, m, n)), np.empty(n)
        #: `mean_adjoint` and `change_adjoint` just after each target's update.
        self.after_update = (np.empty((m, m, n)), np.empty((m, m, m, n))) if for_hessian else None
        for level in reversed(forward.steps.levels):
            self._through_counts(level)
            self._through_time(level)

    def _through_counts(self, at: slice) -> None:
        """Carry the adjoints of one level back through its targets' updates."""
        mean_adjoint, change_adjoint = self.mean_adjoint[:, at], self.change_adjoint[..., at]
        self.covariance_adjoint[..., at] = -change_adjoint
        for j in reversed(self.forward.params.order):
            if self.after_update:
                self.after_update[0][j][:, at] = mean_adjoint
                self.after_update[1][j][..., at] = change_adjoint
            cov_column, derivatives = self.forward.cov_column[j][:, at], self.updates[j]
            times_column = (change_adjoint * cov_column).sum(axis=1)
            output_adjoint = self.output_adjoint[j][:, at]
            output_adjoint[SCORE] = (mean_adjoint * cov_column).sum(axis=0)
            output_adjoint[CURVATURE] = (times_column * cov_column).sum(axis=0)
            input_adjoint = (output_adjoint[:, None] * derivatives.first[..., at]).sum(axis=0)
            half_column_adjoint = (
                0.5 * derivatives.value[SCORE, at] * mean_adjoint
                + derivatives.value[CURVATURE, at] * times_column
            )
            half_column_adjoint[j] += 0.5 * input_adjoint[PRIOR_VAR]
            change_adjoint[j] += half_column_adjoint
            change_adjoint[:, j] += half_column_adjoint
            mean_adjoint[j] += input_adjoint[PRIOR_MEAN]
            self.input_adjoint[j][:, at] = input_adjoint
            self.covariance_adjoint[j, j, at] -= 0.5 * input_adjoint[PRIOR_MEAN]
        self.covariance_adjoint[..., at] += change_adjoint

    def _through_time(self, at: slice) -> None:
        """Carry the adjoints of one level back through the step in time, to its parents."""
        forward, parent, decay = self.forward, self.forward.steps.parent[at], self.forward.decay[at]
        mean_adjoint = self.mean_adjoint[:, at]
        change_adjoint = self.change_adjoint[..., at] * decay
        self.decay_adjoint[at] = (mean_adjoint * select(forward.posterior_mean, parent)).sum(axis=0)
        self.decay_adjoint[at] += 2.0 * (change_adjoint * select(forward.cov_change, parent)).sum(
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
        rho, gap = self.forward.params.persistence.value, self.forward.steps.gap
        second_derivative = gap * (gap - 1) * rho ** np.maximum(gap - 2, 0)
        return Jet(self.forward.decay, {0: gap * rho ** (gap - 1)}, {(0, 0): second_derivative})


class HessianSweep:
    """The Hessian in the coefficients, target by target, followed by the shared variables.

    ``designs[j]`` is the Jacobian of target ``j``'s log rates in its coefficients, by step. A name
    ``d_x`` is the Jacobian of ``x`` in all the parameters,
    ``(..., parameters, steps of one level)``.
    """

    def __init__(
        self, reverse: ReverseSweep, designs: list[Array], weights: Array, size: int
    ) -> None:
        self._reverse = reverse
        self._forward = reverse.forward
        self._designs = designs
        self._weights = weights
        m, params = len(designs), reverse.forward.params
        self._width = len(designs[0])
        self._d_covariance = np.zeros((m, m, size, 1))
        for (j, k), entry in params.covariance.items():
            for v, partial in entry.first.items():
                self._d_covariance[[j, k], [k, j], self._position(v)] = partial
        #: The Hessian is this plus its transpose.
        self._half = np.zeros((size, size))

    def _position(self, variable: int) -> int:
        """The row of the Hessian that belongs to a shared variable."""
        return len(self._designs) * (self._width - 1) + variable

    def hessian(self) -> Array:
        m, size = len(self._designs), len(self._half)
        levels, order = self._forward.steps.levels, self._forward.params.order
        d_mean = np.zeros((m, size, levels[0].stop))
        d_change = np.zeros((m, m, size, levels[0].stop))
        for depth, at in enumerate(levels):
            if depth:
                parent = self._forward.steps.parent[at] - levels[depth - 1].start
                d_mean, d_change = select(d_mean, parent), select(d_change, parent)
                self._through_time(at, d_mean, d_change)
            for j in order:
                self._through_count(j, at, d_mean, d_change)
        self._add_parameter_curvature()
        return np.asarray(self._half + self._half.T)

    def _through_time(self, at: slice, d_mean: Array, d_change: Array) -> None:
        """Add the second derivatives of a step in time, and advance the Jacobians in place."""
        forward, reverse, decay = self._forward, self._reverse, self._forward.decay[at]
        variables = [self._position(v) for v in forward.params.persistence.first]
        for i in variables:
            d_decay, parent = reverse.decay.first[0][at], forward.steps.parent[at]
            mean_adjoint = reverse.mean_adjoint[:, at]
            change_adjoint = reverse.change_adjoint[..., at]
            mean = select(forward.posterior_mean, parent)
            cov_change = select(forward.cov_change, parent)
            weight = self._weights[at] * d_decay
            self._half[i] += np.einsum("jpn,jn->p", d_mean, mean_adjoint * weight)
            self._half[i] += np.einsum(
                "jkpn,jkn->p", d_change, change_adjoint * (2.0 * decay * weight)
            )
            self._half[i, i] += (change_adjoint * cov_change).sum(axis=(0, 1)) @ (weight * d_decay)
        d_mean *= decay
        d_change *= decay**2
        for i in variables:
            d_mean[:, i] += d_decay * mean
            d_change[:, :, i] += 2.0 * decay * d_decay * cov_change

    def _through_count(self, j: int, at: slice, d_mean: Array, d_change: Array) -> None:
        """Add the second derivatives of one update, and advance the Jacobians in place."""
        derivatives, cov_column = self._reverse.updates[j], self._forward.cov_column[j][:, at]
        d_column = d_change[:, j] + self._d_covariance[:, j]
        d_prior_mean = d_mean[j] - 0.5 * self._d_covariance[j, j]
        d_prior_mean[j * self._width : (j + 1) * self._width] += self._designs[j][:, at]
        d_score, d_curvature = (
            self._chain(j, derivatives.first[output][:, at], d_prior_mean, d_column[j])
            for output in (SCORE, CURVATURE)
        )
        self._add_update(j, at, d_prior_mean, d_column, d_score, d_curvature)
        if at.stop == len(self._weights) and j == self._forward.params.order[-1]:
            return  # nothing follows
        d_mean += d_column * derivatives.value[SCORE, at]
        d_mean += cov_column[:, None] * d_score
        d_column *= derivatives.value[CURVATURE, at]
        d_column += (0.5 * cov_column)[:, None] * d_curvature
        outer = cov_column[:, None, None] * d_column
        d_change += outer
        d_change += outer.swapaxes(0, 1)

    def _chain(self, j: int, partials: Array, d_prior_mean: Array, d_prior_var: Array) -> Array:
        """The Jacobian of a function that has these ``partials`` in one update's inputs."""
        out = partials[PRIOR_MEAN] * d_prior_mean
        out += partials[PRIOR_VAR] * d_prior_var
        for v in self._forward.params.dispersion[j].first:
            out[self._position(v)] += partials[DISPERSION]
        return np.asarray(out)

    def _add_update(
        self,
        j: int,
        at: slice,
        d_prior_mean: Array,
        d_column: Array,
        d_score: Array,
        d_curvature: Array,
    ) -> None:
        """Add the second derivatives of the update's integrals and products with the column."""
        reverse, weights, derivatives = self._reverse, self._weights[at], self._reverse.updates[j]
        assert reverse.after_update is not None
        mean_adjoint = reverse.after_update[0][j][:, at] * weights
        change_adjoint = reverse.after_update[1][j][..., at] * weights
        output_adjoint = reverse.output_adjoint[j][:, None, None, at] * weights
        # A pair of inputs counts once and an input with itself by half, as in `_half`.
        input_hessian = (output_adjoint * derivatives.second[..., at]).sum(axis=0) * _UPPER_HALF
        times_column = 2.0 * (change_adjoint * self._forward.cov_column[j][:, at]).sum(axis=1)
        with_column = np.einsum(
            "kln,lpn->kpn", change_adjoint * derivatives.value[CURVATURE, at], d_column
        )
        with_column += mean_adjoint[:, None] * d_score
        with_column += times_column[:, None] * d_curvature
        with_column[j] += self._chain(j, input_hessian[PRIOR_VAR], d_prior_mean, d_column[j])
        self._half += (
            d_prior_mean @ self._chain(j, input_hessian[PRIOR_MEAN], d_prior_mean, d_column[j]).T
        )
        self._half += (d_column @ with_column.swapaxes(1, 2)).sum(axis=0)
        for i in map(self._position, self._forward.params.dispersion[j].first):
            self._half[i, i] += input_hessian[DISPERSION, DISPERSION].sum()

    def _add_parameter_curvature(self) -> None:
        """Add the second derivatives of the covariance and of the decay in their parameters."""
        reverse, params = self._reverse, self._forward.params
        covariance_adjoint = reverse.covariance_adjoint @ self._weights
        for (j, k), entry in params.covariance.items():
            for (v, w), partial in (entry.second or {}).items():
                multiplicity = (1 + (j != k)) / (1 + (v == w))
                self._half[self._position(v), self._position(w)] += (
                    multiplicity * covariance_adjoint[j, k] * partial
                )
        for i in map(self._position, params.persistence.first):
            self._half[i, i] += (
                0.5 * (reverse.decay_adjoint * (reverse.decay.second or {})[0, 0]) @ self._weights
            )
