"""Present the study: as a few sentences, as figures, and as one HTML page.

`conclusion` says what the study found, for the terminal and for the page. `draw_figures` renders
the figures as PNG, if matplotlib is installed. `report` puts both with the tables on one page,
which needs no other file.
"""

from __future__ import annotations

import io
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

import skcount
from skcount import plotting
from skcount._cli import page
from skcount._cli.book import Book
from skcount._cli.messages import significant, with_interval
from skcount._cli.page import Html, paragraph
from skcount._cli.study import INTERVAL_LEVELS, TIE_TOLERANCE, Study
from skcount._utils.messages import redirected
from skcount.distributions import PortfolioDistribution
from skcount.ratemaking._rating_table import BASE_RATE

NO_MATPLOTLIB = 'Figures need matplotlib: run pip install ".[plot]" in a clone of skcount.'
#: A factor with more levels shows only those with the most exposure.
_MAX_LEVELS = 30
_format_whole = "{:,.0f}".format


def conclusion(study: Study) -> list[str]:
    """A paragraph each on the chosen model, its held-out test and the next period's prices."""
    winner, held_out, claims = study.winner, study.held_out, study.claims
    where = "inside" if held_out.is_inside else "outside"
    price = (
        f"For {_next_period(study)}, the {len(study.predictions):,} priced rows expect "
        f"{significant(claims.mean())} claims, with a 90% interval of {_format_interval(claims)}."
    )
    if study.book.costs:
        total = study.predictions["premium_total"].sum()
        price += f" Their pure premiums add up to {significant(total)}."
    return [
        f"The chosen model is {winner.name}: {winner.description}. {_lead_sentence(study)}".strip(),
        f"Held out was {study.plan.held_out}, with {held_out.observed:,} claims. The model "
        f"expected {significant(held_out.claims.mean())}, so they lie {where} "
        f"its 90% interval of {_format_interval(held_out.claims)}.",
        price,
    ]


def _lead_sentence(study: Study) -> str:
    """A sentence on how far the chosen model is ahead of the next best."""
    scores = study.scores.dropna(subset="cv_score")
    winner_score = scores.loc[study.winner.name, "cv_score"]
    if winner_score < scores["cv_score"].max() - TIE_TOLERANCE:
        return f"{scores['cv_score'].idxmax()} scored higher, but cannot be used for prices."
    behind = scores[scores["cv_score"] < winner_score - TIE_TOLERANCE]
    n_tied = len(scores) - len(behind)
    tie = f"It is the simplest of {n_tied} models that tie. " * (n_tied > 1)
    if behind.empty:
        return tie.strip()
    name = behind["cv_score"].idxmax()
    n_errors = -behind.loc[name, "cv_gap"] / behind.loc[name, "cv_gap_se"]
    verdict = "" if n_errors >= 2 else ", which may be chance"
    return f"{tie}It leads {name} by {n_errors:.1f} standard errors{verdict}."


def _format_interval(claims: PortfolioDistribution) -> str:
    return "{:,.0f} to {:,.0f}".format(*claims.ppf(np.array(INTERVAL_LEVELS)))


def _next_period(study: Study) -> str:
    book = study.book
    if not book.is_timed:
        return "another period"
    return f"period {book.period_name(book.renewals[book.options['time_col']])}"


def can_draw() -> bool:
    return find_spec("matplotlib") is not None


def draw_figures(study: Study, everything: bool) -> dict[str, bytes]:
    """The figures as PNG, by name: those of the report, or ``everything``."""
    if not can_draw():
        return {}
    import matplotlib
    from matplotlib import pyplot

    matplotlib.use("Agg")
    images = {}
    for name, draw in (
        _report_figures(study) | (_extra_figures(study) if everything else {})
    ).items():
        with redirected(lambda *_: None):  # the study has already given these warnings
            figure, buffer = draw().figure_, io.BytesIO()
        figure.savefig(buffer, format="png", dpi=110)
        pyplot.close(figure)
        images[name] = buffer.getvalue()
    return images


def _report_figures(study: Study) -> dict[str, Callable[[], Any]]:
    held_out = study.held_out.model, study.held_out.X, study.held_out.y
    return {
        "relativities": lambda: plotting.RelativityDisplay.from_estimator(
            study.model, study.book.X
        ),
        "frequencies": lambda: plotting.FrequencyDisplay(study.held_out.frequencies).plot(),
        "deciles": lambda: plotting.DecileDisplay.from_estimator(*held_out),
    }


