"""Time skcount and its peers in turn, and print median ratios and peak memory.

    python benchmarks/run.py [--repeats 3] [--only CASE ...] [--data FOLDER]

The public data are read from FOLDER; the rest is simulated. A fit that does not converge stops the
benchmark.
"""

import argparse
import os
import platform
import tempfile
import warnings
from functools import partial
from importlib.metadata import version
from pathlib import Path

import cases
import growth
import mixtures
import numpy as np
import peers
from cases import portfolio
from measure import fit, medians, peak_mb
from real_panels import BELGIAN_CURVES, belgian
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from skcount import DynamicSarmanov, MultivariateINARRegressor, SarmanovGLM
from skcount.exceptions import UnboundedEstimateWarning


def family(repeats: int, _: Path) -> None:
    (X, y, keys), dynamic_panel = portfolio(1_000_000, 20), portfolio(1_000_000, 20, dynamic=True)
    inar, dynamic = fit(MultivariateINARRegressor, X, y, keys), fit(DynamicSarmanov, *dynamic_panel)
    jobs = {
        "INAR fit": lambda: fit(MultivariateINARRegressor, X, y, keys),
        "INAR fit, one thread": lambda: MultivariateINARRegressor().fit(X, y, **keys),
        "INAR predict": lambda: inar.predict(X, **keys),
        "INAR score": lambda: inar.score(X, y, **keys),
        "SarmanovGLM fit": lambda: fit(SarmanovGLM, X, y, keys),
        "DynamicSarmanov fit": lambda: fit(DynamicSarmanov, *dynamic_panel),
        "DynamicSarmanov predict": lambda: dynamic.predict(X, **keys),
        "DynamicSarmanov score": lambda: dynamic.score(X, dynamic_panel[1], **keys),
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


def scale(repeats: int, _: Path) -> None:
    print("\nThe INAR fit, 20 continuous features")
    seconds = []
    for n_rows in (1_000_000, 10_000_000):
        X, y, keys = portfolio(n_rows, 20)
        seconds.append(time_and_memory(f"{n_rows:,} rows", X, y, keys, X.nbytes, repeats))
    print(f"  time grows {seconds[1] / seconds[0]:.1f}-fold")


def inputs(_: int, __: Path) -> None:
    print("\nThe INAR fit, 1,000,000 rows, other inputs (one run each)")
    X, y, keys = portfolio(1_000_000, 100)
    time_and_memory("100 features, float32", X.astype(np.float32), y, keys, X.nbytes / 2, 1)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "X.npy", X)
        time_and_memory(
            "100 features, memory-mapped", np.load(path, mmap_mode="r"), y, keys, X.nbytes, 1
        )


def one_hot(_: int, __: Path) -> None:
    print("\nThe INAR fit, 1,000,000 rows (one run)")
    rng, n_rows = np.random.default_rng(0), 1_000_000
    X = sparse.csr_array((np.ones(n_rows), (np.arange(n_rows), rng.integers(0, 2000, n_rows))))
    size = X.data.nbytes + X.indices.nbytes + X.indptr.nbytes
    time_and_memory("2,000 one-hot, sparse", X, *cases.panel(X, rng), size, 1)


def terms(repeats: int, folder: Path) -> None:
    print("\nThe Belgian data: the held-out log-likelihood, and the time of the fit")
    X, y, tested = belgian(folder)
    options = {
        "no postcode": {"features": [name for name in X if name not in ("postcode", "expo")]},
        "alpha=1e-4": {"alpha": 1e-4},
        "smooth, shrink": {"smooth": BELGIAN_CURVES, "shrink": ["postcode"]},
    }
    models = {name: SarmanovGLM(exposure_col="expo", **terms) for name, terms in options.items()}
    jobs = {name: partial(model.fit, X[~tested], y[~tested]) for name, model in models.items()}
    for name, seconds in medians(jobs, repeats).items():
        total = models[name].score(X[tested], y[tested]) * tested.sum()
        print(f"  {name:16}{total:10,.1f}{seconds:7.2f} s")
    print(models["smooth, shrink"].terms_.dropna(subset="strength"))


CASES = [
    *(peers.coverages, peers.postcodes, peers.smooths, peers.binary, peers.million),
    *(peers.other_peers, family, scale, inputs, one_hot, terms),
    *(mixtures.credibility, mixtures.credibility_tools, mixtures.random_effects),
    *(mixtures.copula, mixtures.series, growth.growth),
]


def main() -> None:
    by_name = {case.__name__: case for case in CASES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", choices=by_name, nargs="+", default=list(by_name))
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    args = parser.parse_args()
    warnings.simplefilter("error", ConvergenceWarning)
    warnings.simplefilter("ignore", UnboundedEstimateWarning)
    packages = ", ".join(
        f"{p} {version(p)}" for p in ("numpy", "scikit-learn", "glum", "superglm", "statsmodels")
    )
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {packages}")
    for name in args.only:
        by_name[name](args.repeats, args.data)


if __name__ == "__main__":
    main()
