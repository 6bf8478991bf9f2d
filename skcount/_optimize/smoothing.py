"""Penalties whose strengths are estimated by marginal likelihood.

A penalty ``strength * |root @ x|^2 / 2`` is a normal prior. Around a fit the log-likelihood is
nearly quadratic, so the marginal likelihood of one strength, given the others, has a closed form,
whose maximum is the fixed point of the Fellner-Schall update (Wood and Fasiolo 2017). Fits and
such maxima alternate until the strengths stay put.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from scipy import linalg, optimize, sparse

from skcount._numerics.linalg import Cholesky, dense, plus
from skcount._optimize.objective import Objective, Point
from skcount._optimize.strategy import Estimate, Search
from skcount._utils.arrays import Array

#: The least strength. Effects on a log rate that spread more widely than by 10 are only a few
#: claims, followed to infinity.
_WEAKEST = 0.01
#: The greatest leaves a term these degrees of freedom. Much beyond it the data's information, which
#: is read as a difference from the strength, would drown in rounding.
_LEAST_FREEDOM = 1e-4
#: A precision for every coefficient, so that one without a finite estimate still has a variance.
_VAGUE = 1e-4
_MOST_SWEEPS, _UNDAMPED_ROUNDS = 20, 10
#: Gains in total log-likelihood at which the first fit, and the search for strengths, may stop.
_FIRST_GAIN, _ENOUGH = 1.0, 1e-4


@dataclass(frozen=True)
class Penalty:
    """On the coefficients in the solver's vector; strengths are per total log-likelihood."""

    #: The part that is given, per unit of weight.
    fixed: sparse.csr_array
    #: For each estimated strength, ``(its rank, coefficients)``.
    roots: Sequence[sparse.csr_array]
    smoothing_parameters: Array

    def estimated(self) -> sparse.csr_array:
        parts = (
            s * (root.T @ root)
            for s, root in zip(self.smoothing_parameters, self.roots, strict=True)
        )
        return sparse.csr_array(sum(parts, sparse.csr_array(self.fixed.shape)))

    def on(self, objective: Objective) -> Objective:
        ridge = self.fixed + self.estimated() / objective.sample.total_weight
        return replace(objective, ridge=sparse.csr_array(ridge))


def maximise_penalised(
    maximise: Callable[[Search, Objective, Array, bool], Estimate],
    search: Search,
    objective: Objective,
    penalty: Penalty,
    start: tuple[Array, bool],
) -> tuple[Estimate, Penalty]:
    """``maximise`` is the model's own way to an optimum, from a point that may be a warm one."""
    if not penalty.roots:
        return maximise(search, penalty.on(objective), *start), penalty
    with search.roughly(_FIRST_GAIN / objective.sample.total_weight):
        estimate = maximise(search, penalty.on(objective), *start)
    rounds = count()
    for is_rough in (True, False, False):
        enough = max(_ENOUGH, objective.accuracy) if is_rough else 0.01
        last, settled = _settle(search, estimate, penalty, rounds, enough, is_rough)
        if settled is penalty or estimate.influence is None:
            return last, settled
        # The model works through equations of its own, and must restate their solution.
        x, penalty, n = estimate.solution.point.x.copy(), settled, objective.layout.n_coefficients
        x[:n] = last.solution.point.x[:n]
        estimate = maximise(search, penalty.on(estimate.objective), x, True)
    return estimate, penalty


def _settle(
    search: Search,
    estimate: Estimate,
    penalty: Penalty,
    rounds: Iterator[int],
    enough: float,
    is_rough: bool,
) -> tuple[Estimate, Penalty]:
    """Alternate until the marginal log-likelihood would gain no more than ``enough``."""
    weight = estimate.objective.sample.total_weight
    while estimate.solution.converged or (is_rough and not search.is_spent):
        n_rounds = next(rounds)
        smoothing_parameters, gain = _best_strengths(
            estimate, penalty, 1 if n_rounds < 3 else _MOST_SWEEPS
        )
        # Two optima of nearly equal height could take turns for ever.
        damping = 0.5 ** max(n_rounds - _UNDAMPED_ROUNDS, 0)
        is_last = gain * damping**2 <= enough
        if is_last and not is_rough:
            break
        smoothing_parameters = (
            penalty.smoothing_parameters
            * (smoothing_parameters / penalty.smoothing_parameters) ** damping
        )
        penalty = replace(penalty, smoothing_parameters=smoothing_parameters)
        tol = 0.0 if is_last else min(1e-3 * gain, _FIRST_GAIN) / weight
        with search.roughly(tol):
            estimate, is_rough = _refit(search, estimate, penalty), not is_last
        if is_last:
            break
    return estimate, penalty


