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
from nsde_risk.report.inputs import ReportInputs
from nsde_risk.report.verdict_text import risk_label
from nsde_risk.risk.portfolios import FAMILIES
from nsde_risk.study.book_plan import WHOLE_BOOK

_EXAMPLES = (
    ("outright", "long"),
    ("risk_reversal", "long"),
    ("strangle", "short"),
    ("calendar", "long"),
)
"""The families and sides from which one portfolio each is drawn against its VaR."""
_MAX_NAMED_PORTFOLIOS = 16
"""A book with more portfolios than this has its breaches grouped, and not shown by name."""


def charts(study: ReportInputs) -> Iterator[Chart]:
    """Yield the figures of the shortest horizon and the highest level, as in the paper."""
    if not study.forecasts:
        return
    for name in study.featured:
        all_runs = [run for run in study.forecasts if run.underlying == name]
        horizon = min(run.horizon for run in all_runs)
        level = max(all_runs[0].levels)
        runs = [run for run in all_runs if run.horizon == horizon]
        label = risk_label(horizon, level)
        yield Chart(
            f"var_pnl_{study.file_names[name]}",
            f"{label} and the P&L that followed: {name}",
            "Lines are minus the VaR, so P&L below a line is a breach of it, and is marked.",
            partial(_draw_examples, study, runs, level),
        )
        for run in runs:
            yield Chart(
                f"breaches_{study.file_names[name]}_{study.file_names[run.engine]}",
                f"Breaches of the {label}: {name}, {run.engine}",
                "A mark for each breach, a row for each portfolio. A column is a day that hit "
                "many portfolios; a row is a portfolio whose risk is too low throughout.",
                partial(_draw_breaches, study, run, level),
            )


def _is_book(run: Forecasts) -> bool:
    """Tell whether these are a user's portfolios, tested only as held and counted in money."""
    return not run.portfolios["family"].isin(FAMILIES).any()


