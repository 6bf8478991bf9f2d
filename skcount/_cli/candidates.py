"""The models that the command compares, in the order that settles a tie between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import skcount
from skcount._cli.book import Book

#: The model without any dependence, against which the winner is tested.
BASELINE = "INAR (negbin, independent)"
_CARRIED, _COUPLED = "in which last period's claims carry over", "coupled across coverages"
#: By label: the thinning, the dependence and the description.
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
    description: str

    @property
    def is_inar(self) -> bool:
        return isinstance(self.estimator, skcount.MultivariateINARRegressor)


def candidates(book: Book) -> list[Candidate]:
    """The models to compare on this book. Without times, only those that need no past."""
    options = dict(book.options)
    if options["id_col"] and not book.is_timed and book.X[options["id_col"]].duplicated().any():
        options["cov_type"] = "robust"
    models = [
        Candidate(
            f"INAR ({margins}, {label})",
            skcount.MultivariateINARRegressor(
                margins=margins, thinning=thinning, dependence=dependence, **options
            ),
            f"{_MARGINS[margins]} regression {description}",
        )
        for margins in _MARGINS
        for label, (thinning, dependence, description) in _INAR.items()
        if book.is_timed or thinning == "none"
    ]
    for estimator, suffix, description in (
        _panel_models() if book.is_timed else _cross_sectional_models()
    ):
        models.append(
            Candidate(_name(estimator, suffix), estimator.set_params(**options), description)
        )
    return models


def skip_models(words: Sequence[str], models: Sequence[Candidate]) -> list[Candidate]:
    """The models whose names hold none of the ``words``. A word may name one that needs times."""
    known = {model.name for model in models}
    known |= {_name(estimator, suffix) for estimator, suffix, _ in _panel_models()}
    kept = list(models)
    for word in words:
        named = {name for name in known if word.casefold() in name.casefold()}
        kept = [model for model in kept if model.name not in named]
        if not (named and kept):
            names = "; ".join(model.name for model in models)
            raise ValueError(f"--skip {word} must leave out some, and not all, of: {names}.")
    return kept


def _name(estimator: Any, suffix: str) -> str:
    return type(estimator).__name__ + suffix


def _cross_sectional_models() -> list[tuple[Any, str, str]]:
    """The other models for a book without times: estimator, name suffix and description."""
    return [
        (skcount.MultivariateNegativeBinomial(), "", "one random effect that the coverages share"),
        (skcount.SarmanovGLM(kernel="frailty"), "", "regressions whose random effects are coupled"),
        (skcount.SarmanovGLM(zero_inflated=True), " (extra zeros)", "regressions with extra zeros"),
    ]


def _panel_models() -> list[tuple[Any, str, str]]:
    """The other models for a book with times: estimator, name suffix and description."""
    return [
        (
            skcount.MultivariateNegativeBinomial(order=1),
            "",
            "last period's claims as rating factors, and one random effect that the coverages "
            "share",
        ),
        (skcount.SarmanovGLM(order=1), "", "coupled regressions on last period's claims too"),
        (
            skcount.RandomEffectsGLM(),
            "",
            "a lasting gamma random effect for each policy and coverage",
        ),
        (
            skcount.RandomEffectsGLM(family="negbin_beta"),
            " (negbin_beta)",
            "a lasting random effect for each policy and coverage, with overdispersion",
        ),
        (skcount.StationarySarmanov(), "", "lasting random effects, coupled across coverages"),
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
            "credibility on correlated random effects that follow an AR(1), with overdispersion",
        ),
    ]
