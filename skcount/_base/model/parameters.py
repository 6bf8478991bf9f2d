"""The parameters that several models have in common.

The first functions here declare shared parameters, such as the shapes and the Sarmanov coupling,
and the next ones read them back from a model's `Parameters`. `Coefficients` describes the matrix of
all regression coefficients, ``(predictors, design columns)``, with its attributes and labels.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from skcount._data.design.schema import FeatureFinder, Schema
from skcount._data.design.trend import Trend
from skcount._data.validation.roles import find_target, flatten
from skcount._likelihood.base import Margin, Parameters
from skcount._likelihood.margins import count_margin
from skcount._likelihood.sarmanov import KernelType
from skcount._numerics.jet import ZERO, Jet
from skcount._optimize.layout import LOG, LOG1P, SQUARE, Entry, SharedParameter
from skcount._utils.arrays import Array
from skcount._utils.messages import phrase
from skcount.exceptions import InputError

#: The largest probability that a fit tries, so that ``log(1 - p)`` stays finite.
ALMOST_ONE = 1.0 - 1e-6
MAX_COUPLED_TARGETS = 8
#: Among large counts the non-negativity constraint hardly bounds omega, and a few joint zeros would
#: make it diverge.
_LARGEST_OMEGA = 1e5


def per_target(targets: Sequence[str], free: bool, start: float, stage: int = 0) -> list[Entry]:
    """An entry for each target, or none if the parameter is not ``free``."""
    return [Entry((j,), name, start, stage) for j, name in enumerate(targets) if free]


def shape(targets: Sequence[str], free: bool = True, common: bool = False) -> SharedParameter:
    """Estimated as the dispersion ``1 / shape``, whose bound at 0 is the Poisson."""
    return SharedParameter(
        "shape",
        (len(targets),),
        [Entry((0,), "", 0.5)] if common else per_target(targets, free, 0.5),
        bounds=(0.0, 1e8),
        link=LOG1P,
        inverse="dispersion",
        tie="all" if common else "none",
    )


def coupling(
    targets: Sequence[str], free: bool = False, three_way: bool = False
) -> list[SharedParameter]:
    """The Sarmanov coefficients of pairs of targets, ``omega``, and of triples, ``omega3``."""
    m = len(targets)
    if free and m > MAX_COUPLED_TARGETS:
        raise InputError(
            "A Sarmanov coupling",
            f"takes at most {MAX_COUPLED_TARGETS} targets, since each row has 2^m non-negativity "
            f"constraints; there are {m}.",
            "Add up related targets" + phrase("no_dependence", ', or set dependence="none"') + ".",
        )
    parameters = []
    for name, size, present in (("omega", 2, free), ("omega3", 3, free and three_way)):
        groups = combinations(range(m), size) if present else ()
        entries = [Entry(g, ", ".join(targets[j] for j in g), stage=size) for g in groups]
        bounds, domain = (-_LARGEST_OMEGA, _LARGEST_OMEGA), (-np.inf, np.inf)
        parameters.append(
            SharedParameter(
                name,
                (m,) * size,
                entries,
                bounds,
                domain=domain,
                tie="symmetric",
                links_targets=True,
            )
        )
    return parameters


def zero_probability(targets: Sequence[str], free: bool) -> SharedParameter:
    entries = per_target(targets, free, 0.0, stage=1)
    return SharedParameter("zero_probability", (len(targets),), entries, bounds=(0.0, ALMOST_ONE))


def positive(
    name: str,
    targets: Sequence[str],
    start: float,
    bounds: tuple[float, float],
    stage: int = 0,
    least: float = 1e-300,
) -> SharedParameter:
    """A shape parameter per target, beyond whose ``bounds`` lie only limiting families."""
    entries = per_target(targets, True, start, stage)
    domain = (least, np.inf)
    return SharedParameter(
        name, (len(targets),), entries, bounds, np.nan, domain, LOG, limits=(True, True)
    )


def deviation(name: str, targets: Sequence[str], free: bool = True) -> SharedParameter:
    """A normal random effect's standard deviation.

    It is estimated as a variance, in which the likelihood's derivative at 0 does not vanish.
    """
    entries = per_target(targets, free, 0.7)
    return SharedParameter(
        name, (len(targets),), entries, (1e-4, 10.0), domain=(0.0, np.inf), link=SQUARE
    )


def omega_terms(parameters: Parameters) -> dict[tuple[int, ...], Jet]:
    return {**parameters["omega"], **parameters["omega3"]}


def entry(parameters: Parameters, name: str, *position: int) -> Jet:
    """One entry of a parameter whose absent entries are 0."""
    return parameters.get(name, {}).get(position, ZERO)


def margins(
    parameters: Parameters, rates: Sequence[Jet], kernel: KernelType | None
) -> tuple[Margin, ...]:
    """Each target's Poisson or negative binomial margin, with a kernel if it is coupled."""
    return tuple(
        count_margin(
            rate,
            entry(parameters, "dispersion", j),
            entry(parameters, "zero_probability", j),
            kernel if omega_terms(parameters) else None,
        )
        for j, rate in enumerate(rates)
    )


