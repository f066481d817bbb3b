"""A table's columns by what they mean, in the product's units."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd

from nsde_risk.data.names import underlying_name
from nsde_risk.data.quotes.layouts import CONTRACT_SYMBOL, OPTION_TYPES, Layout
from nsde_risk.data.quotes.settings import ReadSettings
from nsde_risk.errors import InputError
from nsde_risk.tables.columns import Table
from nsde_risk.tables.text import keyword, quoted, tidy

if TYPE_CHECKING:
    from nsde_risk.arrays import Bools, Dates, Floats

UNDATED = np.datetime64("1970-01-01")
_LONGEST_EXPIRY = 50 * 365

_TENOR = re.compile(r"(\d{1,5})(d|w|m|y)(?:ays?|ks?|eeks?|o|ths?|onths?|rs?|ears?)?")
_DAYS_IN = {"d": 1, "w": 7, "m": 365 / 12, "y": 365}
_DATE_IN_NAME = re.compile(r"(?<!\d)(19|20)\d\d([-_.]?(\d\d|q[1-4])){0,2}(?!\d)", re.IGNORECASE)
_FILE_SUFFIXES = re.compile(r"(\.(csv|tsv|txt|gz|parquet|pq|xlsx|xlsm|xls|ods))+", re.IGNORECASE)


@dataclass(eq=False)
class Fields:
    """One table with a column assigned to each role. Arrays have one value a row.

    ``findings`` gathers (check, action, count, detail) for everything assumed on the way.
    """

    table: Table
    layout: Layout
    columns: dict[str, str]
    settings: ReadSettings
    findings: list[tuple[str, str, int, str]] = field(default_factory=list)

    def has(self, *roles: str) -> bool:
        """Whether any of ``roles`` has a column."""
        return any(role in self.columns for role in roles)

    def note(self, check: str, action: str, detail: str, count: int | None = None) -> None:
        finding = (check, action, len(self.table) if count is None else count, detail)
        if finding[2] and finding not in self.findings:
            self.findings.append(finding)

    def lacks(self, role: str, what: str, remedy: str = "") -> NoReturn:
        raise InputError(
            f"{self.table.name} has no column for {what}. {self.table.describe_header()} "
            f"If one of them holds it, set dataset.columns.{role} to its name{remedy}."
        )

    def refuse(self, bad: Bools, role: str, problem: str) -> None:
        if bad.any():
            self.table.refuse(bad, self.columns[role], problem)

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
        if self.settings.date is None:
            if not needed:
                return np.full(len(self.table), UNDATED)
            self.lacks("date", "the date", "; for one day's quotes, set dataset.date=YYYY-MM-DD")
        date = self.settings.quote_date
        self.note("date", "assumed", f"no date column; dataset.date gives {date}")
        return np.full(len(self.table), date, dtype="datetime64[D]")

    def days(self, dates: Dates) -> Floats:
        """Calendar days to expiry, from an expiry date, days, years or a tenor such as 3M."""
        if self.has("expiry"):
            role = "expiry"
            days = (self._expiries() - dates).astype(np.float64)
        elif self.has("days"):
            role, days = "days", self.numbers("days", required=True)
            if days.max() <= 10 and role not in self.settings.columns:
                advice = "Set dataset.columns.tau (years) or dataset.columns.days to its name."
                self.refuse(days % 1 != 0, role, f"looks like years, not days. {advice}")
        elif self.has("tau"):
            role, days = "tau", self.numbers("tau", required=True) * 365
        elif self.has("tenor"):
            role = "tenor"
            codes, labels = pd.factorize(self.table.labels(self.columns[role], spell=tidy))
            days = np.array([_tenor_days(label) for label in labels])[codes]
            advice = "For plain numbers set dataset.columns.days or dataset.columns.tau (years)."
            self.refuse(np.isnan(days), role, f"is not a tenor such as 1W, 3M or 2Y. {advice}")
        else:
            self.lacks("days", "the expiry", " (or expiry for dates, or tau for years)")
        self.refuse(days > _LONGEST_EXPIRY, role, "is more than 50 years ahead.")
        if role != "expiry":
            self.refuse(days < 0, role, "is negative.")
        return days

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
        strikes = self.numbers("strike", required=True)
        self.refuse(strikes <= 0, "strike", "is not positive.")
        return strikes

    def is_call(self) -> Bools:
        if self.has("type"):
            return self.table.choices(self.columns["type"], OPTION_TYPES).astype(bool)
        letters = self.contract_part(2)
        if (letters == "").any():
            self.lacks("type", "call or put", "; for calls only, set dataset.columns.call_price")
        return np.asarray(letters == "C")

    def contract_part(self, group: int) -> pd.Series:
        """The root (1) or the type's letter (2) of symbols like SPXW251216P02800000, or empty."""
        if not self.has("contract"):
            return pd.Series("", index=range(len(self.table)), dtype="str")
        symbols = self.table.cells[self.columns["contract"]].astype("str").fillna("").str.strip()
        parts = symbols.str.replace(CONTRACT_SYMBOL, f"\\{group}", regex=True).str.upper()
        return parts.where(symbols.str.match(CONTRACT_SYMBOL), "").reset_index(drop=True)

    def underlyings(self) -> pd.api.extensions.ExtensionArray:
        """From the column, else dataset.underlying, else the contracts' root, else the file."""
        name = self.settings.underlying
        if self.has("underlying"):
            names = self.table.labels(
                self.columns["underlying"], required=True, spell=underlying_name
            )
            is_code = keyword(self.columns["underlying"]) in ("id", "secid")
            if name is None or not is_code or len(names.unique()) > 1:
                return names
        if name is None:
            roots = sorted(self.contract_part(1).unique(), key=len)
            # Weekly, quarterly, afternoon and adjusted series add a letter or a digit.
            if roots[0] and not all(re.fullmatch(rf"{roots[0]}(W|Q|PM?|\d)?", r) for r in roots):
                self.lacks("underlying", "the underlying", ", or name it by dataset.underlying")
            name = roots[0] or _name_from_file(self.table.name)
            detail = f"no underlying column; called {name} unless dataset.underlying is set"
            self.note("underlying", "assumed", detail)
        return repeated(underlying_name(str(name)), len(self.table))

    def spots(self, dates: Dates, names: pd.api.extensions.ExtensionArray) -> Floats:
        if self.has("spot"):
            return self.levels("spot")
        if self.has("spot_bid") and self.has("spot_ask"):
            return (self.levels("spot_bid") + self.levels("spot_ask")) / 2
        if self.settings.spot is None:
            return np.full(len(self.table), np.nan)
        if (dates != dates[0]).any() or len(names.unique()) > 1:
            raise InputError(
                f"dataset.spot is one number, but {self.table.name} has several dates or "
                "underlyings. Add a spot column."
            )
        self.note("spot", "assumed", f"no spot column; dataset.spot gives {self.settings.spot:g}")
        return np.full(len(self.table), float(self.settings.spot))


def repeated(text: str, count: int) -> pd.api.extensions.ExtensionArray:
    return pd.array([text], dtype="str").take(np.zeros(count, dtype=np.intp))


def _tenor_days(label: str) -> float:
    parts = _TENOR.fullmatch(label.casefold().replace(" ", ""))
    return float(int(int(parts[1]) * _DAYS_IN[parts[2]] + 1e-9)) if parts else np.nan


def _name_from_file(path: str) -> str:
    """Without dates, so that aapl_201601.txt and aapl_201602.txt make one history."""
    stem = _DATE_IN_NAME.sub("", _FILE_SUFFIXES.sub("", Path(path).name))
    return underlying_name(re.sub(r"[\W_]+", "_", stem).strip("_")) or "UNDERLYING"
