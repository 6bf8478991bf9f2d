"""What pickles hold of the private classes, and how those of earlier releases are read.

A pickle names each class and function by its module. Estimators pickle as plain values (see
`skcount._base.storage`), and so do the rows behind a predictive distribution, here. For the names
in earlier pickles that have since moved or gone, importing skcount registers a stand-in.
"""

import copyreg
import sys
from types import ModuleType, SimpleNamespace
from typing import Any

from skcount import metrics, plotting, ratemaking
from skcount._base.forecast import Forecast
from skcount._base.meta_estimators import predict_distribution
from skcount._base.model.model import Model
from skcount._base.prediction.rows import RowsWithPast
from skcount._data.add_lags import add_lags
from skcount._data.build_panel import build_panel
from skcount._data.history.lags import Lags
from skcount._data.history.timeline import Timeline
from skcount._estimators import copula, credibility, experience, glm, inar, random_effects
from skcount._numerics.jet import Jet
from skcount.plotting._relativities import Panel

#: Raise this with any change to the fields of `RowsWithPast`, `Lags`, `Timeline` or a model, and
#: migrate the older states in `restore_rows`.
#: 2 added fields whose defaults are right for the states of version 1.
ROWS_FORMAT_VERSION = 2

#: A pickle names a model by its estimator, whose name is public and so stays.
_MODELS: dict[str, type[Model]] = {
    estimator.__name__: estimator._model_class
    for estimator in (
        copula.LongitudinalCopulaGLM,
        credibility.CredibilityGLM,
        experience.DynamicSarmanov,
        experience.StationarySarmanov,
        glm.MultivariateNegativeBinomial,
        glm.SarmanovGLM,
        inar.MultivariateINARRegressor,
        random_effects.RandomEffectsGLM,
    )
}


def _reduce_rows(rows: RowsWithPast) -> tuple[Any, ...]:
    return restore_rows, (ROWS_FORMAT_VERSION, _plain_state(vars(rows)))


def _plain_state(fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of `RowsWithPast`, as arrays, numbers and text."""
    model, lags, timeline = fields["model"], fields["lags"], fields["timeline"]
    names = {model_class: name for name, model_class in _MODELS.items()}
    return fields | {
        "model": (names.get(type(model), type(model)), vars(model)),
        "parameters": {
            name: {position: jet.value for position, jet in entries.items()}
            for name, entries in fields["parameters"].items()
        },
        "lags": None if lags is None else vars(lags),
        "timeline": None if timeline is None else vars(timeline),
    }


def restore_rows(version: int, state: dict[str, Any]) -> RowsWithPast:
    """The inverse of `_plain_state`. Pickles name this function, so it must stay here."""
    if version > ROWS_FORMAT_VERSION:
        raise ValueError(
            f"This distribution is stored in format version {version}, and this skcount reads up "
            f"to version {ROWS_FORMAT_VERSION}. Upgrade skcount."
        )
    model, model_fields = state["model"]
    restored: dict[str, Any] = {
        "model": _MODELS.get(model, model)(**model_fields),
        "parameters": {
            name: {position: Jet(value) for position, value in entries.items()}
            for name, entries in state["parameters"].items()
        },
        "lags": state["lags"] and Lags(**state["lags"]),
        "timeline": state["timeline"] and Timeline(**state["timeline"]),
    }
    return RowsWithPast(**(state | restored))


class _UnversionedFields(SimpleNamespace):
    """The rows of a distribution from before their state had a version."""

    @property
    def law(self) -> dict[str, Any]:
        """Such a pickle reaches the rows only through their method of this name."""
        fields = dict(vars(self))
        if (found := fields.pop("look_up")) is None:
            return fields | {"timeline": None}
        places = {"subject": found.code, "time": found.time, "past_end": found.stop}
        return fields | places | {"timeline": found.timeline}


class _UnversionedRows(RowsWithPast):
    """Takes the place of the object that stood between such a distribution and its rows."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(restore_rows(1, _plain_state(state["law"]))))


#: By module, the names that earlier pickles hold and the code no longer has there. A public
#: function gets into a pickle by way of a scorer, a ``FunctionTransformer`` or a ``partial``.
_FORMER_NAMES: dict[str, dict[str, Any]] = {
    "_base.rows_with_past": {"LookUp": SimpleNamespace, "RowsWithPast": _UnversionedFields},
    "_composite": {"predict_distribution": predict_distribution},
    "_estimators.credibility": {"DriftingFactors": credibility.AutoregressiveEffects},
    "_estimators.experience": {
        "DynamicFactors": experience.DynamicGammaEffects,
        "StationaryFactors": experience.StationaryGammaEffects,
    },
    "_estimators.glm": {"SharedFactor": glm.SharedGammaEffect},
    "_estimators.paths": {"Forecast": Forecast},
    "_inputs": {},
    "_inputs.add_lags": {"add_lags": add_lags},
    "_inputs.history": {"Timeline": SimpleNamespace},
    "_inputs.lags": {"Lags": SimpleNamespace, "add_lags": add_lags},
    "_inputs.panel": {"build_panel": build_panel},
    "distributions._source": {"LawSource": _UnversionedRows},
    "metrics._gini": {"gini": metrics.gini},
    "metrics._one_way": {"actual_vs_expected": metrics.actual_vs_expected},
    "metrics._residuals": {"quantile_residuals": metrics.quantile_residuals},
    "plotting._panels": {"Panel": Panel},
    "plotting._tariff": {"RelativityDisplay": plotting.RelativityDisplay},
    "ratemaking._backtest": {"backtest": ratemaking.backtest},
    "ratemaking._book": {"price_book": ratemaking.price_book},
    "ratemaking._relativities": {"relativities": ratemaking.relativities},
    "ratemaking._table": {"premium_table": ratemaking.premium_table},
}


def register() -> None:
    for rows_class in (RowsWithPast, _UnversionedRows):
        copyreg.pickle(rows_class, _reduce_rows)
    for name, contents in _FORMER_NAMES.items():
        module = sys.modules.setdefault(f"skcount.{name}", ModuleType(f"skcount.{name}"))
        vars(module).update(contents)
