"""Life inside scikit-learn: its checks, its meta-estimators, and the traps among them."""

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import ConvergenceWarning
from sklearn.inspection import permutation_importance
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    cross_val_predict,
    cross_val_score,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import skcount
from skcount.metrics import log_likelihood_scorer, neg_poisson_deviance_scorer
from skcount.model_selection import PanelSplit
from tests import zoo

pytestmark = pytest.mark.filterwarnings("ignore:The estimate of .* ran to a limit")


class ForChecks:
    """Rounds the checks' targets, and gives every row an unknown past."""

    def _targets(self, y):
        if y is None or (y := np.asarray(y)).dtype.kind == "c":
            return y
        counts = np.abs(np.round(y.astype(float)))
        return counts if hasattr(self, "predict_proba") else counts + 1

    def fit(self, X, y, sample_weight=None):
        return super().fit(X, self._targets(y), sample_weight, y_lag=np.nan)

    def score(self, X, y, sample_weight=None):
        return super().score(X, self._targets(y), sample_weight, y_lag=np.nan)

    def predict(self, X):
        return super().predict(X, y_lag=np.nan)


class CountsForChecks(ForChecks):
    def predict_proba(self, X):
        return super().predict_proba(X, y_lag=np.nan)


def thin_subclass(name):
    model = zoo.blank(name, **dict.fromkeys(zoo.ROLES), alpha=0.01)
    if name == "gb2":
        # The checks have no subjects, and some have features enough to reproduce y exactly.
        # Under a weak penalty, a density then has no maximum.
        model.set_params(random_effects=False, alpha=50.0)
    bases = (ForChecks if name in zoo.AMOUNTS else CountsForChecks, type(model))
    subclass = type("Checked" + type(model).__name__, bases, {"__module__": __name__})
    globals()[subclass.__name__] = subclass  # so that it can be pickled
    return subclass(**model.get_params())


def expected_failures(estimator):
    reason = "the check takes any estimator with predict_proba for a classifier"
    checks = (
        "regressors_no_decision_function",
        "estimator_sparse_array",
        "estimator_sparse_matrix",
    )
    return {f"check_{check}": reason for check in checks if hasattr(estimator, "predict_proba")}


def estimator_checks(quick):
    """scikit-learn's checks of every class, marked slow for all but the ``quick`` ones."""
    cases = []
    for name in zoo.CLASSES:
        checks = parametrize_with_checks(
            [thin_subclass(name)], expected_failed_checks=expected_failures
        )
        slow = [] if name in quick else [pytest.mark.slow]
        for case in checks.args[1]:
            case = case if hasattr(case, "marks") else pytest.param(*case)
            cases.append(pytest.param(*case.values, marks=[*case.marks, *slow]))
    return pytest.mark.parametrize(checks.args[0], cases, **checks.kwargs)


@pytest.mark.filterwarnings("ignore::skcount.exceptions.UnboundedEstimateWarning")
@estimator_checks(quick=["inar"])
def test_estimator_checks(estimator, check):
    is_gb2 = isinstance(estimator, skcount.GB2CopulaRegressor)
    if is_gb2 and check.func.__name__ == "check_regressor_multioutput":
        # 80 parameters for 11 rows: hundreds of iterations find no optimum, and the fit says so.
        with pytest.warns(ConvergenceWarning):
            check(clone(estimator).set_params(max_iter=10))
    else:
        check(estimator)


def scaled(model, columns=("age",)):
    scaler = make_column_transformer((StandardScaler(), list(columns)), remainder="passthrough")
    return make_pipeline(scaler.set_output(transform="pandas"), model)


