"""``nsde-risk compare``: a verdict on finished runs, or a table of their metrics."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from nsde_risk.app.comparing.publish import as_text, verdict_of, write_files
from nsde_risk.app.comparing.runs import Result, warn_of_differences
from nsde_risk.app.comparing.table import FORMATS, line_up
from nsde_risk.app.config.locations import Locations
from nsde_risk.app.config.words import parse_words
from nsde_risk.app.console import logging_to
from nsde_risk.app.folder import run_ids, write_text
from nsde_risk.app.tracking.store import PARENT_TAG, Store
from nsde_risk.backtest.forecasts import LISTED, STANDARD
from nsde_risk.errors import InputError
from nsde_risk.validation import build

_FORMAT_OF_SUFFIX = {".csv": "csv", ".md": "markdown", ".tex": "latex", ".html": "html"}


@dataclass(frozen=True, kw_only=True)
class Request(Locations):
    runs: tuple[str, ...] = ()
    last: int | None = None
    metrics: tuple[str, ...] = ()
    format: Literal["text", "csv", "markdown", "latex", "html"] | None = None
    backtest: Literal["standard", "listed"] | None = None
    out: str | None = None

    def __post_init__(self) -> None:
        if self.last is not None and self.last < 1:
            raise InputError(f"last must be at least 1, not {self.last}.")
        if self.out and Path(self.out).is_dir():
            raise InputError(f"out={self.out} is a folder; give a file.")
        if self.style == "html" and (
            self.metrics or not (self.out or "").lower().endswith(".html")
        ):
            raise InputError("The page needs out=FILE.html, and takes no metrics.")

    @property
    def style(self) -> str | None:
        """None is the verdict as text."""
        named = self.format or _FORMAT_OF_SUFFIX.get(Path(self.out or "").suffix.lower())
        return named or ("text" if self.metrics else None)


def compare(words: Sequence[str]) -> None:
    request = build(Request, parse_words(words))
    store, style = Store(request.uri), request.style
    with logging_to():
        results = _select(request, store)
        if style in FORMATS:
            text = FORMATS[style](line_up(results, request.metrics, style == "text"))
        else:
            warn_of_differences(results, pooled=True)
            kind = {"standard": STANDARD, "listed": LISTED, None: None}[request.backtest]
            verdict = verdict_of(results, {run.id: store for run in results}, kind)
            text = as_text(verdict)
    if not request.out:
        print(text, end="")
    elif style == "html":
        page, ratios = write_files(verdict, Path(request.out))
        print(f"{text}\nWrote {page} and {ratios}")
    else:
        write_text(Path(request.out), text)
        print(f"Wrote {request.out}")


def _select(request: Request, store: Store) -> list[Result]:
    """Oldest first. Each knows its place in ``runs``, whose first is the reference."""
    runs = store.runs("FINISHED", request.tracking.experiment)
    # Trials were scored on other days, so they are compared only when asked for, or alone.
    usual = [run for run in runs if "search.objective" not in run.data.params] or runs
    choices = {} if request.runs else {run.info.run_id: 0 for run in usual}
    for choice, name in enumerate(request.runs):
        starts = tuple(run_ids(Path(name)) if Path(name).is_dir() else [name])
        matches = [
            run.info.run_id
            for run in runs
            if run.info.run_id.startswith(starts)
            or run.data.tags.get(PARENT_TAG, "").startswith(starts)
        ]
        if not matches:
            raise InputError(f"runs: {name!r} is not the id or the folder of a finished run.")
        choices = dict.fromkeys(matches, choice) | choices
    results = [
        Result.of(run, choices[run.info.run_id]) for run in runs if run.info.run_id in choices
    ]
    if not results:
        raise InputError("No run has finished yet; check tracking.uri and tracking.experiment.")
    return results[-request.last :] if request.last else results
