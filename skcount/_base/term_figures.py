"""What a fit finds out about each whole term: its degrees of freedom, strength, size and test."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse, stats

from skcount._arrays import Array, slices
from skcount._base.problem import Problem
from skcount._fitting.covariance import invert_information
from skcount._fitting.sample import Sample
from skcount._fitting.strategy import Estimate
from skcount._fitting.strengths import Penalty
from skcount._inputs.design import Design
from skcount._inputs.schema import Schema

_PROBE_ROWS = 50_000


@dataclass(frozen=True)
class TermFigures:
    """Each is ``(predictors, terms)``, and NaN where it does not apply."""

    edf: Array
    strength: Array
    #: The standard deviation, over the training rows, of the term's share of the predictor.
    spread: Array
    #: The test of a term with a strength. Its law needs the penalty, which is not stored.
    statistic: Array
    p_value: Array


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
    """The statistic ``effects' posterior^-1 effects`` and its p-value.

    Without an effect the estimates vary less than ``cov`` says, by the share that is the prior's.
    The statistic is then a weighted sum of chi-squares, matched by three moments (Pearson 1959).
    """
    try:
        factor = linalg.cho_factor(posterior)
    except (linalg.LinAlgError, ValueError):
        return np.nan, np.nan
    weights = linalg.cho_solve(factor, cov) - penalty @ posterior
    first, second = np.trace(weights), (weights * weights.T).sum()
    third = ((weights @ weights) * weights.T).sum()
    if not min(first - 1e-9, third) > 0:
        return np.nan, np.nan
    statistic, df = effects @ linalg.cho_solve(factor, effects), second**3 / third**2
    return statistic, stats.chi2.sf(df + (statistic - first) * np.sqrt(df / second), df)


def with_spreads(
    figures: TermFigures, schema: Schema, design: Design, coef: Array, sample: Sample
) -> TermFigures:
    """Measure the spreads in the reported ``design``, on a sample of a large book's rows."""
    probe = sample.draw(_PROBE_ROWS)
    rows = probe.in_use(np.arange(design.table.n_rows))
    weights = np.ones(len(rows)) if probe.weights is None else probe.weights[rows]
    weights = weights / weights.sum()
    if design.parts is None:
        spread = np.abs(coef[:, 1 : design.n_columns]) * _deviations(design, rows, weights)
    else:
        spread = np.zeros(figures.edf.shape)
        for t, (part, columns) in enumerate(zip(design.parts, schema.term_columns, strict=True)):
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
