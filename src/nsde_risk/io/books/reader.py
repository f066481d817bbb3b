"""A user's book, as read from a table."""

import logging
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.books import evidence, layouts, sizes
from nsde_risk.io.books.contracts import read_contracts
from nsde_risk.io.books.export import Export, listed_rows, open_export
from nsde_risk.io.books.unused import check_unused
from nsde_risk.io.contracts.listings import Style
from nsde_risk.io.contracts.names import as_known
from nsde_risk.io.tables.columns import ParseOptions
from nsde_risk.io.tables.dates import is_ambiguous
from nsde_risk.io.tables.sources import Source, read_tables
from nsde_risk.io.tables.text import quoted
from nsde_risk.numerics.arrays import Bools, Dates, Floats, Ints

logger = logging.getLogger(__name__)

EXAMPLE = Path(__file__).with_name("example_book.csv")
TOTAL, UNASSIGNED = "total", "unassigned"

_COLUMNS = ["file", "row", "portfolio", "underlying", "type", "expiry", "strike", "quantity"]
_COLUMNS += ["multiplier", "root", "currency", "exercise", "future_expiry"]


@dataclass(frozen=True, eq=False)
class Book:
    """Positions, each in its own currency.

    Attributes:
        positions: ``file, row, portfolio, underlying, type, expiry, strike, quantity, multiplier``.
            ``type`` is a ``Kind``'s name in lower case, and a short quantity is negative. Expiry
            and strike are missing where they do not apply. ``portfolio`` is empty in every row or
            in none. ``root`` is the option root, such as SPXW, and like ``currency`` may
            be empty. ``book_price`` is the book's own price of one unit, or NaN; it is there only
            if prices were asked for. ``exercise`` is ``american``, ``european`` or empty, and
            ``future_expiry`` is that of the future on which an option is written.
        warnings: what was assumed in reading. They have been logged already.
        dates: (n,) the day on which each position was held, if the file says.
        styles: by underlying, the kind of options that the rows show.
        stated: what the file says its positions are worth, as ``evidence.COLUMNS`` by file, row and
            type. It is None if the file has no prices or values.
    """

    positions: pd.DataFrame
    warnings: tuple[str, ...] = ()
    dates: Dates | None = None
    styles: Mapping[str, Style] = field(default_factory=dict)
    stated: pd.DataFrame | None = None

    @property
    def underlyings(self) -> tuple[str, ...]:
        return tuple(sorted(self.positions["underlying"].unique()))

    def on(self, date: np.datetime64) -> "Book":
        """The positions held on ``date``. A book of one date, or of none, serves for any."""
        days, day = self.days, np.datetime64(date).astype("datetime64[D]")
        if self.dates is None or not len(days) or days.tolist() == [day.item()]:
            return self
        if len(days) == 1:
            return self._warned(f"The positions are those of {days[0]}, but are valued on {day}.")
        if day not in days:
            raise InputError(
                f"{self._span('The book')}, but none of {day}. Set date to one of them or, if "
                "they are the days on which positions were opened, set columns.date=''."
            )
        return self._only((self.dates == day) | np.isnat(self.dates))._warned(
            f"{self._span('The book')}: only those of {day} are valued. If these are the days on "
            "which positions were opened, set columns.date='' to add them all."
        )

    @property
    def is_dated(self) -> bool:
        """Whether it lists the positions of several days."""
        return len(self.days) > 1

    def of(self, underlyings: Collection[str]) -> "Book":
        """Its positions on these underlyings."""
        return self._only(self.positions["underlying"].isin(underlyings).to_numpy())

    def _only(self, rows: Bools) -> "Book":
        dates = None if self.dates is None else self.dates[rows]
        return replace(self, positions=self.positions[rows].reset_index(drop=True), dates=dates)

    def named(self, known: Collection[str]) -> "Book":
        """With its underlyings named as in ``known``, where a model names one by a root."""
        names = as_known(self.positions["underlying"], self.positions["root"], known)
        return replace(self, positions=self.positions.assign(underlying=names))

    @property
    def days(self) -> Dates:
        """The distinct dates of its positions."""
        dates = np.array([], "datetime64[D]") if self.dates is None else self.dates
        return np.unique(dates[~np.isnat(dates)])

    def _span(self, name: str) -> str:
        days = self.days
        return f"{name} has positions of {len(days):,} dates, from {days[0]} to {days[-1]}"

    def _warned(self, warning: str) -> "Book":
        logger.warning("%s", warning)
        return replace(self, warnings=(*self.warnings, warning))

    def refuse(self, bad: Bools | pd.Series, column: str, problem: str) -> None:
        """Raise for the first position where ``bad``; ``problem`` follows its value."""
        rows = self.positions[np.asarray(bad)]
        if len(rows):
            more = f" ({len(rows) - 1:,} more like it.)" if len(rows) > 1 else ""
            raise InputError(
                f"{rows['file'].iloc[0]}, row {rows['row'].iloc[0]}, column {column!r}: "
                f"{quoted(rows[column].iloc[:1].astype('str').iloc[0])} {problem}{more}"
            )

    def sub_books(self) -> tuple[tuple[str, ...], Ints]:
        """The total's name and then the portfolios', and each position's place among them."""
        place, names = pd.factorize(self.positions["portfolio"], sort=True)
        if not names[0]:
            return (TOTAL,), place
        total = TOTAL
        while total in names:
            total += " (all)"
        return (total, *names), place + 1


