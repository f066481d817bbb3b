"""A table's columns by what they mean, in the product's units."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.contracts.names import is_other_root, underlying_name, underlying_of
from nsde_risk.io.contracts.settlement import expiry_after, names_last_trading_day
from nsde_risk.io.contracts.symbols import parse_symbols
from nsde_risk.io.quotes.layouts import OTHER_NAMES, Layout, type_word
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.io.tables.columns import Table
from nsde_risk.io.tables.dates import date_in, is_ambiguous, parse_date
from nsde_risk.io.tables.text import keyword, quoted, tidy

if TYPE_CHECKING:
    from nsde_risk.numerics.arrays import Bools, Dates, Floats

UNDATED = np.datetime64("1970-01-01")
_LONGEST_EXPIRY = 50 * 365

_TENOR = re.compile(r"(\d{1,5})(d|w|m|y)(?:ays?|ks?|eeks?|o|ths?|onths?|rs?|ears?)?")
_DAYS_IN = {"d": 1, "w": 7, "m": 365 / 12, "y": 365}
_DATED_TITLE = re.compile(r"\b(?:as of|as on|^date:)(.*)", re.IGNORECASE)
_DATE_IN_NAME = re.compile(r"(?<!\d)(19|20)\d\d([-_.]?(\d\d|q[1-4])){0,2}(?!\d)", re.IGNORECASE)
_FILE_SUFFIXES = re.compile(r"(\.(csv|tsv|txt|gz|parquet|pq|xlsx|xlsm|xls|ods))+", re.IGNORECASE)


@dataclass(eq=False)
class Fields:
    """One table with a column assigned to each role. Arrays have one value a row.

    ``findings`` gathers (check, action, count, detail) for everything assumed on the way,
    ``warnings`` those of them that bear on a number, and ``units`` how each role was read.
    """

    table: Table
    layout: Layout
    columns: dict[str, str]
    settings: ReadSettings
    findings: list[tuple[str, str, int, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
    assumed: set[str] = field(default_factory=set)

    def readings(self) -> dict[str, object]:
        """The table's ``readings``, with whatever was ``assumed`` of all its rows."""
        return self.table.readings | {"what is assumed of all rows": self.assumed}

    def has(self, *roles: str) -> bool:
        """Whether any of ``roles`` has a column."""
        return any(role in self.columns for role in roles)

    @property
    def has_iv(self) -> bool:
        return self.has("iv") or (self.has("bid_iv") and self.has("ask_iv"))

    def note(self, check: str, action: str, detail: str, count: int | None = None) -> None:
        """Without a ``count``, the finding is about all the rows."""
        if count is None:
            self.assumed.add(detail)
        finding = (check, action, len(self.table) if count is None else count, detail)
        if finding[2] and finding not in self.findings:
            self.findings.append(finding)

    def warn(self, check: str, action: str, detail: str, count: int | None = None) -> None:
        self.note(check, action, detail, count)
        if count != 0:
            self.warnings.append(f"{self.table.name}: {detail}.")

    def lacks(self, role: str, what: str, remedy: str = "") -> NoReturn:
        raise InputError(
            f"{self.table.name} has no column for {what}. {self.table.describe_header()} "
            f"If one of them holds it, set dataset.columns.{role} to its name{remedy}."
        )

    def refuse(self, bad: Bools, role: str, problem: str, *, doubt: bool = False) -> None:
        if bad.any():
            self.table.refuse(bad, self.columns[role], problem, doubt=doubt)

    def numbers(self, role: str, *, required: bool = False, percent: bool = False) -> Floats:
        """All NaN if the role has no column."""
        if role not in self.columns:
            return np.full(len(self.table), np.nan)
        return self.table.numbers(self.columns[role], required=required, percent=percent)

    def levels(self, role: str) -> Floats:
        """Spots, forwards and the like, where vendors write zero or -99.99 for a missing value."""
        values = self.numbers(role)
        absent = (values == 0) | (values == -99.99)
        self.refuse((values < 0) & ~absent, role, "is negative.")
        self.note("missing_value", "read as missing", f"{role} is 0 or -99.99", int(absent.sum()))
        return np.where(absent, np.nan, values)

    def dates(self, *, needed: bool = True) -> Dates:
        if self.has("date"):
            return self.table.dates(self.columns["date"], day_first=self.layout.day_first)
        date, titled = self.settings.quote_date, self._title_date()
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
        order = (
            self.layout.day_first if self.settings.day_first is None else self.settings.day_first
        )
        found = filter(None, map(_DATED_TITLE.search, self.table.titles))
        return next(filter(None, (date_in(text[1], order) for text in found)), None)

    def times(self) -> Floats:
        """Numbers that order the quotes of one day, in seconds if they are times; else NaN."""
        times = np.full(len(self.table), np.nan)
        if self.has("time"):
            column = self.columns["time"]
            if keyword(column) == "msofday":
                return self.numbers("time") / 1000
            times = self.table.times(column)
            plain = pd.to_numeric(self.table.cells[column].astype("str"), errors="coerce")
            top, is_serial = plain.max(), plain.min() >= 20_000 and (plain % 1 > 0).any()
            if top <= 240_000 and not is_serial:  # a share of a day, hours, 1545 or 154500
                seconds = 86_400 if top <= 1 else 3600 if top <= 24 else 36 if top <= 2400 else 0.36
                times = np.asarray(plain * self.table.concluded("the unit of times", seconds))
            elif np.isnan(times).all() and "time" in self.settings.columns:
                self.refuse(np.isnan(times), "time", "is not a time such as 15:45.", doubt=True)
        lacking = self.table.concluded("whether times are given", bool(np.isnan(times).all()))
        if lacking and self.has("date"):
            times = self.table.times(self.columns["date"])
        return times

    def days(self, dates: Dates) -> Floats:
        """Calendar days to expiry, from an expiry date, days, years or a tenor such as 3M."""
        if self.has("expiry") and not self._expiry_is_vague():
            role = "expiry"
            is_last_trade = np.full(len(dates), names_last_trading_day(self.columns[role]))
            days = (self._after_last_trade(self._expiries(), is_last_trade) - dates).astype(float)
        elif self.has_symbols and not self.has("tau"):
            role = self.symbol_role
            spelled = self.symbol_part("expiry").astype("datetime64[D]")
            expiries = self._after_last_trade(spelled, self.symbols["last_trade"].to_numpy())
            days = (expiries - dates).astype(float)
        elif self.has("days"):
            role, days = "days", self.numbers("days", required=True)
            if days.max() <= 10 and role not in self.settings.columns:
                advice = "Set dataset.columns.tau (years) or dataset.columns.days to its name."
                self.refuse(
                    days % 1 != 0, role, f"looks like years, not days. {advice}", doubt=True
                )
        elif self.has("tau"):
            role, days = "tau", self.numbers("tau", required=True) * 365
        elif self.has("tenor"):
            role = "tenor"
            codes, labels = pd.factorize(self.table.labels(self.columns[role], spell=tidy))
            days = np.array([_tenor_days(label) for label in labels])[codes]
            advice = "For plain numbers set dataset.columns.days or dataset.columns.tau (years)."
            self.refuse(np.isnan(days), role, f"is not a tenor such as 1W, 3M or 2Y. {advice}")
        elif (expiry := self.settings.expiry_date) is not None:
            self.note("expiry", "assumed", f"no expiry column; dataset.expiry gives {expiry}")
            return (np.datetime64(expiry) - dates).astype(np.float64)
        else:
            remedy = " (or expiry for dates, or tau for years); for one expiry, set dataset.expiry"
            self.lacks("days", "the expiry", f"{remedy}=YYYY-MM-DD")
        self.table.concluded("the column of expiries", role)
        self.refuse(days > _LONGEST_EXPIRY, role, "is more than 50 years ahead.")
        if role in ("days", "tau", "tenor"):
            self.refuse(days < 0, role, "is negative.")
        return days

    def _after_last_trade(self, dates: Dates, is_last_trade: Bools) -> Dates:
        """The expiries of options with these dates, of which some are last trading days."""
        if not is_last_trade.any():
            return dates
        roots = pd.Series(self.roots())
        if self.has("underlying"):
            roots = roots.mask(roots == "", pd.Series(self.underlyings(listed=True)))
        expiries = np.where(is_last_trade, expiry_after(roots, dates), dates)
        detail = "options that settle at the open expire on the day after their last trading day"
        self.note("expiry", "assumed", detail, int((expiries > dates).sum()))
        return expiries

    def _expiry_is_vague(self) -> bool:
        """Whether the symbols give the expiries, and the column only the likes of "March 20"."""
        first = self.table.cells[self.columns["expiry"]].iloc[0]
        unclear = is_ambiguous(first) or not (parse_date(first, True) or parse_date(first, False))
        return unclear and self.has_symbols and not self.symbols["expiry"].hasnans

    def _expiries(self) -> Dates:
        column = self.columns["expiry"]
        first = tidy(str(self.table.cells[column].iloc[0]))
        if re.fullmatch(r"\d{1,4}([.,]\d+)?", first) or not np.isnan(_tenor_days(first)):
            advice = "Set dataset.columns.days, .tau (years) or .tenor (such as 3M) to its name."
            self.refuse(np.arange(len(self.table)) == 0, "expiry", f"is not a date. {advice}")
        return self.table.dates(column, day_first=self.layout.day_first)

    def strikes(self, *, required: bool) -> Floats:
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
        return next((r for r in ("call_contract", "put_contract") if self.has(r)), "contract")

    @cached_property
    def symbols(self) -> pd.DataFrame:
        """Each row's contract symbol in its parts, as from ``parse_symbols``."""
        if not self.has(self.symbol_role):
            return parse_symbols(pd.Series([""])).take(np.zeros(len(self.table), int))
        return parse_symbols(self.table.cells[self.columns[self.symbol_role]])

    @cached_property
    def has_symbols(self) -> bool:
        if not self.has(self.symbol_role):
            return False
        return self.table.concluded("its symbols", bool((self.symbols["type"] != "").any()))

    def symbol_part(self, part: str) -> np.ndarray:
        """A part that every row's symbol must give."""
        problem = f"is not an option's symbol, and no column gives the {part}."
        self.refuse(np.asarray(self.symbols["type"] == ""), self.symbol_role, problem)
        return np.asarray(self.symbols[part])

    def roots(self) -> pd.api.extensions.ExtensionArray:
        """From the column, else the symbols, else an underlying such as SPXW; or empty."""
        if self.has("root"):
            return self.table.labels(self.columns["root"], spell=underlying_name)
        if self.has_symbols or not self.has("underlying"):
            return self.symbols["root"].array
        return self.table.labels(self.columns["underlying"], spell=_other_root)

    def underlyings(self, *, listed: bool = False) -> pd.api.extensions.ExtensionArray:
        """From the column, else dataset.underlying, else the contracts' roots, else the file.

        Args:
            listed: whether a name may be a root, such as SPXW for SPX.
        """
        name = self.settings.underlying
        name = None if name is None else underlying_name(str(name))
        if self.has("underlying"):
            column = self.columns["underlying"]
            spell = _listed_name if listed else underlying_name
            names = self.table.labels(column, required=True, spell=spell)
            yields = keyword(column) in map(keyword, ("id", "secid", *OTHER_NAMES))
            if name is None or not yields:
                return names
            only = names[0] if len(names.unique()) == 1 else None
            if self.table.concluded("the underlying", only) is None:
                return names
        codes, roots = pd.factorize(self.roots())
        families = _families([root for root in roots if root])
        found = sorted(set(families.values()))
        if len(found) > 1 and (name is None or underlying_of(name) in found):
            unnamed = np.asarray(roots == "")[codes]
            self.refuse(unnamed, "root" if self.has("root") else self.symbol_role, "has no root.")
            detail = f"no underlying column; the roots give {', '.join(found[:10])}"
            self.note("underlying", "assumed", detail)
            return pd.array([families[root] for root in roots], dtype="str").take(codes)
        if name is None:
            name = found[0] if found else _name_from_file(self.table.name)
            detail = f"no underlying column; called {name} unless dataset.underlying is set"
            self.note("underlying", "assumed", detail)
        elif found and found != [underlying_of(name)]:
            detail = f"contracts on {', '.join(found[:10])} are read as {name} (dataset.underlying)"
            self.warn("underlying", "assumed", detail)
        return repeated(name, len(self.table))

    def spots(self, dates: Dates, names: pd.api.extensions.ExtensionArray) -> Floats:
        if self.has("spot"):
            return self.levels("spot")
        if self.has("spot_bid") and self.has("spot_ask"):
            return (self.levels("spot_bid") + self.levels("spot_ask")) / 2
        pattern = self.layout.spot_in_title
        titled = re.search(pattern, " ".join(self.table.titles)) if pattern else None
        if self.settings.spot is None and titled:
            self.note("spot", "assumed", f"no spot column; the title gives {titled[1]}")
            return np.full(len(self.table), float(titled[1].replace(",", "")) or np.nan)
        if self.settings.spot is None:
            return np.full(len(self.table), np.nan)
        if (dates != dates[0]).any() or len(names.unique()) > 1:
            raise InputError(
                f"dataset.spot is one number, but {self.table.name} has several dates or "
                "underlyings. Add a spot column."
            )
        self.table.concluded("the day of dataset.spot", (dates[0], names[0]))
        self.note("spot", "assumed", f"no spot column; dataset.spot gives {self.settings.spot:g}")
        return np.full(len(self.table), float(self.settings.spot))


