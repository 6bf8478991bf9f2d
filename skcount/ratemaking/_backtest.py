"""How the model would have done, each period predicted by a fit to those before it."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.parallel import delayed

from skcount._arrays import Array
from skcount._base.summary import normal_quantile
from skcount._evaluation import Evaluation, margin_of
from skcount._progress import Progress
from skcount.model_selection._folds import Dataset, Split
from skcount.ratemaking._period_risk import learn_period_risk


def backtest(
    model: Any,
    X: Any,
    y: Any,
    *,
    target: str | int = "total",
    level: float = 0.9,
    n_periods: int | None = None,
    n_jobs: int | None = None,
    verbose: int = 0,
    **row_inputs: Any,
) -> pd.DataFrame:
    """Refit for each period from those before it, and set its claims beside their prediction.

    Parameters
    ----------
    model : count estimator, Pipeline or search
        Clones are fitted; the model itself is not changed.
    X, y, **row_inputs
        As in ``fit``, with times.
    target : str or int, default="total"
    level : float, default=0.9
        The intervals' coverage.
    n_periods : int, optional
        How many of the last periods to test. By default all but the first, so the first fit has
        one period, from which it can learn no dependence over time.
    n_jobs : int, optional
        Fits to run in parallel, through joblib.
    verbose : int, default=0
        Print a line as each period ends.

    Returns
    -------
    DataFrame
        For each period: the claims ``observed`` and ``expected``; ``lower`` and ``upper``, with
        the period risk learned from the periods before; ``independent_lower`` and
        ``independent_upper``, without it; and ``score``, the mean log-likelihood of all targets.
    """
    normal_quantile(level)
    if row_inputs.get("sample_weight") is not None:
        raise ValueError("backtest sums the claims of the rows as they stand. Drop sample_weight.")
    book = Dataset.of(X, y, row_inputs)
    if (cv := book.by_time([model])) is None:
        raise ValueError("backtest needs each row's period. Set time_col, or pass time=.")
    labels = cv._labels(book.X, book.inputs.get("time"))
    cv.n_splits = max(len(labels) - 1, 1) if n_periods is None else n_periods
    splits, ends = book.splits(cv, None, [model]), np.array([1 - level, 1 + level]) / 2
    jobs = (delayed(_test_period)(model, book, split, target, ends) for split in splits)
    tested = labels[-len(splits) :]
    rows = Progress(verbose).run(jobs, [f"period {label}" for label in tested], n_jobs)
    return pd.DataFrame(rows, index=tested).rename_axis(columns=str(target))


def _test_period(
    model: Any, book: Dataset, split: Split, target: Any, ends: Array
) -> dict[str, Any]:
    before, now = book[split[0]], book[split[1]]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No row has a known past")  # as the docstring says
        fitted = before.fit(model)
    tested = Evaluation(fitted, now.X, now.y, now.row_inputs, with_keys=True)
    past = Evaluation(fitted, before.X, before.y, before.row_inputs, with_keys=True)
    independent = margin_of(tested.predicted.independent_parts()[0], target).sum()
    lower, upper = independent._under(learn_period_risk(past, target)).ppf(ends)
    return {
        "observed": int(tested.margin(target)[1].sum()),
        "expected": independent.mean(),
        "lower": lower,
        "upper": upper,
        "independent_lower": independent.ppf(ends[0]),
        "independent_upper": independent.ppf(ends[1]),
        "score": tested.average(tested.joint.logpmf(tested.y)),
    }
