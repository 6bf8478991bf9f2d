"""An exported rating table gives the prices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skcount import GammaGLM, RandomEffectsGLM, SarmanovGLM
from skcount.plotting import RelativityDisplay
from skcount.ratemaking import Tariff, explain, rating_table, relativities
from tests.tariff.books import exported, fitted, from_the_table, poisson, renewals, simulated


def assert_rebuilds(tariff, X, exposure, time=None, rtol=0.005):
    prices, table = tariff.price(X), exported(tariff, X)
    assert_allclose(table["relativity"], table["frequency"] * table["severity"])
    rebuilt = from_the_table(table, X, time) * np.reshape(np.asarray(exposure), (len(X), -1))
    for target in rebuilt:
        premiums = rebuilt[target] * prices[f"experience_{target}"]
        assert_allclose(premiums, prices[f"premium_{target}"], rtol=rtol)
    parts = explain(tariff, X)
    assert_allclose(parts["prediction"], tariff.predict(X).ravel(), rtol=1e-12)
    assert_allclose(parts.drop(columns="prediction").prod(axis=1), parts["prediction"], rtol=1e-9)


def test_a_line_times_a_curve_with_limits_and_a_loading():
    X = renewals(simulated()[0])
    X = X.assign(age=np.linspace(-3, 3, len(X)))  # beyond the fit, where only the curve is flat
    assert_rebuilds(fitted(), X, X["exposure"], rtol=0.0011)


@pytest.mark.parametrize(
    ("frequency", "severity"),
    [
        ({"shrink": ["zone"], "base_levels": {"zone": "c"}}, {"shrink": ["zone"]}),
        ({"trend": "last"}, {"trend": 0.05, "features": {"fire": ["age"]}}),
        pytest.param({"trend": "linear"}, {"trend": "last"}, marks=pytest.mark.slow),
        pytest.param({"trend": 0.02}, {"trend": "linear"}, marks=pytest.mark.slow),
        pytest.param({"smooth": ["age"]}, {"shrink": ["urban"]}, marks=pytest.mark.slow),
        pytest.param({"fit_intercept": False}, {"fixed": {"age": 1}}, marks=pytest.mark.slow),
    ],
)
def test_two_models_with_other_terms_and_trends(frequency, severity):
    X, y, amounts = simulated()
    tariff = Tariff(poisson(**frequency), GammaGLM(**severity)).fit(X, y, amounts)
    X = pd.concat([X, renewals(X), renewals(X).assign(year=2026)], ignore_index=True)
    if "shrink" in frequency:
        X["zone"] = X["zone"].mask(X.index % 9 == 0, "new")
    assert_rebuilds(tariff, X, X["exposure"], "year")


def test_the_base_rate_is_for_a_last_period_that_had_no_claims():
    X, y, amounts = simulated()
    y, amounts = (table.mask(X["year"] == 2023, 0, axis=0) for table in (y, amounts))
    tariff = Tariff(poisson(trend=0.0), GammaGLM(trend=0.2)).fit(X, y, amounts)
    assert_rebuilds(tariff, X, X["exposure"], "year", rtol=1e-9)


def test_a_filed_table_prices_values_that_have_grown():
    X = renewals(simulated()[0]).assign(exposure=1.0, policy=-1)[:1].assign(age=1.4)
    assert_allclose(from_the_table(exported(fitted()), X), fitted().predict(X), rtol=0.0011)


def test_a_severitys_own_transformed_column_is_listed_apart():
    X, y, amounts = simulated()
    squares = make_column_transformer((FunctionTransformer(np.square), ["age"]))
    squares.set_params(verbose_feature_names_out=False).set_output(transform="pandas")
    tariff = Tariff(poisson(), make_pipeline(squares, GammaGLM())).fit(X, y, amounts)
    table = rating_table(tariff).query("target == 'fire'").set_index("factor")["relativity"]
    assert_allclose(np.log(table["age"]), tariff.frequency_.coef_[0, 0])
    assert_allclose(np.log(table["age (severity)"]), tariff.severity_["fire"][-1].coef_[0, 0])


def test_every_column_of_a_table_in_money():
    X, claims = pd.DataFrame({"zone": [*"aaabb"]}), np.array([1, 2, 1, 4, 2])
    amounts = np.array([50, 400, 150, 1000, 800])
    tariff = Tariff(SarmanovGLM(margins="poisson"), GammaGLM(), loading=0.5).fit(X, claims, amounts)
    table = rating_table(tariff, X, claims, amounts=amounts)
    assert table["level"].tolist() == ["", "a", "b"]
    assert_allclose(table["frequency"], [4 / 3, 1, 9 / 4], rtol=1e-6)
    assert_allclose(table["severity"], [150 * 1.5, 1, 2], rtol=1e-6)
    assert_allclose(
        table[["exposure", "claims", "amount"]].T, [[5, 3, 2], [10, 4, 6], [2400, 600, 1800]]
    )
    variances = np.array([1 / 4, 0, 1 / 4 + 1 / 6]) * (1 + 1 / tariff.severity_["y0"].shape_)
    assert_allclose(
        np.log(table["ci_upper"] / table["relativity"]), 1.959964 * variances**0.5, rtol=1e-4
    )

    flat = rating_table(tariff.set_params(severity=None).fit(X, claims, amounts)).iloc[0]
    variance = 1 / 4 + ((amounts - 240 * claims) ** 2).sum() / 2400**2
    assert_allclose(
        np.log(flat["relativity"] / flat["ci_lower"]), 1.959964 * variance**0.5, rtol=1e-4
    )
    with pytest.raises(TypeError, match="amounts need a Tariff"):
        rating_table(tariff.frequency_, X, claims, amounts=amounts)


def test_a_skewed_curve_is_interpolated_within_half_a_percent_everywhere():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(np.exp(rng.normal(12, 2, (3000, 2))).round(-2) + 100, columns=["sum", "size"])
    y = rng.poisson(np.sqrt(X["sum"] / np.exp(12)) * (X["size"] / np.exp(12)) ** -0.3)
    model = SarmanovGLM(margins="poisson", smooth=[*X]).fit(X, y)
    anywhere = pd.DataFrame(np.exp(rng.uniform(4, 21, (20_000, 2))), columns=X.columns)
    table = exported(model)
    assert_allclose(from_the_table(table, anywhere)["y0"], model.predict(anywhere), rtol=0.005)
    assert len(table) < 600


def test_whole_numbers_each_have_a_row_and_so_has_a_stray_one():
    X = pd.DataFrame({"power": [*range(10, 2010), 99_999]})
    y = np.random.default_rng(0).poisson(1.0, len(X))
    table = rating_table(SarmanovGLM(margins="poisson", smooth=["power"]).fit(X, y))
    assert table["level"][1:].tolist() == X["power"].tolist()


@pytest.mark.parametrize("partners", [[], ["area"], ["age"], ["urban"], ["area", "age"]])
def test_the_row_of_unseen_levels_is_their_price_or_is_unknown(partners):
    X, y, _ = simulated()
    X = X.assign(area=np.resize([*"xyy"], len(X)), zone=X["policy"] % 9)
    y = y["fire"] * (1 + X["zone"] % 3 * (X["area"] == "x"))
    options = {"smooth": ["age"], "interactions": [("zone", partner) for partner in partners]}
    model = poisson(shrink=["zone"], **options).fit(X, y)
    table = (
        rating_table(model, X)
        .set_index(["factor", "level"])
        .sort_index(level=0, sort_remaining=False)
    )
    relativity = table["relativity"]
    new = pd.DataFrame({"zone": [99], "area": "x", "age": 0.5, "urban": 0, "exposure": 1.0})
    keys = {"area": "x", "age": 0.5, "urban": "per unit"}
    price = relativity["(base rate)"].item() * relativity["zone", "<unseen>"]
    price *= relativity["area", "x"] * relativity["age", 0.5]
    for partner in partners:
        price *= relativity[f"zone:{partner}", f"<unseen>:{keys[partner]}"]
    is_a_product = partners in ([], ["area"], ["age"])
    assert_allclose(price, model.predict(new) if is_a_product else np.nan)
    unseen, std = table.loc["zone", "<unseen>"], model.terms_.set_index("term")["std"]["zone"]
    assert np.log(unseen["ci_upper"] / unseen["relativity"]) > 1.96 * std
    assert unseen["exposure"] == 0


@pytest.mark.parametrize("in_money", [False, True])
def test_the_picture_has_the_bases_of_the_table(in_money):
    X = simulated()[0]
    model = fitted() if in_money else poisson().fit(X.assign(age=X["age"] + 5), simulated()[1])
    X = X if in_money else X.assign(age=X["age"] + 5)
    panel = RelativityDisplay.from_estimator(model, X, factors=["age"])._panels[0]
    base = rating_table(model).query("factor == '(base rate)'")["relativity"].to_numpy()
    new = pd.DataFrame({"age": panel.relativity.index.astype(float), "urban": 0, "zone": "a"})
    prices = model.predict(new.assign(exposure=1.0), y_lag=np.full((len(new), 2), np.nan))
    assert_allclose(base * panel.relativity, prices)


def test_a_tariffs_relativities_are_those_of_its_table():
    listed, table = relativities(fitted()), rating_table(fitted()).query("factor != '(base rate)'")
    assert_allclose(listed["relativity"], table["relativity"])
    assert listed.loc["fire"].index[-5:].tolist()[:2] == ["urban", "zone=a"]


def belgium(real):
    book = real("belgian_mtpl.csv.gz")
    curves = ["ageph", "bm", "power", "agec"]
    X = book[["coverage", "sex", "fuel", "use", "postcode", "expo", *curves]]
    frequency = SarmanovGLM(exposure_col="expo", smooth=curves, shrink=["postcode"])
    return (
        Tariff(frequency, large_loss=10_000).fit(X, book["nclaims"], book["amount"]),
        X,
        X["expo"],
    )


def fleet(real):
    book, claims = real("french_fleet_policies.csv.gz"), real("french_fleet_claims.csv.gz")
    keys = ["PolicyID", "LicNb", "Year", "BeginDate", "EndDate"]
    amounts = book.join(claims.groupby(keys)["ClaimCharge"].sum(), on=keys)["ClaimCharge"]
    factors = ["Area", "VehiclAge", "VehiclPower", "Deduc", "BusinessType", "FleetSizeCateg"]
    X = book[["PolicyID", "Year", "Exposure", *factors]]
    roles = {"id_col": "PolicyID", "time_col": "Year", "exposure_col": "Exposure"}
    frequency = RandomEffectsGLM(shrink=factors, split_periods=True, **roles)
    tariff = Tariff(frequency, large_loss=8000, experience_limits=(0.5, 2), loading=0.3)
    tariff.fit(X, book["ClaimNb"], amounts)
    X = X[X["Year"] == 2013].assign(Year=2014)
    return tariff, X, X["Exposure"]


def six_lines(real):
    book, lines = real("wisconsin_multiline.csv.gz"), ["BC", "IM", "PN", "PO", "CN", "CO"]
    y, amounts = (
        book[[k + line for line in lines]].set_axis(lines, axis=1) for k in ("Freq", "Claim")
    )
    X = book[["PolicyNum", "Year", *(f"Coverage{line}" for line in lines)]].copy()
    X["type"] = book.filter(regex="^Type").idxmax(axis=1)
    held = [f"held_{line}" for line in lines]
    X[held] = 1.0 * ((X.filter(like="Coverage").to_numpy() > 0) | (y > 0))
    frequency = RandomEffectsGLM(
        id_col="PolicyNum",
        time_col="Year",
        exposure_col=held,
        features={line: ["type", f"Coverage{line}"] for line in lines},
        smooth=[f"Coverage{line}" for line in lines],
        shrink=["type"],
    )
    tariff = Tariff(frequency, large_loss=100_000, experience_limits=(0.5, 3)).fit(X, y, amounts)
    X = X[X["Year"] == 2010].assign(Year=2011)
    return tariff, X, X[held]


@pytest.mark.slow
@pytest.mark.parametrize("book", [belgium, fleet, six_lines])
def test_every_premium_of_a_real_book(book, real):
    assert_rebuilds(*book(real))


@pytest.mark.slow
def test_the_default_severity_predicts_the_pricing_game(real):
    game = real("french_pricing_game_2015.csv.gz")
    X = game[["Gender", "Type", "Category", "Occupation", "Age", "Bonus", "Density", "Value"]]
    claims, amounts, is_test = game["Numtppd"], game["Indtppd"], game.index % 5 == 0
    tariff = Tariff(SarmanovGLM(margins="poisson")).fit(
        X[~is_test], claims[~is_test], amounts[~is_test]
    )
    rows = is_test & (amounts > 0)
    ratio = (amounts / claims)[rows] / (
        tariff.predict(X[rows]) / tariff.frequency_.predict(X[rows])
    )
    assert np.average(2 * (ratio - 1 - np.log(ratio)), weights=claims[rows]) <= 0.965


def test_an_interaction_is_listed_once_in_either_order():
    X, y, amounts = simulated()
    frequency, severity = (
        poisson(interactions=[("urban", "zone")]),
        GammaGLM(interactions=[("zone", "urban")]),
    )
    tariff = Tariff(frequency, severity).fit(X, y, amounts)
    table = rating_table(tariff).query("target == 'fire' and factor.str.contains(':')")
    assert table["level"].tolist() == [f"per unit:{zone}" for zone in "abc"]
    assert_allclose(np.log(table["severity"][1:]), tariff.severity_["fire"].coef_[0, -2:])
