"""``nsde-risk compare``: a verdict on finished runs, or a table of their metrics."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, cast, get_args

from nsde_risk.app.comparing.publish import build_verdict, verdict_as_text, write_files
from nsde_risk.app.comparing.runs import FinishedRun, warn_of_different_code
from nsde_risk.app.comparing.table import FORMATS, as_csv, tabulate_metrics
from nsde_risk.app.comparing.variants import account_for_reruns
from nsde_risk.app.config.locations import Locations
from nsde_risk.app.config.words import parse_words
from nsde_risk.app.console import logging_to
from nsde_risk.app.folder import id_prefixes, write_text
from nsde_risk.app.tracking.store import PARENT_TAG, Store, is_trial
from nsde_risk.backtest.forecasts import LISTED, STANDARD
from nsde_risk.backtest.recorded import PINBALL, check_score
from nsde_risk.backtest.simulator.score_summary import SIMULATOR
from nsde_risk.errors import InputError
from nsde_risk.report.comparison import Verdict, ranking_figure, verdict_latex
from nsde_risk.report.pages import FigureFormat, write_file
from nsde_risk.validation import build

_FIGURE_FORMATS = get_args(FigureFormat)
_FORMAT_OF_SUFFIX = {
    ".csv": "csv",
    ".md": "markdown",
    ".tex": "latex",
    ".html": "html",
    **{f".{kind}": kind for kind in _FIGURE_FORMATS},
}
_UNWRITABLE_SUFFIXES = (".docx", ".eps", ".jpeg", ".jpg", ".json", ".parquet", ".xls", ".xlsx")
"""Plain text under such a name would be a broken file."""


@dataclass(frozen=True, kw_only=True)
class CompareRequest(Locations):
    """The keys of ``compare``, which ``help/compare.txt`` describes."""

    runs: tuple[str, ...] = ()
    last: int | None = None
    metrics: tuple[str, ...] = ()
    format: Literal["text", "csv", "markdown", "latex", "html"] | None = None
    backtest: Literal["standard", "listed"] | None = None
    out: str | None = None
    score: str = PINBALL
    table: Literal["metrics", "verdict"] | None = None

    def __post_init__(self) -> None:
        if self.last is not None and self.last < 1:
            raise InputError(f"last must be at least 1, not {self.last}.")
        if self.out and Path(self.out).is_dir():
            raise InputError(f"out={self.out} is a folder; give a file.")
        if self.suffix in _UNWRITABLE_SUFFIXES:
            endings = ", ".join([".txt", *_FORMAT_OF_SUFFIX])
            raise InputError(f"out={self.out}: give a file name that ends in {endings}.")
        if self.style == "html" and (self.metrics or self.table or self.suffix != ".html"):
            raise InputError("The page needs out=FILE.html, and takes no metrics and no table.")
        if self.suffix[1:] in _FIGURE_FORMATS and (self.metrics or self.table or self.format):
            raise InputError(
                f"out={self.out} is the verdict's figure, and takes no metrics, table or format."
            )
        check_score(self.score, "score")
        if self.score != PINBALL and self.backtest:
            raise InputError(f"score={self.score} is of the market, and takes no backtest.")
        if self.score != PINBALL and self.wants_metrics:
            raise InputError(f"score is for a verdict. Did you mean 'metrics=[{self.score}]'?")
        if self.table == "verdict" and (self.metrics or self.style == "markdown"):
            raise InputError("table=verdict comes as text, csv or latex, and takes no metrics.")

    @property
    def suffix(self) -> str:
        """The ending of ``out`` in lower case, with its dot; empty if there is none."""
        return Path(self.out or "").suffix.lower()

    @property
    def style(self) -> str:
        """The format to write: ``format`` if it is given, else that of the ending of ``out``."""
        return self.format or _FORMAT_OF_SUFFIX.get(self.suffix, "text")

    @property
    def wants_metrics(self) -> bool:
        """Whether a table of metrics is asked for, and not the verdict."""
        if self.table:
            return self.table == "metrics"
        if self.metrics or self.style == "markdown":
            return True
        if self.score != PINBALL:
            return False
        return self.format == "text" or self.style in ("csv", "latex")


def compare(words: Sequence[str]) -> None:
    """Print or write the verdict on the chosen runs, or the table of their metrics."""
    request = build(CompareRequest, parse_words(words))
    store = Store(request.uri)
    with logging_to():
        runs = _select_runs(request, store)
        runs = account_for_reruns(runs, were_chosen=bool(request.runs or request.last))
        if request.wants_metrics:
            table = tabulate_metrics(runs, request.metrics, for_terminal=request.style == "text")
            _write(FORMATS[request.style](table), request.out)
            return
        warn_of_different_code(runs)
        if request.score != PINBALL and not any(run.has_metrics_of(SIMULATOR) for run in runs):
            raise InputError(
                f"score={request.score}: these runs have no scores of scenarios. `nsde-risk rerun` "
                "adds them to a run of an earlier release."
            )
        kind = {"standard": STANDARD, "listed": LISTED, None: None}[request.backtest]
        verdict = build_verdict(runs, {run.id: store for run in runs}, kind, request.score)
    _publish(verdict, request)


def _publish(verdict: Verdict, request: CompareRequest) -> None:
    """Print or write the verdict in the format that the request asks for."""
    style = request.style
    if style == "html":
        page, ratios = write_files(verdict, Path(str(request.out)))
        print(f"{verdict_as_text(verdict)}\nWrote {page} and {ratios}")
    elif style in _FIGURE_FORMATS:
        if not verdict.rankings:
            raise InputError(f"There is no figure to draw. {verdict.answer.detail}")
        figure = ranking_figure(verdict, verdict.rankings[0], cast(FigureFormat, style))
        write_file(Path(str(request.out)), figure)
        print(f"{verdict_as_text(verdict)}\nWrote {request.out}")
    elif style == "latex":
        _write(verdict_latex(verdict), request.out)
    elif style == "csv":
        _write(as_csv(verdict.ratios), request.out)
    else:
        _write(verdict_as_text(verdict), request.out)


def _write(text: str, out: str | None) -> None:
    """Write the text to the file ``out``, or print it if there is none."""
    if out:
        write_text(Path(out), text)
        print(f"Wrote {out}")
    else:
        print(text, end="")


def _select_runs(request: CompareRequest, store: Store) -> list[FinishedRun]:
    """Return the finished runs that the request names, or else all, oldest first.

    Each keeps its position in ``runs=[...]``, since the first listed is the verdict's reference.
    """
    finished = store.runs("FINISHED", request.tracking.experiment)
    positions: dict[str, int] = {}
    if not request.runs:
        # Trials were scored on other days, so they are compared only when asked for, or alone.
        ordinary = [run for run in finished if not is_trial(run.data.params)]
        positions = {run.info.run_id: 0 for run in ordinary or finished}
    for position, name in enumerate(request.runs):
        prefixes = id_prefixes(name)
        matches = [
            run.info.run_id
            for run in finished
            if run.info.run_id.startswith(prefixes)
            or run.data.tags.get(PARENT_TAG, "").startswith(prefixes)
        ]
        if not matches:
            raise InputError(f"runs: {name!r} is not the id or the folder of a finished run.")
        for run_id in matches:
            positions.setdefault(run_id, position)
    selected = [
        FinishedRun.from_mlflow(run, positions[run.info.run_id])
        for run in finished
        if run.info.run_id in positions
    ]
    if not selected:
        raise InputError("No run has finished yet; check tracking.uri and tracking.experiment.")
    return selected[-request.last :] if request.last else selected
