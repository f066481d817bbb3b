"""Figures of the Heston baseline: its daily fits, and the shocks that it draws from them."""

from collections.abc import Iterator
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from nsde_risk.pricing.heston_calibration import Status
from nsde_risk.report.charts import drawing
from nsde_risk.report.charts.drawing import INK, Chart
from nsde_risk.report.inputs import Study

_PARAMETERS = {
    "v0": ("v₀, spot variance", "annualised"),
    "theta": ("θ, long-run variance", "annualised"),
    "kappa": ("κ, speed of mean reversion", "annualised"),
    "eta": ("η, volatility of variance along spot", "annualised"),
    "lambda": ("λ, volatility of variance across spot", "annualised"),
}
_FACTORS = {"spot": "S, spot"} | {name: title for name, (title, _) in _PARAMETERS.items()}


def charts(study: Study) -> Iterator[Chart]:
    for (name, engine), tables in study.backtest.engine_tables.items() if study.backtest else ():
        suffix, subject = f"{study.safe[name]}_{study.safe[engine]}", f"{name}, {engine}"
        draw = partial(_series, study, drawing.engine_styles(study.engines)[engine]["color"])
        if (fits := tables.get("heston_calibration")) is not None:
            yield Chart(
                f"heston_calibration_{suffix}",
                f"Daily Heston fits: {subject}",
                "Parameters and the mean absolute percentage error of prices. Jumps in a "
                "parameter become shocks, and so risk. The test window is shaded.",
                partial(_fits, draw, fits),
            )
        if (volatility := tables.get("heston_volatility")) is not None:
            yield Chart(
                f"heston_volatility_{suffix}",
                f"EWMA volatility of the Heston risk factors: {subject}",
                "As known before each daily change.",
                partial(draw, volatility, {k: (v, "% a day", 100) for k, v in _FACTORS.items()}),
            )
        if (shocks := tables.get("heston_shocks")) is not None:
            yield Chart(
                f"heston_shocks_{suffix}",
                f"Shocks of the Heston risk factors: {subject}",
                "Each daily change over its EWMA volatility. Scenarios draw from these.",
                partial(draw, shocks, {k: (v, "deviations", 1) for k, v in _FACTORS.items()}),
            )


def _series(
    study: Study, colour: str, table: pd.DataFrame, columns: dict[str, tuple[str, str, int]]
) -> Figure:
    """A panel for each column, given its title, its unit and the factor that gives that unit."""
    figure, axes = drawing.panels(len(columns), height=1.5)
    for ax, (column, (title, unit, factor)) in zip(axes, columns.items(), strict=True):
        ax.plot(table["date"], factor * table[column], color=colour, lw=0.7)
        ax.set(title=title, ylabel=unit)
        drawing.date_axis(ax, study.test_start)
    return figure


def _fits(draw: partial[Figure], fits: pd.DataFrame) -> Figure:
    columns = {name: (title, unit, 1) for name, (title, unit) in _PARAMETERS.items()}
    figure = draw(fits, columns | {"mape": ("MAPE", "% of price", 100)})
    for status, marker in (Status.POOR_FIT, "."), (Status.FAILED, "x"):
        rows = fits[fits["status"] == status.value]
        label = f"{status.value.replace('_', ' ')}: {len(rows)} of {len(fits):,} days"
        figure.axes[-1].plot(rows["date"], 100 * rows["mape"], marker, color=INK, ms=3, label=label)
    drawing.legend(figure)
    return figure
