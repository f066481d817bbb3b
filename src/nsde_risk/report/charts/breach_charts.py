"""Figures of a backtest through time: VaR against P&L, and when portfolios breached it."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nsde_risk.backtest.forecasts import Forecasts
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.report.charts import drawing
from nsde_risk.report.charts.drawing import GREY, INK, Chart
from nsde_risk.report.inputs import Study
from nsde_risk.report.verdict_text import measure
from nsde_risk.risk.portfolios import FAMILIES
from nsde_risk.study.book_plan import WHOLE_BOOK

_EXAMPLES = (
    ("outright", "long"),
    ("risk_reversal", "long"),
    ("strangle", "short"),
    ("calendar", "long"),
)


def charts(study: Study) -> Iterator[Chart]:
    """At the shortest horizon and the highest level, as in the paper."""
    for name in study.featured if study.forecasts else ():
        runs = [run for run in study.forecasts if run.underlying == name]
        horizon, level = min(run.horizon for run in runs), max(runs[0].levels)
        runs, what = [run for run in runs if run.horizon == horizon], measure(horizon, level)
        yield Chart(
            f"var_pnl_{study.safe[name]}",
            f"{what} and the P&L that followed: {name}",
            "Lines are minus the VaR, so P&L below a line is a breach of it, and is marked.",
            partial(_examples, study, runs, level),
        )
        for run in runs:
            yield Chart(
                f"breaches_{study.safe[name]}_{study.safe[run.engine]}",
                f"Breaches of the {what}: {name}, {run.engine}",
                "A mark for each breach, a row for each portfolio. A column is a day that hit "
                "many portfolios; a row is a portfolio whose risk is too low throughout.",
                partial(_breaches, study, run, level),
            )


def _is_book(run: Forecasts) -> bool:
    """A user's portfolios are tested only as held, and their amounts include multipliers."""
    return not run.portfolios["family"].isin(FAMILIES).any()


