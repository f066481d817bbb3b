"""The engines as simulators of markets, as the text of tables."""

from collections.abc import Iterator

import pandas as pd

from nsde_risk.backtest.assessment import BASELINE
from nsde_risk.backtest.simulator.scenario_scores import SCORES
from nsde_risk.backtest.simulator.score_summary import SCORES_TABLE
from nsde_risk.backtest.simulator.scorecard import HELD_OUT, SCORECARD_TABLE, STATISTICS
from nsde_risk.report.cells import TextTable
from nsde_risk.study.backtest_results import Backtest

_SCORES_NOTE = (
    "Means over the test days; lower is better. The CRPS is in percentage points of the return or "
    "of volatility."
)
_RATIOS_NOTE = f" Ratios are to {BASELINE}, and a star marks one whose 95% interval leaves out 1."
_SCORECARD_NOTE = (
    "An engine's figure is the median over paths that start on the last training day, and are as "
    "long as the test window. It should be near that of the held-out days; the training days show "
    "how near another real period comes. Alignment is the cosine with the held-out component. An "
    "AUC of 0.5 means that ten days of moves cannot be told from held-out ones."
)
_PERCENT_SUFFIXES = ("_std", "_share", "_volatility", "_mean", "arbitrage", "_repair")


def scenario_score_tables(backtest: Backtest) -> Iterator[TextTable]:
    """Yield a table for each underlying and horizon, with scores as rows and engines as columns."""
    scores = backtest.scenario_scores.tables.get(SCORES_TABLE)
    if scores is None:
        return
    for (underlying, horizon), rows in scores.groupby(["underlying", "horizon"], sort=False):
        cells: dict[str, dict[str, str]] = {}
        has_ratios = BASELINE in set(rows["engine"]) and rows["engine"].nunique() > 1
        baseline_first = rows.sort_values(
            "engine", key=lambda name: name != BASELINE, kind="stable"
        )
        for row in baseline_first.to_dict("records"):
            label = SCORES[row["score"]]
            is_ratio = has_ratios and row["engine"] != BASELINE
            column = f"{row['engine']} ({'ratio' if is_ratio else 'mean'})"
            text = _ratio_text(row) if is_ratio else _mean_text(row)
            row_label = label[0].upper() + label[1:]
            cells.setdefault(row_label, {})[column] = text
        note = _SCORES_NOTE + (_RATIOS_NOTE if has_ratios else "")
        title = f"{underlying}, scores of {horizon}-day scenarios"
        yield _table_of_numbers(cells, "score", title, note)


def scorecard_tables(backtest: Backtest) -> Iterator[TextTable]:
    """Yield a table for each underlying, with statistics of long paths as rows, by source."""
    scorecard = backtest.long_paths.tables.get(SCORECARD_TABLE)
    if scorecard is None:
        return
    for underlying, rows in scorecard.groupby("underlying", sort=False):
        cells: dict[str, dict[str, str]] = {}
        for row in rows.itertuples():
            text = statistic_text(row.statistic, row.value)
            cells.setdefault(STATISTICS[row.statistic], {})[row.source] = text
        title = f"{underlying}, long paths against the {HELD_OUT}"
        yield _table_of_numbers(cells, "statistic", title, _SCORECARD_NOTE)


def is_in_percent(statistic: str) -> bool:
    """Tell whether a statistic of the scorecard is a volatility or a share."""
    return statistic.endswith(_PERCENT_SUFFIXES)


def statistic_text(statistic: str, value: float) -> str:
    """Format one statistic of the scorecard, in percent where that suits it."""
    return f"{value:.2%}" if is_in_percent(statistic) else f"{value:.2f}"


def _mean_text(row: dict) -> str:
    is_crps = row["score"].startswith("crps")
    return f"{100 * row['mean']:.3f}%" if is_crps else f"{row['mean']:.3f}"


def _ratio_text(row: dict) -> str:
    """Format a score's ratio to the baseline, with a star if its interval leaves out one."""
    if pd.isna(row.get("ratio")):
        return ""
    is_clear = row.get("ratio_high", 1) < 1 or row.get("ratio_low", 1) > 1
    return f"{'*' if is_clear else ''}{row['ratio']:.3f}"


def _table_of_numbers(
    cells: dict[str, dict[str, str]], heading: str, title: str, note: str
) -> TextTable:
    """Build a table from the text of its cells, by row and column. ``heading`` is the rows' own."""
    columns = list(dict.fromkeys(column for row in cells.values() for column in row))
    rows = [[label, *(row.get(column, "") for column in columns)] for label, row in cells.items()]
    return TextTable(
        title=title,
        note=note,
        headings=[heading, *columns],
        numeric=[False] + [True] * len(columns),
        rows=rows,
        breaks=set(),
        folded=False,
    )
