"""Tests of dependence between raw counts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skcount.inference import dependence_tests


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
