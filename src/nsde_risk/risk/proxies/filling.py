"""Give every underlying of a book all of the book's days, by filling its missing moves.

There are G days, and a *step* is the index of the move from one of them to the next. A move has K
parts, as in ``relation``. ``docs/method/proxies.md`` explains the rules.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from nsde_risk.engines.activity import LEAST_VOL, ROOT_DAY, log_atm_volatility
from nsde_risk.engines.vols import repair_vols
from nsde_risk.errors import InputError
from nsde_risk.market.calendars import Calendar
from nsde_risk.market.day_market import DayMarket, DaySurface
from nsde_risk.market.events import Events
from nsde_risk.market.history import BREAK, SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Dates, Floats, Ints
from nsde_risk.pricing.surface import LARGEST_VOL, Surfaces
from nsde_risk.risk.proxies.relation import LEAST_SHARED_MOVES, DailyMoves, ProxyRegression
from nsde_risk.valuation.listed.past_moves import PastMove
from nsde_risk.valuation.listed.replay import PastMoves


class _ProxyRow(NamedTuple):
    """The moves that one underlying took from one proxy.

    Attributes:
        given: whether the user named this proxy.
        moves, first_date, last_date: how many it gave, and the days on which those ended.
        beta, correlation, residual_vol, assumed: from their ``ProxyRegression``.
    """

    underlying: str
    proxy: str
    given: bool
    moves: int
    first_date: np.datetime64
    last_date: np.datetime64
    beta: float
    correlation: float
    residual_vol: float
    assumed: bool


PROXY_COLUMNS = _ProxyRow._fields

_REVERSION = 0.02
"""The daily pull of filled volatilities to the underlying's own, which stops them wandering off."""
_LARGEST_SURPRISE = 6.0
"""A hole across which spot moved by more than this many implied deviations may hide a split."""
_MOST_STALE_DAYS = 5
"""To carry a last quote for more days, at least half need a proxy that is given or estimated."""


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
        known: the cache that holds the moves, which the scenario sets of other days share.
        filled_days: those on which the underlying had no market of its own.
    """

    def __init__(self, known: PastMoves, filled_days: Dates) -> None:
        super().__init__()
        self._known = known
        self._filled_days = filled_days

    def moves(
        self, history: SurfaceHistory, days: Ints, horizon: int
    ) -> tuple[Ints, list[PastMove]]:
        """Return those of ``PastMoves.moves`` that both begin and end on a day of its own."""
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
    """Return the histories of the underlyings ``names`` on all of ``days``.

    Each missing move comes from the first of the other ``histories`` that has that move itself.

    Args:
        given: by underlying, the proxy that the user names. It is tried first, and then the others
            in order of their absolute correlation.
        prices_only: underlyings that know nothing of volatility, and so are tried last.
    """
    series = {name: DailyMoves.on(history, days) for name, history in histories.items()}
    for name in names:
        if not len(series[name].history):
            raise InputError(f"{name} has no day in common with the book's other underlyings.")
    returns = pd.DataFrame({name: daily.moves[:, 0] for name, daily in series.items()})
    correlations = returns.corr(min_periods=LEAST_SHARED_MOVES).abs()

    filled = {}
    filled_days = {}
    rows = []
    for name in names:
        filling = _Filling(series[name], days)
        ranked = _ranked_proxies(correlations[name], returns.count(), given.get(name), prices_only)
        for proxy in ranked.drop(name):
            steps = np.flatnonzero(filling.is_wanted & series[proxy].is_known)
            if not len(steps):
                continue
            regression = ProxyRegression.between(series[name], series[proxy])
            is_given = proxy == given.get(name)
            filling.take(regression, steps, is_given)
            row = _ProxyRow(
                underlying=name,
                proxy=proxy,
                given=is_given,
                moves=len(steps),
                first_date=days[steps[0] + 1],
                last_date=days[steps[-1] + 1],
                beta=regression.beta,
                correlation=regression.correlation,
                residual_vol=regression.residual_volatility,
                assumed=regression.is_assumed,
            )
            rows.append(row)
        filled[name] = filling.history()
        filled_days[name] = np.setdiff1d(days, series[name].history.dates)
    return FilledHistories(filled, filled_days, pd.DataFrame(rows, columns=list(PROXY_COLUMNS)))


def _ranked_proxies(
    correlation: pd.Series, move_count: pd.Series, given: str | None, prices_only: Collection[str]
) -> pd.Index:
    """Return the names that index both series, from the best proxy to the worst."""
    ranking = pd.DataFrame({"correlation": correlation, "moves": move_count})
    ranking["given"] = ranking.index == given
    ranking["has_options"] = ~ranking.index.isin(prices_only)
    criteria = ["given", "has_options", "correlation", "moves"]
    return ranking.sort_values(criteria, ascending=False).index


class _Filling:
    """One underlying's missing moves, as proxies supply them, and the days that they lead to.

    Attributes:
        is_wanted: (G - 1,) the steps that begin or end on a missing day, and have no proxy yet.
    """

    def __init__(self, observed: DailyMoves, days: Dates) -> None:
        self._observed = observed.history
        self._day_index = observed.day_index
        self._days = days
        self._has_day: Bools = np.isin(days, self._observed.dates)
        self._moves: Floats = np.zeros(observed.moves.shape)

        # A market that is closed today has no later price than its last close.
        is_closed = ~(self._observed.calendar or Calendar()).is_open(days[1:])
        keeps_last_close = is_closed & (days[1:] > self._observed.dates[-1])
        has_both_days = self._has_day[:-1] & self._has_day[1:]
        self.is_wanted: Bools = ~has_both_days & ~keeps_last_close
        self._is_trusted = keeps_last_close

    def take(self, regression: ProxyRegression, steps: Ints, is_given: bool) -> None:
        """Fill these steps from one proxy, which the user has given or not."""
        self._moves[steps] = regression.expected(steps)
        # After the last quote the moves lead to today's marks, which must be the best estimate.
        before_last_quote = steps[steps < self._day_index[-1]]
        self._moves[before_last_quote] += regression.residual(before_last_quote)
        self._is_trusted[steps] = is_given or not regression.is_assumed
        self.is_wanted[steps] = False

    def history(self) -> SurfaceHistory:
        """Return the underlying on all the days, with its own days as they were."""
        observed = self._observed
        if self._has_day.all():
            return observed
        self._check_stale()
        levels, trading_days = self._levels()
        is_filled = ~self._has_day
        # A filled day keeps the curves of the observed day before it, or else of the first.
        latest_observed = np.maximum(np.cumsum(self._has_day) - 1, 0)
        template = observed[latest_observed]

        spot = template.spot.copy()
        rolls = np.zeros(len(spot)) if template.rolls is None else template.rolls
        spot[is_filled] = np.exp(levels[:, 0] + rolls)[is_filled]
        filled_vols = np.minimum(np.exp(levels[is_filled, 1:]), LARGEST_VOL)
        filled_vols = np.ascontiguousarray(filled_vols.T)
        repair_vols(observed.lattice, filled_vols, observed.vols[-1])
        vols = template.vols.copy()
        vols[is_filled] = filled_vols.T
        prices = template.prices.copy()
        prices[is_filled] = Surfaces(observed.lattice, filled_vols).prices().T
        return replace(
            template,
            dates=self._days,
            sessions=np.append(0, np.cumsum(trading_days)),
            spot=spot,
            vols=vols,
            prices=prices,
            markets=self._markets(levels, last_spot=spot[-1]),
            events=self._events(),
        )

    def _markets(self, levels: Floats, last_spot: float) -> np.ndarray:
        """Return each day's own quotes, or None. A filled last day gets the last quoted smile."""
        markets = np.full(len(self._days), None)
        if self._observed.markets is not None:
            markets[self._day_index] = self._observed.markets
        last_quoted = self._day_index[-1]
        if not self._has_day[-1] and markets[last_quoted] is not None:
            vol_ratio = float(np.exp(np.mean(levels[-1, 1:] - levels[last_quoted, 1:])))
            markets[-1] = _carried_smile(self._observed.market(-1), last_spot, vol_ratio)
        return markets

    def _events(self) -> Events | None:
        """Return its events, less its own before its first day, which no filled move holds."""
        events = self._observed.events
        if events is None:
            return None
        is_seen = events.common | (events.first_close > self._observed.dates[0])
        return events[is_seen] if is_seen.any() else None

    def _check_stale(self) -> None:
        """Refuse to carry the last quote far, if most of the way has no trusted proxy."""
        is_trusted = self._is_trusted[self._day_index[-1] :]
        if len(is_trusted) > _MOST_STALE_DAYS and is_trusted.mean() < 0.5:
            name = self._observed.underlying
            raise InputError(
                f"The market of {name} ends on {self._observed.dates[-1]}, and has too few days in "
                f"common with the book's other underlyings to be carried to {self._days[-1]}. "
                f"Give later quotes, an earlier date, or proxies={{{name}:OTHER}}."
            )

    def _levels(self) -> tuple[Floats, Ints]:
        """Join the observed days by the filled moves.

        Returns:
            The (G, K) logs of spot, without any rolls, and of the volatilities. With them come the
            (G - 1,) trading days of each step, which are ``BREAK`` or more if it is no scenario.
        """
        observed = self._observed
        day_index = self._day_index
        log_spot = np.log(observed.spot) - (0.0 if observed.rolls is None else observed.rolls)
        levels = np.empty((len(self._days), self._moves.shape[1]))
        levels[day_index, 0] = log_spot
        levels[day_index, 1:] = np.log(np.maximum(observed.vols, LEAST_VOL))

        # A move that no proxy has either must not pass for a quiet day.
        trading_days = np.where(self.is_wanted, BREAK, 1)
        is_adjacent = np.diff(day_index) == 1
        trading_days[day_index[:-1][is_adjacent]] = np.diff(observed.session_numbers)[is_adjacent]

        self._extend_backwards(levels)
        self._bridge_holes(levels, trading_days)
        last = day_index[-1]
        levels[last + 1 :] = levels[last] + np.cumsum(self._moves[last:], axis=0)
        return levels, trading_days

    def _extend_backwards(self, levels: Floats) -> None:
        """Fill the ``levels`` before the first observed day, by undoing one move after another."""
        usual_log_vols = levels[self._day_index, 1:].mean(axis=0)
        for day in reversed(range(self._day_index[0])):
            levels[day] = levels[day + 1] - self._moves[day]
            levels[day, 1:] += _REVERSION * (usual_log_vols - levels[day + 1, 1:])

    def _bridge_holes(self, levels: Floats, trading_days: Ints) -> None:
        """Fill the ``levels`` between observed days, shifting the moves to add up to the real one.

        A hole that holds a break, or may hide a split, keeps its moves as they are. Its last step
        then takes up the difference, and is marked as a break in ``trading_days``.
        """
        observed_trading_days = np.diff(self._observed.session_numbers)
        daily_deviation = np.exp(log_atm_volatility(self._observed)) * ROOT_DAY
        for row, (start, end) in enumerate(pairwise(self._day_index)):
            if end == start + 1:
                continue
            moves = self._moves[start:end]
            real_move = levels[end] - levels[start]
            plausible_return = _LARGEST_SURPRISE * daily_deviation[row] * np.sqrt(len(moves))
            if observed_trading_days[row] >= BREAK or abs(real_move[0]) > plausible_return:
                trading_days[end - 1] = BREAK
            else:
                moves = moves + (real_move - moves.sum(axis=0)) / len(moves)
            levels[start + 1 : end] = levels[start] + np.cumsum(moves[:-1], axis=0)


def _carried_smile(last: DayMarket, spot: float, vol_ratio: float) -> DaySurface:
    """Return the last quoted smile at a new spot and level. It reaches further than the lattice."""
    is_live = last.days > 0
    return DaySurface(
        spot=spot,
        days=last.days[is_live],
        carry=last.carry[is_live],
        rate=last.rate[is_live],
        point_days=last.smile.lattice.days,
        point_m=last.smile.lattice.m,
        vols=vol_ratio * last.smile.vols[:, 0],
        style=last.style,
    )
