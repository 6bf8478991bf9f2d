"""The claims of a whole portfolio in one period, and a backtest of their prediction.

`portfolio_distribution` adds up the policies, in number or in money. Its ``period_risk``, which is
how far a whole period strays from its prediction, is given or learned from past periods. `backtest`
shows how the model would have done, with each period predicted by a fit to those before it.
"""

from __future__ import annotations

import warnings
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.parallel import delayed

from skcount._base.meta_estimators import predict_rows, route_to_count_estimator
from skcount._base.prediction.rows import PredictedRows
from skcount._base.summary import normal_quantile
from skcount._data.validation.roles import ROLE_OPTIONS, Roles
from skcount._data.validation.table import Table, collected
from skcount._utils.arrays import Array
from skcount._utils.messages import Progress
from skcount.distributions import JointDistribution, PortfolioDistribution
from skcount.distributions._aggregate import (
    CompoundSum,
    DiscreteDistribution,
    PeriodShock,
    aggregate_amount,
    copula_sum,
    cost_classes,
)
from skcount.exceptions import SinglePeriodWarning
from skcount.metrics._evaluation import (
    Evaluation,
    claims_by_group,
    claims_by_row,
    margin_of,
    target_label,
)
from skcount.model_selection._folds import Dataset, Split
from skcount.ratemaking._premiums import ClaimCosts, amount_covariances

#: The largest standard deviation of a log shock that ``period_risk`` may state.
_MAX_PERIOD_RISK = 3.0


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
        the random effects of a model that conditions on the full history, and their total has
        the distribution of one row.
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
    predicted = _predict_one_period(model, X, row_inputs)
    shock = _read_period_risk(period_risk, model, target)
    joint, part = predicted.independent_parts()
    if claim_cost is not None:
        costs = ClaimCosts.read(claim_cost, claim_cost_variance, X, joint)
        if predicted.shares_random_effect:
            costs = costs.pooled(predicted.joint.mean(), part)
        portfolio = _in_money(joint, target, costs)
    elif np.isscalar(claim_cost_variance) and claim_cost_variance == 0:
        portfolio = margin_of(joint, target).sum()
    else:
        raise ValueError("claim_cost_variance needs the claims' mean cost. Pass claim_cost too.")
    return portfolio if shock is None else portfolio._with_shock(shock)


def _predict_one_period(model: Any, X: Any, row_inputs: dict[str, Any]) -> PredictedRows:
    """Predict the rows. Refuse an id that occurs twice, unless its rows are parts of one period."""
    estimator, X, inputs = route_to_count_estimator(model, X, row_inputs)
    predicted = predict_rows(estimator, X, None, inputs)
    specs = {role: getattr(estimator, option) for role, option in ROLE_OPTIONS.items()}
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


def _in_money(joint: JointDistribution, target: Any, costs: ClaimCosts) -> PortfolioDistribution:
    """The distribution of the amount of ``target``, summed over independent rows."""
    label, names = target_label(target, joint.target_names), joint.target_names
    chosen = [names.index(label)] if label in names else [*range(len(names))]
    counts, cost = joint.mean(), costs.mean[:, chosen]
    cov = amount_covariances(counts, joint.cov(), costs).sum(axis=0)[np.ix_(chosen, chosen)]
    if cost.min() == cost.max() > 0 and not costs.variance[:, chosen].any():
        claims = margin_of(joint, label).sum()
        amounts = DiscreteDistribution(claims.counts * cost.max(), claims.probabilities)
    else:
        amounts = copula_sum([_amount_of(joint, j, counts[:, j], costs) for j in chosen], cov)
    return PortfolioDistribution._from_discrete(
        amounts, (counts[:, chosen] * cost).sum(), cov.sum(), True
    )


def _amount_of(
    joint: JointDistribution, j: int, counts: Array, costs: ClaimCosts
) -> DiscreteDistribution:
    """The amount of target ``j``, summed over the rows, whose expected ``counts`` are given."""
    target_costs = ClaimCosts(costs.mean[:, [j]], costs.variance[:, [j]])
    cost_class = np.unique(
        cost_classes(target_costs.mean[:, 0], target_costs.variance[:, 0]), return_inverse=True
    )[1]
    pooled, class_counts = (
        target_costs.pooled(counts[:, None], cost_class),
        joint.marginal(j)._sums_by_group(cost_class),
    )
    return aggregate_amount(
        [
            CompoundSum(class_counts[k], pooled.mean[k, 0], pooled.variance[k, 0])
            for k in class_counts
        ]
    )


