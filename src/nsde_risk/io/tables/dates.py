"""Dates as people, vendors and spreadsheets write them, and their times of day."""

import datetime as dt
import math
import re
from collections.abc import Iterable

from nsde_risk.io.tables.text import tidy

FIRST_SERIAL = 20_000
"""The least number that is read as a spreadsheet's date, in 1954. Smaller ones are likely days."""
_END_OF_SERIALS = 110_000
_SERIAL_ORIGIN = dt.date(1899, 12, 30)
_UNIX_SECONDS = (3e8, 7e9)
"""The range of numbers that are read as Unix times, from 1979 to 2191."""
_SECONDS_A_DAY = 86_400
_EARLIEST = dt.date(1900, 1, 1)
_LATEST = dt.date(2199, 12, 31)
_FIRST_YEAR_IN_1900S = 69
"""Years of two digits mean 1969 to 2068."""

_MONTHS = (
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
)
_TIME_AFTER_DATE = re.compile(
    r"(?<=\d)(t|,? |:)\d{1,2}:\d\d(:\d\d([.,]\d+)?)?"
    r" ?([ap]m)? ?(z|[a-z]{2,4})? ?([+-]\d\d:?(\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]? ")
_YEAR_FIRST = re.compile(r"(\d{4}) ?[-/. 年년] ?(\d\d?|[a-z]{3,9}) ?[-/. 月월] ?(\d\d?)[.日일]?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/. ]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_DAY_THEN_NAME = re.compile(r"(\d\d?)(?:st|nd|rd|th)?[-/. ]*([a-z]{3,9})[-/., ]*(\d{4}|\d\d)")
_NAME_THEN_DAY = re.compile(r"([a-z]{3,9})[-/. ]*(\d\d?)(?:st|nd|rd|th)?[-/., ]+(\d{4}|\d\d)")
_CLOCK = re.compile(r"(?<![\d+])(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?")
_COLON_AFTER_YEAR = re.compile(r"(?<=\d{4}):(?=\d\d:\d\d:)")
_IN_PROSE = re.compile(
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d\d?[- ][a-z]{3,9}[- ]\d{2,4}"
    r"|\b[a-z]{3,9}[- ]\d\d?(?:, ?|[- ])\d{4}"
)


def parse_date(value: object, day_first: bool) -> dt.date | None:
    """Return the date in a cell, or None. ``day_first`` matters only if the year comes last."""
    try:
        if isinstance(value, dt.date):
            date = dt.date(value.year, value.month, value.day)
        else:
            date = _from_text(_date_text(value), day_first)
    except (ValueError, OverflowError, TypeError):
        return None
    return date if _EARLIEST <= date <= _LATEST else None


def date_in(text: str, day_first: bool | None) -> dt.date | None:
    """Return the first date in a line of prose, or None if it has none or its order is unclear."""
    for candidate in _IN_PROSE.findall(text.casefold()):
        if is_ambiguous(candidate) and day_first is None:
            return None
        proofs = day_first_proofs([candidate])
        date = parse_date(candidate, proofs.pop() if proofs else day_first is not False)
        if date:
            return date
    return None


def time_of_day(value: object) -> float:
    """Return the seconds since midnight in a time, a timestamp, a Unix time or a serial, or NaN."""
    if isinstance(value, dt.datetime | dt.time):
        return value.hour * 3600 + value.minute * 60 + value.second + value.microsecond / 1e6
    text = str(value).casefold()
    clock = _CLOCK.search(_COLON_AFTER_YEAR.sub(" ", text))
    if clock:
        hours, minutes, seconds, half_of_day = clock.groups()
        hour = int(hours)
        if half_of_day:
            hour = hour % 12 + (12 if half_of_day == "pm" else 0)
        return hour * 3600 + int(minutes) * 60 + float((seconds or "0").replace(",", "."))
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return math.nan
    if FIRST_SERIAL <= number < _END_OF_SERIALS:
        return round(number % 1 * _SECONDS_A_DAY, 3)
    return _unix_seconds(number) % _SECONDS_A_DAY


def day_first_proofs(values: Iterable[object]) -> set[bool]:
    """Return the orders that some value proves: True by 31/01/2024, and False by 01/31/2024."""
    proofs = set()
    for value in values:
        parts = _YEAR_LAST.fullmatch(_date_text(value))
        if parts:
            first = int(parts[1])
            second = int(parts[3])
            if min(first, second) <= 12 < max(first, second):
                proofs.add(first > 12)
    return proofs


def is_ambiguous(value: object) -> bool:
    """Return whether a cell is one date with the day first, and another with the month first."""
    parts = _YEAR_LAST.fullmatch(_date_text(value))
    if parts is None:
        return False
    first, separator, second, _ = parts.groups()
    if separator == ".":  # dots mean day first, unless a date proves otherwise
        return False
    return int(first) != int(second) and 1 <= int(first) <= 12 and 1 <= int(second) <= 12


def _date_text(value: object) -> str:
    """Return a cell as tidy text in lower case, without a weekday or a time."""
    if isinstance(value, str) and _YEAR_FIRST.fullmatch(value) and value.isascii():
        return value
    text = tidy(str(value)).casefold()
    return _TIME_AFTER_DATE.sub("", _WEEKDAY.sub("", text))


def _from_text(text: str, day_first: bool) -> dt.date:
    """Return the date in the result of ``_date_text``, or raise a ``ValueError``."""
    parts = _YEAR_FIRST.fullmatch(text)
    if parts:
        return _date(year=parts[1], month=parts[2], day=parts[3])
    parts = _YEAR_LAST.fullmatch(text)
    if parts and day_first:
        return _date(year=parts[4], month=parts[3], day=parts[1])
    if parts:
        return _date(year=parts[4], month=parts[1], day=parts[3])
    parts = _DAY_THEN_NAME.fullmatch(text)
    if parts:
        return _date(year=parts[3], month=parts[2], day=parts[1])
    parts = _NAME_THEN_DAY.fullmatch(text)
    if parts:
        return _date(year=parts[3], month=parts[1], day=parts[2])
    return _from_number(float(text.replace(",", ".")))


def _from_number(number: float) -> dt.date:
    """Return the date of a spreadsheet's serial, of the likes of 20240131, or of a Unix time."""
    if FIRST_SERIAL <= number < _END_OF_SERIALS:
        return _SERIAL_ORIGIN + dt.timedelta(days=int(number))
    if 19_000_000 < number < 22_000_000 and number.is_integer():
        digits = str(int(number))
        return _date(year=digits[:4], month=digits[4:6], day=digits[6:])
    return dt.date(1970, 1, 1) + dt.timedelta(days=int(_unix_seconds(number) // _SECONDS_A_DAY))


def _unix_seconds(number: float) -> float:
    """Return the seconds of a Unix time in seconds or milli-, micro- or nanoseconds, or NaN."""
    earliest, end = _UNIX_SECONDS
    for per_second in (1, 1e3, 1e6, 1e9):
        if earliest <= number / per_second < end:
            return number / per_second
    return math.nan


def _date(year: str, month: str, day: str) -> dt.date:
    """Return a date from its parts as written. The month may be the start of its name."""
    full_year = int(year)
    if len(year) != 4:
        full_year += 1900 if full_year >= _FIRST_YEAR_IN_1900S else 2000
    by_name = [number for number, name in enumerate(_MONTHS, 1) if name.startswith(month)]
    return dt.date(full_year, by_name[0] if by_name else int(month), int(day))
