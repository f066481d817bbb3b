"""The settings of preparation."""

import math
from dataclasses import dataclass

from nsde_risk.errors import InputError
from nsde_risk.market.calendars import calendar_name


@dataclass(frozen=True)
class PrepareSettings:
    """Filters and the quality policy; each field is the config key ``dataset.<field>``.

    Attributes:
        min_days, max_days: listed options outside this range of days to expiry are left out.
        max_spread: the widest spread that is kept, as a multiple of the mid.
        min_delta: the smallest absolute delta that is kept.
        smoothing: for chains with no bids and asks, the bandwidth over which each smile is
            smoothed, in at-the-money standard deviations; zero turns it off.
        fill_days: a missing point of a surface is filled for at most this many days in a row.
        drop_stale: drop a day that repeats the spot and every quote of the day before.
        drop_spikes: leave out a day whose spike a later day reverses, from that day on.
        spike_size: the least relative jump in volatility, beyond what spot explains, of a spike.
        lattice_days, lattice_deltas: expiries and call deltas to resample onto; if empty, the
            training data decide.
        calendar: an exchange's code, ``24/7`` or ``weekdays``; None goes by each underlying's name
            and training days.
    """

    min_days: float = 7.0
    max_days: float = 1100.0
    max_spread: float = 1.0
    min_delta: float = 0.02
    smoothing: float = 0.5
    fill_days: int = 5
    drop_stale: bool = True
    drop_spikes: bool = True
    spike_size: float = 0.15
    lattice_days: tuple[float, ...] = ()
    lattice_deltas: tuple[float, ...] = ()
    calendar: str | None = None

    def __post_init__(self) -> None:
        for key in ("lattice_days", "lattice_deltas"):
            object.__setattr__(self, key, tuple(map(float, getattr(self, key))))
        if self.calendar is not None:
            object.__setattr__(self, "calendar", calendar_name(self.calendar, "dataset.calendar"))
        rules = {
            "min_days": (self.min_days > 0, "positive"),
            "max_days": (self.max_days > self.min_days, "above dataset.min_days"),
            "max_spread": (self.max_spread > 0, "positive"),
            "min_delta": (0 <= self.min_delta < 0.5, "at least 0 and below 0.5"),
            "smoothing": (0 <= self.smoothing < math.inf, "zero or more"),
            "fill_days": (self.fill_days >= 0, "zero or more"),
            "spike_size": (self.spike_size > 0, "positive"),
            "lattice_days": (all(0 < d < math.inf for d in self.lattice_days), "positive days"),
            "lattice_deltas": (all(0 < d < 1 for d in self.lattice_deltas), "between 0 and 1"),
        }
        for key, (holds, wanted) in rules.items():
            if not holds:
                raise InputError(f"dataset.{key} must be {wanted}, not {getattr(self, key)}.")
