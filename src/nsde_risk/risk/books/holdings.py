"""A book's positions on one underlying, as contracts on a given day."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from nsde_risk.errors import InputError
from nsde_risk.io.books.reader import Book
from nsde_risk.io.contracts.settlement import settlement
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Dates, Floats, Ints
from nsde_risk.pricing.lattice import DAYS_PER_YEAR
from nsde_risk.risk.portfolios import Positions
from nsde_risk.valuation.contracts import Contracts, Convention, Kind

_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Holdings:
    """The n positions on one underlying, as units of C distinct contracts.

    Attributes:
        rows, contract, units: (n,) each one's place in the book, its contract, and its quantity
            times its multiplier.
        portfolio: (n,) its place among the P of ``Book.sub_books``, whose first is the total.
        kind, strike, expiry: (C,) sorted by expiry, with the underlying last.
        settles, currency, american, lag: (C,) as in ``Contracts``.
        price: (C,) the book's own prices, NaN where it has none; None unless they are used.
    """

    rows: Ints
    contract: Ints
    units: Floats
    portfolio: Ints
    portfolios: int
    kind: Ints
    strike: Floats
    expiry: Dates
    settles: Ints
    currency: np.ndarray
    american: Floats
    lag: Floats
    price: Floats | None

    @cached_property
    def weights(self) -> csr_array:
        """(P, C) units in the total and in each portfolio."""
        return self.weights_of(np.ones(len(self.rows), bool))

    def weights_of(self, chosen: Bools) -> csr_array:
        """As ``weights``, of some of the positions."""
        units, contract = self.units[chosen], self.contract[chosen]
        shape = (self.portfolios, len(self.kind))
        weights = csr_array((units, (np.zeros_like(contract), contract)), shape=shape)
        if self.portfolios > 1:
            weights += csr_array((units, (self.portfolio[chosen], contract)), shape=shape)
        return weights

    def group_weights(self, groups: csr_array) -> csr_array:
        """(K, C) units in each of K groups of the book's positions, which may overlap."""
        shape = (groups.shape[1], len(self.kind))
        return groups @ csr_array((self.units, (self.rows, self.contract)), shape=shape)

    def contracts(self, date: np.datetime64, chosen: slice | Ints = _ALL) -> Contracts:
        """As seen from ``date``. One that has been settled since it expired has no time left."""
        days = (self.expiry[chosen] - date) / np.timedelta64(1, "D")
        tau = np.maximum(days, 0.0) / DAYS_PER_YEAR
        terms: tuple[np.ndarray, ...] = (self.settles, self.currency, self.american, self.lag)
        return Contracts(self.kind[chosen], self.strike[chosen], tau, *(t[chosen] for t in terms))


def holdings(book: Book, underlying: str) -> Holdings:
    rows = np.flatnonzero(book.positions["underlying"] == underlying)
    if not len(rows):
        raise InputError(f"The book holds nothing on {underlying}.")
    held = book.positions.iloc[rows]
    held = held.assign(settles=settlement(held["root"], held["expiry"]))
    keys = ["expiry", "strike", "type", "settles", "currency", "exercise", "future_expiry"]
    keys += list(held.filter(["book_price"]))
    contract = held.groupby(keys, dropna=False).ngroup().to_numpy()
    distinct = held.iloc[np.unique(contract, return_index=True)[1]]
    names, place = book.sub_books()
    return Holdings(
        rows=rows,
        contract=contract,
        units=(held["quantity"] * held["multiplier"]).to_numpy(),
        portfolio=place[rows],
        portfolios=len(names),
        kind=distinct["type"]
        .map({kind.name.lower(): kind.value for kind in Kind})
        .to_numpy(np.int64),
        strike=distinct["strike"].to_numpy(),
        expiry=distinct["expiry"].to_numpy("datetime64[D]"),
        settles=distinct["settles"].to_numpy(),
        currency=distinct["currency"].to_numpy(str),
        american=distinct["exercise"].map({"american": 1.0, "european": 0.0}).to_numpy(float),
        lag=(distinct["future_expiry"] - distinct["expiry"]).dt.days.to_numpy(float),
        price=distinct["book_price"].to_numpy() if "book_price" in distinct else None,
    )


@dataclass(frozen=True, eq=False)
class BookPortfolios:
    """A book on one underlying through a backtest, less what has expired.

    Attributes:
        kept: the portfolios that are tested, as rows of ``held.weights``.
        listed_on: (n,) the day of each position, if the book changes; NaT for every day.
        listings: the days on which the book lists anything. Each list stands until the next.
    """

    names: tuple[str, ...]
    families: tuple[str, ...]
    held: Holdings
    kept: list[int]
    listed_on: Dates | None
    listings: Dates
    two_sided: bool = False
    convention: Convention = Convention.MARKET

    def positions(self, history: SurfaceHistory) -> Positions:
        today, held = history.dates[-1], self.held
        chosen = ~(held.expiry[held.contract] <= today)
        if self.listed_on is not None:
            latest = self.listings[self.listings <= today][-1:]
            chosen &= np.isin(self.listed_on, latest) | np.isnat(self.listed_on)
        alive = np.unique(held.contract[chosen])
        return Positions(held.contracts(today, alive), held.weights_of(chosen)[self.kept][:, alive])


def book_portfolios(
    book: Book, underlying: str, convention: Convention = Convention.QUOTES, joint: bool = False
) -> BookPortfolios:
    """The total on one underlying, and its portfolios if there are several.

    Args:
        joint: keep every portfolio of the book, so that underlyings can be added up.
    """
    held, (names, place) = holdings(book, underlying), book.sub_books()
    parts = np.unique(place if joint else held.portfolio).tolist()
    kept = [0, *parts] if len(parts) > 1 else [0]
    return BookPortfolios(
        tuple(names[i] for i in kept),
        ("book",) * len(kept),
        held,
        kept,
        book.dates[held.rows] if book.dates is not None and book.is_dated else None,
        book.days,
        convention=convention,
    )
