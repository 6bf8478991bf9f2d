"""Normal random effects for each subject, integrated out by adaptive Gauss-Hermite quadrature.

`SubjectHistories` integrates over each subject's effects, for any `Density` of a period. Its
Hessian needs the posterior covariance of the score, from `_score_outer_products`.
`RowsGivenHistory` pairs rows to predict with their subjects' earlier periods, and
`NormalEffectsMargin` is one target's predictive distribution in those rows.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from skcount._likelihood.base import Covariates, IntegratedMargin, Margin, Past, PerRow
from skcount._likelihood.margins import count_margin
from skcount._numerics.jet import ZERO, Jet, SweptJet, signed_total
from skcount._numerics.mixture import LogMean
from skcount._numerics.pmf import on_separate_axes
from skcount._numerics.quadrature import (
    Rule,
    average,
    draw_index,
    flatten_nodes,
    hermite,
    is_wide,
    normalise,
    wide_rule,
)
from skcount._numerics.special import log_normal_density
from skcount._utils.arrays import Array, Value, expand, group_runs, offsets, select

_BLOCK_CELLS = 1 << 20
_BLOCK_POINTS = 1 << 18

#: ``density(eta, shared, y, exposure)``: each period's log-density given its linear predictors,
#: which may have leading axes of nodes. A period without exposure must give 0.
Density = Callable[[Sequence[Jet], Sequence[Jet], Array, Array], Jet]


@dataclass(frozen=True)
class SubjectHistories:
    """Histories in which predictor ``k`` is shifted by ``sigma[k] v[k]``, with ``v`` N(0, I).

    Subject ``i`` has the periods ``bounds[i]:bounds[i + 1]``, possibly none.
    """

    density: Density
    sigma: tuple[Jet, ...]
    shared: tuple[Jet, ...]
    eta: tuple[Jet, ...]
    y: Array
    exposure: Array
    bounds: Array
    #: How many predictors the model has, of which ``eta`` holds some.
    n_predictors: int

    @cached_property
    def _owner(self) -> Array:
        return expand(np.diff(self.bounds))[0]

    def _by_subject(self, values: Value) -> Array:
        """Sum the periods' values, on the last axis, within each subject."""
        values = np.broadcast_to(values, (*np.shape(values)[:-1], len(self._owner)))
        out = np.zeros((*values.shape[:-1], len(self.bounds) - 1))
        observed = np.diff(self.bounds) > 0
        if observed.any():
            out[..., observed] = np.add.reduceat(values, self.bounds[:-1][observed], axis=-1)
        return out

    def log_joint(self, v: Array | Sequence[Array], order: int = 0) -> tuple[Array, Jet]:
        """``log p(history, v)``, and the periods' terms with each predictor as a variable."""
        terms = Jet(np.zeros(0))
        if len(self._owner):
            eta = [
                Jet.variable(eta.value + sigma.value * select(effect, self._owner), k, order)
                for k, (eta, sigma, effect) in enumerate(zip(self.eta, self.sigma, v, strict=True))
            ]
            terms = self.density(eta, [Jet(s.value) for s in self.shared], self.y, self.exposure)
        return self._by_subject(terms.value) + _log_prior(v), terms

    def _newton_terms(self, v: Array) -> tuple[Array, Array, Array]:
        """The log joint density, its gradient ``(subjects, d)`` and a positive curvature."""
        value, terms = self.log_joint(v, 2)
        sigma = [s.value for s in self.sigma]
        gradient, curvature = -v.T.copy(), np.tile(np.eye(len(v)), (v.shape[1], 1, 1))
        for k, partial in terms.first.items():
            gradient[:, k] += sigma[k] * self._by_subject(partial)
        for (j, k), partial in (terms.second or {}).items():
            curvature[:, j, k] -= sigma[j] * sigma[k] * self._by_subject(partial)
            curvature[:, k, j] = curvature[:, j, k]
        curvature = np.nan_to_num(curvature, posinf=1e300, neginf=-1e300)
        if len(v) == 1:
            return value, gradient, np.maximum(curvature, 0.3)
        least_eigenvalue = np.linalg.eigvalsh(curvature)[:, :1, None]
        ridge = np.maximum(
            0.3 - least_eigenvalue, 1e-12 * np.abs(curvature).max(axis=(1, 2), keepdims=True)
        )
        return value, gradient, curvature + ridge * np.eye(len(v))

    @cached_property
    def laplace_approximation(self) -> tuple[Array, Array]:
        """Each subject's mode ``(d, subjects)``, and the covariance of the normal fitted there."""
        sigma = np.array([s.value for s in self.sigma])[:, None]
        v = np.zeros((len(sigma), len(self.bounds) - 1))
        value, gradient, curvature = self._newton_terms(v)
        step_length = np.ones(v.shape[1])
        for _ in range(300):
            covariance = 1.0 / curvature if len(v) == 1 else np.linalg.inv(curvature)
            step = np.nan_to_num(np.einsum("sjk,sk->js", covariance, gradient))
            step *= step_length / np.maximum(np.abs(step * sigma).max(axis=0) / 2.0, 1.0)
            if np.abs(step).max() < 1e-8:
                break
            trial = self._newton_terms(v + step)
            is_better = trial[0] >= value - 1e-11 * (1.0 + np.abs(value))
            v[:, is_better] += step[:, is_better]
            for current, new in zip((value, gradient, curvature), trial, strict=True):
                current[is_better] = new[is_better]
            step_length = np.where(is_better, 1.0, 0.3 * step_length)
        return v, covariance

    def _nodes(self, rule: Rule, first: int = 0) -> tuple[list[Array], Array]:
        """The rule adapted to each subject's posterior: each effect's nodes, and the log-weights.

        The arrays broadcast to ``(*nodes, subjects)``. Effect ``first`` varies along the first axis
        alone, the next along two, and so on, which saves most evaluations of the earlier ones.
        """
        mode, covariance = self.laplace_approximation
        order = np.roll(np.arange(len(mode)), -first)
        root = np.linalg.cholesky(covariance[:, order][:, :, order])
        nodes, weights = (on_separate_axes([axis[i][:, None] for axis in rule]) for i in (0, 1))
        v = [
            mode[k] + sum(root[:, j, i] * nodes[i] for i in range(j + 1))
            for j, k in enumerate(order)
        ]
        log_volume = np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
        return [v[j] for j in np.argsort(order)], sum(weights) + log_volume

    def posterior(self, rule: Rule, first: int = 0) -> tuple[Array, list[Array], Array]:
        """The log-likelihoods, each effect's nodes, and the nodes' probabilities."""
        v, log_weight = self._nodes(rule, first)
        log_likelihood, probability = normalise(log_weight + self.log_joint(v)[0])
        return log_likelihood, v, probability

    def log_likelihood(self, rule: Rule) -> Jet:
        """The log-likelihood by period; a subject's whole value is placed in its first period.

        The Hessian is the posterior mean of that given the effects, plus the posterior covariance
        of the score (Louis's identity).
        """
        v, log_weight = self._nodes(rule)
        pairs = zip(self.eta, self.sigma, v, strict=True)
        eta = [eta + sigma * select(effect, self._owner) for eta, sigma, effect in pairs]
        terms = self.density(eta, self.shared, self.y, self.exposure)
        by_subject, probability = normalise(
            log_weight + _log_prior(v) + self._by_subject(terms.value)
        )
        value, weight = np.zeros(len(self._owner)), select(probability, self._owner)
        value[self.bounds[:-1]] = by_subject
        first = {k: average(partial, weight) for k, partial in terms.first.items()}
        if terms.second is None:
            return Jet(value, first)

        def hessian(design: Array, weights: Array, size: int) -> Array:
            root = np.sqrt(weight * weights)
            scores = {
                k: flatten_nodes((partial - first[k]) * root) for k, partial in terms.first.items()
            }
            return _score_outer_products(scores, self.bounds, design, self.n_predictors, size)

        second = {pair: average(partial, weight) for pair, partial in terms.second.items()}
        return SweptJet(value, first, hessian, second)

    def counted_log_likelihood(self, rule: Rule, counted: Array | None) -> Jet:
        """The log-likelihood of the ``counted`` periods given the others."""
        whole = self.log_likelihood(rule)
        if counted is None:
            return whole
        uncounted = replace(self, y=np.where(counted, 0, self.y), exposure=self.exposure * ~counted)
        return signed_total([(1, whole), (-1, uncounted.log_likelihood(rule))])

    def draw(self, rule: Rule, rng: np.random.Generator) -> Array:
        """Draw effects from each posterior: a node, then Metropolis steps to leave the grid."""
        _, nodes, probability = self.posterior(rule)
        pick = draw_index(flatten_nodes(probability), rng), np.arange(probability.shape[-1])
        v = np.array(
            [flatten_nodes(np.broadcast_to(effect, probability.shape))[pick] for effect in nodes]
        )
        mode, covariance = self.laplace_approximation
        root = np.linalg.cholesky(covariance)

        def log_ratio(v: Array) -> Array:
            z = np.linalg.solve(root, (v - mode).T[..., None])[..., 0]
            return np.asarray(self.log_joint(v)[0] + 4.5 * np.log1p(z * z / 8.0).sum(axis=1))

        current = log_ratio(v)
        for _ in range(15):
            proposal = mode + np.einsum("sjk,ks->js", root, rng.standard_t(8.0, v.shape))
            ratio = log_ratio(proposal)
            accept = np.log(rng.random(len(ratio))) < ratio - current
            v, current = np.where(accept, proposal, v), np.where(accept, ratio, current)
        return v


