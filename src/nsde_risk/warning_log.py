"""Collect the warnings that the product logs, for results that must carry them."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listening: ContextVar[tuple[logging.Handler, ...]] = ContextVar("listening", default=())


class _Recorder(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.records: list[logging.LogRecord] = []

    def emit(self, record: logging.LogRecord) -> None:
        if self in _listening.get():
            self.records.append(record)
        # Any handler silences Python's last resort, which a caller with no logging relies on.
        product = logging.getLogger("nsde_risk")
        if product.handlers == [self] and not logging.root.handlers and logging.lastResort:
            logging.lastResort.handle(record)


@contextmanager
def recorded_warnings() -> Iterator[list[logging.LogRecord]]:
    """The warnings so far of this thread and its ``ordered_map``. They reach other handlers too."""
    recorder, product = _Recorder(), logging.getLogger("nsde_risk")
    product.addHandler(recorder)
    token = _listening.set((*_listening.get(), recorder))
    try:
        yield recorder.records
    finally:
        _listening.reset(token)
        product.removeHandler(recorder)
