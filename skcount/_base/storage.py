"""Stored models: plain values for JSON, and pickles that name none of the private classes.

`to_params` and `from_params` serve ``get_fitted_params`` and ``set_fitted_params``. The parameters
may be stored ones, published ones or a user's own, so all are checked: each one here, and their
agreement in `consistency`. `to_state` and `take_from_state` serve pickle. A function whose name has
"take" removes what it reads from its dict.
"""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from skcount._base import consistency
from skcount._base.fitting.fit import FitOptions
from skcount._base.json_values import from_json, hashable, to_json
from skcount._base.model.fitted import Diagnostics, Fitted, TermFigures
from skcount._base.model.model import Model
from skcount._data.design.schema import Schema
from skcount._data.design.terms import Feature
from skcount._data.design.trend import Trend
from skcount._data.history.keys import label_index
from skcount._data.history.timeline import History, Timeline
from skcount._data.validation.roles import default_target_names
from skcount._optimize.layout import SharedParameter
from skcount._utils.arrays import Array
from skcount.distributions._grid import limit_grid_size, read_max_counts

#: Raise this with any change to what is stored, and migrate the older formats here.
#: 2 added the exposures in the history of a model with lags, and the report's "composite".
#: 3 added the terms: the features' curves, shrinkage and bases, and the report's "terms".
#: 4 added the trend, the typical exposure of lags as regressors, and the power form of dispersion.
#: 5 added the fixed effects, the range of each level's curve, tariffs, and the tagged values of
#: `json_values`.
FORMAT_VERSION = 5
UPGRADE = "If it comes from a newer release, upgrade skcount."

_STATISTICS = (
    "log_likelihood",
    "log_likelihood_se",
    "n_params",
    "aic",
    "bic",
    "converged",
    "n_iter",
    "n_samples_fit",
    "fingerprint",
)


def to_params(fitted: Fitted, estimator: str, with_history: bool) -> dict[str, Any]:
    """The result of ``get_fitted_params``."""
    fit = {name: fitted.statistics[name] for name in _STATISTICS if name in fitted.statistics}
    report = _pack_diagnostics(fitted.diagnostics)
    stored = {
        "format_version": FORMAT_VERSION,
        "estimator": estimator,
        "options": fitted.model.options,
        **fitted.predictive_attributes(),
        "feature_names": fitted.schema.design_names,
        "target_names": fitted.targets,
        "inputs": asdict(fitted.schema),
        "fit": {**fit, "report": report, "params": fitted.params().to_numpy()},
    }
    params = {name: _json_ready(value) for name, value in stored.items()}
    if with_history and fitted.history is not None:
        history = {**_pack_history(fitted.history), "coef": fitted.coefficient_matrix()}
        params["history"] = {"ids": _ids_as_json(history.pop("ids")), **_json_ready(history)}
    return params


def from_params(
    params: dict[str, Any], model: Model, estimator: str, options: FitOptions
) -> Fitted:
    """What ``set_fitted_params`` makes of ``params``."""
    given = dict(params)
    check_format(version := given.pop("format_version", FORMAT_VERSION))
    _check_owner(given.pop("estimator", estimator), given.pop("options", {}), estimator, model)
    fitted = _take_parameters(given, model, options)
    if (fit := given.pop("fit", None)) is not None:
        fitted = _with_fit(fitted, fit)
    if (history := given.pop("history", None)) is not None:
        fitted = _with_history(fitted, history, version)
    if given:
        raise ValueError(
            f"{options.estimator} has no parameters {sorted(given)}. Its own are "
            f"{sorted(fitted.values)}, without the attributes' underscore."
        )
    return fitted


def to_state(fitted: Fitted) -> dict[str, Any]:
    """What a pickle holds beside the estimator's options and public attributes."""
    return {
        "_format_version": FORMAT_VERSION,
        "_fitted_options": fitted.model.options,
        "_lags_in_fit": fitted.model.memory.order,
        "_schema": asdict(fitted.schema),
        "_report": _pack_diagnostics(fitted.diagnostics),
        "_history": fitted.history and _pack_history(fitted.history),
    }


def take_from_state(state: dict[str, Any], model_class: type[Model]) -> Fitted:
    """Take what `to_state` wrote out of a pickle's ``state``."""
    check_format(version := state.pop("_format_version"))
    public = {name[:-1]: value for name, value in state.items() if name.endswith("_")}
    model = model_class(**state.pop("_fitted_options")).with_lags(state.pop("_lags_in_fit"))
    schema, history = unpack_schema(state.pop("_schema")), state.pop("_history")
    coefficients = model.coefficients(schema)
    names = [*coefficients.views(np.zeros(coefficients.shape))]
    for parameter in model.shared_parameters(schema.target_names):
        names.append(parameter.name)
        if parameter.name not in public:  # its option came with a later release, and is off
            public[parameter.name] = state[parameter.name + "_"] = parameter.to_attribute([])
    return Fitted(
        model.with_stored_fields(public),
        schema,
        {name: np.asarray(public[name]) for name in names},
        public.get("max_count"),
        _unpack_diagnostics(state.pop("_report")),
        {name: public[name] for name in _STATISTICS if name in public},
        history and _unpack_history(history, version),
    )


