"""Run chunks on threads, with results that do not depend on the number of threads.

The one interface through which a fit reads its rows, in memory or on workers.
"""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, Generic, TypeVar

import numpy as np
from joblib import cpu_count
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


@cache
def _controller() -> Any:
    return ThreadpoolController()


@cache
def _keep_heap_between_chunks() -> None:
    """Spare glibc from returning each chunk's temporaries to the system and faulting them back.

    Its threshold for that follows the largest block ever freed, up to 32 MB. This block is never
    touched, so it costs no memory, and elsewhere it has no effect.
    """
    np.empty(31 << 20, dtype=np.uint8)


class _SerialBlas:
    """Hold BLAS to one thread. The limit is process-wide, so concurrent fits share one hold."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limit = ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._limit.enter_context(_controller().limit(limits=1, user_api="blas"))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limit.close()


serial_blas = _SerialBlas()


@contextmanager
def serial_openmp() -> Iterator[None]:
    """Hold OpenMP to one thread. Unlike that of BLAS, its limit is the calling thread's own."""
    with _controller().select(user_api="openmp").limit(limits=1):
        yield


def ordered_map(
    function: Callable[[Item], Result], items: Iterable[Item], n_jobs: int | None = None
) -> Iterator[Result]:
    """Yield ``function(item)`` in order, with only a few results waiting at any time.

    Floating-point warnings are off inside ``function``: log(0) is an ordinary value there, and
    the solver rejects a trial point that overflows.
    """

    def quietly(item: Item) -> Result:
        with np.errstate(all="ignore"):
            return function(item)

    _keep_heap_between_chunks()
    items = list(items)
    allowed = 1 if n_jobs is None else n_jobs if n_jobs > 0 else cpu_count() + 1 + n_jobs
    n_threads = min(allowed, len(items))
    with serial_blas():
        if n_threads <= 1:
            yield from map(quietly, items)
            return
        with ThreadPoolExecutor(n_threads) as pool:
            waiting: deque[Future[Result]] = deque()
            for item in items:
                waiting.append(pool.submit(quietly, item))
                if len(waiting) > n_threads + 1:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()


#: Joins two results into one. It must be associative, and may overwrite the first.
Combine = Callable[[Result, Result], Result]


def add(a: Any, b: Any) -> Any:
    """A sum, entry by entry for tuples."""
    return tuple(map(add, a, b)) if isinstance(a, tuple) else a + b


class Partitions(ABC, Generic[Item]):
    """An item for each partition of some rows. No subject is in two partitions."""

    @abstractmethod
    def map(self, work: Callable[..., Result], *arguments: Sequence[Any]) -> Partitions[Result]:
        """``work(item, *own)``, where ``own`` are the partition's entries of ``arguments``."""

    @abstractmethod
    def reduce(self, work: Callable[[Item], Result], combine: Combine[Result] = add) -> Result:
        """The results of ``work``, combined in the partitions' order."""

    def stored(self) -> Partitions[Item]:
        """The same items, computed once for many passes."""
        return self

    def where(self, is_wanted: Callable[[Item], Any]) -> Partitions[Item]:
        """Without the other items. At least one must be wanted."""
        return self

    def each(self, work: Callable[[Item], Result]) -> list[Result]:
        return self.reduce(lambda item: [work(item)])

    def first(self, work: Callable[[Item], Result]) -> Result:
        """For what is the same in all partitions."""
        return self.reduce(work, lambda a, _: a)


@dataclass(frozen=True)
class InMemory(Partitions[Item]):
    """All the rows as one partition."""

    item: Item

    def map(self, work: Callable[..., Result], *arguments: Sequence[Any]) -> InMemory[Result]:
        return InMemory(work(self.item, *(own[0] for own in arguments)))

    def reduce(self, work: Callable[[Item], Result], combine: Combine[Result] = add) -> Result:
        return work(self.item)
