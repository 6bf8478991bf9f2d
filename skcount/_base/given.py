"""Check parameters that are given by name: stored ones, published ones or a user's own."""

from __future__ import annotations

from typing import Any

import numpy as np

from skcount._arrays import Array
from skcount._base.model import Model
from skcount._fitting.layout import Shared
from skcount._inputs.features import Feature
from skcount._inputs.schema import Schema


def take_values(
    given: dict[str, Any], model: Model, schema: Schema, fit_intercept: bool
) -> dict[str, Array]:
    """Take the model's parameters out of ``given``."""
    coefficients, blocks = model.coefficients(schema), model.shared(schema.target_names)
    values = coefficients.views(np.zeros(coefficients.shape))
    for name, view in values.items():
        optional = not view.size or (name == "intercept" and not fit_intercept)
        view[...] = _numbers(name, given.pop(name, view if optional else None), view.shape)
        if not np.isfinite(view).all():
            raise ValueError(f"{name} must be finite.")
    return values | {b.name: _shared_from(b, given.pop(b.name, None)) for b in blocks}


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


def unpack_schema(stored: dict[str, Any]) -> Schema:
    return Schema(**{**stored, "features": [Feature(**feature) for feature in stored["features"]]})


def take_schema(given: dict[str, Any]) -> Schema:
    """Take the description of the input out of ``given``, or infer it from the parameters."""
    features, targets = given.pop("feature_names", None), given.pop("target_names", None)
    if "inputs" in given:
        schema = unpack_schema(given.pop("inputs"))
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
