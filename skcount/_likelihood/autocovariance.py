"""The stationary covariances of an INAR process, which are those of a vector autoregression."""

from __future__ import annotations

import numpy as np

from skcount._arrays import Array


def autocovariances(thinning: Array, mean: Array, cov: Array, n_lags: int) -> Array:
    """``Cov(Y[t], Y[t - h])`` as ``(n, n_lags + 1, m, m)``.

    ``mean`` ``(n, m)`` and ``cov`` ``(n, m, m)`` are the innovations'. The noise of the
    autoregression is theirs plus that of the binomial survivors.
    """
    order, m = thinning.shape[:2]
    size = order * m
    stationary = np.linalg.solve(np.eye(m) - thinning.sum(axis=0), mean.T).T
    noise = cov + (stationary @ (thinning * (1 - thinning)).sum(axis=0).T)[..., None] * np.eye(m)
    companion = np.vstack([np.hstack([*thinning]), np.eye(size - m, size)])
    # The state's covariance is linear in the noise, so one solve serves all the rows.
    units = np.einsum("aj,bk->abjk", np.eye(size, m), np.eye(size, m)).reshape(size**2, m**2)
    response = np.linalg.solve(np.eye(size**2) - np.kron(companion, companion), units)
    first_columns = response.reshape(size, size, m**2)[:, :m]
    state, out = np.einsum("abq,nq->nab", first_columns, noise.reshape(-1, m**2)), []
    for _ in range(n_lags + 1):
        out.append(state[:, :m])
        state = companion @ state
    return np.stack(out, axis=1)
