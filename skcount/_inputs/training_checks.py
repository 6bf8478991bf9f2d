"""What only all the training rows together can show."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from skcount._arrays import Array, check_table_size
from skcount._inputs.data import Data
from skcount._inputs.schema import Schema
from skcount._partitions import Partitions


def with_empty_cells(schema: Schema, data: Partitions[Data]) -> Schema:
    return replace(schema, empty_cells=[_empty_cells(schema, data, p) for p in schema.interactions])


def _empty_cells(schema: Schema, data: Partitions[Data], pair: Sequence[int]) -> list[int]:
    """The combinations of two plain factors' levels that no training row has."""
    left, right = (schema.features[i] for i in pair)
    if left.levels is None or right.levels is None or left.shrunk or right.shrunk:
        return []
    width, size = len(right.levels), len(left.levels) * len(right.levels)
    check_table_size(size**2, f"The Hessian of {size:,} combinations", "Use fewer levels.")

    def frequencies(own: Data) -> Array:
        rows, columns = map(own.design.feature_values, pair)
        return np.bincount(rows.astype(np.intp) * width + columns, own.weights, size)

    return [*map(int, np.flatnonzero(data.reduce(frequencies) == 0))]


def check_no_target_among(schema: Schema, data: Partitions[Data]) -> None:
    """Refuse a feature that has a target's name, or the very same values."""
    remedy = "A target left among the features would predict itself. Drop it from X."
    for feature in schema.features if schema.features_named and schema.targets_named else ():
        if feature.name.rpartition("__")[2] in schema.target_names:
            raise ValueError(f"Column {feature.name!r} of X is also a target. {remedy}")
    numbers = [i for i, feature in enumerate(schema.features) if feature.levels is None]
    differs = data.reduce(lambda own: _differs(own, numbers))
    for j, k in np.argwhere(~differs):
        if _is_telling(data, j):
            name = schema.features[numbers[k]].name
            column = repr(name) if schema.features_named else name.removeprefix("x")
            target = repr(schema.target_names[j]) if schema.targets_named else j
            raise ValueError(f"Column {column} of X equals target {target}. {remedy}")


def _differs(data: Data, features: Sequence[int]) -> Array:
    """``(targets, features)``."""
    assert data.y is not None
    out = np.ones((len(data.y), len(features)), dtype=bool)
    for j, counts in enumerate(() if sparse.issparse(data.design.table.data) else data.y):
        probe = np.append(np.flatnonzero(counts[:100_000] > 0)[:50], 0)
        for k, values in enumerate(map(data.design.feature_values, features)):
            out[j, k] = (values[probe] != counts[probe]).any() or (values != counts).any()
    return out


def _is_telling(data: Partitions[Data], target: int) -> bool:
    """Whether a feature could not equal this target by chance."""

    def sums(own: Data) -> Array:
        assert own.y is not None
        counts = own.y[target].astype(float)
        return np.array([len(counts), (counts > 0).sum(), counts.min(), counts.max()])

    n_rows, n_positive, lowest, highest = np.transpose(data.each(sums))
    return bool(n_rows.sum() >= 30 and n_positive.sum() >= 5 and lowest.min() < highest.max())
