"""Lets pickles from earlier releases find what they name, where that has moved or changed.

A pickle names each class and function by its module. Importing skcount registers a stand-in for
every module that such a pickle can name and that no longer exists.
"""

import sys
from types import ModuleType
from typing import Any

from skcount import metrics, ratemaking
from skcount._base.meta_estimators import predict_distribution
from skcount._base.prediction.rows import LookUp, RowsWithPast
from skcount._base.save_load import load_model, save_model
from skcount._data.add_lags import add_lags
from skcount._data.build_panel import build_panel
from skcount._data.history.lags import Lags
from skcount._data.history.timeline import Timeline

#: What each former module held. A public function gets into a pickle by way of a scorer, a
#: ``FunctionTransformer`` or a ``functools.partial``.
_FORMER_MODULES: dict[str, dict[str, Any]] = {
    "_base.rows_with_past": {"LookUp": LookUp, "RowsWithPast": RowsWithPast},
    "_composite": {"predict_distribution": predict_distribution},
    "_inputs": {},
    "_inputs.add_lags": {"add_lags": add_lags},
    "_inputs.history": {"Timeline": Timeline},
    "_inputs.lags": {"Lags": Lags, "add_lags": add_lags},
    "_inputs.panel": {"build_panel": build_panel},
    "_model_files": {"load_model": load_model, "save_model": save_model},
    "metrics._gini": {"gini": metrics.gini},
    "metrics._one_way": {"actual_vs_expected": metrics.actual_vs_expected},
    "metrics._residuals": {"quantile_residuals": metrics.quantile_residuals},
    "ratemaking._backtest": {"backtest": ratemaking.backtest},
    "ratemaking._book": {"price_book": ratemaking.price_book},
    "ratemaking._relativities": {"relativities": ratemaking.relativities},
    "ratemaking._table": {"premium_table": ratemaking.premium_table},
}


def register_former_modules() -> None:
    for name, contents in _FORMER_MODULES.items():
        module = sys.modules[f"skcount.{name}"] = ModuleType(f"skcount.{name}")
        vars(module).update(contents)
