"""What contracts are worth on one day's quotes.

A contract's price is the first of these that there is: the book's own price, a quote that is
believed, and the model's price on the day's smile. It is then written as::

    price = Black's price at vol + premium for early exercise + offset,

so that a scenario can move each part. ``vol`` is the price's own implied volatility where that can
be trusted, and else the smile's. The offset is whatever is left.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nsde_risk.market.day_chain import DayChain
from nsde_risk.market.day_market import DayMarket, DaySurface
from nsde_risk.market.judgement.faults import Fault
from nsde_risk.numerics.arrays import Bools, Floats, Ints
from nsde_risk.pricing import black
from nsde_risk.pricing.lattice import DAYS_PER_YEAR
from nsde_risk.valuation.contracts import Contracts, Kind
from nsde_risk.valuation.listed.terms import ContractTerms, black_value, contract_terms

_DEEPEST_OWN_VOL = 1.0
"""Up to this many deviations in the money, a price says enough about its volatility."""
_PRICE_ROUNDING = 1e-12
"""Prices that differ by less than this share of spot differ only by rounding."""


@dataclass(frozen=True, eq=False)
class Marks(ContractTerms):
    """C contracts with their prices on one day, split by the module's formula.

    Attributes:
        forward: (C,) the forward that each contract follows, in index points.
        discount: (C,) the discount factor to its expiry.
        price, premium, offset: (C,) in index points.
        vol: (C,) annualised. It is zero for all but live options.
        source: (C,) where each price comes from: ``quote``, ``smile``, ``lattice``, ``book``,
            ``intrinsic``, ``forward`` or ``spot``.
        fault: (C,) the ``Fault`` for which an option's own quote is not its mark.
    """

    forward: Floats
    discount: Floats
    price: Floats
    vol: Floats
    premium: Floats
    offset: Floats
    source: np.ndarray
    fault: Ints

    @property
    def m(self) -> Floats:
        """(C,) ln(K / F), or zero for what is not an option."""
        return self.log_moneyness(self.forward)

    @property
    def time_value(self) -> Floats:
        """(C,) the price without its offset, less the discounted intrinsic value at the forward."""
        zero = np.zeros(1)
        intrinsic = black_value(self.kind, self.strike, zero, self.forward, self.discount, zero)
        return np.maximum(self.price - self.offset - intrinsic, 0.0)

    def offset_with(self, days_left: Floats) -> Floats:
        """Return the (C,) offsets when ``days_left`` remain. Each runs off linearly by expiry."""
        share_left = np.divide(days_left, self.days, out=np.ones(len(self)), where=self.days > 0)
        return self.offset * share_left


def mark(contracts: Contracts, market: DayMarket, book_price: Floats | None = None) -> Marks:
    """Mark contracts at their quotes where those are believed, or else on the day's smile.

    Args:
        book_price: (C,) the book's own prices, which win over the market's where they are not NaN.
    """
    return mark_terms(contract_terms(contracts, market), market, book_price)


def mark_terms(
    terms: ContractTerms,
    market: DayMarket,
    book_price: Floats | None = None,
    forward: Floats | None = None,
) -> Marks:
    """Mark contracts whose terms are settled, by the module's rules.

    Args:
        book_price: (C,) the book's own prices, which win over the market's where they are not NaN.
        forward: (C,) forwards to use in place of the market's.
    """
    if forward is None:
        forward = market.forward(terms.days + terms.lag)
    pricer = _DayPricer(terms, market, forward, market.discount(terms.days))

    observed = _ObservedPrices(pricer)
    if isinstance(market, DayChain):
        observed.take_quotes(market)
    if book_price is not None:
        observed.take_book_prices(book_price)

    vol = pricer.implied_vol(observed.european)
    premium = pricer.premium(vol)
    model_price = pricer.european(vol) + premium
    price = np.where(np.isnan(observed.price), model_price, observed.price)

    source = observed.source
    is_american = terms.is_live & terms.american
    if is_american.any():
        # The mid of a wide spread can lie below what exercise would give at once.
        exercise_value = terms.exercise_value(market, forward)
        is_below = exercise_value > price + _PRICE_ROUNDING * market.spot
        is_raised = is_american & is_below & (source != "book")
        price[is_raised] = exercise_value[is_raised]
        source[is_raised & (source == "quote")] = "intrinsic"

    return Marks(
        kind=terms.kind,
        strike=terms.strike,
        days=terms.days,
        american=terms.american,
        on_future=terms.on_future,
        lag=terms.lag,
        forward=forward,
        discount=pricer.discount,
        price=price,
        vol=vol,
        premium=premium,
        offset=price - model_price,
        source=source,
        fault=observed.fault,
    )


def model_sources(kind: Ints, is_live: Bools, on_lattice: bool) -> np.ndarray:
    """Return the (C,) ``source`` of marks that come from no quote and no book.

    Args:
        is_live: (C,) whether each contract is an option with some time left.
        on_lattice: whether their volatility is read off the lattice, and not the day's own smile.
    """
    return np.select(
        [is_live, kind <= Kind.PUT, kind == Kind.FUTURE],
        ["lattice" if on_lattice else "smile", "intrinsic", "forward"],
        default="spot",
    )


@dataclass(frozen=True, eq=False)
class _DayPricer:
    """The way between the volatilities and the prices of C contracts. All arrays are (C,)."""

    terms: ContractTerms
    market: DayMarket
    forward: Floats
    discount: Floats

    @cached_property
    def m(self) -> Floats:
        """The log moneyness, ln(K / F)."""
        return self.terms.log_moneyness(self.forward)

    @cached_property
    def smile_vol(self) -> Floats:
        """The day's smile at each live option, and zero for the other contracts."""
        is_live = self.terms.is_live
        vol = np.zeros(len(self.terms))
        vol[is_live] = self.market.volatility(self.terms.days[is_live], self.m[is_live])
        return vol

    def european(self, vol: Floats) -> Floats:
        """Return Black's prices at these volatilities."""
        terms = self.terms
        return black_value(terms.kind, terms.strike, terms.days, self.forward, self.discount, vol)

    def premium(self, vol: Floats) -> Floats:
        """Return what early exercise adds to Black's prices at these volatilities."""
        terms = self.terms
        return terms.american_premium(self.market, terms.days, self.forward, self.discount, vol)

    def implied_vol(self, european: Floats) -> Floats:
        """Return the volatilities that these European prices imply.

        The smile's stands in where a price is NaN, implies none, or is deep in the money.
        """
        is_call = self.terms.is_call
        root_tau = np.sqrt(self.terms.days / DAYS_PER_YEAR)
        depth_in_the_money = np.where(is_call, -self.m, self.m)
        is_shallow = depth_in_the_money < _DEEPEST_OWN_VOL * self.smile_vol * root_tau
        rows = self.terms.is_live & ~np.isnan(european) & is_shallow

        normalised = european / self.discount / self.forward
        total_vol = black.implied_total_vol(self.m[rows], normalised[rows], is_call[rows])[0]
        vol = self.smile_vol.copy()
        vol[rows] = np.where(total_vol > 0, total_vol / root_tau[rows], vol[rows])
        return vol


