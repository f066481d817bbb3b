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
from nsde_risk.report.inputs import Study
from nsde_risk.report.simulator_tables import is_in_percent

_DRAWN = (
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


def charts(study: Study) -> Iterator[Chart]:
    tables = study.backtest.tables if study.backtest else {}
    if PIT_TABLE in tables:
        for name, rows in tables[PIT_TABLE].groupby("underlying", sort=False):
            yield Chart(
                f"pit_{study.safe[name]}",
                f"Where outcomes fell among the scenarios: {name}",
                "PIT histograms. The true law gives a flat line. Scenarios that are too narrow "
                "give a U, those that are too wide a hump, and biased ones a slope.",
                partial(_pit_histograms, study, rows),
            )
    if SCORECARD_TABLE in tables:
        for name, rows in tables[SCORECARD_TABLE].groupby("underlying", sort=False):
            yield Chart(
                f"scorecard_{study.safe[name]}",
                f"Long paths against the {HELD_OUT}: {name}",
                "A marker is an engine's median path, and its bar holds nine paths in ten. Nearer "
                "the line is better; the training days show how near another real period comes.",
                partial(_scorecard, study, rows),
            )


def _pit_histograms(study: Study, table: pd.DataFrame) -> Figure:
    """A row of panels for each horizon, and a column for each series."""
    styles = drawing.engine_styles(study.engines)
    panels = table.groupby(["horizon", "series"], sort=False)
    figure, axes = drawing.panels(panels.ngroups, table["series"].nunique(), 1.7, left=0.6)
    for ax, ((horizon, series), rows) in zip(axes, panels, strict=True):
        ax.axhline(100 / PIT_BINS, color=GREY, lw=0.8)
        for engine, bins in rows.groupby("engine", sort=False):
            middles = (bins["low"] + bins["high"]) / 2
            ax.plot(middles, 100 * bins["share"], ms=3, **styles[engine])
        ax.set(title=f"{horizon}-day {series.replace('_', ' ')}", xlim=(0, 1), ylim=(0, None))
        ax.set(xlabel="share of scenarios below the outcome", ylabel="% of days")
    drawing.legend(figure, styles)
    return figure


def _scorecard(study: Study, table: pd.DataFrame) -> Figure:
    """A panel for each statistic, with a row for each source."""
    styles = drawing.engine_styles(study.engines)
    styles[TRAINING] = {"color": GREY, "marker": "o"}
    sources = [source for source in table["source"].unique() if source != HELD_OUT]
    drawn = [name for name in _DRAWN if name in set(table["statistic"])]
    figure, axes = drawing.panels(len(drawn), 4, 0.2 + 0.16 * len(sources), left=0.25)
    for ax, statistic in zip(axes, drawn, strict=True):
        unit = 100 if is_in_percent(statistic) else 1
        for row in table[table["statistic"] == statistic].itertuples():
            if row.source == HELD_OUT:
                ax.axvline(unit * row.value, color=INK, lw=1)
                continue
            place = sources.index(row.source)
            style = styles[row.source]
            ax.plot(unit * np.array([row.low, row.high]), [place, place], color=style["color"])
            ax.plot(unit * row.value, place, ms=6, **style)
        title = STATISTICS[statistic] + (" (%)" if unit == 100 else "")
        ax.set(title=title, yticks=[], ylim=(len(sources) - 0.4, -0.6))
        ax.spines["left"].set_visible(False)
        ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    entries = {HELD_OUT: {"color": INK}} | {source: styles[source] for source in sources}
    drawing.legend(figure, entries)
    return figure
