"""Experience rating on a whole history (Abdallah, Boucher and Cossette 2016)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from typing import ClassVar, Self

import numpy as np

from skcount._base.counts import CountRegressor
from skcount._base.model import parameters as common
from skcount._base.model.model import MeanRule, Model, option
from skcount._data.validation.options import FLAG, one_of
from skcount._likelihood.base import ConditionalDistribution, Parameters, Rows
from skcount._likelihood.conjugate import NO_DISCOUNT, PosteriorSarmanov, filtered_margin
from skcount._likelihood.sarmanov import FrailtyKernel, Sarmanov
from skcount._optimize.layout import LOG, LOG1P, LOG_FROM_ZERO, Entry, SharedParameter
from skcount._optimize.sample import AnySample, Sample


@dataclass(frozen=True, kw_only=True)
class _GammaEffects(Model):
    dependence: str = option(one_of("sarmanov", "none"))
    three_way: bool = option(FLAG)

    def shared_parameters(self, targets: Sequence[str]) -> list[SharedParameter]:
        coupling = common.coupling(targets, self.dependence == "sarmanov", self.three_way)
        return [common.shape(targets), *coupling]


@dataclass(frozen=True, kw_only=True)
class DynamicGammaEffects(_GammaEffects):
    """The model of `DynamicSarmanov`."""

    dynamic: bool = option(FLAG)
    borrowing: bool = option(FLAG)
    mean_reversion: bool = option(FLAG)
    #: The larger the counts, the smaller the discount under which they are still forgotten.
    count_scale: float = 1.0

    def for_sample(self, sample: AnySample) -> Self:
        return replace(self, count_scale=sample.reduce(Sample.count_scale, max))

    def shared_parameters(self, targets: Sequence[str]) -> list[SharedParameter]:
        m, (shape, *coupling) = len(targets), super().shared_parameters(targets)
        discounts = common.per_target(targets, self.dynamic, 0.8)
        pairs = permutations(range(m), 2) if self.borrowing else ()
        weights = [Entry((j, k), f"{targets[j]}, {targets[k]}", stage=1) for j, k in pairs]
        return [
            # Small data can favour a huge shape with a tiny discount or a huge borrowing.
            replace(shape, ridge_link=LOG_FROM_ZERO),
            SharedParameter(
                "discount",
                (m,),
                discounts,
                (1e-3 / self.count_scale**2, 1.0),
                1.0,
                (1e-300, 1.0),
                LOG,
                limits=(True, False),
                needs_past=True,
            ),
            SharedParameter(
                "borrowing",
                (m, m),
                weights,
                (0.0, 1e4 * self.count_scale**2),
                domain=(0.0, np.inf),
                link=LOG1P,
                limits=(False, True),
                needs_past=True,
                links_targets=True,
            ),
            *coupling,
        ]

    def distribution(self, parameters: Parameters, rows: Rows) -> ConditionalDistribution:
        omega = common.omega_terms(parameters)
        margins = tuple(
            filtered_margin(
                rows,
                j,
                common.entry(parameters, "dispersion", j),
                FrailtyKernel if omega else None,
                parameters["discount"].get((j,), NO_DISCOUNT),
                {k: weight for (i, k), weight in parameters["borrowing"].items() if i == j},
                self.mean_reversion,
            )
            for j in range(len(rows.rates))
        )
        return Sarmanov(margins, omega)


@dataclass(frozen=True, kw_only=True)
class StationaryGammaEffects(_GammaEffects):
    """The model of `StationarySarmanov`."""

    mean_rule: ClassVar[MeanRule] = "direct"

    def distribution(self, parameters: Parameters, rows: Rows) -> ConditionalDistribution:
        omega = common.omega_terms(parameters)
        priors = tuple(common.entry(parameters, "dispersion", j) for j in range(len(rows.rates)))
        kernel = FrailtyKernel if omega else None
        margins = tuple(filtered_margin(rows, j, d, kernel) for j, d in enumerate(priors))
        return PosteriorSarmanov(margins, omega, priors) if omega else Sarmanov(margins, {})


@dataclass(kw_only=True, repr=False, eq=False)
class DynamicSarmanov(CountRegressor):
    """Gamma random effects that forget old claims and learn from the other targets' claims.

    Each target's effect has a state ``(A, B)`` that starts at its shape and is multiplied by
    ``discount`` every period. The count is ``NB(A, mu A / B)``; then ``A`` gains the count and
    ``B`` the rate ``mu``, and both gain the other targets', weighted by ``discount * borrowing``.
    A row's counts are joined by a Sarmanov coupling of the effects.

    Parameters
    ----------
    dynamic : bool, default=True
        Whether to estimate the discount; otherwise it is 1.
    borrowing : bool, default=True
        Whether one target's claims move the others' random effects.
    dependence : {"sarmanov", "none"}, default="sarmanov"
    three_way : bool, default=False
        Add the Sarmanov terms for triples of targets.
    mean_reversion : bool, default=False
        Discount towards the prior, not towards 0, so that claim-free years cannot take the
        premium to nothing. It costs no parameter, and usually fits better.
    {shared_parameters}

    Attributes
    ----------
    discount_ : ndarray of shape (m,)
    borrowing_ : ndarray of shape (m, m)
        ``borrowing_[j, k]`` weighs target ``k``'s experience in target ``j``'s random effect.
    {shared_attributes}

    Examples
    --------
    >>> from skcount import DynamicSarmanov
    >>> model = DynamicSarmanov(mean_reversion=True).set_fitted_params(
    ...     intercept=[-2.0], coef=[[0.0]], shape=[1.0], discount=[0.8]
    ... )
    >>> recent, old = [[1], [0], [0]], [[0], [0], [1]]
    >>> model.experience_factor([[0], [0]], y_lag=[recent, old]).round(2).tolist()
    [[1.42], [1.2]]
    """

    dependence: str = "sarmanov"
    three_way: bool = False
    dynamic: bool = True
    borrowing: bool = True
    mean_reversion: bool = False

    _model_class: ClassVar[type[Model]] = DynamicGammaEffects


@dataclass(kw_only=True, repr=False, eq=False)
class StationarySarmanov(CountRegressor):
    """One Sarmanov vector of Gamma(shape, shape) random effects per subject, for all time.

    Given the effects, the counts are Poisson. Predictions use the exact posterior, so claims on
    one target move the premiums of the others, and old claims count as much as recent ones.

    Parameters
    ----------
    dependence : {"sarmanov", "none"}, default="sarmanov"
    three_way : bool, default=False
        Add the terms for triples of targets.
    {shared_parameters}

    Attributes
    ----------
    {shared_attributes}

    Examples
    --------
    >>> from skcount import StationarySarmanov
    >>> model = StationarySarmanov().set_fitted_params(
    ...     intercept=[-2.0, -2.0], coef=[[0.0], [0.0]], shape=[1.0, 1.0], omega=[[0, 3], [3, 0]]
    ... )
    >>> model.experience_factor([[0]], y_lag=[[1, 0]]).round(2).tolist()
    [[1.74, 1.03]]
    """

    dependence: str = "sarmanov"
    three_way: bool = False

    _model_class: ClassVar[type[Model]] = StationaryGammaEffects
