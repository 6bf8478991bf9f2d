"""Read one call's arguments into a validated, immutable bundle of arrays.

A `Reader` holds an estimator's rules for its input. `Reader.read_training` learns a `Schema` from
the rows of a fit, `Reader.read` reads later rows by that schema, and both give their rows as
`Data`. The functions after it read single arguments: the features, the targets, the weights, and
``exposure_lag``, which is the exposure of each period in ``y_lag``.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skcount._data.design.fixed import with_fixed_effect
from skcount._data.design.matrix import Design
from skcount._data.design.schema import FeatureFinder, Schema, TermOptions, learn_features
from skcount._data.design.terms import Feature
from skcount._data.history.keys import Keys
from skcount._data.history.lags import Lags
from skcount._data.validation import values
from skcount._data.validation.roles import (
    ROLE_OPTIONS,
    Roles,
    default_target_names,
    warn_of_mispaired_lags,
)
from skcount._data.validation.table import Column, Table, as_pandas
from skcount._data.validation.values import SCALER_HINT
from skcount._utils.arrays import Array
from skcount._utils.messages import warn
from skcount.exceptions import ColumnMatchingWarning, ExposureWarning

#: As ``exposure_lag``, it asks for the default, full periods, even if X has that role's columns.
FULL_PERIODS = "full periods"

#: The targets' names, whether the user gave them, and how keywords were paired with them in fit.
Pairing = tuple[Sequence[str], bool, dict[str, Any]]


@dataclass(frozen=True)
class Data:
    """The rows of one call. The last axis of every array runs over them."""

    design: Design
    y: Array | None  #: ``(m, n)``
    exposure: Array  #: ``(1, n)`` or ``(m, n)``
    lags: Lags | None
    keys: Keys | None
    weights: Array | None
    #: For one partition of a table: the rows' numbers in the whole table.
    row_numbers: Array | None = None

    @property
    def n_rows(self) -> int:
        return self.design.table.n_rows

    @property
    def row_weights(self) -> Array:
        """The weights, or ones if none were given."""
        return np.ones(self.n_rows) if self.weights is None else self.weights

    @property
    def is_timed(self) -> bool:
        return self.keys is not None and self.keys.time is not None

    @property
    def has_split_periods(self) -> bool:
        return self.keys is not None and self.keys.may_split and self.keys.is_split

    @cached_property
    def row_with_another_past(self) -> int | None:
        """The first row that declares another past than the first row of its period, if any.

        The lags are then each vehicle's own, and not their fleet's.
        """
        if self.keys is None or self.lags is None or not self.has_split_periods:
            return None
        lags, of_first = self.lags, self.lags.take(self.keys.first_of_period())
        is_same = lags.equals(of_first)
        if not lags.is_exposure_assumed:
            is_same &= np.isclose(lags.known_exposure(), of_first.known_exposure()).all(axis=(0, 1))
        return None if is_same.all() else int(is_same.argmin())

    @property
    def are_periods_pooled(self) -> bool:
        """Whether some rows are parts of one period, and meet its past together."""
        return self.has_split_periods and self.row_with_another_past is None

    def warn_of_pasts_by_row(self) -> None:
        if (row := self.row_with_another_past) is None:
            return
        assert self.keys is not None and self.keys.time_column is not None
        name = self.keys.time_column.row_name
        warn(
            "The lags (y_lag or lag_cols) of "
            + name(row)
            + " differ from those of "
            + name(int(self.keys.first_of_period()[row]))
            + ", of the same id and period. So every row's lags are read as its own past, and not "
            "as its id's. If that is meant, give each vehicle an id of its own. Otherwise give all "
            "the rows of a period the same lags, as add_lags does.",
            ExposureWarning,
        )


@dataclass(frozen=True)
class Reader:
    """An estimator's rules for its input."""

    estimator: str
    #: The constructor's role options, by keyword.
    specs: Mapping[str, Any]
    freq: str | None
    #: None for continuous targets.
    count_limit: values.CountLimit | None
    split_periods: bool
    terms: TermOptions = field(default_factory=TermOptions)

    def find_columns(self, X: Any, y: Any, keywords: Mapping[str, Any]) -> tuple[Roles, Table]:
        """The roles of a fit's columns, and its targets."""
        table = read_features(X)
        if y is None:
            raise ValueError(f"{self.estimator} requires y to be passed, but the target y is None.")
        roles = Roles.find(table, self.specs, keywords, None, fitting=True)
        targets = table.read_aligned(y, "y")
        if not targets.n_columns:
            raise ValueError("y has no columns. Give it one column per target.")
        return roles, targets

    def find_terms(self, roles: Roles) -> tuple[list[str], TermOptions]:
        """The features' names, and the term options with each feature given by its index."""
        finder = FeatureFinder(roles.table.names, roles.table.n_columns, roles.feature_positions)
        return finder.names, self.terms.resolved(finder)

    def read_training(
        self, X: Any, y: Any, sample_weight: Any, keywords: Mapping[str, Any]
    ) -> tuple[Schema, Data]:
        """Learn the schema from the rows of a fit, and read those rows by it."""
        roles, targets = self.find_columns(X, y, keywords)
        names, terms = self.find_terms(roles)
        weights = read_sample_weight(roles.table, sample_weight)
        design = Design(roles.table, roles.feature_positions)
        features, coded = learn_features(design, names, weights, terms)
        schema = training_schema(roles, targets, features, terms)
        design = schema.with_parts(design, coded)
        data = self._bundle(schema, schema.keyword_columns, roles, design, targets, weights, True)
        if self.count_limit is None and data.y is not None:
            values.check_some_amount(targets.columns(), data.y, weights)
        self.check_pairing(schema, roles, data)
        return schema, data

    def check_pairing(self, schema: Schema, roles: Roles, data: Data) -> None:
        """Warn of lag columns that seem to have gone to the wrong target."""
        if data.y is None or data.lags is None or isinstance(self.specs["y_lag"], Mapping):
            return
        pairing = (schema.target_names, schema.targets_named, schema.keyword_columns)
        columns = [column for lag in roles.per_target("y_lag", *pairing) or () for column in lag]
        names: list[Any] = [getattr(column.values, "name", None) for column in columns]
        if all(isinstance(name, str) for name in names):
            warn_of_mispaired_lags(names, schema.target_names, data.y, data.lags.counts)

    def read(
        self,
        schema: Schema,
        X: Any,
        y: Any,
        sample_weight: Any,
        keywords: Mapping[str, Any],
        with_keys: bool,
        keys_beside_lags: bool = False,
        needs_exposure: bool = True,
    ) -> Data:
        """Read new rows for a fitted model.

        Ids and times are read if ``with_keys``; where lags make them needless, only if
        ``keys_beside_lags`` too, or if they may show split periods. A trend always needs them.
        """
        if unknown := keywords.keys() - ROLE_OPTIONS:
            raise TypeError(
                f"Unexpected keywords {sorted(unknown)}; the row inputs are {[*ROLE_OPTIONS]}."
            )
        roles = self.find_roles(schema, X, keywords)
        table = roles.table
        expects_exposure = schema.uses_exposure or self.specs["exposure"] is not None
        if needs_exposure and expects_exposure and "exposure" not in roles:
            column = self.specs["exposure"]
            raise ValueError(
                f"This {self.estimator} was fitted with exposure, but is called without. Pass "
                "exposure= (exposure=1 gives the rate for a whole period), or "
                + ("refit with exposure_col" if column is None else f"keep {column!r} in X")
                + ". In a search or cross-validation, only exposure_col reaches the scorer, unless "
                "metadata routing is enabled."
            )
        design = schema.code(table, self.feature_positions(roles, schema))
        targets = None if y is None else table.read_aligned(y, "y")
        weights = read_sample_weight(table, sample_weight)
        keyword_columns = dict(schema.keyword_columns)
        with_keys &= keys_beside_lags or self.split_periods or "y_lag" not in roles
        with_keys |= schema.trend is not None
        return self._bundle(schema, keyword_columns, roles, design, targets, weights, with_keys)

    def find_roles(self, schema: Schema, X: Any, keywords: Mapping[str, Any]) -> Roles:
        """The roles of the columns of new rows."""
        table = self._named_as_in_fit(read_features(X), schema)
        return Roles.find(table, self.specs, keywords, schema.columns, fitting=False)

    def _named_as_in_fit(self, table: Table, schema: Schema) -> Table:
        """Match the columns by position where only one of the fit and this call has names."""
        if schema.n_columns is None or (table.names and schema.columns):
            return table
        if table.n_columns != schema.n_columns:
            raise ValueError(
                f"X has {table.n_columns} features, but {self.estimator} is expecting "
                f"{schema.n_columns} features as input. Pass the columns that were passed to fit."
            )
        if table.names or schema.columns:
            have, had = ("has", "without") if table.names else ("does not have valid", "with")
            warn(
                f"X {have} feature names, but {self.estimator} was fitted {had} feature names. "
                "Its columns are taken by position.",
                ColumnMatchingWarning,
            )
            table = copy.copy(table)
            table.names = schema.columns
        return table

    def feature_positions(self, roles: Roles, schema: Schema) -> list[int]:
        """Where the fitted features stand in this call's table, in the order of the fit."""
        positions, names = roles.feature_positions, roles.table.names
        expected = [feature.name for feature in schema.features]
        if names is None or not schema.features_named:
            if len(positions) != len(expected):
                raise ValueError(
                    f"X has {len(positions)} features, but {self.estimator} is expecting "
                    f"{len(expected)} features as input, apart from any role columns."
                )
            return positions
        present = {names[i]: i for i in positions}
        if missing := [name for name in expected if name not in present]:
            raise ValueError(f"X lacks the features {missing}, which the model uses. Add them.")
        if extra := sorted(set(present) - set(expected)):
            raise ValueError(
                f"X has the columns {extra}, which were unseen at fit time and have no role. "
                "Drop them."
            )
        return [present[name] for name in expected]

    def _bundle(
        self,
        schema: Schema,
        keyword_columns: dict[str, list[str]],
        roles: Roles,
        design: Design,
        targets: Table | None,
        weights: Array | None,
        with_keys: bool,
    ) -> Data:
        """Read the exposures, targets, lags and keys, and bundle them with the design."""
        pairing = (schema.target_names, schema.targets_named, keyword_columns)
        exposure = np.broadcast_to(1.0, (1, roles.table.n_rows))
        if columns := roles.per_target("exposure", *pairing):
            exposure = values.read_exposure(columns[0])
        limit, y, lags = self.count_limit, None, None
        if targets is not None:
            observed = target_columns(targets, schema.target_names, schema.targets_named)
            if limit:
                y = values.read_counts(observed, limit)
                values.check_claims_are_covered(observed, y, exposure)
            else:
                y = values.read_amounts(observed, exposure)
        if columns := roles.per_target("y_lag", *pairing):
            if limit:
                counts = values.read_lags(columns, limit)
            else:
                counts = np.stack([values.read_amounts(one_lag) for one_lag in columns])
            lags = _lags_with_exposure(counts, roles, pairing, exposure)
        _check_lag_exposure_has_lags(roles)
        keys = None
        if with_keys:
            ids, time = roles.single("ids"), roles.single("time")
            keys = Keys.read(ids, time, self.freq, self.split_periods)
        return Data(design, y, exposure, lags, keys, weights)


