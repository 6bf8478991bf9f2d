"""The `random_state` argument."""

from typing import Any

import numpy as np
from sklearn.utils import check_random_state


def generator(random_state: Any) -> np.random.Generator:
    """A Generator from whatever scikit-learn or NumPy takes as a seed."""
    if isinstance(random_state, np.random.Generator | np.random.SeedSequence | int | np.integer):
        return np.random.default_rng(random_state)
    return np.random.default_rng(check_random_state(random_state).randint(2**31 - 1, size=4))
