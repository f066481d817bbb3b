"""Add past moves of forwards, rates and quotes to an engine's scenarios.

A scenario takes all of them from the day that it replays, so they keep their dependence on each
other and on the engine's move. Each is rescaled from its day's recent size to today's.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nsde_risk.engines.protocols import Scenarios
from nsde_risk.errors import NumericalError
from nsde_risk.market.day_market import DayMarket
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Dates, Floats, Ints
from nsde_risk.numerics.ewma import exponential_average
from nsde_risk.valuation.listed.marks import Marks
from nsde_risk.valuation.listed.past_moves import PastMove, lattice_moves, past_move
from nsde_risk.valuation.listed.replay_kernels import (
    MONEYNESS,
    CurvePool,
    ResidualPool,
    counterpart_residuals,
    interpolate_curves,
)
from nsde_risk.valuation.listed.residuals import (
    option_features,
    pool_residuals,
    standardised_moneyness,
)

logger = logging.getLogger(__name__)

WINDOW = 1000
"""The number of latest moves that are replayed."""
LEAST_MOVES = 20
"""Fewer moves than this say nothing about a tail."""

_MOST_LOST_SHARE = 0.05
_MOST_LOST_COUNT = 5
"""If more moves than both this share and this count fail, the fault is not an isolated one."""
_SIZE_DECAY = 0.9
"""The daily decay of the exponential average that gives the recent size of moves."""
_LEAST_SIZE_SHARE = 0.2
"""A recent size is at least this share of the mean of all earlier sizes."""
_LARGEST_MULTIPLE = 25.0
"""A move is replayed at no more than this many times today's recent size."""
_NEAR_EXPIRY = 2.0
"""A past quote speaks for an option whose time to expiry is within this factor of its own."""
_NEAR_STRIKE = 1.0
"""A past quote speaks for an option whose strike is within this many deviations of its own."""


class PastMoves:
    """A cache of one underlying's past moves. Each is worked out once, from its own two days."""

    def __init__(self) -> None:
        self._moves: dict[tuple[int, np.datetime64], PastMove | NumericalError] = {}

    def moves(
        self, history: SurfaceHistory, days: Ints, horizon: int
    ) -> tuple[Ints, list[PastMove]]:
        """Return the moves from these days, each of which has a day ``horizon`` trading days later.

        Returns:
            The days whose moves could be worked out, and those moves. A warning names the others.

        Raises:
            NumericalError: so many could not that the rest would mislead.
        """
        keys = [(horizon, date) for date in history.dates[days]]
        is_new = np.array([key not in self._moves for key in keys], bool)
        self._work_out(history, days[is_new], horizon)
        results = [self._moves[key] for key in keys]
        errors = [result for result in results if isinstance(result, NumericalError)]
        if len(errors) > max(_MOST_LOST_SHARE * len(results), _MOST_LOST_COUNT):
            raise NumericalError(
                f"{len(errors)} of {history.underlying}'s last {len(results)} moves cannot be "
                f"worked out, which is too many to leave out. The first: {errors[0]} Check those "
                "quotes."
            )
        is_known = np.array([isinstance(result, PastMove) for result in results], bool)
        return days[is_known], [result for result in results if isinstance(result, PastMove)]

    def replay(
        self,
        history: SurfaceHistory,
        scenarios: Scenarios,
        horizon: int,
        skip_events: bool = False,
    ) -> "Replay":
        """Return the latest moves, to go with scenarios that start on the last day of ``history``.

        Args:
            skip_events: leave out the moves across an event, since the engine adds events itself.
        """
        later = history.later(horizon)
        days = np.flatnonzero(later >= 0)[-WINDOW:]
        if skip_events and history.events is not None:
            event_counts = history.events.count(history.dates[days], history.dates[later[days]])
            days = days[event_counts == 0]
        days, moves = self.moves(history, days, horizon)
        # Surfaces know nothing of the noise of quotes, so only chains count if there are enough.
        is_listed = np.array([move.is_listed for move in moves], bool)
        if is_listed.sum() >= LEAST_MOVES:
            days = days[is_listed]
            moves = [move for move in moves if move.is_listed]
        return Replay(history.dates[days], moves, scenarios, horizon)

    def _work_out(self, history: SurfaceHistory, days: Ints, horizon: int) -> None:
        """Cache the moves from these days. A move that fails is cached as its error."""
        later = history.later(horizon)
        is_lattice_only = np.full(len(days), not history.style.on_futures)
        markets = history.markets
        if markets is not None:
            lacks_quotes = [markets[day] is None and markets[later[day]] is None for day in days]
            is_lattice_only &= np.array(lacks_quotes, bool)

        lattice_days = days[is_lattice_only]
        moves = lattice_moves(history, lattice_days, later[lattice_days])
        for date, move in zip(history.dates[lattice_days], moves, strict=True):
            self._moves[horizon, date] = move
        for day in days[~is_lattice_only].tolist():
            key = (horizon, history.dates[day])
            try:
                self._moves[key] = past_move(history, day, later[day])
            except NumericalError as error:
                self._moves[key] = error
                logger.warning("%s That move's quotes and curves are not replayed.", error)


