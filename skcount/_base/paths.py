"""Run a panel forward, each period given those before: simulation and forecasts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skcount._arrays import Array, expand, group_runs, offsets, select, slices
from skcount._base.rows_with_past import LookUp, RowsWithPast
from skcount._likelihood.law import Law

_BLOCK_ROWS = 1 << 19


def run_forward(panel: RowsWithPast, outcome: Callable[[Law, Array], Array]) -> Array:
    """Each row's ``outcome(law, rows)``, ``(m, n)``, which is then the past of later rows.

    The rows must be in the panel's timeline, whose values for them are filled in here.
    """
    out = np.empty((panel.n_targets, panel.n_rows))
    steps, found = [np.arange(panel.n_rows)], panel.look_up
    if found:
        y = found.timeline.columns["y"].astype(float)
        timeline = replace(found.timeline, columns={**found.timeline.columns, "y": y})
        panel = replace(panel, look_up=replace(found, timeline=timeline))
        by_subject = np.argsort(found.stop, kind="stable")
        place = expand(np.bincount(found.code))[1]
        in_turn = by_subject[np.argsort(place, kind="stable")]
        steps = np.split(in_turn, np.cumsum(np.bincount(place))[:-1])
    with np.errstate(all="ignore"):
        for step in steps:
            for rows in (step[part] for part in slices(len(step), panel.chunk_rows)):
                out[:, rows] = outcome(panel.law(rows), rows)
                if found:
                    y[:, found.stop[rows]] = out[:, rows]
    return out


def sample_paths(
    panel: RowsWithPast, levels: Array, n_paths: int, rng: np.random.Generator, with_mean: bool
) -> tuple[Array, Array]:
    """Quantiles ``(levels, n, m)`` over simulated paths, and the mean of the one-step means."""
    m, n_rows, found = panel.n_targets, panel.n_rows, panel.look_up
    assert found is not None
    quantiles, mean = np.empty((len(levels), m, n_rows)), np.empty((m, n_rows))
    by_subject, starts = np.argsort(found.stop, kind="stable"), offsets(np.bincount(found.code))
    for subjects in group_runs(found.timeline.bounds, _BLOCK_ROWS // n_paths):
        rows = by_subject[starts[subjects.start] : starts[subjects.stop]]
        copies = _copies(panel, subjects, rows, n_paths)
        means = np.zeros((m, copies.n_rows))

        def draw(law: Law, where: Array, means: Array = means) -> Array:
            if with_mean:
                means[:, where] = law.mean()
            return law.draw(rng)

        paths = run_forward(copies, draw).reshape(m, n_paths, len(rows))
        quantiles[..., rows] = np.quantile(paths, levels, axis=1, method="inverted_cdf")
        mean[:, rows] = means.reshape(paths.shape).mean(axis=1)
    return np.swapaxes(quantiles, 1, 2), mean.T


def _copies(panel: RowsWithPast, subjects: slice, rows: Array, n_paths: int) -> RowsWithPast:
    """Some subjects, whose rows are ``rows``, repeated as new subjects once for each path."""
    tiled, found = np.tile(rows, n_paths), panel.look_up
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
    eta, exposure = select(panel.eta, tiled), select(panel.exposure, tiled)
    return replace(panel, eta=eta, exposure=exposure, look_up=look_up, order=None)
