"""Time CredibilityGLM's fit with standard errors against another checkout's, on the real panels.

    python benchmarks/credibility.py FOLDER OTHER_CHECKOUT [--repeats 5] [--only CASE ...]

FOLDER holds the public data sets that real_panels.py names. Each checkout runs in a process of its
own with one thread, and the two take turns. Times are medians of processor time. The last two
columns say how far this checkout's estimates and standard errors are from the other's, at most.
"""

import argparse
import multiprocessing
import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
from real_panels import panel_named

#: name: (panel, whether it has the holdout table's terms)
CASES = {
    "Wisconsin": ("Wisconsin", False),
    "RAND": ("RAND year", False),
    "French coverages": ("French coverages", False),
    "French panel": ("French panel", False),
    "French panel with terms": ("French panel", True),
}


def load(checkout: Path) -> None:
    """Import skcount from ``checkout``, and pay for all that a first fit loads."""
    sys.path.insert(0, str(checkout))
    import skcount

    if checkout not in Path(skcount.__file__).parents:
        raise ImportError(f"skcount came from {skcount.__file__}, not from {checkout}")
    warnings.simplefilter("ignore")
    counts = np.random.default_rng(0).poisson(1.0, (60, 2))
    skcount.CredibilityGLM().fit(np.zeros((60, 1)), counts, time=np.arange(60))


def fit(folder: Path, case: str) -> tuple[float, pd.DataFrame]:
    from skcount import CredibilityGLM

    label, has_terms = CASES[case]
    panel = panel_named(label)
    X, y = panel.read(folder)
    model = CredibilityGLM(**panel.roles, **(panel.terms if has_terms else {}))
    start = time.process_time()
    model.fit(X, y)
    seconds = time.process_time() - start
    if not model.converged_:
        raise RuntimeError(f"{case} did not converge")
    errors = np.sqrt(np.diag(model.cov_params_))
    return seconds, pd.DataFrame({"estimate": model.params_, "error": errors})[errors > 0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("other", type=Path)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    args = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    print("| | other | this | ratio | estimates, in standard errors | standard errors |")
    print("|---|--:|--:|--:|--:|--:|")
    with ExitStack() as stack:
        spawn = multiprocessing.get_context("spawn")
        workers = [
            stack.enter_context(ProcessPoolExecutor(1, spawn, load, (checkout.resolve(),)))
            for checkout in (args.other, Path(__file__).resolve().parents[1])
        ]
        for case in args.only:
            runs = [
                [worker.submit(fit, args.folder, case).result() for worker in workers]
                for _ in range(args.repeats)
            ]
            other, this = np.median([[seconds for seconds, _ in run] for run in runs], axis=0)
            (_, theirs), (_, ours) = runs[0]
            moved = ((ours["estimate"] - theirs["estimate"]) / theirs["error"]).abs()
            changed = (ours["error"] / theirs["error"] - 1).abs()
            print(
                f"| {case} | {other:.2f} s | {this:.2f} s | {this / other:.2f} | "
                f"{moved.max(skipna=False):.0e} | {changed.max(skipna=False):.2%} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
