"""The risk of a book as a folder of files."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.report.book_page import write_book_page
from nsde_risk.risk.books.result import BookRisk
from nsde_risk.tables.staging import staged
from nsde_risk.tables.writing import write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUMMARY, CHART, PAGE = "risk.json", "pnl.png", "report.html"
_ALWAYS = (
    "positions",
    "portfolios",
    "underlyings",
    "scenarios",
    "worst",
    "stress",
    "quality",
    "drivers",
    "vega",
)


@dataclass(frozen=True, eq=False, repr=False)
class BookReport(BookRisk):
    """A ``BookRisk`` that can be written and drawn. ``inputs`` are files that must survive that."""

    inputs: tuple[Path, ...] = ()

    def write(self, folder: str | Path) -> None:
        """Write each table as CSV, the chart, the page, and last of all ``risk.json``."""
        folder, tables = Path(folder).expanduser(), self._tables()
        targets = {(folder / name).resolve() for name in tables}
        for file in self.inputs:
            if file.resolve() in targets:
                raise InputError(f"Writing to {folder} would replace {file}. Use another folder.")
        with staged(folder, last=SUMMARY) as scratch:
            for name, table in tables.items():
                if table is None:  # an earlier answer would pass for this one's
                    (folder / name).unlink(missing_ok=True)
                else:
                    write_table(table, scratch / name)
            self.chart().savefig(scratch / CHART, dpi=130)
            write_book_page(self, scratch / PAGE)
            text = json.dumps(self.summary, indent=2, allow_nan=False)
            (scratch / SUMMARY).write_text(text + "\n", encoding="utf-8")

    def chart(self) -> "Figure":
        """A histogram of scenario P&L, with VaR and ES marked."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(8, 4.2), layout="constrained")
        axes, pnl = figure.subplots(), self.scenarios["pnl"].to_numpy()
        # A book without risk still needs bins of some width.
        margin = max(0.01 * np.ptp(pnl), 1e-6 * np.abs(pnl).max(), 0.01)
        edges = np.linspace(pnl.min() - margin, pnl.max() + margin, 81)
        beyond = pnl < -self.var
        colours = ["#c0392b", "#7f9db9"]
        axes.hist(
            [pnl[beyond], pnl[~beyond]], edges.tolist(), stacked=True, color=colours, log=True
        )
        for name, style in ("VaR", "--"), ("ES", ":"):
            label = f"{name} {self._with_error(name.lower())}"
            axes.axvline(-self._total(name.lower()), color="black", linestyle=style, label=label)
        axes.set(xlabel="P&L", ylabel="scenarios", title=self.title, ylim=(0.7, None))
        axes.xaxis.set_major_formatter("{x:,.10g}")
        axes.yaxis.set_major_formatter("{x:,g}")
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(loc="best")
        return figure

    def _tables(self) -> dict[str, pd.DataFrame | None]:
        tables = {name: getattr(self, name) for name in _ALWAYS} | {
            "stressed_scenarios": self.stressed and self.stressed.scenarios,
            "shock_pnl": self.shocks,
            "what_if_risk": self.what_if,
        }
        if self.hedge:  # otherwise an earlier one stays, as it may be tried by what_if
            tables["trades"] = self.hedge.trades
        return {f"{name}.csv": table for name, table in tables.items()}
