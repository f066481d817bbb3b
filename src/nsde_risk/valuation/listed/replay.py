"""Add past moves of forwards, rates and quotes to an engine's scenarios.

A scenario takes all of them from the day that it replays, so they keep their dependence on each
other and on the engine's move. Each is rescaled from its day's recent size to today's.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nsde_risk.engines.protocols import Scenarios
from nsde_risk.errors import NumericalError
from nsde_risk.market.day_chain import DayChain
from nsde_risk.market.day_market import DayMarket
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Dates, Floats, Ints, kernel
from nsde_risk.numerics.ewma import exponential_average
from nsde_risk.valuation.contracts import Kind
from nsde_risk.valuation.listed.counterparts import counterpart_gaps
from nsde_risk.valuation.listed.marks import Marks, black_value
from nsde_risk.valuation.listed.past_moves import (
    PastMove,
    lattice_moves,
    past_move,
    scatter,
    standardised,
)

logger = logging.getLogger(__name__)

WINDOW = 1000
"""The latest moves that are replayed."""
LEAST_MOVES = 20
"""Fewer moves than this say nothing about a tail."""

_MOST_LOST, _FEW_LOST = 0.05, 5
"""More moves than this share and this count that cannot be worked out are no isolated fault."""
_DECAY = 0.9
_FLOOR = 0.2
"""A recent size is at least this share of the mean of all earlier ones."""
_LARGEST_SHOCK = 25.0
_NEAR_EXPIRY = 2.0
_NEAR_STRIKE = 1.0
"""A past quote speaks for a contract within this factor of its expiry, and this many deviations
of its strike."""


class PastMoves:
    """One underlying's past moves. Each is worked out once, from its own two days alone."""

    def __init__(self) -> None:
        self._moves: dict[tuple[int, np.datetime64], PastMove | NumericalError] = {}

    def moves(
        self, history: SurfaceHistory, days: Ints, horizon: int
    ) -> tuple[Ints, list[PastMove]]:
        """The moves from these days, which must have one ``horizon`` trading days later.

        Returns:
            The days whose moves could be worked out, and those moves. A warning names the others.

        Raises:
            NumericalError: so many could not that the rest would mislead.
        """
        keys = [(horizon, date) for date in history.dates[days]]
        is_new = np.array([key not in self._moves for key in keys], bool)
        self._work_out(history, days[is_new], horizon)
        found = [self._moves[key] for key in keys]
        errors = [each for each in found if isinstance(each, NumericalError)]
        if len(errors) > max(_MOST_LOST * len(found), _FEW_LOST):
            raise NumericalError(
                f"{len(errors)} of {history.underlying}'s last {len(found)} moves cannot be worked "
                f"out, which is too many to leave out. The first: {errors[0]} Check those quotes."
            )
        is_known = np.array([isinstance(each, PastMove) for each in found], bool)
        return days[is_known], [each for each in found if isinstance(each, PastMove)]

    def _work_out(self, history: SurfaceHistory, days: Ints, horizon: int) -> None:
        later = history.later(horizon)
        plain = np.full(len(days), not history.style.on_futures)
        if (markets := history.markets) is not None:
            plain &= np.array(
                [markets[d] is None and markets[later[d]] is None for d in days], bool
            )
        moves = lattice_moves(history, days[plain], later[days[plain]])
        for date, move in zip(history.dates[days[plain]], moves, strict=True):
            self._moves[horizon, date] = move
        for day in days[~plain].tolist():
            key = horizon, history.dates[day]
            try:
                self._moves[key] = past_move(history, day, later[day])
            except NumericalError as error:
                self._moves[key] = error
                logger.warning("%s That move's quotes and curves are not replayed.", error)

    def replay(
        self, history: SurfaceHistory, scenarios: Scenarios, horizon: int, ordinary: bool = False
    ) -> "Replay":
        """For scenarios that start from the last day of ``history``.

        Args:
            ordinary: leave out the moves across an event, since the engine adds events itself.
        """
        later = history.later(horizon)
        days = np.flatnonzero(later >= 0)[-WINDOW:]
        if ordinary and history.events is not None:
            days = days[history.events.count(history.dates[days], history.dates[later[days]]) == 0]
        days, moves = self.moves(history, days, horizon)
        # Surfaces know nothing of the noise of quotes, so chains go first if there are enough.
        chains = np.array([move.listed for move in moves], bool)
        if chains.sum() >= LEAST_MOVES:
            days, moves = days[chains], [move for move in moves if move.listed]
        return Replay(history.dates[days], moves, scenarios, horizon)


