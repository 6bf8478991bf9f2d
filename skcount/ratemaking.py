"""From a fitted model to premiums, relativities and the portfolio's claim count.

Every function takes a fitted estimator, or a fitted Pipeline or search that ends in one.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import _safe_indexing, indexable

from skcount._arrays import Array
from skcount._composite import predict_distribution, unwrap
from skcount._evaluation import choose, index_of, with_total
from skcount._inputs.roles import OPTIONS, Roles, StandIn, find_target, flatten
from skcount._inputs.table import Table
from skcount.distributions import JointDistribution, PortfolioDistribution

__all__ = ["loaded_premiums", "portfolio_distribution", "premium_table", "relativities"]

_PRINCIPLES = {
    "expected_value": lambda mean, variance: mean,
    "variance": lambda mean, variance: variance,
    "standard_deviation": lambda mean, variance: np.sqrt(variance),
}


def _moments(joint: JointDistribution, cost: Array, cost_variance: Array) -> tuple[Array, Array]:
    """The mean and the variance of each target's amount and of their sum, ``(n, m + 1)``."""
    counts = joint.mean()
    mean, cov = counts * cost, joint.cov() * np.outer(cost, cost)
    cov[:, range(len(cost)), range(len(cost))] += counts * cost_variance
    variance = np.column_stack([np.diagonal(cov, axis1=1, axis2=2), cov.sum(axis=(1, 2))])
    return np.column_stack([mean, mean.sum(axis=1)]), variance


def _by_target(values: Any, targets: Sequence[str], name: str) -> Array:
    """A number for all targets, one for each in order, or one for each by name."""
    if hasattr(values, "keys"):
        given = {find_target(key, targets, name): value for key, value in values.items()}
        values = [given[j] for j in sorted(given)]
    array = np.asarray(values, dtype=float)
    if array.shape not in ((), (len(targets),)):
        raise ValueError(f"{name} must be one number, or one for each of {list(targets)}.")
    return np.broadcast_to(array, len(targets))


def _declared(histories: Any, targets: Sequence[str], order: int) -> tuple[list[Any], Array]:
    """The histories' labels, and their ``y_lag``, padded with unknown periods."""
    m = len(targets)
    if histories is None:
        histories = {"new": np.full(m, np.nan)}
    elif isinstance(histories, pd.DataFrame):
        histories = dict(histories.iterrows())
    pasts = []
    for history in histories.values() if isinstance(histories, Mapping) else histories:
        if isinstance(history, pd.DataFrame):
            history = [_by_target(period, targets, "histories") for _, period in history.iterrows()]
        elif hasattr(history, "keys"):
            history = _by_target(history, targets, "histories")
        past = np.asarray(history, dtype=float)
        if past.size and (past.ndim > 2 or (m > 1 and past.shape[-1:] != (m,))):
            raise ValueError(
                f"A history must have the shape ({m},) or (periods, {m}), not {past.shape}."
            )
        pasts.append(past.reshape(-1, m))
    y_lag = np.full((len(pasts), max(order, *map(len, pasts)), m), np.nan)
    for padded, past in zip(y_lag, pasts, strict=True):
        padded[: len(past)] = past
    if isinstance(histories, Mapping):
        return list(histories), y_lag
    return [
        " ".join("(" + ", ".join(f"{k:g}" for k in p) + ")" for p in past) for past in pasts
    ], y_lag


def _with_role_columns(model: Any, profiles: pd.DataFrame) -> pd.DataFrame:
    """A Pipeline's steps insist on all the columns of the fit, so fill in the roles left out."""
    estimator = unwrap(model)[0]
    keys = [str(key) for option in OPTIONS.values() for key in flatten(getattr(estimator, option))]
    names = [] if model is estimator else list(getattr(model, "feature_names_in_", []))
    roles = [
        name for name in names if any(key == name or key.endswith(f"__{name}") for key in keys)
    ]
    filled = profiles.assign(**{name: 1 for name in roles if name not in profiles})
    return filled[names] if set(names) == set(filled) else filled


def premium_table(
    model: Any, profiles: Any, histories: Any = None, *, exposure: Any = None
) -> pd.DataFrame:
    """The mean and the variance of next period's claims, for every profile with every history.

    Parameters
    ----------
    model : fitted count estimator, Pipeline or search
    profiles : data frame, array, or dict from a label to a row
        The features of each profile. Role columns may be left out of a data frame.
    histories : list or dict, optional
        Each is last period's counts ``(m,)``, or ``(periods, m)`` with the most recent first, as
        in ``y_lag``. Lengths may differ. By default, a new customer.
    exposure : float, or one per target, optional
        By default the profiles' exposure column, or else 1.

    Returns
    -------
    DataFrame
        A row per (profile, history), and the columns (``"mean"`` or ``"variance"``, target or
        ``"total"``).

    Examples
    --------
    >>> from skcount import MultivariateINARRegressor
    >>> from skcount.ratemaking import premium_table
    >>> model = MultivariateINARRegressor(margins="poisson", dependence="none").set_fitted_params(
    ...     intercept=[-2.0, -3.0], coef=[[0.5], [0.0]], thinning=[[[0.1, 0], [0, 0.2]]]
    ... )
    >>> premium_table(model, {"young": [1]}, [[0, 0], [0, 1]])["mean", "total"].round(3).tolist()
    [0.273, 0.473]
    """
    if isinstance(profiles, Mapping):
        labels, rows = list(profiles), list(profiles.values())
        profiles = pd.DataFrame([dict(row) for row in rows]) if hasattr(rows[0], "keys") else rows
    else:
        table = Table(profiles, "profiles")
        labels = list(range(table.n_rows) if table.index is None else table.index)
    if isinstance(profiles, pd.DataFrame):
        profiles = _with_role_columns(model, profiles)
    estimator, X = unwrap(model, profiles)
    targets = estimator.target_names_
    order = max(len(getattr(estimator, name, ())) for name in ("thinning_", "lag_coef_"))
    names, y_lag = _declared(histories, targets, max(order, 1))
    X = _safe_indexing(indexable(X)[0], np.repeat(np.arange(len(labels)), len(names)))
    at_risk = _by_target(1.0 if exposure is None else exposure, targets, "exposure")
    joint = predict_distribution(
        estimator,
        X,
        y_lag=StandIn(np.tile(y_lag, (len(labels), 1, 1)), replaces=True),
        exposure=StandIn(np.tile(at_risk, (len(labels) * len(names), 1)), exposure is not None),
    )
    return pd.DataFrame(
        np.hstack(_moments(joint, np.ones(len(targets)), np.zeros(len(targets)))),
        index=pd.MultiIndex.from_tuples(
            [(label, name) for label in labels for name in names], names=["profile", "history"]
        ),
        columns=pd.MultiIndex.from_product([["mean", "variance"], with_total(targets)]),
    )


