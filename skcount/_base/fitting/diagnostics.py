"""What a fit reports beside its estimates.

- For each parameter, `diagnose` gives its covariance and a note on any trouble with it.
- For each whole term, `term_figures` and `with_spreads` give its effective degrees of freedom, its
  smoothing parameter, its test and its size.
- `fingerprint` and `signatures` are digests by which two fits are known to rest on the same data,
  without keeping the data. Neither depends on the order of the rows or of the targets, and a weight
  counts as repeated rows.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg, sparse, stats

from skcount._base.fitting.problem import Problem
from skcount._base.model.fitted import (
    AT_LIMIT,
    CONSTRAINT_ACTIVE,
    LIMIT_BINDS,
    MONOTONE,
    NO_PAST,
    ON_BOUND,
    REDUNDANT,
    UNBOUNDED,
    UNIDENTIFIED,
    Diagnostics,
    TermFigures,
)
from skcount._data.design.blocks import Block
from skcount._data.design.level_spans import LevelSpans
from skcount._data.design.matrix import Design
from skcount._data.design.schema import Schema
from skcount._data.design.terms import Product
from skcount._numerics.linalg import Matrix
from skcount._optimize.covariance import invert_information
from skcount._optimize.sample import AnySample, Sample
from skcount._optimize.smoothing import Penalty
from skcount._optimize.strategy import Estimate
from skcount._utils.arrays import Array, Selection, select, slices
from skcount._utils.parallel import ordered_map

#: The rows of the subsample on which the terms' standard deviations are measured.
_SPREAD_ROWS = 50_000


def diagnose(problem: Problem, estimate: Estimate, cov: Array | None) -> Diagnostics:
    """The listed parameters' notes and covariance. ``cov`` is that of the solver's vector."""
    objective, x = estimate.objective, estimate.solution.point.x
    layout = objective.layout
    shape = (len(problem.layout.active), problem.coding.to_reported.shape[0])
    requested = problem.specification.requested_coefficients(problem.coding.schema, shape)
    is_unidentified = np.zeros(len(x), dtype=bool)
    if cov is not None:
        is_unidentified = (np.diag(cov) == 0) & ~layout.on_bound(x)
    coef_notes = _coefficient_notes(problem.sources, estimate, is_unidentified).reshape(shape)
    coef_notes[:, 0] = np.where(coef_notes[:, 0] == MONOTONE, "", coef_notes[:, 0])
    if _towards_limits(estimate).any():  # an intercept then diverges along with a shape
        coef_notes[:, 0] = np.where(coef_notes[:, 0] == UNBOUNDED, AT_LIMIT, coef_notes[:, 0])
    notes = [*coef_notes[requested], *_shared_notes(estimate, is_unidentified)]
    listed_cov = None if cov is None else _listed_cov(problem, estimate, cov, requested, notes)
    return Diagnostics(
        requested,
        notes,
        listed_cov,
        bool(objective.penalty_matrix.nnz or np.any(layout.directions)),
    )


def _listed_cov(
    problem: Problem, estimate: Estimate, cov: Array, requested: Array, notes: list[str]
) -> Array:
    """From the covariance of the solver's vector to that of the listed parameters."""
    layout, x = estimate.objective.layout, estimate.solution.point.x
    to_listed = problem.to_reported[np.flatnonzero(requested)]
    shared = sparse.diags_array(layout.attribute_derivatives(x))
    jacobian = sparse.block_diag([to_listed, shared], format="csr")
    out = np.empty((jacobian.shape[0],) * 2)
    for rows in slices(len(out), 256):  # a wide model has no room for a whole copy in between
        out[rows] = (jacobian @ (jacobian[rows] @ cov).T).T
    # A coefficient without a finite estimate has a vast variance, unless rounding has lost it.
    for i, value in enumerate(to_listed @ x[: layout.n_coefficients]):
        if notes[i] == UNIDENTIFIED or (notes[i] == UNBOUNDED and out[i, i] < value**2):
            out[i], out[:, i] = 0.0, 0.0
    return out


def _coefficient_notes(
    sources: sparse.csr_array, estimate: Estimate, is_unidentified: Array
) -> Array:
    """A reported coefficient takes its note from those of the fit that it is made of."""
    solution, n = estimate.solution, sources.shape[1]
    layout, x = estimate.objective.layout, solution.point.x
    sizes, notes = abs(sources), np.full(sources.shape[0], "", dtype=object)
    notes[sizes @ layout.on_bound(x)[:n] > 0] = MONOTONE
    notes[sizes @ is_unidentified[:n] > 0] = UNIDENTIFIED
    if solution.converged:
        divergence = np.where(np.abs(solution.last_step[:n]) > 0.2, solution.last_step[:n], 0.0)
        # A coefficient can grow so large that rounding hides its curvature and its next step.
        has_diverged = is_unidentified[:n] & (np.abs(x[:n]) > 5) & (layout.column_of > 0)
        divergence = np.where(has_diverged, np.sign(x[:n]), divergence)
        notes[np.abs(sources @ divergence) > 0.1 * (sizes @ np.abs(divergence))] = UNBOUNDED
    notes[sizes @ np.ones(n) == 0] = REDUNDANT
    return notes


