"""Splitting panels by time, and comparing models out of sample."""

from skcount.model_selection._split import PanelSplit
from skcount.model_selection._validation import compare_models, cross_val_predict_proba

__all__ = ["PanelSplit", "compare_models", "cross_val_predict_proba"]
