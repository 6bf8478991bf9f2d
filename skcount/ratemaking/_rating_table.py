"""Three views of the rating factors' effects on a new customer's price.

`rating_table` is the tariff as a table, `explain` is one policy's price as the product of its
factors, and `relativities` lists the exponentiated coefficients. All three read them from a
`RatingPlan`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skcount._base.meta_estimators import predictor_of
from skcount._base.prediction.rows import PredictedRows
from skcount._base.summary import normal_quantile, parameter_table
from skcount._data.history.keys import period_labels
from skcount._data.reader import Data
from skcount._data.validation.table import collected
from skcount._utils.arrays import Array
from skcount.metrics._evaluation import NEEDS_TARIFF, index_of
from skcount.ratemaking._price_factors import PriceFactors
from skcount.ratemaking._rating_plan import PARTS, Effects, RatingPlan
from skcount.ratemaking._table_rows import PER_UNIT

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
    amounts: Any = None,
    **row_inputs: Any,
) -> pd.DataFrame:
    """The tariff: a base rate and relativities, whose product is a new customer's prediction.

    A model whose price is no such product is refused: a common shock, thinning across targets, or
    features in the probability of extra zeros.

    Parameters
    ----------
    model : fitted estimator or Tariff, or a Pipeline or search that ends in one
        After a Pipeline's steps, the factors are the columns that reach the estimator.
    X, y, sample_weight, amounts, **row_inputs : optional
        As in ``fit``. With ``X`` the table has each level's ``exposure``, with ``y`` its
        ``claims``, and with amounts its ``amount``. A number counts towards the nearest row.
    level : float, default=0.95
        The intervals' coverage.

    Returns
    -------
    DataFrame
        ``target``, ``factor``, ``level``, ``relativity``, ``ci_lower`` and ``ci_upper``. The
        factor ``"(base rate)"`` holds the prediction per unit of exposure at the base levels, with
        every linear number at 0. Such a number has the level ``"per unit"``, whose relativity is
        raised to its power. An interaction, such as ``"age:sex"`` at ``"30:F"``, multiplies its
        two factors' own rows. A shrunk factor has the row ``"<unseen>"`` for new levels. A fixed
        effect has no interval.

        A smooth of whole numbers has a row for each, over a range of up to 2,000. Any other has
        rows so close that linear interpolation gives the price within 0.5%. Beyond its rows, a
        smooth is flat.

        Under a ``trend``, the base rate's level is the period that it is for: the last of the fit.
        The factor ``"(trend)"`` has the level ``"per period"``, whose relativity is raised to the
        number of periods since; or, for ``trend="last"``, each training period's relativity.

        For a `Tariff`, ``relativity`` is the premium's, and is the product of the further columns
        ``frequency`` and ``severity``. In the base rate, the first includes the off-balance factor
        and the second the loading. A number that is linear in one model and smooth in the other is
        not flat beyond its rows, which reach a quarter beyond the training range, and all of ``X``.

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
    z, plan = normal_quantile(level), RatingPlan.of(model)
    plan.main.check_is_product("rating_table")
    X, y = collected(X), collected(y)
    rows = read_rows(plan, model, X, y, sample_weight, row_inputs)
    values, volumes = [], {}
    if rows:
        values, volumes = plan.feature_values(rows), _volumes(plan, rows[0], X, y, amounts)
    elif amounts is not None:
        raise ValueError("amounts belong to the rows of X. Pass X too.")
    plan = plan.spanning(values)
    period = [""] if plan.trend is None else plan.trend.labels[-1:].tolist()
    base = _relativity_rows(plan, BASE_RATE, period, plan.base_rates(), z)
    parts = [base.assign(**{name: volume.sum(axis=1) for name, volume in volumes.items()})]
    for t in range(len(plan.terms)):
        totals = {name: plan.levels(t).totals(values, v).ravel() for name, v in volumes.items()}
        parts.append(_term_rows(plan, t, z).assign(**totals))
    if plan.trend is not None:
        parts.append(_trend_rows(plan, z))
    table = pd.concat(parts, ignore_index=True)
    target_position = table["target"].map(plan.targets.index)
    return table.iloc[np.argsort(target_position, kind="stable")].reset_index(drop=True)


