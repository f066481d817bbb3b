"""Contracts that a book still lists, although they have expired since an earlier result."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from nsde_risk.io.books.reader import Book, contract_names
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats
from nsde_risk.risk.books.holdings import Holdings, holdings
from nsde_risk.valuation.delivery import deliverable_contracts, exercised_units
from nsde_risk.valuation.listed.marks import mark

logger = logging.getLogger(__name__)

_MOST_NAMED = 5
"""The most positions that a warning names."""


def without_expired(book: Book, today: np.datetime64) -> Book:
    """Return the book with a quantity of zero for what has expired. Every row keeps its place."""
    positions = book.positions
    quantity = positions["quantity"].mask(positions["expiry"] < today, 0.0)
    return replace(book, positions=positions.assign(quantity=quantity))


def settled(book: Book, histories: Mapping[str, SurfaceHistory], today: np.datetime64) -> Book:
    """Settle what has expired before today, and warn of it.

    An expired position gets a quantity of zero. What an exercised option has delivered is added as
    a further position, with the option's file and row.
    """
    positions = book.positions
    expired = positions[(positions["expiry"] < today) & (positions["quantity"] != 0)]
    if expired.empty:
        return book
    logger.warning(
        "%d of the book's rows have expired and are settled, so their quantity is zero: %s.",
        len(expired),
        _describe(expired),
    )
    by_underlying = [
        _delivered(Book(expired.reset_index(drop=True)), histories[name], today)
        for name in expired["underlying"].unique()
    ]
    delivered = pd.concat(by_underlying)
    book = without_expired(book, today)
    if delivered.empty:
        return book
    logger.warning(
        "Options that expired in the money are taken to have delivered %s, which the book now "
        "holds. If it lists these already, or they were sold, remove the options' rows.",
        _describe(delivered.assign(quantity=delivered["quantity"] * delivered["multiplier"])),
    )
    positions = pd.concat([book.positions, delivered], ignore_index=True)
    undated = np.full(len(delivered), "NaT", "datetime64[D]")
    dates = None if book.dates is None else np.append(book.dates, undated)
    return replace(book, positions=positions, dates=dates)


def as_listed(book: Book, today: np.datetime64) -> Book:
    """Return a ``settled`` book without the rows that have expired, and what those delivered."""
    positions = book.positions
    has_expired = positions["expiry"] < today
    row_has_expired = has_expired.groupby([positions["file"], positions["row"]]).transform("any")
    is_kept = ~row_has_expired.to_numpy()
    dates = None if book.dates is None else book.dates[is_kept]
    return replace(book, positions=positions[is_kept].reset_index(drop=True), dates=dates)


def _delivered(expired: Book, history: SurfaceHistory, today: np.datetime64) -> pd.DataFrame:
    """Return the positions in one underlying, or its futures, that expired options have left."""
    grouped = holdings(expired, history.underlying)
    contracts = grouped.contracts(today)
    units = exercised_units(contracts, level=_prices_at_expiry(grouped, history)[:, None])[:, 0]
    delivers = contracts.is_delivered(history.style) & (units != 0)

    options = expired.positions.iloc[grouped.rows]
    future_expiry = options["future_expiry"]
    deliveries = options.assign(
        type=np.where(future_expiry.notna(), "future", "underlying"),
        expiry=future_expiry,
        strike=np.nan,
        quantity=options["quantity"] * units[grouped.contract],
        exercise="",
        future_expiry=future_expiry.mask(future_expiry.notna()),  # all NaT, of the same dtype
    )
    if "book_price" in deliveries:
        deliveries["book_price"] = np.nan
    future_has_expired = future_expiry < today
    return deliveries[delivers[grouped.contract] & ~future_has_expired]


def _prices_at_expiry(expired: Holdings, history: SurfaceHistory) -> Floats:
    """Return the (C,) price of what each contract is written on, at that contract's last close."""
    last_close = np.maximum(np.searchsorted(history.dates, expired.expiry, side="right") - 1, 0)
    price = history.spot[last_close]
    if history.style.on_futures:  # spot itself then stands for the nearest future
        return price
    is_on_later_future = expired.lag > 0
    for close in np.unique(last_close[is_on_later_future]).tolist():
        rows = np.flatnonzero(is_on_later_future & (last_close == close))
        futures = deliverable_contracts(expired.contracts(history.dates[close], rows))
        price[rows] = mark(futures, history.market(close)).price
    return price


def _describe(positions: pd.DataFrame) -> str:
    """Name the first few positions for a warning, each with its quantity and its row."""
    first = positions.head(_MOST_NAMED)
    parts = zip(first["quantity"], contract_names(first), first["row"], strict=True)
    text = ", ".join(f"{quantity:+,.10g} {name} (row {row})" for quantity, name, row in parts)
    if len(positions) > _MOST_NAMED:
        text += f" and {len(positions) - _MOST_NAMED:,} more"
    return text
