"""The variance that prices hold for events: one lump for each, in every expiry that spans it.

    total implied variance = ordinary variance + the lumps of the events before the expiry.

A lump is the variance of the event's jump in ln S. Volatilities are annualised.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nsde_risk.market.day_chain import DayChain
from nsde_risk.market.day_market import DayMarket
from nsde_risk.numerics.arrays import Bools, Dates, Floats
from nsde_risk.pricing.lattice import DAYS_PER_YEAR

_BLUR = 0.2
"""A constant maturity is interpolated between listed expiries, which are not known. So an event
enters it gradually, while it lies within this share of the maturity from its end."""
LEAST_ORDINARY = 0.3
"""However large the lumps, this share of a constant maturity's volatility counts as ordinary."""


@dataclass(frozen=True, eq=False)
class Lumps:
    """K events.

    Attributes:
        first_close: (K,) as in ``Events``.
        variances: (K,) as prices imply them.
    """

    first_close: Dates
    variances: Floats

    def with_variance(self, event: int, variance: float) -> Self:
        """Return the same lumps, with another variance for one of them."""
        variances = self.variances.copy()
        variances[event] = variance
        return replace(self, variances=variances)

    def shares(self, dates: Dates, days: Floats) -> Floats:
        """(T, E, K) how much of each lump lies in E constant maturities, on T dates."""
        ahead = (self.first_close - dates[:, None]).astype(float)[:, None, :]
        maturity = days[:, None]
        entered = 0.5 + (maturity - ahead) / (2 * _BLUR * maturity)
        return np.asarray(np.clip(entered, 0, 1) * (ahead > 0))

    def spans(self, date: np.datetime64, days: Floats) -> Bools:
        """(E, K) whether listed expiries, which lie ``days`` after ``date``, span each event."""
        ahead = (self.first_close - date).astype(float)
        # A morning expiry has a fraction in its days, and knows the news of that morning.
        return np.asarray((ahead > 0) & (ahead <= np.ceil(days)[:, None]))

    def at_maturities(self, dates: Dates, days: Floats) -> Floats:
        """(T, E) the part of squared volatility that is due to events, at constant maturities."""
        maturities, place = np.unique(days, return_inverse=True)
        totals = self.shares(dates, maturities) @ self.variances
        return np.asarray(totals * DAYS_PER_YEAR / maturities)[:, place]

    def in_marks(self, market: DayMarket, date: np.datetime64, days: Floats) -> Floats:
        """(C,) the same for options with ``days`` to run, on a market that is quoted as this one.

        A chain shows each expiry's own events. A surface has constant maturities, between which an
        option's mark is interpolated, and beyond which it keeps the nearest volatility.
        """
        if isinstance(market, DayChain):
            totals = self.spans(date, days) @ self.variances
            return np.asarray(totals * DAYS_PER_YEAR / days)
        quoted = self.at_maturities(np.array([date]), market.days)[0]
        within = np.clip(days, market.days[0], market.days[-1])
        return np.asarray(np.interp(within, market.days, quoted * market.days) / within)


def ordinary_vols(vols: Floats, of_events: Floats) -> Floats:
    """Take the events' part of squared volatility out of volatilities of the same shape."""
    return np.asarray(np.sqrt(np.maximum(vols**2 - of_events, (LEAST_ORDINARY * vols) ** 2)))
