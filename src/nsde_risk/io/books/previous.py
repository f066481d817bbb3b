"""An earlier result of ``var``, read back from its folder."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.books.reader import Book
from nsde_risk.io.contracts.listings import OptionStyle
from nsde_risk.io.tables.columns import ParseOptions, Table
from nsde_risk.io.tables.dates import parse_date
from nsde_risk.io.tables.sources import read_tables
from nsde_risk.numerics.arrays import Floats

SUMMARY_FILE = "risk.json"
RECORD_COLUMNS = ("date", "horizon", "level", "var", "pnl_date", "trading_days", "pnl")

_KINDS = ("call", "put", "future", "underlying")
# The columns of a saved table of positions. Those after the first group may be absent.
_NEEDED = ("row", "underlying", "type", "expiry", "strike", "quantity", "multiplier", "price")
_TEXTS = ("file", "portfolio", "root", "currency", "exercise", "mark_source")
_OPTIONAL = ("future_expiry", "fx_rate", "stated_exercise")
_GREEKS = ("cash_delta", "cash_gamma", "vega", "theta")


@dataclass(frozen=True)
class RiskFigures:
    """The headline of one day's result. ``var`` and ``es`` are None if it had no history."""

    date: str
    horizon: int
    level: float
    engine: str
    marks: str
    currency: str
    positions: int
    value: float
    var: float | None
    es: float | None
    greeks: Mapping[str, float]

    @classmethod
    def of(cls, summary: Any, name: str) -> Self:
        """Read the figures from the content of ``risk.json``, which messages call ``name``."""
        # The first release marked on the lattice, and knew no currencies.
        defaults = {"marks": "lattice", "currency": ""}
        try:
            values = defaults | summary
            figures = cls(**{field.name: values[field.name] for field in fields(cls)})
            risks = [risk for risk in (figures.var, figures.es) if risk is not None]
            greeks = [figures.greeks[greek] for greek in _GREEKS]
            amounts = [figures.horizon, figures.level, figures.value, *risks, *greeks]
            is_sound = all(map(math.isfinite, amounts))
            is_sound &= str(parse_date(figures.date, True)) == figures.date
        except (KeyError, TypeError):
            is_sound = False
        if not is_sound:
            raise InputError(f"previous: {name} is damaged, or is not a result of var.")
        return figures


@dataclass(frozen=True, eq=False)
class PreviousDay:
    """An earlier day's positions, with their marks and the risk that was reported for them.

    Attributes:
        book: its n positions. Those that were marked on the book's own prices have a
            ``book_price``.
        price: (n,) their marks, each in its own currency.
        fx_rate: (n,) what one unit of that currency was worth.
        record: ``RECORD_COLUMNS``, a row for each forecast before that day's.
    """

    figures: RiskFigures
    book: Book
    price: Floats
    fx_rate: Floats
    record: pd.DataFrame

    @property
    def date(self) -> np.datetime64:
        """The day on which the positions were valued."""
        return np.datetime64(self.figures.date, "D")


