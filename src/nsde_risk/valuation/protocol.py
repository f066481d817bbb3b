"""What every way of marking contracts offers, whether it uses the lattice or the day's quotes.

Amounts are index points for one unit of each of C contracts. A ``rows`` argument picks some of the
contracts, so that a large book can be valued in chunks, and C then counts only those.
"""

from dataclasses import dataclass
from typing import Protocol

from nsde_risk.engines.protocols import EventEffect, Scenarios
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Floats, Ints
from nsde_risk.pricing.surface import Surfaces
from nsde_risk.valuation.contracts import Contracts
from nsde_risk.valuation.listed.replay import Replay

ALL_ROWS = slice(None)


class MarketMoves(Protocol):
    """What goes with an engine's M scenarios. Each part is worked out only if it is asked for."""

    @property
    def surfaces(self) -> Surfaces:
        """The scenarios as volatilities on today's lattice."""

    @property
    def replay(self) -> Replay:
        """The past moves of curves and quotes that the scenarios replay."""

    @property
    def events(self) -> EventEffect | None:
        """How events enter the scenarios, if the engine has allowed for any."""


class Revaluation(Protocol):
    """Marked contracts that are ready to be valued in scenarios."""

    def pnl(self, scenarios: Scenarios, elapsed: float, rows: slice = ALL_ROWS) -> Floats:
        """Return the (C, M) P&L in M scenarios, after ``elapsed`` calendar days."""


@dataclass(frozen=True, eq=False)
class Realised:
    """What became of the contracts by a later day.

    Attributes:
        change: (C,) the change of each price.
        listed: (C,) whether each is an option whose P&L should come from its quotes.
        unquoted: (C,) whether such an option had no later quote, and took that day's smile.
    """

    change: Floats
    listed: Bools
    unquoted: Bools


class Valuation(Protocol):
    """Contracts that are marked on one day, which is called today."""

    @property
    def contracts(self) -> Contracts:
        """The C contracts, with their times to expiry counted from today."""

    @property
    def price(self) -> Floats:
        """(C,) today's marks."""

    @property
    def sorts_scenarios(self) -> bool:
        """Whether it is so much quicker with scenarios in order of return that sorting pays."""

    def mark_others(self, contracts: Contracts) -> "Valuation":
        """Mark other contracts in the same way, on the same day."""

    def shocked(self, spot_move: Floats, vol_move: Floats, rows: slice = ALL_ROWS) -> Floats:
        """Return the (C, G) P&L of G instant moves, in which each strike keeps its own volatility.

        Args:
            spot_move: (G,) relative moves of spot and of all forwards.
            vol_move: (G,) or (C, G) amounts that are added to the volatilities.
        """

    def decay(self, days: int = 1) -> Floats:
        """Return the (C,) P&L of calendar days in which nothing moves."""

    def revaluation(
        self, moves: MarketMoves, with_residuals: bool = True, chosen: Ints | None = None
    ) -> Revaluation:
        """Prepare to value the contracts in the scenarios of ``moves``.

        Args:
            with_residuals: whether quotes also move in the ways that no surface explains.
            chosen: the indices of the scenarios that will be valued. By default all are.
        """

    def realised(self, history: SurfaceHistory, day: int, later: int) -> Realised:
        """Follow the contracts from today, which is ``day`` of a longer history, to ``later``."""
