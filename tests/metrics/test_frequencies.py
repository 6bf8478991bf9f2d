"""Frequency tables and their chi-square test."""

import pytest
from numpy.testing import assert_allclose

from skcount import (
    metrics,
)
from tests import zoo


def test_published_chi_square():
    paper = zoo.reference("papers")["goodness_of_fit"]
    result = metrics.goodness_of_fit(paper)
    assert result.df == paper["df"]
    assert result.statistic == pytest.approx(paper["statistic"], abs=5e-3)
    assert result.pvalue == pytest.approx(paper["pvalue"], abs=5e-4)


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
