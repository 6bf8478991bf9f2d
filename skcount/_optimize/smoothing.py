"""Penalties whose smoothing parameters are estimated by marginal likelihood.

A penalty ``smoothing * |root @ x|^2 / 2`` is a normal prior on a term's coefficients; for a shrunk
factor, ``1 / smoothing`` is a variance component. Around a fit the log-likelihood is nearly
quadratic, so the marginal likelihood of one smoothing parameter, given the others, has a closed
form. Its maximum is the fixed point of the Fellner-Schall update (Wood and Fasiolo 2017).
`maximise_penalised` alternates between fits and such maxima until the smoothing parameters
converge. The model's shared parameters maximise the same marginal likelihood, through a
`LaplaceTerm` that is renewed on the way.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from scipy import linalg, optimize, sparse

from skcount._numerics.linalg import (
    Cholesky,
    Matrix,
    add_to_corner,
    dense,
    stored_entries,
    submatrix,
)
from skcount._optimize.laplace import VAGUE_PRECISION, LaplaceTerm, MarginalObjective, term_hessian
from skcount._optimize.objective import Objective, Point
from skcount._optimize.strategy import Estimate, Optimizer
from skcount._utils.arrays import Array

#: The smallest smoothing parameter. Effects on a log rate with a standard deviation above 10 come
#: only from a few claims, which drive them to infinity.
_MIN_SMOOTHING = 0.01
#: The largest smoothing parameter leaves a term these effective degrees of freedom. Much beyond it,
#: rounding would hide the data's information, which is the posterior precision less the prior's.
_MIN_EDF = 1e-4
#: From so many levels on, a shrunk factor's smoothing parameter is found by `_ManyLevels`.
_MIN_LEVELS = 300
_MAX_SWEEPS, _UNDAMPED_ROUNDS = 20, 10
#: Gains in total log-likelihood at which the first fit, and the smoothing parameters, have
#: converged.
_FIRST_GAIN, _MIN_GAIN = 1.0, 1e-4
#: The Laplace term costs Hessians, so it is taken when the smoothing parameters come to have less
#: than this to gain; at first, after at most so many rounds; and once the fit has moved this far.
_LAPLACE_GAIN, _LAPLACE_ROUNDS, _LAPLACE_DISTANCE = 2e-3, 3, 1e-3


@dataclass(frozen=True)
class Penalty:
    """A quadratic penalty on the coefficients in the solver's vector.

    The smoothing parameters are on the scale of the total log-likelihood, not of the mean.
    """

    #: The part that is given, per unit of weight.
    fixed: sparse.csr_array
    #: For each smoothing parameter, the square root of its penalty, ``(rank, coefficients)``.
    roots: Sequence[sparse.csr_array]
    smoothing_parameters: Array
    #: What integrating over the coefficients adds, as a function of the shared parameters.
    laplace_term: LaplaceTerm | None = None

    def estimated(self) -> sparse.csr_array:
        """The penalty matrix of the terms whose smoothing parameters are estimated."""
        parts = (
            s * (root.T @ root)
            for s, root in zip(self.smoothing_parameters, self.roots, strict=True)
        )
        return sparse.csr_array(sum(parts, sparse.csr_array(self.fixed.shape)))

    def on(self, objective: Objective) -> Objective:
        """The objective under this penalty."""
        matrix = self.fixed + self.estimated() / objective.sample.total_weight
        if self.laplace_term is not None:
            objective = MarginalObjective.of(objective, self.laplace_term)
        return replace(objective, penalty_matrix=sparse.csr_array(matrix))


def maximise_penalised(
    maximise: Callable[[Optimizer, Objective, Array, bool], Estimate],
    optimizer: Optimizer,
    objective: Objective,
    penalty: Penalty,
    start: tuple[Array, bool],
) -> tuple[Estimate, Penalty]:
    """The penalised estimate, and the penalty with its smoothing parameters estimated.

    ``maximise`` is the model's method for finding an optimum. ``start`` is its last two arguments:
    the starting point, and whether that is a warm start.
    """
    if not penalty.roots:
        return maximise(optimizer, penalty.on(objective), *start), penalty
    with optimizer.loose_tolerance(_FIRST_GAIN / objective.sample.total_weight):
        estimate = maximise(optimizer, penalty.on(objective), *start)
    rounds = count()
    for is_approximate in (True, False, False):
        min_gain = max(_MIN_GAIN, objective.accuracy) if is_approximate else 0.01
        last, updated = _alternate(
            optimizer, objective, estimate, penalty, rounds, min_gain, is_approximate
        )
        if updated is penalty or estimate.influence is None:
            return last, updated
        # The model has its own estimating equations, and must solve them under the new penalty.
        x, penalty, n = estimate.solution.point.x.copy(), updated, objective.layout.n_coefficients
        x[:n] = last.solution.point.x[:n]
        estimate = maximise(optimizer, penalty.on(estimate.objective), x, True)
    return estimate, penalty


def _alternate(
    optimizer: Optimizer,
    reported: Objective,
    estimate: Estimate,
    penalty: Penalty,
    rounds: Iterator[int],
    min_gain: float,
    is_approximate: bool,
) -> tuple[Estimate, Penalty]:
    """Update the smoothing parameters and refit, until that would gain at most ``min_gain``.

    The gain is in marginal log-likelihood. ``is_approximate`` says that ``estimate`` was fitted to
    a loose tolerance. ``reported`` is the objective in the model's own layout.
    """
    weight, was_settled = estimate.objective.sample.total_weight, True
    has_shared = reported.is_free[reported.layout.n_coefficients :].any()
    is_penalised = penalty.estimated().diagonal() > 0
    while estimate.solution.converged or (is_approximate and not optimizer.is_out_of_iterations):
        n_rounds, (objective, point) = next(rounds), estimate.equations[0]
        smoothing_parameters, gain = _best_smoothing_parameters(
            estimate, penalty, 1 if n_rounds < 3 else _MAX_SWEEPS
        )
        # Two optima of nearly equal height could take turns for ever.
        damping = 0.5 ** max(n_rounds - _UNDAMPED_ROUNDS, 0)
        is_last = gain * damping**2 <= min_gain
        is_settled = gain * damping**2 < _LAPLACE_GAIN
        if penalty.laplace_term is None:
            is_due = has_shared and (is_settled or n_rounds >= _LAPLACE_ROUNDS)
        else:
            distance = penalty.laplace_term.distance(objective.layout, point.x) * weight
            is_due = (is_settled and not was_settled) or distance * damping**2 > _LAPLACE_DISTANCE
        was_settled = is_settled
        if is_due and (term := LaplaceTerm.around(reported, objective, point.x, is_penalised)):
            penalty, is_last = replace(penalty, laplace_term=term), False
        if is_last and not is_approximate:
            break
        smoothing_parameters = (
            penalty.smoothing_parameters
            * (smoothing_parameters / penalty.smoothing_parameters) ** damping
        )
        penalty = replace(penalty, smoothing_parameters=smoothing_parameters)
        tol = 0.0 if is_last else min(1e-3 * gain, _FIRST_GAIN) / weight
        with optimizer.loose_tolerance(tol):
            estimate, is_approximate = _refit(optimizer, estimate, penalty), not is_last
        if is_last:
            break
    return estimate, penalty


def _refit(optimizer: Optimizer, estimate: Estimate, penalty: Penalty) -> Estimate:
    """Solve under another penalty, starting from the estimate and its Hessian."""
    previous, point = estimate.equations[0]
    assert point.hessian is not None
    objective = penalty.on(previous)
    hessian = add_to_corner(
        point.hessian.copy(), objective.penalty_matrix - previous.penalty_matrix
    )
    if penalty.laplace_term is not None:
        change = term_hessian(objective, point.x) - term_hessian(previous, point.x)
        hessian = add_to_corner(hessian, change)
    return optimizer.run(objective, point.x, hessian)


def _best_smoothing_parameters(
    estimate: Estimate, penalty: Penalty, n_sweeps: int
) -> tuple[Array, float]:
    """The best smoothing parameters under the quadratic model, term by term, and their gain."""
    posterior = _Posterior.around(*estimate.equations[0])
    smoothing_parameters, gains = penalty.smoothing_parameters.copy(), []
    for _ in range(n_sweeps):
        gains.append(0.0)
        for i, root in enumerate(penalty.roots):
            smoothing_parameters[i], gain = posterior.adjust(root, smoothing_parameters[i])
            gains[-1] += gain
        if gains[-1] <= max(0.01 * gains[0], 1e-9):
            break
    return smoothing_parameters, sum(gains)


@dataclass
class _Posterior:
    """The normal approximation to the coefficients' posterior, with the penalties as priors."""

    mean: Array
    cov: Array
    #: The inverse of ``cov``; None if the log-likelihood is not concave.
    precision: Matrix | None

    @classmethod
    def around(cls, objective: Objective, point: Point) -> _Posterior:
        """The posterior with the model's shared parameters fixed at their values in ``point``."""
        assert point.hessian is not None
        n, weight = objective.layout.n_coefficients, objective.sample.total_weight
        on_bound, vague = objective.layout.on_bound(point.x)[:n], sparse.eye_array(n, format="csr")
        precision = add_to_corner(weight * point.hessian[:n, :n], VAGUE_PRECISION * vague)
        if factor := Cholesky.of(precision):
            cov = factor.inverse()
        else:
            prior = dense(weight * objective.penalty_matrix + VAGUE_PRECISION * vague)
            cov = _posterior_covariance(dense(precision) - prior, prior, on_bound)
        # A monotone term gets the smoothing parameter of its unconstrained optimum.
        bound_gradient = np.where(on_bound, point.gradient[:n], 0.0)
        return cls(
            point.x[:n] - weight * (cov @ bound_gradient), cov, precision if factor else None
        )

    def adjust(self, root: sparse.csr_array, smoothing: float) -> tuple[float, float]:
        """Update to the best smoothing parameter for one term. Return it, and the gain."""
        if self.precision is None:
            return self._adjust_along_axes(root, smoothing)
        term = _ManyLevels.of(self.precision, self.mean, root, smoothing)
        if term and term.total_information > 1e-3 * smoothing:
            best, gain = _maximise_marginal_likelihood(term, smoothing)
            changed = add_to_corner(self.precision.copy(), (best - smoothing) * (root.T @ root))
            if factor := Cholesky.of(changed):
                self.cov, self.precision = factor.inverse(), changed
                self.mean = self.mean - (best - smoothing) * (root @ self.mean @ root) @ self.cov
                return best, gain
        best, gain = self._adjust_along_axes(root, smoothing)
        self.precision = add_to_corner(self.precision, (best - smoothing) * (root.T @ root))
        return best, gain

    def _adjust_along_axes(self, root: sparse.csr_array, smoothing: float) -> tuple[float, float]:
        """`adjust` for any term, in the eigenvectors of its covariance."""
        cross_cov = root @ self.cov
        variances, axes = linalg.eigh(root @ cross_cov.T, driver="evd", check_finite=False)
        is_positive = variances > 1e-12 * variances.max(initial=0.0)
        axes, variances = axes[:, is_positive], variances[is_positive]
        effects = axes.T @ (root @ self.mean)
        information = np.maximum(1.0 / variances - smoothing, 0.0)
        if information.max(initial=0.0) < 1e-9 * smoothing:  # the data say nothing of the term
            return smoothing, 0.0
        best, gain = _maximise_marginal_likelihood(
            _IndependentScores(information, (effects / variances) ** 2), smoothing
        )
        cross_cov, change = (
            axes.T @ cross_cov,
            (best - smoothing) / (1.0 + (best - smoothing) * variances),
        )
        self.mean = self.mean - (change * effects) @ cross_cov
        self.cov -= (cross_cov.T * change) @ cross_cov
        return best, gain


