"""The rating factors' effects."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from skcount._base.summary import normal_quantile, parameter_table
from skcount._composite import unwrap
from skcount.ratemaking._levels import TermLevels
from skcount.ratemaking._rating_table import level_table
from skcount.ratemaking._tariff import Tariff

_COLUMNS = ["relativity", "ci_lower", "ci_upper"]


def relativities(model: Any, *, level: float = 0.95) -> pd.DataFrame:
    """The exponentiated coefficients, with their intervals. For a tariff, see `rating_table`.

    Each is the ratio of two new customers' prices, per unit of the feature or against its base.
    One that is not, or that the data do not determine, has a note. A smooth is shown on a grid.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search
    level : float, default=0.95

    Returns
    -------
    DataFrame
        ``relativity``, ``ci_lower``, ``ci_upper`` and ``note`` for each (target, feature).
    """
    tariff = Tariff(unwrap(model)._fitted())
    fitted, parts = tariff.fitted, {}
    parameters = parameter_table(fitted, level).rename(columns={"estimate": "relativity"})
    for j, target in enumerate(fitted.targets):
        for t, term in enumerate(fitted.schema.terms):
            columns = fitted.schema.term_columns[t]
            listed = tariff.places[j, columns] >= 0
            if not listed.any():
                continue
            if any(feature.knots for feature in term.features):
                part = _on_grid(tariff, t, target, level)
            else:
                rows = parameters.iloc[tariff.places[j, columns][listed]]
                with np.errstate(over="ignore"):
                    part = np.exp(rows[_COLUMNS]).assign(note=rows["note"])
                part.index = np.array(term.column_names)[listed]
            notes = _notes(tariff, j, t)
            part["note"] = ["; ".join(filter(None, [own, *notes])) for own in part["note"]]
            parts[target, t] = part
    if not parts:
        index = pd.MultiIndex.from_tuples([], names=["target", "feature"])
        return parameters[[*_COLUMNS, "note"]][:0].set_axis(index)
    return pd.concat(parts, names=["target", "term", "feature"]).droplevel("term")


def _on_grid(tariff: Tariff, t: int, target: str, level: float) -> pd.DataFrame:
    rows = TermLevels.of(tariff.fitted.schema.terms[t])
    table = level_table(tariff, t, rows, None, normal_quantile(level))
    labels = [f"{rows.term.name}={label}" for label in rows.labels]
    return table.loc[table["target"] == target, _COLUMNS].set_axis(labels).assign(note="")


def _notes(tariff: Tariff, target: int, t: int) -> list[str]:
    """Why a term's relativities are not plain ratios of prices."""
    schema, notes = tariff.fitted.schema, []
    term, columns = schema.terms[t], schema.term_columns[t]
    if (tariff.departures[target] & tariff.coef[:, columns].any(axis=1)).any():
        notes.append(f"not a ratio of prices: {tariff.reason(target)}")
    if len(term.members) > 1:
        return [*notes, "an interaction: it multiplies the two features' own relativities"]
    if term.features[0].keeps_base and tariff.places[target, columns.start] >= 0:
        notes.append("not a ratio of prices: without an intercept, it is the level's own rate")
    return notes + [f"only at the base of {name}" for name in schema.partners(t)]