def training_schema(
    roles: Roles, targets: Table, features: list[Feature], terms: TermOptions
) -> Schema:
    """What a fit keeps of its input, by which it reads later rows."""
    table, target_names = roles.table, targets.names or default_target_names(targets.n_columns)
    fixed = {i: with_fixed_effect(features[i], v, target_names) for i, v in terms.fixed.items()}
    return Schema(
        [fixed.get(i, feature) for i, feature in enumerate(features)],
        features_named=table.names is not None,
        target_names=target_names,
        targets_named=targets.names is not None,
        y_ndim=targets.ndim,
        uses_exposure="exposure" in roles,
        columns=table.names,
        n_columns=table.n_columns,
        interactions=terms.interactions,
        empty_cells=[[] for _ in terms.interactions],
    )


def read_features(X: Any) -> Table:
    """``X`` as a table, which must have rows, and columns too unless it is a data frame."""
    table = Table(X, "X")
    shape = (table.n_rows, table.n_columns)
    if not table.n_rows:
        raise ValueError(f"X has 0 sample(s) (shape={shape}) while a minimum of 1 is required.")
    if not table.n_columns and not isinstance(table.data, pd.DataFrame):
        raise ValueError(
            f"X has 0 feature(s) (shape={shape}) while a minimum of 1 is required. For a model "
            "without features, pass a column of zeros or a data frame without columns."
        )
    return table


