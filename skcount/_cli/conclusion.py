"""What the study found, in a few sentences for the terminal and the report."""

from __future__ import annotations

import numpy as np

from skcount._cli.comparison import TIE
from skcount._cli.study import ENDS, Study
from skcount._cli.words import significant
from skcount.distributions import PortfolioDistribution


def interval(claims: PortfolioDistribution) -> str:
    return "{:,.0f} to {:,.0f}".format(*claims.ppf(np.array(ENDS)))


def next_period(study: Study) -> str:
    book = study.book
    if not book.is_timed:
        return "another period"
    return f"period {book.period_name(book.renewals[book.options['time_col']])}"


def conclusion(study: Study) -> list[str]:
    tested, claims = study.held_out, study.claims
    where = "inside" if tested.is_inside else "outside"
    price = (
        f"For {next_period(study)}, the {len(study.predictions):,} priced rows expect "
        f"{significant(claims.mean())} claims, with a 90% interval of {interval(claims)}."
    )
    if study.book.costs:
        total = study.predictions["premium_total"].sum()
        price += f" Their pure premiums add up to {significant(total)}."
    return [
        f"The chosen model is {study.winner.name}: {study.winner.idea}. {_lead(study)}".strip(),
        f"Held out was {study.plan.held_out}, with {tested.observed:,} claims. The model expected "
        f"{significant(tested.claims.mean())}, so they lie {where} "
        f"its 90% interval of {interval(tested.claims)}.",
        price,
    ]


def _lead(study: Study) -> str:
    scores = study.scores.dropna(subset="cv_score")
    own = scores.loc[study.winner.name, "cv_score"]
    if own < scores["cv_score"].max() - TIE:
        return f"{scores['cv_score'].idxmax()} scored higher, but cannot be used for prices."
    behind = scores[scores["cv_score"] < own - TIE]
    n_tied = len(scores) - len(behind)
    tie = f"It is the simplest of {n_tied} models that tie. " * (n_tied > 1)
    if behind.empty:
        return tie.strip()
    name = behind["cv_score"].idxmax()
    errors = -behind.loc[name, "cv_gap"] / behind.loc[name, "cv_gap_se"]
    verdict = "" if errors >= 2 else ", which may be chance"
    return f"{tie}It leads {name} by {errors:.1f} standard errors{verdict}."
