"""The backtest's main tables for use elsewhere: as LaTeX, and as narrow text."""

from pathlib import Path

from nsde_risk.backtest.forecasts import LISTED
from nsde_risk.backtest.simulator.score_summary import SCORES_TABLE
from nsde_risk.backtest.simulator.scorecard import SCORECARD_TABLE
from nsde_risk.report.backtest_tables import narrow_paper_tables, narrow_verdicts, paper_table_names
from nsde_risk.report.cells import TextTable
from nsde_risk.report.latex import latex_tables
from nsde_risk.report.pages import write_file
from nsde_risk.report.plain_text import text_tables
from nsde_risk.report.simulator_tables import scenario_score_tables, scorecard_tables
from nsde_risk.study.backtest_results import Backtest


def write_table_files(backtest: Backtest, title: str, synthetic: bool, text_file: Path) -> None:
    """Write ``text_file``, and beside it ``tables/*.tex`` under the names of the CSV files.

    MLflow's comparison of runs shows only files that lie outside any folder, and gives a page a
    frame of a few lines. Plain text is what it shows whole, side by side.
    """
    by_name = {name: tables for name, tables in _main_tables(backtest).items() if tables}
    for name, tables in by_name.items():
        latex = latex_tables(tables, name, synthetic)
        write_file(text_file.parent / "tables" / f"{name}.tex", latex.encode())
    all_tables = [table for tables in by_name.values() for table in tables]
    heading = f"Synthetic data. {title}" if synthetic else title
    write_file(text_file, text_tables(heading, all_tables).encode(errors="replace"))


def _main_tables(backtest: Backtest) -> dict[str, list[TextTable]]:
    """Return the tables by the stem of their file. The verdicts come first."""
    parts = [("", "portfolios", backtest)]
    if backtest.listed:
        parts.insert(0, (f"{LISTED}_", "listed contracts", backtest.listed))
    tables = {}
    for prefix, tested, part in parts:
        tables[f"{prefix}verdict"] = list(narrow_verdicts(part.evaluation.tables, tested))
    for prefix, tested, part in parts:
        for underlying, horizon, name in paper_table_names(part):
            title = f"{underlying}, tests of the {horizon}-day VaR of {tested}"
            tables[prefix + name] = list(narrow_paper_tables(part.evaluation.tables[name], title))
    tables[SCORES_TABLE] = list(scenario_score_tables(backtest))
    tables[SCORECARD_TABLE] = list(scorecard_tables(backtest))
    return tables
