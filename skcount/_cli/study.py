"""The command's main job: compare models, test the winner, fit it to all rows, and price.

`run_study` takes those steps in turn. `make_plan` decides which rows are held out for the test, and
how the rest are cut into folds. `compare` cross-validates the candidates side by side; one that
fails is left out, with its reason.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.parallel import Parallel, delayed

from skcount import metrics, ratemaking
from skcount._cli.book import Book
from skcount._cli.candidates import BASELINE, Candidate, candidates, skip_models
from skcount._cli.files import as_column
from skcount._cli.messages import caution, in_flags, significant
from skcount._data.history.keys import Keys, check_spacing, read_ids
from skcount._utils.arrays import Array
from skcount._utils.messages import Progress, redirected
from skcount._utils.parallel import InMemory
from skcount.distributions import PortfolioDistribution
from skcount.exceptions import HeavyTailWarning
from skcount.model_selection._folds import Dataset, Split
from skcount.model_selection._validation import row_scores, scores_table

_N_FOLDS = 3
#: Where policies are held out, it is one in so many.
_HELD_OUT_PARTS = 5
_MIN_POLICIES = 20
#: How far a fold's fit may stop short of its maximum total log-likelihood. Models differ by far
#: more.
_FOLD_TOLERANCE = 0.01
#: Scores closer than this belong to one model under two names, which happens with one target.
TIE_TOLERANCE = 1e-6
#: The quantile levels at the ends of the book's 90% interval.
INTERVAL_LEVELS = (0.05, 0.95)


@dataclass(frozen=True)
class Plan:
    """Which rows are held out for the test, and the folds that the rest are cross-validated on."""

    is_held_out: Array
    #: Training and test positions, among the rows that are not held out.
    folds: list[Split]
    #: The held-out rows and the folds, in words.
    held_out: str
    validation: str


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
        low, high = self.claims.ppf(np.array(INTERVAL_LEVELS))
        return bool(low <= self.observed <= high)


@dataclass(frozen=True)
class Study:
    """Everything that the command found, from which the report and the files are written."""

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


def run_study(book: Book, skipped: Sequence[str], n_jobs: int, progress: Progress) -> Study:
    models = {candidate.name: candidate for candidate in candidates(book)}
    _check_rows(book, models[BASELINE].estimator)
    plan = make_plan(book)
    progress.say(f"holding out {plan.held_out}; cross-validating on {plan.validation}")
    rest = Dataset(book.X[~plan.is_held_out], book.y[~plan.is_held_out], {})
    scores = compare(skip_models(skipped, [*models.values()]), rest, plan.folds, n_jobs, progress)
    winner = models[choose_winner(scores)]
    progress.say(f"testing {winner.name} on {plan.held_out}")
    held_out = _test_on_held_out(book, plan, winner.estimator, models[BASELINE].estimator)
    progress.say(f"fitting it to all {len(book.X):,} rows")
    model = clone(winner.estimator).fit(book.X, book.y)
    progress.say(f"pricing {len(book.renewals):,} rows")
    with _quietly():
        claims = _book_claims(model, book.renewals, (book.X, book.y))
    tariff = ratemaking.rating_table(model, book.X, book.y)
    prices = ratemaking.price_book(model, book.renewals, claim_cost=book.costs)
    return Study(book, plan, models, scores, winner, held_out, model, tariff, prices, claims)


def _check_rows(book: Book, baseline: Any) -> None:
    """Raise any error in the data before the comparison starts.

    One step of the baseline on the whole table meets every bad row, and that model refuses nothing
    else.
    """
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


def make_plan(book: Book) -> Plan:
    """Hold out the last period, and cut the rest into folds by time or, failing that, by policy.

    Without times, a fifth of the policies are held out; with two periods, the last period of a
    fifth of them.
    """
    unit = "rows" if book.options["id_col"] is None else "policies"
    folds_in_words = f"{_N_FOLDS} folds of {unit}"
    if not book.is_timed:
        ranks = _shuffled_ranks(book)
        is_held_out = ranks % _HELD_OUT_PARTS == 0
        return Plan(
            is_held_out,
            _random_folds(ranks[~is_held_out]),
            f"a fifth of the {unit}",
            folds_in_words,
        )
    periods = book.periods().to_numpy()
    *earlier, last = np.unique(periods)
    if not earlier:
        raise ValueError(
            "The table has one period only. Leave out --time, or use a shorter --freq."
        )
    is_held_out = periods == last
    name = f"period {book.period_name(book.X[book.options['time_col']][is_held_out])}"
    # A fit to one period shows no dependence over time, so every fit here gets two or more.
    if len(earlier) == 1:
        is_held_out &= _shuffled_ranks(book) % _HELD_OUT_PARTS == 0
        return Plan(
            is_held_out,
            _random_folds(_shuffled_ranks(book)[~is_held_out]),
            f"{name} of a fifth of the policies",
            folds_in_words,
        )
    if len(earlier) == 2:
        return Plan(
            is_held_out, _random_folds(_shuffled_ranks(book)[~is_held_out]), name, folds_in_words
        )
    remaining_periods, test_periods = periods[~is_held_out], earlier[2:][-_N_FOLDS:]
    folds = [
        (np.flatnonzero(remaining_periods < t), np.flatnonzero(remaining_periods == t))
        for t in test_periods
    ]
    which = f"each of the {len(folds)} periods" if len(folds) > 1 else "the period"
    return Plan(is_held_out, folds, name, f"{which} before it, predicted from the earlier ones")


def _shuffled_ranks(book: Book) -> Array:
    """For each row, its policy's rank in a fixed shuffle of the policies."""
    id_col = book.options["id_col"]
    ids = np.arange(len(book.X)) if id_col is None else book.X[id_col].astype(str)
    codes, labels = pd.factorize(ids, sort=True)
    if len(labels) < _MIN_POLICIES:
        raise ValueError(
            f"Cross-validation needs {_MIN_POLICIES} policies, and there are {len(labels)}."
        )
    return np.asarray(np.random.default_rng(0).permutation(len(labels))[codes])


