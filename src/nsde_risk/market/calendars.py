"""Trading days: an exchange's own, every day of the week, or a week less yearly holidays."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.contracts.listings import CALENDARS, usual_calendar
from nsde_risk.numerics.arrays import Bools, Dates, Ints

WEEKDAYS = "weekdays"
EVERY_DAY = "24/7"

_DAYS = np.arange(np.datetime64("1900-01-01"), np.datetime64("2203-01-01"))
"""Every date that a calendar covers. A date outside this range counts as its nearer end."""
_FIRST_EXCHANGE_YEAR = 1990
_LAST_EXCHANGE_YEAR = 2045
"""An exchange's own sessions are looked up for these years. Its working week serves for others."""
_NEW_YEAR = 101
"""1 January. A day of the year is written as 100 x month + day."""
_COMMON_HOLIDAYS = (_NEW_YEAR, 501, 1224, 1225, 1226, 1231)
"""Days taken as closed unless the data have them. Any other day must be missing in two years."""

MONDAY_TO_FRIDAY = "1111100"
_WHOLE_WEEK = "1111111"
_FRIDAY = 4
_LEAST_DATES = 15
"""Fewer dates do not show on which days of the week a market trades."""
_USUAL_WEEKDAY_SHARE = 0.8
"""A file usually has a day of the week if it has that day in more than this share of weeks."""
_TRADING_DAYS_PER_YEAR = 252
_LEAST_STRAY_DAYS = 2
"""This many missing days, or one a year, tell no exchange from another."""
_OWN_HOLIDAYS = 8
"""An exchange that explains this many closures a year has holidays that no other shares."""
_QUOTED_HOLIDAY = 3
"""A file can lack a trading day, but should have no quotes on a holiday: that is so many errors."""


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
        """Tell whether each of the dates is a trading day."""
        return np.asarray(self.count(dates - 1, dates) > 0)

    def count(self, start: Dates | np.datetime64, end: Dates | np.datetime64) -> Ints:
        """Count the trading days after ``start``, up to and including ``end``."""
        running_count = _running_count(self)
        return np.asarray(running_count[_day_number(end)] - running_count[_day_number(start)])

    def following(self, date: np.datetime64, days: int) -> Dates:
        """Return the (days,) next trading days after ``date``."""
        running_count = _running_count(self)
        counts = running_count[_day_number(date)] + np.arange(1, days + 1)
        return _DAYS[np.searchsorted(running_count, counts)]

    def sessions(self, dates: Dates) -> Ints:
        """Number (T,) increasing dates by the trading days since the first of them.

        A date with quotes counts as a trading day even if this calendar has it as a holiday.
        """
        skipped = self.count(dates[:-1], dates[1:] - 1)
        return np.append(0, np.cumsum(1 + skipped))[: len(dates)]

    def knows(self, date: np.datetime64) -> bool:
        """Tell whether the holidays around a date are known. If not, the working week stands in."""
        if self.name in (WEEKDAYS, EVERY_DAY):
            return True
        sessions = _exchange_days(self.name, _FIRST_EXCHANGE_YEAR, _LAST_EXCHANGE_YEAR)
        return bool(sessions[0] <= date <= sessions[-1])


def _day_number(dates: Dates | np.datetime64) -> Ints:
    """Return each date's index in ``_DAYS``."""
    number = (np.asarray(dates, "datetime64[D]") - _DAYS[0]).astype(np.int64)
    return np.asarray(np.clip(number, 0, len(_DAYS) - 1))


def _month_day(dates: Dates) -> Ints:
    index = pd.DatetimeIndex(dates)
    return np.asarray(100 * index.month + index.day, np.int64)


@cache
def _running_count(calendar: Calendar) -> Ints:
    """Return a count for each of ``_DAYS``, which rises by one on every trading day."""
    if calendar.name == EVERY_DAY:
        return np.arange(len(_DAYS))
    is_open = np.is_busday(_DAYS, calendar.week) & ~np.isin(_month_day(_DAYS), calendar.closed)
    if calendar.name != WEEKDAYS:
        dates = _exchange_days(calendar.name, _FIRST_EXCHANGE_YEAR, _LAST_EXCHANGE_YEAR)
        sessions = _day_number(dates)
        is_open[sessions[0] : sessions[-1] + 1] = False
        is_open[sessions] = True
    return np.cumsum(is_open)


@cache
def _exchange_days(name: str, first_year: int, last_year: int) -> Dates:
    """Return the exchange's sessions in those of these years whose holidays are published."""
    from exchange_calendars import get_calendar

    start = pd.Timestamp(first_year, 1, 1)
    end = pd.Timestamp(last_year, 12, 31)
    try:
        exchange = get_calendar(name, start, end)
    except ValueError:  # its holidays are published for fewer years, which only an instance tells
        sample = get_calendar(name)
        start = max(start, sample.bound_min() or start)
        end = min(end, sample.bound_max() or end)
        if start >= end:
            return np.zeros(0, "datetime64[D]")
        exchange = get_calendar(name, start, end)
    return np.asarray(exchange.sessions, "datetime64[D]")


