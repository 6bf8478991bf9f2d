"""Exposure and the past: short covers, covers not held, and the unit of exposure."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

from skcount import MultivariateINARRegressor, SarmanovGLM, add_lags, metrics, plotting, ratemaking
from skcount.exceptions import ExposureWarning
from tests import zoo

#: The covers here differ in exposure, of which the common shock warns.
pytestmark = pytest.mark.filterwarnings("ignore::skcount.exceptions.ExposureWarning")
every_model = pytest.mark.parametrize("name", zoo.COUNTS)
EACH = {"exposure_col": ["fire_cover", "water_cover"]}
CELLS = zoo.vectors(3, 2)


def history(exposures, counts, first_year=2020):
    """One policy's years; an exposure is one number, or one for each cover."""
    covers = np.array([np.broadcast_to(e, 2) for e in exposures], dtype=float)
    X = pd.DataFrame(covers, columns=EACH["exposure_col"])
    return X.assign(policy=1, year=first_year + X.index, age=0.5, urban=1), np.array(counts)


def next_year(name, exposures, counts, exposure=1.0, **options):
    X, y = history(exposures, counts)
    row = history([exposure], [], X["year"].max() + 1)[0]
    return zoo.truth(name, **EACH, **options).update(X, y).predict_distribution(row)


def uneven(name, n_policies):
    X = zoo.rows(n_policies)
    rng = np.random.default_rng(1)
    covers = rng.choice([0.0, 0.3, 1.0, 1.0, 2.5], (len(X), 2))
    X = X.drop(columns="exposure").assign(fire_cover=covers[:, 0], water_cover=covers[:, 1])
    return X, pd.DataFrame(zoo.truth(name, **EACH).simulate(X, 0), columns=zoo.TARGETS[:2])


@pytest.mark.parametrize(
    "name",
    zoo.slow_except([*zoo.COUNT_CLASSES, "inar_full_shock", "negbin_beta"], "inar", "glm", "mvnb"),
)
def test_the_unit_of_exposure_changes_no_prediction(name):
    X, y = uneven(name, 80)
    in_days = X.assign(**{cover: 365 * X[cover] for cover in EACH["exposure_col"]})
    with zoo.tolerating_limits(zoo.blank(name)):
        years, days = (zoo.blank(name, **EACH, tol=1e-13).fit(rows, y) for rows in (X, in_days))
    assert_allclose(days.predict(in_days), years.predict(X), rtol=1e-4)
    assert_allclose(days.log_likelihood_, years.log_likelihood_, rtol=1e-8)
    assert_allclose(years.score(X, y) * len(X), years.log_likelihood_, rtol=1e-7)


@pytest.mark.parametrize(
    "name",
    zoo.slow_except(
        zoo.COUNTS,
        "inar",
        "glm",
        "mvnb",
        "dynamic",
        "stationary",
        "poisson_gamma",
        "copula",
        "credibility",
    ),
)
@pytest.mark.parametrize("past", [[1, 1], [0, 1], [0, 0]], ids=["held", "added", "new"])
def test_a_covers_price_goes_smoothly_to_zero(name, past):
    counts = [np.multiply(past, [2, 3])]
    year, *short, none = (
        next_year(name, [past], counts, [e, 1]).mean()[0, 0] for e in (1, 1e-2, 1e-4, 1e-6, 0)
    )
    # A copula's price is not in proportion to the exposure, but it too falls with it.
    power = 0.6 if name.startswith("copula") else 1
    assert none == 0 and np.all(short < 2 * year * np.array([1e-2, 1e-4, 1e-6]) ** power)
    assert min(short) > 0


@pytest.mark.parametrize(
    "name", zoo.slow_for(zoo.COUNTS, "re_zip", "re_zinb", "copula_t", "copula_toeplitz")
)
def test_a_past_period_goes_smoothly_to_a_gap(name):
    X, y = history([1, 1, 1], [[2, 1], [0, 0], [0, 0]])
    gap = zoo.truth(name, **EACH).update(X[:1], y[:1]).predict_proba(X[2:], CELLS)[0]
    errors = [
        np.abs(next_year(name, [1, e], y[:2]).pmf(CELLS[:, None])[:, 0] - gap).max()
        for e in (1, 1e-2, 1e-5, 0)
    ]
    assert errors[3] < 1e-9 and errors[2] < 1e-3 and errors[1] <= 0.1 * errors[0] + 1e-12


