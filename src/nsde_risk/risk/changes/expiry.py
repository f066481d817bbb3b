"""Contracts that a book still lists, although they have expired since an earlier result."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from nsde_risk.io.books.reader import Book, contract_names
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.risk.books.holdings import holdings
from nsde_risk.valuation.contracts import Kind

logger = logging.getLogger(__name__)

_SHOWN = 5


def without_expired(book: Book, today: np.datetime64) -> Book:
    """The book with a quantity of zero for what has expired. Every row keeps its place."""
    positions = book.positions
    quantity = positions["quantity"].mask(positions["expiry"] < today, 0.0)
    return replace(book, positions=positions.assign(quantity=quantity))


def settled(book: Book, histories: Mapping[str, SurfaceHistory], today: np.datetime64) -> Book:
    """As ``without_expired``, with a further row for what each exercised option has delivered."""
    positions = book.positions
    expired = positions[(positions["expiry"] < today) & (positions["quantity"] != 0)]
    if expired.empty:
        return book
    logger.warning(
        "%d of the book's rows have expired and are settled, so their quantity is zero: %s.",
        len(expired),
        _listed(expired),
    )
    of_each = [
        _delivered(Book(expired.reset_index(drop=True)), histories[name], today)
        for name in expired["underlying"].unique()
    ]
    delivered = pd.concat(of_each)
    book = without_expired(book, today)
    if delivered.empty:
        return book
    logger.warning(
        "Options that expired in the money are taken to have delivered %s, which the book now "
        "holds. If it lists these already, or they were sold, remove the options' rows.",
        _listed(delivered.assign(quantity=delivered["quantity"] * delivered["multiplier"])),
    )
    positions = pd.concat([book.positions, delivered], ignore_index=True)
    undated = np.full(len(delivered), "NaT", "datetime64[D]")
    dates = None if book.dates is None else np.append(book.dates, undated)
    return replace(book, positions=positions, dates=dates)


def as_listed(book: Book, today: np.datetime64) -> Book:
    """A ``settled`` book's positions that are still as their rows describe them."""
    positions = book.positions
    has_expired = (positions["expiry"] < today).groupby([positions["file"], positions["row"]])
    is_kept = ~has_expired.transform("any").to_numpy()
    dates = None if book.dates is None else book.dates[is_kept]
    return replace(book, positions=positions[is_kept].reset_index(drop=True), dates=dates)


def _delivered(expired: Book, history: SurfaceHistory, today: np.datetime64) -> pd.DataFrame:
    """The rows of the underlying, or of its future, that expired options on it have left."""
    held = holdings(expired, history.underlying)
    contracts = held.contracts(today)
    last_close = np.maximum(np.searchsorted(history.dates, held.expiry, side="right") - 1, 0)
    direction = np.where(held.kind == Kind.CALL, 1.0, -1.0)
    in_the_money = direction * (history.spot[last_close] - held.strike) > 0
    is_exercised = contracts.is_delivered(history.style) & in_the_money

    rows = expired.positions.iloc[held.rows]
    future_expiry = rows["future_expiry"]
    rows = rows.assign(
        type=np.where(future_expiry.notna(), "future", "underlying"),
        expiry=future_expiry,
        strike=np.nan,
        quantity=rows["quantity"] * direction[held.contract],
        exercise="",
        future_expiry=future_expiry.mask(future_expiry.notna()),
    )
    if "book_price" in rows:
        rows["book_price"] = np.nan
    return rows[is_exercised[held.contract] & ~(future_expiry < today)]


def _listed(rows: pd.DataFrame) -> str:
    shown = rows.head(_SHOWN)
    names = zip(shown["quantity"], contract_names(shown), shown["row"], strict=True)
    text = ", ".join(f"{size:+,.10g} {name} (row {row})" for size, name, row in names)
    return text + (f" and {len(rows) - _SHOWN:,} more" if len(rows) > _SHOWN else "")
