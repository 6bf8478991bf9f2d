"""The warnings that end a fit whose estimates the user should not take as they stand.

`warn_of_estimates` covers a fit that did not converge, parameters that the data do not determine,
and heavy tails. It looks in the rows for the cause, such as a level without claims.
`missed_dependence` checks whether a fitted Sarmanov coupling misses nearly all of the dependence in
the data.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, compress, product

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skcount._base.fitting.coding import observed
from skcount._base.model.fitted import AT_LIMIT, LIMIT_BINDS, NO_PAST, REDUNDANT, UNBOUNDED, Fitted
from skcount._base.model.model import Model, warn_of_uneven_exposure
from skcount._data.design.factors import level_name
from skcount._data.design.schema import Schema
from skcount._data.design.trend import Trend
from skcount._likelihood.base import ConditionalCountDistribution
from skcount._optimize.objective import Objective
from skcount._optimize.sample import AnySample, Sample, Shard
from skcount._utils.arrays import Array
from skcount._utils.messages import join, option_name, phrase, warn
from skcount.exceptions import (
    CollinearityWarning,
    HeavyTailWarning,
    SinglePeriodWarning,
    UnboundedEstimateWarning,
)

#: The rows of the subsample on which fitted and observed correlations are compared.
_CORRELATION_ROWS = 5000


def warn_of_estimates(fitted: Fitted, sample: AnySample, estimator: str) -> None:
    if not fitted.statistics["converged"]:
        warn(
            f"{estimator} stopped short of the optimum after {fitted.statistics['n_iter']} "
            "iterations. "
            + phrase(
                "raise_max_iter",
                "Raise max_iter, or simplify the model (fewer features, or a larger alpha).",
            ),
            ConvergenceWarning,
        )
        return
    _warn_of_undetermined_parameters(fitted, sample)
    if message := fitted.model.heavy_tail_message(fitted.values, fitted.targets):
        warn(message, HeavyTailWarning)
    _warn_of_undetermined_trend(fitted)
    _warn_of_curves_without_data(fitted.schema)

    def n_uneven(partition: Sample) -> int:
        is_uneven = fitted.model.uneven_exposure(fitted.values, partition.data.exposure)
        return 0 if is_uneven is None else int(partition.in_use(is_uneven).sum())

    warn_of_uneven_exposure(sample.reduce(n_uneven))


def _warn_of_undetermined_trend(fitted: Fitted) -> None:
    trend = fitted.schema.trend
    if trend is None or not trend.is_estimated or not trend.n_columns:
        return
    indices = fitted.diagnostics.indices[: len(fitted.targets), fitted.schema.trend_columns]
    is_left_out = (np.array(fitted.diagnostics.notes)[indices] == REDUNDANT).all(axis=1)
    is_left_out[fitted.uncovered_targets] = False  # which have a warning of their own
    if len(trend.periods) == 1:
        warn(
            "All the rows are of one period, so the trend could not be estimated and is 0. Fit to "
            "two periods or more, or state a rate.",
            SinglePeriodWarning,
        )
    elif is_left_out.any():
        warn(
            f"The trend of {_short_list([*compress(fitted.targets, is_left_out)])} could not be "
            "estimated and is 0: a feature already gives the period, or only one period is fitted. "
            "Drop such a feature, or state a rate.",
            CollinearityWarning,
        )


def _warn_of_undetermined_parameters(fitted: Fitted, sample: AnySample) -> None:
    """Warn of the parameters that the data do not determine, if there are any."""
    labels, targets, sentences = fitted.params().index, fitted.targets, []
    is_observed, has_claims = sample.reduce(
        lambda partition: np.array([m.any(axis=1) for m in _masks(partition.in_table_order)])
    )
    if unobserved := [*compress(targets, ~is_observed)]:
        sentences.append(
            f"No fitted row observes {_short_list(unobserved)}: the exposure is 0, or the amount "
            "unknown. Nothing can be learned about such a target, so drop it."
        )
    if without_claims := [*compress(targets, is_observed & ~has_claims)]:
        sentences.append(
            f"There are no claims at all for {_short_list(without_claims)}, so nothing can be "
            "learned about them. Drop such a target, or add it to another."
        )
    noted = {
        note: [
            label
            for label, parameter_note in zip(labels, fitted.diagnostics.notes, strict=True)
            if parameter_note == note
            and not any(
                f"[{t}," in label or f"[{t}]" in label for t in compress(targets, ~has_claims)
            )
        ]
        for note in (UNBOUNDED, AT_LIMIT, LIMIT_BINDS, NO_PAST)
    }
    if noted[UNBOUNDED]:
        sentences.append(
            f"There is no finite estimate of {_short_list(noted[UNBOUNDED])}. "
            + join(" ", _causes_of_divergence(fitted, sample, has_claims))
        )
    sentences += _unobserved_groups(fitted, sample, has_claims)
    if noted[AT_LIMIT]:
        sentences.append(
            f"The estimate of {_short_list(noted[AT_LIMIT])} ran to a limit, beyond which the "
            "likelihood hardly changes. A simpler family fits as well, and such a value means "
            "little by itself."
        )
    if noted[LIMIT_BINDS]:
        sentences.append(
            f"The estimate of {_short_list(noted[LIMIT_BINDS])} ran to a limit while the "
            "likelihood was still rising. The predictions depend on that limit: compare another "
            "family."
        )
    if sentences:
        warn(join("\n", sentences), UnboundedEstimateWarning)
    if sample.design.lag_regressors is not None and not sample.reduce(Sample.has_past, max):
        noted[NO_PAST] = ["the lags' coefficients"]
    if noted[NO_PAST]:
        warn(
            f"No row has a known past, so {_short_list(noted[NO_PAST])} could not be estimated "
            "and are left out of the model. Fit to two periods or more.",
            SinglePeriodWarning,
        )


def _masks(sample: Sample) -> tuple[Array, Array]:
    """``(targets, rows)``: whether each row observes the target, and whether it has claims."""
    y = sample.in_use(sample.y)
    return observed(y, sample.in_use(sample.data.exposure)), y > 0


def _tally(sample: AnySample, group_of: Callable[[Sample], Array], size: int) -> Array:
    """``(2, targets, groups)``: the rows that observe each target, and those with claims."""

    def counts(partition: Sample) -> Array:
        groups, masks = partition.in_use(group_of(partition)), _masks(partition)
        return np.array([[np.bincount(groups[rows], minlength=size) for rows in m] for m in masks])

    return sample.reduce(counts)


def _is_noted(fitted: Fitted, columns: slice, note: str) -> Array:
    """``(predictors,)``: whether some coefficient in these columns has the ``note``."""
    notes = np.append(fitted.diagnostics.notes, "")[fitted.diagnostics.indices[:, columns]]
    return np.asarray((notes == note).any(axis=1))


@dataclass(frozen=True)
class _Grouping:
    """A division of the rows into groups, whose effects are those of some design columns."""

    columns: slice
    group_of: Callable[[Sample], Array]
    #: For each group, the conditions that describe it; none for a group that is never named.
    conditions: list[tuple[str, ...]]

    @classmethod
    def of_factors(cls, schema: Schema, t: int) -> _Grouping:
        """The levels or the combinations of levels of term ``t``, if some training row has them."""
        term, n_features = schema.terms[t], len(schema.features)
        names = [[f"{f.name}={level_name(v)}" for v in f.levels or ()] for f in term.features]
        conditions = [*product(*names)]
        unseen = range(len(conditions) - term.features[0].n_unseen, len(conditions))
        for group in unseen if t < n_features else schema.empty_cells[t - n_features]:
            conditions[group] = ()

        def group_of(partition: Sample) -> Array:
            levels = tuple(map(partition.design.feature_values, term.members))
            return np.asarray(np.ravel_multi_index(levels, [*map(len, names)]))

        return cls(schema.term_columns[t], group_of, conditions)

    @classmethod
    def of_end(cls, schema: Schema, i: int, end: float, side: str) -> _Grouping:
        """The rows in which number ``i`` is off one ``end`` of its range."""
        return cls(
            schema.term_columns[i],
            lambda partition: 1 * (partition.design.feature_values(i) != end),
            [(), (f"{schema.features[i].name} is {side} {end:g}",)],
        )

    @classmethod
    def of_periods(cls, schema: Schema, trend: Trend) -> _Grouping:
        def group_of(partition: Sample) -> Array:
            assert partition.design.time is not None
            return np.searchsorted(trend.periods[:-1], partition.design.time)

        return cls(schema.trend_columns, group_of, [(f"the period is {p}",) for p in trend.labels])


def _factor_groupings(schema: Schema) -> list[_Grouping]:
    plain = [t for t, term in enumerate(schema.terms) if term.kind == "factor"]
    return [_Grouping.of_factors(schema, t) for t in plain]


def _period_groupings(schema: Schema) -> list[_Grouping]:
    return [_Grouping.of_periods(schema, schema.trend)] if schema.trend else []


def _empty_groups(
    fitted: Fitted, sample: AnySample, groupings: Iterable[_Grouping], targets: Array, note: str
) -> list[str]:
    """The groups that explain a ``note`` on their coefficients, for the mask of ``targets``.

    `UNBOUNDED` is explained by a group without claims, and `REDUNDANT` by one that does not observe
    the target. The notes alone would mislead: if that group is the base, they fall on the others.
    """
    found: dict[tuple[int, tuple[str, ...]], None] = {}
    for grouping in groupings:
        is_noted = _is_noted(fitted, grouping.columns, note)[: len(targets)] & targets
        if not is_noted.any():
            continue
        is_observed, has_claims = _tally(sample, grouping.group_of, len(grouping.conditions)) > 0
        is_empty = is_observed & ~has_claims if note == UNBOUNDED else ~is_observed
        for j, group in np.argwhere(is_empty & is_noted[:, None]).tolist():
            conditions = grouping.conditions[group]
            if conditions and not any((j, (condition,)) in found for condition in conditions):
                found[j, conditions] = None
    by_target: dict[str, list[str]] = {}
    for j, conditions in found:
        by_target.setdefault(fitted.targets[j], []).append(" and ".join(conditions))
    return [f"{target} where {_short_list(groups)}" for target, groups in by_target.items()]


def _causes_of_divergence(fitted: Fitted, sample: AnySample, targets: Array) -> list[str]:
    """Why some coefficients of the ``targets`` have no finite estimate, and what to do."""
    schema, m = fitted.schema, len(targets)
    set_alpha, sentences = phrase("set_alpha", "set alpha above 0") + ".", []
    ends = [
        _Grouping.of_end(schema, i, end, side)
        for i, feature in enumerate(schema.features)
        for end, side in zip(feature.span or (), ("above", "below"), strict=False)
    ]
    for groupings, remedy in (
        (_factor_groupings(schema), "Merge rare levels, or " + set_alpha),
        (ends, "Drop that column, or " + set_alpha),
        (_period_groupings(schema), "Leave out a period that is incomplete, or state the trend."),
    ):
        if groups := _empty_groups(fitted, sample, groupings, targets, UNBOUNDED):
            sentences.append(
                f"There are no claims of {_short_list(groups)}, so the price there is nearly 0. "
                + remedy
            )
    is_lag_noted = _is_noted(fitted, slice(schema.trend_columns.stop, None), UNBOUNDED)[:m]
    if (is_lag_noted & targets).any():
        sentences.append(
            "No claim follows some kind of past, such as an earlier claim, so the price after it "
            "is nearly 0. Use fewer lags, or " + set_alpha
        )
    if _is_noted(fitted, slice(None), UNBOUNDED)[m:].any():
        sentences.append(
            "Some rows have no more zeros than their counts explain, or nothing but zeros. Give "
            "the extra zeros fewer features, or leave them out."
        )
    return sentences or [
        "Some combination of these columns picks out rows that have no claims, or none but those "
        "that their past explains. Their rate is then nearly 0. Use fewer columns, or " + set_alpha
    ]


def _unobserved_groups(fitted: Fitted, sample: AnySample, targets: Array) -> list[str]:
    """A sentence on the groups that have rows, but none that observe one of the ``targets``."""
    if REDUNDANT not in fitted.diagnostics.notes:
        return []
    schema = fitted.schema
    periods = _period_groupings(schema) if schema.trend and schema.trend.has_levels else []
    groups = _empty_groups(fitted, sample, _factor_groupings(schema) + periods, targets, REDUNDANT)
    return [
        f"No fitted row observes {_short_list(groups)}: the exposure is 0, or the amount unknown. "
        "The price there is borrowed from other rows, and rests on no data of its own. Merge "
        "levels, or name the factor in " + option_name("shrink") + "."
    ] * bool(groups)


def _warn_of_curves_without_data(schema: Schema) -> None:
    """Warn of the curves by level that are not held flat, where that shows in a rating table."""
    for spans in schema.level_spans:
        curve, levels = schema.features[spans.number], np.arange(spans.ends.shape[1])
        if spans.is_flat_beyond or curve.knots is None:
            continue
        is_far = [spans.is_far(levels, np.full(len(levels), curve.knots[i])) for i in (0, -1)]
        if far := np.flatnonzero(np.any(is_far, axis=0)).tolist():
            warn(
                f"{_short_list([*map(spans.describe, far)])}. Beyond that, the level's curve rests "
                f"on no data. It is held flat if {curve.name!r} is in only one interaction: cross "
                "the factors into one column, or name this one in " + option_name("shrink") + ".",
                UnboundedEstimateWarning,
            )


def _short_list(names: Sequence[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def missed_dependence(model: Model, objective: Objective, x: Array, targets: Sequence[str]) -> str:
    """A warning's text if the coupling is far weaker than the residuals' correlation, else "".

    The kernels fall off as ``exp(-count)``, so among large counts they are all but constant.
    """
    layout = objective.layout
    if not layout.named("omega").any():
        return ""
    coef, parameters = layout.coefficients(x), layout.parameters(x, objective.is_free, 0)

    def moments(shard: Shard, _: int) -> list[tuple[Array, Array]]:
        distribution = model.distribution(parameters, shard.rows(coef, 0))
        assert isinstance(distribution, ConditionalCountDistribution)
        cov, counted = distribution.cov(), slice(None) if shard.counted is None else shard.counted
        deviation = np.sqrt(np.diagonal(cov).T)
        residuals = (shard.y - distribution.mean()) / deviation
        weights = np.ones(shard.y.shape[1]) if shard.weights is None else shard.weights
        rows = np.vstack([residuals, weights])
        return [(rows[:, counted], (cov / deviation / deviation[:, None])[..., counted])]

    probe = replace(objective, sample=objective.sample.subsample(_CORRELATION_ROWS))
    rows, fitted = (np.concatenate(p, -1) for p in zip(*probe.over_shards(moments, 1), strict=True))
    missed_pairs = []
    for j, k in combinations(range(len(targets)), 2):
        covered = np.isfinite(rows[[j, k]]).all(axis=0)
        if gap := _correlation_gap(
            rows[j, covered], rows[k, covered], fitted[j, k, covered], rows[-1, covered]
        ):
            missed_pairs.append(
                f"{targets[j]} and {targets[k]} ({gap[0]:.2g} against {gap[1]:.2f})"
            )
    if not missed_pairs:
        return ""
    return (
        "The Sarmanov coupling is all but independence here: it gives a far weaker correlation "
        f"than the residuals have, for {', '.join(missed_pairs[:3])}. Its range is narrow, "
        "above all among large counts. Joint probabilities and the spread of totals are therefore "
        "wrong. Use CredibilityGLM or MultivariateNegativeBinomial."
    )


def _correlation_gap(
    a: Array, b: Array, fitted: Array, weights: Array
) -> tuple[float, float] | None:
    """The fitted and the observed correlation, if the second is clear and far the stronger."""
    size = np.sqrt((weights @ a**2) * (weights @ b**2))
    if not size > 0:
        return None
    observed, implied = weights @ (a * b) / size, np.average(fitted, weights=weights)
    error = np.sqrt(weights @ (a * b - observed * size / weights.sum()) ** 2) / size
    is_clear = abs(observed) > max(4 * error, 0.1)
    return (implied, observed) if is_clear and abs(implied) < 0.1 * abs(observed) else None
