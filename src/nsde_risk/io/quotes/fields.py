"""A table's columns by what they mean, in the product's units."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, NoReturn, TypeAlias

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.contracts.names import is_other_root, underlying_name
from nsde_risk.io.contracts.symbols import parse_symbols
from nsde_risk.io.quotes.file_format import FileFormat
from nsde_risk.io.quotes.layouts import QuoteLayout, type_word
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.io.quotes.tallies import Tallies
from nsde_risk.io.tables.columns import Table
from nsde_risk.io.tables.dates import FIRST_SERIAL, date_in
from nsde_risk.io.tables.text import keyword, quoted

if TYPE_CHECKING:
    from nsde_risk.numerics.arrays import Bools, Dates, Floats

Texts: TypeAlias = pd.api.extensions.ExtensionArray
"""An array with a string for each row."""

UNDATED = np.datetime64("1970-01-01")
"""The date of quotes that need none."""

_NO_LEVEL = -99.99
_DATED_TITLE = re.compile(r"\b(?:as of|as on|^date:)(.*)", re.IGNORECASE)


class _PlainTime(NamedTuple):
    """A way to write times as numbers: the end of the day, and roughly the seconds in a unit."""

    largest: float
    seconds: float


_PLAIN_TIMES = {
    "share of a day": _PlainTime(largest=1, seconds=86_400),
    "hours": _PlainTime(largest=24, seconds=3600),
    "hhmm": _PlainTime(largest=2400, seconds=36),
    "hhmmss": _PlainTime(largest=240_000, seconds=0.36),
}


class TableFinding(NamedTuple):
    """Something that was assumed, converted or left out in a number of a table's rows."""

    check: str
    action: str
    rows: int
    detail: str


