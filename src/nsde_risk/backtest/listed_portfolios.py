"""Strategies in listed options, struck afresh each day on the contracts that are quoted."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from nsde_risk.io.contracts.settlement import Settles
from nsde_risk.market.day_chain import DayChain
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.pricing.black import call_delta
from nsde_risk.pricing.lattice import DAYS_PER_YEAR
from nsde_risk.risk.portfolios import Positions
from nsde_risk.valuation.contracts import Contracts, Convention, Kind

_TERMS = {
    "week": (0, 4, 7),
    "month": (7, 21, 35),
    "quarter": (35, 63, 100),
    "long": (100, 180, np.inf),
}
"""Each takes, of the expiries above its first and up to its last number of days, the one nearest
to its second."""
_DELTAS = (5, 25, 50, 75, 95)
_BOOKS, _BOOK_LEGS = 20, 12
_UNDERLYING = -1

_Legs = list[tuple[int, float]]
"""Rows of the chain and the units held. Empty if the day does not list what is needed."""


@dataclass(frozen=True, eq=False)
class ListedPortfolios:
    """The same names every day. One whose contracts are not listed holds nothing that day."""

    names: tuple[str, ...]
    families: tuple[str, ...]
    two_sided: bool = True
    convention: Convention = Convention.QUOTES

    def positions(self, history: SurfaceHistory) -> Positions:
        market = history.market(-1)
        if not isinstance(market, DayChain):
            nothing = Contracts(np.array([Kind.UNDERLYING]), np.zeros(1), np.zeros(1))
            return Positions(nothing, csr_array((len(self.names), 1)))
        seed = int(history.dates[-1].astype(np.int64)) % 2**32
        legs = [
            (place, row % (len(market.price) + 1), units)
            for place, (*_, held) in enumerate(_strategies(_Board(market), seed))
            for row, units in held
        ]
        table = np.array([(0, len(market.price), 0.0), *legs])
        rows, column = np.unique(table[:, 1].astype(int), return_inverse=True)
        shape, options = (len(self.names), len(rows)), rows[:-1]
        weights = csr_array((table[:, 2], (table[:, 0].astype(int), column)), shape=shape)
        days = market.days[market.expiry[options]]
        contracts = Contracts(
            np.append(np.where(market.is_call[options], Kind.CALL, Kind.PUT), Kind.UNDERLYING),
            np.append(market.strike[options], 0.0),
            np.append(np.ceil(days), 0.0) / DAYS_PER_YEAR,
            np.append(np.where(days % 1 > 0, Settles.OPEN, Settles.CLOSE), Settles.UNKNOWN),
        )
        return Positions(contracts, weights)


def listed_portfolios() -> ListedPortfolios:
    families, names, _ = zip(*_strategies(_Board(None), 0), strict=True)
    return ListedPortfolios(names, families)


class _Board:
    """The options of one day that can be traded, by term and by delta."""

    def __init__(self, chain: DayChain | None) -> None:
        self.rows: Ints = np.zeros(0, np.int64)
        self._terms: dict[str, Ints] = {}
        if chain is None:
            return
        self.chain, days = chain, chain.days[chain.expiry]
        self.rows = np.flatnonzero(chain.tradable & (days > 0))
        total = chain.volatility(days, chain.m) * np.sqrt(days / DAYS_PER_YEAR)
        self._call_delta = call_delta(chain.m, total)
        carry = (chain.forward(chain.days) * chain.discount(chain.days))[chain.expiry] / chain.spot
        self.hedge: Floats = (self._call_delta - ~chain.is_call) * carry
        listed = np.unique(days[self.rows])
        for term, (least, usual, most) in _TERMS.items():
            if len(within := listed[(listed > least) & (listed <= most)]):
                chosen = within[np.argmin(np.abs(within - usual))]
                self._terms[term] = self.rows[days[self.rows] == chosen]

    def side(self, term: str, is_call: bool) -> Ints:
        """The rows of one term's calls or puts, by strike."""
        if term not in self._terms:
            return self.rows[:0]
        return np.asarray(self._terms[term][self.chain.is_call[self._terms[term]] == is_call])

    def nearest(self, rows: Ints, delta: int) -> int | None:
        """The row whose delta, without its sign, is nearest to ``delta`` percent."""
        if not len(rows):
            return None
        size = np.abs(self._call_delta[rows] - ~self.chain.is_call[rows])
        return int(rows[np.argmin(np.abs(size - delta / 100))])

    def option(self, term: str, is_call: bool, delta: int, units: float = 1.0) -> _Legs:
        row = self.nearest(self.side(term, is_call), delta)
        return [] if row is None else [(row, units)]

    def hedged(self, legs: _Legs) -> _Legs:
        """With the units of the underlying that cancel their Black delta."""
        return legs and [*legs, (_UNDERLYING, -sum(self.hedge[row] * units for row, units in legs))]

    def butterfly(self, term: str, delta: int, reach: int) -> _Legs:
        """Calls ``reach`` strikes either side of the middle, weighted to have no linear payoff."""
        calls = self.side(term, True)
        if (middle := self.nearest(calls[reach:-reach], delta)) is None:
            return []
        place = int(np.searchsorted(calls, middle))
        low, high = calls[[place - reach, place + reach]].tolist()
        strike = self.chain.strike
        share = (strike[middle] - strike[low]) / (strike[high] - strike[low])
        return [(low, 2 * (1 - share)), (middle, -2.0), (high, 2 * share)]

    def conversion(self, term: str, delta: int) -> _Legs:
        """The underlying and a put, less the call of the same strike."""
        calls, puts = self.side(term, True), self.side(term, False)
        if len(calls):
            calls = calls[np.isin(self.chain.strike[calls], self.chain.strike[puts])]
        if (call := self.nearest(calls, delta)) is None:
            return []
        put = int(puts[np.searchsorted(self.chain.strike[puts], self.chain.strike[call])])
        return [(call, -1.0), (put, 1.0), (_UNDERLYING, 1.0)]


