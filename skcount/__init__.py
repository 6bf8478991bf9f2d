"""Regression on several dependent counts observed over time, for scikit-learn."""

from skcount import (
    datasets,
    distributions,
    exceptions,
    inference,
    metrics,
    model_selection,
    plotting,
    preprocessing,
    ratemaking,
)
from skcount._base.meta_estimators import predict_distribution
from skcount._data.add_lags import add_lags
from skcount._data.build_panel import build_panel
from skcount._estimators.copula import LongitudinalCopulaGLM
from skcount._estimators.credibility import CredibilityGLM
from skcount._estimators.experience import DynamicSarmanov, StationarySarmanov
from skcount._estimators.gamma import GammaGLM
from skcount._estimators.gb2 import GB2CopulaRegressor
from skcount._estimators.glm import MultivariateNegativeBinomial, SarmanovGLM
from skcount._estimators.inar import MultivariateINARRegressor
from skcount._estimators.random_effects import RandomEffectsGLM
from skcount._model_files import load_model, save_model
from skcount._pickles import register as _register_pickles

_register_pickles()

__version__ = "0.1.0"

__all__ = [
    "CredibilityGLM",
    "DynamicSarmanov",
    "GB2CopulaRegressor",
    "GammaGLM",
    "LongitudinalCopulaGLM",
    "MultivariateINARRegressor",
    "MultivariateNegativeBinomial",
    "RandomEffectsGLM",
    "SarmanovGLM",
    "StationarySarmanov",
    "add_lags",
    "build_panel",
    "datasets",
    "distributions",
    "exceptions",
    "inference",
    "load_model",
    "metrics",
    "model_selection",
    "plotting",
    "predict_distribution",
    "preprocessing",
    "ratemaking",
    "save_model",
]
