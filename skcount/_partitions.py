"""The one interface through which a fit reads its rows, in memory or on workers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic

from skcount._parallel import Item, Result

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