def calendar_name(text: str, key: str) -> str:
    """Return the standard spelling of a calendar's name, or refuse it as the setting ``key``."""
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
    """Return the calendar called ``name``, or choose one for an underlying quoted on ``dates``.

    Dates on all seven days of the week mean ``24/7``. Otherwise a well-known underlying takes its
    usual calendar, and any other takes the one that best explains the gaps in its dates.
    """
    week = _working_week(dates)
    if name is not None:
        return _yearly_calendar(dates, week) if name == WEEKDAYS else _named_calendar(name, week)
    if week == _WHOLE_WEEK:
        return Calendar(EVERY_DAY)
    usual = usual_calendar(underlying)
    if usual and (usual != EVERY_DAY or len(dates) < _LEAST_DATES):
        return _named_calendar(usual, week)
    return _best_fitting_calendar(dates, week)


def _named_calendar(name: str, week: str) -> Calendar:
    """Return a named calendar with this working week, or Monday to Friday if that has no rest."""
    return Calendar(name, week=MONDAY_TO_FRIDAY if week == _WHOLE_WEEK else week)


def _weekday(dates: Dates) -> Ints:
    """Return the days of the week, with zero for Monday. NumPy's day zero was a Thursday."""
    return (dates.astype("datetime64[D]").astype(np.int64) + 3) % 7


def _working_week(dates: Dates) -> str:
    """Return the working week: Monday to Friday, unless the dates regularly have a weekend day.

    A few make-up Saturdays change nothing, and nor does a file that samples some weekdays only.
    """
    counts = np.bincount(_weekday(dates), minlength=7)
    is_regular = 2 * counts > counts.max()
    if len(dates) < _LEAST_DATES or not is_regular[_FRIDAY + 1 :].any():
        return MONDAY_TO_FRIDAY
    is_regular[:_FRIDAY] = True
    return "".join("1" if day else "0" for day in is_regular)


def _best_fitting_calendar(dates: Dates, week: str) -> Calendar:
    """Return the exchange whose holidays best explain the gaps in ``dates``.

    If none does better than holidays that fall on the same day every year, those are returned.
    """
    absent = _absent_days(dates)
    working_days = dates[np.is_busday(dates, week)]
    best = _yearly_calendar(dates, week)
    fewest_errors = best.is_open(absent).sum()
    stray_days = max(len(dates) / _TRADING_DAYS_PER_YEAR, _LEAST_STRAY_DAYS)
    if fewest_errors <= stray_days:
        return best

    years = max((dates[-1] - dates[0]) / np.timedelta64(365, "D"), 1.0)
    first_year, last_year = pd.DatetimeIndex(dates[[0, -1]]).year
    for exchange, margin in _candidates():
        sessions = _exchange_days(exchange, first_year, last_year)
        unexplained = np.isin(absent, sessions).sum()
        contradicted = (~np.isin(working_days, sessions)).sum()
        errors = unexplained + _QUOTED_HOLIDAY * contradicted
        if errors + margin <= fewest_errors:
            best = replace(best, name=exchange, closed=(_NEW_YEAR,))
            fewest_errors = errors
        # Trying every exchange takes seconds, which a file with a few holes should be spared.
        is_certain = not contradicted and len(absent) - unexplained >= _OWN_HOLIDAYS * years
        if fewest_errors <= stray_days or is_certain:
            break
    return best


def _candidates() -> Iterator[tuple[str, int]]:
    """Yield every exchange, with the number of errors by which it must beat those before it.

    The large options markets come first. Of the sixty others, one would win by a day by chance.
    """
    from exchange_calendars import get_calendar_names

    others = [name for name in get_calendar_names(include_aliases=False) if name.isupper()]
    yield from ((name, 1) for name in CALENDARS if name != EVERY_DAY)
    yield from ((name, 2) for name in others if name not in CALENDARS)


def _absent_days(dates: Dates) -> Dates:
    """Return the days that ``dates`` lack, among the days of the week that they usually have."""
    span = np.arange(dates[0], dates[-1] + 1) if len(dates) else dates
    is_quoted = np.isin(span, dates)
    weekday = _weekday(span)
    times_quoted = np.bincount(weekday, weights=is_quoted, minlength=7)
    is_usual = times_quoted > _USUAL_WEEKDAY_SHARE * np.bincount(weekday, minlength=7)
    return span[is_usual[weekday] & ~is_quoted]


def _yearly_calendar(dates: Dates, week: str) -> Calendar:
    """Return the working week, less the days of the year that ``dates`` show to be holidays."""
    absent, times = np.unique(_month_day(_absent_days(dates)), return_counts=True)
    days = {*_COMMON_HOLIDAYS, *absent[times > 1].tolist()}
    closed = tuple(sorted(days - set(_month_day(dates).tolist())))
    return replace(_named_calendar(WEEKDAYS, week), closed=closed)
