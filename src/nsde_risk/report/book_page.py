"""One page for a book. It has no script and no image file, and shows every name as text."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nsde_risk.io.books.reader import contract_names
from nsde_risk.io.contracts.assumed import assumed_terms
from nsde_risk.report.book_morning import (
    Figure,
    change_tables,
    limit_rows,
    morning_figures,
    pnl_by_position,
    record_chart,
)
from nsde_risk.report.book_tables import ROWS, extremes, money, position_columns, table_of
from nsde_risk.report.book_warnings import grouped_warnings
from nsde_risk.report.cells import Table
from nsde_risk.report.pages import write_page
from nsde_risk.risk.books.result import BookRisk, amount
from nsde_risk.risk.books.vega import EXPIRIES, STRIKES

_UNDERLYINGS = 3
_SHOCKS = 4
"""Of so many underlyings, and of so many of the user's scenarios, a table has columns."""
_BINS = 60
_DRIVERS = {
    "spot": "spot alone",
    "volatility": "volatility, curves and joint moves",
    "time": "time alone",
    "fx": "exchange rates alone",
    "unexplained": "quotes, beyond any surface",
}
_RISK = ["value", "var", "es", "es_contribution", "cash_delta", "cash_gamma", "vega", "theta"]


@dataclass(frozen=True)
class _Heat:
    """A table of amounts: each row has its label, and each cell its text and a shade in [-1, 1]."""

    title: str
    corner: str
    headings: list[str]
    rows: list[tuple[str, list[tuple[str, float]]]]


def write_book_page(risk: BookRisk, path: Path) -> None:
    limits, limits_note = limit_rows(risk)
    write_page(
        path,
        "book.html.j2",
        title=risk.forecast.book,
        subtitle=risk.title.removesuffix(" (synthetic market)"),
        synthetic=risk.forecast.synthetic,
        warnings=grouped_warnings(risk),
        figures=[*_figures(risk), *morning_figures(risk)],
        further_figures=list(_further_figures(risk)),
        schedule=risk.schedule_lines,
        changes=list(change_tables(risk)),
        limits=limits,
        limits_note=limits_note,
        record=record_chart(risk.record),
        pnl_positions=pnl_by_position(risk),
        scenarios=None if risk.no_var else _scenarios(risk),
        parts=list(_parts(risk)),
        trades=list(_trades(risk)),
        vega=list(_vega(risk)),
        past=list(_stress_tables(risk)),
        grid=_grid(risk),
        stress_positions=_stress_positions(risk),
        proxies=_proxies(risk),
        assumed=assumed_terms(risk.positions["underlying"]),
    )


def _figures(risk: BookRisk) -> Iterator[Figure]:
    count = len(risk.positions)
    yield Figure("Value", amount(risk.value), f"{count:,} position{'s' * (count > 1)}")
    if risk.no_var:
        yield Figure("Cash delta", amount(risk.greeks["cash_delta"]), "delta times spot")
        yield Figure("Vega", amount(risk.greeks["vega"]), "for one point")
        yield Figure("Worst stress", amount(risk.stress["pnl"].min()), _worst_point(risk))
        return
    summary = risk.summary
    for label, key in ("VaR", "var"), ("Expected shortfall", "es"):
        remark = f"± {amount(summary[f'{key}_error'])}"
        before = getattr(risk.previous, key, None)
        if before is not None:
            remark += f"; was {amount(before)}"
        yield Figure(label, amount(summary[key]), remark)


def _further_figures(risk: BookRisk) -> Iterator[Figure]:
    if stressed := risk.stressed:
        yield Figure("Stressed VaR", amount(stressed.var), f"{stressed.start} to {stressed.end}")
        yield Figure("Stressed ES", amount(stressed.es), f"{len(stressed.scenarios):,} past moves")
    if risk.what_if is not None:
        after = risk.what_if.iloc[0]
        yield Figure("ES with the trades", amount(after["es"]), f"VaR {amount(after['var'])}")
    if hedge := risk.hedge:
        yield Figure("ES hedged", amount(hedge.es), f"{amount(hedge.es_held_out)} on days held out")


