"""A fit's tables: of its parameters, and of its terms."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from skcount._base.model.fitted import CONSTRAINT_ACTIVE, Fitted, TermFigures
from skcount._optimize.layout import LOG, LOG1P, SharedParameter
from skcount._utils.arrays import Array

#: The notes that users see in other words than saved models hold.
_DISPLAYED_NOTES = {CONSTRAINT_ACTIVE: "constraint active: the usual standard error does not hold"}


def normal_quantile(level: float) -> float:
    """How many standard errors an interval reaches to each side."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level!r}.")
    return float(stats.norm.ppf((1 + level) / 2))


def summary(fitted: Fitted, level: float) -> pd.DataFrame:
    """A line for each parameter, but one for all those of a smooth or shrunk term."""
    table, figures = parameter_table(fitted, level), fitted.diagnostics.terms
    terms, line_of = fitted.schema.terms, fitted.diagnostics.indices
    if figures is None or not any(term.is_penalised for term in terms):
        return table
    labels, shown = table.index.tolist(), np.ones(len(table), dtype=bool)
    for k, t in np.argwhere(np.isfinite(figures.strength)):
        first, *other_lines = line_of[k, fitted.schema.term_columns[t]].tolist() or [None]
        if first is None:  # a factor with one level
            continue
        prefix, target = fitted.coefficients.predictors[k]
        labels[first], shown[other_lines] = f"{prefix}edf[{target}, {terms[t].name}]", False
        note = "smooth"
        if terms[t].kind == "shrunk":
            note = f"shrunk, with the standard deviation {figures.strength[k, t] ** -0.5:.3g}"
        cells = {"estimate": figures.edf[k, t], "p_value": figures.p_value[k, t], "note": note}
        table.iloc[first] = [cells.get(column, np.nan) for column in table]
    return table.set_axis(pd.Index(labels, name=table.index.name))[shown]


def parameter_table(fitted: Fitted, level: float) -> pd.DataFrame:
    """A line for every parameter, with its Wald test and its interval at this ``level``."""
    params, cov = fitted.params(), fitted.diagnostics.cov
    estimate, variance = params.to_numpy(), np.zeros(len(params)) if cov is None else np.diag(cov)
    error = np.sqrt(np.where(variance > 0, variance, np.nan))
    half_width = normal_quantile(level) * error
    low, high, null = estimate - half_width, estimate + half_width, np.zeros(len(params))
    shared = [parameter for parameter in fitted.shared_parameters for _ in parameter.entries]
    for i, parameter in enumerate(shared, start=len(params) - len(shared)):
        low[i], high[i] = _interval(parameter, estimate[i], half_width[i])
        null[i] = parameter.neutral
    # A shape's z is that of its reciprocal against 0, the Poisson, which is the same number.
    z = (estimate - null) / error
    columns = {
        "estimate": estimate,
        "std_error": error,
        "z": z,
        "p_value": 2 * stats.norm.sf(np.abs(z)),
        "ci_lower": low,
        "ci_upper": high,
        "note": [_DISPLAYED_NOTES.get(note, note) for note in fitted.diagnostics.notes],
    }
    return pd.DataFrame(columns, index=params.index)


def _interval(
    parameter: SharedParameter, estimate: float, half_width: float
) -> Sequence[float] | Array:
    """A shared parameter's interval, formed on a scale where its estimate is nearly normal."""
    if parameter.inverse or (parameter.link is LOG and parameter.name != "discount"):
        # A shape's sampling error is skewed, and much closer to normal in logs.
        factor = np.exp(np.minimum(half_width / estimate, 300.0))
        return estimate / factor, estimate * factor
    if parameter.link is LOG1P:  # so is a borrowing weight's, but it can reach 0
        factor = np.exp(np.minimum(half_width / (1 + estimate), 300.0))
        return np.maximum((1 + estimate) / factor - 1, 0.0), (1 + estimate) * factor - 1
    if parameter.fisher_interval and abs(estimate) < 1:
        step = half_width / (1 - estimate**2)
        return np.asarray(np.tanh(np.arctanh(estimate) + np.array([-step, step])))
    return np.clip(
        [estimate - half_width, estimate + half_width], *(parameter.domain or parameter.bounds)
    )


def _figures(fitted: Fitted, attribute: str) -> TermFigures:
    if fitted.diagnostics.terms is None:
        raise AttributeError(
            f"{attribute} is measured by fit, and these parameters were set by hand or stored in "
            "format 1 or 2. Fit the model to have it."
        )
    return fitted.diagnostics.terms


def terms_table(fitted: Fitted) -> pd.DataFrame:
    figures, terms = _figures(fitted, "terms_"), fitted.schema.terms
    rows = []
    for k, t in np.argwhere(np.isfinite(figures.edf)):
        (prefix, target), smoothing = fitted.coefficients.predictors[k], figures.strength[k, t]
        std = smoothing**-0.5 if terms[t].kind == "shrunk" else np.nan
        rows.append(
            (target, prefix + terms[t].name, terms[t].kind, figures.edf[k, t], smoothing, std)
        )
    return pd.DataFrame(rows, columns=["target", "term", "kind", "edf", "strength", "std"])


def importances(fitted: Fitted) -> Array:
    """The importance of each column of X. Role columns rank first, so no selector drops them."""
    schema, spread = fitted.schema, _figures(fitted, "importances_").spread
    names = schema.columns or [f"x{i}" for i in range(schema.n_columns or 0)]
    position, squares = {name: i for i, name in enumerate(names)}, np.full(len(names), np.nan)
    squares[[position[feature.name] for feature in schema.features]] = 0.0
    for term, variance in zip(schema.terms, (spread**2).sum(axis=0), strict=True):
        squares[[position[feature.name] for feature in term.features]] += variance
    top = np.nanmax(squares, initial=0.0)
    return np.sqrt(np.where(np.isnan(squares), 1.001 * top or 1.0, squares))
