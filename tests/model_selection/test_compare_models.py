"""Models side by side, in sample and cross-validated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skcount import (
    MultivariateINARRegressor,
    SarmanovGLM,
)
from skcount.exceptions import SinglePeriodWarning
from skcount.model_selection import PanelSplit, compare_models
from tests import zoo


@pytest.mark.slow
def test_compare_models():
    X, y = zoo.panel("inar", 300)
    models = {"true": zoo.blank("inar"), "static": zoo.blank("inar", thinning="none")}
    table = compare_models(models, X, y, cv=(cv := PanelSplit("year", 2)), n_jobs=2)
    assert list(table.index) == ["true", "static"] and not hasattr(models["true"], "coef_")
    for name, model in models.items():
        assert_allclose(table.loc[name, "cv_score"], cross_val_score(model, X, y, cv=cv).mean())
        total = clone(model).fit(X, y).score(X, y) * len(X)
        assert_allclose(table.loc[name, "aic"], 2 * {"true": 11, "static": 9}[name] - 2 * total)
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
    with pytest.warns(SinglePeriodWarning, match="No row has a known past"):
        assert (compare_models(models, X, y)["cv_gap"] == 0).all()


def test_every_column_against_poisson_means():
    """The folds differ in size, so the mean of their means is not the mean of their rows."""
    x, time = np.arange(60) % 2, np.repeat([1, 2, 3], [20, 10, 30])
    y = np.random.default_rng(0).poisson(1 + 2 * x)

    def terms(groups, train, test):
        means = pd.Series(y[train]).groupby(groups[train]).mean().to_numpy()
        return stats.poisson.logpmf(y[test], means[groups[test]])

    def mean_and_error(folds):
        return np.mean([*map(np.mean, folds)]), np.hypot(*map(stats.sem, folds)) / 2

    models = {"one": SarmanovGLM(features=[]), "two": SarmanovGLM()}
    models = {k: model.set_params(margins="poisson", tol=1e-14) for k, model in models.items()}
    table = compare_models(models, x[:, None], y, cv=PanelSplit(), groups=time)
    assert list(table.index) == ["two", "one"]
    best = [terms(x, time < t, time == t) for t in (2, 3)]
    for name, k, groups in [("one", 1, 0 * x), ("two", 2, x)]:
        total = terms(groups, time > 0, time > 0).sum()
        folds = [terms(groups, time < t, time == t) for t in (2, 3)]
        gaps = [fold - other for fold, other in zip(folds, best, strict=True)]
        row = table.loc[name]
        assert_allclose(row[["log_likelihood", "n_params"]], [total, k])
        assert_allclose(row[["aic", "bic"]], [2 * k - 2 * total, np.log(60) * k - 2 * total])
        assert_allclose(row[["cv_score", "cv_se"]], mean_and_error(folds), rtol=1e-6)
        assert_allclose(row[["cv_gap", "cv_gap_se"]], mean_and_error(gaps), rtol=1e-6)
    fitted = {name: model.fit(x[:, None], y) for name, model in models.items()}
    assert_allclose(compare_models(fitted), table[["log_likelihood", "n_params", "aic", "bic"]])