def contract_names(positions: pd.DataFrame) -> pd.Series:
    """Such as ``SPX 2020-06-19 3100 put``."""
    expiry = positions["expiry"].dt.strftime(" %F").fillna("")
    strike = positions["strike"].map(lambda strike: "" if np.isnan(strike) else f" {strike:.10g}")
    kind = (" " + positions["type"]).mask(positions["type"] == "underlying", "")
    return positions["underlying"] + expiry + strike + kind


def read_book(
    source: Source,
    parse_options: ParseOptions | None = None,
    *,
    prices: bool = False,
    columns: Mapping[str, str | None] | None = None,
    multiplier: float | None = None,
) -> Book:
    """Read and check positions. The name ``example`` gives the book that ships with the product.

    Args:
        prices: also read the book's own prices, which must then have a column.
        columns: the file's header for a role; an empty name hides a column.
        multiplier: for options and futures that have none.

    Raises:
        InputError: naming the file, the row and the column.
    """
    exports = open_book(source, parse_options, columns)
    book = book_of(exports, prices=prices, multiplier=multiplier)
    for warning in book.warnings:
        logger.warning("%s", warning)
    return book


def open_book(
    source: Source, parse_options: ParseOptions | None, columns: Mapping[str, str | None] | None
) -> list[Export]:
    """The tables of positions in ``source``, each with its roles."""
    if isinstance(source, str) and source == "example":
        source, parse_options, columns = EXAMPLE, None, None
    given = {} if columns is None else columns
    tables = read_tables(source, layouts.wanted(given), parse_options or ParseOptions(prefix=""))
    return [open_export(table, given) for table in tables if len(table) or table.notes]


def book_of(exports: Sequence[Export], *, prices: bool, multiplier: float | None) -> Book:
    """The positions of these tables as one book, whose warnings are not yet logged."""
    is_number = isinstance(multiplier, Real) and not isinstance(multiplier, bool)
    if multiplier is not None and not (is_number and 0 < multiplier < math.inf):
        raise InputError(f"multiplier must be a positive number, not {multiplier!r}.")
    parts = [_positions(export, prices, multiplier) for export in exports if len(export.table)]
    if not parts:
        raise InputError(f"{exports[0].table.name} has no positions, only totals or cash.")
    positions = pd.concat(parts, ignore_index=True)
    if (positions["portfolio"] != "").any():
        positions["portfolio"] = positions["portfolio"].replace("", UNASSIGNED)
    warnings = evidence.contradictions(positions)
    warnings += [warning for export in exports for warning in export.warnings]
    warnings += _unsized(positions) + _repeated(positions)
    dates = positions["date"].to_numpy("datetime64[D]")
    stated = positions.set_index(["file", "row", "type"])[list(evidence.COLUMNS)]
    has_figures = stated[["stated_price", "stated_value"]].notna().any(axis=None)
    return Book(
        positions[_COLUMNS + ["book_price"] * prices].fillna({"multiplier": 1.0}),
        tuple(warnings),
        None if np.isnat(dates).all() else dates,
        _styles(positions),
        stated if has_figures else None,
    )


