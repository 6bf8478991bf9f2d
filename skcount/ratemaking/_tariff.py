"""A new customer's price as a product: a base rate, times a relativity for each term.

`PriceFactors` reads those factors and their standard errors from a fitted model, and says when its
price is no such product. `TermLevels` and `FeatureLevels` are the rows at which a rating table
shows them: each term's levels, or a grid of its values.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from skcount._base.model.fitted import Fitted
from skcount._base.prediction.predictor import rows_without_past
from skcount._data.design.factors import level_name, natural_order
from skcount._data.design.terms import Feature, Term
from skcount._data.reader import Data
from skcount._utils.arrays import Array

#: The level under which a linear number's relativity is listed.
PER_UNIT = "per unit"
#: Whole numbers get a row each if their range is at most this.
_MAX_WHOLE_RANGE = 200
#: Other numbers get at least about so many rows.
_GRID_POINTS = 50


@dataclass(frozen=True)
class PriceFactors:
    """The base rates and the terms' effects of a fitted model, with their standard errors.

    Effects are on the log scale. Standard errors are NaN where the fit has none.
    """

    fitted: Fitted

    @cached_property
    def coef(self) -> Array:
        return self.fitted.coefficient_matrix()

    @cached_property
    def _varies(self) -> Array:
        """Which linear predictors depend on the features or on the period."""
        return np.asarray(self.coef[:, 1 : self.fitted.schema.trend_columns.stop].any(axis=1))

    def _log_means(self, values: Mapping[str, Array], shifts: Array) -> Array:
        """The log means of new customers at exposure 1, ``(m, n)``.

        The predictors that vary are set to ``shifts``, and the others keep their intercepts.
        """
        fitted = replace(self.fitted, values=dict(values))
        eta = np.where(self._varies[:, None], shifts, fitted.coefficient_matrix()[:, :1])
        rows = rows_without_past(fitted, eta, np.ones((1, eta.shape[1])), None)
        return np.log(rows.as_new().means().T)

    @cached_property
    def is_nonproportional(self) -> Array:
        """``(m, predictors)``: where a predictor moves a price other than in proportion.

        The model's own mean is probed, so a new model needs to declare nothing.
        """
        m, n_predictors = len(self.fitted.targets), len(self.coef)
        if self.fitted.model.count_limit is None:  # amounts have a scale
            return np.zeros((m, n_predictors), dtype=bool)
        logs = self._log_means(self.fitted.values, np.eye(n_predictors, n_predictors + 1))
        log_ratios = logs[:, :n_predictors] - logs[:, n_predictors:]
        return np.asarray((np.abs(log_ratios - np.eye(m, n_predictors)) > 1e-10) & self._varies)

    def why_not_product(self, target: int) -> str:
        """Why a target's price is no product; empty if it is one."""
        m, nonproportional = len(self.fitted.targets), self.is_nonproportional[target]
        if nonproportional[m:].any():
            return "the features move the probability of extra zeros too (zero_features)"
        if nonproportional.any() and np.any(self.fitted.values.get("common_shock", 0.0)):
            return "the common shock adds the same claims to every risk"
        return (
            "full thinning adds a share of the other targets' claims"
            if nonproportional.any()
            else ""
        )

    def check_is_product(self, caller: str) -> None:
        for j, target in enumerate(self.fitted.targets):
            if reason := self.why_not_product(j):
                raise ValueError(
                    f"{caller} needs a price that is a product of relativities, and that of "
                    f"{target!r} is not: {reason}. Fit without that option, or price chosen "
                    "profiles with premium_table."
                )

    def _log_scale(self, values: Mapping[str, Array]) -> Array:
        """``(m,)``: a new customer's log mean, less the linear predictor."""
        m = len(self.fitted.targets)
        logs = self._log_means(values, np.zeros((len(self.coef), 1)))[:, 0]
        return np.asarray(logs - np.where(self._varies[:m], 0.0, values["intercept"]))

    @cached_property
    def _base_row(self) -> Array:
        """The design's row for the base levels."""
        schema, row = self.fitted.schema, np.zeros(self.coef.shape[1])
        row[0] = 1.0
        for feature, columns in zip(schema.features, schema.term_columns, strict=False):
            row[columns.start] += feature.keeps_base if columns.stop > columns.start else 0.0
        return row

    def log_base_rates(self) -> Array:
        """The log of each target's base rate, ``(m,)``."""
        eta = self.coef[: len(self.fitted.targets)] @ self._base_row
        return np.asarray(eta + self._log_scale(self.fitted.values))

    def base_rate_errors(self) -> Array:
        """The standard errors of `log_base_rates`.

        They come from the delta method, over all the parameters that a new customer's mean depends
        on.
        """
        cov, m = self.fitted.diagnostics.cov, len(self.fitted.targets)
        if cov is None:
            return np.full(m, np.nan)
        params, jacobian = self.fitted.params().to_numpy(), np.zeros((m, len(cov)))
        in_design = self.indices[:m, : 1 + len(self.fitted.schema.design_names)]
        for j, places in enumerate(in_design):
            jacobian[j, places[places >= 0]] = self._base_row[: len(places)][places >= 0]
        for i in np.setdiff1d(np.flatnonzero(np.diag(cov) > 0), in_design):
            step = 1e-5 * min(np.sqrt(cov[i, i]), abs(params[i]) or 1.0)
            perturbed = [params + sign * step * (np.arange(len(cov)) == i) for sign in (1, -1)]
            up, down = (self._log_scale(self.fitted.values_from(point)) for point in perturbed)
            jacobian[:, i] = (up - down) / (2 * step)
        return np.asarray(np.sqrt(((jacobian @ cov) * jacobian).sum(axis=1)))

    @cached_property
    def indices(self) -> Array:
        """Each coefficient's place in ``params_``, or -1."""
        return self.fitted.diagnostics.indices

    def _bases(self, term: int) -> list[Array]:
        return [base_value(feature) for feature in self.fitted.schema.terms[term].features]

    def effects(self, t: int, values: Sequence[Array]) -> Array:
        """The log relativities of term ``t``, ``(m, n)``, at these numbers or level numbers."""
        term, rows = self.fitted.schema.terms[t], slice(None)
        coef = self.coef[: len(self.fitted.targets), self.fitted.schema.term_columns[t]]
        at_base = term.part(self._bases(t)).effects(coef, rows)
        return np.asarray(term.part(values).effects(coef, rows) - at_base)

    def effect_errors(self, t: int, values: Sequence[Array]) -> Array:
        """The standard errors of `effects`."""
        term = self.fitted.schema.terms[t]
        contrasts = term.part(values).dense(slice(None)) - term.part(self._bases(t)).dense(
            slice(None)
        )
        contrasts[np.abs(contrasts) < 1e-14] = 0.0
        return self._contrast_errors(contrasts, self.fitted.schema.term_columns[t])

    def trend_effects(self, time: Array) -> Array:
        """The log relativities ``(m, n)`` of these periods, against the last training period."""
        assert self.fitted.schema.trend is not None
        return self.fitted.schema.trend.effects(self.fitted.values["trend_coef"], time)

    def trend_errors(self, time: Array) -> Array:
        """The standard errors of `trend_effects`; NaN for a stated rate."""
        schema = self.fitted.schema
        assert schema.trend is not None
        errors = self._contrast_errors(schema.trend.columns(time), schema.trend_columns)
        return errors if schema.trend.is_estimated else np.full(errors.shape, np.nan)

    def _contrast_errors(self, contrasts: Array, columns: slice) -> Array:
        """The standard errors ``(m, n)`` of the coefficients in ``columns`` times ``contrasts``."""
        cov = self.fitted.diagnostics.cov
        errors = np.zeros((len(self.fitted.targets), contrasts.shape[1]))
        for j, places in enumerate(self.indices[: len(errors), columns]):
            used, places = contrasts[places >= 0], places[places >= 0]
            block = np.zeros((len(places),) * 2) if cov is None else cov[np.ix_(places, places)]
            error = np.sqrt((used * (block @ used)).sum(axis=0).clip(min=0.0))
            errors[j] = np.where(used[np.diag(block) == 0].any(axis=0), np.nan, error)
        return errors


