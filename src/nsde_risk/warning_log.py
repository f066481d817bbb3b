"""Collect the warnings that the product logs, for results that must carry them."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Handlers are shared by the whole process, so each must know whether a warning is its caller's.
_active_recorders: ContextVar[tuple[logging.Handler, ...]] = ContextVar("listening", default=())


class _WarningRecorder(logging.Handler):
    """A handler that keeps the warnings of the context in which it is active."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.records: list[logging.LogRecord] = []

    def emit(self, record: logging.LogRecord) -> None:
        """Keep the warning, and print it too if no other handler will."""
        if self in _active_recorders.get():
            self.records.append(record)
        # Any handler silences Python's last resort, which a caller with no logging relies on.
        product_logger = logging.getLogger("nsde_risk")
        is_only_handler = product_logger.handlers == [self] and not logging.root.handlers
        if is_only_handler and logging.lastResort:
            logging.lastResort.handle(record)


@contextmanager
def recorded_warnings() -> Iterator[list[logging.LogRecord]]:
    """Yield a list that fills with the warnings that are logged inside the block.

    It gets those of this thread, and of the work that this thread hands to ``ordered_map``. They
    still reach every other handler.
    """
    recorder = _WarningRecorder()
    product_logger = logging.getLogger("nsde_risk")
    product_logger.addHandler(recorder)
    token = _active_recorders.set((*_active_recorders.get(), recorder))
    try:
        yield recorder.records
    finally:
        _active_recorders.reset(token)
        product_logger.removeHandler(recorder)