def _towards_limits(estimate: Estimate) -> Array:
    """The shared entries that were still on their way to a limit when the fit converged."""
    layout, step = estimate.objective.layout, estimate.solution.last_step
    limits = np.zeros((layout.size, 2), dtype=bool)
    limits[layout.n_coefficients :] = np.reshape(
        [parameter.limits for parameter, _ in layout.entries], (-1, 2)
    )
    is_running = (limits[:, 0] & (step < -0.2)) | (limits[:, 1] & (step > 0.2))
    return np.asarray(is_running & estimate.solution.converged)


def _shared_notes(estimate: Estimate, is_unidentified: Array) -> Array:
    layout, x = estimate.objective.layout, estimate.solution.point.x
    notes = np.where(is_unidentified, UNIDENTIFIED, "").astype(object)
    notes[_towards_limits(estimate)] = AT_LIMIT
    notes[estimate.solution.constrained] = CONSTRAINT_ACTIVE
    for i in np.flatnonzero(layout.has_no_standard_error(x)):
        parameter = layout.entries[i - layout.n_coefficients][0]
        notes[i] = ON_BOUND
        if parameter.limits[int(x[i] >= layout.bounds[1, i])]:
            # Limits are on a log scale, where the derivative is about all that is left to gain.
            gain = abs(estimate.solution.point.gradient[i]) * estimate.objective.sample.total_weight
            notes[i] = LIMIT_BINDS if gain > 1.0 else AT_LIMIT
    if not (is_free := estimate.objective.is_free).all():
        notes[~is_free] = UNIDENTIFIED
        if not estimate.objective.sample.reduce(Sample.has_past, max):
            notes[layout.named(*(p.name for p in layout.shared_parameters if p.needs_past))] = (
                NO_PAST
            )
    return notes[layout.n_coefficients :]


def coefficient_edf(estimate: Estimate) -> Array:
    """Each coefficient's effective degrees of freedom: 1, less what a penalty or a bound takes."""
    objective, point = estimate.equations[0]
    layout, n = objective.layout, objective.layout.n_coefficients
    on_bound = layout.on_bound(point.x)
    edf = 1.0 * ~on_bound[:n]
    if objective.penalty_matrix.nnz:
        assert point.hessian is not None
        inverse = estimate.inverse_information
        if on_bound[:n].any():
            free = objective.is_free & ~on_bound
            inverse = invert_information(point.hessian, free, estimate.solution.normals)
        edf -= np.ravel(objective.penalty_matrix.multiply(inverse[:n, :n]).sum(axis=1))
    return edf


def term_figures(
    problem: Problem, estimate: Estimate, penalty: Penalty, edf: Array, cov: Array | None
) -> TermFigures:
    """The terms' figures, all but ``spread``. ``cov`` is that of the solver's vector."""
    uses, x = problem.specification.uses, estimate.solution.point.x
    figures = TermFigures(*np.full((5, *uses.shape), np.nan))
    by_column = np.zeros(problem.layout.active.shape)
    by_column[problem.layout.active] = edf
    for t, columns in enumerate(problem.coding.columns):
        figures.edf[:, t] = by_column[:, columns].sum(axis=1).clip(min=0.0)
    figures.edf[~uses] = np.nan
    for pair, root, smoothing in zip(
        problem.penalised_terms, penalty.roots, penalty.smoothing_parameters, strict=True
    ):
        figures.strength[pair] = smoothing
        if cov is not None:
            indices = problem.term_indices(*pair)
            block, root = np.ix_(indices, indices), root[:, indices]
            posterior = estimate.inverse_information[block] / estimate.objective.sample.total_weight
            robust = None if np.array_equal(cov[block], posterior) else cov[block]
            test = _penalised_wald(x[indices], posterior, robust, np.sqrt(smoothing) * root)
            figures.statistic[pair], figures.p_value[pair] = test
    return figures