def _both(first: _Legs, second: _Legs) -> _Legs:
    return first and second and first + second


def _strategies(board: _Board, seed: int) -> Iterator[tuple[str, str, _Legs]]:
    """Family, name and legs."""
    sides = {"call": True, "put": False}
    for term in _TERMS:
        for side, is_call in sides.items():
            for delta in _DELTAS:
                yield "outright", f"{term} {side} {delta}d", board.option(term, is_call, delta)
        for side, delta in ("put", 25), ("call", 50), ("call", 25):
            legs = board.hedged(board.option(term, sides[side], delta))
            yield "delta_hedged", f"{term} delta-hedged {side} {delta}d", legs
        for delta in 10, 25, 50:
            legs = _both(board.option(term, True, delta), board.option(term, False, delta))
            yield "strangle", f"{term} strangle {delta}d", legs
        for delta in 25, 50, 75:
            yield "butterfly", f"{term} butterfly {delta}d", board.butterfly(term, delta, 1)
            yield "conversion", f"{term} conversion {delta}d", board.conversion(term, delta)
        yield "butterfly", f"{term} wide butterfly 50d", board.butterfly(term, 50, 2)
    for near, far in pairwise(_TERMS):
        for side, is_call in sides.items():
            legs = _both(board.option(far, is_call, 50), board.option(near, is_call, 50, -1.0))
            yield "calendar", f"{far}/{near} {side} calendar 50d", legs
    rng = np.random.default_rng(seed)
    for number in range(1, _BOOKS + 1):
        rows = rng.choice(board.rows, min(_BOOK_LEGS, len(board.rows)), replace=False).tolist()
        legs = list(zip(rows, rng.standard_normal(len(rows)).tolist(), strict=True))
        yield "random_hedged", f"random hedged book {number}", board.hedged(legs)
