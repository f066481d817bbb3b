"""What contracts are worth on a day's quotes, and what the quotes made of them later."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from nsde_risk.io.contracts.settlement import MORNING, Settles
from nsde_risk.market.day_chain import DayChain
from nsde_risk.market.day_market import DayMarket, DaySurface
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.market.judgement.faults import Fault
from nsde_risk.numerics.arrays import Bools, Floats, Ints
from nsde_risk.pricing import black
from nsde_risk.pricing.lattice import DAYS_PER_YEAR
from nsde_risk.valuation.contracts import Contracts, Kind

_OWN_VOLATILITY = 1.0
"""Up to this many deviations in the money, a price says enough about its volatility."""
_FUTURE_LAG = 45
"""The most days by which a future outlives its last options."""


@dataclass(frozen=True, eq=False)
class Terms:
    """C contracts as one day's market sees them.

    Attributes:
        days: (C,) calendar days to expiry; zero for the underlying.
        american, on_future: (C,) whether an option may be exercised early, and into a future.
        lag: (C,) each moves with the market's forward of ``days + lag``.
    """

    kind: Ints
    strike: Floats
    days: Floats
    american: Bools
    on_future: Bools
    lag: Floats

    @classmethod
    def listed(cls, kind: Ints, strike: Floats, days: Floats, market: DayMarket) -> "Terms":
        """Of options of the kind that the market quotes."""
        american = bool(market.style.american) and isinstance(market, DayChain)
        flags = (np.full(len(kind), bool(flag)) for flag in (american, market.style.on_futures))
        return Terms(kind, strike, days, next(flags), next(flags), np.zeros(len(kind)))

    def __len__(self) -> int:
        return len(self.kind)

    def __getitem__(self, rows: slice | Ints | Bools) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def is_option(self) -> Bools:
        return np.asarray(self.kind <= Kind.PUT)

    def left(self, elapsed: float) -> Floats:
        """(C,) days to expiry after ``elapsed`` more. Rounding leaves no sliver of life."""
        left = self.days - elapsed
        return np.where(left > 1e-9, left, 0.0)

    def with_days(self, days: Floats) -> "Terms":
        return Terms(self.kind, self.strike, days, self.american, self.on_future, self.lag)

    def payoff(self, level: Floats) -> Floats:
        """(C, M) what exercise gives with the underlying, or the option's future, at ``level``."""
        sign = np.where(self.kind == Kind.CALL, 1.0, -1.0)[:, None]
        return np.maximum(sign * (level - self.strike[:, None]), 0.0)

    def at_once(self, market: DayMarket, forward: Floats) -> Floats:
        """(C,) what exercise gives on that day, given each one's forward."""
        return self.payoff(np.where(self.on_future, forward, market.spot)[:, None])[:, 0]

    def premiums(
        self, market: DayMarket, left: Floats, forward: Floats, discount: Floats, vol: Floats
    ) -> Floats:
        """(C, M) index points that early exercise would add, given (C, M) forwards and the rest."""
        m = np.log(self.strike[:, None] / forward)
        shares = market.premium(self.kind == Kind.CALL, self.on_future, self.days, left, m, vol)
        return np.asarray(shares * forward * discount)


