"""A history as if all its days had been ordinary, and what the calendar adds to each day."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, Self, get_args

import numpy as np

from nsde_risk.engines.activity import ROOT_DAY, log_atm_volatility
from nsde_risk.engines.schedule.closures import LONG_CLOSURE, ClosedDays, closed_days
from nsde_risk.engines.schedule.event_sizes import EventSizes
from nsde_risk.engines.vols import repair_vols
from nsde_risk.errors import InputError
from nsde_risk.market.calendars import Calendar
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.market.lumps import ordinary_vols
from nsde_risk.numerics.arrays import Dates, Floats
from nsde_risk.pricing import black

Closures = Literal["all", "long", "none"]
"""Which moves are sized by the days of closure: all, only coming long closures, or none."""

BUSY_SHARE = 0.15
"""The share of an event's variance that comes as a busier ordinary day, and not as a jump. It
makes the whole surface move more on that day, in all the ways that it usually does."""


@dataclass(frozen=True, eq=False)
class MoveSizes:
    """The deviations of daily moves, as multiples of an ordinary day's.

    Attributes:
        past: (W,) of each daily move of a history.
        coming: (D,) of the moves that follow its last day.
    """

    past: Floats
    coming: Floats

    @classmethod
    def ordinary(cls, history: SurfaceHistory) -> Self:
        """Take every day for an ordinary one."""
        return cls(np.ones(history.is_move.sum()), np.ones(0))

    def on(self, day: int) -> float:
        """Return the size of the ``day``-th move from now, which is one beyond ``coming``."""
        return float(self.coming[day - 1]) if day <= len(self.coming) else 1.0

    @property
    def until_tomorrow(self) -> Floats:
        """The (W + 1,) sizes of the past moves, and then of the next."""
        return np.append(self.past, self.on(1))


@dataclass(frozen=True, eq=False)
class Schedule:
    """A history, split into what an engine models and what the calendar explains.

    Attributes:
        history: as it was given.
        ordinary: the history with no lumps in its volatilities and no jumps in its spot. It has the
            same dates and daily moves, so underlyings with other events still share their draws.
        dates: (D + 1,) today, and the trading days that follow.
        sizes: of the past and the coming moves, by their closures and events.
        events: the sizes of the events, or None if the history has none.
    """

    history: SurfaceHistory
    ordinary: SurfaceHistory
    dates: Dates
    sizes: MoveSizes
    events: EventSizes | None

    @classmethod
    def of(cls, history: SurfaceHistory, days: int, closures: Closures = "all") -> Self:
        """Look ``days`` trading days ahead from the last day of ``history``.

        With variances counted in ordinary days, the size of a move is
        ``sqrt(its variance by closures + BUSY_SHARE * the variance of its jumps)``.
        """
        today = history.dates[-1]
        dates = np.append(today, (history.calendar or Calendar()).following(today, days))
        ordinary = history
        events = None
        busy_past = np.zeros(len(history) - 1)
        busy_coming = np.zeros(days)
        if history.events is not None:
            events = EventSizes.of(history, history.events)
            ordinary = _without_lumps(history, events)
            daily_variance = (np.exp(log_atm_volatility(ordinary)) * ROOT_DAY) ** 2
            past_jumps = _jump_variances(events, history.dates) / daily_variance[:-1]
            ordinary = _without_jumps(ordinary, past_jumps)
            busy_past = BUSY_SHARE * past_jumps
            busy_coming = BUSY_SHARE * _jump_variances(events, dates) / daily_variance[-1]

        past_variances, coming_variances = _closure_variances(ordinary, dates, closures)
        sizes = MoveSizes(
            past=np.sqrt(past_variances + busy_past)[history.is_move],
            coming=np.sqrt(coming_variances + busy_coming),
        )
        return cls(history, ordinary, dates, sizes, events)


def check_closures(closures: object) -> None:
    """Refuse an unknown value of an engine's argument ``closures``."""
    if closures not in get_args(Closures):
        raise InputError(f"closures is one of {', '.join(get_args(Closures))}, not {closures!r}.")


def ordinary_histories(histories: Mapping[str, SurfaceHistory]) -> dict[str, SurfaceHistory]:
    """Return each history with its events taken out, for a learner of ordinary days."""
    return {
        name: Schedule.of(history, days=1, closures="none").ordinary
        for name, history in histories.items()
    }


def _closure_variances(
    history: SurfaceHistory, dates: Dates, closures: Closures
) -> tuple[Floats, Floats]:
    """Return the variances, in ordinary days, of the steps of ``history`` and of ``dates``."""
    ordinary_past = np.ones(len(history) - 1)
    if closures == "none":
        return ordinary_past, np.ones(len(dates) - 1)
    closed = ClosedDays.estimated(history)
    coming = closed.variances(history.calendar, dates)
    if closures == "long":
        holidays = closed_days(history.calendar, dates)[:, 1]
        return ordinary_past, np.where(holidays >= LONG_CLOSURE, coming, 1.0)
    return closed.variances(history.calendar, history.dates), coming


def _jump_variances(events: EventSizes, dates: Dates) -> Floats:
    """Return the (T - 1,) variance of the jumps between the closes of each two of T dates."""
    running_total = np.append(0.0, np.cumsum(events.jumps))
    events_so_far = np.searchsorted(events.lumps.first_close, dates, side="right")
    return np.diff(running_total[events_so_far])


def _without_lumps(history: SurfaceHistory, events: EventSizes) -> SurfaceHistory:
    """Return the history with the events' variance taken out of every day's volatilities."""
    lattice = history.lattice
    vols = ordinary_vols(history.vols, events.lumps.at_maturities(history.dates, lattice.days))
    # Scenarios start from today's surface, so their own repair must find no fault in it.
    today = vols[-1][:, None].copy()
    repair_vols(lattice, today, guess=vols[-1])
    vols[-1] = today[:, 0]
    prices = black.call_price(lattice.m, vols * np.sqrt(lattice.tau))
    return replace(history, vols=vols, prices=prices, events=None)


def _without_jumps(history: SurfaceHistory, jumps: Floats) -> SurfaceHistory:
    """Shrink each return to its ordinary part, and leave today's spot as it is.

    A move whose jumps have the variance J, in ordinary days, has ``1 + J`` in all. It keeps
    ``1 + BUSY_SHARE * J`` of that.

    Args:
        jumps: (T - 1,) each move's J.
    """
    returns = np.diff(np.log(history.spot))
    ordinary_share = np.sqrt((1 + BUSY_SHARE * jumps) / (1 + jumps))
    removed_so_far = np.append(0.0, np.cumsum((1 - ordinary_share) * returns))
    return replace(history, spot=history.spot * np.exp(removed_so_far[-1] - removed_so_far))
