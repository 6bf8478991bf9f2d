"""Gamma risk factors updated by each subject's history.

A factor's state ``(A, B)`` is kept multiplied by the dispersion ``1 / shape``, so that an
infinite shape, under which experience counts for nothing, is an ordinary value.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from skcount._arrays import Array, Value
from skcount._likelihood.kernels import Frailty, KernelType
from skcount._likelihood.law import Corners, Extremes
from skcount._likelihood.margins import NegativeBinomial
from skcount._likelihood.rows import Rows
from skcount._likelihood.sarmanov import Sarmanov, Terms, multilinear
from skcount._numerics.jet import ONE, Jet, total
from skcount._numerics.special import log_laplace

NO_DISCOUNT = Jet(ONE)


def filtered_margin(
    rows: Rows,
    target: int,
    dispersion: Jet,
    kernel: KernelType | None = None,
    discount: Jet = NO_DISCOUNT,
    borrowing: Mapping[int, Jet] | None = None,
    mean_reversion: bool = False,
) -> NegativeBinomial:
    """``NB(A, rate A / B)``, where ``A`` gathers the past counts and ``B`` the past rates.

    Each period discounts the state and then adds its own count and rate, and those of the other
    targets ``k`` with the weight ``discount * borrowing[k]``.
    """
    past = rows.past
    assert past is not None
    weights = {k: dispersion * discount * weight for k, weight in (borrowing or {}).items()}
    weights[target] = dispersion
    claims = total(weight * past.y[k].astype(float) for k, weight in weights.items())
    expected = total(weight * past.rates[k] for k, weight in weights.items())
    prior = NO_DISCOUNT
    if not mean_reversion and discount is not NO_DISCOUNT:
        prior = (discount.log() * (past.age + 1.0)).exp()
    # Long claim-free runs take the state to 0. Derivatives divide by its fourth power.
    least = 1e-60 if expected.first else 1e-250
    a, b = (z.clip(least) for z in past.discounted_sums([claims, expected], discount, [prior] * 2))
    factor = a / b
    return NegativeBinomial(rows.rates[target] * factor, dispersion / a, kernel, factor)


@dataclass(frozen=True)
class PosteriorSarmanov(Sarmanov):
    """The exact predictive law when the gamma factors are drawn once from a Sarmanov density.

    It is the ratio of two history likelihoods, ``prod_j P_j(y_j) F(c + r(y)) / F(c)``, where
    ``c`` holds the kernels of the history so far and ``r`` those of the updated margins.
    """

    margins: tuple[NegativeBinomial, ...]
    #: The prior dispersion of each target.
    dispersions: tuple[Jet, ...]

    @cached_property
    def _prior_floor(self) -> list[Jet]:
        return [-log_laplace(NO_DISCOUNT, d).exp() for d in self.dispersions]

    @cached_property
    def _centre(self) -> list[Jet]:
        pairs = zip(self._prior_floor, self.margins, strict=True)
        return [floor - margin.kernel.floor for floor, margin in pairs]

    def corners(self, at: Array | None = None) -> Corners:
        """The factors' own density must be valid, whatever the rows."""
        return Corners(self.omega, [Extremes(floor, floor + 1.0) for floor in self._prior_floor])

    def _extremes(self) -> list[Extremes]:
        pairs = zip(super()._extremes(), self._centre, strict=True)
        return [extremes.shifted(centre) for extremes, centre in pairs]

    def _log_factor(self, kernels: Sequence[Jet]) -> Jet:
        moved = [kernel + centre for kernel, centre in zip(kernels, self._centre, strict=True)]
        return super()._log_factor(moved) - super()._log_factor(self._centre)

    @cached_property
    def _terms(self) -> Terms:
        terms: dict[tuple[int, ...], Value] = {(): 1.0}
        for targets, omega in self._valid_omega.items():
            for size in range(len(targets) + 1):
                for kept in combinations(targets, size):
                    rest = tuple(j for j in targets if j not in kept)
                    share = multilinear({rest: omega.value}, [c.value for c in self._centre])
                    terms[kept] = terms.get(kept, 0.0) + share
        return {targets: c / terms[()] for targets, c in terms.items()}

    def _mean_shifts(self) -> Array:
        """What the other targets' histories add to each mean."""
        return np.stack([self._terms[j,] * m.kernel_moment() for j, m in enumerate(self.margins)])

    def mean(self) -> Array:
        return np.asarray(super().mean() + self._mean_shifts())

    def cov(self) -> Array:
        shifts = self._mean_shifts()
        cov = super().cov() - shifts[:, None] * shifts
        for j, margin in enumerate(self.margins):
            assert isinstance(margin.kernel, Frailty)
            cov[j, j] += self._terms[j,] * margin.kernel.square_moment()
            cov[j, j] -= 2.0 * margin.mean() * shifts[j]
        return np.asarray(cov)

    def margin_log_pmf(self, target: int, y: Array) -> Array:
        tilt = self._terms[target,] * self.margins[target].kernel.at(y).value
        return np.asarray(super().margin_log_pmf(target, y) + np.log1p(tilt))

    def margin_table(self, target: int, size: int) -> Array:
        p, kernel = self.margins[target].table(size)
        return np.asarray(p * (1.0 + self._terms[target,] * kernel))
