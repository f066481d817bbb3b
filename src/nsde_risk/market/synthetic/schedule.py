"""The synthetic market's calendar: its holidays, and its optional closures and earnings."""

import numpy as np
import pandas as pd

from nsde_risk.numerics.arrays import Dates, Floats
from nsde_risk.pricing.lattice import DAYS_PER_YEAR

_HOLIDAYS = (101, 501, 1224, 1225, 1226, 1231)  # 100 x month + day
_CLOSED_WEEK = tuple(range(1001, 1008))

WEEKEND_VARIANCE = 0.2
"""What a Saturday or a Sunday adds to the variance of a move, in trading days."""
HOLIDAY_VARIANCE = 0.7
"""What a closed weekday adds to it."""
JUMP = 0.035
"""The standard deviation of the normal jump in ln S that earnings bring."""


def trading_days(first: np.datetime64, last: np.datetime64, closures: bool) -> Dates:
    """Return the weekdays, less six holidays a year and, with ``closures``, a week in October."""
    days = np.arange(first, last + 1)
    index = pd.DatetimeIndex(days)
    closed = _HOLIDAYS + _CLOSED_WEEK if closures else _HOLIDAYS
    return days[np.is_busday(days) & ~np.isin(100 * index.month + index.day, closed)]


def move_sizes(dates: Dates) -> Floats:
    """Return the (T - 1,) factors by which closed days scale the shocks between T trading days."""
    holidays = np.busday_count(dates[:-1] + 1, dates[1:])
    weekend_days = np.diff(dates).astype(int) - 1 - holidays
    return np.sqrt(1 + WEEKEND_VARIANCE * weekend_days + HOLIDAY_VARIANCE * holidays)


def earnings_dates(first: np.datetime64, last: np.datetime64, index: int) -> Dates:
    """Return a date of earnings in the first month of each quarter.

    It is a weekday from the 11th to the 20th of that month's weekdays, by the index's number.
    """
    months = np.arange(first.astype("datetime64[M]"), last.astype("datetime64[M]") + 1)
    quarters = months[months.astype(int) % 3 == 0].astype("datetime64[D]")
    dates = np.busday_offset(quarters, 10 + index % 10, roll="forward")
    return np.asarray(dates[dates >= first])


def jumps(rng: np.random.Generator, count: int) -> Floats:
    """Draw (count,) jumps in ln S, which leave the expected spot as it is."""
    return JUMP * rng.standard_normal(count) - JUMP**2 / 2


def with_lumps(vols: Floats, days: Floats, dates: Dates, news: Dates) -> Floats:
    """Add to (E, J, T) volatilities the variance of the news before each of E expiries.

    Args:
        days: (E,) to each expiry.
        dates: (T,) of the quotes, or one for all.
        news: the days after whose close it comes.
    """
    if not len(news):
        return vols
    expiries = dates + days.astype(np.int64)[:, None]
    count = np.searchsorted(news, expiries) - np.searchsorted(news, dates)
    years = np.maximum(days, 1)[:, None] / DAYS_PER_YEAR
    return np.sqrt(vols**2 + (count * JUMP**2 / years)[:, None, :])
