"""When a listed option settles: on which day after its last trade, and at what time."""

from contextlib import suppress
from enum import IntEnum
from functools import cache

import numpy as np
import pandas as pd

from nsde_risk.io.contracts.known import WEEKDAYS, ContractFacts, facts_of
from nsde_risk.io.tables.text import keyword

MORNING = 6.5 / 24
"""Days from the open to the close, by which a morning expiry comes before an afternoon one."""

_THIRD_WEEK = range(15, 22)
"""The days of the month on which its third Friday, or any other third weekday, can fall."""
_FRIDAY = WEEKDAYS.index("friday")


class SettlementTime(IntEnum):
    """The time of day at which a contract settles. It is unknown if the contract has no root."""

    UNKNOWN = 0
    OPEN = 1
    CLOSE = 2


def settlement(root: pd.Series, expiry: pd.Series) -> np.ndarray:
    """Return the (n,) ``SettlementTime`` value of each contract."""
    morning = settles_in_the_morning(root, expiry)
    return np.select(
        [root == "", morning], [SettlementTime.UNKNOWN, SettlementTime.OPEN], SettlementTime.CLOSE
    )


def settles_in_the_morning(root: pd.Series, expiry: pd.Series) -> pd.Series:
    """Tell which contracts settle on the opening prices.

    Some vendors give the weeklies the monthly root too, so such a root needs a monthly date.
    """
    times = {name: facts_of(name).settles_at for name in root.unique()}
    always = [name for name, time in times.items() if time == "open"]
    if_monthly = [name for name, time in times.items() if time == "monthly_open"]
    return root.isin(always) | (root.isin(if_monthly) & _is_monthly_expiry(expiry))


def _is_monthly_expiry(expiry: pd.Series) -> np.ndarray:
    """Tell which dates are a third Friday, or a day from it.

    The Thursday serves when that Friday is a holiday, and old listings name the Saturday.
    """
    # A chain has many rows and few expiries, so each distinct date is looked at once.
    days = expiry.to_numpy("datetime64[D]")
    codes, distinct = pd.factorize(days.view(np.int64))
    dates = pd.DatetimeIndex(distinct.view(days.dtype))
    days_to_friday = _FRIDAY - dates.day_of_week
    is_monthly = (np.abs(days_to_friday) <= 1) & np.isin(dates.day + days_to_friday, _THIRD_WEEK)
    return np.asarray(is_monthly)[codes]


def names_last_trading_day(header: str) -> bool:
    """Tell whether a column of expiries is, by its header, one of last trading days."""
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
        days, day_index = np.unique(last_days[of_root].astype("datetime64[D]"), return_inverse=True)
        found = np.array([_morning_expiry(day, facts) for day in days], "datetime64[D]")
        expiries[of_root] = found[day_index]
    return expiries


def _morning_expiry(day: np.datetime64, facts: ContractFacts) -> np.datetime64:
    """Return the session after ``day`` if a morning expiry falls on it, and otherwise ``day``."""
    weekday = WEEKDAYS.index(facts.expiry_weekday)
    usual_day = day + (weekday - pd.Timestamp(day).weekday()) % 7
    is_in_series = facts.settles_at == "open" or pd.Timestamp(usual_day).day in _THIRD_WEEK
    if usual_day == day or not is_in_series:
        return day
    # A holiday brings the expiry forward to the last session before it.
    sessions = _sessions(facts.calendar, pd.Timestamp(day).year)
    remaining = sessions[(sessions > day) & (sessions <= usual_day)]
    return remaining[0] if len(remaining) == 1 else day


@cache
def _sessions(calendar: str, year: int) -> np.ndarray:
    """Return the trading days of a year and the next January, or weekdays if they are unknown."""
    from exchange_calendars import get_calendar

    first = np.datetime64(f"{year}-01-01")
    last = np.datetime64(f"{year + 1}-01-31")
    if calendar:
        with suppress(ValueError):  # the exchange's holidays of that year are not published
            sessions = get_calendar(calendar, str(first), str(last)).sessions
            return np.asarray(sessions, "datetime64[D]")
    days = np.arange(first, last)
    return days[np.is_busday(days)]