def repeated(text: str, count: int) -> pd.api.extensions.ExtensionArray:
    return pd.array([text], dtype="str").take(np.zeros(count, dtype=np.intp))


def _listed_name(text: str) -> str:
    return underlying_of(underlying_name(text))


def _other_root(text: str) -> str:
    return name if is_other_root(name := underlying_name(text)) else ""


def _families(roots: list[str]) -> dict[str, str]:
    """Each root's underlying. Weekly, quarterly, afternoon and adjusted series add a suffix."""
    names = {root: underlying_of(root) for root in roots}
    present = set(names.values())
    for root, name in names.items():
        # Short tickers are each other's prefixes by chance, as C and CP are.
        stem = re.sub(r"\d$|(?<=...)(W|Q|PM?)$", "", name)
        names[root] = stem if stem in present else name
    return names


def _tenor_days(label: str) -> float:
    if keyword(label) == "on":  # overnight
        return 1.0
    parts = _TENOR.fullmatch(label.casefold().replace(" ", ""))
    return float(int(int(parts[1]) * _DAYS_IN[parts[2]] + 1e-9)) if parts else np.nan


def _name_from_file(path: str) -> str:
    """Without dates, so that aapl_201601.txt and aapl_201602.txt make one history."""
    stem = _DATE_IN_NAME.sub("", _FILE_SUFFIXES.sub("", Path(path).name))
    return underlying_name(re.sub(r"[\W_]+", "_", stem).strip("_")) or "UNDERLYING"