def _scenarios(risk: BookRisk) -> dict[str, Any]:
    """All that the page shows of the engine's scenarios."""
    title = "Worst scenarios: past days as they were"
    note = "Each applies the relative moves from its date to today's market."
    moves = ["spot_move_", "vol_move_"]
    if risk.forecast.rescaled:
        title = "Worst scenarios: past days, rescaled to today's volatility"
        note = (
            "These are not the moves that happened. Each takes the pattern of its date, at the "
            "size that the engine gives it today."
        )
        moves.insert(1, "past_spot_move_")
    note += " Vol is the change at 30 days and at the money, in points."
    return {
        "facts": _facts(risk),
        "drivers": _drivers(risk),
        "histogram": _histogram(risk),
        "worst": _days(risk, risk.worst, moves, title, note),
    }


def _facts(risk: BookRisk) -> str:
    sources = risk.positions["mark_source"].value_counts()
    return (
        f"Losses up to {risk.forecast.horizon_date}, from {len(risk.scenarios):,} scenarios that "
        f"are worth {risk.independent_scenarios:,.0f} independent ones. ± is a standard error, "
        "and leaves out any error of the model. Marks: "
        f"{', '.join(f'{count:,} {source}' for source, count in sources.items())}."
    )


def _drivers(risk: BookRisk) -> list[tuple[str, str, float]]:
    """Label, amount, and share of the largest."""
    parts = risk.drivers.set_index("driver")["es_contribution"]
    parts = parts[(parts.round(2) != 0) | parts.index.isin(["spot", "volatility"])]
    largest = parts.abs().max() or 1.0
    return [(_DRIVERS[name], money(parts)(part), part / largest) for name, part in parts.items()]


def _histogram(risk: BookRisk) -> dict[str, Any]:
    """Places run from 0 to 1. Heights are logarithmic, so that the tail shows."""
    pnl = risk.scenarios["pnl"].to_numpy()
    margin = max(0.01 * np.ptp(pnl), 0.01)
    low, high = min(pnl.min(), 0) - margin, max(pnl.max(), 0) + margin
    counts, edges = np.histogram(pnl, _BINS, (low, high))
    heights = np.log1p(counts) / np.log1p(counts.max())
    total = risk.portfolios.iloc[0]
    in_tail = (edges[1:] + edges[:-1]) / 2 < -total["var"]
    lines = {"ES": -total["es"], "VaR": -total["var"]}
    return {
        "bars": list(zip(heights.tolist(), in_tail.tolist(), strict=True)),
        "lines": {name: (at - low) / (high - low) for name, at in lines.items()},
        "zero": -low / (high - low),
        "ends": (amount(pnl.min()), amount(pnl.max())),
    }


def _parts(risk: BookRisk) -> Iterator[Table]:
    """Portfolios, underlyings and positions, by their part of ES or else by value."""
    order = "value" if risk.no_var else "es_contribution"

    def largest(frame: pd.DataFrame, columns: list[str], title: str, note: str) -> Table:
        frame = frame.sort_values(order, ascending=False, kind="stable")
        known = [name for name in columns if name in frame or name == "position"]
        return extremes(frame, known, title, note, f"{title.lower()}.csv")

    note = "VaR and ES are stand-alone. Parts of ES add up to the book's; a hedge's is negative."
    note = "" if risk.no_var else note
    if len(risk.portfolios) > 2:
        yield largest(risk.portfolios[1:], ["portfolio", *_RISK], "Portfolios", note)
        note = ""
    yield largest(risk.underlyings, ["underlying", *_RISK], "Underlyings", note)
    amounts = ["value", "es_contribution", "cash_delta", "vega"]
    yield largest(risk.positions, [*position_columns(risk.positions), *amounts], "Positions", "")


def _trades(risk: BookRisk) -> Iterator[Table]:
    if risk.what_if is not None:
        note = "The book with all the trades, and then with each proposal alone."
        yield table_of(risk.what_if, "What if", note)
    if hedge := risk.hedge:
        trades = hedge.trades.assign(trade=contract_names(hedge.trades)).query("quantity != 0")
        trades["quantity"] = trades["quantity"].round(3)
        note = f"They cost {amount(hedge.cost)}, and leave a VaR of {amount(hedge.var)}."
        yield table_of(trades[["trade", "quantity", "price", "cost"]], "The hedge", note)


def _main_underlyings(risk: BookRisk) -> list[str]:
    underlyings = risk.underlyings.set_index("underlying")
    sizes = underlyings["vega" if risk.no_var else "es"].abs()
    return list(sizes.nlargest(_UNDERLYINGS).index)


