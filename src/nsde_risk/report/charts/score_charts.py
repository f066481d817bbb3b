"""Figures that compare engines: accuracy, stability and the error against the oracle."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nsde_risk.backtest.assessment import BASELINE
from nsde_risk.report.charts import drawing
from nsde_risk.report.charts.drawing import GREY, Chart, LineStyle
from nsde_risk.report.inputs import ReportInputs
from nsde_risk.report.verdict_text import risk_label

_RATIO_LABEL = f"pinball loss over {BASELINE}'s"
_DrawEngine = Callable[[Axes, pd.DataFrame, LineStyle], None]
"""A function that draws one engine's rows for one horizon and level."""


def charts(study: ReportInputs) -> Iterator[Chart]:
    """Yield the figures of each backtested underlying, as far as its tables allow."""
    if not study.forecasts:
        return
    for name in study.featured:
        verdict = _underlying_rows(study, "verdict", name)
        families = _underlying_rows(study, "families", name)
        years = _underlying_rows(study, "years", name)
        portfolios = _underlying_rows(study, "portfolios", name)
        oracle = _underlying_rows(study, "oracle", name)
        file_name = study.file_names[name]
        if "pinball_ratio" in verdict:
            yield Chart(
                f"accuracy_stability_{file_name}",
                f"Accuracy against stability: {name}",
                "Lower is more accurate, and further right is steadier. Bars are bootstrap "
                "intervals of the ratio, where the test window is long enough for them.",
                partial(_draw_grid, study, verdict, _draw_accuracy),
            )
            both_sides = families[families["side"] == "all"]
            yield Chart(
                f"pinball_families_{file_name}",
                f"Pinball ratio by family: {name}",
                f"Geometric means over both sides. Left of the line beats {BASELINE}.",
                partial(_draw_grid, study, both_sides, _draw_families, left=1.15),
            )
        if years["year"].nunique() > 1:
            yield Chart(
                f"coverage_years_{file_name}",
                f"Breaches by year: {name}",
                "The mean over portfolios. A correct VaR stays near the line.",
                partial(_draw_grid, study, years, _draw_years),
            )
        yield Chart(
            f"trough_to_peak_{file_name}",
            f"Trough-to-peak ratios: {name}",
            "Each portfolio's lowest VaR over its highest. One is constant; near zero is very "
            "procyclical.",
            partial(_draw_grid, study, portfolios, _draw_trough_to_peak),
        )
        if len(oracle):
            yield Chart(
                f"oracle_{file_name}",
                f"Error against the true risk: {name}",
                "The oracle simulates the market's own law. A negative bias is too little risk.",
                partial(_draw_oracle, study, oracle),
            )


def _underlying_rows(study: ReportInputs, table_name: str, underlying: str) -> pd.DataFrame:
    table = study.table(table_name)
    return table[table["underlying"] == underlying] if len(table) else table


def _draw_grid(
    study: ReportInputs, table: pd.DataFrame, draw_engine: _DrawEngine, left: float = 0.75
) -> Figure:
    """Draw a panel for each level and horizon, with ``left`` inches for its labels."""
    table = table.sort_values(["level", "horizon"], ascending=[False, True], kind="stable")
    cases = table.groupby(["level", "horizon"], sort=False)
    styles = drawing.engine_styles(study.engines)
    horizons = table["horizon"].nunique()
    columns = min(horizons, 4) if horizons > 1 else 2
    figure, axes = drawing.panels(cases.ngroups, columns, height=2.0, left=left)
    for ax, ((level, horizon), rows) in zip(axes, cases, strict=True):
        for engine, engine_rows in rows.groupby("engine", sort=False):
            draw_engine(ax, engine_rows, styles[engine])
        ax.set_title(risk_label(horizon, level))
    drawing.legend(figure, styles)
    return figure


def _draw_accuracy(ax: Axes, rows: pd.DataFrame, style: LineStyle) -> None:
    """Draw an engine's pinball ratio, with any interval, against its trough-to-peak ratio."""
    x = rows["trough_to_peak"]
    if rows["engine"].iloc[0] == BASELINE:
        ax.axhline(1, color=GREY, lw=0.8)
    if "pinball_ratio_low" in rows:
        ax.vlines(x, rows["pinball_ratio_low"], rows["pinball_ratio_high"], color=style["color"])
    ax.plot(x, rows["pinball_ratio"], ls="", ms=8, **style)
    ax.set(xlabel="median trough-to-peak", ylabel=_RATIO_LABEL)
    ax.margins(0.12)


def _draw_families(ax: Axes, rows: pd.DataFrame, style: LineStyle) -> None:
    y = np.arange(len(rows))
    if rows["engine"].iloc[0] == BASELINE:
        ax.axvline(1, color=style["color"])
    else:
        ax.plot(rows["pinball_ratio"], y, ls="", **style)
    ax.set_yticks(y, [drawing.shorten(name.replace("_", " "), 14) for name in rows["family"]])
    ax.set(xlabel=_RATIO_LABEL, ylim=(len(rows) - 0.5, -0.5))


def _draw_years(ax: Axes, rows: pd.DataFrame, style: LineStyle) -> None:
    ax.axhline(100 * (1 - rows["level"].iloc[0]), color=GREY, lw=0.8)
    ax.plot(rows["year"], 100 * (1 - rows["coverage_mean"]), **style)
    ax.set(xlabel="year of the forecast", ylabel="% of days breached")
    ax.locator_params(axis="x", integer=True)


def _draw_trough_to_peak(ax: Axes, rows: pd.DataFrame, style: LineStyle) -> None:
    edges = np.linspace(0, 1, 26)
    ratios = rows["trough_to_peak"].dropna().clip(0, 1)
    counts, _ = np.histogram(ratios, edges)
    middles = (edges[:-1] + edges[1:]) / 2
    ax.plot(middles, 100 * counts / max(len(ratios), 1), ms=3, **style)
    ax.set(xlabel="trough-to-peak ratio of VaR", ylabel="% of portfolios", xlim=(0, 1))


def _draw_oracle(study: ReportInputs, table: pd.DataFrame) -> Figure:
    """Draw each engine's error and bias, with a row for each horizon, measure and level."""
    cases = table.groupby(["horizon", "measure", "level"], sort=False)
    labels = [risk_label(horizon, level, kind) for (horizon, kind, level), _ in cases]
    case_numbers = cases.ngroup()
    styles = drawing.engine_styles(study.engines)
    figure, axes = drawing.panels(2, height=0.6 + 0.3 * len(labels), left=1.3)
    for ax, statistic in zip(axes, ("error", "bias"), strict=True):
        for engine, rows in table.groupby("engine", sort=False):
            values = 100 * rows[f"oracle_{statistic}"]
            ax.plot(values, case_numbers[rows.index], ls="", label=engine, **styles[engine])
        ax.axvline(0, color=GREY, lw=0.8)
        ax.set_yticks(range(len(labels)), labels)
        ax.set(title=statistic.capitalize(), xlabel="% of the true risk")
        ax.set_ylim(len(labels) - 0.5, -0.5)
    drawing.legend(figure)
    return figure
