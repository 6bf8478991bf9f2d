"""The warnings that end a fit whose estimates the user should not take as they stand.

`warn_of_estimates` covers a fit that did not converge, parameters that the data do not determine,
and heavy tails. `missed_dependence` checks whether a fitted Sarmanov coupling misses nearly all of
the dependence in the data.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, compress

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skcount._base.model.fitted import AT_LIMIT, LIMIT_BINDS, NO_PAST, REDUNDANT, UNBOUNDED, Fitted
from skcount._base.model.model import Model, warn_of_uneven_exposure
from skcount._likelihood.base import ConditionalCountDistribution
from skcount._optimize.objective import Objective
from skcount._optimize.sample import AnySample, Sample, Shard
from skcount._utils.arrays import Array
from skcount._utils.messages import join, phrase, warn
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
    has_claims = sample.reduce(
        lambda partition: np.array([(partition.in_use(y) > 0).any() for y in partition.y])
    )
    empty = [*compress(targets, ~has_claims)]
    if empty:
        sentences.append(
            f"There are no claims at all for {_short_list(empty)}, so nothing can be learned about "
            "them. Drop such a target, or add it to another."
        )
    noted = {
        note: [
            label
            for label, parameter_note in zip(labels, fitted.diagnostics.notes, strict=True)
            if parameter_note == note
            and not any(f"[{t}," in label or f"[{t}]" in label for t in empty)
        ]
        for note in (UNBOUNDED, AT_LIMIT, LIMIT_BINDS, NO_PAST)
    }
    if noted[UNBOUNDED]:
        sentences.append(
            f"There is no finite estimate of {_short_list(noted[UNBOUNDED])}. The usual cause is a "
            "factor level or a group of rows with no claims, whose premium is then nearly 0"
            + phrase("no_extra_zeros", " (or, for zero_intercept, no extra zeros)")
            + ". Merge rare levels, or "
            + phrase("set_alpha", "set alpha above 0")
            + "."
        )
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
