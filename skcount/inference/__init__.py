"""Descriptions and tests: of raw counts, of a model's terms and coupling, and between models."""

from skcount.inference._dependence import dependence_tests, t_plot_test
from skcount.inference._describe import PanelDescription, describe_panel
from skcount.inference._likelihood_ratio import LikelihoodRatioTest, likelihood_ratio_test
from skcount.inference._omega import omega_bounds
from skcount.inference._terms import term_tests

__all__ = [
    "LikelihoodRatioTest",
    "PanelDescription",
    "dependence_tests",
    "describe_panel",
    "likelihood_ratio_test",
    "omega_bounds",
    "t_plot_test",
    "term_tests",
]
