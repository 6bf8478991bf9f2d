"""Warnings that point at the user's own line.

What ``verbose`` prints.
"""

import inspect
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from sklearn.utils.parallel import Parallel

Listener = Callable[[str, type[Warning]], None]
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the nearest caller outside skcount, however deep the call is."""
    if listener := _listener.get():
        with redirected(None):
            return listener(message, category)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "skcount":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def redirected(listener: Listener | None) -> Iterator[None]:
    """Hand this thread's warnings to ``listener``; `warnings.catch_warnings` would take all."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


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
