"""`Reader.read_training` for Dask frames: one pass learns the features, and the next codes them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skcount._arrays import Array, offsets
from skcount._cluster.frames import Frames, Partition
from skcount._cluster.shuffle import by_subject
from skcount._cluster.tallies import LevelCounts, Span, distinct_values
from skcount._cluster.tasks import OnCluster, on_worker
from skcount._inputs.data import Data, Outline, Reader, read_some_weights
from skcount._inputs.features import Feature
from skcount._inputs.learning import Learner, check_features
from skcount._inputs.schema import Schema
from skcount._inputs.table import Table
from skcount._inputs.values import check_total_weight


def read_training(reader: Reader, frames: Frames) -> tuple[Schema, OnCluster[Data]]:
    first = frames.first.located(reader.specs["ids"])
    partitions = frames.partitions.map(lambda own: own.located(reader.specs["ids"]))
    outline = reader.outline(first.X, first.y, first.inputs)
    features, starts = _learn_features(outline, partitions)
    schema = outline.schema(features)

    def read(own: Partition) -> Data:
        with on_worker(ignored="Levels unseen in fit"):  # those of rows without a weight
            return read_partition(reader, schema, own, with_keys=True, keys_beside_lags=True)

    def numbered(own: Data) -> Data:
        partition, row, *_ = own.design.table.index.codes  # type: ignore[union-attr]
        return replace(own, row_numbers=starts[partition] + row)

    first_data = read(first)
    reader.check_pairing(schema, outline.roles, first_data)
    return schema, by_subject(partitions.map(read), first_data, schema).map(numbered).stored()


def read_partition(reader: Reader, schema: Schema, rows: Partition, **needs: bool) -> Data:
    """With every check that a single row can fail, while the row is where the user knows it."""
    data = reader.read(schema, rows.X, rows.y, None, rows.inputs, **needs)
    data.design.check_finite()
    return replace(data, weights=_weights(rows))


def _weights(rows: Partition) -> Array | None:
    return read_some_weights(Table(rows.X, "X"), rows.sample_weight)


def _learn_features(
    outline: Outline, partitions: OnCluster[Partition]
) -> tuple[list[Feature], Array]:
    """The features, and the number of the first row of each partition."""
    positions = outline.roles.feature_positions
    columns = outline.roles.table.columns(positions)
    learners = [Learner(name, i, outline.terms) for i, name in enumerate(outline.names)]
    pairs = zip(learners, columns, strict=True)
    kinds: list[Any] = [LevelCounts if own.is_factor(column) else Span for own, column in pairs]

    def count(rows: Partition) -> tuple[Any, ...]:
        weights, own = _weights(rows), Table(rows.X, "X").columns(positions)
        tallies = (kind.of(column, weights) for kind, column in zip(kinds, own, strict=True))
        sizes = np.bincount([rows.number], [len(rows.X)], n_partitions).astype(np.int64)
        return sizes, len(rows.X) if weights is None else weights.sum(), *tallies

    n_partitions = len(partitions.tasks)
    sizes, weight, *tallies = partitions.reduce(count)
    check_total_weight(weight)
    features = []
    for learner, column, tally in zip(learners, columns, tallies, strict=True):
        if isinstance(tally, LevelCounts):
            features.append(learner.factor(*tally.as_column(column), int(sizes.sum()))[0])
            continue
        values = partitions.map(partial(_values_and_weights, positions[learner.place]))
        distinct = distinct_values(values) if learner.place in outline.terms.smooth else None
        span = [float(tally.lowest), float(tally.highest)]
        features.append(learner.number(column.label, span, distinct))
    check_features(features, outline.terms)
    return features, offsets(sizes)


def _values_and_weights(position: int, rows: Partition) -> tuple[Array, Array | None]:
    return Table(rows.X, "X").column(position).numbers(), _weights(rows)
