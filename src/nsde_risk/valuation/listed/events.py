"""A listed option's own share of events, which the lattice's constant maturities cannot show."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nsde_risk.engines.protocols import EventEffect
from nsde_risk.market.day_market import DayMarket
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing.lattice import DAYS_PER_YEAR
from nsde_risk.valuation.listed.marks import Marks


@dataclass(frozen=True, eq=False)
class OwnEvents:
    """C marks with their events taken out, so that scenarios move only the ordinary volatility.

    Attributes:
        ordinary: the marks, at that volatility.
        later: (C,) the part of squared volatility that events still give at the horizon.
    """

    ordinary: Marks
    later: Floats

    @classmethod
    def of(
        cls,
        marks: Marks,
        market: DayMarket,
        effect: EventEffect,
        today: np.datetime64,
        elapsed: float,
    ) -> Self:
        """Split the marks of ``today``, for a horizon ``elapsed`` calendar days later."""
        left = marks.left(elapsed)
        live = np.flatnonzero(marks.is_option & (left > 0) & (marks.vol > 0))
        days = marks.days[live]
        squared = marks.vol[live] ** 2
        of_events = effect.lumps.in_marks(market, today, days)
        later = effect.lumps.in_marks(market, today + int(elapsed), left[live])

        # Where a lump is most of an option's variance, the difference is mostly error. The
        # lattice then says better what the ordinary volatility is.
        weight = np.minimum(of_events / squared, 1.0) ** 2
        on_lattice = effect.today.volatility(days / DAYS_PER_YEAR, marks.m[live])[:, 0] ** 2
        difference = np.maximum(squared - of_events, 0.0)
        ordinary = (1 - weight) * difference + weight * np.minimum(on_lattice, squared)
        # What stays of the lumps is in proportion to what was really taken out.
        has_events = of_events > 0
        later[has_events] *= (squared - ordinary)[has_events] / of_events[has_events]

        vol = marks.vol.copy()
        vol[live] = np.sqrt(ordinary)
        later_of_all = np.zeros(len(marks))
        later_of_all[live] = later
        return cls(replace(marks, vol=vol), later_of_all)
