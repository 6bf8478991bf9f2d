"""The sum of a few variables with known laws and covariances, under a Gaussian copula."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy import optimize, special

from skcount._arrays import Array
from skcount._numerics.beta_tails import log_normal_density
from skcount._numerics.quadrature import sobol_uniforms
from skcount.distributions._sums import Atoms

_POINTS, _TERMS = 1 << 18, 100


def coupled_sum(margins: Sequence[Atoms], cov: Array) -> Atoms:
    """On fixed Sobol points. The copula's correlations are those that give ``cov``."""
    varying = [j for j, margin in enumerate(margins) if margin.values.any()]
    if len(varying) < 2:
        return margins[varying[0] if varying else 0]
    margins = [margins[j] for j in varying]
    values, vectors = np.linalg.eigh(_correlations(margins, cov[np.ix_(varying, varying)]))
    root = (vectors * np.sqrt(values.clip(min=0.0)))[:, ::-1]
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    levels = special.ndtr(root @ special.ndtri(sobol_uniforms(len(margins), _POINTS)))
    sums = np.sort(sum(margin.ppf(own) for margin, own in zip(margins, levels, strict=True)))
    first = np.flatnonzero(np.append(True, np.diff(sums) > 1e-13 * sums[1:]))
    return Atoms(sums[first], np.diff(first, append=_POINTS) / _POINTS)


def _correlations(margins: Sequence[Atoms], cov: Array) -> Array:
    """By Mehler's formula, a covariance is a power series in the copula's correlation."""
    series, out = [*map(_hermite_series, margins)], np.eye(len(margins))
    for j, k in combinations(range(len(margins)), 2):
        excess = np.polynomial.Polynomial(np.append(-cov[j, k], series[j] * series[k]))
        end = np.sign(cov[j, k])
        is_reached = excess(end) * end > 0
        out[j, k] = out[k, j] = optimize.brentq(excess, 0.0, end) if is_reached else end
    return out


def _hermite_series(margin: Atoms) -> Array:
    """Its quantile function of a standard normal, in orthonormal Hermite polynomials 1, 2, ..."""
    z = special.ndtri(np.cumsum(margin.probabilities)[:-1].clip(1e-16, 1 - 1e-16))
    weights = np.diff(margin.values) * np.exp(log_normal_density(z))
    before, polynomial, out = np.zeros(len(z)), np.ones(len(z)), np.empty(_TERMS)
    for k in range(_TERMS):
        out[k] = weights @ polynomial / np.sqrt(k + 1)
        before, polynomial = polynomial, (z * polynomial - np.sqrt(k) * before) / np.sqrt(k + 1)
    return out
