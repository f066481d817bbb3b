"""Trading days: an exchange's own, every day of the week, or weekdays less yearly holidays."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from nsde_risk.arrays import Bools, Dates, Ints
from nsde_risk.data.listings import CALENDARS, usual_calendar
from nsde_risk.errors import InputError

WEEKDAYS, EVERY_DAY = "weekdays", "24/7"

_DAYS = np.arange(np.datetime64("1900-01-01"), np.datetime64("2203-01-01"))
_EXCHANGE_YEARS = pd.Timestamp("1990-01-01"), pd.Timestamp("2045-12-31")
_NEW_YEAR = 101
_COMMON_HOLIDAYS = (_NEW_YEAR, 501, 1224, 1225, 1226, 1231)
"""Closed unless a date shows otherwise; any other day of the year must be missing twice."""

_SEVEN_DAY_SHARE = 0.15
"""Of dates that fall on weekends; a market that never closes has two in seven."""


@dataclass(frozen=True)
class Calendar:
    """The days on which a market is open.

    Attributes:
        name: an exchange's code in ``exchange_calendars``, ``24/7`` or ``weekdays``.
        closed: for ``weekdays``, the yearly holidays as 100 x month + day.
    """

    name: str = WEEKDAYS
    closed: tuple[int, ...] = (_NEW_YEAR,)

    def is_open(self, dates: Dates) -> Bools:
        return np.asarray(self.count(dates - 1, dates) > 0)

    def count(self, start: Dates | np.datetime64, end: Dates | np.datetime64) -> Ints:
        """The trading days after ``start``, up to and including ``end``."""
        total = _running_count(self)
        return np.asarray(total[_place(end)] - total[_place(start)])

    def following(self, date: np.datetime64, days: int) -> Dates:
        """(days,) the next trading days after ``date``."""
        total = _running_count(self)
        return _DAYS[np.searchsorted(total, total[_place(date)] + np.arange(1, days + 1))]

    def sessions(self, dates: Dates) -> Ints:
        """(T,) a running number of trading days. A date with quotes is one, whatever we think."""
        return np.append(0, np.cumsum(1 + self.count(dates[:-1], dates[1:] - 1)))[: len(dates)]

    def knows(self, date: np.datetime64) -> bool:
        """False where an exchange's holidays are not published, so that weekdays stand in."""
        if self.name in (WEEKDAYS, EVERY_DAY):
            return True
        known = _exchange_days(self.name)
        return bool(known[0] <= date <= known[-1])


def _place(dates: Dates | np.datetime64) -> Ints:
    place = (np.asarray(dates, "datetime64[D]") - _DAYS[0]).astype(np.int64)
    return np.asarray(np.clip(place, 0, len(_DAYS) - 1))


def _month_day(dates: Dates) -> Ints:
    index = pd.DatetimeIndex(dates)
    return np.asarray(100 * index.month + index.day, np.int64)


@cache
def _running_count(calendar: Calendar) -> Ints:
    if calendar.name == EVERY_DAY:
        return np.arange(len(_DAYS))
    is_open = np.is_busday(_DAYS) & ~np.isin(_month_day(_DAYS), calendar.closed)
    if calendar.name != WEEKDAYS:
        known = _place(_exchange_days(calendar.name))
        is_open[known[0] : known[-1] + 1] = False
        is_open[known] = True
    return np.cumsum(is_open)


@cache
def _exchange_days(name: str) -> Dates:
    from exchange_calendars import get_calendar

    start, end = _EXCHANGE_YEARS
    try:
        exchange = get_calendar(name, start, end)
    except ValueError:  # its holidays are published for fewer years, which only an instance tells
        sample = get_calendar(name)
        start, end = max(start, sample.bound_min() or start), min(end, sample.bound_max() or end)
        exchange = get_calendar(name, start, end)
    return np.asarray(exchange.sessions, "datetime64[D]")


def calendar_name(text: str, key: str) -> str:
    """The one spelling of a calendar's name, which the setting ``key`` gave."""
    if text.lower() in (WEEKDAYS, EVERY_DAY):
        return text.lower()
    import exchange_calendars

    names = {name.upper(): name for name in exchange_calendars.get_calendar_names()}
    if text.upper() not in names:
        raise InputError(
            f"{key} must be an exchange's code such as XNYS, XEUR or XSHG, or {EVERY_DAY} or "
            f"{WEEKDAYS}, not {text!r}."
        )
    return str(exchange_calendars.resolve_alias(names[text.upper()]))


def choose_calendar(underlying: str, dates: Dates, name: str | None = None) -> Calendar:
    """The calendar ``name``, else the underlying's usual one, else the best for its ``dates``."""
    if name is not None:
        return _yearly(dates) if name == WEEKDAYS else Calendar(name)
    if len(dates) > 14 and 1 - np.is_busday(dates).mean() > _SEVEN_DAY_SHARE:
        return Calendar(EVERY_DAY)
    if (usual := usual_calendar(underlying)) and (usual != EVERY_DAY or len(dates) <= 14):
        return Calendar(usual)

    best = _yearly(dates)
    absent = _absent(dates)

    def errors(calendar: Calendar) -> int:
        # A file can lack a trading day, but should have no quotes on a holiday.
        return int(calendar.is_open(absent).sum() + 3 * (~calendar.is_open(dates)).sum())

    years = len(dates) / 252
    for exchange in CALENDARS:
        if errors(best) <= max(years, 2):  # a stray missing day tells no exchange from another
            break
        best = min(best, Calendar(exchange), key=errors)
    return best


def _absent(dates: Dates) -> Dates:
    """The days that ``dates`` lack, among the days of the week that they usually have."""
    span = np.arange(dates[0], dates[-1] + 1) if len(dates) else dates
    traded, weekday = np.isin(span, dates), span.astype(np.int64) % 7
    usual = np.bincount(weekday, traded, 7) > 0.8 * np.bincount(weekday, minlength=7)
    return span[usual[weekday] & ~traded]


def _yearly(dates: Dates) -> Calendar:
    """Weekdays, less the days of the year on which ``dates`` show the market always closed."""
    absent, times = np.unique(_month_day(_absent(dates)), return_counts=True)
    days = {*_COMMON_HOLIDAYS, *absent[times > 1].tolist()}
    return Calendar(WEEKDAYS, tuple(sorted(days - set(_month_day(dates).tolist()))))
