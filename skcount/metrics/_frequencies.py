"""Observed against expected frequencies of counts, and their chi-square test.

`frequency_table` tabulates them and `goodness_of_fit` tests them. The cells are chosen by the model
alone, mostly from its simulated counts. Cells chosen for having been observed often would exceed
their expectation by construction, and a chi-square on them would reject the true model.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from skcount._base.meta_estimators import unwrap
from skcount._data.reader import read_count_vectors
from skcount._data.validation.table import as_pandas
from skcount._utils.arrays import Array
from skcount._utils.messages import warn
from skcount.distributions import CountDistribution, JointDistribution
from skcount.distributions._grid import limit_grid_size
from skcount.exceptions import DependenceWarning
from skcount.metrics._evaluation import Evaluation

#: About how many counts are simulated to choose the cells.
_N_DRAWS = 50_000


def frequency_table(
    model: Any,
    X: Any,
    y: Any,
    *,
    target: str | int | None = None,
    counts: Any = None,
    n_cells: int = 11,
    sample_weight: Any = None,
    **row_inputs: Any,
) -> pd.DataFrame:
    """How often count vectors were observed, against how often the model expects them.

    Parameters
    ----------
    model : fitted count estimator, Pipeline or search
    X, y, sample_weight, **row_inputs
        As in the estimator's ``score``.
    target : str or int, optional
        Tabulate one margin, or ``"total"``, in place of the joint vectors.
    counts : array of shape (K, m), or (K,) for a margin, optional
        The cells. By default the ``n_cells`` vectors that the model expects most often; or a
        margin's counts from 0, or around its median if the counts are large.
    n_cells : int, default=11

    Returns
    -------
    DataFrame
        ``observed`` and ``expected`` for each cell and for the ``"rest"``. Both sum to the number
        of rows.
    """
    if n_cells < 1:
        raise ValueError(f"n_cells must be at least 1, not {n_cells!r}.")
    evaluation = Evaluation(model, X, y, row_inputs, sample_weight)
    table = _tabulate(evaluation, target, counts, n_cells)
    return table.astype({"observed": int}) if sample_weight is None else table


def _tabulate(evaluation: Evaluation, target: Any, counts: Any, n_cells: int) -> pd.DataFrame:
    """The table of `frequency_table`, for the cells ``counts`` or else the likeliest ones."""
    weights, names, observed = evaluation.weights, evaluation.targets, evaluation.y
    if target is not None:
        margin, values = evaluation.margin(target)
        names, observed = [str(target)], values[:, None]
    observed_weights = pd.Series(weights).groupby(list(observed.T)).sum()
    frequency = dict(
        zip(
            observed_weights.index if len(names) > 1 else zip(observed_weights.index),
            observed_weights,
            strict=True,
        )
    )
    if counts is not None:
        cells = read_count_vectors(counts, names, by_name=target is None)
        if len(np.unique(cells, axis=0)) < len(cells):
            raise ValueError("counts lists a cell twice. List each once.")
    elif target is None:
        cells = _likely_vectors(evaluation.joint, weights, n_cells)
    else:
        cells = _likely_counts(margin, weights, n_cells)[:, None]
    probability = evaluation.joint.pmf(cells[:, None]) if target is None else margin.pmf(cells)
    if counts is None and target is None:
        likeliest = np.argsort(-probability @ weights, kind="stable")[:n_cells]
        cells, probability = cells[likeliest], probability[likeliest]
    keys = [tuple(cell) for cell in cells.tolist()]
    table = np.column_stack([[frequency.get(key, 0.0) for key in keys], probability @ weights])
    table = np.vstack([table, np.maximum(weights.sum() - table.sum(axis=0), 0.0)])
    labels = [*(keys if target is None else cells[:, 0].tolist()), "rest"]
    index = pd.Index(labels, name=", ".join(names), tupleize_cols=False)
    return pd.DataFrame(table, index, ["observed", "expected"])


@dataclass(frozen=True, repr=False)
class GoodnessOfFit:
    """The result of `goodness_of_fit`.

    Attributes
    ----------
    statistic, pvalue : float
    df : int
    table : DataFrame
        The cells after pooling.
    """

    statistic: float
    df: int
    pvalue: float
    table: pd.DataFrame

    def __repr__(self) -> str:
        test = f"Chi-square {self.statistic:.3f} on {self.df} degrees of freedom"
        return f"{test}: p = {self.pvalue:.4g}"


def goodness_of_fit(
    model: Any,
    X: Any = None,
    y: Any = None,
    *,
    target: str | int | None = None,
    min_expected: float = 5.0,
    ddof: int = 0,
    **row_inputs: Any,
) -> GoodnessOfFit:
    """Pearson's chi-square test of observed against expected frequencies.

    Rows that differ in their probabilities make the test a little conservative.

    Parameters
    ----------
    model : fitted count estimator, Pipeline or search; or a table
        A table, such as that of `frequency_table`, has ``observed`` and ``expected``. For a model
        the cells are those of its ``support_``, or ranges of one margin.
    X, y, **row_inputs
        For a model: as in its ``score``.
    target : str or int, optional
        For a model: test one margin, or ``"total"``.
    min_expected : float, default=5
        Cells that expect less are pooled.
    ddof : int, default=0
        Parameters estimated from these very rows, which reduce the degrees of freedom.

    Returns
    -------
    GoodnessOfFit

    Examples
    --------
    >>> from skcount.metrics import goodness_of_fit
    >>> goodness_of_fit({"observed": [60, 34, 4, 2], "expected": [65, 28, 4, 3]})
    Chi-square 1.813 on 2 degrees of freedom: p = 0.4039
    """
    if not hasattr(model, "fit"):
        given = as_pandas(model)
        table = pd.DataFrame({name: given[name] for name in ("observed", "expected")})
    else:
        table = _model_table(model, X, y, target, row_inputs)
    totals = table.sum(skipna=False)
    if (table < 0).any(axis=None) or not np.isclose(
        totals["observed"], totals["expected"], rtol=1e-3
    ):
        raise ValueError(
            f"The frequencies must not be negative, and must have the same total, but they sum to "
            f"{totals['observed']:g} and {totals['expected']:g}. Add a cell for the rest."
        )
    table = _pooled(table, min_expected)
    if (df := len(table) - 1 - ddof) < 1:
        raise ValueError(
            f"Only {len(table)} cells expect {min_expected} or more, which leaves no degree of "
            "freedom. Use more rows, lower min_expected or, for large counts, test one target."
        )
    statistic = float(((table["observed"] - table["expected"]) ** 2 / table["expected"]).sum())
    return GoodnessOfFit(statistic, df, float(stats.chi2.sf(statistic, df)), table)


def _model_table(model: Any, X: Any, y: Any, target: Any, inputs: dict[str, Any]) -> pd.DataFrame:
    """The frequencies to test: over the model's grid, or over the ranges or cells of one margin."""
    weights, cells = (
        None if target is None else inputs.pop(name, None) for name in ("sample_weight", "counts")
    )
    evaluation = Evaluation(model, X, y, inputs, weights)
    if evaluation.predicted.shares_random_effect:
        warn(
            "Rows of one id and period share their random effects, but the chi-square takes them "
            "as independent, so its p-value is too small. Test one row of each id and period.",
            DependenceWarning,
        )
    if target is None:
        return _grid_table(evaluation, unwrap(model).max_count_)
    if cells is None:
        table = _range_table(evaluation, target)
    else:
        table = _tabulate(evaluation, target, cells, len(cells))
    return table.astype({"observed": int}) if weights is None else table