def read_rows(
    plan: RatingPlan, model: Any, X: Any, y: Any, sample_weight: Any, row_inputs: Mapping[str, Any]
) -> list[Data]:
    """The rows whose exposure and claims a table shows, as in `RatingPlan.read`; or none."""
    inputs = {**row_inputs} | ({} if sample_weight is None else {"sample_weight": sample_weight})
    if X is not None:
        return plan.read(model, X, y, inputs)
    if y is not None or any(values is not None for values in inputs.values()):
        raise ValueError("y and the row inputs belong to the rows of X. Pass X too.")
    return []


def _term_rows(plan: RatingPlan, t: int, z: float) -> pd.DataFrame:
    levels = plan.levels(t)
    return _relativity_rows(
        plan, levels.term.name, levels.labels, plan.effects(t, levels.values), z
    )


def _trend_rows(plan: RatingPlan, z: float) -> pd.DataFrame:
    """A row for each period that has a level of its own, and one for any rate per period."""
    assert plan.trend is not None
    time = sorted({p for trend in plan.trends if trend.has_levels for p in trend.periods})
    labels = (
        np.asarray(period_labels(np.array(time), plan.trend.time_unit)).tolist() if time else []
    )
    if not all(trend.has_levels for trend in plan.trends):
        time, labels = [*time, plan.trend.periods[-1] + 1], [*labels, "per period"]
    return _relativity_rows(plan, TREND, labels, plan.trend_effects(np.array(time)), z)


def _relativity_rows(
    plan: RatingPlan, factor: str, labels: Sequence[Any], effects: Effects, z: float
) -> pd.DataFrame:
    """The table's rows for one factor, with intervals of ``z`` standard errors to each side."""
    total, half_width = effects.total, z * effects.errors
    logs = dict(
        zip(_RELATIVITY_COLUMNS, [total, total - half_width, total + half_width], strict=True)
    )
    if plan.tariff is not None:
        logs |= dict(zip(PARTS, effects.logs, strict=True))
    keys = {
        "target": np.repeat(plan.targets, len(labels)),
        "factor": factor,
        "level": pd.Series([*labels] * len(total), dtype=object),
    }
    with np.errstate(over="ignore"):
        return pd.DataFrame(keys | {name: np.exp(values).ravel() for name, values in logs.items()})


def _volumes(plan: RatingPlan, data: Data, X: Any, y: Any, amounts: Any) -> dict[str, Array]:
    """Each row's weighted exposure, and any claims and amounts, ``(m, n)``."""
    volumes = {"exposure": np.broadcast_to(data.exposure, (len(plan.targets), data.n_rows))}
    if data.y is not None:
        name = "claims" if plan.main.fitted.model.count_limit else "amount"
        volumes[name] = np.nan_to_num(data.y)
    if amounts is not None:
        if plan.tariff is None:
            raise TypeError(NEEDS_TARIFF)
        volumes["amount"] = plan.tariff._read_amounts(X, y, amounts).T
    return {name: values * data.row_weights for name, values in volumes.items()}


