"""scikit-learn's wrappers and routing: what works, and the traps that get a warning."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.compose import TransformedTargetRegressor
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, HalvingGridSearchCV, KFold, cross_val_score
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline

from skcount import MultivariateINARRegressor, SarmanovGLM, add_lags, metrics, predict_distribution
from skcount.exceptions import ColumnMatchingWarning, ModelSelectionWarning
from skcount.inference import likelihood_ratio_test
from skcount.model_selection import PanelSplit, compare_models
from skcount.ratemaking import explain, portfolio_distribution, premium_table
from tests import zoo


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def static():
    X, y = zoo.panel("glm_frailty", 200)
    return X[["age", "urban"]].to_numpy(), y, X["exposure"].to_numpy()


class LogExposure(TransformerMixin, BaseEstimator):
    def fit_transform(self, X, y=None, exposure=None):
        return self.fit(X).transform(X, exposure)

    def fit(self, X, y=None):
        self.fitted_ = True
        return self

    def transform(self, X, exposure=None):
        return np.column_stack([X, np.zeros(len(X)) if exposure is None else np.log(exposure)])


@pytest.mark.parametrize("is_offset", [True, False])
def test_a_pipelines_transformers_get_their_metadata(routing, is_offset):
    (X, y, exposure), last = static(), SarmanovGLM()
    for method in ("fit", "predict", "score"):
        getattr(last, f"set_{method}_request")(exposure=is_offset)
    last.set_score_request(sample_weight=True)
    model = make_pipeline(LogExposure().set_transform_request(exposure=True), last)
    expected = model.fit(X, y, exposure=exposure).predict(X, exposure=exposure)
    assert_allclose(predict_distribution(model, X, exposure=exposure).mean(), expected)
    assert_allclose(explain(model, X, exposure=exposure)["prediction"], expected.ravel())
    assert_allclose(portfolio_distribution(model, X, exposure=exposure).mean(), expected.sum())
    score = model.score(X, y, sample_weight=np.ones(len(X)), exposure=exposure)
    assert_allclose(metrics.log_likelihood_scorer(model, X, y, exposure=exposure), score)
    half = premium_table(model, X[:1], exposure=0.5)["mean"].iloc[:, :2]
    assert_allclose(half, model.predict(X[:1], exposure=np.array([0.5])))


def test_a_scorer_takes_aliases_and_can_leave_the_weights_out(routing):
    (X, y, exposure), weights = static(), np.resize([1, 5], len(static()[0]))
    model = SarmanovGLM().set_fit_request(exposure="years", sample_weight=True)
    model.set_score_request(exposure="years", sample_weight=False)
    scorer = metrics.make_count_scorer("log_likelihood")
    assert scorer.set_score_request(exposure="years", sample_weight=False) is scorer
    params = {"years": exposure, "sample_weight": weights}
    explicit, default = (
        cross_val_score(model, X, y, cv=2, params=params, scoring=s) for s in (scorer, None)
    )
    assert_allclose(explicit, default)
    assert metrics.make_count_scorer("log_likelihood").requests == ()
    with pytest.raises(TypeError, match="Unexpected metadata"):
        scorer.set_score_request(weights=True)


def test_a_frozen_model_is_seen_through():
    X, y, _ = static()
    small = SarmanovGLM(kernel="frailty", features={"fire": []}).fit(X, y)
    large = FrozenEstimator(make_pipeline(SarmanovGLM()).fit(X, y))
    assert_allclose(predict_distribution(large, X).mean(), large.predict(X))
    with pytest.raises(ValueError, match="not nested"):
        likelihood_ratio_test(FrozenEstimator(small), large)
    with pytest.warns(ModelSelectionWarning, match="scores are in sample"):
        compare_models([large], X, y, cv=2)


@pytest.mark.parametrize("name", zoo.slow_for(zoo.COUNT_CLASSES, "copula"))
def test_distributions_can_be_pickled_and_copied(name):
    X, y = zoo.panel(name, 8)
    joint = zoo.truth(name).predict_distribution(X, y=y)
    for original in (joint, joint.total(), joint.marginal(0).sum()):
        for other in (pickle.loads(pickle.dumps(original)), copy.deepcopy(original)):
            assert_array_equal(other.var(), original.var())


def test_a_search_that_lost_candidates_or_pasts_says_so():
    X, y = zoo.panel("inar", 200)
    lags = add_lags(X, y, id_col="policy", time_col="year").filter(like="_lag").to_numpy()
    search = GridSearchCV(MultivariateINARRegressor(), {"thinning": ["none", "diagonal"]}, cv=2)
    with pytest.warns(UserWarning):
        search.fit(X[["age"]], y, y_lag=lags)
    with pytest.warns(ModelSelectionWarning, match="could not score 1 of its candidates"):
        predict_distribution(search, X[["age"]], y_lag=lags)
    halving = HalvingGridSearchCV(
        zoo.blank("inar"), {"order": [1, 2]}, cv=PanelSplit("year", 1), random_state=0
    ).fit(X, y)
    with pytest.warns(ModelSelectionWarning, match="lack most of their past"):
        predict_distribution(halving, X)


def test_wrappers_that_remove_the_targets_names_get_a_warning():
    X, y = zoo.panel("inar", 3000)
    wide = add_lags(X, y, id_col="policy", time_col="year").filter(regex="^age|_lag")
    swapped = MultivariateINARRegressor(lag_cols=["water_lag1", "fire_lag1"])
    with pytest.warns(ColumnMatchingWarning, match="suggest another pairing"):
        TransformedTargetRegressor(swapped).fit(wide, y)
    wide.columns = ["age", "old_fire", "old_water"]
    model = MultivariateINARRegressor(lag_cols=["old_fire", "old_water"])
    assert TransformedTargetRegressor(model).fit(wide, y).regressor_.thinning_[0, 0, 0] > 0.2
    with pytest.warns(ColumnMatchingWarning, match="those of several targets"):
        MultiOutputRegressor(model).fit(wide, y)
    with pytest.warns(ColumnMatchingWarning, match="those of several targets"):
        model.fit(wide, y["fire"])


def test_selectors_pick_the_right_columns_by_importances():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(1000, 4)), columns=["exposure", "noise", "a", "b"])
    X = X.assign(exposure=rng.uniform(0.5, 1, 1000), a=1000 * X["a"])
    y = rng.poisson(X["exposure"] * np.exp(X["a"] / 2000 + X["b"] / 2))
    model, getter = SarmanovGLM(exposure_col=0), {"importance_getter": "importances_"}
    for selector in (
        RFE(model, n_features_to_select=3, **getter),
        SelectFromModel(model, **getter),
    ):
        assert list(selector.fit(X, y).get_feature_names_out()) == ["exposure", "a", "b"]


@pytest.mark.slow
def test_a_row_is_evidence_once_however_often_it_is_tested():
    (X, y, _), exposure = static(), pd.Series({"fire": 1.0, "water": 0.5})
    models, folds = [SarmanovGLM(), SarmanovGLM(features=[0])], list(KFold(3).split(X))
    once, thrice = (compare_models(models, X, y, cv=folds * k, exposure=exposure) for k in (1, 3))
    assert_allclose(thrice, once)