@dataclass(frozen=True)
class Coefficients:
    """The layout of the matrix of all coefficients.

    It has a row for each prefix and target. Its columns are the intercept, the features, the
    trend, and then the lags.
    """

    targets: Sequence[str]
    columns: Sequence[str]
    #: ``""`` for the rates, then any other set of predictors, such as ``"zero_"``.
    prefixes: Sequence[str]
    #: How many lags are regressors; None for a model that has no such attributes.
    n_lags: int | None
    trend: Trend | None

    @property
    def first_lag_column(self) -> int:
        return 1 + len(self.columns) + (self.trend.n_columns if self.trend else 0)

    @property
    def shape(self) -> tuple[int, int]:
        m = len(self.targets)
        return m * len(self.prefixes), self.first_lag_column + (self.n_lags or 0) * (m + 1)

    @property
    def predictors(self) -> list[tuple[str, str]]:
        """Each row's prefix and target."""
        return [(prefix, target) for prefix in self.prefixes for target in self.targets]

    def views(self, matrix: Array) -> dict[str, Array]:
        """The attributes (without their underscore), as views of ``matrix``."""
        m, end = len(self.targets), 1 + len(self.columns)
        out = {}
        for i, prefix in enumerate(self.prefixes):
            out[f"{prefix}intercept"] = matrix[i * m : (i + 1) * m, 0]
            out[f"{prefix}coef"] = matrix[i * m : (i + 1) * m, 1:end]
        if self.trend is not None:
            out["trend_coef"] = matrix[:m, end : self.first_lag_column]
        if self.n_lags is not None:
            lags = (
                matrix[:m, self.first_lag_column :]
                .reshape(m, self.n_lags, m + 1)
                .transpose(1, 0, 2)
            )
            out["lag_coef"], out["lag_unknown_coef"] = lags[:, :, :m], lags[:, :, m]
        return out

    def matrix(self, values: Mapping[str, Array]) -> Array:
        """Gather the matrix from its `views`."""
        matrix = np.zeros(self.shape)
        for name, view in self.views(matrix).items():
            view[...] = values[name]
        return matrix

    def labels(self) -> Array:
        rows, periods = [], [""] * bool(self.trend)
        if self.trend and self.trend.has_levels:
            periods = [f", {label}" for label in self.trend.labels[:-1]]
        for prefix in self.prefixes:
            for target in self.targets:
                row = [f"{prefix}intercept[{target}]"]
                row += [f"{prefix}coef[{target}, {column}]" for column in self.columns]
                row += [f"{prefix}trend_coef[{target}{period}]" for period in periods]
                for lag in range(1, (self.n_lags or 0) + 1):
                    row += [f"lag_coef[{target}, {source}, lag {lag}]" for source in self.targets]
                    row.append(f"lag_unknown_coef[{target}, lag {lag}]")
                rows.append(row)
        return np.array(rows, dtype=object)

    def uses(self, schema: Schema, positions: Sequence[int], choices: Mapping[str, Any]) -> Array:
        """``(predictors, terms)``: the terms that the options ``<prefix>features`` ask for.

        A predictor has an interaction if it has both of its features. A fixed term is not among
        them, since nothing is estimated of it.
        """
        finder = FeatureFinder(schema.columns, schema.n_columns or 0, positions)
        m = len(self.targets)
        chosen = np.ones((self.shape[0], len(positions)), dtype=bool)
        for prefix, choice in choices.items():
            option, first = f"{prefix}features", m * self.prefixes.index(prefix)
            if choice is not None and not isinstance(choice, Mapping):
                choice = dict.fromkeys(self.targets, choice)
            for target, keys in (choice or {}).items():
                used = [finder.find(key, option) for key in flatten(keys)]
                row = first + find_target(target, self.targets, option)
                chosen[row] = np.isin(np.arange(len(positions)), used)
        for i, feature in enumerate(schema.features):
            if feature.fixed is not None and chosen[m:, i].any():
                raise InputError(
                    repr(feature.name),
                    "is in both fixed and zero_features, which would add to its fixed effect.",
                    "Keep it in one of the two.",
                )
            chosen[:, i] &= feature.fixed is None
        pairs = np.array(schema.interactions, dtype=int).reshape(-1, 2)
        return np.hstack([chosen, chosen[:, pairs].all(axis=2)])
