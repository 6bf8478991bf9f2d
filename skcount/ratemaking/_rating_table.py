"""Three views of the rating factors' effects on a new customer's price.

`rating_table` is the tariff as a table, `explain` is one policy's price as the product of its
factors, and `relativities` lists the exponentiated coefficients. All three read them from
`PriceFactors`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skcount._base.meta_estimators import predictor_of, route_to_count_estimator, route_to_estimator
from skcount._base.summary import normal_quantile, parameter_table
from skcount._data.design.trend import required_time
from skcount._data.design.unseen_levels import unseen_level_corrections
from skcount._data.reader import Data
from skcount._utils.arrays import Array
from skcount.metrics._evaluation import index_of
from skcount.ratemaking._tariff import PriceFactors, TermLevels

BASE_RATE, TREND = "(base rate)", "(trend)"
#: The names that `explain` uses besides those of the terms.
_RESERVED_NAMES = ("base_rate", "experience", "exposure", "prediction", "target")
_RELATIVITY_COLUMNS = ["relativity", "ci_lower", "ci_upper"]


def rating_table(
    model: Any,
    X: Any = None,
    y: Any = None,
    *,
    level: float = 0.95,
    sample_weight: Any = None,
    **row_inputs: Any,
) -> pd.DataFrame:
    """The tariff: a base rate and relativities, whose product is a new customer's prediction.

    A model whose price is no such product is refused: a common shock, thinning across targets, or
    features in the probability of extra zeros.

    Parameters
    ----------
    model : fitted count estimator, Pipeline or search
        After a Pipeline's steps, the factors are the columns that reach the estimator.
    X, y, sample_weight, **row_inputs : optional
        As in ``fit``. With ``X`` the table has each level's ``exposure``, and with ``y`` its
        ``claims``. A number counts towards the nearest value of a grid.
    level : float, default=0.95
        The intervals' coverage.

    Returns
    -------
    DataFrame
        ``target``, ``factor``, ``level``, ``relativity``, ``ci_lower`` and ``ci_upper``. The
        factor ``"(base rate)"`` holds the claims per unit of exposure at the base levels, with
        every linear number at 0. Such a number has the level ``"per unit"``, whose relativity is
        raised to its power. A smooth has a grid, and is flat beyond it. An interaction, such as
        ``"age:sex"`` at ``"30:F"``, multiplies its two factors' own rows. A level that a shrunk
        factor has not seen gets the mean of the prices of the factor's levels.

        Under a ``trend``, the base rate's level is the period that it is for: the last of the fit.
        The factor ``"(trend)"`` has the level ``"per period"``, whose relativity is raised to the
        number of periods since; or, for ``trend="last"``, each training period's relativity.

    Examples
    --------
    >>> import pandas as pd
    >>> from skcount import SarmanovGLM
    >>> from skcount.ratemaking import rating_table
    >>> model = SarmanovGLM(margins="poisson").fit(pd.DataFrame({"zone": [*"AAB"]}), [1, 3, 6])
    >>> rating_table(model)[["factor", "level", "relativity"]].round(3)
            factor level  relativity
    0  (base rate)               2.0
    1         zone     A         1.0
    2         zone     B         3.0
    """
    z = normal_quantile(level)
    price_factors = PriceFactors(
        predictor_of(route_to_count_estimator(model, None, {}).estimator).fitted
    )
    price_factors.check_is_product("rating_table")
    weights = {} if sample_weight is None else {"sample_weight": sample_weight}
    data = read_rows(model, X, y, row_inputs | weights)
    logs, errors = (
        _checked_log_base_rates(price_factors)[:, None],
        price_factors.base_rate_errors()[:, None],
    )
    trend = price_factors.fitted.schema.trend
    period = [""] if trend is None else trend.labels[-1:].tolist()
    parts = [_relativity_rows(price_factors, BASE_RATE, period, logs, z * errors)]
    for name, values in ({} if data is None else _volumes(price_factors, data)).items():
        parts[0][name] = values.sum(axis=1)
    for t, term in enumerate(price_factors.fitted.schema.terms):
        parts.append(_term_table(price_factors, t, TermLevels.of(term), data, z))
    if trend is not None:
        time = np.array(trend.periods if trend.has_levels else [trend.periods[-1] + 1])
        labels = trend.labels.tolist() if trend.has_levels else ["per period"]
        effects, errors = price_factors.trend_effects(time), price_factors.trend_errors(time)
        parts.append(_relativity_rows(price_factors, TREND, labels, effects, z * errors))
    table = pd.concat(parts, ignore_index=True)
    target_position = table["target"].map(price_factors.fitted.targets.index)
    return table.iloc[np.argsort(target_position, kind="stable")].reset_index(drop=True)


def read_rows(model: Any, X: Any, y: Any, inputs: Mapping[str, Any]) -> Data | None:
    """The rows whose exposure and claims a table shows, if there are any."""
    if X is None:
        if y is not None or any(values is not None for values in inputs.values()):
            raise ValueError("y and the row inputs belong to the rows of X. Pass X too.")
        return None
    estimator, X, inputs = route_to_estimator(model, X, inputs)
    weights = inputs.pop("sample_weight", None)
    data = predictor_of(estimator).read(X, y, inputs, weights, with_keys=False)
    data.design.check_finite()
    return data


def _term_table(
    price_factors: PriceFactors, t: int, levels: TermLevels, data: Data | None, z: float
) -> pd.DataFrame:
    """One term's part of `rating_table`."""
    effects, errors = (
        price_factors.effects(t, levels.values),
        price_factors.effect_errors(t, levels.values),
    )
    table = _relativity_rows(price_factors, levels.term.name, levels.labels, effects, z * errors)
    if data is None:
        return table
    return table.assign(
        **{k: levels.totals(data, v).ravel() for k, v in _volumes(price_factors, data).items()}
    )


