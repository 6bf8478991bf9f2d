"""Tests: between nested models, of dependence in raw counts, and of a fitted copula."""

from skcount.inference._dependence import dependence_tests, t_plot_test
from skcount.inference._likelihood_ratio import LikelihoodRatioTest, likelihood_ratio_test

__all__ = ["LikelihoodRatioTest", "dependence_tests", "likelihood_ratio_test", "t_plot_test"]
