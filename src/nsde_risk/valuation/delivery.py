"""Physical settlement: an option that ends in the money turns into its underlying.

A call is then one unit held, against its strike in cash, and a put is one unit owed.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Floats, Ints
from nsde_risk.pricing.lattice import DAYS_PER_YEAR
from nsde_risk.valuation.contracts import Contracts, Kind
from nsde_risk.valuation.protocol import Valuation


@dataclass(frozen=True, eq=False)
class Delivery:
    """D options that expire early, and what each delivers.

    Attributes:
        rows: (D,) their places among the contracts of a valuation.
        strike, price: (D,) index points; the price is today's mark.
        side: (D,) one for a call, and minus one for a put.
        underlying: D contracts, each the underlying or an option's own future.
    """

    rows: Ints
    strike: Floats
    price: Floats
    side: Floats
    underlying: Valuation

    @classmethod
    def of(cls, valuation: Valuation, history: SurfaceHistory, expired: Bools) -> Self | None:
        """Take those of the (C,) ``expired`` contracts that are delivered, if there are any."""
        rows = np.flatnonzero(expired & valuation.contracts.is_delivered(history.style))
        if not len(rows):
            return None
        options = valuation.contracts[rows]
        side = np.where(options.kind == Kind.CALL, 1.0, -1.0)
        underlying = valuation.alike(_deliverables(options))
        return cls(rows, options.strike, valuation.price[rows], side, underlying)

    def units(self, log_return: Floats) -> Floats:
        """(D, M) the units that one option leaves, given the (D, M) returns up to its expiry."""
        level = self.underlying.price[:, None] * np.exp(log_return)
        is_exercised = self.side[:, None] * (level - self.strike[:, None]) > 0
        return np.asarray(self.side[:, None] * is_exercised)

    def pnl(self, log_return: Floats, change: Floats) -> Floats:
        """(D, M) the options' P&L, given also the change of the underlying up to the horizon."""
        level = self.underlying.price[:, None] + change
        return self.units(log_return) * (level - self.strike[:, None]) - self.price[:, None]


def with_deliveries(
    valuation: Valuation, change: Floats, history: SurfaceHistory, day: int, later: int
) -> Floats:
    """Correct the (C,) changes of price from ``day`` to ``later`` for what was delivered."""
    last_close = valuation.contracts.last_closes(history.dates[day : later + 1])
    delivery = Delivery.of(valuation, history, day + last_close < later)
    if delivery is None:
        return change
    returns = [history.log_return(day, day + step) for step in last_close[delivery.rows]]
    of_underlying = delivery.underlying.realised(history, day, later).change
    change = change.copy()
    change[delivery.rows] = delivery.pnl(np.array(returns)[:, None], of_underlying[:, None])[:, 0]
    return change


def _deliverables(options: Contracts) -> Contracts:
    """The future of each option that names a later one, and else the underlying itself."""
    lag = np.zeros(len(options)) if options.lag is None else np.nan_to_num(options.lag)
    is_future = lag > 0
    return Contracts(
        kind=np.where(is_future, Kind.FUTURE, Kind.UNDERLYING),
        strike=np.zeros(len(options)),
        tau=np.where(is_future, options.tau + lag / DAYS_PER_YEAR, 0.0),
    )