def target_columns(y: Table, names: list[str], by_name: bool) -> list[Column]:
    """The columns of ``y`` in the order of the fitted targets."""
    if y.names and by_name:
        if sorted(y.names) != sorted(names):
            raise ValueError(
                f"{y.name} has the columns {y.names}, but the model's targets are {names}. Pass "
                "exactly those, in any order."
            )
        return y.columns([y.names.index(name) for name in names])
    if y.n_columns != len(names):
        raise ValueError(
            f"{y.name} has {y.n_columns} columns, but the model has {len(names)} targets."
        )
    return y.columns()


def read_count_vectors(counts: Any, names: list[str], by_name: bool) -> Array:
    """A ``counts`` argument as ``(K, m)``; with several targets, a flat list is one vector."""
    counts = as_pandas(counts)
    if np.ndim(counts) == 1 and len(names) > 1:
        counts = counts.to_frame().T if hasattr(counts, "iloc") else np.asarray(counts)[None]
    table = Table(np.atleast_1d(counts) if np.isscalar(counts) else counts, "counts", vector=True)
    return values.read_counts(target_columns(table, names, by_name), values.CountLimit()).T


def read_sample_weight(table: Table, sample_weight: Any) -> Array | None:
    weights = read_partial_weights(table, sample_weight)
    if weights is not None:
        values.check_total_weight(weights.sum())
    return weights


