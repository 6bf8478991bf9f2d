"""Metrics, comparisons, tests and ratemaking."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import metrics as sk_metrics
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skcount import (
    DynamicSarmanov,
    MultivariateINARRegressor,
    SarmanovGLM,
    add_lags,
    metrics,
    ratemaking,
)
from skcount.inference import dependence_tests, likelihood_ratio_test
from skcount.model_selection import PanelSplit, compare_models, cross_val_predict_proba
from tests import zoo


def test_published_chi_square():
    paper = zoo.reference("papers")["goodness_of_fit"]
    result = metrics.goodness_of_fit(paper)
    assert result.df == paper["df"]
    assert result.statistic == pytest.approx(paper["statistic"], abs=5e-3)
    assert result.pvalue == pytest.approx(paper["pvalue"], abs=5e-4)


@pytest.mark.parametrize("kind", ["diagonal", "full"])
def test_published_premium_table(kind):
    paper = zoo.reference("papers")["binar"]
    model = MultivariateINARRegressor(margins="poisson", dependence="common_shock", thinning=kind)
    model.set_fitted_params(**paper[kind]["params"], feature_names=paper["feature_names"])
    table = ratemaking.premium_table(model, paper["profiles"], paper["y_lag"])
    assert list(table.loc["good"].index) == ["(0, 0)", "(0, 1)", "(1, 0)", "(1, 1)"]
    for moment in ("mean", "variance"):
        assert_allclose(
            table[moment, "total"], np.ravel([*paper[kind][moment].values()]), atol=3e-4
        )


def test_holdout_measures_against_scikit_learn():
    model, (X, y) = zoo.truth("inar"), zoo.panel("inar")
    weights = X.index % 3
    table, mean = (
        metrics.holdout_scores(model, X, y.iloc[:, ::-1], sample_weight=weights),
        model.update(X, y).predict(X),
    )
    pairs = [(y["fire"], mean[:, 0]), (y["water"], mean[:, 1]), (y.sum(axis=1), mean.sum(axis=1))]
    for column, ours, theirs, scorer in [
        (
            "squared_error",
            metrics.squared_prediction_error,
            sk_metrics.mean_squared_error,
            metrics.neg_squared_error_scorer,
        ),
        (
            "absolute_error",
            metrics.absolute_prediction_error,
            sk_metrics.mean_absolute_error,
            metrics.neg_absolute_error_scorer,
        ),
        (
            "poisson_deviance",
            metrics.poisson_deviance,
            sk_metrics.mean_poisson_deviance,
            metrics.neg_poisson_deviance_scorer,
        ),
    ]:
        expected = [theirs(*pair, sample_weight=weights) for pair in pairs]
        assert_allclose([table[column], ours(model, X, y, sample_weight=weights)], [expected] * 2)
        assert_allclose(scorer(model, X, y, weights), -np.mean(expected[:2]))
        assert_allclose(
            metrics.make_count_scorer(column, target="total")(model, X, y, weights), -expected[2]
        )
    assert_allclose(table.loc["total", "log_likelihood"], model.score(X, y, weights))
    assert_allclose(metrics.holdout_log_likelihood(model, X, y)["total"], model.score(X, y))
    ranked = metrics.ranked_probability_score(model, X, y)
    assert_allclose(metrics.neg_ranked_probability_scorer(model, X, y), -ranked[:2].mean())


@pytest.mark.parametrize("target", [None, "water", "total"])
def test_frequency_table(target):
    model, (X, y) = zoo.truth("inar"), zoo.panel("inar", 2000)
    table = metrics.frequency_table(model, X, y, target=target, n_cells=6)
    assert len(table) == 7 and table.index[-1] == "rest"
    assert_allclose(table.sum(), len(X))
    zeros = (y[[target] if target == "water" else y.columns] == 0).all(axis=1).sum()
    assert table["observed"].to_dict()[0 if target else (0, 0)] == zeros
    assert metrics.goodness_of_fit(table).pvalue > 0.01
    result = metrics.goodness_of_fit(model, X, y, target=target)
    assert result.pvalue > 0.01 and result.table["expected"].min() >= 5
    assert_allclose(result.table.sum(), len(X))
    wrong = zoo.blank("inar", margins="poisson").fit(X, y)
    assert metrics.goodness_of_fit(wrong, X, y, target=target).pvalue < 1e-6


@pytest.mark.parametrize("name", ["inar", "dynamic_reverting", "stationary", "negbin_beta", "gb2"])
def test_residuals_are_normal_under_the_true_model_only(name):
    X, y = zoo.panel(name, 150 if name == "gb2" else 1500)
    residuals = metrics.quantile_residuals(zoo.truth(name), X, y, random_state=0)
    assert min(stats.kstest(column, "norm").pvalue for _, column in residuals.items()) > 0.01
    wrong = zoo.blank(name).set_fitted_params(**zoo.parameters(name) | {"intercept": [0.3, 0.7]})
    assert (
        stats.kstest(metrics.quantile_residuals(wrong, X, y, random_state=0)["fire"], "norm").pvalue
        < 1e-6
    )


def test_an_outliers_residual_is_finite():
    model = SarmanovGLM(margins="poisson").set_fitted_params(intercept=0.0, coef=[8.0])
    residuals = metrics.quantile_residuals(model, [[0], [1]], [500, 0], random_state=0)["y0"]
    assert 70 < residuals[0] < 75 and -80 < residuals[1] < -75


@pytest.mark.parametrize("lags_as_columns", [False, True])
def test_a_pipeline_or_search_gives_the_bare_models_answers(lags_as_columns):
    X, y = zoo.panel("inar", 200)
    model = zoo.blank("inar")
    if lags_as_columns:
        X = add_lags(X, y, id_col="policy", time_col="year")
        model.set_params(lag_cols=["fire_lag1", "water_lag1"])
    scaler = make_column_transformer((StandardScaler(), ["age"]), remainder="passthrough")
    pipeline = make_pipeline(scaler.set_output(transform="pandas"), model).fit(X, y)
    search = GridSearchCV(pipeline, {}, cv=PanelSplit("year", 1)).fit(X, y)
    last = X["year"] == 2023
    analyses = [
        lambda m, X: metrics.holdout_scores(m, X, y),
        lambda m, X: metrics.frequency_table(m, X, y),
        lambda m, X: metrics.goodness_of_fit(m, X, y).statistic,
        lambda m, X: metrics.quantile_residuals(m, X, y, random_state=0),
        lambda m, X: metrics.log_likelihood_scorer(m, X, y),
        lambda m, X: ratemaking.premium_table(m, X[:2], [[0, 0], [2, 1]]),
        lambda m, X: ratemaking.premium_table(
            m, X[:2].filter(regex="age|urban"), [[2, 1]], exposure=2
        ),
        lambda m, X: ratemaking.loaded_premiums(m, X, principle="variance", loading=0.1),
        lambda m, X: ratemaking.relativities(m).iloc[:, :3],
        lambda m, X: ratemaking.portfolio_distribution(m, X[last]).summary(),
        lambda m, X: (
            likelihood_ratio_test(
                clone(model).set_params(dependence="none").fit(scaled, y), m
            ).pvalue
        ),
        lambda m, X: compare_models([m])["aic"],
    ]
    scaled = pipeline[:-1].transform(X)
    for analysis in analyses:
        assert_allclose([analysis(pipeline, X), analysis(search, X)], [analysis(model, scaled)] * 2)


def test_premium_table_with_numbered_role_columns():
    X, y = zoo.panel("inar")
    X = add_lags(X, y, id_col="policy", time_col="year").iloc[:, 2:]
    named = MultivariateINARRegressor(
        exposure_col="exposure", lag_cols=["fire_lag1", "water_lag1"]
    ).fit(X, y)
    numbered = MultivariateINARRegressor(exposure_col=0, lag_cols=[3, 4]).fit(X.to_numpy(), y)
    for exposure in (None, 3):
        expected = ratemaking.premium_table(
            named, X[:3], {"one": {"water": 2, "fire": 0}}, exposure=exposure
        )
        assert_allclose(
            ratemaking.premium_table(numbered, X[:3].to_numpy(), [[0, 2]], exposure=exposure),
            expected,
        )
    assert_allclose(
        expected["mean"].iloc[:, :2],
        named.predict(X[:3].assign(exposure=3, fire_lag1=0, water_lag1=2)),
    )


@pytest.mark.parametrize("as_array", [False, True])
def test_premium_table_takes_a_history_longer_than_the_lag_columns(as_array):
    X, y = zoo.panel("dynamic")
    X = add_lags(X, y, id_col="policy", time_col="year").iloc[:, 2:]
    X = X.to_numpy() if as_array else X
    model = DynamicSarmanov(exposure_col=0, lag_cols=[3, 4], dynamic=False).fit(X, y)
    history, plain = [[0, 0], [4, 1], [3, 2]], DynamicSarmanov(dynamic=False)
    names = ("intercept", "coef", "shape", "omega", "borrowing")
    plain.set_fitted_params(**{name: getattr(model, name + "_") for name in names})
    expected = plain.predict(np.asarray(X)[:1, 1:3], y_lag=[history], exposure=2)
    table = ratemaking.premium_table(model, X[:1], [history], exposure=2)
    assert_allclose(table["mean"].iloc[:, :2], expected)


@pytest.mark.parametrize("principle", ["expected_value", "variance", "standard_deviation"])
def test_loaded_premiums_against_the_pmf(principle):
    model, row, cells = zoo.truth("glm_mixture"), zoo.rows(1)[:1], zoo.vectors(60, 2)
    pmf, amounts = model.predict_proba(row, cells)[0], cells @ [[100, 0, 100], [0, 30, 30]]
    mean = pmf @ amounts
    variance = pmf @ (amounts - mean) ** 2 + pmf @ cells @ [[50, 0, 50], [0, 50, 50]]
    risk = {"expected_value": mean, "variance": variance, "standard_deviation": variance**0.5}[
        principle
    ]
    costs = {"claim_cost": {"water": 30, "fire": 100}, "claim_cost_variance": 50}
    table = ratemaking.loaded_premiums(model, row, principle=principle, loading=0.2, **costs)
    assert_allclose(table.iloc[0], mean + 0.2 * risk)


def test_relativities():
    model = zoo.blank("glm", features={"fire": ["age"]}).fit(*zoo.panel("glm"))
    table = ratemaking.relativities(model, level=0.9)
    assert list(table.index) == [("fire", "age"), ("water", "age"), ("water", "urban")]
    error = np.sqrt(model.cov_params_.loc["coef[water, urban]", "coef[water, urban]"])
    assert_allclose(
        table.iloc[2, :3].astype(float),
        np.exp(model.coef_[1, 1] + np.array([0, -1, 1]) * 1.6448536 * error),
    )


def test_portfolio_distribution():
    model = SarmanovGLM().set_fitted_params(intercept=-1.0, coef=[0.0], shape=0.5)
    portfolio, exact = (
        ratemaking.portfolio_distribution(model, np.zeros((50_001, 1))),
        stats.nbinom(25000.5, 0.5 / (0.5 + np.exp(-1))),
    )
    assert_allclose(portfolio.ppf([1e-4, 0.5, 0.995]), exact.ppf([1e-4, 0.5, 0.995]))
    assert_allclose(
        [portfolio.pmf(18400), portfolio.sf(18600)], [exact.pmf(18400), exact.sf(18600)], rtol=1e-6
    )
    model, X = zoo.truth("mvnb").update(*zoo.panel("mvnb")), zoo.rows(100)
    last = X[X["year"] == 2023]
    total, portfolio = (
        model.predict_distribution(last).total(),
        ratemaking.portfolio_distribution(model, last),
    )
    assert_allclose([portfolio.mean(), portfolio.var()], [total.mean().sum(), total.var().sum()])
    with pytest.raises(ValueError, match="one period"):
        ratemaking.portfolio_distribution(model, X)


def test_compare_models():
    X, y = zoo.panel("inar", 300)
    models = {"true": zoo.blank("inar"), "static": zoo.blank("inar", thinning="none")}
    table = compare_models(models, X, y, cv=(cv := PanelSplit("year", 2)), n_jobs=2)
    assert list(table.index) == ["true", "static"] and not hasattr(models["true"], "coef_")
    for name, model in models.items():
        assert_allclose(table.loc[name, "cv_score"], cross_val_score(model, X, y, cv=cv).mean())
        assert_allclose(table.loc[name, "aic"], clone(model).fit(X, y).aic_)
    assert 0 < table.loc["static", "cv_gap_se"] < table.loc["static", "cv_se"] < 0.1
    models["condition"] = zoo.blank("inar", initial="condition")
    with pytest.raises(ValueError, match=r"different rows.*in_sample=False"):
        compare_models(models, X, y, cv=cv)
    assert "aic" not in compare_models(models, X, y, cv=cv, in_sample=False)
    with pytest.raises(ValueError, match="different rows"):
        compare_models([zoo.blank("inar").fit(X[a : a + 500], y[a : a + 500]) for a in (0, 1)])


def test_keywords_reach_every_fold_of_a_pipeline():
    X, y = zoo.panel("inar")
    inputs = {"ids": X["policy"], "time": X["year"], "exposure": X["exposure"]}
    pipeline = make_pipeline(StandardScaler(), MultivariateINARRegressor())
    by_keyword = compare_models(
        [pipeline], X[["age", "urban"]], y, cv=PanelSplit(n_splits=2), **inputs
    )
    assert_allclose(
        by_keyword, compare_models([zoo.blank("inar")], X, y, cv=PanelSplit("year", 2)), rtol=1e-6
    )


def test_weights_repeat_rows_in_a_comparison():
    X, y = zoo.panel("glm_frailty")
    weights = np.random.default_rng(0).integers(0, 4, len(X))
    rows, columns = X.index.repeat(weights), ["age", "urban"]
    models = {"all": SarmanovGLM(), "age": SarmanovGLM(features=["age"])}
    table = compare_models(
        models, X[columns], y, cv=PanelSplit(), groups=X["year"], sample_weight=weights
    )
    expected = compare_models(
        models, X.loc[rows, columns], y.loc[rows], cv=PanelSplit(), groups=X["year"][rows]
    )
    assert_allclose(table, expected, rtol=1e-6)


def test_the_default_splitter_finds_a_renamed_time_column():
    X, y = zoo.panel("inar", 200)
    scaler = make_column_transformer((StandardScaler(), ["age"]), remainder="passthrough")
    models = [
        make_pipeline(scaler.set_output(transform="pandas"), zoo.blank("inar", time_col=name))
        for name in ("remainder__year", "year")
    ]
    with pytest.warns(UserWarning, match="No row has a known past"):
        assert not compare_models(models, X, y)["cv_gap"].any()


def test_cross_val_predict_proba_has_one_support():
    X, y = zoo.panel("inar")
    X.index = y.index = X.index[::-1] + 100
    model, cv = zoo.blank("inar"), GroupKFold(3)
    table = cross_val_predict_proba(model, X, y, cv=cv, groups=X["policy"])
    assert table.index.equals(X.index) and table.columns.names == ["fire", "water"]
    assert_allclose(list(table.columns), clone(model).fit(X, y).support_)
    assert_allclose(table.sum(axis=1), 1)
    past = X["year"] < 2023
    last = cross_val_predict_proba(model, X, y, cv=PanelSplit("year", 1), counts=[[0, 0], [1, 7]])
    assert last.index.equals(X.index[~past])
    assert_allclose(last, model.fit(X[past], y[past]).predict_proba(X[~past], [[0, 0], [1, 7]]))


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (SarmanovGLM(order=1, dependence="none"), [-1615.2, -1948.2]),
        (DynamicSarmanov(mean_reversion=True), [-1583.8, -1951.7]),
    ],
)
def test_wisconsin_holdout(wisconsin, model, expected):
    X, y = wisconsin
    scores = cross_val_score(
        clone(model).set_params(**zoo.WISCONSIN), X, y, cv=PanelSplit("Year", 2)
    )
    assert_allclose(scores * [(X["Year"] == year).sum() for year in (2009, 2010)], expected, atol=1)


def test_boundary_test_holds_its_size():
    rng, X, pvalues, naive = np.random.default_rng(0), np.zeros((400, 1)), [], []
    for _ in range(400):
        y, lags = rng.poisson(1.0, (2, 400))
        fits = [
            MultivariateINARRegressor(margins="poisson", thinning=t).fit(X, y, y_lag=lags)
            for t in ("none", "diagonal")
        ]
        result = likelihood_ratio_test(*fits)
        pvalues.append(result.pvalue)
        naive.append(stats.chi2.sf(result.statistic, 1))
    low, high = stats.binom.interval(0.99, 400, 0.2)
    assert low <= np.sum(np.array(pvalues) < 0.2) <= high and np.sum(np.array(naive) < 0.2) < low
    low, high = stats.binom.interval(0.99, 400, 0.05)
    assert low <= np.sum(np.array(pvalues) < 0.05) <= high


def test_likelihood_ratio_finds_the_boundary_parameters():
    X, y = zoo.panel("dynamic_reverting", 60)
    null = zoo.blank("dynamic", dynamic=False, borrowing=False, dependence="none").fit(X, y)
    result = likelihood_ratio_test(null, zoo.blank("dynamic_reverting").fit(X, y))
    assert (
        result.interior == ["omega[fire, water]"] and len(result.boundary) == 4 and result.df == 5
    )
    assert_allclose(
        result.pvalue, np.dot([1, 4, 6, 4, 1], stats.chi2.sf(result.statistic, range(1, 6))) / 16
    )


@pytest.mark.parametrize(
    ("null", "alternative"),
    [
        (zoo.blank("inar"), zoo.blank("inar", thinning="none")),
        (zoo.blank("inar"), zoo.blank("inar")),
        (zoo.blank("inar"), zoo.blank("inar_full_shock")),
        (zoo.blank("inar", thinning="none"), zoo.blank("inar", initial="condition")),
        (zoo.blank("glm_frailty"), zoo.blank("glm")),
        (zoo.blank("glm_frailty", dependence="none"), zoo.blank("dynamic")),
        (zoo.blank("stationary"), zoo.blank("dynamic")),
        (zoo.blank("dynamic", borrowing=False), zoo.blank("dynamic_reverting")),
        (
            zoo.blank("glm", features=["age"], dependence="none"),
            zoo.blank("glm", features=["urban"]),
        ),
    ],
)
def test_models_that_are_not_nested_are_refused(null, alternative):
    X, y = zoo.panel("dynamic_reverting")
    with pytest.raises(ValueError, match="not nested"):
        likelihood_ratio_test(clone(null).fit(X, y), clone(alternative).fit(X, y))


def test_likelihood_ratio_knows_inputs_by_their_values():
    X, y = zoo.panel("glm_frailty")
    features, exposure = X[["age", "urban"]].to_numpy(), X["exposure"].to_numpy()
    large = SarmanovGLM().fit(features, y, exposure=exposure)
    small = SarmanovGLM().fit(features[:, :1], y, exposure=exposure)
    expected = likelihood_ratio_test(small, large).statistic
    rescaled = clone(small).fit(9 - 3 * features[::-1, :1], y[::-1], exposure=12 * exposure[::-1])
    assert_allclose(likelihood_ratio_test(rescaled, large).statistic, expected)
    for columns, at_risk, named in (
        (features[:, 1:], exposure, "x0"),
        (features[:, :1], exposure[::-1], "the exposure of fire"),
        (features[:, :1], None, "the exposure of fire"),
    ):
        with pytest.raises(ValueError, match=f"not nested: {named} has other values"):
            likelihood_ratio_test(clone(small).fit(columns, y, exposure=at_risk), large)
    ridge = SarmanovGLM(alpha=1).fit(features[:, :1], y, exposure=exposure).get_fitted_params()
    with pytest.raises(ValueError, match="not a maximum"):
        likelihood_ratio_test(SarmanovGLM().set_fitted_params(**ridge), large)


def test_dependence_tests():
    rng = np.random.default_rng(0)
    a, b, c = rng.binomial(2, 0.5, (3, 2000))
    table = dependence_tests(pd.DataFrame({"a": a, "b": a + b, "c": c}), random_state=0)
    assert len(table) == 12 and (table["p_value"][:4] <= 1 / 2000).all()
    results = table.T.to_dict()
    assert_allclose(results["a", "c", "pearson"]["statistic"], np.corrcoef(a, c)[0, 1])
    asymptotic, ours = stats.chi2_contingency(pd.crosstab(a, c)), results["a", "c", "chi_square"]
    assert ours["statistic"] == pytest.approx(asymptotic.statistic)
    assert ours["p_value"] == pytest.approx(asymptotic.pvalue, abs=0.04)
    with pytest.raises(ValueError, match="constant"):
        dependence_tests(np.column_stack([a, 0 * a]))