@every_model
def test_a_first_year_without_cover_is_no_year(name):
    with_it, without = (
        next_year(name, *past) for past in (([0, 1], [[0, 0], [2, 1]]), ([1], [[2, 1]]))
    )
    assert_allclose(with_it.pmf(CELLS[:, None]), without.pmf(CELLS[:, None]), rtol=1e-9)
    new = zoo.truth(name, **EACH).predict_proba(
        history([1], [])[0], CELLS, y_lag=[[[np.nan] * 2] * 2]
    )
    assert_allclose(next_year(name, [0], [[0, 0]]).pmf(CELLS[:, None]).T, new, rtol=1e-9)


@every_model
def test_a_cover_that_was_never_held_leaves_the_other_alone(name):
    joint = next_year(name, [[1, 0], [0.5, 0]], [[2, 0], [1, 0]], [1, 0])
    options, values = {"exposure_col": "fire_cover"}, zoo.parameters(name, 1)
    if name == "inar_full_shock":  # with one target the shock is a second Poisson term
        stationary = (np.exp(-0.4) + 0.1) / 0.75
        assert_allclose(joint.mean(), [[np.exp(-0.4) + 0.1 + 0.25 * (1 + stationary / 2), 0]])
        assert_allclose(joint.total().pmf([[0], [3]]), joint.pmf([[[0, 0]], [[3, 0]]]))
        assert_allclose(
            joint.grid([3, 1])[0, :6:2],
            joint.marginal(0).cdf([0, 1, 2]) @ np.triu([[1, -1, 0], [0, 1, -1], [0, 0, 1]]),
        )
        return
    X, y = history([1, 0.5, 1], [[2], [1], [0]])
    X, alone = X.drop(columns="water_cover"), zoo.blank(name, **options).set_fitted_params(**values)
    expected = alone.update(X[:2], y[:2]).predict_proba(X[2:], [[0], [1], [4]])[0]
    assert_allclose(joint.pmf([[[0, 0]], [[1, 0]], [[4, 0]]])[:, 0], expected, rtol=1e-5)


@pytest.mark.parametrize(
    "name",
    zoo.slow_except(
        [*zoo.CLASSES_WITH_PAST, "inar_full_shock", "inar_order2_zeros"],
        "inar",
        "glm",
        "mvnb",
        "dynamic",
    ),
)
def test_a_declared_history_equals_the_same_history_looked_up(name):
    X, y = uneven(name, 12 if name == "gb2" else 40)
    X = X.assign(age=X["policy"] / 30, urban=X["policy"] % 2)

    def lagged(table):
        wide = table.set_index([X["policy"], X["year"]])
        return np.stack(
            [wide.reindex(zip(X["policy"], X["year"] - k, strict=True)) for k in (1, 2, 3)], axis=1
        )

    past = {"y_lag": lagged(y), "exposure_lag": lagged(X[EACH["exposure_col"]])}
    model = zoo.truth(name, **EACH)
    expected = model.pointwise_log_likelihood(X, y)
    assert_allclose(model.pointwise_log_likelihood(X, y, **past), expected, atol=1e-12)
    assert not np.allclose(model.pointwise_log_likelihood(X, y, y_lag=past["y_lag"]), expected)
    if name != "gb2":
        fits = [zoo.blank(name, **EACH).fit(X, y, **inputs) for inputs in (past, {})]
        assert_allclose(fits[0].log_likelihood_, fits[1].log_likelihood_, rtol=1e-7)


@pytest.mark.parametrize(("now", "before"), [(0.25, 1.0), (1.0, 0.25), (3.0, 2.0), (0.5, 0.5)])
def test_inar_against_the_rule_written_out(now, before):
    model = MultivariateINARRegressor().set_fitted_params(
        intercept=0.0, coef=[0.0], thinning=0.4, shape=2.0
    )
    carried, unknown = min(1, now / before), max(0, 1 - before / now)
    mean, s = now * (1 + unknown * 0.4 / 0.6), np.arange(3)
    expected = stats.binom.pmf(s, 3, 0.4 * carried) @ stats.nbinom.pmf(2 - s, 2, 2 / (2 + mean))
    inputs = {"exposure": now, "exposure_lag": before}
    assert_allclose(model.predict_proba([[0]], [2], y_lag=3, **inputs), expected)
    # A past that is exactly average gives the stationary rate, whatever its length.
    none, one = (model.predict([[0]], y_lag=k, **inputs) for k in (0, 1))
    assert_allclose(none + (one - none) * before / 0.6, now / 0.6)