def base_value(feature: Feature) -> Array:
    """The level number or the number at which a feature's relativity is 1."""
    return np.array([0 if feature.levels is not None else feature.base])


@dataclass(frozen=True)
class TermLevels:
    """One term's rows: those of its feature, or every combination of its two features' rows."""

    term: Term
    axes: list[FeatureLevels]

    @classmethod
    def of(cls, term: Term) -> TermLevels:
        return cls(term, [*map(FeatureLevels.of, term.features)])

    @property
    def values(self) -> list[Array]:
        return [a.ravel() for a in np.meshgrid(*(axis.values for axis in self.axes), indexing="ij")]

    @property
    def labels(self) -> list[Any]:
        if len(self.axes) == 1:
            return self.axes[0].labels
        return [f"{a}:{b}" for a in self.axes[0].labels for b in self.axes[1].labels]

    def totals(self, data: Data, row_values: Array) -> Array:
        """Sum ``(m, n)`` values of the rows of ``data`` into ``(m, levels)``."""
        pairs = zip(self.axes, self.term.members, strict=True)
        places = np.array([axis.rows_of(data.design.feature_values(i)) for axis, i in pairs])
        known, shape = (places >= 0).all(axis=0), [len(axis.values) for axis in self.axes]
        cell = np.ravel_multi_index((*places[:, known],), shape)
        return np.array(
            [
                np.bincount(cell, target_values[known], int(np.prod(shape)))
                for target_values in row_values
            ]
        )


