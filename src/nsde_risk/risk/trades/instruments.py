"""The contracts in which a hedge may trade: a book without quantities, with costs and limits."""

import logging
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nsde_risk.io.books import layouts
from nsde_risk.io.books.export import open_export
from nsde_risk.io.books.export_table import ExportTable
from nsde_risk.io.books.reader import Book, book_of
from nsde_risk.io.tables.columns import ParseOptions, Table
from nsde_risk.io.tables.sources import Source, read_tables
from nsde_risk.numerics.arrays import Floats

logger = logging.getLogger(__name__)

_TERM_HEADERS = {
    "cost": ("cost", "transaction_cost", "trading_cost"),
    "min": ("min", "min_quantity", "minimum", "lower"),
    "max": ("max", "max_quantity", "maximum", "upper"),
    "limit": ("limit", "max_size"),
}
"""The headers under which a file may give each term of trading. ``limit`` holds either way."""
_SIZE_ROLES = ("quantity", "lots", "long", "short", "side")
"""The roles of a book's columns that give a position's size, which an instrument does not have."""
_UNIT_COLUMN = "one contract"
"""The header of a column of ones, which is added to stand for the quantity."""


@dataclass(frozen=True, eq=False)
class Instruments:
    """J contracts, as a book that holds one of each.

    Attributes:
        cost: (J,) that of buying or selling one contract, in its own currency.
        least, most: (J,) limits on the trade, in contracts. They are infinite where there is none.
    """

    book: Book
    cost: Floats
    least: Floats
    most: Floats


class _InstrumentFile(NamedTuple):
    """One file's rows, ready to be read as a book, and their terms as in ``Instruments``."""

    export: ExportTable
    cost: Floats
    least: Floats
    most: Floats


def read_instruments(
    source: Source, parse_options: ParseOptions, multiplier: float | None
) -> Instruments:
    """Read instruments in any layout of a book, with a column for any of ``_TERM_HEADERS``.

    Args:
        multiplier: as for a book, the size of the contracts that state none.
    """
    header_groups = (*layouts.ROLES.values(), *_TERM_HEADERS.values())
    known_headers = [header for headers in header_groups for header in headers]
    tables = read_tables(source, known_headers, parse_options, all_columns=True)
    files = [_parse(table) for table in tables if len(table)]
    book = book_of([file.export for file in files], prices=False, multiplier=multiplier)
    for warning in book.warnings:
        logger.warning("%s", warning)
    return Instruments(
        book=replace(book, dates=None),
        cost=np.concatenate([file.cost for file in files]),
        least=np.concatenate([file.least for file in files]),
        most=np.concatenate([file.most for file in files]),
    )


def _parse(table: Table) -> _InstrumentFile:
    """Split a table into a book with one contract of each row, and the terms of trading them."""
    columns = {}
    for term, headers in _TERM_HEADERS.items():
        column = table.find(*headers)
        if column:
            columns[term] = column
    size_columns = _size_columns(table)
    if size_columns:
        logger.warning("%s: %r is not used. Limits go in min and max.", table.name, size_columns[0])
    if "cost" not in columns:
        logger.warning("%s has no cost column, so trading is taken to be free.", table.name)

    cells = table.cells.drop(columns=[*columns.values(), *size_columns])
    cells[_UNIT_COLUMN] = 1
    export = open_export(replace(table, cells=cells), {"quantity": _UNIT_COLUMN, "portfolio": ""})
    # The terms are read only from the rows that the book has kept as positions.
    table = table.only(np.isin(table.rows, export.table.rows))

    def read(term: str, blank: float) -> Floats:
        if term not in columns:
            return np.full(len(table), blank)
        values = table.numbers_or(columns[term], blank)
        if term in ("cost", "limit"):
            table.refuse(values < 0, columns[term], "is negative.")
        return values

    limit = read("limit", blank=np.inf)
    least = np.maximum(read("min", blank=-np.inf), -limit)
    most = np.minimum(read("max", blank=np.inf), limit)
    if (least > most).any():
        problem = "makes the hedge infeasible: no trade lies within this row's limits."
        table.fail(least > most, columns.get("min") or columns["max"], problem)
    return _InstrumentFile(export, read("cost", blank=0.0), least, most)


def _size_columns(table: Table) -> list[str]:
    """Return the table's columns that a book would read as the size of a position."""
    found = [table.find(header) for role in _SIZE_ROLES for header in layouts.ROLES[role]]
    return [column for column in found if column]
