"""The figures in each panel of `RelativityDisplay`: one factor's levels, or one curve."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skcount._arrays import Array
from skcount._base.fitted import UNBOUNDED
from skcount._inputs.data import Data
from skcount._inputs.features import Feature
from skcount._inputs.levels import level_name
from skcount.ratemaking._levels import Axis, TermLevels, grid
from skcount.ratemaking._tariff import Tariff

#: A number with up to so many values is drawn as levels, and an interaction gets as many panels.
_FEW = 6


@dataclass(frozen=True)
class Panel:
    """``relativity``, ``lower`` and ``upper`` have a row per level and a column per target."""

    title: str
    relativity: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame
    is_curve: bool = False
    #: The level or the number whose relativity is 1.
    base: Any = None
    exposure: Array | None = None


def panels_of_table(table: pd.DataFrame) -> list[Panel]:
    """From `relativities` alone, which knows neither the bases nor the numbers' ranges."""
    parts = table.index.get_level_values("feature").str.partition("=")
    factor, level = parts.get_level_values(0), parts.get_level_values(2)
    rows = table.reset_index().assign(level=level.where(level != "", "per unit"))
    panels = []
    for name, own in rows.groupby(np.asarray(factor), sort=False):
        wide = own.pivot(index="level", columns="target").reindex(own["level"].unique())
        columns = (wide[k].astype(float) for k in ("relativity", "ci_lower", "ci_upper"))
        panels.append(Panel(str(name), next(columns), next(columns), next(columns)))
    return panels


def panels_of_term(tariff: Tariff, t: int, data: Data | None, z: float) -> Iterator[Panel]:
    """An interaction has a panel for each level of its smaller factor, or one for them all."""
    term = tariff.fitted.schema.terms[t]
    axes = [
        _axis(feature, None if data is None else data.design.feature_values(i))
        for feature, i in zip(term.features, term.members, strict=True)
    ]
    rows, shape = TermLevels(term, axes), [len(axis.values) for axis in axes]
    logs, errors = _effects(tariff, t, rows)
    exposure = None if data is None else rows.totals(data, data.exposure).max(axis=0)

    def panel(title: str, cells: Array, labels: list[Any], axis: Axis | None) -> Panel:
        with np.errstate(over="ignore"):
            values = [np.exp(logs + k * z * errors if k else logs)[:, cells].T for k in (0, -1, 1)]
        index = pd.Index(labels, dtype=object, tupleize_cols=False)
        middle, lower, upper = (pd.DataFrame(own, index, tariff.fitted.targets) for own in values)
        is_curve = axis is not None and axis.feature.levels is None and len(labels) > _FEW
        bars = None if exposure is None else exposure[cells]
        return Panel(title, middle, lower, upper, is_curve, axis and _base(axis), bars)

    cells = np.arange(logs.shape[1]).reshape(shape)
    if len(axes) == 1:
        yield panel(term.name, cells, rows.labels, axes[0])
        return
    split = min((0, 1), key=lambda k: (axes[k].feature.levels is None, shape[k]))
    if shape[split] > _FEW:
        yield panel(term.name, cells.ravel(), rows.labels, None)
        return
    along, across = axes[1 - split], axes[split]
    for code, label, own in zip(
        across.values, across.labels, np.moveaxis(cells, split, 0), strict=True
    ):
        if code:  # the base level has no interaction
            title = f"{along.feature.name}, further for {across.feature.name} = {label}"
            yield panel(title, own, along.labels, along)


def _axis(feature: Feature, seen: Array | None) -> Axis:
    """As in a rating table, but a linear number too is drawn over its range."""
    if not feature.is_number:
        return Axis.of(feature)
    if seen is None:
        low, high = feature.span or (0.0, 1.0)
        distinct = np.unique([low, high]) if high - low in (0, 1) else None
        is_whole = False
    else:
        distinct = np.unique(seen.astype(float))
        low, high, is_whole = distinct[0], distinct[-1], bool((distinct % 1 == 0).all())
    if distinct is not None and len(distinct) <= _FEW:
        return Axis.at(replace(feature, base=low), distinct, is_whole=True)
    points = grid(low, high, is_whole)
    middle = (low + high) / 2 if seen is None else np.median(seen)
    return Axis.at(
        replace(feature, base=points[np.abs(points - middle).argmin()]), points, is_whole
    )


def _base(axis: Axis) -> Any:
    levels = axis.feature.levels
    if levels is None:
        return axis.feature.base
    return level_name(None) if levels[0] is None else levels[0]


def _effects(tariff: Tariff, t: int, rows: TermLevels) -> tuple[Array, Array]:
    """Against each axis's base; NaN for a level without a finite estimate, or a term not used."""
    pairs = zip(rows.axes, rows.values, strict=True)
    values = [own - axis.feature.base if axis.feature.is_number else own for axis, own in pairs]
    logs, errors = tariff.effects(t, values), tariff.errors(t, values)
    places = tariff.places[: len(logs), tariff.fitted.schema.term_columns[t]]
    notes = np.append(tariff.fitted.diagnostics.notes, "")[places]
    involved = np.abs(rows.term.part(values).dense(slice(None))) > 0
    hidden = ((notes == UNBOUNDED) @ involved) | (places < 0).all(axis=1, keepdims=True)
    return np.where(hidden, np.nan, logs), errors
