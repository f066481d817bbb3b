"""Threads for work that is spent in NumPy or in compiled kernels, which release the GIL."""

import contextvars
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def usable_cores() -> int:
    """The cores that this process may use, which under Slurm are those of its allocation."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, int(os.environ.get("SLURM_CPUS_PER_TASK", sys.maxsize)))


def ordered_map(
    work: Callable[[_Item], _Result], items: Iterable[_Item], threads: int
) -> Iterator[_Result]:
    """``map`` on threads. Few results wait to be taken, so memory does not grow with the items."""
    if threads <= 1:
        yield from map(work, items)
        return
    pool, waiting = ThreadPoolExecutor(threads), deque[Future[_Result]]()
    try:
        for item in items:
            # The caller's context goes along, and with it the record of warnings.
            waiting.append(pool.submit(contextvars.copy_context().run, work, item))
            if len(waiting) > threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


class Turns:
    """Lets ``count`` threads work at once, in the order in which they asked.

    A semaphore would not do: a thread that releases one and asks again goes ahead of those waiting.
    """

    def __init__(self, count: int) -> None:
        self._count, self._line = count, deque[object]()
        self._moved = threading.Condition()

    @contextmanager
    def taken(self) -> Iterator[Callable[[], None]]:
        """Wait for a turn. The function given lets every waiting thread go first."""
        ticket = object()

        def queue(again: bool = True) -> None:
            with self._moved:
                if ticket in self._line:
                    self._line.remove(ticket)
                    self._moved.notify_all()
                if again:
                    self._line.append(ticket)
                    self._moved.wait_for(lambda: self._line.index(ticket) < self._count)

        try:
            queue()
            yield queue
        finally:
            queue(again=False)
