"""Stored models: plain values for JSON, and pickles that name none of the private classes."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any, Self

import numpy as np
import pandas as pd

from skcount._arrays import Array
from skcount._estimators.model import Specification
from skcount._estimators.report import Report
from skcount._fitting.layout import Shared
from skcount._inputs.data import Schema
from skcount._inputs.features import Feature
from skcount._inputs.history import History, Timeline
from skcount._inputs.keys import label_index

#: Raise this with any change to what is stored, and migrate the older formats in `_check_format`.
FORMAT_VERSION = 1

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


class Storable(Specification):
    def get_fitted_params(self, *, history: bool = True) -> dict[str, Any]:
        """The fitted model as values that JSON can hold.

        Parameters
        ----------
        history : bool, default=True
            Whether to include the stored rows (ids, times and counts), without which
            predictions by id cannot be repeated.

        Returns
        -------
        dict
            The parameters, keyed by attribute without the underscore, and all else that
            `set_fitted_params` needs. An infinite shape is the string ``"inf"``.
        """
        self._check_fitted()
        coefficients = self._coefficients(self._schema)
        names = [*coefficients.views(np.zeros(coefficients.shape)), *self._extras]
        names += [block.name for block in self._shared(self._schema.target_names)]
        fit = {name: getattr(self, name + "_") for name in _STATISTICS if hasattr(self, name + "_")}
        stored = {
            "format_version": FORMAT_VERSION,
            "estimator": _public_name(self),
            "options": self._fitted_options,
            **{name: getattr(self, name + "_") for name in names},
            "feature_names": self.coef_names_,
            "target_names": self.target_names_,
            "inputs": asdict(self._schema),
            "fit": {**fit, "report": asdict(self._report), "params": self.params_.to_numpy()},
        }
        if history and self._history is not None:
            stored["history"] = {**_pack(self._history), "coef": self._coefficient_matrix()}
        return {name: _json_ready(value) for name, value in stored.items()}

    def set_fitted_params(self, **params: Any) -> Self:
        """Make the estimator ready to predict, from stored or published parameters.

        Parameters
        ----------
        **params
            The output of `get_fitted_params`; or just the parameters that the options call for,
            keyed by attribute without the underscore, with optional ``feature_names`` and
            ``target_names``. An omega beyond its bound is kept, and scaled down only in the rows
            that it would make invalid.

        Returns
        -------
        self
        """
        self._check_options()
        fresh = self._unfitted_copy()
        fresh._restore(dict(params))
        self._become(fresh)
        return self

    def _restore(self, given: dict[str, Any]) -> None:
        _check_format(given.pop("format_version", FORMAT_VERSION))
        name, options = given.pop("estimator", _public_name(self)), given.pop("options", {})
        own = self._model_options()
        if name != _public_name(self) or any(own.get(k) != v for k, v in options.items()):
            call = ", ".join(f"{option}={value!r}" for option, value in options.items())
            raise ValueError(f"These parameters belong to {name}({call}). Set them on that model.")
        schema = _schema_from(given)
        self._lags_in_fit = len(given.get("lag_coef", ()))
        coefficients, blocks = self._coefficients(schema), self._shared(schema.target_names)
        values = coefficients.views(np.zeros(coefficients.shape))
        for name, view in values.items():
            optional = not view.size or (name == "intercept" and not self.fit_intercept)
            view[...] = _numbers(name, given.pop(name, view if optional else None), view.shape)
            if not np.isfinite(view).all():
                raise ValueError(f"{name} must be finite.")
        values |= {block.name: _shared_from(block, given.pop(block.name, None)) for block in blocks}
        self._adopt(schema, values)
        self._check_parameters()
        self._set_extras({name: given.pop(name) for name in self._extras if name in given})
        self._restore_fit(given.pop("fit", None), sum(len(block.entries) for block in blocks))
        if (history := given.pop("history", None)) is not None:
            moved = not np.array_equal(history["coef"], self._coefficient_matrix())
            if moved and "eta" in history["columns"]:
                raise ValueError(
                    "The stored history holds rates from other coefficients than these. Leave "
                    '"history" out, and give the rows to update(X, y).'
                )
            self._history = _unpack(history)
        if given:
            raise ValueError(
                f"{type(self).__name__} has no parameters {sorted(given)}. Its own are "
                f"{sorted(values)}, without the attributes' underscore."
            )

    def _check_parameters(self) -> None:
        """Refuse parameters that are each in range, but do not make a model together."""

    def _restore_fit(self, fit: dict[str, Any] | None, n_shared: int) -> None:
        wanted = np.ones(self._coefficients(self._schema).shape, dtype=bool)
        wanted[: len(self.target_names_), 0] = self.fit_intercept
        self.n_params_ = int(wanted.sum()) + n_shared
        blank = Report(wanted, [""] * self.n_params_)
        self._report = blank if fit is None else _report_from(fit["report"])
        if fit and np.array_equal(np.asarray(fit["params"], float), self.params_):
            for name in fit.keys() & _STATISTICS:
                setattr(self, name + "_", fit[name])
        else:  # the statistics of a fit say nothing about other parameters
            self._report = blank

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "_schema" in state:
            state["_format_version"] = FORMAT_VERSION
            state["_schema"], state["_report"] = asdict(self._schema), dict(vars(self._report))
            state["_history"] = self._history and _pack(self._history)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "_schema" in state:
            _check_format(state.pop("_format_version"))
            state["_schema"] = _schema(state["_schema"])
            state["_report"] = _report_from(state["_report"])
            state["_history"] = state["_history"] and _unpack(state["_history"])
        super().__setstate__(state)


def _check_format(version: Any) -> None:
    if version != FORMAT_VERSION:
        raise ValueError(
            f"This model is stored in format version {version!r}, and this skcount reads up to "
            f"version {FORMAT_VERSION}. If it comes from a newer release, upgrade skcount."
        )


def _public_name(estimator: Any) -> str:
    return next(c.__name__ for c in type(estimator).__mro__ if c.__module__.startswith("skcount."))


def _json_ready(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _json_ready(part) for key, part in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        plain = value.dtype.kind in "biu" or (value.dtype.kind == "f" and np.isfinite(value).all())
        return value.tolist() if plain else _json_ready(value.tolist())
    if isinstance(value, list | tuple):
        return [_json_ready(part) for part in value]
    if isinstance(value, float):
        return value if np.isfinite(value) else str(value)
    if isinstance(value, str | int | None):
        return value
    raise ValueError(
        f"JSON cannot hold an id such as {value!r}. Use text or integer ids, pass history=False, "
        "or pickle the estimator."
    )


def _numbers(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    if value is None:
        raise ValueError(f"With these options the model needs {name}, of shape {shape}.")
    array = np.asarray(value, dtype=float)
    same = [n for n in array.shape if n != 1] == [n for n in shape if n != 1]
    if not same and (array.size or np.prod(shape)):
        raise ValueError(f"{name} must have the shape {shape}, not {array.shape}.")
    return array.reshape(shape)


def _shared_from(block: Shared, value: Any) -> Array:
    n_free = len(block.entries)
    if value is None and not n_free:
        return block.to_attribute([])
    if (
        value is not None
        and block.tie != "none"
        and np.ndim(value) < 2
        and np.size(value) == n_free
    ):
        value = block.to_attribute(block.flip(np.asarray(value, float).ravel()))
    array = _numbers(block.name, value, block.shape)
    free = block.from_attribute(array)
    low, high = block.domain or block.bounds
    if not np.all(np.isfinite(free) & (low <= free) & (free <= high)):
        low, high = sorted(block.flip(np.array([low, high])))
        raise ValueError(f"{block.name} must lie between {low:g} and {high:g}, not at {value!r}.")
    expected = block.to_attribute(free)
    if not np.allclose(expected, array, rtol=1e-12, atol=0.0):
        raise ValueError(
            f"{block.name}={value!r} has entries that this model's options leave no room for: "
            f"they would make it {expected.tolist()}. Change the options or the values."
        )
    return array


def _schema(stored: dict[str, Any]) -> Schema:
    return Schema(**{**stored, "features": [Feature(**feature) for feature in stored["features"]]})


def _schema_from(given: dict[str, Any]) -> Schema:
    features, targets = given.pop("feature_names", None), given.pop("target_names", None)
    if "inputs" in given:
        schema = _schema(given.pop("inputs"))
        for names, own in ((features, schema.design_names), (targets, schema.target_names)):
            if names is not None and list(names) != own:
                raise ValueError(f'The names {names} contradict "inputs", which has {own}.')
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
        target_names=[f"y{j}" if targets is None else str(targets[j]) for j in range(m)],
        targets_named=targets is not None,
        y_ndim=1 if m == 1 and np.asarray(intercept).ndim == 0 else 2,
    )


def _report_from(stored: dict[str, Any]) -> Report:
    cov = None if stored["cov"] is None else np.asarray(stored["cov"], dtype=float)
    signatures = {name: float(value) for name, value in stored["signatures"].items()}
    wanted = np.asarray(stored["wanted"], dtype=bool)
    return Report(wanted, list(stored["notes"]), cov, stored["penalised"], signatures)


def _pack(history: History) -> dict[str, Any]:
    return {
        "ids": None if history.labels is None else history.labels.to_numpy(),
        "time_unit": history.time_unit,
        "bounds": history.timeline.bounds,
        "time": history.timeline.time,
        "columns": history.timeline.columns,
    }


def _hashable(label: Any) -> Any:
    return tuple(map(_hashable, label)) if isinstance(label, list) else label


def _unpack(stored: dict[str, Any]) -> History:
    ids = stored["ids"]
    if isinstance(ids, list):
        ids = pd.Index([*map(_hashable, ids)], dtype=object, tupleize_cols=False)
    columns = {name: np.asarray(values) for name, values in stored["columns"].items()}
    # JSON spells a missing amount as "nan", which makes NumPy read the whole column as text.
    columns = {name: a.astype(float) if a.dtype.kind == "U" else a for name, a in columns.items()}
    timeline = Timeline(np.asarray(stored["bounds"]), np.asarray(stored["time"]), columns)
    return History(None if ids is None else label_index(ids), stored["time_unit"], timeline)
