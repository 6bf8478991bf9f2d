"""The price of a level that a shrunk factor did not see in the fit.

The design gives such a level the average of the levels' effects, which on the log scale is their
geometric mean. A new level's expected count is their arithmetic mean, which is larger.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from skcount._data.design.schema import Schema
from skcount._utils.arrays import Array, slices

#: How many pairs of a row and a level are evaluated at a time.
_BLOCK_CELLS = 1 << 18


def unseen_level_corrections(
    schema: Schema, values: Sequence[Array] | None, coef: Array
) -> dict[int, Array]:
    """By feature that has unseen levels in ``values``: what to add to the log rates, ``(m, n)``."""
    corrections, coef = {}, coef[: len(schema.target_names)]
    for i, feature in enumerate(schema.features):
        if not feature.shrunk or feature.levels is None or values is None:
            continue
        if len(rows := np.flatnonzero(values[i] == len(feature.levels))):
            corrections[i] = np.zeros((len(coef), len(values[i])))
            corrections[i][:, rows] = _log_mean_ratio(schema, i, [v[rows] for v in values], coef)
    return corrections


def _log_mean_ratio(schema: Schema, factor: int, values: Sequence[Array], coef: Array) -> Array:
    """The log of the arithmetic over the geometric mean of a row's rates at the factor's levels.

    It depends on the features that interact with the factor, and on no base level.
    """
    n_levels = len(schema.features[factor].levels or ())
    terms = [t for t, term in enumerate(schema.terms) if factor in term.members]
    members = pd.DataFrame({i: values[i] for t in terms for i in schema.terms[t].members})
    profile = members.groupby(list(members), sort=False, dropna=False).ngroup().to_numpy()
    profiles = members.drop_duplicates()
    out = np.empty((len(coef), len(profiles)))
    for block in slices(len(profiles), max(_BLOCK_CELLS // n_levels, 1)):
        grid = {i: profiles[i].to_numpy()[block].repeat(n_levels) for i in profiles}
        grid[factor] = np.resize(np.arange(n_levels), len(grid[factor]))
        effects = np.zeros((len(coef), len(grid[factor])))
        for t in terms:
            part = schema.terms[t].part([grid[i] for i in schema.terms[t].members])
            effects += part.effects(coef[:, schema.term_columns[t]], slice(None))
        by_level = effects.reshape(len(coef), -1, n_levels)
        out[:, block] = logsumexp(by_level, axis=2, b=1 / n_levels) - by_level.mean(axis=2)
    return out[:, profile]
