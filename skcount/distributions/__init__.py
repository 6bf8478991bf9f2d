"""Predictive distributions, as returned by ``predict_distribution``."""

from skcount.distributions._joint import JointDistribution
from skcount.distributions._portfolio import PortfolioDistribution
from skcount.distributions._univariate import CountDistribution

__all__ = ["CountDistribution", "JointDistribution", "PortfolioDistribution"]
