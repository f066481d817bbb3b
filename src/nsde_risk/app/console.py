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
"""Without bars, progress is printed only after a silence of this length."""
_UNLIMITED_WIDTH = 100_000


def say(message: str) -> None:
    """Print a line on standard error, in one write so that parallel jobs do not interleave."""
    sys.stderr.write(f"{message}\n")
    sys.stderr.flush()


def display_path(path: str | Path) -> str:
    """Return a path as the user would type it: quoted, and relative if it lies below here."""
    path = Path(path)
    if path.is_relative_to(Path.cwd()):
        path = path.relative_to(Path.cwd())
    return shlex.quote(str(path))


def render_table(frame: "pd.DataFrame", width: int = _UNLIMITED_WIDTH) -> str:
    """Return a frame of text as an aligned table. Long text is folded to ``width``, never cut."""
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


class _WarningPrinter(logging.Handler):
    """A handler that prints each of the product's warnings once, and keeps it in ``seen``."""

    def __init__(self, prefix: str) -> None:
        super().__init__(logging.WARNING)
        self.addFilter(logging.Filter("nsde_risk"))
        self._prefix = prefix
        self.seen: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        """Print the warning, unless the same words have been printed before."""
        message = record.getMessage()
        if message not in self.seen:
            self.seen.append(message)
            say(f"{self._prefix}warning: {message}")


class _LogFile(logging.FileHandler):
    """A log file that is silent about a full disk, which the write of a result will report."""

    def handleError(self, record: logging.LogRecord) -> None:
        """Report a failure to log, unless it is the file system's."""
        if not isinstance(sys.exception(), OSError):
            super().handleError(record)

    def close(self) -> None:
        """Close the file, even if its last lines cannot be written."""
        with suppress(OSError):
            super().close()


@contextmanager
def logging_to(file: Path | None = None, prefix: str = "") -> Iterator[list[str]]:
    """Print the product's warnings inside the block, and yield a list that collects them.

    Args:
        file: gets the whole log, including that of libraries.
        prefix: starts each printed line, to tell the jobs of a sweep apart.
    """
    root = logging.getLogger()
    product = logging.getLogger("nsde_risk")
    printer = _WarningPrinter(prefix)
    handlers: list[logging.Handler] = [printer]
    if file:
        log_file = _LogFile(file, encoding="utf-8")
        log_file.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(name)s %(message)s"))
        handlers.append(log_file)
    with ExitStack() as undo:
        undo.callback(product.setLevel, product.level)
        product.setLevel(min(logging.INFO, product.getEffectiveLevel()))
        undo.callback(logging.captureWarnings, False)
        logging.captureWarnings(True)
        # A job inside a sweep takes over, or each warning would be shown twice.
        outer_printers = [each for each in root.handlers if isinstance(each, _WarningPrinter)]
        for outer in outer_printers:
            undo.callback(root.addHandler, outer)
            root.removeHandler(outer)
        for handler in handlers:
            undo.callback(handler.close)
            undo.callback(root.removeHandler, handler)
            root.addHandler(handler)
        yield printer.seen


class ProgressReporter:
    """A job's progress on the terminal. Each report is also a point at which Ctrl-C stops it.

    Args:
        prefix: starts each line, to tell the jobs of a sweep apart.
        warnings: the growing list of the job's warnings, which its report will show.
        bars: whether to draw progress bars, if standard error is a terminal.
    """

    def __init__(self, prefix: str, warnings: Sequence[str], bars: bool) -> None:
        self.warnings = warnings
        self._prefix = prefix
        self._started = time.monotonic()
        self._last_line = self._started
        self._lock = threading.Lock()
        self._tasks: dict[str, TaskID] = {}
        self._bars: Progress | None = None
        if bars and sys.stderr.isatty():
            from rich import progress
            from rich.console import Console

            self._bars = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                console=Console(stderr=True),
                transient=True,
            )

    @contextmanager
    def stage(self, title: str) -> Iterator[None]:
        """Print a stage's title, and show the bars of its tasks until the block ends."""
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
        """Show that ``done`` of a task's ``total`` steps are done. Any thread may call this."""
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
        """Print a line after the minutes and seconds since the job began."""
        self._last_line = time.monotonic()
        minutes, seconds = divmod(int(self._last_line - self._started), 60)
        say(f"{self._prefix}{minutes:2}:{seconds:02} {text}")