def explain(model: Any, X: Any, **row_inputs: Any) -> pd.DataFrame:
    """Each policy's prediction as a product of the base rate, its relativities and its past.

    It refuses the same models as `rating_table`.

    Parameters
    ----------
    model : fitted estimator or Tariff, or a Pipeline or search that ends in one
    X, **row_inputs
        As in ``predict``.

    Returns
    -------
    DataFrame
        A row for each row of ``X`` and each target. ``base_rate``, a column for each factor and
        interaction, ``experience`` and ``exposure`` multiply to ``prediction``, which for a
        `Tariff` is the premium. A factor that has one of those names gets " (factor)" after it. A
        model with a trend has the column ``trend`` too.
    """
    plan, X = RatingPlan.of(model), collected(X)
    if "sample_weight" in row_inputs:
        raise TypeError("explain takes no sample_weight, since each row has figures of its own.")
    plan.main.check_is_product("explain")
    rows = plan.read(model, X, None, row_inputs, with_past=True)
    data, columns = rows[0], {"base_rate": np.exp(plan.base_rates().total)}
    reserved = (*_RESERVED_NAMES, "trend") if plan.trend else _RESERVED_NAMES
    for term, relativity in zip(plan.terms, plan.relativities_of_rows(rows), strict=True):
        columns[term.name + " (factor)" * (term.name in reserved)] = relativity
    if plan.trend is not None:
        columns["trend"] = np.exp(plan.trend_effects(plan.periods_of_rows(rows)).total)
    predictor = predictor_of(plan.components[0].model)
    with_past = predictor.with_past(data)
    if plan.tariff is None:
        experience, prediction = predictor.experience_factors(with_past), predictor.means(with_past)
    else:
        priced = plan.tariff._price_rows(PredictedRows(data, with_past, predictor.fitted.schema))
        experience, prediction = priced.experience, priced.premiums
    columns |= {"experience": experience.T, "exposure": data.exposure, "prediction": prediction.T}
    targets, index = plan.targets, index_of(X)
    index = (pd.RangeIndex(data.n_rows) if index is None else index).repeat(len(targets))
    levels = [*map(index.get_level_values, range(index.nlevels)), np.tile(targets, data.n_rows)]
    flat = {
        k: np.broadcast_to(v, (len(targets), data.n_rows)).T.ravel() for k, v in columns.items()
    }
    return pd.DataFrame(flat, pd.MultiIndex.from_arrays(levels, names=[*index.names, "target"]))


def relativities(model: Any, *, level: float = 0.95) -> pd.DataFrame:
    """The exponentiated coefficients, with their intervals. For a tariff, see `rating_table`.

    Each is the ratio of two new customers' prices, per unit of the feature or against its base.
    One that is not, or that the data do not determine, has a note. A smooth, a fixed effect
    and the factors of a `Tariff` have the rows of `rating_table`.

    Parameters
    ----------
    model : fitted estimator or Tariff, or a Pipeline or search that ends in one
    level : float, default=0.95

    Returns
    -------
    DataFrame
        ``relativity``, ``ci_lower``, ``ci_upper`` and ``note`` for each (target, feature).
    """
    plan, z, parts = RatingPlan.of(model).spanning([]), normal_quantile(level), {}
    parameters = parameter_table(plan.main.fitted, level).rename(columns={"estimate": "relativity"})
    for t, term in enumerate(plan.terms):
        is_on_grid = plan.tariff or term.is_fixed or any(f.knots for f in term.features)
        table = _term_rows(plan, t, z) if is_on_grid or plan.main.flat_spans(t) else None
        for j, target in enumerate(plan.targets):
            if not plan.uses(t)[j]:
                continue
            if table is None:
                part = _exponentiated(plan.main, parameters, j, t)
            else:
                part = _labelled(table[table["target"] == target], "fixed" * term.is_fixed)
            notes = _term_notes(plan.main, j, t) if t in plan.components[0].terms else []
            part["note"] = ["; ".join(filter(None, [note, *notes])) for note in part["note"]]
            parts[j, t] = part
    if not parts:
        index = pd.MultiIndex.from_tuples([], names=["target", "feature"])
        return parameters[[*_RELATIVITY_COLUMNS, "note"]][:0].set_axis(index)
    by_target = {(plan.targets[j], t): parts[j, t] for j, t in sorted(parts)}
    return pd.concat(by_target, names=["target", "term", "feature"]).droplevel("term")


def _exponentiated(
    price_factors: PriceFactors, parameters: pd.DataFrame, target: int, t: int
) -> pd.DataFrame:
    """The rows of `relativities` for a term whose coefficients are log relativities."""
    schema = price_factors.fitted.schema
    places = price_factors.indices[target, schema.term_columns[t]]
    rows = parameters.iloc[places[places >= 0]]
    with np.errstate(over="ignore"):
        part = np.exp(rows[_RELATIVITY_COLUMNS]).assign(note=rows["note"])
    return part.set_axis(np.array(schema.terms[t].column_names)[places >= 0])


def _labelled(rows: pd.DataFrame, note: str) -> pd.DataFrame:
    """Some rows of a rating table, as rows of `relativities`."""
    pairs = zip(rows["factor"], rows["level"], strict=True)
    labels = [factor if level == PER_UNIT else f"{factor}={level}" for factor, level in pairs]
    return rows[_RELATIVITY_COLUMNS].set_axis(labels).assign(note=note)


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
