"""Dates as people, vendors and spreadsheets write them, and their times of day."""

import datetime as dt
import math
import re
from collections.abc import Iterable

from nsde_risk.io.tables.text import tidy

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
_TIME = re.compile(
    r"(?<=\d)(t|,? |:)\d{1,2}:\d\d(:\d\d([.,]\d+)?)?"
    r" ?([ap]m)? ?(z|[a-z]{2,4})? ?([+-]\d\d:?(\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]? ")
_YEAR_FIRST = re.compile(r"(\d{4}) ?[-/. 年년] ?(\d\d?|[a-z]{3,9}) ?[-/. 月월] ?(\d\d?)[.日일]?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/. ]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_DAY_NAME = re.compile(r"(\d\d?)(?:st|nd|rd|th)?[-/. ]*([a-z]{3,9})[-/., ]*(\d{4}|\d\d)")
_NAME_DAY = re.compile(r"([a-z]{3,9})[-/. ]*(\d\d?)(?:st|nd|rd|th)?[-/., ]+(\d{4}|\d\d)")
_CLOCK = re.compile(r"(?<![\d+])(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?")
_IN_PROSE = re.compile(
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d\d?[- ][a-z]{3,9}[- ]\d{2,4}"
    r"|\b[a-z]{3,9}[- ]\d\d?(?:, ?|[- ])\d{4}"
)
_FIRST, _LAST = dt.date(1900, 1, 1), dt.date(2199, 12, 31)


def parse_date(value: object, day_first: bool) -> dt.date | None:
    """The date in a cell, or None. ``day_first`` matters only for the likes of 01/02/2024."""
    try:
        if isinstance(value, dt.date):
            date = dt.date(value.year, value.month, value.day)
        else:
            date = _from_text(_bare(value), day_first)
    except (ValueError, OverflowError, TypeError):
        return None
    return date if _FIRST <= date <= _LAST else None


def date_in(text: str, day_first: bool | None) -> dt.date | None:
    """The first date in a line of prose. None if it has none, or if its order is in doubt."""
    for found in _IN_PROSE.findall(text.casefold()):
        if is_ambiguous(found) and day_first is None:
            return None
        proofs = day_first_proofs([found])
        if date := parse_date(found, proofs.pop() if proofs else day_first is not False):
            return date
    return None


def time_of_day(value: object) -> float:
    """Seconds since midnight in a time, a timestamp, a Unix time or a serial; else NaN."""
    if isinstance(value, dt.datetime | dt.time):
        return value.hour * 3600 + value.minute * 60 + value.second + value.microsecond / 1e6
    text = str(value).casefold()
    if parts := _CLOCK.search(re.sub(r"(?<=\d{4}):(?=\d\d:\d\d:)", " ", text)):
        hour = int(parts[1]) % 12 + 12 * (parts[4] == "pm") if parts[4] else int(parts[1])
        return hour * 3600 + int(parts[2]) * 60 + float((parts[3] or "0").replace(",", "."))
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return math.nan
    if 20_000 <= number < 110_000:
        return round(number % 1 * 86_400, 3)
    return _unix_seconds(number) % 86_400


def _unix_seconds(number: float) -> float:
    """A Unix time in seconds, or in milli-, micro- or nanoseconds; NaN if it is neither."""
    return next((s for unit in (1, 1e3, 1e6, 1e9) if 3e8 <= (s := number / unit) < 7e9), math.nan)


def day_first_proofs(values: Iterable[object]) -> set[bool]:
    """The orders that some value proves: True by 31/01/2024, and False by 01/31/2024."""
    proofs = set()
    for value in values:
        if parts := _YEAR_LAST.fullmatch(_bare(value)):
            first, second = int(parts[1]), int(parts[3])
            if min(first, second) <= 12 < max(first, second):
                proofs.add(first > 12)
    return proofs


def is_ambiguous(value: object) -> bool:
    """Whether a cell is one date with the day first, and another with the month first."""
    parts = _YEAR_LAST.fullmatch(_bare(value))
    if parts is None or parts[2] == ".":  # nobody writes month.day.year
        return False
    first, second = int(parts[1]), int(parts[3])
    return first != second and min(first, second) >= 1 and max(first, second) <= 12


def _bare(value: object) -> str:
    if isinstance(value, str) and _YEAR_FIRST.fullmatch(value) and value.isascii():
        return value
    return _TIME.sub("", _WEEKDAY.sub("", tidy(str(value)).casefold()))


def _from_text(text: str, day_first: bool) -> dt.date:
    if parts := _YEAR_FIRST.fullmatch(text):
        return _date(parts[1], parts[2], parts[3])
    if parts := _YEAR_LAST.fullmatch(text):
        day, month = (parts[1], parts[3]) if day_first else (parts[3], parts[1])
        return _date(parts[4], month, day)
    if parts := _DAY_NAME.fullmatch(text):
        return _date(parts[3], parts[2], parts[1])
    if parts := _NAME_DAY.fullmatch(text):
        return _date(parts[3], parts[1], parts[2])
    return _from_number(float(text.replace(",", ".")))


def _from_number(number: float) -> dt.date:
    if 20_000 <= number < 110_000:  # a spreadsheet serial; smaller ones are more likely days
        return dt.date(1899, 12, 30) + dt.timedelta(days=int(number))
    if 19_000_000 < number < 22_000_000 and number.is_integer():
        digits = str(int(number))
        return _date(digits[:4], digits[4:6], digits[6:])
    return dt.date(1970, 1, 1) + dt.timedelta(days=int(_unix_seconds(number) // 86_400))


def _date(year: str, month: str, day: str) -> dt.date:
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    named = [number for number, name in enumerate(_MONTHS, 1) if name.startswith(month)]
    return dt.date(century + int(year), named[0] if named else int(month), int(day))
