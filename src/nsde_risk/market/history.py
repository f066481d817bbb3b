"""One underlying's daily surfaces on the lattice: what every later stage consumes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import pairwise
from typing import Self

import numpy as np

from nsde_risk.io.contracts.listings import OptionStyle
from nsde_risk.market.calendars import Calendar
from nsde_risk.market.day_chain import DayChain, PackedChain
from nsde_risk.market.day_market import DayMarket, DaySurface
from nsde_risk.market.events import Events
from nsde_risk.numerics.arrays import Bools, Dates, Floats, Ints
from nsde_risk.pricing.lattice import Lattice
from nsde_risk.pricing.surface import Surfaces

STEP = 1 / 365
"""Model time between two observations, in years, whatever the calendar says."""

MAX_GAP_DAYS = 7
"""A transition across more calendar days than this is not a daily move."""

BREAK = 10_000
"""The trading days that a transition counts for if nothing may be measured across it."""

MIN_TRAINING_DAYS = 250
"""The fewest days that count as a full history, to train on or to replay: about a year."""

MIN_HISTORY_DAYS = 21
"""Fewer days say nothing of a tail at any level: these give the 20 moves that 95% needs."""

DAILY = (
    "dates",
    "spot",
    "prices",
    "vols",
    "carry",
    "rate",
    "sessions",
    "markets",
    "refuted",
    "rolls",
)
"""The fields of a history that have a row for each day."""


@dataclass(frozen=True, eq=False)
class SurfaceHistory:
    """One underlying's T days of arbitrage-free surfaces, on a lattice of N nodes and E expiries.

    S is the spot, F a forward, D a discount factor and tau the years to expiry. Indexing a history
    selects days.

    Attributes:
        dates: (T,) increasing, ``datetime64[D]``.
        spot: (T,) index points.
        prices: (T, N) normalised calls C / (D F).
        vols: (T, N) their annualised implied volatilities; zero at intrinsic value.
        carry: (T, E) ln(F / S) / tau, a year.
        rate: (T, E) -ln(D) / tau, a year.
        calendar: the days on which the market is open; None if that is not known.
        sessions: (T,) a running number of trading days; None takes the dates for consecutive.
        markets: (T,) each day's own quotes, as a ``DayMarket`` or None; ``market`` unpacks them.
        refuted: (T,) the later date that shows a day to be false, or NaT.
        style: whether its options are American, and on futures; ``styled`` sets it.
        rolls: (T,) for options on futures, the part of ln(spot) that came from changes of future.
        events: scheduled news, past and coming. Cutting the days leaves them all.
    """

    underlying: str
    lattice: Lattice
    dates: Dates
    spot: Floats
    prices: Floats
    vols: Floats
    carry: Floats
    rate: Floats
    calendar: Calendar | None = None
    sessions: Ints | None = None
    markets: np.ndarray | None = None
    refuted: Dates | None = None
    style: OptionStyle = field(default=OptionStyle())
    rolls: Floats | None = None
    events: Events | None = None

    def __len__(self) -> int:
        return len(self.dates)

    def __getitem__(self, days: slice | Ints | Bools) -> Self:
        arrays = {name: getattr(self, name) for name in DAILY}
        cut: dict = {name: values[days] for name, values in arrays.items() if values is not None}
        return replace(self, **cut)

    def until(self, date: np.datetime64) -> Self:
        """Return the days up to and including ``date``."""
        return self[: int(np.searchsorted(self.dates, date, side="right"))]

    def as_known(self) -> Self:
        """Return the history as it looked on its last day.

        The days that were refuted by then are left out, and nothing shows which will be later.
        """
        if self.refuted is None or not len(self):
            return self
        is_false = self.refuted <= self.dates[-1]
        history = replace(self, refuted=None)
        return history[~is_false] if is_false.any() else history

    @property
    def session_numbers(self) -> Ints:
        """The (T,) running number of trading days: ``sessions``, or else 0, 1, 2 and so on."""
        return np.arange(len(self)) if self.sessions is None else self.sessions

    @property
    def steps(self) -> Ints:
        """The (T - 1,) trading days from each day to the next; ``BREAK`` or more across a break."""
        is_long_gap = np.diff(self.dates) > np.timedelta64(MAX_GAP_DAYS, "D")
        return np.asarray(np.diff(self.session_numbers) + BREAK * is_long_gap)

    @property
    def trading_steps(self) -> Ints:
        """The (T - 1,) ``steps``, but with no break for a long closure that the calendar knows."""
        steps = self.steps
        if self.calendar is None:
            return steps
        is_closure = self.calendar.count(self.dates[:-1], self.dates[1:] - 1) == 0
        return np.where(is_closure, np.diff(self.session_numbers), steps)

    @property
    def is_move(self) -> Bools:
        """Whether each of the (T - 1,) transitions from a day to the next is a daily move."""
        return np.asarray(self.steps == 1)

    def later(self, horizon: int) -> Ints:
        """Return the (T,) index of the day ``horizon`` trading days after each, or -1 if none."""
        return _days_after(self.steps, horizon)

    def outcome_days(self, horizon: int) -> Ints:
        """Return the (T,) days whose prices test each day's forecast, or -1 where there is none.

        Unlike ``later``, this reaches across long closures, which are tested but not replayed.
        """
        return _days_after(self.trading_steps, horizon)

    @property
    def has_event(self) -> Bools:
        """Whether scheduled news comes in each of the (T - 1,) transitions from day to day."""
        if self.events is None:
            return np.zeros(max(len(self) - 1, 0), bool)
        return self.events.count(self.dates[:-1], self.dates[1:]) > 0

    def market(self, day: int) -> DayMarket:
        """Return one day's own quotes or, where they were not kept, its lattice."""
        if self.markets is not None and self.markets[day] is not None:
            return self.markets[day].unpacked()
        lattice = self.lattice
        return DaySurface(
            spot=self.spot[day],
            days=lattice.days[lattice.starts[:-1]],
            carry=self.carry[day],
            rate=self.rate[day],
            point_days=lattice.days,
            point_m=lattice.m,
            vols=self.vols[day],
            is_lattice=True,
            style=self.style,
        )

    def surface(self, day: int) -> Surfaces:
        """Return one day's surface on the lattice, as a batch of one."""
        return Surfaces(self.lattice, self.vols[day][:, None])

    def styled(self, style: OptionStyle) -> Self:
        """Return the history with every day's options of this style, and ``rolls`` to match."""
        markets = self.markets
        if markets is not None:
            markets = markets.copy()
            for day, market in enumerate(markets):
                if market is not None and market.style != style:
                    markets[day] = replace(market, style=style)
        history = replace(self, style=style, markets=markets, rolls=None)
        if not style.on_futures:
            return history

        transitions = pairwise(history.market(day) for day in range(len(self)))
        elapsed_days = np.diff(self.dates).astype(int)
        rolls = [0.0]
        for (start, end), elapsed in zip(transitions, elapsed_days, strict=True):
            rolls.append(_roll(start, end, elapsed))
        return replace(history, rolls=np.cumsum(rolls))

    def rolled(self) -> Self:
        """Return the history with a spot whose returns are those of holding and rolling a future.

        It is for engines, which read only the returns. The last day's spot stays as it is.
        """
        if self.rolls is None or not len(self):
            return self
        return replace(self, spot=self.spot * np.exp(self.rolls[-1] - self.rolls), rolls=None)

    def log_return(self, day: int, later: int) -> float:
        """Return the log return of holding the underlying between two days, without its rolls."""
        rolled = 0.0 if self.rolls is None else self.rolls[later] - self.rolls[day]
        return float(np.log(self.spot[later] / self.spot[day]) - rolled)

    @property
    def listed(self) -> Bools:
        """Whether each of the (T,) days has a chain of listed contracts."""
        markets = [None] * len(self) if self.markets is None else self.markets
        return np.array([isinstance(market, DayChain | PackedChain) for market in markets], bool)

    def forward_ratio(self, day: int, tau: Floats) -> Floats:
        """Return F / S on one day for any expiries ``tau``, in years."""
        return np.exp(self._accrued(self.carry[day], tau))

    def discount(self, day: int, tau: Floats) -> Floats:
        """Return the discount factors on one day for any expiries ``tau``, in years."""
        return np.exp(-self._accrued(self.rate[day], tau))

    def _accrued(self, rates: Floats, tau: Floats) -> Floats:
        return np.asarray(np.interp(tau, self.lattice.expiry_tau, rates) * tau)