def _refit(search: Search, estimate: Estimate, penalty: Penalty) -> Estimate:
    before, point = estimate.equations[0]
    assert point.hessian is not None
    objective = penalty.on(before)
    hessian = plus(point.hessian.copy(), objective.ridge - before.ridge)
    return search.run(objective, point.x, hessian)


def _best_strengths(estimate: Estimate, penalty: Penalty, n_sweeps: int) -> tuple[Array, float]:
    """The maximum under the quadratic model, found term by term, and what it gains."""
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
    """The normal law of the coefficients, given the data and the penalties as priors."""

    mean: Array
    cov: Array

    @classmethod
    def around(cls, objective: Objective, point: Point) -> _Posterior:
        """With the model's other parameters held, as they stand at this optimum."""
        assert point.hessian is not None
        n, weight = objective.layout.n_coefficients, objective.sample.total_weight
        prior, is_tied = weight * objective.ridge.toarray(), objective.layout.on_bound(point.x)[:n]
        information = weight * dense(point.hessian)[:n, :n] - prior
        cov = _covariance(information, prior + _VAGUE * np.eye(n), is_tied)
        # A monotone term's strength is that of its unconstrained optimum.
        pressed = np.where(is_tied, point.gradient[:n], 0.0)
        return cls(point.x[:n] - weight * cov @ pressed, cov)

    def adjust(self, root: sparse.csr_array, strength: float) -> tuple[float, float]:
        """Move to the best strength for one term; return it, and the gain."""
        reach = root @ self.cov
        variances, axes = linalg.eigh(root @ reach.T, driver="evd", check_finite=False)
        is_open = variances > 1e-12 * variances.max(initial=0.0)
        axes, variances = axes[:, is_open], variances[is_open]
        effects = axes.T @ (root @ self.mean)
        information = np.maximum(1.0 / variances - strength, 0.0)
        if information.max(initial=0.0) < 1e-9 * strength:  # the data say nothing of the term
            return strength, 0.0
        best, gain = _maximise(information, (effects / variances) ** 2, strength)
        reach, change = axes.T @ reach, (best - strength) / (1.0 + (best - strength) * variances)
        self.mean = self.mean - (change * effects) @ reach
        self.cov -= (reach.T * change) @ reach
        return best, gain


def _covariance(information: Array, prior: Array, is_tied: Array) -> Array:
    """A mixture's likelihood may curve the wrong way across a bound, which is then held.

    If it still does, as it can short of the optimum, it counts as flat that way.
    """
    out = np.zeros(prior.shape)
    for kept in (np.ones(len(prior), dtype=bool), ~is_tied):
        block = np.ix_(kept, kept)
        if factor := Cholesky.of((information + prior)[block]):
            out[block] = factor.inverse()
            return out
    values, axes = linalg.eigh(information[block], check_finite=False)
    flattened = (axes * values.clip(min=0.0)) @ axes.T + prior[block]
    out[block] = linalg.pinvh(flattened, atol=0.0, rtol=1e-15)
    return out


def _maximise(information: Array, squares: Array, strength: float) -> tuple[float, float]:
    """The strength under which independent scores with these ``squares`` are the most likely.

    Each has the variance ``information * (1 + information / strength)``.
    """

    def height(log_strength: Array | float) -> Array:
        own = np.exp(log_strength)[..., None]
        return np.asarray((squares / (information + own) - np.log1p(information / own)).sum(-1) / 2)

    def slope(log_strength: float) -> float:
        own = np.exp(log_strength)
        return float(
            ((information - own * squares / (information + own)) / (information + own)).sum()
        )

    strongest = max(information.sum() / _LEAST_FREEDOM, _WEAKEST)
    grid = np.linspace(np.log(_WEAKEST), np.log(strongest), 70)
    top = int(height(grid).argmax())
    best, low, high = grid[top], grid[max(top - 1, 0)], grid[min(top + 1, len(grid) - 1)]
    if slope(low) > 0 > slope(high):
        best = optimize.brentq(slope, low, high, xtol=1e-10)
    gain = float(height(best) - height(np.log(strength)))
    # At its limit a strength only follows the information, which is no reason for another round.
    return float(np.exp(best)), max(gain, 0.0) if top < len(grid) - 1 or gain > 1e-4 else 0.0
