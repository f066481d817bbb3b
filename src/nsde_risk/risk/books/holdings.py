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
from nsde_risk.valuation.protocol import ALL_ROWS

_CONTRACT_COLUMNS = ("expiry", "strike", "type", "settles", "currency", "exercise", "future_expiry")
"""Positions that agree in these hold the same contract. Contracts are sorted by them, in turn."""
_KINDS = {kind.name.lower(): kind.value for kind in Kind}


@dataclass(frozen=True, eq=False)
class Holdings:
    """The n positions on one underlying, as units of C distinct contracts.

    Each contract is valued once, however many positions hold it.

    Attributes:
        rows: (n,) each position's index in the book.
        contract: (n,) the index of its contract.
        units: (n,) its quantity times its multiplier.
        portfolio: (n,) its index among the P names of ``Book.sub_books``, whose first is the total.
        portfolio_count: P.
        kind, strike, expiry: (C,) sorted by expiry, with the underlying last.
        settles, currency, american, lag: (C,) as in ``Contracts``.
        price: (C,) the book's own prices, NaN where it has none. It is None unless they are used.
    """

    rows: Ints
    contract: Ints
    units: Floats
    portfolio: Ints
    portfolio_count: int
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
        """(P, C) the units of each contract in the total, and then in each portfolio."""
        return self.partial_weights(np.ones(len(self.rows), bool))

    def partial_weights(self, is_counted: Bools) -> csr_array:
        """Return the (P, C) ``weights`` of only those of the n positions that are counted."""
        units = self.units[is_counted]
        contract = self.contract[is_counted]
        shape = (self.portfolio_count, len(self.kind))
        total_row = np.zeros_like(contract)
        weights = csr_array((units, (total_row, contract)), shape=shape)
        if self.portfolio_count > 1:
            weights += csr_array((units, (self.portfolio[is_counted], contract)), shape=shape)
        return weights

    def group_weights(self, groups: csr_array) -> csr_array:
        """Return the (K, C) units of each contract in K groups, as from ``position_groups``."""
        shape = (groups.shape[1], len(self.kind))
        units_by_position = csr_array((self.units, (self.rows, self.contract)), shape=shape)
        return groups @ units_by_position

    def contracts(self, date: np.datetime64, chosen: slice | Ints = ALL_ROWS) -> Contracts:
        """Return the contracts as seen from ``date``. One that has expired has no time left."""
        days = (self.expiry[chosen] - date) / np.timedelta64(1, "D")
        return Contracts(
            kind=self.kind[chosen],
            strike=self.strike[chosen],
            tau=np.maximum(days, 0.0) / DAYS_PER_YEAR,
            settles=self.settles[chosen],
            currency=self.currency[chosen],
            american=self.american[chosen],
            lag=self.lag[chosen],
        )


def holdings(book: Book, underlying: str) -> Holdings:
    """Group the book's positions on one underlying into distinct contracts.

    If the book's own prices are used, positions that state different ones are kept apart.

    Raises:
        InputError: the book has no position on it.
    """
    rows = np.flatnonzero(book.positions["underlying"] == underlying)
    if not len(rows):
        raise InputError(f"The book holds nothing on {underlying}.")
    positions = book.positions.iloc[rows]
    positions = positions.assign(settles=settlement(positions["root"], positions["expiry"]))
    has_prices = "book_price" in positions
    keys = [*_CONTRACT_COLUMNS, "book_price"] if has_prices else list(_CONTRACT_COLUMNS)
    contract = positions.groupby(keys, dropna=False).ngroup().to_numpy()
    _, first_position = np.unique(contract, return_index=True)
    distinct = positions.iloc[first_position]
    portfolio_names, portfolio = book.sub_books()
    return Holdings(
        rows=rows,
        contract=contract,
        units=(positions["quantity"] * positions["multiplier"]).to_numpy(),
        portfolio=portfolio[rows],
        portfolio_count=len(portfolio_names),
        kind=distinct["type"].map(_KINDS).to_numpy(np.int64),
        strike=distinct["strike"].to_numpy(),
        expiry=distinct["expiry"].to_numpy("datetime64[D]"),
        settles=distinct["settles"].to_numpy(),
        currency=distinct["currency"].to_numpy(str),
        american=distinct["exercise"].map({"american": 1.0, "european": 0.0}).to_numpy(float),
        lag=(distinct["future_expiry"] - distinct["expiry"]).dt.days.to_numpy(float),
        price=distinct["book_price"].to_numpy() if has_prices else None,
    )


@dataclass(frozen=True, eq=False)
class BookPortfolios:
    """The ``PortfolioSet`` by which a backtest follows a book's positions on one underlying.

    Attributes:
        tested: the portfolios that are tested, as rows of ``holdings.weights``.
        listed_on: (n,) the date under which the book lists each position, or NaT for one that is
            held on every day. It is None if the book does not change.
        listings: the dates on which the book lists anything. Each list stands until the next.
    """

    names: tuple[str, ...]
    families: tuple[str, ...]
    holdings: Holdings
    tested: list[int]
    listed_on: Dates | None
    listings: Dates
    two_sided: bool = False
    convention: Convention = Convention.MARKET

    def positions(self, history: SurfaceHistory) -> Positions:
        """Return what the book holds on the last day of ``history``, less what has expired."""
        today = history.dates[-1]
        contract = self.holdings.contract
        has_expired = self.holdings.expiry[contract] <= today  # false for the underlying's NaT
        is_held = ~has_expired
        if self.listed_on is not None:
            latest_listing = self.listings[self.listings <= today][-1:]
            is_held &= np.isin(self.listed_on, latest_listing) | np.isnat(self.listed_on)
        alive = np.unique(contract[is_held])
        weights = self.holdings.partial_weights(is_held)[self.tested][:, alive]
        return Positions(self.holdings.contracts(today, alive), weights)


def book_portfolios(
    book: Book, underlying: str, convention: Convention = Convention.QUOTES, joint: bool = False
) -> BookPortfolios:
    """Return a book's total on one underlying to backtest, and its portfolios if it has several.

    Args:
        joint: keep even the portfolios that hold nothing on it, so that underlyings can be added.
    """
    on_underlying = holdings(book, underlying)
    names, portfolio = book.sub_books()
    portfolios = np.unique(portfolio if joint else on_underlying.portfolio).tolist()
    tested = [0, *portfolios] if len(portfolios) > 1 else [0]
    listed_on = None
    if book.dates is not None and book.is_dated:
        listed_on = book.dates[on_underlying.rows]
    return BookPortfolios(
        names=tuple(names[row] for row in tested),
        families=("book",) * len(tested),
        holdings=on_underlying,
        tested=tested,
        listed_on=listed_on,
        listings=book.days,
        convention=convention,
    )