def check_format(version: Any) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"This model is stored in format version {version!r}, and this skcount reads up to "
            f"version {FORMAT_VERSION}. {UPGRADE}"
        )


def _check_owner(name: str, options: dict[str, Any], estimator: str, model: Model) -> None:
    """Refuse parameters that were stored by another estimator, or under other options."""
    if name != estimator or any(model.options.get(k) != v for k, v in options.items()):
        call = ", ".join(f"{option}={value!r}" for option, value in options.items())
        raise ValueError(f"These parameters belong to {name}({call}). Set them on that model.")


def _take_parameters(given: dict[str, Any], model: Model, options: FitOptions) -> Fitted:
    """A model that can predict, without a fit's statistics and without a history."""
    schema = take_schema(given)
    m = len(schema.target_names)
    if (trend := schema.trend and schema.trend.option) != options.trend:
        raise ValueError(
            f"These parameters belong to a model with trend={trend!r}. Set them on that."
        )
    stored = {name: given.pop(name) for name in model.stored_fields if name in given}
    model = model.with_lags(len(given.get("lag_coef", ()))).with_stored_fields(stored)
    values = take_values(given, model, schema, options.fit_intercept)
    model, max_count = model.for_values(values), None
    if model.count_limit is not None:
        choices = (options.max_count, given.pop("max_count", None), limit_grid_size([10] * m))
        max_count = read_max_counts(next(c for c in choices if c is not None), schema.target_names)
    requested = np.ones(model.coefficients(schema).shape, dtype=bool)
    requested[:m, 0] = options.fit_intercept
    requested[m:, schema.trend_columns] = False
    n_params = int(requested.sum()) + sum(
        len(parameter.entries) for parameter in model.shared_parameters(schema.target_names)
    )
    blank = Diagnostics(requested, [""] * n_params)
    fitted = Fitted(model, schema, values, max_count, blank, {"n_params": n_params})
    model.check_parameters(fitted.parameters(), m)
    consistency.check_parameters(fitted)
    return fitted


def take_schema(given: dict[str, Any]) -> Schema:
    """Take the description of the input out of ``given``, or infer it from the parameters."""
    features, targets = given.pop("feature_names", None), given.pop("target_names", None)
    if "inputs" in given:
        with consistency.reading("inputs"):
            schema = unpack_schema(given.pop("inputs"))
            consistency.check_schema(schema)
        for names, stored_names in (
            (features, schema.design_names),
            (targets, schema.target_names),
        ):
            if names is not None and list(names) != stored_names:
                raise ValueError(
                    f'The names {names} contradict "inputs", which has {stored_names}.'
                )
        return schema
    intercept, coef = given.get("intercept"), given.get("coef", [])
    m = len(np.atleast_2d(coef)) if intercept is None else int(np.size(intercept))
    p = np.size(coef) // max(m, 1)
    for option, names, size in (("feature_names", features, p), ("target_names", targets, m)):
        if names is not None and not len(names) == len(set(names)) == size:
            raise ValueError(f"{option} must have {size} distinct names, to match the parameters.")
    return Schema(
        [Feature(f"x{i}" if features is None else str(features[i])) for i in range(p)],
        features_named=features is not None,
        target_names=default_target_names(m) if targets is None else [*map(str, targets)],
        targets_named=targets is not None,
        y_ndim=1 if m == 1 and np.asarray(intercept).ndim == 0 else 2,
    )


def unpack_schema(stored: dict[str, Any]) -> Schema:
    features = [Feature(**feature) for feature in stored["features"]]
    trend = stored.get("trend") and Trend(**stored["trend"])
    return Schema(**{**stored, "features": features, "trend": trend})


def take_values(
    given: dict[str, Any], model: Model, schema: Schema, fit_intercept: bool
) -> dict[str, Array]:
    """Take the model's parameters out of ``given``."""
    coefficients, shared = model.coefficients(schema), model.shared_parameters(schema.target_names)
    values = coefficients.views(np.zeros(coefficients.shape))
    for name, view in values.items():
        optional = not view.size or (name == "intercept" and not fit_intercept)
        view[...] = _as_array(name, given.pop(name, view if optional else None), view.shape)
        if not np.isfinite(view).all():
            raise ValueError(f"{name} must be finite.")
    return values | {
        parameter.name: _check_shared_parameter(parameter, given.pop(parameter.name, None))
        for parameter in shared
    }


