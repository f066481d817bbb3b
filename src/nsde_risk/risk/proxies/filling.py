"""Give every underlying of a book all of the book's days, by filling its missing moves."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from nsde_risk.engines.activity import LEAST_VOL, ROOT_DAY, log_atm_volatility
from nsde_risk.engines.vols import repair_vols
from nsde_risk.errors import InputError
from nsde_risk.market.calendars import Calendar
from nsde_risk.market.day_market import DayMarket, DaySurface
from nsde_risk.market.history import BREAK, SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Dates, Floats, Ints
from nsde_risk.pricing.surface import LARGEST_VOL, Surfaces
from nsde_risk.risk.proxies.relation import LEAST_SHARED_MOVES, DailyMoves, Relation
from nsde_risk.valuation.listed.past_moves import PastMove
from nsde_risk.valuation.listed.replay import PastMoves

PROXY_COLUMNS = (
    "underlying",
    "proxy",
    "given",
    "moves",
    "first_date",
    "last_date",
    "beta",
    "correlation",
    "residual_vol",
    "assumed",
)

_REVERSION = 0.02
"""The daily pull of filled volatilities to the underlying's own, which stops them wandering off."""
_LARGEST_SURPRISE = 6.0
"""In implied deviations. A hole across which spot moved by more may hide a split."""
_MOST_STALE_DAYS = 5
"""For longer, a last quote is carried forward only by a proxy that is given or estimated."""


@dataclass(frozen=True, eq=False)
class FilledHistories:
    """Histories that all have the same days.

    Attributes:
        filled_days: by underlying, those on which it had no market of its own.
        proxies: ``PROXY_COLUMNS``, a row for each underlying and each proxy that it took moves of.
    """

    histories: dict[str, SurfaceHistory]
    filled_days: dict[str, Dates]
    proxies: pd.DataFrame


class QuotedMoves(PastMoves):
    """Past moves of curves and quotes, without the filled days, on which none were seen.

    Args:
        known: keeps the moves that have been worked out, for the scenario sets of other days too.
    """

    def __init__(self, known: PastMoves, filled_days: Dates) -> None:
        super().__init__()
        self._known = known
        self._filled_days = filled_days

    def moves(
        self, history: SurfaceHistory, days: Ints, horizon: int
    ) -> tuple[Ints, list[PastMove]]:
        is_own = ~np.isin(history.dates, self._filled_days)
        is_seen = is_own[days] & is_own[history.later(horizon)[days]]
        return self._known.moves(history, days[is_seen], horizon)


def fill_histories(
    histories: Mapping[str, SurfaceHistory],
    names: Collection[str],
    days: Dates,
    given: Mapping[str, str],
    prices_only: Collection[str] = (),
) -> FilledHistories:
    """The histories of ``names`` on all of ``days``.

    Each missing move comes from the given proxy, or else from the most correlated of ``histories``
    that has that move itself. Those with ``prices_only`` know nothing of volatility, and come last.
    """
    series = {name: DailyMoves.on(history, days) for name, history in histories.items()}
    for name in names:
        if not len(series[name].history):
            raise InputError(f"{name} has no day in common with the book's other underlyings.")
    returns = pd.DataFrame({name: own.moves[:, 0] for name, own in series.items()})
    correlations = returns.corr(min_periods=LEAST_SHARED_MOVES).abs()

    complete = {}
    filled_days = {}
    rows = []
    for name in names:
        ranking = pd.DataFrame({"correlation": correlations[name], "moves": returns.count()})
        ranking.insert(0, "has_options", ~ranking.index.isin(prices_only))
        ranking.insert(0, "given", ranking.index == given.get(name))
        ranked = ranking.drop(index=name).sort_values(list(ranking), ascending=False).index
        filling = _Filling(series[name], days)
        for proxy in ranked:
            steps = np.flatnonzero(filling.is_wanted & series[proxy].is_known)
            if not len(steps):
                continue
            relation = Relation.between(series[name], series[proxy])
            is_given = proxy == given.get(name)
            filling.take(relation, steps, is_given)
            fit = (relation.beta, relation.correlation, relation.residual_volatility)
            span = days[steps[[0, -1]] + 1]
            rows.append((name, proxy, is_given, len(steps), *span, *fit, relation.is_assumed))
        complete[name] = filling.history()
        filled_days[name] = np.setdiff1d(days, series[name].history.dates)
    return FilledHistories(complete, filled_days, pd.DataFrame(rows, columns=list(PROXY_COLUMNS)))


