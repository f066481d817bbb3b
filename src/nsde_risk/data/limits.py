"""Limits on the size of inputs, far above real use, so that a mistake is refused at once."""

from nsde_risk.errors import InputError

MAX_FILE_BYTES = 4 * 2**30
"""One file, on disk and again after decompression."""

MAX_ROWS = 50_000_000
"""Rows of one table, and of all the tables read together."""

MAX_COLUMNS = 20_000
MAX_SHEET_CELLS = 50_000_000
"""The rectangle that a worksheet spans, which is held in memory with its empty cells."""

MAX_NODES = 2_000
"""Nodes of a lattice; the paper's has 130."""

MAX_STRIKES = 50_000
"""Strikes of one underlying on one day, over all expiries; a full S&P 500 chain has 10,000."""

MAX_SCENARIOS = 1_000_000
MAX_HORIZON = 250
"""Trading days of a book's VaR."""

MAX_PORTFOLIO_CELLS = 100_000_000
"""A book's portfolios times scenarios, which are held in memory."""

MAX_POSITION_CELLS = 10_000_000_000
"""A book's positions times scenarios, which set the time taken."""

MAX_SIMULATED_DAYS = 25_000
"""About a century of trading days."""


def check_bytes(size: int, what: str) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{what} is larger than the limit of {MAX_FILE_BYTES / 2**30:g} GiB for one file. "
            "Split it, for example by year, and give the folder."
        )


def check_rows(count: int, what: str) -> None:
    _check(count, MAX_ROWS, what, "rows", "Use fewer dates or underlyings.")


def check_columns(count: int, what: str) -> None:
    _check(count, MAX_COLUMNS, what, "columns", "Write one quote a row.")


def check_sheet(cells: int, what: str) -> None:
    remedy = "Delete stray cells far from the table, or save it as CSV."
    _check(cells, MAX_SHEET_CELLS, what, "cells", remedy)


def check_lattice(nodes: int) -> None:
    _check(nodes, MAX_NODES, "The lattice", "nodes", "Use fewer expiries or quoted points.")


def check_strikes(count: int) -> None:
    remedy = "Check that the date and the underlying tell the snapshots apart."
    _check(count, MAX_STRIKES, "One day", "strikes and expiries", remedy)


def check_book(positions: int, portfolios: int, scenarios: int) -> None:
    for what, count, limit in (
        ("portfolios", portfolios, MAX_PORTFOLIO_CELLS),
        ("positions", positions, MAX_POSITION_CELLS),
    ):
        if count * scenarios > limit:
            raise InputError(
                f"{count:,} {what} times {scenarios:,} scenarios is above the limit of {limit:,}. "
                f"Use fewer scenarios or {what}."
            )


def check_scenarios(count: int, key: str = "backtest.scenarios") -> None:
    _check(count, MAX_SCENARIOS, "The simulation", "scenarios", f"Lower {key}.")


def _check(count: int, limit: int, what: str, unit: str, remedy: str) -> None:
    if count > limit:
        raise InputError(f"{what} has {count:,} {unit}, above the limit of {limit:,}. {remedy}")
