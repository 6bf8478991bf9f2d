"""The models that the command compares, the simplest first."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import skcount
from skcount._cli.book import Book

BASELINE = "INAR (negbin, independent)"
_CARRIED, _COUPLED = "in which last period's claims carry over", "coupled across coverages"
_INAR = {
    "independent": ("none", "none", "with no dependence over time or across coverages"),
    "time": ("diagonal", "none", _CARRIED),
    "cross": ("none", "sarmanov", _COUPLED),
    "time and cross": ("diagonal", "sarmanov", f"{_COUPLED}, {_CARRIED}"),
}
_MARGINS = {"poisson": "Poisson", "negbin": "negative binomial"}


@dataclass(frozen=True)
class Candidate:
    name: str
    estimator: Any
    #: What the model is, in words.
    idea: str

    @property
    def is_inar(self) -> bool:
        return isinstance(self.estimator, skcount.MultivariateINARRegressor)


def candidates(book: Book) -> list[Candidate]:
    """Without times, only those that need no past."""
    options = dict(book.options)
    if options["id_col"] and not book.is_timed and book.X[options["id_col"]].duplicated().any():
        options["cov_type"] = "robust"
    found = [
        Candidate(
            f"INAR ({margins}, {label})",
            skcount.MultivariateINARRegressor(
                margins=margins, thinning=thinning, dependence=dependence, **options
            ),
            f"{_MARGINS[margins]} regression {idea}",
        )
        for margins in _MARGINS
        for label, (thinning, dependence, idea) in _INAR.items()
        if book.is_timed or thinning == "none"
    ]
    for estimator, suffix, idea in _with_memory() if book.is_timed else _without_memory():
        found.append(Candidate(_name(estimator, suffix), estimator.set_params(**options), idea))
    return found


def _name(estimator: Any, suffix: str) -> str:
    return type(estimator).__name__ + suffix


def without(words: Sequence[str], models: Sequence[Candidate]) -> list[Candidate]:
    """Those whose names hold none of the ``words``, which may name a model that needs times."""
    known = {own.name for own in models}
    known |= {_name(estimator, suffix) for estimator, suffix, _ in _with_memory()}
    kept = list(models)
    for word in words:
        named = {name for name in known if word.casefold() in name.casefold()}
        kept = [own for own in kept if own.name not in named]
        if not (named and kept):
            names = "; ".join(own.name for own in models)
            raise ValueError(f"--skip {word} must leave out some, and not all, of: {names}.")
    return kept


def _without_memory() -> list[tuple[Any, str, str]]:
    return [
        (skcount.MultivariateNegativeBinomial(), "", "one risk factor that the coverages share"),
        (skcount.SarmanovGLM(kernel="frailty"), "", "regressions whose risk factors are coupled"),
        (skcount.SarmanovGLM(zero_inflated=True), " (extra zeros)", "regressions with extra zeros"),
    ]


def _with_memory() -> list[tuple[Any, str, str]]:
    return [
        (
            skcount.MultivariateNegativeBinomial(order=1),
            "",
            "last period's claims as rating factors, and one risk factor that the coverages share",
        ),
        (skcount.SarmanovGLM(order=1), "", "coupled regressions on last period's claims too"),
        (
            skcount.RandomEffectsGLM(),
            "",
            "a lasting gamma risk factor for each policy and coverage",
        ),
        (
            skcount.RandomEffectsGLM(family="negbin_beta"),
            " (negbin_beta)",
            "a lasting risk factor for each policy and coverage, apart from each period's luck",
        ),
        (skcount.StationarySarmanov(), "", "lasting risk factors, coupled across coverages"),
        (
            skcount.DynamicSarmanov(mean_reversion=True),
            "",
            "experience rating in which recent claims weigh more, in all coverages",
        ),
        (
            skcount.LongitudinalCopulaGLM(n_draws=32, random_state=0),
            "",
            "negative binomial regressions that a Gaussian copula joins over time",
        ),
        (
            skcount.CredibilityGLM(),
            "",
            "credibility on correlated risk factors that drift, apart from each period's luck",
        ),
    ]
