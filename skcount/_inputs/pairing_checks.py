"""Notice named lag columns that went to the wrong target because ``y`` came without its names.

scikit-learn's wrappers hand ``y`` on as an array, or one column at a time. The names then cannot
pair the lags, but the counts can: a target resembles its own past more than another's.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from skcount._arrays import Array
from skcount._inputs.matching import mentions_any
from skcount._warn import warn

_PROBE_ROWS = 50_000
#: By how many standard errors another pairing must correlate better.
_EVIDENCE = 5.0


def warn_of_mispaired_lags(
    names: Sequence[str], targets: Sequence[str], y: Array, lags: Array
) -> None:
    """``names`` are those of the ``lags`` ``(lags, m, n)``, in that order."""
    if len({re.sub(r"\d+", "", name) for name in names}) == 1:
        return
    mentioned = [mentions_any([name], targets) for name in names]
    if all(mentioned):
        return
    if len(y) == 1 and (any(mentioned) or _is_mispaired(y, lags[:, 0])):
        warn(
            f"The lag columns {list(names)} are read as the periods of the one target, latest "
            "first, but look like those of several targets. Give a target its own lags only; "
            "MultiOutputRegressor cannot, and is not needed: pass the whole y."
        )
    elif len(y) > 1 and not any(mentioned) and _is_mispaired(y, lags[0]):
        warn(
            f"The lag columns {list(names)} go to the targets {list(targets)} in order, but the "
            "counts suggest another pairing. Put them in the order of y, or keep y's names, which "
            "wrappers such as TransformedTargetRegressor remove."
        )


def _is_mispaired(y: Array, candidates: Array) -> bool:
    """Whether the targets correlate far better with other candidates than the first ones."""
    rows = np.flatnonzero(~np.isnan(candidates).any(axis=0) & ~np.isnan(y).any(axis=0))
    rows = rows[:: max(len(rows) // _PROBE_ROWS, 1)]
    if len(rows) < 30:
        return False
    own, past = (_standard(np.log1p(values[:, rows], dtype=float)) for values in (y, candidates))
    targets, best = linear_sum_assignment(own @ past.T, maximize=True)
    gains = (own * (past[best] - past[targets])).sum(axis=0)
    return bool(gains.mean() > _EVIDENCE * gains.std() / np.sqrt(len(rows)))


def _standard(values: Array) -> Array:
    centred = values - values.mean(axis=1, keepdims=True)
    return np.asarray(centred / np.maximum(centred.std(axis=1, keepdims=True), 1e-12))
