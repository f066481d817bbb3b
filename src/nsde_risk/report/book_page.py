"""One page for a book. It has no script and no image file, and shows every name as text."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from nsde_risk.io.books.reader import contract_names
from nsde_risk.io.contracts.assumed import assumed_terms
from nsde_risk.report.book_morning import (
    KeyFigure,
    change_tables,
    limit_rows,
    morning_figures,
    pnl_by_position,
    record_chart,
)
from nsde_risk.report.book_scenarios import main_underlyings, scenario_table, scenario_view
from nsde_risk.report.book_tables import (
    SHOWN_ROWS,
    book_table,
    extremes_table,
    money_formatter,
    position_columns,
)
from nsde_risk.report.book_warnings import grouped_warnings
from nsde_risk.report.cells import TextTable
from nsde_risk.report.pages import write_page
from nsde_risk.risk.books.formats import amount
from nsde_risk.risk.books.result import BookRisk
from nsde_risk.risk.books.vega import EXPIRIES, STRIKES

_SHOWN_SHOCKS = 4
"""This many of the user's scenarios, the worst, get a column in the stress by position."""
_RISK_COLUMNS = [
    "value",
    "var",
    "es",
    "es_contribution",
    "cash_delta",
    "cash_gamma",
    "vega",
    "theta",
]


@dataclass(frozen=True)
class _HeatTable:
    """A table of amounts whose cells are shaded by their size.

    Attributes:
        corner: the heading of the rows' labels.
        rows: each one's label, and for each cell its text and a shade from -1 to 1.
    """

    title: str
    corner: str
    headings: list[str]
    rows: list[tuple[str, list[tuple[str, float]]]]


def write_book_page(risk: BookRisk, path: Path) -> None:
    """Fill ``book.html.j2``. A part that is empty or None is left off the page."""
    limits, limits_note = limit_rows(risk)
    write_page(
        path,
        "book.html.j2",
        title=risk.forecast.book,
        subtitle=risk.title.removesuffix(" (synthetic market)"),
        synthetic=risk.forecast.synthetic,
        warnings=grouped_warnings(risk),
        figures=[*_main_figures(risk), *morning_figures(risk)],
        further_figures=list(_further_figures(risk)),
        schedule=risk.schedule_lines,
        changes=list(change_tables(risk)),
        limits=limits,
        limits_note=limits_note,
        record=record_chart(risk.record),
        pnl_positions=pnl_by_position(risk),
        scenarios=scenario_view(risk),
        breakdowns=list(_breakdown_tables(risk)),
        trades=list(_trade_tables(risk)),
        vega=list(_vega_tables(risk)),
        stress_tables=list(_stress_tables(risk)),
        stress_grid=_stress_grid(risk),
        stress_positions=_stress_by_position(risk),
        proxies=_proxy_table(risk),
        assumed=assumed_terms(risk.positions["underlying"]),
    )


def _main_figures(risk: BookRisk) -> Iterator[KeyFigure]:
    """Yield the value, VaR and ES. Without a VaR, Greeks and stress take the last two's place."""
    count = len(risk.positions)
    noun = "positions" if count > 1 else "position"
    yield KeyFigure("Value", amount(risk.value), f"{count:,} {noun}")
    if risk.no_var:
        yield KeyFigure("Cash delta", amount(risk.greeks["cash_delta"]), "delta times spot")
        yield KeyFigure("Vega", amount(risk.greeks["vega"]), "for one point")
        yield KeyFigure("Worst stress", amount(risk.stress["pnl"].min()), _worst_grid_point(risk))
        return
    summary = risk.summary
    for label, key in ("VaR", "var"), ("Expected shortfall", "es"):
        remark = f"± {amount(summary[f'{key}_error'])}"
        previous_value = getattr(risk.previous, key, None)
        if previous_value is not None:
            remark += f"; was {amount(previous_value)}"
        yield KeyFigure(label, amount(summary[key]), remark)


def _further_figures(risk: BookRisk) -> Iterator[KeyFigure]:
    """Yield the risk in the stress period, with the proposed trades, and hedged, if asked for."""
    stressed = risk.stressed
    if stressed is not None:
        moves = len(stressed.scenarios)
        yield KeyFigure("Stressed VaR", amount(stressed.var), f"{stressed.start} to {stressed.end}")
        yield KeyFigure("Stressed ES", amount(stressed.es), f"{moves:,} past moves")
    if risk.what_if is not None:
        after = risk.what_if.iloc[0]
        yield KeyFigure("ES with the trades", amount(after["es"]), f"VaR {amount(after['var'])}")
    if risk.hedge is not None:
        remark = f"{amount(risk.hedge.es_held_out)} on days held out"
        yield KeyFigure("ES hedged", amount(risk.hedge.es), remark)


def _breakdown_tables(risk: BookRisk) -> Iterator[TextTable]:
    """Yield portfolios, underlyings and positions, sorted by their part of ES or else by value."""
    sort_column = "value" if risk.no_var else "es_contribution"

    def ranked(frame: pd.DataFrame, columns: list[str], title: str, note: str = "") -> TextTable:
        frame = frame.sort_values(sort_column, ascending=False, kind="stable")
        available = [name for name in columns if name in frame or name == "position"]
        return extremes_table(frame, available, title, note, file=f"{title.lower()}.csv")

    note = "VaR and ES are stand-alone. Parts of ES add up to the book's; a hedge's is negative."
    if risk.no_var:
        note = ""
    portfolios = risk.portfolios[1:]  # the first row is the whole book
    if len(portfolios) > 1:
        yield ranked(portfolios, ["portfolio", *_RISK_COLUMNS], "Portfolios", note)
        note = ""
    yield ranked(risk.underlyings, ["underlying", *_RISK_COLUMNS], "Underlyings", note)
    amounts = ["value", "es_contribution", "cash_delta", "vega"]
    yield ranked(risk.positions, [*position_columns(risk.positions), *amounts], "Positions")


