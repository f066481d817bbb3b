"""The days on which a book of several underlyings is followed, although some of them lack some."""

from collections.abc import Collection, Mapping

import numpy as np

from nsde_risk.market.calendars import Calendar
from nsde_risk.market.history import MIN_TRAINING_DAYS, SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Dates

_MOST_CLOSED = 0.2
"""A day is no trading day of the book if more than this share of its markets are closed."""
_WINDOW = 1000
"""The number of latest moves that engines replay."""
_MOST_LOST = 0.05
"""Up to this share of those moves is left out, since real moves are better than filled ones."""
_RECENT_MOVES = 10
"""This many latest moves weigh so much in today's volatility that none may be left out."""


def last_usual_day(dates: Collection[Dates]) -> np.datetime64:
    """Return the last day that at least half of these series of dates reach."""
    ends = np.sort([series[-1] for series in dates])
    return np.datetime64(ends[len(ends) // 2], "D")


def book_days(histories: Mapping[str, SurfaceHistory], proxies: Mapping[str, str]) -> Dates:
    """Return the book's trading days, from the day that most of its underlyings reach back to.

    Those are the days that at least half of the underlyings listed at the time have, and on which
    few markets are closed. The last day of any is always among them, so that a closed market does
    not hold back the rest.

    Args:
        histories: those of the book's underlyings, and of the proxies that are given for them.
        proxies: each underlying's given proxy, whose days then count as its own.
    """
    known = {name: history.dates for name, history in histories.items()}
    for name, proxy in proxies.items():
        known[name] = np.union1d(known[name], histories[proxy].dates)
    days = np.unique(np.concatenate(list(known.values())))

    # For each day, count the underlyings that have it, that span it, and that are closed on it.
    quoted = np.zeros(len(days))
    listed = np.zeros(len(days))
    closed = np.zeros(len(days))
    for name, history in histories.items():
        has_day = np.isin(days, known[name])
        quoted += has_day
        is_listed = (days >= known[name][0]) & (days <= known[name][-1])
        listed += is_listed
        is_open = (history.calendar or Calendar()).is_open(days)
        closed += is_listed & ~has_day & ~is_open
    is_usual = (2 * quoted >= listed) & (closed <= _MOST_CLOSED * len(histories))
    days = days[is_usual | (days == days[-1])]
    return days[days >= _first_day(days, known.values())]


def _first_day(days: Dates, known: Collection[Dates]) -> np.datetime64:
    """Return the day by which most underlyings have begun, or an earlier one to keep a year."""
    starts = np.sort([dates[0] for dates in known])
    median = len(starts) // 2
    for start in starts[median::-1]:
        if (days >= start).sum() >= MIN_TRAINING_DAYS:
            break
    return np.datetime64(start, "D")


def holes_matter(histories: Collection[SurfaceHistory], days: Dates) -> bool:
    """Say whether keeping to those ``days`` that all have would lose recent moves, or many."""
    is_shared: Bools = np.all([np.isin(days, history.dates) for history in histories], axis=0)
    if not is_shared[-_RECENT_MOVES - 1 :].all():
        return True
    is_shared_move = is_shared[:-1] & is_shared[1:]
    is_lost = ~is_shared_move[-_WINDOW:]
    return bool(is_lost.sum() > _MOST_LOST * len(is_lost))
