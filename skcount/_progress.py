"""What ``verbose`` prints."""

import time
from collections.abc import Iterable, Sequence
from typing import Any

from sklearn.utils.parallel import Parallel


class Progress:
    """Prints lines with the time since its start, or nothing."""

    def __init__(self, verbose: bool | int) -> None:
        self.verbose, self._start = bool(verbose), time.perf_counter()

    def say(self, text: str) -> None:
        if self.verbose:
            print(f"[{time.perf_counter() - self._start:6.1f} s] {text}", flush=True)

    def run(self, jobs: Iterable[Any], labels: Sequence[str], n_jobs: int | None) -> list[Any]:
        """The results of joblib's delayed ``jobs``, with a line as each one ends."""
        # Not every joblib backend can yield results one by one, so ask for that only if needed.
        parallel = Parallel(n_jobs=n_jobs, return_as="generator" if self.verbose else "list")
        results = []
        for label, result in zip(labels, parallel(jobs), strict=True):
            results.append(result)
            self.say(f"{len(results)} of {len(labels)}: {label}")
        return results