def _extra_figures(study: Study) -> dict[str, Callable[[], Any]]:
    """The figures that only ``--figures`` writes."""
    model, X, y = study.held_out.model, study.held_out.X, study.held_out.y
    claims = np.zeros((6, y.shape[1]), dtype=int)
    claims[1, 0], claims[3, -1] = 1, 2
    figures: dict[str, Callable[[], Any]] = {
        "residuals": lambda: plotting.ResidualQQDisplay.from_estimator(model, X, y, random_state=0)
    }
    if study.book.is_timed:
        path = plotting.PremiumPathDisplay.from_estimator
        figures["premium_path"] = lambda: path(study.model, X[:1], claims, exposure=1)
    if y.shape[1] > 1:
        figures["joint"] = lambda: plotting.JointProbabilityDisplay.from_estimator(model, X)
    return figures


def report(study: Study, figures: Mapping[str, bytes], cautions: Sequence[str]) -> str:
    pointer = [f"Read the {len(cautions)} caution{'s' * (len(cautions) > 1)} at the end first."]
    return page.document(
        f"Claim counts of {study.book.source}",
        page.section("Conclusion", *map(paragraph, conclusion(study) + pointer * bool(cautions))),
        _data_section(study.book),
        _comparison_section(study),
        _tariff_section(study, figures),
        _held_out_section(study, figures),
        _book_section(study),
        page.section("Cautions", page.bullets(cautions) if cautions else paragraph("None.")),
        paragraph(f"Made by skcount {skcount.__version__}. " + NO_MATPLOTLIB * (not figures)),
    )


def _data_section(book: Book) -> Html:
    X, id_col, size = book.X, book.options["id_col"], f"{len(book.X):,} rows"
    size += f" of {X[id_col].nunique():,} policies" if id_col else ""
    if book.is_timed:
        times, periods = X[book.options["time_col"]], book.periods()
        first, last = (
            book.period_name(times[periods == t]) for t in (periods.min(), periods.max())
        )
        size += f", in the {periods.nunique()} periods from {first} to {last}"
    at_risk = X[book.options["exposure_col"]].sum().to_numpy() if book.exposures else len(X)
    targets = pd.DataFrame({"target": list(book.y), "claims": book.y.sum()})
    targets["exposure"] = np.broadcast_to(at_risk, len(targets))
    targets["claims per unit"] = targets["claims"] / targets["exposure"]
    targets["most in a row"] = book.y.max()
    if book.costs:
        targets["cost of a claim"] = pd.Series(book.costs)
    numbers: dict[str, Any] = dict.fromkeys(targets.columns[1:], significant)
    kinds = {
        name: f" ({kind})" for kind in ("smooth", "shrink") for name in book.options[kind] or ()
    }
    factors = ", ".join(
        name + kinds.get(name, "").replace("shrink", "shrunk") for name in book.features
    )
    return page.section(
        "The data",
        paragraph(f"There are {size}. The rating factors are: {factors or 'none'}."),
        page.table(targets, numbers | {"claims": _format_whole, "most in a row": _format_whole}),
    )


def _comparison_section(study: Study) -> Html:
    is_behind = study.scores["cv_gap"] < -TIE_TOLERANCE
    gaps = -study.scores["cv_gap"].where(is_behind | study.scores["cv_gap"].isna(), 0.0)
    scores = study.scores.loc[gaps.sort_values(kind="stable").index]
    rows = pd.DataFrame(
        {
            "model": scores.index,
            "score": scores["cv_score"],
            "behind the best": gaps,
            "in standard errors": (-scores["cv_gap"] / scores["cv_gap_se"]).where(is_behind),
        },
        scores.index,
    )
    if (scores["objection"] != "").any():
        rows["not chosen, because"] = scores["objection"]
    numbers: dict[str, Any] = dict.fromkeys(rows.columns[2:4], partial(significant, digits=2))
    numbers["score"] = partial(significant, digits=5)
    is_inar = np.array([study.candidates[name].is_inar for name in rows.index])
    best_inar = study.winner.name if study.winner.is_inar else next(iter(rows.index[is_inar]), None)
    return page.section(
        "The comparison",
        paragraph(
            f"With {study.plan.held_out} held out, the models were cross-validated on "
            f"{study.plan.validation}. The score is the mean log-likelihood of a row that the fit "
            "has not seen; higher is better. A gap below 2 standard errors may be chance."
        ),
        page.element("h3", "All families"),
        page.table(rows[~is_inar | (rows.index == best_inar)], numbers, study.winner.name),
        page.element("h3", "The INAR models"),
        paragraph(
            "These are the models of Bermúdez and Karlis (2021): Poisson or negative binomial, "
            "with or without dependence over time and across coverages."
            + " Without periods, there is none over time."
            * (not study.book.is_timed)
        ),
        page.table(rows[is_inar], numbers, study.winner.name),
    )


