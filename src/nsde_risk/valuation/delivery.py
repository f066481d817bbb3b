"""Physical settlement: an option that ends in the money turns into its underlying.

An exercised call is one unit held, against its strike in cash, and an exercised put is one unit
owed. So an option that expires before the horizon has the P&L::

    units * (price of the deliverable at the horizon - strike) - today's price of the option,

where ``units`` is 1, -1 or 0, as the deliverable's price on the day of expiry decides.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Floats, Ints
from nsde_risk.pricing.lattice import DAYS_PER_YEAR
from nsde_risk.valuation.contracts import Contracts, Kind, payoff_sign
from nsde_risk.valuation.protocol import Valuation


def exercised_units(options: Contracts, level: Floats) -> Floats:
    """Return the (C, M) units of its deliverable that each option leaves at its expiry.

    That is 1 for a call in the money, -1 for a put in the money, and otherwise 0.

    Args:
        level: (C, M) the price of the deliverable at that expiry.
    """
    sign = payoff_sign(options.kind)[:, None]
    is_in_the_money = sign * (level - options.strike[:, None]) > 0
    return np.where(is_in_the_money, sign, 0.0)


@dataclass(frozen=True, eq=False)
class Delivery:
    """D physically settled options that expire before the horizon, and what each delivers.

    Attributes:
        rows: (D,) their indices among the contracts of a valuation.
        options: their terms.
        price: (D,) their marks today, in index points.
        deliverables: D marked contracts, each the underlying or an option's own future.
    """

    rows: Ints
    options: Contracts
    price: Floats
    deliverables: Valuation

    @classmethod
    def among(cls, valuation: Valuation, history: SurfaceHistory, is_expired: Bools) -> Self | None:
        """Return the expired contracts that settle by delivery, or None if there are none."""
        rows = np.flatnonzero(is_expired & valuation.contracts.is_delivered(history.style))
        if not len(rows):
            return None
        options = valuation.contracts[rows]
        deliverables = valuation.mark_others(deliverable_contracts(options))
        return cls(rows, options, valuation.price[rows], deliverables)

    def units(self, log_return: Floats) -> Floats:
        """Return the (D, M) units that each option leaves, given the returns up to its expiry.

        ``log_return`` is (D, M), or (M,) if all the options expire on one day.
        """
        level = self.deliverables.price[:, None] * np.exp(log_return)
        return exercised_units(self.options, level)

    def pnl(self, log_return: Floats, deliverable_change: Floats) -> Floats:
        """Return the (D, M) P&L of the options, by the module's formula.

        Args:
            log_return: the returns up to their expiry, as in ``units``.
            deliverable_change: (D, M) the change of each deliverable's price up to the horizon.
        """
        level = self.deliverables.price[:, None] + deliverable_change
        gain_on_delivery = self.units(log_return) * (level - self.options.strike[:, None])
        return gain_on_delivery - self.price[:, None]


def with_deliveries(
    valuation: Valuation, change: Floats, history: SurfaceHistory, day: int, later: int
) -> Floats:
    """Return the (C,) realised changes of price, corrected for options that were delivered.

    Args:
        change: (C,) from ``day`` to ``later`` of the history, as if all were settled in cash.
    """
    last_close = day + valuation.contracts.last_closes(history.dates[day : later + 1])
    delivery = Delivery.among(valuation, history, is_expired=last_close < later)
    if delivery is None:
        return change
    returns = np.array([history.log_return(day, close) for close in last_close[delivery.rows]])
    deliverable_change = delivery.deliverables.realised(history, day, later).change
    corrected = change.copy()
    corrected[delivery.rows] = delivery.pnl(returns[:, None], deliverable_change[:, None])[:, 0]
    return corrected


def deliverable_contracts(options: Contracts) -> Contracts:
    """Return what each option delivers: its future if that outlives it, or else the underlying."""
    lag = np.zeros(len(options)) if options.lag is None else np.nan_to_num(options.lag)
    is_future = lag > 0
    return Contracts(
        kind=np.where(is_future, Kind.FUTURE, Kind.UNDERLYING),
        strike=np.zeros(len(options)),
        tau=np.where(is_future, options.tau + lag / DAYS_PER_YEAR, 0.0),
    )
