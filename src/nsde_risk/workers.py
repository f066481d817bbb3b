"""Python processes for work that threads cannot share, such as training.

Torch has one random state a process, and Lightning holds the GIL. The standard library's pools
would run a user's script again in each process, and pass on nothing until a job has ended. Nor
does loky's, in which one killed process also ends every other job.
"""

import atexit
import contextvars
import logging
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import cache, partial
from importlib import import_module
from queue import SimpleQueue
from typing import IO, Any, TypeVar, cast

from nsde_risk.errors import NsdeRiskError
from nsde_risk.parallel import ordered_map
from nsde_risk.worker_process import READY, serve, write_message

_Result = TypeVar("_Result")
Listener = Callable[[Any], None]
"""A function that hears whatever a job reports of its progress."""
Job = Callable[[Listener], _Result]
"""Work that can be pickled. It is called with a function to which it may report its progress."""

_WORKER_PROGRAM = (
    "import signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); sys.path[:] = sys.argv[1:]; "
    f"from {serve.__module__} import serve; serve()"
)
"""A worker leaves Ctrl-C to the caller, and takes the caller's path so as to run the same code."""
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class WorkerDied(NsdeRiskError):
    """The error for a worker that ended in the middle of a job, with this exit ``status``."""

    def __init__(self, status: int) -> None:
        super().__init__(status)
        self.status = status

    def __str__(self) -> str:
        return (
            f"A worker process ended with status {self.status}, perhaps for lack of memory. With "
            "threads=1 everything runs in one process."
        )


class Workers:
    """A pool of ``count`` processes, which any number of threads may use.

    With a count of zero, each job runs in the thread that asks for it.
    """

    def __init__(self, count: int = 0) -> None:
        self.count = count
        self._is_warm = False
        self._processes = [_Process() for _ in range(count)]
        self._idle = SimpleQueue[_Process]()
        for process in self._processes:
            self._idle.put(process)

    def close(self) -> None:
        """End every process at once, for good. A job that is under way fails."""
        for process in self._processes:
            process.close()

    def map(self, jobs: Iterable[Job[_Result]], listen: Listener = lambda _: None) -> list[_Result]:
        """Run the jobs side by side, and return their results in order.

        Args:
            listen: hears each job's progress, on any thread. It may raise to stop that job.
        """
        return list(ordered_map(partial(self._run, listen=listen), jobs, self.count))

    def call(self, function: Callable[[], _Result]) -> _Result:
        """Return the result of a function that can be pickled, and reports no progress."""
        return self._run(partial(_without_progress, function))

    def started(self, job: Job[_Result]) -> Callable[[], _Result]:
        """Begin a job in the background, and return a function that waits for its result.

        With no processes, the job runs only when that function is called.
        """
        if not self.count:
            return partial(self._run, job)
        future = Future[_Result]()

        def run() -> None:
            try:
                future.set_result(self._run(job))
            except Exception as error:
                future.set_exception(error)

        # A daemon, so that a caller who fails meanwhile does not wait for the job.
        threading.Thread(target=contextvars.copy_context().run, args=[run], daemon=True).start()
        return future.result

    def warm_up(self, jobs: Sequence[Job[object]]) -> None:
        """Run jobs that only make later ones quicker, in the background and once for each pool.

        The processes take them in turn, and one fewer work at once, to leave the caller a core.
        """
        if self._is_warm or not self.count:
            return
        self._is_warm = True

        def run_in_order(share: Sequence[Job[object]]) -> None:
            for job in share:
                with suppress(Exception):  # the work itself will meet the same fault, and report it
                    self._run(job)

        at_once = max(self.count - 1, 1)
        for first in range(at_once):
            threading.Thread(target=run_in_order, args=[jobs[first::at_once]], daemon=True).start()

    def _run(self, job: Job[_Result], listen: Listener = lambda _: None) -> _Result:
        """Run one job in the next idle process, or here if there are none."""
        if not self.count:
            return job(listen)
        process = self._idle.get()
        try:
            return process.run(job, listen)
        finally:
            self._idle.put(process)


@cache
def shared_workers(count: int) -> Workers:
    """Return the same pool to every job of a sweep, since importing torch takes seconds."""
    return Workers(count)


def _without_progress(function: Callable[[], _Result], _: Listener) -> _Result:
    return function()


def import_modules(modules: Iterable[str], _: Listener) -> None:
    """Import slow modules. With ``modules`` filled in, this is a job for ``Workers.warm_up``."""
    for module in modules:
        import_module(module)


class _Process:
    """One worker. Its first job starts it, and so does the next job after one that was cut short.

    The other end of its pipes is ``worker_process.serve``, which describes the messages.
    """

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._is_closed = False

    def close(self) -> None:
        """Kill the process, and refuse all later jobs. Any thread may call this."""
        self._is_closed = True
        child = self._child
        if child is not None:
            child.kill()
            child.wait()

    def run(self, job: Job[_Result], listen: Listener) -> _Result:
        """Send a job, pass on its progress and log, and return its result or raise its error."""
        try:
            self._send(job)
            while True:
                kind, value = self._receive()
                if kind == "progress":
                    listen(value)
                elif kind == "log":
                    _log(value)
                else:
                    break
        except BaseException:
            self._stop()  # it is in the middle of a job, and so of no use for the next
            raise
        if kind == "error":
            raise value
        return cast(_Result, value)

    def _send(self, job: Job[Any]) -> None:
        """Send a job, to a new process if there is no living one."""
        if self._is_closed:
            raise NsdeRiskError("The worker processes have been stopped.")
        if self._child is None or self._child.poll() is not None:
            self._stop()
            self._child = self._start()
        with suppress(BrokenPipeError):  # reading its answer then tells how it ended
            write_message(cast(IO[bytes], self._child.stdin), job)

    def _start(self) -> subprocess.Popen[bytes]:
        """Start a process, and pass on whatever it prints before it is ready."""
        command = [sys.executable, "-Pc", _WORKER_PROGRAM, *map(str, sys.path)]
        child = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=os.environ | _ONE_THREAD
        )
        self._child = child
        atexit.register(self._kill)
        for line in cast(IO[bytes], child.stdout):
            sys.stderr.write(line.removesuffix(READY).decode(errors="replace"))
            if line.endswith(READY):
                break
        return child

    def _receive(self) -> tuple[str, Any]:
        """Wait for the next message, and return its kind and its value."""
        child = cast(subprocess.Popen[bytes], self._child)
        try:
            return cast(tuple[str, Any], pickle.load(cast(IO[bytes], child.stdout)))
        except (EOFError, pickle.UnpicklingError):
            if self._is_closed:
                raise NsdeRiskError("The worker processes have been stopped.") from None
            raise WorkerDied(child.wait()) from None

    def _kill(self) -> None:
        if self._child is not None:
            self._child.kill()

    def _stop(self) -> None:
        if self._child is not None:
            atexit.unregister(self._kill)
            with suppress(BrokenPipeError), self._child:  # closes the pipes, and waits
                self._kill()
            self._child = None


def _log(record: logging.LogRecord) -> None:
    """Log a worker's record as if it had been made in this process."""
    logger = logging.getLogger(record.name)
    if logger.isEnabledFor(record.levelno):
        logger.handle(record)
