"""Parallel jobs in processes that fail one at a time.

Hydra's joblib launcher always asks joblib for loky. There, one killed process ends all the jobs of
the pool, and the processes outlive a killed parent. So for the length of a sweep, that name stands
for a backend on the product's own ``Workers``.
"""

import io
import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

from hydra.core.utils import JobReturn, JobStatus
from joblib import register_parallel_backend, wrap_non_picklable_objects
from joblib.parallel import BACKENDS, ThreadingBackend
from omegaconf import DictConfig

from nsde_risk.app.console import say
from nsde_risk.app.naming import run_name
from nsde_risk.app.task import JobOutcome, JobTask
from nsde_risk.workers import Listener, WorkerDied, Workers

_BACKEND = "loky"


@contextmanager
def isolated_jobs(task: JobTask) -> Iterator[None]:
    """Make the joblib launcher run its jobs in workers, which end with the block."""
    workers = Workers(task.parallel)
    original_backend = BACKENDS[_BACKEND]
    register_parallel_backend(_BACKEND, partial(_WorkerBackend, workers, task))
    try:
        yield
    finally:
        register_parallel_backend(_BACKEND, original_backend)
        workers.close()


class _WorkerBackend(ThreadingBackend):
    """A joblib backend in which each thread hands a job to a worker, and waits for the result."""

    def __init__(self, workers: Workers, task: JobTask, **options: Any) -> None:
        super().__init__(**options)
        self._workers = workers
        self._task = task

    def submit(self, func: Any, callback: Any = None) -> Any:
        """Start ``func``, a batch of the launcher's calls, each a function with its arguments."""
        return super().submit(lambda: [self._run(*call) for call in func.items], callback)

    def _run(self, function: Callable[..., JobReturn], args: tuple, kwargs: dict) -> JobReturn:
        """Run one job in a worker. If the worker dies, return the failure of that job alone."""
        # Hydra's state holds classes and functions that plain pickle cannot send.
        call = wrap_non_picklable_objects(partial(function, *args, **kwargs), keep_wrapper=False)
        try:
            return self._workers.map([partial(_in_worker, call)], _print)[0]
        except WorkerDied as death:
            number, overrides, _, config = args[:4]  # as the launcher calls its `execute_job`
            return self._failure(number, overrides, config, death.status)

    def _failure(
        self, number: int, overrides: Sequence[str], config: DictConfig, status: int
    ) -> JobReturn:
        """Report that a job's process has died, and return that to Hydra as the job's outcome."""
        message = (
            f"The job's process ended with status {status}, perhaps for lack of memory. Finished "
            "stages are cached, so the same command goes on from there."
        )
        say(f"[#{number}] error: {message}")
        name = run_name(overrides, self._task.swept)
        folder = Path(config.hydra.sweep.dir).absolute() / str(number)
        result = JobReturn(overrides=overrides, status=JobStatus.COMPLETED)
        result.return_value = JobOutcome(name, folder, message)
        return result


def _in_worker(call: Callable[[], JobReturn], report: Listener) -> Any:
    """Run a job inside a worker, and send what it prints to the parent by ``report``."""
    # A job shows and files its own log, so the parent must not get it too.
    logging.root.handlers.clear()
    with redirect_stdout(_StreamToParent(report)):
        return wrap_non_picklable_objects(call(), keep_wrapper=False)


class _StreamToParent(io.TextIOBase):
    """A text stream for a worker, whose own standard output is taken up by its answers."""

    def __init__(self, report: Listener) -> None:
        self._report = report

    def write(self, text: str) -> int:
        """Send the text to the parent process, which prints it."""
        self._report(text)
        return len(text)


def _print(text: str) -> None:
    sys.stdout.write(text)
    sys.stdout.flush()
