"""A table of limits on a book's risk."""

import logging

import numpy as np
import pandas as pd

from nsde_risk.io.contracts.names import underlying_name
from nsde_risk.io.tables.columns import ParseOptions, Table
from nsde_risk.io.tables.sources import Source, read_tables
from nsde_risk.io.tables.text import quoted

logger = logging.getLogger(__name__)

GREEKS = ("delta", "gamma", "cash_delta", "cash_gamma", "vega", "theta")
_MEASURES = {name: name for name in ("var", "es", "stress_loss", "stressed_var", "stressed_es")}
_MEASURES |= {name: name for name in GREEKS}
_MEASURES |= {"value_at_risk": "var", "expected_shortfall": "es"}
_MEASURES |= {"stressed_loss": "stress_loss", "stress": "stress_loss"}
"""The measure that each word in the column ``measure`` means."""
_HEADERS = ("measure", "limit", "portfolio", "underlying")
_REMARKS = ("name", "note", "notes", "comment", "description", "owner")
"""Columns with these headers are ignored without a warning."""


def read_limits(source: Source, parse_options: ParseOptions) -> pd.DataFrame:
    """Read limits into the columns ``measure, portfolio, underlying, limit`` and ``where``.

    A blank portfolio or underlying means all. ``where`` names the file and the row, for messages.
    """
    tables = read_tables(source, _HEADERS, parse_options, all_columns=True)
    return pd.concat([_limit_rows(table) for table in tables if len(table)], ignore_index=True)


def _limit_rows(table: Table) -> pd.DataFrame:
    """Read and check the limits of one table, and warn of columns that are ignored."""
    measure_column = table.require("measure")
    limit_column = table.require("limit")
    measure = table.choices(measure_column, _MEASURES)
    limit = table.numbers(limit_column, required=True)
    problem = "is negative. A limit bounds the size of a loss, or of a Greek of either sign."
    table.refuse(limit < 0, limit_column, problem)

    rows = pd.DataFrame({"measure": measure, "portfolio": "", "underlying": "", "limit": limit})
    portfolio_column = table.find("portfolio")
    if portfolio_column is not None:
        rows["portfolio"] = table.labels(portfolio_column)
    underlying_column = table.find("underlying")
    if underlying_column is not None:
        rows["underlying"] = table.labels(underlying_column, spell=underlying_name)
    # A misspelt header would turn a portfolio's limit into one on the whole book.
    known = [table.find(name) for name in (*_HEADERS, *_REMARKS)]
    for column in table.cells.columns:
        if column not in known and np.any(table.labels(column) != ""):
            text = "%s: the column %s is ignored. A limit is narrowed by portfolio or underlying."
            logger.warning(text, table.name, quoted(column))
    return rows.assign(where=[f"{table.name}, row {row}" for row in table.rows])
