"""Ctrl-C and SIGTERM stop a job, even if they arrive where an exception gets lost."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_requested = threading.Event()


def _interrupt(*_: object) -> None:
    _requested.set()
    raise KeyboardInterrupt


def stop_if_interrupted() -> None:
    """Raise again an interrupt that a library swallowed, as numba does while it compiles."""
    if _requested.is_set():
        raise KeyboardInterrupt


@contextmanager
def interruptible() -> Iterator[None]:
    """Turn SIGINT and SIGTERM into a ``KeyboardInterrupt`` inside the block, and remember it.

    A signal is left alone if the shell, a launcher or an outer block has already set its handler.
    Python lets only the main thread set one, so on any other this does nothing.
    """
    replaced_handlers = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                replaced_handlers[number] = signal.signal(number, _interrupt)
    try:
        yield
    finally:
        for number, handler in replaced_handlers.items():
            signal.signal(number, handler)
        if replaced_handlers:
            _requested.clear()
