"""The part of a book's page that shows scenarios: what drives ES, their P&L, and the worst days."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from nsde_risk.report.book_tables import SHOWN_ROWS, book_table, money_formatter
from nsde_risk.report.cells import TextTable
from nsde_risk.risk.books.formats import amount
from nsde_risk.risk.books.result import BookRisk

_SHOWN_UNDERLYINGS = 3
"""This many underlyings, and this many currencies, get columns or tables of their own."""
_HISTOGRAM_BINS = 60
_DRIVER_LABELS = {
    "spot": "spot alone",
    "volatility": "volatility, curves and joint moves",
    "time": "time alone",
    "fx": "exchange rates alone",
    "unexplained": "quotes, beyond any surface",
}


class DriverBar(NamedTuple):
    """One part of ES. ``length`` is its share of the largest part, from -1 to 1."""

    label: str
    text: str
    length: float


@dataclass(frozen=True)
class PageHistogram:
    """The scenarios' P&L, laid out for the page. Places run from 0 on the left to 1 on the right.

    Attributes:
        bars: each one's height from 0 to 1, and whether it lies beyond VaR.
        lines: the places of ES and VaR.
        zero: the place of a P&L of zero.
        lowest, highest: the extremes of P&L, as text.
    """

    bars: list[tuple[float, bool]]
    lines: dict[str, float]
    zero: float
    lowest: str
    highest: str


@dataclass(frozen=True)
class ScenarioView:
    """All that the page shows of the engine's scenarios."""

    facts: str
    drivers: list[DriverBar]
    histogram: PageHistogram
    worst: TextTable


def scenario_view(risk: BookRisk) -> ScenarioView | None:
    """Return what the page shows of the scenarios, or None for a result without a VaR."""
    if risk.no_var:
        return None
    return ScenarioView(_facts(risk), _driver_bars(risk), _histogram(risk), _worst_scenarios(risk))


def main_underlyings(risk: BookRisk) -> list[str]:
    """Return the few underlyings with the largest ES, or without a VaR the largest vega."""
    underlyings = risk.underlyings.set_index("underlying")
    sizes = underlyings["vega" if risk.no_var else "es"].abs()
    return list(sizes.nlargest(_SHOWN_UNDERLYINGS).index)


def scenario_table(
    risk: BookRisk, scenarios: pd.DataFrame, prefixes: list[str], title: str, note: str
) -> TextTable:
    """Format the first scenarios, with the main underlyings' columns that have these prefixes."""
    if len(risk.underlyings) > 1:
        prefixes = ["pnl_", *prefixes]
    move_columns = [prefix + name for name in main_underlyings(risk) for prefix in prefixes]
    fx_columns = [name for name in scenarios if name.startswith("fx_move_")]
    columns = ["date", "pnl", *move_columns, *fx_columns[:_SHOWN_UNDERLYINGS]]
    return book_table(scenarios.filter(columns).head(SHOWN_ROWS), title, note)


def _facts(risk: BookRisk) -> str:
    sources = risk.positions["mark_source"].value_counts()
    marks = ", ".join(f"{count:,} {source}" for source, count in sources.items())
    return (
        f"Losses up to {risk.forecast.horizon_date}, from {len(risk.scenarios):,} scenarios that "
        f"are worth {risk.independent_scenarios:,.0f} independent ones. ± is a standard error, "
        f"and leaves out any error of the model. Marks: {marks}."
    )


def _driver_bars(risk: BookRisk) -> list[DriverBar]:
    """Return the parts of ES. Spot and volatility are always shown, and the rest unless zero."""
    parts = risk.drivers.set_index("driver")["es_contribution"]
    parts = parts[(parts.round(2) != 0) | parts.index.isin(["spot", "volatility"])]
    largest = parts.abs().max() or 1.0
    format_money = money_formatter(parts)
    return [
        DriverBar(_DRIVER_LABELS[driver], format_money(part), part / largest)
        for driver, part in parts.items()
    ]


def _histogram(risk: BookRisk) -> PageHistogram:
    """Bin the P&L over a range that includes zero. Heights are logarithmic, so the tail shows."""
    pnl = risk.scenarios["pnl"].to_numpy()
    margin = max(0.01 * np.ptp(pnl), 0.01)
    left = min(pnl.min(), 0) - margin
    right = max(pnl.max(), 0) + margin
    counts, edges = np.histogram(pnl, bins=_HISTOGRAM_BINS, range=(left, right))
    heights = np.log1p(counts) / np.log1p(counts.max())
    whole_book = risk.portfolios.iloc[0]
    in_tail = (edges[1:] + edges[:-1]) / 2 < -whole_book["var"]

    def place(value: float) -> float:
        return float((value - left) / (right - left))

    return PageHistogram(
        bars=list(zip(heights.tolist(), in_tail.tolist(), strict=True)),
        lines={"ES": place(-whole_book["es"]), "VaR": place(-whole_book["var"])},
        zero=place(0),
        lowest=amount(pnl.min()),
        highest=amount(pnl.max()),
    )


def _worst_scenarios(risk: BookRisk) -> TextTable:
    """Format the worst scenarios, saying whether their moves are those that happened."""
    if risk.forecast.rescaled:
        title = "Worst scenarios: past days, rescaled to today's volatility"
        note = (
            "These are not the moves that happened. Each takes the pattern of its date, at the "
            "size that the engine gives it today."
        )
        prefixes = ["spot_move_", "past_spot_move_", "vol_move_"]
    else:
        title = "Worst scenarios: past days as they were"
        note = "Each applies the relative moves from its date to today's market."
        prefixes = ["spot_move_", "vol_move_"]
    note += " Vol is the change at 30 days and at the money, in points."
    return scenario_table(risk, risk.worst, prefixes, title, note)