def _vega(risk: BookRisk) -> Iterator[_Heat]:
    parts = dict(list(risk.vega.groupby("underlying")))
    shown = {name: parts[name] for name in _main_underlyings(risk) if name in parts}
    for title, rows in [("All underlyings", risk.vega)] * (
        len(parts) > len(shown) or len(parts) > 1
    ) + list(shown.items()):
        table = rows.pivot_table("vega", "expiry", "strike", "sum")
        table = table.reindex([name for name in EXPIRIES if name in table.index], columns=STRIKES)
        table = table.assign(all=table.sum(axis=1))
        table.loc["all"] = table.sum(min_count=1)
        yield _heat(table, title, "up to")


def _grid(risk: BookRisk) -> _Heat:
    table = risk.stress.pivot(index="vol_move", columns="spot_move", values="pnl")[::-1]
    table = table.rename(index=lambda v: f"{100 * v:+g} points", columns="{:+.0%}".format)
    return _heat(table, "Instant moves of every underlying", "volatility \\ spot")


def _worst_point(risk: BookRisk) -> str:
    worst = risk.stress.nsmallest(1, "pnl").iloc[0]
    return f"spot {worst['spot_move']:+.0%}, volatility {100 * worst['vol_move']:+g}"


def _stress_tables(risk: BookRisk) -> Iterator[Table]:
    if stressed := risk.stressed:
        title = f"Worst days from {stressed.start} to {stressed.end}"
        worst = stressed.scenarios.nsmallest(ROWS, "pnl")
        note = "Relative moves as they were, on today's market."
        yield _days(risk, worst, ["spot_move_", "vol_move_"], title, note)
    if risk.shocks is not None:
        parts = [f"pnl_{name}" for name in _main_underlyings(risk)] * (len(risk.underlyings) > 1)
        dated = ["date"] * bool(risk.shocks["date"].notna().any())
        yield table_of(risk.shocks[["name", *dated, "pnl", *parts]], "Your scenarios", "")


def _stress_positions(risk: BookRisk) -> Table:
    grid = f"pnl_{_worst_point(risk)}:"
    table = risk.stress_positions.sort_values("grid_pnl", kind="stable")
    worst_shocks = table.filter(regex="^pnl_").sum().nsmallest(_SHOCKS).index
    columns = [*position_columns(table), grid, *worst_shocks]
    columns += list(table.filter(["stressed_es_contribution"]))
    note = "Losses at the book's worst point of the grid come first."
    table = table.rename(columns={"grid_pnl": grid})
    return extremes(table, columns, "Stress by position", note, "stress_positions.csv")


def _proxies(risk: BookRisk) -> Table | None:
    if risk.proxies.empty:
        return None
    table = risk.proxies.sort_values("moves", ascending=False, kind="stable")
    table = table.assign(choice=np.where(table["given"], "given", "chosen"))
    columns = ["underlying", "proxy", "choice", "moves", "beta", "correlation", "residual_vol"]
    note = "A missing move is the proxy's times beta, plus one of the underlying's own residuals."
    if len(table) > ROWS:
        note += f" The {ROWS} with most moves, of {len(table):,}; proxies.csv has all."
    return table_of(table[columns].head(ROWS), "Proxies", note)


def _days(
    risk: BookRisk, scenarios: pd.DataFrame, moves: list[str], title: str, note: str
) -> Table:
    """The first scenarios, with the columns that begin with ``moves`` for the main underlyings."""
    if len(risk.underlyings) > 1:
        moves = ["pnl_", *moves]
    columns = [move + name for name in _main_underlyings(risk) for move in moves]
    columns += [name for name in scenarios if name.startswith("fx_move_")][:_UNDERLYINGS]
    return table_of(scenarios.filter(["date", "pnl", *columns]).head(ROWS), title, note)


def _heat(table: pd.DataFrame, title: str, corner: str) -> _Heat:
    inner = table.drop(index="all", columns="all", errors="ignore")
    shades = (inner / (np.nanmax(inner.abs()) or 1.0)).reindex_like(table).fillna(0.0)
    texts = table.map(money(table), na_action="ignore").astype(object).fillna("")
    cells = [list(zip(texts.loc[row], shades.loc[row], strict=True)) for row in table.index]
    return _Heat(title, corner, list(table.columns), list(zip(table.index, cells, strict=True)))
