"""What every way of marking contracts offers, whether it uses the lattice or the day's quotes.

Amounts are index points for one unit of each of C contracts.
"""

from dataclasses import dataclass
from typing import Protocol

from nsde_risk.engines.protocols import EventEffect, Scenarios
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Floats, Ints
from nsde_risk.pricing.surface import Surfaces
from nsde_risk.valuation.contracts import Contracts
from nsde_risk.valuation.listed.replay import Replay

_ALL = slice(None)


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

    def pnl(self, scenarios: Scenarios, elapsed: float, rows: slice = _ALL) -> Floats:
        """(rows, M) P&L after ``elapsed`` calendar days."""


@dataclass(frozen=True, eq=False)
class Realised:
    """What became of the contracts by a later day.

    Attributes:
        change: (C,) of each price.
        listed: (C,) the options whose P&L should come from their quotes.
        unquoted: (C,) those of them that had no later quote, and took that day's smile.
    """

    change: Floats
    listed: Bools
    unquoted: Bools


class Valuation(Protocol):
    """Contracts marked on one day."""

    @property
    def contracts(self) -> Contracts: ...

    @property
    def price(self) -> Floats:
        """(C,) today's marks."""

    @property
    def sorts_scenarios(self) -> bool:
        """Whether it is so much quicker with scenarios in order of return that sorting pays."""

    def alike(self, contracts: Contracts) -> "Valuation":
        """Mark other contracts in the same way, on the same day."""

    def shocked(self, spot_move: Floats, vol_move: Floats, rows: slice = _ALL) -> Floats:
        """(rows, M) the instant P&L of relative moves of spot and absolute moves of volatility."""

    def decay(self, days: int = 1) -> Floats:
        """(C,) the P&L of calendar days in which nothing moves."""

    def revaluation(self, moves: MarketMoves, gaps: bool, chosen: Ints | None) -> Revaluation:
        """Prepare to value the scenarios ``chosen``, or else all.

        Args:
            gaps: whether quotes also move in the ways that no surface explains.
        """

    def realised(self, history: SurfaceHistory, day: int, later: int) -> Realised:
        """Follow the contracts from today, which is ``day`` of a longer history, to ``later``."""