def test_cross_thinning_is_carried_by_the_receiving_cover():
    model = MultivariateINARRegressor(margins="poisson", dependence="none", thinning="full")
    model.set_fitted_params(intercept=[0, 0], coef=[[0], [0]], thinning=[[[0.2, 0.4], [0.1, 0.3]]])
    means = model.predict([[0]], y_lag=[[1, 2]], exposure=[[0.5, 3]], exposure_lag=[[2, 4]])
    assert_allclose(means, [[0.5 + (0.2 + 0.8) / 4, 3 + (0.1 + 0.6) * 3 / 4]])


def test_the_unknown_share_is_the_smallest_among_the_covers_held():
    model = SarmanovGLM(order=1, margins="poisson", dependence="none").set_fitted_params(
        intercept=[0, 0], coef=[[0], [0]], lag_coef=np.zeros((1, 2, 2)), lag_unknown_coef=[[1, 1]]
    )
    exposure = np.array([[1, 1], [1, 0], [2, 1], [0.1, 1]])
    means = model.predict([[0]] * 4, y_lag=0, exposure=exposure, exposure_lag=[0.25, 0.6])
    assert_allclose(np.log(means[:, 0] / exposure[:, 0]), [0.4, 0.75, 0.4, 0], atol=1e-12)


def test_forecast_and_simulation_follow_the_rule():
    model, (X, y) = zoo.truth("inar", **EACH), history([1, 0.25, 1], [[4, 0]])
    rate, p = np.exp(model.intercept_ + model.coef_ @ [0.5, 1]), np.diag(model.thinning_[0])
    short = 0.25 * (rate + p * y[0])
    expected = [short, rate + p * short + 0.75 * p * rate / (1 - p)]
    assert_allclose(model.update(X[:1], y).forecast(X[1:], ()).mean, expected)
    lags = [[4, 0], [np.nan, np.nan]]
    declared = model.forecast(X[1:], (), y_lag=lags, exposure_lag=1.0)
    assert_allclose(declared.mean, expected)
    many = pd.concat([X.assign(policy=i) for i in range(2)]).iloc[np.tile(range(3), 20_000)]
    many = many.assign(policy=np.arange(len(many)) // 3)
    first = many["year"] == 2020
    draws = model.update(many[first], np.tile(y, (20_000, 1))).simulate(many[~first], 0)
    assert_allclose(draws.reshape(-1, 2, 2).mean(axis=0), expected, rtol=0.04)


@pytest.mark.parametrize("exposure_col", ["fire_cover", EACH["exposure_col"][::-1]])
def test_lag_columns_with_their_exposures(exposure_col):
    X, y = uneven("inar", 80)
    if exposure_col == "fire_cover":
        X = X.assign(fire_cover=X["fire_cover"] + X.pop("water_cover"))
        X, exposure_col = X.rename(columns={"fire_cover": "cover"}), "cover"
    wide = add_lags(X, y, id_col="policy", time_col="year", order=2, exposure_col=exposure_col)
    lags = [name for name in wide if "lag" in name and "cover" not in name]
    covers = [name for name in wide if "cover_lag" in name][::-1]
    looked_up = zoo.blank("inar", order=2, exposure_col=exposure_col).fit(X, y)
    model = zoo.blank("inar", order=2, exposure_col=exposure_col, lag_cols=lags)
    model.set_params(exposure_lag_cols=covers).fit(wide, y)
    assert_allclose(model.predict(wide), looked_up.predict(X), rtol=1e-7)
    by_keyword = model.predict(X, y_lag=wide[lags], exposure_lag=wide[covers])
    assert_allclose(by_keyword, looked_up.predict(X), rtol=1e-7)
    with pytest.raises(ValueError, match=r"not their exposures.*cover_lag"):
        model.predict(wide.drop(columns=covers))


@pytest.mark.parametrize("shape", [(), (2,), (3, 1), (3, 2), (4, 1, 1), (4, 3, 1), (4,), (4, 3)])
def test_exposure_lag_broadcasts(shape):
    rng, model = np.random.default_rng(0), zoo.truth("dynamic")
    X, lags, given = zoo.rows(2)[:4], rng.poisson(1, (4, 3, 2)), rng.uniform(0.2, 2, shape)
    by_row = shape in [(4,), (4, 3)]
    whole = np.broadcast_to(given.reshape((*shape, 1, 1)[:3]) if by_row else given, lags.shape)
    assert_allclose(
        model.predict(X, y_lag=lags, exposure_lag=given),
        model.predict(X, y_lag=lags, exposure_lag=whole),
    )


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"exposure_lag": [[1], [-1]]}, "exposure_lag has a negative exposure: -1.0 in row 1"),
        ({"exposure_lag": [[np.nan], [1]]}, "missing or infinite exposure.*row 0"),
        ({"exposure_lag": 0}, "zero exposure for a period with a claim.*row 1"),
        ({"exposure_lag": [1, 1, 1]}, r"shape \(3,\).*does not broadcast"),
        ({"exposure_lag": [1, 0.5]}, "in two ways"),
        ({"exposure_lag": 1, "y_lag": None}, "there is no y_lag"),
    ],
)
def test_bad_past_exposures(inputs, message):
    with pytest.raises(ValueError, match=message):
        zoo.truth("inar").predict(zoo.rows(2)[:2], **{"y_lag": [[0, 0], [1, 0]]} | inputs)


