"""The displays for a pricing committee draw the figures of the analyses behind them."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from skcount import SarmanovGLM, metrics, plotting, ratemaking
from tests import zoo


def test_a_panel_for_each_factor_with_its_base_and_exposure():
    model, X, y = zoo.fitted_with_terms("inar")
    display = plotting.RelativityDisplay.from_estimator(model, X, y)
    display.figure_.canvas.draw()
    assert [ax.get_xlabel() for ax in display.axes_] == ["age", "urban", "zone"]
    table = ratemaking.rating_table(model, X).query("target == 'water' and level != '<unseen>'")
    table = table.set_index("factor")
    age, _, zone = display.axes_
    assert_allclose(age.lines[1].get_ydata(), table.loc["age", "relativity"])
    assert_allclose(zone.lines[1].get_ydata(), table.loc["zone", "relativity"])
    assert_allclose(
        zone.lines[-1].get_xdata(), np.flatnonzero(table.loc["zone", "relativity"] == 1)
    )
    bars = display.figure_.axes[-1].patches
    assert_allclose([bar.get_height() for bar in bars], X.groupby("zone")["exposure"].sum())


@pytest.mark.slow
def test_many_levels_and_interactions_keep_a_readable_size():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"zone": rng.integers(0, 300, 3000), "age": rng.uniform(size=3000)})
    X["use"] = rng.choice(["$a$", "b", "c"], 3000)
    model = SarmanovGLM(margins="poisson", shrink=["zone"], interactions=[("age", "use")])
    model.fit(X, rng.poisson(np.exp(rng.normal(0, 0.5, 300)[X["zone"]])))
    display = plotting.RelativityDisplay.from_estimator(model)
    display.figure_.canvas.draw()
    assert len(display.axes_) == 5 and display.figure_.get_size_inches().max() < 12
    assert (np.diff(display.axes_[0].lines[0].get_ydata()) >= 0).all()


@pytest.mark.parametrize("placed", [False, True])
def test_a_table_alone_is_drawn_and_a_doubt_is_printed(placed):
    model = zoo.truth("inar_full_shock")
    ax = pyplot.figure().add_axes((0.1, 0.1, 0.8, 0.8)) if placed else None
    display = plotting.RelativityDisplay(ratemaking.relativities(model)).plot(ax)
    assert_allclose(display.axes_[1].lines[0].get_ydata(), np.exp(-0.3))
    legends = [
        ax.get_legend() for ax in plotting.RelativityDisplay.from_estimator(model).figure_.axes
    ]
    assert "not ratios of prices" in next(filter(None, legends)).get_title().get_text()


def test_one_way_and_lorenz():
    case = zoo.fitted_with_terms("inar")
    ax = plotting.OneWayDisplay.from_estimator(*case, "zone", target="fire").ax_
    table = metrics.actual_vs_expected(*case, "zone").loc["fire"]
    assert_allclose([line.get_ydata() for line in ax.lines], table[["expected", "observed"]].T)
    x, y = plotting.LorenzDisplay.from_estimator(*case).ax_.lines[1].get_data()
    assert_allclose(1 - 2 * np.trapezoid(y, x), metrics.gini(*case)["water"])


def test_double_lift():
    X, y = np.array([[0], [0], [1], [1], [2], [2]]), [0, 1, 1, 2, 4, 6]
    steep, flat = (
        SarmanovGLM(margins="poisson").set_fitted_params(intercept=0.0, coef=[slope])
        for slope in (np.log(2), 0.0)
    )
    display = plotting.DoubleLiftDisplay.from_estimator(flat, steep, X, y, n_bins=3, exposure=2.0)
    assert_allclose(
        display.table.iloc[:, :4].T, [[2.5, 0.75, 0.25], [1, 1, 1], [4, 2, 1], [0.25, 0.5, 1]]
    )
    assert_allclose(display.ax_.lines[1].get_ydata(), [4, 2, 1])


def test_backtest():
    display = plotting.BacktestDisplay.from_estimator(
        zoo.blank("glm_frailty"), *zoo.panel("glm_frailty")
    )
    shares = display.table.div(display.table["expected"], axis=0)
    assert_allclose(display.ax_.lines[0].get_ydata(), shares["observed"])
    assert_allclose(
        [bar.get_y() + bar.get_height() for bar in display.ax_.patches[:3]], shares["upper"]
    )
