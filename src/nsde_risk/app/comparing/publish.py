"""A verdict from the store's runs, as text and as files."""

import tempfile
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from nsde_risk.app.comparing.runs import FinishedRun
from nsde_risk.app.comparing.verdict import judge
from nsde_risk.app.console import render_table
from nsde_risk.app.folder import FORECAST_FILES, run_ids
from nsde_risk.app.tracking.store import FOLDER_TAG, Store
from nsde_risk.backtest.forecasts import LISTED, STANDARD
from nsde_risk.backtest.recorded import PINBALL
from nsde_risk.backtest.simulator.score_summary import DAYS_TABLE, SIMULATOR
from nsde_risk.errors import InputError
from nsde_risk.io.tables.writing import write_table
from nsde_risk.report.comparison import Verdict, ranking_figure, verdict_latex, write_comparison
from nsde_risk.report.pages import FigureFormat, write_file

PAGE = "comparison.html"
_TERMINAL_WIDTH = 100
# The widths at which headings are folded. The wider is for one such as "95% interval".
_HEADING_WIDTH = 8
_INTERVAL_HEADING_WIDTH = 13
_DAILY_SCORES = f"tables/{DAYS_TABLE}.csv"


def build_verdict(
    runs: Sequence[FinishedRun],
    stores: Mapping[str, Store],
    kind: str | None = None,
    score: str = PINBALL,
) -> Verdict:
    """Fetch the runs' losses, and return the verdict on them.

    Args:
        runs: oldest first.
        stores: by run id, the store that holds it.
        kind: the backtest to judge by. With None, listed contracts lead if every run has them, and
            the headline of the standard portfolios follows.
        score: the loss to compare. A score of whole scenarios is of the market, and so of neither
            kind of backtest.
    """
    has_listed = [run.has_metrics_of(LISTED) for run in runs]
    if kind == LISTED and not any(has_listed):
        raise InputError("backtest=listed: none of these runs has tested listed contracts.")
    if score != PINBALL:
        return _fetch_and_judge(runs, stores, SIMULATOR, score)
    if kind or not all(has_listed):
        return _fetch_and_judge(runs, stores, kind or STANDARD, score)
    listed = _fetch_and_judge(runs, stores, LISTED, score)
    standard = _fetch_and_judge(runs, stores, STANDARD, score)
    standard_headline = [
        replace(ranking, title=f"Standard portfolios: {ranking.title}")
        for ranking in standard.rankings[:1]
    ]
    return replace(listed, rankings=[*listed.rankings, *standard_headline])


def _fetch_and_judge(
    runs: Sequence[FinishedRun], stores: Mapping[str, Store], kind: str, score: str
) -> Verdict:
    """Return the verdict of one kind of backtest, or of the scores of scenarios."""
    file_name = _DAILY_SCORES if kind == SIMULATOR else FORECAST_FILES[kind]
    with tempfile.TemporaryDirectory() as scratch:
        files = {}
        for run in runs:
            if run.has_metrics_of(kind):
                file = _fetch_file(run, file_name, stores[run.id], Path(scratch))
                if file:
                    files[run.id] = file
        return judge(runs, files, kind, score)


def _fetch_file(run: FinishedRun, name: str, store: Store, scratch: Path) -> Path | None:
    """Return the path of one of a run's files, or None if it has no such file.

    It is downloaded into ``scratch`` only if the run's folder has gone or has been used again.
    """
    folder = Path(run.tags.get(FOLDER_TAG, ""))
    if (folder / name).is_file() and run_ids(folder) == [run.id]:
        return folder / name
    return store.download(run.id, name, scratch / run.id)


def verdict_as_text(verdict: Verdict) -> str:
    """Return the verdict for the terminal: its title, each ranking with its answer, and notes."""
    label = "Synthetic data. " if verdict.synthetic else ""
    parts = [_paragraph(f"{verdict.title}. {label}{verdict.facts}")]
    for ranking in verdict.rankings:
        table = render_table(ranking.cells().rename(columns=_fold_heading), _TERMINAL_WIDTH)
        parts.append(f"{_paragraph(ranking.title)}{table}{_paragraph(ranking.answer)}")
    remarks = list(verdict.notes)
    if verdict.rankings:
        remarks.append(verdict.legend)
    else:
        parts.append(render_table(verdict.factors, _TERMINAL_WIDTH) + _paragraph(verdict.answer))
    if remarks:
        parts.append("".join(map(_paragraph, remarks)))
    return "\n".join(parts)


def _paragraph(text: object) -> str:
    return textwrap.fill(str(text), _TERMINAL_WIDTH, break_on_hyphens=False) + "\n"


def _fold_heading(heading: str) -> str:
    """Break a column's heading into short lines, which leaves the width to the variants' names."""
    width = _INTERVAL_HEADING_WIDTH if heading[:1].isdigit() else _HEADING_WIDTH
    return "\n".join(textwrap.wrap(heading, width))


def write_files(verdict: Verdict, page: Path) -> list[Path]:
    """Write the page, and its ratios as a CSV file of the same name. Return both paths."""
    write_table(verdict.ratios, page.with_suffix(".csv"))
    write_comparison(verdict, page)
    return [page, page.with_suffix(".csv")]


def write_for_a_paper(verdict: Verdict, page: Path, formats: Sequence[FigureFormat]) -> list[Path]:
    """Write the verdict as LaTeX beside the page, and its leading figure in each format but PNG.

    Returns:
        The paths of these files.
    """
    contents = {"tex": verdict_latex(verdict).encode()}
    for kind in formats:
        if verdict.rankings and kind != "png":
            contents[kind] = ranking_figure(verdict, verdict.rankings[0], kind)
    for suffix, content in contents.items():
        write_file(page.with_suffix(f".{suffix}"), content)
    return [page.with_suffix(f".{suffix}") for suffix in contents]
