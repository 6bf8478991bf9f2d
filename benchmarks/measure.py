"""Time and memory of a job."""

import time
import tracemalloc
from collections.abc import Callable

import numpy as np


def medians(jobs: dict[str, Callable], repeats: int, pause: float = 0.2) -> dict[str, float]:
    """The jobs take turns, so that a slow spell of the machine hits them all."""
    seconds = {name: [] for name in jobs}
    for _ in range(repeats):
        for name, job in jobs.items():
            time.sleep(pause)  # lets the last job's BLAS and OpenMP threads stop spinning
            start = time.perf_counter()
            job()
            seconds[name].append(time.perf_counter() - start)
    return {name: float(np.median(times)) for name, times in seconds.items()}


def peak_mb(job: Callable) -> float:
    """What Python and NumPy allocate at most during the job, beyond its input."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def fit(estimator: type, X, y, keys: dict, **options):
    model = estimator(n_jobs=-1, **options).fit(X, y, **keys)
    if not model.converged_:
        raise RuntimeError(f"{estimator.__name__} did not converge")
    return model
