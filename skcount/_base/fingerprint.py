"""Digests by which two fits are known to rest on the same data, without keeping the data.

Neither depends on the order of the rows or of the targets, and a weight equals repeated rows.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence

import numpy as np
import pandas as pd

from skcount._arrays import Array, Selection, select, slices
from skcount._fitting.partitioned import AnySample
from skcount._fitting.sample import Sample
from skcount._inputs.blocks import Block
from skcount._parallel import ordered_map


def _parts(sample: Sample, size: int) -> list[Selection]:
    return [p if sample.rows is None else sample.rows[p] for p in slices(sample.n_rows, size)]


def _hashes(sample: Sample, rows: Selection, targets: Sequence[str]) -> tuple[Array, Array]:
    """A hash of each row's targets, and its weight."""
    y = select(sample.y, rows)
    mixed = np.zeros(y.shape[1], dtype=np.uint64)
    for j in np.argsort(targets):
        whole = y[j] if y.dtype.kind == "i" else np.nan_to_num(y[j]).view(np.uint64)
        mixed = mixed * np.uint64(1_000_003) + whole.astype(np.uint64)
    weights = np.ones(len(mixed)) if sample.weights is None else sample.weights[rows]
    return pd.util.hash_array(mixed + np.uint64(1)), weights


def fingerprint(sample: AnySample, targets: Sequence[str]) -> str:
    """A digest of the fitted targets."""

    def hash_sum(own: Sample) -> Array:
        digest = np.zeros(1, dtype=np.uint64)
        for rows in _parts(own, 1 << 16):
            hashes, weights = _hashes(own, rows, targets)
            repeats = np.round(np.minimum(weights, 1e12) * 2**20).astype(np.uint64)
            digest += (hashes * repeats).sum(keepdims=True)
        return digest

    return hashlib.sha256(str(sample.reduce(hash_sum)[0]).encode()).hexdigest()[:16]


def signatures(
    sample: AnySample, targets: Sequence[str], columns: Sequence[str], n_jobs: int | None
) -> dict[str, float]:
    """For each design column and exposure, a number that only a shift or a scaling leaves alone.

    It is the size of the column's covariance with the targets' hash, per standard deviation.
    """

    totals = sample.reduce(lambda own: _column_sums(own, targets, n_jobs))
    mean, product, square = totals / sample.total_weight
    variance = np.where(square - mean**2 > 1e-10 * square, square - mean**2, np.inf)
    values = np.abs(product - mean * product[0]) / np.sqrt(variance)
    exposures = np.broadcast_to(values[sample.design.n_columns :], len(targets))
    labels = [*columns, *(f"the exposure of {target}" for target in targets)]
    return dict(
        zip(labels, [*values[1 : 1 + len(columns)].tolist(), *exposures.tolist()], strict=True)
    )


def _column_sums(sample: Sample, targets: Sequence[str], n_jobs: int | None) -> Array:
    """Of each column and exposure: itself, its product with the targets' hash, and its square."""

    def sums(rows: Selection) -> Array:
        hashes, weights = _hashes(sample, rows, targets)
        probes = np.stack([weights, weights * (hashes >> np.uint64(40)).astype(float) / 2**24])
        blocks = (sample.design.block(rows), Block(select(sample.exposure, rows)))
        return np.hstack([np.vstack([b.project(probes), b.squares(weights)]) for b in blocks])

    size = 1 << 16 if sample.design.is_sparse else max(2**18 // sample.design.n_columns, 512)
    return np.asarray(sum(ordered_map(sums, _parts(sample, size), n_jobs)))
