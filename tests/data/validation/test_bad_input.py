"""Bad or ambiguous input gets an error that names the column, the row and the remedy."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from skcount import (
    DynamicSarmanov,
    GB2CopulaRegressor,
    MultivariateINARRegressor,
    SarmanovGLM,
    StationarySarmanov,
)
from tests import zoo


def spoiled(table, column, value):
    table = table.astype({column: object if isinstance(value, str) else float})
    table.loc[[7, 9], column] = value
    return table


BAD_X = {
    "NaN feature": (lambda X: spoiled(X, "age", np.nan), r"'age'.*NaN.*row 7 and 1 more.*Impute"),
    "infinite feature": (lambda X: spoiled(X, "age", np.inf), r"'age'.*inf.*row 7.*Impute"),
    "negative exposure": (
        lambda X: spoiled(X, "exposure", -1),
        r"'exposure'.*negative.*row 7.*scaler",
    ),
    "missing exposure": (lambda X: spoiled(X, "exposure", np.nan), r"'exposure'.*missing.*row 7"),
    "claim on zero exposure": (
        lambda X: X.assign(exposure=0),
        r"'fire'.*zero exposure.*row \d.*[Cc]orrect",
    ),
    "missing id": (lambda X: spoiled(X, "policy", np.nan), r"'policy'.*missing id.*row 7.*Give"),
    "rounded ids": (
        lambda X: X.assign(policy=X["policy"] + 2.0**53),
        r"'policy'.*too large.*integers",
    ),
    "fractional time": (lambda X: spoiled(X, "year", 2020.5), r"'year'.*fractional.*row 7.*scaler"),
    "missing time": (lambda X: spoiled(X, "year", np.nan), r"'year'.*missing.*row 7"),
    "duplicate": (
        lambda X: X.iloc[np.r_[:9, 2, 10 : len(X)]].reset_index(drop=True),
        r"Duplicate \(id, time\).*row 9 repeats row 2.*'policy'.*'year'.*one row",
    ),
    "dates without freq": (
        lambda X: X.assign(year=pd.to_datetime(X["year"].astype(str))),
        r"'year'.*dates.*freq",
    ),
    "decimal comma": (
        lambda X: X.assign(age=X["age"].astype(str).str.replace(".", ",")),
        r"'age'.*numbers.*row 0",
    ),
    "a stray word among numbers": (
        lambda X: spoiled(X, "age", "unknown"),
        r"'age'.*numbers.*'unknown' in row 7",
    ),
}
BAD_IN_FIT = {
    "times never one apart": (
        lambda X: X.assign(year=X["year"] * 10),
        r"'year'.*never one apart.*consecutively",
    ),
    "id as a feature": (
        lambda X: X.assign(name=[f"c{i}" for i in X.index]),
        r"'name'.*looks like an id.*id_col",
    ),
    "date as a feature": (lambda X: X.assign(born=pd.Timestamp(2000, 1, 1)), r"'born'.*dates"),
    "missing role column": (lambda X: X.drop(columns="year"), r"time_col.*'year'"),
    "repeated name": (lambda X: X.rename(columns={"urban": "age"}), r"two columns named 'age'"),
}
BAD_Y = {
    "fractional": (
        0.5,
        r"'water'.*fractional count: 0.5 in row 7.*counts and their exposure.*not frequencies",
    ),
    "negative": (-1, r"'water'.*negative count.*row 7.*whole numbers"),
    "missing": (np.nan, r"'water'.*missing.*row 7.*Drop the row"),
    "text": ("two", r"'water'.*must hold numbers: 'two' in row 7.*to_numeric"),
    "too large": (10**6 + 1, r"'water'.*above the limit.*row 7"),
}
every_class = pytest.mark.parametrize("name", zoo.CLASSES)


def refused(name, X, y, message, also_in_score=True):
    model = zoo.truth(name).update(*zoo.panel(name))
    before = pickle.dumps(model)
    for method in (model.fit, model.score, model.update)[: 3 if also_in_score else 1]:
        with pytest.raises(ValueError, match=message):
            method(X, y)
    assert pickle.dumps(model) == before


@pytest.mark.parametrize("fault", BAD_X | BAD_IN_FIT)
@pytest.mark.parametrize("name", zoo.slow_except(zoo.CLASSES_WITH_PAST, "inar", "glm", "gb2"))
def test_bad_features_and_roles(name, fault):
    (X, y), (spoil, message) = zoo.panel(name), (BAD_X | BAD_IN_FIT)[fault]
    refused(name, spoil(X), y, message, also_in_score=fault in BAD_X)


@pytest.mark.parametrize("fault", BAD_Y)
@pytest.mark.parametrize("name", zoo.COUNT_CLASSES)
def test_bad_counts(name, fault):
    (X, y), (value, message) = zoo.panel(name), BAD_Y[fault]
    refused(name, X, spoiled(y, "water", value), message)


@every_class
def test_misaligned_or_leaking_targets(name):
    X, y = zoo.panel(name)
    refused(
        name, X, y.sample(frac=1, random_state=0), r"index of y is a reordering.*y.loc\[X.index\]"
    )
    refused(name, X, y[1:], "inconsistent numbers")
    refused(name, X.assign(fire=y["fire"]), y, "'fire'.*also a target", False)
    refused(name, X.assign(claims=y["water"]), y, "'claims'.*equals target 'water'", False)
    with pytest.raises(ValueError, match="targets are"):
        zoo.truth(name).score(X, y.rename(columns={"fire": "smoke"}))


@pytest.mark.parametrize(
    "name",
    zoo.slow_for(
        zoo.CLASSES_WITH_PAST, "gb2", "credibility", "copula", "dynamic", "poisson_normal"
    ),
)
def test_nothing_is_dropped_in_silence(name):
    X, y = zoo.panel(name, 30)
    features, past = X[["age", "urban"]], {"ids": X["policy"], "time": X["year"]}
    model = zoo.blank(name, **dict.fromkeys(zoo.ROLES))
    with pytest.raises(NotFittedError):
        model.predict(features)
    with pytest.raises(ValueError, match=r"needs each row's past.*y_lag.*id_col"):
        model.fit(features, y)
    with zoo.tolerating_limits(model):
        model.fit(features, y, exposure=X["exposure"], **past)
    with pytest.raises(ValueError, match=r"fitted with exposure.*exposure=1"):
        model.predict(features, **past)
    with pytest.raises(ValueError, match=r"called without.*NaN for a new customer"):
        model.score(features, y, exposure=1)
    with pytest.raises(ValueError, match="must both have ids"):
        model.predict(features, exposure=1, time=X["year"])
    with pytest.raises(ValueError, match="no past would be found"):
        model.predict(features, exposure=1, time=X["year"], ids=X["policy"].astype(str))
    with pytest.raises(ValueError, match="units"):
        model.predict(
            features,
            exposure=1,
            ids=X["policy"],
            time=pd.PeriodIndex(X["year"].astype(str), freq="Y"),
        )
    with pytest.raises(TypeError, match="exposures"):
        model.pointwise_log_likelihood(features, y, exposures=1)
    with pytest.raises(ValueError, match=r"\['extra'\].*unseen"):
        model.predict(features.assign(extra=1), exposure=1, **past)
    with pytest.raises(ValueError, match=r"lacks the features \['age'\]"):
        model.predict(features[["urban"]], exposure=1, **past)


@every_class
def test_an_input_given_both_ways(name):
    X, y = zoo.panel(name)
    for call in (zoo.blank(name).fit, zoo.truth(name).score):
        with pytest.raises(ValueError, match="exposure is given twice"):
            call(X, y, exposure=1)


@every_class
@pytest.mark.parametrize(
    "option", [{"alpha": -1}, {"cov_type": "sandwich"}, {"max_iter": 0}, {"n_jobs": 0}]
)
def test_bad_options(name, option):
    with pytest.raises(ValueError, match=f"'{next(iter(option))}' parameter"):
        zoo.blank(name, **option).fit(*zoo.panel(name))


@pytest.mark.parametrize("name", zoo.slow_for(zoo.CLASSES, "gb2", "copula"))
def test_a_real_failure_to_converge_warns(name):
    X, y = zoo.panel(name, 30)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        model = zoo.blank(name, max_iter=1).fit(X, y)
    assert not model.converged_ and model.n_iter_ == 1


@pytest.mark.parametrize("name", zoo.FULL_HISTORY)
def test_weights_must_be_constant_within_an_id(name):
    X, y = zoo.panel(name)
    with pytest.raises(ValueError, match=r"sample_weight varies within an id.*row 1"):
        zoo.blank(name).fit(X, y, sample_weight=1 + X.index % 2)


def test_options_changed_after_the_fit():
    X, y = zoo.panel("glm_frailty")
    model = zoo.blank("glm_frailty").fit(X, y).set_params(kernel="counts")
    with pytest.raises(ValueError, match=r"\['kernel'\] were changed after the fit"):
        model.predict(X)


def test_bad_lags():
    model, X = MultivariateINARRegressor(order=2), np.zeros((3, 1))
    for lags, message in [
        ([[1, 1]] * 3, "needs 2 past periods"),
        ([[1, 1, 1, 1]] * 3, r"4 columns for 2 targets"),
        (np.ones((3, 2, 3)), r"\(rows, lags, 2 targets\)"),
        (np.full((3, 2, 2), 0.5), "fractional.*row 0.*scaler"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(X, [[1, 2]] * 3, y_lag=lags)


def test_nan_in_a_sparse_matrix_and_an_index_label_in_the_message():
    with pytest.raises(ValueError, match=r"Column 1 of X.*NaN in row 2"):
        SarmanovGLM().fit(sparse.csr_array([[0, 1], [1, 0], [0, np.nan]]), [0, 1, 2])
    with pytest.raises(ValueError, match=r"row 1 \(index b\)"):
        SarmanovGLM().fit([[0], [1]], pd.Series([1, -1], index=["a", "b"]))


@pytest.mark.slow
def test_limits_are_refused_before_any_large_allocation():
    X, time = np.zeros((4, 1)), {"time": np.arange(4)}
    for estimator in (MultivariateINARRegressor, SarmanovGLM, DynamicSarmanov, StationarySarmanov):
        with pytest.raises(ValueError, match=r"at most 8 targets.*dependence=\"none\""):
            estimator().fit(X, np.ones((4, 9)), **time)
    with pytest.raises(ValueError, match=r"limit of 10,000.*thinning=\"none\""):
        MultivariateINARRegressor().fit(X, [1, 2, 10_001, 3], **time)
    with pytest.raises(ValueError, match=r"y_lag.*limit of 10,000"):
        MultivariateINARRegressor().fit(X, [1, 2, 3, 4], y_lag=[1, 2, 10_001, 3])
    with pytest.raises(ValueError, match=r"at most 3 responses.*random_effects=False"):
        GB2CopulaRegressor().fit(X, np.ones((4, 4)), **time)
    with pytest.raises(ValueError, match=r"limit of 4 GiB.*Lower max_count"):
        SarmanovGLM(max_count=10**4).fit(X, np.ones((4, 3)))
    with pytest.raises(ValueError, match=r"Hessian.*limit of 4 GiB.*fewer features"):
        SarmanovGLM().fit(sparse.eye_array(4, 30_000), [1, 2, 3, 4])
    model = SarmanovGLM(max_count=999, margins="poisson", dependence="none")
    model.set_fitted_params(intercept=[0, 0], coef=[[0], [0]])
    for counts in (None, np.zeros((10**6, 2))):
        with pytest.raises(ValueError, match="limit of 4 GiB"):
            model.predict_proba(np.zeros((10**5, 1)), counts)
