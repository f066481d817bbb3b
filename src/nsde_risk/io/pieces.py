"""Long histories are worked through in pieces of whole days, side by side and through a cache.

No result depends on the size of the pieces, on the threads or on the cache.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

Cached = Callable[[str, object, Callable[[], Any]], Any]
"""Gives the result of a build, or that of an earlier one with the same name and key."""

_Summary = TypeVar("_Summary")
_Bulk = TypeVar("_Bulk")


def uncached(name: str, key: object, build: Callable[[], Any]) -> Any:
    """The stand-in for the stage cache: always build."""
    return build()


@dataclass(frozen=True)
class Work:
    """How to work through a history.

    Attributes:
        rows: the quotes at which a piece ends, with the day that reaches them.
    """

    cache: Cached = uncached
    threads: int = 1
    rows: int = 80_000

    def cut(self, sizes: Sequence[int], keys: Sequence[object]) -> Iterator[slice]:
        """Items of these numbers of quotes, as pieces.

        The cache remembers the length of the piece that began at an item's key. So what is added
        to a history makes a piece of its own, and the last piece stays as it was.
        """

        def length(start: int) -> int:
            stop, rows = start, 0
            while stop < len(sizes) and rows < self.rows:
                stop, rows = stop + 1, rows + sizes[stop]
            return stop - start

        start = 0
        while start < len(sizes):
            count = self.cache("piece lengths", (keys[start], self.rows), partial(length, start))
            yield slice(start, min(start + count, len(sizes)))
            start += count

    def summary(
        self, name: str, key: object, build: Callable[[], tuple[_Summary, _Bulk]]
    ) -> tuple[_Summary, _Bulk | None]:
        """Of the two results of ``build``, cache only the first. The second is None on a hit.

        The next stage needs the second only if its own result is not in the cache, which is rare.
        """
        built: list[_Bulk] = []

        def summarise() -> _Summary:
            summary, bulk = build()
            built.append(bulk)
            return summary

        return self.cache(name, key, summarise), built[0] if built else None
