"""The program that runs inside a worker process. ``workers`` is the caller's side of it."""

import gc
import logging
import logging.handlers
import os
import pickle
import sys
import threading
import time
import traceback
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import IO, Any, NoReturn

READY = b"nsde-risk: the worker's answers follow\n"
"""Whatever is on a worker's standard output before this was printed while Python started."""

_SECONDS_BETWEEN_LOOKS = 0.2
"""A worker looks this often whether its parent is still alive."""
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
"""Libraries make a million objects as they load; looking for cycles would add a fifth to that."""


def serve() -> NoReturn:
    """Do the pickled jobs that come on standard input, until the caller has gone.

    Each message on standard output is a pickled pair of a kind and a value. A job sends any number
    of the kinds ``progress`` and ``log``, and then one ``result`` or one ``error``.
    """
    answers = _take_standard_output()
    threading.Thread(target=_end_with, args=[os.getppid()], daemon=True).start()
    answers.write(READY)
    answers.flush()
    collect_garbage_rarely()
    one_at_a_time = threading.RLock()

    def send(kind: str, value: object) -> None:
        try:
            with one_at_a_time:
                write_message(answers, (kind, value))
        except BrokenPipeError:
            os._exit(0)

    _forward_log(partial(send, "log"))
    while True:
        try:
            job = pickle.load(sys.stdin.buffer)
        except (EOFError, pickle.UnpicklingError):
            os._exit(0)
        try:
            send("result", job(partial(send, "progress")))
        except Exception as error:
            error.add_note(f"In a worker process:\n{traceback.format_exc()}")
            send("error", error)


def collect_garbage_rarely() -> None:
    """Have this process look less often for cycles, which slows the loading of libraries."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)


def write_message(pipe: IO[bytes], message: object) -> None:
    """Write one message. It is pickled whole first, so that a failure leaves the pipe clean."""
    pipe.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    pipe.flush()


def _take_standard_output() -> IO[bytes]:
    """Keep standard output for messages, and send whatever a library prints to standard error."""
    sys.stdout.flush()
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    return answers


def _forward_log(send: Callable[[logging.LogRecord], None]) -> None:
    """Send every log record and Python warning to the caller."""
    # Logging's handler for queues makes a record fit to be pickled.
    queue: Any = SimpleNamespace(put_nowait=send)
    logging.root.addHandler(logging.handlers.QueueHandler(queue))
    logging.getLogger(__package__).setLevel(logging.INFO)
    logging.captureWarnings(True)


def _end_with(parent: int) -> None:
    """End this process once its parent has gone, even in the middle of a job."""
    while os.getppid() == parent:
        time.sleep(_SECONDS_BETWEEN_LOOKS)
    os._exit(0)
