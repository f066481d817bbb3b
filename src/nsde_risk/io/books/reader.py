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
from nsde_risk.io.books.export import open_export
from nsde_risk.io.books.export_table import ExportTable, listed_rows
from nsde_risk.io.books.unused import check_unused
from nsde_risk.io.contracts.listings import OptionStyle
from nsde_risk.io.contracts.names import as_known
from nsde_risk.io.tables.columns import ParseOptions
from nsde_risk.io.tables.dates import is_ambiguous
from nsde_risk.io.tables.sources import Source, read_tables
from nsde_risk.io.tables.text import quoted
from nsde_risk.numerics.arrays import Bools, Dates, Floats, Ints

logger = logging.getLogger(__name__)

EXAMPLE = Path(__file__).with_name("example_book.csv")
TOTAL = "total"
"""The name of the whole book, beside those of its portfolios."""
UNASSIGNED = "unassigned"
"""The portfolio of the positions that have none, in a book where others have one."""

_COLUMNS = [
    "file",
    "row",
    "portfolio",
    "underlying",
    "type",
    "expiry",
    "strike",
    "quantity",
    "multiplier",
    "root",
    "currency",
    "exercise",
    "future_expiry",
]


@dataclass(frozen=True, eq=False)
class Book:
    """A user's n positions, each in its own currency.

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
    styles: Mapping[str, OptionStyle] = field(default_factory=dict)
    stated: pd.DataFrame | None = None

    @property
    def underlyings(self) -> tuple[str, ...]:
        """The distinct underlyings, in alphabetical order."""
        return tuple(sorted(self.positions["underlying"].unique()))

    def on(self, date: np.datetime64) -> "Book":
        """Return the positions held on ``date``. A book of one date, or of none, serves for any."""
        days = self.days
        day = np.datetime64(date).astype("datetime64[D]")
        if self.dates is None or not len(days) or days.tolist() == [day.item()]:
            return self
        if len(days) == 1:
            warning = f"The positions are those of {days[0]}, but are valued on {day}."
            return self._with_warning(warning)

        span = f"The book has positions of {len(days):,} dates, from {days[0]} to {days[-1]}"
        if day not in days:
            raise InputError(
                f"{span}, but none of {day}. Set date to one of them or, if "
                "they are the days on which positions were opened, set columns.date=''."
            )
        return self._only((self.dates == day) | np.isnat(self.dates))._with_warning(
            f"{span}: only those of {day} are valued. If these are the days on "
            "which positions were opened, set columns.date='' to add them all."
        )

    @property
    def is_dated(self) -> bool:
        """Whether it lists the positions of several days."""
        return len(self.days) > 1

    def of(self, underlyings: Collection[str]) -> "Book":
        """Return the book with only its positions on these underlyings."""
        return self._only(self.positions["underlying"].isin(underlyings).to_numpy())

    def _only(self, rows: Bools) -> "Book":
        dates = None if self.dates is None else self.dates[rows]
        return replace(self, positions=self.positions[rows].reset_index(drop=True), dates=dates)

    def named(self, known: Collection[str]) -> "Book":
        """Return the book with its underlyings named as in ``known``, which may use a root."""
        names = as_known(self.positions["underlying"], self.positions["root"], known)
        return replace(self, positions=self.positions.assign(underlying=names))

    @property
    def days(self) -> Dates:
        """The distinct dates of its positions."""
        dates = np.array([], "datetime64[D]") if self.dates is None else self.dates
        return np.unique(dates[~np.isnat(dates)])

    def _with_warning(self, warning: str) -> "Book":
        logger.warning("%s", warning)
        return replace(self, warnings=(*self.warnings, warning))

    def refuse(self, bad: Bools | pd.Series, column: str, problem: str) -> None:
        """Raise an error for the first position that is ``bad``, if any is.

        The message names its file, row and column, and ``problem`` follows the cell's value.
        """
        rows = self.positions[np.asarray(bad)]
        if len(rows):
            more = f" ({len(rows) - 1:,} more like it.)" if len(rows) > 1 else ""
            value = rows[column].head(1).astype("str").iloc[0]
            raise InputError(
                f"{rows['file'].iloc[0]}, row {rows['row'].iloc[0]}, column {column!r}: "
                f"{quoted(value)} {problem}{more}"
            )

    def sub_books(self) -> tuple[tuple[str, ...], Ints]:
        """Return the names of the total and the portfolios, and each position's index among them.

        The total comes first. In a book without portfolios, every position's index is the total's.
        """
        index, names = pd.factorize(self.positions["portfolio"], sort=True)
        if not names[0]:
            return (TOTAL,), index
        total = TOTAL
        while total in names:  # a portfolio may itself be called total
            total += " (all)"
        return (total, *names), index + 1


def contract_names(positions: pd.DataFrame) -> pd.Series:
    """Return a name for each position's contract, such as ``SPX 2020-06-19 3100 put``."""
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
) -> list[ExportTable]:
    """Return the tables of positions in ``source``, each with its roles assigned."""
    if isinstance(source, str) and source == "example":
        return open_book(EXAMPLE, parse_options=None, columns=None)
    if columns is None:
        columns = {}
    tables = read_tables(source, layouts.wanted(columns), parse_options or ParseOptions(prefix=""))
    return [open_export(table, columns) for table in tables if len(table) or table.notes]