@pytest.mark.parametrize("name", ["inar", "glm", "poisson_gamma", "credibility"])
def test_premium_table_and_path_take_past_exposures(name):
    model, (X, y) = zoo.truth(name, **EACH), history([10, 4, 10], [[7, 3], [1, 2]])
    expected = model.update(X[:2], y).predict(X[2:])
    for given in ([[4], [10]], {"fleet": [[4], [10]]}, [[[4, 4], [10, 10]]]):
        table = ratemaking.premium_table(model, X[2:], {"fleet": y[::-1]}, exposure_lag=given)
        assert_allclose(table["mean"].iloc[:, :2], expected)
    path = plotting.PremiumPathDisplay.from_estimator(model, X[2:], y, exposure_lag=[[10], [4]])
    assert_allclose(path.table["premium"].iloc[-1:], expected)
    by_default = ratemaking.premium_table(model, X[2:], [y[:1]])["mean"].iloc[:, :2]
    assert_allclose(by_default, model.predict(X[1:2].assign(fire_cover=10, water_cover=10)))


@pytest.mark.parametrize("target", ["fire", "total"])
def test_a_flat_tariff_has_no_lift(target):
    X, y = uneven("glm_frailty", 200)
    model = zoo.blank("glm_frailty", **EACH, features=[]).fit(X, y)
    table = plotting.DecileDisplay.from_estimator(model, X, y, target=target).table
    rates = np.exp(model.intercept_)
    assert len(table) == 1
    assert_allclose(table["predicted"], rates[0] if target == "fire" else rates.sum())
    claims = y["fire"].sum() if target == "fire" else y.to_numpy().sum()
    assert_allclose(table["observed"] * table["exposure"], claims)


def test_deciles_have_equal_exposure():
    rng = np.random.default_rng(0)
    X, exposure = rng.normal(size=(2000, 1)), rng.uniform(0.01, 1, 2000)
    model = SarmanovGLM(margins="poisson").set_fitted_params(intercept=0.0, coef=[0.3])
    y = model.simulate(X, 0, exposure=exposure)
    table = plotting.DecileDisplay.from_estimator(model, X, y, exposure=exposure).table
    assert_allclose(table["exposure"], exposure.sum() / 10, atol=1)
    top = np.argsort(X[:, 0])[-table["n_rows"].iloc[-1] :]
    expected, at_risk = np.exp(0.3 * X[top, 0]) @ exposure[top], exposure[top].sum()
    assert_allclose(
        table.iloc[-1][["predicted", "observed", "std_error"]],
        np.array([expected, y[top].sum(), expected**0.5]) / at_risk,
    )


def test_a_cover_that_is_not_held_has_no_residual():
    X, y = uneven("inar", 20)
    residuals = metrics.quantile_residuals(zoo.truth("inar", **EACH), X, y, random_state=0)
    assert (residuals.isna().to_numpy() == (X[EACH["exposure_col"]] == 0).to_numpy()).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "total"), [(MultivariateINARRegressor(), -24_470), (SarmanovGLM(order=1), -24_443)]
)
def test_french_panel_2007(real, model, total):
    """A separate implementation of the rule found about these totals."""
    table = real("french_motor_panel.csv.gz")
    X, y = table[["IDpol", "Year", "Expo", "Usage", "VehType", "VehPower"]], table["NbClaim"]
    past = X["Year"] < 2007
    model.set_params(id_col="IDpol", time_col="Year", exposure_col="Expo")
    terms = model.fit(X[past], y[past]).pointwise_log_likelihood(X[~past], y[~past])
    assert total - 1 < terms.sum() < total + 3


