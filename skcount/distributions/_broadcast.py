"""SciPy's conventions for arguments: broadcasting against the rows, and impossible counts."""

from typing import Any

import numpy as np

from skcount._arrays import Array, check_table_size


def against_rows(values: Any, n_rows: int, trailing: int = 0) -> tuple[Array, tuple[int, ...]]:
    """``values`` as ``(k, n_rows, ...)``, and the shape that the result should have.

    The last ``trailing`` axes are kept as they are.
    """
    values = np.asarray(values, dtype=float)
    if np.isnan(values).any():
        raise ValueError("The distribution cannot be evaluated at NaN.")
    split = values.ndim - trailing
    leading, kept = values.shape[:split], values.shape[split:]
    if not values.size or (leading and n_rows != 1 and leading[-1] not in (1, n_rows)):
        raise ValueError(
            f"An argument of shape {values.shape} does not broadcast against {n_rows:,} rows. "
            "Give one value for all rows, one for each row, or values[:, None] to evaluate every "
            "row at every value."
        )
    shape = np.broadcast_shapes(leading, (n_rows,))
    check_table_size(np.prod(shape, dtype=float), "The result", "Evaluate fewer rows at a time.")
    return np.broadcast_to(values, shape + kept).reshape(-1, n_rows, *kept), shape


def as_counts(values: Array) -> tuple[Array, Array]:
    """The values as integers, with 0 in place of what no count can be; and which are possible."""
    possible = (values >= 0) & (values < 2.0**53) & (values == np.floor(values))
    return np.where(possible, values, 0).astype(np.intp), possible