def read_partial_weights(table: Table, sample_weight: Any) -> Array | None:
    """The weights of a part of the rows, such as a partition, where all of them may be 0."""
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(table.n_rows, sample_weight)
    weights = table.read_aligned(sample_weight, "sample_weight")
    if weights.n_columns != 1:
        raise ValueError("sample_weight must hold one number per row.")
    return values.read_weights(weights.column(0))


def _lags_with_exposure(counts: Array, roles: Roles, pairing: Pairing, exposure: Array) -> Lags:
    """The lagged ``counts`` ``(lags, m, n)`` with their exposures; ``exposure`` is the rows'."""
    given = roles.keywords.get("exposure_lag")
    if given is FULL_PERIODS or "exposure_lag" not in roles:
        if given is None and roles.specs["exposure_lag"] and "y_lag" in roles.positions:
            raise ValueError(
                f"X has the lag columns, but not their exposures {roles.keys['exposure_lag']}. "
                "Add them, or pass exposure_lag=."
            )
        return Lags.of_full_periods(counts, exposure)
    if given is None or isinstance(given, pd.Series) or hasattr(given, "columns"):
        columns = roles.per_target("exposure_lag", *pairing, n_lags=len(counts))
        assert columns is not None
    else:
        columns = _lag_exposure_columns(given, counts, roles)
    if len(columns) not in (1, len(counts)):
        raise ValueError(
            f"exposure_lag (or exposure_lag_cols) has {len(columns)} periods, but the lags have "
            f"{len(counts)}. Give an exposure for each period."
        )
    past = np.array([[column.numbers() for column in lag] for lag in columns], dtype=float)
    for lag, j in np.ndindex(counts.shape[:2]):
        at = lag % past.shape[0], j % past.shape[1]
        _check_lag_exposure(columns[at[0]][at[1]], past[at], counts[lag, j])
    return Lags.of(counts, np.nan_to_num(past))


def _check_lag_exposure_has_lags(roles: Roles) -> None:
    if "exposure_lag" in roles and "y_lag" not in roles:
        raise ValueError(
            "exposure_lag (or exposure_lag_cols) gives the exposures of the periods in y_lag, but "
            "there is no y_lag (or lag_cols). A past that is looked up brings its own exposures."
        )


def _check_lag_exposure(column: Column, exposure: Array, counts: Array) -> None:
    remedy = "Give the time at risk in that period, or 0 for no cover." + SCALER_HINT
    column.refuse(exposure < 0, "has a negative exposure", remedy)
    column.refuse(
        ~np.isfinite(exposure) & ~np.isnan(counts),
        "has a missing or infinite exposure for a known count",
        remedy,
    )
    column.refuse(
        (counts > 0) & (exposure == 0),
        "has zero exposure for a period with a claim",
        "Zero exposure means that the cover was not in force: correct the exposure or the count.",
    )


def _lag_exposure_columns(given: Any, counts: Array, roles: Roles) -> list[list[Column]]:
    """An ``exposure_lag`` that is a number or an array, as columns ``[lag][target]``."""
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

    def along(layout: str) -> Array:
        return values.reshape([values.shape[layout.index(a)] if a in layout else 1 for a in "nlm"])

    def broadcasts(layout: str) -> bool:
        pairs = zip(values.shape, layout, strict=False)
        return values.ndim == len(layout) and all(k in (1, sizes[a]) for k, a in pairs)

    trailing_layouts = (layout[max(len(layout) - values.ndim, 0) :] for layout in (axes, "nlm"))
    readings = [along(layout) for layout in trailing_layouts if broadcasts(layout)][:1]
    per_row_layouts = ("n", "nl", "nm") if sizes["l"] == 1 else ("n", "nl")
    readings += [
        along(layout)
        for layout in per_row_layouts
        if values.shape == tuple(sizes[a] for a in layout)
    ]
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
