"""The study's figures as PNG, if matplotlib is there."""

from __future__ import annotations

import io
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np

from skcount import plotting
from skcount._cli.study import Study
from skcount._warn import redirected

NO_MATPLOTLIB = 'Figures need matplotlib: run pip install ".[plot]" in a clone of skcount.'


def can_draw() -> bool:
    return find_spec("matplotlib") is not None


def draw_figures(study: Study, everything: bool) -> dict[str, bytes]:
    """By name: those of the report, or ``everything``."""
    if not can_draw():
        return {}
    import matplotlib
    from matplotlib import pyplot

    matplotlib.use("Agg")
    images = {}
    for name, draw in (_for_report(study) | (_others(study) if everything else {})).items():
        with redirected(lambda *_: None):  # the study has said it all
            figure, buffer = draw().figure_, io.BytesIO()
        figure.savefig(buffer, format="png", dpi=110)
        pyplot.close(figure)
        images[name] = buffer.getvalue()
    return images


def _for_report(study: Study) -> dict[str, Callable[[], Any]]:
    tested = study.held_out.model, study.held_out.X, study.held_out.y
    return {
        "relativities": lambda: plotting.RelativityDisplay.from_estimator(
            study.model, study.book.X
        ),
        "frequencies": lambda: plotting.FrequencyDisplay(study.held_out.frequencies).plot(),
        "deciles": lambda: plotting.DecileDisplay.from_estimator(*tested),
    }


def _others(study: Study) -> dict[str, Callable[[], Any]]:
    model, X, y = study.held_out.model, study.held_out.X, study.held_out.y
    claims = np.zeros((6, y.shape[1]), dtype=int)
    claims[1, 0], claims[3, -1] = 1, 2
    found: dict[str, Callable[[], Any]] = {
        "residuals": lambda: plotting.ResidualQQDisplay.from_estimator(model, X, y, random_state=0)
    }
    if study.book.is_timed:
        path = plotting.PremiumPathDisplay.from_estimator
        found["premium_path"] = lambda: path(study.model, X[:1], claims, exposure=1)
    if y.shape[1] > 1:
        found["joint"] = lambda: plotting.JointProbabilityDisplay.from_estimator(model, X)
    return found