def _trade_tables(risk: BookRisk) -> Iterator[TextTable]:
    """Yield the effect of the proposed trades and the trades of the hedge, if asked for."""
    if risk.what_if is not None:
        note = "The book with all the trades, and then with each proposal alone."
        yield book_table(risk.what_if, "What if", note)
    hedge = risk.hedge
    if hedge is not None:
        trades = hedge.trades.assign(trade=contract_names(hedge.trades)).query("quantity != 0")
        trades["quantity"] = trades["quantity"].round(3)
        note = f"They cost {amount(hedge.cost)}, and leave a VaR of {amount(hedge.var)}."
        yield book_table(trades[["trade", "quantity", "price", "cost"]], "The hedge", note)


def _vega_tables(risk: BookRisk) -> Iterator[_HeatTable]:
    """Yield the vega of each main underlying, after that of all if they would not show it."""
    vega_by_name = dict(list(risk.vega.groupby("underlying")))
    names = [name for name in main_underlyings(risk) if name in vega_by_name]
    if len(vega_by_name) > 1 or len(vega_by_name) > len(names):
        yield _vega_table(risk.vega, "All underlyings")
    for name in names:
        yield _vega_table(vega_by_name[name], name)


def _vega_table(vega: pd.DataFrame, title: str) -> _HeatTable:
    """Sum vega by expiry and strike, with a row and a column of totals."""
    table = vega.pivot_table(values="vega", index="expiry", columns="strike", aggfunc="sum")
    expiries = [name for name in EXPIRIES if name in table.index]
    table = table.reindex(index=expiries, columns=STRIKES)
    table = table.assign(all=table.sum(axis=1))
    table.loc["all"] = table.sum(min_count=1)
    return _heat_table(table, title, corner="up to")


def _stress_grid(risk: BookRisk) -> _HeatTable:
    table = risk.stress.pivot(index="vol_move", columns="spot_move", values="pnl")[::-1]
    table = table.rename(index=lambda move: f"{100 * move:+g} points", columns="{:+.0%}".format)
    return _heat_table(table, "Instant moves of every underlying", corner="volatility \\ spot")


def _worst_grid_point(risk: BookRisk) -> str:
    worst = risk.stress.nsmallest(1, "pnl").iloc[0]
    return f"spot {worst['spot_move']:+.0%}, volatility {100 * worst['vol_move']:+g}"


def _stress_tables(risk: BookRisk) -> Iterator[TextTable]:
    """Yield the worst days of the stress period and the user's own scenarios, if asked for."""
    stressed = risk.stressed
    if stressed is not None:
        title = f"Worst days from {stressed.start} to {stressed.end}"
        worst = stressed.scenarios.nsmallest(SHOWN_ROWS, "pnl")
        note = "Relative moves as they were, on today's market."
        yield scenario_table(risk, worst, ["spot_move_", "vol_move_"], title, note)
    if risk.shocks is not None:
        has_dates = risk.shocks["date"].notna().any()
        columns = ["name", "date", "pnl"] if has_dates else ["name", "pnl"]
        if len(risk.underlyings) > 1:
            columns += [f"pnl_{name}" for name in main_underlyings(risk)]
        yield book_table(risk.shocks[columns], "Your scenarios")


def _stress_by_position(risk: BookRisk) -> TextTable:
    """Format each position's P&L at the worst grid point and in the user's worst scenarios."""
    table = risk.stress_positions.sort_values("grid_pnl", kind="stable")
    worst_shocks = table.filter(regex="^pnl_").sum().nsmallest(_SHOWN_SHOCKS).index
    # The prefix gives it a heading like those of the scenarios' columns.
    grid_column = f"pnl_{_worst_grid_point(risk)}:"
    table = table.rename(columns={"grid_pnl": grid_column})
    columns = [*position_columns(table), grid_column, *worst_shocks]
    if "stressed_es_contribution" in table:
        columns.append("stressed_es_contribution")
    note = "Losses at the book's worst point of the grid come first."
    return extremes_table(table, columns, "Stress by position", note, file="stress_positions.csv")


def _proxy_table(risk: BookRisk) -> TextTable | None:
    """Format the proxies that filled the most moves, or return None if none were used."""
    if risk.proxies.empty:
        return None
    table = risk.proxies.sort_values("moves", ascending=False, kind="stable")
    table = table.assign(choice=np.where(table["given"], "given", "chosen"))
    columns = ["underlying", "proxy", "choice", "moves", "beta", "correlation", "residual_vol"]
    note = "A missing move is the proxy's times beta, plus one of the underlying's own residuals."
    if len(table) > SHOWN_ROWS:
        note += f" The {SHOWN_ROWS} with most moves, of {len(table):,}; proxies.csv has all."
    return book_table(table[columns].head(SHOWN_ROWS), "Proxies", note)


def _heat_table(table: pd.DataFrame, title: str, corner: str) -> _HeatTable:
    """Shade each amount by its share of the largest. Totals, named ``all``, get no shade."""
    without_totals = table.drop(index="all", columns="all", errors="ignore")
    largest = np.nanmax(without_totals.abs()) or 1.0
    shades = (without_totals / largest).reindex_like(table).fillna(0.0)
    texts = table.map(money_formatter(table), na_action="ignore").astype(object).fillna("")
    rows = []
    for label in table.index:
        cells = list(zip(texts.loc[label], shades.loc[label], strict=True))
        rows.append((label, cells))
    return _HeatTable(title, corner, list(table.columns), rows)
