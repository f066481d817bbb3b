"""One underlying's daily surfaces on the lattice: what every later stage consumes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import pairwise
from typing import Self

import numpy as np

from nsde_risk.io.contracts.listings import Style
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
MIN_HISTORY_DAYS = 21
"""Fewer say nothing of a tail at any level: these give the 20 moves that 95% needs."""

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
    """T days of arbitrage-free surfaces on a lattice of N nodes and E expiries.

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
        style: of its options; ``styled`` sets it.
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
    style: Style = field(default=Style())
    rolls: Floats | None = None
    events: Events | None = None

    def __len__(self) -> int:
        return len(self.dates)

    def __getitem__(self, days: slice | Ints | Bools) -> Self:
        arrays = {name: getattr(self, name) for name in DAILY}
        cut: dict = {name: values[days] for name, values in arrays.items() if values is not None}
        return replace(self, **cut)

    def until(self, date: np.datetime64) -> Self:
        """The days up to and including ``date``."""
        return self[: int(np.searchsorted(self.dates, date, side="right"))]

    def as_known(self) -> Self:
        """As it looked on its last day: without the days refuted by then, and no word of others."""
        if self.refuted is None or not len(self):
            return self
        false, known = self.refuted <= self.dates[-1], replace(self, refuted=None)
        return known[~false] if false.any() else known

    @property
    def session_numbers(self) -> Ints:
        return np.arange(len(self)) if self.sessions is None else self.sessions

    @property
    def steps(self) -> Ints:
        """(T - 1,) trading days from each day to the next; ``BREAK`` or more across a break."""
        long = np.diff(self.dates) > np.timedelta64(MAX_GAP_DAYS, "D")
        return np.asarray(np.diff(self.session_numbers) + BREAK * long)

    @property
    def trading_steps(self) -> Ints:
        """(T - 1,) as ``steps``, but a closure that the calendar knows is one, however long."""
        steps = self.steps
        if self.calendar is None:
            return steps
        is_closure = self.calendar.count(self.dates[:-1], self.dates[1:] - 1) == 0
        return np.where(is_closure, np.diff(self.session_numbers), steps)

    @property
    def is_move(self) -> Bools:
        """(T - 1,) whether the transition from day t to day t + 1 is a daily move."""
        return np.asarray(self.steps == 1)

    def later(self, horizon: int) -> Ints:
        """(T,) the day that lies ``horizon`` trading days after each, or -1 if there is none."""
        return _later(self.steps, horizon)

    def outcome_days(self, horizon: int) -> Ints:
        """(T,) as ``later``, but also across long closures, which are tested and not replayed."""
        return _later(self.trading_steps, horizon)

    @property
    def has_event(self) -> Bools:
        """(T - 1,) whether scheduled news comes between day t and day t + 1."""
        if self.events is None:
            return np.zeros(max(len(self) - 1, 0), bool)
        return self.events.count(self.dates[:-1], self.dates[1:]) > 0

    def market(self, day: int) -> DayMarket:
        """One day's own quotes or, where they were not kept, its lattice."""
        if self.markets is not None and (own := self.markets[day]) is not None:
            return own.unpacked()
        lattice, curves = self.lattice, (self.carry[day], self.rate[day])
        expiries, points = lattice.days[lattice.starts[:-1]], (lattice.days, lattice.m)
        quoted = (*curves, *points, self.vols[day])
        return DaySurface(self.spot[day], expiries, *quoted, True, style=self.style)

    def surface(self, day: int) -> Surfaces:
        """One day's lattice, as a batch of one."""
        return Surfaces(self.lattice, self.vols[day][:, None])

    def styled(self, style: Style) -> Self:
        """With every day's options taken to be of this kind."""
        markets = self.markets
        if markets is not None:
            kept = (
                m if m is None or m.style == style else replace(m, style=style) for m in markets
            )
            markets = np.fromiter(kept, object, len(markets))
        history = replace(self, style=style, markets=markets, rolls=None)
        if not style.on_futures:
            return history
        days, steps = map(history.market, range(len(self))), np.diff(self.dates).astype(int)
        jumps = [_roll(*pair, step) for pair, step in zip(pairwise(days), steps, strict=True)]
        return replace(history, rolls=np.cumsum([0.0, *jumps]))

    def rolled(self) -> Self:
        """For engines, which read only its returns: the spot as a future that is held."""
        if self.rolls is None or not len(self):
            return self
        return replace(self, spot=self.spot * np.exp(self.rolls[-1] - self.rolls), rolls=None)

    def log_return(self, day: int, later: int) -> float:
        """Of the underlying, as one who held it would have had it."""
        rolled = 0.0 if self.rolls is None else self.rolls[later] - self.rolls[day]
        return float(np.log(self.spot[later] / self.spot[day]) - rolled)

    @property
    def listed(self) -> Bools:
        """(T,) the days that have a chain of listed contracts."""
        markets = [None] * len(self) if self.markets is None else self.markets
        return np.array([isinstance(market, DayChain | PackedChain) for market in markets], bool)

    def forward_ratio(self, day: int, tau: Floats) -> Floats:
        """F / S on one day for any expiries ``tau``, in years."""
        return np.exp(self._accrued(self.carry[day], tau))

    def discount(self, day: int, tau: Floats) -> Floats:
        """Discount factors on one day for any expiries ``tau``, in years."""
        return np.exp(-self._accrued(self.rate[day], tau))

    def _accrued(self, rates: Floats, tau: Floats) -> Floats:
        return np.asarray(np.interp(tau, self.lattice.expiry_tau, rates) * tau)


def _later(steps: Ints, horizon: int) -> Ints:
    clock = np.append(0, np.cumsum(steps))
    at = np.minimum(np.searchsorted(clock, clock + horizon), len(clock) - 1)
    return np.where(clock[at] == clock + horizon, at, -1)


def _roll(start: DayMarket, end: DayMarket, elapsed: int) -> float:
    """The log return of spot, less that of the nearest future that both days quote."""
    days = start.days[start.days > elapsed]
    if isinstance(end, DayChain):
        days = days[end.place(days - elapsed) >= 0]
    held = end.forward(days[:1] - elapsed) / start.forward(days[:1])
    return float(np.log(end.spot / start.spot / held).sum())


def shared_dates(histories: Iterable[SurfaceHistory]) -> Dates:
    return reduce(np.intersect1d, (history.dates for history in histories))


def on_shared_days(histories: Mapping[str, SurfaceHistory]) -> dict[str, SurfaceHistory]:
    """Cut to the days that all have, so that engines draw the same dates for each.

    A step is a daily move only if it is one for all, and a day is false if it is for any.
    """
    shared = shared_dates(histories.values())
    cut = {name: h[np.isin(h.dates, shared)] for name, h in histories.items()}
    steps = np.max([np.diff(history.session_numbers) for history in cut.values()], axis=0)
    sessions = np.append(0, np.cumsum(steps))[: len(shared)]
    marked = [history.refuted for history in cut.values() if history.refuted is not None]
    refuted = reduce(np.fmin, marked) if marked else None
    return {name: replace(h, sessions=sessions, refuted=refuted) for name, h in cut.items()}
