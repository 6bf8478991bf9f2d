"""Quadrature rules for integrals over the real line, and weighted sums over their nodes."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from skcount._utils.arrays import Array

#: For each axis: the nodes, and their log-weights for integrating over the whole line.
Rule = Sequence[tuple[Array, Array]]


@cache
def hermite(n_nodes: int) -> tuple[Array, Array]:
    """Gauss-Hermite nodes, and their log-weights for an integral without a normal weight."""
    nodes, weights = special.roots_hermitenorm(n_nodes)
    return nodes, np.log(weights) + 0.5 * nodes**2


def normal_rule(n_nodes: int) -> tuple[Array, Array]:
    """Gauss-Hermite nodes, and their probabilities under the standard normal."""
    nodes, weights = special.roots_hermitenorm(n_nodes)
    return nodes, weights / weights.sum()


def even_rule(n_steps: int) -> tuple[Array, Array]:
    """Nodes in so many steps out to 6 standard deviations, and their normal probabilities."""
    nodes = np.linspace(-6.0, 6.0, 2 * n_steps + 1)
    weights = np.exp(-0.5 * nodes**2)
    return nodes, weights / weights.sum()


@cache
def joint_rule(*n_nodes: int) -> tuple[Array, Array]:
    """The product of a `normal_rule` for each axis, without its far corners.

    The points are ``(axes, Q)``, and the weights ``(Q,)``.
    """
    nodes, weights = zip(*map(normal_rule, n_nodes), strict=True)
    points = np.reshape(np.meshgrid(*nodes, indexing="ij"), (len(nodes), -1))
    joint = np.prod(np.meshgrid(*weights, indexing="ij"), axis=0).ravel()
    kept = np.linalg.norm(points, axis=0) < min(1.3 * points.max(), 7.5)
    return points[:, kept], joint[kept] / joint[kept].sum()


@cache
def layered_rule(*n_nodes: int) -> tuple[Array, list[tuple[float, Array]]]:
    """`joint_rule` in layers along its last axis.

    The first result is the points on the other axes, ``(Q, axes - 1)``, from the centre out.
    Each layer has its node, and the weights of as many of those points as it holds.
    """
    points, weights = joint_rule(*n_nodes)
    outwards = np.argsort((points[:-1] ** 2).sum(axis=0), kind="stable")
    points, weights = points[:, outwards], weights[outwards]
    layers = [(node, weights[points[-1] == node]) for node in np.unique(points[-1]).tolist()]
    widest = max(layers, key=lambda layer: len(layer[1]))[0]
    return points[:-1, points[-1] == widest].T, layers


@cache
def sobol_uniforms(dimensions: int, n_points: int) -> Array:
    """The same scrambled Sobol points every time, ``(dimensions, n_points)``."""
    points = qmc.Sobol(dimensions, rng=np.random.default_rng(0)).random(n_points)
    return np.asarray((np.floor(points.T * n_points) + 0.5) / n_points)


@cache
def sobol_normals(dimensions: int, n_points: int, widening: float) -> tuple[Array, Array]:
    """Points from a wider normal, and their probabilities under the standard one."""
    points = widening * special.ndtri(sobol_uniforms(dimensions, n_points))
    weights = np.exp(-0.5 * (1.0 - widening**-2) * (points**2).sum(axis=0))
    return points, weights / weights.sum()


def hermite_rule(n_nodes: int, dimensions: int) -> Rule:
    return [hermite(n_nodes)] * dimensions


def _trapezoid(n_nodes: int, n_deviations: float) -> tuple[Array, Array]:
    """Nodes and log-weights of a trapezoid rule out to ``n_deviations`` standard deviations.

    The nodes are evenly spaced near the mode, and wider apart in the tails.
    """
    grid, step = np.linspace(-1.0, 1.0, n_nodes, retstep=True)
    end = np.arcsinh(n_deviations / 3.0)
    return 3.0 * np.sinh(end * grid), np.log(3.0 * np.cosh(end * grid) * end * step)


def is_wide(sigma: float, n_nodes: int) -> bool:
    """Whether a random effect is too wide to predict counts on ``n_nodes`` Gauss-Hermite nodes.

    Under a wide prior the posterior has a sharp edge: a zero count, for one, bounds it on one side
    only. Gauss-Hermite quadrature converges slowly there.
    """
    return sigma > 0.3 * math.sqrt(n_nodes)


def wide_rule(sigma: float) -> tuple[Array, Array]:
    """The rule for an effect that `is_wide`.

    Its steps resolve the posterior's edge, and it extends as far as the prior does even if the mode
    is narrow.
    """
    sigma = min(max(sigma, 1.5), 20.0)
    n_deviations = 10.0 * sigma + 10.0
    return _trapezoid(int(9.0 * sigma * math.asinh(n_deviations / 3.0)), n_deviations)


def fine_rule(n_nodes: int, dimensions: int) -> Rule:
    """Dense along the first axis, for an integrand there that is steeper than the posterior."""
    return [_trapezoid(241, 16.4), *hermite_rule(n_nodes, dimensions - 1)]


def flatten_nodes(values: Array) -> Array:
    """Merge all the axes of nodes into one, which gives ``(nodes, rows)``."""
    return values.reshape(-1, values.shape[-1])


def average(values: Array, probability: Array) -> Array:
    """Each row's expectation of ``values`` over the nodes."""
    at_nodes = np.broadcast_to(values, probability.shape)
    return np.asarray(np.einsum("qn,qn->n", flatten_nodes(at_nodes), flatten_nodes(probability)))


def normalise(log_weight: Array) -> tuple[Array, Array]:
    """The log of the weights' sum over all axes but the last, and each entry's share of it."""
    peak = flatten_nodes(log_weight).max(axis=0)
    peak = np.where(np.isneginf(peak), 0.0, peak)
    weight = np.exp(log_weight - peak)
    mass = flatten_nodes(weight).sum(axis=0)
    return peak + np.log(mass), weight / np.maximum(mass, 1e-300)


def draw_index(probability: Array, rng: np.random.Generator) -> Array:
    """For each column, a row drawn with these probabilities."""
    below = np.cumsum(probability, axis=0)[:-1] < rng.random(probability.shape[1])
    return np.asarray(below.sum(axis=0))