def _days_after(steps: Ints, horizon: int) -> Ints:
    """Return the (T,) day that is exactly ``horizon`` of the (T - 1,) steps after each, or -1."""
    clock = np.append(0, np.cumsum(steps))
    day = np.minimum(np.searchsorted(clock, clock + horizon), len(clock) - 1)
    return np.where(clock[day] == clock + horizon, day, -1)


def _roll(start: DayMarket, end: DayMarket, elapsed: int) -> float:
    """Return the log return of spot, less that of the nearest future that both days quote.

    It is zero if they have no future in common. ``elapsed`` is in calendar days.
    """
    days = start.days[start.days > elapsed]
    if isinstance(end, DayChain):
        days = days[end.expiry_index(days - elapsed) >= 0]
    nearest = days[:1]
    future_growth = end.forward(nearest - elapsed) / start.forward(nearest)
    return float(np.log(end.spot / start.spot / future_growth).sum())


def shared_dates(histories: Iterable[SurfaceHistory]) -> Dates:
    """Return the dates that all the histories have, in order."""
    return reduce(np.intersect1d, (history.dates for history in histories))


def on_shared_days(histories: Mapping[str, SurfaceHistory]) -> dict[str, SurfaceHistory]:
    """Cut histories to the days that all have, so that engines draw the same dates for each.

    A step is a daily move only if it is one for all, and a day is false if it is for any.
    """
    shared = shared_dates(histories.values())
    cut = {name: history[np.isin(history.dates, shared)] for name, history in histories.items()}
    steps = np.max([np.diff(history.session_numbers) for history in cut.values()], axis=0)
    sessions = np.append(0, np.cumsum(steps))[: len(shared)]
    refutations = [history.refuted for history in cut.values() if history.refuted is not None]
    refuted = reduce(np.fmin, refutations) if refutations else None
    return {
        name: replace(history, sessions=sessions, refuted=refuted) for name, history in cut.items()
    }
