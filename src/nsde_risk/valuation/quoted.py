"""The ``Valuation`` of contracts that are marked on the day's quotes.

This module joins the steps in ``valuation.listed``. ``docs/method/listed.md`` explains them.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from nsde_risk.engines.protocols import EventEffect, Scenarios
from nsde_risk.market.day_chain import DayChain
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.pricing.surface import Surfaces
from nsde_risk.valuation.contracts import Contracts, check_finite, payoff_sign
from nsde_risk.valuation.delivery import with_deliveries
from nsde_risk.valuation.listed.events import split_events
from nsde_risk.valuation.listed.kernels import price_in_place
from nsde_risk.valuation.listed.marks import mark
from nsde_risk.valuation.listed.outcomes import later_prices
from nsde_risk.valuation.listed.replay import Replay
from nsde_risk.valuation.listed.repricing import reprice
from nsde_risk.valuation.protocol import ALL_ROWS, MarketMoves, Realised


class QuotedValuation:
    """Contracts that are marked on the quotes of the last day of ``history``.

    Args:
        book_price: (C,) the book's own prices, which win over the market's where they are not NaN.

    Attributes:
        market: that day's quotes and curves.
        today: that day's lattice.
    """

    sorts_scenarios = True

    def __init__(
        self, contracts: Contracts, history: SurfaceHistory, book_price: Floats | None = None
    ) -> None:
        self.contracts = contracts
        self.history = history
        self.market = history.market(-1)
        self.today = history.surface(-1)
        self.marks = mark(contracts, self.market, book_price)
        self.price = self.marks.price

    def mark_others(self, contracts: Contracts) -> "QuotedValuation":
        """Mark other contracts on the same day's quotes, without any prices of the book."""
        return QuotedValuation(contracts, self.history)

    def shocked(self, spot_move: Floats, vol_move: Floats, rows: slice = ALL_ROWS) -> Floats:
        """Return the (C, G) P&L of instant moves, as ``Valuation.shocked`` defines them."""
        marks = self.marks[rows]
        vols = np.maximum(marks.vol[:, None] + vol_move, 0.0, order="C")
        american = np.flatnonzero(marks.american & (marks.days > 0))
        american_vols = vols[american]

        log_return = np.log1p(spot_move)[None]
        pnl = vols  # overwritten from here on
        price_in_place(
            pnl,
            sign=payoff_sign(marks.kind),
            m=marks.m,
            days=marks.days,
            forward=marks.forward,
            discount=marks.discount,
            offset=marks.offset - marks.price,
            curve=np.zeros(len(marks), np.int64),
            forward_moves=log_return,
            discount_moves=np.zeros(log_return.shape),
        )
        if len(american):
            options = marks[american]
            forwards = np.outer(options.forward, 1 + spot_move)
            pnl[american] += options.premiums(
                self.market, options.days, forwards, options.discount[:, None], american_vols
            )
        return pnl

    def decay(self, days: int = 1) -> Floats:
        """Return the (C,) P&L of calendar days in which nothing moves."""

        def no_curve_moves(days_now: Floats, days_left: Floats) -> tuple[Floats, Floats]:
            return np.zeros((len(days_left), 1)), np.zeros((len(days_left), 1))

        pnl = reprice(
            self.marks,
            self.market,
            today=self.today,
            moved=self.today,
            log_return=np.zeros(1),
            elapsed=days,
            curves=no_curve_moves,
        )
        return pnl[:, 0]

    def revaluation(
        self, moves: MarketMoves, with_residuals: bool = True, chosen: Ints | None = None
    ) -> "QuotedRevaluation":
        """Prepare to value the contracts in scenarios, as ``Valuation.revaluation`` describes."""
        events = moves.events
        moved = moves.surfaces if events is None else events.moved
        if chosen is not None:
            moved = moved.take(chosen)
        return QuotedRevaluation(self, moved, moves.replay, with_residuals, chosen, events)

    def realised(self, history: SurfaceHistory, day: int, later: int) -> Realised:
        """Follow the contracts from today, which is ``day`` of a longer history, to ``later``."""
        outcome = later_prices(self.marks, history, day, later)
        change = with_deliveries(self, outcome.price - self.price, history, day, later)
        is_listed = self.marks.is_option & isinstance(self.market, DayChain)
        return Realised(change, listed=is_listed, unquoted=outcome.unquoted & is_listed)


@dataclass(frozen=True, eq=False)
class QuotedRevaluation:
    """Contracts that are marked on quotes, with all that moves them in M scenarios.

    Attributes:
        moved: the lattice in those scenarios, without the lumps of any ``events``.
        with_residuals: whether past residuals of quotes are added. If not, only the surface and
            the curves move.
        chosen: (M,) which of the replay's scenarios they are, or None for all of them.
    """

    valuation: QuotedValuation
    moved: Surfaces
    replay: Replay
    with_residuals: bool
    chosen: Ints | None
    events: EventEffect | None

    def pnl(self, scenarios: Scenarios, elapsed: float, rows: slice = ALL_ROWS) -> Floats:
        """Return the (C, M) P&L after ``elapsed`` calendar days, at the spots of ``scenarios``."""
        valuation = self.valuation
        market = valuation.market
        marks = valuation.marks[rows]
        chosen = slice(None) if self.chosen is None else self.chosen

        if self.events is None:
            today = valuation.today
            ordinary_marks = marks
            event_variance = None
        else:
            today = self.events.today
            date = valuation.history.dates[-1]
            ordinary_marks, event_variance = split_events(marks, market, self.events, date, elapsed)

        add_residuals = partial(self.replay.add_residuals, marks, market, elapsed, chosen)
        pnl = reprice(
            ordinary_marks,
            market,
            today=today,
            moved=self.moved,
            log_return=scenarios.log_return,
            elapsed=elapsed,
            curves=lambda days, days_left: self.replay.curve_moves(days_left, chosen),
            add_residuals=add_residuals if self.with_residuals else None,
            event_variance=event_variance,
        )
        check_finite(pnl, valuation.contracts[rows], valuation.history, -1, scenarios)
        return pnl
