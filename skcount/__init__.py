"""Regression on several dependent counts observed over time, for scikit-learn."""

from skcount import datasets
from skcount._estimators.experience import DynamicSarmanov, StationarySarmanov
from skcount._estimators.glm import MultivariateNegativeBinomial, SarmanovGLM
from skcount._estimators.inar import MultivariateINARRegressor
from skcount._inputs.lags import add_lags

__version__ = "0.1.0"