@dataclass(frozen=True)
class FeatureLevels:
    """The values of one feature at which a rating table has a row, and their labels."""

    feature: Feature
    #: Level numbers, or numbers.
    values: Array
    labels: list[Any]

    @classmethod
    def of(cls, feature: Feature) -> FeatureLevels:
        """A factor's levels, a smooth's grid, or the one row of a linear number."""
        if feature.levels is not None:
            places = _levels_in_order(feature)
            levels = [feature.levels[i] for i in places]
            return cls(
                feature, np.array(places), [level_name(v) if v is None else v for v in levels]
            )
        if feature.knots is None:
            return cls(feature, np.ones(1), [PER_UNIT])
        points = np.union1d(
            round_grid(feature.knots[0], feature.knots[-1], feature.is_whole), feature.base
        )
        return cls.at(feature, points, feature.is_whole)

    @classmethod
    def at(cls, feature: Feature, points: Array, is_whole: bool = False) -> FeatureLevels:
        """A number's rows at the given ``points``."""
        as_integers = is_whole and (points == points.round()).all()
        return cls(feature, points, (points.astype(np.int64) if as_integers else points).tolist())

    def rows_of(self, values: Array) -> Array:
        """The row of each value: the nearest on a grid, and -1 for a level that has none."""
        if self.feature.levels is not None:
            return np.asarray(np.append(np.argsort(self.values), -1)[values])
        return np.searchsorted((self.values[1:] + self.values[:-1]) / 2, values)


def _levels_in_order(feature: Feature) -> list[int]:
    """A factor's level numbers: first those with a declared order, then the rest sorted."""
    levels = feature.levels or ()
    ranked = list(feature.order or ())
    unranked = sorted({*range(len(levels))} - {*ranked}, key=lambda i: natural_order(levels[i]))
    return ranked + unranked


def round_grid(low: float, high: float, is_whole: bool) -> Array:
    """Every whole number if there are few; otherwise round numbers, and both ends."""
    if is_whole and high - low <= _MAX_WHOLE_RANGE:
        return np.arange(low, high + 1.0)
    digits = int(np.floor(np.log10((high - low) / _GRID_POINTS)))
    step = max(k for k in (1, 2, 5) if k * 10.0**digits <= (high - low) / _GRID_POINTS * 1.000001)
    first, last = np.floor(low / step / 10.0**digits) + 1, np.ceil(high / step / 10.0**digits)
    inside = (np.arange(first, last) * step * 10.0**digits).round(max(-digits, 0))
    return np.union1d(inside[(low < inside) & (inside < high)], [low, high])
