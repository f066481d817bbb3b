"""The backtest's main tables as text, for the report, for LaTeX and for MLflow."""

from collections.abc import Iterator, Mapping

import pandas as pd

from nsde_risk.backtest.assessment import BASELINE
from nsde_risk.backtest.statistics import SIGNIFICANCE
from nsde_risk.backtest.summary import safe_names
from nsde_risk.report.cells import TextTable, tabulate
from nsde_risk.study.backtest_results import Backtest

CASE = ["underlying", "horizon", "level"]
"""The columns within which engines are compared."""
_SCORE_HEADINGS = {
    "coverage_mean": "coverage",
    "overlap_fail_upper": "too many breaches",
    "basel_green": "Basel green",
    "acerbi_szekely_fail": "ES too low",
    "pinball_ratio": "pinball ratio",
    "interval": "95% interval",
    "pinball_ratio_hedged": "hedged only",
    "mcs_pvalue": "MCS p",
    "trough_to_peak": "trough to peak",
}
_VERDICT_NOTE = (
    "Coverage is the mean share of days without a breach, and should be near the level. The other "
    f"percentages are shares of portfolios; tests are at {SIGNIFICANCE:.0%}. Too many breaches is "
    "the one-sided exact test that allows for overlapping P&Ls. ES is tested at 97.5%. A pinball "
    f"ratio below 1 beats {BASELINE}. An engine with an MCS p-value below {SIGNIFICANCE} is "
    "outside the model confidence set. A higher trough-to-peak ratio is a steadier VaR."
)
_PAPER_NOTE = "A test's row is the share of portfolios that fail it."


def sort_by_case(table: pd.DataFrame, *within: str) -> pd.DataFrame:
    """Sort by underlying, horizon, falling level and ``within``, so that engines are adjacent."""
    columns = [*CASE, *within]
    ascending = [name != "level" for name in columns]
    return table.sort_values(columns, ascending=ascending, kind="stable")


def score_table(
    table: pd.DataFrame, keys: list[str], title: str, note: str = "", folded: bool = True
) -> TextTable:
    """Format the verdict's statistics, for rows that the columns ``keys`` describe further.

    Each key but ``days`` also groups the rows.
    """
    within = [name for name in keys if name != "days"]
    rows = sort_by_case(table, *within)[[*CASE, *keys, "engine", *_score_columns(table)]]
    groups = [*CASE, *within]
    return tabulate(rows, title, note, groups=groups, headings=_SCORE_HEADINGS, folded=folded)


def verdict_table(tables: Mapping[str, pd.DataFrame]) -> TextTable:
    """Format the verdict among a backtest's ``tables``, with every row in one table."""
    verdict = _with_intervals(tables["verdict"])
    return score_table(verdict, ["days"], title="", note=_VERDICT_NOTE, folded=False)


def narrow_verdicts(tables: Mapping[str, pd.DataFrame], tested: str) -> Iterator[TextTable]:
    """Yield the verdict as a table for each underlying and horizon, which a printed page can hold.

    ``tested`` is what the titles call the things that were tested, such as ``portfolios``.
    """
    verdict = sort_by_case(_with_intervals(tables["verdict"]))
    for (underlying, horizon), rows in verdict.groupby(["underlying", "horizon"], sort=False):
        days = rows["days"].max()
        title = f"{underlying}, {horizon}-day VaR of {tested}, over {days:,} forecasts"
        scores = rows[["level", "engine", *_score_columns(rows)]]
        yield tabulate(scores, title, _VERDICT_NOTE, groups=["level"], headings=_SCORE_HEADINGS)


def paper_table_names(backtest: Backtest) -> Iterator[tuple[str, int, str]]:
    """Yield each underlying and horizon, with the name of its table in the paper's layout."""
    file_names = safe_names(run.underlying for run in backtest.forecasts)
    cases = dict.fromkeys((run.underlying, run.horizon) for run in backtest.forecasts)
    for underlying, horizon in cases:
        yield underlying, horizon, f"paper_{file_names[underlying]}_h{horizon}"


def paper_tables(backtest: Backtest) -> Iterator[TextTable]:
    """Yield each underlying and horizon as the paper lays it out."""
    for underlying, horizon, name in paper_table_names(backtest):
        table = backtest.evaluation.tables[name]
        title = f"{underlying}, {horizon}-day VaR"
        # The headings hold engines' names, which must keep their underscores.
        yield tabulate(table, title, _PAPER_NOTE, headings={column: column for column in table})


def narrow_paper_tables(table: pd.DataFrame, title: str) -> Iterator[TextTable]:
    """Split one of the paper's tables, whose columns are like ``nsde 99%``, by level."""
    headings_by_level: dict[str, dict[str, str]] = {}
    for column in table.columns[1:]:
        engine, level = column.rsplit(" ", 1)
        headings_by_level.setdefault(level, {})[column] = engine
    for level, headings in headings_by_level.items():
        columns = list(headings)
        rows = table[["statistic", *columns]].dropna(how="all", subset=columns)
        yield tabulate(rows, f"{title} at {level}", _PAPER_NOTE, headings=headings)


def _score_columns(table: pd.DataFrame) -> list[str]:
    return [name for name in _SCORE_HEADINGS if name in table]


def _with_intervals(verdict: pd.DataFrame) -> pd.DataFrame:
    """Add the pinball ratio's ``interval`` as text, for the engines other than the baseline."""
    if "pinball_ratio_low" not in verdict:
        return verdict
    rivals = verdict[verdict["engine"] != BASELINE]
    ends = rivals[["pinball_ratio_low", "pinball_ratio_high"]].dropna()
    texts = [f"{low:.3f} to {high:.3f}" for low, high in ends.to_numpy()]
    return verdict.assign(interval=pd.Series(texts, index=ends.index, dtype=str))
