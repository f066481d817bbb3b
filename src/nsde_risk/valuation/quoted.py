"""The ``Valuation`` of contracts that are marked on the day's quotes."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from nsde_risk.engines.protocols import EventEffect, Scenarios
from nsde_risk.market.day_chain import DayChain
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.pricing.surface import Surfaces
from nsde_risk.valuation.contracts import Contracts, check_finite
from nsde_risk.valuation.delivery import with_deliveries
from nsde_risk.valuation.listed.events import OwnEvents
from nsde_risk.valuation.listed.kernels import price_in_place
from nsde_risk.valuation.listed.marks import later_prices, mark
from nsde_risk.valuation.listed.replay import PastMoves, Replay
from nsde_risk.valuation.listed.repricing import lattice_surfaces, reprice
from nsde_risk.valuation.protocol import MarketMoves, Realised

_ALL = slice(None)


class QuotedValuation:
    """Contracts marked on the last day of ``history``.

    Args:
        own: (C,) the book's prices, which win where they are not NaN.
    """

    sorts_scenarios = True

    def __init__(
        self, contracts: Contracts, history: SurfaceHistory, own: Floats | None = None
    ) -> None:
        self.contracts, self.history, self.market = contracts, history, history.market(-1)
        self.marks = mark(contracts, self.market, own)
        self.price = self.marks.price
        self.today = history.surface(-1)

    def alike(self, contracts: Contracts) -> "QuotedValuation":
        return QuotedValuation(contracts, self.history)

    def shocked(self, spot_move: Floats, vol_move: Floats, rows: slice = _ALL) -> Floats:
        """(C, M) the instant P&L of relative moves of spot and absolute moves of volatility."""
        marks = self.marks[rows]
        values = np.maximum(marks.vol[:, None] + vol_move, 0.0, order="C")
        early = np.flatnonzero(marks.american & (marks.days > 0))
        american, vols, move = marks[early], values[early], np.log1p(spot_move)[None]
        terms = marks.kind, marks.m, marks.days, marks.forward, marks.discount
        one_curve = np.zeros(len(marks), np.int64), move, np.zeros(move.shape)
        price_in_place(values, *terms, marks.offset - marks.price, *one_curve)
        if len(early):
            curves = np.outer(american.forward, 1 + spot_move), american.discount[:, None], vols
            values[early] += american.premiums(self.market, american.days, *curves)
        return values

    def decay(self, days: int = 1) -> Floats:
        """(C,) the P&L of calendar days in which nothing moves."""

        def still(before: Floats, after: Floats) -> tuple[Floats, Floats]:
            return np.zeros((len(after), 1)), np.zeros((len(after), 1))

        pnl = reprice(self.marks, self.market, self.today, self.today, np.zeros(1), days, still)
        return pnl[:, 0]

    def revaluation(
        self, moves: MarketMoves, gaps: bool, chosen: Ints | None
    ) -> "QuotedRevaluation":
        events = moves.events
        moved = moves.surfaces if events is None else events.moved
        if chosen is not None:
            moved = moved.take(chosen)
        return QuotedRevaluation(self, moved, moves.replay, gaps, chosen, events)

    def under(self, scenarios: Scenarios, horizon: int, past: PastMoves) -> "QuotedRevaluation":
        """As ``revaluation``, straight from an engine's scenarios at ``horizon``."""
        replay = past.replay(self.history, scenarios, horizon)
        return QuotedRevaluation(self, lattice_surfaces(scenarios, self.today), replay)

    def realised(self, history: SurfaceHistory, day: int, later: int) -> Realised:
        outcome = later_prices(self.marks, history, day, later)
        listed = self.marks.is_option & isinstance(self.market, DayChain)
        change = with_deliveries(self, outcome.price - self.price, history, day, later)
        return Realised(change, listed, outcome.unquoted & listed)


@dataclass(frozen=True, eq=False)
class QuotedRevaluation:
    """Marked contracts in M scenarios. Without ``gaps``, only surfaces and curves move.

    Attributes:
        moved: the lattice in those scenarios, without the lumps of any ``events``.
        chosen: (M,) which of the replay's scenarios they are; by default all.
    """

    valuation: QuotedValuation
    moved: Surfaces
    replay: Replay
    gaps: bool = True
    chosen: Ints | None = None
    events: EventEffect | None = None

    def pnl(self, scenarios: Scenarios, elapsed: float, rows: slice = _ALL) -> Floats:
        """(C, M) P&L after ``elapsed`` calendar days, at the spot that ``scenarios`` have."""
        marks, market = self.valuation.marks[rows], self.valuation.market
        replay, chosen = self.replay, _ALL if self.chosen is None else self.chosen
        today = self.valuation.today
        own = OwnEvents(marks, np.zeros(len(marks)))
        if self.events is not None:
            today = self.events.today
            date = self.valuation.history.dates[-1]
            own = OwnEvents.of(marks, market, self.events, date, elapsed)
        pnl = reprice(
            own.ordinary,
            market,
            today,
            self.moved,
            scenarios.log_return,
            elapsed,
            lambda days, left: replay.curves(left, chosen),
            partial(replay.add_gaps, marks, market, elapsed, chosen) if self.gaps else None,
            own.later,
        )
        check_finite(pnl, self.valuation.contracts[rows], self.valuation.history, -1, scenarios)
        return pnl