class QuoteCoverage(NamedTuple):
    """(C,) whether enough past days have quotes near each option's strike, and near its expiry."""

    strike: Bools
    expiry: Bools


class _DrawnCurves(NamedTuple):
    """Past moves of curves, and the (M,) index of the one that each scenario takes."""

    pool: CurvePool
    drawn: Ints


class _DrawnResiduals(NamedTuple):
    """Past days' residuals, and the (M,) index of the day that each scenario takes."""

    pool: ResidualPool
    drawn: Ints


@dataclass(frozen=True, eq=False)
class Replay:
    """W past moves of ``horizon`` trading days, which are shared out among M scenarios.

    A ``chosen`` argument picks some of the scenarios, and M then counts only those.

    Attributes:
        dates: (W,) the day on which each move began.
        rescaled: whether the moves are brought to today's size. If not, as in a stress test, they
            count as they were, and however few they are.
    """

    dates: Dates
    moves: list[PastMove]
    scenarios: Scenarios
    horizon: int
    rescaled: bool = True

    @property
    def moves_forwards(self) -> bool:
        """Whether there are past moves of forwards against spot, or of rates, to replay."""
        return self._curves is not None

    @property
    def has_residuals(self) -> bool:
        """Whether there are residuals of quotes to replay."""
        return self._surviving_residuals is not None

    @property
    def has_chains(self) -> bool:
        """Whether enough of the moves run between chains to show the noise of listed quotes."""
        return sum(move.is_listed for move in self.moves) >= LEAST_MOVES

    def curve_moves(self, days_left: Floats, chosen: slice | Ints) -> tuple[Floats, Floats]:
        """Return the (E, M) moves of ln(F / S) and of ln D, for E expiries with these days left."""
        if self._curves is None:
            no_moves = np.zeros((len(days_left), len(self.scenarios.log_return[chosen])))
            return no_moves, no_moves
        pool, drawn = self._curves
        by_day = interpolate_curves(days_left, pool)
        basis_moves, discount_moves = by_day.take(drawn[chosen], axis=2)
        return basis_moves, discount_moves

    def add_residuals(
        self, marks: Marks, market: DayMarket, elapsed: float, chosen: slice | Ints, prices: Floats
    ) -> None:
        """Add the residual of each option's counterpart to its (C, M) ``prices``, in place.

        An option that expires within ``elapsed`` calendar days has only counterparts that did so.
        """
        survives = marks.days_left(elapsed) > 0
        for is_survivor in (True, False):
            rows = np.flatnonzero(marks.is_live & (survives == is_survivor))
            if not len(rows):
                continue
            residuals = self._surviving_residuals if is_survivor else self._expiring_residuals
            if residuals is None:
                continue
            options = option_features(marks[rows], market, elapsed, with_scatter=self.rescaled)
            by_day = counterpart_residuals(options, residuals.pool)
            prices[rows] += market.spot * by_day.take(residuals.drawn[chosen], axis=1)

    def coverage(self, marks: Marks, market: DayMarket) -> QuoteCoverage:
        """Say which options lie near the range that at least ``LEAST_MOVES`` past days quote."""
        if self._surviving_residuals is None:
            return QuoteCoverage(np.zeros(len(marks), bool), np.zeros(len(marks), bool))
        pool = self._surviving_residuals.pool

        moneyness = standardised_moneyness(market, marks.days, marks.m)
        quote_starts = pool.run_starts[2 * pool.expiry_starts]
        lowest, highest = _common_range(pool.quotes[:, MONEYNESS], quote_starts)

        days_left = np.maximum(marks.days - self.horizon, 1)
        past_days_left = np.where(pool.days_left > 0, pool.days_left, 1.0)
        shortest, longest = _common_range(past_days_left, pool.expiry_starts)
        return QuoteCoverage(
            strike=(moneyness >= lowest - _NEAR_STRIKE) & (moneyness <= highest + _NEAR_STRIKE),
            expiry=(days_left * _NEAR_EXPIRY >= shortest) & (days_left <= longest * _NEAR_EXPIRY),
        )

    @cached_property
    def _curves(self) -> _DrawnCurves | None:
        """The moves of forwards and rates, or None if there are too few, or all are zero."""
        usable = np.flatnonzero([len(move.days_left) for move in self.moves])
        moves = [self.moves[w] for w in usable]
        if len(moves) < self._least_moves:
            return None
        curve_moves = np.concatenate([move.curve_moves for move in moves], axis=1)
        if not curve_moves.any():
            return None
        expiry_counts = np.array([len(move.days_left) for move in moves])
        starts = np.append(0, np.cumsum(expiry_counts))
        mean_sizes = np.add.reduceat(np.abs(curve_moves), starts[:-1], axis=1) / expiry_counts
        pool = CurvePool(
            expiry_starts=starts,
            days_left=np.concatenate([move.days_left for move in moves]),
            moves=curve_moves,
            size_ratio=np.array([self._size_ratio(sizes) for sizes in mean_sizes]),
            is_listed=np.array([move.is_listed for move in moves]),
        )
        return _DrawnCurves(pool, self._draw(usable))

    @cached_property
    def _surviving_residuals(self) -> _DrawnResiduals | None:
        """The residuals of the moves that some expiry outlived."""
        return self._residuals(lambda days_left: days_left[-1] > 0, self._least_moves)

    @cached_property
    def _expiring_residuals(self) -> _DrawnResiduals | None:
        """The residuals of the moves during which some options expired."""
        if not self.has_residuals:
            return None
        # Few days are expiry days, and a few of their closes are better than none.
        return self._residuals(lambda days_left: days_left[0] == 0, least_moves=1)

    def _residuals(
        self, is_usable: Callable[[Floats], bool], least_moves: int
    ) -> _DrawnResiduals | None:
        """Pool the residuals of the usable moves, or return None if those are too few.

        Args:
            is_usable: judges a move by the increasing days that its expiries had left at its end.
        """
        measured = np.flatnonzero([move.residuals is not None for move in self.moves])
        residuals = [move.residuals for move in self.moves if move.residuals is not None]
        usable = np.flatnonzero([is_usable(day.days_left) for day in residuals])
        if len(usable) < least_moves:
            return None
        # Every move with residuals counts in the recent sizes, whether it is usable or not.
        size_ratio = self._size_ratio(np.array([day.mean_size for day in residuals]))
        pool = pool_residuals([residuals[w] for w in usable], size_ratio[usable])
        return _DrawnResiduals(pool, self._draw(measured[usable]))

    @property
    def _least_moves(self) -> int:
        return LEAST_MOVES if self.rescaled else 1

    def _size_ratio(self, sizes: Floats) -> Floats:
        return _ratio_to_today(sizes, self.horizon) if self.rescaled else np.ones(len(sizes))

    def _draw(self, usable: Ints) -> Ints:
        """Return, for each scenario, the (M,) index in ``usable`` of the move that it takes.

        That is the move of the scenario's own date, if it is usable. Otherwise it is the move whose
        return ranks alike: the worst scenario takes the worst move, and so on.
        """
        returns = self.scenarios.log_return
        rank = np.argsort(np.argsort(returns, kind="stable"))
        by_return = np.argsort([self.moves[w].scaled_return for w in usable], kind="stable")
        like_rank = ((rank + 0.5) * len(usable) / len(returns)).astype(int)
        like_move = by_return[like_rank]
        scenario_dates = self.scenarios.dates
        if scenario_dates is None:
            return np.asarray(like_move)
        dates = self.dates[usable]
        own_move = np.minimum(np.searchsorted(dates, scenario_dates), len(dates) - 1)
        return np.where(dates[own_move] == scenario_dates, own_move, like_move)


