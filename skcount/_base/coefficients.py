"""The matrix of all coefficients, ``(predictors, design columns)``: its attributes and labels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skcount._arrays import Array
from skcount._inputs.roles import find_target, flatten
from skcount._inputs.schema import Schema
from skcount._inputs.term_options import FeatureFinder


@dataclass(frozen=True)
class Coefficients:
    """Rows: a predictor per target for each prefix. Columns: intercept, features, then lags."""

    targets: Sequence[str]
    columns: Sequence[str]
    #: ``""`` for the rates, then any other set of predictors, such as ``"zero_"``.
    prefixes: Sequence[str]
    #: How many lags are regressors; None for a model that has no such attributes.
    n_lags: int | None

    @property
    def shape(self) -> tuple[int, int]:
        m = len(self.targets)
        return m * len(self.prefixes), 1 + len(self.columns) + (self.n_lags or 0) * (m + 1)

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
        if self.n_lags is not None:
            lags = matrix[:m, end:].reshape(m, self.n_lags, m + 1).transpose(1, 0, 2)
            out["lag_coef"], out["lag_unknown_coef"] = lags[:, :, :m], lags[:, :, m]
        return out

    def matrix(self, values: Mapping[str, Array]) -> Array:
        """Gather the matrix from its `views`."""
        matrix = np.zeros(self.shape)
        for name, view in self.views(matrix).items():
            view[...] = values[name]
        return matrix

    def labels(self) -> Array:
        rows = []
        for prefix in self.prefixes:
            for target in self.targets:
                row = [f"{prefix}intercept[{target}]"]
                row += [f"{prefix}coef[{target}, {column}]" for column in self.columns]
                for lag in range(1, (self.n_lags or 0) + 1):
                    row += [f"lag_coef[{target}, {source}, lag {lag}]" for source in self.targets]
                    row.append(f"lag_unknown_coef[{target}, lag {lag}]")
                rows.append(row)
        return np.array(rows, dtype=object)

    def uses(self, schema: Schema, positions: Sequence[int], choices: Mapping[str, Any]) -> Array:
        """``(predictors, terms)``: what the options ``<prefix>features`` ask for.

        A predictor has an interaction if it has both of its features.
        """
        finder, m = (
            FeatureFinder(schema.columns, schema.n_columns or 0, positions),
            len(self.targets),
        )
        chosen = np.ones((self.shape[0], len(positions)), dtype=bool)
        for prefix, choice in choices.items():
            option, first = f"{prefix}features", m * self.prefixes.index(prefix)
            if choice is not None and not isinstance(choice, Mapping):
                choice = dict.fromkeys(self.targets, choice)
            for target, keys in (choice or {}).items():
                used = [finder.find(key, option) for key in flatten(keys)]
                row = first + find_target(target, self.targets, option)
                chosen[row] = np.isin(np.arange(len(positions)), used)
        pairs = np.array(schema.interactions, dtype=int).reshape(-1, 2)
        return np.hstack([chosen, chosen[:, pairs].all(axis=2)])