class _Filling:
    """One underlying's missing moves, as proxies supply them, and the days that they lead to.

    Attributes:
        is_wanted: (G - 1,) the moves that begin or end on a missing day, and have no proxy yet.
    """

    def __init__(self, own: DailyMoves, days: Dates) -> None:
        self._own = own.history
        self._place = own.place
        self._days = days
        self._has_day: Bools = np.isin(days, self._own.dates)
        self.is_wanted: Bools = ~(self._has_day[:-1] & self._has_day[1:])
        self._moves: Floats = np.zeros(own.moves.shape)
        # A market that is closed today has no later price than its last close.
        is_closed = ~(self._own.calendar or Calendar()).is_open(days[1:])
        is_still = is_closed & (days[1:] > self._own.dates[-1])
        self.is_wanted &= ~is_still
        self._is_trusted = is_still

    def take(self, relation: Relation, steps: Ints, is_given: bool) -> None:
        """Fill these steps from one proxy."""
        # After the last quote the moves lead to today's marks, which must be the best estimate.
        is_past = steps < self._place[-1]
        self._moves[steps] = relation.expected(steps)
        self._moves[steps[is_past]] += relation.residual(steps[is_past])
        self._is_trusted[steps] = is_given or not relation.is_assumed
        self.is_wanted[steps] = False

    def history(self) -> SurfaceHistory:
        """The underlying on all the days, with its own days as they were."""
        own = self._own
        if self._has_day.all():
            return own
        self._check_stale()
        levels, steps = self._levels()
        is_filled = ~self._has_day
        latest_own = np.maximum(np.cumsum(self._has_day) - 1, 0)
        copied = own[latest_own]

        spot = copied.spot.copy()
        rolls = np.zeros(len(spot)) if copied.rolls is None else copied.rolls
        spot[is_filled] = np.exp(levels[:, 0] + rolls)[is_filled]
        new_vols = np.ascontiguousarray(np.minimum(np.exp(levels[is_filled, 1:]), LARGEST_VOL).T)
        repair_vols(own.lattice, new_vols, own.vols[-1])
        vols = copied.vols.copy()
        vols[is_filled] = new_vols.T
        prices = copied.prices.copy()
        prices[is_filled] = Surfaces(own.lattice, new_vols).prices().T

        markets = np.full(len(spot), None)
        if own.markets is not None:
            markets[self._place] = own.markets
        if is_filled[-1] and markets[self._place[-1]] is not None:
            vol_ratio = float(np.exp(np.mean(levels[-1, 1:] - levels[self._place[-1], 1:])))
            markets[-1] = _carried(own.market(-1), spot[-1], vol_ratio)
        sessions = np.append(0, np.cumsum(steps))
        fields: dict = {"spot": spot, "vols": vols, "prices": prices, "markets": markets}
        if own.events is not None:  # the days before its first hold none of its own events
            is_seen = own.events.common | (own.events.first_close > own.dates[0])
            fields["events"] = own.events[is_seen] if is_seen.any() else None
        return replace(copied, dates=self._days, sessions=sessions, **fields)

    def _check_stale(self) -> None:
        since_last_quote = self._is_trusted[self._place[-1] :]
        if len(since_last_quote) > _MOST_STALE_DAYS and 2 * since_last_quote.mean() < 1:
            name = self._own.underlying
            raise InputError(
                f"The market of {name} ends on {self._own.dates[-1]}, and has too few days in "
                f"common with the book's other underlyings to be carried to {self._days[-1]}. "
                f"Give later quotes, an earlier date, or proxies={{{name}:OTHER}}."
            )

    def _levels(self) -> tuple[Floats, Ints]:
        """(G, K) logs of spot and volatilities, and (G - 1,) the trading days of each step."""
        own = self._own
        place = self._place
        held_spot = np.log(own.spot) - (0.0 if own.rolls is None else own.rolls)
        levels = np.empty((len(self._days), self._moves.shape[1]))
        levels[place] = np.column_stack([held_spot, np.log(np.maximum(own.vols, LEAST_VOL))])
        own_steps = np.diff(own.session_numbers)
        # A move that no proxy has either must not pass for a quiet day.
        steps = np.where(self.is_wanted, BREAK, 1)
        is_adjacent = np.diff(place) == 1
        steps[place[:-1][is_adjacent]] = own_steps[is_adjacent]

        usual_vols = levels[place, 1:].mean(axis=0)
        for day in range(place[0] - 1, -1, -1):
            levels[day] = levels[day + 1] - self._moves[day]
            levels[day, 1:] += _REVERSION * (usual_vols - levels[day + 1, 1:])

        daily_deviation = np.exp(log_atm_volatility(own)) * ROOT_DAY
        for row, (start, end) in enumerate(pairwise(place)):
            if end == start + 1:
                continue
            moves = self._moves[start:end]
            across = levels[end] - levels[start]
            plausible = _LARGEST_SURPRISE * daily_deviation[row] * np.sqrt(len(moves))
            if own_steps[row] >= BREAK or abs(across[0]) > plausible:
                steps[end - 1] = BREAK
            else:  # both ends are known, so the moves between must add up to the real one
                moves = moves + (across - moves.sum(axis=0)) / len(moves)
            levels[start + 1 : end] = levels[start] + np.cumsum(moves[:-1], axis=0)

        last = place[-1]
        levels[last + 1 :] = levels[last] + np.cumsum(self._moves[last:], axis=0)
        return levels, steps


def _carried(last: DayMarket, spot: float, vol_ratio: float) -> DaySurface:
    """The last quoted smile at a new spot and level. It reaches further than the lattice does."""
    is_live = last.days > 0
    curves = (last.days[is_live], last.carry[is_live], last.rate[is_live])
    points = last.smile.lattice
    vols = vol_ratio * last.smile.vols[:, 0]
    return DaySurface(spot, *curves, points.days, points.m, vols, style=last.style)