def _ratio_to_today(sizes: Floats, horizon: int) -> Floats:
    """Return the (W,) ratios of today's recent size to the one that was known when each move began.

    Args:
        sizes: (W,) the mean absolute size of each move, in order of date.
    """
    initial = sizes[:LEAST_MOVES].mean()
    # Entry t of these (W + 1,) arrays has seen the moves before t, so the last entry is today's.
    moves_seen = np.arange(len(sizes) + 1)
    mean_size = (np.append(0.0, np.cumsum(sizes)) + initial) / (moves_seen + 1)
    recent_size = exponential_average(sizes, _SIZE_DECAY, initial)
    recent_size = np.maximum(recent_size, _LEAST_SIZE_SHARE * mean_size)
    # Moves of several days overlap, so the last few before each had not ended.
    moves_ended = np.maximum(moves_seen[:-1] + 1 - horizon, 0)
    size_then = np.maximum(recent_size[moves_ended], sizes / _LARGEST_MULTIPLE)
    return np.divide(recent_size[-1], size_then, out=np.zeros(len(sizes)), where=size_then > 0)


def _common_range(values: Floats, starts: Ints) -> tuple[float, float]:
    """Return the lowest and the highest value that at least ``LEAST_MOVES`` days reach.

    Args:
        starts: (W + 1,) day w has ``values[starts[w] : starts[w + 1]]``.
    """
    daily_lows = np.sort(np.minimum.reduceat(values, starts[:-1]))
    daily_highs = np.sort(np.maximum.reduceat(values, starts[:-1]))
    return daily_lows[LEAST_MOVES - 1], daily_highs[-LEAST_MOVES]
