"""Read ``period_risk``: how far a whole period strays from its prediction."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skcount._evaluation import Evaluation
from skcount.distributions._common_factor import CommonFactor
from skcount.metrics._groups import by_group, by_row

_WIDEST = 3.0


def read_period_risk(given: Any, model: Any, target: Any) -> CommonFactor | None:
    if given is None:
        return None
    if isinstance(given, Real) and not isinstance(given, bool) and 0 <= float(given) <= _WIDEST:
        return CommonFactor(np.array([float(given)]), np.ones(1))
    if not isinstance(given, tuple | list) or len(given) not in (2, 3):
        raise ValueError(
            f"period_risk must be the standard deviation of a log shock, from 0 to {_WIDEST:g} "
            f"(0.05 for 5%), or the tuple (X_past, y_past), not {given!r:.60}."
        )
    inputs = dict(given[2]) if len(given) == 3 else {}
    weights = inputs.pop("sample_weight", None)
    past = Evaluation(model, given[0], given[1], inputs, weights, with_keys=True)
    return learn_period_risk(past, target)


def learn_period_risk(past: Evaluation, target: Any) -> CommonFactor:
    """Each past row is predicted from its own past, and each period's total is compared."""
    keys = past.predicted.data.keys
    if keys is None or keys.time is None:
        raise ValueError(
            "period_risk needs the period of each past row. Set time_col, or pass "
            'period_risk=(X_past, y_past, {"time": ...}).'
        )
    rows = by_row(past, target)
    sums = by_group(past, target, rows, pd.Series(keys.time)[rows.index])
    sums = sums[np.isfinite(sums["variance"]) & (sums["expected"] >= 1)]
    if sums.empty:
        raise ValueError(
            "period_risk cannot be learned: no past period expects a claim or more with a finite "
            "variance. Pass a standard deviation instead, such as period_risk=0.1."
        )
    ratios = sums["observed"].clip(lower=0.5) / sums["expected"]  # 0 has no logarithm
    variances = sums["variance"] / sums["expected"] ** 2
    return CommonFactor.learned(np.log(ratios.to_numpy()), variances.to_numpy())
