"""Actual against expected claims, by the levels or the bins of one column."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from skcount._base.summary import normal_quantile
from skcount._evaluation import Evaluation, choose
from skcount._inputs.frames import collected
from skcount._inputs.levels import level_name, natural_order
from skcount._inputs.table import Column, Table, require_column
from skcount.metrics._groups import by_group, by_row, equal_bins

#: A column of numbers with up to so many distinct values is read as levels.
_MOST_LEVELS = 20


def actual_vs_expected(
    model: Any,
    X: Any,
    y: Any,
    by: Any,
    *,
    target: str | int | None = None,
    n_bins: int | None = None,
    level: float = 0.95,
    sample_weight: Any = None,
    **row_inputs: Any,
) -> pd.DataFrame:
    """Observed and expected claim frequencies by a column, and their ratio with an interval.

    Parameters
    ----------
    model : fitted count estimator, Pipeline or search
    X, y, sample_weight, **row_inputs
        As in the estimator's ``score``.
    by : str, int or array of shape (n,)
        A column of ``X``; or a value for each row, such as a column that the model does not use
        or the result of ``pandas.cut``. Missing is a level.
    target : str or int, optional
        One target, or ``"total"``. By default each target.
    n_bins : int, optional
        Cut numbers into so many bins of about equal exposure. By default 10, if there are more
        than 20 distinct values.
    level : float, default=0.95
        The interval's coverage.

    Returns
    -------
    DataFrame
        For each (target, level): ``exposure``; the frequencies ``observed`` and ``expected``;
        their ``ratio`` with ``ci_lower`` and ``ci_upper``; and the number of ``claims``. The
        interval is the exact Poisson one, widened by the model's own overdispersion. One that
        leaves out 1 is more than chance under the model.
    """
    normal_quantile(level)
    X = collected(X)
    evaluation = Evaluation(model, X, y, row_inputs, sample_weight)
    column, name = _read_column(Table(X, "X"), by)
    at_risk = evaluation.predicted.exposure.max(axis=1) * evaluation.weights
    groups, tables = _groups(column, pd.Series(at_risk), n_bins), {}
    for label in evaluation.targets if target is None else [choose(target, evaluation.targets)]:
        rows = by_row(evaluation, label)
        sums = by_group(evaluation, label, rows, groups[rows.index])
        tables[label] = _ratios(sums, level).set_axis(pd.Index([*sums.index], dtype=object))
    return pd.concat(tables, names=["target", name])


def _read_column(table: Table, by: Any) -> tuple[Column, str]:
    if isinstance(by, str | int | np.integer):
        position = require_column(by, table.names, table.n_columns, "by")
    else:
        table, position = table.beside(by, "by"), 0
        if table.n_columns != 1:
            raise ValueError(f"by must be one column, not {table.n_columns}.")
    return table.column(position), table.names[position] if table.names else "level"


def _groups(column: Column, exposure: pd.Series, n_bins: int | None) -> pd.Series:
    """Each row's level or bin, as an ordered categorical with missing last."""
    values = pd.Series(column.values).reset_index(drop=True)
    if column.is_numeric and (n_bins is not None or values.nunique() > _MOST_LEVELS):
        numbers = pd.Series(column.numbers(), dtype=float)[values.notna() & (exposure > 0)]
        bins = equal_bins(numbers, exposure[numbers.index], 10 if n_bins is None else n_bins)
        ends = numbers.groupby(bins).agg(["min", "max"])
        codes = pd.Series(ends.index.get_indexer(bins), bins.index)
        codes = codes.reindex(values.index, fill_value=-1).to_numpy()
        levels = [pd.Interval(low, high, closed="both") for low, high in ends.to_numpy().tolist()]
    else:
        is_text = pd.api.types.infer_dtype(values) in ("string", "mixed", "mixed-integer")
        codes, found = pd.factorize(values, sort=not is_text)
        levels = sorted(found, key=natural_order) if is_text else list(found)
        codes = np.append(pd.Index(levels).get_indexer(found), -1)[codes] if is_text else codes
    labels = pd.Index([*levels, level_name(None)], dtype=object, tupleize_cols=False)
    return pd.Series(pd.Categorical.from_codes(codes % len(labels), labels, ordered=True))


def _ratios(sums: pd.DataFrame, level: float) -> pd.DataFrame:
    table = sums[["observed", "expected"]].div(sums["exposure"], axis=0)
    dispersion = sums["variance"] / sums["expected"]
    events, scale = sums["observed"] / dispersion, dispersion / sums["expected"]
    lower = np.where(events > 0, stats.gamma.ppf((1 - level) / 2, events) * scale, 0.0)
    table.insert(0, "exposure", sums["exposure"])
    return table.assign(
        ratio=sums["observed"] / sums["expected"],
        ci_lower=lower,
        ci_upper=stats.gamma.ppf((1 + level) / 2, events + 1) * scale,
        claims=sums["observed"],
    )
