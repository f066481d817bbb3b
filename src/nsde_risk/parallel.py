"""Threads for work that is spent in NumPy or in compiled kernels, which release the GIL."""

import contextvars
import math
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUP = Path("/proc/self/cgroup")


def usable_cores() -> int:
    """The cores that this process may use, within a container's quota or a Slurm allocation."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    allocated = int(os.environ.get("SLURM_CPUS_PER_TASK", sys.maxsize))
    return min(usable or 1, allocated, _quota(_CGROUPS, _OWN_CGROUP))


@cache
def _quota(cgroups: Path, own_cgroup: Path) -> int:
    """The cores' worth of time that the process's control groups allow it, rounded up."""
    folders = [cgroups, cgroups / "cpu"]
    with suppress(OSError):
        for line in own_cgroup.read_text().splitlines():
            if line.startswith("0::"):
                group = Path(line.removeprefix("0::").lstrip("/"))
                folders += [cgroups / each for each in (group, *group.parents)]
    cores = sys.maxsize
    for folder in folders:
        # Version 2 has both numbers in one file. No limit is "max" there, and -1 in version 1.
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0:
                    cores = min(cores, math.ceil(quota / period))
    return cores


class _BlasLimit:
    """The limit is the whole process's, so it must last until its last user has finished."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._restore: Callable[[], None] = lambda: None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        from threadpoolctl import threadpool_limits

        with self._lock:
            # Each user sets it anew, since a further library may have been loaded meanwhile.
            limits = threadpool_limits(1, user_api="blas")
            if not self._users:
                self._restore = limits.restore_original_limits
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._restore()


one_blas_thread = _BlasLimit()
"""A context in which matrix products do not depend on the number of cores."""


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