@dataclass(frozen=True, eq=False)
class _Pool:
    """The gaps of W moves end to end, at today's size, and each scenario's move among them."""

    drawn: Ints
    expiries: Ints
    left: Floats
    runs: Ints
    points: Floats
    scale: Floats


@dataclass(frozen=True, eq=False)
class Replay:
    """W past moves of ``horizon`` trading days, which began on ``dates``.

    Unless they are ``rescaled``, they count as they were, and however few they are.
    """

    dates: Dates
    moves: list[PastMove]
    scenarios: Scenarios
    horizon: int
    rescaled: bool = True

    def curves(self, left: Floats, chosen: slice | Ints) -> tuple[Floats, Floats]:
        """(E, M) moves of ln(F / S) and of ln D, with these days left, in some scenarios."""
        if self._curves is None:
            still = np.zeros((len(left), len(self.scenarios.log_return[chosen])))
            return still, still
        moves = _interpolate_curves(left, *self._curves[1:]).take(self._curves[0][chosen], axis=2)
        return moves[0], moves[1]

    @property
    def moves_forwards(self) -> bool:
        return self._curves is not None

    @property
    def has_gaps(self) -> bool:
        return self._alive is not None

    @property
    def has_chains(self) -> bool:
        return sum(move.listed for move in self.moves) >= LEAST_MOVES

    def add_gaps(
        self, marks: Marks, market: DayMarket, elapsed: float, chosen: slice | Ints, prices: Floats
    ) -> None:
        """Add to (C, M) prices in some scenarios the gap of each option's nearest counterpart."""
        left, options = marks.left(elapsed), marks.is_option & (marks.days > 0)
        for expires in False, True:
            rows = np.flatnonzero(options & ((left == 0) == expires))
            if len(rows) and (pool := self._expired if expires else self._alive) is not None:
                part, zero = marks[rows], np.zeros(1)
                payoff = black_value(
                    part.kind, part.strike, zero, part.forward, part.discount, zero
                )
                value = np.maximum(part.price - part.offset - payoff, 0.0) / market.spot
                z = standardised(market, part.days, part.m)
                noise = scatter(part, market) if self.rescaled else np.zeros(len(rows))
                own = np.column_stack([z, value, left[rows], noise])
                past = (pool.expiries, pool.left, pool.runs, pool.points, pool.scale)
                listed, ranges = _listed(part, market)
                gaps = counterpart_gaps(own, part.kind == Kind.CALL, listed, ranges, *past)
                prices[rows] += market.spot * gaps.take(pool.drawn[chosen], axis=1)

    def covers(self, marks: Marks, market: DayMarket) -> tuple[Bools, Bools]:
        """(C,) whether enough past days have quotes near each option's expiry, and its strike."""
        if (pool := self._alive) is None:
            return np.zeros(len(marks), bool), np.zeros(len(marks), bool)
        z, left = (
            standardised(market, marks.days, marks.m),
            np.maximum(marks.days - self.horizon, 1),
        )

        def extremes(values: Floats, starts: Ints) -> tuple[float, float]:
            low, high = (np.sort(f.reduceat(values, starts[:-1])) for f in (np.minimum, np.maximum))
            return low[LEAST_MOVES - 1], high[-LEAST_MOVES]

        first, last = extremes(np.where(pool.left > 0, pool.left, 1.0), pool.expiries)
        low, high = extremes(pool.points[:, 0], pool.runs[2 * pool.expiries])
        expiry = (left * _NEAR_EXPIRY >= first) & (left <= last * _NEAR_EXPIRY)
        return expiry, (z >= low - _NEAR_STRIKE) & (z <= high + _NEAR_STRIKE)

    @cached_property
    def _curves(self) -> tuple[Ints, Ints, Floats, Floats, Floats, Bools] | None:
        usable = np.flatnonzero([len(move.left) for move in self.moves])
        moves = [self.moves[w] for w in usable]
        if len(moves) < self._least:
            return None
        starts = np.append(0, np.cumsum([len(move.left) for move in moves]))
        left, curves = (
            np.concatenate(parts, axis=-1)
            for parts in zip(*((m.left, m.curves) for m in moves), strict=True)
        )
        if not curves.any():
            return None
        sizes = np.add.reduceat(np.abs(curves), starts[:-1], axis=1) / np.diff(starts)
        scale = np.array([self._scale(size) for size in sizes])
        listed = np.array([move.listed for move in moves])
        return self._draw(usable), starts, left, curves, scale, listed

    @cached_property
    def _alive(self) -> _Pool | None:
        return self._pool(lambda left: left[-1] > 0, self._least)

    @cached_property
    def _expired(self) -> _Pool | None:
        # Few days are expiry days, and a few of their closes are better than none.
        return self._pool(lambda left: left[0] == 0, 1) if self.has_gaps else None

    def _pool(self, serves: Callable[[Floats], bool], least: int) -> _Pool | None:
        known = [(w, move.gaps) for w, move in enumerate(self.moves) if move.gaps is not None]
        usable = np.flatnonzero([serves(gaps.left) for _, gaps in known])
        if len(usable) < least:
            return None
        scale = self._scale(np.array([gaps.size for _, gaps in known]))
        days = [known[place][1] for place in usable]
        return _Pool(
            drawn=self._draw(np.array([known[place][0] for place in usable])),
            expiries=np.append(0, np.cumsum([len(gaps.left) for gaps in days])),
            left=np.concatenate([gaps.left for gaps in days]),
            runs=np.append(0, np.cumsum(np.concatenate([gaps.sizes for gaps in days]))),
            points=np.concatenate([gaps.points for gaps in days]),
            scale=scale[usable],
        )

    @property
    def _least(self) -> int:
        return LEAST_MOVES if self.rescaled else 1

    def _scale(self, sizes: Floats) -> Floats:
        return _rescaling(sizes, self.horizon) if self.rescaled else np.ones(len(sizes))

    def _draw(self, usable: Ints) -> Ints:
        """(M,) each scenario's place in ``usable``: its day, or one whose return ranks alike."""
        returns, dates = self.scenarios.log_return, self.dates[usable]
        rank = np.argsort(np.argsort(returns, kind="stable"))
        by_return = np.argsort([self.moves[w].shock for w in usable], kind="stable")
        drawn = by_return[((rank + 0.5) * len(usable) / len(returns)).astype(int)]
        if (own := self.scenarios.dates) is None:
            return np.asarray(drawn)
        at = np.minimum(np.searchsorted(dates, own), len(dates) - 1)
        return np.where(dates[at] == own, at, drawn)


