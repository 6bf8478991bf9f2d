"""Time skcount and its peers in turn, and print median ratios and peak memory.

    python benchmarks/run.py [--repeats 3] [--only PART] [--data FOLDER]

The data are simulated, except in ``real`` and ``terms``, which read the public data in FOLDER.
A fit that does not converge stops the benchmark.
"""

import argparse
import os
import platform
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path

import cases
import numpy as np
import statsmodels.api as sm
from glum import GeneralizedLinearRegressor, NegativeBinomialDistribution
from real_panels import BELGIAN_CURVES, PANELS, belgian
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import PoissonRegressor

from skcount import CredibilityGLM, DynamicSarmanov, MultivariateINARRegressor, SarmanovGLM
from skcount.exceptions import UnboundedEstimateWarning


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


def fit(estimator: type, X, y, keys: dict):
    model = estimator(n_jobs=-1).fit(X, y, **keys)
    if not model.converged_:
        raise RuntimeError(f"{estimator.__name__} did not converge")
    return model


def by_statsmodels(X, y) -> None:
    design = sm.add_constant(X)
    for counts in y.T:
        result = sm.NegativeBinomial(counts, design).fit(disp=0, maxiter=500)
        if not (result.mle_retvals["converged"] and np.isfinite(result.bse).all()):
            raise RuntimeError("statsmodels did not converge")


def separately(models: list, X, y) -> None:
    for model, counts in zip(models, y.T, strict=True):
        if model.fit(X, counts).n_iter_ >= model.max_iter:
            raise RuntimeError(f"{type(model).__name__} did not converge")


def portfolio(n_rows: int, n_features: int, binary: bool = False, dynamic: bool = False) -> tuple:
    rng = np.random.default_rng(0)
    X = cases.features(n_rows, n_features, binary, rng)
    return X, *cases.panel(X, rng, dynamic)


def against_peers(n_rows: int, n_features: int, binary: bool, repeats: int) -> None:
    X, y, keys = portfolio(n_rows, n_features, binary)
    glum = [
        GeneralizedLinearRegressor(family=NegativeBinomialDistribution(1 / shape), alpha=0)
        for shape in cases.SHAPE
    ]
    jobs = {
        "skcount": lambda: fit(MultivariateINARRegressor, X, y, keys),
        "glum": lambda: separately(glum, X, y),
        "statsmodels": lambda: by_statsmodels(X, y),
        "PoissonRegressor": lambda: separately([PoissonRegressor(alpha=0)] * 3, X, y),
    }
    seconds = medians(jobs, repeats)
    print(f"\n{n_rows:,} rows, {n_features} {'binary' if binary else 'continuous'} features")
    for name, job in jobs.items():
        ratio, peak = seconds["skcount"] / seconds[name], peak_mb(job)
        print(f"  {name:17}{seconds[name]:8.3f} s, skcount takes {ratio:.3f}; peak {peak:.0f} MB")


def peers(repeats: int) -> None:
    against_peers(100_000, 5, True, 3 * repeats)
    against_peers(1_000_000, 20, False, repeats)


def family(repeats: int) -> None:
    (X, y, keys), own = portfolio(1_000_000, 20), portfolio(1_000_000, 20, dynamic=True)
    inar, dynamic = fit(MultivariateINARRegressor, X, y, keys), fit(DynamicSarmanov, *own)
    jobs = {
        "INAR fit": lambda: fit(MultivariateINARRegressor, X, y, keys),
        "INAR fit, one thread": lambda: MultivariateINARRegressor().fit(X, y, **keys),
        "INAR predict": lambda: inar.predict(X, **keys),
        "INAR score": lambda: inar.score(X, y, **keys),
        "SarmanovGLM fit": lambda: fit(SarmanovGLM, X, y, keys),
        "DynamicSarmanov fit": lambda: fit(DynamicSarmanov, *own),
        "DynamicSarmanov predict": lambda: dynamic.predict(X, **keys),
        "DynamicSarmanov score": lambda: dynamic.score(X, own[1], **keys),
    }
    seconds = medians(jobs, repeats)
    print("\n1,000,000 rows, 20 continuous features, 7-year histories")
    for name, value in seconds.items():
        print(f"  {name:24}{value:7.2f} s, {value / seconds['INAR fit']:5.2f} of the INAR fit")
    one = {
        type(m).__name__: lambda m=m: m.predict(X[:1], ids=[5], time=[7]) for m in (inar, dynamic)
    }
    for name, value in medians(one, 200, pause=0.0).items():
        print(f"  {name}: one row in {1000 * value:.1f} ms")


