"""The tables of a book's page, as text."""

from collections.abc import Callable
from typing import Any, TypeAlias

import pandas as pd
from pandas.api.types import is_numeric_dtype

from nsde_risk.io.books.reader import contract_names
from nsde_risk.report.cells import Table
from nsde_risk.risk.books.result import amount

ROWS = 10
"""A long table shows this many of its rows from each end."""
Style: TypeAlias = Callable[[Any], str]

_MOST_ROWS = 50
_HEADINGS = {
    "var": "VaR",
    "es": "ES",
    "pnl": "P&L",
    "es_contribution": "part of ES",
    "var_change": "change in VaR",
    "es_change": "change in ES",
    "stressed_es_contribution": "part of stressed ES",
    "fx": "exchange rates",
    "greeks_estimate": "Greeks' estimate",
    "moves": "moves filled",
    "residual_vol": "residual volatility",
}
_PLAIN: dict[str, Style] = {
    "date": "{:%F}".format,
    "quantity": "{:,.10g}".format,
    "price": amount,
    "moves": "{:,}".format,
    "residual_vol": "{:.0%}".format,
}
_MOVES: dict[str, tuple[str, Style | None]] = {
    "pnl_": ("{} P&L", None),
    "spot_move_": ("{} spot", "{:+.1%}".format),
    "past_spot_move_": ("{} spot as it was", "{:+.1%}".format),
    "vol_move_": ("{} vol", lambda move: f"{100 * move:+z.1f}"),
    "fx_move_": ("{} rate", "{:+.1%}".format),
}


def table_of(frame: pd.DataFrame, title: str, note: str, breaks: set[int] | None = None) -> Table:
    """Format each column by its name. ``breaks`` are the rows that start a group."""
    if len(frame) > _MOST_ROWS:
        note = f"{note} The first {_MOST_ROWS} of {len(frame):,}."
        frame = frame[:_MOST_ROWS]
    in_money = money(frame.select_dtypes("number").drop(columns=list(_PLAIN), errors="ignore"))
    headings = []
    columns = []
    for name, cells in frame.items():
        heading = _HEADINGS.get(name, name.replace("_", " "))
        style = _PLAIN.get(name, in_money if is_numeric_dtype(cells) else str)
        for prefix, (pattern, own) in _MOVES.items():
            if name.startswith(prefix):
                heading = pattern.format(name.removeprefix(prefix))
                style = own or in_money
        headings.append(heading)
        columns.append(["" if pd.isna(cell) else style(cell) for cell in cells])
    rows = [list(row) for row in zip(*columns, strict=True)]
    numeric = [is_numeric_dtype(cells) for _, cells in frame.items()]
    return Table(title, note.strip(), headings, numeric, rows, breaks or set(), folded=False)


def extremes(frame: pd.DataFrame, columns: list[str], title: str, note: str, file: str) -> Table:
    """These columns of a sorted table. Of many rows, only those at either end.

    A column ``position`` names each row's contract. ``file`` has all the rows.
    """
    breaks = None
    if len(frame) > 2 * ROWS:
        note += f" The {ROWS} largest and smallest of {len(frame):,}; {file} has all."
        frame = pd.concat([frame[:ROWS], frame[-ROWS:]])
        breaks = {ROWS}
    if "position" in columns:
        frame = frame.assign(position=contract_names(frame))
    return table_of(frame[columns], title, note, breaks)


def position_columns(positions: pd.DataFrame) -> list[str]:
    """The columns that tell positions apart."""
    if positions["portfolio"].nunique() > 1:
        return ["position", "portfolio", "quantity"]
    return ["position", "quantity"]


def money(amounts: pd.DataFrame | pd.Series) -> Style:
    """One precision for a whole table, so that sizes can be compared at a glance."""
    return ("{:z,.0f}" if (amounts.abs() >= 10_000).any(axis=None) else "{:z,.2f}").format
