"""Observed against expected frequencies of counts, and their chi-square test.

`frequency_table` tabulates them and `goodness_of_fit` tests them. The cells are chosen by the model
alone. Cells chosen for having been observed often would exceed their expectation by construction,
and a chi-square on them would reject the true model.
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
from skcount._utils.arrays import Array, slices
from skcount._utils.messages import warn
from skcount.distributions import CountDistribution, JointDistribution
from skcount.distributions._grid import limit_grid_size
from skcount.exceptions import DependenceWarning
from skcount.metrics._evaluation import Evaluation

#: No range of counts is set apart for a rarer tail than this.
_RAREST_TAIL = 1e-5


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
        probability = evaluation.joint.pmf(cells[:, None]) if target is None else margin.pmf(cells)
        expected = probability @ weights
    elif target is None:
        cells, expected = _likely_vectors(evaluation.joint, weights, n_cells)
    else:
        cells, expected = _likely_counts(margin, weights, n_cells)
    keys = [tuple(cell) for cell in cells.tolist()]
    table = np.column_stack([[frequency.get(key, 0.0) for key in keys], expected])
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
    sample_weight: Any = None,
    **row_inputs: Any,
) -> GoodnessOfFit:
    """Pearson's chi-square test of observed against expected frequencies.

    Rows that differ in their probabilities make the test a little conservative.

    Parameters
    ----------
    model : fitted count estimator, Pipeline or search; or a table
        A table, such as that of `frequency_table`, has ``observed`` and ``expected``. For a model
        the cells are those of its ``support_``, or ranges of one margin.
    X, y, sample_weight, **row_inputs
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
        for_model = {"X": X, "y": y, "target": target, "sample_weight": sample_weight} | row_inputs
        if unused := [name for name, value in for_model.items() if value is not None]:
            raise TypeError(
                f"A table of frequencies is tested as it stands, so {unused} cannot apply. Pass "
                "them to frequency_table, or pass the model in place of the table."
            )
        given = as_pandas(model)
        table = pd.DataFrame({name: given[name] for name in ("observed", "expected")})
    else:
        table = _model_table(model, X, y, target, sample_weight, row_inputs)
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


def _model_table(
    model: Any, X: Any, y: Any, target: Any, weights: Any, inputs: dict[str, Any]
) -> pd.DataFrame:
    """The frequencies to test: over the model's grid, or over the ranges or cells of one margin."""
    cells = None if target is None else inputs.pop("counts", None)
    evaluation = Evaluation(model, X, y, inputs, weights)
    if evaluation.predicted.shares_random_effect:
        warn(
            "Rows of one id and period share their random effects, but the chi-square takes them "
            "as independent, so its p-value is too small. Test one row of each id and period.",
            DependenceWarning,
        )
    if target is None:
        table = _grid_table(evaluation, unwrap(model).max_count_)
    elif cells is None:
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
    expected = evaluation.weights @ evaluation.joint.grid(tops)
    observed = np.bincount(cell, evaluation.weights, len(expected))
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


def _likely_vectors(joint: JointDistribution, weights: Array, n_cells: int) -> tuple[Array, Array]:
    """The ``n_cells`` most probable vectors, likeliest first, and their expected frequencies.

    The search starts at no claims and at the rows' commonest means. It tries the neighbours of the
    best vectors so far, in ever shorter steps, until none of them is new.
    """
    means = np.nan_to_num(joint.mean(), posinf=0.0).astype(np.int64)
    starts = pd.DataFrame(means).assign(weight=weights).groupby([*range(means.shape[1])])["weight"]
    commonest = starts.sum().loc[lambda weight: weight > 0].nlargest(n_cells).index.to_frame()
    best = np.vstack([np.zeros_like(means[:1]), commonest])
    moves = np.kron([[1], [0], [-1]], np.eye(means.shape[1], dtype=np.int64))
    expected: dict[tuple[int, ...], float] = {}
    step = max(int(best.max()) // 4, 1)
    while step:
        neighbours = (best[:, None] + step * moves).reshape(-1, means.shape[1]).clip(min=0)
        new = sorted({*map(tuple, neighbours.tolist())} - expected.keys())
        for batch in slices(len(new), 2**24 // len(weights)):
            frequencies = joint.pmf(np.array(new[batch])[:, None]) @ weights
            expected.update(zip(new[batch], frequencies.tolist(), strict=True))
        # Frequencies that are equal but for rounding must tie, whatever the rows' order.
        ranked = sorted(expected, key=lambda cell: (-float(f"{expected[cell]:.10g}"), cell))
        ranked = [cell for cell in ranked[:n_cells] if expected[cell] > 0] or ranked[:1]
        best, step = np.array(ranked), step if new else step // 2
    return best, np.array([expected[cell] for cell in ranked])


def _likely_counts(margin: CountDistribution, weights: Array, n_cells: int) -> tuple[Array, Array]:
    """Consecutive counts ``(K, 1)``, and their expected frequencies.

    They run from 0 unless those are rare, up to where nothing is expected.
    """
    start, total = 0, weights.sum()
    if margin.cdf(n_cells - 1) @ weights < 0.25 * total:
        start = max(int(_pooled_quantiles(margin, weights, np.array([0.5]))[0]) - n_cells // 2, 0)
    cells = np.arange(start, start + n_cells)[:, None]
    cells = cells[total - margin.cdf(cells - 1) @ weights > min(0.1, 0.01 * total)]
    return cells, margin.pmf(cells) @ weights


def _range_ends(margin: CountDistribution, weights: Array) -> Array:
    """The last count of each range but the open-ended one. A frequent count is its own range."""
    n_ranges = int(np.clip(weights.sum() / 10, 2, 50))
    rarest = np.clip(2 / weights.sum(), _RAREST_TAIL, 1 / n_ranges)
    tail = 1 - np.geomspace(1 / n_ranges, rarest, 12)
    levels = np.append(np.arange(1, n_ranges) / n_ranges, tail)
    return np.unique(_pooled_quantiles(margin, weights, levels))


def _pooled_quantiles(margin: CountDistribution, weights: Array, levels: Array) -> Array:
    """The quantiles of the count of a row that is drawn by weight, found by bisection."""
    cdf: dict[int, float] = {-1: 0.0}
    new = np.arange(8)
    while len(new):
        shares = margin.cdf(new[:, None]) @ weights / weights.sum()
        cdf.update(zip(new.tolist(), shares.tolist(), strict=True))
        counts = np.array(sorted(cdf))
        place = np.searchsorted([cdf[count] for count in counts], levels - 1e-9)
        if place.max() == len(counts):
            new = np.linspace(counts[-1] + 1, 4 * counts[-1] + 3, 24).astype(np.int64)
        else:
            new = np.setdiff1d((counts[place - 1] + counts[place]) // 2, counts)
    return np.asarray(counts[place])
