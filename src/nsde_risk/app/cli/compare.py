"""``nsde-risk compare``: finished runs side by side, by the parameters that differ."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from nsde_risk.app.comparing.runs import Result
from nsde_risk.app.comparing.table import FORMATS, line_up
from nsde_risk.app.config.locations import Locations
from nsde_risk.app.config.words import parse_words
from nsde_risk.app.console import logging_to
from nsde_risk.app.folder import run_ids, write_text
from nsde_risk.app.tracking.store import Store
from nsde_risk.errors import InputError
from nsde_risk.validation import build

_FORMAT_OF_SUFFIX = {".csv": "csv", ".md": "markdown", ".tex": "latex"}


@dataclass(frozen=True, kw_only=True)
class Request(Locations):
    runs: tuple[str, ...] = ()
    last: int | None = None
    metrics: tuple[str, ...] = ()
    format: Literal["text", "csv", "markdown", "latex"] | None = None
    out: str | None = None

    def __post_init__(self) -> None:
        if self.last is not None and self.last < 1:
            raise InputError(f"last must be at least 1, not {self.last}.")
        if self.out and Path(self.out).is_dir():
            raise InputError(f"out={self.out} is a folder; give a file.")


def compare(words: Sequence[str]) -> None:
    request = build(Request, parse_words(words))
    with logging_to():
        comparison = line_up(_select(request), request.metrics)
    out = Path(request.out) if request.out else None
    style = request.format or _FORMAT_OF_SUFFIX.get(out.suffix.lower() if out else "", "text")
    if out:
        write_text(out, FORMATS[style](comparison))
        print(f"Wrote {out}")
    else:
        print(FORMATS[style](comparison), end="")


def _select(request: Request) -> list[Result]:
    store = Store(request.uri)
    runs = store.runs("FINISHED", request.tracking.experiment)
    if request.runs:
        wanted: set[str] = set()
        for name in request.runs:
            starts = tuple(run_ids(Path(name)) if Path(name).is_dir() else [name])
            matches = {run.info.run_id for run in runs if run.info.run_id.startswith(starts)}
            if not matches:
                raise InputError(f"runs: {name!r} is not the id or the folder of a finished run.")
            wanted |= matches
        runs = [run for run in runs if run.info.run_id in wanted]
    if not runs:
        raise InputError("No run has finished yet; check tracking.uri and tracking.experiment.")
    runs = runs[-request.last :] if request.last else runs
    return [Result(run.data.params, run.data.metrics, run.data.tags) for run in runs]