def _random_folds(ranks: Array) -> list[Split]:
    fold = ranks % _N_FOLDS
    return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(_N_FOLDS)]


def compare(
    candidates: Sequence[Candidate],
    rows: Dataset,
    folds: Sequence[Split],
    n_jobs: int,
    progress: Progress,
) -> pd.DataFrame:
    """The scores of `compare_models` in the candidates' order, with any ``objection``."""
    # The last candidates are the slowest, so start them first, or they would end alone on one core.
    jobs = (delayed(_cross_validate)(candidate, rows, folds) for candidate in reversed(candidates))
    outcomes = {}
    for outcome in Parallel(n_jobs, return_as="generator_unordered", batch_size=1)(jobs):
        outcomes[outcome.name], result = outcome, "left out"
        if outcome.scores:
            result = significant(np.mean([fold[0].mean() for fold in outcome.scores]), 5) + " a row"
        progress.say(f"model {len(outcomes)} of {len(candidates)}, {outcome.name}: {result}")
    objections = pd.Series({model.name: outcomes[model.name].objection for model in candidates})
    if (objections != "").all():
        raise ValueError(f"No model could be fitted. {objections.iloc[0]}")
    scored = {name: outcomes[name].scores for name in objections.index if outcomes[name].scores}
    table = scores_table([*scored.values()], rows, folds).set_axis(list(scored))
    return table.reindex(objections.index).assign(objection=objections)


@dataclass(frozen=True)
class _Outcome:
    """The result of cross-validating one candidate."""

    name: str
    #: `row_scores` for each fold; none if the model failed.
    scores: list[Array]
    #: Why the model cannot be chosen, if so.
    objection: str = ""


def _cross_validate(candidate: Candidate, rows: Dataset, folds: Sequence[Split]) -> _Outcome:
    fast_options = {"cov_type": None, "warm_start": True, "tol": _FOLD_TOLERANCE / len(rows.X)}
    model, scores, objection = clone(candidate.estimator).set_params(**fast_options), [], ""
    warned: set[type[Warning]] = set()
    try:
        with redirected(lambda _, category: warned.add(category)):
            for train, test in folds:
                model.fit(rows[train].X, rows[train].y)
                objection = objection if model.converged_ else "A fit did not converge."
                scores.append(row_scores(model, rows[test]))
    except (ValueError, FloatingPointError, np.linalg.LinAlgError) as error:
        return _Outcome(candidate.name, [], in_flags(error))
    if not all(np.isfinite(fold_scores).all() for fold_scores in scores):
        return _Outcome(candidate.name, [], "It takes some observed counts for impossible.")
    if HeavyTailWarning in warned:
        objection = "Its means rest on a far tail that the data do not show."
    return _Outcome(candidate.name, scores, objection)


def choose_winner(table: pd.DataFrame) -> str:
    """The best model without an objection; of those that tie, the first and simplest."""
    scores = table["cv_score"][table["objection"] == ""]
    return str((scores > scores.max() - TIE_TOLERANCE).idxmax())


def _test_on_held_out(book: Book, plan: Plan, winner: Any, baseline: Any) -> HeldOut:
    """Fit the winner and the baseline without the held-out rows, and test them on those."""
    past = book.X[~plan.is_held_out], book.y[~plan.is_held_out]
    X, y = book.X[plan.is_held_out], book.y[plan.is_held_out]
    with _quietly():
        model, baseline_model = (
            clone(estimator).set_params(cov_type=None).fit(*past)
            for estimator in (winner, baseline)
        )
        totals = {"observed": y.sum(), "expected": model.predict(X).sum(axis=0)}
        held_out = HeldOut(
            model,
            X,
            y,
            (model.score(X, y) - baseline_model.score(X, y)) * len(X),
            pd.DataFrame(totals).assign(gini=metrics.gini(model, X, y)),
            metrics.frequency_table(model, X, y, target=y.columns[0] if y.shape[1] == 1 else None),
            _book_claims(model, X, past),
        )
    if not held_out.is_inside:
        caution(
            f"The {held_out.observed:,} held-out claims lie outside their 90% interval. One test "
            "in ten does so by chance; otherwise look for a trend, or for claims that are not yet "
            "reported."
        )
    if held_out.gain < -2:
        caution("On the held-out rows, separate regressions without a past beat the chosen model.")
    return held_out


def _book_claims(model: Any, X: pd.DataFrame, past: Any) -> PortfolioDistribution:
    """The distribution of the total claims of ``X``.

    It includes the error of the fitted level and, where there are periods, their shocks.
    """
    if model.time_col is not None:
        return ratemaking.portfolio_distribution(model, X, period_risk=past)
    past_totals = model.predict_distribution(past[0]).total()
    error = float(np.sqrt(past_totals.var().sum()) / past_totals.mean().sum())
    rows = X.drop(columns=model.id_col or [])  # these models take a policy's rows as independent
    return ratemaking.portfolio_distribution(model, rows, period_risk=min(error, 1.0))


def _quietly() -> Any:
    """Silence the warnings of a preliminary fit. The final fit repeats those that still apply."""
    return redirected(lambda *_: None)
