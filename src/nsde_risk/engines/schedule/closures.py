"""How much larger a move is when the market has been closed since the last close.

A move's variance, over that of a move from one working day to the next, is

    1 + weekend variance * closed weekend days + holiday variance * closed working days.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nsde_risk.engines.activity import log_atm_volatility
from nsde_risk.market.calendars import Calendar
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Dates, Floats
from nsde_risk.numerics.ewma import exponential_average

WEEKEND_VARIANCE = 0.1
"""The default for a Saturday or a Sunday, on which there is little news."""
HOLIDAY_VARIANCE = 0.5
"""The default for a holiday, on which the rest of the world goes on trading."""
LONG_CLOSURE = 3
"""From this many working days on, a closure is too large to pass for an ordinary day."""

# The values that a market's own variances may take, and the log of their prior weights.
_WEEKEND_GRID = np.linspace(0.0, 1.0, 26)
_WEEKEND_PRIOR = -0.5 * ((_WEEKEND_GRID - WEEKEND_VARIANCE) / 0.1) ** 2
_HOLIDAY_DEVIATIONS = np.linspace(-3.0, 3.0, 19)
_HOLIDAY_GRID = HOLIDAY_VARIANCE * np.exp(0.5 * _HOLIDAY_DEVIATIONS)
_HOLIDAY_PRIOR = -0.5 * _HOLIDAY_DEVIATIONS**2

_SIZE_DECAY = 0.97
"""Of the recent size of returns, by which each is divided so that no crisis decides alone."""
_LARGEST_MOVE = 12.0
"""In recent sizes. A larger move counts as this large."""
_LEAST_MOVES = 20


@dataclass(frozen=True)
class ClosedDays:
    """The variance of a closed day, as a share of a trading day's."""

    weekend: float = WEEKEND_VARIANCE
    holiday: float = HOLIDAY_VARIANCE

    @classmethod
    def estimated(cls, history: SurfaceHistory) -> Self:
        """Shrink what the history's returns show towards the defaults.

        The result is a posterior mean. Returns have fat tails, so their law is Laplace's.
        """
        is_step = history.trading_steps == 1
        implied = np.exp(log_atm_volatility(history)[:-1])
        sizes = (np.abs(np.diff(np.log(history.spot))) / implied)[is_step]
        closed = closed_days(history.calendar, history.dates)[is_step]
        is_plain = ~closed.any(axis=1)
        if is_plain.sum() < _LEAST_MOVES or not sizes[is_plain].any():
            return cls()
        recent = exponential_average(sizes, _SIZE_DECAY, sizes.mean())[:-1]
        sizes = np.minimum(sizes / recent, _LARGEST_MOVE)
        sizes /= sizes[is_plain].mean()

        weekend = _WEEKEND_GRID[:, None]
        holiday = _HOLIDAY_GRID[None, :]
        log_weights = _WEEKEND_PRIOR[:, None] + _HOLIDAY_PRIOR[None, :]
        for weekend_days, holidays in set(map(tuple, closed[~is_plain].tolist())):
            alike = sizes[(closed[:, 0] == weekend_days) & (closed[:, 1] == holidays)]
            scale = np.sqrt(1 + weekend * weekend_days + holiday * holidays)
            log_weights = log_weights - len(alike) * np.log(scale) - alike.sum() / scale
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.sum()
        return cls(float((weights * weekend).sum()), float((weights * holiday).sum()))

    def variances(self, calendar: Calendar | None, dates: Dates) -> Floats:
        """(T - 1,) of the moves between T consecutive trading days, in ordinary days."""
        return 1 + closed_days(calendar, dates) @ np.array([self.weekend, self.holiday])


def closed_days(calendar: Calendar | None, dates: Dates) -> np.ndarray:
    """(T - 1, 2) the weekend days, and the working days, that lie between each two of T dates."""
    week = (calendar or Calendar()).week
    between = np.diff(dates).astype(np.int64) - 1
    working_days = np.busday_count(dates[:-1] + 1, dates[1:], weekmask=week)
    return np.column_stack([between - working_days, working_days])
