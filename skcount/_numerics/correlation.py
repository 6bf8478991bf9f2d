"""Correlation matrices: their structure over a subject's periods, and their factorisations."""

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
    def decays(self) -> bool:
        return self.structure != "exchangeable"

    @property
    def state_cov(self) -> Array:
        """The covariance of a value with the state of its process, as in a Kalman filter."""
        rho = [coefficient.value for coefficient in self.rho]
        return np.array(
            {"ar1": [1.0], "exchangeable": rho, "toeplitz": [1.0, *rho]}[self.structure]
        )

    def transition(self, gap: Array) -> Array:
        """The matrices ``(n, q, q)`` that take the state's expectation ``gap`` periods on."""
        gap = gap[:, None, None]
        if self.structure == "toeplitz":
            places = np.arange(len(self.rho) + 1)
            return np.asarray(1.0 * (places - places[:, None] == gap))
        return np.asarray((self.rho[0].value if self.decays else 1.0) ** gap)

    def with_derivatives(self, time: Array) -> tuple[Array, list[Array]]:
        """The matrices ``(..., T, T)`` at times ``(..., T)``, and their derivative in each rho."""
        distance = np.abs(time[..., :, None] - time[..., None, :])
        if self.structure == "ar1":
            rho = self.rho[0].value
            return rho**distance, [distance * rho ** np.maximum(distance - 1, 0)]
        if self.structure == "exchangeable":
            derivatives = [1.0 * (distance > 0)]
        else:
            derivatives = [1.0 * (distance == d + 1) for d in range(len(self.rho))]
        off_diagonal = sum(
            rho.value * derivative for rho, derivative in zip(self.rho, derivatives, strict=True)
        )
        return (distance == 0) + off_diagonal, derivatives


def least_eigenvalue(matrix: Array, parameters: Sequence[Jet], derivatives: Sequence[Array]) -> Jet:
    """The least eigenvalue of a symmetric matrix, with first derivatives only.

    ``derivatives`` holds the matrix's derivative in each of the ``parameters``.
    """
    values, vectors = np.linalg.eigh(matrix)
    v = vectors[:, 0]
    return compose(
        values[0], parameters, lambda: [v @ derivative @ v for derivative in derivatives], dict
    )


def cholesky_adjoint(root: Array, d_root: Array) -> Array:
    """Turn a gradient in Cholesky factors into one in their matrices, for symmetric changes."""
    inner = np.tril(np.swapaxes(root, -1, -2) @ d_root)
    inner -= 0.5 * inner * np.eye(root.shape[-1])
    inverse = np.linalg.inv(root)
    return np.asarray(np.swapaxes(inverse, -1, -2) @ inner @ inverse)


def semidefinite_cholesky(matrices: Array, jitter: float) -> Array:
    """Cholesky factors of ``(..., m, m)`` plus ``jitter`` on the diagonal; they may be singular."""
    m, root = matrices.shape[-1], np.zeros(matrices.shape)
    for j in range(m):
        residual = matrices[..., j:, j] - (root[..., j:, :j] * root[..., j, None, :j]).sum(axis=-1)
        pivot = np.maximum(residual[..., :1], 0.0) + jitter
        is_noise = pivot <= 1e-14 * matrices[..., j, j, None]
        root[..., j:, j] = residual / np.sqrt(np.where(is_noise | (pivot == 0), np.inf, pivot))
        root[..., j, j] = np.sqrt(pivot[..., 0])
    return root
