"""Check that the parts of a stored model fit together.

JSON can be edited, and its parts refer to one another by position. With one id deleted, say, every
later subject would get its neighbour's past. So what a fit guarantees is checked again on loading.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from skcount._base.model.fitted import Fitted
from skcount._data.design.schema import Schema
from skcount._data.design.terms import Feature
from skcount._data.history.timeline import History
from skcount._utils.arrays import Array

_REMEDIES = {
    "history": 'Restore the original, or leave "history" out and give the rows to update(X, y).',
    "fit": 'Restore the original, or leave "fit" out and do without the standard errors.',
}


@contextmanager
def reading(part: str) -> Iterator[None]:
    """Turn whatever is wrong with this ``part`` of a stored model into an error that names it."""
    try:
        yield
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
        problem = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        remedy = _REMEDIES.get(part, "Restore the original, or fit the model again.")
        raise ValueError(f'The stored "{part}" is damaged: {problem}. {remedy}') from error


def _require(holds: Any, problem: str) -> None:
    if not np.all(holds):
        raise ValueError(problem)


def _require_shape(name: str, values: Any, *allowed: tuple[int, ...]) -> None:
    shape = np.shape(values)
    _require(shape in allowed, f"{name} has the shape {shape}, where {allowed[0]} is needed")


def _are_distinct(values: Sequence[Any]) -> bool:
    return len(set(values)) == len(values)


def _are_indices(values: Sequence[Any], size: int) -> bool:
    return _are_distinct(values) and set(values) <= set(range(size))


def check_schema(schema: Schema) -> None:
    names, m = [feature.name for feature in schema.features], len(schema.target_names)
    _require(_are_distinct(names), "a feature is listed twice")
    _require(m and _are_distinct(schema.target_names), "the targets need distinct names")
    _require(schema.y_ndim == 2 or schema.y_ndim == m == 1, f"y_ndim does not suit {m} target(s)")
    if schema.columns is not None:
        _require(len(schema.columns) == schema.n_columns, "n_columns does not count the columns")
        _require(_are_distinct(schema.columns), "a column is listed twice")
        listed = [*filter(set(names).__contains__, schema.columns)]
        _require(listed == names, "the columns do not have the features, in their order")
    for feature in schema.features:
        _check_feature(feature)
    _require(
        len(schema.empty_cells) == len(schema.interactions),
        "empty_cells does not have an entry for each interaction",
    )
    for pair, cells in zip(schema.interactions, schema.empty_cells, strict=True):
        _require(
            len(pair) == 2 and _are_indices(pair, len(names)), f"{pair} is no pair of features"
        )
        left, right = (len(schema.features[i].levels or ()) for i in pair)
        _require(_are_indices(cells, left * right), f"the empty cells of {pair} do not exist")
    if schema.span_ends is not None:
        _require(len(schema.span_ends) == len(schema.interactions), "span_ends is incomplete")
    for spans in schema.level_spans:
        _require_shape(
            "span_ends", spans.ends, (2, len(schema.features[spans.factor].levels or ()))
        )
        _require(spans.ends[0] <= spans.ends[1], f"a span of {spans.term.name!r} is reversed")
    if schema.trend is not None:
        periods = schema.trend.periods
        _require(len(periods) and (np.diff(periods) > 0).all(), "the trend's periods do not rise")


def _check_feature(feature: Feature) -> None:
    name = repr(feature.name)
    if (levels := feature.levels) is not None:
        _require(feature.knots is None, f"{name} has both levels and knots")
        _require(_are_distinct(levels), f"{name} has a level twice")
        _require(0 <= feature.n_unseen < len(levels), f"{name} has too few levels")
        _require(feature.usual in range(len(levels)), f"the usual level of {name} does not exist")
        if feature.order is not None:  # it need not place the level of missing values
            placed = [i for i, level in enumerate(levels) if level is not None]
            _require(sorted(feature.order) == placed, f"the order of {name} misses its levels")
    if feature.knots is not None:
        knots = np.asarray(feature.knots, dtype=float)
        _require(np.isfinite(knots).all() and (np.diff(knots) >= 0).all(), f"{name} has bad knots")
        _require(knots[0] <= feature.base <= knots[-1], f"the base of {name} is outside its knots")
    if feature.span is not None:
        low, high = feature.span
        _require(low <= high, f"the span of {name} is reversed")


def check_parameters(fitted: Fitted) -> None:
    """Check the numbers that have no bounds of their own, but must agree with another part."""
    trend, memory = fitted.schema.trend, fitted.model.memory
    if trend is not None and not trend.is_estimated:
        _require(
            np.isclose(np.expm1(fitted.values["trend_coef"]), float(trend.option), 1e-9, 1e-12),
            f"trend_coef contradicts the stated rate trend={trend.option}. It must be log1p of it.",
        )
    coef, schema = fitted.coefficient_matrix()[: len(fitted.targets)], fitted.schema
    for feature, columns in zip(schema.features, schema.term_columns, strict=False):
        _require(
            feature.fixed is None or np.allclose(coef[:, columns].T, feature.fixed, 1e-9, 1e-12),
            f"coef contradicts the fixed effect of {feature.name!r}. Change fixed, and fit again.",
        )
    if memory.typical_exposure is not None:
        typical, m = np.asarray(memory.typical_exposure, dtype=float), len(fitted.targets)
        _require(
            typical.shape == (m,) and (np.isfinite(typical) & (typical >= 0)).all(),
            f"typical_exposure must be a list of {m} number(s) from 0, one for each target.",
        )


def check_diagnostics(fitted: Fitted, params: Array) -> None:
    """``params`` are the listed parameters, as the fit left them."""
    diagnostics, shape = fitted.diagnostics, fitted.coefficients.shape
    _require_shape("wanted", diagnostics.requested, shape)
    n_params = len(fitted.params())
    _require_shape("params", params, (n_params,))
    _require_shape("notes", diagnostics.notes, (n_params,))
    if diagnostics.cov is not None and n_params:
        _require_shape("cov", diagnostics.cov, (n_params, n_params))
    for name, figures in vars(diagnostics.terms).items() if diagnostics.terms else ():
        _require_shape(name, figures, (shape[0], len(fitted.schema.terms)))


def check_history(history: History, fitted: Fitted) -> None:
    _check_keys(history)
    if (trend := fitted.schema.trend) is not None:
        _require(history.time_unit == trend.time_unit, "its time_unit is not that of the trend")
    columns, n, m = history.timeline.columns, len(history.timeline.time), len(fitted.targets)
    y, exposure = columns["y"], columns["exposure"]
    _require_shape("y", y, (m, n))
    _require_shape("exposure", exposure, (m, n), (1, n))
    if fitted.model.memory.kind == "history":
        _require_shape("eta", columns["eta"], (fitted.coefficients.shape[0], n))
        _require(np.isfinite(columns["eta"]), "eta is not finite")
        _require(~np.isnan(exposure), "an exposure is missing")
    _require(~(np.isinf(exposure) | (exposure < 0)), "an exposure is negative or infinite")
    _require(~(np.isinf(y) | (y < 0)), "y is negative or infinite")
    _require(~((y > 0) & (exposure == 0)), "it has a claim on zero exposure")
    if fitted.model.count_limit is not None:
        _require(y == np.floor(y), "a count is no whole number")


def _check_keys(history: History) -> None:
    """Check that the ids, the bounds and the times give each period one subject."""
    labels, bounds, time = history.labels, history.timeline.bounds, history.timeline.time
    for name, values in (("bounds", bounds), ("time", time)):
        _require(values.ndim == 1 and values.dtype.kind == "i", f"{name} must list whole numbers")
    n_subjects = 1 if labels is None else len(labels)
    _require(
        len(bounds) == n_subjects + 1,
        f"it has {n_subjects:,} id(s), but bounds for {len(bounds) - 1:,} subject(s)",
    )
    _require(labels is None or labels.is_unique, "an id is listed twice")
    _require(labels is None or not labels.hasnans, "an id is missing")
    _require(
        bounds[0] == 0 and bounds[-1] == len(time) and (np.diff(bounds) >= 0).all(),
        f"its bounds do not rise from 0 to its {len(time):,} times",
    )
    starts_subject = np.diff(history.timeline.codes()) > 0
    _require(starts_subject | (np.diff(time) > 0), "a subject's times do not rise")
