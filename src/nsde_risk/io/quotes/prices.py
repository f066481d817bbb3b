"""A market in which some underlyings have only a history of prices, and no option quotes."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.pieces import PieceRunner
from nsde_risk.io.quotes.history import QuoteHistory
from nsde_risk.io.quotes.piecewise import read_history
from nsde_risk.io.quotes.roles import assign_columns, wanted_columns
from nsde_risk.io.quotes.schema import QUALITY_COLUMNS, SURFACE_COLUMNS, typed
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.io.quotes.underlyings import underlying_names
from nsde_risk.io.tables.blocks import IndivisibleFileError, read_blocks
from nsde_risk.io.tables.columns import Table
from nsde_risk.io.tables.headers import WantedColumns
from nsde_risk.io.tables.sources import Source, SourcePart, is_one_of, list_source, read_part
from nsde_risk.numerics.arrays import Bools

_PRICE_COLUMNS = ("date", "underlying", "spot", "file", "row")
_CLOSES = ("close", "close_price", "closing_price", "close/last", "px_last", "adj_close")
_OF_ANY_ROW = {"date", "time", "underlying", "spot", "rate", "dividend_yield"}
"""The roles that a row of prices among a surface's quotes may fill."""
_OF_A_STOCK = {*_OF_ANY_ROW, "price", "bid", "ask", "type"}
"""The roles that a table of prices may have. Any other belongs to an option."""


def read_market(
    source: Source, settings: ReadSettings, work: PieceRunner
) -> tuple[QuoteHistory, pd.DataFrame]:
    """Return the option quotes of ``source``, and its prices as ``date, underlying, spot``.

    Prices are a table of their own, or rows of a surface that have nothing but a spot.
    """
    try:
        return read_history(source, settings, work), typed([], _PRICE_COLUMNS)
    except InputError:
        # Prices are sought only now, so that a market without any is not read twice.
        others, prices = _separate_prices(source, settings)
        if not prices:
            raise
    if others:
        quotes = read_history(others, settings, work)
    else:
        no_findings = typed([], QUALITY_COLUMNS)
        quotes = QuoteHistory(typed([], SURFACE_COLUMNS), [], no_findings, {}, settings.max_repair)
    return quotes, _one_a_day(pd.concat(prices, ignore_index=True))


def _separate_prices(
    source: Source, settings: ReadSettings
) -> tuple[list[Path | pd.DataFrame], list[pd.DataFrame]]:
    """Return the parts of ``source`` without their prices, and those prices."""
    is_close = is_one_of(_CLOSES)
    usual = wanted_columns(settings)
    columns = replace(usual, known=lambda header: usual.known(header) or is_close(header))
    others: list[Path | pd.DataFrame] = []
    prices = []
    for part in list_source(source):
        tables = _tables_unless_chains(part, columns, settings)
        are_prices = [_price_rows(table, settings) for table in tables]
        if not any(rows.any() for rows in are_prices):
            others.append(part if isinstance(part, Path) else part[1])
            continue
        for table, rows in zip(tables, are_prices, strict=True):
            if rows.any():
                prices.append(_parse_prices(table.only(rows), settings))
            if not rows.all():
                others.append(table.only(~rows).as_written())
    return others, prices


def _tables_unless_chains(
    part: SourcePart, columns: WantedColumns, settings: ReadSettings
) -> list[Table]:
    """Return a part's tables, or none if it starts with listed options, which may be very many."""
    if isinstance(part, Path):
        try:
            first_rows = next(read_blocks(part, columns, settings.parse_options())).read()
        except IndivisibleFileError:
            first_rows = []
        for table in first_rows:
            fields = assign_columns(table, settings, strict=False)
            if fields.has("expiry") or fields.has_symbols:
                return []
    return read_part(part, columns, settings.parse_options())


def _price_column(table: Table, settings: ReadSettings) -> str | None:
    roles = assign_columns(table, settings, strict=False).columns
    return roles.get("spot") or table.find(*_CLOSES) or roles.get("price")


def _price_rows(table: Table, settings: ReadSettings) -> Bools:
    """Return the rows that give a price, and nothing of an option."""
    roles = assign_columns(table, settings, strict=False).columns
    if "date" not in roles or _price_column(table, settings) is None:
        return np.zeros(len(table), bool)
    if roles.keys() <= _OF_A_STOCK:
        # Several rows for one name and day are options whose columns were not recognised.
        keys = table.cells[[roles[role] for role in ("date", "underlying") if role in roles]]
        mostly_distinct = 2 * keys.duplicated().sum() < len(table)
        return np.full(len(table), mostly_distinct)
    if "underlying" not in roles:
        return np.zeros(len(table), bool)
    option_columns = {column for role, column in roles.items() if role not in _OF_ANY_ROW}
    cells = table.cells[list(option_columns)]
    is_blank = (cells.isna() | (cells == "")).all(axis=1)
    # An empty row among an underlying's quotes is a fault, which the quotes' reader names.
    all_blank = is_blank.groupby(table.cells[roles["underlying"]]).transform("all")
    return np.asarray(all_blank.eq(True))  # a row without a name has NaN


def _parse_prices(table: Table, settings: ReadSettings) -> pd.DataFrame:
    """Return a table's prices with the ``_PRICE_COLUMNS``, without the rows that have none."""
    fields = assign_columns(table, replace(settings, underlying=None), strict=False)
    column = str(_price_column(table, settings))
    spot = table.numbers(column)
    table.refuse(spot <= 0, column, "must be above zero.")
    dates = fields.dates().astype("datetime64[s]")
    rows = pd.DataFrame({"date": dates, "underlying": underlying_names(fields), "spot": spot})
    return rows.assign(file=table.name, row=table.rows).dropna()


def _one_a_day(prices: pd.DataFrame) -> pd.DataFrame:
    """Return the prices in order and without repeats, and refuse two prices for one day."""
    prices = prices.drop_duplicates(["underlying", "date", "spot"])
    second_prices = prices[prices.duplicated(["underlying", "date"])]
    if len(second_prices):
        row = second_prices.iloc[0]
        raise InputError(
            f"{row.file}, row {row.row}: {row.underlying} has a second, different price on "
            f"{row.date:%F}. Give one close a day."
        )
    return prices.sort_values(["underlying", "date"], ignore_index=True)