def _example_columns(portfolios: pd.DataFrame) -> list[int]:
    """Return the middle portfolio of a few unlike families, or else the first few portfolios."""
    columns_by_group = portfolios.groupby(["family", "side"], sort=False).indices
    groups = [columns_by_group[key] for key in _EXAMPLES if key in columns_by_group]
    if not groups:
        return list(range(min(len(portfolios), len(_EXAMPLES))))
    return [int(columns[len(columns) // 2]) for columns in groups]


def _draw_examples(study: ReportInputs, runs: list[Forecasts], level: float) -> Figure:
    """Draw a few portfolios' P&L, which all ``runs`` share, against each engine's VaR."""
    first_run = runs[0]
    dates = first_run.dates
    styles = drawing.engine_styles(study.engines)
    columns = np.array(_example_columns(first_run.portfolios))
    # NaN leaves out the days on which a portfolio held nothing.
    is_held = first_run.held(columns=columns)
    pnls = np.where(is_held, first_run.pnl(columns=columns), np.nan)
    floors = {
        run.engine: np.where(is_held, -run.var(level, columns=columns), np.nan) for run in runs
    }

    figure, axes = drawing.panels(len(columns), columns=2, height=2.2)
    for number, ax in enumerate(axes):
        pnl = pnls[:, number]
        ax.vlines(dates, 0, pnl, color=GREY, lw=0.7)
        for rank, engine in enumerate(floors):
            floor = floors[engine][:, number]
            style = styles[engine]
            is_breach = pnl < floor
            # Each engine's mark is larger than the last, so that shared breaches show them all.
            size = 4 + 1.5 * rank
            ax.plot(dates, floor, color=style["color"], lw=0.9)
            ax.plot(dates[is_breach], pnl[is_breach], ls="", ms=size, mfc="none", mew=0.8, **style)
        portfolio = first_run.portfolios.iloc[columns[number]]
        name = drawing.shorten(portfolio["portfolio"], 50)
        if _is_book(first_run):
            ax.set(title=name, ylabel="P&L (currency)")
        else:
            ax.set(title=f"{portfolio['side']} {name}", ylabel="P&L (index points)")
        drawing.date_axis(ax)
    drawing.legend(figure, {"P&L": {"color": GREY}} | {name: styles[name] for name in floors})
    return figure


def _draw_breaches(study: ReportInputs, run: Forecasts, level: float) -> Figure:
    """Draw one engine's breaches, the hedged portfolios' apart, each above a telling series."""
    colour = drawing.engine_styles(study.engines)[run.engine]["color"]
    family = run.portfolios["family"]
    is_hedged = family.isin(study.hedged_families).to_numpy()
    vix_columns = np.flatnonzero(family == "vix")
    unhedged_title = "Delta-exposed" if is_hedged.any() else "Portfolios"
    groups = {unhedged_title: ~is_hedged, "Hedged": is_hedged}
    groups = {title: members for title, members in groups.items() if members.any()}

    count = len(groups)
    figure, axes = drawing.panels(2 * count, columns=count, height=(3.0, 1.3), left=1.3)
    for number, (title, members) in enumerate(groups.items()):
        map_ax = axes[number]
        series_ax = axes[count + number]
        _draw_breach_map(map_ax, run, level, np.flatnonzero(members), colour)
        map_ax.set_title(f"{title}: {members.sum()} portfolios" if count > 1 else title)
        if members[vix_columns].any():
            _draw_vix_portfolio(series_ax, run, level, vix_columns, colour)
        elif run.underlying == WHOLE_BOOK:
            _draw_whole_book(series_ax, run, level, colour)
        else:
            _draw_underlying(series_ax, study, run, level, colour)
        drawing.date_axis(series_ax)
        map_ax.set_xlim(series_ax.get_xlim())
        drawing.date_axis(map_ax)
    entries = {"breach": {"color": colour, "marker": "s", "ls": ""}, "VaR": {"color": colour}}
    drawing.legend(figure, entries)
    return figure


def _draw_breach_map(ax: Axes, run: Forecasts, level: float, columns: Ints, colour: str) -> None:
    """Mark each breach of these portfolios by date.

    Each family and side has a band of equal height, however many portfolios it holds. In a small
    book each portfolio has its own.
    """
    portfolios = run.portfolios.iloc[columns]
    has_band_each = _is_book(run) and len(portfolios) <= _MAX_NAMED_PORTFOLIOS
    bands = portfolios.groupby(["portfolio" if has_band_each else "family", "side"], sort=False)
    place_in_band = (bands.cumcount() + 0.5) / bands["side"].transform("size")
    y = (bands.ngroup() + 0.06 + 0.88 * place_in_band).to_numpy()  # with a margin at each edge
    breach_days, breach_portfolios = np.nonzero(run.breaches(level, columns=columns))
    size = 5 if has_band_each else 2.2
    ax.plot(run.dates[breach_days], y[breach_portfolios], "s", ms=size, mew=0, color=colour)
    if _is_book(run):
        labels = [drawing.shorten(name, 16) for (name, _), _ in bands]
    else:
        labels = [f"{name.replace('_', ' ')} {side}" for (name, side), _ in bands]
    if not len(breach_days):
        ax.text(0.5, 0.5, "no breaches", color=GREY, ha="center", transform=ax.transAxes)
    for band in range(1, len(labels), 2):
        ax.axhspan(band, band + 1, color=INK, alpha=0.05, linewidth=0)
    ax.set_yticks(np.arange(len(labels)) + 0.5, labels)
    ax.set_ylim(len(labels), 0)
    ax.grid(False, axis="y")


def _draw_whole_book(ax: Axes, run: Forecasts, level: float, colour: str) -> None:
    """Draw the book's total, which is its first portfolio. It has no short side."""
    total = np.array([0])
    long_var = run.var(level, columns=total)[:, 0]
    var = np.column_stack([long_var, np.full_like(long_var, np.nan)])
    _draw_pnl_between_vars(ax, run, run.pnl(columns=total)[:, 0], var, colour)
    ax.set(title="The whole book", ylabel="P&L (currency)")


def _draw_underlying(
    ax: Axes, study: ReportInputs, run: Forecasts, level: float, colour: str
) -> None:
    """Draw the underlying's return over the horizon, between the engine's VaR of both sides."""
    history = study.market.histories[run.underlying].rolled()
    start_days = np.searchsorted(history.dates, run.dates)
    end_days = history.outcome_days(run.horizon)[start_days]
    returns = history.spot[end_days] / history.spot[start_days] - 1
    var = run.spot_var[:, run.levels.index(level)]
    _draw_pnl_between_vars(ax, run, 100 * returns, 100 * var, colour)
    ax.set(title="The underlying", ylabel=f"{run.horizon}-day return (%)")


def _draw_vix_portfolio(ax: Axes, run: Forecasts, level: float, columns: Ints, colour: str) -> None:
    """Draw the VIX portfolio, whose ``columns`` are its long side and then its short one."""
    long_pnl = run.pnl(columns=columns)[:, 0]
    _draw_pnl_between_vars(ax, run, long_pnl, run.var(level, columns=columns), colour)
    ax.set(title="The VIX portfolio, long", ylabel="P&L (index points)")


def _draw_pnl_between_vars(ax: Axes, run: Forecasts, pnl: Floats, var: Floats, colour: str) -> None:
    """Draw the long side's (T,) P&L between the (T, 2) VaR of both sides, and mark breaches."""
    floor = -var[:, 0]
    ceiling = var[:, 1]
    is_breach = (pnl < floor) | (pnl > ceiling)
    ax.vlines(run.dates, 0, pnl, color=INK, lw=0.7)
    ax.plot(run.dates, floor, color=colour, lw=0.8)
    ax.plot(run.dates, ceiling, color=colour, lw=0.8)
    ax.plot(run.dates[is_breach], pnl[is_breach], "s", ms=3.5, mew=0, color=colour)
    ax.set_xlabel("forecast date")
