"""The top of a book's page: today against the previous day, limits, and the record of breaches."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nsde_risk.report.book_tables import (
    book_table,
    extremes_table,
    money_formatter,
    position_columns,
)
from nsde_risk.report.cells import TextTable
from nsde_risk.risk.books.formats import amount
from nsde_risk.risk.books.result import BookRisk
from nsde_risk.risk.books.result_parts import BASEL_DAYS, PNL_PARTS, BreachRecord

_SHOWN_LIMITS = 8
_SHOWN_BREACHES = 8
_LEAST_SLOTS = 20
"""A short record's chart leaves room for this many days, so that its bars stay narrow."""
_LIMIT_TONES = {"broken": "bad", "not checked": "doubtful", "": ""}
_ZONE_TONES = {"green": "good", "yellow": "doubtful", "red": "bad"}
_MEASURE_LABELS = {
    "var": "VaR",
    "es": "ES",
    "stressed_var": "stressed VaR",
    "stressed_es": "stressed ES",
}
_PNL_LABELS = {"fx": "exchange rates", "unexplained": "no surface explains"}
_VAR_LABELS = {
    "positions": "trades and expiries",
    "market": "market level, and time",
    "scenarios": "size of the scenarios",
    "settings": "other settings",
}


@dataclass(frozen=True)
class KeyFigure:
    """One of the large numbers. ``tone`` is ``bad``, ``doubtful``, ``good`` or empty."""

    label: str
    text: str
    remark: str
    tone: str = ""


@dataclass(frozen=True)
class LimitLine:
    """One limit as the text of a table's row.

    Attributes:
        state: ``broken``, ``not checked`` or empty.
        gauge: the share of the limit that is used, at most one.
        tone: that of a ``KeyFigure``.
    """

    measure: str
    scope: str
    value: str
    limit: str
    used: str
    state: str
    gauge: float
    tone: str


@dataclass(frozen=True)
class RecordBar:
    """One day's P&L as a bar. Places run from 0 at the top of the chart to 1 at its bottom.

    Attributes:
        var: the place of minus the VaR that was forecast for it; None if there was none.
        tone: ``bad`` for a breach, ``plain`` for a pass, or ``untested``.
    """

    top: float
    height: float
    var: float | None
    tone: str
    label: str


@dataclass(frozen=True)
class RecordChart:
    """The record of breaches, laid out for the page.

    Attributes:
        slots: the number of bars that would fill the chart's width.
        zero: the place of a P&L of zero, as in ``RecordBar``.
        highest, lowest: the amounts at the ends of the axis, as text.
        dates: the first and the last, or only one if they are the same.
        text: the count of breaches and the Basel zone, in words.
        breached: the latest dates with a breach, as text.
    """

    bars: list[RecordBar]
    slots: int
    zero: float
    highest: str
    lowest: str
    dates: list[str]
    text: str
    breached: str
    has_untested: bool


def morning_figures(risk: BookRisk) -> Iterator[KeyFigure]:
    """Yield the P&L, the count of broken limits and the count of breaches, where there are any."""
    if risk.pnl is not None and risk.previous is not None:
        label = f"P&L since {risk.previous.date}"
        tone = "bad" if risk.pnl.breach else ""
        yield KeyFigure(label, amount(risk.pnl.total), risk.pnl.verdict, tone)
    if risk.limits is not None:
        remark = f"of {len(risk.limits):,}"
        tone = "good"
        if risk.limits_unchecked:
            remark += f", with {risk.limits_unchecked:,} not checked"
            tone = "doubtful"
        if risk.limits_broken:
            tone = "bad"
        yield KeyFigure("Limits broken", f"{risk.limits_broken:,}", remark, tone)
    record = risk.record
    if record is not None and record.zone is not None:
        remark = f"of {record.tested:,}: Basel zone {record.zone}"
        if record.tested < BASEL_DAYS:
            remark += " so far"
        yield KeyFigure("Breaches", f"{record.breaches:,}", remark, _ZONE_TONES[record.zone])


def change_tables(risk: BookRisk) -> Iterator[TextTable]:
    """Yield today against the previous day, then the causes of the P&L and of VaR's change."""
    previous = risk.previous
    if previous is None:
        return
    before = {"value": previous.value, "var": previous.var, "es": previous.es, **previous.greeks}
    after = {"value": risk.value, "var": risk.var, "es": risk.es, **risk.greeks}
    both_days = pd.DataFrame({previous.date: before, risk.forecast.date: after}, dtype=float)
    both_days["change"] = both_days[risk.forecast.date] - both_days[previous.date]
    both_days.insert(0, " ", [_measure_label(name) for name in both_days.index])
    yield book_table(both_days, "The book on each day", "Its value changes by trades too.")

    if risk.pnl is not None:
        greeks = risk.pnl.greeks
        estimates = {
            "time": greeks["theta"],
            "spot": greeks["delta"] + greeks["gamma"],
            "volatility": greeks["vega"],
            "total": sum(greeks.values()),
        }
        table = _causes(risk.pnl.parts, risk.pnl.total, "pnl", _PNL_LABELS)
        table["greeks_estimate"] = pd.Series(estimates)
        note = f"The positions of {previous.date}, revalued in full."
        yield book_table(table, "What made the P&L", note, breaks={len(table) - 1})
    if risk.var_change is not None:
        table = _causes(risk.var_change.parts, risk.var_change.total, "var_change", _VAR_LABELS)
        yield book_table(table, "What changed the VaR", breaks={len(table) - 1})