def _relativity_rows(
    price_factors: PriceFactors, factor: str, labels: list[Any], logs: Array, half_width: Array
) -> pd.DataFrame:
    """The table's rows for one factor, from log relativities and their intervals' half-widths."""
    with np.errstate(over="ignore"):
        relativity, lower, upper = np.exp([logs, logs - half_width, logs + half_width]).reshape(
            3, -1
        )
    columns = {
        "target": np.repeat(price_factors.fitted.targets, len(labels)),
        "factor": factor,
        "level": pd.Series(labels * len(logs), dtype=object),
        "relativity": relativity,
        "ci_lower": lower,
        "ci_upper": upper,
    }
    return pd.DataFrame(columns)


def _volumes(price_factors: PriceFactors, data: Data) -> dict[str, Array]:
    """Each row's weighted exposure and any claims, ``(m, n)``."""
    weights = np.ones(data.n_rows) if data.weights is None else data.weights
    exposure = np.broadcast_to(data.exposure, (len(price_factors.fitted.targets), data.n_rows))
    return {"exposure": exposure * weights} | (
        {} if data.y is None else {"claims": data.y * weights}
    )


def _checked_log_base_rates(price_factors: PriceFactors) -> Array:
    """The log base rates, unless one of them would overflow or underflow."""
    logs = price_factors.log_base_rates()
    if np.abs(logs).max() > 600:
        raise ValueError(
            "The base rate has every linear number at 0, and is too far from 1 to be a number. "
            "Subtract a typical value from columns such as the calendar year."
        )
    return logs