def _penalised_wald(
    effects: Array, posterior: Array, cov: Array | None, root: sparse.csr_array
) -> tuple[float, float]:
    """The statistic ``effects' posterior^-1 effects``, and the p-value of there being no effect.

    The estimated smoothing parameter is the one that favours the term most, so a test at that value
    would reject 8% of true hypotheses at the 5% level. Tests at three values that do not depend on
    the counts are combined instead, by the Cauchy rule (Liu and Xie 2020), which allows for their
    dependence.

    ``cov`` is the effects' covariance, if that is not ``posterior``. The penalty is ``root' root``.
    """
    try:
        lower = linalg.cholesky(posterior, lower=True)
        whitened_root = root @ lower
        prior, axes = linalg.eigh(whitened_root.T @ whitened_root, driver="evd")
    except (linalg.LinAlgError, ValueError):
        return np.nan, np.nan
    # Along each axis the precision is 1, of which the prior has its share and the data the rest.
    prior = prior * (prior > 1e-9 * prior.max(initial=0.0))
    scores = linalg.solve_triangular(lower, effects, lower=True) @ axes
    information = np.maximum(1.0 - prior, 0.0)
    variances = sparse.diags_array(1.0 - prior, format="csr")
    if cov is not None:
        to_scores = linalg.solve_triangular(lower, axes, "T", lower=True).T
        variances = to_scores @ cov @ to_scores.T - np.diag(prior)
    is_shrunk = (prior > 0) & (information > 1e-12)
    if not is_shrunk.any():
        return np.nan, np.nan
    # The smoothing parameter that would halve each effect.
    halving = information[is_shrunk] / prior[is_shrunk]
    p_values = [
        _quadratic_test(scores, variances, 1.0 / (information + smoothing * prior))
        for smoothing in np.geomspace(10 * halving.max(), np.median(halving), 3)
    ]
    # One p-value of 1 would outweigh any others.
    combined = stats.cauchy.sf(stats.cauchy.isf(np.clip(p_values, 1e-300, 0.999)).mean())
    return scores @ scores, combined


def _quadratic_test(scores: Array, variances: Matrix, weights: Array) -> float:
    """The p-value of ``weights @ scores**2``, by Pearson's three-moment approximation."""
    weighted = sparse.diags_array(weights) @ variances
    first, second = weighted.trace(), (weighted * weighted.T).sum()
    third = ((weighted @ weighted) * weighted.T).sum()
    if not min(first, third) > 0:
        return np.nan
    df = second**3 / third**2
    return float(stats.chi2.sf(df + (weights @ scores**2 - first) * np.sqrt(df / second), df))


def with_spreads(
    figures: TermFigures, schema: Schema, coef: Array, sample: AnySample
) -> TermFigures:
    """Add each term's standard deviation, which needs ``coef_``; on a subsample if large."""
    probe = sample.subsample(_SPREAD_ROWS)
    design = Design(probe.design.table, probe.design.positions)
    rows = probe.in_use(np.arange(design.table.n_rows))
    weights = probe.weights_in_use() / probe.total_weight
    if probe.design.values is None:
        spread = np.abs(coef[:, 1 : design.n_columns]) * _standard_deviations(design, rows, weights)
    else:
        spread, values = np.zeros(figures.edf.shape), [v[rows] for v in probe.design.values]
        for t, effects in _term_effects(schema, coef, values, weights):
            spread[:, t] = np.sqrt((effects - (effects @ weights)[:, None]) ** 2 @ weights)
    return replace(figures, spread=spread)


def _term_effects(
    schema: Schema, coef: Array, values: Sequence[Array], weights: Array
) -> Iterator[tuple[int, Array]]:
    """Each term's share ``(predictors, rows)`` of the predictors, whatever the bases.

    In ``coef_``, a main effect is the one at its partner's base. Here it is the mean over the
    partner's values, as in an analysis of variance, and the interaction is what remains.
    """
    rows, n_features = slice(None), len(schema.features)
    flat_spans = {spans.index: spans for spans in schema.flat_spans}
    from_interactions: dict[int, Array] = {}
    for t, term in reversed([*enumerate(schema.terms)]):
        part, own = term.part([values[i] for i in term.members]), coef[:, schema.term_columns[t]]
        effects = part.effects(own, rows) + from_interactions.pop(t, 0.0)
        if t >= n_features:
            assert isinstance(part, Product)
            grid = own.reshape(len(own), part.left.width, part.right.width)
            left, right = (weights @ side.sparse_rows(rows) for side in (part.left, part.right))
            mains = part.left.effects(grid @ right, rows), part.right.effects(left @ grid, rows)
            shares = [*zip(term.members, mains, strict=True)]
            if t in flat_spans:
                shares += _mean_flattening(flat_spans[t], coef, values, weights)
            for i, share in shares:
                from_interactions[i] = from_interactions.get(i, 0.0) + share
                effects -= share
        yield t, effects


