"""`add_lags`, which makes lag columns from a long table, and the reading of such a table."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcount._data.history.keys import Keys, check_spacing
from skcount._data.history.timeline import Timeline
from skcount._data.validation.roles import ROLE_OPTIONS, Roles, default_target_names, flatten
from skcount._data.validation.table import Column, Table, require_column
from skcount._data.validation.values import (
    CountLimit,
    check_claims_are_covered,
    read_exposure,
    read_lags,
)
from skcount._utils.arrays import Array
from skcount._utils.parallel import InMemory


class RawPanel(NamedTuple):
    """A long table's counts and exposures by subject and period, read without any model."""

    table: Table
    names: list[str]
    keys: Keys
    exposure_names: list[str]
    exposure: Array
    timeline: Timeline

    @classmethod
    def read(
        cls,
        X: Any,
        y: Any,
        id_col: str | int | None,
        time_col: str | int,
        freq: str | None,
        exposure_col: Any,
        split_periods: bool,
    ) -> RawPanel:
        table = Table(X, "X")

        def column(key: Any, option: str) -> Column:
            return table.column(require_column(key, table.names, table.n_columns, option))

        if isinstance(y, str | list | tuple) and all(isinstance(key, str) for key in flatten(y)):
            names, columns = flatten(y), [column(key, "y") for key in flatten(y)]
        else:
            targets = table.read_aligned(y, "y")
            names = targets.names or default_target_names(targets.n_columns)
            columns = targets.columns()
        ids = None if id_col is None else column(id_col, "id_col")
        keys = Keys.read(ids, column(time_col, "time_col"), freq, split_periods)
        assert keys is not None
        counts = read_lags([columns], CountLimit())[0]
        exposure_names, exposure = _read_exposure(table, exposure_col, names)
        check_claims_are_covered(columns, counts, exposure)
        timeline = Timeline.of(keys, {"y": counts, "exposure": exposure})
        return cls(table, names, keys, exposure_names, exposure, timeline)


def add_lags(
    X: Any,
    y: Any,
    *,
    id_col: str | int | None = None,
    time_col: str | int,
    order: int = 1,
    freq: str | None = None,
    exposure_col: Any = None,
    split_periods: bool = False,
) -> pd.DataFrame:
    """Return a copy of ``X`` with each target's earlier counts as new columns.

    Parameters
    ----------
    X : data frame of shape (n, p)
        A long table: one row per subject and period, in any order.
    y : data frame or array of shape (n, m), or names of columns of ``X``
        The counts.
    id_col, time_col : str or int
        The columns of ``X`` with the subject and the period. Without ids, ``X`` is one series.
    order : int, default=1
        How many periods back.
    freq : str, optional
        The length of a period, when ``time_col`` holds dates.
    exposure_col : str, int, list or dict, optional
        The exposure column, or one per target. Each is lagged too.
    split_periods : bool, default=False
        Whether several rows may share an id and a time. As a lag they count together.

    Returns
    -------
    DataFrame
        ``X`` and the columns ``<target>_lag1``, ... for use as ``lag_cols``; then
        ``<exposure>_lag1``, ... for ``exposure_lag_cols``. A period that is not in the table, or
        has no exposure, is unknown: its count is NaN, and its exposure 0.

    Examples
    --------
    >>> import pandas as pd
    >>> from skcount import add_lags
    >>> claims = pd.DataFrame({"policy": "A", "year": [2020, 2021, 2023], "fire": [2, 0, 1]})
    >>> add_lags(claims, ["fire"], id_col="policy", time_col="year")["fire_lag1"].tolist()
    [nan, 2.0, nan]
    """
    if not isinstance(order, int | np.integer) or order < 1:
        raise ValueError(f"order must be a whole number from 1, not {order!r}.")
    panel = RawPanel.read(X, y, id_col, time_col, freq, exposure_col, split_periods)
    table, names, keys, exposure_names, exposure, timeline = panel
    assert keys.time is not None
    check_spacing(InMemory(keys))
    past_end = timeline.locate(keys.code, keys.time, keys.order)
    lags = timeline.lags(keys.code, keys.time, past_end, order, exposure)
    lag_columns = {
        f"{name}_lag{lag + 1}": values[lag, j].astype(float)
        for column_names, values in ((names, lags.counts), (exposure_names, lags.exposure))
        for lag in range(order)
        for j, name in enumerate(column_names)
    }
    if clashes := [name for name in lag_columns if name in (table.names or ())]:
        raise ValueError(f"X already has the columns {clashes}. Drop or rename them first.")
    return pd.DataFrame(table.data).assign(**lag_columns)


def _read_exposure(table: Table, spec: Any, targets: list[str]) -> tuple[list[str], Array]:
    """The exposure columns' names, and their values ``(1 or m, n)``, in the targets' order."""
    specs = dict.fromkeys(ROLE_OPTIONS) | {"exposure": spec}
    roles = Roles.find(table, specs, {}, None, fitting=True)
    columns = roles.per_target("exposure", targets, True, {})
    if columns is None:
        return [], np.broadcast_to(1.0, (1, table.n_rows))
    names = [getattr(column.values, "name", None) for column in columns[0]]
    if not table.names or len(set(names)) < len(names):
        names = [f"exposure_{target}" for target in targets] if len(names) > 1 else ["exposure"]
    return [str(name) for name in names], read_exposure(columns[0])
