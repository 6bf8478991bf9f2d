"""Plots, as ``...Display.from_estimator`` classes. They need the ``plot`` extra, matplotlib."""

from skcount.plotting._diagnostics import PPPlotDisplay, ResidualQQDisplay, TPlotDisplay
from skcount.plotting._frequencies import DecileDisplay, FrequencyDisplay, JointProbabilityDisplay
from skcount.plotting._lift import BacktestDisplay, DoubleLiftDisplay, LorenzDisplay, OneWayDisplay
from skcount.plotting._relativities import RelativityDisplay
from skcount.plotting._tariff import PremiumPathDisplay

__all__ = [
    "BacktestDisplay",
    "DecileDisplay",
    "DoubleLiftDisplay",
    "FrequencyDisplay",
    "JointProbabilityDisplay",
    "LorenzDisplay",
    "OneWayDisplay",
    "PPPlotDisplay",
    "PremiumPathDisplay",
    "RelativityDisplay",
    "ResidualQQDisplay",
    "TPlotDisplay",
]
