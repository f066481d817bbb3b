"""When a listed option settles: on which day after its last trade, and at what time."""

from contextlib import suppress
from enum import IntEnum
from functools import cache

import numpy as np
import pandas as pd

from nsde_risk.io.contracts.known import WEEKDAYS, Facts, facts_of
from nsde_risk.io.tables.text import keyword

MORNING = 6.5 / 24
"""Days from the open to the close, by which a morning expiry comes before an afternoon one."""

_THIRD_WEEK = range(15, 22)


class Settles(IntEnum):
    """What a contract's root says about it."""

    UNKNOWN = 0
    OPEN = 1
    CLOSE = 2


def settlement(root: pd.Series, expiry: pd.Series) -> np.ndarray:
    """A ``Settles`` value for each contract."""
    morning = settles_in_the_morning(root, expiry)
    return np.select([root == "", morning], [Settles.UNKNOWN, Settles.OPEN], Settles.CLOSE)


def settles_in_the_morning(root: pd.Series, expiry: pd.Series) -> pd.Series:
    """For each contract. Some vendors give the weeklies the monthly root too, hence the dates."""
    # The third Friday, the day before if that is a holiday, or the Saturday of old listings.
    days = expiry.to_numpy("datetime64[D]")
    codes, distinct = pd.factorize(days.view(np.int64))
    dates = pd.DatetimeIndex(distinct.view(days.dtype))
    weekday, friday = dates.day_of_week, dates.day + 4 - dates.day_of_week
    monthly = (weekday >= 3) & (weekday <= 5) & (friday >= 15) & (friday <= 21)
    times = {name: facts_of(name).settles_at for name in root.unique()}
    always = [name for name, time in times.items() if time == "open"]
    if_monthly = [name for name, time in times.items() if time == "monthly_open"]
    return root.isin(always) | (root.isin(if_monthly) & monthly[codes])


def names_last_trading_day(header: str) -> bool:
    """Whether a column of expiries is, by its header, one of last trading days."""
    return keyword(header).startswith("lasttrad")


def expiry_after(roots: pd.Series, last_days: np.ndarray) -> np.ndarray:
    """Return the (n,) expiries of options that last trade on these days.

    Most expire that same day, but one that settles at the open does so in the next session. A date
    that already is such an expiry stays, since brokers are not consistent in which they show.

    >>> thursday = np.array(["2020-01-16", "2020-01-16"], "datetime64[D]")
    >>> expiry_after(pd.Series(["SPX", "SPXW"]), thursday).astype(str).tolist()
    ['2020-01-17', '2020-01-16']
    """
    expiries = last_days.copy()
    for root in roots.unique():
        facts = facts_of(root)
        if not facts.expiry_weekday or facts.settles_at not in ("open", "monthly_open"):
            continue
        of_root = np.asarray(roots == root) & ~np.isnat(last_days)
        days, place = np.unique(last_days[of_root].astype("datetime64[D]"), return_inverse=True)
        found = np.array([_morning_expiry(day, facts) for day in days], "datetime64[D]")
        expiries[of_root] = found[place]
    return expiries


def _morning_expiry(day: np.datetime64, facts: Facts) -> np.datetime64:
    """The session after ``day`` if a morning expiry falls on it, and otherwise ``day``."""
    weekday = WEEKDAYS.index(facts.expiry_weekday)
    usual_day = day + (weekday - pd.Timestamp(day).weekday()) % 7
    is_in_series = facts.settles_at == "open" or pd.Timestamp(usual_day).day in _THIRD_WEEK
    if usual_day == day or not is_in_series:
        return day
    # A holiday brings the expiry forward to the last session before it.
    sessions = _sessions(facts.calendar, pd.Timestamp(day).year)
    left = sessions[(sessions > day) & (sessions <= usual_day)]
    return left[0] if len(left) == 1 else day


@cache
def _sessions(calendar: str, year: int) -> np.ndarray:
    """The trading days of a year and the next January, or weekdays if those are not known."""
    from exchange_calendars import get_calendar

    first = np.datetime64(f"{year}-01-01")
    last = np.datetime64(f"{year + 1}-01-31")
    if calendar:
        with suppress(ValueError):  # the exchange's holidays of that year are not published
            sessions = get_calendar(calendar, str(first), str(last)).sessions
            return np.asarray(sessions, "datetime64[D]")
    days = np.arange(first, last)
    return days[np.is_busday(days)]
