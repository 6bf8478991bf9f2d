"""What a fit finds out about each whole term: its degrees of freedom, strength, size and test."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse, stats

from skcount._arrays import Array, slices
from skcount._base.fitted import TermFigures
from skcount._base.problem import Problem
from skcount._fitting.covariance import invert_information
from skcount._fitting.partitioned import AnySample
from skcount._fitting.strategy import Estimate
from skcount._fitting.strengths import Penalty
from skcount._inputs.design import Design
from skcount._inputs.schema import Schema

_PROBE_ROWS = 50_000


def coefficient_freedom(estimate: Estimate) -> Array:
    """Each coefficient's effective degrees of freedom: 1, less what a penalty or a bound takes."""
    objective, point = estimate.equations[0]
    layout, n = objective.layout, objective.layout.n_coefficients
    is_tied = layout.on_bound(point.x)
    freedom = 1.0 * ~is_tied[:n]
    if objective.ridge.nnz:
        assert point.hessian is not None
        inverse = estimate.inverse_information
        if is_tied[:n].any():
            free = objective.moving & ~is_tied
            inverse = invert_information(point.hessian, free, estimate.solution.normals)
        freedom -= np.ravel(objective.ridge.multiply(inverse[:n, :n]).sum(axis=1))
    return freedom


def term_figures(
    problem: Problem, estimate: Estimate, penalty: Penalty, freedom: Array, cov: Array | None
) -> TermFigures:
    """All but the spreads. ``cov`` is that of the solver's vector."""
    uses, x = problem.request.uses, estimate.solution.point.x
    figures = TermFigures(*np.full((5, *uses.shape), np.nan))
    by_column = np.zeros(problem.layout.active.shape)
    by_column[problem.layout.active] = freedom
    for t, columns in enumerate(problem.coding.columns):
        figures.edf[:, t] = by_column[:, columns].sum(axis=1).clip(min=0.0)
    figures.edf[~uses] = np.nan
    for own, root, strength in zip(
        problem.with_strength, penalty.roots, penalty.strengths, strict=True
    ):
        figures.strength[own] = strength
        if cov is not None:
            places = problem.places(*own)
            block, root = np.ix_(places, places), root[:, places]
            posterior = estimate.inverse_information[block] / estimate.objective.sample.total_weight
            test = _penalised_wald(x[places], posterior, cov[block], strength * (root.T @ root))
            figures.statistic[own], figures.p_value[own] = test
    return figures


def _penalised_wald(
    effects: Array, posterior: Array, cov: Array, penalty: sparse.csr_array
) -> tuple[float, float]:
    """The statistic ``effects' posterior^-1 effects``, and the p-value of there being no effect.

    The estimated strength is the one that flatters the term most, so a test at it would reject 8%
    of true hypotheses at 5%. Tests at three strengths that do not depend on the counts are combined
    instead, by the Cauchy rule (Liu and Xie 2020), which allows for their dependence.
    """
    try:
        precision = linalg.cho_solve(linalg.cho_factor(posterior), np.eye(len(effects)))
        prior, axes = linalg.eigh(penalty.toarray(), precision)
    except (linalg.LinAlgError, ValueError):
        return np.nan, np.nan
    # Along each axis the precision is 1, of which the prior has its share and the data the rest.
    to_scores, prior = axes.T @ precision, prior * (prior > 1e-9 * prior.max(initial=0.0))
    scores, information = to_scores @ effects, np.maximum(1.0 - prior, 0.0)
    variances = to_scores @ cov @ to_scores.T - np.diag(prior)
    is_shrunk = (prior > 0) & (information > 1e-12)
    if not is_shrunk.any():
        return np.nan, np.nan
    halving = information[is_shrunk] / prior[is_shrunk]  # the strength that halves each effect
    p_values = [
        _quadratic_test(scores, variances, 1.0 / (information + strength * prior))
        for strength in np.geomspace(10 * halving.max(), np.median(halving), 3)
    ]
    # One p-value of 1 would outweigh any others.
    combined = stats.cauchy.sf(stats.cauchy.isf(np.clip(p_values, 1e-300, 0.999)).mean())
    return scores @ scores, combined


def _quadratic_test(scores: Array, variances: Array, weights: Array) -> float:
    """The p-value of ``weights @ scores**2``, whose law is matched by three moments (Pearson)."""
    weighted = weights[:, None] * variances
    first, second = np.trace(weighted), (weighted * weighted.T).sum()
    third = ((weighted @ weighted) * weighted.T).sum()
    if not min(first, third) > 0:
        return np.nan
    df = second**3 / third**2
    return float(stats.chi2.sf(df + (weights @ scores**2 - first) * np.sqrt(df / second), df))


def with_spreads(
    figures: TermFigures, schema: Schema, coef: Array, sample: AnySample
) -> TermFigures:
    """Measure the spreads in the columns of ``coef_``, on a sample of a large book's rows."""
    probe = sample.draw(_PROBE_ROWS)
    design = Design(probe.design.table, probe.design.positions)
    rows = probe.in_use(np.arange(design.table.n_rows))
    weights = np.ones(len(rows)) if probe.weights is None else probe.weights[rows]
    weights = weights / weights.sum()
    if probe.design.values is None:
        spread = np.abs(coef[:, 1 : design.n_columns]) * _deviations(design, rows, weights)
    else:
        spread = np.zeros(figures.edf.shape)
        for t, (term, columns) in enumerate(zip(schema.terms, schema.term_columns, strict=True)):
            part = term.part([probe.design.values[i] for i in term.members])
            effects = part.effects(coef[:, columns], rows)
            spread[:, t] = np.sqrt((effects - (effects @ weights)[:, None]) ** 2 @ weights)
    return replace(figures, spread=spread)


def _deviations(design: Design, rows: Array, weights: Array) -> Array:
    """Of a matrix's columns."""
    design, sums = design.centred(rows[:64]), np.zeros((2, design.n_columns))
    for part in slices(len(rows), 1 << 16 if design.is_sparse else 2**19 // design.n_columns):
        block = design.block(rows[part])
        sums += [block.project(weights[None, part])[0], block.squares(weights[part])]
    return np.asarray(np.sqrt((sums[1] - sums[0] ** 2).clip(min=0.0))[1:])
