"""A new customer's price as a product: a base rate, times a relativity for each term."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skcount._arrays import Array
from skcount._base.fitted import Fitted
from skcount._base.prediction import rows_without_past
from skcount._inputs.features import Feature


def base_value(feature: Feature) -> Array:
    """The level number or the number at which a feature's relativity is 1."""
    return np.array([0 if feature.levels is not None else feature.base])


@dataclass(frozen=True)
class Tariff:
    """Effects are on the log scale. Errors are NaN where the fit has none."""

    fitted: Fitted

    @cached_property
    def coef(self) -> Array:
        return self.fitted.coefficient_matrix()

    @cached_property
    def _varies(self) -> Array:
        """Which linear predictors depend on the features."""
        return np.asarray(self.coef[:, 1 : 1 + len(self.fitted.schema.design_names)].any(axis=1))

    def _log_means(self, values: Mapping[str, Array], shifts: Array) -> Array:
        """``(m, n)``, for new customers at exposure 1.

        The predictors that vary are set to ``shifts``, and the others keep their intercepts.
        """
        fitted = replace(self.fitted, values=dict(values))
        eta = np.where(self._varies[:, None], shifts, fitted.coefficient_matrix()[:, :1])
        rows = rows_without_past(fitted, eta, np.ones((1, eta.shape[1])), None)
        return np.log(rows.as_new().means().T)

    @cached_property
    def departures(self) -> Array:
        """``(m, predictors)``: where a predictor moves a price other than in proportion.

        The model's own mean is probed, so a new model needs to declare nothing.
        """
        m, size = len(self.fitted.targets), len(self.coef)
        if self.fitted.model.count_limit is None:  # amounts have a scale
            return np.zeros((m, size), dtype=bool)
        logs = self._log_means(self.fitted.values, np.eye(size, size + 1))
        slopes = logs[:, :size] - logs[:, size:]
        return np.asarray((np.abs(slopes - np.eye(m, size)) > 1e-10) & self._varies)

    def reason(self, target: int) -> str:
        """Why a target's price is no product; empty if it is one."""
        m, found = len(self.fitted.targets), self.departures[target]
        if found[m:].any():
            return "the features move the probability of extra zeros too (zero_features)"
        if found.any() and np.any(self.fitted.values.get("common_shock", 0.0)):
            return "the common shock adds the same claims to every risk"
        return "full thinning adds a share of the other targets' claims" if found.any() else ""

    def check_is_product(self, caller: str) -> None:
        for j, target in enumerate(self.fitted.targets):
            if reason := self.reason(j):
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
        """``(m,)``."""
        own = self.coef[: len(self.fitted.targets)] @ self._base_row
        return np.asarray(own + self._log_scale(self.fitted.values))

    def base_rate_errors(self) -> Array:
        """By the delta method, over all the parameters that a new customer's mean depends on."""
        cov, m = self.fitted.diagnostics.cov, len(self.fitted.targets)
        if cov is None:
            return np.full(m, np.nan)
        params, slopes = self.fitted.params().to_numpy(), np.zeros((m, len(cov)))
        in_design = self.places[:m, : 1 + len(self.fitted.schema.design_names)]
        for j, places in enumerate(in_design):
            slopes[j, places[places >= 0]] = self._base_row[: len(places)][places >= 0]
        for i in np.setdiff1d(np.flatnonzero(np.diag(cov) > 0), in_design):
            step = 1e-5 * min(np.sqrt(cov[i, i]), abs(params[i]) or 1.0)
            ends = [params + sign * step * (np.arange(len(cov)) == i) for sign in (1, -1)]
            up, down = (self._log_scale(self.fitted.values_from(end)) for end in ends)
            slopes[:, i] = (up - down) / (2 * step)
        return np.asarray(np.sqrt(((slopes @ cov) * slopes).sum(axis=1)))

    @cached_property
    def places(self) -> Array:
        """Each coefficient's place in ``params_``, or -1."""
        return self.fitted.diagnostics.places

    def _bases(self, term: int) -> list[Array]:
        return [base_value(feature) for feature in self.fitted.schema.terms[term].features]

    def effects(self, term: int, values: Sequence[Array]) -> Array:
        """``(m, n)``, at these numbers or level numbers of the term's features."""
        own, rows = self.fitted.schema.terms[term], slice(None)
        coef = self.coef[: len(self.fitted.targets), self.fitted.schema.term_columns[term]]
        at_base = own.part(self._bases(term)).effects(coef, rows)
        return np.asarray(own.part(values).effects(coef, rows) - at_base)

    def errors(self, term: int, values: Sequence[Array]) -> Array:
        """The standard errors of `effects`."""
        own, cov = self.fitted.schema.terms[term], self.fitted.diagnostics.cov
        rows = own.part(values).dense(slice(None)) - own.part(self._bases(term)).dense(slice(None))
        rows[np.abs(rows) < 1e-14] = 0.0
        out = np.zeros((len(self.fitted.targets), rows.shape[1]))
        for j, places in enumerate(self.places[: len(out), self.fitted.schema.term_columns[term]]):
            used, places = rows[places >= 0], places[places >= 0]
            block = np.zeros((len(places),) * 2) if cov is None else cov[np.ix_(places, places)]
            error = np.sqrt((used * (block @ used)).sum(axis=0).clip(min=0.0))
            out[j] = np.where(used[np.diag(block) == 0].any(axis=0), np.nan, error)
        return out
