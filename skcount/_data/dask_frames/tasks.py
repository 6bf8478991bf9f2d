"""`OnCluster`: the `Partitions` interface as Dask tasks.

Mapping a function only records a step. A pass over the rows sends one task to each partition, which
runs all the steps, and then combines the results in a tree, in the partitions' order.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, is_dataclass
from functools import reduce
from typing import Any

import numpy as np

from skcount._utils.arrays import slices
from skcount._utils.messages import redirected, warn
from skcount._utils.parallel import Combine, Item, Partitions, Result, add

#: How many results one task combines.
_FAN_IN = 16


def task(function: Callable[..., Any], *arguments: Any) -> Any:
    """A call for Dask to run. Plain ``arguments`` must not be dataclasses, which Dask rebuilds."""
    import dask

    return dask.delayed(function, pure=False)(*arguments)


def constant(value: Any) -> Any:
    """An argument of many tasks, which is sent once and left as it is."""
    import dask

    return dask.delayed(value, pure=False, traverse=False)


def _to_client(message: str, category: type[Warning]) -> None:
    """Send a warning to the client, since a worker's would end in its log, where nobody looks."""
    distributed = sys.modules.get("distributed")
    try:
        send = distributed.warn if distributed and distributed.get_worker() else warn
    except ValueError:  # one of Dask's local schedulers runs the task
        send = warn
    send(str(message), category)


@contextmanager
def on_worker(ignored: type[Warning] | None = None) -> Iterator[None]:
    """The context of a task: floating-point warnings are off, and skcount's go to the client.

    Warnings of the class ``ignored`` are dropped.
    """

    def listen(message: str, category: type[Warning]) -> None:
        if category is not ignored:
            _to_client(message, category)

    with np.errstate(all="ignore"), redirected(listen):
        yield


class _Stored:
    """An item that tells Dask its size, so that Dask moves tasks to it and does not move it."""

    def __init__(self, item: Any) -> None:
        self.item = item

    def __sizeof__(self) -> int:
        return sum({id(array): array.nbytes for array in _arrays(self.item)}.values())


def _arrays(item: Any) -> Iterator[np.ndarray[Any, Any]]:
    """The arrays inside an item, with each view replaced by the array that owns its memory."""
    if isinstance(item, np.ndarray):
        yield item.base if isinstance(item.base, np.ndarray) else item
    elif is_dataclass(item) or isinstance(item, list | tuple):
        for member in item if isinstance(item, list | tuple) else vars(item).values():
            yield from _arrays(member)


@dataclass(frozen=True)
class _Step:
    """A function that `OnCluster.map` applies to each partition's item."""

    work: Callable[..., Any]
    #: Further arguments of ``work``, by the number of the partition's task.
    arguments: dict[int, tuple[Any, ...]]


def _run(steps: Sequence[_Step], number: int, item: Any) -> Any:
    """Apply the steps to one partition's item. None stands for an empty partition, and stays."""
    item = item.item if isinstance(item, _Stored) else item
    with on_worker():
        for step in steps:
            item = None if item is None else step.work(item, *step.arguments.get(number, ()))
    return item


def _store(steps: Sequence[_Step], number: int, item: Any) -> _Stored:
    return _Stored(_run(steps, number, item))


def _combine(combine: Combine[Any], *results: tuple[Any] | None) -> tuple[Any] | None:
    """Combine results that are each wrapped in a tuple, or None for an empty partition."""
    non_empty = [result[0] for result in results if result is not None]
    # Dask may run this again on the same results, so the first must not be overwritten.
    return (reduce(combine, non_empty[1:], deepcopy(non_empty[0])),) if non_empty else None


@dataclass(frozen=True)
class OnCluster(Partitions[Item]):
    """The items are the results of ``tasks`` after the ``steps``, which every pass repeats."""

    tasks: Sequence[Any]
    steps: tuple[_Step, ...] = ()

    def map(self, work: Callable[..., Result], *arguments: Sequence[Any]) -> OnCluster[Result]:
        numbers = self._numbers_in_use() if arguments else []
        step = _Step(work, dict(zip(numbers, zip(*arguments, strict=True), strict=True)))
        return OnCluster(self.tasks, (*self.steps, step))

    def where(self, is_wanted: Callable[[Item], Any]) -> OnCluster[Item]:
        def if_wanted(item: Item) -> Any:
            return item if is_wanted(item) else None

        return self.map(if_wanted)

    def persist(self) -> OnCluster[Item]:
        import dask

        return OnCluster(dask.persist(*self._calls(_store)))

    def reduce(self, work: Callable[[Item], Result], combine: Combine[Result] = add) -> Result:
        total: Result = self.reduction(work, combine).compute()
        return total

    def reduction(self, work: Callable[[Item], Result], combine: Combine[Result] = add) -> Any:
        """A task for the result of `reduce`, which is not yet run."""
        results, combiner = self.map(lambda item: (work(item),)).results(), constant([combine])[0]
        while len(results) > 1:
            results = [task(_combine, combiner, *results[s]) for s in slices(len(results), _FAN_IN)]
        return results[0][0]

    def results(self) -> list[Any]:
        """A task for each partition's item, which is None if it is empty."""
        return self._calls(_run)

    def _calls(self, function: Callable[[Sequence[_Step], int, Any], Any]) -> list[Any]:
        steps = constant(self.steps)
        return [task(function, steps, number, source) for number, source in enumerate(self.tasks)]

    def _numbers_in_use(self) -> list[int]:
        """The numbers of the partitions that are not empty."""
        in_use = task(list, self.map(lambda _: True).results()).compute()
        return [number for number, has_rows in enumerate(in_use) if has_rows]
