"""Wald tests of whole terms."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from skcount._base.meta_estimators import predictor_of
from skcount._base.model.fitted import UNBOUNDED, Fitted
from skcount._utils.arrays import Array


def term_tests(model: Any) -> pd.DataFrame:
    """Test that each whole factor, number, smooth or interaction has no effect on each target.

    The statistic of a smooth or shrunk term is no chi-square, since its smoothing parameter was
    chosen to suit the data. Its p-value combines tests at three fixed smoothing parameters; it is
    conservative if the term is monotone.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search

    Returns
    -------
    DataFrame
        For each (target, term): ``statistic``, ``df``, ``p_value`` and ``note``. The ``df`` of a
        smooth or shrunk term are the effective ones.
    """
    fitted = predictor_of(model).fitted
    if fitted.diagnostics.cov is None:
        raise ValueError(
            "term_tests needs the covariance of a fit, and this model has none. Fit it, with "
            'cov_type="hessian" or "robust".'
        )
    rows = {}
    for k, (prefix, target) in enumerate(fitted.coefficients.predictors):
        for t, term in enumerate(fitted.schema.terms):
            places = fitted.diagnostics.indices[k, fitted.schema.term_columns[t]]
            if (places >= 0).any():
                rows[target, prefix + term.name] = _test_term(fitted, k, t, places)
    index = pd.MultiIndex.from_tuples(rows, names=["target", "term"])
    return pd.DataFrame([*rows.values()], index, ["statistic", "df", "p_value", "note"])


def _test_term(fitted: Fitted, k: int, t: int, places: Array) -> tuple[float, float, float, str]:
    """The row of `term_tests` for term ``t`` of linear predictor ``k``.

    ``places`` has the positions of its coefficients in ``params_``, or -1.
    """
    schema, diagnostics = fitted.schema, fitted.diagnostics
    term, used = schema.terms[t], places[places >= 0]
    notes = [f"at the base of {name}" for name in schema.partners(t) if not term.is_penalised]
    if any(diagnostics.notes[i] == UNBOUNDED for i in used):
        notes.append("some level has no finite estimate, which this test cannot see")
    if term.is_penalised and diagnostics.terms is not None:
        figures = diagnostics.terms
        return figures.statistic[k, t], figures.edf[k, t], figures.p_value[k, t], "; ".join(notes)
    assert diagnostics.cov is not None
    contrasts = np.eye(len(used))
    if len(term.members) == 1 and term.features[0].keeps_base and places[0] >= 0:
        contrasts = contrasts[1:] - contrasts[0]
    effects = contrasts @ fitted.coefficient_matrix()[diagnostics.requested][used]
    statistic, df = _wald(effects, contrasts @ diagnostics.cov[np.ix_(used, used)] @ contrasts.T)
    if not df:
        return np.nan, 0, np.nan, diagnostics.notes[used[0]]
    return statistic, df, float(stats.chi2.sf(statistic, df)), "; ".join(notes)


def _wald(effects: Array, cov: Array) -> tuple[float, int]:
    """The statistic and its degrees of freedom, over the directions that have a variance."""
    free = np.diag(cov) > 0
    std = np.sqrt(np.diag(cov)[free])
    eigenvalues, eigenvectors = np.linalg.eigh(cov[np.ix_(free, free)] / std / std[:, None])
    kept = eigenvalues > 1e-10
    scores = (effects[free] / std) @ eigenvectors[:, kept]
    return float((scores**2 / eigenvalues[kept]).sum()), int(kept.sum())
