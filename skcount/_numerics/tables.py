"""Operations on probability tables of shape ``(counts 0..size-1, rows)``."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import fft

from skcount._arrays import Array, slices

#: Cells of one working table.
BLOCK_CELLS = 1 << 20
_LONGEST = 1 << 23

#: ``table(rows, size)``: the pmf of those rows on ``0..size-1``.
Tabulate = Callable[[Array, int], Array]


def convolve(a: Array, b: Array) -> Array:
    """The table of the sum of two independent counts, cut to the length of ``b``."""
    size, n_rows = b.shape
    used = np.flatnonzero(a.any(axis=1))
    if len(used) > 8192:  # only here is relative accuracy in the far tail given up for speed
        length = fft.next_fast_len(2 * size, real=True)
        spectrum = fft.rfft(a, length, axis=0) * fft.rfft(b, length, axis=0)
        return np.asarray(fft.irfft(spectrum, length, axis=0)[:size])
    out = np.zeros(b.shape)
    if len(used) > 64 and size > 128:
        for row in range(n_rows):
            out[:, row] = np.convolve(a[: used[-1] + 1, row], b[:, row])[:size]
    else:
        for shift in used:
            out[shift:] += a[shift] * b[: size - shift]
    return out


def with_tail(table: Array) -> Array:
    """Turn the last level into "that count or more"."""
    below = table[:-1].sum(axis=0)  # above 1 only through rounding or a numerical integral
    return np.vstack([table[:-1] / np.maximum(below, 1.0), np.maximum(1.0 - below, 0.0)])


def on_own_axes(tables: Sequence[Array]) -> list[Array]:
    """Give each target's table an axis of its own, so that they broadcast to a joint grid."""
    m = len(tables)
    return [
        table.reshape((1,) * j + (len(table),) + (1,) * (m - 1 - j) + table.shape[1:])
        for j, table in enumerate(tables)
    ]


def growing_tables(table: Tabulate, pending: Array) -> Iterator[tuple[Array, Array]]:
    """Yield ``(rows, pmf)`` on ever longer supports, until the caller has cleared ``pending``.

    A row with a long tail thus costs only its own length.
    """
    size = 8
    while pending.any():
        if size > _LONGEST:
            raise ValueError(
                f"This needs the probabilities of counts beyond {_LONGEST:,}. Check the row's "
                "features and exposure, which may lie far outside the training data."
            )
        rows = np.flatnonzero(pending)
        for block in slices(len(rows), BLOCK_CELLS // size):
            yield rows[block], table(rows[block], size)
        size *= 4


def exhausted(pmf: Array, negligible: float = 1e-17) -> Array:
    """Whether each row's table reaches so far that the rest of its tail is negligible."""
    return np.asarray((pmf.sum(axis=0) > 0.999) & (pmf[len(pmf) // 2 :].sum(axis=0) < negligible))


def quantiles(table: Tabulate, levels: Array) -> Array:
    """The smallest counts whose cdf reaches ``levels``, ``(k, rows)``."""
    out = np.zeros(levels.shape, dtype=np.int64)
    pending = np.ones(levels.shape[1], dtype=bool)
    for rows, pmf in growing_tables(table, pending):
        cdf = np.cumsum(pmf, axis=0)
        # The allowance keeps ppf(cdf(k)) at k, whatever the order of summation.
        sought = levels[:, rows] * (1.0 - 1e-15)
        for counts, level in zip(out, sought, strict=True):
            counts[rows] = (cdf < np.minimum(level, cdf[-1])).sum(axis=0)
        pending[rows] = (cdf[-1] < sought.max(axis=0)) & ~exhausted(pmf)
    return out