def _example_columns(portfolios: pd.DataFrame) -> list[int]:
    """A typical portfolio of a few unlike families, or else the first few."""
    groups = portfolios.groupby(["family", "side"], sort=False).indices
    picked = [int(groups[key][len(groups[key]) // 2]) for key in _EXAMPLES if key in groups]
    return picked or list(range(min(len(portfolios), len(_EXAMPLES))))


def _examples(study: Study, runs: list[Forecasts], level: float) -> Figure:
    first, styles = runs[0], drawing.engine_styles(study.engines)
    columns = np.array(_example_columns(first.portfolios))
    figure, axes = drawing.panels(len(columns), 2, 2.2)
    held = np.where(first.held(columns=columns), 1.0, np.nan)
    pnl = held * first.pnl(columns=columns)
    floors = {run.engine: -held * run.var(level, columns=columns) for run in runs}
    for i, (ax, row) in enumerate(
        zip(axes, first.portfolios.iloc[columns].itertuples(), strict=True)
    ):
        ax.vlines(first.dates, 0, pnl[:, i], color=GREY, lw=0.7)
        for rank, (engine, floor) in enumerate(floors.items()):
            hit, style = pnl[:, i] < floor[:, i], styles[engine]
            ax.plot(first.dates, floor[:, i], color=style["color"], lw=0.9)
            # Each engine's mark is larger than the last, so that shared breaches show them all.
            ax.plot(
                first.dates[hit],
                pnl[hit, i],
                ls="",
                ms=4 + 1.5 * rank,
                mfc="none",
                mew=0.8,
                **style,
            )
        side, unit = ("", "currency") if _is_book(first) else (f"{row.side} ", "index points")
        ax.set(title=side + drawing.short(row.portfolio, 50), ylabel=f"P&L ({unit})")
        drawing.date_axis(ax)
    drawing.legend(figure, {"P&L": {"color": GREY}} | {name: styles[name] for name in floors})
    return figure


def _breaches(study: Study, run: Forecasts, level: float) -> Figure:
    family, style = run.portfolios["family"], drawing.engine_styles(study.engines)[run.engine]
    hedged = family.isin(study.hedged_families).to_numpy()
    vix = np.flatnonzero(family == "vix")
    groups = {"Delta-exposed" if hedged.any() else "Portfolios": ~hedged, "Hedged": hedged}
    groups = {title: members for title, members in groups.items() if members.any()}
    figure, axes = drawing.panels(2 * len(groups), len(groups), (3.0, 1.3), left=1.3)
    for ax, below, (title, members) in zip(axes, axes[len(groups) :], groups.items(), strict=False):
        _heat_map(ax, run, level, np.flatnonzero(members), style["color"])
        ax.set_title(f"{title}: {members.sum()} portfolios" if len(groups) > 1 else title)
        if members[vix].any():
            _variance_strip(below, run, level, vix, style["color"])
        elif run.underlying == WHOLE_BOOK:
            _total(below, run, level, style["color"])
        else:
            _underlying(below, study, run, level, style["color"])
        drawing.date_axis(below)
        ax.set_xlim(below.get_xlim())
        drawing.date_axis(ax)
    line = {"color": style["color"]}
    drawing.legend(figure, {"breach": line | {"marker": "s", "ls": ""}, "VaR": line})
    return figure


def _heat_map(ax: Axes, run: Forecasts, level: float, columns: Ints, colour: str) -> None:
    """Each family and side has a band of equal height, however many portfolios it holds."""
    rows = run.portfolios.iloc[columns]
    if one_each := _is_book(run) and len(rows) <= 16:
        bands = rows.groupby(["portfolio", "side"], sort=False)
    else:
        bands = rows.groupby(["family", "side"], sort=False)
    within = (bands.cumcount() + 0.5) / bands["side"].transform("size")
    y = (bands.ngroup() + 0.06 + 0.88 * within).to_numpy()
    day, column = np.nonzero(run.breaches(level, columns=columns))
    size = 5 if one_each else 2.2
    ax.plot(run.dates[day], y[column], "s", ms=size, mew=0, color=colour)
    if _is_book(run):
        labels = [drawing.short(name, 16) for (name, _), _ in bands]
    else:
        labels = [f"{name.replace('_', ' ')} {side}" for (name, side), _ in bands]
    if not len(day):
        ax.text(0.5, 0.5, "no breaches", color=GREY, ha="center", transform=ax.transAxes)
    for band in range(1, len(labels), 2):
        ax.axhspan(band, band + 1, color=INK, alpha=0.05, linewidth=0)
    ax.set_yticks(np.arange(len(labels)) + 0.5, labels)
    ax.set_ylim(len(labels), 0)
    ax.grid(False, axis="y")


def _total(ax: Axes, run: Forecasts, level: float, colour: str) -> None:
    total = np.zeros(1, np.int64)
    var = run.var(level, columns=total) * [1, np.nan]
    _between(ax, run, run.pnl(columns=total)[:, 0], var, colour)
    ax.set(title="The whole book", ylabel="P&L (currency)")


def _underlying(ax: Axes, study: Study, run: Forecasts, level: float, colour: str) -> None:
    history = study.market.histories[run.underlying].rolled()
    days = np.searchsorted(history.dates, run.dates)
    returns = history.spot[history.outcome_days(run.horizon)[days]] / history.spot[days] - 1
    _between(ax, run, 100 * returns, 100 * run.spot_var[:, run.levels.index(level)], colour)
    ax.set(title="The underlying", ylabel=f"{run.horizon}-day return (%)")


def _variance_strip(ax: Axes, run: Forecasts, level: float, columns: Ints, colour: str) -> None:
    _between(ax, run, run.pnl(columns=columns)[:, 0], run.var(level, columns=columns), colour)
    ax.set(title="The VIX portfolio, long", ylabel="P&L (index points)")


def _between(ax: Axes, run: Forecasts, pnl: Floats, var: Floats, colour: str) -> None:
    """The long side's (T,) P&L between the (T, 2) VaR of both sides, with the breaches of each."""
    hit = (pnl < -var[:, 0]) | (pnl > var[:, 1])
    ax.vlines(run.dates, 0, pnl, color=INK, lw=0.7)
    ax.plot(run.dates, var * [-1, 1], color=colour, lw=0.8)
    ax.plot(run.dates[hit], pnl[hit], "s", ms=3.5, mew=0, color=colour)
    ax.set_xlabel("forecast date")
