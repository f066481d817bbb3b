"""One day's market as it was quoted: its curves and its own smile.

The lattice is what engines move. This is what a contract is marked on, and settled by.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from nsde_risk.io.contracts.listings import Style
from nsde_risk.numerics.arrays import Bools, Floats
from nsde_risk.pricing.early_exercise import TIMES, exercise_premium
from nsde_risk.pricing.lattice import DAYS_PER_YEAR, Lattice
from nsde_risk.pricing.surface import Surfaces


@dataclass(frozen=True, eq=False)
class DayMarket:
    """What surfaces and chains share. Times are calendar days from this day's close.

    Attributes:
        days: (E,) to each quoted expiry, increasing.
        carry, rate: (E,) ln(F / S) / tau and -ln(D) / tau, a year.
    """

    spot: float
    days: Floats
    carry: Floats
    rate: Floats
    style: Style = field(default=Style(), kw_only=True)

    def unpacked(self) -> "DayMarket":
        """This market with its quotes at hand; see ``PackedChain``."""
        return self

    def forward(self, days: Floats) -> Floats:
        if self.style.on_futures:  # before the first expiry there is no other future
            days = np.where(days > 0, np.maximum(days, self.days[self.days > 0][0]), 0.0)
        return np.asarray(self.spot * np.exp(self._accrued(self.carry, days)))

    def discount(self, days: Floats) -> Floats:
        return np.exp(-self._accrued(self.rate, days))

    def aged(self, days: Floats, left: Floats) -> tuple[Floats, Floats]:
        """The forward and discount of these expiries with ``left`` days to go, if nothing moves."""
        forward, discount = self._aged(days, left)
        return self.forward(days) if self.style.on_futures else forward, discount

    def _aged(self, days: Floats, left: Floats) -> tuple[Floats, Floats]:
        return self.forward(left), self.discount(left)

    def premium(
        self, is_call: Bools, on_future: Bools, days: Floats, left: Floats, m: Floats, vol: Floats
    ) -> Floats:
        """(C, M) what early exercise adds to C options, over ``D F``, on this day's curves.

        Args:
            days, left: (C,) to expiry, from today and from the day of the valuation.
            m, vol: (C, M) ln(K / F) and volatility on that day.
        """
        _, first, path = np.unique(days + 1j * on_future, return_index=True, return_inverse=True)
        whole, rest = (np.outer(each[first], TIMES).ravel() for each in (days, left))
        forward, discount = (each.reshape(len(first), -1) for each in self.aged(whole, rest))
        forward = forward * self._in_lumps(whole.reshape(len(first), -1))
        growth = np.where(on_future[first, None], 1.0, forward / forward[:, -1:])
        total = vol * np.sqrt(left / DAYS_PER_YEAR)[:, None]
        return exercise_premium(is_call, m, total, path, growth, discount / discount[:, -1:])

    def _in_lumps(self, days: Floats) -> Floats:
        """(G, n) the forward on the way to G expiries, over what a smooth curve gives."""
        return np.ones(days.shape)

    @property
    def smile(self) -> Surfaces:
        """The day's implied volatilities as one smooth surface."""
        raise NotImplementedError

    def volatility(self, days: Floats, m: Floats) -> Floats:
        """(C,) the day's own implied volatility at any expiries and ln(K / F)."""
        return self.smile.volatility(days / DAYS_PER_YEAR, m)[:, 0]

    def _accrued(self, curve: Floats, days: Floats) -> Floats:
        return np.asarray(np.interp(days, self.days, curve) * days / DAYS_PER_YEAR)


@dataclass(frozen=True, eq=False)
class DaySurface(DayMarket):
    """Implied volatilities at n points, sorted by expiry and then by strike.

    Attributes:
        point_days, point_m, vols: (n,) days to expiry, ln(K / F) and volatility.
        is_lattice: whether only the model's lattice is known of this day.
    """

    point_days: Floats
    point_m: Floats
    vols: Floats
    is_lattice: bool = False

    @cached_property
    def smile(self) -> Surfaces:
        points = Lattice(self.point_days, self.point_m, ("",) * len(self.vols))
        return Surfaces(points, self.vols[:, None])
