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
from skcount._cli.choice import Choice, Trial, new_covers
from skcount._cli.messages import significant, with_interval
from skcount._cli.page import Html, paragraph
from skcount._cli.study import BookClaims, Study, format_interval, is_inside
from skcount._utils.messages import redirected
from skcount.ratemaking._rating_table import BASE_RATE

NO_MATPLOTLIB = 'Figures need matplotlib: run pip install ".[plot]" in a clone of skcount.'
#: A factor with more levels shows only those with the most exposure.
_MAX_LEVELS = 30
_format_whole = "{:,.0f}".format


def conclusion(study: Study) -> list[str]:
    """Paragraphs on the chosen model, on any that were rejected, on the test and on the prices."""
    choice, claims = study.choice, study.claims.total
    winner = choice.winner.candidate
    price = (
        f"For {_next_period(study)}, the {len(study.predictions):,} priced rows expect "
        f"{significant(claims.mean())} claims, with a 90% interval of {format_interval(claims)}."
    )
    if study.book.costs:
        total = study.predictions["premium_total"].sum()
        price += f" Their pure premiums add up to {significant(total)}."
    rejected = [
        trial
        for trial in choice.trials
        if trial.breaks_a_rule or (trial.objection and trial.score > choice.winner.score)
    ]
    return [
        f"The chosen model is {winner.name}: {winner.description}. {_reason(choice)}",
        *(_rejection(trial, choice.winner) for trial in sorted(rejected, key=lambda t: -t.score)),
        _held_out_verdict(study),
        f"{price} {study.book.renewal_rule}",
    ]


def _reason(choice: Choice) -> str:
    """Why the winner won: as the simplest close to the best, or by its lead over the next."""
    gaps = choice.gaps.loc[[trial.name for trial in choice.trials if not trial.objection]]
    n_errors = (gaps["behind"] / gaps["error"])[gaps["behind"] > 0]
    usable = " that can be used" * (len(gaps) < len(choice.trials))
    if choice.winner.name in n_errors:
        return (
            f"It is the simplest within one standard error of the best{usable}, "
            f"{choice.best.name}, which leads it by {n_errors[choice.winner.name]:.1f}."
        )
    if len(gaps) == 1:
        return "No other model was left to choose from."
    n_tied = len(gaps) - len(n_errors)
    reason = f"It has the best score{usable and ' of those' + usable}"
    reason += f", and is the simplest of {n_tied} models that tie." if n_tied > 1 else "."
    if n_errors.empty:
        return reason
    name = gaps["behind"][n_errors.index].idxmin()
    verdict = "" if n_errors[name] >= 2 else ", which may be chance"
    return f"{reason} It leads {name} by {n_errors[name]:.1f} standard errors{verdict}."


def _rejection(trial: Trial, winner: Trial) -> str:
    verb = "scored higher, but was rejected" if trial.score > winner.score else "was rejected"
    return f"{trial.name} {verb}. {trial.objection}"


def _held_out_verdict(study: Study) -> str:
    held_out, claims = study.held_out, study.held_out.claims
    observed, outside = held_out.totals["observed"], held_out.targets_outside
    where = "inside" if is_inside(held_out.observed, claims.total) else "outside"
    text = (
        f"Held out was {study.plan.held_out}, with {held_out.observed:,} claims. The model "
        f"expected {significant(claims.total.mean())}, so they lie {where} its 90% interval of "
        f"{format_interval(claims.total)}."
    )
    if len(observed) == 1:
        return text
    if not outside:
        which = "coverage that could be tested" if new_covers(held_out.model) else "coverage"
        return f"{text} Each {which} lies inside its own interval."
    details = "; ".join(
        f"{k} had {observed[k]:,} claims against {format_interval(claims.by_target[k])}"
        for k in outside
    )
    verb = "lies outside its own interval" if len(outside) == 1 else "lie outside their own"
    return f"{text} Of the {len(observed)} coverages, {len(outside)} {verb}: {details}."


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
        _checks_section(study),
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
    choice, trials = study.choice, {trial.name: trial for trial in study.choice.trials}
    gaps, winner = choice.gaps.sort_values("behind", kind="stable"), choice.winner.name
    rows = pd.DataFrame(
        {
            "model": gaps.index,
            "score": [trials[name].score for name in gaps.index],
            "behind the best": gaps["behind"],
            "in standard errors": gaps["behind"] / gaps["error"],
            "parameters": [trials[name].n_parameters for name in gaps.index],
        }
    )
    numbers: dict[str, Any] = dict.fromkeys(rows.columns[2:4], partial(significant, digits=2))
    numbers |= {
        "score": partial(significant, digits=5),
        "parameters": partial(significant, digits=1),
    }
    if any(trial.objection for trial in choice.trials):
        rows["not chosen, because"] = [trials[name].objection for name in rows.index]
    is_inar = np.array([trials[name].candidate.is_inar for name in rows.index])
    is_shown = ~is_inar | rows.index.isin([winner, *rows.index[is_inar][:1]])
    return page.section(
        "The comparison",
        paragraph(
            f"With {study.plan.held_out} held out, the models were cross-validated on "
            f"{study.plan.validation}. The score is the mean log-likelihood of a row that the fit "
            "has not seen; higher is better. The best is the highest among the models that can be "
            "used. Of those within one standard error of it, the one with the fewest parameters is "
            "chosen."
        ),
        page.element("h3", "All families"),
        page.table(rows[is_shown], numbers, winner),
        page.element("h3", "The INAR models"),
        paragraph(
            "These are the models of Bermúdez and Karlis (2021): Poisson or negative binomial, "
            "with or without dependence over time and across coverages."
            + " Without periods, there is none over time."
            * (not study.book.is_timed)
        ),
        page.table(rows[is_inar], numbers, winner),
    )


