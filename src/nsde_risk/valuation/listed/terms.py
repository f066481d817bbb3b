"""The terms of contracts as one day's market sees them, and Black's price of those terms."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from nsde_risk.io.contracts.settlement import MORNING, SettlementTime
from nsde_risk.market.day_chain import DayChain
from nsde_risk.market.day_market import DayMarket
from nsde_risk.numerics.arrays import Bools, Floats, Ints
from nsde_risk.pricing import black
from nsde_risk.pricing.lattice import DAYS_PER_YEAR
from nsde_risk.valuation.contracts import DAY_ROUNDING, Contracts, Kind

_LONGEST_FUTURE_LAG = 45
"""The most days by which a future outlives its last options."""


@dataclass(frozen=True, eq=False)
class ContractTerms:
    """C contracts, with all that ``Contracts`` may leave open settled by one day's market.

    Attributes:
        kind: (C,) ``Kind`` values.
        strike: (C,) in index points.
        days: (C,) calendar days to expiry, with a fraction for a morning expiry. The underlying
            has zero.
        american: (C,) whether each is an option that may be exercised early.
        on_future: (C,) whether each is an option that is exercised into a future.
        lag: (C,) in days. Each contract moves with the market's forward of ``days + lag``.
    """

    kind: Ints
    strike: Floats
    days: Floats
    american: Bools
    on_future: Bools
    lag: Floats

    def __len__(self) -> int:
        return len(self.kind)

    def __getitem__(self, rows: slice | Ints | Bools) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def is_option(self) -> Bools:
        """(C,) whether each contract is a call or a put."""
        return np.asarray(self.kind <= Kind.PUT)

    @property
    def is_call(self) -> Bools:
        """(C,) whether each contract is a call."""
        return np.asarray(self.kind == Kind.CALL)

    @property
    def is_live(self) -> Bools:
        """(C,) whether each contract is an option with some time left."""
        return self.is_option & (self.days > 0)

    def days_left(self, elapsed: float) -> Floats:
        """Return the (C,) days to expiry once ``elapsed`` days have passed, or zero if none are."""
        days_left = self.days - elapsed
        return np.where(days_left > DAY_ROUNDING, days_left, 0.0)

    def with_days(self, days: Floats) -> "ContractTerms":
        """Return the same terms with other (C,) days to expiry, and without any marks."""
        return ContractTerms(self.kind, self.strike, days, self.american, self.on_future, self.lag)

    def log_moneyness(self, forward: Floats) -> Floats:
        """Return the (C,) ln(K / F) at these forwards, or zero for what is not an option."""
        return np.log(np.where(self.is_option, self.strike / forward, 1.0))

    def payoff(self, level: Floats) -> Floats:
        """Return the (C, M) payoffs of options whose underlying, or future, stands at ``level``."""
        sign = np.where(self.is_call, 1.0, -1.0)[:, None]
        return np.maximum(sign * (level - self.strike[:, None]), 0.0)

    def exercise_value(self, market: DayMarket, forward: Floats) -> Floats:
        """Return (C,) what exercise gives on the market's day, given each option's forward."""
        level = np.where(self.on_future, forward, market.spot)
        return self.payoff(level[:, None])[:, 0]

    def premiums(
        self, market: DayMarket, days_left: Floats, forward: Floats, discount: Floats, vol: Floats
    ) -> Floats:
        """Return the (C, M) index points that early exercise adds to C live options.

        Args:
            market: the day from which ``self.days`` count, whose curves give the dividends.
            days_left: (C,) to expiry, on the day of the valuation.
            forward, discount, vol: (C, M) on that day, in each of M scenarios.
        """
        m = np.log(self.strike[:, None] / forward)
        normalised = market.premium(self.is_call, self.on_future, self.days, days_left, m, vol)
        return np.asarray(normalised * forward * discount)

    def american_premium(
        self, market: DayMarket, days_left: Floats, forward: Floats, discount: Floats, vol: Floats
    ) -> Floats:
        """Return ``premiums`` in one scenario, from (C,) arrays. Only live Americans have any."""
        premium = np.zeros(len(self))
        rows = self.is_option & self.american & (days_left > 0)
        if rows.any():
            premium[rows] = self[rows].premiums(
                market, days_left[rows], forward[rows, None], discount[rows, None], vol[rows, None]
            )[:, 0]
        return premium


def black_value(
    kind: Ints, strike: Floats, days: Floats, forward: Floats, discount: Floats, vol: Floats
) -> Floats:
    """Return Black's prices in index points, with all the arguments broadcast together.

    An option is worth ``D (intrinsic value at F + F * normalised time value)``, for the forward F
    and the discount factor D. Anything else is worth its forward.
    """
    is_option = kind <= Kind.PUT
    strike = np.where(is_option, strike, forward)
    time_value = black.time_value(np.log(strike / forward), vol * np.sqrt(days / DAYS_PER_YEAR))
    intrinsic = np.maximum(np.where(kind == Kind.CALL, forward - strike, strike - forward), 0.0)
    return np.where(is_option, discount * (intrinsic + forward * time_value), forward)


def contract_terms(contracts: Contracts, market: DayMarket) -> ContractTerms:
    """Return the terms of a book's contracts. What they do not state is as the market quotes it."""
    days = np.where(contracts.kind == Kind.UNDERLYING, 0.0, contracts.tau * DAYS_PER_YEAR).round(9)
    if isinstance(market, DayChain):
        days = np.where(_expires_in_morning(contracts, days, market), days - MORNING, days)
    return ContractTerms(
        kind=contracts.kind,
        strike=contracts.strike,
        days=days,
        american=contracts.is_american(market.style),
        on_future=contracts.on_future(market.style),
        lag=_forward_lag(contracts, days, market),
    )


