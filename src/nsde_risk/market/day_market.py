"""One day's market as it was quoted: its curves and its own smile.

The lattice is what engines move. This is what a contract is marked on, and settled by.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from nsde_risk.io.contracts.listings import OptionStyle
from nsde_risk.numerics.arrays import Bools, Floats
from nsde_risk.pricing.early_exercise import TIMES, exercise_premium
from nsde_risk.pricing.lattice import DAYS_PER_YEAR, Lattice
from nsde_risk.pricing.surface import Surfaces


@dataclass(frozen=True, eq=False)
class DayMarket:
    """The spot and curves of one day, which surfaces and chains share.

    Times are calendar days from this day's close. F is a forward, D a discount factor, S the spot
    and tau the years to expiry.

    Attributes:
        days: (E,) to each quoted expiry, increasing.
        carry, rate: (E,) ln(F / S) / tau and -ln(D) / tau, a year.
    """

    spot: float
    days: Floats
    carry: Floats
    rate: Floats
    style: OptionStyle = field(default=OptionStyle(), kw_only=True)

    def unpacked(self) -> "DayMarket":
        """Return this market with its quotes at hand. Only a ``PackedChain`` has work to do."""
        return self

    def forward(self, days: Floats) -> Floats:
        """Return the forwards to any days to expiry, in index points."""
        if self.style.on_futures:  # before the first expiry there is no other future
            first_expiry = self.days[self.days > 0][0]
            days = np.where(days > 0, np.maximum(days, first_expiry), 0.0)
        return np.asarray(self.spot * np.exp(self._accrued(self.carry, days)))

    def discount(self, days: Floats) -> Floats:
        """Return the discount factors to any days to expiry."""
        return np.exp(-self._accrued(self.rate, days))

    def aged(self, days: Floats, left: Floats) -> tuple[Floats, Floats]:
        """Return the forwards and discount factors of (C,) expiries later on, if nothing moves.

        The expiries lie ``days`` from today, and ``left`` from that later day. A forward drifts
        towards spot as it ages, but a future stays where it is.
        """
        forward, discount = self._aged(days, left)
        if self.style.on_futures:
            forward = self.forward(days)
        return forward, discount

    def _aged(self, days: Floats, left: Floats) -> tuple[Floats, Floats]:
        """Age the expiries by sliding them down today's curves."""
        return self.forward(left), self.discount(left)

    def premium(
        self, is_call: Bools, on_future: Bools, days: Floats, left: Floats, m: Floats, vol: Floats
    ) -> Floats:
        """Return (C, M) what early exercise adds to C options in M scenarios, over ``D F``.

        All scenarios use this day's curves.

        Args:
            days, left: (C,) to expiry, from today and from the day of the valuation.
            m, vol: (C, M) ln(K / F) and volatility on that day.
        """
        # The options of one expiry share their curves, unless only some are on a future.
        _, expiry = np.unique(days, return_inverse=True)
        _, first, curve = np.unique(2 * expiry + on_future, return_index=True, return_inverse=True)

        # Each of the G curves is sampled at the times at which its options may be exercised.
        exercise_days = np.outer(days[first], TIMES)
        exercise_days_left = np.outer(left[first], TIMES)
        forward, discount = self.aged(exercise_days.ravel(), exercise_days_left.ravel())
        forward = forward.reshape(len(first), -1) * self._cash_dividend_factors(exercise_days)
        discount = discount.reshape(len(first), -1)

        growth = np.where(on_future[first, None], 1.0, forward / forward[:, -1:])
        interest = discount / discount[:, -1:]
        total_vol = vol * np.sqrt(left / DAYS_PER_YEAR)[:, None]
        return exercise_premium(is_call, m, total_vol, curve, growth, interest)

    def _cash_dividend_factors(self, days: Floats) -> Floats:
        """Return the (G, n) forwards with cash dividends, over those of the smooth curve.

        Each row of ``days`` runs up to one expiry. Only a chain shows when dividends are paid.
        """
        return np.ones(days.shape)

    @property
    def smile(self) -> Surfaces:
        """The day's implied volatilities as one smooth surface."""
        raise NotImplementedError

    def volatility(self, days: Floats, m: Floats) -> Floats:
        """Return the day's (C,) implied volatilities at any days to expiry and ln(K / F)."""
        return self.smile.volatility(days / DAYS_PER_YEAR, m)[:, 0]

    def _accrued(self, curve: Floats, days: Floats) -> Floats:
        """Return rate x years at any days, for a ``curve`` of (E,) yearly rates to the expiries."""
        return np.asarray(np.interp(days, self.days, curve) * days / DAYS_PER_YEAR)


@dataclass(frozen=True, eq=False)
class DaySurface(DayMarket):
    """One day's implied volatilities at n points, sorted by expiry and then by strike.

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
        """The surface through the day's points."""
        points = Lattice(self.point_days, self.point_m, ("",) * len(self.vols))
        return Surfaces(points, self.vols[:, None])
