"""Randomised quantile residuals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skcount._composite import reach, unwrap
from skcount._evaluation import Evaluation, index_of
from skcount._inputs.random_state import generator


def quantile_residuals(
    model: Any, X: Any, y: Any, *, random_state: Any = None, **row_inputs: Any
) -> pd.DataFrame:
    """The normal quantile of a uniform draw between ``cdf(y - 1)`` and ``cdf(y)``.

    Under the true model each target's residuals are independent and standard normal. Amounts
    need no randomisation, and a missing one gives NaN. So does a cover that is not held.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search
    X, y, **row_inputs
        As in the estimator's ``score``.
    random_state : int, Generator or RandomState, optional

    Returns
    -------
    DataFrame of shape (n, m)
    """
    if hasattr(unwrap(model), "predict_cdf"):
        estimator, transformed, inputs = reach(model, X, row_inputs)
        cdf = np.clip(estimator.predict_cdf(transformed, y, **inputs), 1e-300, 1 - 1e-16)
        return pd.DataFrame(special.ndtri(cdf), index_of(X), estimator.target_names_)
    evaluation, rng, residuals = Evaluation(model, X, y, row_inputs), generator(random_state), {}
    for target in evaluation.targets:
        law, counts = evaluation.margin(target)
        share, log_p = rng.uniform(1e-12, 1 - 1e-12, len(counts)), law.logpmf(counts)
        # Each tail is summed from its own end and in logs, so that an outlier stays finite.
        with np.errstate(divide="ignore"):
            below = np.logaddexp(np.log(law.cdf(counts - 1)), np.log(share) + log_p)
            above = np.logaddexp(np.log(law.sf(counts)), np.log1p(-share) + log_p)
        residual = special.ndtri_exp(np.minimum(below, above)) * np.sign(above - below)
        residuals[target] = np.where(evaluation.exposure(target) > 0, residual, np.nan)
    return pd.DataFrame(residuals, index=evaluation.index)