@pytest.mark.slow
@pytest.mark.parametrize("name", zoo.CLASSES)
def test_columns_work_everywhere(name, tmp_path):
    X, y = zoo.panel(name, 100, m=1 if name in ("gb2", "copula") else 2)
    model, cv, past = zoo.blank(name, tol=1e-14), PanelSplit("year", 2), X["year"] < 2023
    by_hand = [
        clone(model).fit(X.iloc[a], y.iloc[a]).score(X.iloc[b], y.iloc[b]) for a, b in cv.split(X)
    ]
    assert_allclose(cross_validate(scaled(model), X, y, cv=cv)["test_score"], by_hand, rtol=1e-6)

    grid = {scaled(model).steps[-1][0] + "__alpha": [0.0, 10.0]}
    search = GridSearchCV(scaled(model), grid, cv=cv, scoring=log_likelihood_scorer, n_jobs=2).fit(
        X, y
    )
    assert_allclose(search.cv_results_["mean_test_score"][0], np.mean(by_hand), rtol=1e-6)
    joblib.dump(search, tmp_path / "search.joblib")
    assert_allclose(
        joblib.load(tmp_path / "search.joblib", mmap_mode="r").predict(X), search.predict(X)
    )
    if name in zoo.COUNTS:
        assert_allclose(skcount.predict_distribution(search, X).mean(), search.predict(X))
        assert search.predict_proba(X).shape == (len(X), len(search.best_estimator_[-1].support_))

    train, test = next(KFold(2).split(X))
    means = cross_val_predict(model, X, y, cv=KFold(2))[test]
    assert_allclose(means, clone(model).fit(X.iloc[train], y.iloc[train]).predict(X.iloc[test]))

    model.fit(X[past], y[past])
    drops = permutation_importance(model, X[~past], y[~past], n_repeats=2, random_state=0)
    importance = pd.Series(drops.importances_mean, X.columns)
    assert (importance["policy"] != 0) == (name in zoo.CLASSES_WITH_PAST) and not importance["year"]


def arrays(name):
    X, y = zoo.panel(name)
    lags = skcount.add_lags(X, y, id_col="policy", time_col="year").filter(like="_lag").to_numpy()
    inputs = {"y_lag": lags, "exposure": X["exposure"].to_numpy()}
    return (
        zoo.blank(name, **dict.fromkeys(zoo.ROLES)),
        X[["age", "urban"]].to_numpy(),
        y.to_numpy(),
        inputs,
    )


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def fold_scores(model, X, y, inputs, cv):
    def cut(rows):
        return {key: value[rows] for key, value in inputs.items()}

    return [
        clone(model).fit(X[a], y[a], **cut(a)).score(X[b], y[b], **cut(b)) for a, b in cv.split(X)
    ]


@pytest.mark.parametrize(
    "name",
    zoo.slow_except(
        ["inar", "glm", "mvnb", "dynamic", "stationary", "poisson_gamma"], "inar", "glm"
    ),
)
def test_keywords_are_routed_without_asking(routing, name):
    model, X, y, inputs = arrays(name)
    expected, pipeline = (
        fold_scores(model, X, y, inputs, KFold(2)),
        make_pipeline(StandardScaler(), model),
    )
    for scoring in (None, log_likelihood_scorer):
        assert_allclose(
            cross_val_score(pipeline, X, y, cv=2, params=inputs, scoring=scoring),
            expected,
            rtol=1e-6,
        )
    scorers = {"log_likelihood": log_likelihood_scorer, "deviance": neg_poisson_deviance_scorer}
    search = GridSearchCV(model, {"alpha": [0]}, cv=2, scoring=scorers, refit="log_likelihood")
    assert_allclose(search.fit(X, y, **inputs).best_score_, np.mean(expected))
    pipeline.fit(X, y, **inputs)
    assert_allclose(
        pipeline.predict(X, **inputs),
        skcount.predict_distribution(search, X, **inputs).mean(),
        rtol=1e-5,
    )
    assert_allclose(pipeline.predict_proba(X, **inputs).sum(axis=1), 1)


def test_times_are_routed_to_the_splitter(routing):
    X, y = zoo.panel("inar")
    inputs = {"ids": X["policy"], "time": X["year"], "exposure": X["exposure"]}
    model = zoo.blank("inar", **dict.fromkeys(zoo.ROLES))
    routed = cross_val_score(
        model, X[["age", "urban"]], y, cv=PanelSplit(n_splits=2), params=inputs
    )
    assert_allclose(routed, cross_val_score(zoo.blank("inar"), X, y, cv=PanelSplit("year", 2)))


