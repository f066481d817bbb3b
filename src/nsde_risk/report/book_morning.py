"""The top of a book's page: today against the previous day, limits, and the record of breaches."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nsde_risk.report.book_tables import extremes, money, position_columns, table_of
from nsde_risk.report.cells import Table
from nsde_risk.risk.books.result import BASEL_DAYS, PNL_PARTS, BookRisk, Record, amount

_SHOWN_LIMITS = 8
_LEAST_SLOTS = 20
"""A short record's chart leaves room for this many days, so that its bars stay narrow."""
_STATES = {True: "broken", False: ""}
_LIMIT_TONES = {"broken": "bad", "not checked": "doubtful", "": ""}
_MEASURES = {"var": "VaR", "es": "ES", "stressed_var": "stressed VaR", "stressed_es": "stressed ES"}
_PNL_LABELS = {"fx": "exchange rates", "unexplained": "no surface explains"}
_VAR_LABELS = {
    "positions": "trades and expiries",
    "market": "market level, and time",
    "scenarios": "size of the scenarios",
    "settings": "other settings",
}


@dataclass(frozen=True)
class Figure:
    """One of the large numbers. ``tone`` is ``bad``, ``doubtful``, ``good`` or empty."""

    label: str
    text: str
    remark: str
    tone: str = ""


@dataclass(frozen=True)
class LimitRow:
    """One limit as text. ``used`` is the share of it that is taken, at most one."""

    cells: list[str]
    used: float
    tone: str


def morning_figures(risk: BookRisk) -> Iterator[Figure]:
    if risk.pnl is not None and risk.previous is not None:
        label = f"P&L since {risk.previous.date}"
        yield Figure(
            label, amount(risk.pnl.total), risk.pnl.verdict, "bad" if risk.pnl.breach else ""
        )
    if risk.limits is not None:
        remark = f"of {len(risk.limits):,}"
        tone = "good"
        if risk.limits_unchecked:
            remark += f", with {risk.limits_unchecked:,} not checked"
            tone = "doubtful"
        tone = "bad" if risk.limits_broken else tone
        yield Figure("Limits broken", f"{risk.limits_broken:,}", remark, tone)
    record = risk.record
    if record is not None and record.zone is not None:
        tone = {"green": "good", "yellow": "doubtful", "red": "bad"}[record.zone]
        remark = f"of {record.tested:,}: Basel zone {record.zone}"
        remark += " so far" if record.tested < BASEL_DAYS else ""
        yield Figure("Breaches", f"{record.breaches:,}", remark, tone)


def change_tables(risk: BookRisk) -> Iterator[Table]:
    """Today against the previous day, then the causes of the P&L and of the change in VaR."""
    if risk.previous is None:
        return
    previous = risk.previous
    before = {"value": previous.value, "var": previous.var, "es": previous.es, **previous.greeks}
    after = {"value": risk.value, "var": risk.var, "es": risk.es, **risk.greeks}
    both = pd.DataFrame({previous.date: before, risk.forecast.date: after}, dtype=float)
    both["change"] = both[risk.forecast.date] - both[previous.date]
    labels = [_measure_name(name) for name in both.index]
    both.insert(0, " ", labels)
    yield table_of(both, "The book on each day", "Its value changes by trades too.")

    if risk.pnl is not None:
        greeks = risk.pnl.greeks
        estimates = {
            "time": greeks["theta"],
            "spot": greeks["delta"] + greeks["gamma"],
            "volatility": greeks["vega"],
            "total": sum(greeks.values()),
        }
        table = _with_total(risk.pnl.parts, risk.pnl.total, "pnl")
        table["greeks_estimate"] = pd.Series(estimates)
        table["cause"] = table["cause"].replace(_PNL_LABELS)
        note = f"The positions of {previous.date}, revalued in full."
        yield table_of(table, "What made the P&L", note, {len(table) - 1})
    if risk.var_change is not None:
        table = _with_total(risk.var_change.parts, risk.var_change.total, "var_change")
        table["cause"] = table["cause"].replace(_VAR_LABELS)
        yield table_of(table, "What changed the VaR", "", {len(table) - 1})


