"""One page for a book. It has no script and no image file, and shows every name as text."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from nsde_risk.io.books.reader import contract_names
from nsde_risk.report.cells import Table
from nsde_risk.report.pages import write_page
from nsde_risk.risk.books.result import BookRisk, amount
from nsde_risk.risk.books.vega import EXPIRIES, STRIKES

_ROWS, _MOST_ROWS, _UNDERLYINGS, _BINS = 10, 50, 4, 60
_DRIVERS = {
    "spot": "spot alone",
    "volatility": "volatility, curves and joint moves",
    "time": "time alone",
    "fx": "exchange rates alone",
    "unexplained": "quotes, beyond any surface",
}
_HEADINGS = {"var": "VaR", "es": "ES", "pnl": "P&L", "es_contribution": "part of ES"}
_HEADINGS |= {"var_change": "change in VaR", "es_change": "change in ES"}
_RISK = ["value", "var", "es", "es_contribution", "cash_delta", "cash_gamma", "vega", "theta"]
_Style = Callable[[Any], str]
_PLAIN: dict[str, _Style] = {"date": "{:%F}".format, "quantity": "{:,.10g}".format, "price": amount}
_MOVES: dict[str, tuple[str, _Style | None]] = {
    "pnl_": ("{} P&L", None),
    "spot_move_": ("{} spot", "{:+.1%}".format),
    "vol_move_": ("{} vol", lambda move: f"{100 * move:+.1f}"),
    "fx_move_": ("{} rate", "{:+.1%}".format),
}


@dataclass(frozen=True)
class _Heat:
    """A table of amounts: each row has its label, and each cell its text and a shade in [-1, 1]."""

    title: str
    corner: str
    headings: list[str]
    rows: list[tuple[str, list[tuple[str, float]]]]


def write_book_page(risk: BookRisk, path: Path) -> None:
    write_page(
        path,
        "book.html.j2",
        title=risk.title.removesuffix(" (synthetic market)"),
        synthetic=risk.forecast.synthetic,
        warnings=risk.warnings,
        figures=list(_figures(risk)),
        facts=_facts(risk),
        drivers=_drivers(risk),
        histogram=_histogram(risk),
        parts=list(_parts(risk)),
        trades=list(_trades(risk)),
        vega=list(_vega(risk)),
        worst=_days(risk, risk.worst, "Worst scenarios", _WORST_NOTE),
        past=list(_stress_tables(risk)),
        grid=_grid(risk),
    )


_WORST_NOTE = (
    "Each replays the moves from its date, at the size that the engine gives them today. "
    "Vol is the change at 30 days and at the money, in points."
)


def _figures(risk: BookRisk) -> Iterator[tuple[str, str, str]]:
    """Label, amount and remark."""
    count = len(risk.positions)
    yield "Value", amount(risk.value), f"{count:,} position{'s' * (count > 1)}"
    yield "VaR", amount(risk.var), f"± {amount(risk.var_error)}"
    yield "Expected shortfall", amount(risk.es), f"± {amount(risk.es_error)}"
    if stressed := risk.stressed:
        yield "Stressed VaR", amount(stressed.var), f"{stressed.start} to {stressed.end}"
        yield "Stressed ES", amount(stressed.es), f"{len(stressed.scenarios):,} past moves"
    if risk.what_if is not None:
        after = risk.what_if.iloc[0]
        yield "ES with the trades", amount(after["es"]), f"VaR {amount(after['var'])}"
    if hedge := risk.hedge:
        yield "ES hedged", amount(hedge.es), f"{amount(hedge.es_held_out)} on days held out"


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
    return [(_DRIVERS[name], _money(parts)(part), part / largest) for name, part in parts.items()]


def _histogram(risk: BookRisk) -> dict[str, Any]:
    """Places run from 0 to 1. Heights are logarithmic, so that the tail shows."""
    pnl = risk.scenarios["pnl"].to_numpy()
    margin = max(0.01 * np.ptp(pnl), 0.01)
    low, high = min(pnl.min(), 0) - margin, max(pnl.max(), 0) + margin
    counts, edges = np.histogram(pnl, _BINS, (low, high))
    heights = np.log1p(counts) / np.log1p(counts.max())
    in_tail = (edges[1:] + edges[:-1]) / 2 < -risk.var
    lines = {"ES": -risk.es, "VaR": -risk.var}
    return {
        "bars": list(zip(heights.tolist(), in_tail.tolist(), strict=True)),
        "lines": {name: (at - low) / (high - low) for name, at in lines.items()},
        "zero": -low / (high - low),
        "ends": (amount(pnl.min()), amount(pnl.max())),
    }


def _parts(risk: BookRisk) -> Iterator[Table]:
    note = "VaR and ES are stand-alone. Parts of ES add up to the book's; a hedge's is negative."
    if len(risk.portfolios) > 2:
        yield _largest(risk.portfolios[1:][["portfolio", *_RISK]], "Portfolios", note)
        note = ""
    yield _largest(risk.underlyings[["underlying", *_RISK]], "Underlyings", note)
    named = ["portfolio"] * (len(risk.portfolios) > 2)
    columns = ["position", *named, "quantity", "value", "es_contribution", "cash_delta", "vega"]
    yield _largest(
        risk.positions, "Positions", "", lambda rows: rows.assign(position=contract_names)[columns]
    )


def _largest(
    frame: pd.DataFrame,
    title: str,
    note: str,
    shown: Callable[[pd.DataFrame], pd.DataFrame] = lambda rows: rows,
) -> Table:
    """By part of ES. Of many rows, those that add most and those that hedge most."""
    frame = frame.sort_values("es_contribution", ascending=False, kind="stable")
    if len(frame) <= 2 * _ROWS:
        return _table(shown(frame), title, note)
    note += f" The {_ROWS} largest and smallest of {len(frame):,}; {title.lower()}.csv has all."
    return _table(shown(pd.concat([frame[:_ROWS], frame[-_ROWS:]])), title, note, breaks={_ROWS})


def _trades(risk: BookRisk) -> Iterator[Table]:
    if risk.what_if is not None:
        note = "The book with all the trades, and then with each proposal alone."
        yield _table(risk.what_if, "What if", note)
    if hedge := risk.hedge:
        trades = hedge.trades.assign(trade=contract_names(hedge.trades)).query("quantity != 0")
        trades["quantity"] = trades["quantity"].round(3)
        note = f"They cost {amount(hedge.cost)}, and leave a VaR of {amount(hedge.var)}."
        yield _table(trades[["trade", "quantity", "price", "cost"]], "The hedge", note)


def _main_underlyings(risk: BookRisk) -> list[str]:
    return list(risk.underlyings.nlargest(_UNDERLYINGS, "es")["underlying"])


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


def _stress_tables(risk: BookRisk) -> Iterator[Table]:
    if stressed := risk.stressed:
        title = f"Worst days from {stressed.start} to {stressed.end}"
        worst = stressed.scenarios.nsmallest(_ROWS, "pnl")
        yield _days(risk, worst, title, "Relative moves as they were, on today's market.")
    if risk.shocks is not None:
        parts = [f"pnl_{name}" for name in _main_underlyings(risk)] * (len(risk.underlyings) > 1)
        dated = ["date"] * bool(risk.shocks["date"].notna().any())
        yield _table(risk.shocks[["name", *dated, "pnl", *parts]], "Your scenarios", "")


def _days(risk: BookRisk, scenarios: pd.DataFrame, title: str, note: str) -> Table:
    moves = ["pnl_"] * (len(risk.underlyings) > 1) + ["spot_move_", "vol_move_"]
    columns = [move + name for name in _main_underlyings(risk) for move in moves]
    columns += [name for name in scenarios if name.startswith("fx_move_")][:_UNDERLYINGS]
    return _table(scenarios[["date", "pnl", *columns]].head(_ROWS), title, note)


def _table(frame: pd.DataFrame, title: str, note: str, breaks: set[int] | None = None) -> Table:
    if len(frame) > _MOST_ROWS:
        note, frame = f"{note} The first {_MOST_ROWS} of {len(frame):,}.", frame[:_MOST_ROWS]
    money = _money(frame.select_dtypes("number").drop(columns=list(_PLAIN), errors="ignore"))
    headings, columns = [], []
    for name, cells in frame.items():
        heading = _HEADINGS.get(name, name.replace("_", " "))
        style = _PLAIN.get(name, money if is_numeric_dtype(cells) else str)
        for prefix, (pattern, own) in _MOVES.items():
            if name.startswith(prefix):
                heading, style = pattern.format(name.removeprefix(prefix)), own or money
        headings.append(heading)
        columns.append(["" if pd.isna(cell) else style(cell) for cell in cells])
    rows = [list(row) for row in zip(*columns, strict=True)]
    numeric = [is_numeric_dtype(cells) for _, cells in frame.items()]
    return Table(title, note.strip(), headings, numeric, rows, breaks or set(), folded=False)


def _money(amounts: pd.DataFrame | pd.Series) -> _Style:
    """One precision for a whole table, so that sizes can be compared at a glance."""
    return ("{:z,.0f}" if (amounts.abs() >= 10_000).any(axis=None) else "{:z,.2f}").format


def _heat(table: pd.DataFrame, title: str, corner: str) -> _Heat:
    inner = table.drop(index="all", columns="all", errors="ignore")
    shades = (inner / (np.nanmax(inner.abs()) or 1.0)).reindex_like(table).fillna(0.0)
    texts = table.map(_money(table), na_action="ignore").astype(object).fillna("")
    cells = [list(zip(texts.loc[row], shades.loc[row], strict=True)) for row in table.index]
    return _Heat(title, corner, list(table.columns), list(zip(table.index, cells, strict=True)))
