"""Run a panel forward, each period given those before: simulation and forecasts."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from skcount._base.prediction.rows import PooledPeriods, RowsWithPast
from skcount._data.history.periods import Periods
from skcount._likelihood.base import Past
from skcount._numerics.jet import Jet
from skcount._utils.arrays import Array, expand, group_runs, offsets, select

#: About how many rows, over all paths, are simulated at a time.
_BLOCK_ROWS = 1 << 19


def run_forward(panel: RowsWithPast, outcome: Callable[[RowsWithPast, Array], Array]) -> Array:
    """Each row's ``outcome(panel, rows)``, ``(m, n)``, which is then the past of later rows.

    The rows must be in the panel's timeline, whose values for them are filled in here.
    """
    out = np.empty((panel.n_targets, panel.n_rows))
    if panel.timeline:
        y = panel.timeline.columns["y"].astype(float)
        timeline = replace(panel.timeline, columns={**panel.timeline.columns, "y": y})
        panel = replace(panel, timeline=timeline)
    with np.errstate(all="ignore"):
        for rows in _steps(panel):
            out[:, rows] = outcome(panel, rows)
            if panel.timeline:
                periods = Periods.of(panel.subject[rows], panel.time[rows])
                y[:, panel.past_end[rows[periods.first]]] = periods.sum(out[:, rows])
    return out


def _steps(panel: RowsWithPast) -> Iterator[Array]:
    """Chunks of whole periods: every subject's first, then every subject's second, and so on."""
    if panel.timeline is None:  # no row is the past of another
        period = np.arange(panel.n_rows) if panel.period is None else panel.period
        step = np.zeros(panel.n_rows, dtype=np.intp)
    else:
        _, first, period = np.unique(panel.past_end, return_index=True, return_inverse=True)
        step = expand(np.bincount(panel.subject[first]))[1][period]
    order = np.lexsort((period, step))
    for rows in np.split(order, np.cumsum(np.bincount(step))[:-1]):
        bounds = Periods.of(period[rows], step[rows]).bounds
        for chunk in group_runs(bounds, panel.chunk_rows):
            yield rows[bounds[chunk.start] : bounds[chunk.stop]]


def simulate(panel: RowsWithPast, rng: np.random.Generator) -> Array:
    """Draw all the rows, ``(m, n)``; they must be in the panel's timeline."""
    if panel.timeline and panel.model.draws_whole_paths:
        order = np.argsort(panel.past_end, kind="stable")
        position = expand(np.bincount(panel.subject))[1]
        # A whole path can be drawn only if no stored period lies between its rows.
        if (np.diff(panel.past_end[order])[position[1:] > 0] <= 1).all():
            return select(_whole_paths(panel.take(order), position, rng), np.argsort(order))
    return run_forward(panel, partial(draw, rng=rng))


def _whole_paths(panel: RowsWithPast, position: Array, rng: np.random.Generator) -> Array:
    """Draw by `Model.draw_paths`. ``position`` numbers each subject's rows from 0."""
    exposure = np.broadcast_to(panel.exposure, (panel.n_targets, panel.n_rows))
    paths = Past.of_fit((*map(Jet, panel.eta),), exposure, 0 * exposure, panel.time, position)
    with np.errstate(all="ignore"):
        first = panel.for_model(np.flatnonzero(position == 0))
        return panel.model.draw_paths(panel.parameters, first, paths, rng)


def draw(panel: RowsWithPast, rows: Array, rng: np.random.Generator) -> Array:
    """Draw some whole periods, ``(m, rows)``."""
    if panel.period is not None:
        return PooledPeriods.of(panel.take(rows)).draw(rng)
    return panel.distribution(rows).draw(rng)


def sample_paths(
    panel: RowsWithPast, levels: Array, n_paths: int, rng: np.random.Generator, with_mean: bool
) -> tuple[Array, Array]:
    """Quantiles ``(levels, n, m)`` over simulated paths, and the mean of the one-step means."""
    m, n_rows = panel.n_targets, panel.n_rows
    assert panel.timeline is not None
    quantiles, mean = np.empty((len(levels), m, n_rows)), np.empty((m, n_rows))
    by_subject, starts = (
        np.argsort(panel.past_end, kind="stable"),
        offsets(np.bincount(panel.subject)),
    )
    for subjects in group_runs(panel.timeline.bounds, _BLOCK_ROWS // n_paths):
        rows = by_subject[starts[subjects.start] : starts[subjects.stop]]
        copies = _copies(panel, subjects, rows, n_paths)
        means = np.zeros((m, copies.n_rows))

        def step(panel: RowsWithPast, where: Array, means: Array = means) -> Array:
            if not with_mean:
                return draw(panel, where, rng)
            # Only models with lags as regressors need the mean, and they have no random effect
            # that a period's rows would share.
            distribution = panel.distribution(where)
            means[:, where] = distribution.mean()
            return distribution.draw(rng)

        paths = run_forward(copies, step).reshape(m, n_paths, len(rows))
        quantiles[..., rows] = np.quantile(paths, levels, axis=1, method="inverted_cdf")
        mean[:, rows] = means.reshape(paths.shape).mean(axis=1)
    return np.swapaxes(quantiles, 1, 2), mean.T


def _copies(panel: RowsWithPast, subjects: slice, rows: Array, n_paths: int) -> RowsWithPast:
    """Some subjects, whose rows are ``rows``, repeated as new subjects once for each path."""
    tiled = np.tile(rows, n_paths)
    assert panel.timeline is not None
    path, bounds = np.repeat(np.arange(n_paths), len(rows)), panel.timeline.bounds
    codes = np.arange(subjects.start, subjects.stop)
    first, end = bounds[subjects.start], bounds[subjects.stop]
    past_end = panel.past_end[tiled] - first + path * (end - first)
    return replace(
        panel.take(tiled),
        timeline=panel.timeline.subjects(np.tile(codes, n_paths)),
        subject=panel.subject[tiled] - subjects.start + path * len(codes),
        past_end=past_end,
        period=None if panel.period is None else past_end,
    )
