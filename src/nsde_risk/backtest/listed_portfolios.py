"""Strategies in listed options, struck afresh each day on the contracts that are quoted."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from nsde_risk.io.contracts.settlement import SettlementTime
from nsde_risk.market.day_chain import DayChain
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.pricing.black import call_delta
from nsde_risk.pricing.lattice import DAYS_PER_YEAR
from nsde_risk.risk.portfolios import Positions
from nsde_risk.valuation.contracts import Contracts, Convention, Kind


class _ExpiryRange(NamedTuple):
    """The expiries of ``above < days <= up_to``, of which that nearest to ``usual`` is traded."""

    above: float
    usual: float
    up_to: float


_TERMS = {
    "week": _ExpiryRange(above=0, usual=4, up_to=7),
    "month": _ExpiryRange(above=7, usual=21, up_to=35),
    "quarter": _ExpiryRange(above=35, usual=63, up_to=100),
    "long": _ExpiryRange(above=100, usual=180, up_to=math.inf),
}
_OPTION_TYPES = ("call", "put")
_OUTRIGHT_DELTAS = (5, 25, 50, 75, 95)
"""Like every delta here, these are in per cent and have no sign."""
_RANDOM_BOOKS = 20
_OPTIONS_PER_BOOK = 12
_UNDERLYING = -1
"""Stands for the underlying, where a row of the chain is expected."""

_Legs = list[tuple[int, float]]
"""Rows of the chain and the units held. Empty if the day does not list what is needed."""


class _ListedStrategy(NamedTuple):
    """One portfolio, as it is struck on one day."""

    family: str
    name: str
    legs: _Legs


@dataclass(frozen=True, eq=False)
class ListedPortfolios:
    """The set of portfolios of the listed backtest, which has the same names every day.

    A portfolio whose contracts are not listed holds nothing that day.
    """

    names: tuple[str, ...]
    families: tuple[str, ...]
    two_sided: bool = True
    convention: Convention = Convention.QUOTES

    def positions(self, history: SurfaceHistory) -> Positions:
        """Strike every strategy on the last day's chain. A day with no chain holds nothing."""
        market = history.market(-1)
        if not isinstance(market, DayChain):
            underlying = Contracts(np.array([Kind.UNDERLYING]), np.zeros(1), np.zeros(1))
            return Positions(underlying, csr_array((len(self.names), 1)))
        # The date seeds the random books, so every engine faces the same ones.
        seed = int(history.dates[-1].astype(np.int64)) % 2**32
        strategies = list(_strategies(_OptionBoard(market), seed))
        options = sorted({row for each in strategies for row, _ in each.legs} - {_UNDERLYING})
        return Positions(
            _contracts(market, np.array(options, np.int64)),
            _weights(strategies, rows=[*options, _UNDERLYING]),
        )


def listed_portfolios() -> ListedPortfolios:
    """Return the set of portfolios, whose names come from striking them on an empty board."""
    strategies = list(_strategies(_OptionBoard(None), seed=0))
    return ListedPortfolios(
        names=tuple(strategy.name for strategy in strategies),
        families=tuple(strategy.family for strategy in strategies),
    )


def _contracts(chain: DayChain, options: Ints) -> Contracts:
    """Return the options in these rows of a chain, and after them the underlying."""
    days = chain.days[chain.expiry[options]]
    kinds = np.where(chain.is_call[options], Kind.CALL, Kind.PUT)
    is_morning = days % 1 > 0
    settles = np.where(is_morning, SettlementTime.OPEN, SettlementTime.CLOSE)
    return Contracts(
        np.append(kinds, Kind.UNDERLYING),
        np.append(chain.strike[options], 0.0),
        np.append(np.ceil(days), 0.0) / DAYS_PER_YEAR,
        np.append(settles, SettlementTime.UNKNOWN),
    )


def _weights(strategies: Sequence[_ListedStrategy], rows: Sequence[int]) -> csr_array:
    """Return the units that each strategy holds of the contract in each of ``rows``."""
    column_of_row = {row: column for column, row in enumerate(rows)}
    weights = np.zeros((len(strategies), len(rows)))
    for number, strategy in enumerate(strategies):
        for row, units in strategy.legs:
            weights[number, column_of_row[row]] += units
    return csr_array(weights)


