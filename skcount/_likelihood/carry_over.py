"""What an INAR model carries over from the past, where exposures differ or counts are unknown."""

from collections.abc import Mapping, Sequence

import numpy as np

from skcount._arrays import Array
from skcount._inputs.lags import Lags, share
from skcount._likelihood.law import Margin
from skcount._likelihood.thinning import Thinned
from skcount._numerics.jet import ZERO, Jet, total

#: Probabilities by ``(lag - 1, target, source)``; absent entries are 0.
Thinning = Mapping[tuple[int, ...], Jet]


def _scaled(probability: Jet, factor: Array) -> Jet:
    """One number for all rows is much cheaper than one for each, so keep that where it holds."""
    return probability if (factor == 1).all() else probability * factor


def _carried(exposure: Array, past: Array, j: int, k: int) -> Array:
    """The factor on the thinning from ``k`` into ``j``; ``past`` is that lag's exposure.

    It is ``min(1, exposure / past)`` of the receiving cover. As far as that cover is new, its own
    past says nothing, and its exposure is set against the source's instead.
    """
    own = share(exposure[j], past[j])
    if j == k:
        return own
    new = 1.0 - share(past[j], exposure[j])
    return np.asarray(
        own * (1.0 - new * (1.0 - share(exposure[j], np.maximum(exposure[k], past[k]))))
    )


def add_survivors(
    innovations: Sequence[Margin], thinning: Thinning, lags: Lags, exposure: Array
) -> tuple[Margin, ...]:
    """Add the survivors of the known past counts. A cover that is not held has none."""
    counts = np.fmax(lags.counts, 0.0, dtype=float)
    past = None if lags.is_level(exposure) else lags.known_exposure()
    margins = []
    for target, innovation in enumerate(innovations):
        trials, probabilities = [], []
        for (lag, j, k), probability in thinning.items():
            if j == target:
                trials.append(counts[lag, k] * (exposure[j] > 0))
                if past is not None:
                    factor = np.where(trials[-1] > 0, _carried(exposure, past[lag], j, k), 1.0)
                    probability = _scaled(probability, factor)
                probabilities.append(probability)
        margins.append(Thinned(innovation, (*trials,), (*probabilities,)) if trials else innovation)
    return tuple(margins)


def eliminate(thinning: Thinning, m: int) -> tuple[list[Jet], list[dict[int, Jet]]]:
    """The pivots and the inverse (by rows) of ``I - A``, with ``A`` the thinning over all lags.

    The spectral radius of ``A`` is below 1 exactly when every pivot is positive.
    """
    # Row j holds I - A in columns 0..m-1 and the identity in m..2m-1; absent entries are 0.
    rows: list[dict[int, Jet]] = [{j: Jet(1.0), m + j: Jet(1.0)} for j in range(m)]
    for (_, j, k), probability in thinning.items():
        rows[j][k] = rows[j].get(k, ZERO) - probability
    pivots = []
    for j in range(m):
        pivots.append(rows[j].pop(j))
        rows[j] = {column: entry / pivots[j] for column, entry in rows[j].items()}
        for other in rows:
            if (multiple := other.pop(j, None)) is not None:
                for column, entry in rows[j].items():
                    other[column] = other.get(column, ZERO) - multiple * entry
    return pivots, [{column - m: entry for column, entry in row.items()} for row in rows]


def unknown_past(
    thinning: Thinning, unknown: Array, innovation_mean: Sequence[Jet], exposure: Array
) -> list[Jet]:
    """The expected survivors of the ``unknown`` shares ``(order, m, n)`` of the lags, by target.

    Each stands at its stationary mean, ``(I - A)^-1 innovation_mean``. A cover takes in no more
    from another than the share of that one's exposure that it has itself.
    """
    m = len(innovation_mean)
    reaching: Thinning = {
        (lag, j, k): p if j == k else _scaled(p, share(exposure[j], exposure[k]))
        for (lag, j, k), p in thinning.items()
    }
    inverse = eliminate(reaching, m)[1]
    weights: list[dict[int, Jet]] = [{} for _ in range(m)]
    for (lag, j, k), probability in reaching.items():
        for source, entry in inverse[k].items():
            part = (probability * entry) * unknown[lag, k]
            weights[j][source] = weights[j][source] + part if source in weights[j] else part
    return [total(w * innovation_mean[source] for source, w in row.items()) for row in weights]