def _range_table(evaluation: Evaluation, target: Any) -> pd.DataFrame:
    """The frequencies of one margin, in the ranges of `_range_ends`."""
    (margin, counts), weights = evaluation.margin(target), evaluation.weights
    ends = _range_ends(margin, weights)
    below = np.concatenate([[0.0], margin.cdf(ends[:, None]) @ weights, [weights.sum()]])
    observed = np.bincount(np.searchsorted(ends, counts), weights, len(ends) + 1)
    pairs = zip([0, *(ends[:-1] + 1).tolist()], ends.tolist(), strict=True)
    labels = [*(low if low == high else f"{low}-{high}" for low, high in pairs), "rest"]
    columns = {"observed": observed, "expected": np.diff(below).clip(min=0.0)}
    return pd.DataFrame(columns, pd.Index(labels, name=str(target)))


def _grid_table(evaluation: Evaluation, max_count: Array) -> pd.DataFrame:
    """The frequencies of the count vectors on a grid, whose top levels mean "or more"."""
    tops = np.array(limit_grid_size(list(max_count), max(10**8 // len(evaluation.y), 8)))
    cell = np.ravel_multi_index(tuple(np.minimum(evaluation.y, tops).T), tops + 1)
    labels = [
        "("
        + ", ".join(f"{k}+" if k == top else str(k) for k, top in zip(vector, tops, strict=True))
        + ")"
        for vector in np.ndindex(*(tops + 1))
    ]
    expected = evaluation.joint.grid(tops).sum(axis=0)
    observed = np.bincount(cell, minlength=len(expected))
    return pd.DataFrame({"observed": observed, "expected": expected}, index=labels)


def _pooled(table: pd.DataFrame, min_expected: float) -> pd.DataFrame:
    """Pool the cells that expect too little; if they still do, add the next smallest to them."""
    expected = table["expected"].to_numpy()
    small = (expected < min_expected) | (expected == 0)
    if not small.any():
        return table
    if (expected[small].sum() < min_expected or not expected[small].any()) and not small.all():
        small[np.argmin(np.where(small, np.inf, expected))] = True
    return pd.concat([table[~small], table[small].sum().to_frame("pooled").T])


def _likely_vectors(joint: JointDistribution, weights: Array, n_cells: int) -> Array:
    """Rather more than ``n_cells`` vectors, among which are the most probable ones."""
    draws, weights = _simulated_counts(joint, weights)
    most_frequent = (
        pd.Series(weights).groupby(list(draws.T)).sum().nlargest(n_cells + n_cells // 2 + 2)
    )
    return np.array(most_frequent.index.tolist()).reshape(len(most_frequent), -1)


def _likely_counts(margin: CountDistribution, weights: Array, n_cells: int) -> Array:
    """Consecutive counts: from 0 unless those are rare, up to where nothing is expected."""
    draws, weights = _simulated_counts(margin, weights)
    start = 0
    if weights[draws[:, 0] < n_cells].sum() < 0.25 * weights.sum():
        start = max(int(_weighted_quantiles(draws, weights, np.array(0.5))) - n_cells // 2, 0)
    last = int(_weighted_quantiles(draws, weights, np.array(max(1 - 0.1 / weights.sum(), 0.99))))
    return np.arange(start, min(start + n_cells, last + 1))


def _range_ends(margin: CountDistribution, weights: Array) -> Array:
    """The last count of each range but the open-ended one. A frequent count is its own range."""
    n_ranges = int(np.clip(weights.sum() / 10, 2, 50))
    tail = 1 - np.geomspace(1 / n_ranges, min(2 / weights.sum(), 1 / n_ranges), 12)
    levels = np.append(np.arange(1, n_ranges) / n_ranges, tail)
    return np.unique(_weighted_quantiles(*_simulated_counts(margin, weights), levels))


def _simulated_counts(
    distribution: CountDistribution | JointDistribution, weights: Array
) -> tuple[Array, Array]:
    """Simulated counts ``(draws, targets)``, the same every time, and their weights."""
    n_times = -(-_N_DRAWS // len(weights))
    draws = distribution.rvs(n_times, random_state=0).reshape(n_times * len(weights), -1)
    return draws, np.tile(weights, n_times) / n_times


def _weighted_quantiles(draws: Array, weights: Array, levels: Array) -> Array:
    return np.asarray(np.quantile(draws[:, 0], levels, weights=weights, method="inverted_cdf"))