def _with_total(parts: Mapping[str, float], total: float, column: str) -> pd.DataFrame:
    amounts = pd.Series({**parts, "total": total})
    return pd.DataFrame({"cause": amounts.index, column: amounts})


def _measure_name(measure: str) -> str:
    return _MEASURES.get(measure, measure.replace("_", " "))


def pnl_by_position(risk: BookRisk) -> Table | None:
    if risk.pnl is None:
        return None
    held = risk.pnl.positions.query("quantity != 0").sort_values("pnl", kind="stable")
    if held.empty:
        return None
    parts = [part for part in PNL_PARTS if held[part].round(2).any()]
    columns = [*position_columns(held), "pnl", *parts, "greeks_estimate"]
    return extremes(held, columns, "P&L by position", "Losses come first.", "pnl.csv")


def limit_rows(risk: BookRisk) -> tuple[list[LimitRow], str]:
    """All the limits that are broken or not checked, then the most used; and a note on the rest."""
    if risk.limits is None:
        return [], ""
    limits = risk.limits.assign(urgent=risk.limits["broken"].fillna(True))
    limits = limits.sort_values(["urgent", "used"], ascending=False, kind="stable")
    shown = limits.head(max(_SHOWN_LIMITS, int(limits["urgent"].sum())))
    rows = []
    for limit in shown.itertuples():
        scope = ", ".join(filter(None, (limit.portfolio, limit.underlying))) or "whole book"
        value = "" if pd.isna(limit.value) else amount(limit.value)
        used = "" if pd.isna(limit.used) else f"{limit.used:.0%}"
        state = "not checked" if pd.isna(limit.broken) else _STATES[bool(limit.broken)]
        tone = _LIMIT_TONES[state]
        cells = [_measure_name(limit.measure), scope, value, amount(limit.limit), used, state]
        share = float(tone == "bad") if pd.isna(limit.used) else min(limit.used, 1.0)
        rows.append(LimitRow(cells, share, tone))
    is_cut = len(shown) < len(limits)
    return rows, f"The most used of {len(limits):,}; limits.csv has all." if is_cut else ""


def record_chart(record: Record | None) -> dict[str, Any] | None:
    """Each P&L as a bar, with its VaR as a step. Places run from 0 to 1, and down from the top."""
    if record is None:
        return None
    days = record.forecasts.tail(BASEL_DAYS)
    pnl = days["pnl"].fillna(0.0).to_numpy()
    loss_limit = -days["var"].to_numpy(float)
    top = np.nanmax([0.0, *pnl, *loss_limit])
    bottom = np.nanmin([0.0, *pnl, *loss_limit])
    span = (top - bottom) or 1.0
    style = money(pd.Series([top, bottom]))
    tones = days["breach"].map({True: "bad", False: "plain"}).fillna("untested")
    bars = []
    for day, made, limit, tone in zip(days["pnl_date"], pnl, loss_limit, tones, strict=True):
        bar = {"top": (top - max(made, 0)) / span, "height": abs(made) / span, "tone": tone}
        bar["var"] = None if np.isnan(limit) else (top - limit) / span
        bars.append(bar | {"label": f"{day:%F}: P&L {style(made)}"})
    breached = days["pnl_date"][tones == "bad"].dt.strftime("%F")
    return {
        "bars": bars,
        "slots": max(len(bars), _LEAST_SLOTS),
        "zero": top / span,
        "ends": (style(top), style(bottom)),
        "dates": days["pnl_date"].iloc[[0, -1]].dt.strftime("%F").unique().tolist(),
        "text": record.text,
        "breached": ", ".join(breached.tail(_SHOWN_LIMITS)),
        "has_untested": bool((tones == "untested").any()),
    }
