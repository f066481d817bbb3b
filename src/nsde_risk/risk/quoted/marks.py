"""What contracts are worth on a day's quotes, and what the quotes made of them later."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from nsde_risk.arrays import Bools, Floats, Ints
from nsde_risk.data.day_market import DayChain, DayMarket, DaySurface
from nsde_risk.data.history import SurfaceHistory
from nsde_risk.data.settlement import MORNING, Settles
from nsde_risk.pricing import black
from nsde_risk.pricing.lattice import DAYS_PER_YEAR
from nsde_risk.risk.valuation import Contracts, Kind

_OWN_VOLATILITY = 1.0
"""Up to this many deviations in the money, a price says enough about its volatility."""


@dataclass(frozen=True, eq=False)
class Marks:
    """C contracts on one day. An option's price is Black's at ``vol``, plus ``offset``.

    Attributes:
        days: (C,) calendar days to expiry; zero for the underlying.
        price, offset, forward: (C,) index points.
        vol: (C,) the price's own implied volatility or, where it has none or is deep in the
            money, the day's smile.
        source: (C,) ``quote``, ``smile``, ``lattice``, ``book``, ``intrinsic``, ``forward`` or
            ``spot``.
    """

    kind: Ints
    strike: Floats
    days: Floats
    forward: Floats
    discount: Floats
    price: Floats
    vol: Floats
    offset: Floats
    source: np.ndarray

    def __len__(self) -> int:
        return len(self.kind)

    def __getitem__(self, rows: slice | Ints | Bools) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def is_option(self) -> Bools:
        return np.asarray(self.kind <= Kind.PUT)

    @property
    def m(self) -> Floats:
        """(C,) ln(K / F); zero for what is not an option."""
        return np.log(np.where(self.is_option, self.strike / self.forward, 1.0))

    def left(self, elapsed: float) -> Floats:
        """(C,) days to expiry after ``elapsed`` more. Rounding leaves no sliver of life."""
        left = self.days - elapsed
        return np.where(left > 1e-9, left, 0.0)


def black_value(
    kind: Ints, strike: Floats, days: Floats, forward: Floats, discount: Floats, vol: Floats
) -> Floats:
    """Index points, with all arguments broadcast. What is not an option is worth its forward."""
    option = kind <= Kind.PUT
    strike = np.where(option, strike, forward)
    extra = black.time_value(np.log(strike / forward), vol * np.sqrt(days / DAYS_PER_YEAR))
    payoff = np.maximum(np.where(kind == Kind.CALL, forward - strike, strike - forward), 0.0)
    return np.where(option, discount * (payoff + forward * extra), forward)


def mark(contracts: Contracts, market: DayMarket, own: Floats | None = None) -> Marks:
    """Mark contracts at their quotes, or else on the day's smile.

    Args:
        own: (C,) the book's prices, which win where they are not NaN.
    """
    days = np.where(contracts.kind == Kind.UNDERLYING, 0.0, contracts.tau * DAYS_PER_YEAR).round(9)
    if isinstance(market, DayChain):
        days = days - MORNING * _is_morning(contracts, days, market)
    return mark_expiries(contracts.kind, contracts.strike, days, market, own)


def mark_expiries(
    kind: Ints, strike: Floats, days: Floats, market: DayMarket, own: Floats | None = None
) -> Marks:
    """As ``mark``, where ``days`` already tell a morning expiry from an afternoon one."""
    option, forward, discount = kind <= Kind.PUT, market.forward(days), market.discount(days)
    live = option & (days > 0)
    m, root = np.log(np.where(option, strike / forward, 1.0)), np.sqrt(days / DAYS_PER_YEAR)
    vol = np.zeros(len(kind))
    vol[live] = market.volatility(days[live], m[live])

    on_lattice = isinstance(market, DaySurface) and market.is_lattice
    source = np.select(
        [live, option, kind == Kind.FUTURE],
        ["lattice" if on_lattice else "smile", "intrinsic", "forward"],
        "spot",
    ).astype(object)
    given = np.full(len(kind), np.nan)
    if isinstance(market, DayChain):
        given[live] = quotes(market, kind[live], strike[live], days[live])
        source[~np.isnan(given)] = "quote"
    if own is not None:
        given, source[~np.isnan(own)] = np.where(np.isnan(own), given, own), "book"

    is_call = kind == Kind.CALL
    near = live & ~np.isnan(given) & (np.where(is_call, -m, m) < _OWN_VOLATILITY * vol * root)
    total = black.implied_total_vol(m[near], (given / discount / forward)[near], is_call[near])[0]
    vol[near] = np.where(total > 0, total / root[near], vol[near])
    model = black_value(kind, strike, days, forward, discount, vol)
    price = np.where(np.isnan(given), model, given)
    return Marks(kind, strike, days, forward, discount, price, vol, price - model, source)


def quotes(chain: DayChain, kind: Ints, strike: Floats, days: Floats) -> Floats:
    """(C,) the chain's price of each option, or NaN."""
    row = chain.find(days, strike, kind == Kind.CALL)
    return np.where(row >= 0, chain.price[row], np.nan)


def _is_morning(contracts: Contracts, days: Floats, chain: DayChain) -> Bools:
    """As the contract's root says; else whichever series lists it, the monthly one first."""
    strike, is_call = np.nan_to_num(contracts.strike), contracts.kind == Kind.CALL
    early, late = (chain.find(each, strike, is_call) >= 0 for each in (days - MORNING, days))
    settles = (
        np.full(len(days), Settles.UNKNOWN) if contracts.settles is None else contracts.settles
    )
    # A chain without roots has one series a date, whatever the book calls it.
    stated = (settles == Settles.CLOSE) & bool((chain.days % 1).any())
    return np.asarray((chain.place(days - MORNING) >= 0) & ~stated & (early | ~late))


@dataclass(frozen=True, eq=False)
class Later:
    """What became of C contracts.

    Attributes:
        price: (C,) the later quote; else that day's smile, or the payoff of one that has expired.
        unquoted: (C,) the options that are still alive, and have no quote.
        spot: (C,) on the later day, or at the last close of a contract that has expired.
    """

    price: Floats
    unquoted: Bools
    spot: Floats


def later_prices(marks: Marks, history: SurfaceHistory, day: int, later: int) -> Later:
    """Follow contracts marked on ``day`` to day ``later``, or to their last close if sooner."""
    elapsed = (history.dates[day : later + 1] - history.dates[day]).astype(float)
    expired = (marks.left(elapsed[-1]) == 0) & (marks.kind != Kind.UNDERLYING)
    last = np.searchsorted(elapsed, np.ceil(marks.days), side="right") - 1
    last = np.where(expired, last, len(elapsed) - 1)

    price, unquoted = np.empty(len(marks)), np.zeros(len(marks), bool)
    for step in np.unique(last).tolist():
        rows, market = last == step, history.market(day + step)
        part, alive = marks[rows], ~expired[rows]
        left = part.left(elapsed[step]) * alive
        value, missing = np.full(len(part), np.nan), part.is_option & alive
        if isinstance(market, DayChain):
            # An expired contract has a last quote only if its own day is in the history.
            asked = part.is_option & (alive | (part.days == elapsed[step]))
            value[asked] = quotes(market, part.kind[asked], part.strike[asked], left[asked])
        unquoted[rows] = missing & np.isnan(value)
        if (rest := np.isnan(value)).any():
            value[rest] = mark_expiries(
                part.kind[rest], part.strike[rest], left[rest], market
            ).price
        price[rows] = value
    return Later(price, unquoted, history.spot[day + last])