def _posterior_covariance(information: Array, prior: Array, on_bound: Array) -> Array:
    """A stand-in for the inverse of ``information + prior``, which is not positive definite.

    A mixture's log-likelihood may be convex across a bound. The coefficients on a bound are then
    taken as fixed. If it is still convex in some direction, as it can be short of the optimum, it
    counts as flat in that direction.
    """
    out, block = np.zeros(prior.shape), np.ix_(~on_bound, ~on_bound)
    if factor := Cholesky.of((information + prior)[block]):
        out[block] = factor.inverse()
        return out
    eigenvalues, axes = linalg.eigh(information[block], check_finite=False)
    flattened = (axes * eigenvalues.clip(min=0.0)) @ axes.T + prior[block]
    out[block] = linalg.pinvh(flattened, atol=0.0, rtol=1e-15)
    return out


@dataclass(frozen=True)
class _IndependentScores:
    """The marginal likelihood of a smoothing parameter, from independent scores' ``squares``.

    Each score has the variance ``information * (1 + information / smoothing)``.
    """

    information: Array
    squares: Array

    @property
    def total_information(self) -> float:
        return float(self.information.sum())

    def log_marginal(self, log_smoothing: Array | float) -> Array:
        smoothing, information = np.exp(log_smoothing)[..., None], self.information
        terms = self.squares / (information + smoothing) - np.log1p(information / smoothing)
        return np.asarray(terms.sum(-1) / 2)

    def derivative(self, log_smoothing: float) -> float:
        """Twice the derivative of `log_marginal`."""
        smoothing = np.exp(log_smoothing)
        precision = self.information + smoothing
        return float(((self.information - smoothing * self.squares / precision) / precision).sum())


