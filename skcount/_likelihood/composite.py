"""Two likelihoods of split periods, for a model that integrates over whole histories.

`composite_log_likelihood` takes each row given the earlier periods. `pooled_log_likelihood` takes
each period's total, and then the division of that total among the period's rows.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import xlogy

from skcount._likelihood.base import Past
from skcount._numerics.jet import Jet
from skcount._numerics.special import log_factorial
from skcount._utils.arrays import Array, Value, expand, offsets, select

#: Maps ``(past, counted)`` to the log-likelihood of the counted periods given the earlier ones, by
#: period and with first derivatives. If ``counted`` is None, all periods count.
HistoryLikelihood = Callable[[Past, Array | None], Jet]


def composite_log_likelihood(
    history_likelihood: HistoryLikelihood, past: Past, counted: Array | None
) -> Jet:
    """The sum of each row's term given the earlier periods, whose rows count together.

    Each row of a subject with a split period becomes a history of its own: the pooled earlier
    periods, then the row. The other subjects stay whole.
    """
    periods = past.periods
    if not periods.is_split:
        return history_likelihood(past, counted)
    n_rows, n_predictors = len(past.time), len(past.eta)
    pooled, shares = past.pooled(), past.shares()
    owner, place, source, is_counted = _histories(past)

    def gathered(of_rows: Array, of_periods: Array) -> Array:
        return select(np.concatenate([of_rows, of_periods], axis=-1), source)

    order, time = min(past.eta[0].order, 1), gathered(past.time, pooled.time)
    histories = Past.of_fit(
        tuple(
            Jet.variable(values, k, order)
            for k, values in enumerate(gathered(past.eta_values, pooled.eta_values))
        ),
        gathered(past.exposure, pooled.exposure),
        gathered(past.y, pooled.y),
        time,
        place,
    )
    terms = history_likelihood(histories, is_counted)

    def sum_into(partial: Array, destination: Array, size: int) -> Array:
        return np.bincount(destination, np.broadcast_to(partial, len(destination)), size)

    first = {}
    for k, partial in terms.first.items():
        if k < n_predictors:
            of_row, of_period = np.split(sum_into(partial, source, n_rows + len(periods)), [n_rows])
            first[k] = of_row + shares[k] * of_period[periods.of_row]
        else:
            first[k] = sum_into(partial, owner, n_rows)
    return Jet(sum_into(terms.value, owner, n_rows), first)


def pooled_log_likelihood(
    history_likelihood: HistoryLikelihood, past: Past, counted: Array | None
) -> Jet:
    """The log-likelihood of the periods' totals, and of their multinomial division among the rows.

    A period's term is placed in its first row. There is one linear predictor for each target.
    """
    periods = past.periods
    if not periods.is_split:
        return history_likelihood(past, counted)
    pooled, shares, order = past.pooled(), past.shares(), min(past.eta[0].order, 1)
    eta = tuple(Jet.variable(values, k, order) for k, values in enumerate(pooled.eta_values))
    terms = history_likelihood(
        Past.of_fit(eta, pooled.exposure, pooled.y, pooled.time, pooled.place), None
    )

    def in_first_rows(of_periods: Value) -> Array:
        out = np.zeros(len(past.time))
        out[periods.first] = of_periods
        return out

    first = {}
    for k, partial in terms.first.items():
        if k < len(eta):
            first[k] = past.y[k] + shares[k] * (partial - pooled.y[k])[periods.of_row]
        else:
            first[k] = in_first_rows(partial)
    value = in_first_rows(terms.value + log_factorial(pooled.y).sum(axis=0))
    return Jet(value + (xlogy(past.y, shares) - log_factorial(past.y)).sum(axis=0), first)


def _histories(past: Past) -> tuple[Array, Array, Array, Array]:
    """Lay out the histories of `composite_log_likelihood`, end to end.

    Returns, for each entry: its history's last row, its place in that history, its source, and
    whether its term counts. A source is a row, or else the number of rows plus a period.
    """
    periods, subjects = past.periods, past.bounds
    n_rows, subject = len(past.time), expand(np.diff(subjects))[0]
    first_period = periods.of_row[subjects[:-1]][subject]
    n_earlier = periods.of_row - first_period
    is_last = np.append(past.place[1:] == 0, True)
    is_unsplit = (n_earlier == past.place)[is_last][subject]
    lengths = np.where(is_last | ~is_unsplit, n_earlier + 1, 0)
    owner, place = expand(lengths)
    is_row_itself = np.arange(1, len(owner) + 1) == offsets(lengths)[owner + 1]
    source = np.where(is_row_itself, owner, n_rows + first_period[owner] + place)
    return owner, place, source, is_row_itself | is_unsplit[owner]
