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
from nsde_risk.risk.books.formats import amount
from nsde_risk.risk.books.result import BookRisk
from nsde_risk.workers import Workers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

logger = logging.getLogger(__name__)

EARLIER_RECORD = "earlier_record.csv"
SUMMARY = "risk.json"
CHART = "pnl.png"
PAGE = "report.html"


@dataclass(frozen=True, eq=False, repr=False)
class BookReport(BookRisk):
    """A ``BookRisk`` that can be written and drawn.

    Attributes:
        inputs: the files that it was made from, which ``write`` refuses to replace.
    """

    inputs: tuple[Path, ...] = ()

    def write(self, folder: str | Path) -> None:
        """Write each table as CSV, the chart, the page, and last of all ``risk.json``."""
        write_report(self, Path(folder).expanduser(), Workers())

    def chart(self) -> "Figure":
        """Draw a histogram of scenario P&L, with VaR and ES marked."""
        if self.no_var:
            raise InputError(f"There are no scenarios to draw. {self.no_var}")
        return _chart(self).figure()


def write_report(risk: BookReport, folder: Path, workers: Workers) -> None:
    """Write the files of ``BookReport.write``, while a worker draws the chart."""
    tables = _tables(risk)
    targets = {(folder / name).resolve() for name in tables}
    for file in risk.inputs:
        if file.resolve() in targets:
            raise InputError(f"Writing to {folder} would replace {file}. Use another folder.")
    # An earlier run's files are removed, or they would pass for this run's.
    with staged(folder, last=SUMMARY, remove=[*tables, CHART]) as scratch:
        wait_for_chart = None if risk.no_var else workers.started(_chart(risk).png)
        if risk.record is None:
            _keep_record(folder, scratch)
        for name, table in tables.items():
            if table is not None:
                write_table(table, scratch / name)
        write_book_page(risk, scratch / PAGE)
        text = json.dumps(risk.summary, indent=2, allow_nan=False)
        (scratch / SUMMARY).write_text(text + "\n", encoding="utf-8")
        if wait_for_chart is not None:
            (scratch / CHART).write_bytes(wait_for_chart())


def _keep_record(folder: Path, scratch: Path) -> None:
    """Keep a copy of the folder's record of breaches, which a run without ``previous`` would erase.

    A record takes a year to build.
    """
    record = folder / "record.csv"
    if record.is_file():
        shutil.copy(record, scratch / EARLIER_RECORD)
        text = "Without previous, the record of breaches in %s ends here. It is kept as %s."
        logger.warning(text, folder, EARLIER_RECORD)


def _chart(risk: BookRisk) -> PnlChart:
    summary = risk.summary
    losses = {}
    for label, key in ("VaR", "var"), ("ES", "es"):
        loss = summary[key]
        error = summary[f"{key}_error"]
        losses[f"{label} {amount(loss)} ± {amount(error)}"] = loss
    return PnlChart(risk.title, risk.scenarios["pnl"].tolist(), losses)


def _tables(risk: BookRisk) -> dict[str, pd.DataFrame | None]:
    """Return the tables by file name, with None for a file that this result does not have."""
    tables = {
        "positions": risk.positions,
        "portfolios": risk.portfolios,
        "underlyings": risk.underlyings,
        "stress": risk.stress,
        "stress_positions": risk.stress_positions,
        "quality": risk.quality,
        "vega": risk.vega,
        "stressed_scenarios": risk.stressed.scenarios if risk.stressed else None,
        "shock_pnl": risk.shocks,
        "what_if_risk": risk.what_if,
        "limits": risk.limits,
        "pnl": risk.pnl.positions if risk.pnl else None,
        "record": risk.record.forecasts if risk.record else None,
        "scenarios": _unless_empty(risk.scenarios),
        "worst": _unless_empty(risk.worst),
        "drivers": _unless_empty(risk.drivers),
        "proxies": _unless_empty(risk.proxies),
        "calendar": _unless_empty(risk.schedule),
    }
    if risk.hedge:  # otherwise an earlier one stays, as it may be tried by what_if
        tables["trades"] = risk.hedge.trades
    return {f"{name}.csv": table for name, table in tables.items()}


def _unless_empty(table: pd.DataFrame) -> pd.DataFrame | None:
    return table if len(table) else None
