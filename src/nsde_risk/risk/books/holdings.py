"""A book's positions on one underlying, as contracts on a given day."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from nsde_risk.arrays import Dates, Floats, Ints
from nsde_risk.data.history import SurfaceHistory
from nsde_risk.data.settlement import settlement
from nsde_risk.errors import InputError
from nsde_risk.pricing.lattice import DAYS_PER_YEAR
from nsde_risk.risk.books.reader import Book
from nsde_risk.risk.portfolios import Positions
from nsde_risk.risk.valuation import Contracts, Convention, Kind


@dataclass(frozen=True, eq=False)
class Holdings:
    """The n positions on one underlying, as units of C distinct contracts.

    Attributes:
        rows, contract, units: (n,) each one's place in the book, its contract, and its quantity
            times its multiplier.
        kind, strike, expiry: (C,) sorted by expiry, with the underlying last.
        settles: (C,) ``Settles`` values.
        price: (C,) the book's own prices, NaN where it has none; None unless they are used.
        weights: (P, C) units in the total and in each portfolio, as in ``Book.sub_books``.
    """

    rows: Ints
    contract: Ints
    units: Floats
    kind: Ints
    strike: Floats
    expiry: Dates
    weights: csr_array
    settles: Ints
    price: Floats | None

    def contracts(self, date: np.datetime64, first: int = 0) -> Contracts:
        """The contracts from ``first`` on, as seen from ``date``."""
        tau = (self.expiry[first:] - date) / np.timedelta64(1, "D") / DAYS_PER_YEAR
        return Contracts(self.kind[first:], self.strike[first:], tau, self.settles[first:])


def holdings(book: Book, underlying: str) -> Holdings:
    rows = np.flatnonzero(book.positions["underlying"] == underlying)
    if not len(rows):
        raise InputError(f"The book holds nothing on {underlying}.")
    held = book.positions.iloc[rows]
    held = held.assign(settles=settlement(held["root"], held["expiry"]))
    keys = ["expiry", "strike", "type", "settles", *held.filter(["book_price"])]
    contract = held.groupby(keys, dropna=False).ngroup().to_numpy()
    distinct = held.iloc[np.unique(contract, return_index=True)[1]]
    units = (held["quantity"] * held["multiplier"]).to_numpy()
    names, place = book.sub_books()
    shape = (len(names), len(distinct))
    weights = csr_array((units, (np.zeros_like(contract), contract)), shape=shape)
    if len(names) > 1:
        weights += csr_array((units, (place[rows], contract)), shape=shape)
    return Holdings(
        rows=rows,
        contract=contract,
        units=units,
        kind=np.array([Kind[name.upper()] for name in distinct["type"]], np.int64),
        strike=distinct["strike"].to_numpy(),
        expiry=distinct["expiry"].to_numpy("datetime64[D]"),
        weights=weights,
        settles=distinct["settles"].to_numpy(),
        price=distinct["book_price"].to_numpy() if "book_price" in distinct else None,
    )


@dataclass(frozen=True, eq=False)
class BookPortfolios:
    """A book on one underlying, held unchanged through a backtest, less what has expired."""

    names: tuple[str, ...]
    families: tuple[str, ...]
    held: Holdings
    weights: csr_array
    two_sided: bool = False
    convention: Convention = Convention.MARKET

    def positions(self, history: SurfaceHistory) -> Positions:
        today = history.dates[-1]
        expired = int((self.held.expiry <= today).sum())
        return Positions(self.held.contracts(today, expired), self.weights[:, expired:])


def book_portfolios(
    book: Book, underlying: str, convention: Convention = Convention.QUOTES
) -> BookPortfolios:
    """The total on one underlying, and its portfolios if there are several."""
    held, (names, place) = holdings(book, underlying), book.sub_books()
    parts = np.unique(place[held.rows]).tolist()
    kept = [0, *parts] if len(parts) > 1 else [0]
    return BookPortfolios(
        tuple(names[i] for i in kept),
        ("book",) * len(kept),
        held,
        held.weights[kept],
        convention=convention,
    )