@dataclass(frozen=True)
class _ManyLevels:
    """The same for a factor with many levels, which only a few other coefficients link.

    Its block of the precision is diagonal. Eliminating that block leaves a small matrix, and spares
    the eigenvectors of a large one.
    """

    #: The levels' own information, and their scores at effects of 0.
    information: Array
    scores: Array
    #: The other coefficients' precision, and their block beside the levels, ``(others, levels)``.
    others: Array
    cross: Array

    @classmethod
    def of(
        cls, precision: Matrix, mean: Array, root: sparse.csr_array, smoothing: float
    ) -> _ManyLevels | None:
        """None for any other term."""
        levels, sizes = root.indices, root.data
        others = np.setdiff1d(np.arange(len(mean)), levels)
        if len(levels) < max(_MIN_LEVELS, 5 * len(others)) or (np.diff(root.indptr) != 1).any():
            return None
        if np.count_nonzero(stored_entries(submatrix(precision, levels))) > len(levels):
            return None
        own, border = precision.diagonal()[levels] / sizes**2, dense(precision[others])
        among_others, cross, effects = border[:, others], border[:, levels] / sizes, root @ mean
        # With the levels' effects at 0, the others are taken at their conditional means.
        scores = own * effects - np.linalg.solve(among_others, cross @ effects) @ cross
        return cls(own - smoothing, scores, among_others, cross)

    @property
    def total_information(self) -> float:
        explained = np.linalg.solve(self.others, self.cross) * self.cross
        return float(self.information.sum() - explained.sum())

    def _eliminated(self, smoothing: float) -> tuple[Array, Array, Array]:
        """The levels' variances given the others, the others' precision, and the levels' means."""
        variances = 1.0 / (self.information + smoothing)
        slopes = self.cross * variances
        precision = self.others - slopes @ self.cross.T
        means = variances * self.scores + np.linalg.solve(precision, slopes @ self.scores) @ slopes
        return variances, precision, means

    def log_marginal(self, log_smoothing: Array | float) -> Array:
        def at(smoothing: float) -> float:
            variances, precision, means = self._eliminated(smoothing)
            log_determinant = np.linalg.slogdet(precision)[1] - np.log(smoothing * variances).sum()
            return float(means @ self.scores - log_determinant) / 2

        return np.asarray(np.vectorize(at, [float])(np.exp(log_smoothing)))

    def derivative(self, log_smoothing: float) -> float:
        smoothing = np.exp(log_smoothing)
        variances, precision, means = self._eliminated(smoothing)
        slopes = self.cross * variances
        through_others = np.linalg.solve(precision, slopes @ slopes.T).trace()
        return float(self.information @ variances - smoothing * (through_others + means @ means))


def _maximise_marginal_likelihood(
    term: _IndependentScores | _ManyLevels, smoothing: float
) -> tuple[float, float]:
    """The most likely smoothing parameter, and its gain over the present ``smoothing``."""
    largest = max(term.total_information / _MIN_EDF, _MIN_SMOOTHING)
    grid = np.linspace(np.log(_MIN_SMOOTHING), np.log(largest), 70)
    peak = int(term.log_marginal(grid).argmax())
    best, low, high = grid[peak], grid[max(peak - 1, 0)], grid[min(peak + 1, len(grid) - 1)]
    if term.derivative(low) > 0 > term.derivative(high):
        best = optimize.brentq(term.derivative, low, high, xtol=1e-10)
    gain = float(term.log_marginal(best) - term.log_marginal(np.log(smoothing)))
    # At its upper limit the parameter only follows the information, which is no reason for another
    # round.
    return float(np.exp(best)), max(gain, 0.0) if peak < len(grid) - 1 or gain > 1e-4 else 0.0