class _OptionBoard:
    """The options of one day that can be traded, by term and by delta.

    Args:
        chain: None gives an empty board, on which every strategy has no legs.

    Attributes:
        rows: those of the chain that are tradable and have not expired.
    """

    def __init__(self, chain: DayChain | None) -> None:
        self.rows: Ints = np.zeros(0, np.int64)
        self._rows_by_term: dict[str, Ints] = {}
        if chain is None:
            return
        self._chain = chain
        days = chain.days[chain.expiry]
        self.rows = np.flatnonzero(chain.tradable & (days > 0))

        total_vol = chain.volatility(days, chain.m) * np.sqrt(days / DAYS_PER_YEAR)
        as_call = call_delta(chain.m, total_vol)
        self._forward_delta: Floats = np.where(chain.is_call, as_call, as_call - 1)
        discounted_forward = chain.forward(chain.days) * chain.discount(chain.days)
        carry = discounted_forward[chain.expiry] / chain.spot
        self._spot_delta: Floats = self._forward_delta * carry

        expiries = np.unique(days[self.rows])
        for term, expiry_range in _TERMS.items():
            within = expiries[(expiries > expiry_range.above) & (expiries <= expiry_range.up_to)]
            if len(within):
                chosen = within[np.argmin(np.abs(within - expiry_range.usual))]
                self._rows_by_term[term] = self.rows[days[self.rows] == chosen]

    def option(self, term: str, option_type: str, delta: int, units: float = 1.0) -> _Legs:
        """Return a position in the call or the put whose delta is nearest to ``delta``."""
        row = self._nearest(self._rows_of(term, option_type), delta)
        return [] if row is None else [(row, units)]

    def hedged(self, legs: _Legs) -> _Legs:
        """Add the units of the underlying that cancel the Black delta of some options."""
        if not legs:
            return []
        delta = sum(self._spot_delta[row] * units for row, units in legs)
        return [*legs, (_UNDERLYING, -delta)]

    def butterfly(self, term: str, delta: int, reach: int) -> _Legs:
        """Return two short calls, and long ones ``reach`` strikes to either side of them.

        The wings are weighted so that the payoff is zero beyond them, however strikes are spaced.
        """
        calls = self._rows_of(term, "call")
        middle = self._nearest(calls[reach:-reach], delta)
        if middle is None:
            return []
        place = int(np.searchsorted(calls, middle))
        low = int(calls[place - reach])
        high = int(calls[place + reach])
        strike = self._chain.strike
        high_share = (strike[middle] - strike[low]) / (strike[high] - strike[low])
        return [(low, 2 * (1 - high_share)), (middle, -2.0), (high, 2 * high_share)]

    def conversion(self, term: str, delta: int) -> _Legs:
        """Return the underlying and a put, less the call of the same strike."""
        calls = self._rows_of(term, "call")
        puts = self._rows_of(term, "put")
        if not len(calls):
            return []
        strike = self._chain.strike
        call = self._nearest(calls[np.isin(strike[calls], strike[puts])], delta)
        if call is None:
            return []
        put = int(puts[np.searchsorted(strike[puts], strike[call])])
        return [(call, -1.0), (put, 1.0), (_UNDERLYING, 1.0)]

    def _rows_of(self, term: str, option_type: str) -> Ints:
        """Return the rows of one term's calls or puts, by strike."""
        if term not in self._rows_by_term:
            return self.rows[:0]
        rows = self._rows_by_term[term]
        return np.asarray(rows[self._chain.is_call[rows] == (option_type == "call")])

    def _nearest(self, rows: Ints, delta: int) -> int | None:
        """Return the row whose delta, without its sign, is nearest to ``delta`` per cent."""
        if not len(rows):
            return None
        distances = np.abs(np.abs(self._forward_delta[rows]) - delta / 100)
        return int(rows[np.argmin(distances)])


def _both(first: _Legs, second: _Legs) -> _Legs:
    """Return both positions together, or nothing if either is not listed."""
    return first + second if first and second else []


def _strategies(board: _OptionBoard, seed: int) -> Iterator[_ListedStrategy]:
    """Yield every strategy, always in the same order. ``seed`` picks those of the random books."""
    for term in _TERMS:
        yield from _one_expiry_strategies(board, term)
    for near, far in pairwise(_TERMS):
        for option_type in _OPTION_TYPES:
            bought = board.option(far, option_type, delta=50)
            sold = board.option(near, option_type, delta=50, units=-1.0)
            name = f"{far}/{near} {option_type} calendar 50d"
            yield _ListedStrategy("calendar", name, _both(bought, sold))
    rng = np.random.default_rng(seed)
    size = min(_OPTIONS_PER_BOOK, len(board.rows))
    for number in range(1, _RANDOM_BOOKS + 1):
        rows = rng.choice(board.rows, size, replace=False).tolist()
        units = rng.standard_normal(size).tolist()
        legs = board.hedged(list(zip(rows, units, strict=True)))
        yield _ListedStrategy("random_hedged", f"random hedged book {number}", legs)


def _one_expiry_strategies(board: _OptionBoard, term: str) -> Iterator[_ListedStrategy]:
    """Yield the strategies whose options all have the expiry of one term."""
    for option_type in _OPTION_TYPES:
        for delta in _OUTRIGHT_DELTAS:
            legs = board.option(term, option_type, delta)
            yield _ListedStrategy("outright", f"{term} {option_type} {delta}d", legs)
    for option_type, delta in ("put", 25), ("call", 50), ("call", 25):
        legs = board.hedged(board.option(term, option_type, delta))
        yield _ListedStrategy("delta_hedged", f"{term} delta-hedged {option_type} {delta}d", legs)
    for delta in 10, 25, 50:
        legs = _both(board.option(term, "call", delta), board.option(term, "put", delta))
        yield _ListedStrategy("strangle", f"{term} strangle {delta}d", legs)
    for delta in 25, 50, 75:
        legs = board.butterfly(term, delta, reach=1)
        yield _ListedStrategy("butterfly", f"{term} butterfly {delta}d", legs)
        legs = board.conversion(term, delta)
        yield _ListedStrategy("conversion", f"{term} conversion {delta}d", legs)
    legs = board.butterfly(term, delta=50, reach=2)
    yield _ListedStrategy("butterfly", f"{term} wide butterfly 50d", legs)