def _checks_section(study: Study) -> Html:
    checks = study.choice.winner.checks
    assert checks is not None
    worst = checks["worst"].unstack("check").loc[list(study.book.y)]
    columns = (
        {
            "claim": "lowest premium after one more claim, over that without",
            "claim_free": "highest claim-free premium, over a new customer's",
        }
        if study.book.is_timed
        else {}
    )
    columns["balance"] = "expected / observed claims, in all rows"
    rows = worst[list(columns)].rename(columns=columns).reset_index(names="target")
    tried = ", ".join(trial.name for trial in study.choice.trials if trial.checks is not None)
    rules = (
        "A claim must not lower its own coverage's premium, and a claim-free customer must not pay "
        "more than a new one. A model is rejected if it breaks either rule by over 2% of the "
        "premium, on over 0.5% of the exposure. The models that could have been chosen were "
        f"fitted to all rows and tried on the policies' own records: {tried}. "
    )
    return page.section(
        "The price checks",
        paragraph(
            rules * study.book.is_timed + "A coverage gets a caution if its expected claims differ "
            "from the observed by over 10%, and by more than chance. These are the chosen model's "
            "figures."
        ),
        page.table(rows, dict.fromkeys(columns.values(), significant)),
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
    numbers: dict[str, Any] = dict.fromkeys(totals.columns[1:], significant)
    numbers |= {"observed": _format_whole, "90% interval": str}
    totals.insert(3, "90% interval", [*map(format_interval, held_out.claims.by_target.values())])
    outside = totals["target"].isin(held_out.targets_outside)
    totals.insert(4, "result", np.where(outside, "outside", "inside"))
    totals = totals[~totals["target"].isin(new_covers(held_out.model))]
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
    prices, total = study.predictions, study.claims.total
    rows = _claims_table(study.claims)
    if study.book.costs:
        premiums = [prices[f"premium_{name}"].sum() for name in study.book.y]
        rows["pure premiums"] = [*premiums, sum(premiums)][: len(rows)]
    risk_note = (
        f"That includes a common shock of {total.period_risk:.1%}, learned from the past periods; "
        "each coverage learns its own. It knows no trend."
        if study.book.is_timed
        else f"That includes the fitted level's error of {total.period_risk:.1%}. Real periods "
        "vary more, which a table without periods cannot show."
    )
    numbers: dict[str, Any] = dict.fromkeys(rows.columns[1:], significant)
    return page.section(
        "The book's interval",
        paragraph(f"{study.book.renewal_rule} The results are in predictions.csv."),
        page.table(rows, numbers | {"90% interval": str, "one period in 200": _format_whole}),
        paragraph(
            f"With a probability of 90%, {_next_period(study)} brings {format_interval(total)} "
            f"claims; one period in 200 brings over {total.ppf(0.995):,.0f}. {risk_note}"
        ),
    )


def _claims_table(claims: BookClaims) -> pd.DataFrame:
    """A row for each target and, if there are several, one for their total."""
    sums = [
        *claims.by_target.items(),
        *[("all together", claims.total)] * (len(claims.by_target) > 1),
    ]
    return pd.DataFrame(
        [(name, each.mean(), format_interval(each), each.ppf(0.995)) for name, each in sums],
        columns=["target", "expected claims", "90% interval", "one period in 200"],
    )