def _read_period_risk(given: Any, model: Any, target: Any) -> PeriodShock | None:
    """The shock that a ``period_risk`` argument states, or that its past periods show."""
    if given is None:
        return None
    if (
        isinstance(given, Real)
        and not isinstance(given, bool)
        and 0 <= float(given) <= _MAX_PERIOD_RISK
    ):
        return PeriodShock(np.array([float(given)]), np.ones(1))
    if not isinstance(given, tuple | list) or len(given) not in (2, 3):
        raise ValueError(
            "period_risk must be the standard deviation of a log shock, from 0 to "
            f"{_MAX_PERIOD_RISK:g} (0.05 for 5%), or the tuple (X_past, y_past), not {given!r:.60}."
        )
    inputs = dict(given[2]) if len(given) == 3 else {}
    weights = inputs.pop("sample_weight", None)
    past = Evaluation(model, given[0], given[1], inputs, weights, with_keys=True)
    return _learn_period_risk(past, target)


def _learn_period_risk(past: Evaluation, target: Any) -> PeriodShock:
    """Estimate the shock from past periods' totals, with each row predicted from its own past."""
    keys = past.predicted.data.keys
    if keys is None or keys.time is None:
        raise ValueError(
            "period_risk needs the period of each past row. Set time_col, or pass "
            'period_risk=(X_past, y_past, {"time": ...}).'
        )
    rows = claims_by_row(past, target)
    sums = claims_by_group(past, target, rows, pd.Series(keys.time)[rows.index])
    sums = sums[np.isfinite(sums["variance"]) & (sums["expected"] >= 1)]
    if sums.empty:
        raise ValueError(
            "period_risk cannot be learned: no past period expects a claim or more with a finite "
            "variance. Pass a standard deviation instead, such as period_risk=0.1."
        )
    ratios = sums["observed"].clip(lower=0.5) / sums["expected"]  # 0 has no logarithm
    variances = sums["variance"] / sums["expected"] ** 2
    return PeriodShock.estimate(np.log(ratios.to_numpy()), variances.to_numpy())


def backtest(
    model: Any,
    X: Any,
    y: Any,
    *,
    target: str | int = "total",
    level: float = 0.9,
    n_periods: int | None = None,
    n_jobs: int | None = None,
    verbose: int = 0,
    **row_inputs: Any,
) -> pd.DataFrame:
    """Refit for each period from those before it, and set its claims beside their prediction.

    Parameters
    ----------
    model : count estimator, Pipeline or search
        Clones are fitted; the model itself is not changed.
    X, y, **row_inputs
        As in ``fit``, with times.
    target : str or int, default="total"
    level : float, default=0.9
        The intervals' coverage.
    n_periods : int, optional
        How many of the last periods to test. By default all but the first, so the first fit has
        one period, from which it can learn no dependence over time.
    n_jobs : int, optional
        Fits to run in parallel, through joblib.
    verbose : int, default=0
        Print a line as each period ends.

    Returns
    -------
    DataFrame
        For each period: the claims ``observed`` and ``expected``; ``lower`` and ``upper``, with
        the period risk learned from the periods before; ``independent_lower`` and
        ``independent_upper``, without it; and ``score``, the mean log-likelihood of all targets.
    """
    normal_quantile(level)
    if row_inputs.get("sample_weight") is not None:
        raise ValueError("backtest sums the claims of the rows as they stand. Drop sample_weight.")
    dataset = Dataset.of(X, y, row_inputs)
    if (cv := dataset.time_splitter([model])) is None:
        raise ValueError("backtest needs each row's period. Set time_col, or pass time=.")
    labels = cv._period_labels(dataset.X, dataset.inputs.get("time"))
    cv.n_splits = max(len(labels) - 1, 1) if n_periods is None else n_periods
    splits, quantiles = dataset.splits(cv, None, [model]), np.array([1 - level, 1 + level]) / 2
    jobs = (delayed(_test_period)(model, dataset, split, target, quantiles) for split in splits)
    test_periods = labels[-len(splits) :]
    rows = Progress(verbose).run(jobs, [f"period {label}" for label in test_periods], n_jobs)
    return pd.DataFrame(rows, index=test_periods).rename_axis(columns=str(target))


def _test_period(
    model: Any, dataset: Dataset, split: Split, target: Any, quantiles: Array
) -> dict[str, Any]:
    """One row of `backtest`; ``quantiles`` are the levels of the interval's two ends."""
    train, test = dataset[split[0]], dataset[split[1]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SinglePeriodWarning)  # as the docstring says
        fitted = train.fit(model)
    held_out = Evaluation(fitted, test.X, test.y, test.row_inputs, with_keys=True)
    past = Evaluation(fitted, train.X, train.y, train.row_inputs, with_keys=True)
    independent = margin_of(held_out.predicted.independent_parts()[0], target).sum()
    lower, upper = independent._with_shock(_learn_period_risk(past, target)).ppf(quantiles)
    return {
        "observed": int(held_out.margin(target)[1].sum()),
        "expected": independent.mean(),
        "lower": lower,
        "upper": upper,
        "independent_lower": independent.ppf(quantiles[0]),
        "independent_upper": independent.ppf(quantiles[1]),
        "score": held_out.average(held_out.joint.logpmf(held_out.y)),
    }