def _log_prior(v: Array | Sequence[Array]) -> Array:
    return np.asarray(sum(map(log_normal_density, v)))


def _score_outer_products(
    scores: Mapping[int, Array], bounds: Array, design: Array, n_predictors: int, size: int
) -> Array:
    """The sum over subjects and nodes of ``s s'``, where ``s`` is a subject's score at a node.

    ``scores`` holds an array ``(nodes, rows)`` for each variable. The result is ``(size, size)``,
    laid out as the Hessian of a `SweptJet`.
    """
    width, n_nodes = len(design), len(next(iter(scores.values())))
    positions = np.concatenate(
        [
            k * width + np.arange(width) if k < n_predictors else [n_predictors * (width - 1) + k]
            for k in scores
        ]
    )
    products = np.zeros((len(positions),) * 2)
    for subjects in group_runs(bounds, _BLOCK_CELLS // (n_nodes * len(positions))):
        starts = bounds[subjects.start : subjects.stop + 1]
        rows, owner = slice(starts[0], starts[-1]), expand(np.diff(starts))[0]
        cells = (owner[:, None] * n_nodes + np.arange(n_nodes)).ravel()
        pattern = (cells, n_nodes * np.arange(len(owner) + 1))
        by_row, ones = np.ascontiguousarray(design[:, rows].T), np.ones((len(owner), 1))
        sums = [
            sparse.csc_array((score[:, rows].T.ravel(), *pattern))
            @ (by_row if k < n_predictors else ones)
            for k, score in scores.items()
        ]
        joined = np.hstack(sums)
        products += joined.T @ joined
    out = np.zeros((size, size))
    out[np.ix_(positions, positions)] = products
    return out


def histories_of(
    density: Density,
    sigma: Sequence[Jet],
    shared: Sequence[Jet],
    past: Past,
    predictors: Sequence[int],
    targets: Sequence[int],
) -> SubjectHistories:
    """The subjects of ``past``, for some of its predictors and targets."""
    eta = tuple(past.eta[k] for k in predictors)
    y, exposure = past.y[list(targets)], past.exposure[list(targets)]
    return SubjectHistories(
        density, (*sigma,), (*shared,), eta, y, exposure, past.bounds, len(past.eta)
    )


@dataclass(frozen=True)
class RowsGivenHistory(PerRow):
    """Rows, each with the periods ``first:first + length`` of ``histories`` as its past."""

    histories: SubjectHistories
    n_nodes: int
    first: Array
    length: Array
    eta: Array  #: ``(d, n)``
    exposure: Array  #: ``(targets, n)``
    #: Whether the responses are counts, for which a wide effect needs a denser rule.
    discrete: bool = False

    @property
    def rule(self) -> Rule:
        return [
            wide_rule(sigma)
            if self.discrete and is_wide(sigma, self.n_nodes)
            else hermite(self.n_nodes)
            for sigma in (float(s.value) for s in self.histories.sigma)
        ]

    def blocks(self, rule: Rule) -> Iterator[tuple[slice, RowsGivenHistory]]:
        """Groups of rows whose histories, at every node of ``rule``, fit in a bounded memory."""
        n_points = math.prod(len(nodes) for nodes, _ in rule)
        for rows in group_runs(offsets(self.length + 1), _BLOCK_POINTS // n_points):
            yield rows, self.take(rows)

    def row_histories(self, y: Array | None = None) -> SubjectHistories:
        """Each row's history as a subject of its own; with ``y``, it ends in the row itself."""
        lengths, source = self.length + (y is not None), self.histories
        owner, place = expand(lengths)
        earlier = place < self.length[owner]
        periods = (self.first[owner] + place)[earlier]

        def joined(of_periods: Array, of_rows: Array | None) -> Array:
            out = np.empty((*of_periods.shape[:-1], len(owner)))
            out[..., earlier] = select(of_periods, periods)
            if y is not None:
                out[..., ~earlier] = of_rows
            return out

        return replace(
            source,
            eta=tuple(Jet(joined(a.value, b)) for a, b in zip(source.eta, self.eta, strict=True)),
            y=joined(source.y, y),
            exposure=joined(source.exposure, self.exposure),
            bounds=offsets(lengths),
        )

    def shifted(self, v: Array | Sequence[Array]) -> list[Jet]:
        """The rows' linear predictors at the effects ``v``."""
        pairs = zip(self.eta, self.histories.sigma, v, strict=True)
        return [Jet(eta + sigma.value * effect) for eta, sigma, effect in pairs]

    def log_likelihood(self, y: Array | None = None) -> Array:
        """The log-likelihood of each row's past, together with the row's ``y`` if given."""
        parts = [
            block.row_histories(None if y is None else y[:, rows]).posterior(self.rule)[0]
            for rows, block in self.blocks(self.rule)
        ]
        return np.concatenate(parts)

    def log_joint(self, v: Array) -> Array:
        """The joint log-density of each row's past and values ``v`` ``(Q, n)`` of its effect."""
        blocks = self.blocks([(v[:, 0], v[:, 0])])
        return np.hstack(
            [block.row_histories().log_joint([v[:, rows]])[0] for rows, block in blocks]
        )

    def expect(self, function: Callable[[list[Jet], Array], Sequence[Array]]) -> Array:
        """The posterior mean of each result of ``function(eta, exposure)``, ``(results, n)``."""
        parts = []
        for _, block in self.blocks(self.rule):
            _, v, probability = block.row_histories().posterior(self.rule)
            results = function(block.shifted(v), block.exposure)
            parts.append(np.array([average(values, probability) for values in results]))
        return np.concatenate(parts, axis=-1)

    def draw_predictors(self, rng: np.random.Generator) -> list[Jet]:
        """The rows' linear predictors at effects drawn from their posteriors."""
        draws = [block.row_histories().draw(self.rule, rng) for _, block in self.blocks(self.rule)]
        return self.shifted(np.concatenate(draws, axis=-1))


def _given_effects(eta: Sequence[Jet], dispersion: Jet, exposure: Array) -> Margin:
    """A count's margin given the effects, which ``eta`` already includes.

    ``eta`` holds the log rate and, with zero inflation, the logit of the extra zeros.
    """
    zero = ZERO
    if len(eta) > 1:
        logit = eta[1].clip(-30.0, 30.0)
        p = special.expit(logit.value)
        zero = logit.apply(p, lambda: p * (1 - p), lambda: p * (1 - p) * (1 - 2 * p))
    return count_margin(Covariates((eta[0],), exposure).rates[0], dispersion, zero, None)


def count_density(eta: Sequence[Jet], shared: Sequence[Jet], y: Array, exposure: Array) -> Jet:
    """The `Density` of one count; ``shared`` holds its dispersion."""
    return _given_effects(eta, shared[0], exposure).evaluate(y[0].astype(np.intp))[0]


@dataclass(frozen=True)
class NormalEffectsMargin(IntegratedMargin):
    """A predictive margin: the ratio of the history's likelihood with and without the count."""

    rows: RowsGivenHistory

    @property
    def n_rows(self) -> int:
        return len(self.rows.length)

    @cached_property
    def _log_past(self) -> Array:
        return self.rows.log_likelihood()

    def evaluate(self, y: Array) -> tuple[Jet, None]:
        return Jet(self.rows.log_likelihood(y[None]) - self._log_past), None

    def log_mean(self) -> LogMean | None:
        rows, histories = self.rows, self.rows.histories
        if len(histories.sigma) > 1 or not (sigma := float(histories.sigma[0].value)):
            return None
        covered = rows.exposure[0] > 0
        log_rate = rows.eta[0] + np.log(np.where(covered, rows.exposure[0], 1.0))
        mode, covariance = rows.row_histories().laplace_approximation

        def log_density(u: Array) -> Array:
            return rows.log_joint((u - log_rate) / sigma)

        # The posterior's tails are no heavier than the prior's, since the likelihood is concave.
        mode_sd, tail_sd = sigma * np.sqrt(covariance[:, 0, 0]), np.full(len(covered), sigma)
        d = float(histories.shared[0].value)
        return LogMean(log_density, log_rate + sigma * mode[0], mode_sd, tail_sd, covered, d)

    @cached_property
    def _moments(self) -> Array:
        def moments(eta: list[Jet], exposure: Array) -> list[Array]:
            margin = _given_effects(eta, self.rows.histories.shared[0], exposure)
            return [margin.mean(), margin.var() + margin.mean() ** 2]

        return self.rows.expect(moments)

    def mean(self) -> Array:
        return np.asarray(self._moments[0])

    def var(self) -> Array:
        return np.asarray(self._moments[1] - self._moments[0] ** 2)

    def draw(self, rng: np.random.Generator, tilt: Array) -> tuple[Array, Value]:
        eta, dispersion = self.rows.draw_predictors(rng), self.rows.histories.shared[0]
        return _given_effects(eta, dispersion, self.rows.exposure).draw(rng, tilt)
