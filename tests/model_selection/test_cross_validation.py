"""Out-of-fold probabilities and scores."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, PredefinedSplit, cross_val_score

from skcount import (
    DynamicSarmanov,
    SarmanovGLM,
)
from skcount.model_selection import PanelSplit, cross_val_predict_proba
from tests import zoo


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


def test_each_row_gets_the_probabilities_of_the_other_fold():
    X, y = np.zeros((4, 1)), [0, 3, 1, 2]
    model, cv = SarmanovGLM(margins="poisson", max_count=2), PredefinedSplit([1, 0, 1, 0])
    distribution = stats.poisson([2.5, 0.5, 2.5, 0.5])
    table = cross_val_predict_proba(model, X, y, cv=cv)
    assert_allclose(table.T, [distribution.pmf(0), distribution.pmf(1), distribution.sf(1)])
    table = cross_val_predict_proba(model, X, y, cv=cv, counts=[[5], [2]])
    assert_allclose(table.T, [distribution.pmf(5), distribution.pmf(2)])
