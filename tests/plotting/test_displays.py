"""Each display draws the figures of the analysis behind it, on the axes it is given."""

import subprocess
import sys

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

from skcount import metrics, plotting
from tests import zoo


@pytest.fixture
def ax():
    figure, ax = pyplot.subplots()
    yield ax
    figure.canvas.draw()
    assert ax.get_xlabel() and pyplot.get_fignums() == [figure.number]
    pyplot.close(figure)


@pytest.fixture(scope="module")
def case():
    X, y = zoo.panel("inar", 200)
    return zoo.blank("inar").fit(X, y), X, y


def test_frequencies(case, ax):
    plotting.FrequencyDisplay.from_estimator(*case, target="fire", ax=ax)
    table = metrics.frequency_table(*case, target="fire")
    assert_allclose([bar.get_height() for bar in ax.patches], table["observed"])
    assert_allclose(ax.lines[0].get_ydata(), table["expected"])


def test_joint_probabilities(case, ax):
    model, X, _ = case
    plotting.JointProbabilityDisplay.from_estimator(model, X, targets=("water", "fire"), ax=ax)
    assert_allclose(ax.images[0].get_array()[2, 0], model.predict_proba(X, [0, 2]).mean())
    assert "water" in ax.get_ylabel()


def test_deciles(case, ax):
    table = plotting.DecileDisplay.from_estimator(*case, ax=ax).table
    assert len(table) == 10 and table["predicted"].is_monotonic_increasing
    assert_allclose(ax.lines[1].get_ydata() @ table["exposure"], case[2].to_numpy().sum())


def test_residuals(case, ax):
    plotting.ResidualQQDisplay.from_estimator(*case, random_state=0, ax=ax)
    assert_allclose(
        ax.lines[1].get_ydata(), np.sort(metrics.quantile_residuals(*case, random_state=0)["water"])
    )
    assert_allclose(ax.lines[1].get_xdata()[0], stats.norm.ppf(0.5 / len(case[1])))


def test_relativities(case, ax):
    model, X, _ = case
    plotting.RelativityDisplay.from_estimator(model, X, factors=["age"], ax=ax)
    age, relativity = ax.lines[0].get_data()
    assert (age.min(), age.max()) == (-1, 1)
    assert_allclose(relativity, np.exp(model.coef_[0, 0] * (age - X["age"].median())))


def test_premium_path(case, ax):
    model, X, _ = case
    plotting.PremiumPathDisplay.from_estimator(model, X[:1], [[0, 0], [2, 0]], ax=ax)
    lags = [[np.nan, np.nan], [0, 0], [2, 0]]
    assert_allclose(ax.lines[0].get_ydata(), model.predict(X.iloc[[0, 0, 0]], y_lag=lags)[:, 0])


@pytest.mark.parametrize(
    ("name", "display"), [("copula", plotting.TPlotDisplay), ("gb2", plotting.PPPlotDisplay)]
)
def test_uniform_plots_follow_the_diagonal(name, display, ax):
    display.from_estimator(zoo.truth(name, 1), *zoo.panel(name, 400, m=1), random_state=0, ax=ax)
    assert_allclose(*ax.lines[0].get_data(), atol=0.08)


@pytest.mark.slow
def test_matplotlib_is_optional():
    script = (
        "import sys, skcount; assert 'matplotlib' not in sys.modules;"
        "sys.modules['matplotlib'] = None; skcount.plotting.FrequencyDisplay(None).plot()"
    )
    error = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert error.splitlines()[-1].startswith("ImportError") and "[plot]" in error
