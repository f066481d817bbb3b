"""Trading days: an exchange's own, every day of the week, or a week less yearly holidays."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.contracts.listings import CALENDARS, usual_calendar
from nsde_risk.numerics.arrays import Bools, Dates, Ints

WEEKDAYS, EVERY_DAY = "weekdays", "24/7"

_DAYS = np.arange(np.datetime64("1900-01-01"), np.datetime64("2203-01-01"))
_EXCHANGE_YEARS = 1990, 2045
_NEW_YEAR = 101
_COMMON_HOLIDAYS = (_NEW_YEAR, 501, 1224, 1225, 1226, 1231)
"""Closed unless a date shows otherwise; any other day of the year must be missing twice."""

MONDAY_TO_FRIDAY = "1111100"
_WHOLE_WEEK = "1111111"
_FRIDAY = 4
_LEAST_DATES = 15
"""Fewer dates do not show on which days of the week a market trades."""
_OWN_HOLIDAYS = 8
"""An exchange that explains this many closures a year has holidays that no other shares."""
_QUOTED_HOLIDAY = 3
"""A file can lack a trading day, but should have no quotes on a holiday: that counts this much."""


@dataclass(frozen=True)
class Calendar:
    """The days on which a market is open.

    Attributes:
        name: an exchange's code in ``exchange_calendars``, ``24/7`` or ``weekdays``.
        closed: for ``weekdays``, the yearly holidays as 100 x month + day.
        week: a 1 for each day from Monday to Sunday that is a working day. An exchange's own
            days take its place, for the years in which they are known.
    """

    name: str = WEEKDAYS
    closed: tuple[int, ...] = (_NEW_YEAR,)
    week: str = MONDAY_TO_FRIDAY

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
        known = _exchange_days(self.name, *_EXCHANGE_YEARS)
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
    is_open = np.is_busday(_DAYS, calendar.week) & ~np.isin(_month_day(_DAYS), calendar.closed)
    if calendar.name != WEEKDAYS:
        known = _place(_exchange_days(calendar.name, *_EXCHANGE_YEARS))
        is_open[known[0] : known[-1] + 1] = False
        is_open[known] = True
    return np.cumsum(is_open)


@cache
def _exchange_days(name: str, first_year: int, last_year: int) -> Dates:
    """The exchange's sessions in those of these years for which its holidays are published."""
    from exchange_calendars import get_calendar

    start, end = pd.Timestamp(first_year, 1, 1), pd.Timestamp(last_year, 12, 31)
    try:
        exchange = get_calendar(name, start, end)
    except ValueError:  # its holidays are published for fewer years, which only an instance tells
        sample = get_calendar(name)
        start, end = max(start, sample.bound_min() or start), min(end, sample.bound_max() or end)
        if start >= end:
            return np.zeros(0, "datetime64[D]")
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
    week = _working_week(dates)
    if name is not None:
        return _yearly(dates, week) if name == WEEKDAYS else _named(name, week)
    if week == _WHOLE_WEEK:
        return Calendar(EVERY_DAY)
    usual = usual_calendar(underlying)
    if usual and (usual != EVERY_DAY or len(dates) < _LEAST_DATES):
        return _named(usual, week)
    return _best_fit(dates, week)


def _named(name: str, week: str) -> Calendar:
    return Calendar(name, week=MONDAY_TO_FRIDAY if week == _WHOLE_WEEK else week)


def _weekday(dates: Dates) -> Ints:
    """Zero for Monday; day zero of NumPy's dates was a Thursday."""
    return (dates.astype("datetime64[D]").astype(np.int64) + 3) % 7


def _working_week(dates: Dates) -> str:
    """Monday to Friday, unless a Saturday or a Sunday is a regular trading day.

    A few make-up Saturdays change nothing, and nor does a file that samples some weekdays only.
    """
    counts = np.bincount(_weekday(dates), minlength=7)
    is_regular = 2 * counts > counts.max()
    if len(dates) < _LEAST_DATES or not is_regular[_FRIDAY + 1 :].any():
        return MONDAY_TO_FRIDAY
    is_regular[:_FRIDAY] = True
    return "".join("1" if day else "0" for day in is_regular)


def _best_fit(dates: Dates, week: str) -> Calendar:
    """The exchange whose holidays best explain the missing ``dates``, or else yearly holidays."""
    absent = _absent(dates)
    regular = dates[np.is_busday(dates, week)]
    best = _yearly(dates, week)
    fewest = best.is_open(absent).sum()
    stray_days = max(len(dates) / 252, 2)  # so few tell no exchange from another
    if fewest <= stray_days:
        return best
    years = max((dates[-1] - dates[0]) / np.timedelta64(365, "D"), 1.0)
    first_year, last_year = pd.DatetimeIndex(dates[[0, -1]]).year
    for exchange, margin in _candidates():
        sessions = _exchange_days(exchange, first_year, last_year)
        unexplained = np.isin(absent, sessions).sum()
        contradicted = (~np.isin(regular, sessions)).sum()
        errors = unexplained + _QUOTED_HOLIDAY * contradicted
        if errors + margin <= fewest:
            best = replace(best, name=exchange, closed=(_NEW_YEAR,))
            fewest = errors
        # Trying every exchange takes seconds, which a file with a few holes should be spared.
        is_certain = not contradicted and len(absent) - unexplained >= _OWN_HOLIDAYS * years
        if fewest <= stray_days or is_certain:
            break
    return best


def _candidates() -> Iterator[tuple[str, int]]:
    """Every exchange, and the errors by which it must beat those before it.

    The large options markets come first. Of the sixty others, one would win by a day by chance.
    """
    from exchange_calendars import get_calendar_names

    others = [name for name in get_calendar_names(include_aliases=False) if name.isupper()]
    yield from ((name, 1) for name in CALENDARS if name != EVERY_DAY)
    yield from ((name, 2) for name in others if name not in CALENDARS)


def _absent(dates: Dates) -> Dates:
    """The days that ``dates`` lack, among the days of the week that they usually have."""
    span = np.arange(dates[0], dates[-1] + 1) if len(dates) else dates
    traded, weekday = np.isin(span, dates), _weekday(span)
    usual = np.bincount(weekday, traded, 7) > 0.8 * np.bincount(weekday, minlength=7)
    return span[usual[weekday] & ~traded]


def _yearly(dates: Dates, week: str) -> Calendar:
    """The working week, less the days of the year on which ``dates`` show it always closed."""
    absent, times = np.unique(_month_day(_absent(dates)), return_counts=True)
    days = {*_COMMON_HOLIDAYS, *absent[times > 1].tolist()}
    closed = tuple(sorted(days - set(_month_day(dates).tolist())))
    return replace(_named(WEEKDAYS, week), closed=closed)
