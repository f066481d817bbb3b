"""How the tables of a book's page are formatted and cut to length."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import pandas as pd
from pandas.api.types import is_numeric_dtype

from nsde_risk.io.books.reader import contract_names
from nsde_risk.report.cells import TextTable
from nsde_risk.risk.books.formats import amount

SHOWN_ROWS = 10
"""A long sorted table shows this many of its first rows, or this many from each end."""
Formatter: TypeAlias = Callable[[Any], str]


class _PrefixedColumn(NamedTuple):
    """The look of the columns that are named by a prefix and an underlying, currency or scenario.

    Attributes:
        heading: has a place for what follows the prefix.
        formatter: None for amounts of money.
    """

    heading: str
    formatter: Formatter | None


_MAX_ROWS = 50
_NO_DECIMALS_FROM = 10_000
"""A table that has an amount this large shows all its amounts without decimals."""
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
_FORMATTERS: dict[str, Formatter] = {
    "date": "{:%F}".format,
    "quantity": "{:,.10g}".format,
    "price": amount,
    "moves": "{:,}".format,
    "residual_vol": "{:.0%}".format,
}
"""For the columns that do not share the precision of the table's amounts."""
_PREFIXED_COLUMNS = {
    "pnl_": _PrefixedColumn("{} P&L", None),
    "spot_move_": _PrefixedColumn("{} spot", "{:+.1%}".format),
    "past_spot_move_": _PrefixedColumn("{} spot as it was", "{:+.1%}".format),
    "vol_move_": _PrefixedColumn("{} vol", lambda move: f"{100 * move:+z.1f}"),
    "fx_move_": _PrefixedColumn("{} rate", "{:+.1%}".format),
}


def book_table(
    frame: pd.DataFrame, title: str, note: str = "", breaks: set[int] | None = None
) -> TextTable:
    """Format each column by its name. ``breaks`` are the rows that start a group."""
    if len(frame) > _MAX_ROWS:
        note = f"{note} The first {_MAX_ROWS} of {len(frame):,}."
        frame = frame[:_MAX_ROWS]
    amounts = frame.select_dtypes("number").drop(columns=list(_FORMATTERS), errors="ignore")
    format_money = money_formatter(amounts)
    headings = []
    columns = []
    for name, values in frame.items():
        heading = _HEADINGS.get(name, name.replace("_", " "))
        formatter = _FORMATTERS.get(name, format_money if is_numeric_dtype(values) else str)
        for prefix, look in _PREFIXED_COLUMNS.items():
            if name.startswith(prefix):
                heading = look.heading.format(name.removeprefix(prefix))
                formatter = look.formatter or format_money
        headings.append(heading)
        columns.append(["" if pd.isna(value) else formatter(value) for value in values])
    return TextTable(
        title=title,
        note=note.strip(),
        headings=headings,
        numeric=[is_numeric_dtype(values) for _, values in frame.items()],
        rows=[list(row) for row in zip(*columns, strict=True)],
        breaks=breaks or set(),
        folded=False,
    )


def extremes_table(
    frame: pd.DataFrame, columns: list[str], title: str, note: str, file: str
) -> TextTable:
    """Format some columns of a sorted table. Of many rows, only those at either end are kept.

    Args:
        columns: may include ``position``, which is then added and names each row's contract.
        file: the CSV file to which the note points for all the rows.
    """
    breaks = None
    if len(frame) > 2 * SHOWN_ROWS:
        note += f" The {SHOWN_ROWS} largest and smallest of {len(frame):,}; {file} has all."
        frame = pd.concat([frame[:SHOWN_ROWS], frame[-SHOWN_ROWS:]])
        breaks = {SHOWN_ROWS}
    if "position" in columns:
        frame = frame.assign(position=contract_names(frame))
    return book_table(frame[columns], title, note, breaks)


def position_columns(positions: pd.DataFrame) -> list[str]:
    """Return the columns that tell positions apart."""
    if positions["portfolio"].nunique() > 1:
        return ["position", "portfolio", "quantity"]
    return ["position", "quantity"]


def money_formatter(amounts: pd.DataFrame | pd.Series) -> Formatter:
    """Return one format for all these amounts, so that their sizes can be compared at a glance."""
    has_large_amount = (amounts.abs() >= _NO_DECIMALS_FROM).any(axis=None)
    return "{:z,.0f}".format if has_large_amount else "{:z,.2f}".format
