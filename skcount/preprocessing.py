"""Transformers that go before an estimator in a Pipeline."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skcount._data.design.factors import check_is_a_factor, factorize, level_name
from skcount._data.history.keys import read_ids
from skcount._data.reader import read_features, read_sample_weight
from skcount._data.validation import values
from skcount._data.validation.options import check_options, whole_number
from skcount._data.validation.roles import ROLE_OPTIONS, Roles, default_target_names
from skcount._data.validation.table import Column, Table, collected
from skcount._utils.arrays import Array
from skcount._utils.parallel import serial_openmp

__all__ = ["BoostedRates"]

#: As many levels as scikit-learn's boosting takes. Rarer ones count as missing.
_MAX_LEVELS = 254
#: On fewer rows, the trees' threads save little, and on busy cores they wait long for each other.
_MIN_THREADED_ROWS = 100_000


@dataclass(frozen=True)
class _Target:
    """One target's claims, and each row's weight in a regression of their frequency."""

    frequency: Array
    weights: Array

    def mean_rate(self, rows: Array) -> float:
        """The weighted mean frequency in ``rows``; 0 if they have no weight."""
        total = self.weights[rows].sum()
        return float(self.frequency[rows] @ self.weights[rows] / total) if total else 0.0


class BoostedRates(TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Append each target's log claim rate, as gradient-boosted trees predict it from the features.

    The trees find curves and interactions, and the estimator that follows adds the dependence over
    time and across targets. ``fit_transform`` is cross-fitted, so that no row's new columns have
    seen the claims of its own subject; ``fit`` and then ``transform`` on the same rows would leak.

    A ``HistGradientBoostingRegressor`` runs on one thread for fewer than 100,000 rows, where more
    threads save little and are several times slower on a busy machine; the results are the same.

    Parameters
    ----------
    estimator : regressor, optional
        It is fitted to each target's claims per unit of exposure, with the exposure as
        ``sample_weight``, and gets text columns as pandas categoricals. By default a
        ``HistGradientBoostingRegressor`` with the Poisson loss, stopped early on held-out subjects.
    cv : int, default=5
        The number of folds, which never split an id.
    id_col, time_col, exposure_col, lag_cols, exposure_lag_cols : optional
        As in the estimators. These columns pass through, and the trees do not see them.

    Attributes
    ----------
    estimators_ : list
        For each target, the regressor fitted to all rows; None for a target without claims.
    target_names_ : list of str
        The new columns are named ``log_rate_<target>``.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from skcount import RandomEffectsGLM
    >>> from skcount.datasets import make_motor_panel
    >>> from skcount.preprocessing import BoostedRates
    >>> X, y = make_motor_panel(n_policies=1000, random_state=0)
    >>> roles = {"id_col": "policy", "time_col": "year", "exposure_col": "exposure"}
    >>> model = make_pipeline(BoostedRates(**roles), RandomEffectsGLM(**roles))
    >>> model.fit(X, y["liability"])[-1].coef_names_[-1]
    'log_rate_liability'
    """

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"exposure": True, "ids": True}

    def __init__(
        self,
        estimator: Any = None,
        cv: int = 5,
        *,
        id_col: str | int | None = None,
        time_col: str | int | None = None,
        exposure_col: Any = None,
        lag_cols: Any = None,
        exposure_lag_cols: Any = None,
    ) -> None:
        self.estimator = estimator
        self.cv = cv
        self.id_col = id_col
        self.time_col = time_col
        self.exposure_col = exposure_col
        self.lag_cols = lag_cols
        self.exposure_lag_cols = exposure_lag_cols

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.positive_only = True
        tags.input_tags.allow_nan = True
        return tags

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, exposure: Any = None, ids: Any = None
    ) -> Self:
        """Fit the trees to all the rows.

        Parameters
        ----------
        X, y, sample_weight, exposure, ids
            As in an estimator's ``fit``.

        Returns
        -------
        self
        """
        self._fit(X, y, sample_weight, {"exposure": exposure, "ids": ids}, cross_fit=False)
        return self

    def fit_transform(
        self, X: Any, y: Any, sample_weight: Any = None, *, exposure: Any = None, ids: Any = None
    ) -> Any:
        """`fit`, and return ``X`` with each row's log rates from the trees of the other folds."""
        X, keywords = collected(X), {"exposure": exposure, "ids": ids}
        return self._append(X, self._fit(X, y, sample_weight, keywords, cross_fit=True))

    def transform(self, X: Any) -> Any:
        """Return ``X`` with the log rates after its own columns. Role columns may be left out."""
        check_is_fitted(self)
        table = _read_table(X := collected(X))
        names = table.names if hasattr(self, "feature_names_in_") else None
        if names is None and table.n_columns != self.n_features_in_:
            raise ValueError(
                f"X has {table.n_columns} features, but BoostedRates is expecting "
                f"{self.n_features_in_} features as input."
            )
        if names and (missing := [name for name in self._levels if name not in names]):
            raise ValueError(f"X lacks the features {missing}, which the trees use. Add them.")
        columns = table.columns([*map(names.index, self._levels)] if names else self._positions)
        features = _encode_features(columns, self._levels)
        pairs = zip(self.estimators_, self._rates, strict=True)
        return self._append(X, [_log_rates(trees, features, rate) for trees, rate in pairs])

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the columns of ``X``, and then of the new ones."""
        check_is_fitted(self)
        default_names = [f"x{i}" for i in range(self.n_features_in_)]
        fitted_names = getattr(self, "feature_names_in_", default_names)
        names = fitted_names if input_features is None else input_features
        return np.array([*names, *self._new_names], object)

    @property
    def _new_names(self) -> list[str]:
        return [f"log_rate_{name}" for name in self.target_names_]

    def _fit(
        self, X: Any, y: Any, sample_weight: Any, keywords: Mapping[str, Any], cross_fit: bool
    ) -> list[Array]:
        """Fit to all the rows. With ``cross_fit``, also return the out-of-fold log rates."""
        check_options(self, {"cv": whole_number(2)})
        if y is None:
            raise ValueError("BoostedRates requires y to be passed, but the target y is None.")
        table, specs = (
            _read_table(X),
            {k: getattr(self, option) for k, option in ROLE_OPTIONS.items()},
        )
        roles, observed = Roles.find(table, specs, keywords, None, True), table.read_aligned(y, "y")
        names = observed.names or default_target_names(observed.n_columns)
        targets = [*_read_targets(roles, observed, names, sample_weight)]
        columns = table.columns(positions := roles.feature_positions)
        if not columns:
            raise ValueError("X has only role columns, so the trees have nothing to learn from.")
        labels = [table.names[i] if table.names else f"x{i}" for i in positions]
        levels = dict(zip(labels, map(_levels_of, columns), strict=True))
        features, subject = _encode_features(columns, levels), _shuffled_subjects(roles)
        log_rates = (
            [self._cross_fit(features, target, subject) for target in targets] if cross_fit else []
        )
        all_rows = np.ones(table.n_rows, dtype=bool)
        self.estimators_ = [
            self._fit_rows(features, target, subject, all_rows) for target in targets
        ]
        self._rates, self._levels = [target.mean_rate(all_rows) for target in targets], levels
        self._positions, self.target_names_, self.n_features_in_ = positions, names, table.n_columns
        self.feature_names_in_ = np.array(table.names or (), dtype=object)
        if not table.names:
            del self.feature_names_in_
        return log_rates

    def _cross_fit(self, features: pd.DataFrame, target: _Target, subject: Array) -> Array:
        """Each row's log rate, from trees fitted to the other folds."""
        if subject.max() < self.cv - 1:
            raise ValueError(
                f"cv={self.cv} folds need as many subjects, but n_samples={subject.max() + 1}. "
                "Lower cv."
            )
        log_rates, overall_rate = np.empty(len(subject)), target.mean_rate(subject >= 0)
        for test in (subject % self.cv == fold for fold in range(self.cv)):
            trees = self._fit_rows(features, target, subject, ~test)
            # The other folds' mean rate is low just where this fold's is high, which would be a
            # leak. So scale the predictions to the overall rate.
            scale = 1.0 if trees is None else overall_rate / target.mean_rate(~test)
            log_rates[test] = _log_rates(trees, features[test], overall_rate, scale)
        return log_rates

    def _fit_rows(
        self, features: pd.DataFrame, target: _Target, subject: Array, rows: Array
    ) -> Any:
        """The regressor fitted to ``rows``, or None if they have no claims.

        The default trees stop early on an eighth of the subjects, if both parts have claims.
        """
        rows = rows & (target.weights > 0)
        if not target.mean_rate(rows):
            return None
        fit_params: dict[str, Any] = {}
        trees = _default_trees() if self.estimator is None else clone(self.estimator)
        validation = rows & (subject // self.cv % 8 == 0)
        if (
            self.estimator is None
            and target.mean_rate(validation)
            and target.mean_rate(rows & ~validation)
        ):
            rows, trees = rows & ~validation, trees.set_params(early_stopping=True, max_iter=1000)
            fit_params = {"X_val": features[validation], "y_val": target.frequency[validation]}
            fit_params["sample_weight_val"] = target.weights[validation]
        prefix = f"{trees.steps[-1][0]}__" if isinstance(trees, Pipeline) else ""
        if np.ptp(target.weights[rows]) or self.estimator is None:
            fit_params[prefix + "sample_weight"] = target.weights[rows]
        with _thread_limit(trees, rows.sum()):
            return trees.fit(features[rows], target.frequency[rows], **fit_params)

    def _append(self, X: Any, log_rates: list[Array]) -> Any:
        table = Table(X, "X")
        if clashes := [name for name in self._new_names if name in (table.names or ())]:
            raise ValueError(f"X already has the columns {clashes}. Drop or rename them first.")
        if not hasattr(X, "columns"):
            return np.column_stack([table.data, *log_rates])
        if table.names is None:
            X = X.set_axis([f"x{i}" for i in range(table.n_columns)], axis=1)
        frame = nw.from_native(X, eager_only=True)
        pairs = zip(self._new_names, log_rates, strict=True)
        new_columns = [
            nw.new_series(name, rates, backend=frame.implementation) for name, rates in pairs
        ]
        return frame.with_columns(*new_columns).to_native()


def _default_trees() -> Any:
    return HistGradientBoostingRegressor(
        loss="poisson",
        learning_rate=0.05,
        max_leaf_nodes=16,
        max_features=0.6,
        min_samples_leaf=40,
        early_stopping=False,
        n_iter_no_change=40,
        random_state=0,
    )


def _thread_limit(trees: Any, n_rows: int) -> AbstractContextManager[None]:
    """Other regressors keep their threads, since their results may depend on the number."""
    last = trees[-1] if isinstance(trees, Pipeline) else trees
    is_serial = isinstance(last, HistGradientBoostingRegressor) and n_rows < _MIN_THREADED_ROWS
    return serial_openmp() if is_serial else nullcontext()


def _read_table(X: Any) -> Table:
    if sparse.issparse(X):
        raise TypeError("BoostedRates takes no sparse X. Pass a data frame, with factors as text.")
    return read_features(X)


def _read_targets(
    roles: Roles, y: Table, names: list[str], sample_weight: Any
) -> Iterator[_Target]:
    counts, exposure = values.read_counts(y.columns(), values.CountLimit()), np.ones((1, y.n_rows))
    if columns := roles.per_target("exposure", names, y.names is not None, {}):
        exposure = values.read_exposure(columns[0])
    values.check_claims_are_covered(y.columns(), counts, exposure)
    row_weights = read_sample_weight(roles.table, sample_weight)
    for claims, at_risk in zip(counts, np.broadcast_to(exposure, counts.shape), strict=True):
        weights = at_risk if row_weights is None else at_risk * row_weights
        yield _Target(claims / np.where(at_risk > 0, at_risk, 1.0), weights / (weights.mean() or 1))


def _shuffled_subjects(roles: Roles) -> Array:
    """A pseudo-random number for each row's subject; with ids, independent of the row order."""
    if (ids := roles.single("ids")) is None:
        return np.random.default_rng(0).permutation(roles.table.n_rows)
    codes, labels = read_ids(ids)
    hashes = pd.util.hash_array(np.array([*map(str, labels)], dtype=object))
    return np.asarray(np.argsort(np.argsort(hashes))[codes])


def _levels_of(column: Column) -> list[str] | None:
    """A factor's most frequent levels, sorted; None for a number."""
    if column.is_numeric:
        return None
    codes, levels = factorize(column)
    check_is_a_factor(column, codes, levels, len(codes))
    ranked = sorted(zip(-np.bincount(codes), map(level_name, levels), strict=True))
    return sorted({name for _, name in ranked[:_MAX_LEVELS]})


def _encode_features(columns: list[Column], levels: Mapping[str, list[str] | None]) -> pd.DataFrame:
    """The trees' input: floats, and categoricals in which any other level is missing."""
    encoded = {}
    for column, (name, fitted_levels) in zip(columns, levels.items(), strict=True):
        if fitted_levels is None:
            encoded[name] = column.numbers().astype(float)
        else:
            codes, column_levels = factorize(column)
            fitted_codes = pd.Index(fitted_levels).get_indexer([*map(level_name, column_levels)])
            encoded[name] = pd.Categorical.from_codes(fitted_codes[codes], fitted_levels)
    return pd.DataFrame(encoded)


def _log_rates(
    trees: Any, features: pd.DataFrame, overall_rate: float, scale: float = 1.0
) -> Array:
    """The log rates, floored at ``overall_rate / 1000`` since some regressors predict 0."""
    with _thread_limit(trees, len(features)):
        if trees is None:
            rates = np.full(len(features), overall_rate)
        else:
            rates = scale * trees.predict(features)
    return (
        np.log(np.maximum(rates, 1e-3 * overall_rate)) if overall_rate else np.zeros(len(features))
    )