def _mean_flattening(
    spans: LevelSpans, coef: Array, values: Sequence[Array], weights: Array
) -> list[tuple[int, Array]]:
    """For the factor and for the number, the mean of `LevelSpans.flattening` over the other."""
    levels, numbers = values[spans.factor], values[spans.number]
    of_levels, of_numbers = (
        np.zeros((len(coef), spans.ends.shape[1])),
        np.zeros((len(coef), len(levels))),
    )
    for level, share in enumerate(np.bincount(levels, weights)):
        flattening = spans.flattening(coef[:, spans.columns], np.array([level]), numbers)
        of_levels[:, level] = flattening @ weights
        of_numbers += share * flattening
    return [(spans.factor, of_levels[:, levels]), (spans.number, of_numbers)]


def _standard_deviations(design: Design, rows: Array, weights: Array) -> Array:
    """The weighted standard deviations of the features, where they are a plain matrix."""
    design, sums = design.centred(rows[:64]), np.zeros((2, design.n_columns))
    for part in slices(len(rows), 1 << 16 if design.is_sparse else 2**19 // design.n_columns):
        block = design.block(rows[part])
        sums += [block.project(weights[None, part])[0], block.gram_diagonal(weights[part])]
    return np.asarray(np.sqrt((sums[1] - sums[0] ** 2).clip(min=0.0))[1:])


def _row_chunks(sample: Sample, size: int) -> list[Selection]:
    """The rows in use, ``size`` at a time."""
    return [p if sample.rows is None else sample.rows[p] for p in slices(sample.n_rows, size)]


def _hashes(sample: Sample, rows: Selection, targets: Sequence[str]) -> tuple[Array, Array]:
    """A hash of each row's targets, and its weight."""
    y = select(sample.y, rows)
    mixed = np.zeros(y.shape[1], dtype=np.uint64)
    for j in np.argsort(targets):
        whole = y[j] if y.dtype.kind == "i" else np.nan_to_num(y[j]).view(np.uint64)
        mixed = mixed * np.uint64(1_000_003) + whole.astype(np.uint64)
    weights = np.ones(len(mixed)) if sample.data.weights is None else sample.data.weights[rows]
    return pd.util.hash_array(mixed + np.uint64(1)), weights


def fingerprint(sample: AnySample, targets: Sequence[str]) -> str:
    """A digest of the fitted targets."""

    def hash_sum(partition: Sample) -> Array:
        digest = np.zeros(1, dtype=np.uint64)
        for rows in _row_chunks(partition, 1 << 16):
            hashes, weights = _hashes(partition, rows, targets)
            repeats = np.round(np.minimum(weights, 1e12) * 2**20).astype(np.uint64)
            digest += (hashes * repeats).sum(keepdims=True)
        return digest

    return hashlib.sha256(str(sample.reduce(hash_sum)[0]).encode()).hexdigest()[:16]


def signatures(
    sample: AnySample, targets: Sequence[str], columns: Sequence[str], n_jobs: int | None
) -> dict[str, float]:
    """For each design column and exposure, a digest that a shift or a scaling does not change.

    It is the absolute covariance of the column with the targets' hash, per standard deviation.
    """
    totals = sample.reduce(lambda part: _column_sums(part.in_table_order, targets, n_jobs))
    mean, product, square = totals / sample.total_weight
    variance = np.where(square - mean**2 > 1e-10 * square, square - mean**2, np.inf)
    values = np.abs(product - mean * product[0]) / np.sqrt(variance)
    exposures = np.broadcast_to(values[sample.design.n_columns :], len(targets))
    labels = [*columns, *(f"the exposure of {target}" for target in targets)]
    return dict(
        zip(labels, [*values[1 : 1 + len(columns)].tolist(), *exposures.tolist()], strict=True)
    )


def _column_sums(sample: Sample, targets: Sequence[str], n_jobs: int | None) -> Array:
    """For each column and exposure, sum it, its product with the targets' hash, and its square."""

    def sums(rows: Selection) -> Array:
        hashes, weights = _hashes(sample, rows, targets)
        probes = np.stack([weights, weights * (hashes >> np.uint64(40)).astype(float) / 2**24])
        blocks = (sample.design.block(rows), Block(select(sample.data.exposure, rows)))
        return np.hstack([np.vstack([b.project(probes), b.gram_diagonal(weights)]) for b in blocks])

    size = 1 << 16 if sample.design.is_sparse else max(2**19 // sample.design.n_dense_columns, 512)
    return np.asarray(sum(ordered_map(sums, _row_chunks(sample, size), n_jobs)))