@dataclass(frozen=True, eq=False)
class SavedResult:
    """A result of ``var``, which is read only as far as it is asked for.

    Attributes:
        name: what messages call it, such as its folder.
        summary: the content of ``risk.json``.
        tables: the tables beside that, by name, as files or as data frames.
    """

    name: str
    summary: Mapping[str, Any]
    tables: Mapping[str, Path | pd.DataFrame]

    @classmethod
    def in_folder(cls, folder: str | Path) -> Self:
        """Open the result in an earlier run's ``out``. The path of its ``risk.json`` serves too."""
        folder = Path(folder).expanduser()
        if folder.name == SUMMARY_FILE:
            folder = folder.parent
        if not (folder / SUMMARY_FILE).is_file():
            raise InputError(
                f"previous={folder} has no {SUMMARY_FILE}. Give the out of an earlier day's var, "
                "or leave previous out on the first day."
            )
        try:
            summary = json.loads((folder / SUMMARY_FILE).read_text(encoding="utf-8-sig"))
        except ValueError as error:
            raise InputError(f"previous: {folder / SUMMARY_FILE} is damaged: {error}") from None
        return cls(str(folder), summary, {file.stem: file for file in folder.glob("*.csv")})

    def own_day(self) -> PreviousDay:
        """Return the day that this result valued."""
        return self._day(RiskFigures.of(self.summary, self.name), "positions")

    def day_before(self) -> PreviousDay | None:
        """Return the day that this result was itself compared with, or None if there was none.

        A run that takes this result's place is compared with that day again.
        """
        if "previous" not in self.summary:
            return None
        return self._day(RiskFigures.of(self.summary["previous"], self.name), "pnl")

    def _day(self, figures: RiskFigures, positions_table: str) -> PreviousDay:
        """Read the positions that go with these figures, and the forecasts of earlier days."""
        table = self._table(positions_table, (*_NEEDED, *_TEXTS, *_OPTIONAL))
        if len(table) != figures.positions:
            raise InputError(
                f"previous: {table.name} has {len(table):,} positions, but {SUMMARY_FILE} counts "
                f"{figures.positions:,}. The folder has been changed since it was written."
            )
        positions = _positions(table, np.datetime64(figures.date, "D"))
        price = table.numbers(table.require("price"), required=True)
        if figures.marks == "book":
            positions["book_price"] = np.where(positions["mark_source"] == "book", price, np.nan)
        has_rates = table.find("fx_rate") is not None
        fx_rate = table.numbers("fx_rate", required=True) if has_rates else np.ones(len(table))
        record = self._record()
        styles = _styles(positions)
        # An option is European for want of other knowledge too, and then it may still deliver.
        if table.find("stated_exercise"):
            positions["exercise"] = table.labels("stated_exercise")
        book = Book(positions, styles=styles)
        return PreviousDay(figures, book, price, fx_rate, record[record["date"] < figures.date])

    def _table(self, name: str, columns: tuple[str, ...]) -> Table:
        if name not in self.tables:
            raise InputError(f"previous={self.name} has no {name}.csv, which today's run needs.")
        return read_tables(self.tables[name], columns, ParseOptions(prefix=""))[0]

    def _record(self) -> pd.DataFrame:
        """Read the ``RECORD_COLUMNS`` of past forecasts, which are empty if none were kept."""
        if "record" not in self.summary:
            return pd.DataFrame(columns=list(RECORD_COLUMNS))
        table = self._table("record", RECORD_COLUMNS)
        record = {}
        for name in RECORD_COLUMNS:
            column = table.require(name)
            if name.endswith("date"):
                record[name] = table.dates(column).astype("datetime64[s]")
            else:
                record[name] = table.numbers(column, required=name not in ("var", "pnl"))
        return pd.DataFrame(record)


def _positions(table: Table, date: np.datetime64) -> pd.DataFrame:
    """Read the columns of ``Book.positions``, and ``mark_source``, from a result of ``date``."""
    columns = {name: table.require(name) for name in _NEEDED}
    kinds = table.choices(columns["type"], {name: name for name in _KINDS})
    has_expiry = kinds != "underlying"
    positions = pd.DataFrame(
        {
            "row": table.numbers(columns["row"], required=True).astype(np.int64),
            "underlying": table.labels(columns["underlying"], required=True),
            "type": pd.array(kinds, "str"),
            "expiry": table.dates(columns["expiry"], required=has_expiry).astype("datetime64[s]"),
            "strike": table.numbers(columns["strike"], required=np.isin(kinds, ["call", "put"])),
            "quantity": table.numbers(columns["quantity"], required=True),
            "multiplier": table.numbers(columns["multiplier"], required=True),
        }
    )
    for name in _TEXTS:
        positions[name] = table.labels(name) if table.find(name) else ""
    future_expiry = np.full(len(table), "NaT", "datetime64[D]")
    if table.find("future_expiry"):
        future_expiry = table.dates("future_expiry", required=False)
    positions["future_expiry"] = future_expiry.astype("datetime64[s]")
    was_settled = np.asarray((positions["expiry"] < date) & (positions["quantity"] != 0))
    table.refuse(was_settled, columns["expiry"], f"is before the day of that result, {date}.")
    return positions


def _styles(positions: pd.DataFrame) -> dict[str, OptionStyle]:
    """Return, by underlying, the style that its options show. What they do not show is unknown."""
    styles = {}
    for name, options in positions[positions["strike"].notna()].groupby("underlying"):
        is_american = bool((options["exercise"] == "american").any())
        on_futures = bool(options["future_expiry"].notna().all())
        styles[str(name)] = OptionStyle(american=is_american or None, on_futures=on_futures or None)
    return styles