def test_trap_params_reach_fit_but_not_score():
    model, X, y, inputs = arrays("inar")
    for keyword, message in (
        ("y_lag", "needs each row's past"),
        ("exposure", "fitted with exposure"),
    ):
        model.set_params(thinning="diagonal" if keyword == "y_lag" else "none")
        with pytest.raises(ValueError, match=f"{message}.*metadata routing"):
            cross_validate(model, X, y, params={keyword: inputs[keyword]}, error_score="raise")


def test_trap_pipeline_score_needs_sample_weight(routing):
    model, X, y, inputs = arrays("inar")
    pipeline = make_pipeline(FunctionTransformer(), model).fit(X, y, **inputs)
    assert pipeline.score(X, y, **inputs) == model.score(X, y, **inputs)


def test_trap_a_plain_callable_scorer_gets_no_metadata(routing):
    model, X, y, inputs = arrays("inar")
    with pytest.raises(ValueError, match="is called without"):
        cross_validate(
            model,
            X,
            y,
            params=inputs,
            scoring=lambda m, X, y, **kw: m.score(X, y, **kw),
            error_score="raise",
        )


def test_trap_nothing_is_routed_to_predict(routing):
    model, X, y, inputs = arrays("inar")
    with pytest.raises(ValueError, match="is called without"):
        cross_val_predict(model, X, y, params=inputs)
    search = GridSearchCV(model, {"alpha": [0]}, cv=2).fit(X, y, **inputs)
    with pytest.raises(TypeError, match="unexpected keyword"):
        search.predict(X, y_lag=inputs["y_lag"])
    with pytest.raises(ValueError, match="is called without"):
        search.predict(X)


@pytest.mark.parametrize("targets", ["fire", ["fire", "water"]])
def test_trap_cross_val_predict_proba_fails_loudly(targets):
    X, y = zoo.panel("inar")
    with pytest.raises(AttributeError, match="classes_"):
        cross_val_predict(zoo.blank("inar"), X, y[targets], method="predict_proba")


@pytest.mark.parametrize("column", ["year", "exposure", "fire_lag1"])
def test_trap_a_scaler_on_a_role_column(column):
    X, y = zoo.panel("inar")
    X = skcount.add_lags(X, y, id_col="policy", time_col="year")
    with pytest.raises(ValueError, match=f"'standardscaler__{column}'.*scaler"):
        scaled(zoo.blank("inar", lag_cols=["fire_lag1", "water_lag1"]), [column]).fit(X, y)


def test_trap_an_ending_must_be_unique():
    X, y = zoo.panel("inar")
    with pytest.raises(ValueError, match="could be any of"):
        zoo.blank("inar").fit(X.rename(columns={"policy": "a__policy", "urban": "b__policy"}), y)


def test_split_by_policy():
    X, y = zoo.panel("dynamic")
    scores = cross_val_score(zoo.blank("dynamic"), X, y, cv=GroupKFold(2), groups=X["policy"])
    train, test = next(GroupKFold(2).split(X, groups=X["policy"]))
    model = zoo.blank("dynamic").fit(X.iloc[train], y.iloc[train]).clear_history()
    assert_allclose(scores[0], model.score(X.iloc[test], y.iloc[test]))


def test_panel_split():
    X = pd.DataFrame({"year": [2004, 2001, 2003, 2000, 2002, 2004]})
    splits = [(a.tolist(), b.tolist()) for a, b in PanelSplit(time_col="year").split(X)]
    assert splits == [([1, 3], [4]), ([1, 3, 4], [2]), ([1, 2, 3, 4], [0, 5])]
    assert PanelSplit("year").get_n_splits(X[:2]) == 1
    for n_splits, rows in ((5, X), (None, X[:1])):
        with pytest.raises(ValueError, match="periods, but the data have"):
            list(PanelSplit("year", n_splits).split(rows))
