"""Work on rows in parallel, with results that do not depend on the number of threads.

`ordered_map` runs chunks on threads and yields their results in order, with BLAS limited to one
thread. `Partitions` is the one interface through which a fit reads its rows: `InMemory` implements
it for rows in this process, and `skcount._data.dask_frames.tasks.OnCluster` for rows on workers.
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

from skcount._utils.arrays import Array

Item = TypeVar("Item")
Result = TypeVar("Result")

#: Joins two results into one. It must be associative, and may overwrite the first.
Combine = Callable[[Result, Result], Result]


@cache
def _controller() -> Any:
    return ThreadpoolController()


@cache
def _keep_heap_between_chunks() -> None:
    """Stop glibc from returning each chunk's temporaries to the system, only to fault them back.

    Its threshold for returning memory follows the largest block ever freed, up to 32 MB, so
    allocate and free such a block once. The block is never touched, so it costs no memory, and with
    other allocators it has no effect.
    """
    np.empty(31 << 20, dtype=np.uint8)


class _SerialBlas:
    """Limit BLAS to one thread. The limit is process-wide, so concurrent fits share it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_users = 0
        self._limit = ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._n_users:
                self._limit.enter_context(_controller().limit(limits=1, user_api="blas"))
            self._n_users += 1
        try:
            yield
        finally:
            with self._lock:
                self._n_users -= 1
                if not self._n_users:
                    self._limit.close()


serial_blas = _SerialBlas()


@contextmanager
def serial_openmp() -> Iterator[None]:
    """Limit OpenMP to one thread. Unlike that of BLAS, the limit binds only the calling thread."""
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
    max_threads = 1 if n_jobs is None else n_jobs if n_jobs > 0 else cpu_count() + 1 + n_jobs
    n_threads = min(max_threads, len(items))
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


def add(a: Any, b: Any) -> Any:
    """A sum, entry by entry for tuples."""
    return tuple(map(add, a, b)) if isinstance(a, tuple) else a + b


class Partitions(ABC, Generic[Item]):
    """An item for each partition of some rows. No subject is in two partitions."""

    @abstractmethod
    def map(self, work: Callable[..., Result], *arguments: Sequence[Any]) -> Partitions[Result]:
        """Apply ``work`` to each item, followed by its partition's entry of each argument."""

    @abstractmethod
    def reduce(self, work: Callable[[Item], Result], combine: Combine[Result] = add) -> Result:
        """The results of ``work``, combined in the partitions' order."""

    def persist(self) -> Partitions[Item]:
        """The same items, computed once for many passes."""
        return self

    def where(self, is_wanted: Callable[[Item], Any]) -> Partitions[Item]:
        """Keep only the wanted items, of which there must be at least one."""
        return self

    def collect(self, work: Callable[[Item], Result]) -> list[Result]:
        """The result of ``work`` for each partition, in order."""
        return self.reduce(lambda item: [work(item)])

    def first(self, work: Callable[[Item], Result]) -> Result:
        """The first partition's result, for a quantity that is the same in all of them."""
        return self.reduce(work, lambda a, _: a)


@dataclass(frozen=True)
class InMemory(Partitions[Item]):
    """All the rows as one partition."""

    item: Item

    def map(self, work: Callable[..., Result], *arguments: Sequence[Any]) -> InMemory[Result]:
        return InMemory(work(self.item, *(entries[0] for entries in arguments)))

    def reduce(self, work: Callable[[Item], Result], combine: Combine[Result] = add) -> Result:
        return work(self.item)


def weighted_quantile(partitions: Partitions[tuple[Array, Array]], level: float) -> float:
    """The smallest value up to which the weights make up ``level`` of their sum; 0 if none.

    Each partition has positive values and their weights, which stay where they are. Positive
    floats sort as their bit patterns do, so the result is found 16 bits at a time (radix select).
    """
    leading_bits = 0
    weight_left = level * partitions.reduce(lambda partition: partition[1].sum()) * (1 - 1e-12)
    for shift in (48, 32, 16, 0):

        def histogram(
            partition: tuple[Array, Array], shift: int = shift, leading_bits: int = leading_bits
        ) -> Array:
            bits = partition[0].astype(float).view(np.int64) >> shift
            is_candidate = bits >> 16 == leading_bits
            return np.bincount(bits[is_candidate] & 0xFFFF, partition[1][is_candidate], 1 << 16)

        cumulative = np.append(0.0, partitions.reduce(histogram).cumsum())
        digit = int(np.searchsorted(cumulative[1:], min(weight_left, cumulative[-1])))
        leading_bits, weight_left = leading_bits << 16 | digit, weight_left - cumulative[digit]
    return float(np.int64(leading_bits).view(float))