def explain(model: Any, X: Any, **row_inputs: Any) -> pd.DataFrame:
    """Each policy's prediction as a product of the base rate, its relativities and its past.

    It refuses the same models as `rating_table`.

    Parameters
    ----------
    model : fitted count estimator, Pipeline or search
    X, **row_inputs
        As in ``predict``.

    Returns
    -------
    DataFrame
        A row for each row of ``X`` and each target. ``base_rate``, a column for each factor and
        interaction, ``experience`` and ``exposure`` multiply to ``prediction``. A factor that has
        one of those names gets " (factor)" after it. A model with a trend has the column ``trend``
        too.
    """
    estimator, features, inputs = route_to_count_estimator(model, X, row_inputs)
    predictor = predictor_of(estimator)
    data = predictor.read(features, None, inputs)
    price_factors, rows = PriceFactors(predictor.fitted), predictor.with_past(data)
    price_factors.check_is_product("explain")
    columns = {"base_rate": np.exp(_checked_log_base_rates(price_factors))[:, None]}
    schema = price_factors.fitted.schema
    reserved = (*_RESERVED_NAMES, "trend") if schema.trend else _RESERVED_NAMES
    corrections = unseen_level_corrections(schema, data.design.values, price_factors.coef)
    for t, term in enumerate(schema.terms):
        values = [data.design.feature_values(i) for i in term.members]
        name = term.name + " (factor)" * (term.name in reserved)
        columns[name] = np.exp(price_factors.effects(t, values) + corrections.get(t, 0.0))
    if schema.trend is not None:
        columns["trend"] = np.exp(price_factors.trend_effects(required_time(data.keys)[0]))
    columns["experience"] = predictor.experience_factors(rows).T
    columns |= {"exposure": data.exposure, "prediction": predictor.means(rows).T}
    targets, index = price_factors.fitted.targets, index_of(X)
    index = (pd.RangeIndex(data.n_rows) if index is None else index).repeat(len(targets))
    levels = [*map(index.get_level_values, range(index.nlevels)), np.tile(targets, data.n_rows)]
    flat = {
        k: np.broadcast_to(v, (len(targets), data.n_rows)).T.ravel() for k, v in columns.items()
    }
    return pd.DataFrame(flat, pd.MultiIndex.from_arrays(levels, names=[*index.names, "target"]))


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
    price_factors = PriceFactors(predictor_of(model).fitted)
    fitted, parts = price_factors.fitted, {}
    parameters = parameter_table(fitted, level).rename(columns={"estimate": "relativity"})
    for j, target in enumerate(fitted.targets):
        for t, term in enumerate(fitted.schema.terms):
            columns = fitted.schema.term_columns[t]
            listed = price_factors.indices[j, columns] >= 0
            if not listed.any():
                continue
            if any(feature.knots for feature in term.features):
                part = _relativities_on_grid(price_factors, t, target, level)
            else:
                rows = parameters.iloc[price_factors.indices[j, columns][listed]]
                with np.errstate(over="ignore"):
                    part = np.exp(rows[_RELATIVITY_COLUMNS]).assign(note=rows["note"])
                part.index = np.array(term.column_names)[listed]
            notes = _term_notes(price_factors, j, t)
            part["note"] = ["; ".join(filter(None, [note, *notes])) for note in part["note"]]
            parts[target, t] = part
    if not parts:
        index = pd.MultiIndex.from_tuples([], names=["target", "feature"])
        return parameters[[*_RELATIVITY_COLUMNS, "note"]][:0].set_axis(index)
    return pd.concat(parts, names=["target", "term", "feature"]).droplevel("term")


def _relativities_on_grid(
    price_factors: PriceFactors, t: int, target: str, level: float
) -> pd.DataFrame:
    """The rows of `relativities` for a term with a smooth."""
    levels = TermLevels.of(price_factors.fitted.schema.terms[t])
    table = _term_table(price_factors, t, levels, None, normal_quantile(level))
    labels = [f"{levels.term.name}={label}" for label in levels.labels]
    return (
        table.loc[table["target"] == target, _RELATIVITY_COLUMNS].set_axis(labels).assign(note="")
    )


def _term_notes(price_factors: PriceFactors, target: int, t: int) -> list[str]:
    """Why a term's relativities are not plain ratios of prices."""
    schema, notes = price_factors.fitted.schema, []
    term, columns = schema.terms[t], schema.term_columns[t]
    if (
        price_factors.is_nonproportional[target] & price_factors.coef[:, columns].any(axis=1)
    ).any():
        notes.append(f"not a ratio of prices: {price_factors.why_not_product(target)}")
    if len(term.members) > 1:
        return [*notes, "an interaction: it multiplies the two features' own relativities"]
    if term.features[0].keeps_base and price_factors.indices[target, columns.start] >= 0:
        notes.append("not a ratio of prices: without an intercept, it is the level's own rate")
    return notes + [f"only at the base of {name}" for name in schema.partners(t)]
