"""Cross-validated comparisons and probabilities."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import KFold, check_cv
from sklearn.utils import _safe_indexing, indexable
from sklearn.utils.parallel import Parallel, delayed

from skcount._arrays import Array, check_table_size
from skcount._composite import final_estimator, fit_keywords, predict_distribution, unwrap
from skcount._evaluation import Evaluation, index_of
from skcount._inputs.data import read_count_vectors, read_sample_weight
from skcount._inputs.table import Table
from skcount._inputs.values import CountLimit, read_counts
from skcount.distributions._grid import default_tops, grid_tops, support
from skcount.model_selection._split import PanelSplit


@dataclass(frozen=True)
class _Rows:
    X: Any
    y: Any
    inputs: Mapping[str, Any]

    def __getitem__(self, rows: Array) -> _Rows:
        def cut(values: Any) -> Any:
            if values is None or np.isscalar(values):
                return values
            return _safe_indexing(indexable(self.X, values)[1], rows)

        inputs = {k: v if self._is_for_all_rows(k) else cut(v) for k, v in self.inputs.items()}
        return _Rows(cut(self.X), cut(self.y), inputs)

    def _is_for_all_rows(self, name: str) -> bool:
        """``exposure_lag`` may broadcast along the rows."""
        return name == "exposure_lag" and np.shape(self.inputs[name])[:1] != np.shape(self.X)[:1]

    @property
    def row_inputs(self) -> dict[str, Any]:
        return {name: values for name, values in self.inputs.items() if name != "sample_weight"}

    def fit(self, model: Any) -> Any:
        return clone(model).fit(self.X, self.y, **fit_keywords(model, self.inputs))

    def _before_renaming(self, key: Any) -> Any:
        """The column of X that a ColumnTransformer hands on as ``key``."""
        names = Table(self.X, "X").names or []
        if not isinstance(key, str) or key in names:
            return key
        return max((name for name in names if key.endswith(f"__{name}")), key=len, default=key)

    def splits(self, cv: Any, groups: Any, models: Sequence[Any]) -> list[tuple[Array, Array]]:
        if cv is None:
            estimators = [final_estimator(model) for model in models]
            timed = [e for e in estimators if e.time_col is not None or "time" in self.inputs]
            if not timed:
                cv = KFold(shuffle=True, random_state=0)
            elif isinstance(timed[0].time_col, int) and timed[0] not in models:
                raise ValueError("time_col numbers a column after the Pipeline's steps. Pass cv.")
            else:
                cv = PanelSplit(self._before_renaming(timed[0].time_col), freq=timed[0].freq)
        if isinstance(cv, PanelSplit) and groups is None:
            groups = self.inputs.get("time")
        return list(check_cv(cv).split(self.X, self.y, groups))


def _on_fold(
    model: Any, rows: _Rows, split: tuple[Array, Array], work: Callable[[Any, _Rows], Array]
) -> Array:
    return work(rows[split[0]].fit(model), rows[split[1]])


def _log_likelihoods(model: Any, rows: _Rows) -> Array:
    """Each row's term, and the number of its period: a split period's rows are dependent."""
    estimator, X = unwrap(model, rows.X)
    if getattr(estimator, "split_periods", False):
        fold = Evaluation(estimator, X, rows.y, rows.row_inputs)
        return np.stack([fold.joint.logpmf(fold.y), fold.predicted.period_of_row])
    terms = estimator.pointwise_log_likelihood(X, rows.y, **rows.row_inputs)
    return np.stack([terms, np.arange(len(terms))])


def _fit_statistics(model: Any, rows: _Rows) -> dict[str, Any]:
    try:
        estimator = unwrap(model)[0]
    except NotFittedError:
        if rows.X is None:
            raise
        estimator = unwrap(rows.fit(model))[0]
    names = ("log_likelihood", "n_params", "aic", "bic", "fingerprint", "n_samples_fit")
    if not hasattr(estimator, "log_likelihood_"):
        raise ValueError(
            "Parameters set by hand have no log-likelihood. Pass a clone to be fitted."
        )
    return {name: getattr(estimator, name + "_") for name in names}


def _mean_and_error(
    folds: Sequence[Array], weights: Sequence[Array], periods: Sequence[Array]
) -> tuple[float, float]:
    """The mean of the folds' means, and its standard error from the spread of the periods."""
    means, variance = [], 0.0
    for fold, w, period in zip(folds, weights, periods, strict=True):
        terms, group, w = fold[w > 0], np.unique(period[w > 0], return_inverse=True)[1], w[w > 0]
        with np.errstate(invalid="ignore"):
            means.append(np.average(terms, weights=w))
            repeats = np.bincount(group, w) / np.bincount(group)
            squares = np.bincount(group, w * (terms - means[-1])) ** 2 / repeats
            variance += squares.sum() / w.sum() / max(w.sum() - 1, 1)
    return float(np.mean(means)), float(np.sqrt(variance) / len(folds))


