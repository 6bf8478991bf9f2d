"""The likelihood-ratio test, with parameters on a boundary."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from skcount._base.meta_estimators import predictor_of, unwrap
from skcount._base.model.fitted import NO_PAST, REDUNDANT
from skcount._estimators.credibility import CredibilityGLM
from skcount._estimators.experience import DynamicSarmanov, StationarySarmanov

#: Parameters whose value in the smaller model is an end of their range.
_ON_BOUNDARY = {
    "thinning",
    "common_shock",
    "borrowing",
    "discount",
    "shape",
    "zero_probability",
    "sigma",
    "persistence",
    "sigma_power",
    "shape_power",
    "df",
}
#: Parameters that the smaller model reaches only in a limit, where others lose their meaning.
_IRREGULAR = {"a", "b", "zero_intercept", "zero_sigma"}
#: The notes of parameters that a summary lists, but that the fit did not estimate.
_NOT_ESTIMATED = (REDUNDANT, NO_PAST)


@dataclass(frozen=True, repr=False)
class LikelihoodRatioTest:
    """The result of `likelihood_ratio_test`.

    Attributes
    ----------
    statistic, pvalue : float
    df : int
        The number of parameters tested.
    boundary, interior : list of str
        Those parameters, by where their null value lies.
    """

    statistic: float
    df: int
    pvalue: float
    boundary: list[str]
    interior: list[str]

    def __repr__(self) -> str:
        return (
            f"Likelihood ratio {self.statistic:.3f} for {self.df} parameter(s), "
            f"{len(self.boundary)} on a boundary: p = {self.pvalue:.4g}"
        )


def likelihood_ratio_test(null: Any, alternative: Any) -> LikelihoodRatioTest:
    """Test a fitted model against a larger one that contains it.

    With ``k`` tested parameters on a boundary (thinning, common shock, borrowing, a discount of
    1, an infinite shape, ...) and ``d`` in the interior (omega, coefficients), the null
    distribution is ``sum_i C(k, i) 2^-k chi2(i + d)`` (Self and Liang 1987). That is approximate
    when the ``k`` estimates are correlated.

    Parameters
    ----------
    null, alternative : fitted estimators, Pipelines or searches
        Unpenalised fits to the same rows. Parameters are matched by their labels, so a feature
        must have the same name in both.

    Returns
    -------
    LikelihoodRatioTest
    """
    null, alternative = unwrap(null), unwrap(alternative)
    _check_is_maximum(null)
    _check_is_maximum(alternative)
    _check_same_data(null, alternative)
    _check_trends(null, alternative)
    _check_fixed_effects(null, alternative)
    extra = _extra_parameters(null, alternative)
    boundary = [label for label in extra if _parameter_name(label) in _ON_BOUNDARY]
    df, k = alternative.n_params_ - null.n_params_, len(boundary)
    if df < max(k, 1):
        raise ValueError("The models are not nested: the second has no more parameters.")
    statistic = 2.0 * (alternative.log_likelihood_ - null.log_likelihood_)
    tolerance = 0.01 + 10 * getattr(alternative, "log_likelihood_se_", 0.0)
    if isinstance(alternative, CredibilityGLM):  # it reports a finer likelihood than it maximises
        tolerance += 1.0 + np.sqrt(alternative.n_samples_fit_) / 50
    if statistic < -tolerance:
        raise ValueError(
            f"The larger model fits worse, by {-statistic / 2:.3g}, so the models are not nested. "
            "Check that both have the same features, exposures and pasts."
        )
    statistic, pvalue = max(statistic, 0.0), 1.0
    if statistic > 1e-9 * null.n_samples_fit_:  # below that, both fits are the same point
        dfs = df - k + np.arange(k + 1)
        tails = np.where(dfs > 0, stats.chi2.sf(statistic, np.maximum(dfs, 1)), 0.0)
        pvalue = float(stats.binom.pmf(np.arange(k + 1), k, 0.5) @ tails)
    interior = [label for label in extra if label not in boundary]
    return LikelihoodRatioTest(statistic, df, pvalue, boundary, interior)


def _check_is_maximum(estimator: Any) -> None:
    name = type(estimator).__name__
    if not getattr(estimator, "converged_", False):
        raise ValueError(f"The test needs two converged fits, and this {name} is not one.")
    if _fit_report(estimator)["composite"]:
        raise ValueError(
            f"This {name} was fitted to split periods, whose composite likelihood ratio has no "
            "chi-square distribution. Use the tests in summary(), or compare_models."
        )
    if _fit_report(estimator)["penalised"] or getattr(estimator, "method", None) == "two_step":
        raise ValueError(
            f"This {name} is not a maximum of the likelihood. Fit it with alpha=0, without smooth, "
            'shrink or monotonic_cst and, for SarmanovGLM, with method="ml"; or use term_tests or '
            "compare_models."
        )


def _check_same_data(null: Any, alternative: Any) -> None:
    if null.fingerprint_ != alternative.fingerprint_:
        raise ValueError(
            "The models are not nested: they were fitted to different rows. Fit both to the same "
            "data, with the same initial rule."
        )
    null_signatures, alternative_signatures = (
        _fit_report(model)["signatures"] for model in (null, alternative)
    )
    if differing := [
        name
        for name in null_signatures
        if name in alternative_signatures
        and abs(float(null_signatures[name]) - float(alternative_signatures[name])) > 1e-7
    ]:
        raise ValueError(
            f"The models are not nested: {differing[0]} has other values in one fit than in the "
            "other. Give both the same exposure, and a feature the same name (in arrays, the same "
            "place) in both."
        )


def _check_trends(null: Any, alternative: Any) -> None:
    """A stated rate, or no trend, contains no other trend. An estimated one contains them all."""
    if not isinstance(alternative.trend, str) and (null.trend or 0) != (alternative.trend or 0):
        raise ValueError(
            f"The models are not nested: the first has trend={null.trend!r}, and the second "
            f"trend={alternative.trend!r}, which is not estimated. Give both the same trend."
        )


def _check_fixed_effects(null: Any, alternative: Any) -> None:
    """The second model must estimate each effect that the two do not fix alike."""
    null_effects, alternative_effects = (_fixed_effects(model) for model in (null, alternative))
    fitted = predictor_of(alternative).fitted
    is_listed = fitted.diagnostics.requested[: len(fitted.targets)]
    pairs = zip(fitted.schema.features, fitted.schema.term_columns, strict=False)
    estimated = {  # whether each is a factor
        feature.name: feature.levels is not None
        for feature, columns in pairs
        if is_listed[:, columns].any(axis=1).all()
    }
    for name in null_effects.keys() | alternative_effects.keys():
        effect = null_effects.get(name)
        is_contained = name in estimated and (estimated[name] or isinstance(effect, list))
        if not is_contained and effect != alternative_effects.get(name):
            raise ValueError(
                f"The models are not nested: they do not fix the effect of {name!r} alike, and the "
                "second does not estimate it. Give both the same entry in fixed."
            )


def _fixed_effects(estimator: Any) -> dict[str, Any]:
    """By fixed feature: a number's coefficients, or a dict of them by level."""
    return {
        feature.name: dict(zip(feature.levels, feature.fixed, strict=True))
        if feature.levels
        else list(feature.fixed)
        for feature in predictor_of(estimator).fitted.schema.features
        if feature.fixed is not None
    }


