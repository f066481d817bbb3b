"""A verdict from the store's runs, as text and as files."""

import tempfile
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from nsde_risk.app.comparing.runs import Result
from nsde_risk.app.comparing.verdict import judge
from nsde_risk.app.console import render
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
WIDTH = 100
_DAILY_SCORES = f"tables/{DAYS_TABLE}.csv"


def verdict_of(
    results: Sequence[Result],
    stores: Mapping[str, Store],
    kind: str | None = None,
    score: str = PINBALL,
) -> Verdict:
    """Listed contracts lead by default, if every run has them. ``stores`` is by run id.

    A ``score`` of whole scenarios is of the market, and so of neither kind of backtest.
    """

    def has(run: Result, backtest: str) -> bool:
        return any(name.startswith(f"{backtest}/") for name in run.metrics)

    if kind == LISTED and not any(has(run, LISTED) for run in results):
        raise InputError("backtest=listed: none of these runs has tested listed contracts.")

    def on(backtest: str) -> Verdict:
        name = _DAILY_SCORES if backtest == SIMULATOR else FORECAST_FILES[backtest]
        with tempfile.TemporaryDirectory() as scratch:
            files = {
                run.id: _file(run, name, stores[run.id], Path(scratch))
                for run in results
                if has(run, backtest)
            }
            found = {key: path for key, path in files.items() if path}
            return judge(results, found, backtest, score)

    if score != PINBALL:
        return on(SIMULATOR)
    if kind or not all(has(run, LISTED) for run in results):
        return on(kind or STANDARD)
    listed = on(LISTED)
    second = [
        replace(r, title=f"Standard portfolios: {r.title}") for r in on(STANDARD).rankings[:1]
    ]
    return replace(listed, rankings=[*listed.rankings, *second])


def _file(run: Result, name: str, store: Store, scratch: Path) -> Path | None:
    """In the run's folder, unless that has gone or been used again; else from the store."""
    folder = Path(run.tags.get(FOLDER_TAG, ""))
    if (folder / name).is_file() and run_ids(folder) == [run.id]:
        return folder / name
    return store.download(run.id, name, scratch / run.id)


def as_text(verdict: Verdict) -> str:
    """For a terminal of ``WIDTH`` columns."""

    def paragraph(text: object) -> str:
        return textwrap.fill(str(text), WIDTH, break_on_hyphens=False) + "\n"

    label = "Synthetic data. " if verdict.synthetic else ""
    parts = [paragraph(f"{verdict.title}. {label}{verdict.facts}")]
    for ranking in verdict.rankings:
        table = render(ranking.cells().rename(columns=_stacked), WIDTH)
        parts.append(f"{paragraph(ranking.title)}{table}{paragraph(ranking.answer)}")
    if not verdict.rankings:
        parts.append(render(verdict.factors, WIDTH) + paragraph(verdict.answer))
    remarks = [*verdict.notes, *[verdict.legend] * bool(verdict.rankings)]
    return "\n".join(filter(None, [*parts, "".join(map(paragraph, remarks))]))


def _stacked(heading: str) -> str:
    """On two lines, which leaves the width to the variants' names."""
    return "\n".join(textwrap.wrap(heading, 13 if heading[:1].isdigit() else 8))


def write_files(verdict: Verdict, page: Path) -> list[Path]:
    """The page, and beside it the ratios as a CSV file of the same name."""
    write_table(verdict.ratios, page.with_suffix(".csv"))
    write_comparison(verdict, page)
    return [page, page.with_suffix(".csv")]


def write_for_a_paper(verdict: Verdict, page: Path, formats: Sequence[FigureFormat]) -> list[Path]:
    """Beside the page, the verdict as LaTeX, and its leading figure in any format but PNG."""
    contents = {"tex": verdict_latex(verdict).encode()}
    for kind in formats if verdict.rankings else ():
        if kind != "png":
            contents[kind] = ranking_figure(verdict, verdict.rankings[0], kind)
    for suffix, content in contents.items():
        write_file(page.with_suffix(f".{suffix}"), content)
    return [page.with_suffix(f".{suffix}") for suffix in contents]