def time_and_memory(label: str, X, y, keys: dict, size: float, repeats: int) -> float:
    def job() -> None:
        fit(MultivariateINARRegressor, X, y, keys)

    seconds = medians({label: job}, repeats)[label]
    given = (size + y.nbytes + sum(key.nbytes for key in keys.values())) / 1e6
    print(f"  {label:28}{seconds:7.2f} s; input {given:.0f} MB, peak {peak_mb(job):.0f} MB more")
    return seconds


def scale(repeats: int) -> None:
    print("\nThe INAR fit, 20 continuous features")
    seconds = []
    for n_rows in (1_000_000, 10_000_000):
        X, y, keys = portfolio(n_rows, 20)
        seconds.append(time_and_memory(f"{n_rows:,} rows", X, y, keys, X.nbytes, repeats))
    print(f"  time grows {seconds[1] / seconds[0]:.1f}-fold")


def inputs(_: int) -> None:
    print("\nThe INAR fit, 1,000,000 rows, other inputs (one run each)")
    X, y, keys = portfolio(1_000_000, 100)
    time_and_memory("100 features, float32", X.astype(np.float32), y, keys, X.nbytes / 2, 1)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "X.npy", X)
        time_and_memory(
            "100 features, memory-mapped", np.load(path, mmap_mode="r"), y, keys, X.nbytes, 1
        )
    rng = np.random.default_rng(0)
    X = sparse.csr_array((np.ones(len(y)), (np.arange(len(y)), rng.integers(0, 2000, len(y)))))
    size = X.data.nbytes + X.indices.nbytes + X.indptr.nbytes
    time_and_memory("2,000 one-hot, sparse", X, *cases.panel(X, rng), size, 1)


def real(repeats: int, folder: Path) -> None:
    print("\nCredibilityGLM against DynamicSarmanov(mean_reversion=True), on all years")
    warnings.simplefilter("ignore", UnboundedEstimateWarning)
    for panel in PANELS:
        X, y = panel.read(folder)
        models = [
            CredibilityGLM(**panel.roles),
            DynamicSarmanov(mean_reversion=True, **panel.roles),
        ]
        jobs = {type(model).__name__: partial(model.fit, X, y) for model in models}
        own, other = medians(jobs, repeats).values()
        print(f"  {panel.label:18}{len(X):8,} rows {own:6.2f} s, {own / other:4.1f} times")


def terms(repeats: int, folder: Path) -> None:
    print("\nThe Belgian data: the held-out log-likelihood, and the time of the fit")
    X, y, tested = belgian(folder)
    options = {
        "no postcode": {"features": [name for name in X if name not in ("postcode", "expo")]},
        "alpha=1e-4": {"alpha": 1e-4},
        "smooth, shrink": {"smooth": BELGIAN_CURVES, "shrink": ["postcode"]},
    }
    models = {name: SarmanovGLM(exposure_col="expo", **own) for name, own in options.items()}
    jobs = {name: partial(model.fit, X[~tested], y[~tested]) for name, model in models.items()}
    for name, seconds in medians(jobs, repeats).items():
        total = models[name].score(X[tested], y[tested]) * tested.sum()
        print(f"  {name:16}{total:10,.1f}{seconds:7.2f} s")
    print(models["smooth, shrink"].terms_.dropna(subset="strength"))


def series(repeats: int) -> None:
    print("\nCredibilityGLM on one series of two targets")
    truth = CredibilityGLM().set_fitted_params(
        intercept=[0.5, 0.0],
        coef=[[0.2], [-0.2]],
        shape=[3.0, 3.0],
        sigma=[0.7, 0.7],
        correlation=[0.5],
        persistence=0.8,
    )
    for length in (1_000, 10_000):
        X, keys = np.random.default_rng(0).normal(size=(length, 1)), {"time": np.arange(length)}
        job = partial(fit, CredibilityGLM, X, truth.simulate(X, 1, **keys), keys)
        print(f"  {length:6,} periods {medians({'fit': job}, repeats)['fit']:6.2f} s")


def main() -> None:
    parts = {part.__name__: part for part in (peers, family, scale, inputs, series, real, terms)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    args = parser.parse_args()
    parts |= {part.__name__: partial(part, folder=args.data) for part in (real, terms)}
    warnings.simplefilter("error", ConvergenceWarning)
    packages = ", ".join(
        f"{p} {version(p)}" for p in ("numpy", "scikit-learn", "glum", "statsmodels")
    )
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {packages}")
    for name in [args.only] if args.only else parts:
        parts[name](args.repeats)


if __name__ == "__main__":
    main()