def _extra_parameters(null: Any, alternative: Any) -> list[str]:
    """The labels of the parameters that only ``alternative`` estimates, if the two are nested."""
    null_notes, alternative_notes = (model.summary()["note"] for model in (null, alternative))
    estimated = null_notes.index[~null_notes.isin(_NOT_ESTIMATED)]
    null_meanings, alternative_meanings = _meanings(null), _meanings(alternative)
    if unmatched := [
        p
        for p in estimated
        if p not in alternative_notes.index
        or null_meanings.get(_parameter_name(p)) != alternative_meanings.get(_parameter_name(p))
    ]:
        raise ValueError(
            "The models are not nested: the second has no parameter like the first's "
            f"{unmatched[:3]}. Pass the smaller model first, make it from the larger one's class "
            "by its options, or use compare_models."
        )
    extra = [
        p
        for p in alternative_notes.index[~alternative_notes.isin(_NOT_ESTIMATED)]
        if p not in estimated
    ]
    names = {_parameter_name(label) for label in extra}
    needs_shape = names & {"discount", "borrowing", "shape_power"} or (
        "omega" in names and alternative_meanings["omega"] == "frailty"
    )
    needs_shape = needs_shape or (
        "omega" in names and alternative_meanings["shape"] == "gamma effect"
    )
    needs_sigma = names & {"persistence", "correlation", "sigma_power"}
    if (
        names & _IRREGULAR
        or ("shape" in names and needs_shape)
        or ("sigma" in names and needs_sigma)
    ):
        raise ValueError(
            "The models are not nested in the way that this test needs: some of the second's "
            "parameters have no meaning under the first. Use compare_models."
        )
    return extra


def _meanings(estimator: Any) -> dict[str, Any]:
    """By parameter name, a tag that differs between models in which it means different things."""
    options = estimator.get_params()
    has_gamma_effect = isinstance(estimator, DynamicSarmanov | StationarySarmanov)
    has_gamma_effect |= options.get("family") == "poisson_gamma"
    coupling = options.get("kernel", "counts")
    if has_gamma_effect:
        coupling = "filtered effects" if "dynamic" in options else "stationary effects"
    return {
        "shape": "gamma effect" if has_gamma_effect else "negative binomial",
        "sigma": isinstance(estimator, CredibilityGLM),
        "omega": coupling,
        "omega3": coupling,
        "discount": options.get("mean_reversion"),
        "rho": (options.get("correlation"), options.get("method")),
    }


def _parameter_name(label: str) -> str:
    """The name in a parameter's label: ``omega`` for ``omega[fire, water]``."""
    return label.partition("[")[0]


def _fit_report(estimator: Any) -> Any:
    return estimator.get_fitted_params(history=False)["fit"]["report"]
