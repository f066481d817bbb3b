"""Figures of the engines as simulators: PIT histograms, and the scorecard of long paths."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nsde_risk.backtest.simulator.score_summary import PIT_BINS, PIT_TABLE
from nsde_risk.backtest.simulator.scorecard import HELD_OUT, SCORECARD_TABLE, STATISTICS, TRAINING
from nsde_risk.report.charts import drawing
from nsde_risk.report.charts.drawing import GREY, INK, Chart
from nsde_risk.report.inputs import ReportInputs
from nsde_risk.report.simulator_tables import is_in_percent

_DRAWN_STATISTICS = (
    "return_volatility",
    "return_kurtosis",
    "return_left_tail",
    "level_change_kurtosis",
    "return_clustering",
    "level_clustering",
    "leverage",
    "lagged_leverage",
    "level_mean",
    "level_change_std",
    "skew_std",
    "skew_change_std",
    "pc1_share",
    "pc1_alignment",
    "arbitrage_before_repair",
    "classifier_auc",
)


def charts(study: ReportInputs) -> Iterator[Chart]:
    """Yield both figures for each underlying, as far as the backtest has their tables."""
    tables = study.backtest.tables if study.backtest else {}
    if PIT_TABLE in tables:
        for name, rows in tables[PIT_TABLE].groupby("underlying", sort=False):
            yield Chart(
                f"pit_{study.file_names[name]}",
                f"Where outcomes fell among the scenarios: {name}",
                "PIT histograms. The true law gives a flat line. Scenarios that are too narrow "
                "give a U, those that are too wide a hump, and biased ones a slope.",
                partial(_draw_pit_histograms, study, rows),
            )
    if SCORECARD_TABLE in tables:
        for name, rows in tables[SCORECARD_TABLE].groupby("underlying", sort=False):
            yield Chart(
                f"scorecard_{study.file_names[name]}",
                f"Long paths against the {HELD_OUT}: {name}",
                "A marker is an engine's median path, and its bar holds nine paths in ten. Nearer "
                "the line is better; the training days show how near another real period comes.",
                partial(_draw_scorecard, study, rows),
            )


def _draw_pit_histograms(study: ReportInputs, table: pd.DataFrame) -> Figure:
    """Draw a row of panels for each horizon, and a column for each series."""
    styles = drawing.engine_styles(study.engines)
    groups = table.groupby(["horizon", "series"], sort=False)
    columns = table["series"].nunique()
    figure, axes = drawing.panels(groups.ngroups, columns, height=1.7, left=0.6)
    for ax, ((horizon, series), rows) in zip(axes, groups, strict=True):
        ax.axhline(100 / PIT_BINS, color=GREY, lw=0.8)
        for engine, bins in rows.groupby("engine", sort=False):
            middles = (bins["low"] + bins["high"]) / 2
            ax.plot(middles, 100 * bins["share"], ms=3, **styles[engine])
        ax.set(title=f"{horizon}-day {series.replace('_', ' ')}", xlim=(0, 1), ylim=(0, None))
        ax.set(xlabel="share of scenarios below the outcome", ylabel="% of days")
    drawing.legend(figure, styles)
    return figure


def _draw_scorecard(study: ReportInputs, table: pd.DataFrame) -> Figure:
    """Draw a panel for each statistic, with a row for each source."""
    styles = drawing.engine_styles(study.engines)
    styles[TRAINING] = {"color": GREY, "marker": "o"}
    sources = [source for source in table["source"].unique() if source != HELD_OUT]
    statistics = [name for name in _DRAWN_STATISTICS if name in set(table["statistic"])]
    height = 0.2 + 0.16 * len(sources)
    figure, axes = drawing.panels(len(statistics), columns=4, height=height, left=0.25)
    for ax, statistic in zip(axes, statistics, strict=True):
        scale = 100 if is_in_percent(statistic) else 1
        for row in table[table["statistic"] == statistic].itertuples():
            if row.source == HELD_OUT:
                ax.axvline(scale * row.value, color=INK, lw=1)
                continue
            place = sources.index(row.source)
            style = styles[row.source]
            ax.plot(scale * np.array([row.low, row.high]), [place, place], color=style["color"])
            ax.plot(scale * row.value, place, ms=6, **style)
        title = STATISTICS[statistic] + (" (%)" if is_in_percent(statistic) else "")
        ax.set(title=title, yticks=[], ylim=(len(sources) - 0.4, -0.6))
        ax.spines["left"].set_visible(False)
        ax.xaxis.set_major_locator(MaxNLocator(4, steps=drawing.ROUND_STEPS))
    entries = {HELD_OUT: {"color": INK}} | {source: styles[source] for source in sources}
    drawing.legend(figure, entries)
    return figure