def quoted_terms(kind: Ints, strike: Floats, days: Floats, market: DayMarket) -> ContractTerms:
    """Return the terms of options that the market itself quotes.

    Those of a surface are European, since a surface is taken to be free of early exercise.
    """
    is_american = bool(market.style.american) and isinstance(market, DayChain)
    return ContractTerms(
        kind=kind,
        strike=strike,
        days=days,
        american=np.full(len(kind), is_american),
        on_future=np.full(len(kind), bool(market.style.on_futures)),
        lag=np.zeros(len(kind)),
    )


def _expires_in_morning(contracts: Contracts, days: Floats, chain: DayChain) -> Bools:
    """Return (C,) whether each contract belongs to a morning series of its expiry date.

    It does if the chain has such a series, unless its root names the afternoon's, or only the
    afternoon's lists its strike.
    """
    has_morning_series = chain.expiry_index(days - MORNING) >= 0
    strike = np.nan_to_num(contracts.strike)
    is_call = contracts.kind == Kind.CALL
    in_morning_series = chain.find(days - MORNING, strike, is_call) >= 0
    in_afternoon_series = chain.find(days, strike, is_call) >= 0

    names_afternoon = np.zeros(len(days), bool)
    # A chain without roots has one series a date, whatever the book calls it.
    chain_has_roots = (chain.days % 1).any()
    if contracts.settles is not None and chain_has_roots:
        names_afternoon = contracts.settles == SettlementTime.CLOSE
    return has_morning_series & ~names_afternoon & (in_morning_series | ~in_afternoon_series)


def _forward_lag(contracts: Contracts, days: Floats, market: DayMarket) -> Floats:
    """Return the (C,) days from each contract's expiry to that of the forward that it follows."""
    if not market.style.on_futures and contracts.lag is not None:
        # An option on a future follows the forward to the close of that future's last day.
        return np.where(contracts.lag > 0, contracts.lag + np.ceil(days) - days, 0.0)
    if market.style.on_futures and isinstance(market, DayChain):
        # A future's price is the forward of the last options that expire before it does.
        expiries = market.days[market.days > 0]
        last_before = np.maximum(np.searchsorted(expiries, days, side="right") - 1, 0)
        days_after = days - expiries[last_before]
        is_near = (days_after > 0) & (days_after <= _LONGEST_FUTURE_LAG)
        return np.where((contracts.kind == Kind.FUTURE) & is_near, -days_after, 0)
    return np.zeros(len(days))