class _ObservedPrices:
    """The prices that quotes and the book give to C contracts. Each source overwrites the last.

    Attributes:
        price: (C,) NaN where nothing gives one.
        european: (C,) the price without early exercise, from which a volatility is implied.
        source, fault: (C,) as in ``Marks``.
    """

    def __init__(self, pricer: _DayPricer) -> None:
        terms = pricer.terms
        on_lattice = isinstance(pricer.market, DaySurface) and pricer.market.is_lattice
        self._pricer = pricer
        self.price = np.full(len(terms), np.nan)
        self.european = np.full(len(terms), np.nan)
        self.source = model_sources(terms.kind, terms.is_live, on_lattice).astype(object)
        self.fault = np.full(len(terms), Fault.NONE)

    def take_quotes(self, chain: DayChain) -> None:
        """Take each option's quote if it is believed.

        One with a faulty quote takes the smile's price, kept within the quote's good sides.
        """
        pricer = self._pricer
        terms = pricer.terms
        row = chain.find(terms.days, np.nan_to_num(terms.strike), terms.is_call)
        is_listed = terms.is_live & (row >= 0) & (terms.lag == 0)
        is_believed = is_listed & (chain.faults[row] == Fault.NONE)
        self.european[is_believed] = chain.european[row[is_believed]]

        # A quote of the other style of exercise is not this option's, but shows its volatility.
        has_own_quote = is_listed & (terms.american == bool(chain.style.american))
        is_quoted = has_own_quote & is_believed
        self.price[is_quoted] = chain.price[row[is_quoted]]
        self.source[is_quoted] = "quote"

        is_faulty = has_own_quote & ~is_believed
        if is_faulty.any():
            premium = pricer.premium(pricer.smile_vol)
            smile_price = pricer.european(pricer.smile_vol) + premium
            self.price[is_faulty] = chain.within_good_sides(row[is_faulty], smile_price[is_faulty])
            self.european[is_faulty] = self.price[is_faulty] - premium[is_faulty]
            self.fault[is_faulty] = chain.faults[row[is_faulty]]

    def take_book_prices(self, book_price: Floats) -> None:
        """Take the book's (C,) prices wherever they are not NaN."""
        is_stated = ~np.isnan(book_price)
        if not is_stated.any():
            return
        premium = self._pricer.premium(self._pricer.smile_vol)
        self.price[is_stated] = book_price[is_stated]
        self.european[is_stated] = book_price[is_stated] - premium[is_stated]
        self.source[is_stated] = "book"
        self.fault[is_stated] = Fault.NONE
