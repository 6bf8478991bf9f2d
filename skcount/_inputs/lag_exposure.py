"""Read ``exposure_lag``: the exposure of each period in ``y_lag``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from skcount._arrays import Array
from skcount._inputs.lags import Lags, full_period
from skcount._inputs.roles import Roles
from skcount._inputs.table import Column
from skcount._inputs.values import SCALER_HINT

#: As the keyword's value: the default, even though ``X`` has the role's columns.
FULL_PERIODS = "full periods"

#: The targets' names, whether the user gave them, and how keywords were paired with them in fit.
Pairing = tuple[Sequence[str], bool, dict[str, Any]]


def with_exposure(counts: Array, roles: Roles, pairing: Pairing, exposure: Array) -> Lags:
    """The lagged ``counts`` ``(lags, m, n)`` with their exposures; ``exposure`` is the rows'."""
    given = roles.keywords.get("exposure_lag")
    if given is FULL_PERIODS or "exposure_lag" not in roles:
        if given is None and roles.specs["exposure_lag"] and "y_lag" in roles.positions:
            raise ValueError(
                f"X has the lag columns, but not their exposures {roles.keys['exposure_lag']}. "
                "Add them, or pass exposure_lag=."
            )
        return Lags.of(counts, full_period(exposure)[None])
    if given is None or isinstance(given, pd.Series) or hasattr(given, "columns"):
        columns = roles.per_target("exposure_lag", *pairing, n_lags=len(counts))
        assert columns is not None
    else:
        columns = _from_array(given, counts, roles)
    if len(columns) not in (1, len(counts)):
        raise ValueError(
            f"exposure_lag (or exposure_lag_cols) has {len(columns)} periods, but the lags have "
            f"{len(counts)}. Give an exposure for each period."
        )
    past = np.array([[column.numbers() for column in lag] for lag in columns], dtype=float)
    for lag, j in np.ndindex(counts.shape[:2]):
        at = lag % past.shape[0], j % past.shape[1]
        _check(columns[at[0]][at[1]], past[at], counts[lag, j])
    return Lags.of(counts, np.nan_to_num(past))


def check_has_lags(roles: Roles) -> None:
    if "exposure_lag" in roles and "y_lag" not in roles:
        raise ValueError(
            "exposure_lag (or exposure_lag_cols) gives the exposures of the periods in y_lag, but "
            "there is no y_lag (or lag_cols). A past that is looked up brings its own exposures."
        )


def _check(column: Column, exposure: Array, counts: Array) -> None:
    remedy = f"Give the time at risk in that period, or 0 for no cover. {SCALER_HINT}"
    column.refuse(exposure < 0, "has a negative exposure", remedy)
    column.refuse(
        ~np.isfinite(exposure) & ~np.isnan(counts),
        "has a missing or infinite exposure for a known count",
        remedy,
    )
    column.refuse(
        (counts > 0) & (exposure == 0),
        "has zero exposure for a period with a claim",
        "Zero exposure means that the cover was not held: correct the exposure or the count.",
    )


def _from_array(given: Any, counts: Array, roles: Roles) -> list[list[Column]]:
    (n_lags, m, n), y_lag = counts.shape, roles.keywords.get("y_lag")
    if m == 1 and y_lag is not None and np.ndim(y_lag) < 2:
        axes = "n"
    elif y_lag is not None and np.ndim(y_lag) == 3:
        axes = "nlm"
    else:
        axes = "nm" if n_lags == 1 else "nl" if m == 1 else "nlm"
    past = broadcast_periods(given, {"n": n, "l": n_lags, "m": m}, axes, "y_lag")
    rows = np.broadcast_to(past, (n, *past.shape[1:])).transpose(1, 2, 0)
    return [[Column(values, "exposure_lag", roles.table.index) for values in lag] for lag in rows]


def broadcast_periods(given: Any, sizes: dict[str, int], axes: str, what: str) -> Array:
    """``given`` with the axes (n, l, m), some of length 1: rows, lags and targets.

    It broadcasts as in NumPy against an array with these ``axes``. It may also simply have a
    value for each row, or each row and lag; where those two readings differ, it is refused.
    """
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"exposure_lag must be a regular array of numbers ({error}).") from None

    def along(own: str) -> Array:
        return values.reshape([values.shape[own.index(a)] if a in own else 1 for a in "nlm"])

    def broadcasts(own: str) -> bool:
        pairs = zip(values.shape, own, strict=False)
        return values.ndim == len(own) and all(k in (1, sizes[a]) for k, a in pairs)

    trailing = (own[max(len(own) - values.ndim, 0) :] for own in (axes, "nlm"))
    readings = [along(own) for own in trailing if broadcasts(own)][:1]
    plain = ("n", "nl", "nm") if sizes["l"] == 1 else ("n", "nl")
    readings += [along(own) for own in plain if values.shape == tuple(sizes[a] for a in own)]
    shape = tuple(sizes[a] for a in axes)
    if not readings:
        raise ValueError(
            f"exposure_lag has the shape {values.shape}, which does not broadcast to the shape "
            f"{shape} of {what}. Give one number, or one for each period."
        )
    if not all(np.allclose(readings[0], r, rtol=0, atol=0, equal_nan=True) for r in readings[1:]):
        raise ValueError(
            f"exposure_lag has the shape {values.shape}, which fits the shape {shape} of {what} "
            "in two ways. Give it all of those axes, with length 1 where it does not vary."
        )
    return readings[0]
