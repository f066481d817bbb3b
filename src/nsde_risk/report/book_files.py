"""The risk of a book as a folder of files."""

import json
import logging
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.tables.staging import staged
from nsde_risk.io.tables.writing import write_table
from nsde_risk.report.book_page import write_book_page
from nsde_risk.report.pnl_chart import PnlChart
from nsde_risk.risk.books.result import BookRisk, amount
from nsde_risk.workers import Workers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

logger = logging.getLogger(__name__)

EARLIER_RECORD = "earlier_record.csv"
SUMMARY, CHART, PAGE = "risk.json", "pnl.png", "report.html"
_ALWAYS = (
    "positions",
    "portfolios",
    "underlyings",
    "stress",
    "stress_positions",
    "quality",
    "vega",
)
_UNLESS_EMPTY = ("scenarios", "worst", "drivers", "proxies")


@dataclass(frozen=True, eq=False, repr=False)
class BookReport(BookRisk):
    """A ``BookRisk`` that can be written and drawn. ``inputs`` are files that must survive that."""

    inputs: tuple[Path, ...] = ()

    def write(self, folder: str | Path) -> None:
        """Write each table as CSV, the chart, the page, and last of all ``risk.json``."""
        write_report(self, Path(folder).expanduser(), Workers())

    def chart(self) -> "Figure":
        """A histogram of scenario P&L, with VaR and ES marked."""
        if self.no_var:
            raise InputError(f"There are no scenarios to draw. {self.no_var}")
        return _chart(self).figure()


def write_report(risk: BookReport, folder: Path, workers: Workers) -> None:
    """``risk.write``, with the chart drawn by a worker while the rest is written."""
    tables = _tables(risk)
    targets = {(folder / name).resolve() for name in tables}
    for file in risk.inputs:
        if file.resolve() in targets:
            raise InputError(f"Writing to {folder} would replace {file}. Use another folder.")
    # An earlier answer would pass for this one's.
    with staged(folder, last=SUMMARY, remove=[*tables, CHART]) as scratch:
        drawn = None if risk.no_var else workers.started(_chart(risk).png)
        if risk.record is None:
            _keep_record(folder, scratch)
        for name, table in tables.items():
            if table is not None:
                write_table(table, scratch / name)
        write_book_page(risk, scratch / PAGE)
        text = json.dumps(risk.summary, indent=2, allow_nan=False)
        (scratch / SUMMARY).write_text(text + "\n", encoding="utf-8")
        if drawn is not None:
            (scratch / CHART).write_bytes(drawn())


def _keep_record(folder: Path, scratch: Path) -> None:
    """A record takes a year to build, so a run that forgets ``previous`` must not erase it."""
    record = folder / "record.csv"
    if record.is_file():
        shutil.copy(record, scratch / EARLIER_RECORD)
        text = "Without previous, the record of breaches in %s ends here. It is kept as %s."
        logger.warning(text, folder, EARLIER_RECORD)


def _chart(risk: BookRisk) -> PnlChart:
    summary = risk.summary
    losses = {}
    for label, key in ("VaR", "var"), ("ES", "es"):
        losses[f"{label} {amount(summary[key])} ± {amount(summary[f'{key}_error'])}"] = summary[key]
    return PnlChart(risk.title, risk.scenarios["pnl"].tolist(), losses)


def _tables(risk: BookRisk) -> dict[str, pd.DataFrame | None]:
    tables = {name: getattr(risk, name) for name in _ALWAYS} | {
        "stressed_scenarios": risk.stressed and risk.stressed.scenarios,
        "shock_pnl": risk.shocks,
        "what_if_risk": risk.what_if,
        "limits": risk.limits,
        "pnl": risk.pnl and risk.pnl.positions,
        "record": risk.record and risk.record.forecasts,
    }
    for name in _UNLESS_EMPTY:
        table = getattr(risk, name)
        tables[name] = table if len(table) else None
    tables["calendar"] = risk.schedule if len(risk.schedule) else None
    if risk.hedge:  # otherwise an earlier one stays, as it may be tried by what_if
        tables["trades"] = risk.hedge.trades
    return {f"{name}.csv": table for name, table in tables.items()}
