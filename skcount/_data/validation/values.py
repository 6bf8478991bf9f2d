"""Read and check the values of targets, lags, exposures, weights and ``random_state``.

An error about a column names it, its first bad row and the remedy.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from skcount._data.validation.table import Column
from skcount._utils.arrays import Array
from skcount._utils.messages import phrase
from skcount.exceptions import InputError

SCALER_HINT = phrase(
    "scaler_hint",
    ' If a scaler or another transformer touched it, pass it through ("passthrough").',
)


@dataclass(frozen=True)
class CountLimit:
    """The largest count that a model takes, and what to do about a larger one."""

    largest: int = 10**6
    remedy: str = phrase(
        "model_as_amounts",
        "Counts this large are better modelled as amounts, with GB2CopulaRegressor.",
    )


def _check_counts(column: Column, values: Array, limit: CountLimit, remedy: str) -> None:
    column.refuse(values < 0, "has a negative count", remedy)
    too_many = values > np.int64(limit.largest)
    column.refuse(too_many, f"has a count above the limit of {limit.largest:,}", limit.remedy)
    if values.dtype.kind == "f":
        column.refuse(values > np.floor(values), "has a fractional count", remedy)


def read_counts(columns: Sequence[Column], limit: CountLimit) -> Array:
    """The targets as ``(m, n)`` integers."""
    out = np.empty((len(columns), len(columns[0].values)), dtype=np.int32)
    for j, column in enumerate(columns):
        values = column.numbers()
        if values.dtype.kind == "f":
            column.refuse(
                ~np.isfinite(values),
                "has a missing or infinite count",
                "Drop the row; or, for a cover that is not in force, set its count and exposure "
                "to 0.",
            )
        _check_counts(
            column,
            values,
            limit,
            "Counts are whole numbers from 0: pass the counts and their exposure ("
            + phrase("pass_exposure", "exposure_col or exposure=")
            + "), not frequencies.",
        )
        out[j] = values
    return out


def read_amounts(columns: Sequence[Column], exposure: Array | float = 1.0) -> Array:
    """Continuous targets as ``(m, n)`` positive floats; NaN where missing, or 0 on no exposure."""
    out = np.array([column.numbers() for column in columns], dtype=float)
    is_exposed = np.broadcast_to(exposure, out.shape) > 0
    for column, values, has_exposure in zip(columns, out, is_exposed, strict=True):
        values[(values == 0) & ~has_exposure] = np.nan
        column.refuse(
            (values <= 0) | np.isinf(values),
            "must hold positive, finite amounts",
            "Set an amount that was not observed to NaN. To price claims that may be nil or "
            "negative, use ratemaking.Tariff.",
        )
        column.refuse(
            (values > 0) & ~has_exposure,
            "has an amount on zero exposure",
            "Correct the amount, or the exposure, which for GammaGLM is the number of claims.",
        )
    return out


def check_some_amount(columns: Sequence[Column], y: Array, weights: Array | None) -> None:
    """Refuse to fit a continuous target that no row with a weight observes."""
    for column, amounts in zip(columns, y, strict=True):
        if np.isnan(amounts if weights is None else amounts[weights > 0]).all():
            raise InputError(
                column.label, "has no positive amount: it is missing in every row.", "Drop it."
            )


def read_lags(columns: Sequence[Sequence[Column]], limit: CountLimit) -> Array:
    """``columns[lag][target]`` as ``(lags, m, n)``; float32 holds every allowed count exactly."""
    out = np.empty((len(columns), len(columns[0]), len(columns[0][0].values)), dtype=np.float32)
    remedy = "A lag is a past count, or NaN if unknown." + SCALER_HINT
    for lag, by_target in enumerate(columns):
        for j, column in enumerate(by_target):
            values = column.numbers()
            _check_counts(column, values, limit, remedy)
            out[lag, j] = values
    return out


def read_non_negative(column: Column, what: str, remedy: str) -> Array:
    values = column.numbers()
    column.refuse(~np.isfinite(values), f"has a missing or infinite {what}", remedy)
    column.refuse(values < 0, f"has a negative {what}", remedy)
    return values.astype(float)


def read_exposure(columns: Sequence[Column]) -> Array:
    """Exposures as ``(1, n)`` or ``(m, n)``."""
    remedy = "An exposure is the time at risk, or 0 for a cover that is not in force." + SCALER_HINT
    exposures = [read_non_negative(column, "exposure", remedy) for column in columns]
    return exposures[0][None] if len(exposures) == 1 else np.stack(exposures)


def read_weights(column: Column) -> Array:
    return read_non_negative(column, "weight", "A weight counts how often a row is repeated.")


def check_total_weight(total: float) -> None:
    if not total:
        raise ValueError("Every sample_weight is zero. Give at least one row a positive weight.")


def check_claims_are_covered(columns: Sequence[Column], y: Array, exposure: Array) -> None:
    """Refuse a claim in a row where the target's exposure is 0."""
    if exposure.all():
        return
    for column, counts, at_risk in zip(columns, y, np.broadcast_to(exposure, y.shape), strict=True):
        column.refuse(
            (counts > 0) & (at_risk == 0),
            "has a claim on zero exposure",
            "Zero exposure means that the cover is not in force: correct the exposure or the "
            "count.",
        )


def as_generator(random_state: Any) -> np.random.Generator:
    """A Generator from whatever scikit-learn or NumPy takes as a seed."""
    if isinstance(random_state, np.random.Generator | np.random.SeedSequence | int | np.integer):
        return np.random.default_rng(random_state)
    return np.random.default_rng(check_random_state(random_state).randint(2**31 - 1, size=4))
