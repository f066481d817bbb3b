"""The report's first screen: which engine is best, whether its VaR holds, and one picture."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from nsde_risk.backtest.assessment import BASELINE, ORACLE
from nsde_risk.backtest.statistics import SIGNIFICANCE
from nsde_risk.backtest.tables import KEY, headline_rows
from nsde_risk.report.charts.drawing import Chart
from nsde_risk.report.charts.interval_charts import Estimates, intervals
from nsde_risk.report.inputs import Study
from nsde_risk.report.verdict_text import (
    Answer,
    does_it_hold,
    measure,
    which_is_best,
)


@dataclass(frozen=True)
class Headline:
    """What a page opens with, or one part of it."""

    title: str
    answers: list[Answer]
    chart: Chart


def headlines(study: Study) -> Iterator[Headline]:
    """One for each underlying, from the backtest that leads."""
    if study.backtest is None:
        return
    leading = study.backtest.listed or study.backtest
    what = "listed contracts" if study.backtest.listed else "portfolios"
    for name, rows in _cases(leading.evaluation.tables).groupby("underlying", sort=False):
        first = rows.iloc[0]
        title = f"{name}, {measure(first['horizon'], first['level'])}"
        chart = Chart(
            f"headline_{study.safe[name]}",
            title,
            "Bars are 95% intervals over the dates, for this one seed.",
            partial(_picture, rows),
        )
        yield Headline(f"{title}: {first['days']:,} forecasts of {what}", _answers(rows), chart)


def _cases(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The verdict's headline rows by engine, with every interval, if only as NaN."""
    rows = headline_rows(verdict_with_coverage(tables))
    rows = rows.rename(columns=lambda name: name.replace("pinball_ratio", "ratio"))
    wanted = ("ratio", "ratio_low", "ratio_high", "mcs_pvalue")
    return rows.assign(**{c: np.nan for c in wanted if c not in rows}).set_index(
        rows["engine"].rename(None)
    )


def verdict_with_coverage(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The verdict table with the interval of its mean coverage, which may be NaN."""
    verdict, summary = tables["verdict"], tables["summary"]
    for name in "coverage_mean_low", "coverage_mean_high":
        bounds = summary.loc[summary["statistic"] == name, [*KEY, "value"]]
        verdict = verdict.merge(bounds.rename(columns={"value": name}), "left", KEY)
    return verdict


def _answers(rows: pd.DataFrame) -> list[Answer]:
    rivals = rows.drop(index=ORACLE, errors="ignore") if len(rows) > 1 else rows
    best = rivals.sort_values(["ratio", "mcs_pvalue"], ascending=[True, False], kind="stable")
    ranking = [which_is_best(rivals, BASELINE)] if len(rivals) > 1 else []
    return [*ranking, does_it_hold(best.iloc[0])]


def _picture(rows: pd.DataFrame) -> Figure:
    rates = 100 * (1 - rows[["coverage_mean", "coverage_mean_high", "coverage_mean_low"]])
    target = 100 * (1 - rows["level"].iloc[0])
    panels = [
        Estimates("Does it hold? The line is the target", "% of days breached", target, rates)
    ]
    if rows["ratio"].notna().any():
        ratios = rows[["ratio", "ratio_low", "ratio_high"]]
        label = f"pinball loss over {BASELINE}'s"
        panels.insert(0, Estimates("Which is best? Lower is better", label, 1, ratios))
    return intervals(panels, list(rows["mcs_pvalue"] >= SIGNIFICANCE), "could be the best")
