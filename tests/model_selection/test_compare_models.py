"""Models side by side, in sample and cross-validated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skcount import (
    MultivariateINARRegressor,
    SarmanovGLM,
)
from skcount.model_selection import PanelSplit, compare_models
from tests import zoo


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
