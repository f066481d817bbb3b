"""Figures of the Heston baseline: its daily fits, and the shocks that it draws from them."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from nsde_risk.pricing.heston_calibration import Status
from nsde_risk.report.charts import drawing
from nsde_risk.report.charts.drawing import INK, Chart
from nsde_risk.report.inputs import ReportInputs


class _SeriesPanel(NamedTuple):
    """One column of a table through time. Multiplying it by ``scale`` gives it in ``unit``."""

    column: str
    title: str
    unit: str
    scale: int = 1


_PARAMETER_TITLES = {
    "v0": "v₀, spot variance",
    "theta": "θ, long-run variance",
    "kappa": "κ, speed of mean reversion",
    "eta": "η, volatility of variance along spot",
    "lambda": "λ, volatility of variance across spot",
}
_RISK_FACTOR_TITLES = {"spot": "S, spot", **_PARAMETER_TITLES}
_FIT_PANELS = [
    *(_SeriesPanel(name, title, "annualised") for name, title in _PARAMETER_TITLES.items()),
    _SeriesPanel("mape", "MAPE", "% of price", scale=100),
]
_VOLATILITY_PANELS = [
    _SeriesPanel(name, title, "% a day", scale=100) for name, title in _RISK_FACTOR_TITLES.items()
]
_SHOCK_PANELS = [
    _SeriesPanel(name, title, "deviations") for name, title in _RISK_FACTOR_TITLES.items()
]


def charts(study: ReportInputs) -> Iterator[Chart]:
    """Yield the figures of each underlying and engine that left Heston's tables."""
    if study.backtest is None:
        return
    for (name, engine), tables in study.backtest.engine_tables.items():
        suffix = f"{study.file_names[name]}_{study.file_names[engine]}"
        subject = f"{name}, {engine}"
        colour = drawing.engine_styles(study.engines)[engine]["color"]
        if "heston_calibration" in tables:
            yield Chart(
                f"heston_calibration_{suffix}",
                f"Daily Heston fits: {subject}",
                "Parameters and the mean absolute percentage error of prices. Jumps in a "
                "parameter become shocks, and so risk. The test window is shaded.",
                partial(_draw_fits, study, tables["heston_calibration"], colour),
            )
        if "heston_volatility" in tables:
            yield Chart(
                f"heston_volatility_{suffix}",
                f"EWMA volatility of the Heston risk factors: {subject}",
                "As known before each daily change.",
                partial(
                    _draw_series, study, tables["heston_volatility"], _VOLATILITY_PANELS, colour
                ),
            )
        if "heston_shocks" in tables:
            yield Chart(
                f"heston_shocks_{suffix}",
                f"Shocks of the Heston risk factors: {subject}",
                "Each daily change over its EWMA volatility. Scenarios draw from these.",
                partial(_draw_series, study, tables["heston_shocks"], _SHOCK_PANELS, colour),
            )


def _draw_series(
    study: ReportInputs, table: pd.DataFrame, panels: list[_SeriesPanel], colour: str
) -> Figure:
    """Draw some columns of a table against its dates, each in a panel of its own."""
    figure, axes = drawing.panels(len(panels), height=1.5)
    for ax, panel in zip(axes, panels, strict=True):
        ax.plot(table["date"], panel.scale * table[panel.column], color=colour, lw=0.7)
        ax.set(title=panel.title, ylabel=panel.unit)
        drawing.date_axis(ax, study.test_start)
    return figure


def _draw_fits(study: ReportInputs, fits: pd.DataFrame, colour: str) -> Figure:
    """Draw each day's parameters and error, and mark the poor and the failed fits on the error."""
    figure = _draw_series(study, fits, _FIT_PANELS, colour)
    error_ax = figure.axes[-1]
    for status, marker in (Status.POOR_FIT, "."), (Status.FAILED, "x"):
        rows = fits[fits["status"] == status.value]
        label = f"{status.value.replace('_', ' ')}: {len(rows)} of {len(fits):,} days"
        error_ax.plot(rows["date"], 100 * rows["mape"], marker, color=INK, ms=3, label=label)
    drawing.legend(figure)
    return figure