def _tariff_section(study: Study, figures: Mapping[str, bytes]) -> Html:
    parameters = study.model.summary().reset_index().drop(columns="z")
    parameters.columns = ["parameter", "estimate", "error", "p-value", "from", "to", "note"]
    parameters["p-value"] = parameters["p-value"].map(_format_p_value)
    numbers: dict[str, Any] = dict.fromkeys(parameters.columns[1:-1], significant)
    by_target = study.rating_table.groupby("target", sort=False)
    base = study.rating_table[study.rating_table["factor"] == BASE_RATE]
    rates = ", ".join(f"{k} {significant(v)}" for k, v in base[["target", "relativity"]].to_numpy())
    return page.section(
        "The tariff",
        paragraph(
            "A new customer's expected claims are the base rate, times one relativity for each "
            "factor, times the exposure. A number's relativity is raised to the power of the "
            f"number. The base rates, at the base levels and with such numbers at 0, are: {rates}. "
            "The figures come from the fit to all rows, with 95% intervals; rating_table.csv has "
            "them all."
        ),
        page.image(figures.get("relativities"), "Each factor's relativities, with their intervals"),
        *(page.folded(f"The relativities of {k}", *_relativities(rows)) for k, rows in by_target),
        page.folded("All parameters", page.table(parameters, numbers | {"p-value": str})),
    )


def _format_p_value(p: float) -> str:
    return "< 0.0001" if p < 1e-4 else significant(p, 2)


def _relativities(table: pd.DataFrame) -> list[Html]:
    """One target's part of the rating table."""
    rank = table.groupby("factor")["exposure"].rank(method="first", ascending=False)
    rows = table[~(rank > _MAX_LEVELS)].rename(columns={"ci_lower": "from", "ci_upper": "to"})
    rows = rows.drop(columns="target").assign(level=rows["level"].map(_format_level))
    figure_columns = ["relativity", "from", "to"]
    rows[figure_columns] = pd.DataFrame(
        [with_interval(*row) for row in rows[figure_columns].to_numpy()], rows.index
    )
    numbers: dict[str, Any] = dict.fromkeys(figure_columns, str)
    note = f"A factor with more shows the {_MAX_LEVELS} levels with the most exposure."
    parts = [paragraph(note)] * (len(rows) < len(table))
    return [*parts, page.table(rows, numbers | {"exposure": significant, "claims": _format_whole})]


def _format_level(level: Any) -> str:
    return f"{level:.10g}" if isinstance(level, float) else str(level)


def _held_out_section(study: Study, figures: Mapping[str, bytes]) -> Html:
    held_out = study.held_out
    totals = held_out.totals.rename(columns={"gini": "Gini index"}).reset_index(names="target")
    totals.insert(3, "observed / expected", totals["observed"] / totals["expected"])
    numbers: dict[str, Any] = dict.fromkeys(totals.columns[1:], significant) | {
        "observed": _format_whole
    }
    cells = held_out.frequencies[["observed", "expected"]].reset_index(names="claims")
    gain = f"{significant(abs(held_out.gain))} {'above' if held_out.gain > 0 else 'below'}"
    gain = gain if abs(held_out.gain) > 0.01 else "equal to"
    return page.section(
        "The held-out fit",
        paragraph(
            f"The model was fitted without {study.plan.held_out}, and then predicted those "
            f"{len(held_out.X):,} rows. Their log-likelihood is {gain} that of separate negative "
            "binomial regressions without a past. The Gini index shows "
            "how well the predictions rank the risks: a flat rate has 0."
        ),
        page.table(totals, numbers),
        page.image(figures.get("deciles"), "Predicted and observed claims, by tenths", half=True),
        page.image(figures.get("frequencies"), "Observed and expected numbers of rows", half=True),
        page.folded(
            f"The numbers of rows, by their counts of {', '.join(held_out.y)}",
            page.table(cells, {"observed": _format_whole, "expected": significant}),
        ),
    )


def _book_section(study: Study) -> Html:
    prices, risk = study.predictions, study.claims.period_risk
    rows = pd.DataFrame({"target": list(study.book.y)})
    rows["expected claims"] = [prices[f"expected_{name}"].sum() for name in rows["target"]]
    if study.book.costs:
        rows["pure premiums"] = [prices[f"premium_{name}"].sum() for name in rows["target"]]
    risk_note = (
        f"That includes a common shock of {risk:.1%}, learned from the past periods. It knows no "
        "trend."
        if study.book.is_timed
        else f"That includes the fitted level's error of {risk:.1%}. Real periods vary more, which "
        "a table without periods cannot show."
    )
    return page.section(
        "The book's interval",
        paragraph(f"{study.book.renewal_rule} The results are in predictions.csv."),
        page.table(rows, dict.fromkeys(rows.columns[1:], significant)),
        paragraph(
            f"With a probability of 90%, {_next_period(study)} brings "
            f"{_format_interval(study.claims)} claims; one period in 200 brings over "
            f"{study.claims.ppf(0.995):,.0f}. {risk_note}"
        ),
    )
