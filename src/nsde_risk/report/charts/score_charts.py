"""Figures that compare engines: accuracy, stability and the error against the oracle."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nsde_risk.backtest.assessment import BASELINE
from nsde_risk.report.charts import drawing
from nsde_risk.report.charts.drawing import GREY, Chart
from nsde_risk.report.inputs import Study
from nsde_risk.report.verdict_text import measure

_RATIO = f"pinball loss over {BASELINE}'s"
_Style = dict[str, Any]
_Panel = Callable[[Axes, pd.DataFrame, _Style], None]
"""Draws one engine's rows for one horizon and level."""


def charts(study: Study) -> Iterator[Chart]:
    for name in study.featured if study.forecasts else ():
        verdict, families, years, portfolios, oracle = (
            _rows(study.table(key), name)
            for key in ("verdict", "families", "years", "portfolios", "oracle")
        )
        safe, grid = study.safe[name], partial(_grid, study)
        if "pinball_ratio" in verdict:
            yield Chart(
                f"accuracy_stability_{safe}",
                f"Accuracy against stability: {name}",
                "Lower is more accurate, and further right is steadier. Bars are bootstrap "
                "intervals of the ratio, where the test window is long enough for them.",
                partial(grid, verdict, _accuracy),
            )
            yield Chart(
                f"pinball_families_{safe}",
                f"Pinball ratio by family: {name}",
                f"Geometric means over both sides. Left of the line beats {BASELINE}.",
                partial(grid, families[families["side"] == "all"], _families, 1.15),
            )
        if years["year"].nunique() > 1:
            yield Chart(
                f"coverage_years_{safe}",
                f"Breaches by year: {name}",
                "The mean over portfolios. A correct VaR stays near the line.",
                partial(grid, years, _years),
            )
        yield Chart(
            f"trough_to_peak_{safe}",
            f"Trough-to-peak ratios: {name}",
            "Each portfolio's lowest VaR over its highest. One is constant; near zero is very "
            "procyclical.",
            partial(grid, portfolios, _troughs),
        )
        if len(oracle):
            yield Chart(
                f"oracle_{safe}",
                f"Error against the true risk: {name}",
                "The oracle simulates the market's own law. A negative bias is too little risk.",
                partial(_oracle, study, oracle),
            )


def _rows(table: pd.DataFrame, underlying: str) -> pd.DataFrame:
    return table[table["underlying"] == underlying] if len(table) else table


def _grid(study: Study, table: pd.DataFrame, panel: _Panel, left: float = 0.75) -> Figure:
    """A panel for each level and horizon."""
    table = table.sort_values(["level", "horizon"], ascending=[False, True], kind="stable")
    cells, styles = (
        table.groupby(["level", "horizon"], sort=False),
        drawing.engine_styles(study.engines),
    )
    horizons = table["horizon"].nunique()
    figure, axes = drawing.panels(cells.ngroups, min(horizons, 4) if horizons > 1 else 2, 2.0, left)
    for ax, ((level, horizon), rows) in zip(axes, cells, strict=True):
        for engine, own in rows.groupby("engine", sort=False):
            panel(ax, own, styles[engine])
        ax.set_title(measure(horizon, level))
    drawing.legend(figure, styles)
    return figure


def _accuracy(ax: Axes, rows: pd.DataFrame, style: _Style) -> None:
    x = rows["trough_to_peak"]
    if rows["engine"].iloc[0] == BASELINE:
        ax.axhline(1, color=GREY, lw=0.8)
    if "pinball_ratio_low" in rows:
        ax.vlines(x, rows["pinball_ratio_low"], rows["pinball_ratio_high"], color=style["color"])
    ax.plot(x, rows["pinball_ratio"], ls="", ms=8, **style)
    ax.set(xlabel="median trough-to-peak", ylabel=_RATIO)
    ax.margins(0.12)


def _families(ax: Axes, rows: pd.DataFrame, style: _Style) -> None:
    y = np.arange(len(rows))
    if rows["engine"].iloc[0] == BASELINE:
        ax.axvline(1, color=style["color"])
    else:
        ax.plot(rows["pinball_ratio"], y, ls="", **style)
    ax.set_yticks(y, [drawing.short(name.replace("_", " "), 14) for name in rows["family"]])
    ax.set(xlabel=_RATIO, ylim=(len(rows) - 0.5, -0.5))


def _years(ax: Axes, rows: pd.DataFrame, style: _Style) -> None:
    ax.axhline(100 * (1 - rows["level"].iloc[0]), color=GREY, lw=0.8)
    ax.plot(rows["year"], 100 * (1 - rows["coverage_mean"]), **style)
    ax.set(xlabel="year of the forecast", ylabel="% of days breached")
    ax.locator_params(axis="x", integer=True)


def _troughs(ax: Axes, rows: pd.DataFrame, style: _Style) -> None:
    edges, ratios = np.linspace(0, 1, 26), rows["trough_to_peak"].dropna().clip(0, 1)
    share = 100 * np.histogram(ratios, edges)[0] / max(len(ratios), 1)
    ax.plot((edges[:-1] + edges[1:]) / 2, share, ms=3, **style)
    ax.set(xlabel="trough-to-peak ratio of VaR", ylabel="% of portfolios", xlim=(0, 1))


def _oracle(study: Study, table: pd.DataFrame) -> Figure:
    cases = table.groupby(["horizon", "measure", "level"], sort=False)
    labels = [measure(horizon, level, kind) for (horizon, kind, level), _ in cases]
    figure, axes = drawing.panels(2, height=0.6 + 0.3 * len(labels), left=1.3)
    styles, y = drawing.engine_styles(study.engines), cases.ngroup()
    for ax, column in zip(axes, ("error", "bias"), strict=True):
        for engine, rows in table.groupby("engine", sort=False):
            values = 100 * rows[f"oracle_{column}"]
            ax.plot(values, y[rows.index], ls="", label=engine, **styles[engine])
        ax.axvline(0, color=GREY, lw=0.8)
        ax.set_yticks(range(len(labels)), labels)
        ax.set(
            title=column.capitalize(), xlabel="% of the true risk", ylim=(len(labels) - 0.5, -0.5)
        )
    drawing.legend(figure)
    return figure
