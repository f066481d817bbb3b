"""A market in which some underlyings have only a history of prices, and no option quotes."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.pieces import Work
from nsde_risk.io.quotes.history import QuoteHistory
from nsde_risk.io.quotes.piecewise import read_history
from nsde_risk.io.quotes.roles import assigned, wanted
from nsde_risk.io.quotes.schema import QUALITY_COLUMNS, SURFACE_COLUMNS, typed
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.io.tables.blocks import read_blocks
from nsde_risk.io.tables.columns import Doubt, Table
from nsde_risk.io.tables.headers import Wanted
from nsde_risk.io.tables.sources import Source, is_one_of, list_source, read_part
from nsde_risk.numerics.arrays import Bools

_PRICE_COLUMNS = ("date", "underlying", "spot", "file", "row")
_CLOSES = ("close", "close_price", "closing_price", "close/last", "px_last", "adj_close")
_OF_ANY_ROW = {"date", "time", "underlying", "spot", "rate", "dividend_yield"}
_OF_A_STOCK = {*_OF_ANY_ROW, "price", "bid", "ask", "type"}
"""The roles that a table of prices may have. Any other belongs to an option."""

_Part = Path | tuple[str, pd.DataFrame]


def read_market(
    source: Source, settings: ReadSettings, work: Work
) -> tuple[QuoteHistory, pd.DataFrame]:
    """The option quotes of ``source``, and its prices as ``date, underlying, spot``.

    Prices are a table of their own, or rows of a surface that have nothing but a spot.
    """
    try:
        return read_history(source, settings, work), typed([], _PRICE_COLUMNS)
    except InputError:
        # Prices are sought only now, so that a market without any is not read twice.
        others, prices = _separate(source, settings)
        if not prices:
            raise
    if others:
        quotes = read_history(others, settings, work)
    else:
        no_findings = typed([], QUALITY_COLUMNS)
        quotes = QuoteHistory(typed([], SURFACE_COLUMNS), [], no_findings, {}, settings.max_repair)
    return quotes, _one_a_day(pd.concat(prices, ignore_index=True))


def _separate(
    source: Source, settings: ReadSettings
) -> tuple[list[Path | pd.DataFrame], list[pd.DataFrame]]:
    """The parts of ``source`` without their prices, and those prices."""
    is_close = is_one_of(_CLOSES)
    usual = wanted(settings)
    columns = replace(usual, known=lambda header: usual.known(header) or is_close(header))
    others: list[Path | pd.DataFrame] = []
    prices = []
    for part in list_source(source):
        tables = _tables(part, columns, settings)
        are_prices = [_price_rows(table, settings) for table in tables]
        if not any(rows.any() for rows in are_prices):
            others.append(part if isinstance(part, Path) else part[1])
            continue
        for table, rows in zip(tables, are_prices, strict=True):
            if rows.any():
                prices.append(_prices(table.only(rows), settings))
            if not rows.all():
                others.append(table.only(~rows).as_written())
    return others, prices


def _tables(part: _Part, columns: Wanted, settings: ReadSettings) -> list[Table]:
    """A part's tables, or none if its first rows show listed options, which may be very many."""
    if isinstance(part, Path):
        try:
            first_rows = next(read_blocks(part, columns, settings.parse_options())).read()
        except Doubt:
            first_rows = []
        for table in first_rows:
            fields = assigned(table, settings, strict=False)
            if fields.has("expiry") or fields.has_symbols:
                return []
    return read_part(part, columns, settings.parse_options())


def _price_column(table: Table, settings: ReadSettings) -> str | None:
    roles = assigned(table, settings, strict=False).columns
    return roles.get("spot") or table.find(*_CLOSES) or roles.get("price")


def _price_rows(table: Table, settings: ReadSettings) -> Bools:
    """The rows that give a price, and nothing of an option."""
    roles = assigned(table, settings, strict=False).columns
    if "date" not in roles or _price_column(table, settings) is None:
        return np.zeros(len(table), bool)
    if roles.keys() <= _OF_A_STOCK:
        # Several rows for one name and day are options whose columns were not recognised.
        keys = table.cells[[roles[role] for role in ("date", "underlying") if role in roles]]
        return np.full(len(table), 2 * keys.duplicated().sum() < len(table))
    if "underlying" not in roles:
        return np.zeros(len(table), bool)
    cells = table.cells[list({roles[role] for role in roles.keys() - _OF_ANY_ROW})]
    is_blank = (cells.isna() | (cells == "")).all(axis=1)
    # An empty row among an underlying's quotes is a fault, which the quotes' reader names.
    return np.asarray(is_blank.groupby(table.cells[roles["underlying"]]).transform("all").eq(True))


def _prices(table: Table, settings: ReadSettings) -> pd.DataFrame:
    fields = assigned(table, replace(settings, underlying=None), strict=False)
    column = str(_price_column(table, settings))
    spot = table.numbers(column)
    table.refuse(spot <= 0, column, "must be above zero.")
    dates = fields.dates().astype("datetime64[s]")
    rows = pd.DataFrame({"date": dates, "underlying": fields.underlyings(), "spot": spot})
    return rows.assign(file=table.name, row=table.rows).dropna()


def _one_a_day(prices: pd.DataFrame) -> pd.DataFrame:
    prices = prices.drop_duplicates(["underlying", "date", "spot"])
    for row in prices[prices.duplicated(["underlying", "date"])].head(1).itertuples():
        raise InputError(
            f"{row.file}, row {row.row}: {row.underlying} has a second, different price on "
            f"{row.date:%F}. Give one close a day."
        )
    return prices.sort_values(["underlying", "date"], ignore_index=True)
