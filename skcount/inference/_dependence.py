"""Tests of dependence: between raw counts, and of the form that a copula gives it."""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from skcount._base.meta_estimators import route_to_estimator
from skcount._data.validation.roles import default_target_names
from skcount._data.validation.table import Table
from skcount._data.validation.values import CountLimit, as_generator, read_counts
from skcount._utils.arrays import Array, slices


def dependence_tests(y: Any, *, n_resamples: int = 1999, random_state: Any = None) -> pd.DataFrame:
    """Test each pair of raw counts for independence, taking the rows as independent.

    Parameters
    ----------
    y : data frame or array of shape (n, m)
    n_resamples : int, default=1999
        Random tables for the chi-square's Monte Carlo p-value.
    random_state : int, Generator or RandomState, optional

    Returns
    -------
    DataFrame
        ``statistic`` and ``p_value``, by pair of targets and by test: ``"pearson"``,
        ``"spearman"``, ``"kendall"`` and ``"chi_square"``.
    """
    table, rng = Table(y, "y", vector=True), as_generator(random_state)
    if table.n_columns < 2 or n_resamples < 1:
        raise ValueError("dependence_tests needs at least two columns of counts, and a resample.")
    counts = read_counts(table.columns(), CountLimit())
    names = table.names or default_target_names(len(counts))
    for column, values in zip(table.columns(), counts, strict=True):
        if values.min() == values.max():
            raise ValueError(f"{column.label} is constant, so it has no dependence. Drop it.")
    tests = {"pearson": stats.pearsonr, "spearman": stats.spearmanr, "kendall": stats.kendalltau}
    results = {}
    for j, k in combinations(range(len(counts)), 2):
        for name, test in tests.items():
            results[names[j], names[k], name] = tuple(test(counts[j], counts[k]))
        results[names[j], names[k], "chi_square"] = _chi_square(
            counts[j], counts[k], n_resamples, rng
        )
    index = pd.MultiIndex.from_tuples(results, names=["first", "second", "test"])
    return pd.DataFrame(list(results.values()), index, ["statistic", "p_value"])


def _chi_square(
    a: Array, b: Array, n_resamples: int, rng: np.random.Generator
) -> tuple[float, float]:
    """Pearson's statistic for the independence of two counts, and its Monte Carlo p-value.

    The reference is random tables with the same margins, since most cells expect almost nothing.
    """
    table = stats.contingency.crosstab(a, b).count
    expected = stats.contingency.expected_freq(table)

    def statistic(tables: Array) -> Array:
        return np.asarray(((tables - expected) ** 2 / expected).sum(axis=(-2, -1)))

    observed, n_as_extreme = float(statistic(table)), 0
    for batch in slices(n_resamples, 2**22 // table.size):
        size = batch.stop - batch.start
        tables = stats.random_table.rvs(table.sum(1), table.sum(0), size=size, random_state=rng)
        n_as_extreme += int((statistic(tables) >= observed * (1 - 1e-12)).sum())
    return observed, (n_as_extreme + 1) / (n_resamples + 1)


def t_plot_test(
    model: Any, X: Any, y: Any, *, random_state: Any = None, **row_inputs: Any
) -> pd.DataFrame:
    """Test a fitted copula: are the subjects' t-plot values uniform?

    The p-value is that of Kolmogorov and Smirnov, which is conservative on the fitted rows.

    Parameters
    ----------
    model : fitted LongitudinalCopulaGLM, or a Pipeline or search that ends in one
    X, y, random_state, **row_inputs
        As in its ``t_plot_values``.

    Returns
    -------
    DataFrame
        ``statistic``, ``p_value`` and ``n_subjects`` for each target.
    """
    values = t_plot_values(model, X, y, random_state, **row_inputs)
    rows = [(*stats.kstest(v.dropna(), "uniform"), v.count()) for _, v in values.items()]
    return pd.DataFrame(rows, values.columns, ["statistic", "p_value", "n_subjects"])


def t_plot_values(model: Any, X: Any, y: Any, random_state: Any, **row_inputs: Any) -> pd.DataFrame:
    """The estimator's ``t_plot_values``, through any Pipeline or search."""
    estimator, X, inputs = route_to_estimator(model, X, row_inputs)
    if not hasattr(estimator, "t_plot_values"):
        raise TypeError(f"The t-plot is for LongitudinalCopulaGLM, not {type(estimator).__name__}.")
    values = estimator.t_plot_values(X, y, random_state, **inputs)
    if values.isna().all().any():
        raise ValueError("The t-plot needs subjects with at least two periods, and there are none.")
    return values