def _rescaling(sizes: Floats, horizon: int) -> Floats:
    """(W,) today's recent size over the one that was known when each move began."""
    start, count = sizes[:LEAST_MOVES].mean(), np.arange(len(sizes) + 1)
    mean = (np.append(0.0, np.cumsum(sizes)) + start) / (count + 1)
    level = np.maximum(exponential_average(sizes, _DECAY, start), _FLOOR * mean)
    # Moves of several days overlap, so the last few before each had not ended.
    before = np.maximum(level[np.maximum(count[:-1] + 1 - horizon, 0)], sizes / _LARGEST_SHOCK)
    return np.divide(level[-1], before, out=np.zeros(len(sizes)), where=before > 0)


def _listed(marks: Marks, market: DayMarket) -> tuple[Floats, Ints]:
    """Today's standardised strikes, and (C, 2) the range of them in each contract's own run."""
    if not isinstance(market, DayChain):
        return np.zeros(0), np.zeros((len(marks), 2), np.int64)
    place = market.place(marks.days)
    run = 2 * place + (marks.kind == Kind.CALL)
    ranges = np.column_stack([market.runs[run], market.runs[run + 1]]) * (place >= 0)[:, None]
    return standardised(market, market.days[market.expiry], market.m), ranges


@kernel
def _interpolate_curves(
    wanted: Floats, starts: Ints, left: Floats, curves: Floats, scale: Floats, listed: Bools
) -> Floats:
    """(2, E, W): linear between a day's expiries, and in proportion to time beyond them."""
    out = np.zeros((2, len(wanted), len(listed)))
    for w in range(len(listed)):
        first, last = starts[w], starts[w + 1] - 1
        for e in range(len(wanted)):
            held = min(max(wanted[e], left[first]), left[last])
            j = first
            while j < last - 1 and left[j + 1] < held:
                j += 1
            after = min(j + 1, last)
            share = (held - left[j]) / (left[after] - left[j]) if after > j else 0.0
            for k in range(2):
                # A spot that closes at another moment moves the basis of every expiry alike.
                flat = k == 0 and listed[w] and 0 < wanted[e] < held
                move = curves[k, j] + share * (curves[k, after] - curves[k, j])
                out[k, e, w] = scale[k, w] * move * (1.0 if flat else wanted[e] / held)
    return out
