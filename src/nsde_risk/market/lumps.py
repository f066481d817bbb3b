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
class VarianceLumps:
    """The lumps of variance that option prices hold for K events.

    Attributes:
        first_close: (K,) the first date whose close knows each event's news.
        variances: (K,) the variance of each event's jump in ln S, as prices imply it.
    """

    first_close: Dates
    variances: Floats

    def with_variance(self, event: int, variance: float) -> Self:
        """Return the same lumps, with another variance for one of them."""
        variances = self.variances.copy()
        variances[event] = variance
        return replace(self, variances=variances)

    def shares(self, dates: Dates, days: Floats) -> Floats:
        """Return (T, E, K) how much of each lump lies in E constant maturities, on T dates."""
        days_ahead = (self.first_close - dates[:, None]).astype(float)[:, None, :]
        maturity = days[:, None]
        entered = 0.5 + (maturity - days_ahead) / (2 * _BLUR * maturity)
        return np.asarray(np.clip(entered, 0, 1) * (days_ahead > 0))

    def spans(self, date: np.datetime64, days: Floats) -> Bools:
        """Tell (E, K) whether listed expiries, ``days`` after ``date``, span each event."""
        days_ahead = (self.first_close - date).astype(float)
        # A morning expiry has a fraction in its days, and knows the news of that morning.
        return np.asarray((days_ahead > 0) & (days_ahead <= np.ceil(days)[:, None]))

    def at_maturities(self, dates: Dates, days: Floats) -> Floats:
        """Return the (T, E) part of squared volatility due to events, at constant maturities."""
        maturities, maturity_index = np.unique(days, return_inverse=True)
        total_variance = self.shares(dates, maturities) @ self.variances
        return np.asarray(total_variance * DAYS_PER_YEAR / maturities)[:, maturity_index]

    def in_marks(self, market: DayMarket, date: np.datetime64, days: Floats) -> Floats:
        """Return the (C,) part of squared volatility due to events, in the marks of C options.

        The options have ``days`` to run from ``date``, and are marked on quotes like ``market``'s.
        A chain shows each expiry's own events. A surface has constant maturities, between which an
        option's mark is interpolated, and beyond which it keeps the nearest volatility.
        """
        if isinstance(market, DayChain):
            total_variance = self.spans(date, days) @ self.variances
            return np.asarray(total_variance * DAYS_PER_YEAR / days)
        quoted = self.at_maturities(np.array([date]), market.days)[0]
        within = np.clip(days, market.days[0], market.days[-1])
        return np.asarray(np.interp(within, market.days, quoted * market.days) / within)


def ordinary_vols(vols: Floats, event_variance: Floats) -> Floats:
    """Take the events' part of squared volatility out of volatilities of the same shape."""
    ordinary_variance = np.maximum(vols**2 - event_variance, (LEAST_ORDINARY * vols) ** 2)
    return np.asarray(np.sqrt(ordinary_variance))
