"""Time and memory at a usual size and at ten times that: neither should grow more than tenfold."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from measure import medians, peak_mb
from sklearn.base import clone

from skcount import CredibilityGLM, SarmanovGLM, inference, metrics, ratemaking
from skcount.datasets import make_motor_panel

ROLES = {"id_col": "policy", "time_col": "year", "exposure_col": "exposure"}
POLICIES = 5_000


def jobs(n_policies: int) -> dict[str, Callable]:
    X, y = make_motor_panel(n_policies=n_policies, random_state=0)
    rng = np.random.default_rng(0)
    rich = X.assign(
        age=rng.integers(18, 90, n_policies)[X["policy"] % n_policies],
        zone=rng.integers(0, 200, n_policies)[X["policy"] % n_policies],
    )
    last = X["year"] == X["year"].max()
    past, now, counts = (X[~last], y[~last]), X[last], y[last]
    model = CredibilityGLM(**ROLES).fit(*past)
    tariff = SarmanovGLM(smooth=["age"], shrink=["zone"], **ROLES)
    book, factor = partial(ratemaking.portfolio_distribution, model, now), "ZON"
    return {
        "CredibilityGLM.fit": partial(clone(model).fit, *past),
        "smooth and shrink": partial(tariff.fit, rich, y),
        "predict": partial(model.predict, now),
        "rating_table": partial(ratemaking.rating_table, model, *past),
        "explain": partial(ratemaking.explain, model, now),
        "portfolio_distribution": book,
        "  in money": partial(book, claim_cost=[3e3, 1e3, 5e2], claim_cost_variance=[9e6] * 3),
        "  with period risk": partial(book, period_risk=past),
        "holdout_scores": partial(metrics.holdout_scores, model, now, counts),
        "actual_vs_expected": partial(metrics.actual_vs_expected, model, now, counts, factor),
        "gini": partial(metrics.gini, model, now, counts),
        "describe_panel": partial(inference.describe_panel, X, y, **ROLES),
        "backtest": partial(ratemaking.backtest, SarmanovGLM(**ROLES), X, y, n_periods=1),
    }


def growth(_: int, __: Path) -> None:
    print(f"\nFrom {POLICIES:,} simulated policies to ten times as many (one run each)")
    small, large = jobs(POLICIES), jobs(10 * POLICIES)
    for name in small:
        times = list(medians({"small": small[name], "large": large[name]}, 1).values())
        peaks = peak_mb(small[name]), peak_mb(large[name])
        print(
            f"  {name:24}{times[1]:7.2f} s, {times[1] / times[0]:5.1f}-fold;"
            f"{peaks[1]:7.0f} MB, {peaks[1] / peaks[0]:5.1f}-fold"
        )
