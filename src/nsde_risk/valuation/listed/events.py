"""A listed option's own share of events, which the lattice's constant maturities cannot show.

Let v be an option's squared volatility, e the part of it that the lumps of its events account for,
and L the squared volatility of the lattice without events. Its ordinary squared volatility is::

    (1 - w) max(v - e, 0) + w min(L, v),    with w = min(e / v, 1) ** 2.

Where a lump is most of an option's variance, the difference v - e is mostly error. The weight w
then turns to the lattice, which says better what the ordinary volatility is.
"""

from dataclasses import replace

import numpy as np

from nsde_risk.engines.protocols import EventEffect
from nsde_risk.market.day_market import DayMarket
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing.lattice import DAYS_PER_YEAR
from nsde_risk.valuation.listed.marks import Marks


def split_events(
    marks: Marks, market: DayMarket, effect: EventEffect, today: np.datetime64, elapsed: float
) -> tuple[Marks, Floats]:
    """Take events out of today's marks, so that scenarios move only the ordinary volatility.

    Args:
        elapsed: calendar days to the horizon.

    Returns:
        The marks at their ordinary volatility, and the (C,) squared volatility that must be added
        back at the horizon, for the events that still lie ahead then.
    """
    days_left = marks.days_left(elapsed)
    live = np.flatnonzero(marks.is_option & (days_left > 0) & (marks.vol > 0))
    days = marks.days[live]
    variance = marks.vol[live] ** 2
    events_today = effect.lumps.in_marks(market, today, days)
    events_later = effect.lumps.in_marks(market, today + int(elapsed), days_left[live])

    lattice_weight = np.minimum(events_today / variance, 1.0) ** 2
    on_lattice = effect.today.volatility(days / DAYS_PER_YEAR, marks.m[live])[:, 0] ** 2
    by_difference = np.maximum(variance - events_today, 0.0)
    by_lattice = np.minimum(on_lattice, variance)
    ordinary = (1 - lattice_weight) * by_difference + lattice_weight * by_lattice

    # What stays of the lumps is in proportion to what was really taken out.
    has_events = events_today > 0
    taken_out = variance - ordinary
    events_later[has_events] *= taken_out[has_events] / events_today[has_events]

    ordinary_vol = marks.vol.copy()
    ordinary_vol[live] = np.sqrt(ordinary)
    event_variance = np.zeros(len(marks))
    event_variance[live] = events_later
    return replace(marks, vol=ordinary_vol), event_variance
