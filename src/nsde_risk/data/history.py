"""One underlying's daily surfaces on the lattice: what every later stage consumes."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nsde_risk.arrays import Bools, Dates, Floats, Ints
from nsde_risk.pricing.lattice import Lattice

STEP = 1 / 365
"""Model time between two observations, in years, whatever the calendar says."""

MAX_GAP_DAYS = 7
"""A transition across more calendar days than this is not a daily move."""

MIN_TRAINING_DAYS = 250


@dataclass(frozen=True, eq=False)
class SurfaceHistory:
    """T days of arbitrage-free surfaces on a lattice of N nodes and E expiries.

    Attributes:
        dates: (T,) increasing, ``datetime64[D]``.
        spot: (T,) index points.
        prices: (T, N) normalised calls C / (D F).
        vols: (T, N) their annualised implied volatilities; zero at intrinsic value.
        carry: (T, E) ln(F / S) / tau, a year.
        rate: (T, E) -ln(D) / tau, a year.
    """

    underlying: str
    lattice: Lattice
    dates: Dates
    spot: Floats
    prices: Floats
    vols: Floats
    carry: Floats
    rate: Floats

    def __len__(self) -> int:
        return len(self.dates)

    def __getitem__(self, days: slice | Ints | Bools) -> Self:
        return replace(
            self,
            dates=self.dates[days],
            spot=self.spot[days],
            prices=self.prices[days],
            vols=self.vols[days],
            carry=self.carry[days],
            rate=self.rate[days],
        )

    def until(self, date: np.datetime64) -> Self:
        """The days up to and including ``date``."""
        return self[: int(np.searchsorted(self.dates, date, side="right"))]

    @property
    def is_move(self) -> Bools:
        """(T - 1,) whether the transition from day t to day t + 1 is a daily move."""
        return np.diff(self.dates) <= np.timedelta64(MAX_GAP_DAYS, "D")

    def forward_ratio(self, day: int, tau: Floats) -> Floats:
        """F / S on one day for any expiries ``tau``, in years."""
        return np.exp(self._accrued(self.carry[day], tau))

    def discount(self, day: int, tau: Floats) -> Floats:
        """Discount factors on one day for any expiries ``tau``, in years."""
        return np.exp(-self._accrued(self.rate[day], tau))

    def _accrued(self, rates: Floats, tau: Floats) -> Floats:
        return np.asarray(np.interp(tau, self.lattice.expiry_tau, rates) * tau)
