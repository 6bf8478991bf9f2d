"""Run a panel forward, each period given those before: simulation and forecasts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from skcount._arrays import Array, expand, group_runs, offsets, select, slices
from skcount._estimators.situation import LookUp, Situation
from skcount._likelihood.law import Law

#: How the mean several periods ahead is found. "recursive": the one-step mean is linear in the
#: past, so means stand in for the unknown counts. "direct": leaving the periods between out of
#: the past is the same as averaging over them. "simulated": there is no closed form.
MeanRule = Literal["recursive", "direct", "simulated"]

_BLOCK_ROWS = 1 << 19


@dataclass(frozen=True, repr=False)
class Forecast:
    """Means and quantiles several periods ahead, from an estimator's ``forecast``.

    Attributes
    ----------
    mean : ndarray of shape (n, m)
    quantiles : ndarray of shape (len(levels), n, m)
        As in ``predict``, the last axis is absent if the model was fitted to a 1-D ``y``.
    levels : ndarray
        The quantiles' probabilities.
    target_names : list of str
    index : pandas.Index or None
        The index of ``X``.
    """

    mean: Array
    quantiles: Array
    levels: Array
    target_names: list[str]
    index: Any = None

    def to_frame(self) -> pd.DataFrame:
        """A row for each row of ``X``, and the columns (target, statistic)."""
        n_rows, statistics = len(self.mean), ["mean", *(f"q{level:g}" for level in self.levels)]
        values = np.stack([self.mean, *self.quantiles], axis=-1).reshape(n_rows, -1)
        columns = pd.MultiIndex.from_product([self.target_names, statistics])
        return pd.DataFrame(values, index=self.index, columns=columns)

    def __repr__(self) -> str:
        return repr(self.to_frame())


def run_forward(situation: Situation, outcome: Callable[[Law, Array], Array]) -> Array:
    """Each row's ``outcome(law, rows)``, ``(m, n)``, which is then the past of later rows.

    The rows must be in the situation's timeline, whose values for them are filled in here.
    """
    out = np.empty((situation.n_targets, situation.n_rows))
    steps, found = [np.arange(situation.n_rows)], situation.look_up
    if found:
        y = found.timeline.columns["y"].astype(float)
        timeline = replace(found.timeline, columns={**found.timeline.columns, "y": y})
        situation = replace(situation, look_up=replace(found, timeline=timeline))
        by_subject = np.argsort(found.stop, kind="stable")
        place = expand(np.bincount(found.code))[1]
        in_turn = by_subject[np.argsort(place, kind="stable")]
        steps = np.split(in_turn, np.cumsum(np.bincount(place))[:-1])
    with np.errstate(all="ignore"):
        for step in steps:
            for rows in (step[part] for part in slices(len(step), situation.chunk_rows)):
                out[:, rows] = outcome(situation.law(rows), rows)
                if found:
                    y[:, found.stop[rows]] = out[:, rows]
    return out


def sample_paths(
    situation: Situation, levels: Array, n_paths: int, rng: np.random.Generator, with_mean: bool
) -> tuple[Array, Array]:
    """Quantiles ``(levels, n, m)`` over simulated paths, and the mean of the one-step means."""
    m, n_rows, found = situation.n_targets, situation.n_rows, situation.look_up
    assert found is not None
    quantiles, mean = np.empty((len(levels), m, n_rows)), np.empty((m, n_rows))
    by_subject, starts = np.argsort(found.stop, kind="stable"), offsets(np.bincount(found.code))
    for subjects in group_runs(found.timeline.bounds, _BLOCK_ROWS // n_paths):
        rows = by_subject[starts[subjects.start] : starts[subjects.stop]]
        copies = _copies(situation, subjects, rows, n_paths)
        means = np.zeros((m, copies.n_rows))

        def draw(law: Law, where: Array, means: Array = means) -> Array:
            if with_mean:
                means[:, where] = law.mean()
            return law.draw(rng)

        paths = run_forward(copies, draw).reshape(m, n_paths, len(rows))
        quantiles[..., rows] = np.quantile(paths, levels, axis=1, method="inverted_cdf")
        mean[:, rows] = means.reshape(paths.shape).mean(axis=1)
    return np.swapaxes(quantiles, 1, 2), mean.T


def _copies(situation: Situation, subjects: slice, rows: Array, n_paths: int) -> Situation:
    """Some subjects, whose rows are ``rows``, repeated as new subjects once for each path."""
    tiled, found = np.tile(rows, n_paths), situation.look_up
    assert found is not None
    path, bounds = np.repeat(np.arange(n_paths), len(rows)), found.timeline.bounds
    codes = np.arange(subjects.start, subjects.stop)
    first, end = bounds[subjects.start], bounds[subjects.stop]
    look_up = LookUp(
        found.timeline.subjects(np.tile(codes, n_paths)),
        found.code[tiled] - subjects.start + path * len(codes),
        found.time[tiled],
        found.stop[tiled] - first + path * (end - first),
    )
    eta, exposure = select(situation.eta, tiled), select(situation.exposure, tiled)
    return replace(situation, eta=eta, exposure=exposure, look_up=look_up, order=None)
