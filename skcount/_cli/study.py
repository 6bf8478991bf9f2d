"""The main job: compare, test the winner on held-out rows, fit it to all, and price."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skcount import metrics, ratemaking
from skcount._cli.book import Book
from skcount._cli.candidates import BASELINE, Candidate, candidates, without
from skcount._cli.cells import as_column
from skcount._cli.comparison import choose, compare
from skcount._cli.plan import Plan, make_plan
from skcount._inputs.keys import Keys, check_spacing, read_ids
from skcount._partitions import InMemory
from skcount._progress import Progress
from skcount._warn import redirected, warn
from skcount.distributions import PortfolioDistribution
from skcount.model_selection._folds import Dataset

#: The ends of the book's interval.
ENDS = (0.05, 0.95)


@dataclass(frozen=True)
class HeldOut:
    """The winner, fitted without these rows, and how it does on them."""

    model: Any
    X: pd.DataFrame
    y: pd.DataFrame
    #: The total log-likelihood, less that of separate regressions without a past.
    gain: float
    #: By target: ``observed`` and ``expected`` claims, and ``gini``.
    totals: pd.DataFrame
    frequencies: pd.DataFrame
    claims: PortfolioDistribution

    @property
    def observed(self) -> int:
        return int(self.totals["observed"].sum())

    @property
    def is_inside(self) -> bool:
        low, high = self.claims.ppf(np.array(ENDS))
        return bool(low <= self.observed <= high)


@dataclass(frozen=True)
class Study:
    book: Book
    plan: Plan
    candidates: dict[str, Candidate]
    scores: pd.DataFrame
    winner: Candidate
    held_out: HeldOut
    #: The winner, fitted to all rows; and what comes of it.
    model: Any
    rating_table: pd.DataFrame
    predictions: pd.DataFrame
    claims: PortfolioDistribution


def _quietly() -> Any:
    """For fits whose cautions the last fit repeats, if they still hold."""
    return redirected(lambda *_: None)


def run_study(book: Book, skipped: Sequence[str], n_jobs: int, progress: Progress) -> Study:
    models = {candidate.name: candidate for candidate in candidates(book)}
    _check_rows(book, models[BASELINE].estimator)
    plan = make_plan(book)
    progress.say(f"holding out {plan.held_out}; cross-validating on {plan.validation}")
    rest = Dataset(book.X[~plan.is_held_out], book.y[~plan.is_held_out], {})
    scores = compare(without(skipped, [*models.values()]), rest, plan.folds, n_jobs, progress)
    winner = models[choose(scores)]
    progress.say(f"testing {winner.name} on {plan.held_out}")
    held_out = _test(book, plan, winner.estimator, models[BASELINE].estimator)
    progress.say(f"fitting it to all {len(book.X):,} rows")
    model = clone(winner.estimator).fit(book.X, book.y)
    progress.say(f"pricing {len(book.renewals):,} rows")
    with _quietly():
        claims = _book_claims(model, book.renewals, (book.X, book.y))
    tariff = ratemaking.rating_table(model, book.X, book.y)
    prices = ratemaking.price_book(model, book.renewals, claim_cost=book.costs)
    return Study(book, plan, models, scores, winner, held_out, model, tariff, prices, claims)


def _check_rows(book: Book, baseline: Any) -> None:
    """Meet any bad row at once, in the whole table and in a model that refuses nothing else."""
    with _quietly():
        clone(baseline).set_params(max_iter=1, cov_type=None).fit(book.X, book.y)
    if book.is_timed:
        ids, times = (as_column(book.X[book.options[role]]) for role in ("id_col", "time_col"))
        check_spacing(
            InMemory(Keys(*read_ids(ids), book.periods().to_numpy(), None, ids, times, True))
        )
    if not book.y.to_numpy().any():
        raise ValueError(
            "There are no claims at all, so there is nothing to price. Check --targets."
        )
    if book.renewals.empty:
        raise ValueError("No row of the last period has any exposure. Remove that period.")


def _test(book: Book, plan: Plan, winner: Any, baseline: Any) -> HeldOut:
    past = book.X[~plan.is_held_out], book.y[~plan.is_held_out]
    X, y = book.X[plan.is_held_out], book.y[plan.is_held_out]
    with _quietly():
        model, plain = (
            clone(own).set_params(cov_type=None).fit(*past) for own in (winner, baseline)
        )
        totals = {"observed": y.sum(), "expected": model.predict(X).sum(axis=0)}
        found = HeldOut(
            model,
            X,
            y,
            (model.score(X, y) - plain.score(X, y)) * len(X),
            pd.DataFrame(totals).assign(gini=metrics.gini(model, X, y)),
            metrics.frequency_table(model, X, y, target=y.columns[0] if y.shape[1] == 1 else None),
            _book_claims(model, X, past),
        )
    if not found.is_inside:
        warn(
            f"The {found.observed:,} held-out claims lie outside their 90% interval. One test in "
            "ten does so by chance; otherwise look for a trend, or for claims that are not yet "
            "reported."
        )
    if found.gain < -2:
        warn("On the held-out rows, separate regressions without a past beat the chosen model.")
    return found


def _book_claims(model: Any, X: pd.DataFrame, past: Any) -> PortfolioDistribution:
    """With the error of the fitted level and, where there are periods, with their shocks."""
    if model.time_col is not None:
        return ratemaking.portfolio_distribution(model, X, period_risk=past)
    fitted = model.predict_distribution(past[0]).total()
    error = float(np.sqrt(fitted.var().sum()) / fitted.mean().sum())
    rows = X.drop(columns=model.id_col or [])  # these models take a policy's rows as independent
    return ratemaking.portfolio_distribution(model, rows, period_risk=min(error, 1.0))
