"""The contracts in which a hedge may trade: a book without quantities, with costs and limits."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from nsde_risk.io.books import layouts
from nsde_risk.io.books.export import Export, open_export
from nsde_risk.io.books.reader import Book, book_of
from nsde_risk.io.tables.columns import ParseOptions, Table
from nsde_risk.io.tables.sources import Source, read_tables
from nsde_risk.numerics.arrays import Floats

logger = logging.getLogger(__name__)

_TERMS = {
    "cost": ("cost", "transaction_cost", "trading_cost"),
    "min": ("min", "min_quantity", "minimum", "lower"),
    "max": ("max", "max_quantity", "maximum", "upper"),
    "limit": ("limit", "max_size"),
}
_SIZE_ROLES = ("quantity", "lots", "long", "short", "side")
_ONE = "one contract"


@dataclass(frozen=True, eq=False)
class Instruments:
    """J contracts, as a book that holds one of each.

    Attributes:
        cost: (J,) of buying or selling one contract, in its own currency.
        least, most: (J,) limits on the trade, in contracts; infinite where there is none.
    """

    book: Book
    cost: Floats
    least: Floats
    most: Floats


def read_instruments(
    source: Source, parse_options: ParseOptions, multiplier: float | None
) -> Instruments:
    known = [name for names in (*layouts.ROLES.values(), *_TERMS.values()) for name in names]
    tables = [t for t in read_tables(source, known, parse_options, all_columns=True) if len(t)]
    exports, terms = zip(*map(_open, tables), strict=True)
    book = book_of(exports, prices=False, multiplier=multiplier)
    for warning in book.warnings:
        logger.warning("%s", warning)
    return Instruments(replace(book, dates=None), *np.hstack(terms))


def _open(table: Table) -> tuple[Export, Floats]:
    """The table as one contract of each row, and its (3, rows) costs and limits."""
    found = {role: column for role, names in _TERMS.items() if (column := table.find(*names))}
    sizes = [c for role in _SIZE_ROLES for name in layouts.ROLES[role] if (c := table.find(name))]
    if sizes:
        logger.warning("%s: %r is not used. Limits go in min and max.", table.name, sizes[0])
    if "cost" not in found:
        logger.warning("%s has no cost column, so trading is taken to be free.", table.name)
    cells = table.cells.drop(columns=[*found.values(), *sizes]).assign(**{_ONE: 1})
    export = open_export(replace(table, cells=cells), {"quantity": _ONE, "portfolio": ""})
    table = table.only(np.isin(table.rows, export.table.rows))

    def term(role: str, blank: float) -> Floats:
        if role not in found:
            return np.full(len(table), blank)
        values = table.numbers_or(found[role], blank)
        table.refuse((values < 0) & (role in ("cost", "limit")), found[role], "is negative.")
        return values

    limit = term("limit", np.inf)
    least, most = (
        np.maximum(term("min", -np.inf), -limit),
        np.minimum(term("max", np.inf), limit),
    )
    if (least > most).any():
        problem = "makes the hedge infeasible: no trade lies within this row's limits."
        table.fail(least > most, found.get("min") or found["max"], problem)
    return export, np.array([term("cost", 0.0), least, most])
