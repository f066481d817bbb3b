"""Threads for work that is spent in NumPy or in compiled kernels, which release the GIL."""

import contextvars
import math
import os
import sys
import threading
from collections import Counter, deque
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
_QUOTA_FILES = (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"])
"""Where versions 2 and 1 of control groups keep a quota and its period. No limit is "max" or -1."""


def usable_cores() -> int:
    """Count the cores that this process may use, within a container's quota or Slurm's share."""
    has_affinity = hasattr(os, "sched_getaffinity")
    visible = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count()
    allocated = int(os.environ.get("SLURM_CPUS_PER_TASK", sys.maxsize))
    return min(visible or 1, allocated, _quota(_CGROUPS, _OWN_CGROUP))


@cache
def _quota(cgroups: Path, own_cgroup: Path) -> int:
    """Return the cores' worth of time that Linux's control groups allow the process, rounded up."""
    cores = sys.maxsize
    for folder in _cgroup_folders(cgroups, own_cgroup):
        for names in _QUOTA_FILES:
            with suppress(OSError, ValueError):  # the files are absent, or say "max"
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0:
                    cores = min(cores, math.ceil(quota / period))
    return cores


def _cgroup_folders(cgroups: Path, own_cgroup: Path) -> list[Path]:
    """List the folders of the process's control group and its ancestors. Any may set a limit."""
    folders = [cgroups, cgroups / "cpu"]
    with suppress(OSError):
        for line in own_cgroup.read_text().splitlines():
            if line.startswith("0::"):
                group = Path(line.removeprefix("0::").lstrip("/"))
                folders += [cgroups / ancestor for ancestor in (group, *group.parents)]
    return folders


class _BlasLimit:
    """A limit of one thread on BLAS, which several threads may hold at once.

    The limit is the whole process's, so it must last until its last user has finished.
    """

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
    """Yield ``work(item)`` for each item in order, working on this many threads.

    Few results wait to be taken, so memory does not grow with the number of items.
    """
    if threads <= 1:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(threads)
    waiting = deque[Future[_Result]]()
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
    """A share of ``count`` cores among more threads, in which the one furthest behind goes next.

    Long tasks that often give way then advance together, and so keep every core busy to the end.
    A semaphore would not do: a thread that releases one and asks again goes ahead of those that
    are waiting.
    """

    def __init__(self, count: int) -> None:
        self._count = count
        self._working: set[int] = set()
        self._waiting: list[int] = []
        self._turns_had = Counter[int]()
        self._changed = threading.Condition()

    @contextmanager
    def taken(self) -> Iterator[None]:
        """Wait for this thread's first turn, and give up its last one afterwards."""
        thread = threading.get_ident()
        self.give_way()
        try:
            yield
        finally:
            with self._changed:
                self._working.remove(thread)
                del self._turns_had[thread]
                self._changed.notify_all()

    def give_way(self) -> None:
        """End this thread's turn, and wait until no waiting thread has had fewer."""
        thread = threading.get_ident()
        with self._changed:
            self._working.discard(thread)
            self._waiting.append(thread)
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._is_next(thread))
            self._waiting.remove(thread)
            self._working.add(thread)
            self._turns_had[thread] += 1
            self._changed.notify_all()  # a further core may be free

    def _is_next(self, thread: int) -> bool:
        furthest_behind = min(self._waiting, key=lambda waiting: self._turns_had[waiting])
        return thread == furthest_behind and len(self._working) < self._count