@dataclass(eq=False)
class QuoteFields:
    """One table with a column assigned to each role. Its methods return one value a row.

    ``dataclasses.replace`` gives a view of other rows or columns, which shares the findings.

    Attributes:
        columns: the column of each role that has one.
        format: what has been concluded from the whole table.
        tallies: the counts of faults that are refused only if there are too many.
        findings: everything that was assumed while parsing.
        warnings: the findings that bear on a number.
        units: the unit in which each role was read, where that was in question.
    """

    table: Table
    layout: QuoteLayout
    columns: dict[str, str]
    settings: ReadSettings
    format: FileFormat = field(default_factory=FileFormat)
    tallies: Tallies = field(default_factory=Tallies)
    findings: list[TableFinding] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)

    def has(self, *roles: str) -> bool:
        """Return whether any of ``roles`` has a column."""
        return any(role in self.columns for role in roles)

    @property
    def has_iv(self) -> bool:
        """Whether there is a column of implied volatilities, or one for each side of the market."""
        return self.has("iv") or (self.has("bid_iv") and self.has("ask_iv"))

    def note(self, check: str, action: str, detail: str, count: int | None = None) -> None:
        """Record a finding about ``count`` rows, or by default all, unless that is none."""
        rows = len(self.table) if count is None else count
        finding = TableFinding(check, action, rows, detail)
        if rows and finding not in self.findings:
            self.findings.append(finding)

    def warn(self, check: str, action: str, detail: str, count: int | None = None) -> None:
        """Record a finding as ``note`` does, and a warning with it."""
        self.note(check, action, detail, count)
        if count != 0:
            self.warnings.append(f"{self.table.name}: {detail}.")

    def lacks(self, role: str, what: str, remedy: str = "") -> NoReturn:
        """Raise an ``InputError`` for a missing column, which would hold ``what``."""
        raise InputError(
            f"{self.table.name} has no column for {what}. {self.table.describe_header()} "
            f"If one of them holds it, set dataset.columns.{role} to its name{remedy}."
        )

    def refuse(self, bad: Bools, role: str, problem: str) -> None:
        """Raise an ``InputError`` that names the role's cell in the first ``bad`` row, if any."""
        if bad.any():
            self.table.fail(bad, self.columns[role], problem)

    def numbers(self, role: str, *, required: bool = False, percent: bool = False) -> Floats:
        """Return a role's numbers as ``Table.numbers`` does, or all NaN if it has no column."""
        if role not in self.columns:
            return np.full(len(self.table), np.nan)
        return self.table.numbers(self.columns[role], required=required, percent=percent)

    def levels(self, role: str) -> Floats:
        """Return spots, forwards or the like, with NaN where a vendor writes zero or -99.99."""
        values = self.numbers(role)
        absent = (values == 0) | (values == _NO_LEVEL)
        self.refuse((values < 0) & ~absent, role, "is negative.")
        self.note("missing_value", "read as missing", f"{role} is 0 or -99.99", int(absent.sum()))
        return np.where(absent, np.nan, values)

    def dates(self, *, needed: bool = True) -> Dates:
        """Return the dates in the column, else in ``dataset.date``, else in the file's titles.

        If there are none and they are not ``needed``, all are ``UNDATED``.
        """
        if self.has("date"):
            return self.table.dates(self.columns["date"], day_first=self.layout.day_first)
        date = self.settings.quote_date
        titled = self._title_date()
        if date is None and titled is not None:
            self.note("date", "assumed", f"no date column; the file's own text gives {titled}")
            return np.full(len(self.table), titled, dtype="datetime64[D]")
        if titled not in (None, date):
            self.warn("date", "assumed", f"the file is dated {titled}, but is taken as of {date}")
        if date is None:
            if not needed:
                return np.full(len(self.table), UNDATED)
            self.lacks("date", "the date", "; for one day's quotes, set dataset.date=YYYY-MM-DD")
        self.note("date", "assumed", f"no date column; dataset.date gives {date}")
        return np.full(len(self.table), date, dtype="datetime64[D]")

    def _title_date(self) -> dt.date | None:
        """Return the first date that a title gives after words such as "as of"."""
        day_first = self.settings.day_first
        if day_first is None:
            day_first = self.layout.day_first
        for title in self.table.titles:
            dated = _DATED_TITLE.search(title)
            date = date_in(dated[1], day_first) if dated else None
            if date is not None:
                return date
        return None

    def times(self) -> Floats:
        """Return numbers that order the quotes of one day, roughly in seconds, or else NaN."""
        if self.has("time"):
            if keyword(self.columns["time"]) == "msofday":
                return self.numbers("time") / 1000
            if self.format.times is None:
                self.format.times = self._infer_times()
            if self.format.times == "clock":
                return self.table.times(self.columns["time"])
            if self.format.times in _PLAIN_TIMES:
                return np.asarray(self._plain_times() * _PLAIN_TIMES[self.format.times].seconds)
        if self.has("date"):
            return self.table.times(self.columns["date"])
        return np.full(len(self.table), np.nan)

    def _plain_times(self) -> pd.Series:
        return pd.to_numeric(self.table.cells[self.columns["time"]].astype("str"), errors="coerce")

    def _infer_times(self) -> str:
        """Return how the column of times is written, for ``FileFormat.times``."""
        numbers = self._plain_times()
        are_serials = numbers.min() >= FIRST_SERIAL and (numbers % 1 > 0).any()
        for name, plain in _PLAIN_TIMES.items():
            if numbers.max() <= plain.largest and not are_serials:
                return name
        is_unread = np.isnan(self.table.times(self.columns["time"]))
        if not is_unread.all():
            return "clock"
        if "time" in self.settings.columns:
            self.refuse(is_unread, "time", "is not a time such as 15:45.")
        return "absent"

    def strikes(self, *, required: bool) -> Floats:
        """Return the strikes. If they are ``required`` and have no column, symbols give them."""
        if self.has("strike") and self.table.in_percent(self.columns["strike"]):
            raise InputError(
                f"{self.table.name}, column {quoted(self.columns['strike'])}: the strikes are in "
                "percent. If that is percent of spot, set dataset.columns.moneyness to its name."
            )
        if not required:
            return self.levels("strike")
        if not self.has("strike"):
            return self.symbol_part("strike")
        strikes = self.numbers("strike", required=True)
        self.refuse(strikes <= 0, "strike", "is not positive.")
        return strikes

    def is_call(self) -> Bools:
        """Return whether each option is a call, by the column of types or else by its symbol."""
        if self.has("type"):
            types = self.settings.option_types
            words = self.table.labels(self.columns["type"], spell=type_word)
            problem = (
                "is not one of call, c, put or p. For other words, set the likes of "
                "dataset.type_words={call:Kauf,put:Verkauf}."
            )
            self.refuse(~np.asarray(words.isin(list(types))), "type", problem)
            return np.asarray(words.isin([word for word, is_call in types.items() if is_call]))
        if not self.has_symbols:
            self.lacks("type", "call or put", "; for calls only, set dataset.columns.call_price")
        return np.asarray(self.symbol_part("type") == "C")

    @property
    def symbol_role(self) -> str:
        """The role whose column holds the contracts' symbols, if any does."""
        for role in ("call_contract", "put_contract"):
            if self.has(role):
                return role
        return "contract"

    @cached_property
    def symbols(self) -> pd.DataFrame:
        """Each row's contract symbol in its parts, as ``parse_symbols`` returns them."""
        if not self.has(self.symbol_role):
            return parse_symbols(pd.Series([""])).take(np.zeros(len(self.table), int))
        return parse_symbols(self.table.cells[self.columns[self.symbol_role]])

    @property
    def has_symbols(self) -> bool:
        """Whether any row of the file has the symbol of an option."""
        if not self.has(self.symbol_role):
            return False
        if self.format.has_symbols is None:
            self.format.has_symbols = bool((self.symbols["type"] != "").any())
        return self.format.has_symbols

    def symbol_part(self, part: str) -> np.ndarray:
        """Return one part of the symbols, such as the strike, which every row must give."""
        problem = f"is not an option's symbol, and no column gives the {part}."
        self.refuse(np.asarray(self.symbols["type"] == ""), self.symbol_role, problem)
        return np.asarray(self.symbols[part])

    def roots(self) -> Texts:
        """Return the roots in the column, else in the symbols, else in an underlying such as SPXW.

        A row without a root has an empty one.
        """
        if self.has("root"):
            return self.table.labels(self.columns["root"], spell=underlying_name)
        if self.has_symbols or not self.has("underlying"):
            return self.symbols["root"].array
        return self.table.labels(self.columns["underlying"], spell=_as_other_root)

    def spots(self, dates: Dates, names: Texts) -> Floats:
        """Return the spots in the columns, else in ``dataset.spot``, else in the title, or NaN."""
        if self.has("spot"):
            return self.levels("spot")
        if self.has("spot_bid") and self.has("spot_ask"):
            return (self.levels("spot_bid") + self.levels("spot_ask")) / 2
        if self.settings.spot is None:
            return np.full(len(self.table), self._title_spot())
        if len(np.unique(dates)) > 1 or len(names.unique()) > 1:
            raise InputError(
                f"dataset.spot is one number, but {self.table.name} has several dates or "
                "underlyings. Add a spot column."
            )
        self.note("spot", "assumed", f"no spot column; dataset.spot gives {self.settings.spot:g}")
        return np.full(len(self.table), float(self.settings.spot))

    def _title_spot(self) -> float:
        pattern = self.layout.spot_in_title
        titled = re.search(pattern, " ".join(self.table.titles)) if pattern else None
        if titled is None:
            return np.nan
        self.note("spot", "assumed", f"no spot column; the title gives {titled[1]}")
        return float(titled[1].replace(",", "")) or np.nan


def repeated(text: str, count: int) -> Texts:
    """Return an array that holds one text ``count`` times."""
    return pd.array([text], dtype="str").take(np.zeros(count, dtype=np.intp))


def _as_other_root(text: str) -> str:
    name = underlying_name(text)
    return name if is_other_root(name) else ""
