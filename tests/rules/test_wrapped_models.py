"""Rule 8: every function that takes a model also takes a fitted Pipeline or search."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skcount import GB2CopulaRegressor, SarmanovGLM, ratemaking
from skcount.model_selection import PanelSplit
from tests import zoo
from tests.rules import books
from tests.rules.calls import CALLS, EVERY_KIND, assert_same, check_each


def in_a_pipeline(model):
    """The model behind a step without which it cannot read the rows of `in_other_words`."""
    return make_pipeline(FunctionTransformer(_urban_as_a_number), model)


def _urban_as_a_number(X):
    return X.assign(urban=X["urban"].map({"town": 1, "country": 0, 1: 1, 0: 0}))


def in_other_words(book):
    return book.assign(urban=np.where(book.X["urban"], "town", "country"))


def as_a_search(model):
    """A search over one candidate, as it is after its fit."""
    search = GridSearchCV(model, {}, cv=PanelSplit("year", 1), error_score="raise")
    search.best_estimator_ = model
    return search


@pytest.mark.parametrize("case", zoo.slow_except(EVERY_KIND, "glm"))
def test_a_search_over_a_pipeline_gives_what_its_estimator_gives(case):
    book = books.simulated(case)
    pipeline = in_a_pipeline(books.fitted(case))
    pipeline[0].fit(book.X)
    model = as_a_search(pipeline)

    def check(call):
        assert_same(
            call(model, in_other_words(call.book(case))), call.usual(case), **call.tolerances
        )

    check_each(
        case, check, lambda c: c.model == "argument" and c is not CALLS["skcount.save_model"]
    )


WRAPPERS = {
    "search": lambda model: GridSearchCV(model, {"alpha": [0.0]}, cv=PanelSplit("year", 1)),
    "pipeline": make_pipeline,
    "search in a pipeline": lambda model: make_pipeline("passthrough", WRAPPERS["search"](model)),
}


@pytest.mark.slow
@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("is_frozen", [False, True])
def test_every_kind_of_wrapper(wrapper, is_frozen):
    model = books.fit(WRAPPERS[wrapper](books.blank("glm")), books.simulated("glm"))
    model = FrozenEstimator(model) if is_frozen else model

    def check(call):
        assert_same(call(model, call.book("glm")), call.usual("glm"), **call.tolerances)

    check_each("glm", check, lambda c: c.model == "argument" and not (is_frozen and c.refits))


def test_a_pipelines_transformers_are_not_left_out_of_a_saved_model():
    with pytest.raises(TypeError, match="not FunctionTransformer"):
        CALLS["skcount.save_model"](in_a_pipeline(books.fitted("glm")), books.held_out("glm"))


@pytest.mark.parametrize("wrap", [make_pipeline, FrozenEstimator, as_a_search])
def test_a_wrapped_model_of_the_costs_keeps_its_targets_names(wrap):
    costs = GB2CopulaRegressor(random_effects=False).set_fitted_params(
        intercept=[5.0, 7.0],
        coef=[[0.1], [0.2]],
        a=[3.0, 3.0],
        p=[1.0, 1.0],
        q=[1.0, 1.0],
        correlation=0.0,
        feature_names=["age"],
        target_names=["water", "fire"],
    )
    X = books.held_out("glm").X[["age"]]
    model = SarmanovGLM(dependence="none").fit(X, books.held_out("glm").y)
    premiums = ratemaking.loaded_premiums(model, X, claim_cost=wrap(costs))
    assert_allclose(premiums[books.TARGETS], model.predict(X) * costs.predict(X)[:, ::-1])