def book_of(exports: Sequence[ExportTable], *, prices: bool, multiplier: float | None) -> Book:
    """Join the positions of these tables into one book, whose warnings are not yet logged.

    ``prices`` and ``multiplier`` are as in ``read_book``.
    """
    is_number = isinstance(multiplier, Real) and not isinstance(multiplier, bool)
    if multiplier is not None and not (is_number and 0 < multiplier < math.inf):
        raise InputError(f"multiplier must be a positive number, not {multiplier!r}.")
    parts = [_read_positions(export, prices, multiplier) for export in exports if len(export.table)]
    if not parts:
        raise InputError(f"{exports[0].table.name} has no positions, only totals or cash.")
    positions = pd.concat(parts, ignore_index=True)
    if (positions["portfolio"] != "").any():
        positions["portfolio"] = positions["portfolio"].replace("", UNASSIGNED)
    warnings = evidence.contradictions(positions)
    warnings += [warning for export in exports for warning in export.warnings]
    warnings += _missing_multiplier_warnings(positions) + _duplicate_warnings(positions)
    dates = positions["date"].to_numpy("datetime64[D]")
    stated = positions.set_index(["file", "row", "type"])[list(evidence.COLUMNS)]
    has_figures = stated[["stated_price", "stated_value"]].notna().any(axis=None)
    columns = [*_COLUMNS, "book_price"] if prices else _COLUMNS
    return Book(
        positions=positions[columns].fillna({"multiplier": 1.0}),
        warnings=tuple(warnings),
        dates=None if np.isnat(dates).all() else dates,
        styles=_styles(positions),
        stated=stated if has_figures else None,
    )


def _styles(positions: pd.DataFrame) -> dict[str, OptionStyle]:
    """Return, by underlying, the style that its options show. What they do not show is unknown.

    An option with a US symbol and no stated style counts as American. What is known of the
    underlying itself overrules that later.
    """
    options = positions[positions["strike"].notna()]
    is_us_listed = (options["exercise"] == "") & (options["venue"] == "us")
    is_american = (options["exercise"] == "american") | is_us_listed
    american = is_american.groupby(options["underlying"]).any()
    on_futures = options["future_expiry"].notna().groupby(options["underlying"]).all()
    return {
        name: OptionStyle(
            american=bool(american[name]) or None, on_futures=bool(on_futures[name]) or None
        )
        for name in american.index
    }


def _read_positions(export: ExportTable, prices: bool, multiplier: float | None) -> pd.DataFrame:
    """Read and check one table's positions, with the extra columns that ``book_of`` needs."""
    contracts = read_contracts(export)
    stated = sizes.stated_multipliers(export)
    positions = contracts.assign(
        file=export.table.name,
        row=export.table.rows,
        portfolio=export.text("portfolio"),
        account=export.text("account"),
        quantity=sizes.read_quantities(export, stated),
        currency=export.currencies(),
        date=_holding_dates(export).astype("datetime64[s]"),
        **evidence.read_figures(export, contracts),
    )
    implied = evidence.implied_multipliers(positions)
    multipliers = sizes.complete_multipliers(export, contracts, stated, multiplier, implied)
    positions["multiplier"] = multipliers
    if prices:
        positions["book_price"] = _book_prices(export, contracts)
    positions = sizes.on_deliverables(export, positions)
    positions["is_mark"] |= evidence.value_confirms_price(positions)
    check_unused(export, positions)
    return positions


def _holding_dates(export: ExportTable) -> Dates:
    """Return the (n,) day on which each position was held, or NaT where the table does not say."""
    unknown = np.full(len(export.table), "NaT", "datetime64[D]")
    if "date" not in export.columns:
        return unknown
    column = export.columns["date"]
    cells = export.table.cells[column]
    # One date selects nothing, so its order of day and month need not be known.
    if cells.nunique() <= 1 and is_ambiguous(cells.iloc[0]):
        return unknown
    # A blank beside a single date is harmless. Beside several, it belongs to no one of them.
    return export.table.dates(column, required=export.text("date").nunique() > 2)


def _book_prices(export: ExportTable, contracts: pd.DataFrame) -> Floats:
    """Return the (n,) prices of one unit that are to serve as marks, or NaN where there is none."""
    column = export.require("price")
    prices = evidence.read_amounts(export, "price")
    export.table.refuse(prices < 0, column, "is negative: give one unit's price.")
    if "price" not in export.user_columns:
        may_be_coin = np.asarray(contracts["venue"] == "crypto") & (prices > 0)
        problem = (
            f"may be in coin. If it is in the strike's currency, set columns.price={column!r}."
        )
        export.table.refuse(may_be_coin, column, problem)
    return prices


def _missing_multiplier_warnings(positions: pd.DataFrame) -> list[str]:
    """Return a warning for each file with contracts that have no multiplier, and so take 1.

    They are refused instead if listed options have one, unless those are Indian and count units.
    """
    lacking = positions["multiplier"].isna()
    if (positions["listed"] & ~lacking & (positions["venue"] != "india")).any():
        problem = "has no multiplier, though the options have. Add a column, or set multiplier=..."
        Book(positions).refuse(lacking, "type", problem)
    return [
        f"{file}: options and futures have no multiplier, so each is on one unit of the "
        "underlying. Add a multiplier column or set multiplier=100, or multiplier=1 to confirm."
        for file in positions["file"][lacking].unique()
    ]


def _duplicate_warnings(positions: pd.DataFrame) -> list[str]:
    """Return a warning for each file with positions that repeat earlier ones exactly.

    Two fills of one size look like this, but so does a file that was pasted in twice.
    """
    duplicates = positions[positions.drop(columns=["file", "row", *evidence.COLUMNS]).duplicated()]
    return [
        f"{file}: duplicate positions are added to the earlier ones that they repeat: "
        f"{listed_rows(rows['row'].to_numpy())}. Remove them if they are not held twice."
        for file, rows in duplicates.groupby("file")
    ]
