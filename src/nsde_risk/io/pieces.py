"""Long histories are worked through in pieces of whole days, side by side and through a cache.

No result depends on the size of the pieces, on the threads or on the cache.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

Cached = Callable[[str, object, Callable[[], Any]], Any]
"""A function of a stage's name, a key and a builder, which returns the built or a stored result."""

_Summary = TypeVar("_Summary")
_Bulk = TypeVar("_Bulk")


def uncached(name: str, key: object, build: Callable[[], Any]) -> Any:
    """Return ``build()``, as a stand-in for the stage cache."""
    return build()


@dataclass(frozen=True)
class PieceRunner:
    """The cache, the threads and the size of pieces with which a history is worked through.

    Attributes:
        rows: the number of quotes at which a piece ends, with the day that reaches it.
    """

    cache: Cached = uncached
    threads: int = 1
    rows: int = 80_000

    def cut(self, sizes: Sequence[int], keys: Sequence[object]) -> Iterator[slice]:
        """Yield the pieces of a sequence of items, such as days, which have ``sizes`` quotes.

        The cache remembers the length of the piece that began at an item's key. So what is added
        to a history makes a piece of its own, and the last piece stays as it was.
        """

        def length(start: int) -> int:
            stop = start
            rows = 0
            while stop < len(sizes) and rows < self.rows:
                rows += sizes[stop]
                stop += 1
            return stop - start

        start = 0
        while start < len(sizes):
            count = self.cache("piece lengths", (keys[start], self.rows), partial(length, start))
            yield slice(start, min(start + count, len(sizes)))
            start += count

    def cache_summary(
        self, name: str, key: object, build: Callable[[], tuple[_Summary, _Bulk]]
    ) -> tuple[_Summary, _Bulk | None]:
        """Return the summary and the bulk that ``build`` gives, and cache only the summary.

        The bulk is None if the summary came from the cache. The next stage then needs it only if
        its own result is not in the cache too, which is rare.
        """
        bulk = None

        def summarise() -> _Summary:
            nonlocal bulk
            summary, bulk = build()
            return summary

        summary = self.cache(name, key, summarise)
        return summary, bulk