def _causes(
    parts: Mapping[str, float], total: float, column: str, labels: Mapping[str, str]
) -> pd.DataFrame:
    """Return the parts of an amount and then its total, indexed by their names."""
    amounts = pd.Series({**parts, "total": total})
    causes = [labels.get(name, name) for name in amounts.index]
    return pd.DataFrame({"cause": causes, column: amounts})


def _measure_label(measure: str) -> str:
    return _MEASURE_LABELS.get(measure, measure.replace("_", " "))


def pnl_by_position(risk: BookRisk) -> TextTable | None:
    """Format the P&L of the previous day's positions, or return None if there is none."""
    if risk.pnl is None:
        return None
    positions = risk.pnl.positions.query("quantity != 0").sort_values("pnl", kind="stable")
    if positions.empty:
        return None
    parts = [part for part in PNL_PARTS if positions[part].round(2).any()]
    columns = [*position_columns(positions), "pnl", *parts, "greeks_estimate"]
    return extremes_table(positions, columns, "P&L by position", "Losses come first.", "pnl.csv")


def limit_rows(risk: BookRisk) -> tuple[list[LimitLine], str]:
    """Return the limits that are broken or not checked, then the most used; and a note if cut."""
    if risk.limits is None:
        return [], ""
    limits = risk.limits.assign(urgent=risk.limits["broken"].fillna(True))
    limits = limits.sort_values(["urgent", "used"], ascending=False, kind="stable")
    count = max(_SHOWN_LIMITS, int(limits["urgent"].sum()))
    lines = [_limit_line(row) for row in limits.head(count).itertuples()]
    note = f"The most used of {len(limits):,}; limits.csv has all." if count < len(limits) else ""
    return lines, note


def _limit_line(row: Any) -> LimitLine:
    """Format one row of the table ``BookRisk.limits``."""
    if pd.isna(row.broken):
        state = "not checked"
    elif row.broken:
        state = "broken"
    else:
        state = ""
    if pd.isna(row.used):
        used = ""
        gauge = 1.0 if state == "broken" else 0.0
    else:
        used = f"{row.used:.0%}"
        gauge = min(row.used, 1.0)
    scope = ", ".join(name for name in (row.portfolio, row.underlying) if name)
    return LimitLine(
        measure=_measure_label(row.measure),
        scope=scope or "whole book",
        value="" if pd.isna(row.value) else amount(row.value),
        limit=amount(row.limit),
        used=used,
        state=state,
        gauge=gauge,
        tone=_LIMIT_TONES[state],
    )


def record_chart(record: BreachRecord | None) -> RecordChart | None:
    """Lay out the latest days of the record: each P&L as a bar, with its VaR as a step."""
    if record is None:
        return None
    days = record.forecasts.tail(BASEL_DAYS)
    dates = days["pnl_date"].dt.strftime("%F")
    pnls = days["pnl"].fillna(0.0).to_numpy()
    floors = -days["var"].to_numpy(float)
    tones = days["breach"].map({True: "bad", False: "plain"}).fillna("untested")
    highest = np.nanmax([0.0, *pnls, *floors])
    lowest = np.nanmin([0.0, *pnls, *floors])
    span = (highest - lowest) or 1.0
    format_money = money_formatter(pd.Series([highest, lowest]))
    bars = [
        RecordBar(
            top=(highest - max(pnl, 0)) / span,
            height=abs(pnl) / span,
            var=None if np.isnan(floor) else (highest - floor) / span,
            tone=tone,
            label=f"{date}: P&L {format_money(pnl)}",
        )
        for date, pnl, floor, tone in zip(dates, pnls, floors, tones, strict=True)
    ]
    return RecordChart(
        bars=bars,
        slots=max(len(bars), _LEAST_SLOTS),
        zero=highest / span,
        highest=format_money(highest),
        lowest=format_money(lowest),
        dates=dates.iloc[[0, -1]].unique().tolist(),
        text=record.text,
        breached=", ".join(dates[tones == "bad"].tail(_SHOWN_BREACHES)),
        has_untested=bool((tones == "untested").any()),
    )
