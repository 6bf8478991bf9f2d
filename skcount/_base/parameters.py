"""Shared parameters that several models have in common."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from skcount._fitting.layout import LOG, LOG1P, SQUARE, Entry, Shared
from skcount._likelihood.kernels import KernelType
from skcount._likelihood.law import Margin
from skcount._likelihood.margins import count_margin
from skcount._likelihood.rows import Parameters
from skcount._numerics.jet import ZERO, Jet

#: The largest probability that a fit tries, so that ``log(1 - p)`` stays finite.
ALMOST_ONE = 1.0 - 1e-6
MAX_COUPLED_TARGETS = 8
#: Among large counts validity hardly bounds omega, and a few joint zeros would make it run off.
_LARGEST_OMEGA = 1e5


def per_target(targets: Sequence[str], free: bool, start: float, stage: int = 0) -> list[Entry]:
    return [Entry((j,), name, start, stage) for j, name in enumerate(targets) if free]


def shape(targets: Sequence[str], free: bool = True, common: bool = False) -> Shared:
    """Estimated as the dispersion ``1 / shape``, whose bound at 0 is the Poisson."""
    return Shared(
        "shape",
        (len(targets),),
        [Entry((0,), "", 0.5)] if common else per_target(targets, free, 0.5),
        bounds=(0.0, 1e8),
        link=LOG1P,
        inverse="dispersion",
        tie="all" if common else "none",
    )


def coupling(targets: Sequence[str], free: bool = False, three_way: bool = False) -> list[Shared]:
    """``omega`` and ``omega3``."""
    m = len(targets)
    if free and m > MAX_COUPLED_TARGETS:
        raise ValueError(
            f"A Sarmanov coupling takes at most {MAX_COUPLED_TARGETS} targets, since each row has "
            f'2^m validity corners; y has {m}. Add up related targets, or set dependence="none".'
        )
    blocks = []
    for name, size, present in (("omega", 2, free), ("omega3", 3, free and three_way)):
        groups = combinations(range(m), size) if present else ()
        entries = [Entry(g, ", ".join(targets[j] for j in g), stage=size) for g in groups]
        bounds, domain = (-_LARGEST_OMEGA, _LARGEST_OMEGA), (-np.inf, np.inf)
        blocks.append(Shared(name, (m,) * size, entries, bounds, domain=domain, tie="symmetric"))
    return blocks


def zero_probability(targets: Sequence[str], free: bool) -> Shared:
    entries = per_target(targets, free, 0.0, stage=1)
    return Shared("zero_probability", (len(targets),), entries, bounds=(0.0, ALMOST_ONE))


def positive(
    name: str,
    targets: Sequence[str],
    start: float,
    bounds: tuple[float, float],
    stage: int = 0,
    least: float = 1e-300,
) -> Shared:
    """A shape parameter per target, beyond whose ``bounds`` lie only limiting families."""
    entries = per_target(targets, True, start, stage)
    domain = (least, np.inf)
    return Shared(name, (len(targets),), entries, bounds, np.nan, domain, LOG, limits=(True, True))


def deviation(name: str, targets: Sequence[str], free: bool = True) -> Shared:
    """A normal effect's standard deviation, estimated as a variance, whose slope at 0 is not 0."""
    entries = per_target(targets, free, 0.7)
    return Shared(name, (len(targets),), entries, (1e-4, 10.0), domain=(0.0, np.inf), link=SQUARE)


def omega_terms(parameters: Parameters) -> dict[tuple[int, ...], Jet]:
    return {**parameters["omega"], **parameters["omega3"]}


def entry(parameters: Parameters, name: str, *position: int) -> Jet:
    """One entry of a parameter whose absent entries are 0."""
    return parameters.get(name, {}).get(position, ZERO)


def margins(
    parameters: Parameters, rates: Sequence[Jet], kernel: KernelType | None
) -> tuple[Margin, ...]:
    """Each target's Poisson or negative binomial margin, with a kernel if it is coupled."""
    return tuple(
        count_margin(
            rate,
            entry(parameters, "dispersion", j),
            entry(parameters, "zero_probability", j),
            kernel if omega_terms(parameters) else None,
        )
        for j, rate in enumerate(rates)
    )