def _styles(positions: pd.DataFrame) -> dict[str, Style]:
    """Options with a US symbol are American, unless their underlying is known to differ."""
    options = positions[positions["strike"].notna()]
    listed = (options["exercise"] == "") & (options["venue"] == "us")
    american = ((options["exercise"] == "american") | listed).groupby(options["underlying"]).any()
    on_futures = options["future_expiry"].notna().groupby(options["underlying"]).all()
    return {
        name: Style(bool(american[name]) or None, bool(on_futures[name]) or None)
        for name in american.index
    }


def _positions(export: Export, prices: bool, multiplier: float | None) -> pd.DataFrame:
    contracts, stated = read_contracts(export), sizes.stated_multipliers(export)
    positions = contracts.assign(
        file=export.table.name,
        row=export.table.rows,
        portfolio=export.text("portfolio"),
        account=export.text("account"),
        quantity=sizes.read_quantities(export, stated),
        currency=export.currencies(),
        date=_dates(export).astype("datetime64[s]"),
        **evidence.read_figures(export, contracts),
    )
    implied = evidence.implied_multipliers(positions)
    multipliers = sizes.complete_multipliers(export, contracts, stated, multiplier, implied)
    positions["multiplier"] = multipliers
    if prices:
        positions["book_price"] = _prices(export, contracts)
    positions = sizes.on_deliverables(export, positions)
    positions["is_mark"] |= evidence.value_confirms_price(positions)
    check_unused(export, positions)
    return positions


def _dates(export: Export) -> Dates:
    if column := export.columns.get("date"):
        cells = export.table.cells[column]
        # One date selects nothing, so its order of day and month need not be known.
        if cells.nunique() > 1 or not is_ambiguous(cells.iloc[0]):
            return export.table.dates(column, required=export.text("date").nunique() > 2)
    return np.full(len(export.table), "NaT", "datetime64[D]")


def _prices(export: Export, contracts: pd.DataFrame) -> Floats:
    column = export.require("price")
    values = evidence.read_amounts(export, "price")
    export.table.refuse(values < 0, column, "is negative: give one unit's price.")
    if "price" not in export.given:
        problem = (
            f"may be in coin. If it is in the strike's currency, set columns.price={column!r}."
        )
        export.table.refuse(
            np.asarray(contracts["venue"] == "crypto") & (values > 0), column, problem
        )
    return values


def _unsized(positions: pd.DataFrame) -> list[str]:
    """A warning for each file with contracts that have no multiplier, and so take 1."""
    lacking = positions["multiplier"].isna()
    if (positions["listed"] & ~lacking & (positions["venue"] != "india")).any():
        problem = "has no multiplier, though the options have. Add a column, or set multiplier=..."
        Book(positions).refuse(lacking, "type", problem)
    return [
        f"{file}: options and futures have no multiplier, so each is on one unit of the "
        "underlying. Add a multiplier column or set multiplier=100, or multiplier=1 to confirm."
        for file in positions["file"][lacking].unique()
    ]


def _repeated(positions: pd.DataFrame) -> list[str]:
    """Two fills of one size look like this, but so does a file that was pasted in twice."""
    again = positions[positions.drop(columns=["file", "row", *evidence.COLUMNS]).duplicated()]
    return [
        f"{file}: duplicate positions are added to the earlier ones that they repeat: "
        f"{listed_rows(rows['row'].to_numpy())}. Remove them if they are not held twice."
        for file, rows in again.groupby("file")
    ]