def _as_array(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """``value`` as an array of this ``shape``, up to axes of length 1."""
    if value is None:
        raise ValueError(f"With these options the model needs {name}, of shape {shape}.")
    array = np.asarray(value, dtype=float)
    same = [n for n in array.shape if n != 1] == [n for n in shape if n != 1]
    if not same and (array.size or np.prod(shape)):
        raise ValueError(f"{name} must have the shape {shape}, not {array.shape}.")
    return array.reshape(shape)


def _check_shared_parameter(parameter: SharedParameter, value: Any) -> Array:
    """A shared parameter's attribute, checked. A tied one may be given by its free entries."""
    n_free = len(parameter.entries)
    if value is None and not n_free:
        return parameter.to_attribute([])
    if (
        value is not None
        and parameter.tie != "none"
        and np.ndim(value) < 2
        and np.size(value) == n_free
    ):
        value = parameter.to_attribute(parameter.flip(np.asarray(value, float).ravel()))
    array = _as_array(parameter.name, value, parameter.shape)
    free = parameter.from_attribute(array)
    low, high = parameter.domain or parameter.bounds
    if not np.all(np.isfinite(free) & (low <= free) & (free <= high)):
        low, high = sorted(parameter.flip(np.array([low, high])))
        raise ValueError(
            f"{parameter.name} must lie between {low:g} and {high:g}, not at {value!r}."
        )
    expected = parameter.to_attribute(free)
    if not np.allclose(expected, array, rtol=1e-12, atol=0.0):
        raise ValueError(
            f"{parameter.name}={value!r} has entries that this model's options leave no room for: "
            f"they would make it {expected.tolist()}. Change the options or the values."
        )
    return array


def _with_fit(fitted: Fitted, fit: dict[str, Any]) -> Fitted:
    """Add a fit's statistics, unless the parameters were edited: they say nothing of others."""
    with consistency.reading("fit"):
        statistics = {name: fit[name] for name in _STATISTICS if name in fit}
        diagnostics, params = _unpack_diagnostics(fit["report"]), np.asarray(fit["params"], float)
        restored = replace(fitted, diagnostics=diagnostics, statistics=statistics)
        consistency.check_diagnostics(restored, params)
    return restored if np.array_equal(params, restored.params()) else fitted


def _with_history(fitted: Fitted, stored: dict[str, Any], version: int) -> Fitted:
    with consistency.reading("history"):
        history = _unpack_history(stored, version)
        consistency.check_history(history, fitted)
        coef_changed = not np.array_equal(stored["coef"], fitted.coefficient_matrix())
    if coef_changed and "eta" in history.timeline.columns:
        raise ValueError(
            "The stored history holds rates from other coefficients than these. Leave "
            '"history" out, and give the rows to update(X, y).'
        )
    return replace(fitted, history=history)


def _json_ready(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _json_ready(part) for key, part in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        plain = value.dtype.kind in "biu" or (value.dtype.kind == "f" and np.isfinite(value).all())
        return value.tolist() if plain else _json_ready(value.tolist())
    if pd.api.types.is_list_like(value):
        return [_json_ready(part) for part in value]
    return str(value) if isinstance(value, float) and not np.isfinite(value) else value


def _ids_as_json(ids: Array | None) -> Any:
    try:
        return ids.tolist() if ids is not None and ids.dtype.kind == "i" else to_json(ids)
    except TypeError as error:
        raise ValueError(
            f"The ids cannot be stored: {error} Use text or integer ids, pass history=False, or "
            "pickle the estimator."
        ) from None


def _pack_diagnostics(diagnostics: Diagnostics) -> dict[str, Any]:
    stored = dict(vars(diagnostics))
    terms = diagnostics.terms and dict(vars(diagnostics.terms))
    return {"wanted": stored.pop("requested"), **stored, "terms": terms}


def _unpack_diagnostics(stored: dict[str, Any]) -> Diagnostics:
    terms = stored.get("terms")
    return Diagnostics(
        np.asarray(stored["wanted"], dtype=bool),
        list(stored["notes"]),
        None if stored["cov"] is None else np.asarray(stored["cov"], dtype=float),
        stored["penalised"],
        {name: float(value) for name, value in stored["signatures"].items()},
        stored.get("composite", False),
        terms and TermFigures(**{k: np.asarray(v, dtype=float) for k, v in terms.items()}),
    )


def _pack_history(history: History) -> dict[str, Any]:
    return {
        "ids": None if history.labels is None else history.labels.to_numpy(),
        "time_unit": history.time_unit,
        "bounds": history.timeline.bounds,
        "time": history.timeline.time,
        "columns": history.timeline.columns,
    }


def _unpack_history(stored: dict[str, Any], version: int) -> History:
    ids = stored["ids"]
    if isinstance(ids, list):
        ids = pd.Index([*map(hashable, from_json(ids))], dtype=object, tupleize_cols=False)
    columns = {name: np.asarray(values) for name, values in stored["columns"].items()}
    # JSON spells a missing amount as "nan", which makes NumPy read the whole column as text.
    columns = {name: a.astype(float) if a.dtype.kind == "U" else a for name, a in columns.items()}
    if version == 1 and "exposure" not in columns:  # such periods count as full ones
        columns["exposure"] = np.full((1, len(stored["time"])), np.nan)
    timeline = Timeline(np.asarray(stored["bounds"]), np.asarray(stored["time"]), columns)
    return History(None if ids is None else label_index(ids), stored["time_unit"], timeline)