def loaded_premiums(
    model: Any,
    X: Any,
    *,
    principle: str = "expected_value",
    loading: float = 0.0,
    claim_cost: Any = 1.0,
    claim_cost_variance: Any = 0.0,
    **row_inputs: Any,
) -> pd.DataFrame:
    """Each row's premium: its mean amount, plus ``loading`` times a measure of its risk.

    Parameters
    ----------
    model : fitted count estimator, Pipeline or search
    X, **row_inputs
        As in ``predict``.
    principle : {"expected_value", "variance", "standard_deviation"}, default="expected_value"
        The measure: the amount's mean, its variance or its standard deviation.
    loading : float, default=0
    claim_cost, claim_cost_variance : float, list or dict by target, default=1 and 0
        The mean and the variance of one claim's cost, which is independent of all else.

    Returns
    -------
    DataFrame
        A column per target, and ``"total"`` for all coverages priced together. That counts their
        covariances, so it is the columns' sum only under the expected value principle.
    """
    if principle not in _PRINCIPLES:
        raise ValueError(f"principle must be one of {[*_PRINCIPLES]}, not {principle!r}.")
    joint = predict_distribution(model, X, **row_inputs)
    cost = _by_target(claim_cost, joint.target_names, "claim_cost")
    spread = _by_target(claim_cost_variance, joint.target_names, "claim_cost_variance")
    if not all(0 <= value < np.inf for value in (loading, *cost, *spread)):
        raise ValueError(
            "loading, claim_cost and claim_cost_variance must be finite and not negative."
        )
    mean, variance = _moments(joint, cost, spread)
    premium = mean + loading * _PRINCIPLES[principle](mean, variance) if loading else mean
    return pd.DataFrame(premium, index_of(X), with_total(joint.target_names))


def relativities(model: Any, *, level: float = 0.95) -> pd.DataFrame:
    """The exponentiated coefficients, with their intervals.

    Each multiplies the a priori rate (in an INAR model, that of new claims) per unit of the
    feature, or against a factor's base level.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search
    level : float, default=0.95

    Returns
    -------
    DataFrame
        ``relativity``, ``ci_lower``, ``ci_upper`` and ``note`` for each (target, feature).
    """
    estimator = unwrap(model)[0]
    summary = estimator.summary(level)
    pairs = {
        label: (target, feature)
        for target in estimator.target_names_
        for feature in estimator.coef_names_
        if (label := f"coef[{target}, {feature}]") in summary.index
    }
    rows = summary.loc[list(pairs)]
    with np.errstate(over="ignore"):
        table = np.exp(rows[["estimate", "ci_lower", "ci_upper"]]).assign(note=rows["note"])
    table.index = pd.MultiIndex.from_tuples(list(pairs.values()), names=["target", "feature"])
    return table.rename(columns={"estimate": "relativity"})


def portfolio_distribution(
    model: Any, X: Any, *, target: str | int = "total", **row_inputs: Any
) -> PortfolioDistribution:
    """The exact distribution of the claim count summed over all the policies of one period.

    Policies are independent, and the parameters are taken as known. Neither a shock common to
    the portfolio nor the error of estimation is included, so the real spread is wider.

    Parameters
    ----------
    model : fitted count estimator, Pipeline or search
    X, **row_inputs
        As in ``predict``, with one row per policy.
    target : str or int, default="total"
        One coverage, or all together.

    Returns
    -------
    skcount.distributions.PortfolioDistribution
    """
    estimator, X = unwrap(model, X)
    joint = predict_distribution(estimator, X, **row_inputs)
    specs = {role: getattr(estimator, option) for role, option in OPTIONS.items()}
    fitted_columns = getattr(estimator, "feature_names_in_", None)
    columns = None if fitted_columns is None else list(fitted_columns)
    ids = Roles.find(Table(X, "X"), specs, row_inputs, columns, fitting=False).single("ids")
    if ids and (repeated := pd.Series(list(ids.values)).duplicated().to_numpy()).any():
        raise ValueError(
            f"The id of row {np.argmax(repeated)} occurs twice, and one policy's periods are not "
            "independent. Pass one period, or add up the paths that simulate draws."
        )
    label = choose(target, joint.target_names)
    return (joint.marginal(label) if label in joint.target_names else joint.total()).sum()
