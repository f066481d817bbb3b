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
    """Handle both signals, unless the shell or a launcher has its own plans for one."""
    ours = [
        (number, handler)
        for number in (signal.SIGINT, signal.SIGTERM)
        if (handler := signal.getsignal(number)) in (signal.SIG_DFL, signal.default_int_handler)
        and threading.current_thread() is threading.main_thread()
    ]
    for number, _ in ours:
        signal.signal(number, _interrupt)
    try:
        yield
    finally:
        for number, handler in ours:
            signal.signal(number, handler)
        if ours:
            _requested.clear()
