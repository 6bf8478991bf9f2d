"""The claims of a whole portfolio."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from skcount._arrays import Array
from skcount._base.predicted import PredictedRows
from skcount._composite import predict_rows, reach_counts
from skcount._evaluation import choose, margin_of
from skcount._inputs.frames import collected
from skcount._inputs.roles import OPTIONS, Roles
from skcount._inputs.table import Table
from skcount.distributions import JointDistribution, PortfolioDistribution
from skcount.distributions._compound import Claims, amount, cost_classes
from skcount.distributions._coupled_sum import coupled_sum
from skcount.distributions._sums import Atoms
from skcount.ratemaking._amounts import amount_covariances
from skcount.ratemaking._costs import Costs
from skcount.ratemaking._period_risk import read_period_risk


def portfolio_distribution(
    model: Any,
    X: Any,
    *,
    target: str | int = "total",
    claim_cost: Any = None,
    claim_cost_variance: Any = 0.0,
    period_risk: Any = None,
    **row_inputs: Any,
) -> PortfolioDistribution:
    """The distribution of the claims of all the policies in one period, in number or in money.

    By default the policies are independent and the parameters known, and the count's distribution
    is exact. Real years vary far more than that: pass ``period_risk`` for an interval that holds.

    Parameters
    ----------
    model : fitted count estimator, Pipeline or search
    X, **row_inputs
        As in ``predict``, for one period. With ``split_periods``, the rows of a policy share
        the risk factors of a model with a long memory, and their total has the law of one row.
    target : str or int, default="total"
        One coverage, or all together.
    claim_cost, claim_cost_variance : optional
        As in `loaded_premiums`. The result is then in money, with gamma costs where they vary.
        Coverages whose costs differ are added under a Gaussian copula with their exact covariances.
    period_risk : float, or tuple (X_past, y_past), optional
        The standard deviation of a log shock common to the whole period; or the past periods to
        learn it from, which adds the error of the fitted level too. Those are usually the rows of
        the fit. A dict of their row inputs, such as ``{"time": ...}``, may follow as a third item.

    Returns
    -------
    skcount.distributions.PortfolioDistribution
    """
    X = collected(X)
    predicted = _one_period(model, X, row_inputs)
    factor = read_period_risk(period_risk, model, target)
    joint, part = predicted.independent_parts()
    if claim_cost is not None:
        costs = Costs.read(claim_cost, claim_cost_variance, X, joint.target_names)
        if predicted.shares_risk:
            costs = costs.pooled(predicted.joint.mean(), part)
        portfolio = _in_money(joint, target, costs)
    elif np.isscalar(claim_cost_variance) and claim_cost_variance == 0:
        portfolio = margin_of(joint, target).sum()
    else:
        raise ValueError("claim_cost_variance needs the claims' mean cost. Pass claim_cost too.")
    return portfolio if factor is None else portfolio._under(factor)


def _in_money(joint: JointDistribution, target: Any, costs: Costs) -> PortfolioDistribution:
    label, names = choose(target, joint.target_names), joint.target_names
    chosen = [names.index(label)] if label in names else [*range(len(names))]
    counts, cost = joint.mean(), costs.mean[:, chosen]
    cov = amount_covariances(counts, joint.cov(), costs).sum(axis=0)[np.ix_(chosen, chosen)]
    if cost.min() == cost.max() > 0 and not costs.variance[:, chosen].any():
        claims = margin_of(joint, label).sum()
        atoms = Atoms(claims.counts * cost.max(), claims.probabilities)
    else:
        atoms = coupled_sum([_amount_of(joint, j, counts[:, j], costs) for j in chosen], cov)
    return PortfolioDistribution._of(atoms, (counts[:, chosen] * cost).sum(), cov.sum(), True)


def _amount_of(joint: JointDistribution, j: int, counts: Array, costs: Costs) -> Atoms:
    own = Costs(costs.mean[:, [j]], costs.variance[:, [j]])
    number = np.unique(cost_classes(own.mean[:, 0], own.variance[:, 0]), return_inverse=True)[1]
    pooled, sums = own.pooled(counts[:, None], number), joint.marginal(j)._sums(number)
    return amount([Claims(sums[k], pooled.mean[k, 0], pooled.variance[k, 0]) for k in sums])


def _one_period(model: Any, X: Any, row_inputs: dict[str, Any]) -> PredictedRows:
    """Refuse an id that occurs twice, unless its rows are parts of one period."""
    estimator, X, inputs = reach_counts(model, X, row_inputs)
    predicted = predict_rows(estimator, X, None, inputs)
    specs = {role: getattr(estimator, option) for role, option in OPTIONS.items()}
    ids = Roles.find(Table(X, "X"), specs, inputs, predicted.schema.columns, False).single("ids")
    if ids is None:
        return predicted
    keys = predicted.data.keys
    time = keys.time if keys and keys.may_split and keys.labels is not None else None
    rows = pd.DataFrame({"id": pd.Series(list(ids.values)), "time": time})
    repeated = rows["id"].duplicated() & ~(rows.duplicated() & (time is not None))
    if repeated.any():
        raise ValueError(
            f"The id of row {np.argmax(repeated)} occurs twice, and one policy's periods are not "
            "independent. Pass one period, or add up the paths that simulate draws. For parts of "
            "one period, set split_periods=True and give their time."
        )
    return predicted
