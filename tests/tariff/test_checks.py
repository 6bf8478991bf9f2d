"""The metrics and the displays in money, and `compare_premiums`, against literal sums."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.frozen import FrozenEstimator

from skcount import SarmanovGLM, metrics, plotting
from skcount.exceptions import InputError
from skcount.ratemaking import Tariff, compare_premiums
from tests import zoo
from tests.tariff.books import fitted, poisson, simulated


def test_actual_against_expected_amounts():
    X, y, amounts = simulated()
    pure = pd.DataFrame(fitted().predict(X) / 1.2, columns=y.columns)
    sums = [table.groupby(X["zone"]).sum().unstack() for table in (amounts, pure)]
    exposure = np.tile(X.groupby("zone")["exposure"].sum(), 2)
    for observed, keywords in ((y, {"amounts": amounts}), (amounts, {})):
        table = metrics.actual_vs_expected(fitted(), X, observed, "zone", **keywords)
        assert_allclose(table["amount"], sums[0])
        assert_allclose(table["expected"], sums[1] / exposure)
        assert_allclose(table["ratio"], sums[0] / sums[1])


@pytest.mark.parametrize("target", ["fire", "total"])
def test_the_interval_has_the_variance_of_a_compound_sum(target):
    X, y, amounts = simulated("glm_frailty")
    X, model = X.drop(columns="zone"), zoo.truth("glm_frailty")
    costs = np.array([900, 250])
    tariff = Tariff(FrozenEstimator(model), costs).fit(X, y, amounts)
    cost_variance = ((amounts - y * costs) ** 2 / y).mean().to_numpy()
    joint, chosen = model.predict_distribution(X), np.array([1, target == "total"])
    variance = (costs * chosen) @ joint.cov().sum(0) @ (costs * chosen)
    variance += joint.mean().sum(0) @ (cost_variance * chosen)
    expected, observed = joint.mean().sum(0) @ (costs * chosen), amounts.sum() @ chosen
    dispersion = variance / expected
    row = metrics.actual_vs_expected(tariff, X, amounts, np.zeros(len(X)), target=target).iloc[0]
    ends = stats.gamma.ppf([0.025, 0.975], observed / dispersion + np.arange(2)) * dispersion
    assert_allclose(row[["ci_lower", "ci_upper"]], ends / expected)


def test_without_a_spread_of_costs_or_with_net_recoveries_there_is_no_interval():
    X, y, amounts = simulated()
    stated = Tariff(poisson(), [900, 250]).fit(X, y)
    for tariff, paid in ((stated, amounts), (fitted(), -amounts)):
        table = metrics.actual_vs_expected(tariff, X, y, "zone", amounts=paid)
        assert (
            table[["ci_lower", "ci_upper"]].isna().all(axis=None) and table["ratio"].notna().all()
        )
    assert metrics.gini(fitted(), X, y, amounts=-amounts).isna().all()


def test_the_gini_index_and_the_lift_of_amounts():
    X, y, amounts = pd.DataFrame({"zone": [*"ab"]}), [1, 3], [1000, 1500]
    tariff = Tariff(SarmanovGLM(margins="poisson"), 500.0).fit(X, y, amounts)
    assert_allclose(metrics.gini(tariff, X, y, amounts=amounts), 1 - (0.4 + 1.4) / 2)
    flat = Tariff(SarmanovGLM(margins="poisson", features=[]), 500.0, loading=1).fit(X, y, amounts)
    displays = [
        plotting.DoubleLiftDisplay.from_estimator(tariff, flat, X, y, amounts=amounts),
        plotting.DecileDisplay.from_estimator(tariff, X, y, amounts=amounts),
        plotting.OneWayDisplay.from_estimator(tariff, X, y, "zone", amounts=amounts),
        plotting.LorenzDisplay.from_estimator(tariff, X, y, amounts=amounts),
    ]
    assert_allclose(
        displays[0].table.iloc[:, :3], [[1000, 500, 1000], [1500, 1500, 1000]], rtol=1e-6
    )
    assert_allclose(
        displays[1].table[["predicted", "observed"]].T, [[500, 1500], amounts], rtol=1e-6
    )
    assert all("amount" in display.ax_.get_ylabel() for display in displays)


def test_counts_and_money_are_never_mixed():
    X, y, amounts = simulated()
    with pytest.raises(InputError, match=r"seems to hold counts.*amounts="):
        metrics.gini(fitted(), X, y)
    with pytest.raises(TypeError, match="amounts need a Tariff"):
        metrics.gini(fitted().frequency_, X, y, amounts=amounts)
    in_claims = Tariff(poisson(), 1.0).fit(X, y)
    with pytest.raises(TypeError, match="Only one of the two"):
        plotting.DoubleLiftDisplay.from_estimator(in_claims, in_claims.frequency_, X, y)
    assert_allclose(metrics.gini(in_claims, X, y), metrics.gini(in_claims.frequency_, X, y))


CURRENT = pd.Series([100, 100, 100, 200, 0, 0, 100], index=[*"abcdefg"])
#: At equal totals these are 95, 105, 40, 120, 30, 0 and 210.
NEW = pd.Series([285, 315, 120, 360, 90, 0, 630], index=CURRENT.index)
LOSSES = pd.Series([0, 300, -20, 90, 15, 0, 420], index=CURRENT.index)


def test_bands_of_change():
    table = compare_premiums(NEW, CURRENT, losses=LOSSES)
    expected = {
        "below -50%": [1, 100, 40, -0.6, -20, -0.2, -0.5],
        "-50% to -25%": [1, 200, 120, -0.4, 90, 0.45, 0.75],
        "-5% to +5%": [2, 200, 200, 0, 300, 1.5, 1.5],
        "above +100%": [1, 100, 210, 1.1, 420, 4.2, 2],
        "only new": [1, 0, 30, np.nan, 15, np.nan, 0.5],
        "not covered": [1, 0, 0, np.nan, 0, np.nan, np.nan],
    }
    assert [*table.index] == [*expected]
    assert_allclose(table, [*expected.values()], atol=1e-12)
    assert [*table][-3:] == ["losses", "loss_ratio_current", "loss_ratio_new"]


def test_changes_by_a_column():
    zone = pd.Series(["x", "y", None, "x", "y", "y", "x"], CURRENT.index, name="zone")
    table = compare_premiums(NEW.to_numpy()[:, None], CURRENT.tolist(), by=zone)
    assert table.index.name == "zone" and [*table.index] == ["x", "y", "<missing>"]
    assert_allclose(table, [[3, 400, 425, 0.0625], [3, 100, 135, 0.35], [1, 100, 40, -0.6]])
    binned = compare_premiums(np.arange(1, 101), np.ones(100), by=np.arange(100))
    assert binned["policies"].tolist() == [10] * 10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"current": CURRENT[::-1]}, "index of current is a reordering"),
        ({"new": NEW.to_numpy(), "losses": LOSSES[::-1]}, "index of losses is a reordering"),
        ({"current": CURRENT.rename({"c": "z"})}, "different policies: row 2 has the index c"),
        ({"by": "zone"}, "a value for each row"),
        ({"by": [1, 2]}, "inconsistent numbers"),
        (
            {"current": CURRENT.mask(CURRENT == 200)},
            r"missing or infinite premium.*row 3 \(index d",
        ),
        ({"new": -NEW}, "negative premium"),
        ({"losses": LOSSES.mask(LOSSES < 0)}, "missing or infinite amount.*row 2"),
        ({"current": 0 * CURRENT}, "no positive premium"),
        ({"new": np.ones((7, 2))}, "must be one column"),
    ],
)
def test_bad_premiums(arguments, message):
    with pytest.raises(ValueError, match=message):
        compare_premiums(**{"new": NEW, "current": CURRENT} | arguments)
