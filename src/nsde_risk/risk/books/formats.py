"""The tables of a book's result as printed text, and as the plain values of ``risk.json``."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from nsde_risk.io.books.reader import contract_names

_PRINTED_ROWS = 20
"""The most rows of a table that are printed."""


def amount(value: float) -> str:
    """Write an amount of money: whole from 1,000 on, and with two decimals below that."""
    if abs(value) >= 1000:
        return f"{value:,.0f}"
    return f"{round(value, 2) + 0.0:.2f}"  # adding zero turns -0.00 into 0.00


def table_text(table: pd.DataFrame, row_noun: str = "") -> str:
    """Write the first rows of a table, and then how many more ``row_noun`` there are."""
    text = str(table.head(_PRINTED_ROWS).to_string(index=False, float_format=amount))
    hidden = len(table) - _PRINTED_ROWS
    if hidden <= 0:
        return text
    return f"{text}\nand {hidden:,} more {row_noun}".rstrip()


def parts_text(parts: Mapping[str, float]) -> str:
    """Write named amounts on one line, such as ``spot 1,200, time -35.00``."""
    return ", ".join(f"{name} {amount(part)}" for name, part in parts.items())


def trades_text(trades: pd.DataFrame) -> str:
    """Write the trades of a hedge, leaving out the instruments that it does not use."""
    traded = trades.assign(trade=contract_names(trades)).query("quantity != 0")
    if traded.empty:
        return "No trade pays."
    return table_text(traded[["trade", "quantity", "cost"]])


def schedule_records(schedule: pd.DataFrame) -> list[dict[str, Any]]:
    """Return the rows of a ``schedule_table``, with dates as text and None for what is missing."""
    if schedule.empty:
        return []
    rows = schedule.assign(date=schedule["date"].dt.strftime("%F")).astype(object)
    return list(rows.where(rows.notna(), None).to_dict("records"))


def finding_records(quality: pd.DataFrame) -> list[dict[str, Any]]:
    """Sum up the quality table by kind of finding, with the date and the detail of the latest."""
    dates = pd.to_datetime(quality["date"]).dt.strftime("%F")
    findings = quality.assign(date=dates).fillna({"date": ""})
    kinds = findings.groupby(["underlying", "check", "action"], as_index=False)
    table = kinds.agg(count=("count", "sum"), last_date=("date", "last"), detail=("detail", "last"))
    return list(table.to_dict("records"))


def main_proxies(proxies: pd.DataFrame) -> dict[str, str]:
    """Return, for each underlying with filled days, the proxy that gave most of its moves."""
    main = proxies.sort_values("moves").drop_duplicates("underlying", keep="last")
    return dict(sorted(zip(main["underlying"], main["proxy"], strict=True)))
