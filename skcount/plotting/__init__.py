"""Plots, as ``...Display.from_estimator`` classes. They need the ``plot`` extra, matplotlib."""

from skcount.plotting._diagnostics import PPPlotDisplay, ResidualQQDisplay, TPlotDisplay
from skcount.plotting._frequencies import DecileDisplay, FrequencyDisplay, JointProbabilityDisplay
from skcount.plotting._relativities import RelativityDisplay
from skcount.plotting._tariff import PremiumPathDisplay

__all__ = [
    "DecileDisplay",
    "FrequencyDisplay",
    "JointProbabilityDisplay",
    "PPPlotDisplay",
    "PremiumPathDisplay",
    "RelativityDisplay",
    "ResidualQQDisplay",
    "TPlotDisplay",
]
