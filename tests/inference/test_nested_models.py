"""Which pairs of models count as nested, and tests of a term in a model without an intercept."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

from skcount import SarmanovGLM
from skcount.inference import likelihood_ratio_test, term_tests
from tests import zoo


@pytest.mark.slow
def test_shapes_and_omega_are_tested_together_unless_omega_joins_gamma_effects():
    X, y = zoo.panel("stationary", 60)
    null = zoo.blank("glm", order=0, margins="poisson", dependence="none").fit(X, y)
    result = likelihood_ratio_test(null, zoo.blank("glm", order=0).fit(X, y))
    assert result.boundary == ["shape[fire]", "shape[water]"]
    assert_allclose(result.pvalue, stats.chi2.sf(result.statistic, [1, 2, 3]) @ [0.25, 0.5, 0.25])
    effects = zoo.blank("stationary", dependence="none").fit(X, y)
    assert likelihood_ratio_test(null, effects).df == 2
    with pytest.raises(ValueError, match="no meaning under the first"):
        likelihood_ratio_test(null, zoo.blank("stationary").fit(X, y))


def test_the_larger_model_may_fit_worse_only_by_rounding():
    X, y = np.repeat([[0], [1]], 3, axis=0), [1, 0, 2, 1, 3, 4]
    small, large = (SarmanovGLM(margins="poisson", features=used).fit(X, y) for used in ([], [0]))

    def worse_by(loss):
        params = large.get_fitted_params()
        params["fit"]["log_likelihood"] = small.log_likelihood_ - loss
        return likelihood_ratio_test(small, clone(large).set_fitted_params(**params))

    assert (worse_by(0.004).statistic, worse_by(0.004).pvalue) == (0, 1)
    with pytest.raises(ValueError, match=r"fits worse, by 0\.006"):
        worse_by(0.006)


def test_without_an_intercept_a_factor_is_tested_for_equal_levels():
    X, claims = pd.DataFrame({"zone": [*"abc"]}), np.array([10, 20, 45])
    model = SarmanovGLM(margins="poisson", fit_intercept=False).fit(X, claims)
    # The logarithm of a Poisson count has the variance 1 / count.
    wald = claims @ (np.log(claims) - np.average(np.log(claims), weights=claims)) ** 2
    found = term_tests(model).loc[("y0", "zone"), ["statistic", "df", "p_value"]]
    assert_allclose(found.astype(float), [wald, 2, stats.chi2.sf(wald, 2)], rtol=1e-4)