def test_a_lag_on_more_than_a_typical_exposure_is_read_as_a_frequency():
    X, y = zoo.panel("glm", 200)
    X["exposure"] *= np.where(X["policy"] % 12 == 0, 8, 1)
    y.loc[X["policy"] % 12 == 0] *= 8
    model = zoo.blank("glm", dependence="none").fit(X, y)
    assert model.typical_exposure_ == [1, 1]
    wide = add_lags(X, y, **zoo.ROLES)
    past = wide.pop("exposure_lag1")
    for target in y:
        wide[f"{target}_lag1"] = np.log1p(wide[f"{target}_lag1"] / past.clip(lower=1)).fillna(0)
    wide["unknown"] = (1 - past / wide["exposure"]).clip(lower=0)
    literal = SarmanovGLM(dependence="none", **zoo.ROLES).fit(wide, y)
    assert_allclose(model.log_likelihood_, literal.log_likelihood_)
    assert_allclose(model.predict(X), literal.predict(wide), rtol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_typical_exposure_is_each_covers_90th_percentile_over_periods(seed):
    X, y = zoo.split_panel("glm", 60)
    rng, weights = np.random.default_rng(seed), X["policy"] % 4
    X["fire_cover"] = X.pop("exposure") * rng.lognormal(0, 0.3, len(X))
    X["water_cover"] = 1.3 * X["fire_cover"].round(1) * ((y["water"] > 0) | (X["policy"] % 3 > 0))
    model = zoo.blank("glm", split_periods=True, **EACH).fit(X, y, weights)
    periods = X.groupby(["policy", "year"])[EACH["exposure_col"]].sum()
    periods = periods.loc[periods.index.repeat(periods.index.get_level_values("policy") % 4)]
    expected = [np.quantile(e[e > 0], 0.9, method="inverted_cdf") for _, e in periods.items()]
    assert_allclose(model.typical_exposure_, expected, rtol=1e-12)


def test_lags_without_exposures_are_not_scaled_down_in_a_quarterly_table():
    X, y = zoo.panel("glm", 100)
    model = zoo.blank("glm").fit(X.assign(exposure=0.25), y, y_lag=np.roll(y, 1, axis=0))
    means = model.predict(X.iloc[[0, 0]].assign(exposure=0.25), y_lag=[[0, 0], [3, 0]])
    assert_allclose(means[1] / means[0], 4 ** model.lag_coef_[0, :, 0])


def test_a_short_cover_that_cuts_the_common_shock_of_the_others_is_named():
    model, (X, _) = zoo.truth("inar_full_shock", **EACH), history([1, (1, 0), (1, 0.01)], [])
    new = {"y_lag": np.full((3, 2), np.nan)}
    with pytest.warns(ExposureWarning, match=r"In 1 row\(s\), first row 2, the covers differ"):
        model.predict(X, **new)
    with warnings.catch_warnings(action="error"):
        zoo.truth("inar", **EACH).predict(X, **new)
    X, y = zoo.panel("inar_full_shock", 400)
    X = X.assign(fire_cover=X["exposure"], water_cover=X.pop("exposure").mask(X.index < 5, 0.2))
    with pytest.warns(ExposureWarning, match=r"In 5 row\(s\), the covers differ"):
        clone(model).fit(X, y)


@pytest.mark.parametrize("name", zoo.slow_except(zoo.COUNT_CLASSES, "inar", "glm"))
@pytest.mark.filterwarnings("ignore::skcount.exceptions.UnboundedEstimateWarning")
def test_a_cover_that_the_fit_never_saw_has_no_price(name):
    X, y = zoo.panel(name, 40)
    X = X.assign(fire_cover=X.pop("exposure"), water_cover=0.0)
    model = zoo.blank(name, **EACH).fit(X, y * [1, 0])
    assert not model.predict(X)[:, 1].any()
    with pytest.raises(ValueError, match=r"(?s)'water'.*no training row had that cover.*row 3"):
        model.predict(X.assign(water_cover=1.0 * (X.index == 3)))
