"""Python processes for work that threads cannot share, such as training.

Torch has one random state a process, and Lightning holds the GIL. The standard library's pools
would run a user's script again in each process, and pass on nothing until a job has ended. Nor
does loky's, in which one killed process also ends every other job.
"""

import atexit
import contextvars
import copy
import gc
import logging
import logging.handlers
import os
import pickle
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import cache
from queue import SimpleQueue
from types import SimpleNamespace
from typing import IO, Any, Self, TypeVar, cast

from nsde_risk.errors import NsdeRiskError
from nsde_risk.parallel import Turns, ordered_map

_Result = TypeVar("_Result")
Listener = Callable[[Any], None]
Job = Callable[[Listener], _Result]
"""Work that can be pickled. It is called with a function to which it may report its progress."""

# Ctrl-C is for the caller to act on. The path is the caller's, so that both run the same code.
_START = (
    "import signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); sys.path[:] = sys.argv[1:]; "
    f"from {__name__} import _serve; _serve()"
)
_READY = b"nsde-risk: the worker's answers follow\n"
"""Whatever is on a worker's standard output before this was printed while Python started."""
_SECONDS_BETWEEN_LOOKS = 0.2
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class WorkerDied(NsdeRiskError):
    """A worker ended in the middle of a job, with this ``status``."""

    def __init__(self, status: int) -> None:
        super().__init__(status)
        self.status = status

    def __str__(self) -> str:
        return (
            f"A worker process ended with status {self.status}, perhaps for lack of memory. With "
            "threads=1 everything runs in one process."
        )


class Workers:
    """``count`` processes, which any number of threads may use. With none, the caller works."""

    def __init__(self, count: int = 0) -> None:
        self.count, self._warm, self._turns = count, False, Turns(max(count, 1))
        self._idle = SimpleQueue[_Process]()
        self._processes = [_Process() for _ in range(count)]
        for process in self._processes:
            self._idle.put(process)

    def close(self) -> None:
        """End every process at once, for good. A job that is under way fails."""
        for process in self._processes:
            process.close()

    def map(self, jobs: Iterable[Job[_Result]], listen: Listener = lambda _: None) -> list[_Result]:
        """Each job's result. ``listen`` is called on any thread, and may raise to stop its job."""

        def run(job: Job[_Result]) -> _Result:
            with self._turns.taken():
                return self._run(job, listen) if self.count else job(listen)

        return list(ordered_map(run, jobs, self.count))

    def started(self, job: Job[_Result]) -> Callable[[], _Result]:
        """Begin a job in the background. The function given waits for its result."""
        if not self.count:
            return lambda: self.map([job])[0]
        future = Future[_Result]()

        def run() -> None:
            try:
                future.set_result(self.map([job])[0])
            except Exception as error:
                future.set_exception(error)

        # A daemon, so that a caller who fails meanwhile does not wait for the job.
        threading.Thread(target=contextvars.copy_context().run, args=[run], daemon=True).start()
        return future.result

    def sharing(self, turns: Turns) -> Self:
        """The same processes, whose jobs take turns with the caller's other work."""
        shared = copy.copy(self)
        shared._turns = turns
        return shared

    def in_this_process(self) -> "Workers":
        """No processes, for jobs that cannot be sent to one. They take the same turns."""
        return Workers().sharing(self._turns)

    def warm_up(self, jobs: Sequence[Job[object]]) -> None:
        """Once, in the background: jobs that only make later ones quicker.

        The processes take them in turn, and one fewer work at once, to leave the caller a core.
        """

        def run(share: Sequence[Job[object]]) -> None:
            for job in share:
                with suppress(Exception):  # the work itself will meet the same fault, and report it
                    self._run(job, lambda _: None)

        lanes = max(self.count - 1, 1)
        for lane in range(lanes if self.count and not self._warm else 0):
            threading.Thread(target=run, args=[jobs[lane::lanes]], daemon=True).start()
        self._warm = True

    def _run(self, job: Job[_Result], listen: Listener) -> _Result:
        process = self._idle.get()
        try:
            return process.run(job, listen)
        finally:
            self._idle.put(process)


@cache
def shared_workers(count: int) -> Workers:
    """The same ones for every job of a sweep, since a process takes seconds to import torch."""
    return Workers(count)


class _Process:
    """Started by its first job, and again after one that was cut short."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._is_closed = False

    def close(self) -> None:
        self._is_closed = True
        child = self._child
        if child is not None:
            child.kill()
            child.wait()

    def run(self, job: Job[_Result], listen: Listener) -> _Result:
        try:
            self._send(job)
            while (message := self._receive())[0] in ("progress", "log"):
                (listen if message[0] == "progress" else _log)(message[1])
        except BaseException:
            self._stop()
            raise
        if message[0] == "error":
            raise message[1]
        return cast(_Result, message[1])

    def _send(self, job: Job[Any]) -> None:
        if self._is_closed:
            raise NsdeRiskError("The worker processes have been stopped.")
        if self._child is None or self._child.poll() is not None:
            self._stop()
            self._child = self._start()
        with suppress(BrokenPipeError):  # reading its answer then tells how it ended
            _write(cast(IO[bytes], self._child.stdin), job)

    def _start(self) -> subprocess.Popen[bytes]:
        command = [sys.executable, "-Pc", _START, *map(str, sys.path)]
        child = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=os.environ | _ONE_THREAD
        )
        self._child = child
        atexit.register(self._kill)
        for line in cast(IO[bytes], child.stdout):
            sys.stderr.write(line.removesuffix(_READY).decode(errors="replace"))
            if line.endswith(_READY):
                break
        return child

    def _receive(self) -> tuple[str, Any]:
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
    if (logger := logging.getLogger(record.name)).isEnabledFor(record.levelno):
        logger.handle(record)


def _write(pipe: IO[bytes], value: object) -> None:
    pipe.write(pickle.dumps(value, pickle.HIGHEST_PROTOCOL))
    pipe.flush()


def _end_with(parent: int) -> None:
    """End this process once its parent has gone, even in the middle of a job."""
    while os.getppid() == parent:
        time.sleep(_SECONDS_BETWEEN_LOOKS)
    os._exit(0)


def _serve() -> None:
    """Do the jobs that come on standard input, until the caller has gone."""
    sys.stdout.flush()
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a library's print must not pass for an answer
    threading.Thread(target=_end_with, args=[os.getppid()], daemon=True).start()
    answers.write(_READY)
    answers.flush()
    gc.set_threshold(100_000)
    one_at_a_time = threading.RLock()

    def send(kind: str, value: object) -> None:
        try:
            with one_at_a_time:
                _write(answers, (kind, value))
        except BrokenPipeError:
            os._exit(0)

    records: Any = SimpleNamespace(put_nowait=lambda record: send("log", record))
    logging.root.addHandler(logging.handlers.QueueHandler(records))
    logging.getLogger(__package__).setLevel(logging.INFO)
    logging.captureWarnings(True)
    while True:
        try:
            job = pickle.load(sys.stdin.buffer)
        except (EOFError, pickle.UnpicklingError):
            os._exit(0)
        try:
            send("result", job(lambda progress: send("progress", progress)))
        except Exception as error:
            error.add_note(f"In a worker process:\n{traceback.format_exc()}")
            send("error", error)
