"""Collect the warnings that the product logs, for results that must carry them."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class _Recorder(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.thread = threading.get_ident()
        self.records: list[logging.LogRecord] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self.thread:
            self.records.append(record)
        # Any handler silences Python's last resort, which a caller with no logging relies on.
        product = logging.getLogger("nsde_risk")
        if product.handlers == [self] and not logging.root.handlers and logging.lastResort:
            logging.lastResort.handle(record)


@contextmanager
def recorded_warnings() -> Iterator[list[logging.LogRecord]]:
    """This thread's warnings so far. They still reach every other handler."""
    recorder, product = _Recorder(), logging.getLogger("nsde_risk")
    product.addHandler(recorder)
    try:
        yield recorder.records
    finally:
        product.removeHandler(recorder)
