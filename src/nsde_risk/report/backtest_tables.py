"""The backtest's main tables as text, for the report, for LaTeX and for MLflow."""

from collections.abc import Iterator, Mapping

import pandas as pd

from nsde_risk.backtest.assessment import BASELINE
from nsde_risk.backtest.statistics import SIGNIFICANCE
from nsde_risk.backtest.summary import safe_names
from nsde_risk.backtest.tables import present
from nsde_risk.report.cells import Table, tabulate
from nsde_risk.report.inputs import Study

CASE = ["underlying", "horizon", "level"]
_SHORT = {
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


def by_case(table: pd.DataFrame, *within: str) -> pd.DataFrame:
    """Engines next to each other, under each underlying, horizon and level."""
    by = [*CASE, *within]
    return table.sort_values(by, ascending=[name != "level" for name in by], kind="stable")


def score_table(table: pd.DataFrame, keys: list[str], title: str, note: str, folded: bool) -> Table:
    """The verdict's statistics, for groups named by ``keys``."""
    within = [name for name in keys if name != "days"]
    shown = by_case(table, *within)[[*CASE, *keys, "engine", *present(table, tuple(_SHORT))]]
    return tabulate(shown, title, note, groups=CASE + within, headings=_SHORT, folded=folded)


def verdict_table(tables: Mapping[str, pd.DataFrame]) -> Table:
    """Every underlying, horizon, level and engine of a backtest's ``tables``."""
    return score_table(_with_intervals(tables["verdict"]), ["days"], "", _VERDICT_NOTE, False)


def narrow_verdicts(tables: Mapping[str, pd.DataFrame], what: str) -> Iterator[Table]:
    """The verdict as a table for each underlying and horizon, which a printed page can hold."""
    verdict = by_case(_with_intervals(tables["verdict"]))
    for (underlying, horizon), rows in verdict.groupby(CASE[:2], sort=False):
        title = f"{underlying}, {horizon}-day VaR of {what}, over {rows['days'].max():,} forecasts"
        shown = rows[["level", "engine", *present(rows, tuple(_SHORT))]]
        yield tabulate(shown, title, _VERDICT_NOTE, groups=["level"], headings=_SHORT)


def paper_tables(study: Study) -> Iterator[Table]:
    """Each underlying and horizon as the paper lays it out."""
    safe = safe_names(study.featured)
    for name, horizon in dict.fromkeys((run.underlying, run.horizon) for run in study.forecasts):
        table = study.table(f"paper_{safe[name]}_h{horizon}")
        title = f"{name}, {horizon}-day VaR"
        yield tabulate(table, title, _PAPER_NOTE, headings={column: column for column in table})


def narrow_paper_tables(table: pd.DataFrame, title: str) -> Iterator[Table]:
    """One of the paper's tables, whose columns are like ``nsde 99%``, as one for each level."""
    engines_by_level: dict[str, dict[str, str]] = {}
    for column in table.columns[1:]:
        engine, level = column.rsplit(" ", 1)
        engines_by_level.setdefault(level, {})[column] = engine
    for level, engines in engines_by_level.items():
        rows = table[["statistic", *engines]].dropna(how="all", subset=list(engines))
        yield tabulate(rows, f"{title} at {level}", _PAPER_NOTE, headings=engines)


def _with_intervals(verdict: pd.DataFrame) -> pd.DataFrame:
    if "pinball_ratio_low" not in verdict:
        return verdict
    rivals = verdict[verdict["engine"] != BASELINE]
    ends = rivals[["pinball_ratio_low", "pinball_ratio_high"]].dropna()
    spans = [f"{low:.3f} to {high:.3f}" for low, high in ends.to_numpy()]
    return verdict.assign(interval=pd.Series(spans, ends.index, dtype=str))
