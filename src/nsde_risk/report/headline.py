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
from nsde_risk.report.charts.interval_charts import IntervalPanel, draw_intervals
from nsde_risk.report.inputs import ReportInputs
from nsde_risk.report.verdict_text import (
    Conclusion,
    best_first,
    does_it_hold,
    risk_label,
    which_is_best,
)


@dataclass(frozen=True)
class Headline:
    """What the report opens with for one underlying."""

    title: str
    answers: list[Conclusion]
    chart: Chart


def headlines(study: ReportInputs) -> Iterator[Headline]:
    """Yield one for each underlying, from the backtest of listed contracts if there is one."""
    if study.backtest is None:
        return
    backtest = study.backtest.listed or study.backtest
    tested = "listed contracts" if study.backtest.listed else "portfolios"
    verdict = _headline_verdict(backtest.evaluation.tables)
    for name, rows in verdict.groupby("underlying", sort=False):
        first = rows.iloc[0]
        title = f"{name}, {risk_label(first['horizon'], first['level'])}"
        chart = Chart(
            f"headline_{study.file_names[name]}",
            title,
            "Bars are 95% intervals over the dates, for this one seed.",
            partial(_draw_headline, rows),
        )
        yield Headline(f"{title}: {first['days']:,} forecasts of {tested}", _answers(rows), chart)


def verdict_with_coverage(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return the verdict table with the interval of its mean coverage, which may be NaN."""
    verdict = tables["verdict"]
    summary = tables["summary"]
    for name in "coverage_mean_low", "coverage_mean_high":
        bounds = summary.loc[summary["statistic"] == name, [*KEY, "value"]]
        verdict = verdict.merge(bounds.rename(columns={"value": name}), how="left", on=KEY)
    return verdict


def _headline_verdict(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return the verdict's headline rows by engine, with the columns of ``which_is_best``."""
    rows = headline_rows(verdict_with_coverage(tables))
    rows = rows.rename(columns=lambda name: name.replace("pinball_ratio", "ratio"))
    for column in "ratio", "ratio_low", "ratio_high", "mcs_pvalue":
        if column not in rows:
            rows[column] = np.nan
    return rows.set_index(rows["engine"].rename(None))


def _answers(rows: pd.DataFrame) -> list[Conclusion]:
    """Say which engine is best, if there are several, and whether the best one's VaR holds."""
    candidates = rows.drop(index=ORACLE, errors="ignore") if len(rows) > 1 else rows
    answers = [which_is_best(candidates, BASELINE)] if len(candidates) > 1 else []
    answers.append(does_it_hold(best_first(candidates).iloc[0]))
    return answers


def _draw_headline(rows: pd.DataFrame) -> Figure:
    """Draw each engine's pinball ratio, if there is one, beside its rate of breaches."""
    panels = []
    if rows["ratio"].notna().any():
        ratio_panel = IntervalPanel(
            title="Which is best? Lower is better",
            label=f"pinball loss over {BASELINE}'s",
            reference=1,
            estimates=rows[["ratio", "ratio_low", "ratio_high"]],
        )
        panels.append(ratio_panel)
    # The high end of coverage is the low end of the rate of breaches.
    coverage = rows[["coverage_mean", "coverage_mean_high", "coverage_mean_low"]]
    breach_panel = IntervalPanel(
        title="Does it hold? The line is the target",
        label="% of days breached",
        reference=100 * (1 - rows["level"].iloc[0]),
        estimates=100 * (1 - coverage),
    )
    panels.append(breach_panel)
    return draw_intervals(panels, could_be_best=list(rows["mcs_pvalue"] >= SIGNIFICANCE))