def compare_models(
    models: Mapping[str, Any] | Sequence[Any],
    X: Any = None,
    y: Any = None,
    *,
    cv: Any = None,
    groups: Any = None,
    in_sample: bool = True,
    n_jobs: int | None = None,
    **row_inputs: Any,
) -> pd.DataFrame:
    """Set models side by side, by their fit and by their cross-validated log-likelihood.

    Parameters
    ----------
    models : dict or list of estimators, Pipelines or searches
        A fitted one reports its own fit, and an unfitted one is fitted to all of ``X``. Clones are
        cross-validated; the models themselves are not changed.
    X, y, **row_inputs
        As in ``fit``, with ``sample_weight`` too. Without them, fitted models are compared by
        their fit alone.
    cv : splitter, int or list of splits, optional
        By default `PanelSplit` where there are times, and otherwise 5 shuffled folds.
    groups : array, optional
        For the splitter.
    in_sample : bool, default=True
        Whether to report the fits. That is refused if they are to different rows, as with
        ``initial="condition"``; the cross-validated scores still compare.
    n_jobs : int, optional
        Fits to run in parallel, through joblib.

    Returns
    -------
    DataFrame
        Best first: ``log_likelihood``, ``n_params``, ``aic``, ``bic``; ``cv_score`` (the mean
        log-likelihood per row) with ``cv_se``; and ``cv_gap`` to the best model with
        ``cv_gap_se``, the paired standard error by which to judge it. Both errors take the test
        rows as independent, apart from those of one split period.
    """
    if not isinstance(models, Mapping):
        models = {f"{i}: {type(final_estimator(m)).__name__}": m for i, m in enumerate(models)}
    if not models or (X is None and not in_sample):
        raise ValueError("There is nothing to compare: pass models, and X and y or in_sample=True.")
    rows, parallel = _Rows(X, y, row_inputs), Parallel(n_jobs=n_jobs)
    table = pd.DataFrame(index=pd.Index(list(models), name="model", tupleize_cols=False))
    if X is not None:
        Table(X, "X").beside(y, "y")
    if in_sample:
        fits = parallel(delayed(_fit_statistics)(model, rows) for model in models.values())
        table = pd.DataFrame(fits, index=table.index)
        sizes = table.pop("n_samples_fit")
        if table.pop("fingerprint").nunique() > 1:
            raise ValueError(
                "These models were fitted to different rows, so their log-likelihoods and AICs do "
                f"not compare (rows fitted: {sizes.to_dict()}). Fit them to the same rows, with "
                "the same initial rule, or pass in_sample=False."
            )
    if X is None:
        return table.sort_values("aic", kind="stable")
    splits = rows.splits(cv, groups, list(models.values()))
    given = read_sample_weight(Table(X, "X"), row_inputs.get("sample_weight"))
    weights = [np.ones(len(test)) if given is None else given[test] for _, test in splits]
    if not all(w.any() for w in weights):
        raise ValueError("A fold has no test row with a positive weight. Pass another cv.")
    terms = parallel(
        delayed(_on_fold)(model, rows, split, _log_likelihoods)
        for model in models.values()
        for split in splits
    )
    results = np.arange(len(terms)).reshape(len(models), len(splits))
    folds = [[terms[i][0] for i in own] for own in results]
    periods = [min((terms[i][1] for i in same), key=np.max) for same in results.T]
    table[["cv_score", "cv_se"]] = [_mean_and_error(own, weights, periods) for own in folds]
    best = folds[int(np.argmax(table["cv_score"]))]
    gaps = [[a - b for a, b in zip(own, best, strict=True)] for own in folds]
    table[["cv_gap", "cv_gap_se"]] = [_mean_and_error(gap, weights, periods) for gap in gaps]
    return table.sort_values("cv_score", ascending=False, kind="stable")


def _probabilities(model: Any, rows: _Rows, tops: Array | None, cells: Array) -> Array:
    joint = predict_distribution(model, rows.X, y=rows.y, **rows.row_inputs)
    return joint.pmf(cells[:, None]).T if tops is None else joint.grid(tops)


def cross_val_predict_proba(
    model: Any,
    X: Any,
    y: Any,
    *,
    cv: Any = None,
    groups: Any = None,
    counts: Any = None,
    n_jobs: int | None = None,
    **row_inputs: Any,
) -> pd.DataFrame:
    """Out-of-fold joint probabilities, on one support for all folds.

    As in ``score``, a test row's past includes the earlier rows of its own fold.

    Parameters
    ----------
    model : count estimator, Pipeline or search
    X, y, cv, groups, n_jobs, **row_inputs
        As in `compare_models`.
    counts : array of shape (K, m), optional
        Exactly these vectors. By default the grid of the estimator's ``max_count``, or the one
        that a fit to all of ``y`` would choose; its top levels mean "or more".

    Returns
    -------
    DataFrame
        A column per count vector, and a row for each row of ``X`` that some fold tests, in the
        order of ``X`` and with its index.
    """
    rows, targets, tops = _Rows(X, y, row_inputs), Table(X, "X").beside(y, "y"), None
    names = targets.names or [f"y{j}" for j in range(targets.n_columns)]
    if counts is not None:
        cells = read_count_vectors(counts, names, by_name=targets.names is not None)
    else:
        choice = getattr(final_estimator(model), "max_count", None)
        if choice is None:
            choice = default_tops(read_counts(targets.columns(), CountLimit()))
        tops = grid_tops(choice, names)
        cells = support(tops)
    splits = rows.splits(cv, groups, [model])
    tested = np.concatenate([test for _, test in splits])
    if len(np.unique(tested)) < len(tested):
        raise ValueError(
            "Some rows are tested in several folds. Use test sets that do not overlap."
        )
    check_table_size(len(tested) * len(cells), "The table", "Lower max_count, or pass counts.")
    work = partial(_probabilities, tops=tops, cells=cells)
    parts = Parallel(n_jobs=n_jobs)(delayed(_on_fold)(model, rows, s, work) for s in splits)
    order, index = np.argsort(tested), index_of(X)
    return pd.DataFrame(
        np.concatenate(parts)[order],
        index=tested[order] if index is None else index[tested[order]],
        columns=pd.MultiIndex.from_arrays(list(cells.T), names=names),
    )
