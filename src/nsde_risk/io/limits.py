"""Limits on markets, books and simulations: far above real use, to refuse a mistake at once."""

from nsde_risk.errors import InputError
from nsde_risk.io.tables.limits import check_count

MAX_NODES = 2_000
"""Nodes of a lattice; the paper's has 130."""

MAX_STRIKES = 50_000
"""Strikes of one underlying on one day, over all expiries; a full S&P 500 chain has 10,000."""

MAX_QUOTES = 100 * MAX_STRIKES
"""Quotes of one saved day, with calls, puts and all that the filters leave out."""

MAX_SCENARIOS = 1_000_000
MAX_HORIZON = 250
"""Trading days of a book's VaR."""

MAX_PORTFOLIO_CELLS = 100_000_000
"""A book's portfolios times scenarios, which are held in memory."""

MAX_POSITION_CELLS = 10_000_000_000
"""A book's positions times scenarios, which set the time taken."""

MAX_SIMULATED_DAYS = 25_000
"""About a century of trading days."""


def check_lattice(nodes: int) -> None:
    """Refuse a lattice of more than ``MAX_NODES`` nodes."""
    check_count(nodes, MAX_NODES, "The lattice", "nodes", "Use fewer expiries or quoted points.")


def check_strikes(count: int) -> None:
    """Refuse one underlying's day if it has more than ``MAX_STRIKES`` strikes over all expiries."""
    remedy = "Check that the date and the underlying tell the snapshots apart."
    check_count(count, MAX_STRIKES, "One day", "strikes and expiries", remedy)


def check_book(positions: int, portfolios: int, scenarios: int) -> None:
    """Refuse a book whose portfolios or positions, times the scenarios, are too many."""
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
    """Refuse more than ``MAX_SCENARIOS`` scenarios, and name the ``key`` that sets them."""
    check_count(count, MAX_SCENARIOS, "The simulation", "scenarios", f"Lower {key}.")