@dataclass(frozen=True, eq=False)
class Marks(Terms):
    """C contracts on one day. An option's price is Black's at ``vol``, ``premium`` and ``offset``.

    Attributes:
        price, offset, forward: (C,) index points.
        premium: (C,) what early exercise adds, in index points.
        vol: (C,) the price's own implied volatility or, where it has none or is deep in the
            money, the day's smile.
        source: (C,) ``quote``, ``smile``, ``lattice``, ``book``, ``intrinsic``, ``forward`` or
            ``spot``.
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
        """(C,) ln(K / F); zero for what is not an option."""
        return np.log(np.where(self.is_option, self.strike / self.forward, 1.0))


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
    """Mark contracts at their quotes where those are believed, or else on the day's smile.

    Args:
        own: (C,) the book's prices, which win where they are not NaN.
    """
    days = np.where(contracts.kind == Kind.UNDERLYING, 0.0, contracts.tau * DAYS_PER_YEAR).round(9)
    if isinstance(market, DayChain):
        days = days - MORNING * _is_morning(contracts, days, market)
    lag = np.zeros(len(days))
    if not market.style.on_futures and contracts.lag is not None:
        lag = np.where(contracts.lag > 0, contracts.lag + np.ceil(days) - days, 0.0)
    elif market.style.on_futures and isinstance(market, DayChain):
        # A future's price is the forward of the last options that expire before it does.
        listed = market.days[market.days > 0]
        gap = days - listed[np.maximum(np.searchsorted(listed, days, side="right") - 1, 0)]
        lag = np.where((contracts.kind == Kind.FUTURE) & (gap > 0) & (gap <= _FUTURE_LAG), -gap, 0)
    styles = contracts.is_american(market.style), contracts.on_future(market.style)
    return mark_terms(Terms(contracts.kind, contracts.strike, days, *styles, lag), market, own)


def mark_terms(
    terms: Terms, market: DayMarket, own: Floats | None = None, forward: Floats | None = None
) -> Marks:
    """As ``mark``, where the days already tell a morning expiry from an afternoon one.

    Args:
        forward: (C,) in place of the market's.
    """
    kind, strike, days, option = terms.kind, terms.strike, terms.days, terms.is_option
    forward = market.forward(days + terms.lag) if forward is None else forward
    discount, live = market.discount(days), option & (days > 0)
    m, root = np.log(np.where(option, strike / forward, 1.0)), np.sqrt(days / DAYS_PER_YEAR)
    vol, early = np.zeros(len(kind)), live & terms.american
    vol[live] = market.volatility(days[live], m[live])

    def premiums() -> Floats:
        points = np.zeros(len(kind))
        if early.any():
            curves = (each[early, None] for each in (forward, discount, vol))
            points[early] = terms[early].premiums(market, days[early], *curves)[:, 0]
        return points

    on_lattice = isinstance(market, DaySurface) and market.is_lattice
    source = np.select(
        [live, option, kind == Kind.FUTURE],
        ["lattice" if on_lattice else "smile", "intrinsic", "forward"],
        "spot",
    ).astype(object)
    given, european = np.full((2, len(kind)), np.nan)
    fault = np.full(len(kind), Fault.NONE)
    if isinstance(market, DayChain):
        row = market.find(days, np.nan_to_num(strike), kind == Kind.CALL)
        found = live & (row >= 0) & (terms.lag == 0)
        # A quote of the other style of exercise is not this option's, but shows its volatility.
        same = found & (terms.american == bool(market.style.american))
        believed = market.faults[row] == Fault.NONE
        european[found & believed] = market.european[row[found & believed]]
        given[same & believed] = market.price[row[same & believed]]
        source[same & believed] = "quote"
        if (faulty := same & ~believed).any():
            fault[faulty] = market.faults[row[faulty]]
            premium = premiums()
            fair = black_value(kind, strike, days, forward, discount, vol) + premium
            given[faulty] = market.within_good_sides(row[faulty], fair[faulty])
            european[faulty] = (given - premium)[faulty]
    if own is not None and (stated := ~np.isnan(own)).any():
        given[stated], european[stated] = own[stated], (own - premiums())[stated]
        source[stated] = "book"
        fault[stated] = Fault.NONE

    is_call = kind == Kind.CALL
    near = live & ~np.isnan(european) & (np.where(is_call, -m, m) < _OWN_VOLATILITY * vol * root)
    total = black.implied_total_vol(m[near], (european / discount / forward)[near], is_call[near])
    vol[near] = np.where(total[0] > 0, total[0] / root[near], vol[near])
    premium = premiums()
    model = black_value(kind, strike, days, forward, discount, vol) + premium
    price = np.where(np.isnan(given), model, given)
    if early.any():
        # The mid of a wide spread can lie below what exercise would give at once.
        payoff = terms.at_once(market, forward)
        raised = early & (source != "book") & (payoff > price + 1e-12 * market.spot)
        price[raised], source[raised & (source == "quote")] = payoff[raised], "intrinsic"
    known = (kind, strike, days, terms.american, terms.on_future, terms.lag)
    return Marks(*known, forward, discount, price, vol, premium, price - model, source, fault)


def quotes(chain: DayChain, kind: Ints, strike: Floats, days: Floats) -> Floats:
    """(C,) the chain's price of each option, or NaN where it has none that is believed."""
    row = chain.find(days, strike, kind == Kind.CALL)
    return np.where((row >= 0) & (chain.faults[row] == Fault.NONE), chain.price[row], np.nan)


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
        unquoted: (C,) the options that are still alive, and have no quote that is believed.
        forward: (C,) on the later day, or what a contract that has expired was settled against.
    """

    price: Floats
    unquoted: Bools
    forward: Floats


def later_prices(marks: Marks, history: SurfaceHistory, day: int, later: int) -> Later:
    """Follow contracts marked on ``day`` to day ``later``, or to their last close if sooner."""
    elapsed = (history.dates[day : later + 1] - history.dates[day]).astype(float)
    expired = (marks.left(elapsed[-1]) == 0) & (marks.kind != Kind.UNDERLYING)
    last = np.searchsorted(elapsed, np.ceil(marks.days), side="right") - 1
    last = np.where(expired, last, len(elapsed) - 1)

    price, level = np.empty((2, len(marks)))
    unquoted = np.zeros(len(marks), bool)
    for step in np.unique(last).tolist():
        rows, market = last == step, history.market(day + step)
        part, alive = marks[rows], ~expired[rows]
        terms = part.with_days(part.left(elapsed[step]) * alive)
        forward = market.forward(np.maximum(terms.days + terms.lag, 0.0))
        if market.style.on_futures:
            # No quote shows a future once its options are gone, so it moves as the nearest does.
            held = part.forward * np.exp(history.log_return(day, day + step))
            forward = np.where(terms.days + terms.lag > 0, forward, held)
        value = np.full(len(part), np.nan)
        if isinstance(market, DayChain):
            # An expired contract has a last quote only if its own day is in the history.
            asked = part.is_option & (part.lag == 0) & (alive | (part.days == elapsed[step]))
            value[asked] = quotes(market, part.kind[asked], part.strike[asked], terms.days[asked])
        unquoted[rows] = part.is_option & alive & np.isnan(value)
        value = np.where(part.american, np.maximum(value, terms.at_once(market, forward)), value)
        other_style = alive & (part.american != bool(market.style.american))
        if (rest := np.isnan(value) | other_style).any():
            value[rest] = mark_terms(terms[rest], market, forward=forward[rest]).price
        price[rows], level[rows] = value, forward
    return Later(price, unquoted, level)
