"""The terminal: progress and warnings on standard error, results on standard output."""

import logging
import shlex
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from nsde_risk.app.interrupts import stop_if_interrupted

if TYPE_CHECKING:
    import pandas as pd
    from rich.progress import Progress, TaskID

logger = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 30


def say(message: str) -> None:
    """A line of progress. One write, so that the lines of parallel jobs do not interleave."""
    sys.stderr.write(f"{message}\n")
    sys.stderr.flush()


def shown(path: str | Path) -> str:
    """A path as the user would type it."""
    path = Path(path)
    return shlex.quote(
        str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
    )


def render(frame: "pd.DataFrame", width: int = 100_000) -> str:
    """A frame of text as an aligned table. Long text is folded to fit ``width``, never cut."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name, cells in frame.items():
        numeric = all(not cell or cell.lstrip("-")[:1].isdigit() for cell in cells)
        table.add_column(
            Text(str(name)),
            justify="right" if numeric else "left",
            overflow="fold",
            no_wrap=numeric,
        )
    for row in frame.itertuples(index=False):
        table.add_row(*map(Text, row))
    console = Console(width=width, color_system=None)
    with console.capture() as capture:
        console.print(table)
    return "".join(f"{line.rstrip()}\n" for line in capture.get().splitlines())


class _Warnings(logging.Handler):
    """The product's own warnings, each once."""

    def __init__(self, prefix: str) -> None:
        super().__init__(logging.WARNING)
        self.addFilter(logging.Filter("nsde_risk"))
        self._prefix = prefix
        self.seen: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self.seen:
            self.seen.append(message)
            say(f"{self._prefix}warning: {message}")


class _LogFile(logging.FileHandler):
    """A full disk is reported once, by the write that matters, and not by every log line."""

    def handleError(self, record: logging.LogRecord) -> None:
        if not isinstance(sys.exception(), OSError):
            super().handleError(record)

    def close(self) -> None:
        with suppress(OSError):
            super().close()


@contextmanager
def logging_to(file: Path | None = None, prefix: str = "") -> Iterator[list[str]]:
    """Show and collect the product's warnings. All else, from libraries too, goes to ``file``."""
    root, product = logging.getLogger(), logging.getLogger("nsde_risk")
    warnings = _Warnings(prefix)
    handlers: list[logging.Handler] = [warnings]
    if file:
        handlers.append(_LogFile(file, encoding="utf-8"))
        handlers[-1].setFormatter(
            logging.Formatter("%(asctime)s %(levelname)s %(name)s %(message)s")
        )
    with ExitStack() as undo:
        undo.callback(product.setLevel, product.level)
        product.setLevel(min(logging.INFO, product.getEffectiveLevel()))
        undo.callback(logging.captureWarnings, False)
        logging.captureWarnings(True)
        # A job inside a sweep takes over, or each warning would be shown twice.
        for outer in [handler for handler in root.handlers if isinstance(handler, _Warnings)]:
            undo.callback(root.addHandler, outer)
            root.removeHandler(outer)
        for handler in handlers:
            undo.callback(handler.close)
            undo.callback(root.removeHandler, handler)
            root.addHandler(handler)
        yield warnings.seen


class Reporter:
    """A job's progress: a line for each stage, and bars if it has a terminal to itself."""

    def __init__(self, prefix: str, warnings: Sequence[str], bars: bool) -> None:
        self.warnings = warnings
        self._prefix = prefix
        self._started = self._last_line = time.monotonic()
        self._lock = threading.Lock()
        self._tasks: dict[str, TaskID] = {}
        self._bars: Progress | None = None
        if bars and sys.stderr.isatty():
            from rich import progress
            from rich.console import Console

            columns = progress.TextColumn("{task.description}", markup=False), progress.BarColumn()
            console = Console(stderr=True)
            self._bars = progress.Progress(
                *columns, progress.MofNCompleteColumn(), console=console, transient=True
            )

    @contextmanager
    def stage(self, title: str) -> Iterator[None]:
        stop_if_interrupted()
        logger.info("%s", title)
        self._line(title)
        if self._bars is None:
            yield
            return
        with self._bars:
            yield
            with self._lock:
                for task in self._tasks.values():
                    self._bars.remove_task(task)
                self._tasks.clear()

    def progress(self, task: str, done: int, total: int) -> None:
        """Safe on any thread."""
        stop_if_interrupted()
        with self._lock:
            if self._bars is not None:
                if task not in self._tasks:
                    self._tasks[task] = self._bars.add_task(task, total=total)
                self._bars.update(
                    self._tasks[task], completed=done, total=total, visible=done < total
                )
            elif time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
                self._line(f"  {task}: {done} of {total}")

    def _line(self, text: str) -> None:
        self._last_line = time.monotonic()
        minutes, seconds = divmod(int(self._last_line - self._started), 60)
        say(f"{self._prefix}{minutes:2}:{seconds:02} {text}")
