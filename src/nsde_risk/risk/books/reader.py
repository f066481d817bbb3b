"""A user's book, as read from a table."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from nsde_risk.arrays import Bools, Dates, Floats, Ints
from nsde_risk.data.names import underlying_name
from nsde_risk.data.quotes.fields import OPTION_TYPES
from nsde_risk.data.quotes.layouts import ROLES
from nsde_risk.errors import InputError
from nsde_risk.risk.valuation import Kind
from nsde_risk.tables.columns import Spelling, Table
from nsde_risk.tables.sources import Source, read_tables
from nsde_risk.tables.text import keyword, quoted

logger = logging.getLogger(__name__)

EXAMPLE = Path(__file__).with_name("example_book.csv")
TOTAL, UNASSIGNED = "total", "unassigned"

_HEADERS = {
    "underlying": ROLES["underlying"],
    "type": (*ROLES["type"], "instrument_type", "contract_type", "kind"),
    "expiry": ROLES["expiry"],
    "strike": ROLES["strike"],
    "quantity": ("quantity", "qty", "contracts", "lots", "position"),
    "multiplier": ("multiplier", "mult", "contract_multiplier", "contract_size", "lot_size"),
    "portfolio": ("portfolio", "sub_book", "book"),
    "side": ("side", "buy_sell", "long_short", "direction"),
    "currency": ("currency", "ccy"),
    "root": ROLES["root"],
    "price": ("price", "mark", "mark_price", "market_price", "book_price"),
}
_KINDS = {
    **{word: Kind.CALL if is_call else Kind.PUT for word, is_call in OPTION_TYPES.items()},
    **dict.fromkeys(("future", "futures", "fut"), Kind.FUTURE),
    **dict.fromkeys(("underlying", "spot", "stock", "index"), Kind.UNDERLYING),
}
_IS_SHORT = dict.fromkeys(("long", "buy", "l", "b"), False)
_IS_SHORT |= dict.fromkeys(("short", "sell", "s"), True)
_LARGEST = 1e15


@dataclass(frozen=True, eq=False)
class Book:
    """Positions in one currency.

    Attributes:
        positions: ``file, row, portfolio, underlying, type, expiry, strike, quantity, multiplier``.
            ``type`` is a ``Kind``'s name in lower case, and a short quantity is negative. Expiry
            and strike are missing where they do not apply. ``portfolio`` is empty in every row or
            in none. ``root`` is the option root, such as SPXW, or empty. ``book_price`` is the
            book's own price of one unit, or NaN; it is there only if prices were asked for.
        warnings: what was assumed in reading. They have been logged already.
        dates: (n,) the day on which each position was held, if the file says.
    """

    positions: pd.DataFrame
    warnings: tuple[str, ...] = ()
    dates: Dates | None = None

    @property
    def underlyings(self) -> tuple[str, ...]:
        return tuple(sorted(self.positions["underlying"].unique()))

    def on(self, date: np.datetime64) -> "Book":
        """The positions held on ``date``. A book of one date, or of none, serves for any."""
        if self.dates is None or len(days := np.unique(self.dates)) == 1:
            return self
        held = self.dates == np.datetime64(date, "D")
        if not held.any():
            raise InputError(
                f"The book has positions of {len(days):,} dates, from {days[0]} to {days[-1]}, "
                f"but none of {date}. Set date to one of them, or give that day's positions."
            )
        positions = self.positions[held].reset_index(drop=True)
        return replace(self, positions=positions, dates=self.dates[held])

    def of_one_date(self, key: str) -> "Book":
        """Itself, for a use that has no valuation date; ``key`` names the book in the refusal."""
        if self.dates is not None and len(days := np.unique(self.dates)) > 1:
            raise InputError(
                f"{key} has positions of {len(days):,} dates, from {days[0]} to {days[-1]}, and "
                "a backtest holds one book throughout. Give one day's positions."
            )
        return self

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


def read_book(
    source: Source,
    spelling: Spelling | None = None,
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
    if isinstance(source, str) and source == "example":
        source, spelling = EXAMPLE, None
    names = [name for names in _HEADERS.values() for name in names]
    tables = read_tables(source, names, spelling or Spelling(prefix=""))
    positions = pd.concat([_positions(t, prices) for t in tables if len(t)], ignore_index=True)
    if (positions["portfolio"] != "").any():
        positions["portfolio"] = positions["portfolio"].replace("", UNASSIGNED)
    currency = positions["currency"]
    if (known := currency != "").any():
        first = currency[known].iloc[0]
        problem = f"is not {quoted(first)}. A book has one currency: give each its own."
        Book(positions).refuse(known & (currency != first), "currency", problem)
    return Book(positions.drop(columns="currency"))


def _positions(table: Table, prices: bool) -> pd.DataFrame:
    def text(role: str) -> object:
        column = table.find(*_HEADERS[role])
        return table.labels(column) if column else ""

    column = table.require(*_HEADERS["underlying"])
    underlying = table.labels(column, required=True, spell=underlying_name)
    kind = table.choices(table.require(*_HEADERS["type"]), _KINDS)
    expires, option = kind != Kind.UNDERLYING, kind <= Kind.PUT
    expiry, strike = np.full(len(table), "NaT", "datetime64[D]"), np.full(len(table), np.nan)
    if expires.any():
        column = table.require(*_HEADERS["expiry"])
        expiry[expires] = table.dates(column, required=expires)[expires]
    if option.any():
        column = table.require(*_HEADERS["strike"])
        strike[option] = _numbers(table, column, option, positive=option)[option]
    positions = {
        "file": table.name,
        "row": table.rows,
        "portfolio": text("portfolio"),
        "underlying": underlying,
        "type": np.array([member.name.lower() for member in Kind])[kind],
        "expiry": expiry.astype("datetime64[s]"),
        "strike": strike,
        "quantity": _quantities(table),
        "multiplier": _multipliers(table, expires),
        "currency": text("currency"),
        "root": text("root"),
    }
    if prices:
        column = table.require(*_HEADERS["price"])
        positions["book_price"] = _numbers(table, column, required=False, positive=False)
        table.refuse(positions["book_price"] < 0, column, "is negative: give one unit's price.")
    used = {keyword(table.find(*names) or "") for names in _HEADERS.values()}
    if unused := [quoted(name) for name in table.header if keyword(name) not in used]:
        logger.warning("%s: these columns are not used: %s.", table.name, ", ".join(unused[:20]))
    for note in table.notes:
        logger.warning("%s: %s.", table.name, note)
    return pd.DataFrame(positions).assign(
        currency=lambda frame: frame["currency"].str.upper(),
        root=lambda frame: frame["root"].str.upper(),
    )


def _numbers(table: Table, column: str, required: bool | Bools, positive: bool | Bools) -> Floats:
    values = table.numbers(column, required=required)
    table.refuse((values <= 0) & positive, column, "must be above zero.")
    table.refuse(np.abs(values) > _LARGEST, column, f"is above the limit of {_LARGEST:g}.")
    return values


def _quantities(table: Table) -> Floats:
    column = table.require(*_HEADERS["quantity"])
    quantity = _numbers(table, column, required=True, positive=False)
    if (side := table.find(*_HEADERS["side"])) is None:
        return quantity
    short = table.choices(side, _IS_SHORT).astype(bool)
    table.refuse(~short & (quantity < 0), column, "is negative, but the side is long.")
    if (quantity < 0).any():
        problem = "is positive on the short side, though other short positions are negative."
        table.refuse(short & (quantity > 0), column, problem)
    return np.where(short, -np.abs(quantity), quantity)


def _multipliers(table: Table, derivative: Bools) -> Floats:
    column = table.find(*_HEADERS["multiplier"])
    if column is None:
        return np.ones(len(table))
    values = _numbers(table, column, required=False, positive=True)
    blank = np.isnan(values)
    if (derivative & ~blank).any():
        # Taking it as one would shrink the position a hundredfold, and nothing would show it.
        table.refuse(derivative & blank, column, "is missing, though other contracts have one.")
    return np.where(blank, 1.0, values)
