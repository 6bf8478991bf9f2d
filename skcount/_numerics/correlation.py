"""Correlation matrices: over a subject's periods, and whether they are positive definite."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skcount._numerics.jet import Jet, compose
from skcount._utils.arrays import Array


@dataclass(frozen=True)
class SerialCorrelation:
    """The correlation at a distance of ``d`` periods: ``rho^d``, ``rho``, or ``rho[d - 1]``."""

    structure: str
    rho: tuple[Jet, ...]

    @property
    def fades(self) -> bool:
        return self.structure != "exchangeable"

    @property
    def with_state(self) -> Array:
        """The covariance of a value with the state of its process, as in a Kalman filter."""
        rho = [each.value for each in self.rho]
        return np.array(
            {"ar1": [1.0], "exchangeable": rho, "toeplitz": [1.0, *rho]}[self.structure]
        )

    def transition(self, gap: Array) -> Array:
        """The matrices ``(n, q, q)`` that take the state's expectation ``gap`` periods on."""
        gap = gap[:, None, None]
        if self.structure == "toeplitz":
            places = np.arange(len(self.rho) + 1)
            return np.asarray(1.0 * (places - places[:, None] == gap))
        return np.asarray((self.rho[0].value if self.fades else 1.0) ** gap)

    def with_slopes(self, time: Array) -> tuple[Array, list[Array]]:
        """For times ``(..., T)``: the matrices ``(..., T, T)``, and their slope in each rho."""
        distance = np.abs(time[..., :, None] - time[..., None, :])
        if self.structure == "ar1":
            rho = self.rho[0].value
            return rho**distance, [distance * rho ** np.maximum(distance - 1, 0)]
        if self.structure == "exchangeable":
            slopes = [1.0 * (distance > 0)]
        else:
            slopes = [1.0 * (distance == d + 1) for d in range(len(self.rho))]
        off = sum(rho.value * slope for rho, slope in zip(self.rho, slopes, strict=True))
        return (distance == 0) + off, slopes


def least_eigenvalue(matrix: Array, parameters: Sequence[Jet], slopes: Sequence[Array]) -> Jet:
    """Of a symmetric matrix with these ``slopes`` in the parameters; first derivatives only."""
    values, vectors = np.linalg.eigh(matrix)
    v = vectors[:, 0]
    return compose(values[0], parameters, lambda: [v @ slope @ v for slope in slopes], dict)


def through_cholesky(root: Array, d_root: Array) -> Array:
    """From a gradient in Cholesky factors to one in their matrices, for symmetric changes."""
    inner = np.tril(np.swapaxes(root, -1, -2) @ d_root)
    inner -= 0.5 * inner * np.eye(root.shape[-1])
    inverse = np.linalg.inv(root)
    return np.asarray(np.swapaxes(inverse, -1, -2) @ inner @ inverse)


def lower_root(matrices: Array, jitter: float) -> Array:
    """Cholesky factors of ``(..., m, m)`` plus ``jitter`` on the diagonal; they may be singular."""
    m, root = matrices.shape[-1], np.zeros(matrices.shape)
    for j in range(m):
        rest = matrices[..., j:, j] - (root[..., j:, :j] * root[..., j, None, :j]).sum(axis=-1)
        pivot = np.maximum(rest[..., :1], 0.0) + jitter
        is_noise = pivot <= 1e-14 * matrices[..., j, j, None]
        root[..., j:, j] = rest / np.sqrt(np.where(is_noise | (pivot == 0), np.inf, pivot))
        root[..., j, j] = np.sqrt(pivot[..., 0])
    return root
